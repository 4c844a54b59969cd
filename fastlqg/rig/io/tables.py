"""Read tables and other data in memory, and Parquet, Arrow, TDMS and workbook files.

Each reader returns `Contents`, with a `Variable` for each column or array:

- `read_object` takes pandas, polars and Arrow tables, structured arrays, python-control's time
  responses, and mappings of arrays.
- `read_arrow` takes Parquet and Arrow files.
- `read_tdms` takes National Instruments' TDMS files.
- `read_workbook` takes Excel and OpenDocument workbooks. A sheet is read as the text table that it
  would be saved as.
"""

import contextlib
import datetime
import importlib
import itertools
import logging
import math
import re
import sys
import threading
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._support.checks import real_array, require
from ..._support.files import reading
from ..._support.resources import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES, check_memory
from ...data.names import pick_channels
from ...errors import FileFormatError, InputError, LimitError
from ...fitting.regressions import chi_square, unexplained_share
from .cells import parse_column, without_wraps
from .text import read_lines
from .variables import (
    LOCAL,
    OF_DAY,
    ZONED,
    Contents,
    Hints,
    Source,
    Variable,
    array_variable,
    even_clock,
    with_fields,
)

# The `problem` of a time response that was not simulated with a zero-order hold.
_CONTINUOUS = (
    "it is the response of a continuous-time plant, whose inputs python-control interpolates "
    "between samples instead of holding them; simulate sys.sample(dt)"
)

# The least share of the inputs' effect that u(t+1) has if they were interpolated, and the chance
# that it seems to have any if they were held.
_AHEAD, _FALSE_ALARM = 1 / 3, 1e-6

# An earlier TDMS start time is no date, since relative times count from 1904 or from 1970.
_UNDATED = np.datetime64("1971")
_ONE_READER = threading.Lock()  # npTDMS's loggers do not say which file a warning is about

# A sheet with at most this share of the longest table's rows holds settings or a summary.
_MINOR = 0.1
# Row numbers, and column names past Z, in the XML of an .xlsx sheet.
_ROW, _WIDE_COLUMN = (
    re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)'),
    re.compile(rb' r="([A-Z]{2,3})\d'),
)
# Cells and rows of an .xlsx sheet that hold no value.
_EMPTY = [re.compile(rb"<((?:\w+:)?%s) [^<>]*(?:/>|></\1>)" % tag) for tag in (b"c", b"row")]
# A row or a cell of an .ods sheet, with its number of repeats and whether it is empty.
_REPEATS = re.compile(rb'<table:table-(row|cell)(?:[^>]*?-repeated="(\d+)")?[^>]*?(/?)>')


