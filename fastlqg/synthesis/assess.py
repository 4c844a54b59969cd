"""Build the report on a designed controller."""

import math

import numpy as np

from .._linalg import column_norms, spectral_radius
from .._riccati import stage_cost, stein
from .._types import Array
from ..controllers.law import ControlLaw
from ..controllers.record import Record
from ..controllers.report import HeldOutFit, Report
from ..data.pooling import Pooled, transitions
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..direct.dependence import dependence
from ..direct.predictors import OneStep
from ..errors import DataError
from .assumptions import check_assumptions
from .estimate import Fit, Recipe, one_step_gain
from .held_out import held_out_predictions
from .loop import loop_matrix, margins, predicted_cost
from .resample import FEWEST_RUNS, Variation, variation

_PLANTS = 500
_UNCERTAIN_GAIN = 0.25
_COSTLY = 0.01
_LOW_EXCITATION, _NO_EXCITATION = 0.15, 0.02
_CLEAR_EFFECT = 10.0  # standard errors
_UNSETTLED = 0.05
_WORSE_THAN_HOLDING = 1.25

UNSTABLE_ON_FIT = (
    "The loop is likely unstable: it is unstable even with the plant fitted to the data."
)


def assess(
    data: Trajectories | Summary,
    source: Trajectories | Summary,
    pooled: Pooled,
    fit: Fit,
    recipe: Recipe,
    record: Record,
    notes: list[str],
) -> Report:
    """`source` is `data`, or its summary if the method needed one."""
    law, model, rng = record.law, fit.model, np.random.default_rng(0)
    u, x, _ = pooled.columns
    changes = variation(source, recipe, rng)
    stderr = np.sqrt(np.sum(changes.gains**2, axis=0)) if changes.gains.size else law.K + math.inf
    units = pooled.spread()[x[-2]] / pooled.spread()[u[-1]][:, None]
    size = np.linalg.norm(law.K * units)
    relative_error = float(np.linalg.norm(stderr * units) / size) if size else 0.0
    poles = np.linalg.eigvals(loop_matrix(law, model.coefficients)).astype(complex)
    poles = poles[np.argsort(-np.abs(poles))][: data.n if record.measures_state else None]
    stable_share = _stable_share(law, model.coefficients, changes, rng)
    findings = check_assumptions(data, recipe)
    predictions = held_out_predictions(data, recipe) if isinstance(data, Trajectories) else None
    held_out = predictions.fit() if predictions else None

    warnings = [
        *_excitation_warnings(pooled, findings.excitation, relative_error),
        *findings.warnings,
        *_horizon_warnings(fit, recipe),
        *_stability_warnings(abs(poles[0]), stable_share, changes),
        *_fit_warnings(held_out),
    ]
    if relative_error > _UNCERTAIN_GAIN and _cost_of_error(law.K, model, recipe, changes) > _COSTLY:
        warnings.append(
            f"The gain is uncertain: its standard error is {relative_error:.0%} of its size. "
            "Record more data, or excite the plant harder."
        )
    regressors = pooled.take(x[-2], u[-1])
    hidden_cost = max(0.0, float(np.sum(recipe.weights.Q * fit.hidden_covariance)))
    gain_margin, phase_margin = margins(law, model)
    return Report(
        method=recipe.method,
        N=data.N,
        T=data.T,
        transitions=transitions(data),
        dt=data.dt,
        names=record.names,
        operating_point=record.operating_point,
        K=law.K.copy(),
        K_stderr=stderr,
        relative_error=relative_error,
        excitation=findings.excitation,
        condition_number=float(np.linalg.cond(regressors / column_norms(regressors))),
        predicted_cost=predicted_cost(law, model, recipe.weights) + hidden_cost,
        poles=poles,
        gain_margin=gain_margin,
        phase_margin=phase_margin,
        stable_share=stable_share,
        fit=held_out,
        warnings=tuple(warnings),
        notes=(*getattr(data, "notes", ()), *notes),
    )


