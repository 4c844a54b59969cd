"""Regress the measurements on the recent past (ARX models), which is unbiased under feedback."""

from typing import NamedTuple

import numpy as np

from .._kernels.predictor import Channels
from .._support.limits import stacked_width
from .._support.types import Array
from ..data.pooling import Pooled
from ..lti.linalg import solve_upper, triangular
from .evidence import Evidence
from .predictor import NOISE_FLOOR, Predictor, floored

SAMPLES_PER_ARX_COEFFICIENT = 4
"""Fewer than other regressions get, since Akaike's criterion then chooses how many to use."""

FALSE_EFFECT = 1e-4
"""The chance, at each lag, of seeing an input that does nothing."""

_LONGEST_PAST, _WIDEST_WINDOW = 80, 640  # samples, and numbers: a factor then takes milliseconds
_WIDEST_SUMMARY = 1024  # numbers, past which the runs themselves are quicker


class Arx(NamedTuple):
    """z(t) = coefficients [u(t-1), z(t-1), u(t-2), z(t-2), ...] + e."""

    coefficients: Array
    factor: Array  # upper triangular, of the regressors
    covariance: Array  # of e
    samples: float

    def by_lag(self, m: int) -> Array:
        """Indexed [lag - 1, output, channel of u and z]."""
        q = len(self.covariance)
        return self.coefficients.reshape(q, -1, m + q).transpose(1, 0, 2)

    def as_predictor(self, m: int) -> Predictor:
        """In observer form, about the channels' means."""
        gains: Array = np.vstack(list(self.by_lag(m)))
        size, q = len(gains), len(self.covariance)
        dynamics = np.column_stack([np.eye(size, k=q), gains, np.zeros(size)])
        return Predictor(dynamics, np.eye(q, size + 1), self.covariance)

    def first_effects(self, m: int) -> list[int | None]:
        """For each input, the samples beyond the first before it clearly shows; None if never."""
        from scipy.special import chdtrc  # slow to import

        q, size = self.coefficients.shape
        white = np.linalg.solve(np.linalg.cholesky(self.covariance), self.coefficients)
        roots, found = solve_upper(self.factor, np.eye(size)), []
        for columns in np.arange(size).reshape(-1, m + q).T[:m]:
            # A slow input blurs each lag alone, so test the first few together, and their sum.
            root = triangular(roots[columns].T)
            scores = np.sum(solve_upper(root, white[:, columns].T, transposed=True) ** 2, axis=1)
            sums = np.sum(np.cumsum(white[:, columns], axis=1) ** 2, axis=0)
            sums /= np.sum(np.cumsum(root, axis=1) ** 2, axis=0)
            together = chdtrc(q * np.arange(1, len(columns) + 1), np.cumsum(scores))
            clear = np.minimum(together, chdtrc(q, sums)) < FALSE_EFFECT
            found.append(int(clear.argmax()) if clear.any() else None)
        return found


class ArxModels:
    """Every such regression that windows of one length allow, on standardised channels."""

    def __init__(self, pooled: Pooled, channels: Channels, floor: float = NOISE_FLOOR) -> None:
        self.floor = floor
        u, x, y = pooled.columns
        self.m, self.q = u.shape[1], len(channels.measured)
        self.longest, self.samples = len(u), pooled.samples
        z = np.hstack([x, y])[:, channels.measured]
        order = np.concatenate([np.hstack([u, z[:-1]])[::-1].ravel(), z[-1]])
        spread, centre = (
            np.append(np.tile(values, len(u)), values[self.m :])
            for values in (channels.spread, channels.centre)
        )
        self.mean = (pooled.mean[order] - centre) / spread
        # As if every channel had a trace of white noise, which settles what exact data leaves open.
        ridge = floor * np.sqrt(self.samples) * np.eye(len(order))
        self.factor = triangular(np.vstack([pooled.factor[:, order] / spread, ridge]))
        self.lags = 1 + int(np.argmin([self._score(k + 1) for k in range(self.longest)]))

    def _covariance(self, lags: int) -> Array:
        rest = self.factor[lags * (self.m + self.q) :, -self.q :]
        return floored(rest.T @ rest / self.samples, 0.0)

    def _score(self, lags: int) -> float:
        """Akaike's criterion, corrected for few samples."""
        unknowns, count = lags * (self.m + self.q) + 1, self.samples
        penalty = 2 * self.q * unknowns * count / max(count - unknowns - self.q - 1, 1)
        return count * np.linalg.slogdet(self._covariance(lags))[1] + penalty

    def with_lags(self, lags: int) -> Arx:
        size = lags * (self.m + self.q)
        factor = self.factor[:size, :size]
        coefficients = solve_upper(factor, self.factor[:size, -self.q :]).T
        unbiased = self.samples / max(self.samples - size - 1, 1)
        return Arx(coefficients, factor, unbiased * self._covariance(lags), self.samples)


def compacts(evidence: Evidence) -> bool:
    """Whether a summary is far smaller than the runs. It then stands in for them, exactly."""
    width = stacked_width(evidence.T, evidence.m, evidence.n, evidence.p)
    return not evidence.overlaps and width <= min(evidence.N // 4, _WIDEST_SUMMARY)


def compact(evidence: Evidence) -> Evidence:
    return evidence.summarised if compacts(evidence) else evidence


def longest_past(evidence: Evidence, most: int | None = None) -> int:
    """The longest worth trying that leaves enough windows to regress on; 0 if there is none."""
    channels = evidence.m + evidence.n + evidence.p
    for lags in range(most or min(_LONGEST_PAST, _WIDEST_WINDOW // channels), 0, -1):
        needed = max(SAMPLES_PER_ARX_COEFFICIENT * (lags + 1) * channels, evidence.transitions // 3)
        if evidence.count(lags + 1) >= needed:
            return lags
    return 0


def past_for(evidence: Evidence, order: int | None) -> int:
    """To learn a state from. A given order bounds the delay, so a shorter past will do."""
    if order is None:
        return longest_past(evidence)
    usual = min(longest_past(evidence), 3 * order + 12)
    return longest_past(evidence, max(usual, order // max(evidence.n, evidence.p) + 2))
