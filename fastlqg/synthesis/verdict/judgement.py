"""Judge the loop on the rich fit: is it stable, and is its cost near what that fit allows?"""

import math
from typing import NamedTuple

import numpy as np

from ..fitting.rich import SURELY_STABLE, RichFit
from ..loop import price
from .case import Case
from .concern import BE_ROBUST, LEARN_THE_STATE, Change, Concern

_COSTLY, _UNCERTAIN = 0.2, 0.25
_UNVERIFIABLE = 1.0
_GENTLER = (10, 100)
_RECORD_MORE = "Record more, with a larger input that changes faster."

UNSTABLE_ON_FIT = (
    "The loop is likely unstable: it is unstable even with the plant fitted to the data."
)


class Judgement(NamedTuple):
    stable_share: float
    excess: float  # of the cost over that of a design on the rich fit
    chance: float  # how much of that the rich fit's own error would explain; 0 if not needed

    @property
    def is_stable(self) -> bool:
        return self.stable_share >= SURELY_STABLE

    @property
    def clear_excess(self) -> float:
        return (1 + self.excess) / (1 + self.chance) - 1 if self.chance < math.inf else 0.0


def judge(rich: RichFit, case: Case, noisy_state: bool) -> Judgement:
    """What a margin and integral action add to the cost was asked for, so it does not count."""
    rng, fit = np.random.default_rng(0), case.fit
    if (share := rich.stable_share(case.law, rng)) < SURELY_STABLE:
        return Judgement(share, math.inf, 0.0)
    excess = rich.excess_cost(case.law, noisy_state)
    if case.law is not case.shaped.robust:
        floor = fit.unseen_cost * (not noisy_state)
        asked = price(fit.model, fit.weights, floor, case.law, case.shaped.robust)
        excess = min((1 + excess) / asked - 1, rich.excess_cost(case.shaped.robust, noisy_state))
    return Judgement(
        share, excess, rich.chance_excess(rng, noisy_state) if excess > _COSTLY else 0.0
    )


def loop_concerns(case: Case, judgement: Judgement) -> list[Concern]:
    """At most one: the worst."""
    recipe = case.fit.recipe
    others = () if recipe.learns_state and recipe.order is None else (LEARN_THE_STATE,)
    gentler, safer = _gentler_weights(case), () if recipe.demands.robust else (BE_ROBUST,)
    if abs(case.poles[0]) >= 1:
        return [Concern("unstable", UNSTABLE_ON_FIT, _RECORD_MORE, (Change({"method": "direct"}),))]
    if not judgement.is_stable:
        share = judgement.stable_share
        message = (
            f"The loop {'is likely' if share < 0.5 else 'may be'} unstable: the controller "
            f"stabilises only {share:.0%} of the plants that fit the data, when nothing is assumed "
            "of their state or delay."
        )
        return [Concern("unstable", message, _RECORD_MORE, (*others, *safer, *gentler))]
    if judgement.clear_excess > _COSTLY:
        message = (
            "The loop is costly: a fit that assumes nothing of the state puts its cost at "
            f"{1 + judgement.excess:.3g} times the least possible."
        )
        return [Concern("costly", message, _RECORD_MORE, others)]
    if judgement.chance > _UNVERIFIABLE or case.expected_excess > _UNCERTAIN:
        message = (
            "The plant is uncertain: the data says too little of it, where the loop works, to "
            "tell whether the cost is near the least possible."
        )
        return [Concern("uncertain", message, _RECORD_MORE, gentler)]
    return []


def _gentler_weights(case: Case) -> tuple[Change, ...]:
    """Rounded first, so that what is printed is what was tried."""
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"))
    return tuple(Change({"R": rounded(factor * case.fit.recipe.weights.R)}) for factor in _GENTLER)
