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
_REMEMBERED = 0.03  # of its size, by which an actuator must depart from any curve to show memory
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

    def _errors(self, values: Array) -> Array:
        past = self._unexplained((self.curve.levelled(values) + self.curve.load)[self.past])
        gram = past.T @ past + _RIDGE * len(past) * np.eye(past.shape[1])
        return self.targets - past @ np.linalg.solve(gram, past.T @ self.targets)

    def misfit(self, values: Array) -> float:
        """The log determinant of its errors' covariance."""
        errors = self._errors(values)
        return np.linalg.slogdet(
            errors.T @ errors / len(errors) + _RIDGE * np.eye(errors.shape[1])
        )[1]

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
        _, kind, size = min(found)
        values = positions(self.curve, kind, size)
        # If every move is a reversal, backlash cannot be told from a dead zone.
        static = self.curve.nearest_curve(values)
        if np.std((values - static)[self.past[:, 0]]) < _REMEMBERED * size:
            return None
        rival = min([*rivals, static], key=self.misfit)
        return (kind, size) if self._beats(values, rival) else None

    def _beats(self, values: Array, rival: Array) -> bool:
        """By enough to matter, and in many rows: not by a few large errors."""
        own, other = (self._errors(one) for one in (values, rival))
        covariance = other.T @ other / len(other) + _RIDGE * np.eye(other.shape[1])
        gains = np.sum((other - own) @ np.linalg.inv(covariance) * (other + own), axis=1)
        is_clear = gains.sum() ** 2 > chi_square(1, FALSE_CURVE**0.5) * np.sum(gains**2)
        return bool(is_clear and gains.mean() > MATERIAL)
