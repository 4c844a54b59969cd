"""LabVIEW measurement files: a text table, in segments that may each have a header."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ...errors import FileFormatError
from ..source import Hints, Source
from ..variables import Contents, Variable
from .dialect import decoded_start
from .text import read_decoded, read_lines

_X = "X_Value"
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
    def __init__(self, label: str, separator: str) -> None:
        self.label, self.separator = label, separator
        self.tags: dict[str, list[str]] = {}
        self.names: list[str] = []
        self.starts: list[tuple[int, dict[str, list[str]]]] = []  # first rows, and their headers

    def read(self, lines: Iterable[str], decimal: str | None) -> Contents:
        table = list(self._table(lines))
        if not self.names:
            raise FileFormatError(
                f"{self.label} has no row of names that starts with {_X}: it is truncated."
            )
        stated = next(
            (mark for mark in self.tags.get("Decimal_Separator", []) if mark in (".", ",")), None
        )
        contents = read_lines(self.label, table, decimal or stated, "\t")
        clock, units = None, self.tags.get("Y_Unit_Label", [])
        for k, variable in enumerate(contents.variables):
            if variable.name == _X:
                variable.unit = "s"
                is_blank = not variable.problem and np.isnan(variable.read()).all()
                clock = self._stated_clock(variable.size) if is_blank else variable
            else:
                variable.clock, variable.unit = clock, "".join(units[k : k + 1])
        return contents

    def _table(self, lines: Iterable[str]) -> Iterator[str]:
        """The names and the data, each on the line that it came from."""
        rows, special = 0, False
        for number, line in enumerate(lines, 1):
            cells = [cell.strip() for cell in line.split(self.separator)]
            special = cells[0] == "***Start_Special***" or (
                special and cells[0] != "***End_Special***"
            )
            kept: list[str] = []
            if cells[0] == _X and not special:
                names = [name for name in cells if name]
                names = names[:-1] if names[-1] == "Comment" else names
                if self.names not in ([], names):
                    raise FileFormatError(
                        f"Line {number} of {self.label} starts other channels; split it there."
                    )
                kept, self.names = [] if self.names else names, names
                self.starts.append((rows, dict(self.tags)))
            elif special or re.match(r"[A-Za-z*]", cells[0]):
                self.tags[cells[0]] = cells
            elif self.names and any(cells[: len(self.names)]):
                kept, rows = cells[: len(self.names)], rows + 1
            yield "\t".join(kept) + line[-1:] * line.endswith("\n")

    def _stated_clock(self, count: int) -> Variable | None:
        times = np.empty(count)
        for first, tags in self.starts:
            try:
                start, step = (
                    float(next(filter(None, tags.get(tag, default)[1:])).replace(",", "."))
                    for tag, default in (("X0", ["", "0"]), ("Delta_X", ["", "none"]))
                )
            except (ValueError, RuntimeError):
                return None
            times[first:] = start + step * np.arange(len(times[first:]))
        return Variable("Delta_X", (count,), times, unit="s")
