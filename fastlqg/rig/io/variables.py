"""The types that all file readers share.

A `Source` is a file, a pipe or an open stream, in a form that can be read more than once. Whatever
the format, a reader returns what the source holds as `Contents`: a flat list of `Variable`s, one
for each array or column.
"""

import contextlib
import functools
import math
import os
import re
import shutil
import stat
import sys
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._support.resources import check_memory
from ..._support.types import Array, Indices, Mask
from ...errors import FileFormatError, InputError

_START = 4096  # bytes at the start of a file that are kept, to recognise its format by

# The kinds of clock whose times cannot be compared with each other's, in the words of messages.
ZONED, LOCAL = "dates with a time zone or in UTC", "dates without a time zone"
OF_DAY, ZONED_OF_DAY = "times of day", "times of day with a time zone"


class Source:
    """A file or stream that serves as a path, and prints as the user named it.

    A stream or pipe is copied once to a temporary file. `start` holds the first bytes, and `size`
    is the length in bytes.
    """

    def __init__(self, given: Any) -> None:
        self.path = self.label = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
        if not self.path:
            self.label = str(getattr(given, "name", "the stream"))
        elif given == "-":
            self.label, given = "the standard input", getattr(sys.stdin, "buffer", sys.stdin)
        if self.path and os.path.isdir(self.path) and self.path != "-":
            raise InputError(f"{self.path} is a folder. Give its files, as in {self.path}/*.csv.")
        with contextlib.ExitStack() as stack:
            if isinstance(given, str | os.PathLike):
                given = stack.enter_context(open(given, "rb", buffering=0))
                if stat.S_ISREG((status := os.fstat(given.fileno())).st_mode):
                    self.start, self.size = given.read(_START), status.st_size
                    return
            self._copy(given)

    def _copy(self, stream: Any) -> None:
        handle, self.path = tempfile.mkstemp(prefix="fastlqg-")
        weakref.finalize(self, _remove, self.path)
        with open(handle, "wb") as copy:
            first = stream.read(_START)
            copy.write(first.encode() if isinstance(first, str) else first)
            if isinstance(first, str):
                copy.write(stream.read().encode())
            else:
                shutil.copyfileobj(stream, copy)
        with open(self.path, "rb") as file:
            self.start, self.size = file.read(_START), os.path.getsize(self.path)

    @functools.cached_property
    def suffix(self) -> str:
        return os.path.splitext(self.label)[1].lower()

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.label


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        Path(path).unlink()


def as_source(given: Any) -> Any:
    """Return a `Source` for a path or a stream. Anything else is data, and is returned as it is."""
    is_file = isinstance(given, str | os.PathLike) or hasattr(type(given), "read")
    return Source(given) if is_file and not isinstance(given, Source) else given


