"""Checks that the fit behind a loop can be relied on, whatever the high-order fit says.

They find a horizon that is too short for the paper's method, modes that the data does not show to
be controllable or observable, a design without error bars, poor predictions of held-out data, and
a likeness to other units that this one's data cannot confirm.
"""

import math

import numpy as np

from ...errors import DataError
from ...fitting.views import FEWEST_RUNS
from ...lti.linalg import column_norms, spectral_radius
from ...lti.lqg import FITTED
from ...lti.system import optimal_feedback
from ..borrowing import ViewWithPrior
from ..disturbances import estimates_from_log
from ..high_order_arx import SURELY_STABLE
from .dataset import Concern
from .loop_checks import gentler_designs, share_text
from .uncertainty import Loop

_UNSETTLED = 0.05  # the share of a transient that may be left at the end of the paper's horizon
_SLOW_MODE = 0.995  # a mode within this radius fades well enough without feedback

# A prediction error over that of holding the last value, which chance does not reach even on a
# short held-out part.
_WORSE_THAN_HOLDING = 1.25
_OWN_DRAWS = 200  # plants drawn from a unit's own data, of which `SURELY_STABLE` lets four fail


def short_horizon(loop: Loop) -> list[Concern]:
    """Find a horizon that is too short for the optimal loop to settle in.

    The other methods close the horizon, so only the paper's can be cut short.
    """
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
        f"{math.ceil(math.log(_UNSETTLED) / math.log(radius)):,} steps to settle, and the data "
        f"gives {steps}."
    )
    return [Concern("short-horizon", message, "Record longer runs.", ({"method": "direct"},))]


def hidden_modes(loop: Loop) -> list[Concern]:
    """Find slow or unstable modes that the data does not show to be controllable or observable.

    A mode with the left and right eigenvectors w and v fails if w B, or C v, is within three
    standard errors of zero.
    """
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
                mode = f"A mode of magnitude {abs(poles[k]):.4g}{estimate.locate(v)}"
                message = f"{mode} does not clearly {fault}."
                found[code] = Concern(
                    code, message, f"Record for longer; if it stays so, {remedy}."
                )
    if estimate.sees_every_mode:
        found.pop("undetectable", None)
    return list(found.values())


def no_error_bars(loop: Loop) -> list[Concern]:
    """Warn if the design fails on resampled data, or if there are too few runs to resample."""
    if failures := loop.uncertainty.failures:
        message = (
            f"The loop may be unstable: the design fails on {failures} resampled data set(s), so "
            "it rests on a small part of the data."
        )
        return [Concern("fragile", message, "Record more.")]
    if loop.uncertainty.is_known:
        return []
    message = (
        "There are no error bars, and the loop may be unstable: a summary, or the paper's method, "
        f"needs {FEWEST_RUNS} independent runs for them."
    )
    return [Concern("no-error-bars", message, "Use the trajectories with the direct method.")]


def poor_prediction(loop: Loop) -> list[Concern]:
    """Warn if the fit predicts held-out data worse than holding the last value does."""
    if (held_out := loop.problem.estimate.steady.held_out) is None:
        return []
    fit = held_out.errors()
    # At every horizon: an unstable plant under feedback is rightly hard to predict far ahead.
    if np.all(fit.error > _WORSE_THAN_HOLDING * fit.hold_error, axis=0).mean() < 0.5:
        return []
    message = "On held-out data the fitted plant predicts worse than holding the last value."
    remedy = "Record more, with the plant warmed up and near one operating point."
    return [Concern("poor-prediction", message, remedy)]


def unconfirmed_likeness(loop: Loop) -> list[Concern]:
    """Warn if the loop is stable only because the unit is taken to be like the similar ones.

    The loop is closed on plants drawn from the unit's own data, which can exclude no others.
    """
    data, problem = loop.recorded, loop.problem
    if not isinstance(data.view, ViewWithPrior) or not loop.is_stable:
        return []
    try:
        alone = estimates_from_log(data.view.own, data.structure_of_parts)[0].steady
        plants = problem.weighed(alone.draws(_OWN_DRAWS, np.random.default_rng(0)), alone.wiring)
    except DataError:
        outcome = "its own data is too little to fit any plant to"
    else:
        if (share := np.isfinite(plants.cost(loop.built.law)).mean()) >= SURELY_STABLE:
            return []
        shown = share_text(share)
        outcome = f"the controller stabilises only {shown} of the plants that fit its own data"
    message = (
        "The loop may be unstable if this unit differs from the similar ones, which could have "
        f"gone unseen: {outcome}."
    )
    remedy = "Record more on this unit, with a larger input."
    return [Concern("unconfirmed-likeness", message, remedy, gentler_designs(loop))]