def _cost_of_error(K: Array, model: OneStep, recipe: Recipe, changes: Variation) -> float:
    """Expected excess of the state-feedback cost. It is small if a gain is merely near zero."""
    closed, noise = model.A - model.B @ K, model.covariance[: model.n, : model.n]
    if not changes.gains.size or spectral_radius(closed) >= 1:
        return 0.0  # other warnings cover these
    P = stein(closed.T, stage_cost(K, *recipe.weights))
    weighted = (recipe.weights.R + model.B.T @ P @ model.B) @ changes.gains @ stein(closed, noise)
    optimal = float(np.sum(P * noise))
    return float(np.sum(weighted * changes.gains)) / optimal if optimal > 0 else 0.0


def _stable_share(
    law: ControlLaw, coefficients: Array, changes: Variation, rng: np.random.Generator
) -> float:
    if not changes.coefficients.size:
        return 0.0
    count = len(changes.coefficients)
    # Student's t, because the covariance is itself estimated from few replicas.
    tails = np.sqrt((count - 1) / rng.chisquare(count - 1, (_PLANTS, 1)))
    stable = 0
    for mixtures in np.array_split(tails * rng.standard_normal((_PLANTS, count)), 20):
        plants = coefficients + np.tensordot(mixtures, changes.coefficients, 1)
        stable += int(np.sum(np.abs(np.linalg.eigvals(loop_matrix(law, plants))).max(axis=1) < 1))
    return stable / _PLANTS


def _excitation_warnings(pooled: Pooled, excitation: Array, relative_error: float) -> list[str]:
    u, x, _ = pooled.columns
    warnings, costly = [], _UNCERTAIN_GAIN / 2 < relative_error < math.inf
    for k, name in enumerate(pooled.names.u):
        others = pooled.take(x[-2], np.delete(u[-1], k))
        effect = dependence(pooled.take(x[-1]), pooled.take(u[-1, [k]]), others, pooled.samples)
        if excitation[k] < (_LOW_EXCITATION if costly else _NO_EXCITATION):
            warnings.append(
                f"Weak excitation: only {excitation[k]:.2%} of the input {name!r} is new at each "
                "step; the rest follows from earlier samples. Add a faster random signal to it, "
                "or decimate an oversampled log."
            )
        elif costly and effect.strength * pooled.samples < _CLEAR_EFFECT**2:
            warnings.append(
                f"Weak excitation: the effect of the input {name!r} barely stands out of the "
                "noise. Use a larger signal, or record more."
            )
    return warnings


def _horizon_warnings(fit: Fit, recipe: Recipe) -> list[str]:
    """The other methods close the horizon, so only the paper's can be cut short."""
    if recipe.method != "paper":
        return []
    try:
        best = one_step_gain(fit.model, recipe.weights)
    except DataError:
        return []
    radius, steps = spectral_radius(fit.model.A - fit.model.B @ best), recipe.window - recipe.lags
    if radius**steps < _UNSETTLED:
        return []
    return [
        f"The horizon is too short for the paper's method: the optimal loop takes about "
        f"{math.log(_UNSETTLED) / math.log(radius):,.0f} steps to settle, and the data gives "
        f"{steps}. Use method='direct', which does not truncate."
    ]


def _stability_warnings(radius: float, stable_share: float, changes: Variation) -> list[str]:
    if radius >= 1:
        return [UNSTABLE_ON_FIT]
    if changes.failures:
        return [
            f"The loop may be unstable: the design fails on {changes.failures} resampled data "
            "set(s), so it rests on a small part of the data. Record more."
        ]
    if not changes.gains.size:
        return [
            f"There are no error bars, and the loop may be unstable: a summary, or the paper's "
            f"method, needs {FEWEST_RUNS} independent runs for them. Use the trajectories "
            "themselves with the direct method."
        ]
    if stable_share < 1:
        verdict = "is likely" if stable_share < 0.9 else "may be"
        return [
            f"The loop {verdict} unstable: the controller stabilises only {stable_share:.1%} of "
            "the plants that fit the data. Record more, or ask less of it with a larger R."
        ]
    return []


def _fit_warnings(fit: HeldOutFit | None) -> list[str]:
    if fit is None:
        return []
    # At every horizon: an unstable plant under feedback is rightly hard to predict far ahead.
    worse = np.all(fit.error > _WORSE_THAN_HOLDING * fit.hold_error, axis=0)
    if worse.mean() < 0.5:
        return []
    return [
        "On held-out data the fitted plant predicts worse than holding the last value. The plant "
        "may be nonlinear or drifting, or the data too little."
    ]
