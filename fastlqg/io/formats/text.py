"""CSV, TSV and whitespace tables."""

import codecs
import re
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from .._types import FilePath
from ..errors import FileFormatError, InputError
from .cells import ColumnParser, decimal_marks, kind_of
from .dialect import COMMENT, Dialect, encodings_to_try, find_dialect, is_data, split
from .variables import Contents

_SNIFF_LINES = 1000
_PIECE_CELLS = 200_000
_SUMMARY_ROW = re.compile(
    r'[\s"]*(?:grand )?(?:totals?|sum|mean|average|min|max)[:"]*(?:[,;|\t]| +[-\d])', re.I
)


def read_text(path: FilePath, encoding: str | None, decimal: str | None) -> Contents:
    with open(path, "rb") as binary:
        start = binary.read(4096)
    try:
        candidates = [codecs.lookup(encoding).name] if encoding else encodings_to_try(start)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not a known encoding.") from None
    if b"\0" in start and not candidates[0].startswith(("utf-16", "utf-32")):
        raise FileFormatError(
            f"{path} is binary, and not a .npz, .npy, .mat or HDF5 file: it is damaged or of "
            "another type. Save spreadsheets as CSV."
        )
    for candidate in candidates:
        try:
            with open(path, encoding=candidate) as file:
                head = [line.lstrip("\ufeff") for line in islice(file, _SNIFF_LINES)]
                table = _Table(str(path), find_dialect(head, str(path)), decimal)
                contents = table.read(chain(head, file))
        except UnicodeError:
            continue
        if candidate != candidates[0] and not all(v.name.isascii() for v in contents.variables):
            contents.notes.append(
                f"Names were read as {candidate}; encoding= (--encoding) overrides."
            )
        return contents
    raise FileFormatError(
        f"{path} is not valid {candidates[0]} text: it is truncated, or needs another encoding."
    )


class _Table:
    def __init__(self, label: str, dialect: Dialect, decimal: str | None) -> None:
        self.label, self.dialect, self.decimal = label, dialect, decimal
        self.parsers: list[ColumnParser] = []
        self.rows: list[list[str]] = []
        self.line_numbers: list[int] = []
        self.count = 0

    def read(self, lines: Iterable[str]) -> Contents:
        separator, names, units, width, data_columns, first_line = self.dialect
        breaks, skipped, probe = [], [], data_columns[-1]
        for number, line in enumerate(islice(lines, first_line, None), first_line + 1):
            cells = split(line, separator)
            if not (len(cells) == width and _plainly_data(line, cells[probe])):
                if COMMENT.match(line) or not any(cell.strip(" \x1a\0") for cell in cells):
                    continue
                wordy = not is_data(cells, data_columns) and "text" in map(kind_of, cells)
                if wordy or _SUMMARY_ROW.match(line):
                    self._check_interruption(cells, number)
                    breaks.append(self.count + len(self.rows))
                    skipped.append(number)
                    continue
                cells = self._to_width(cells, number, line)
            self.rows.append(cells)
            self.line_numbers.append(number)
            if len(self.rows) * width >= _PIECE_CELLS:
                self._flush()
        self._flush()
        if not self.count:
            raise FileFormatError(f"{self.label} has no rows of data.")

        variables = [parser.finish() for parser in self.parsers]
        for variable, unit in zip(variables, units, strict=True):
            variable.unit = unit
        while not (names and names[len(variables) - 1]) and _is_empty(variables[-1].values):
            variables.pop()  # a trailing separator
        notes = (
            [f"Skipped {len(skipped)} line(s) of text, from line {skipped[0]}."] if skipped else []
        )
        return Contents(self.label, variables, True, notes, np.array(breaks, np.int64))

    def _check_interruption(self, cells: list[str], number: int) -> None:
        """A header may repeat, as in joined files, but not with its columns in another order."""
        names = [name.casefold() for name in self.dialect.names or [] if name]
        found = [cell.strip().casefold() for cell in cells if cell.strip()]
        if found != names and sorted(found) == sorted(names):
            raise FileFormatError(
                f"Line {number} of {self.label} repeats the header with its columns in another "
                "order. Split the file there."
            )

    def _to_width(self, cells: list[str], number: int, line: str) -> list[str]:
        width, names = self.dialect.width, self.dialect.names or []
        needed = max((k + 1 for k, name in enumerate(names) if name), default=width)
        if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
            cut = len(cells) < needed and not line.endswith("\n")
            advice = "The file is truncated; delete that line" if cut else "Correct or delete it"
            raise FileFormatError(
                f"Line {number} of {self.label} has {len(cells)} cell(s), but the table has "
                f"{needed} columns, so its values cannot be placed. {advice}."
            )
        return (cells + [""] * width)[:width]

    def _flush(self) -> None:
        if not self.rows:
            return
        columns, numbers = list(zip(*self.rows, strict=True)), self.line_numbers
        if not self.parsers:
            samples = [column[:: len(column) // 1000 + 1] for column in columns]
            marks = set().union(*map(decimal_marks, samples))
            names = self.dialect.names or [""] * len(columns)
            self.parsers = [
                ColumnParser(name or f"column {k}", sample, self.decimal, marks)
                for k, (name, sample) in enumerate(zip(names, samples, strict=True))
            ]
        for parser, column in zip(self.parsers, columns, strict=True):
            parser.add(column, lambda k: f"line {numbers[k]} of {self.label}")
        self.count += len(self.rows)
        self.rows, self.line_numbers = [], []


def _plainly_data(line: str, cell: str) -> bool:
    """A cheap test that nearly every row passes."""
    numeric = cell[-1:].isdigit() and cell.lstrip()[0] in "0123456789+-."
    return numeric and not COMMENT.match(line) and not _SUMMARY_ROW.match(line)


def _is_empty(values: np.ndarray | None) -> bool:
    return values is not None and bool(np.isnan(values).all())
