"""One step of a controller, on checked values. The C export does the same, line for line."""

import functools
from typing import Any

import numpy as np

from .._support.types import Array
from .law import ControlLaw, Limits, Tracking
from .record import Record
from .takeover import Takeover, takeover

PIVOTS_PER_INPUT = 8  # bounds the time of a step; each limit is seldom swapped twice


class Stepper:
    """Arguments and results are in the user's units, and what it keeps is in deviations."""

    def __init__(self, record: Record, dtype: Any = np.float64) -> None:
        def cast(arrays: Any) -> Any:
            return type(arrays)(*(a.astype(dtype) if a.dtype.kind == "f" else a for a in arrays))

        self.law: ControlLaw = cast(record.law)
        self.limits: Limits | None = record.limits and cast(record.limits)
        self.tracking = record.tracking and cast(record.tracking)
        self.governor = record.governor and cast(record.governor)
        self.point, self.dtype = cast(record.operating_point), dtype
        self.load_point = record.loads.point.astype(dtype)
        self.reset()

    @functools.cached_property
    def takeover(self) -> Takeover:
        return takeover(self.law, len(self.point.x), len(self.load_point))

    def reset(
        self,
        x: Array | None = None,
        y: Array | None = None,
        u: Array | None = None,
        d: Array | None = None,
    ) -> None:
        point, tracking, (m, size) = self.point, self.tracking, self.law.K.shape
        self.estimate, self.input = np.zeros(size, self.dtype), np.zeros(m, self.dtype)
        self.reference = np.zeros(len(tracking.channels) if tracking else 0, self.dtype)
        self.bias, self.steady_bias, self.forward = np.zeros((3, m), self.dtype)
        self.first_y: Array | None = None
        if y is not None:
            self.first_y = y - point.y
        elif x is not None:
            self.first_y = self.takeover.from_x @ (x - point.x)
        if u is not None:
            self.input = u - point.u
        self._measure(self.estimate, d)
        if self.first_y is None:
            return
        known = np.concatenate(
            [self.first_y, self.input, self.estimate[size - len(self.load_point) :]]
        )
        if u is None:
            self.estimate, self.input = np.split(self.takeover.from_y @ known, [size])
        else:
            self.estimate = self.takeover.from_y_and_u @ known
        if tracking and u is not None:
            # The biases keep spare inputs where they are. Without any, they are zero.
            self.reference = self.first_y[tracking.channels]
            resting = tracking.steady_input @ np.append(self.estimate, self.reference)
            self.forward = self.input + self.law.K @ self.estimate
            self.bias = self.forward - tracking.reference_gain @ self.reference
            self.steady_bias = self.input - resting
        if x is not None:
            self.estimate[: len(x)] = x - point.x

    def _measure(self, estimate: Array, d: Array | None) -> None:
        """A disturbance that is missing stays as it was."""
        if d is not None:
            np.copyto(estimate[-len(d) :], d - self.load_point, where=~np.isnan(d))

    def step(
        self, y: Array, applied: Array | None, reference: Array | None, d: Array | None = None
    ) -> Array | None:
        """NaN in y is missing. The result is None, and nothing has changed, after an overflow."""
        point, tracking, r = self.point, self.tracking, self.reference
        previous = self.input if applied is None else applied - point.u
        if tracking and reference is not None:
            r = reference - point.y[tracking.channels]
        estimate = self._estimate(y - point.y, previous)
        self._measure(estimate, d)
        move, forward = -self.law.K @ estimate, self.forward
        if tracking:
            move += (forward := self._forward(tracking, estimate, previous, r))
        if not np.isfinite(estimate.sum() + move.sum()):
            return None
        u = point.u + move
        if self.limits:
            low, high, rate = self.limits
            u = point.u + np.minimum(np.maximum(move, previous - rate), previous + rate)
            u = np.minimum(np.maximum(u, low), high)
            move = u - point.u
        self.estimate, self.input, self.reference, self.first_y = estimate, move, r, None
        self.forward = forward
        return u

    def _forward(self, tracking: Tracking, estimate: Array, previous: Array, r: Array) -> Array:
        """The set points' part of the input."""
        goal = tracking.reference_gain @ r + self.bias
        if self.limits:
            resting = tracking.steady_input @ np.append(estimate, r) + self.steady_bias
            bounds = tracking.steady_min - resting, tracking.steady_max - resting
            goal -= tracking.retarget @ multipliers(tracking.leverage, *bounds)
        if not self.governor:
            return goal
        (preview, room, least_room), gap = self.governor, goal - self.forward
        left = room - preview @ np.concatenate([estimate, previous, self.forward])
        pushes = preview[:, -len(gap) :] @ gap
        return self.forward + gap / np.max(pushes / np.maximum(left, least_room), initial=1)

    def _estimate(self, y: Array, previous: Array) -> Array:
        law = self.law
        if self.first_y is None:
            known = np.concatenate([self.estimate, previous])
            predicted, innovation = law.state_prediction @ known, y - law.output_prediction @ known
        else:
            predicted, innovation = self.estimate, y - self.first_y
        if (missing := np.isnan(y)).any():
            covariance = law.innovation_covariance[:, ~missing]
            innovation = covariance @ np.linalg.solve(covariance[~missing], innovation[~missing])
        return predicted + law.filter_gain @ innovation


def multipliers(leverage: Array, low: Array, high: Array) -> Array:
    """The mu for which -leverage mu is the shortest move into [low, high], by Murty's pivoting."""
    side, mu = np.zeros(len(low), np.int8), np.zeros_like(low)
    for _ in range(PIVOTS_PER_INPUT * len(low)):
        move = -leverage @ mu
        wrong = np.where(side, side * mu < 0, (move < low) | (move > high))
        if not wrong[k := wrong.argmax()]:
            break
        side[k] = 0 if side[k] else 1 if move[k] > high[k] else -1
        held, mu = side != 0, np.zeros_like(low)
        mu[held] = np.linalg.solve(leverage[held][:, held], -np.where(side > 0, high, low)[held])
    return mu
