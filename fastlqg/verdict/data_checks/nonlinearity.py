"""Find a static curve between the logged input and the plant, such as a limit or a dead zone."""

import numpy as np

from ..._support.types import Array
from ...fitting.residuals import Residuals
from ...lti.linalg import orthonormal_basis
from ..concern import Concern
from ..dataset import Dataset

_KNOTS = (0.03, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.97)  # quantiles, close where limits lie
_LEVELS = 24  # of clipping, tried in each pass
_FALSE_CURVE = 1e-7  # the chance in each of some dozens of tests
_MATERIAL = 0.005  # of the errors' variance
_MOSTLY = 0.8  # of what any curve explains, that clipping must explain
_LEAST_SLOPE = 0.05  # inside a dead zone there is none to scale by
_MOST_STATES = 12  # that are tested, to keep a wide plant quick


def input_curve(data: Dataset) -> Concern | None:
    assert data.logs is not None
    table, found = data.table.copy(), []
    for k, name in enumerate(data.names.u):
        curve = _Curve(data.residuals, k)
        if (hinges := curve.hinges()) is None:
            continue
        channels = data.regressions[0].channels
        centre, spread = channels.centre[k], channels.spread[k]
        low, high, explained = curve.best_limits()
        if explained > _MOSTLY * curve.explained(hinges):
            values, levels = np.clip(curve.u, low, high), centre + spread * np.array([low, high])
            shown = " and ".join(f"{level:.3g}" for level in levels[np.isfinite(levels)])
            message = (
                f"The actuator clips {name!r} at about {shown}, and the log holds the command."
            )
            remedy = "Clip the logged input at that level, or record within it."
            found.append(("clipping", message, remedy))
        else:
            values = curve.fitted(hinges)
            message = f"The plant's answer to {name!r} is not linear, as with a dead zone."
            remedy = (
                "Record with a smaller signal about the operating point, or straighten the input."
            )
            found.append(("nonlinear-input", message, remedy))
        table[:, k] = np.where(np.isnan(table[:, k]), np.nan, centre + spread * values)
    if not found:
        return None
    message = " ".join(message for _, message, _ in found)
    return Concern(found[0][0], message, found[0][2], (), data.logs.with_table(table))


class _Curve:
    """Regress the errors on functions of one input, passed through the plant's answer to it."""

    def __init__(self, residuals: Residuals, k: int) -> None:
        self.residuals, self.u = residuals, residuals.signals[:, k]
        self.logged = self.u[residuals.known[:, k]]
        errors, self.signature = residuals.reached_by(k)
        self.errors, self.total = errors.reshape(-1, 1), np.sum(residuals.errors**2)
        self.linear = self._effects([self.u, np.ones_like(self.u)])
        self.basis = np.linalg.qr(self.linear)[0]

    def _effects(self, functions: list[Array]) -> Array:
        effects = (self.residuals.effect(f[:, None], self.signature) for f in functions)
        return np.column_stack([effect.ravel() for effect in effects])

    def _unexplained(self, functions: list[Array]) -> Array:
        effects = self._effects(functions)
        return effects - self.basis @ (self.basis.T @ effects)

    def explained(self, functions: list[Array]) -> float:
        effects = self._unexplained(functions)
        return float(np.sum((effects @ np.linalg.lstsq(effects, self.errors, rcond=1e-8)[0]) ** 2))

    def hinges(self) -> list[Array] | None:
        """A basis of curves, if the errors depend on it. Two levels of input show no curve."""
        knots = np.unique(np.quantile(self.logged, _KNOTS))
        knots = knots[(self.logged.min() < knots) & (knots < self.logged.max())]
        if not len(knots):
            return None
        hinges = [np.maximum(self.u - knot, 0) for knot in knots]
        return (
            hinges if _is_significant(self._unexplained(hinges), self.errors, self.total) else None
        )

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
        """A dead zone bends at two levels too, but is steeper beyond them."""
        beyond, _, clipped = self._coefficients([np.clip(self.u, low, high)])
        return bool(abs(beyond) < abs(beyond + clipped) / 2)

    def fitted(self, hinges: list[Array]) -> Array:
        """The curve, scaled to a slope of one at the middle of the data, where the loop works."""
        slope, _, *others = self._coefficients(hinges)
        values = slope * self.u + np.tensordot(others, hinges, 1)
        order = np.argsort(self.u)
        ends = np.median(self.logged) + np.array([-0.1, 0.1])
        middle = np.diff(np.interp(ends, self.u[order], values[order]))[0] / 0.2
        return values / max(middle, _LEAST_SLOPE)


def _is_significant(regressors: Array, errors: Array, totals: Array) -> bool:
    """For any column of errors, by a score test that lets their size vary with the regressors."""
    from scipy.special import chdtrc  # slow to import

    basis = orthonormal_basis(regressors, tolerance=1e-7)
    k, scores = basis.shape[1], errors.T @ basis
    if not (material := np.sum(scores**2, axis=1) > _MATERIAL * totals).any():
        return False
    variances = (errors.T**2 @ (basis[:, :, None] * basis[:, None]).reshape(-1, k * k)).reshape(
        -1, k, k
    )
    statistics = np.einsum(
        "ci,cij,cj->c", scores, np.linalg.pinv(variances, hermitian=True), scores
    )
    return bool(chdtrc(k, statistics.max(initial=0.0, where=material)) < _FALSE_CURVE)


def nonlinear_plant(data: Dataset) -> Concern | None:
    """Errors that follow the sign or size of a measurement, or of its change."""
    residuals, m = data.lined_up.residuals, data.evidence.m
    rows = np.flatnonzero(residuals.valid)
    errors = residuals.errors[rows]
    totals = np.sum(errors**2, axis=0)
    for column, signal in list(zip(residuals.columns, residuals.signals.T, strict=True))[m:][
        :_MOST_STATES
    ]:
        for values in (signal[rows - 1], signal[rows - 1] - signal[rows - 2]):
            linear = np.column_stack([np.ones_like(values), values])
            bent = np.column_stack([np.sign(values), np.abs(values), values * np.abs(values)])
            bent -= linear @ np.linalg.lstsq(linear, bent)[0]
            if np.abs(bent).max() > 1e-9 and _is_significant(bent, errors, totals):
                message = f"The plant is not linear in {data.labels[column]!r}, as with friction."
                remedy = "Record near one operating point, with motion like that under control."
                return Concern("nonlinear-plant", message, remedy)
    return None
