"""The cheapest controller of the family that has a wanted disk margin."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..controllers.law import ControlLaw
from ..errors import DataError
from ..lti.margins import COARSE, GLANCE
from .family import STRONGEST, Family, Tuning

_AIM = 0.05  # degrees past the wanted margin, so that round-off leaves the result on the right side
_AS_GOOD = 0.97  # of the best margin, if the wanted one is out of reach
_ENOUGH = 2  # tunings of the grid that have the margin, the cheapest first
_SAME_GAIN = 0.01  # a relative difference that moves a margin by about half a degree at most
_FAILED = 50.0  # the logarithm of a cost that no working loop has


class _Tried(NamedTuple):
    margin: float
    log_cost: float


def margin_tuning(
    family: Family,
    start: Tuning,
    knobs: Sequence[str],
    wanted: float,
    law_of: Callable[[Tuning], ControlLaw],
    cost_of: Callable[[ControlLaw], float],
) -> Tuning:
    """Or, if there is none, the cheapest that comes near the best margin found."""
    from scipy import optimize  # slow to import

    problem = family.problem
    tried: dict[Tuning, _Tried] = {}
    bounds = [(0, getattr(STRONGEST, knob)) for knob in knobs]

    def tuned(values: Array) -> Tuning:
        return start._replace(**dict(zip(knobs, map(float, values), strict=True)))

    @functools.cache
    def priced(tuning: Tuning) -> tuple[float, ControlLaw | None]:
        try:
            law = law_of(tuning)
            return min(math.log(max(cost_of(law), 1e-300) / unit), _FAILED), law
        except DataError:
            return _FAILED, None

    @functools.cache
    def glance(tuning: Tuning) -> float:
        return problem.margin(law, GLANCE) if (law := priced(tuning)[1]) else 0.0

    def outcome(values: Array) -> _Tried:
        if (tuning := tuned(values)) not in tried:
            log_cost, law = priced(tuning)
            tried[tuning] = _Tried(problem.margin(law, COARSE) if law else 0.0, log_cost)
        return tried[tuning]

    def cheapest(least: float) -> list[Tuning]:
        able = (tuning for tuning, found in tried.items() if found.margin >= least)
        return sorted(able, key=lambda tuning: tried[tuning].log_cost)

    def polish(objective: Callable[[Array], float], at: Tuning, *constraints: dict) -> None:
        values = [getattr(at, knob) for knob in knobs]
        options = {"eps": 2e-2, "ftol": 1e-4, "maxiter": 15}  # a margin is good to about 1e-3
        optimize.minimize(
            objective,
            values,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        )

    unit = float(np.clip(cost_of(family.plain), 1e-300, 1e300))
    grid = list(map(np.array, itertools.product(*(range(int(most) + 1) for _, most in bounds))))
    grid.sort(key=lambda values: priced(tuned(values))[0])
    grid = [grid[k] for k in _distinct([priced(tuned(values))[1] for values in grid])]
    for values in grid:
        if glance(tuned(values)) >= wanted:
            outcome(values)
        if len(cheapest(wanted + _AIM)) == _ENOUGH:
            break
    if not grid:
        return start
    if not cheapest(wanted + _AIM):
        # A glance errs high, so the first that it puts under the best so far ends the search.
        for values in sorted(grid, key=lambda values: -glance(tuned(values))):
            if tried and glance(tuned(values)) <= max(tried.values()).margin:
                break
            outcome(values)
        polish(lambda values: -outcome(values).margin, max(tried, key=tried.__getitem__))
    widest = max(tried, key=tried.__getitem__)
    if not (most := tried[widest].margin):
        return start
    aim, target = wanted, wanted + _AIM
    if most < target:
        aim = _AS_GOOD * (exact := problem.margin(law_of(widest)))
        target = aim + _AIM + most - exact
    best = None
    for _ in range(3):  # the coarse grid of frequencies can miss a little of the peak
        if not (able := cheapest(target - _AIM / 2)):
            break
        slack = {"type": "ineq", "fun": lambda v, t=target: (outcome(v).margin - t) / max(t, 1)}
        polish(lambda values: outcome(values).log_cost, best or able[0], slack)
        if (exact := problem.margin(law_of(best := cheapest(target - _AIM / 2)[0]))) >= aim:
            return best
        target += aim + _AIM - exact
    return max(tried, key=tried.__getitem__)


def _distinct(laws: list[ControlLaw | None]) -> Iterator[int]:
    """A knob at either end of its range changes nothing, so many tunings give one law."""
    seen: list[tuple[Array, Array]] = []
    for k, law in enumerate(laws):
        if law and not any(_alike(law.K, K) and _alike(law.filter_gain, L) for K, L in seen):
            seen.append((law.K, law.filter_gain))
            yield k


def _alike(one: Array, other: Array) -> bool:
    """Column by column and row by row, since the channels have units of their own."""
    apart, size = np.abs(one - other), np.abs(other)
    return all(np.all(apart.sum(axis) <= _SAME_GAIN * size.sum(axis)) for axis in (0, 1))
