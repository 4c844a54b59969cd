"""A prior for a regression on the past: each input's coefficients are smooth, and they fade.

Its covariance is c r^max(j, k) between the lags j and k (Chen, Ohlsson and Ljung's TC kernel), with
c and r by marginal likelihood. Without it, what no input excited would be free to be anything.
"""

import numpy as np

from .._support.types import Array
from ..lti.linalg import solve_upper, triangular
from .arx import Arx

_FADINGS = 1 - np.geomspace(0.8, 0.01, 9)
_SIZES = np.geomspace(1e-6, 1e12, 55)  # of c, over the inverse of the data's largest precision
_AS_LIKELY = 4.0  # of the deviance. Among such priors the loosest is taken, so that it hides least


def with_prior(regression: Arx, m: int) -> Arx:
    coefficients, factor, covariance, samples = regression
    q, size = coefficients.shape
    lags, is_input = size // (m + q), np.arange(size) % (m + q) < m
    if not m:
        return regression
    projected = factor @ np.linalg.solve(np.linalg.cholesky(covariance), coefficients).T
    # What the data says of the inputs' coefficients, whatever the others are.
    marginal = triangular(np.hstack([factor[:, ~is_input], factor[:, is_input], projected]))
    own, said = np.hsplit(marginal[lags * q : size, lags * q :], [lags * m])
    deviances, freedoms, precisions = [], [], []
    for fading in _FADINGS:
        root = np.asarray(np.kron(_root(lags, fading), np.eye(m)), float)
        left, values, _ = np.linalg.svd(own @ root)
        sizes = _SIZES / values[0] ** 2
        gains = 1 + sizes[:, None] * values**2
        deviances.append(
            q * np.log(gains).sum(axis=1) + np.sum((left.T @ said) ** 2, axis=1) @ (1 / gains).T
        )
        freedoms.append(np.sum(1 - 1 / gains, axis=1))
        precisions.append((root, sizes))
    likely = np.array(deviances) < np.min(deviances) + _AS_LIKELY
    which, k = np.unravel_index(np.argmax(np.array(freedoms) * likely), likely.shape)
    root, sizes = precisions[which]
    penalty = np.zeros((lags * m, size + q))
    penalty[:, np.flatnonzero(is_input)] = solve_upper(root, np.eye(lags * m)) / np.sqrt(sizes[k])
    both = triangular(np.vstack([np.hstack([factor, factor @ coefficients.T]), penalty]))
    factor = both[:size, :size]
    return Arx(solve_upper(factor, both[:size, size:]).T, factor, covariance, samples)


def _root(lags: int, fading: float) -> Array:
    """Upper triangular G, for which G G' is the covariance at c = 1."""
    variances = np.maximum(fading ** np.arange(lags), 1e-16) * np.append(
        np.full(lags - 1, 1 - fading), 1
    )
    return np.triu(np.ones((lags, lags))) * np.sqrt(variances)
