"""Regress a fit's errors on what is not linear in an input."""

import numpy as np

from ..._support.types import Array
from ...fitting.short_runs import by_run
from ...lti.linalg import orthonormal_basis
from ..dataset import Dataset

_KNOTS = (0.03, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.97)  # quantiles, close where limits lie
_LEVELS = 24  # of clipping, tried in each pass
FALSE_CURVE = 1e-7  # the chance in each of some dozens of tests
MATERIAL = 0.005  # of the errors' variance
_FLAT = 0.1  # of the slope within a limit, at most, beyond it


class Curve:
    """Regress the errors on functions of one input, passed through the plant's answer to it."""

    def __init__(self, data: Dataset, k: int) -> None:
        assert data.logs is not None
        self.residuals = residuals = data.residuals
        self.centre, self.spread = (one[k] for one in data.regressions[0].channels[1:])
        self.u, self.levels = residuals.signals[:, k], data.levels
        self.k, self.runs = k, data.logs.record_numbers()
        if self.levels:  # an actuator bends the input as it was logged
            logged = self.levels.undone(data.table, self.runs)[:, k]
            self.u = np.nan_to_num((logged - self.centre) / self.spread)
        self.load = np.zeros(len(self.u))  # that the fit has added to the logged input
        samples = data.disturbed and data.disturbed.samples
        if samples and (logs := samples.logs(len(self.u))) and len(logs.signals[0]) == len(self.u):
            self.load = np.nan_to_num((data.table[:, k] - logs.signals[0][:, k]) / self.spread)
            self.u = np.round(self.u - self.load, 12)
        self.known = residuals.known[:, k]
        self.logged, self.u = self.u[self.known], np.ascontiguousarray(self.u)
        self.fresh = ~np.roll(self.known, 1) | (self.runs != np.roll(self.runs, 1))
        errors, self.signature = residuals.reached_by(k)
        self.errors, self.total = errors.reshape(-1, 1), np.sum(residuals.errors**2)
        self.linear = self._effects([self.u, np.ones_like(self.u)])
        self.basis = np.linalg.qr(self.linear)[0]

    def levelled(self, values: Array) -> Array:
        """As the log was, so that this is a function of the input in it."""
        if self.levels is None or not np.ptp(values):
            return values
        if self.levels.offsets:
            known = np.where(self.known, values, np.nan)[:, None]
            values = values - by_run(known, self.runs, len(self.levels.weights))[self.runs, 0]
        return values * self.levels.weights[self.runs]

    def in_table(self, values: Array) -> Array:
        return self.centre + self.spread * (self.levelled(values) + self.load)

    def _effects(self, functions: list[Array]) -> Array:
        levelled = (self.levelled(f)[:, None] for f in functions)
        effects = (self.residuals.effect(f, self.signature) for f in levelled)
        return np.column_stack([effect.ravel() for effect in effects])

    def _unexplained(self, functions: list[Array]) -> Array:
        effects = self._effects(functions)
        return effects - self.basis @ (self.basis.T @ effects)

    def explained(self, functions: list[Array]) -> float:
        effects = self._unexplained(functions)
        return float(np.sum((effects @ np.linalg.lstsq(effects, self.errors, rcond=1e-8)[0]) ** 2))

    def matter(self, functions: list[Array]) -> bool:
        return is_significant(self._unexplained(functions), self.errors, self.total)

    def hinges(self) -> list[Array] | None:
        """A basis of curves, if the errors depend on it. Two levels of input show no curve."""
        knots = np.unique(np.quantile(self.logged, _KNOTS))
        knots = knots[(self.logged.min() < knots) & (knots < self.logged.max())]
        if not len(knots):
            return None
        hinges = [np.maximum(self.u - knot, 0) for knot in knots]
        return hinges if self.matter(hinges) else None

    def nearest_curve(self, values: Array) -> Array:
        """To these values, among functions of the input's level alone."""
        knots = np.unique(np.quantile(self.logged, np.linspace(0, 1, _LEVELS)))
        basis = np.column_stack([np.interp(self.u, knots, peak) for peak in np.eye(len(knots))])
        return basis @ np.linalg.lstsq(basis, values)[0]

    def best_limits(self) -> tuple[float, float, float]:
        """And what they explain. One bend fits either side, until we ask which is flat."""
        flat = (one for one in map(self._limits_from, (0, 1)) if self._flattens(*one[:2]))
        return max(flat, key=lambda one: one[2], default=(-np.inf, np.inf, 0.0))

    def _limits_from(self, first: int) -> tuple[float, float, float]:
        """One side at a time, and then again more finely."""
        middle, limits = np.median(self.logged), [-np.inf, np.inf]
        ranges = [(self.logged.min(), middle), (middle, self.logged.max())]
        best = 0.0
        for side in (first, 1 - first) * 3:
            levels = np.linspace(*ranges[side], _LEVELS // 2)
            for level in levels:
                trial = [level, limits[1]] if side == 0 else [limits[0], level]
                if (explained := self.explained([np.clip(self.u, trial[0], trial[1])])) > best + 10:
                    best, limits = explained, trial
            if np.isfinite(limits[side]):
                step = 2 * (levels[1] - levels[0])
                ranges[side] = (limits[side] - step, limits[side] + step)
        return limits[0], limits[1], best

    def _coefficients(self, functions: list[Array]) -> Array:
        """Of the input, a constant and these functions, in what reaches the plant."""
        effects = np.hstack([self.linear, self._effects(functions)])
        return (
            np.eye(1, effects.shape[1])[0]
            - np.linalg.lstsq(effects, self.errors[:, 0], rcond=1e-8)[0]
        )

    def _flattens(self, low: float, high: float) -> bool:
        """A dead zone and an uneven actuator bend too, but do not stop."""
        beyond, _, clipped = self._coefficients([np.clip(self.u, low, high)])
        return bool(abs(beyond) < _FLAT * abs(beyond + clipped))

    def fitted(self, hinges: list[Array]) -> Array:
        """What reaches the plant that was fitted."""
        slope, _, *others = self._coefficients(hinges)
        return slope * self.u + np.tensordot(others, hinges, 1)

    def slopes(self, values: Array, levels: Array) -> Array:
        order = np.argsort(self.u)
        return np.diff(np.interp(levels, self.u[order], values[order])) / np.diff(levels)

    def share(self, low: float, high: float) -> float:
        return float(np.mean((low <= self.logged) & (self.logged <= high)))

    def extremes(self, values: Array) -> list[tuple[float, float, float]]:
        """The ranges of the least slope and of the largest, each with that slope."""
        levels = np.unique(np.quantile(self.logged, [0.03, 0.25, 0.4, 0.5, 0.6, 0.75, 0.97]))
        slopes, found = self.slopes(values, levels), []
        bounds = np.r_[-np.inf, levels[1:-1], np.inf]
        for k in dict.fromkeys((slopes.argmin(), slopes.argmax())):
            apart = np.flatnonzero(np.abs(slopes - slopes[k]) > np.ptp(slopes) / 4)
            low, high = (
                apart[apart < k].max(initial=-1) + 1,
                apart[apart > k].min(initial=len(slopes)),
            )
            slope = np.average(slopes[low:high], weights=np.diff(levels)[low:high])
            found.append((bounds[low], bounds[high], float(slope)))
        return found


def is_significant(regressors: Array, errors: Array, totals: Array) -> bool:
    """For any column of errors, by a score test that lets their size vary with the regressors."""
    from scipy.special import chdtrc  # slow to import

    basis = orthonormal_basis(regressors, tolerance=1e-7)
    k, scores = basis.shape[1], errors.T @ basis
    if not (material := np.sum(scores**2, axis=1) > MATERIAL * totals).any():
        return False
    variances = (errors.T**2 @ (basis[:, :, None] * basis[:, None]).reshape(-1, k * k)).reshape(
        -1, k, k
    )
    statistics = np.einsum(
        "ci,cij,cj->c", scores, np.linalg.pinv(variances, hermitian=True), scores
    )
    return bool(chdtrc(k, statistics.max(initial=0.0, where=material)) < FALSE_CURVE)
