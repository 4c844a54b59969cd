"""Overlapping windows of recorded signals, read in place."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from .._kernels.gram import Layout, Runs, gram_part, gram_parts
from .._kernels.simd import WIDTH
from .._linalg import frozen
from .._types import Array, Indices
from .columns import Columns
from .gram import add_in_parts, blocks_for, panel_count
from .moments import Windows

_SLIDING_STEPS, _SLIDING_WINDOWS = 16, 256  # from here on, lagged products are the faster way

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
        columns: Columns,
        batches: Callable[[int, int], Batches],
        check_finite: Callable[[], None],
        run_count: int,
    ) -> None:
        self._slides = len(columns.u) >= _SLIDING_STEPS and count >= _SLIDING_WINDOWS * run_count
        self.count = count
        self.columns, self.ends = columns, columns.ends
        self._batches = batches
        self._check_finite = check_finite

    @classmethod
    def of(
        cls, runs: Runs, steps: int, check_finite: Callable[[], None] = lambda: None
    ) -> "RecordedWindows":
        """Of runs that are all in memory."""
        count, columns = int(runs.first_window[-1]), Columns.of(steps, runs.m, runs.n, runs.p)
        return cls(
            count,
            columns,
            lambda start, stop: iter([(runs, start, stop)]),
            check_finite,
            len(runs.u_start),
        )

    def rows(self, start: int, stop: int) -> Array:
        pieces = [self._gather(runs, np.arange(a, b)) for runs, a, b in self._batches(start, stop)]
        return pieces[0] if len(pieces) == 1 else np.vstack(pieces)

    def chosen(self, numbers: Indices) -> Array:
        """These windows, which must be in rising order. Everything between them is read too."""
        pieces, first = [], int(numbers[0])
        for runs, a, b in self._batches(first, int(numbers[-1]) + 1):
            own = numbers[(numbers >= first) & (numbers < first + b - a)]
            pieces.append(self._gather(runs, own - first + a))
            first += b - a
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
                out[:, left:right] = _overlapping(signal, right - left)[starts]
            left = right
        return out

    def add_blocks(self, layout: Layout, start: int, stop: int, total: Array) -> None:
        for runs, first, last in self._batches(start, stop):
            add_in_parts((gram_part, gram_parts), layout, first, last, total, _always(runs))

    def whole_gram(self, shift: Array, start: int, stop: int) -> Array:
        gram = self._sliding_gram(shift, start, stop) if self._slides else None
        return super().whole_gram(shift, start, stop) if gram is None else gram

    def _sliding_gram(self, shift: Array, start: int, stop: int) -> Array | None:
        """From the products with the first sample alone; None if that would lose digits.

        Moving two columns one sample later only drops a run's first window and adds its last.
        """
        width = self.ends[2]
        earlier, first = np.arange(width + 1), np.arange(width + 1)
        for signal in self.columns:
            earlier[signal[1:]], first[signal] = signal[:-1], signal[0]
        level = shift[first[:-1]]  # the same at every lag
        wanted = np.zeros((panel_count(width),) * 2, bool)
        wanted[first[:-1] // WIDTH] = True
        gram = self.gram(level, blocks_for(wanted), start, stop)
        gram[-1, -1] = stop - start
        change = np.zeros_like(gram)
        for runs, a, b in self._batches(start, stop):
            edges = np.unique(np.clip(runs.first_window, a, b))
            heads, tails = (
                np.pad(self._gather(runs, numbers) - level, ((0, 0), (0, 1)), constant_values=1)
                for numbers in (edges[:-1], edges[1:] - 1)
            )
            change += tails.T @ tails - heads[:, earlier].T @ heads[:, earlier]
        later = np.flatnonzero(first != np.arange(width + 1))
        targets = np.append(later, width)
        for t in range(1, len(self.columns.x)):
            rows = np.concatenate([signal[t : t + 1].ravel() for signal in self.columns])
            block = np.ix_(rows, targets)
            gram[block] = gram[np.ix_(earlier[rows], earlier[targets])] + change[block]
        gram[-1] = gram[:, -1]
        if not np.all(gram.diagonal() > 0.1 * gram.diagonal()[first]):
            return None
        offset = np.append(level - shift, 0.0)
        moved = np.outer(offset, gram[-1] + gram[-1, -1] / 2 * offset)
        return gram + moved + moved.T

    def check_finite(self) -> None:
        self._check_finite()


def _overlapping(signal: Array, width: int) -> Array:
    """As `sliding_window_view`, at a tenth of its fixed cost."""
    return np.ndarray((len(signal) - width + 1, width), float, signal, 0, signal.strides * 2)


def _always(runs: Runs) -> Callable[[int], tuple[Runs]]:
    return lambda _: (runs,)
