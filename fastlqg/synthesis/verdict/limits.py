"""Reasons for distrust that hold whatever the rich fit says of the loop."""

import math

import numpy as np

from ...direct.dependence import dependence
from ..evidence import FEWEST_RUNS
from .case import Case, RecordedCase
from .causes import SIGNIFICANT
from .concern import Change, Concern

_WORSE_THAN_HOLDING = 1.25
_FEEDTHROUGH_STRENGTH = 1e-2


def no_effect(case: Case) -> list[Concern]:
    rich = case.scene.rich
    if rich.inputs_matter():
        return []
    message = (
        "Weak excitation: no input has a clear effect on the measurements within "
        f"{rich.history.longest} samples."
    )
    remedy = (
        "Check which channels are inputs; use a larger input; or, if the plant is slow or its "
        "delay long, decimate the log."
    )
    return [Concern("no-effect", message, remedy)]


def unchecked(case: Case) -> list[Concern]:
    if len(case.scene.recent.columns.u) > 1:
        return []
    message = (
        "The horizon is too short, or the data too little, to check that the state is complete "
        "and free of noise."
    )
    return [Concern("unchecked", message, "Record longer runs.")]


def feedthrough(case: RecordedCase) -> list[Concern]:
    pooled = case.scene.recent
    u, x, y = pooled.columns
    if not (lags := len(u) - 1):
        return []
    past, inputs, state = pooled.past(lags), pooled.take(u[lags]), pooled.take(x[lags])
    linked = dependence(pooled.take(y[lags]), inputs, np.hstack([past, state]), pooled.samples)
    # Under output feedback u(t) and y(t) are linked too, but then so are u(t) and x(t).
    reacts = dependence(inputs, state, pooled.take(u[:lags]), pooled.samples).p_value < 0.01
    if reacts or linked.p_value > SIGNIFICANT or linked.strength < _FEEDTHROUGH_STRENGTH:
        return []
    message = (
        "The outputs respond to the input of the same sample, which the controller assumes they "
        "do not: the plant has direct feedthrough, or y is logged a row early."
    )
    return [Concern("feedthrough", message, "Read the sensors before setting the input.")]


def no_error_bars(case: RecordedCase) -> list[Concern]:
    if failures := case.changes.failures:
        message = (
            f"The loop may be unstable: the design fails on {failures} resampled data set(s), so "
            "it rests on a small part of the data."
        )
        return [Concern("fragile", message, "Record more.")]
    if case.changes.gains.size:
        return []
    message = (
        "There are no error bars, and the loop may be unstable: a summary, or the paper's method, "
        f"needs {FEWEST_RUNS} independent runs for them."
    )
    return [Concern("no-error-bars", message, "Use the trajectories with the direct method.")]


def poor_prediction(case: Case) -> list[Concern]:
    if case.fit.held_out is None:
        return []
    fit = case.fit.held_out.errors()
    # At every horizon: an unstable plant under feedback is rightly hard to predict far ahead.
    if np.all(fit.error > _WORSE_THAN_HOLDING * fit.hold_error, axis=0).mean() < 0.5:
        return []
    message = "On held-out data the fitted plant predicts worse than holding the last value."
    remedy = "Record more, with the plant warmed up and near one operating point."
    return [Concern("poor-prediction", message, remedy)]


def thin_margin(case: Case) -> list[Concern]:
    demands, margin = case.fit.recipe.demands, case.disk_margin
    if abs(case.poles[0]) >= 1 or margin >= (wanted := demands.least_margin):
        return []
    if demands.margin is not None:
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


def outside_limits(case: Case) -> list[Concern]:
    """With set points, the operating point is only where the controller starts."""
    demands, u = case.fit.recipe.demands, case.fit.point.u
    if demands.limits is None or demands.tracked:
        return []
    outside = (u < demands.limits.u_min) | (u > demands.limits.u_max)
    return [
        Concern(
            "outside-limits",
            f"The operating point needs {case.fit.names.u[k]!r} at {u[k]:.5g}, outside its limits.",
            "Give another operating_point (--u0), or set points with track= (--track).",
        )
        for k in np.flatnonzero(outside)
    ]
