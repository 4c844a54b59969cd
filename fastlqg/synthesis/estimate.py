"""The three design methods, as functions of pooled moments."""

from typing import NamedTuple

import numpy as np

from .._checks import Weights
from .._linalg import least_squares, orthonormal_basis
from .._riccati import NO_REGULATOR, riccati
from .._types import Array
from ..data.pooling import Pool, Pooled
from ..direct.lqr import gain_along, optimal_responses
from ..direct.predictors import (
    FITTED,
    OneStep,
    closed_horizon_gain,
    instrumented_one_step,
    multi_step,
    one_step,
)
from ..errors import DataError

METHODS = ("direct", "paper", "identify")

_NOISE_FREE = 1e-11
_SAMPLES_PER_COEFFICIENT = 5


class Recipe(NamedTuple):
    method: str
    weights: Weights
    window: int  # steps in the regression behind K; all of T for the paper's method
    lags: int  # samples used as instruments; 0 if the state is exact
    about_origin: bool = False  # the paper's regression has no intercept


class Fit(NamedTuple):
    model: OneStep
    hidden_covariance: Array  # of the true state about the model's state
    noise_free: bool


def check_sample_count(pooled: Pooled, lags: int) -> None:
    """Exact data needs one sample for each coefficient; noisy data needs several."""
    m, n, p = map(len, pooled.names)
    unknowns = n + m + 1 + lags * (m + n + p)
    needed = _SAMPLES_PER_COEFFICIENT * (n + m + 1) + p + lags * (m + n + p)
    if pooled.samples >= needed:
        return
    u, x, y = pooled.columns
    rank = orthonormal_basis(pooled.take(x[-2], u[-1], x[-1], y[-1])).shape[1]
    if pooled.samples <= unknowns or rank > n + m:
        raise DataError(
            f"Too few samples: with n = {n}, m = {m} and p = {p}, design() needs at least {needed} "
            f"transitions (trajectories times steps); found {pooled.samples:.0f}. Record more "
            "trajectories, or longer ones."
        )


def fit_model(pooled: Pooled, recipe: Recipe) -> Fit:
    u, x, y = pooled.columns
    n = x.shape[1]
    if recipe.lags:
        model, predicted, hidden = instrumented_one_step(pooled)
    else:
        model, hidden = one_step(pooled), np.zeros((n, n))

    if recipe.method == "identify" and y.size:
        if recipe.lags:
            C = least_squares(predicted, pooled.take(y[-2]))
            rows = np.vstack([np.eye(n), C]) @ model.coefficients[:n]
            model = model._replace(coefficients=rows)
        else:
            states, outputs = (np.vstack([pooled.take(s[0]), pooled.take(s[1])]) for s in (x, y))
            C = least_squares(states, outputs)
            errors = outputs - states @ C.T
            Rv = errors.T @ errors / (2 * pooled.samples)
            model = OneStep.of_plant(model.A, model.B, C, model.covariance[:n, :n], Rv)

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
    noise_free = bool(np.all(noise <= _NOISE_FREE * spread))
    floor = (1e-8 * spread) ** 2 if noise_free else (1e-6 * noise) ** 2 + (1e-14 * spread) ** 2
    return Fit(model._replace(covariance=model.covariance + np.diag(floor)), hidden, noise_free)


def one_step_gain(model: OneStep, weights: Weights) -> Array:
    """Closing the horizon of a one-step window is solving the Riccati equation."""
    return riccati(model.A, model.B, *weights, NO_REGULATOR.format(FITTED))[0]


def fit_gain(pool: Pool, model: OneStep, recipe: Recipe) -> Array:
    if recipe.method == "paper":
        M = _paper_map(pool(recipe.window), recipe)
        return gain_along(*optimal_responses(M, recipe.weights), None)
    if recipe.window == 1:
        return one_step_gain(model, recipe.weights)
    M = multi_step(pool(recipe.lags + recipe.window), recipe.lags, noisy=recipe.lags > 0)
    return closed_horizon_gain(M, recipe.weights)


def _paper_map(pooled: Pooled, recipe: Recipe) -> Array:
    x = pooled.columns.x
    start, n = recipe.lags, x.shape[1]
    alike = pooled.constant()[x[0]]
    if not start and (alike.any() or orthonormal_basis(pooled.take(x[0])).shape[1] < n):
        start = min(n, recipe.window // 2)  # runs from rest have spread out by then
    if recipe.about_origin:
        rows = np.vstack([np.sqrt(pooled.samples) * pooled.mean, pooled.factor])
        pooled = pooled._replace(factor=rows, samples=pooled.samples + 1)
    return multi_step(pooled, start, noisy=recipe.lags > 0)
