"""Outputs that were computed from others over time, such as a speed from a position.

One of them has no noise of its own, so a likelihood is boundless, and a filter's gain on it is
round-off. It is given the noise that a coarser logger would have left on it.
"""

import numpy as np

from ..direct.dependence import unexplained_share
from .channels import measured_channels
from .evidence import Evidence
from .predictor import NOISE_FLOOR

_PAST = 2  # samples, as for a second difference
_DETERMINED = 1e-3  # of its one-step error, if the present of the others leaves no more
_TRACE = 0.1  # of that error. Less would let the gain on the channel grow


def with_noise_on_derived(evidence: Evidence, steps: int) -> Evidence:
    """`steps` is the length of windows that have been read already."""
    if (
        evidence.samples is None
        or evidence.p < 2
        or evidence.count(steps) < 10 * steps * evidence.p
    ):
        return evidence
    pooled = evidence.pooled(steps)
    if pooled.constant().any():
        return evidence
    pooled, n = pooled.last(min(steps, _PAST)), evidence.n
    u, x, y = pooled.columns
    kept = [k - n for k in measured_channels(pooled).channels.measured if k >= n]
    sizes, spread = np.zeros(evidence.p), pooled.spread()[y[-1]]
    for k in kept[1:]:
        own, others = pooled.take(y[-1, [k]]), y[-1, kept[: kept.index(k)]]
        error = unexplained_share(own, pooled.take(u, x[:-1], y[:-1]))[0]
        left = unexplained_share(own, pooled.take(y[:-1], others))[0]
        sizes[k] = _TRACE * error * spread[k] * (NOISE_FLOOR < _DETERMINED * error > left)
    if not sizes.any() or (logs := evidence.samples.logs()) is None:
        return evidence
    table = logs.table()
    table[:, -len(sizes) :] += sizes * np.random.default_rng(0).uniform(
        -1, 1, (len(table), len(sizes))
    )
    return evidence.of_logs(logs.with_table(table))
