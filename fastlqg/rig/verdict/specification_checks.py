"""Checks that a loop meets what was asked of it: a margin, input limits and a settling time."""

import math

import numpy as np

from ..._support.text import told_apart
from .dataset import Concern
from .uncertainty import Loop

_RANGE = 3.0  # a summary's inputs are taken to lie within so many standard deviations


def thin_margin(loop: Loop) -> list[Concern]:
    """Warn if the disk margin is under the wanted one, or the default."""
    specification, margin = loop.specification, loop.disk_margin
    if not loop.is_stable or margin >= (wanted := specification.least_margin):
        return []
    shown = told_apart(margin, wanted)
    if specification.margin is not None:
        message = (
            f"The margin is out of reach: {wanted:g} degrees are wanted, and about {shown} "
            "are the most that could be found for this plant and these sensors."
        )
        remedy = f"Add or improve a sensor, or ask for less with --margin {math.floor(margin)}."
        return [Concern("thin-margin", message, remedy)]
    message = (
        f"The margin is thin: the loop tolerates only {shown} degrees of phase "
        f"error at its inputs, or the like in gain, and {wanted:g} are wanted."
    )
    remedy = "Add or improve a sensor, or accept any margin with margin=0 (--margin 0)."
    return [Concern("thin-margin", message, remedy, ({"margin": round(wanted)},))]


def outside_limits(loop: Loop) -> list[Concern]:
    """Warn of input limits that exclude the operating point, or the whole log.

    With set points the operating point is only where the controller starts, so it may lie outside.
    """
    wanted, u, found = loop.specification, loop.problem.equilibrium.point.u, []
    if wanted.limits is None:
        return []
    pooled = loop.recorded.view.pooled(1)
    logged = pooled.mean + _RANGE * np.outer([-1, 1], pooled.std())
    logged = (logged if loop.recorded.logs is None else loop.recorded.table)[:, wanted.actuators]
    for name, at, low, high, values in zip(
        loop.problem.names.u, u, *wanted.limits[:2], logged.T, strict=True
    ):
        least, most = np.nanmin(values), np.nanmax(values)
        if not (wanted.tracked or low <= at <= high):
            shown = told_apart(at, np.clip(at, low, high), 5)
            message = f"The operating point needs {name!r} at {shown}, outside its limits."
            remedy = "Give another operating_point (--u0), or set points with track= (--track)."
            found.append(Concern("outside-limits", message, remedy))
        elif high < least or low > most:
            message = (
                f"The limits of {name!r}, {low:g} to {high:g}, exclude all of the log, which has "
                f"it from {told_apart(least, high, 4)} to {told_apart(most, low, 4)}."
            )
            found.append(Concern("outside-limits", message, "Give limits in the log's units."))
    return found


def no_delay_margin(loop: Loop) -> list[Concern]:
    """Warn if one more sample of delay would make the loop unstable.

    This applies only with set points and a sample time. They mean a rig, where computing takes
    time.
    """
    wanted = loop.specification
    is_for_a_rig = wanted.tracked and loop.problem.fit.view.dt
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


def missed_settling(loop: Loop) -> list[Concern]:
    """Warn if the wanted settling time is out of reach."""
    if not (obstacle := loop.built.obstacle):
        return []
    view = loop.problem.fit.view
    best = f"{loop.built.settling * view.step:.3g}"
    message = (
        f"The settling time is out of reach, because of {obstacle}. This design has the nearest "
        f"that was found, about {best} {'s' if view.dt else 'samples'}."
    )
    changes = ({"settle": float(best)},)
    if loop.built.settling < (loop.specification.settle or 0):
        return [Concern("fast-settling", message, "Ramp the set point.", changes)]
    return [Concern("slow-settling", message, "Ask for more time.", changes)]
