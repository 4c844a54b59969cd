"""The data of many repeats at one N and T, in the forms that estimators read."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .._kernels.simulate import OVERFLOW
from .._support.types import Array, Indices, Mask
from ..data.columns import Columns
from ..data.gram import all_blocks, blocks_for, products_in
from ..data.summary import moments_of
from ..data.trajectories import Trajectories
from ..direct.regression import Products, Request, needed_panels
from ..fitting.evidence import screened_stretches
from ..fitting.outliers import has_wild_signs
from ..fitting.stacked import StackedEvidence
from ..lti.linalg import beside
from ..model.wishart import draw_blocks
from .reduction import Sampler

BATCH_DOUBLES = 1 << 24
_FILLS_LANES = 256  # trajectories, from which a repeat is simulated faster on its own
_SCREENED_AT_ONCE = 1 << 17  # doubles, so that they stay in cache


class BatchData:
    """With `whole`, short windows are pooled from whole trajectories, which are wanted anyway."""

    def __init__(self, source: Sampler, N: int, seeds: np.ndarray, whole: bool = False) -> None:
        self.source, self.seeds, self.N, self.T = source, seeds, N, source.T
        self.m, self.n, self.p = source.setup.sizes(source.plant)
        self._wants_all = whole
        self._samples: Array | None = None

    def evidence(self) -> StackedEvidence:
        return StackedEvidence(self.N, self.T, self.source.names, self._grams)

    def products(self, requests: Sequence[Request]) -> Products:
        """Of whole trajectories: only those that the requests read, unless all are wanted."""
        if self._wants_all or self.source.precision != "double":
            return self._whole
        return self._in_blocks(blocks_for(needed_panels(self.source.width, requests)))

    def _in_blocks(self, blocks: Indices) -> Products:
        if self.source.sampler == "wishart":
            return products_in(blocks, draw_blocks(self.source.factor, self.N, self.seeds, blocks))
        return products_in(blocks, self.source.simulator.wide(self.seeds, self.N, blocks))

    @functools.cached_property
    def _whole(self) -> Products:
        """Of [trajectory | 1]."""
        source, N = self.source, self.N
        if source.precision == "double":
            return self._in_blocks(all_blocks(source.width))
        ones = np.sqrt(N) * np.eye(source.width + 1, 1)
        each = (moments_of(source.summary(N, seed)) for seed in self.seeds.tolist())
        grams = np.array([(rows := beside(one.uncentred(), ones)).T @ rows for one in each])
        flat = grams.reshape(len(grams), -1)
        return lambda rows, columns: flat.take(rows * grams.shape[1] + columns, axis=1)

    def _grams(self, steps: int) -> Array:
        if self._wants_all or not self.source.rolls_in_batches:
            columns, total = Columns.of(self.T, self.m, self.n, self.p), np.zeros(())
            for start in range(self.T + 1 - steps):
                window = np.append(self.source.width, columns.window(start, steps))
                total = total + self._whole(window[:, None], window)
            return total
        simulator = self.source.simulator
        if steps > 1 or not self.source.is_long(self.N):
            return simulator.windows(self.seeds, self.N, steps)[0]
        grams, self._samples = simulator.windows(self.seeds, self.N, 1, self._screened[0])
        return grams

    @functools.cached_property
    def _screened(self) -> tuple[Indices, Indices]:
        """The ranges of samples in the windows that `design` screens, and each one's entries."""
        ranges, rows, recorded = [], [], 0
        for _, start, stop, _ in screened_stretches(range(self.N * self.T), 1):
            samples = (numbers := np.arange(start, stop)) + numbers // self.T
            ranges.append((samples[0], samples[-1] + 2))
            rows.append(samples - samples[0] + recorded)
            recorded += samples[-1] + 2 - samples[0]
        size = self.m + self.n + self.p
        u, x, y = np.split(np.arange(size), [self.m, self.m + self.n])
        window = np.concatenate([u, x, x + size, y, y + size])
        return np.array(ranges), size * np.concatenate(rows)[:, None] + window

    def may_be_cleaned(self, evidence: StackedEvidence) -> Mask:
        """Where `design`, which gets long runs as they are, would look for wild samples."""
        found = np.zeros(len(self.seeds), bool)
        if not self.source.is_long(self.N):
            return found
        pooled, entries = evidence.pooled(1), self._screened[1]
        assert self._samples is not None
        size = max(_SCREENED_AT_ONCE // entries.size, 1)
        for own in (slice(k, k + size) for k in range(0, len(found), size)):
            rows = self._samples.reshape(len(found), -1)[own].take(entries, axis=1)
            part = pooled._replace(factor=pooled.factor[own], mean=pooled.mean[own])
            found[own] = has_wild_signs(part, rows)
        return found | np.isnan(pooled.mean[:, 0])

    def runs(self) -> Iterator[Array | None]:
        """Each repeat's samples [u | x | y], as (N, T + 1, channels); None if it goes alone."""
        N, samples = self.N, self.N * (self.T + 1)
        size = BATCH_DOUBLES // (samples * (self.m + self.n + self.p))
        if not size or N >= _FILLS_LANES or self.source.sampler != "rollout":
            yield from [None] * len(self.seeds)
            return
        for first in range(0, len(self.seeds), size):
            seeds, everything = self.seeds[first : first + size], np.array([[0, samples]])
            found = self.source.simulator.windows(seeds, N, None, everything, first)[1]
            found = found.reshape(len(seeds), N, self.T + 1, -1)
            bounded = np.all(np.abs(found[:, :, -1, self.m :]) < OVERFLOW / 1e8, axis=(1, 2))
            yield from (own if ok else None for own, ok in zip(found, bounded, strict=True))

    def trajectories(self, samples: Array) -> Trajectories:
        """A fresh copy, which a user's function may change."""
        source, m, n = self.source, self.m, self.n
        x = samples[..., m : m + n].copy() if n else None
        y = samples[..., m + n :].copy() if self.p else None
        return Trajectories(
            samples[:, :-1, :m].copy(), x, y, dt=source.plant.dt, names=source.names
        )
