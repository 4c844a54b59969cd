"""One call from data to a controller."""

import functools
import warnings
from collections.abc import Mapping

from numpy.typing import ArrayLike

from .. import _checks
from .._linalg import serial_blas, spectral_radius
from .._types import Array
from ..controllers.controller import Controller, control_law
from ..controllers.record import Record
from ..data.pooling import pool, transitions
from ..data.summary import Summary, as_summary, check_data
from ..data.trajectories import Trajectories
from ..direct.excitation import check_dynamic_feedback, check_excitation, check_open_loop
from ..direct.predictors import FITTED
from ..errors import DataError, DesignWarning, InputError
from .assess import UNSTABLE_ON_FIT, assess
from .equilibrium import Equilibria, requested_point
from .estimate import METHODS, Recipe, check_sample_count, fit_gain, fit_model
from .loop import loop_matrix

_MOST_DEFAULT_LAGS = 8
_SAMPLES_PER_INSTRUMENT = 10


def design(
    data: Trajectories | Summary,
    Q: ArrayLike,
    R: ArrayLike,
    method: str = "direct",
    noisy_state: bool = False,
    *,
    S: ArrayLike | None = None,
    window: int | None = None,
    lags: int | None = None,
    operating_point: Mapping[str, ArrayLike] | None = None,
    report: bool = True,
) -> Controller:
    """The steady LQG controller for the cost x'Qx + u'Ru + 2x'Su, with a report on it.

    Without outputs in the data, the result is state feedback. If the report finds a reason not to
    trust the controller, a `DesignWarning` is issued and `report.ok` is false.

    Parameters
    ----------
    data : Trajectories or Summary
        May start from rest, lie around any operating point and, unless the regression spans
        several steps, be recorded under feedback with added excitation.
    Q, R : scalar, diagonal or matrix
        State weight (positive semidefinite) and input weight (positive definite).
    method : {"direct", "paper", "identify"}
        Theorem 3.1's regression pooled over time with its horizon closed; Theorem 3.1 as it
        stands; or least-squares A, B, C and noise covariances, then Riccati equations.
    noisy_state : bool
        Allow for white sensor noise on the recorded state, with earlier samples as instruments.
    S : (n, m) array, optional
        Cross weight.
    window : int, optional
        Steps in the pooled regression of the direct method; 1 by default.
    lags : int, optional
        Earlier samples used by `noisy_state`; by default up to 8, as the data allows.
    operating_point : mapping, optional
        Any of "u", "x" and "y" to regulate to. The rest is filled in from the equilibrium nearest
        the data's mean. By default that equilibrium, or the origin for data centred on it.
    report : bool
        False skips the resampling and every check that rests on it; `report` is then None.
    """
    check_data(data, "design()")
    recipe = make_recipe(data, Q, R, method, noisy_state, S, window, lags)
    fixed = requested_point(operating_point, data.m, data.n, data.p)
    controller, reasons = follow_recipe(data, recipe, fixed, report)
    if reasons:
        warnings.warn(" ".join(reasons), DesignWarning, stacklevel=2)
    return controller


def quiet_design(data: Summary, Q: ArrayLike, R: ArrayLike, method: str) -> Controller:
    """For studies, which judge the controller on the true plant and want no warnings."""
    return follow_recipe(data, make_recipe(data, Q, R, method, False), {}, False)[0]


def follow_recipe(
    data: Trajectories | Summary, recipe: Recipe, fixed: Mapping[str, Array], report: bool
) -> tuple[Controller, tuple[str, ...]]:
    """The controller, and the reasons not to trust it."""
    method = recipe.method
    source = as_summary(data) if method == "paper" else data

    with serial_blas(len(source.mean) if isinstance(source, Summary) else data.n):
        pooled = pool(data, recipe.lags + 1)
        check_sample_count(pooled, recipe.lags)
        check_excitation(pooled, recipe.lags)
        check_dynamic_feedback(data, pooled, recipe.lags)
        if recipe.window > 1:
            what = "the paper's method" if method == "paper" else "a window of several steps"
            check_open_loop(data, recipe.lags, what)

        fit, notes = fit_model(pooled, recipe), []
        if fit.noise_free and data.p:
            notes.append(
                "The data is free of noise, so no filter is optimal. This one weighs every "
                "channel by its spread."
            )
        equilibria = Equilibria(pooled, fit.model)
        if not fixed and equilibria.centred_on_origin(data.effective_N, data.T):
            point, recipe = equilibria.origin(), recipe._replace(about_origin=True)
        else:
            point, is_equilibrium = equilibria.nearest(fixed)
            if not is_equilibrium:
                notes.append(
                    "The operating point is not an equilibrium of the fitted plant, so the loop "
                    "will settle away from it."
                )

        K = fit_gain(functools.partial(pool, source), fit.model, recipe)
        law = control_law(K, fit.model, FITTED, measures_state=not data.p)
        names = data.names if data.p else data.names._replace(y=data.names.x)
        record = Record(law, not data.p, point, method, data.dt, names, None)
        if report:
            assessment = assess(data, source, pooled, fit, recipe, record, notes)
            record, reasons = record._replace(report=assessment), assessment.warnings
        elif recipe.window > 1 and spectral_radius(loop_matrix(law, fit.model.coefficients)) >= 1:
            reasons = (UNSTABLE_ON_FIT,)
        else:
            reasons = ()
    return Controller(record), reasons


def make_recipe(
    data: Trajectories | Summary,
    Q: ArrayLike,
    R: ArrayLike,
    method: str,
    noisy_state: bool,
    S: ArrayLike | None = None,
    window: int | None = None,
    lags: int | None = None,
) -> Recipe:
    _checks.choice("method", method, METHODS)
    weights = _checks.weights(Q, R, S, data.n, data.m)
    if window is not None and method != "direct":
        raise InputError(f"window belongs to method='direct'; found method={method!r}.")
    if lags is not None and not noisy_state:
        raise InputError("lags has an effect only with noisy_state=True (--noisy-state).")
    window = 1 if window is None else _checks.whole_number("window", window)
    if lags is not None:
        lags = _checks.whole_number("lags", lags)
    elif noisy_state:
        affordable = transitions(data) // (_SAMPLES_PER_INSTRUMENT * (data.m + data.n + data.p))
        lags = max(1, min(_MOST_DEFAULT_LAGS, (data.T - window + 1) // 3, affordable))
    else:
        lags = 0
    if lags + window > data.T:
        raise DataError(
            f"The horizon is too short: a window of {window} step(s) after {lags} lag(s) needs "
            f"T >= {lags + window}; found T = {data.T}."
        )
    return Recipe(method, weights, data.T if method == "paper" else window, lags)
