"""A plant fitted on a recorded state, exact or with sensor noise."""

import functools
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...controllers.fitted import FittedPlant
from ...controllers.law import ControlLaw
from ...controllers.report import OperatingPoint
from ...data.columns import Columns
from ...data.pooling import Pooled
from ...direct.predictors import OneStep, instrumented_one_step, one_step
from ...errors import DataError
from ..evidence import Evidence, Need
from ..recipe import Recipe
from .equilibrium import Equilibria
from .fit import HELD_OUT_STEPS, NO_EQUILIBRIUM, Fit, Predictions
from .methods import GainProblem, output_matrix
from .refusals import (
    check_dynamic_feedback,
    check_excitation,
    check_open_loop,
    check_sample_count,
    feedback_lags,
    open_loop_steps,
)

NOISE_FREE = 1e-11


class Regressed(NamedTuple):
    model: OneStep
    predicted_state: Array | None  # by the instruments, as columns of the pooled factor
    hidden_covariance: Array  # of the true state about the model's state
    noise_free: bool


class Variation(NamedTuple):
    """Deviations whose sum of outer products is the sampling covariance; empty if unknown."""

    gains: Array  # (replicas, m, n)
    coefficients: Array  # (replicas, n + p, n + m)
    failures: int


class RecordedFit(Fit):
    @staticmethod
    def needs(evidence: Evidence, recipe: Recipe, report: bool) -> list[Need]:
        step, longest = recipe.lags + 1, recipe.lags + recipe.window
        whole = [step, min(longest, evidence.T), max(feedback_lags(evidence), 0) + 1]
        whole += [open_loop_steps(evidence, recipe.lags)] * (recipe.window > 1)
        needs = [Need("pooled", steps) for steps in whole]
        if report:
            needs += [Need("training", step), Need("held out", min(HELD_OUT_STEPS, evidence.T))]
        if report and not recipe.method.whole_runs:
            needs += [Need("blocks", steps, longest) for steps in (step, longest)]
        return needs

    def __init__(self, evidence: Evidence, recipe: Recipe) -> None:
        self.evidence, self.recipe, self.method = evidence, recipe, recipe.method.name
        self.pooled = _checked_pool(evidence, recipe.lags)
        check_dynamic_feedback(evidence, recipe.lags)
        if recipe.window > 1:
            check_open_loop(evidence, recipe.lags, recipe.method.regression)
        regressed = _regress(self.pooled, recipe)
        self.model, self.weights, self.notes = regressed.model, recipe.weights, []
        self.unseen_cost = max(0.0, float(np.sum(self.weights.Q * regressed.hidden_covariance)))
        self._predicted_state = regressed.predicted_state
        self.measures_state = not evidence.p
        self.names = evidence.names if evidence.p else evidence.names._replace(y=evidence.names.x)
        if regressed.noise_free and evidence.p:
            self.notes.append(
                "The data is free of noise, so no filter is optimal. This one weighs every "
                "channel by its spread."
            )
        self.point, about_origin = self._operating_point()
        self._problem = GainProblem(self.weights, recipe.window, recipe.lags, about_origin)

    def _operating_point(self) -> tuple[OperatingPoint, bool]:
        """And whether it is the origin, because the data is centred there."""
        equilibria, fixed = Equilibria(self.pooled, self.model), self.recipe.fixed
        if not fixed and equilibria.centred_on_origin(self.evidence.effective_N, self.evidence.T):
            return equilibria.origin(), True
        point, exists = equilibria.nearest(fixed)
        self.notes += [] if exists else [NO_EQUILIBRIUM]
        return point, False

    def gain(self) -> Array:
        return self.recipe.method.gain(self.evidence.pooled, self.model, self._problem)

    def plant(self, law: ControlLaw) -> FittedPlant:
        pooled, model = self.pooled, self.model
        u, x, y = pooled.columns
        C = output_matrix(pooled, self._predicted_state)[0] if y.size else np.eye(model.n)
        return FittedPlant(
            A=model.A,
            B=model.B,
            C=C,
            L=model.A @ law.filter_gain,
            innovation_covariance=law.innovation_covariance,
            drift=pooled.mean[x[-1]] - pooled.mean[x[-2]],
            u_mean=pooled.mean[u[-1]],
            y_mean=pooled.mean[(y if y.size else x)[-2]],
            state_spread=pooled.spread()[x[-2]],
            dt=self.evidence.dt,
            inputs=self.names.u,
            outputs=self.names.y,
        )

    def variation(self, rng: np.random.Generator) -> Variation:
        """How much the gain and the plant would change with other data of the same kind."""
        recipe, evidence = self.recipe, self.evidence
        if recipe.method.whole_runs:
            evidence = evidence.summarised  # a factor for each block would be too large
        replicas, jackknife = evidence.replicas(recipe.lags + recipe.window, rng)
        gains, coefficients = [], []
        for replica in replicas:
            try:
                model = _regress(replica(recipe.lags + 1), recipe).model
                gains.append(recipe.method.gain(replica, model, self._problem))
            except DataError:
                continue
            coefficients.append(model.coefficients)
        count = len(gains)
        if count < 2:
            return Variation(np.empty(0), np.empty(0), len(replicas))
        scale = np.sqrt((count - 1) / count if jackknife else 1 / (count - 1))
        of_gain, of_model = (scale * (v - np.mean(v, axis=0)) for v in (gains, coefficients))
        return Variation(of_gain, of_model, len(replicas) - count)

    @functools.cached_property
    def held_out(self) -> Predictions | None:
        samples, lags = self.evidence.samples, self.recipe.lags
        if samples is None or samples.split is None or lags >= samples.split[0].T:
            return None
        training, rest = samples.split
        try:
            pooled = _checked_pool(training, lags)
            model = _regress(pooled, self.recipe).model
        except DataError:
            return None
        steps, m, n = min(HELD_OUT_STEPS, rest.T), training.m, training.n
        rows = rest.windows(steps)
        u, x, _ = Columns.of(steps, m, n, training.p)
        offset = Equilibria(pooled, model).predict(np.zeros(n + m))[:n]
        predicted = rows[:, x]
        for t in range(steps):
            predicted[:, t + 1] = predicted[:, t] @ model.A.T + rows[:, u[t]] @ model.B.T + offset
        return Predictions(self.names.x, rows[:, x], predicted)


