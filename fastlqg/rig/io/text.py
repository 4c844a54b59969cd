"""Read text files: delimited tables, LabVIEW measurement files and serial captures.

`read_lines` parses CSV, TSV and whitespace tables a piece at a time: with NumPy's parser where a
piece is plain, and otherwise cell by cell. A line of text within the data is skipped and recorded
as a break between runs. A damaged line becomes a row of blanks.

The other two formats are rewritten as such a table. A LabVIEW measurement file (.lvm) is a table in
segments that may each have a header. A capture of a serial monitor has name:value pairs, perhaps
after a time stamp, among chatter: lines of other text that the device printed.
"""

import codecs
import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...errors import FileFormatError, InputError
from .cells import (
    COMMENT,
    ColumnParser,
    Dialect,
    decimal_marks,
    decoded_start,
    encodings_to_try,
    find_dialect,
    is_data,
    kind_of,
    number_or_blank,
    parse_column,
    plain_dialect,
    split,
    whole_rows,
)
from .variables import Contents, Hints, Source, Variable, is_slight

# The lines from which a table's dialect is found, and the cells that are parsed at a time.
_SNIFF_LINES, _PIECE_CELLS = 1000, 100_000
# A row of totals or statistics, such as a spreadsheet has below its data.
_SUMMARY_ROW = re.compile(
    r'[\s"]*(?:grand )?(?:totals?|sum|mean|average|min|max)[:"]*(?:[,;|\t]| +[-\d])', re.I
)

_X = "X_Value"  # LabVIEW's name for a time column
_ESCAPE = re.compile(r"\\([0-9A-Fa-f]{2})")  # a character that LabVIEW wrote in hexadecimal
# The start of an .lvm file, and the separator that follows it.
_START = re.compile(rf"\s*(?:LabVIEW Measurement|{_X})([\t,;]|\s*$)", re.MULTILINE)

# A serial monitor's time stamp at the start of a line, and any arrow or dash after it.
_STAMP = re.compile(
    r"\s*\[?((?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?)\]?\s*(->|>|-(?=\s)|:(?=\s))?"
)
# The parts of a name:value or name=value pair, which a unit may follow.
_NAME = r"[^\W\d][\w./%-]{0,40}(?: [\w./%-]{1,20}){0,3}?(?: ?[(\[][^\s()\[\]]{1,9}[)\]])?"
_VALUE = r"[-+\u2212]?(?:(?:\d+(?:[.,]\d+)*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf)\b)"
_UNIT = r" ?(?:[%°]\w?|[A-Za-z/]{1,5})(?=\s*[,;|\t]|\s*$|\s+[^\W\d][^\s:=]*\s*[:=])"
_PAIR = re.compile(
    rf"""(?:^|(?<=[\s,;|>{{"']))({_NAME})["']?\s*[:=]\s*({_VALUE})(?![\d:])(?:{_UNIT})?"""
)
_LONGEST_LINE = 2000  # characters; a longer line is not searched for pairs
_CLOCK = "time stamp"  # the name of the column that holds a serial monitor's stamps


def read_text(source: Source, hints: Hints) -> Contents:
    """Read a CSV, TSV or whitespace table."""
    return read_decoded(
        source, hints.encoding, lambda lines: read_lines(str(source), lines, hints.decimal)
    )


def read_decoded(
    source: Source, encoding: str | None, read: Callable[[Iterable[str]], Contents]
) -> Contents:
    """Call `read` on the file's lines, decoded as `encoding` or else in the first that fits."""
    try:
        "".encode(encoding or "ascii")  # this also refuses codecs that are not for text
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
    """Return whether a file's first bytes are those of a binary file.

    Text with a block of NULs, such as a crash or a serial line's reset leaves, is still text.
    """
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
    """Parse the lines of a table into columns. `label` names the table in messages.

    If `names` and `separator` are given, the lines have no header.
    """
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
    """Return a piece of lines as whole rows, with further lines if it ends within quotes."""
    if sum(line.count('"') for line in piece) % 2:
        for line in islice(rest, _SNIFF_LINES):
            piece.append(line)
            if line.count('"') % 2:
                break
    return list(whole_rows(piece))


