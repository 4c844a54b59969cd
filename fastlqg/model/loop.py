"""A plant in feedback with a time-invariant controller."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.blas import serial_blas
from .._support.types import Array
from ..controllers.history import HistoryController
from ..errors import InputError
from ..lti.feedback import ClosedLoop, loop_cost, state_feedback_cost
from ..lti.linalg import beside
from ..lti.norms import peak_gain, peak_gains, performance
from ..lti.system import StateSpace
from ..lti.weights import Weights, checked_weights
from .plant import Plant
from .stack import Plants


class Feedback(NamedTuple):
    """z+ = Ac z + Bc s, u = Cc z + Dc s, where s is y, or x for state feedback."""

    Ac: Array
    Bc: Array
    Cc: Array
    Dc: Array
    on_state: bool


def as_feedback(plant: Plant, controller: Any, on_state: bool = False) -> Feedback:
    """`on_state` is for matrices, which do not say what they act on."""
    if isinstance(controller, Feedback):
        return controller
    if isinstance(controller, HistoryController):
        raise InputError(
            "A HistoryController ends at its horizon, so it has no steady-state cost. Use "
            "StaticController or design()."
        )
    on_state = getattr(controller, "measures_state", on_state)
    if hasattr(controller, "state_space"):
        matrices = controller.state_space()
    elif all(hasattr(controller, field) for field in "ABCD"):  # python-control's StateSpace
        matrices = tuple(getattr(controller, field) for field in "ABCD")
    elif (
        isinstance(controller, tuple | list)
        and len(controller) == 4
        and np.ndim(controller[0]) == 2
    ):
        matrices = controller
    else:
        K = checks.matrix("A controller given as a gain K", controller, plant.m, plant.n)
        return Feedback(np.zeros((0, 0)), np.zeros((0, plant.n)), np.zeros((plant.m, 0)), -K, True)
    order, inputs = len(matrices[0]), plant.n if on_state else plant.p
    shapes = [(order, order), (order, inputs), (plant.m, order), (plant.m, inputs)]
    Ac, Bc, Cc, Dc = (checks.finite_array("controller", matrix) for matrix in matrices)
    found = [Ac.shape, Bc.shape, Cc.shape, Dc.shape]
    if found != shapes:
        raise InputError(
            f"The controller does not fit {plant}: (Ac, Bc, Cc, Dc) must have shapes {shapes}; "
            f"found {found}."
        )
    return Feedback(Ac, Bc, Cc, Dc, on_state)


def _as_systems(plant: Plants, feedback: Feedback) -> tuple[StateSpace, StateSpace]:
    n, C = plant.n, np.eye(plant.n) if feedback.on_state else plant.C
    covariance = np.zeros((*plant.Qw.shape[:-2], n + C.shape[-2], n + C.shape[-2]))
    covariance[..., :n, :n], covariance[..., n:, n:] = (
        plant.Qw,
        0 if feedback.on_state else plant.Rv,
    )
    system = StateSpace.of(plant.A, plant.B, C)._replace(covariance=covariance)
    return system, StateSpace.of(*feedback[:4])


def closed_loop_matrix(plant: Plant, feedback: Feedback) -> Array:
    return ClosedLoop.of(*_as_systems(plant, feedback)).dynamics


def true_cost(plant: Plants, feedback: Feedback, weights: Weights) -> Any:
    """As `cost`, for one controller or for a stack of them."""
    if feedback.on_state and not feedback.Ac.shape[-1]:
        system = StateSpace(beside(plant.A, plant.B), plant.Qw, plant.n)
        return state_feedback_cost(system, -feedback.Dc, weights, exact=True)
    return loop_cost(*_as_systems(plant, feedback), weights, exact=True)


def cost(
    plant: Plant, controller: Any, Q: ArrayLike, R: ArrayLike, *, S: ArrayLike | None = None
) -> float:
    """The exact steady-state mean of x'Qx + u'Ru + 2x'Su; inf if the loop is unstable.

    Parameters
    ----------
    plant : Plant
    controller : Controller, StaticController, (Ac, Bc, Cc, Dc) or (m, n) array
        An array is the gain of u = -Kx. Signals are deviations from the operating point, and limits
        on the inputs are not applied.
    Q, R : scalar, diagonal or matrix
    S : (n, m) array, optional
    """
    checks.instance("plant", plant, Plant)
    weights = checked_weights(Q, R, S, plant.n, plant.m)
    return float(true_cost(plant, as_feedback(plant, controller), weights))


def true_norm(plant: Plants, feedback: Feedback, weights: Weights) -> Any:
    """As `hinf_norm`, for one controller or for a stack of them."""
    loop = performance(*_as_systems(plant, feedback), weights)
    if loop.A.ndim == 2:
        return peak_gain(loop)
    norms = peak_gains(loop)
    for k in np.flatnonzero(np.isnan(norms) & np.isfinite(loop.coefficients).all(axis=(1, 2))):
        norms[k] = peak_gain(loop.chosen(k))
    return norms


def hinf_norm(
    plant: Plant, controller: Any, Q: ArrayLike, R: ArrayLike, *, S: ArrayLike | None = None
) -> float:
    """The loop's exact H-infinity norm, from w and v, whitened, to the root of the stage cost.

    It is inf if the loop is unstable.

    Parameters
    ----------
    plant, controller, Q, R, S
        As in `cost`.
    """
    checks.instance("plant", plant, Plant)
    weights = checked_weights(Q, R, S, plant.n, plant.m)
    with serial_blas(plant.n):
        return float(true_norm(plant, as_feedback(plant, controller), weights))
