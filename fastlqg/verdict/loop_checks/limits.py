"""Reasons for distrust that hold whatever the rich fit says of the loop."""

import math

import numpy as np

from ...fitting.evidence import FEWEST_RUNS
from ..concern import Concern
from ..loop import Loop

_WORSE_THAN_HOLDING = 1.25  # past what chance does to the error of a short held-out part
_RANGE = 3.0  # spreads, within which a summary's inputs are taken to lie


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
    return [Concern("thin-margin", message, remedy, ({"margin": round(wanted)},))]


def outside_limits(loop: Loop) -> list[Concern]:
    """With set points, the operating point is only where the controller starts."""
    wanted, u, found = loop.specification, loop.problem.equilibrium.point.u, []
    if wanted.limits is None:
        return []
    pooled = loop.recorded.evidence.pooled(1)
    logged = pooled.mean + _RANGE * np.outer([-1, 1], pooled.spread())
    logged = (logged if loop.recorded.logs is None else loop.recorded.table)[:, wanted.actuators]
    for name, at, low, high, values in zip(
        loop.problem.names.u, u, *wanted.limits[:2], logged.T, strict=True
    ):
        least, most = np.nanmin(values), np.nanmax(values)
        if not (wanted.tracked or low <= at <= high):
            message = f"The operating point needs {name!r} at {at:.5g}, outside its limits."
            remedy = "Give another operating_point (--u0), or set points with track= (--track)."
            found.append(Concern("outside-limits", message, remedy))
        elif high < least or low > most:
            message = (
                f"The limits of {name!r}, {low:g} to {high:g}, exclude all of the log, which has "
                f"it from {least:.4g} to {most:.4g}."
            )
            found.append(Concern("outside-limits", message, "Give limits in the log's units."))
    return found


def no_delay_margin(loop: Loop) -> list[Concern]:
    """Set points and a sample time mean a rig, where computing takes time."""
    wanted = loop.specification
    is_for_a_rig = wanted.tracked and loop.problem.fit.evidence.dt
    if (
        loop.delay_margin
        or wanted.knows_delay
        or not (is_for_a_rig and loop.is_stable and wanted.least_margin)
    ):
        return []
    message = (
        "The loop has no delay margin: it is unstable if u is applied one sample later than in "
        "the log. If it is not, say so with delay=0 (--delay 0)."
    )
    return [Concern("no-delay-margin", message, "Sample faster.", ({"delay": 1},))]


def slow_settling(loop: Loop) -> list[Concern]:
    if not (obstacle := loop.built.obstacle):
        return []
    evidence = loop.problem.fit.evidence
    best = f"{loop.built.settling * evidence.step:.3g}"
    message = (
        f"The settling time is out of reach, because of {obstacle}. This design has the best that "
        f"was found, about {best} {'s' if evidence.dt else 'samples'}."
    )
    return [Concern("slow-settling", message, "Ask for more time.", ({"settle": float(best)},))]
