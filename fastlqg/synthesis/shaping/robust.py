"""The controller of the family that does best over the plants that fit the data.

The search takes a stack of fits in step, each on its own path. A single fit is a stack of one.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import Array, Indices, Mask
from ...controllers.law import ControlLaw
from ...direct.predictors import OneStep
from ...errors import DataError
from ..demands import DEFAULT_MARGIN
from ..ensemble import Ensemble
from ..fitting.fit import Fit
from ..fitting.rich import SURELY_STABLE, may_hide_delay, rich_fit
from ..loop import disk_margin, surely_keeps
from .family import STRONGEST, Family, Tuning, chosen

_SCOUTS, _DRAWS, _WORK = 12, (32, 128), 8e6  # draws times their loop's size cubed
_NO_REGRET, _NO_GAIN = 0.003, 1e-4
_FINER_STEPS, _PAST_THE_PEAK = (0.5, 0.25), 0.9  # in decades; as a share of the merit
_UNVERIFIED = 0.75  # what a loop is worth, at most, if the verdict would fail it
_CLEAR_OF_THIN = 1.01  # times the default margin

Score = Callable[[Mask, Array], Array]
"""From the fits that are asked about, and a row of `Tuning` for every fit; 0 for the others."""


class Merit:
    """The mean of best cost / cost over drawn plants, which an unstable one cannot swamp."""

    def __init__(self, plants: Ensemble) -> None:
        self.plants, self.least = plants, plants.costs(plants.best_laws())

    @classmethod
    def of(cls, fit: Fit, seed: int = 2) -> "Merit":
        size = fit.model.n * (3 if fit.recipe.learns_state else 2)
        return cls(fit.draws(int(np.clip(_WORK / size**3, *_DRAWS)), np.random.default_rng(seed)))

    def __call__(self, laws: ControlLaw, fits: Any = ...) -> Array:
        """Of one law, or of a stack with one for each of these fits."""
        plants, least = self.plants, self.least
        if least.ndim > 1 and len(fits) < len(least):
            coefficients, covariance = plants.coefficients[fits], plants.covariance[fits]
            plants, least = (
                plants._replace(coefficients=coefficients, covariance=covariance),
                least[fits],
            )
        each = (one[..., None, :, :] if least.ndim > 1 else chosen(one, 0) for one in laws)
        costs = plants.costs(ControlLaw(*each))
        usable = np.isfinite(costs) & (costs > 0)
        return np.mean(np.fmin(least / np.where(usable, costs, 1.0), 1) * usable, axis=-1)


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


def robust_tunings(
    family: Family, merit: Callable[[], Merit], doubts: Callable[[ControlLaw], float] | None
) -> Array:
    """A row of `Tuning` for each fit."""
    count = len(family.plain.K) if family.plain.K.ndim > 2 else 1
    start = np.zeros((count, len(Tuning._fields)))
    scouts = Merit(family.fit.draws(_SCOUTS, np.random.default_rng(4)))
    gainful = np.reshape(scouts(family.plain, np.arange(count)) <= 1 - _NO_REGRET, count)
    if not (
        gainful := gainful | bool(doubts and not gainful.all() and doubts(family.plain) != 1)
    ).any():
        return start

    @_remembered
    def own(fits: Indices, tunings: Array) -> Array:
        try:
            return np.reshape(merit()(family.laws(fits, tunings), fits), -1)
        except DataError:
            return np.zeros(len(fits))

    knobs = [
        Tuning._fields.index(name)
        for name in family.knobs("caution", "distrust", "input_noise", "gentleness")
    ]
    best = _climb(own, lambda asked, _: asked.astype(float), gainful, start, knobs)
    regret = np.minimum(1 - own(gainful, best), 1 - _UNVERIFIED)

    @_remembered
    def trust(fits: Indices, tunings: Array) -> Array:
        """The draws are only as good as the fit, so a thin margin counts as doubling the regret."""
        laws, model = family.laws(fits, tunings), family.model(Tuning(), fits)
        trusts = np.ones(len(fits))
        for k in np.flatnonzero(~surely_keeps(laws, model, _CLEAR_OF_THIN * DEFAULT_MARGIN)):
            law = ControlLaw(*(chosen(one, k) for one in laws))
            if np.isfinite(law.K).all() and np.isfinite(law.filter_gain).all():
                single = OneStep(
                    chosen(model.coefficients, k), chosen(model.covariance, k), model.n
                )
                kept = disk_margin(law, single, coarse=True) / DEFAULT_MARGIN
                trusts[k] = 1.0 if kept > _CLEAR_OF_THIN else 1 - regret[fits[k]] * (1 - kept / 2)
        return trusts * (doubts(ControlLaw(*(chosen(one, 0) for one in laws))) if doubts else 1.0)

    return _climb(own, trust, gainful & (trust(gainful, best) != 1), best, knobs)


def _remembered(score: Callable[[Indices, Array], Array]) -> Score:
    known: dict[tuple[float, ...], float] = {}

    def recalled(asked: Mask, tunings: Array) -> Array:
        fits, found = np.flatnonzero(asked), np.zeros(len(asked))
        keys = list(zip(fits.tolist(), *tunings[fits].T.tolist(), strict=True))
        if new := [k for k, key in enumerate(keys) if key not in known]:
            scores = score(fits[new], tunings[fits[new]]).tolist()
            known.update(zip((keys[k] for k in new), scores, strict=True))
        found[fits] = [known[key] for key in keys]
        return found

    return recalled


def _climb(merit: Score, trust: Score, climbing: Mask, start: Array, knobs: list[int]) -> Array:
    """To the most of their product. Trust is dear and at most 1, so it is asked sparingly."""
    best, top = start.copy(), merit(climbing, start) * trust(climbing, start)

    def moved(at: Array, knob: int, step: float) -> Array:
        return at + step * (np.arange(at.shape[1]) == knob)

    def improves(asked: Mask, trials: Array) -> Mask:
        asked = asked & np.all((trials >= 0) & (trials <= STRONGEST), axis=1)
        enough, found = top + _NO_GAIN, merit(asked, trials)
        found *= trust(found > enough, trials)
        better = found > enough
        best[better], top[better] = trials[better], found[better]
        return better

    # Each knob alone at first, or the first to help would shut out one that helps more.
    for knob in knobs:
        peak = np.where(trust(climbing, start) < 1, top, merit(climbing, start))
        going, trials = climbing, moved(start, knob, 1.0)
        while (going := going & (trials[:, knob] < STRONGEST[knob] + 1)).any():
            improves(going, trials)
            peak = np.maximum(peak, found := merit(going, trials))
            going, trials = going & (found >= _PAST_THE_PEAK * peak), moved(trials, knob, 1.0)
    climbed = np.any(best != start, axis=1)
    for step in (1.0, *_FINER_STEPS):
        for knob, move in itertools.product(knobs, (step, -step)):
            going = climbed
            while going.any():
                going = improves(going, moved(best, knob, move))
    return best
