"""Take out the bias that an intercept for each of many short runs gives (Nickell's).

An intercept takes up its run's mean noise, which the run's later states remember. The bias is
about 1 / length, however many runs there are. It follows from the dynamics, so the moments can be
corrected for it. A fresh mean noise, passed through those dynamics, then makes the log an ordinary
one again for every fit and check.
"""

import numpy as np

from .._support.types import Array, Indices
from ..lti.linalg import square_root
from ..lti.system import free_response

_MOST_CORRECTIONS, _SETTLED = 200, 1e-6  # most fits take under ten
_RIDGE = 1e-10


def by_run(values: Array, runs: Indices, count: int) -> Array:
    """Means of each column, leaving out NaN; 0 for a run that has nothing."""
    known = ~np.isnan(values)
    sums, sizes = (
        np.column_stack([np.bincount(runs, column, count) for column in one.T])
        for one in (np.where(known, values, 0.0), known.astype(float))
    )
    return sums / np.maximum(sizes, 1.0)


def without_bias(table: Array, lengths: Indices, m: int) -> Array:
    """Of a levelled log [u, x, y] whose state is recorded."""
    runs, count = np.repeat(np.arange(len(lengths)), lengths), len(lengths)
    centre, spread = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    signals = (table - centre) / spread
    dynamics, noise = _corrected_dynamics(signals, runs, count)
    errors = signals[1:, m:] - signals[:-1] @ dynamics[m:].T  # NaN between runs, as u is
    settling = (np.eye(len(dynamics)) - dynamics)[m:]
    signals -= (by_run(errors, runs[1:], count) @ np.linalg.pinv(settling, 1e-9).T)[runs]
    fresh = square_root(noise) @ np.random.default_rng(0).standard_normal((len(noise), count))
    pushes = fresh / np.sqrt(np.maximum(lengths - 1, 1))
    answers = np.cumsum(free_response(dynamics, pushes, int(lengths.max())), axis=0)
    t = np.arange(len(runs)) - (np.cumsum(lengths) - lengths)[runs]
    return centre + spread * (signals + answers[t - 1, :, runs] * (t > 0)[:, None])


def _corrected_dynamics(signals: Array, runs: Indices, count: int) -> tuple[Array, Array]:
    """From each row to the next, so with any feedback; and the covariance of its noise."""
    size, pairs = signals.shape[1], np.hstack([signals[:-1], signals[1:]])
    whole = ~np.isnan(pairs).any(axis=1)
    pairs, runs = pairs[whole], runs[1:][whole]
    pairs -= by_run(pairs, runs, count)[runs]
    gram, steps = pairs.T @ pairs, np.bincount(runs)
    lengths, counts = np.unique(steps[steps > 0], return_counts=True)
    remembering = counts @ np.maximum(1 - np.arange(1, lengths.max() + 1) / lengths[:, None], 0)
    inverse = np.linalg.inv(gram[:size, :size] + _RIDGE * len(pairs) * np.eye(size))
    dynamics = gram[size:, :size] @ inverse
    for _ in range(_MOST_CORRECTIONS):
        to_errors = np.hstack([-dynamics, np.eye(size)])
        noise = to_errors @ gram @ to_errors.T / (len(pairs) - counts.sum())
        lost = np.tensordot(remembering, free_response(dynamics, noise, len(remembering)), 1).T
        corrected = (gram[size:, :size] + lost) @ inverse
        if not _SETTLED < np.abs(corrected - dynamics).max() < 1:
            break
        dynamics = corrected
    return dynamics, noise
