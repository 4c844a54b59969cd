"""The cheapest controller of the family that has a wanted disk margin."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..controllers.law import ControlLaw
from ..errors import DataError
from .family import STRONGEST, Family, Tuning

_AIM = 0.05  # degrees past the wanted margin, so that round-off leaves the result on the right side
_AS_GOOD = 0.97  # of the best margin, if the wanted one is out of reach
_FAILED = 50.0  # the logarithm of a cost that no working loop has


class _Tried(NamedTuple):
    margin: float
    log_cost: float


def margin_tuning(
    family: Family,
    start: Tuning,
    wanted: float,
    law_of: Callable[[Tuning], ControlLaw],
    cost_of: Callable[[ControlLaw], float],
) -> Tuning:
    """Or, if there is none, the cheapest that comes near the best margin found."""
    from scipy import optimize  # slow to import

    knobs, problem = family.knobs("gentleness", "input_noise"), family.problem
    tried: dict[Tuning, _Tried] = {}
    bounds = [(0, getattr(STRONGEST, knob)) for knob in knobs]

    def outcome(values: Array) -> _Tried:
        tuning = start._replace(**dict(zip(knobs, map(float, values), strict=True)))
        if tuning not in tried:
            try:
                law = law_of(tuning)
                log_cost = min(math.log(max(cost_of(law), 1e-300) / unit), _FAILED)
                tried[tuning] = _Tried(problem.margin(law, coarse=True), log_cost)
            except DataError:
                tried[tuning] = _Tried(0.0, _FAILED)
        return tried[tuning]

    def cheapest(least: float) -> list[Tuning]:
        able = (tuning for tuning, found in tried.items() if found.margin >= least)
        return sorted(able, key=lambda tuning: tried[tuning].log_cost)

    def polish(objective: Callable[[Array], float], at: Tuning, *constraints: dict) -> None:
        values = [getattr(at, knob) for knob in knobs]
        options = {"eps": 1e-3, "ftol": 1e-4, "maxiter": 15}
        optimize.minimize(
            objective,
            values,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        )

    unit = float(np.clip(cost_of(family.plain), 1e-300, 1e300))
    for values in itertools.product(*(np.arange(0, most + 1) for _, most in bounds)):
        outcome(np.array(values))
    if not cheapest(wanted + _AIM):
        polish(lambda values: -outcome(values).margin, max(tried, key=tried.__getitem__))
    most = max(tried.values()).margin
    aim = wanted if most >= wanted + _AIM else _AS_GOOD * most
    exact = functools.cache(lambda tuning: problem.margin(law_of(tuning)))
    target = aim + _AIM
    for _ in range(3):  # the coarse grid of frequencies can miss a little of the peak
        if not (able := cheapest(target - _AIM / 2)):
            break
        slack = {"type": "ineq", "fun": lambda v, t=target: (outcome(v).margin - t) / max(t, 1)}
        polish(lambda values: outcome(values).log_cost, able[0], slack)
        if exact(best := cheapest(target - _AIM / 2)[0]) >= aim:
            return best
        target += aim + _AIM - exact(best)
    return max(tried, key=tried.__getitem__) if most else start