class _Table:
    """A text table that is being parsed, with a `ColumnParser` for each column."""

    def __init__(self, label: str, dialect: Dialect, decimal: str | None) -> None:
        self.label, self.dialect, self.decimal = label, dialect, decimal
        names = dialect.names or [""] * dialect.width
        self.parsers = [ColumnParser(name or f"column {k}") for k, name in enumerate(names)]
        self.count, self.lines = 0, dialect.first_line
        self.breaks: list[int] = []
        self.skipped: list[int] = []
        self.damaged, self.first_damage = 0, ""

    def add_plain(self, lines: list[str]) -> bool:
        """Add lines with NumPy's parser, and return whether that was possible.

        Nothing is added unless every line is a whole row that needs no interpretation.
        """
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
            any(self._is_not_sample(line) for line in lines if not line[:1].isdigit())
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

    def _is_not_sample(self, line: str) -> bool:
        return bool(COMMENT.match(line) or _SUMMARY_ROW.match(line))

    def add(self, lines: list[str]) -> None:
        """Add lines cell by cell, skipping comments and text, and blanking damaged rows."""
        separator, _, _, width, data_columns, _ = self.dialect
        rows: list[list[str]] = []
        numbers, probe = [], data_columns[-1]
        for number, line in enumerate(lines, self.lines + 1):
            cells = split(line, separator)
            if "\0" in line.rstrip("\0"):
                cells = self._blank(f"Line {number} of {self.label} has NUL bytes")
            elif (
                len(cells) != width
                or not _is_plain_number(cells[probe])
                or self._is_not_sample(line)
            ):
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
        """Return the columns, with notes on the lines that were skipped or damaged."""
        if not self.count:
            raise FileFormatError(f"{self.label} has no rows of data.")
        if not is_slight(self.damaged, self.count):
            raise FileFormatError(f"{self.first_damage}. Correct or delete it.")
        variables, skipped = [parser.finish() for parser in self.parsers], self.skipped
        for variable, unit in zip(variables, self.dialect.units, strict=True):
            variable.unit = unit
        while len(variables) > 1 and variables[-1].is_padding:
            variables.pop()  # a trailing separator left an empty column
        notes = (
            [f"Skipped {len(skipped)} line(s) of text, from line {skipped[0]}."] if skipped else []
        )
        if self.damaged:
            notes.append(f"{self.damaged:,} damaged line(s) are gaps. {self.first_damage}.")
        return Contents(self.label, variables, True, notes, np.array(self.breaks, np.int64))

    def _check_interruption(self, cells: list[str], number: int) -> None:
        """Raise if a line repeats the header with its columns in another order.

        A header may repeat in the same order, as it does in concatenated files.
        """
        names = [name.casefold() for name in self.dialect.names or [] if name]
        found = [cell.strip().casefold() for cell in cells if cell.strip()]
        if found != names and sorted(found) == sorted(names):
            raise FileFormatError(
                f"Line {number} of {self.label} repeats the header with its columns in another "
                "order. Split the file there."
            )

    def _blank(self, damage: str) -> list[str]:
        """Count a damaged line, and return a row of blanks for it.

        The line keeps its place, so that rows which are timed by their count keep theirs.
        """
        self.damaged, self.first_damage = self.damaged + 1, self.first_damage or damage
        return [""] * self.dialect.width

    def _to_width(self, cells: list[str], number: int, line: str) -> list[str]:
        """Pad or trim a row to the table's width, or blank it if it lacks or has extra values."""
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
    """Parse lines with `np.loadtxt`, with NaN for empty cells, or return None if that fails."""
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
    """Return whether a cell starts and ends like a number: a cheap test that most rows pass."""
    return cell[-1:].isdigit() and cell.lstrip()[0] in "0123456789+-."


def is_lvm(source: Source) -> bool:
    """Return whether the file is a LabVIEW measurement file."""
    return bool(_START.match(decoded_start(source.start)))