def _checked_pool(evidence: Evidence, lags: int) -> Pooled:
    pooled = evidence.pooled(lags + 1)
    check_sample_count(pooled, lags)
    check_excitation(pooled, lags)
    return pooled


def _regress(pooled: Pooled, recipe: Recipe) -> Regressed:
    u, x, y = pooled.columns
    n = x.shape[1]
    predicted: Array | None
    if recipe.lags:
        model, predicted, hidden = instrumented_one_step(pooled)
    else:
        model, predicted, hidden = one_step(pooled), None, np.zeros((n, n))
    if y.size:
        model = recipe.method.structure(model, pooled, predicted)

    norms = pooled.spread()
    spread = norms[np.concatenate([x[-1], y[-1]])]
    if not np.any(np.abs(model.B) * norms[u[-1]] > 1e-12 * spread[:n, None]):
        raise DataError(
            "The inputs' effect on the states is below round-off: they do not excite the plant, "
            "or it is unstable and has grown too far. Use larger inputs or a shorter T."
        )
    if not y.size:
        model, spread = model.measuring_state(), np.tile(spread, 2)
    # A trace of independent noise keeps the filter determined when sensors are exact or repeated.
    noise = np.sqrt(np.maximum(model.covariance.diagonal(), 0))
    noise_free = bool(np.all(noise <= NOISE_FREE * spread))
    floor = (1e-8 * spread) ** 2 if noise_free else (1e-6 * noise) ** 2 + (1e-14 * spread) ** 2
    model = model._replace(covariance=model.covariance + np.diag(floor))
    return Regressed(model, predicted, hidden, noise_free)
