"""A plant whose state is learned from its inputs and measurements."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._support.limits import MAX_ORDER, MAX_UNKNOWNS
from .._support.once import once
from .._support.types import Array
from ..data.names import Names
from ..data.records import samples_of
from ..errors import DataError, LimitError
from ..lti.system import StateSpace
from .arx import SAMPLES_PER_ARX_COEFFICIENT, ArxModels, compact, past_for
from .channels import Measured, Wiring, measured_channels
from .estimate import HELD_OUT_STEPS, Equilibrium, Estimate, OperatingPoint
from .evidence import Evidence
from .forecast import forecast
from .learning.equilibrium import nearest_equilibrium
from .learning.likelihood import Likelihood
from .learning.order import fit_order, plausible_orders
from .learning.refine import Refined
from .learning.spread import Spread
from .plant import FittedPlant
from .predictor import Predictor
from .refusals import check_computed_inputs, check_inputs_apart, check_varied
from .responses import PAIRS, Predictions, slopes, standard_error
from .structure import Structure

_HELD_OUT_SAMPLES = 20_000  # their error is then good to 1%
_NO_FILTER_IS_BEST = (
    "The data is free of noise, so no filter is optimal. Record with the noise that the controller "
    "will meet."
)


def fit_learned(evidence: Evidence, structure: Structure) -> list[Estimate]:
    """One for each plausible order, the likeliest first."""
    measured, models, likelihood = _prepare(evidence, structure.order)
    found: Sequence[tuple[Refined, float | None]]
    if structure.order is None:
        found = plausible_orders(models, likelihood, _largest_order(models, likelihood))
    else:
        found = [(fit_order(models, likelihood, structure.order), None)]
    return [
        LearnedEstimate(
            evidence, measured, Spread(refined, likelihood.samples), support, models.lags
        )
        for refined, support in found
    ]


class LearnedEstimate(Estimate):
    """`past` is the number of samples that help to predict the next."""

    def __init__(
        self,
        evidence: Evidence,
        measured: Measured,
        spread: Spread,
        support: float | None,
        past: int,
    ) -> None:
        self.evidence, self.measured, self._spread = evidence, measured, spread
        self.predictor, self.support, self.past = spread.predictor, support, past
        self.system, self.wiring = measured.in_units(self.predictor.system()), Wiring.of(evidence)
        states = tuple(f"state {k + 1}" for k in range(self.system.n))
        self.names = Names(evidence.names.u, states, evidence.names.y or evidence.names.x)
        self.notes = (_NO_FILTER_IS_BEST,) if self.predictor.noise_free else ()
        self.complexity = self.predictor.unknowns / spread.samples
        self.sees_every_mode = not (evidence.n and evidence.p)  # it was learned from its sensors

    @once
    def nearby(self, pairs: int, seed: int) -> StateSpace:
        predictors = self._spread.nearby(pairs, np.random.default_rng(seed))
        return self.measured.in_units(predictors.system())

    def draws(self, count: int, rng: np.random.Generator) -> StateSpace:
        return self.measured.in_units(self._spread.drawn(count, rng).system())

    def deviations(self) -> tuple[StateSpace, StateSpace]:
        sensing = self.measured.mixing[self.wiring.sensed]
        own, nearby = (
            StateSpace.of(one.A, one.B, sensing @ one.C)
            for one in (self.predictor, self._spread.nearby(PAIRS, np.random.default_rng(0)))
        )
        return own, own._replace(coefficients=slopes(nearby.coefficients) / math.sqrt(PAIRS))

    @functools.cached_property
    def response_error(self) -> float:
        """Its standard error over its size, with every channel in units of its spread."""
        kept, _, spread = self.measured.channels
        units = self.measured.u_spread / spread[self.measured.m :, None]
        own, nearby = (one[..., kept, :] * units for one in self.responses.gains)
        # Weighed as the cost is, by frequency and not by decade; an integrator counts as at most 1.
        size, error = (np.sum(G**2, axis=(1, 2)) for G in (np.abs(own), standard_error(nearby)))
        weight = np.gradient(self.responses.angles) / (1 + size)
        return math.sqrt(weight @ error / max(weight @ size, 1e-300))

    def equilibrium(self, fixed: Mapping[str, Array]) -> Equilibrium:
        sensed, weighed, _ = self.wiring
        assert weighed is not None
        places = {"x": weighed, "y": sensed}
        u, channels, exists = nearest_equilibrium(self.predictor, self.measured, fixed, places)
        point = OperatingPoint(u, np.zeros(self.system.n), channels[sensed])
        return Equilibrium(point, channels, exists)

    def plant(self, filter_gain: Array, innovation_covariance: Array) -> FittedPlant:
        measured, sensed = self.measured, self.wiring.sensed
        return dataclasses.replace(
            _as_plant(self.predictor, measured, self.evidence),
            C=measured.mixing[sensed] @ self.predictor.C,
            L=filter_gain[: self.system.n],
            innovation_covariance=innovation_covariance,
            y_mean=(measured.mean + measured.mixing @ self.predictor.output[:, -1])[sensed],
            outputs=self.names.y,
        )

    @functools.cached_property
    def held_out(self) -> Predictions | None:
        return _held_out(self.evidence, self.system.n)


def _held_out(evidence: Evidence, order: int) -> Predictions | None:
    samples = evidence.samples
    if samples is None or samples.split is None:
        return None
    training, rest = samples.split
    try:
        measured, models, likelihood = _prepare(training, order)
        plant = _as_plant(fit_order(models, likelihood, order).predictor, measured, training)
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
    settling = min(max(models.lags, order), int(lengths.max()) // 3)
    bounds = zip(records.first_sample, lengths, strict=False)
    origins = np.concatenate([first + np.arange(settling, size - steps) for first, size in bounds])
    windows = origins[:, None] + np.arange(steps + 1)
    return Predictions(plant.outputs, found[0][windows], found[np.arange(steps + 1), windows])


def _prepare(evidence: Evidence, order: int | None) -> tuple[Measured, ArxModels, Likelihood]:
    evidence = compact(evidence)
    if (lags := past_for(evidence, order)) < 2:
        channels = evidence.m + evidence.n + evidence.p
        raise DataError(
            f"Too few samples to learn a state: {channels} channels need at least "
            f"{3 * SAMPLES_PER_ARX_COEFFICIENT * channels} windows of 3 steps; found "
            f"{evidence.count(3)}. Record more, or longer runs."
        )
    single, pooled = evidence.pooled(1), evidence.pooled(lags + 1)
    check_varied(single, 0)
    check_inputs_apart(single, 0)
    check_computed_inputs(pooled, lags)
    measured = measured_channels(single)
    models = ArxModels(pooled, measured.channels)
    likelihood = Likelihood(evidence.records(), measured.channels)
    if order is not None and order > (most := _largest_order(models, likelihood)):
        if order > _order_limit(models.m, models.q):
            raise LimitError(
                f"With {models.m} input(s) and {models.q} measured channel(s), a learned state "
                f"is limited to order {_order_limit(models.m, models.q)}; found {order}."
            )
        raise DataError(
            f"Too few samples, or runs too short, for order {order}: this data supports at most "
            f"order {most}. Record more, or lower the order."
        )
    return measured, models, likelihood


def _order_limit(m: int, q: int) -> int:
    return min(MAX_ORDER, MAX_UNKNOWNS // (m + 3 * q + 1))


def _largest_order(models: ArxModels, likelihood: Likelihood) -> int:
    m, q = models.m, models.q
    affordable = int(likelihood.samples * q / (SAMPLES_PER_ARX_COEFFICIENT * (m + 2 * q)))
    return max(1, min(_order_limit(m, q), (models.longest - 1) * q, affordable))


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
