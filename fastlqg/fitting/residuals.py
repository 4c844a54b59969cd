"""The errors of a regression on the past, sample by sample."""

import numpy as np

from .._kernels.predictor import Channels
from .._support.types import Array, Mask
from ..data.logs import Logs
from .arx import ArxModels


class Residuals:
    """Of logs, as a table [u, x, y].

    Attributes
    ----------
    signals : (rows, m + q) array
        The standardised inputs and distinct measurements, with zero for NaN.
    columns : (m + q,) array
        Where they are in the table.
    errors : (rows, q) array
        Whitened, and zero where `valid` is false because the past is broken.
    signature : (lags + 1, q, m + q) array
        How the errors at t, t + 1, ... change with each signal at t.
    """

    def __init__(self, logs: Logs, models: ArxModels, channels: Channels, lags: int) -> None:
        m, q, regression = models.m, models.q, models.with_lags(lags)
        self.columns = np.append(np.arange(m), m + channels.measured)
        signals = (logs.table()[:, self.columns] - channels.centre) / channels.spread
        self.known, self.signals = ~np.isnan(signals), np.nan_to_num(signals)
        whitening = np.linalg.inv(np.linalg.cholesky(regression.covariance))
        self.signature = whitening @ np.vstack([np.eye(q, m + q, m)[None], -regression.by_lag(m)])
        breaks = np.asarray(~self.known.all(axis=1))
        breaks[np.cumsum(logs.record_lengths) - 1] = True
        broken = np.append(0, np.cumsum(breaks))
        self.valid: Mask = np.asarray(self.known[:, m:].all(axis=1))
        self.valid[:lags] = False
        self.valid[lags:] &= broken[lags:-1] == broken[: -1 - lags]
        past = models.mean[: regression.coefficients.shape[1]]
        intercept = whitening @ (models.mean[-q:] - regression.coefficients @ past)
        self.errors = self.effect(self.signals, self.signature) - intercept * self.valid[:, None]

    def reached_by(self, signal: int) -> tuple[Array, Array]:
        """The errors and that signal's signature, in only the directions that it can move."""
        own = self.signature[:, :, [signal]]
        if len(own) >= self.errors.shape[1]:
            return self.errors, own
        basis = np.linalg.qr(own[:, :, 0].T)[0]
        return self.errors @ basis, basis.T @ own

    def effect(self, change: Array, signature: Array, valid: bool = True) -> Array:
        """On the errors, of adding this to the signals that have that signature.

        Without `valid`, also in the rows whose past is broken.
        """
        total = np.zeros((len(change), signature.shape[1]))
        if len(signature) > signature[0].size:  # a long past of few channels
            for o, k in np.ndindex(signature.shape[1:]):
                total[:, o] += np.convolve(change[:, k], signature[:, o, k])[: len(change)]
        else:
            for lag, weights in enumerate(signature[: len(change)]):
                total[lag:] += change[: len(change) - lag] @ weights.T
        return total * self.valid[:, None] if valid else total

    def rise_without(self, row: int, signal: int, values: Array) -> float:
        """Of the squared errors, if these values were taken off one signal from this row on."""
        rows = slice(row, row + len(values) + len(self.signature) - 1)
        errors, weights = self.errors[rows], self.signature[:, :, signal].T
        effect = np.array([np.convolve(values, one) for one in weights]).T[: len(errors)]
        return float(np.sum((errors - effect * self.valid[rows, None]) ** 2 - errors**2))

    def slopes(self) -> tuple[Array, Array]:
        """g and h such that taking d from one sample lowers the squared errors by 2 g d - h d^2."""
        g, h = np.zeros_like(self.signals), np.zeros_like(self.signals)
        for lag, weights in enumerate(self.signature[: len(g)]):
            g[: len(g) - lag] += self.errors[lag:] @ weights
            h[: len(g) - lag] += np.outer(self.valid[lag:], np.sum(weights**2, axis=0))
        return g, h
