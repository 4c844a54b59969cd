"""Fit how an actuator follows its command: with a slew limit, backlash or stiction."""

import itertools

import numpy as np

from ..._kernels.actuator import BACKLASH, SLEW, STICTION, follow
from ..._support.types import Array
from ...direct.dependence import chi_square
from .curves import FALSE_CURVE, MATERIAL, Curve

_KINDS = (SLEW, BACKLASH, STICTION)
_SCREENED = (0.2, 0.7)  # sizes, in the input's spread, one of which is near enough to show any
_SIZES, _FINER = np.geomspace(0.01, 3, 15), (1.2, 1.1, 1.04, 1.02, 1.01)
_FITTED_ROWS = 4000  # enough for any size that matters
_RIDGE = 1e-12  # on standardised signals


def positions(curve: Curve, kind: int, size: float) -> Array:
    follow(kind, size, curve.u, curve.fresh, found := np.empty(len(curve.u)))
    return found


def may_lag(curve: Curve) -> bool:
    """A quick screen."""
    trials = itertools.product(_KINDS, _SCREENED)
    return curve.matter([positions(curve, kind, size) for kind, size in trials])


class Refit:
    """The regression on the past, with other values for one input.

    An actuator with memory distorts the fitted answer too much for a correction to first order.
    """

    def __init__(self, curve: Curve) -> None:
        residuals, self.curve = curve.residuals, curve
        rows = np.flatnonzero(residuals.valid)[:_FITTED_ROWS]
        self.past = rows[:, None] - np.arange(1, len(residuals.signature))
        others = np.delete(residuals.signals, curve.k, 1)[self.past].reshape(len(rows), -1)
        self.basis = np.linalg.qr(np.insert(others, 0, 1.0, axis=1))[0]
        self.targets = self._unexplained(residuals.signals[rows, -residuals.errors.shape[1] :])

    def _unexplained(self, signals: Array) -> Array:
        return signals - self.basis @ (self.basis.T @ signals)

    def misfit(self, values: Array) -> float:
        """The log determinant of its errors' covariance."""
        rows = np.hstack([self._unexplained(self.curve.levelled(values)[self.past]), self.targets])
        root = np.linalg.cholesky(rows.T @ rows / len(rows) + _RIDGE * np.eye(rows.shape[1]))
        return float(2 * np.log(root.diagonal()[self.past.shape[1] :]).sum())

    def best_actuator(self, rivals: list[Array]) -> tuple[int, float] | None:
        """Its kind and size, if it clearly beats these other values of the input."""

        def misfit(kind: int, size: float) -> tuple[float, int, float]:
            return self.misfit(positions(self.curve, kind, size)), kind, size

        found = []
        for kind in _KINDS:
            best = min(misfit(kind, size) for size in _SIZES)
            for step in _FINER:
                best = min(best, misfit(kind, best[2] * step), misfit(kind, best[2] / step))
            found.append(best)
        least, kind, size = min(found)
        clear = max(MATERIAL, chi_square(len(_KINDS), FALSE_CURVE) / len(self.past))
        return (kind, size) if least < min(map(self.misfit, rivals)) - clear else None
