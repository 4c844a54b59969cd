"""Overlapping windows of recorded signals, read in place."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._kernels.gram import Layout, Runs, gram_part, gram_parts
from .._linalg import frozen
from .._types import Array, Indices
from .gram import add_in_parts
from .moments import Windows

Batches: TypeAlias = Iterator[tuple[Runs, int, int]]
"""Pieces of the data, each with the range of its own windows that is wanted."""


def flat(signal: Array) -> Array:
    """As the one array type that the kernels are compiled for."""
    return frozen(np.require(signal, np.float64, ["C", "A", "E"]).reshape(-1))


def make_runs(
    signals: list[Array],
    channels: tuple[int, int, int],
    first_window: Indices,
    u_start: Indices,
    x_start: Indices,
) -> Runs:
    u, x, y = map(flat, signals)
    return Runs(u, x, y, *channels, first_window, u_start, x_start)


class RecordedWindows(Windows):
    def __init__(
        self,
        count: int,
        ends: tuple[int, int, int],
        batches: Callable[[int, int], Batches],
        check_finite: Callable[[], None],
    ) -> None:
        self.count = count
        self.ends = ends
        self._batches = batches
        self._check_finite = check_finite

    @classmethod
    def of(
        cls, runs: Runs, ends: tuple[int, int, int], check_finite: Callable[[], None] = lambda: None
    ) -> "RecordedWindows":
        """Of runs that are all in memory."""
        count = int(runs.first_window[-1])
        return cls(count, ends, lambda start, stop: iter([(runs, start, stop)]), check_finite)

    def rows(self, start: int, stop: int) -> Array:
        pieces = [self._gather(runs, np.arange(a, b)) for runs, a, b in self._batches(start, stop)]
        return pieces[0] if len(pieces) == 1 else np.vstack(pieces)

    def _gather(self, runs: Runs, numbers: Indices) -> Array:
        run = np.searchsorted(runs.first_window, numbers, side="right") - 1
        t = numbers - runs.first_window[run]
        inputs, samples = runs.u_start[run] + t, runs.x_start[run] + t
        sources = (runs.u, inputs * runs.m), (runs.x, samples * runs.n), (runs.y, samples * runs.p)
        out = np.empty((len(numbers), self.ends[2]))
        left = 0
        for (signal, starts), right in zip(sources, self.ends, strict=True):
            if right > left:
                out[:, left:right] = sliding_window_view(signal, right - left)[starts]
            left = right
        return out

    def add_blocks(self, layout: Layout, start: int, stop: int, total: Array) -> None:
        for runs, first, last in self._batches(start, stop):
            add_in_parts((gram_part, gram_parts), layout, first, last, total, _always(runs))

    def check_finite(self) -> None:
        self._check_finite()


def _always(runs: Runs) -> Callable[[int], tuple[Runs]]:
    return lambda _: (runs,)