def read_object(source: Any) -> Contents:
    """Return the variables of a table, an array, a time response or a mapping in memory."""
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return Contents("the DataFrame", frame_columns(source), is_table=True)
    if hasattr(source, "collect_schema") or hasattr(source, "column_names"):
        return column_table("the table", source.collect() if hasattr(source, "collect") else source)
    if all(hasattr(source, field) for field in ("t", "u", "x", "y", "state_labels")):
        return _time_response(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        fields = [column(name, source[name]) for name in source.dtype.names]
        return Contents("the array", fields, is_table=all(len(v.shape) == 1 for v in fields))
    if isinstance(source, np.ndarray):
        source = {"data": source}
    if isinstance(source, Mapping):
        return Contents(
            "the mapping", [v for key, value in source.items() for v in _entry(str(key), value)]
        )
    raise InputError(
        "source must be a path, a stream, a pandas, polars or Arrow table, a structured array, a "
        f"TimeResponseData, a mapping of arrays, or a list of these; found {type(source).__name__}."
    )


def column(name: str, values: np.ndarray) -> Variable:
    """Return a column as a `Variable`. Numbers and times are kept, and the rest parsed as text."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        values = real_array(name, values)
    if values.dtype.kind not in "OUST" or values.ndim != 1:
        return array_variable(name, values)
    if isinstance(next((cell for cell in values if cell is not None), None), list | np.ndarray):
        return _lists(name, values)
    cells = (
        cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        for cell in values.tolist()
    )
    return parse_column(name, ["" if cell is None else str(cell) for cell in cells])


def _lists(name: str, rows: np.ndarray) -> Variable:
    """Return a column that has a list in each row as a (time, channel) matrix."""
    blank = np.full(len(next(row for row in rows if row is not None)), np.nan)
    try:
        return array_variable(name, np.array([blank if r is None else r for r in rows], float))
    except (ValueError, TypeError):
        return Variable(
            name, rows.shape, problem="its lists are not of numbers, or differ in length"
        )


def column_table(label: str, table: Any) -> Contents:
    """Return the columns of a polars or Arrow table. A struct's fields are named struct.field."""
    if not hasattr(table, "column_names"):
        return Contents(label, [v for one in table for v in _polars(one.name, one)], is_table=True)
    pairs = zip(table.column_names, table.columns, strict=True)
    variables = [v for name, values in pairs for v in _arrow(name, values)]
    return Contents(label, _with_pandas_index(variables, table), is_table=True)


def _polars(name: str, series: Any) -> list[Variable]:
    """Return the variables in a polars column, without needing Arrow."""
    kind = str(series.dtype)
    if kind.startswith("Struct"):
        return [v for one in series.struct.unnest() for v in _polars(f"{name}.{one.name}", one)]
    if kind.startswith(("Decimal", "Int128", "UInt128")):
        series = series.cast(float)
    variable = column(name, series.to_numpy())
    variable.calendar = ZONED if getattr(series.dtype, "time_zone", None) else variable.calendar
    return [variable]


def _arrow(name: str, values: Any) -> list[Variable]:
    """Return the variables in an Arrow column. One that cannot be read spoils only itself."""
    arrow = sys.modules["pyarrow"]
    try:
        values = _decoded(values.combine_chunks() if hasattr(values, "chunks") else values)
        if arrow.types.is_struct(values.type):
            fields = zip(values.type, values.flatten(), strict=True)
            return [v for field, own in fields for v in _arrow(f"{name}.{field.name}", own)]
        return [_arrow_column(name, values)]
    except (arrow.ArrowException, ValueError, TypeError, KeyError, OverflowError):
        problem = f"its Arrow type, {values.type}, is not one of numbers, times or text"
        return [Variable(name, (len(values),), problem=problem)]


def _decoded(values: Any) -> Any:
    """Return an Arrow array without its dictionary, run-length or view encoding."""
    arrow, kind = sys.modules["pyarrow"], str(values.type)
    if kind.startswith("dictionary"):  # NumPy would give a null its neighbour's value
        return _decoded(values.dictionary).take(values.indices)
    if kind.startswith("run_end_encoded"):
        return _decoded(importlib.import_module("pyarrow.compute").run_end_decode(values))
    if kind in ("string_view", "binary_view"):
        return arrow.array(values.to_pylist(), "large_" + kind.removesuffix("_view"))
    return values


def _arrow_column(name: str, values: Any) -> Variable:
    kind = str(values.type)
    if kind.startswith(("time32", "time64")):
        ticks = values.cast(f"int{values.type.bit_width}").to_numpy(zero_copy_only=False)
        seconds = ticks * (np.timedelta64(1, values.type.unit) / np.timedelta64(1, "s"))
        clock = Variable(name, seconds.shape, without_wraps(seconds), is_timestamp=True)
        clock.calendar, clock.wraps = OF_DAY, 86400.0
        return clock
    if kind.startswith("decimal"):
        return array_variable(name, values.cast("float64").to_numpy(zero_copy_only=False))
    if kind.startswith(("extension<arrow.bool8", "list_view", "large_list_view")):
        return column(name, np.fromiter(values.to_pylist(), object))
    if kind.startswith("extension"):
        return _arrow_column(name, values.storage)
    variable = column(name, values.to_numpy(zero_copy_only=False))
    variable.calendar = ZONED if getattr(values.type, "tz", None) else variable.calendar
    return variable


def _periods(name: str, ordinals: Variable, frequency: str) -> Variable:
    """Return the start of each pandas period, which Arrow stores as its number since 1970."""
    pandas = require("pandas", "parquet", "Reading a column of periods")
    numbers = np.where(np.isnan(own := ordinals.read()), -(2**63), own).astype(np.int64)
    whole = ordinals.values if ordinals.values.dtype.kind == "i" else numbers
    return _series(name, pandas.PeriodIndex.from_ordinals(whole, freq=frequency).to_series())


def _with_pandas_index(variables: list[Variable], table: Any) -> list[Variable]:
    """Restore the index of a table that pandas wrote, as `frame_columns` would return it.

    pandas stores a range index in the metadata alone.
    """
    by_name, metadata = {one.name: one for one in variables}, table.schema.pandas_metadata or {}
    for stated in metadata.get("columns", ()):
        period = re.fullmatch(r"period\[(.+)\]", str(stated.get("numpy_type")))
        if period and (one := by_name.get(stated.get("field_name", ""))):
            try:
                vars(one).update(vars(_periods(one.name, one, period[1])))
            except ImportError:
                one.problem, one.is_timestamp = (
                    "it holds periods, and reading those needs pandas",
                    True,
                )
    for index in metadata.get("index_columns", ()):
        if isinstance(index, dict):
            steps = range(index["start"], index["stop"], index["step"])
            if index["name"] is not None and len(steps) == table.num_rows:
                variables.append(array_variable(str(index["name"]), np.array(steps)))
        elif index.startswith("__index_level_") and index in by_name and "time" not in by_name:
            one, kind = by_name[index], str(table.schema.field(index).type)
            if one.is_timestamp or kind in ("double", "float"):
                one.name, one.aliases = "time", (index,)
    return variables


def _entry(name: str, value: Any) -> list[Variable]:
    """Return the variables in one entry of a mapping."""
    if getattr(getattr(value, "dtype", None), "names", None):
        return list(with_fields(name, value))
    if hasattr(value, "to_series") or (hasattr(value, "iloc") and value.ndim == 1):
        variable = _series(name, value.to_series() if hasattr(value, "to_series") else value)
    else:
        try:
            variable = array_variable(name, real_array(name, value))
        except InputError:
            variable = _not_numbers(name, value)
    variable.clock = _index_clock(value.index) if hasattr(value, "iloc") else None
    return [variable]


def _not_numbers(name: str, value: Any) -> Variable:
    try:
        return column(name, np.asarray(value))
    except (ValueError, TypeError):
        return Variable(name, (), problem="it is not a rectangular array of real numbers")


def frame_columns(frame: Any, prefix: str = "") -> list[Variable]:
    """Return the columns of a pandas DataFrame. A named index, or one of times, comes last."""
    variables = [
        variable
        for k, name in enumerate(frame.columns)
        for variable in _frame_column(f"{prefix}{name}", frame.iloc[:, k])
    ]
    if clock := _index_clock(frame.index):
        for variable in variables:
            variable.clock = clock if prefix or clock.is_counter else None
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "fMm" or hasattr(index, "to_timestamp"):
            variables.append(
                _series(f"{prefix}{'time' if name is None else name}", index.to_series())
            )
    return variables


def _frame_column(name: str, series: Any) -> list[Variable]:
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _arrow(name, sys.modules["pyarrow"].array(series.array))
    return [_series(name, series)]


def _index_clock(index: Any) -> Variable | None:
    """Return a pandas index as a clock, or None if it is unusable.

    An index of numbers is taken as a counter, which shows which rows were dropped.
    """
    index = index.get_level_values(-1)
    clock = _series("the index", index.to_series())
    clock.is_counter = not clock.is_timestamp
    return None if clock.problem else clock


def _series(name: str, series: Any) -> Variable:
    """Return a pandas Series as a `Variable`. Dates and durations become seconds."""
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _frame_column(name, series)[0]
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    kind = series.dtype.kind
    if kind in "Mm":
        first, origin = series.min(), 0.0
        if series.count():
            origin = first.timestamp() if kind == "M" else first.total_seconds()
        seconds = (series - first).dt.total_seconds().to_numpy(float, na_value=np.nan)
        clock = Variable(name, seconds.shape, seconds, is_timestamp=True, origin=origin)
        clock.calendar = "" if kind == "m" else ZONED if series.dt.tz else LOCAL
        return clock
    if kind in "biuf":
        return array_variable(name, series.to_numpy(float, na_value=np.nan))
    return column(name, series.to_numpy(object, copy=True, na_value=None))


def _time_response(response: Any) -> Contents:
    """Return the signals of a python-control time response, each trace as (time, channel).

    python-control stores them as (channel, time) or (channel, trace, time).
    """
    variables, times = [], np.asarray(response.t, float)
    labels = {"u": "input_labels", "x": "state_labels", "y": "output_labels"}
    for signal, field in labels.items():
        if (values := getattr(response, signal)) is None or not np.size(values):
            continue
        values = np.asarray(values, float)
        by_trace = values.reshape(len(values), -1, len(times)).transpose(1, 2, 0)
        for k, trace in enumerate(by_trace, 1):
            variable = array_variable(signal if len(by_trace) == 1 else f"{signal}{{{k}}}", trace)
            variable.channel_names = getattr(response, field) or ()
            variables.append(variable)
    if _interpolates(response, len(times)):
        for variable in variables:
            variable.problem = _CONTINUOUS
    clock = Variable("time", times.shape, times, unit="s")
    return Contents("the time response", [*variables, clock])


def _interpolates(response: Any, samples: int) -> bool:
    """Return whether the simulation interpolated its inputs instead of holding them.

    A response does not say whether its plant was continuous, so x(t+1) is regressed on x(t), u(t)
    and u(t+1). Interpolation gives u(t+1) half of the inputs' effect, as the trapezoid rule does,
    or more on a fast plant. A hold gives it none. Only `forced_response` makes that fit exact.
    """
    if response.x is None or response.u is None or not np.size(response.x) * np.size(response.u):
        return False
    u, x = (np.asarray(s, float).reshape(len(s), -1, samples) for s in (response.u, response.x))
    if x[0].size < 4 * (len(u) + len(x) + x.shape[1]) or not np.isfinite(u.sum() + x.sum()):
        return False
    u, x = (s / (s.std(axis=(1, 2), keepdims=True) + 1e-300) for s in (u, x))
    parts = (x[..., :-1], u[..., :-1], u[..., 1:], x[..., 1:])
    state, now, ahead, after = (part.reshape(len(part), -1).T for part in parts)
    state, now, ahead, after = (part - part.mean(axis=0) for part in (state, now, ahead, after))
    known, more = np.hstack([state, now]), np.hstack([state, now, ahead])
    held, both = unexplained_share(after, known), unexplained_share(after, more)
    # An input that is feedback alone explains the state as well, but is explained by it.
    is_fresh = unexplained_share(now, state) > 1e-5
    chance = chi_square(len(u), _FALSE_ALARM) / len(after)
    if not (is_fresh.any() and np.any((held > 1e-7) & (both**2 < max(1 - chance, 0.01) * held**2))):
        return False
    early, late = np.split(np.linalg.lstsq(more, after)[0][len(x) :], 2)
    late, total = late[is_fresh], (early + late)[is_fresh]
    is_exact = both.max() < 1e-9 and (is_fresh | ~now.any(axis=0)).all()
    return bool(is_exact or np.sum(late * total) > _AHEAD * np.sum(total**2))


def read_arrow(source: Source, _: Hints) -> Contents:
    """Read a Parquet or Arrow file."""
    purpose = "Reading Parquet and Arrow files"
    with reading(source, "a Parquet or Arrow table"), open(source, "rb") as file:
        if source.start.startswith(b"ARROW1"):
            table = require("pyarrow.ipc", "parquet", purpose).open_file(file).read_all()
        else:
            stored = require("pyarrow.parquet", "parquet", purpose).ParquetFile(
                file, page_checksum_verification=True
            )
            cells = stored.metadata.num_rows * stored.metadata.num_columns
            check_memory(f"The table in {source}", 2 * cells, "Split the file.")
            table = stored.read()
        table.validate(full=True)
        return column_table(str(source), table)


def read_tdms(source: Source, _: Hints) -> Contents:
    """Read a TDMS file. Channels are named "group.channel", or "channel" if there is one group."""
    nptdms = require("nptdms", "tdms", "Reading TDMS files")
    with reading(source, "a TDMS file"), open(source, "rb") as binary, _logged_warnings() as found:
        file = nptdms.TdmsFile.open(binary)
        groups = [group.channels() for group in file.groups() if any(map(len, group.channels()))]
        if not groups:
            raise ValueError("it has no samples")
        count = sum(len(channel) for group in groups for channel in group)
        check_memory(f"The channels of {source}", count, "Split the file.")
        variables = [one for group in groups for one in _variables(group, len(groups) > 1, found)]
        is_cut = bool(file.file_status.incomplete_final_segment)
        notes = {_note(warning, is_cut) for warning in found}
    return Contents(str(source), variables, len(groups) == 1, sorted(notes), is_cut=is_cut)


def _note(warning: str, is_cut: bool) -> str:
    """Return the note for a warning of npTDMS, or raise ValueError if the values may be wrong."""
    if warning.startswith("Error decoding string"):
        return "Some of the file's text is not UTF-8, so a name or a unit may look wrong."
    if warning.startswith("Last segment") or (is_cut and warning.startswith("Data size")):
        return "The file ends within a segment, as after a power cut. It was read that far."
    raise ValueError(warning)


def _variables(channels: list[Any], grouped: bool, warnings: list[str]) -> Iterator[Variable]:
    """Yield a variable for each channel of a TDMS group, with the clock of any waveform.

    npTDMS returns raw counts if it cannot scale them, and only warns. Such a warning is taken out
    of `warnings`, and makes that one channel unusable.
    """
    starts = [channel.properties.get("wf_start_time") for channel in channels]
    is_dated = all(isinstance(start, np.datetime64) and start > _UNDATED for start in starts)
    for channel, start in zip(channels, starts, strict=True):
        full, properties = f"{channel.group_name}.{channel.name}", channel.properties
        variable = column(full if grouped else channel.name, channel[:])
        for warning in [one for one in warnings if one.startswith("Unsupported scale type")]:
            warnings.remove(warning)
            scale = warning.rpartition(": ")[2]
            variable.problem = f"its raw counts need a scale of type {scale}, which npTDMS lacks"
        variable.unit = str(properties.get("unit_string", ""))
        variable.aliases = () if grouped else (full,)
        if (step := properties.get("wf_increment", 0)) > 0:
            offset = properties.get("wf_start_offset", 0.0)
            unit = str(properties.get("wf_xunit_string", "s"))
            variable.clock = clock = even_clock("wf_increment", offset, step, len(channel), unit)
            clock.origin = array_variable("", np.array([start])).origin if is_dated else 0.0
            clock.calendar = ZONED if is_dated else ""
            clock.is_default = step == 1  # LabVIEW writes a step of 1 for any plain array
        yield variable


@contextlib.contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """Collect and silence npTDMS's warnings: it logs what it finds wrong, and reads on.

    Each logger's `warning` is replaced, since a filter would miss what the user has silenced.
    """
    found: list[str] = []
    loggers = [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.startswith("nptdms.")
    ]
    with _ONE_READER:
        for logger in loggers:
            vars(logger)["warning"] = lambda text, *values, **_: found.append(
                text % values if values else text
            )
        try:
            yield found
        finally:
            for logger in loggers:
                del vars(logger)["warning"]


class SeveralSheets(FileFormatError):
    """The error for a workbook with tables on several sheets. `first` names the first of them."""

    def __init__(self, message: str, first: str = "") -> None:
        super().__init__(message)
        self.first = first


def read_workbook(source: Source, hints: Hints) -> Contents:
    """Read the sheet that `hints` chooses, or else the only one that holds a long table."""
    calamine = require("python_calamine", "excel", "Reading workbooks")
    tables: dict[str, Contents] = {}
    failure = FileFormatError(f"{source} has no sheet with a table of numbers.")
    with reading(source, "a workbook"), open(source, "rb") as file:
        if source.start.startswith(b"PK"):
            _check_size(source)
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = [
            one.name for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        if hints.sheet is not None:
            names = [_chosen(source, hints.sheet, names)]
        for name in names:
            lines = _lines(_sheet(book, name).to_python(skip_empty_area=False))
            try:
                tables[name] = read_lines(f"sheet {name!r} of {source}", lines, hints.decimal, "\t")
            except FileFormatError as error:
                failure = error if len(names) == 1 or "no table" not in str(error) else failure
    if not tables:
        raise failure
    rows = {name: table.variables[0].size for name, table in tables.items()}
    first, *others = (name for name in tables if rows[name] > _MINOR * max(rows.values()))
    if others:
        listed = ", ".join(map(repr, (first, *others)))
        message = f"{source} has tables on the sheets {listed}. Choose one with sheet= (--sheet)."
        raise SeveralSheets(message, first)
    contents = tables[first]
    contents.notes += [f"The sheet {first!r} was read; sheet= (--sheet) chooses another."] * (
        len(names) > 1
    )
    # Column indices count from the table's first column, wherever on the sheet that is.
    contents.variables = list(itertools.dropwhile(lambda v: v.is_padding, contents.variables))
    return contents


def _sheet(book: Any, name: str) -> Any:
    """Return a sheet without its ranges of merged cells, which are not needed.

    Recent releases of python-calamine warn unless they are told so, and old ones take no option.
    """
    try:
        return book.get_sheet_by_name(name, load_merged_cells=False)
    except TypeError:
        return book.get_sheet_by_name(name)


def _chosen(source: Source, sheet: str | int, names: list[str]) -> str:
    try:
        return names[pick_channels("sheet", [sheet], names, f"sheets of {source}")[0]]
    except InputError as error:
        raise FileFormatError(str(error)) from None


def _lines(rows: Iterable[list[Any]]) -> Iterator[str]:
    return ("\t".join(map(_text, row)) + "\n" for row in rows)


def _text(cell: Any) -> str:
    """Return a workbook's cell as the text of a cell in a tab-separated table."""
    if isinstance(cell, float) and math.isfinite(cell):
        # Write no decimal mark, so that only numbers typed as text decide the sheet's mark.
        digits, _, exponent = f"{cell:.16e}".partition("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _check_size(source: Source) -> None:
    """Raise `LimitError` if a workbook would unpack to too many bytes or cells.

    This must come before calamine unpacks it, and lays every sheet out as a full rectangle.
    """
    with zipfile.ZipFile(source) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_WORKBOOK_BYTES:
            raise LimitError(
                f"{source} unpacks to {size / 1e6:,.0f} MB, past the limit of "
                f"{MAX_WORKBOOK_BYTES / 1e6:.0f} MB. Save the sheet as CSV."
            )
        for name in archive.namelist():
            text = archive.read(name)  # reading also detects a misstated size
            measure = _ods_cells if name == "content.xml" else _xlsx_cells
            if name.endswith(".xml") and (cells := measure(text)) > MAX_SHEET_CELLS:
                raise LimitError(
                    f"A sheet of {source} spans {cells:,} cells, past the limit of "
                    f"{MAX_SHEET_CELLS:,}. Delete any stray cells far out, or save it as CSV."
                )


def _xlsx_cells(text: bytes) -> int:
    """Return the number of cells in the rectangle that an .xlsx sheet spans.

    A cell with only a format takes no room. Removing such cells is slow, so it is done only if the
    sheet would otherwise be past the limit.
    """
    if (cells := _xlsx_extent(text)) <= MAX_SHEET_CELLS:
        return cells
    for empty in _EMPTY:
        text = empty.sub(b"", text)
    return _xlsx_extent(text)


def _xlsx_extent(text: bytes) -> int:
    rows = max(map(int, _ROW.findall(text)), default=0)
    columns = (
        sum(26**k * (c - 64) for k, c in enumerate(name[::-1]))
        for name in set(_WIDE_COLUMN.findall(text))
    )
    return rows * max(columns, default=26)


def _ods_cells(text: bytes) -> int:
    """Return the number of cells that the largest .ods sheet spans, up to its last filled cell.

    Writers pad a sheet out with repeated empty cells, which do not count.
    """
    most = 0
    for sheet in text.split(b"<table:table "):
        row = column = height = width = 0
        for kind, repeats, empty in _REPEATS.findall(sheet):
            row, column = (
                (row + int(repeats or 1), 0)
                if kind == b"row"
                else (row, column + int(repeats or 1))
            )
            if kind == b"cell" and not empty:
                height, width = row, max(width, column)
        most = max(most, height * width)
    return most
