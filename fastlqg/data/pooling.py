"""Moments of short windows, pooled over every run and every starting time."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._support.types import Array, Indices, Mask
from ..lti.linalg import column_norms, triangular
from .columns import Columns
from .moments import Moments, merge
from .names import Names
from .summary import Summary


class Pooled(NamedTuple):
    """Least squares on the rows of `factor` equals least squares, with an intercept, on windows.

    `factor` and `mean` may be stacks, of data sets that have the same size. Those factors are
    upper triangular.
    """

    factor: Array
    mean: Array
    samples: float  # distinct windows behind it
    columns: Columns
    names: Names

    @classmethod
    def of(cls, moments: Moments, steps: int, names: Names, distinct: float = 1.0) -> "Pooled":
        columns = Columns.of(steps, *map(len, names))
        factor = moments.factor if distinct == 1 else moments.factor * np.sqrt(distinct)
        return cls(factor, moments.mean, moments.size * distinct, columns, names)

    def take(self, *groups: Indices) -> Array:
        return self.factor[..., np.concatenate([group.ravel() for group in groups])]

    def triangular(self, *groups: Indices) -> Array:
        """A triangular factor of these columns. A stack's leading ones are that already."""
        columns = np.concatenate([group.ravel() for group in groups])
        if self.factor.ndim > 2 and np.array_equal(columns, np.arange(len(columns))):
            return self.factor[..., : len(columns), : len(columns)]
        return triangular(self.factor[..., columns])

    def first(self, steps: int) -> "Pooled":
        """The same windows, cut to their first steps."""
        return self._cut(0, steps)

    def last(self, steps: int) -> "Pooled":
        return self._cut(len(self.columns.u) - steps, steps)

    def _cut(self, start: int, steps: int) -> "Pooled":
        kept, columns = self.columns.window(start, steps), Columns.of(steps, *map(len, self.names))
        return self._replace(
            factor=triangular(self.factor[:, kept]), mean=self.mean[kept], columns=columns
        )

    def spread(self) -> Array:
        """Standard deviation of every column."""
        return column_norms(self.factor) / np.sqrt(self.samples)

    def constant(self) -> Mask:
        return self.spread() <= 1e-14 * np.abs(self.mean)

    def past(self, t: int) -> Array:
        """Everything recorded before time t."""
        return self.take(*(signal[:t] for signal in self.columns))


Pool: TypeAlias = Callable[[int], Pooled]
"""Gives the pooled windows of a number of steps."""


def pool_summary(data: Summary, steps: int) -> Pooled:
    if steps == data.T:
        return Pooled.of(data._moments, steps, data.names)
    columns = Columns.of(data.T, data.m, data.n, data.p)
    windows = (columns.window(start, steps) for start in range(data.T + 1 - steps))
    parts = [Moments(data.N, data.mean[window], data.factor[:, window]) for window in windows]
    # A summary of overlapping windows holds each short window several times.
    distinct = min(1.0, data.effective_N * data.T / (data.N * len(parts)))
    return Pooled.of(merge(parts), steps, data.names, distinct)