def read_lvm(source: Source, hints: Hints) -> Contents:
    """Read a LabVIEW measurement file."""
    mark = _START.match(decoded_start(source.start))
    separator = (mark and mark[1].strip()) or "\t"
    return read_decoded(
        source,
        hints.encoding,
        lambda lines: _Segments(str(source), separator).read(lines, hints.decimal),
    )


class _Segments:
    """A reader of the segments of an .lvm file.

    A line of a header is a tag, such as Delta_X, with a cell for each channel in that channel's
    column.
    """

    def __init__(self, label: str, separator: str) -> None:
        self.label, self.separator = label, separator
        self.tags: dict[str, list[str]] = {}
        self.names: list[str] = []
        self.starts: list[
            tuple[int, dict[str, list[str]]]
        ] = []  # each segment's first row and tags

    def read(self, lines: Iterable[str], decimal: str | None) -> Contents:
        """Return the channels of all segments, each with its unit and its clock."""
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
            # A time column is that of the next channel, and of others only if timed alike.
            shares = column and self._timing(k) == self._timing(first)
            variable.clock = column if shares else self._stated_clock(k, variable.size)
            variable.unit = "".join(units[k : k + 1])
        self._date(contents.variables)
        return contents

    def _table(self, lines: Iterable[str]) -> list[str]:
        """Collect the headers, and return the data with each row on the line that it came from."""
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
                for blank in blanks:  # blank rows between samples are lost samples
                    table[blank] = "\t".join(["nan"] * width) + "\n"
                rows, blanks, is_whole = rows + 1 + len(blanks), [], line.endswith("\n")
                table[-1] = "\t".join((cells + [""] * width * is_whole)[:width]) + "\n" * is_whole
            elif 0 < width <= len(cells):
                blanks.append(number - 1)
        return table

    def _name(self, cells: list[str], number: int) -> None:
        """Take the channels' names from a segment's row of names, which must match any earlier."""
        named = max(k for k, cell in enumerate(cells) if cell)
        kept = cells[: named + (cells[named] != "Comment")]
        names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), name) for name in kept]
        if self.names not in ([], names):
            raise FileFormatError(
                f"Line {number} of {self.label} starts other channels; split it there."
            )
        self.names = names

    def _timing(self, k: int) -> list[tuple[float | None, float | None]]:
        """Return the start time and the step of column k in each segment."""
        return [(_number(tags, "X0", k), _number(tags, "Delta_X", k)) for _, tags in self.starts]

    def _stated_clock(self, k: int, count: int) -> Variable | None:
        """Return the clock that the headers state for column k, or None if a step is missing."""
        times = np.empty(count)
        for (first, _), (start, step) in zip(self.starts, self._timing(k), strict=True):
            if step is None:
                return None
            times[first:] = (start or 0.0) + step * np.arange(len(times[first:]))
        return Variable("Delta_X", (count,), times, unit="s")

    def _date(self, variables: list[Variable]) -> None:
        """Set the origin of each stated clock from its channel's Date and Time tags.

        Channels that have the same X0 may still have been started at different times.
        """
        tags = self.starts[0][1]
        timed = {k: v.clock for k, v in enumerate(variables) if v.clock and v.clock.name != _X}
        stamps = [f"{_cell(tags, 'Date', k)} {_cell(tags, 'Time', k)}" for k in timed]
        if timed and len({_number(tags, "X0", k) for k in timed}) == 1:
            starts = parse_column("", stamps)
            if starts.is_timestamp and not starts.problem and np.isfinite(starts.values).all():
                for clock, start in zip(timed.values(), starts.values, strict=True):
                    clock.origin, clock.calendar = starts.origin + start, starts.calendar


def _cell(tags: dict[str, list[str]], tag: str, k: int) -> str:
    """Return a tag's cell in column k or, if that is empty, the nearest one before it."""
    return next(filter(None, tags.get(tag, [])[k:0:-1]), "")


def _number(tags: dict[str, list[str]], tag: str, k: int) -> float | None:
    value = number_or_blank(_cell(tags, tag, k).replace(",", "."))
    return None if np.isnan(value) else value


