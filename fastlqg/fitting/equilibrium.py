"""The equilibria of a plant whose state is recorded."""

from collections.abc import Mapping

import numpy as np

from .._support.types import Array, Mask
from ..data.pooling import Pooled
from ..lti.linalg import column_norms, nonzero, solve_upper, times, triangular
from ..lti.system import StateSpace
from .estimate import MISSED_EQUILIBRIUM, OperatingPoint

_SIGMAS = 5.0  # so that data centred on the origin is not taken to be off it by chance


class Equilibria:
    """The fitted affine map from [x(t); u(t)] to [x(t+1); y(t+1)], and its fixed points."""

    def __init__(self, pooled: Pooled, model: StateSpace) -> None:
        u, x, y = pooled.columns
        self.pooled, self.model, self.n = pooled, model, model.n
        self.now = np.concatenate([x[-2], u[-1]])
        self.next = np.concatenate([x[-1], y[-1] if y.size else x[-1]])
        self.spread = nonzero(pooled.spread())

    def predict(self, point: Array) -> Array:
        mean = self.pooled.mean
        moved = times(self.model.coefficients, (point - mean[..., self.now])[..., None])
        return mean[..., self.next] + moved[..., 0]

    def centred_on_origin(self, runs: float, T: int) -> Mask:
        """Whether the origin is an equilibrium, and the data gives no sign of another one.

        This and `predict` take stacks too.
        """
        pooled, n = self.pooled, self.n
        mean = pooled.mean[..., self.now]
        chance = _SIGMAS * self.spread[..., self.now] / np.sqrt(runs)
        off_centre = np.abs(mean) > chance
        # Runs that all start from one place have a mean state that is a transient, not a level.
        drift = T * np.abs(pooled.mean[..., self.next[:n]] - mean[..., :n])
        transient = np.any(drift > 2 * chance[..., :n], axis=-1)
        elsewhere = off_centre[..., n:].any(axis=-1) | (
            off_centre[..., :n].any(axis=-1) & ~transient
        )
        regressors = pooled.take(self.now)
        errors = column_norms(
            pooled.take(self.next) - times(regressors, self.model.coefficients.mT)
        )
        leverage = (
            column_norms(solve_upper(triangular(regressors), mean[..., None], transposed=True)) ** 2
        )
        stderr = errors * np.sqrt((1 / pooled.samples + leverage) / pooled.samples)
        offset = np.abs(self.predict(np.zeros_like(mean)))
        return ~elsewhere & np.all(
            offset <= _SIGMAS * stderr + 1e-12 * self.spread[..., self.next], axis=-1
        )

    def origin(self) -> OperatingPoint:
        n = self.n
        return OperatingPoint(
            np.zeros(len(self.now) - n), np.zeros(n), np.zeros(len(self.next) - n)
        )

    def nearest(self, fixed: Mapping[str, Array]) -> tuple[OperatingPoint, bool]:
        """The equilibrium nearest the data's mean with the given parts, and whether one exists."""
        n, point = self.n, self.pooled.mean[self.now]
        free = np.ones(len(point), bool)
        for key, part in (("x", slice(n)), ("u", slice(n, None))):
            if key in fixed:
                point[part], free[part] = fixed[key], False
        target = np.concatenate([point[:n], fixed.get("y", np.empty(0))])
        rows = len(target)
        scale, units = self.spread[self.next][:rows], self.spread[self.now][free]
        slope = self.model.coefficients[:rows].copy()
        slope[:n, :n] -= np.eye(n)
        slope = slope[:, free] * units / scale[:, None]
        gap = (target - self.predict(point)[:rows]) / scale
        move = np.linalg.lstsq(slope, gap)[0]
        point[free] += units * move
        y = fixed.get("y", self.predict(point)[n:]) if self.pooled.columns.y.size else point[:n]
        exists = bool(np.abs(gap - slope @ move).max() < MISSED_EQUILIBRIUM)
        return OperatingPoint(point[n:], point[:n], y.copy()), exists
