"""Reasons for distrust that hold whatever the rich fit says of the loop."""

import math

import numpy as np

from ...fitting.evidence import FEWEST_RUNS
from ..concern import Change, Concern
from ..loop import Loop

_WORSE_THAN_HOLDING = 1.25  # past what chance does to the error of a short held-out part


def no_error_bars(loop: Loop) -> list[Concern]:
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
    if (held_out := loop.problem.estimate.steady.held_out) is None:
        return []
    fit = held_out.errors()
    # At every horizon: an unstable plant under feedback is rightly hard to predict far ahead.
    if np.all(fit.error > _WORSE_THAN_HOLDING * fit.hold_error, axis=0).mean() < 0.5:
        return []
    message = "On held-out data the fitted plant predicts worse than holding the last value."
    remedy = "Record more, with the plant warmed up and near one operating point."
    return [Concern("poor-prediction", message, remedy)]


def thin_margin(loop: Loop) -> list[Concern]:
    specification, margin = loop.specification, loop.disk_margin
    if not loop.is_stable or margin >= (wanted := specification.least_margin):
        return []
    if specification.margin is not None:
        message = (
            f"The margin is out of reach: {wanted:g} degrees are wanted, and about {margin:.3g} "
            "are the most that could be found for this plant and these sensors."
        )
        remedy = f"Add or improve a sensor, or ask for less with --margin {math.floor(margin)}."
        return [Concern("thin-margin", message, remedy)]
    message = (
        f"The margin is thin: the loop tolerates only {margin:.3g} degrees of phase "
        f"error at its inputs, or the like in gain, and {wanted:g} are wanted."
    )
    remedy = "Add or improve a sensor, or accept any margin with margin=0 (--margin 0)."
    return [Concern("thin-margin", message, remedy, (Change({"margin": round(wanted)}),))]


def outside_limits(loop: Loop) -> list[Concern]:
    """With set points, the operating point is only where the controller starts."""
    specification, u = loop.specification, loop.problem.equilibrium.point.u
    if specification.limits is None or specification.tracked:
        return []
    names = loop.problem.names.u
    outside = (u < specification.limits.u_min) | (u > specification.limits.u_max)
    return [
        Concern(
            "outside-limits",
            f"The operating point needs {names[k]!r} at {u[k]:.5g}, outside its limits.",
            "Give another operating_point (--u0), or set points with track= (--track).",
        )
        for k in np.flatnonzero(outside)
    ]
