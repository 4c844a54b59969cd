"""One call from data to a controller."""

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.blas import serial_blas
from .._support.progress import stage
from ..controllers.controller import Controller
from ..controllers.record import Record
from ..controllers.report import Report
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import DesignWarning
from ..fitting.estimate import OperatingPoint
from ..fitting.evidence import Evidence
from ..fitting.fit import Fit
from ..fitting.plant import FittedPlant
from ..fitting.structure import FitOptions, Structure
from ..laws.build import BuiltLaw, build_law
from ..laws.problem import DesignProblem
from ..laws.specification import LawOptions, Specification
from ..verdict.assess import assess, warnings_without_report
from .identify import fit_behind


class Design(NamedTuple):
    problem: DesignProblem
    built: BuiltLaw
    controller: Controller
    warnings: tuple[str, ...]


def design(
    data: Trajectories | Summary | FittedPlant,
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
    data : Trajectories, Summary or FittedPlant
        May start from rest, lie around any operating point and, unless the regression spans
        several steps, be recorded under feedback with added excitation. A plant from `identify`
        gives the same result as its data, without fitting again, and keeps its own `method`,
        `noisy_state`, `window`, `lags` and `order`.
    Q, R : scalar, diagonal, matrix or "auto"
        Weight of x, or of y if there is no x (positive semidefinite), and of u (positive definite).
        "auto" weighs each channel by one over its variance in the data, less what a disturbance
        added to it.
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
    fitting = FitOptions(
        method=method, noisy_state=noisy_state, window=window, lags=lags, order=order
    )
    wanted = LawOptions(
        Q=Q,
        R=R,
        S=S,
        operating_point=operating_point,
        margin=margin,
        robust=robust,
        track=track,
        track_speed=track_speed,
        u_min=u_min,
        u_max=u_max,
        u_rate=u_rate,
    )
    result = run_design(data, fitting, wanted, report)
    if result.warnings:
        warnings.warn(" ".join(result.warnings), DesignWarning, stacklevel=2)
    return result.controller


def run_design(
    data: Trajectories | Summary | FittedPlant,
    fitting: FitOptions,
    wanted: LawOptions,
    report: bool,
    simulated: bool = False,
) -> Design:
    """Fit, law, report. It issues no warning. `simulated` is as in `Evidence`."""
    checks.instance("data", data, Trajectories, Summary, FittedPlant)
    if isinstance(data, FittedPlant):
        fit = fit_behind(data, fitting)
        with serial_blas(fit.evidence.n), stage("designing"):
            return _design_on(fit, wanted, report)
    with serial_blas(len(data.mean) if isinstance(data, Summary) else data.n), stage("designing"):
        return _design_from(Evidence(data, simulated), fitting, wanted, report)


def _design_from(
    evidence: Evidence, fitting: FitOptions, wanted: LawOptions, report: bool, advise: bool = True
) -> Design:
    # A bad option is refused before the long work.
    early = Specification.of(wanted, evidence, learned=Structure.of(fitting, evidence).learned)
    fit = Fit.of(evidence, fitting, drawn=early.robust or bool(early.tracked), checked=report)
    is_same = fit.estimates[0].evidence is evidence
    return _design_on(fit, wanted, report, advise, early if is_same else None)


def _design_on(
    fit: Fit,
    wanted: LawOptions,
    report: bool,
    advise: bool = True,
    specification: Specification | None = None,
) -> Design:
    evidence, learned = fit.evidence, fit.structure.learned
    problem = DesignProblem(
        fit, specification or Specification.of(wanted, fit.estimates[0].evidence, learned=learned)
    )
    built, retry = build_law(problem), functools.partial(_retry, fit, wanted)
    with stage("checking the loop"):
        verdict = assess(problem, built, retry if advise else None) if report else None
    record = Record(
        law=built.law,
        measures_state=problem.measures_state,
        operating_point=problem.equilibrium.point,
        method=fit.structure.name,
        dt=evidence.dt,
        names=problem.names,
        report=verdict,
        fitted=problem.estimate.plant(built.plain.filter_gain, built.plain.innovation_covariance),
        decimation=evidence.decimation,
        options=_as_stored(fit.options, wanted),
        tracking=built.tracking,
        limits=problem.specification.limits,
        governor=built.governor,
    )
    reasons = verdict.warnings if verdict else warnings_without_report(problem, built.law)
    return Design(problem, built, Controller(record), reasons)


def _retry(fit: Fit, wanted: LawOptions, evidence: Evidence, changes: dict[str, Any]) -> Report:
    of_fit = {key: value for key, value in changes.items() if key in FitOptions._fields}
    wanted = wanted._replace(**{key: changes[key] for key in changes.keys() - of_fit.keys()})
    if of_fit or evidence is not fit.cleaned.recorded:
        trial = _design_from(evidence, fit.options._replace(**of_fit), wanted, True, advise=False)
    else:
        trial = _design_on(fit, wanted, True, advise=False)
    assert trial.controller.report is not None
    return trial.controller.report


def _as_stored(fitting: FitOptions, wanted: LawOptions) -> dict[str, Any]:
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

    return stored(
        fitting._replace(noisy_state=bool(fitting.noisy_state))._asdict() | wanted._asdict()
    )
