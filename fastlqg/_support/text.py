"""Plain-text tables, lists and commands."""

import os
import re
import shlex
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_PAGE_WIDTH = 100
_LABEL_WIDTH = 18


def printable(text: str) -> str:
    """Return the text with control characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def shell_command(words: Iterable[str]) -> str:
    """Join words into a command that can be pasted into this platform's shell."""
    return " ".join(map(_windows_word if sys.platform == "win32" else _posix_word, words))


def _posix_word(word: str) -> str:
    """Quote a word for sh. What a terminal would hide or obey is spelt out in octal."""
    if word.isprintable():
        return shlex.quote(word)
    spelt = "".join(
        chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in os.fsencode(word)
    )
    return f"\"$(printf -- '{spelt}')\""


def _windows_word(word: str) -> str:
    """Quote a word in the double quotes that cmd.exe and PowerShell both know.

    PowerShell splits a bare word at a comma, and one that starts with a dash at a dot or a colon.
    Within quotes, a quote is doubled, and so are the backslashes before one. The two shells have
    no common way to protect %NAME% or $NAME.
    """
    if re.fullmatch(r"-[\w=-]*|[\w.][\w.:/\\=+-]*", word):
        return word
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", printable(word))
    return '"' + escaped.replace('"', '""') + '"'


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table with left-aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def told_apart(value: float, other: float, digits: int = 3) -> str:
    """Format a value with at least so many digits, and enough to differ from `other`."""
    enough = (k for k in range(digits, 17) if f"{value:.{k}g}" != f"{other:.{k}g}")
    return f"{value:.{next(enough, digits)}g}"


def percent(share: float) -> str:
    """Format a share in whole percent, which reads 0% or 100% only if it is exactly that."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def listing(values: Any, most: int = 5) -> str:
    """Return the first `most` numbers, separated by commas, and a count of the rest."""
    texts = [f"{value:.10g}" if value % 1 == 0 else f"{value:.4g}" for value in values[:most]]
    return _shortened(texts, len(values))


def named(names: Sequence[str], most: int = 5) -> str:
    """Return the first `most` names, separated by commas, and a count of the rest."""
    return _shortened(names[:most], len(names))


def _shortened(shown: Sequence[str], count: int) -> str:
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def paragraph(text: str) -> list[str]:
    """Wrap the text into lines of the page's width, with a hanging indent."""
    return textwrap.wrap(
        text, _PAGE_WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )


def labelled(figures: Mapping[str, Any]) -> list[str]:
    """Return lines that show each value beside its label. Empty values are left out."""
    indent = " " * _LABEL_WIDTH
    texts = (f"{label:{_LABEL_WIDTH}}{value}" for label, value in figures.items() if value)
    return [
        line
        for text in texts
        for line in textwrap.wrap(text, _PAGE_WIDTH, subsequent_indent=indent)
    ]
