"""Close the loop on each part of the data that differs from the whole."""

import math

import numpy as np

from ...fitting.rich import SURELY_STABLE
from ...lti.margins import COARSE, disk_margin
from ..concern import Concern
from ..loop import Loop
from ..part import Part
from .following import harm_through
from .stability import COSTLY


def closed_on_parts(loop: Loop, concern: Concern) -> Concern:
    """With the worst that happens on any of its parts, if that does harm."""
    harms = [(*_harm(loop, one), one.where) for one in concern.parts if isinstance(one, Part)]
    through = (harm_through(loop, one) for one in concern.parts if not isinstance(one, Part))
    harms += [(math.inf, words, "with it") for words in through if words]
    size, words, where = max(harms, default=(0.0, "", ""))
    if not size:
        return concern
    message = f"{concern.message} {where[0].upper()}{where[1:]} the loop {words}."
    return concern._replace(message=message, recurs=True)


def _harm(loop: Loop, part: Part) -> tuple[float, str]:
    """A size by which to rank it, and its words; 0 if there is none."""
    problem, law = loop.problem, loop.built.law
    # Noise that no controller can touch would hide any difference.
    plants = problem.weighed(part.plants, part.wiring)._replace(unseen_cost=0.0)
    own = plants.optimal_laws().chosen(np.s_[:1])
    costs, least = plants.cost(law), plants.cost(own)
    if math.isinf(costs[0]):
        return math.inf, "is unstable" if part.share == 1 else "is unstable, so it will cycle"
    # If the part's own controller fails on some draws too, they show only how short the part is.
    if np.isfinite(costs).mean() < SURELY_STABLE * np.isfinite(least).mean() ** 4:
        return 1e9, "may be unstable"
    margin = disk_margin(plants.plant.chosen(0), loop.controller, COARSE)
    if margin < loop.specification.least_margin <= loop.disk_margin:
        return 1e6 / (1 + margin), f"has a margin of only {margin:.2g} degrees, so it will ring"
    known = (least > 0) & np.isfinite(least)
    ratio = float(np.median(costs[known] / least[known])) if known[0] else 1.0
    asked = problem.nominal._replace(unseen_cost=0.0).price(law, loop.built.lqg)
    if part.share * (ratio / asked - 1) > COSTLY:
        return min(ratio, 1e3), f"costs {ratio:.2g} times the least possible"
    return 0.0, ""
