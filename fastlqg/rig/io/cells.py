"""Parse the cells of a text table, and work out how the table is written.

`ColumnParser` reads numbers, dates and blanks as people write them: with a decimal point or comma,
thousands separators, dates in several orders, and words such as "n/a" or "on".

`encodings_to_try` finds the encoding from the first bytes. `find_dialect` takes the separator under
which most cells are numbers or times, and then finds the first row of data and the header above it.
"""

import codecs
import csv
import functools
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from ..._support.types import Array
from ...errors import FileFormatError
from .variables import LOCAL, OF_DAY, ZONED, ZONED_OF_DAY, Variable, is_slight

# Spellings of a missing value, in lower case.
_BLANKS = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "<na>",
    "nat",
    "null",
    "none",
    "unavailable",
    "unknown",
    "-",
    "--",
    "?",
}
_TRUTH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
# A typographic minus and apostrophe, to ASCII.
_TIDY = str.maketrans({"\u2212": "-", "\u2019": "'"})
_EXPONENT = r"(?:[ed][+-]?\d+)?"  # Fortran writes d for e
# The pattern of a number under each decimal mark, with optional thousands separators.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{re.escape(other)} ']\d{{3}})+|\d+|(?={re.escape(mark)}\d))"
        rf"(?:{re.escape(mark)}\d*)?{_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
# A time stamp: a date, a time of day with an optional time zone, or both.
_STAMP = re.compile(
    r"(?:(?P<date>\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9} \d{1,2},? \d{4})(?:,? +|[t_]|$))?"
    r"(?:(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,:]\d+)?))? *(?P<half>[ap]m)?"
    r" *(?P<zoned>z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?",
    re.ASCII,
)
# Lines that are all ISO 8601 stamps, which NumPy parses in one call.
# Here and below, an atomic group stands for a possessive repeat, which Python 3.11.2 gets wrong.
_ISO_STAMPS = re.compile(r"(?>(?:20\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?\n)+)", re.ASCII)
_MINUTES_SECONDS = re.compile(r"(\d{1,3}):(\d\d[.,]\d+)", re.ASCII)
# The orders of day, month and year that are tried, once separators have become spaces.
_DATE_FORMS = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%d %b %Y",
    "%d %b %y",
    "%d %B %Y",
    "%b %d %Y",
    "%B %d %Y",
)
_DAY = 86400.0  # seconds

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
# The start of a comment line. A spreadsheet's #N/A and #NV are blanks, not comments.
COMMENT = re.compile(r"\s*(?:#(?![Nn]/?[AaVv])|%|//)+\s?")
# A line that ends inside a quoted cell.
_OPEN_QUOTE = re.compile(r'(?>(?:[^"]*+"[^"]*+")*)(?:[^"]*[\t;|,])? *"[^"]*\Z')
_MOST_LINES_IN_A_ROW = 200  # the most lines that one row with quoted line breaks may span
# A header cell that looks like a unit and not like a name.
_UNIT = re.compile(r"[(\[].*[)\]]|.{0,4}|.*[/%°^].*|(?i:deg.*|volts?|amps?|seconds?|percent)")


def tidy(cell: str) -> str:
    """Return a cell in lower case, with Unicode normalised and spaces and a leading ' removed."""
    plain = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TIDY)
    return plain.strip().lstrip("'").lower()


def kind_of(cell: str) -> str:
    """Classify a cell as "blank", "number", "stamp" (a date or a time) or "text"."""
    text = tidy(cell)
    if text in _BLANKS:
        return "blank"
    if text in _TRUTH or text.lstrip("+-") == "inf" or _possible_marks(text):
        return "number"
    return "stamp" if _STAMP.fullmatch(text) or _MINUTES_SECONDS.fullmatch(text) else "text"


def _possible_marks(text: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def decimal_marks(cells: Sequence[str]) -> Counter[str]:
    """Count, for "." and for ",", the cells that are numbers only with that decimal mark."""
    possible = (_possible_marks(tidy(cell)) for cell in cells if "." in cell or "," in cell)
    return Counter(marks[0] for marks in possible if len(marks) == 1)


def _number(text: str, mark: str) -> float:
    """Parse a tidied cell with this decimal mark. A blank is NaN, and text raises ValueError."""
    if text in _BLANKS:
        return np.nan
    if text in _TRUTH:
        return _TRUTH[text]
    if text.lstrip("+-") != "inf" and not _NUMBER[mark].fullmatch(text):
        raise ValueError
    digits = re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text)
    return float(digits.replace(",", ".").replace("d", "e"))


