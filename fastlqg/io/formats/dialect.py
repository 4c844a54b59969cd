"""Work out how a text table is written: encoding, separator, header and first row of data."""

import codecs
import csv
import functools
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ...errors import FileFormatError
from .cells import kind_of

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(r"\s*(?:#(?![Nn]/?[AaVv])|%|//)+\s?")
_OPEN_QUOTE = re.compile(r'(?:[^"]*+"[^"]*+")*+(?:[^"]*[\t;|,])? *"[^"]*\Z')
_MOST_LINES_IN_A_ROW = 200
_UNIT = re.compile(r"[(\[].*[)\]]|.{0,4}|.*[/%°^].*|(?i:deg.*|volts?|amps?|seconds?|percent)")


class Dialect(NamedTuple):
    separator: str
    names: list[str] | None
    units: list[str]
    width: int
    data_columns: list[int]  # those that hold numbers or times
    first_line: int  # index of the first line of data


def encodings_to_try(start: bytes) -> list[str]:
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
    return start.decode(encodings_to_try(start)[0], errors="replace")


def whole_rows(lines: Iterable[str]) -> Iterator[str]:
    """With a row whose quoted cell holds line breaks moved onto its last line."""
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
        elif len(held) > _MOST_LINES_IN_A_ROW:  # a stray quote
            yield from held
            held = []
    yield from held


@functools.lru_cache(maxsize=8)
def plain_dialect(header: str) -> Dialect | None:
    """If this is a row of names, what the file is if only numbers follow."""
    separator = next((one for one in _SEPARATORS[:-1] if one in header), None)
    if separator is None or COMMENT.match(header) or '"' in header:
        return None
    names = [name.strip() for name in split(header, separator)]
    if any(kind_of(name) != "text" for name in names[not names[0] :]):
        return None
    return Dialect(separator, names, [""] * len(names), len(names), list(range(len(names))), 1)


def split(line: str, separator: str) -> list[str]:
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
    """Mostly numbers where numbers belong. One bad cell does not make a row a title."""
    kinds = [kind_of(cells[k]) for k in data_columns if k < len(cells)]
    return kinds.count("number") + kinds.count("stamp") > kinds.count("text")


def find_dialect(lines: Sequence[str], label: str, separator: str | None = None) -> Dialect:
    """From the first lines of a file."""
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
    """The headers that pandas writes for unnamed columns, without and with its index."""
    numbers = [str(k) for k in range(width)]
    return [numbers, ["", *numbers[:-1]]]


def _numbers_channels(cells: Sequence[str]) -> bool:
    """As an oscilloscope's header does: x-axis,1,2."""
    numbers = [int(cell) for cell in cells[1:] if re.fullmatch(r"\s*[1-9]\s*", cell)]
    is_rising = len(numbers) == len(cells) - 1 and numbers == sorted(set(numbers))
    return is_rising and kind_of(cells[0]) == "text"


def _score(lines: Sequence[str], separator: str) -> float:
    """The share of filled cells that are numbers or times, over the lines that split at all."""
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
    """Names and units, from the rows above the data that span the table."""
    if not rows:
        return None, []

    def merit(k: int) -> tuple[int, bool, int]:
        words = [c for c in rows[k] if kind_of(c) == "text" or _numbers_channels(rows[k])]
        unit_like = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in words) > len(words)
        return len(set(words)), not (k == len(rows) - 1 and unit_like), k

    best = max(range(len(rows)), key=merit)
    return rows[best], rows[best + 1] if best + 1 < len(rows) else []
