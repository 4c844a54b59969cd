"""A plant in feedback with a controller, and its steady cost. Either may be a stack."""

from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array
from .linalg import times
from .lyapunov import stationary_cost
from .stacks import leading_shape
from .system import StateSpace
from .weights import Weights


class ClosedLoop(NamedTuple):
    """In s = [x; the controller's state], with the plant's noise [w; v]."""

    dynamics: Array
    entering: Array  # from [w; v] to the next s
    acting: Array  # from s to [x; u], but for what v adds through the controller's D

    @classmethod
    def of(cls, plant: StateSpace, controller: StateSpace) -> "ClosedLoop":
        """The controller's output is u itself. One of the two must have no feedthrough."""
        n, passes = plant.n, controller.D.any()
        entering, acting = _beside_identity(n, controller.B), _beside_identity(n, controller.C)
        if passes:
            stack = leading_shape([plant.coefficients, controller.coefficients])
            entering, acting = (one + np.zeros((*stack, 1, 1)) for one in (entering, acting))
            acting[..., n:, :n] = times(controller.D, plant.C)
        dynamics = times(entering, plant.coefficients, acting)
        dynamics[..., n:, n:] += controller.A
        if passes:
            entering[..., :n, n:] = times(plant.B, controller.D)
        return cls(dynamics, entering, acting)

    def noise(self, plant: StateSpace) -> Array:
        return times(self.entering, plant.covariance, self.entering.mT)

    def weight(self, weights: Weights) -> Array:
        return times(self.acting.mT, weights.joint(), self.acting)


def _beside_identity(n: int, block: Array) -> Array:
    *stack, rows, columns = block.shape
    matrix = np.zeros((*stack, n + rows, n + columns))
    matrix[..., :n, :n], matrix[..., n:, n:] = np.eye(n), block
    return matrix


def input_sensitivity(plant: StateSpace, controller: StateSpace) -> StateSpace:
    """From a disturbance that is added to u, to the output of a controller without feedthrough."""
    loop, n = ClosedLoop.of(plant, controller), plant.n
    entries = times(loop.entering, plant.coefficients[..., n:])
    return StateSpace.of(loop.dynamics, entries, loop.acting[..., n:, :])


def loop_cost(plant: StateSpace, controller: StateSpace, weights: Weights, exact: bool) -> Any:
    """The steady mean of the stage cost; inf if unstable. `exact` is `stationary_cost`'s."""
    loop, D = ClosedLoop.of(plant, controller), controller.D
    cost = stationary_cost(loop.dynamics, loop.noise(plant), loop.weight(weights), exact)
    if not D.any():
        return cost
    sensor_noise = plant.covariance[..., plant.n :, plant.n :]
    return cost + times(weights.R, D, sensor_noise, D.mT).trace(0, -2, -1)


def state_feedback_cost(plant: StateSpace, K: Array, weights: Weights, exact: bool) -> Any:
    """The same for u = -Kx."""
    noise = plant.covariance[..., : plant.n, : plant.n]
    return stationary_cost(plant.A - times(plant.B, K), noise, weights.under(K), exact)