def _parts(line: str) -> tuple[str, str]:
    """Split a line into its time stamp, which may be empty, and the rest."""
    stamp = _STAMP.match(line)
    return (stamp[1], line[stamp.end() :]) if stamp else ("", line)


def _pairs(text: str) -> list[tuple[str, str]]:
    """Return a line's (name, value) pairs, or none if a digit lies outside them, as if garbled."""
    if len(text) > _LONGEST_LINE or not ("=" in text or ":" in text):
        return []
    return [] if re.search(r"\d", _PAIR.sub("", text)) else _PAIR.findall(text)


def is_serial(source: Source) -> bool:
    """Return whether the file is a capture of a serial monitor.

    It is judged by the last lines of its first few thousand characters, by when any chatter from
    start-up is over.
    """
    text = decoded_start(source.start)
    if not (":" in text or "=" in text):
        return False
    lines = [line for line in text.splitlines()[-21:-1] if line.strip()]
    if 2 * sum(bool((stamp := _STAMP.match(line)) and stamp[2] == "->") for line in lines) > len(
        lines
    ):
        return True
    names = Counter(name for line in lines for name, _ in _pairs(_parts(line)[1]))
    return (
        max(names.values(), default=0) > max(2, len(lines) / 8)
        and sum(names.values()) > len(lines) / 2
    )


def read_serial(source: Source, hints: Hints) -> Contents:
    """Read a capture of a serial monitor."""
    return read_decoded(
        source, hints.encoding, lambda lines: _read(str(source), lines, hints.decimal)
    )


def _read(label: str, lines: Iterable[str], decimal: str | None) -> Contents:
    """Parse a serial capture, which holds name:value pairs or else a table after time stamps."""
    stamps, texts = zip(*map(_parts, lines), strict=True)
    pairs = [_pairs(text) for text in texts]
    counts = Counter(name for line in pairs for name, _ in line)
    names = [name for name, count in counts.items() if 4 * count > max(counts.values())]
    whole = next((line for line in pairs if {name for name, _ in line} >= set(names)), [])
    names = [name for name in dict(whole) if name in names] or names
    # If most lines hold no pairs, this is a table whose rows follow time stamps.
    if 2 * sum(map(bool, pairs)) < sum(bool(text.strip()) for text in texts):
        separator = find_dialect(texts[:1000], label).separator
        joined = (f"{a}{separator}{b.lstrip()}" for a, b in zip(stamps, texts, strict=True))
        return read_lines(label, joined, decimal, separator)
    if len(names) < 2:
        raise FileFormatError(
            f"{label} repeats fewer than two name:value pairs, so it holds no log."
        )
    rows = _rows(names, stamps, texts, pairs)
    contents = read_lines(label, rows, decimal, "\t", [*names, *[_CLOCK] * any(stamps)])
    if not whole:
        contents.notes.append(
            f"Each sample spans several lines, and is taken to start at {names[0]!r}."
        )
    return contents


def _rows(
    names: list[str],
    stamps: tuple[str, ...],
    texts: tuple[str, ...],
    pairs: list[list[tuple[str, str]]],
) -> Iterator[str]:
    """Return a tab-separated row for each line, with each sample on the line that starts it.

    Chatter becomes a line of text, which breaks the run.
    """
    place, stamped = {name: k for k, name in enumerate(names)}, any(stamps)
    rows: list[list[str] | str] = []
    row: list[str] = []
    last = len(names)
    for stamp, text, line in zip(stamps, texts, pairs, strict=True):
        known = [(place[name], value) for name, value in line if name in place]
        if "\0" in text.rstrip("\0"):
            rows.append("chatter\0")
            last = len(names)
            continue
        if not known:
            rows.append("chatter" if text.strip() and row else "")
            last = len(names) if text.strip() else last
            continue
        # A sample may span several lines. A name out of turn starts the next one.
        starts = known[0][0] <= last or any(row[k] for k, _ in known)
        row = [""] * len(names) + [stamp] * stamped if starts else row
        for last, value in known:
            row[last] = "" if value.lower().endswith(("inf", "ovf")) else value
        rows.append(row if starts else "")
    return ((one if isinstance(one, str) else "\t".join(one)) + "\n" for one in rows)
