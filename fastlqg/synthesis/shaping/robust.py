"""The controller of the family that does best over the plants that fit the data."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ...controllers.law import ControlLaw
from ...errors import DataError
from ..demands import DEFAULT_MARGIN
from ..ensemble import Ensemble
from ..fitting.fit import Fit
from ..fitting.rich import SURELY_STABLE, may_hide_delay, rich_fit
from ..loop import disk_margin
from .family import STRONGEST, Family, Tuning

_SCOUTS, _DRAWS, _WORK = 12, (32, 128), 8e6  # draws times their loop's size cubed
_NO_REGRET, _NO_GAIN = 0.003, 1e-4
_FINER_STEPS, _PAST_THE_PEAK = (0.5, 0.25), 0.9  # in decades; as a share of the merit
_UNVERIFIED = 0.75  # what a loop is worth, at most, if the verdict would fail it


class Merit:
    """The mean of best cost / cost over drawn plants, which an unstable one cannot swamp."""

    def __init__(self, plants: Ensemble) -> None:
        self.plants, self.least = plants, plants.costs(plants.best_laws())

    @classmethod
    def of(cls, fit: Fit, seed: int = 2) -> "Merit":
        size = fit.model.n * (3 if fit.recipe.learns_state else 2)
        return cls(fit.draws(int(np.clip(_WORK / size**3, *_DRAWS)), np.random.default_rng(seed)))

    def __call__(self, law: ControlLaw) -> float:
        costs = self.plants.costs(law)
        usable = np.isfinite(costs) & (costs > 0)
        return float(np.sum(np.fmin(self.least[usable] / costs[usable], 1)) / len(costs))


class Doubts:
    """The share of a law's merit that is left, where slow inputs may have hidden a delay.

    A learned state has already been free to hold one.
    """

    def __init__(self, fit: Fit) -> None:
        doubtful = not fit.recipe.learns_state and may_hide_delay(fit.evidence)
        self.rich = rich_fit(fit.evidence, fit.recipe) if doubtful else None

    def __call__(self, law: ControlLaw) -> float:
        if self.rich is None:
            return 1.0
        share = self.rich.stable_share(law, np.random.default_rng(3), rough=True)
        # Half the verdict's allowance, so that its own draws agree.
        return 1.0 if share >= (1 + SURELY_STABLE) / 2 else _UNVERIFIED * (1 + 3 * share) / 4


def robust_tuning(family: Family, merit: Callable[[], Merit], doubts: Doubts) -> Tuning:
    scouts = Merit(family.fit.draws(_SCOUTS, np.random.default_rng(4)))
    if scouts(family.plain) > 1 - _NO_REGRET and doubts(family.plain) == 1:
        return Tuning()  # next to nothing could be gained

    @functools.cache
    def own(tuning: Tuning) -> float:
        try:
            return merit()(family.law(tuning))
        except DataError:
            return 0.0

    knobs = family.knobs("caution", "distrust", "input_noise", "gentleness")
    best = _climb(own, lambda _: 1.0, Tuning(), knobs)
    regret = min(1 - own(best), 1 - _UNVERIFIED)

    @functools.cache
    def trust(tuning: Tuning) -> float:
        """The draws are only as good as the fit, so a thin margin counts as doubling the regret."""
        law = family.law(tuning)
        kept = disk_margin(law, family.fit.model, coarse=True) / DEFAULT_MARGIN
        return doubts(law) * (1.0 if kept > 1.01 else 1 - regret * (1 - kept / 2))

    return best if trust(best) == 1 else _climb(own, trust, best, knobs)


def _climb(
    merit: Callable[[Tuning], float],
    trust: Callable[[Tuning], float],
    start: Tuning,
    knobs: list[str],
) -> Tuning:
    """To the most of their product. Trust is dear and at most 1, so it is asked sparingly."""
    best, top = start, merit(start) * trust(start)

    def improves(at: Tuning, knob: str, value: float) -> bool:
        nonlocal best, top
        trial, enough = at._replace(**{knob: value}), top + _NO_GAIN
        if not 0 <= value <= getattr(STRONGEST, knob) or merit(trial) <= enough:
            return False
        if (found := merit(trial) * trust(trial)) > enough:
            best, top = trial, found
        return found > enough

    # Each knob alone at first, or the first to help would shut out one that helps more.
    for knob in knobs:
        peak = top if trust(start) < 1 else merit(start)
        for value in np.arange(getattr(start, knob) + 1, getattr(STRONGEST, knob) + 1).tolist():
            improves(start, knob, value)
            peak = max(peak, found := merit(start._replace(**{knob: value})))
            if found < _PAST_THE_PEAK * peak:
                break
    for step in (1.0, *_FINER_STEPS) if best != start else ():
        for knob, move in itertools.product(knobs, (step, -step)):
            while improves(best, knob, getattr(best, knob) + move):
                pass
    return best
