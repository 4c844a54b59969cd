"""Reasons not to trust a controller. Each check gives its warnings."""

import math

import numpy as np

from ..._linalg import spectral_radius
from ...direct.dependence import dependence
from ...direct.predictors import one_step_gain
from ...errors import DataError
from ..evidence import FEWEST_RUNS
from .case import Case, RecordedCase
from .learned_case import LearnedCase

_UNCERTAIN_GAIN = 0.25
_COSTLY, _VERY_COSTLY = 0.01, 0.25
_SURELY_STABLE = 0.99
_LOW_EXCITATION, _NO_EXCITATION = 0.15, 0.02
_CLEAR_EFFECT = 10.0  # standard errors
_UNSETTLED = 0.05
_WORSE_THAN_HOLDING = 1.25

_PREDICTABLE = (
    "Weak excitation: only {:.2%} of the input {!r} is new at each step; the rest follows from "
    "earlier samples. Add a faster random signal to it, or decimate an oversampled log."
)
UNSTABLE_ON_FIT = (
    "The loop is likely unstable: it is unstable even with the plant fitted to the data."
)


def weak_excitation(case: RecordedCase) -> list[str]:
    pooled, excitation, relative_error = case.fit.pooled, case.excitation, case.relative_error
    u, x, _ = pooled.columns
    warnings, costly = [], _UNCERTAIN_GAIN / 2 < relative_error < math.inf
    for k, name in enumerate(pooled.names.u):
        others = pooled.take(x[-2], np.delete(u[-1], k))
        effect = dependence(pooled.take(x[-1]), pooled.take(u[-1, [k]]), others, pooled.samples)
        if excitation[k] < (_LOW_EXCITATION if costly else _NO_EXCITATION):
            warnings.append(_PREDICTABLE.format(excitation[k], name))
        elif costly and effect.strength * pooled.samples < _CLEAR_EFFECT**2:
            warnings.append(
                f"Weak excitation: the effect of the input {name!r} barely stands out of the "
                "noise. Use a larger signal, or record more."
            )
    return warnings


def short_horizon(case: RecordedCase) -> list[str]:
    """The other methods close the horizon, so only the paper's can be cut short."""
    fit, recipe = case.fit, case.fit.recipe
    if not recipe.method.whole_runs:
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


def instability(case: RecordedCase) -> list[str]:
    changes, stable_share = case.changes, case.stable_share
    if abs(case.poles[0]) >= 1:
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


def poor_prediction(case: Case) -> list[str]:
    if case.fit.held_out is None:
        return []
    fit = case.fit.held_out.errors()
    # At every horizon: an unstable plant under feedback is rightly hard to predict far ahead.
    worse = np.all(fit.error > _WORSE_THAN_HOLDING * fit.hold_error, axis=0)
    if worse.mean() < 0.5:
        return []
    return [
        "On held-out data the fitted plant predicts worse than holding the last value. The plant "
        "may be nonlinear or drifting, or the data too little."
    ]


def uncertain_gain(case: RecordedCase) -> list[str]:
    if case.relative_error <= _UNCERTAIN_GAIN or case.cost_of_error() <= _COSTLY:
        return []
    return [
        f"The gain is uncertain: its standard error is {case.relative_error:.0%} of its size. "
        "Record more data, or excite the plant harder."
    ]


def predictable_inputs(case: Case) -> list[str]:
    shares = zip(case.excitation, case.evidence.names.u, strict=True)
    return [_PREDICTABLE.format(share, name) for share, name in shares if share < _NO_EXCITATION]


def no_effect(case: LearnedCase) -> list[str]:
    if any(delay is not None for delay in case.delays):
        return []
    return [
        f"No input has a clear effect on the outputs within {case.fit.history.longest} samples. "
        "Check which channels are inputs; excite the plant harder; or, if it is slow or its delay "
        "long, decimate the log."
    ]


def unstable_on_rich_fit(case: LearnedCase) -> list[str]:
    if case.stable_share >= _SURELY_STABLE:
        return []
    return [
        f"The loop {'is likely' if case.stable_share < 0.5 else 'may be'} unstable: the controller "
        f"stabilises only {case.stable_share:.0%} of the plants that fit the data, when no order "
        "is assumed. Record more, or excite the plant harder and faster."
    ]


def uncertain_cost(case: LearnedCase) -> list[str]:
    if case.excess_cost <= _VERY_COSTLY:
        return []
    size = f"{case.excess_cost:.0%}" if case.excess_cost < 10 else "many times"
    return [
        f"The plant is uncertain: expect a cost {size} above the optimum. Record more data, or "
        "excite the plant harder."
    ]
