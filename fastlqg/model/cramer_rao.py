"""The least error that an unbiased estimate can have, and what it costs."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.blas import serial_blas
from .._support.types import Array
from ..errors import DataError, InputError, LimitError
from ..lti.linalg import nonzero
from ..lti.lyapunov import stein
from ..lti.riccati import NO_REGULATOR, riccati
from ..lti.weights import Weights, checked_weights
from .experiment import Experiment, Setup, on_state, recorded_weights
from .growth import overflow_error
from .information import Changes, errors_on_measurements, errors_on_state
from .linear import step_of
from .plant import Plant
from .simulation import check_experiment
from .truth import FEEDBACKS, optimal

_LARGEST = 30  # states; the work grows as their fifth power
_MEASURED, _LONGEST_STEP = 1e-6, 1e-2  # an excess clear of round-off; of any matrix, to reach it


def cramer_rao(
    plant: Plant, Q: ArrayLike, R: ArrayLike, N: int, T: int, Sigma_u: ArrayLike | None = None
) -> Array:
    """The Cramer-Rao covariance of K.ravel(), (mn, mn), from the runs that `simulate` makes.

    The Fisher information of [A, B] is Qw^-1 times the sum of E[z z'] over every z = [x; u]. It is
    carried to K by the derivative of the Riccati equation.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
    N, T : int
    Sigma_u : scalar, diagonal or matrix, optional
    """
    N, T = check_experiment(plant, N, T)
    weights = checked_weights(Q, R, None, plant.n, plant.m)
    return _limits(plant, weights, Setup.of(plant, None, Sigma_u), T)[0] / N


def excess_cost_limit(
    plant: Plant,
    Q: ArrayLike,
    R: ArrayLike,
    N: int,
    T: int,
    Sigma_u: ArrayLike | None = None,
    *,
    experiment: Experiment | None = None,
    feedback: str = "state",
    S: ArrayLike | None = None,
) -> float:
    """The least mean of cost / optimal cost - 1, as the data grows.

    It is the Cramer-Rao covariance of the plant's parameters, carried through the cost's Hessian.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
    N, T : int
    Sigma_u : scalar, diagonal or matrix, optional
    experiment : Experiment, optional
        Its noise must be Gaussian.
    feedback : {"state", "output"}
        For state feedback the limit is that for an exact record of the state, whatever the
        experiment. For output feedback, which is LQG, it is that for what the experiment records,
        with A, B, C and the noises' covariances all unknown. With outputs only, Q then weighs y.
    S : (n, m) array, optional
    """
    (N, T), setup = check_experiment(plant, N, T), Setup.of(plant, experiment, Sigma_u)
    if checks.choice("feedback", feedback, FEEDBACKS) == "output":
        weights = recorded_weights(plant, setup, Q, R, S)
    else:
        weights = checked_weights(Q, R, S, plant.n, plant.m)
    return cost_limit(plant, weights, setup, T, feedback) / N


def cost_limit(plant: Plant, weights: Weights, setup: Setup, T: int, feedback: str) -> float:
    """For one trajectory."""
    if setup.noise != "gaussian":
        raise InputError(f"The limit is for Gaussian noise; found noise={setup.noise!r}.")
    if feedback == "state":
        covariance, hessian = _limits(plant, weights, setup, T)
        return float(np.sum(covariance * hessian))
    if not setup.keeps("y"):
        raise InputError("The limit for output feedback needs the outputs to be recorded.")
    if plant.n > _LARGEST:
        raise LimitError(f"The limit for output feedback takes up to {_LARGEST} states.")
    with serial_blas(plant.n):
        if setup.keeps("x") and setup.state_noise is None:
            moved, seen = (_information(plant, setup, steps) for steps in (T, T + 1))
            errors = errors_on_state(plant, moved, seen[: plant.n, : plant.n], T)
        else:
            errors = errors_on_measurements(plant, setup, T)
        return _summed_excess(plant, setup, weights, errors)


def _summed_excess(plant: Plant, setup: Setup, weights: Weights, errors: Changes) -> float:
    """To second order, of the LQG laws for plants that are each off by one of these."""
    true, best = optimal(plant, on_state(plant, setup, weights), False)
    least = true.cost(best)

    def excess(steps: Array) -> Array:
        both = np.multiply.outer([1, -1], steps)[..., None, None]
        off = Changes(*(getattr(plant, k) + both * one for k, one in errors._asdict().items()))
        drawn = cast(Plant, off)  # of which only the matrices are read
        laws = optimal(drawn, on_state(drawn, setup, weights), False)[1]
        return np.mean(true.cost(laws, exact=True) / least - 1, axis=0)

    sizes = (
        np.abs(one).max(axis=(1, 2)) / (np.abs(getattr(plant, name)).max() or 1.0)
        for name, one in errors._asdict().items()
    )
    longest = _LONGEST_STEP / nonzero(np.max(list(sizes), axis=0))
    steps = longest / 100
    for _ in range(2):
        found = np.nan_to_num(np.abs(excess(steps)), nan=1.0, posinf=1.0)
        steps = np.minimum(steps * np.sqrt(_MEASURED / np.maximum(found, 1e-300)), longest)
    if not (least > 0 and np.isfinite(total := np.sum(excess(steps) / steps**2))):
        raise DataError("The optimal cost is not smooth at this plant, so there is no limit.")
    return float(total)


def _covariances(F: Array, W: Array, start: Array, count: int) -> tuple[Array, Array]:
    """Of S+ = F S F' + W from `start`: the sum of the first `count`, and the next. By doubling."""
    power, added, total, done = np.eye(len(F)), 0 * W, 0 * W, 0
    for bit in f"{count:b}":
        total = total + done * added + power @ total @ power.T
        power, added, done = power @ power, added + power @ added @ power.T, 2 * done
        if bit == "1":
            total = total + added + power @ start @ power.T
            power, added, done = F @ power, W + F @ added @ F.T, done + 1
    return total, added + power @ start @ power.T


def _information(plant: Plant, setup: Setup, T: int) -> Array:
    """The sum over a run of E[z z'], with z = [x; u]."""
    held, fresh = (step_of(plant, setup, fresh) for fresh in (False, True))
    size, width = held.following.shape
    period, total = [fresh, *[held] * (min(setup.hold, T) - 1)], np.zeros((plant.n + plant.m,) * 2)
    F, W, (whole, rest) = np.eye(size), np.zeros((size, size)), divmod(T, len(period))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in period:
            carried, drawn = np.hsplit(step.following, [size])
            F, W = carried @ F, carried @ W @ carried.T + drawn @ drawn.T
        summed, last = _covariances(F, W, np.pad(plant.Sigma0, (0, size - plant.n)), whole)
        for states, count, steps in ((summed, whole, period), (last, 1, period[:rest])):
            known = count * np.eye(width)
            for step in steps:
                known[:size, :size], z = states, np.vstack([np.eye(plant.n, width), step.u])
                total, states = total + z @ known @ z.T, step.following @ known @ step.following.T
    if not np.isfinite(total).all():
        raise overflow_error(None if setup.feedback else plant.A, T)
    if not checks.is_definite(total):
        raise DataError("The experiment does not excite every state and input, so K has no limit.")
    return total


def _limits(plant: Plant, weights: Weights, setup: Setup, T: int) -> tuple[Array, Array]:
    """The covariance of K.ravel() from one run, and the excess cost's quadratic form in it."""
    A, B, n, m = plant.A, plant.B, plant.n, plant.m
    K, P = riccati(A, B, *weights, NO_REGULATOR.format("this plant"))
    information = _information(plant, setup, T)
    closed, curvature = A - B @ K, weights.R + B.T @ P @ B
    jacobian = np.empty((m * n, n, n + m))
    with serial_blas(n):
        for i, j in np.ndindex(n, n + m):
            change = np.outer(np.eye(n)[i], np.eye(n + m)[j])
            dB, d_closed = change[:, n:], change[:, :n] - change[:, n:] @ K
            dP = stein(closed.T, d_closed.T @ P @ closed + closed.T @ P @ d_closed)
            dK = B.T @ dP @ closed + dB.T @ P @ closed + B.T @ P @ d_closed
            jacobian[:, i, j] = np.linalg.solve(curvature, dK).ravel()
    weighted = plant.Qw @ jacobian @ np.linalg.inv(information)
    hessian = np.kron(curvature, stein(closed, plant.Qw)) / (np.sum(P * plant.Qw) or 1.0)
    return jacobian.reshape(m * n, -1) @ weighted.reshape(m * n, -1).T, hessian
