"""The three methods for a recorded state, as functions of pooled moments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Weights
from ..._types import Array
from ...data.pooling import Pool, Pooled
from ...direct.lqr import gain_along, optimal_responses
from ...direct.predictors import OneStep, closed_horizon_gain, multi_step, one_step_gain
from ...lti.linalg import above, least_squares, orthonormal_basis, times


class GainProblem(NamedTuple):
    weights: Weights
    window: int  # steps in the regression behind K
    lags: int  # samples used as instruments; 0 if the state is exact
    about_origin: Any  # the paper's regression has no intercept; for a stack, a mask


class Method(NamedTuple):
    name: str
    gain: Callable[[Pool, OneStep, GainProblem], Array]
    # From the fit and, if the state is noisy, the instruments' prediction of it.
    structure: Callable[[OneStep, Pooled, Array | None], OneStep] = lambda model, *_: model
    takes_window: bool = False
    whole_runs: bool = False  # its window is all of T, and its horizon is cut there
    regression: str = "a window of several steps"  # for messages


def _closed_horizon(pool: Pool, model: OneStep, problem: GainProblem) -> Array:
    weights, window, lags, _ = problem
    if window == 1:
        return one_step_gain(model, weights)
    return closed_horizon_gain(multi_step(pool(lags + window), lags, noisy=lags > 0), weights)


def _theorem(pool: Pool, _: OneStep, problem: GainProblem) -> Array:
    pooled = pool(problem.window)
    x = pooled.columns.x
    start, n = problem.lags, x.shape[1]
    alike = pooled.constant()[..., x[0]]
    if not start and (alike.any() or orthonormal_basis(pooled.take(x[0])).shape[-1] < n):
        start = min(n, problem.window // 2)  # runs from rest have spread out by then
    level = np.sqrt(pooled.samples) * pooled.mean * np.asarray(problem.about_origin)[..., None]
    pooled = pooled._replace(factor=above(level[..., None, :], pooled.factor))
    M = multi_step(pooled, start, problem.lags > 0, intercept=not np.all(problem.about_origin))
    return gain_along(*optimal_responses(M, problem.weights), None)


def output_matrix(pooled: Pooled, predicted: Array | None) -> tuple[Array, Array | None]:
    """C by least squares and, if the state is exact, the covariance of what it leaves."""
    _, x, y = pooled.columns
    if predicted is not None:
        return least_squares(predicted, pooled.take(y[-2])), None
    states, outputs = (above(pooled.take(s[0]), pooled.take(s[1])) for s in (x, y))
    C = least_squares(states, outputs)
    errors = outputs - times(states, C.mT)
    return C, times(errors.mT, errors) / (2 * pooled.samples)


def _through_output_matrix(model: OneStep, pooled: Pooled, predicted: Array | None) -> OneStep:
    n = model.n
    C, Rv = output_matrix(pooled, predicted)
    if Rv is None:
        return model._replace(
            coefficients=times(above(np.eye(n), C), model.coefficients[..., :n, :])
        )
    return OneStep.of_plant(model.A, model.B, C, model.covariance[..., :n, :n], Rv)


METHODS = {
    method.name: method
    for method in (
        Method("direct", _closed_horizon, takes_window=True),
        Method("paper", _theorem, whole_runs=True, regression="the paper's method"),
        Method("identify", _closed_horizon, _through_output_matrix),
    )
}
