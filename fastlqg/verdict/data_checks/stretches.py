"""Find the runs, or stretches of time, in which the rich fit's errors could have been predicted."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Indices
from ...data.columns import Columns
from ...data.reader import Placed
from ...direct.dependence import chi_square
from ...fitting.rich import RichFit
from ...fitting.unlike_runs import FALSE_DIFFERENCE
from ...lti.linalg import nonzero

_BLOCKS, _MOST_RUNS = 24, 40  # that a stretch is made of; runs that can each be one
_PIECE, _MOST_PIECES = 50, 100  # rows, at least, in which a passing change of gain can show
_ROWS_PER_FEATURE = 4  # in a stretch, at the least
_MATERIAL = 0.02  # of the errors' variance
_AS_FAR = 0.5  # of the farthest run's change of gain, for another to be fitted with it
_RIDGE = 1e-9


class Odd(NamedTuple):
    """Windows of the sample."""

    chosen: Indices
    gain: float  # its change, roughly
    strength: float  # the share of their errors that can be predicted


class Errors:
    """With a few features of each window: what each channel adds to the prediction, and added."""

    def __init__(self, rich: RichFit, sample: Placed, columns: Columns) -> None:
        (kept, _, spread), m = rich.measured.channels, rich.m
        z = np.hstack([columns.x, columns.y])[:, kept]
        past, by_lag = np.hstack([columns.u, z[:-1]])[::-1], rich.regression.by_lag(m)
        white = np.linalg.inv(np.linalg.cholesky(rich.regression.covariance))
        shapes = np.linalg.svd((white @ by_lag).transpose(2, 0, 1), full_matrices=False)[0][..., 0]
        (count, lags), self.q = shapes.shape, len(white)
        maps = np.zeros((columns.ends[2], 2 * (count + self.q)))
        for late in range(min(2, lags)):
            maps[past[late:], late * count + np.arange(count)] = shapes.T[: lags - late] / spread
        answers = (white @ by_lag / spread).transpose(0, 2, 1)
        maps[past[:, :m], -self.q :] = answers[:, :m]
        maps[past, 2 * count : -self.q] = -answers
        maps[z[-1], 2 * count : -self.q] = (white / spread[m:]).T
        values = sample.windows @ maps
        values -= values.mean(axis=0)
        self.runs, self.driven, self.features = sample.runs, values[:, -self.q :], 2 * count
        self.values = np.insert(
            values[:, : -self.q] / nonzero(values[:, : -self.q].std(axis=0)), 0, 1, 1
        )
        self.errors = values[:, 2 * count : -self.q]

    def _grams(self, edges: Indices) -> Array:
        return np.array([self.values[a:b].T @ self.values[a:b] for a, b in pairwise(edges)])

    def _log_sizes(self, grams: Array) -> tuple[Array, Array]:
        """Log determinants of the errors' covariance: about their mean, and given the features."""
        counts, size, own = grams[:, :1, :1], grams.shape[-1], np.r_[0, -self.q : 0]
        grams = grams / counts + _RIDGE * np.eye(size)
        before, after = (
            2 * np.log(np.linalg.cholesky(one).diagonal(0, 1, 2)[:, -self.q :]).sum(axis=1)
            for one in (grams[:, own[:, None], own], grams)
        )
        # Each channel also loses a degree of freedom to every one before it.
        lost, rows = 2 + np.arange(self.q), counts[:, 0]
        biases = (np.log1p(-(lost + more) / rows).sum(axis=1) for more in (0, self.features))
        return before - next(biases), after - next(biases)

    def _odd(self, chosen: Indices) -> Odd:
        before, after = self._log_sizes((self.values[chosen].T @ self.values[chosen])[None])
        driven = self.driven[chosen] - self.driven[chosen].mean(axis=0)
        gain = np.sum(driven * self.errors[chosen]) / nonzero(np.sum(driven**2))
        return Odd(chosen, gain, float(before[0] - after[0]))

    def odd_stretches(self) -> list[Odd]:
        """Of the likeliest way to cut the sample, found by dynamic programming over its blocks."""
        count, least = len(self.values), _ROWS_PER_FEATURE * self.features
        starts = np.flatnonzero(np.diff(self.runs, prepend=-1))
        edges = np.linspace(0, count, max(min(_BLOCKS, count // least), 1) + 1).astype(int)
        if len(starts) > 1:  # an edge near the start of a run moves there
            nearest = starts[np.abs(edges[:, None] - starts).argmin(axis=1)]
            edges = np.where(np.abs(nearest - edges) < edges[1] / 2, nearest, edges)
        edges = np.unique(np.r_[edges, count, starts[: len(starts) * (len(starts) <= _MOST_RUNS)]])
        sums = np.cumsum(np.insert(self._grams(edges), 0, 0.0, axis=0), axis=0)
        lengths, costs = edges - edges[:, None], np.full((len(edges),) * 2, np.inf)
        first, last = np.nonzero(lengths >= least)
        unknowns = self.q * (self.features + self.q)
        costs[first, last] = lengths[first, last] * self._log_sizes(sums[last] - sums[first])[1]
        costs += chi_square(unknowns, FALSE_DIFFERENCE) - unknowns
        best, previous = np.zeros(len(edges)), np.zeros(len(edges), int)
        for k in range(1, len(edges)):
            previous[k] = np.argmin(totals := best[:k] + costs[:k, k])
            best[k] = totals[previous[k]]
        cuts = [len(edges) - 1]
        while cuts[0]:
            cuts.insert(0, previous[cuts[0]])
        ends = edges[cuts]
        for k in range(1, len(ends) - 1):
            if ends[k] not in starts or len(starts) > _MOST_RUNS:
                ends[k] = self._sharpened(ends[k - 1], ends[k], ends[k + 1], starts)
        # Even if only the errors' size differs, since these few features can miss a new delay.
        return [self._odd(np.arange(a, b)) for a, b in pairwise(ends) if b - a < count]

    def _sharpened(self, start: int, cut: int, stop: int, starts: Indices) -> int:
        """The row near a cut at which the regression after it takes over from that before."""
        least, reach = _ROWS_PER_FEATURE * self.features // 2, len(self.values) // _BLOCKS
        near = np.arange(max(cut - reach, start + least), min(cut + reach, stop - least) + 1)
        misfits = []
        for rows in (self.values[start:cut], self.values[cut:stop]):
            root = np.linalg.cholesky(rows.T @ rows / len(rows) + _RIDGE * np.eye(rows.shape[1]))
            errors = np.linalg.solve(root, self.values[near[:-1]].T)[-self.q :]
            misfits.append(np.sum(errors**2, axis=0) + 2 * np.log(root.diagonal()[-self.q :]).sum())
        deviances = np.append(0, np.cumsum(misfits[0] - misfits[1]))
        # A plant seldom changes within a run, so that needs clear evidence.
        deviances -= chi_square(1, FALSE_DIFFERENCE) * np.isin(near, starts)
        return int(near[np.argmin(deviances)]) if len(near) else cut

    def odd_pieces(self) -> list[Odd]:
        """Of many runs, or else of short blocks, those of clearly the highest and lowest gain."""
        first = np.flatnonzero(np.diff(self.runs, prepend=-1))
        if len(first) <= _MOST_RUNS:
            first = np.arange(0, len(self.runs), max(_PIECE, len(self.runs) // _MOST_PIECES))
        counts = np.diff(first, append=len(self.runs))
        products, sizes, squares = (
            np.add.reduceat(np.sum(a * b, axis=1), first)
            for a, b in ((self.driven, self.errors), (self.driven,) * 2, (self.errors,) * 2)
        )
        gains, degrees = products / nonzero(sizes), counts * self.q - 1
        shown = -degrees * np.log(np.maximum(1 - gains * products / nonzero(squares), 1e-12))
        clear = gains * (shown > chi_square(1, FALSE_DIFFERENCE**0.5 / len(first)))
        groups = (sign * clear > _AS_FAR * np.max(sign * clear, initial=0) for sign in (1, -1))
        chosen = (np.flatnonzero(group.repeat(counts)) for group in groups)
        found = (self._odd(one) for one in chosen if len(one) >= _ROWS_PER_FEATURE * self.features)
        return [one for one in found if one.strength > self._by_chance(len(one.chosen))]

    def _by_chance(self, rows: int) -> float:
        unknowns = self.q * self.features
        return max(
            (chi_square(unknowns, FALSE_DIFFERENCE / _BLOCKS**2) - unknowns) / rows, _MATERIAL
        )
