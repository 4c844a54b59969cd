"""Modes of the fitted plant that the design cannot deal with."""

import math

import numpy as np

from ...direct.predictors import FITTED
from ...errors import DataError
from ...lti.linalg import column_norms, spectral_radius
from ...lti.system import optimal_feedback
from ..concern import Concern
from ..loop import Loop

_UNSETTLED = 0.05  # of a transient, which the paper's horizon may leave
_SLOW_MODE = 0.995  # a faster one fades well enough without feedback


def short_horizon(loop: Loop) -> list[Concern]:
    """The other methods close the horizon, so only the paper's can be cut short."""
    plant, structure = loop.problem.plant, loop.problem.fit.structure
    if not structure.method.whole_runs:
        return []
    try:
        best = optimal_feedback(plant, loop.problem.weights, FITTED)[0]
    except DataError:
        return []
    radius, steps = spectral_radius(plant.A - plant.B @ best), structure.window - structure.lags
    if radius**steps < _UNSETTLED:
        return []
    message = (
        "The horizon is too short for the paper's method: the optimal loop takes about "
        f"{math.log(_UNSETTLED) / math.log(radius):,.0f} steps to settle, and the data gives "
        f"{steps}."
    )
    return [Concern("short-horizon", message, "Record longer runs.", ({"method": "direct"},))]


def hidden_modes(loop: Loop) -> list[Concern]:
    """Modes that feedback must move, but that the data does not show the inputs or sensors on."""
    estimate = loop.problem.estimate
    plant, changes = estimate.deviations()
    poles, right = np.linalg.eig(plant.A)
    if not len(changes.coefficients) or np.linalg.cond(right) > 1e8:
        return []
    left, found = np.linalg.inv(right), {}
    mixing = np.linalg.norm(left @ changes.A @ right, axis=0)
    for k in np.flatnonzero((np.abs(poles) > _SLOW_MODE) & (poles.imag >= 0)):
        gaps = np.where(np.arange(plant.n) == k, np.inf, poles[k] - poles)
        # Modes nearer than their errors mix freely, which says nothing of what reaches them all.
        gaps[np.abs(gaps) ** 2 < 9 * mixing[k] * mixing[:, k]] = np.inf
        others = right / gaps @ left  # turns a change of A into one of the mode's vectors
        w, v = left[k], right[:, k]
        reach = w @ (changes.B + changes.A @ others @ plant.B)
        sight = (changes.C + plant.C @ others @ changes.A) @ v
        for code, value, errors, fault, remedy in (
            (
                "uncontrollable",
                w @ plant.B,
                reach,
                "answer any input",
                "add an actuator that moves it",
            ),
            ("undetectable", plant.C @ v, sight, "show in any sensor", "add a sensor that sees it"),
        ):
            if np.all(np.abs(value) <= 3 * column_norms(np.abs(errors))):
                mode = f"A mode of size {abs(poles[k]):.4g}{estimate.locate(v)}"
                message = f"{mode} does not clearly {fault}."
                found[code] = Concern(
                    code, message, f"Record for longer; if it stays so, {remedy}."
                )
    if estimate.sees_every_mode:
        found.pop("undetectable", None)
    return list(found.values())
