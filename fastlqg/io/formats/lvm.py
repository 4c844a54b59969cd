"""LabVIEW measurement files: a text table, in segments that may each have a header."""

import re
from collections.abc import Iterable

import numpy as np

from ...errors import FileFormatError
from ..source import Hints, Source
from ..variables import Contents, Variable
from .cells import number_or_blank, parse_column
from .dialect import decoded_start
from .text import read_decoded, read_lines

_X = "X_Value"
_ESCAPE = re.compile(r"\\([0-9A-Fa-f]{2})")
_START = re.compile(rf"\s*(?:LabVIEW Measurement|{_X})([\t,;]|\s*$)", re.MULTILINE)


def is_lvm(source: Source) -> bool:
    return bool(_START.match(decoded_start(source.start)))


def read_lvm(source: Source, hints: Hints) -> Contents:
    mark = _START.match(decoded_start(source.start))
    separator = (mark and mark[1].strip()) or "\t"
    return read_decoded(
        source,
        hints.encoding,
        lambda lines: _Segments(str(source), separator).read(lines, hints.decimal),
    )


class _Segments:
    """A header's tags have a cell for each channel, in that channel's column."""

    def __init__(self, label: str, separator: str) -> None:
        self.label, self.separator = label, separator
        self.tags: dict[str, list[str]] = {}
        self.names: list[str] = []
        self.starts: list[tuple[int, dict[str, list[str]]]] = []  # first rows, and their headers

    def read(self, lines: Iterable[str], decimal: str | None) -> Contents:
        table = self._table(lines)
        if not self.names:
            raise FileFormatError(
                f"{self.label} has no row of names that starts with {_X}: it is truncated."
            )
        stated = next(
            (mark for mark in self.tags.get("Decimal_Separator", []) if mark in (".", ",")), None
        )
        contents = read_lines(self.label, table, decimal or stated, "\t", self.names)
        column, first, units = None, 0, self.tags.get("Y_Unit_Label", [])
        for k, variable in enumerate(contents.variables):
            if variable.name == _X:
                is_blank = not variable.problem and np.isnan(variable.read()).all()
                variable.unit, column, first = "s", None if is_blank else variable, k + 1
                continue
            # One column of times is the first channel's, whatever the others' rates.
            shares = column and self._timing(k) == self._timing(first)
            variable.clock = column if shares else self._stated_clock(k, variable.size)
            variable.unit = "".join(units[k : k + 1])
        self._date(contents.variables)
        return contents

    def _table(self, lines: Iterable[str]) -> list[str]:
        """The data, each row on the line that it came from."""
        table, blanks, rows, special = list[str](), list[int](), 0, False
        for number, line in enumerate(lines, 1):
            cells, width = [cell.strip() for cell in line.split(self.separator)], len(self.names)
            special = cells[0] == "***Start_Special***" or (
                special and cells[0] != "***End_Special***"
            )
            table.append("\n")
            if cells[0] == _X and not special:
                self._name(cells, number)
                self.starts.append((rows, dict(self.tags)))
            elif special or re.match(r"[A-Za-z*]", cells[0]):
                self.tags[cells[0]], blanks = cells, []
            elif width and any(cells[:width]):
                for blank in blanks:  # between samples, they are samples that were lost
                    table[blank] = "\t".join(["nan"] * width) + "\n"
                rows, blanks, is_whole = rows + 1 + len(blanks), [], line.endswith("\n")
                table[-1] = "\t".join((cells + [""] * width * is_whole)[:width]) + "\n" * is_whole
            elif 0 < width <= len(cells):
                blanks.append(number - 1)
        return table

    def _name(self, cells: list[str], number: int) -> None:
        named = max(k for k, cell in enumerate(cells) if cell)
        kept = cells[: named + (cells[named] != "Comment")]
        names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), name) for name in kept]
        if self.names not in ([], names):
            raise FileFormatError(
                f"Line {number} of {self.label} starts other channels; split it there."
            )
        self.names = names

    def _timing(self, k: int) -> list[tuple[float | None, float | None]]:
        return [(_number(tags, "X0", k), _number(tags, "Delta_X", k)) for _, tags in self.starts]

    def _stated_clock(self, k: int, count: int) -> Variable | None:
        times = np.empty(count)
        for (first, _), (start, step) in zip(self.starts, self._timing(k), strict=True):
            if step is None:
                return None
            times[first:] = (start or 0.0) + step * np.arange(len(times[first:]))
        return Variable("Delta_X", (count,), times, unit="s")

    def _date(self, variables: list[Variable]) -> None:
        """Channels that all start at X0 may still have been started at different times."""
        tags = self.starts[0][1]
        timed = {k: v.clock for k, v in enumerate(variables) if v.clock and v.clock.name != _X}
        stamps = [f"{_cell(tags, 'Date', k)} {_cell(tags, 'Time', k)}" for k in timed]
        if timed and len({_number(tags, "X0", k) for k in timed}) == 1:
            starts = parse_column("", stamps)
            if starts.is_timestamp and not starts.problem and np.isfinite(starts.values).all():
                for clock, start in zip(timed.values(), starts.values, strict=True):
                    clock.origin = starts.origin + start


def _cell(tags: dict[str, list[str]], tag: str, k: int) -> str:
    """Of column k or, if that is empty, the nearest before it."""
    return next(filter(None, tags.get(tag, [])[k:0:-1]), "")


def _number(tags: dict[str, list[str]], tag: str, k: int) -> float | None:
    value = number_or_blank(_cell(tags, tag, k).replace(",", "."))
    return None if np.isnan(value) else value
