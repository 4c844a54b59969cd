"""Which axis of a study runs across a table or a plot. `result` is always a `StudyResult`."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.types import Array

_LABELS = {"N": "trajectories N", "T": "steps T"}


def value_text(value: Any) -> str:
    return (
        f"{value:,}"
        if type(value) is int
        else f"{value:.6g}"
        if type(value) is float
        else str(value)
    )


class Axis(NamedTuple):
    """With a line for each combination of the other axes."""

    name: str
    values: list[Any]
    lines: list[tuple[str, tuple[Any, ...]]]  # each with its label and its index

    @classmethod
    def of(cls, result: Any, name: str | None = None) -> "Axis":
        """By default the first that has several values, of N, T and `vary` from its last on."""
        axes = result.vary | {"N": result.N.tolist(), "T": result.T.tolist()}
        several = (one for one in ("N", "T", *reversed(result.vary)) if len(axes[one]) > 1)
        name = checks.choice("against", name or next(several, "N"), axes)
        choices = [
            [(slice(None), None)] if key == name else [*enumerate(axes[key])] for key in axes
        ]
        lines = []
        for row in itertools.product(*choices):
            named = zip(axes, row, strict=True)
            words = (f"{key} = {value_text(value)}" for key, (_, value) in named if key != name)
            lines.append((", ".join(words), tuple(index for index, _ in row)))
        return cls(name, axes[name], lines)

    @property
    def label(self) -> str:
        return _LABELS.get(self.name, self.name)

    @property
    def is_numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)

    @property
    def is_scale(self) -> bool:
        """So that a logarithm suits it."""
        return self.is_numeric and min(self.values) > 0

    @property
    def places(self) -> Array:
        return np.array(self.values if self.is_numeric else range(len(self.values)), float)
