"""A plant whose state is learned from its inputs and measurements."""

import copy
import dataclasses
import functools

import numpy as np

from ..._limits import MAX_ORDER, MAX_UNKNOWNS
from ..._types import Array
from ...controllers.fitted import FittedPlant, forecast
from ...controllers.law import ControlLaw
from ...controllers.report import OperatingPoint
from ...data.names import Names
from ...data.records import samples_of
from ...direct.predictors import one_step_gain
from ...errors import DataError, LimitError
from ..ensemble import Ensemble
from ..evidence import Evidence, Need
from ..recipe import Recipe
from .fit import HELD_OUT_STEPS, NO_EQUILIBRIUM, Fit, Predictions
from .learning.channels import Measured, measured_channels
from .learning.equilibrium import equilibrium
from .learning.history import SAMPLES_PER_COEFFICIENT, History, compact, compacts, longest_past
from .learning.likelihood import Likelihood
from .learning.order import Candidate, best_for, fit_order, plausible_orders
from .learning.predictor import Predictor
from .learning.problem import Task
from .learning.spread import Spread, slopes
from .refusals import check_computed_inputs, check_inputs_apart, check_varied

_HELD_OUT_SAMPLES = 20_000
_NOISE_FREE = (
    "The data is free of noise, so no filter is optimal. Record with the noise that the controller "
    "will meet."
)


class LearnedFit(Fit):
    method, measures_state = "learned", False

    @staticmethod
    def needs(evidence: Evidence, recipe: Recipe, report: bool) -> list[Need]:
        if compacts(evidence):
            return [Need("pooled", evidence.T), *[Need("training", evidence.T)] * report]
        steps = 1, _past(evidence, recipe.order) + 1
        return [Need("whole", evidence.T), *(Need("pooled", one) for one in steps)]

    def __init__(self, evidence: Evidence, recipe: Recipe) -> None:
        self.evidence, order = evidence, recipe.order
        self._measured, self.history, self.likelihood = _prepare(evidence, order)
        if order is None:
            most = _largest_order(self.history, self.likelihood)
            self.candidates = plausible_orders(self.history, self.likelihood, most)
        else:
            self.candidates = [Candidate(fit_order(self.history, self.likelihood, order), None)]
        self._held_out = functools.cache(functools.partial(_held_out, evidence))
        self._spreads = {
            one.refined.predictor.order: Spread(one.refined, self.likelihood.samples)
            for one in self.candidates
        }
        self._weigh(recipe)

    def reweighed(self, recipe: Recipe) -> "LearnedFit":
        other = copy.copy(self)
        other._weigh(recipe)
        return other

    def _weigh(self, recipe: Recipe) -> None:
        """All that depends on the weights."""
        evidence, self.recipe, self.notes = self.evidence, recipe, []
        self.task = Task.of(self._measured, evidence, recipe.weights)
        self.refined, self.support = best_for(self.task, self.candidates, self.likelihood.samples)
        self.predictor = self.refined.predictor
        self.spread = self._spreads[self.predictor.order]
        self.notes += [_NOISE_FREE] * self.predictor.noise_free
        self.model, self.weights, self.unseen_cost = self.task.problem(self.predictor)
        states = tuple(f"state {k + 1}" for k in range(self.model.n))
        self.names = Names(evidence.names.u, states, evidence.names.y or evidence.names.x)
        places = {"x": self.task.weighed, "y": self.task.sensed}
        u0, self.channels_point, exists = equilibrium(
            self.predictor, self._measured, recipe.fixed, places
        )
        self.notes += [NO_EQUILIBRIUM] * (not exists)
        self.point = OperatingPoint(
            u0, np.zeros(self.model.n), self.channels_point[self.task.sensed]
        )

    def gain(self) -> Array:
        return one_step_gain(self.model, self.weights)

    def changes(self, count: int, rng: np.random.Generator) -> Array:
        nearby = self.spread.nearby(count, rng)
        return slopes(np.array([self.task.problem(one).model.coefficients for one in nearby]))

    def draws(self, count: int, rng: np.random.Generator) -> Ensemble:
        """Of every plausible order, in proportion to its support."""
        support = np.cumsum([one.support or 1.0 for one in self.candidates])
        counts = np.diff(np.round(count * support / support[-1]).astype(int), prepend=0)
        shares = zip(self._spreads.values(), counts, strict=True)
        drawn = (one for spread, share in shares if share for one in spread.drawn(share, rng))
        return Ensemble.of([self.task.problem(one) for one in drawn])

    def plant(self, law: ControlLaw) -> FittedPlant:
        own = _as_plant(self.predictor, self.task.measured, self.evidence)
        measured, sensed = self.task.measured, self.task.sensed
        return dataclasses.replace(
            own,
            C=measured.mixing[sensed] @ self.predictor.C,
            L=law.filter_gain[: self.predictor.order],
            innovation_covariance=law.innovation_covariance,
            y_mean=(measured.mean + measured.mixing @ self.predictor.output[:, -1])[sensed],
            outputs=self.names.y,
        )

    @property
    def held_out(self) -> Predictions | None:
        return self._held_out(self.predictor.order)


