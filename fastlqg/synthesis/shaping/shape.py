"""The plain LQG law, made robust, given integral action and a margin, as far as that was asked."""

import functools
from typing import NamedTuple

import numpy as np

from ...controllers.controller import control_law
from ...controllers.law import ControlLaw, Governor, Tracking
from ...direct.predictors import FITTED
from ...errors import DataError
from ..fitting.fit import Fit
from ..loop import disk_margin, predicted_cost
from .disturbances import Disturbances
from .family import Family, Tuning
from .governor import governor
from .margin import margin_tuning
from .robust import Doubts, Merit, robust_tunings
from .targets import Targets

_CHANGES = 64
_SOONER = 3.5  # a disturbance is then found within the time constant of a set-point step
_FASTEST, _SLOWINGS = 0.5, 2 ** (-np.arange(16) / 2)  # radians a step; factors
_AMPLE_MARGIN, _KEPT_MARGIN = 35.0, 0.8  # degrees; the share of a thinner one


class Shaped(NamedTuple):
    """The law after each step. One that changed nothing leaves the same object."""

    plain: ControlLaw
    robust: ControlLaw
    integrating: ControlLaw
    law: ControlLaw  # with the margin: the one that runs
    targets: Targets | None = None
    tracking: Tracking | None = None
    governor: Governor | None = None


def shape(fit: Fit) -> Shaped:
    demands = fit.recipe.demands
    plain = control_law(fit.gain(), fit.model, FITTED, measures_state=fit.measures_state)
    shaper = _Shaper(Family(fit, plain))
    tuning = Tuning()
    if demands.robust:
        tuning = Tuning(*robust_tunings(shaper.family, shaper.merit, shaper.doubts)[0].tolist())
    robust, rate = shaper.family.law(tuning), 0.0
    if demands.tracked:
        changes = fit.changes(_CHANGES, np.random.default_rng(5))
        rate = demands.track_speed * shaper.default_rate(tuning, changes)
    law = integrating = shaper.law(tuning, rate)
    if demands.margin and disk_margin(law, fit.model) < demands.margin:
        law = shaper.with_margin(tuning, rate, demands.margin)
    if not demands.tracked:
        return Shaped(plain, robust, integrating, law)
    targets = Targets(fit, law.K[:, : fit.model.n])
    ramps = demands.limits and governor(targets, law, changes, demands.limits)
    tracking = targets.tracking(law, changes, demands.limits, ramped=bool(ramps))
    return Shaped(plain, robust, integrating, law, targets, tracking, ramps)


class _Shaper:
    def __init__(self, family: Family) -> None:
        self.family, self.fit, self.demands = family, family.fit, family.fit.recipe.demands
        self.merit = functools.cache(functools.partial(Merit.of, self.fit))

    @functools.cached_property
    def doubts(self) -> Doubts:
        return Doubts(self.fit)

    def law(self, tuning: Tuning, rate: float) -> ControlLaw:
        fit, law = self.fit, self.family.law(tuning)
        if not rate:
            return law
        model, count = self.family.model(tuning), len(self.demands.tracked)
        disturbances = Disturbances.of(law, fit.recipe.weights.R, count)
        grown = disturbances.estimated(law, model, rate, measures_state=fit.measures_state)
        return Targets(fit, law.K).with_gain(grown)[0]

    def default_rate(self, tuning: Tuning, changes: np.ndarray) -> float:
        """Well ahead of the response to a set point, or as much slower as keeps the loop safe."""
        model, regulator = self.fit.model, self.family.law(tuning)
        if not disk_margin(regulator, model, coarse=True):
            raise DataError(
                "Cannot add set points to a loop that is unstable on its own fit. Use "
                "method='direct' with window=1."
            )
        targets = Targets(self.fit, regulator.K)
        targets.check_reachable(changes)
        errors = np.abs(1 - targets.step_responses()[0].diagonal(0, 1, 2)).sum(axis=0)
        rates = (min(_SOONER / errors.max(), _FASTEST) * _SLOWINGS).tolist()
        law = functools.cache(functools.partial(self.law, tuning))
        margin = functools.cache(lambda rate: disk_margin(law(rate), model, coarse=True))
        best = functools.cache(lambda: max(map(margin, [0.0, *rates])))
        safety = functools.cache(lambda rate: self.doubts(law(rate)))

        def is_safe(rate: float) -> bool:
            if margin(rate) < _AMPLE_MARGIN and margin(rate) < _KEPT_MARGIN * best():
                return False
            return not self.demands.robust or safety(rate) >= safety(rates[-1])

        return next(filter(is_safe, rates), rates[-1])

    def with_margin(self, start: Tuning, rate: float, wanted: float) -> ControlLaw:
        """The integral action is slowed only if nothing else will do."""
        found = []
        for slower in (rate, rate / 4, rate / 16) if rate else (rate,):
            law_of = functools.partial(self.law, rate=slower)
            law = law_of(margin_tuning(self.family, start, wanted, law_of, self._cost))
            found.append((disk_margin(law, self.fit.model), law))
            if found[-1][0] >= wanted:
                break
        return max(found, key=lambda one: one[0])[1]

    def _cost(self, law: ControlLaw) -> float:
        if self.demands.robust:
            return 1 / max(float(self.merit()(law)), 1e-12)
        return predicted_cost(law, self.fit.model, self.fit.weights) + self.fit.unseen_cost