class Hints(NamedTuple):
    """The user's choices of what a file may leave open: encoding, decimal mark and sheet."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None


@dataclass(eq=False)
class Variable:
    """An array or a column of a source, whose values are read only when asked for."""

    name: str
    shape: tuple[int, ...]
    values: Any = None  # an array, or something that can be sliced like one
    problem: str = ""  # why it cannot serve as a signal
    unit: str = ""
    is_timestamp: bool = False  # the values are seconds, converted from dates or clock times
    is_counter: bool = False  # the values number the samples, and say nothing of time
    is_default: bool = False  # it is a default clock, which any time column overrules
    origin: float = 0.0  # the time at which a clock reads 0, in seconds since 1970
    calendar: str = ""  # a clock's kind, such as LOCAL; empty for plain numbers and durations
    wraps: float = 0.0  # the seconds after which a clock without a date starts again
    shared: "Variable | None" = None  # a long table's clock, if it counted the days for this one
    unsure: Mask | None = None  # a clock's rows that may be from either pass of a repeated hour
    runs: "Variable | None" = None  # the run column that goes with a clock's rows
    labels: Any = None  # a column of text, as integer codes with -1 for a blank
    label_names: Sequence[str] = ()  # the text of each code
    unread: Sequence[int] = ()  # rows whose text was no number, and which are blank in `values`
    note: str = ""  # how it was read, shown to the user if it is used
    logs_outages: bool = False  # a blank says that the value is unknown, not that it is unchanged
    text: str = ""  # its value, if it is a single string
    channel_names: Sequence[str] = ()
    aliases: tuple[str, ...] = ()  # other names; if it was renamed, its place in the file is first
    clock: "Variable | None" = None  # its sample times, if the format gives them

    def check(self) -> None:
        """Raise `FileFormatError` if the variable cannot serve as a signal."""
        if self.problem:
            raise FileFormatError(f"{self.name!r} cannot be used: {self.problem}.")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size > 1 and self.size in self.shape

    @property
    def is_padding(self) -> bool:
        """True for a column of a table that has neither a name nor a value."""
        return is_unnamed(self.name) and not self.problem and bool(np.isnan(self.values).all())

    def read(self) -> Array:
        """Return the values in float64, or raise if they are unusable or too large for memory."""
        self.check()
        if type(self.values) is not np.ndarray:
            check_memory(f"The variable {self.name!r}", self.size, "Split the file.")
        return np.asarray(self.values[...], np.float64)


@dataclass
class Contents:
    """The variables of one source, with notes for the user on how it was read."""

    label: str
    variables: list[Variable]
    is_table: bool = False
    notes: list[str] = field(default_factory=list)
    breaks: Indices | None = None  # rows that follow a line of text, such as a repeated header
    is_cut: bool = False  # the file ends within a sample, so some channels are shorter


def is_unnamed(name: str) -> bool:
    """Return whether this is the placeholder name of a column without one, as "column 3" is."""
    return name.startswith("column ") and name[7:].isdigit()


def array_variable(name: str, values: Any) -> Variable:
    """Return a `Variable` for anything with a shape and a NumPy dtype. Dates become seconds."""
    problems = {"c": "it is complex", "U": "it is text", "S": "it is text"}
    kind = values.dtype.kind
    if kind in "Mm":
        seconds, origin = _seconds_since_first(values[...])
        calendar = LOCAL if kind == "M" else ""
        return Variable(
            name, values.shape, seconds, is_timestamp=True, origin=origin, calendar=calendar
        )
    problem = "" if kind in "biuf" else problems.get(kind, "it is not an array of numbers")
    text = str(values.item()) if kind == "U" and values.size == 1 else ""
    return Variable(name, tuple(values.shape), values, problem, text=text)


def with_fields(name: str, array: Any) -> Iterator[Variable]:
    """Yield a variable for each field of a structured array, or one for a plain array."""
    if array.dtype.names:
        yield from (array_variable(f"{name}.{key}", array[key]) for key in array.dtype.names)
    else:
        yield array_variable(name, array)


def even_clock(name: str, start: float, step: float, count: int, unit: str = "s") -> Variable:
    """Return a clock with the `count` sample times start + k step."""
    return Variable(name, (count,), start + step * np.arange(count), unit=unit)


def _seconds_since_first(stamps: Any) -> tuple[Array, float]:
    """Return the seconds since the first valid stamp, and that stamp in seconds.

    Dates count from 1970, and durations from zero.
    """
    if np.datetime_data(stamps.dtype)[0] in "YM":  # these have no fixed length
        stamps = stamps.astype(f"{stamps.dtype.kind}8[s]")
    known, second = stamps[~np.isnat(stamps)], np.timedelta64(1, "s")
    if not known.size:
        return np.full(stamps.shape, np.nan), 0.0
    return (stamps - known[0]) / second, float((known[0] - np.zeros((), stamps.dtype)) / second)


def is_slight(damaged: int, rows: int) -> bool:
    """Return whether at most one row in a hundred is damaged.

    Past that, it is likelier that the table is misunderstood than that it is damaged.
    """
    return 100 * damaged <= rows


def natural_key(text: str) -> list[Any]:
    """Return a sort key that compares digits as numbers, so that run2 comes before run10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", text))]
