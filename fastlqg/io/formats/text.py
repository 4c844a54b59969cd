"""CSV, TSV and whitespace tables."""

import codecs
import contextlib
import re
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from ...errors import FileFormatError, InputError
from ..source import Hints, Source
from ..variables import Contents, is_slight
from .cells import ColumnParser, decimal_marks, kind_of
from .dialect import (
    COMMENT,
    Dialect,
    encodings_to_try,
    find_dialect,
    is_data,
    plain_dialect,
    split,
    whole_rows,
)

_SNIFF_LINES, _PIECE_CELLS = 1000, 100_000
_SUMMARY_ROW = re.compile(
    r'[\s"]*(?:grand )?(?:totals?|sum|mean|average|min|max)[:"]*(?:[,;|\t]| +[-\d])', re.I
)


def read_text(source: Source, hints: Hints) -> Contents:
    return read_decoded(
        source, hints.encoding, lambda lines: read_lines(str(source), lines, hints.decimal)
    )


def read_decoded(
    source: Source, encoding: str | None, read: Callable[[Iterable[str]], Contents]
) -> Contents:
    try:
        "".encode(encoding or "ascii")  # refuses codecs that are not for text, too
        candidates = [codecs.lookup(encoding).name] if encoding else encodings_to_try(source.start)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not a known encoding.") from None
    if _is_binary(source.start) and not candidates[0].startswith(("utf-16", "utf-32")):
        raise FileFormatError(
            f"{source} is binary, and in no format that fastlqg reads: it is damaged or of "
            "another type."
        )
    for candidate in candidates:
        try:
            with open(source, encoding=candidate) as file:
                contents = read(file)
        except UnicodeError:
            continue
        if candidate != candidates[0] and not all(v.name.isascii() for v in contents.variables):
            contents.notes.append(
                f"Names were read as {candidate}; encoding= (--encoding) overrides."
            )
        return contents
    raise FileFormatError(
        f"{source} is not valid {candidates[0]} text: it is truncated, or needs another encoding."
    )


def _is_binary(start: bytes) -> bool:
    """A text with a block of NULs, as a crash or a serial line's reset leaves, is not."""
    if 0 not in start:
        return False
    has_controls = re.search(rb"[\x01-\x08\x0e-\x19]", start)
    return bool(has_controls or start.count(b"\n") < 2 * len(re.split(rb"\0+", start)))


