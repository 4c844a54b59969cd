"""Lower a predictor's errors by Levenberg and Marquardt's method."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._support.types import Array
from ...lti.linalg import nonzero
from ..predictor import Predictor
from .form import Form
from .likelihood import Likelihood, Quadratic, Score, Trace

_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 60  # most fits settle in the first few
_REFINING_WORK = 1e10  # multiply-adds, past which only the fewest steps are taken
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-11, 1e3  # on a unit diagonal
_SMALL_GAIN = 0.02  # of the deviance that chance alone explains
_ROUGH_GAIN = 3e-3  # of the errors' variance


class Refined(NamedTuple):
    predictor: Predictor
    deviance: float
    unknowns: float
    quadratic: Quadratic  # before the last step

    @property
    def form(self) -> Form:
        return self.quadratic.at.form

    @property
    def order(self) -> int:
        """Of the plant alone."""
        return self.predictor.order - self.form.disturbance_order

    def truncated(self) -> Predictor:
        at, n = self.quadratic.at, self.predictor.order
        # The last unknowns are a row of the output matrix, whose derivatives are [s, ..., 1].
        row = self.predictor.output.shape[1]
        moments = self.quadratic.curvature[-row:, -row:]
        moments = moments / nonzero(moments[-1, -1])
        states = moments[:n, :n] - np.outer(moments[-1, :n], moments[-1, :n])
        return at.predictor.truncated(states, at.seen.gramians[-1])


def criterion(fit: Score | Refined | None, price: float) -> float:
    return math.inf if fit is None else fit.deviance + price * fit.unknowns


def prices(samples: float) -> tuple[float, float]:
    """Of one unknown: Akaike's, which adds states, and Hannan and Quinn's, which drops some."""
    return 2.0, max(2.0, 2 * math.log(math.log(samples)))


def best_start(likelihood: Likelihood, predictors: list[Predictor]) -> Score | None:
    if len(predictors) > 1 and likelihood.scout is not None:
        found = best_start(likelihood.scout, predictors)
        predictors = [found.predictor] if found else []
    filtered = (likelihood.filtered(predictor, None, refit=True) for predictor in predictors)
    scores = [likelihood.score(at) for at in filtered if at]
    return min(
        (s for s in scores if np.isfinite(s.deviance)), key=lambda s: s.deviance, default=None
    )


def refined_from(likelihood: Likelihood, form: Form, *predictors: Predictor) -> Refined | None:
    likelihood = likelihood.under(form)
    start = best_start(likelihood, [form.imposed(one) for one in predictors])
    return None if start is None else refine(likelihood, start)


def trace_of(likelihood: Likelihood, fit: Refined) -> Trace:
    """As it stood before its last step."""
    return likelihood.under(fit.form).trace(fit.quadratic.at)


def attainable(quadratic: Quadratic) -> float:
    """The fall in the misfit that one step promises."""
    return float(quadratic.gradient @ _damped_step(quadratic, _FIRST_DAMPING))


def refine(likelihood: Likelihood, score: Score) -> Refined | None:
    """The covariance and the prior of the starts are held within a step, and refitted after it."""
    tolerance = (
        _SMALL_GAIN * score.predictor.unknowns
        + (_ROUGH_GAIN if likelihood.rough else 1e-12) * likelihood.samples
    )
    damping, refined = _FIRST_DAMPING, None
    limit = likelihood.work + _REFINING_WORK
    for steps in range(_MOST_ITERATIONS):
        if steps >= _FEWEST_ITERATIONS and likelihood.work > limit:
            break
        if (at := likelihood.filtered(score.predictor, score.prior, refit=True)) is None:
            break
        quadratic = likelihood.quadratic(at)
        refined = Refined(score.predictor, score.deviance, score.unknowns, quadratic)
        while damping < _MOST_DAMPING:
            step = _damped_step(quadratic, damping)
            promised = step @ (2 * quadratic.gradient - quadratic.curvature @ step)
            trial = likelihood.filtered(quadratic.moved(step), at.starts.prior, refit=False)
            if trial and (found := likelihood.score(trial)).misfit < quadratic.misfit:
                break
            if 0 < promised < tolerance:
                return refined
            damping *= 10
        else:
            break
        gained, score = quadratic.misfit - found.misfit, found
        refined = Refined(score.predictor, score.deviance, score.unknowns, quadratic)
        if gained < tolerance:
            break
        quality = gained / promised
        damping = max(
            damping * (0.1 if quality > 0.6 else 3 if quality < 0.3 else 1), _LEAST_DAMPING
        )
    return refined


def _damped_step(quadratic: Quadratic, damping: float) -> Array:
    """Zero if round-off leaves the damped curvature indefinite."""
    sizes = quadratic.curvature.diagonal()
    # A disturbance's start all but absorbs some of its unknowns, which would then go undamped.
    scale = np.sqrt(nonzero(np.maximum(sizes, np.median(sizes) * bool(quadratic.at.form.modes))))
    matrix = quadratic.curvature / scale / scale[:, None]
    matrix.flat[:: len(scale) + 1] += damping
    _, step, failed = lapack.dposv(matrix.T, quadratic.gradient / scale, overwrite_a=True)
    return np.zeros_like(scale) if failed else step / scale
