"""A plant in feedback with a time-invariant controller."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Weights
from .._types import Array
from ..controllers.history import HistoryController
from ..errors import InputError
from ..lti.linalg import above, beside, times
from ..lti.lyapunov import stationary_cost, stationary_costs
from .plant import Plant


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
        K = _checks.matrix("A controller given as a gain K", controller, plant.m, plant.n)
        return Feedback(np.zeros((0, 0)), np.zeros((0, plant.n)), np.zeros((plant.m, 0)), -K, True)
    order, inputs = len(matrices[0]), plant.n if on_state else plant.p
    shapes = [(order, order), (order, inputs), (plant.m, order), (plant.m, inputs)]
    Ac, Bc, Cc, Dc = (_checks.finite_array("controller", matrix) for matrix in matrices)
    found = [Ac.shape, Bc.shape, Cc.shape, Dc.shape]
    if found != shapes:
        raise InputError(
            f"The controller does not fit {plant}: (Ac, Bc, Cc, Dc) must have shapes {shapes}; "
            f"found {found}."
        )
    return Feedback(Ac, Bc, Cc, Dc, on_state)


def _closed_loop(plant: Plant, feedback: Feedback) -> tuple[Array, Array]:
    """The dynamics of [x; z], and the map from it to u."""
    Ac, Bc, Cc, Dc, on_state = feedback
    if not on_state:
        Bc, Dc = times(Bc, plant.C), times(Dc, plant.C)
    if not Ac.shape[-1]:
        return plant.A + times(plant.B, Dc), Dc
    moved = beside(plant.A + times(plant.B, Dc), times(plant.B, Cc))
    return above(moved, beside(Bc, Ac)), beside(Dc, Cc)


def closed_loop_matrix(plant: Plant, feedback: Feedback) -> Array:
    return _closed_loop(plant, feedback)[0]


def loop_cost(plant: Plant, feedback: Feedback, weights: Weights) -> Any:
    """As `cost`, for one controller or for a stack of them."""
    loop, inputs = _closed_loop(plant, feedback)
    noise, weight = np.zeros((2, *loop.shape[-2:]))
    noise[: plant.n, : plant.n], weight[: plant.n, : plant.n] = plant.Qw, weights.Q
    weight, passed_through = weight + times(inputs.mT, weights.R, inputs), 0.0
    if weights.S.any():
        crossed = times(np.eye(loop.shape[-1], plant.n) @ weights.S, inputs)
        weight = weight + crossed + crossed.mT
    if not feedback.on_state:
        entering = above(times(plant.B, feedback.Dc), feedback.Bc)
        noise = noise + times(entering, plant.Rv, entering.mT)
        passed_through = times(weights.R, feedback.Dc, plant.Rv, feedback.Dc.mT).trace(0, -2, -1)
    if loop.ndim == 2:
        return stationary_cost(loop, noise, weight) + float(passed_through)
    return stationary_costs(loop, noise, weight, exact=True) + passed_through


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
    _checks.instance("plant", plant, Plant)
    weights = _checks.weights(Q, R, S, plant.n, plant.m)
    return loop_cost(plant, as_feedback(plant, controller), weights)
