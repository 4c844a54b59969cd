"""Reduce a regression on the past to a few states (predictor-based subspace method)."""

import numpy as np

from ..._support.types import Array
from ...errors import DataError
from ...lti.linalg import solve_upper, spectral_radius, triangular
from ...lti.riccati import NO_FILTER, riccati
from ..arx import ArxModels
from ..predictor import Predictor, floored

_SHRUNK_RADIUS = 0.98  # only a start: refinement moves the poles back as far as the data says


class Subspace:
    """The directions of the past that say most of the future, the most telling first."""

    def __init__(self, models: ArxModels, lags: int, most: int) -> None:
        m, q = self._sizes = models.m, models.q
        k, regression = m + q, models.with_lags(lags)
        whitened = np.linalg.solve(
            np.linalg.cholesky(regression.covariance), regression.coefficients
        )
        hankel = np.zeros((lags, q, lags * k))
        for ahead in range(lags):
            hankel[ahead, :, : (lags - ahead) * k] = whitened[:, ahead * k :]
        weighted = hankel.reshape(lags * q, -1) @ regression.factor.T
        _, values, directions = np.linalg.svd(weighted, full_matrices=False)
        self.most = min(most, len(values))
        # Chance alone gives singular values up to about this size.
        self.clear = int(np.sum(values > np.sqrt(lags) * (np.sqrt(q) + np.sqrt(k) + 1)))

        # Columns [u, z | s | next s], at the last time of the window that has an input.
        scale = np.sqrt(models.samples)
        states = scale * solve_upper(regression.factor, directions[: self.most].T)
        columns = np.vstack([models.mean, models.factor / scale])
        now, then = (columns[:, first : first + lags * k] @ states for first in (k, 0))
        columns = np.hstack([columns[:, :k], now, then])
        self._mean, self._factor = columns[0], triangular(columns[1:])

    def predictor(self, order: int) -> Predictor:
        m, q = self._sizes
        u, z, s = np.arange(m), m + np.arange(q), m + q + np.arange(order)
        output, errors = self._regress(z, s)
        dynamics, disturbances = self._regress(s + self.most, np.concatenate([s, u, z]))
        found = Predictor(dynamics, output, floored(errors.T @ errors))
        if found.memory() is not None:
            return found
        return _stabilised(found, disturbances.T @ disturbances)

    def _regress(self, targets: np.ndarray, regressors: np.ndarray) -> tuple[Array, Array]:
        """Coefficients with the intercept last, and a factor of the residuals' covariance."""
        known, wanted = self._factor[:, regressors], self._factor[:, targets]
        slopes = np.linalg.lstsq(known, wanted, rcond=1e-10)[0].T
        intercept = self._mean[targets] - slopes @ self._mean[regressors]
        return np.column_stack([slopes, intercept]), wanted - known @ slopes.T


def _stabilised(found: Predictor, disturbance: Array) -> Predictor:
    """The same plant with its Kalman gain or, if it has none, a predictor that is merely stable."""
    A, C, L, noise = found.A, found.C, found.L, found.covariance
    process = L @ noise @ L.T + disturbance
    process += 1e-8 * np.diag(process.diagonal() + noise.trace())
    try:
        gain = riccati(A.T, C.T, process, noise, L @ noise, NO_FILTER)[0].T
    except DataError:
        gain = L
    drift = found.drift - gain @ found.output[:, -1]
    found = found._replace(dynamics=np.column_stack([A - gain @ C, found.B, gain, drift]))
    if found.memory() is None:
        found.F[:] *= _SHRUNK_RADIUS / spectral_radius(found.F)
    return found
