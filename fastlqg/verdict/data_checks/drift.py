"""Find a slow trend in a log that the plant's own dynamics do not explain."""

import math

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._support.types import Array
from ...fitting.predictor import NOISE_FLOOR
from ...lti.linalg import solve_upper, triangular
from ..concern import Concern
from ..dataset import Dataset

_DEGREE = 3  # of a trend, which then follows a warm-up but no oscillation
_WIDEST, _REGRESSED_ROWS = 160, 6000  # so that the regression takes milliseconds
_CHANCE_GAIN = 30.0  # in -2 log likelihood: what a trend gains on a random walk, at the very most
_TREND_POINTS = 50  # at which trends are compared


def drift(data: Dataset) -> Concern | None:
    assert data.logs is not None
    residuals, m = data.residuals, data.evidence.m
    signals, rows = residuals.signals, np.flatnonzero(residuals.valid)
    (count, k), rows = signals.shape, rows[:: len(rows) // _REGRESSED_ROWS + 1]
    longest, q = max(1, min(len(residuals.signature) - 1, _WIDEST // k)), k - m
    if len(rows) < 4 * (longest + 1) * k:
        return None

    def trends(times: np.ndarray, degree: int = _DEGREE) -> Array:
        return legvander(2 * times / count - 1, degree)

    past = [signals[rows - lag] for lag in range(1, longest + 1)]
    columns = np.hstack([trends(rows), *past, signals[rows, m:]])
    ridge = NOISE_FLOOR * math.sqrt(len(rows)) * np.eye(columns.shape[1])
    factor = triangular(np.vstack([columns, ridge]))

    def deviance(factor: Array, regressors: int) -> float:
        rest = factor[regressors:, -q:]
        return len(rows) * np.linalg.slogdet(rest.T @ rest)[1]

    # A longer past would absorb the trend, so its length is chosen with the trend allowed for.
    sizes = _DEGREE + 1 + k * np.arange(1, longest + 1)
    size = int(min(sizes, key=lambda size: deviance(factor, size) + 2 * q * size))
    without = triangular(np.delete(factor, np.s_[1 : _DEGREE + 1], axis=1))
    if deviance(without, size - _DEGREE) - deviance(factor, size) < _CHANCE_GAIN * (1 + q / 2):
        return None

    # The trend in each measurement that would pass through the regression as the one it found.
    coefficients = solve_upper(factor[:size, :size], factor[:size, -q:]).T
    whitening = np.linalg.inv(triangular(factor[size:, -q:])).T
    by_lag = coefficients[:, _DEGREE + 1 :].reshape(q, -1, k)[:, :, m:].transpose(1, 0, 2)
    signature = whitening @ np.vstack([np.eye(q)[None], -by_lag])
    times = np.linspace(0, count, _TREND_POINTS)
    shifted = trends(times - np.arange(len(signature))[:, None], _DEGREE + 1)[..., 1:]
    effects = np.einsum("joc,jtd->tocd", signature, shifted)
    found = trends(times) @ (whitening @ coefficients[:, : _DEGREE + 1]).T
    effects, found = effects - effects.mean(axis=0), (found - found.mean(axis=0)).ravel()

    def fitted(channels: slice) -> tuple[Array, float]:
        columns = effects[:, :, channels].reshape(len(found), -1)
        amounts = np.linalg.lstsq(columns, found, rcond=1e-4)[0]
        return amounts.reshape(-1, _DEGREE + 1), float(np.linalg.norm(found - columns @ amounts))

    worst = min(range(q), key=lambda c: fitted(slice(c, c + 1))[1])
    name, table = data.labels[residuals.columns[m + worst]], data.table.copy()
    amounts = data.rich.measured.mixing @ fitted(slice(None))[0]
    table[:, m:] -= trends(np.arange(count), _DEGREE + 1)[:, 1:] @ amounts.T
    message = f"{name!r} drifts: over the log it follows a slow trend that no input explains."
    remedy = "Let the rig and the sensor warm up, or take the trend off the log."
    return Concern("drift", message, remedy, (), data.logs.with_table(table))