class ColumnParser:
    """A parser that converts one column a piece at a time, so that its text is never held whole.

    A cell that cannot be read becomes a blank. If more than one in a hundred do, the column gets a
    `problem`, which is an error only if the column is used.
    """

    def __init__(self, name: str) -> None:
        """Start as a column of numbers with a decimal point, until `sniff` finds otherwise."""
        self.name, self.problem, self.kind, self.mark = name, "", "number", "."
        self._pieces: list[Array] = []
        self._codes: dict[str, int] = {}
        self._spellings: list[str] = []
        self._rows, self._unread, self._first_unread = 0, list[int](), ""

    def sniff(
        self, sample: Sequence[str], decimal: str | None, own: Counter[str], file_marks: set[str]
    ) -> None:
        """Decide the column's kind and decimal mark from a sample of its cells.

        `decimal` is the user's choice, if any. `own` is the sample's `decimal_marks`, and
        `file_marks` holds the marks that were seen in any column.
        """
        filled = list(filter(None, sample))
        kinds = [kind_of(cell) for cell in filled[:: len(filled) // 100 + 1]]
        self.kind = max(("number", "stamp", "text"), key=kinds.count)
        marks = {decimal} if decimal else {own.most_common()[0][0]} if own else file_marks
        self.mark = "," if marks == {","} else "."
        # A column of nothing but "1,234" or "1.234" may have thousands separators.
        if self.kind == "number" and not decimal and not own:
            doubtful = "." if self.mark == "," else ","
            doubtful += "." if len(file_marks) == 2 else ""
            if cell := next((c for c in sample if set(c) & set(doubtful)), None):
                self.problem = (
                    f"{cell.strip()!r} could have a decimal mark or a thousands separator; say "
                    "which the file uses with decimal=',' or decimal='.' (--decimal)"
                )

    def add(self, cells: Sequence[str], locate: Callable[[int], str]) -> None:
        """Parse and append cells. `locate(k)` describes where cell k is, for messages."""
        self._rows += len(cells)
        if self.kind == "text":
            codes = {cell: self._label(cell) for cell in dict.fromkeys(cells)}
            self._pieces.append(np.array([codes[cell] for cell in cells], float))
        elif not self.problem:
            self._add_values(cells, locate)

    def add_numbers(self, values: Array) -> None:
        """Append values that are already parsed."""
        self._rows += len(values)
        self._pieces.append(values)

    def _code(self, text: str) -> int:
        """Return the integer code of a label or a date, or -1 for a blank."""
        return self._codes.setdefault(text, len(self._codes)) if text else -1

    def _label(self, cell: str) -> int:
        if (code := self._code(tidy(cell))) == len(self._spellings):
            self._spellings.append(cell.strip())
        return code

    def _add_values(self, cells: Sequence[str], locate: Callable[[int], str]) -> None:
        if self.kind == "number" and (plain := self._plain_numbers(cells)) is not None:
            self._pieces.append(plain)
            return
        if self.kind == "stamp" and (plain := self._plain_stamps(cells)) is not None:
            self._pieces.append(plain)
            return
        values: list[Any] = []
        for k, cell in enumerate(cells):
            try:
                text = tidy(cell)
                values.append(
                    self._stamp(text) if self.kind == "stamp" else _number(text, self.mark)
                )
            except ValueError:
                wanted = (
                    "a time"
                    if self.kind == "stamp"
                    else f"a number with {self.mark!r} as decimal mark"
                )
                if not self._unread:
                    self._first_unread = f"{locate(k)} has {cell.strip()!r}, which is not {wanted}"
                self._unread.append(self._rows - len(cells) + k)
                values.append((-1, np.nan, 0) if self.kind == "stamp" else np.nan)
        self._pieces.append(np.array(values))

    def _plain_numbers(self, cells: Sequence[str]) -> Array | None:
        """Parse the cells in one NumPy call, or return None if any needs the slow path."""
        joined = "\n".join(cells)
        if "_" in joined or (self.mark == "," and "." in joined):
            return None
        plain = joined.replace(",", ".").split("\n") if self.mark == "," else cells
        try:
            return np.array(plain, float) if len(plain) == len(cells) else None
        except ValueError:
            return None

    def _plain_stamps(self, cells: Sequence[str]) -> Array | None:
        """Parse ISO 8601 stamps to rows as `_stamp` gives, or return None if any is not ISO."""
        text = "\n".join(cells) + "\n"
        if (in_utc := text.count("Z")) not in (0, len(cells)) or not _ISO_STAMPS.fullmatch(text):
            return None
        try:
            stamps = np.array([c[:-1] for c in cells] if in_utc else cells, "datetime64[ns]")
        except ValueError:
            return None
        days, which = np.unique(stamps.astype("datetime64[D]"), return_inverse=True)
        codes = np.array([self._code(str(day)) for day in days])
        seconds = (stamps - days[which]) / np.timedelta64(1, "s")
        return np.column_stack([codes[which], seconds, np.full(len(cells), in_utc > 0)])

    def _stamp(self, text: str) -> tuple[float, float, bool]:
        """Return the code of a stamp's date, the seconds since its midnight, and if it has a zone.

        The code is -1 if there is no date, and -2 for a stamp of only minutes and seconds.
        """
        if text in _BLANKS:
            return -1, np.nan, False
        if short := _MINUTES_SECONDS.fullmatch(text):
            return -2, 60 * int(short[1]) + float(short[2].replace(",", ".")), False
        if not (parts := _STAMP.fullmatch(text)):
            raise ValueError
        hour = int(parts["hour"] or 0)
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"] == "pm")
        seconds = 3600 * hour + 60 * int(parts["minute"] or 0)
        if zone := parts["zone"]:
            seconds -= 3600 * int(zone) + 60 * int(zone[0] + (parts["zone_minutes"] or "0"))
        fine = float(re.sub("[,:]", ".", parts["second"] or "0"))
        return self._code(parts["date"] or ""), seconds + fine, bool(parts["zoned"])

    def finish(self) -> Variable:
        """Return the whole column as a `Variable`."""
        variable = Variable(self.name, (self._rows,), problem=self.problem)
        variable.is_timestamp = self.kind == "stamp"
        if self.problem:
            return variable
        values = self._pieces[0] if len(self._pieces) == 1 else np.concatenate(self._pieces)
        if self.kind == "text":
            variable.labels, variable.label_names = values, self._spellings
            variable.problem = (
                f"it holds text, such as {next(iter(self._codes), '')!r}, not numbers"
            )
        elif self.kind == "stamp":
            _set_times(variable, list(self._codes), *values.T)
        else:
            variable.values = values
        variable.unread = self._unread
        if not is_slight(len(self._unread), self._rows):
            variable.problem = f"{self._first_unread}; correct or blank it"
        elif self._unread:
            variable.note = (
                f"{len(self._unread):,} cell(s) of {self.name!r} are taken as blank: "
                f"{self._first_unread}."
            )
        return variable


def without_wraps(seconds: Array, period: float = _DAY) -> Array:
    """Unwrap times of day in place, so that they keep rising past midnight, and return them.

    A long step forward is a pause, unless it is so long that it is a small step back over midnight.
    """
    known = np.isfinite(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    sign = -1 if np.sum(steps < 0) > max(int(np.sum(steps > 0)), 1) else 1
    turns = (sign * steps < -period / 2) * 1 - (sign * steps > period * 23 / 24)
    seconds[known] += sign * period * np.cumsum(turns)
    return seconds


def _set_times(
    clock: Variable, dates: list[str], codes: Array, seconds: Array, zoned: Array
) -> None:
    """Give a clock its values, origin and calendar, from the results of `ColumnParser._stamp`."""
    known = ~np.isnan(seconds)
    is_zoned = bool(2 * zoned.sum() > known.sum())
    seconds[is_odd := known & (zoned != is_zoned)] = np.nan
    if dates:
        clock.calendar = ZONED if is_zoned else LOCAL
        clock.values, clock.origin, clock.problem = _elapsed(dates, codes, seconds)
    else:  # a clock that wraps at midnight or on the hour, unless it is a duration past that
        period = 3600.0 if np.any(codes == -2) else _DAY
        if is_zoned or not np.any(seconds > period):
            clock.calendar, clock.wraps = ZONED_OF_DAY if is_zoned else OF_DAY, period
        clock.values = without_wraps(seconds, period) if clock.wraps else seconds
    if not is_slight(int(is_odd.sum()), len(seconds)):
        clock.problem = "only some of its times have a time zone, so they could be hours apart"


def _elapsed(dates: list[str], codes: Array, seconds: Array) -> tuple[Array, float, str]:
    """Return the seconds since the first date's midnight, that midnight, and any problem.

    The midnight is in seconds since 1970. `codes` index `dates`, as `ColumnParser._stamp` gives
    them.
    """
    readings = []
    for form in _DATE_FORMS:
        try:
            days = [datetime.strptime(re.sub(r"[-/., ]+", " ", date), form) for date in dates]
        except ValueError:
            continue
        readings.append(np.array([day.replace(tzinfo=UTC).timestamp() for day in days]))
    if not readings:
        return (
            seconds,
            0.0,
            f"its dates, such as {dates[0]!r}, are in no known form; use YYYY-MM-DD",
        )
    # If both day-first and month-first fit, the reading that spans less time is right.
    midnights = min(readings, key=np.ptp)
    return seconds + (midnights - midnights[0])[np.maximum(codes, 0).astype(int)], midnights[0], ""


def number_or_blank(cell: str) -> float:
    """Parse a cell as a number with a decimal point, or return NaN if it is not one."""
    try:
        return _number(tidy(cell), ".")
    except ValueError:
        return np.nan


def parse_column(name: str, cells: Sequence[str]) -> Variable:
    """Parse a whole column of cells into a `Variable`."""
    parser = ColumnParser(name)
    parser.sniff(cells[:1000], None, decimal_marks(cells[:1000]), set())
    parser.add(cells, lambda k: f"row {k}")
    return parser.finish()


class Dialect(NamedTuple):
    """The layout of a text table: its separator, header, width and first line of data."""

    separator: str
    names: list[str] | None
    units: list[str]
    width: int
    data_columns: list[int]  # the columns that hold numbers or times
    first_line: int  # index of the first line of data


def encodings_to_try(start: bytes) -> list[str]:
    """Return the likely encodings of a file that starts with these bytes, the likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return [encoding]
    for encoding, first in (("utf-16-le", 1), ("utf-16-be", 0)) if 0 in start else ():
        high_bytes = start[first::2]
        if high_bytes.count(0) > 0.8 * len(high_bytes) > 0:
            return [encoding]
    return ["utf-8", "cp1252", "latin-1"]


@functools.lru_cache(maxsize=1)
def decoded_start(start: bytes) -> str:
    """Decode a file's first bytes in their likeliest encoding, replacing any that are invalid."""
    return start.decode(encodings_to_try(start)[0], errors="replace")


def whole_rows(lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines, with each row whose quoted cells hold line breaks joined into one line.

    The joined row takes the place of its last line and the others become empty, so line numbers
    hold.
    """
    held: list[str] = []
    for line in lines:
        if not held and not ('"' in line and _OPEN_QUOTE.match(line)):
            yield line
            continue
        held.append(line)
        joined = " ".join(one.rstrip("\r\n") for one in held) + "\n"
        if len(held) > 1 and not _OPEN_QUOTE.match(joined):
            yield from ["\n"] * (len(held) - 1) + [joined]
            held = []
        elif len(held) > _MOST_LINES_IN_A_ROW:  # the quote was a stray one, and opened no cell
            yield from held
            held = []
    yield from held


@functools.lru_cache(maxsize=8)
def plain_dialect(header: str) -> Dialect | None:
    """Return the dialect of a table with this header and only numbers below it.

    The result is None unless the line is a plain row of names.
    """
    separator = next((one for one in _SEPARATORS[:-1] if one in header), None)
    if separator is None or COMMENT.match(header) or '"' in header:
        return None
    names = [name.strip() for name in split(header, separator)]
    if any(kind_of(name) != "text" for name in names[not names[0] :]):
        return None
    return Dialect(separator, names, [""] * len(names), len(names), list(range(len(names))), 1)


def split(line: str, separator: str) -> list[str]:
    """Split a line into cells, honouring quotes. The separator " " stands for any whitespace."""
    line = line.rstrip("\r\n")
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    try:
        if separator == " ":
            return shlex.split(line)
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (ValueError, csv.Error):
        return line.split() if separator == " " else line.split(separator)


def is_data(cells: Sequence[str], data_columns: Sequence[int]) -> bool:
    """Return whether the data columns of a row hold more numbers and times than text.

    This is a vote, so that one bad cell does not turn a row into a title.
    """
    kinds = [kind_of(cells[k]) for k in data_columns if k < len(cells)]
    return kinds.count("number") + kinds.count("stamp") > kinds.count("text")


def find_dialect(lines: Sequence[str], label: str, separator: str | None = None) -> Dialect:
    """Work out a table's dialect from its first lines. `label` names the file in errors."""
    content = [line for line in lines if line.strip() and not COMMENT.match(line)]
    sample = content[len(content) // 2 :][-200:]
    separator = separator or max(_SEPARATORS, key=lambda one: _score(sample, one))
    no_table = FileFormatError(
        f"{label} holds no table of numbers with two or more columns: it is empty, truncated or of "
        "another type."
    )
    if not _score(sample, separator):
        raise no_table
    rows = [cells for line in sample if any(cells := split(line, separator))]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    kinds = [[kind_of(cell) for cell in row] for row in rows if len(row) == width]
    columns = list(zip(*kinds, strict=True))
    data_columns = [k for k, column in enumerate(columns) if 2 * column.count("text") < len(column)]
    filled = [k for k, column in enumerate(columns) if 2 * column.count("blank") < len(column)]
    if not (data_columns and filled):
        raise no_table

    above: list[list[str]] = []
    for first_line, line in enumerate(lines):  # noqa: B007
        comment = COMMENT.match(line)
        cells = split(line[comment.end() :] if comment else line, separator)
        present = sum(kind_of(cell) != "blank" for cell in cells)
        numbering = width > 2 and (
            (not above and cells[-width:] in _column_numbers(width))
            or (data_columns[0] == 0 and _numbers_channels(cells))
        )
        whole = len(cells) > filled[-1] and (present > 1 or bool(above and above[-1]))
        if not comment and not numbering and whole and is_data(cells, data_columns):
            break
        if separator == " " and len(cells) != width:  # names with spaces in them
            cells = re.split(r"\s{2,}|\t", line[comment.end() if comment else 0 :].strip())
        if present:
            covers = 2 * present > len(filled) and len(cells) >= filled[-1]
            above.append([cell.strip() for cell in cells] if covers else [])
    else:
        raise no_table
    names, units = _header([row for row in above if row and not any(row[width:])])
    if names is not None and len(names) <= filled[-1]:
        # R leaves its column of quoted row labels unnamed. Otherwise any name may be the lost one.
        if not all(line.startswith('"') for line in sample):
            raise FileFormatError(
                f"The header of {label} has {len(names)} names for {filled[-1] + 1} columns, so "
                "they cannot be matched. Add the missing name."
            )
        names, units = ["", *names], []
    padding = [""] * width
    names = names and (names + padding)[:width]
    return Dialect(separator, names, (units + padding)[:width], width, data_columns, first_line)


def _column_numbers(width: int) -> list[list[str]]:
    """Return the headers that pandas writes for unnamed columns, without and with its index."""
    numbers = [str(k) for k in range(width)]
    return [numbers, ["", *numbers[:-1]]]


def _numbers_channels(cells: Sequence[str]) -> bool:
    """Return whether a row is a header of channel numbers, as an oscilloscope's "x-axis,1,2"."""
    numbers = [int(cell) for cell in cells[1:] if re.fullmatch(r"\s*[1-9]\s*", cell)]
    is_rising = len(numbers) == len(cells) - 1 and numbers == sorted(set(numbers))
    return is_rising and kind_of(cells[0]) == "text"


def _score(lines: Sequence[str], separator: str) -> float:
    """Score a separator by the share of filled cells that it makes numbers or times.

    Only lines that it splits count in its favour. A share under 0.2 scores 0.
    """
    good = total = 0
    for line in lines:
        cells = split(line, separator)
        kinds = [kind for kind in map(kind_of, cells) if kind != "blank"]
        total += len(kinds)
        # The space between a date and its time does not split a line of commas.
        is_false = separator == " " and any(
            c.count(",") > 1 and kind_of(c) == "text" for c in cells
        )
        good += (len(kinds) - kinds.count("text")) * (len(kinds) > 1 and not is_false)
    share = good / max(total, 1)
    # Numbers never hold a tab, a semicolon or a bar, so a fair split by one of these is the split.
    return 0.0 if share < 0.2 else share + (separator in "\t;|")


def _header(rows: list[list[str]]) -> tuple[list[str] | None, list[str]]:
    """Return the names and the units, from the rows above the data that span the table.

    The names are the row with the most distinct words, and the units are the row below it.
    """
    if not rows:
        return None, []

    def merit(k: int) -> tuple[int, bool, int]:
        words = [c for c in rows[k] if kind_of(c) == "text" or _numbers_channels(rows[k])]
        unit_like = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in words) > len(words)
        return len(set(words)), not (k == len(rows) - 1 and unit_like), k

    best = max(range(len(rows)), key=merit)
    return rows[best], rows[best + 1] if best + 1 < len(rows) else []