def read_lines(
    label: str,
    lines: Iterable[str],
    decimal: str | None,
    separator: str | None = None,
    names: list[str] | None = None,
) -> Contents:
    """With `names`, the lines have no header."""
    rest = iter(lines)
    head = list(islice(rest, _SNIFF_LINES))
    head[:1] = [line.lstrip("\ufeff\0") for line in head[:1]]
    dialect = plain_dialect(head[0]) if head and not separator else None
    table = dialect and _Table(label, dialect, decimal)
    if not (table and table.add_plain(head[1:])):
        head = _complete(head, rest)
        if names and separator:
            dialect = Dialect(
                separator, names, [""] * len(names), len(names), [*range(len(names))], 0
            )
        else:
            dialect = find_dialect(head, label, separator)
        table = _Table(label, dialect, decimal)
        table.add(head[dialect.first_line :])
    while piece := list(islice(rest, _PIECE_CELLS // table.dialect.width + 1)):
        if not table.add_plain(piece):
            table.add(_complete(piece, rest))
    return table.finish()


def _complete(piece: list[str], rest: Iterable[str]) -> list[str]:
    """As whole rows, with as many further lines as the last one needs."""
    if sum(line.count('"') for line in piece) % 2:
        for line in islice(rest, _SNIFF_LINES):
            piece.append(line)
            if line.count('"') % 2:
                break
    return list(whole_rows(piece))


class _Table:
    def __init__(self, label: str, dialect: Dialect, decimal: str | None) -> None:
        self.label, self.dialect, self.decimal = label, dialect, decimal
        names = dialect.names or [""] * dialect.width
        self.parsers = [ColumnParser(name or f"column {k}") for k, name in enumerate(names)]
        self.count, self.lines = 0, dialect.first_line
        self.breaks: list[int] = []
        self.skipped: list[int] = []
        self.damaged, self.first_damage = 0, ""

    def add_plain(self, lines: list[str]) -> bool:
        """By NumPy's parser, if every line is a whole row that needs no interpretation."""
        separator, width, parsers = self.dialect.separator, self.dialect.width, self.parsers
        others = [k for k, parser in enumerate(parsers) if parser.kind != "number"]
        marks = {parser.mark for parser in parsers if parser.kind == "number"}
        if (
            len(marks) > 1
            or (self.decimal == "," and not self.count)
            or not any(map(str.strip, lines))
        ):
            return False
        if others and (
            any(self._is_aside(line) for line in lines if not line[:1].isdigit())
            or re.search('["\0]', "".join(lines))
        ):
            return False
        if marks == {","}:
            if others or separator == "," or "." in (text := "".join(lines)):
                return False
            lines = text.replace(",", ".").split("\n")[: len(lines)]
        kinds = (
            [(f"f{k}", object if k in others else float) for k in range(width)] if others else float
        )
        rows = _parsed(lines, separator, kinds)
        if (
            rows is None
            or (others and len(rows) != len(lines))
            or (not others and rows.shape[1] != width)
        ):
            return False
        columns = [rows[name].ravel() for name in rows.dtype.names or ()] or list(rows.T)
        for parser, column in zip(self.parsers, columns, strict=True):
            if column.dtype == object:
                parser.add(column.tolist(), lambda k: f"line {self.lines + k + 1} of {self.label}")
            else:
                parser.add_numbers(column)
        self.count, self.lines = self.count + len(rows), self.lines + len(lines)
        return True

    def _is_aside(self, line: str) -> bool:
        return bool(COMMENT.match(line) or _SUMMARY_ROW.match(line))

    def add(self, lines: list[str]) -> None:
        separator, _, _, width, data_columns, _ = self.dialect
        rows: list[list[str]] = []
        numbers, probe = [], data_columns[-1]
        for number, line in enumerate(lines, self.lines + 1):
            cells = split(line, separator)
            if "\0" in line.rstrip("\0"):
                cells = self._blank(f"Line {number} of {self.label} has NUL bytes")
            elif len(cells) != width or not _is_plain_number(cells[probe]) or self._is_aside(line):
                if COMMENT.match(line) or not any(cell.strip(" \x1a\0") for cell in cells):
                    continue
                wordy = not is_data(cells, data_columns) and "text" in map(kind_of, cells)
                if wordy or _SUMMARY_ROW.match(line):
                    self._check_interruption(cells, number)
                    self.breaks.append(self.count + len(rows))
                    self.skipped.append(number)
                    continue
                cells = self._to_width(cells, number, line)
            rows.append(cells)
            numbers.append(number)
        columns = list(zip(*rows, strict=True))
        if rows and not self.count:
            self._sniff(columns)
        for parser, column in zip(self.parsers, columns, strict=False):
            parser.add(column, lambda k: f"line {numbers[k]} of {self.label}")
        self.count, self.lines = self.count + len(rows), self.lines + len(lines)

    def _sniff(self, samples: list[tuple[str, ...]]) -> None:
        found = [decimal_marks(sample) for sample in samples]
        for parser, sample, own in zip(self.parsers, samples, found, strict=True):
            parser.sniff(sample, self.decimal, own, set().union(*found))

    def finish(self) -> Contents:
        if not self.count:
            raise FileFormatError(f"{self.label} has no rows of data.")
        if not is_slight(self.damaged, self.count):
            raise FileFormatError(f"{self.first_damage}. Correct or delete it.")
        variables, skipped = [parser.finish() for parser in self.parsers], self.skipped
        for variable, unit in zip(variables, self.dialect.units, strict=True):
            variable.unit = unit
        while len(variables) > 1 and variables[-1].is_padding:
            variables.pop()  # a trailing separator
        notes = (
            [f"Skipped {len(skipped)} line(s) of text, from line {skipped[0]}."] if skipped else []
        )
        if self.damaged:
            notes.append(f"{self.damaged:,} damaged line(s) are gaps. {self.first_damage}.")
        return Contents(self.label, variables, True, notes, np.array(self.breaks, np.int64))

    def _check_interruption(self, cells: list[str], number: int) -> None:
        """A header may repeat, as in joined files, but not with its columns in another order."""
        names = [name.casefold() for name in self.dialect.names or [] if name]
        found = [cell.strip().casefold() for cell in cells if cell.strip()]
        if found != names and sorted(found) == sorted(names):
            raise FileFormatError(
                f"Line {number} of {self.label} repeats the header with its columns in another "
                "order. Split the file there."
            )

    def _blank(self, damage: str) -> list[str]:
        """The line keeps its place, so that rows which are timed by their count keep theirs."""
        self.damaged, self.first_damage = self.damaged + 1, self.first_damage or damage
        return [""] * self.dialect.width

    def _to_width(self, cells: list[str], number: int, line: str) -> list[str]:
        width, names = self.dialect.width, self.dialect.names or []
        needed = max((k + 1 for k, name in enumerate(names) if name), default=width)
        if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
            cut = len(cells) < needed and not line.endswith("\n")
            return self._blank(
                f"Line {number} of {self.label} has {len(cells)} cell(s), but the table has "
                f"{needed} columns" + (": the file is truncated" if cut else "")
            )
        return (cells + [""] * width)[:width]


def _parsed(lines: list[str], separator: str, kinds: Any) -> np.ndarray | None:
    options: Any = {
        "dtype": kinds,
        "delimiter": separator.strip(" ") or None,
        "comments": None,
        "ndmin": 2,
    }
    with contextlib.suppress(ValueError):
        return np.loadtxt(lines, **options)
    if separator == " " or kinds is not float:
        return None
    text = "\n" + "".join(lines) if lines[0].endswith("\n") else "\n" + "\n".join(lines)
    for left, right in (
        (separator, separator),
        (separator, separator),
        (separator, "\n"),
        ("\n", separator),
    ):
        text = text.replace(left + right, f"{left}nan{right}")
    with contextlib.suppress(ValueError):
        rows = np.loadtxt(text.split("\n"), **options)
        return None if np.isnan(rows).all(axis=1).any() else rows  # a row of blanks is no sample
    return None


def _is_plain_number(cell: str) -> bool:
    """A cheap test that nearly every row passes."""
    return cell[-1:].isdigit() and cell.lstrip()[0] in "0123456789+-."
