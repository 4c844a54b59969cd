"""One call from data to a controller."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._blas import serial_blas
from ..controllers.controller import Controller
from ..controllers.law import ControlLaw
from ..controllers.record import Record
from ..controllers.report import OperatingPoint, Report
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import DesignWarning
from .evidence import Evidence, Need
from .fitting.fit import Fit
from .fitting.learned import LearnedFit
from .fitting.recorded import RecordedFit
from .fitting.rich import rich_needs
from .outliers import Cleaned, screening_needs, without_wild_samples
from .recipe import Options, make_recipe
from .shaping.shape import shape
from .verdict.assess import assess, report_needs, warnings_without_report
from .verdict.case import Case


class Design(NamedTuple):
    fit: Fit
    law: ControlLaw
    case: Case | None  # what the report was made from
    controller: Controller
    warnings: tuple[str, ...]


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
    order: int | str | None = None,
    margin: float | None = None,
    robust: bool | None = None,
    track: bool | str | Sequence[str | int] | None = None,
    track_speed: float | None = None,
    u_min: ArrayLike | None = None,
    u_max: ArrayLike | None = None,
    u_rate: ArrayLike | None = None,
    report: bool = True,
) -> Controller:
    """The steady LQG controller for the cost x'Qx + u'Ru + 2x'Su, with a report on it.

    Without x in the data a state is learned, and Q weighs y. With x but no y, the result is state
    feedback. If the report finds a reason not to trust the controller, a `DesignWarning` is issued
    and `report.ok` is false.

    Parameters
    ----------
    data : Trajectories or Summary
        May start from rest, lie around any operating point and, unless the regression spans
        several steps, be recorded under feedback with added excitation.
    Q, R : scalar, diagonal, matrix or "auto"
        Weight of x, or of y if there is no x (positive semidefinite), and of u (positive definite).
        "auto" weighs each channel by one over its variance in the data.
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
        the data's mean. By default that equilibrium, or the origin for data centred on it
        whose whole state is recorded.
    order : int or "auto", optional
        The size of a learned state, up to 64; chosen from the data by default. Given with x, it
        says that x is only part of the state, or is noisy, filtered or late: Q still weighs x, and
        feedback is from y, or from x if there is no y.
    margin : float, optional
        The least disk phase margin, in degrees: the result is the cheapest controller found that
        has it. By default the controller is left as it is, and under 15 is a warning; 0 never is.
    robust : bool, optional
        Choose the controller that does best over the plants that fit the data, not on the likeliest
        one alone. The default where the state is learned, and only there.
    track : True or channels, optional
        Measurements that follow a set point without offset: all of them, or those named, as in
        "T1,T2". See `Controller.step`.
    track_speed : float, optional
        How many times faster than the default a disturbance is rejected.
    u_min, u_max, u_rate : scalar or (m,) array, optional
        Limits on each input, and on its change from one step to the next, in the data's units.
    report : bool
        False skips the resampling and every check that rests on it; `report` is then None.
        The controller is the same: wild samples are still left out.
    """
    options = Options(
        Q,
        R,
        method,
        noisy_state,
        S,
        window,
        lags,
        operating_point,
        order,
        margin,
        robust,
        track,
        track_speed,
        u_min,
        u_max,
        u_rate,
    )
    result = run_stages(data, options, report)
    if result.warnings:
        warnings.warn(" ".join(result.warnings), DesignWarning, stacklevel=2)
    return result.controller


def _as_stored(options: Options) -> dict[str, Any]:
    """Checked by now, so they are words and numbers, in whichever container."""

    def stored(value: Any) -> Any:
        if isinstance(value, OperatingPoint):
            value = value._asdict()
        if isinstance(value, Mapping):
            return {key: stored(item) for key, item in value.items()}
        if hasattr(value, "__array__"):
            value = np.asarray(value).tolist()
        if value is None or isinstance(value, str | int):
            return value
        return [stored(item) for item in value] if isinstance(value, Iterable) else float(value)

    return stored(options._replace(noisy_state=bool(options.noisy_state))._asdict())


def run_stages(data: Trajectories | Summary, options: Options, report: bool) -> Design:
    """Data to evidence, to a fitted plant, to a control law, to a report. It issues no warning."""
    _checks.instance("data", data, Trajectories, Summary)
    with serial_blas(len(data.mean) if isinstance(data, Summary) else data.n):
        return _finish(*_fit(Evidence(data), options, report), options, report, advise=True)


def _fit(evidence: Evidence, options: Options, report: bool) -> tuple[Cleaned, Fit]:
    recipe = make_recipe(evidence, options)
    estimator = LearnedFit if recipe.learns_state else RecordedFit
    needs = screening_needs(evidence, recipe) + estimator.needs(evidence, recipe, report)
    if recipe.demands.robust and not recipe.learns_state:
        needs += [Need("pooled", min(2, evidence.T)), *rich_needs(evidence, recipe)]
    evidence.read_ahead(needs + (report_needs(evidence, recipe) if report else []))
    cleaned = without_wild_samples(evidence, recipe)
    if cleaned.wild is not None:
        recipe = make_recipe(cleaned.evidence, options)  # automatic weights follow the data
    return cleaned, estimator(cleaned.evidence, recipe)


def _finish(cleaned: Cleaned, fit: Fit, options: Options, report: bool, advise: bool) -> Design:
    def retry(evidence: Evidence, changes: dict[str, Any]) -> Report:
        other = options._replace(**changes)
        if evidence is cleaned.recorded and set(changes) <= {"R", "robust", "margin"}:
            fitted = cleaned, fit.reweighed(make_recipe(fit.evidence, other))
        else:
            fitted = _fit(evidence, other, True)
        trial = _finish(*fitted, other, report=True, advise=False).controller.report
        assert trial is not None
        return trial

    law = (shaped := shape(fit)).law
    case, verdict = (
        assess(fit, shaped, cleaned, retry if advise else None) if report else (None, None)
    )
    reasons = verdict.warnings if verdict else warnings_without_report(fit, law)
    record = Record(
        law,
        fit.measures_state,
        fit.point,
        fit.method,
        fit.evidence.dt,
        fit.names,
        verdict,
        fit.plant(shaped.plain),
        fit.evidence.decimation,
        _as_stored(options),
        shaped.tracking,
        fit.recipe.demands.limits,
        shaped.governor,
    )
    return Design(fit, law, case, Controller(record), reasons)
