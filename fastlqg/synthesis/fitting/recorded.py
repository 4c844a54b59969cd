"""A plant fitted on a recorded state, exact or with sensor noise."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array, Mask
from ...controllers.fitted import FittedPlant
from ...controllers.law import ControlLaw
from ...controllers.report import OperatingPoint
from ...data.columns import Columns
from ...data.pooling import Pool, Pooled
from ...direct.predictors import OneStep, instrumented_one_step, one_step
from ...errors import DataError
from ...lti.linalg import bartlett, beside, diagonal, solve_upper, square_root, times, triangular
from ...lti.riccati import ROUGH_RESIDUAL, riccati
from ..ensemble import Ensemble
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
_REPLICAS, _REPLICA_WORK = (10, 50), 1e8


class Regressed(NamedTuple):
    model: OneStep
    predicted_state: Array | None  # by the instruments, as columns of the pooled factor
    hidden_covariance: Array  # of the true state about the model's state
    noise_free: Mask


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
        if recipe.lags and recipe.demands.uses_uncertainty:
            needs += [Need("blocks", step, step, _affordable_replicas(evidence, recipe))]
        return needs

    def __init__(self, evidence: Evidence, recipe: Recipe) -> None:
        self.evidence, self.recipe, self.method = evidence, recipe, recipe.method.name
        self.pooled = _checked_pool(evidence, recipe.lags)
        check_dynamic_feedback(evidence, recipe.lags)
        if recipe.window > 1:
            check_open_loop(evidence, recipe.lags, recipe.method.regression)
        regressed = regress_step(self.pooled, recipe)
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

    def changes(self, count: int, rng: np.random.Generator) -> Array:
        if self.recipe.lags and len(spread := self._instrumented_spread):
            return np.tensordot(rng.standard_normal((count, len(spread))), spread, 1)
        u, x, _ = self.pooled.columns
        state = self.pooled.take(x[-2]) if self._predicted_state is None else self._predicted_state
        factor = triangular(beside(state, self.pooled.take(u[-1])))
        white = rng.standard_normal((count, *self.model.coefficients.shape[-2:]))
        spread = solve_upper(factor, np.eye(factor.shape[-1])).mT
        return times(self._noise_root, white, spread[..., None, :, :])

    @functools.cached_property
    def _noise_root(self) -> Array:
        return square_root(self.model.covariance)[..., None, :, :]

    @functools.cached_property
    def _instrumented_spread(self) -> Array:
        """By resampling, since sensor noise makes successive errors depend on each other."""
        most = _affordable_replicas(self.evidence, self.recipe)
        replicas = self.evidence.replicas(self.recipe.lags + 1, np.random.default_rng(0), most)
        models = [model.coefficients for _, model in self._refits(replicas.pools)]
        return _deviations(np.array(models), replicas.jackknife)

    def draws(self, count: int, rng: np.random.Generator) -> Ensemble:
        model, (size, regressors) = self.model, self.model.coefficients.shape[-2:]
        degrees = max(round(self.pooled.samples) - regressors, size)
        wishart = np.array([bartlett(size, degrees, rng).T for _ in range(count)])
        roots = times(self._noise_root, wishart)
        return Ensemble(
            model.coefficients[..., None, :, :] + self.changes(count, rng),
            times(roots, roots.mT) / degrees,
            self.weights.joint(),
            np.array(self.unseen_cost),
            model.n,
            self.measures_state,
        )

    def _refits(self, replicas: list[Pool]) -> Iterator[tuple[Pool, OneStep]]:
        for replica in replicas:
            try:
                model = regress_step(replica(self.recipe.lags + 1), self.recipe).model
            except DataError:
                continue
            yield replica, model

    def variation(self, rng: np.random.Generator) -> Variation:
        """How much the gain and the plant would change with other data of the same kind."""
        recipe, evidence, n = self.recipe, self.evidence, self.model.n
        if recipe.method.whole_runs:
            evidence = evidence.summarised  # a factor for each block would be too large
        replicas, jackknife = evidence.replicas(recipe.lags + recipe.window, rng)
        one_step = recipe.window == 1 and not recipe.method.whole_runs
        models, gains = [], np.full((len(replicas), *self.weights.S.T.shape), np.nan)
        for k, (replica, model) in enumerate(self._refits(replicas)):
            models.append(model.coefficients)
            if not one_step:
                with contextlib.suppress(DataError):
                    gains[k] = recipe.method.gain(replica, model, self._problem)
        coefficients, gains = np.array(models), gains[: len(models)]
        if one_step and models:
            A, B = coefficients[:, :n, :n], coefficients[:, :n, n:]
            gains = riccati(A, B, *self.weights, clean=ROUGH_RESIDUAL)[0]
        if (count := int((solved := ~np.isnan(gains[:, 0, 0])).sum())) < 2:
            return Variation(np.empty(0), np.empty(0), len(replicas))
        of_gain, of_model = (_deviations(v[solved], jackknife) for v in (gains, coefficients))
        return Variation(of_gain, of_model, len(replicas) - count)

    @functools.cached_property
    def held_out(self) -> Predictions | None:
        samples, lags = self.evidence.samples, self.recipe.lags
        if samples is None or samples.split is None or lags >= samples.split[0].T:
            return None
        training, rest = samples.split
        try:
            pooled = _checked_pool(training, lags)
            model = regress_step(pooled, self.recipe).model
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


def _affordable_replicas(evidence: Evidence, recipe: Recipe) -> int:
    width = (recipe.lags + 2) * (evidence.m + evidence.n + evidence.p)
    return int(np.clip(_REPLICA_WORK / width**3, *_REPLICAS))


def _deviations(values: Array, jackknife: bool) -> Array:
    if (count := len(values)) < 2:
        return values[:0]
    scale = np.sqrt((count - 1) / count if jackknife else 1 / (count - 1))
    return scale * (values - values.mean(axis=0))


def _checked_pool(evidence: Evidence, lags: int) -> Pooled:
    pooled = evidence.pooled(lags + 1)
    check_sample_count(pooled, lags)
    check_excitation(pooled, lags)
    return pooled


def regress_step(pooled: Pooled, recipe: Recipe) -> Regressed:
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
    spread = norms[..., np.concatenate([x[-1], y[-1]])]
    faint = np.abs(model.B) * norms[..., None, u[-1]] <= 1e-12 * spread[..., :n, None]
    if faint.all(axis=(-2, -1)).any():
        raise DataError(
            "The inputs' effect on the states is below round-off: they do not excite the plant, "
            "or it is unstable and has grown too far. Use larger inputs or a shorter T."
        )
    if not y.size:
        model, spread = model.measuring_state(), np.concatenate([spread, spread], axis=-1)
    # A trace of independent noise keeps the filter determined when sensors are exact or repeated.
    noise = np.sqrt(np.maximum(diagonal(model.covariance), 0))
    noise_free = np.all(noise <= NOISE_FREE * spread, axis=-1)
    floor = np.where(
        noise_free[..., None], (1e-8 * spread) ** 2, (1e-6 * noise) ** 2 + (1e-14 * spread) ** 2
    )
    covariance, each = model.covariance.copy("K"), np.arange(floor.shape[-1])
    covariance[..., each, each] += floor
    return Regressed(model._replace(covariance=covariance), predicted, hidden, noise_free)
