"""Captures of a serial monitor: name:value pairs, perhaps after a time stamp, among chatter."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ...errors import FileFormatError
from ..source import Hints, Source
from ..variables import Contents
from .dialect import decoded_start, find_dialect
from .text import read_decoded, read_lines

_STAMP = re.compile(
    r"\s*\[?((?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?)\]?\s*(->|>|-(?=\s)|:(?=\s))?"
)
_NAME = r"[^\W\d][\w./%-]{0,40}(?: [\w./%-]{1,20}){0,3}?(?: ?[(\[][^\s()\[\]]{1,9}[)\]])?"
_VALUE = r"[-+\u2212]?(?:(?:\d+(?:[.,]\d+)*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf)\b)"
_UNIT = r" ?(?:[%°]\w?|[A-Za-z/]{1,5})(?=\s*[,;|\t]|\s*$|\s+[^\W\d][^\s:=]*\s*[:=])"
_PAIR = re.compile(
    rf"""(?:^|(?<=[\s,;|>{{"']))({_NAME})["']?\s*[:=]\s*({_VALUE})(?![\d:])(?:{_UNIT})?"""
)
_LONGEST_LINE = 2000
_CLOCK = "time stamp"


def _parts(line: str) -> tuple[str, str]:
    """Its time stamp, if any, and the rest."""
    stamp = _STAMP.match(line)
    return (stamp[1], line[stamp.end() :]) if stamp else ("", line)


def _pairs(text: str) -> list[tuple[str, str]]:
    """None if a digit lies outside them, as in a garbled line."""
    if len(text) > _LONGEST_LINE or not ("=" in text or ":" in text):
        return []
    return [] if re.search(r"\d", _PAIR.sub("", text)) else _PAIR.findall(text)


def is_serial(source: Source) -> bool:
    """By the end of the first few thousand characters, where any chatter is over."""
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
    return read_decoded(
        source, hints.encoding, lambda lines: _read(str(source), lines, hints.decimal)
    )


def _read(label: str, lines: Iterable[str], decimal: str | None) -> Contents:
    stamps, texts = zip(*map(_parts, lines), strict=True)
    pairs = [_pairs(text) for text in texts]
    counts = Counter(name for line in pairs for name, _ in line)
    names = [name for name, count in counts.items() if 4 * count > max(counts.values())]
    whole = next((line for line in pairs if {name for name, _ in line} >= set(names)), [])
    names = [name for name in dict(whole) if name in names] or names
    if 2 * sum(map(bool, pairs)) < sum(
        bool(text.strip()) for text in texts
    ):  # a table after stamps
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
    """One for each line, with a sample on the line that starts it. Chatter breaks the run."""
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
        # A sample may be spread over lines. A name out of turn starts the next one.
        starts = known[0][0] <= last or any(row[k] for k, _ in known)
        row = [""] * len(names) + [stamp] * stamped if starts else row
        for last, value in known:
            row[last] = "" if value.lower().endswith(("inf", "ovf")) else value
        rows.append(row if starts else "")
    return ((one if isinstance(one, str) else "\t".join(one)) + "\n" for one in rows)
