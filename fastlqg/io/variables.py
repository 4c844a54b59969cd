"""What a file holds, in one form for every file type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._limits import check_memory
from .._types import Array, Indices
from ..errors import FileFormatError


@dataclass
class Variable:
    """An array or a column, read only when asked for."""

    name: str
    shape: tuple[int, ...]
    values: Any = None  # an array, or something that can be sliced like one
    problem: str = ""  # why it cannot serve as a signal
    unit: str = ""
    is_timestamp: bool = False  # the values are seconds, converted from dates or clock times
    labels: Any = None  # text, as integer codes with -1 for a blank
    channel_names: Sequence[str] = ()

    def check(self) -> None:
        if self.problem:
            raise FileFormatError(f"{self.name!r} cannot be used: {self.problem}.")

    def read(self) -> Array:
        self.check()
        doubles = int(np.prod(self.shape, dtype=float))
        check_memory(f"The variable {self.name!r}", doubles, "Split the file.")
        return np.asarray(self.values[...], np.float64)


@dataclass
class Contents:
    label: str
    variables: list[Variable]
    is_table: bool = False
    notes: list[str] = field(default_factory=list)
    breaks: Indices | None = None  # rows that follow a line of text, such as a repeated header


def array_variable(name: str, values: Any) -> Variable:
    """From anything with a shape and a NumPy dtype."""
    problems = {"c": "it is complex", "U": "it is text", "S": "it is text"}
    kind = values.dtype.kind
    if kind in "Mm":
        return Variable(name, values.shape, seconds_since_first(values[...]), is_timestamp=True)
    problem = "" if kind in "biuf" else problems.get(kind, "it is not an array of numbers")
    return Variable(name, tuple(values.shape), values, problem)


def seconds_since_first(stamps: Any) -> Array:
    known = stamps[~np.isnat(stamps)]
    return (
        (stamps - known[0]) / np.timedelta64(1, "s")
        if known.size
        else np.full(stamps.shape, np.nan)
    )


def natural_key(text: str) -> list[Any]:
    """Sorts run2 before run10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", text))]
