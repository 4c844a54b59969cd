"""A plant in feedback with a controller, and its steady cost. Either may be a stack."""

from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array
from .linalg import times
from .lyapunov import stationary_cost, stein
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


def loop_gradient(
    plant: StateSpace, controller: StateSpace, weights: Weights, discount: float = 1.0
) -> tuple[Array, Array, Array, Array]:
    """For a stack of plants: the cost, and its gradient in the controller's A, B and C.

    The loop's dynamics are divided by `discount`. All are NaN where it is then unstable.
    """
    loop, n = ClosedLoop.of(plant, controller), plant.n
    dynamics, weight = loop.dynamics / discount, loop.weight(weights)
    X, P = stein(dynamics, loop.noise(plant)), stein(dynamics.mT, weight)
    by_dynamics = 2 / discount * times(P, dynamics, X)
    by_entering = times(by_dynamics, loop.acting.T, plant.coefficients.mT)
    by_entering += 2 * times(P, loop.entering, plant.covariance)
    by_acting = times(plant.coefficients.mT, loop.entering.T, by_dynamics)
    by_acting += 2 * times(weights.joint(), loop.acting, X)
    by_A, by_B, by_C = (one[..., n:, n:] for one in (by_dynamics, by_entering, by_acting))
    return np.sum(weight * X, axis=(-2, -1)), by_A, by_B, by_C


def state_feedback_cost(plant: StateSpace, K: Array, weights: Weights, exact: bool) -> Any:
    """The same for u = -Kx."""
    noise = plant.covariance[..., : plant.n, : plant.n]
    return stationary_cost(plant.A - times(plant.B, K), noise, weights.under(K), exact)