def _held_out(evidence: Evidence, order: int) -> Predictions | None:
    samples = evidence.samples
    if samples is None or samples.split is None:
        return None
    training, rest = samples.split
    try:
        measured, history, likelihood = _prepare(training, order)
        plant = _as_plant(fit_order(history, likelihood, order).predictor, measured, training)
    except DataError:
        return None
    records = rest.records(_HELD_OUT_SAMPLES)
    lengths = np.diff(records.first_sample)
    if (steps := min(HELD_OUT_STEPS, int(lengths.max(initial=0)) // 2)) < 1:
        return None
    kept = measured.channels.measured
    found = np.tile(samples_of(records, kept), (steps + 1, 1, 1))  # by steps ahead
    forecast(plant, records, kept, enumerate(found[1:], 1), records.first_sample[:-1])
    # The filter needs some samples to find the state, as the regression did.
    settling = min(max(history.lags, order), int(lengths.max()) // 3)
    bounds = zip(records.first_sample, lengths, strict=False)
    origins = np.concatenate([first + np.arange(settling, size - steps) for first, size in bounds])
    windows = origins[:, None] + np.arange(steps + 1)
    return Predictions(plant.outputs, found[0][windows], found[np.arange(steps + 1), windows])


def _past(evidence: Evidence, order: int | None) -> int:
    """A given order bounds the delay, so a shorter past will do."""
    if order is None:
        return longest_past(evidence)
    usual = min(longest_past(evidence), 3 * order + 12)
    return longest_past(evidence, max(usual, order // max(evidence.n, evidence.p) + 2))


def _prepare(evidence: Evidence, order: int | None) -> tuple[Measured, History, Likelihood]:
    evidence = compact(evidence)
    if (lags := _past(evidence, order)) < 2:
        channels = evidence.m + evidence.n + evidence.p
        raise DataError(
            f"Too few samples to learn a state: {channels} channels need at least "
            f"{3 * SAMPLES_PER_COEFFICIENT * channels} windows of 3 steps; found "
            f"{evidence.count(3)}. Record more, or longer runs."
        )
    single, pooled = evidence.pooled(1), evidence.pooled(lags + 1)
    check_varied(single, 0)
    check_inputs_apart(single, 0)
    check_computed_inputs(pooled, lags)
    measured = measured_channels(single)
    history = History(pooled, measured.channels)
    likelihood = Likelihood(evidence.records(), measured.channels)
    if order is not None and order > (most := _largest_order(history, likelihood)):
        if order > _order_limit(history.m, history.q):
            raise LimitError(
                f"With {history.m} input(s) and {history.q} measured channel(s), a learned state "
                f"is limited to order {_order_limit(history.m, history.q)}; found {order}."
            )
        raise DataError(
            f"Too few samples, or runs too short, for order {order}: this data supports at most "
            f"order {most}. Record more, or lower the order."
        )
    return measured, history, likelihood


def _order_limit(m: int, q: int) -> int:
    return min(MAX_ORDER, MAX_UNKNOWNS // (m + 3 * q + 1))


def _largest_order(history: History, likelihood: Likelihood) -> int:
    m, q = history.m, history.q
    affordable = int(likelihood.samples * q / (SAMPLES_PER_COEFFICIENT * (m + 2 * q)))
    return max(1, min(_order_limit(m, q), (history.longest - 1) * q, affordable))


def _as_plant(predictor: Predictor, measured: Measured, evidence: Evidence) -> FittedPlant:
    """With every distinct measured channel as an output."""
    kept, centre, spread = measured.channels
    scale, names = spread[measured.m :], (*evidence.names.x, *evidence.names.y)
    return FittedPlant(
        A=predictor.A,
        B=predictor.B / measured.u_spread,
        C=scale[:, None] * predictor.C,
        L=predictor.L / scale,
        innovation_covariance=predictor.covariance * np.outer(scale, scale),
        drift=predictor.drift,
        u_mean=measured.u_mean,
        y_mean=centre[measured.m :] + scale * predictor.output[:, -1],
        state_spread=np.ones(predictor.order),
        dt=evidence.dt,
        inputs=evidence.names.u,
        outputs=tuple(names[k] for k in kept),
    )
