"""A plant in feedback with a time-invariant controller."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .. import _checks
from .._riccati import stationary_cost
from .._types import Array
from ..controllers.history import HistoryController
from ..errors import InputError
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


def _sensor(plant: Plant, feedback: Feedback) -> tuple[Array, Array]:
    if feedback.on_state:
        return np.eye(plant.n), np.zeros((plant.n, plant.n))
    return plant.C, plant.Rv


def closed_loop_matrix(plant: Plant, feedback: Feedback) -> Array:
    C, _ = _sensor(plant, feedback)
    Ac, Bc, Cc, Dc, _ = feedback
    return np.block([[plant.A + plant.B @ Dc @ C, plant.B @ Cc], [Bc @ C, Ac]])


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
    feedback = as_feedback(plant, controller)
    C, Rv = _sensor(plant, feedback)
    Ac, Bc, Cc, Dc, _ = feedback
    from_sensor = np.vstack([plant.B @ Dc, Bc])
    noise = block_diag(plant.Qw, np.zeros_like(Ac)) + from_sensor @ Rv @ from_sensor.T
    signals = np.vstack([np.eye(plant.n, len(noise)), np.hstack([Dc @ C, Cc])])
    weight = signals.T @ weights.joint() @ signals
    passed_through = float(np.trace(weights.R @ Dc @ Rv @ Dc.T))
    return stationary_cost(closed_loop_matrix(plant, feedback), noise, weight) + passed_through
