"""How much the gain and the fitted plant would change with other data of the same kind."""

import functools
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._linalg import bartlett
from .._types import Array
from ..data.moments import Moments, merge, reduce_windows
from ..data.pooling import Pool, Pooled, pool
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import DataError
from .estimate import Recipe, fit_gain, fit_model

FEWEST_RUNS = 10
"""A summary shows only how whole runs differ, so a handful of them says nothing."""

_REPLICAS = 50
_FEWEST_BLOCKS = 8
_BLOCK_WINDOWS = 10  # least length of a block, in windows' lengths


class Variation(NamedTuple):
    """Deviations whose sum of outer products is the sampling covariance; empty if unknown."""

    gains: Array  # (replicas, m, n)
    coefficients: Array  # (replicas, n + p, n + m)
    failures: int


def variation(data: Trajectories | Summary, recipe: Recipe, rng: np.random.Generator) -> Variation:
    if isinstance(data, Summary):
        if data.effective_N < FEWEST_RUNS:
            return Variation(np.empty(0), np.empty(0), 0)
        replicas, jackknife = list(_redrawn(data, rng)), False
    else:
        replicas, jackknife = _leaving_blocks_out(data, recipe), True
    gains, coefficients = [], []
    for replica in replicas:
        try:
            model = fit_model(replica(recipe.lags + 1), recipe).model
            gains.append(fit_gain(replica, model, recipe))
        except DataError:
            continue
        coefficients.append(model.coefficients)
    count = len(gains)
    if count < 2:
        return Variation(np.empty(0), np.empty(0), len(replicas))
    scale = np.sqrt((count - 1) / count if jackknife else 1 / (count - 1))
    gain_changes, model_changes = (scale * (v - np.mean(v, axis=0)) for v in (gains, coefficients))
    return Variation(gain_changes, model_changes, len(replicas) - count)


def _leaving_blocks_out(data: Trajectories, recipe: Recipe) -> list[Pool]:
    """A jackknife over long contiguous blocks, which keeps overlapping windows together."""
    longest = recipe.lags + recipe.window
    windows = data._windows(longest).count
    blocks = int(np.clip(windows // (_BLOCK_WINDOWS * longest), _FEWEST_BLOCKS, _REPLICAS))
    blocks = min(blocks, windows)

    @functools.cache
    def all_but_one(steps: int) -> list[Pooled]:
        source = data._windows(steps)
        edges = [source.count * k // blocks for k in range(blocks + 1)]
        parts = [reduce_windows(source, start, stop) for start, stop in pairwise(edges)]
        before = list(accumulate(parts, _merge_two))
        after = list(accumulate(parts[::-1], _merge_two))[::-1]
        rest = (merge(before[max(k - 1, 0) : k] + after[k + 1 : k + 2]) for k in range(blocks))
        return [Pooled.of(moments, steps, data.names) for moments in rest]

    def without(block: int, steps: int) -> Pooled:
        return all_but_one(steps)[block]

    return [functools.partial(without, block) for block in range(blocks)]


def _merge_two(a: Moments, b: Moments) -> Moments:
    return merge([a, b])


def _redrawn(summary: Summary, rng: np.random.Generator) -> Iterator[Pool]:
    """Summaries of `effective_N` Gaussian trajectories with this one's mean and covariance."""
    runs, width = round(summary.effective_N), len(summary.mean)

    @functools.lru_cache(maxsize=1)  # one at a time, because each takes d^2 memory
    def draw(seed: int) -> Summary:
        own = np.random.default_rng(seed)
        mean = summary.mean + own.standard_normal(width) @ summary.factor / np.sqrt(
            float(summary.N) * runs
        )
        factor = blas.dtrmm((runs - 1) ** -0.5, bartlett(width, runs - 1, own), summary.factor)
        moments = Moments(summary.N, mean, factor)
        return Summary(moments, summary.T, summary.names, None, summary.effective_N)

    def pooled(seed: int, steps: int) -> Pooled:
        return pool(draw(seed), steps)

    return (
        functools.partial(pooled, seed) for seed in rng.integers(2**63, size=_REPLICAS).tolist()
    )
