"""Data that is already in memory: frames, tables, time responses and mappings of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._support.checks import real_array
from ...direct.dependence import unexplained_share
from ...errors import InputError
from ..variables import Contents, Variable, array_variable, with_fields
from .cells import parse_column, without_wraps

_CONTINUOUS = (
    "it is the response of a continuous-time plant, whose inputs python-control interpolates "
    "between samples instead of holding them; simulate sys.sample(dt)"
)


def read_object(source: Any) -> Contents:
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
    """Numbers and times as they are, and anything else by its text."""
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
    """A list in each row is a sample of several channels."""
    blank = np.full(len(next(row for row in rows if row is not None)), np.nan)
    try:
        return array_variable(name, np.array([blank if r is None else r for r in rows], float))
    except (ValueError, TypeError):
        return Variable(
            name, rows.shape, problem="its lists are not of numbers, or differ in length"
        )


def column_table(label: str, table: Any) -> Contents:
    """Of polars or Arrow."""
    if not hasattr(table, "column_names"):
        return Contents(label, [column(one.name, one.to_numpy()) for one in table], is_table=True)
    table = table.flatten() if hasattr(table, "flatten") else table
    variables = list(map(_arrow_column, table.column_names, table.columns))
    return Contents(label, _with_pandas_index(variables, table), is_table=True)


def _arrow_column(name: str, values: Any) -> Variable:
    if hasattr(values.type, "index_type"):  # NumPy would give a null its neighbour's value
        values = values.cast(values.type.value_type)
    if str(values.type).startswith(("time32", "time64")):
        ticks = values.cast(f"int{values.type.bit_width}").to_numpy(zero_copy_only=False)
        seconds = ticks * (np.timedelta64(1, values.type.unit) / np.timedelta64(1, "s"))
        return Variable(name, seconds.shape, without_wraps(seconds), is_timestamp=True)
    return column(name, values.to_numpy(zero_copy_only=False))


def _with_pandas_index(variables: list[Variable], table: Any) -> list[Variable]:
    """As `frame_columns` has it. pandas stores a range in the metadata alone."""
    by_name = {variable.name: variable for variable in variables}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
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
    """Of pandas. A named index, or one of times, comes last."""
    variables = [
        _series(f"{prefix}{name}", frame.iloc[:, k]) for k, name in enumerate(frame.columns)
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


def _index_clock(index: Any) -> Variable | None:
    """Whole numbers count the rows, and so show which ones were dropped."""
    index = index.get_level_values(-1)
    clock = _series("the index", index.to_series())
    clock.is_counter = not clock.is_timestamp
    return None if clock.problem else clock


def _series(name: str, series: Any) -> Variable:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    kind = series.dtype.kind
    if kind in "Mm":
        first, origin = series.min(), 0.0
        if series.count():
            origin = first.timestamp() if kind == "M" else first.total_seconds()
        seconds = (series - first).dt.total_seconds().to_numpy(float, na_value=np.nan)
        return Variable(name, seconds.shape, seconds, is_timestamp=True, origin=origin)
    if kind in "biuf":
        return array_variable(name, series.to_numpy(float, na_value=np.nan))
    return column(name, series.to_numpy(object, copy=True, na_value=None))


def _time_response(response: Any) -> Contents:
    """python-control stores (channel, time), or (channel, trace, time)."""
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
    """Whether each state follows exactly from the last only once the newest input is known too."""
    if response.x is None or response.u is None or not np.size(response.x) * np.size(response.u):
        return False
    u, x = (np.asarray(s, float).reshape(len(s), -1, samples) for s in (response.u, response.x))
    rows = (
        np.vstack([x[..., :-1], u[..., :-1], u[..., 1:], x[..., 1:]])
        .reshape(2 * (len(u) + len(x)), -1)
        .T
    )
    if len(rows) < 2 * rows.shape[1] or not np.isfinite(rows).all():
        return False
    held, both = (
        unexplained_share(rows[:, -len(x) :], rows[:, : len(x) + k * len(u)]).max() for k in (1, 2)
    )
    # An input that is feedback alone explains the state as well, but is explained by it.
    fresh = unexplained_share(rows[:, len(x) : len(x) + len(u)], rows[:, : len(x)]).min()
    return bool(both < 1e-9 and held > 1e-7 and fresh > 1e-5)
