"""Excel and OpenDocument workbooks. A sheet is read as the text table that it would save as."""

import datetime
import itertools
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from ..._support.extras import require
from ..._support.files import reading
from ..._support.limits import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES
from ...data.names import pick_channels
from ...errors import FileFormatError, InputError, LimitError
from ..source import Hints, Source
from ..variables import Contents
from .text import read_lines

_MINOR = 0.1  # of the longest table's rows, under which a sheet holds settings or a summary
_ROW, _WIDE_COLUMN = (
    re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)'),
    re.compile(rb' r="([A-Z]{2,3})\d'),
)
_EMPTY = [re.compile(rb"<((?:\w+:)?%s) [^<>]*(?:/>|></\1>)" % tag) for tag in (b"c", b"row")]
_REPEATS = re.compile(rb'<table:table-(row|cell)(?:[^>]*?-repeated="(\d+)")?[^>]*?(/?)>')


class SeveralSheets(FileFormatError):
    def __init__(self, message: str, first: str = "") -> None:
        super().__init__(message)
        self.first = first


def read_workbook(source: Source, hints: Hints) -> Contents:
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
            lines = _lines(book.get_sheet_by_name(name).to_python(skip_empty_area=False))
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
    contents.notes += [f"The sheet {first!r} was read; sheet= (--sheet) chooses."] * (
        len(names) > 1
    )
    # Columns count from the table's first, wherever that is.
    contents.variables = list(itertools.dropwhile(lambda v: v.is_padding, contents.variables))
    return contents


def _chosen(source: Source, sheet: str | int, names: list[str]) -> str:
    try:
        return names[pick_channels("sheet", [sheet], names, f"sheets of {source}")[0]]
    except InputError as error:
        raise FileFormatError(str(error)) from None


def _lines(rows: Iterable[list[Any]]) -> Iterator[str]:
    return ("\t".join(map(_text, row)) + "\n" for row in rows)


def _text(cell: Any) -> str:
    if isinstance(cell, float) and math.isfinite(cell):
        # Without a decimal mark, so that it says nothing of the one in numbers typed as text.
        digits, _, exponent = f"{cell:.16e}".partition("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _check_size(source: Source) -> None:
    """Before the library unpacks it, and lays every sheet out as a full rectangle."""
    with zipfile.ZipFile(source) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_WORKBOOK_BYTES:
            raise LimitError(
                f"{source} unpacks to {size / 1e6:,.0f} MB, past the limit of "
                f"{MAX_WORKBOOK_BYTES / 1e6:.0f} MB. Save the sheet as CSV."
            )
        for name in archive.namelist():
            text = archive.read(name)  # which also finds a size that was misstated
            measure = _ods_cells if name == "content.xml" else _xlsx_cells
            if name.endswith(".xml") and (cells := measure(text)) > MAX_SHEET_CELLS:
                raise LimitError(
                    f"A sheet of {source} spans {cells:,} cells, past the limit of "
                    f"{MAX_SHEET_CELLS:,}. Delete any stray cells far out, or save it as CSV."
                )


def _xlsx_cells(text: bytes) -> int:
    """A cell with only a format takes no room. Leaving those out is slow, and seldom needed."""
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
    """Up to the last cell that holds anything: writers pad a sheet out with repeated empty ones."""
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
