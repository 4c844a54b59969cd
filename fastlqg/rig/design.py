"""The entry points `design` and `identify`: one call from data to a controller or a plant.

A design has three stages. The log is cleaned and fitted (`fit.py`), the control law is built on
that fit (`tuning.py`), and the loop is checked for the report (`verdict/`). `identify` stops before
the law, and its plant keeps the fit so that several designs can share it.

If the log was decimated automatically, `rate.py` first lowers the factor as far as is needed.

A list of data sets is a fleet of units. They must have the same channels and sample time. Each is
fitted on its own, and all get one controller (`fleet.py`).
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.resources import MAX_UNITS, serial_blas
from .._support.tasks import stage
from ..controllers.controller import Controller
from ..controllers.report import Report
from ..data.preparation import SAME_RATE
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import DataError, DesignWarning, FastLQGError, InputError, LimitError
from ..fitting.plant import PRINTED_PAIRS, FittedPlant, Identification, identified, standard_error
from ..fitting.structure import FitOptions, Structure
from ..fitting.views import DataView, SourceView
from ..laws.problem import DesignProblem, stored_options
from ..laws.specification import LawOptions, Specification
from ..lti.lqg import FITTED, ControlLaw
from .fit import LogFit
from .fleet import FleetProblem, for_fleet
from .rate import at_factor, at_one_rate
from .running import running_record
from .tuning import BuiltLaw, build_law, settled
from .verdict.advice import Retry, untried_advice
from .verdict.assess import assess, data_notes, examine, warnings_without_report
from .verdict.fleet import assess_fleet, unserved


def fit_behind(plant: FittedPlant, options: FitOptions | None = None) -> LogFit:
    """Return the fit that a plant from `identify` keeps.

    Raise `InputError` if it has none, or if an option is neither the default nor the plant's own.
    """
    if plant.identification is None:
        raise InputError(
            "This plant is a copy, without the data that a design needs. Give "
            "design() the data, or the result of identify()."
        )
    fit: LogFit = plant.identification.fit
    for name, given in (options or fit.options)._asdict().items():
        own = getattr(fit.options, name)
        if not any(np.array_equal(given, one) for one in (own, FitOptions._field_defaults[name])):
            raise InputError(
                f"{name}={given!r} is an option of the fit, and this plant was fitted with "
                f"{name}={own!r}. Give it to identify()."
            )
    return fit


UnitData = Trajectories | Summary | FittedPlant


class GivenUnit(NamedTuple):
    """One unit's data as the caller gave it, and a view of it as it was recorded."""

    data: UnitData
    view: DataView


def units_of(argument: str, entries: Any, noun: str = "unit") -> dict[str, GivenUnit]:
    """Check the list given as `argument`, and return its units by label.

    The labels are their files if each has its own, and otherwise their places in the list, from 0.
    """
    entries = list(entries) if isinstance(entries, list | tuple) else [entries]
    if not entries:
        raise InputError(f"{argument} is an empty list. Give the data of at least one unit.")
    if len(entries) > MAX_UNITS:
        raise LimitError(f"{argument} has {len(entries):,} units; the limit is {MAX_UNITS:,}.")
    units = []
    for k, entry in enumerate(entries):
        checks.instance(f"{argument}[{k}]", entry, Trajectories, Summary, FittedPlant)
        is_fitted = isinstance(entry, FittedPlant)
        units.append(
            GivenUnit(entry, fit_behind(entry).cleaned.recorded if is_fitted else SourceView(entry))
        )
    labels = [one.view.source for one in units]
    if not all(labels) or len(set(labels)) < len(labels):
        labels = [f"{noun} {k}" for k in range(len(units))]
    return dict(zip(labels, units, strict=True))


def check_alike(first: DataView, called: str, others: dict[str, DataView]) -> None:
    """Raise `InputError` unless the others have the channels and sample time of the first.

    `called` is the name of the first in the message.
    """
    for label, other in others.items():
        for kind, own, wanted in zip(
            ("inputs", "states", "outputs"), other.names, first.names, strict=True
        ):
            if own != wanted:
                raise InputError(
                    f"The units differ in their {kind}: {label} has {list(own)}, but {called} has "
                    f"{list(wanted)}. Give each the same channels, in the same order."
                )
        is_near = other.dt and first.dt and abs(other.dt / first.dt - 1) <= SAME_RATE
        if not (is_near or other.dt == first.dt) or other.decimation != first.decimation:
            raise InputError(
                f"The units differ in their sample time: {label} has {_rate(other)}, but {called} "
                f"has {_rate(first)}. Give each the same dt and decimation."
            )


def _rate(unit: DataView) -> str:
    decimated = f" after decimation by {unit.decimation}" if unit.decimation > 1 else ""
    return (f"dt = {unit.dt:g}" if unit.dt else "no dt") + decimated


def similar_units_of(similar: Any) -> dict[str, DataView]:
    """Return the views of the `similar` units by label."""
    if similar is None or (isinstance(similar, list | tuple) and not similar):
        return {}
    return {label: one.view for label, one in units_of("similar", similar, "similar unit").items()}


@contextlib.contextmanager
def blaming(label: str) -> Iterator[None]:
    """Prefix a unit's label to any of the library's errors that is raised in the block."""
    try:
        yield
    except FastLQGError as error:
        raise type(error)(f"In {label}: {error}") from None


class Design(NamedTuple):
    """A controller, with the problem and the laws that it came from and the warnings to issue."""

    problem: DesignProblem
    built: BuiltLaw
    controller: Controller
    warnings: tuple[str, ...]


def solved(problem: DesignProblem, wanted: LawOptions, report: bool, retry: Retry | None) -> Design:
    """Build the law for a problem, check it, and return it as a controller that keeps its options.

    `retry` repeats the design with other options, so that advice is tried before it is given.
    """
    try:
        problem, built = settled(problem) if wanted.settle else (problem, build_law(problem))
    except DataError as error:
        if not (report and (faults := examine(problem.fit).faults)):
            raise
        cause = f"{faults[0].message} {untried_advice(faults[0])}"
        raise DataError(f"{error} But the cause may be in the log: {cause}") from None
    fit = problem.fit
    options = {"similar": [*fit.similar]} if fit.similar else {}
    with stage("checking the loop"):
        if isinstance(problem, FleetProblem):
            options["fleet"] = problem.labels
            verdict = assess_fleet(problem, built, retry) if report else None
            unchecked = tuple(f"{one.message} {one.remedy}" for one in unserved(problem, built))
        else:
            verdict = assess(problem, built, retry) if report else None
            unchecked = warnings_without_report(problem, built)
    record = running_record(problem, built)
    record = record._replace(report=verdict, options=stored_options(fit.options, wanted) | options)
    return Design(problem, built, Controller(record), verdict.warnings if verdict else unchecked)


def with_changes(
    fitting: FitOptions, wanted: LawOptions, changes: dict[str, Any]
) -> tuple[FitOptions, LawOptions]:
    """Return the options of the fit and of the law with these changes made.

    A change of "decimate" belongs to neither, and is left to the caller.
    """
    of_fit = {key: value for key, value in changes.items() if key in FitOptions._fields}
    of_law = {key: changes[key] for key in changes.keys() - {*of_fit, "decimate"}}
    return fitting._replace(**of_fit), wanted._replace(**of_law)


def design_for_units(
    units: dict[str, GivenUnit], fitting: FitOptions, wanted: LawOptions, report: bool, similar: Any
) -> Design:
    """Fit each unit of a fleet, and design one controller for them all.

    Every unit is fitted with the options of the first plant among them, if there is one.
    """
    fits = {}
    for label, (data, _) in units.items():
        if isinstance(data, FittedPlant):
            with blaming(label):
                fitting = (fit := fit_behind(data, fitting)).options
            fits[label] = fit
    given = similar_units_of(similar)
    # A plant that is fitted again keeps its own similar units, unless others are given.
    priors = [given or (fits[label].similar if label in fits else None) or {} for label in units]
    views, priors = at_one_rate([one.view for one in units.values()], priors, wanted)
    called, first = next(iter(units)), views[0]
    check_alike(first, called, dict(zip(units, views, strict=True)))
    check_alike(first, called, priors[0])
    for_fleet(Specification.of(wanted, Structure.of(fitting, first), first))
    with serial_blas(first.n), stage("designing"):
        for label, view, prior in zip(units, views, priors, strict=True):
            is_fitted = label in fits and fits[label].options == fitting
            if given or not is_fitted or view is not units[label].view:
                with blaming(label):
                    fits[label] = LogFit.of(
                        view, fitting, drawn=True, checked=report, similar=prior
                    )
        return _design_on_fleet({label: fits[label] for label in units}, wanted, report)


def _refitted(fit: LogFit, fitting: FitOptions, factor: int | None) -> LogFit:
    """Return the fit with these options and this decimation, which may be the fit as it is."""
    factor = factor or fit.view.decimation
    if fitting == fit.options and factor == fit.view.decimation:
        return fit
    view = at_factor(fit.cleaned.recorded, factor)
    similar = {label: at_factor(one, factor) for label, one in (fit.similar or {}).items()}
    return LogFit.of(view, fitting, drawn=True, checked=True, similar=similar)


def _design_on_fleet(
    fits: dict[str, LogFit], wanted: LawOptions, report: bool, advise: bool = True
) -> Design:
    """Design one controller for units that are fitted already."""

    def retry(_: DataView, changes: dict[str, Any]) -> Report | None:
        fitting, asked = with_changes(first.options, wanted, changes)
        refits = {
            label: _refitted(one, fitting, changes.get("decimate")) for label, one in fits.items()
        }
        return _design_on_fleet(refits, asked, True, advise=False).controller.report

    first, undisturbed = next(iter(fits.values())), (one.estimates[0].view for one in fits.values())
    specification = Specification.of(wanted, first.structure, *undisturbed)
    problem = FleetProblem(list(fits.values()), list(fits), for_fleet(specification))
    return solved(problem, wanted, report, retry if advise else None)


def design(
    data: UnitData | Sequence[UnitData],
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
    disturbances: str | int | Sequence[str | int] | None = None,
    settle: float | None = None,
    delay: int | None = None,
    objective: str = "lqg",
    gamma: float | None = None,
    certify: float | None = None,
    noise_bound: ArrayLike | None = None,
    margin: float | None = None,
    robust: bool | None = None,
    track: bool | str | Sequence[str | int] | None = None,
    track_speed: float | None = None,
    u_min: ArrayLike | None = None,
    u_max: ArrayLike | None = None,
    u_rate: ArrayLike | None = None,
    u_rest: ArrayLike | None = None,
    gate: bool | None = None,
    report: bool = True,
    similar: Sequence[UnitData] | None = None,
) -> Controller:
    """Design the steady-state LQG controller for the cost x'Qx + u'Ru + 2x'Su, with a report.

    Without x in the data a state is learned, and Q weighs y. With x but no y, the result is state
    feedback. If the report finds a reason not to trust the controller, a `DesignWarning` is issued
    and `report.ok` is false.

    Parameters
    ----------
    data : Trajectories, Summary or FittedPlant, or a list of these
        May start from rest, lie around any operating point and, unless the regression spans
        several steps, be recorded under feedback with added excitation. A plant from `identify`
        gives the same result as its data, without fitting again, and keeps its own `method`,
        `noisy_state`, `window`, `lags` and `order`. A list is a fleet of units, which get the one
        controller with the least worst cost over a unit's own optimum; see `report.units`.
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
    disturbances : channels of u, optional
        Those that are measured and cannot be set. They are fed forward; see `Controller.step`. R,
        S and the limits are then of the other inputs.
    settle : float, optional
        With `track`: the time in which a set point is to settle to within 5%, in dt's unit, or else
        in samples of the log. It takes the place of Q, of which only a faint share is kept. If
        `decimate="auto"` left it under 20 samples, the log is decimated less; see `decimation`.
    delay : int, optional
        The controller's samples from reading y to applying u, beyond those in the log.
    objective : {"lqg", "hinf"}
        The least mean cost; or an H-infinity norm under `gamma`, from the fitted noises, whitened,
        to the root of the cost.
    gamma : float, optional
        By default 5% over the least that the fitted plant allows.
    certify : float, optional
        A confidence, such as 0.95. The result is the state feedback with the least guaranteed cost
        over the plants that fit the data; see `report.certificate`. Any y is left out.
    noise_bound : scalar, diagonal or matrix, optional
        The same, for the plants that fit if the sum of w w' over the data is at most this.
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
    u_rest : scalar or (m,) array, optional
        With `track` and more inputs than set points: where the inputs return to, as far as the set
        points allow. By default that is the operating point.
    gate : bool, optional
        Whether the controller skips readings as the fit did: the values in `missing`, and brief
        outliers. By default it does if the log had either.
    report : bool
        False skips the resampling and every check that rests on it; `report` is then None.
        The controller is the same: outliers are still left out.
    similar : list of Trajectories, Summary or FittedPlant, optional
        Other units of this kind. Their data counts as far as they seem alike, and the report says
        what difference could have gone unseen.
    """
    fitting = FitOptions(
        method=method, noisy_state=noisy_state, window=window, lags=lags, order=order
    )
    wanted = LawOptions(
        Q=Q,
        R=R,
        S=S,
        operating_point=operating_point,
        disturbances=disturbances,
        settle=settle,
        delay=delay,
        objective=objective,
        gamma=gamma,
        certify=certify,
        noise_bound=noise_bound,
        margin=margin,
        robust=robust,
        track=track,
        track_speed=track_speed,
        u_min=u_min,
        u_max=u_max,
        u_rate=u_rate,
        u_rest=u_rest,
        gate=gate,
    )
    result = run_design(data, fitting, wanted, report, similar=similar)
    if result.warnings:
        warnings.warn(" ".join(result.warnings), DesignWarning, stacklevel=2)
    return result.controller


def run_design(
    data: UnitData | Sequence[UnitData],
    fitting: FitOptions,
    wanted: LawOptions,
    report: bool,
    similar: Sequence[UnitData] | None = None,
) -> Design:
    """Do the work of `design`: fit the data, build the law and check it.

    The warnings are returned with the result, and not issued.
    """
    if isinstance(data, list | tuple):
        return design_for_units(units_of("data", data), fitting, wanted, report, similar)
    checks.instance("data", data, Trajectories, Summary, FittedPlant)
    if isinstance(data, FittedPlant):
        fit = fit_behind(data, fitting)
        view, fitting = fit.cleaned.recorded, fit.options
    else:
        assert isinstance(data, Trajectories | Summary)
        fit, view = None, SourceView(data)
    given, recorded = similar_units_of(similar), view
    [view], [similar_units] = at_one_rate([view], [given or (fit and fit.similar) or {}], wanted)
    check_alike(view, "the data", similar_units)
    if wanted.certifies and similar_units:
        raise InputError("A certificate cannot be combined with similar.")
    if wanted.certifies and view.n and view.p:
        assert isinstance(view, SourceView)
        fit, view = None, view.without_outputs()
    size = len(data.mean) if isinstance(data, Summary) else view.n
    with serial_blas(size), stage("designing"):
        if fit is None or given or view is not recorded:
            return _design_from(view, fitting, wanted, report, similar_units)
        return _design_on(fit, wanted, report)


def _design_from(
    view: DataView,
    fitting: FitOptions,
    wanted: LawOptions,
    report: bool,
    similar: dict[str, DataView] | None,
    advise: bool = True,
) -> Design:
    """Fit the data, and design on that fit."""
    # A bad option is refused before the long work.
    early = Specification.of(wanted, Structure.of(fitting, view), view)
    drawn = early.robust or bool(early.tracked)
    fit = LogFit.of(view, fitting, drawn=drawn, checked=report, similar=similar)
    is_same = fit.estimates[0].view is view
    return _design_on(fit, wanted, report, advise, early if is_same else None)


def _design_on(
    fit: LogFit,
    wanted: LawOptions,
    report: bool,
    advise: bool = True,
    specification: Specification | None = None,
) -> Design:
    """Design on an existing fit. If `advise` is false, the report's advice is not tried."""

    def retry(view: DataView, changes: dict[str, Any]) -> Report | None:
        fitting, asked = with_changes(fit.options, wanted, changes)
        if view is not fit.cleaned.recorded:
            return _design_from(view, fitting, asked, True, None, False).controller.report
        refit = _refitted(fit, fitting, changes.get("decimate"))
        return _design_on(refit, asked, True, advise=False).controller.report

    own = fit.estimates[0].view
    problem = DesignProblem(fit, specification or Specification.of(wanted, fit.structure, own))
    return solved(problem, wanted, report, retry if advise else None)


def identify(
    data: Trajectories | Summary,
    method: str = "direct",
    noisy_state: bool = False,
    *,
    window: int | None = None,
    lags: int | None = None,
    order: int | str | None = None,
    similar: Sequence[UnitData] | None = None,
) -> FittedPlant:
    """Fit a plant to the data, with its uncertainty, to print, plot or give to `design`.

    Without x in the data a state is learned. Of several plausible orders this shows the likeliest,
    and `design` takes the one that serves its weights best. The plant keeps the data, which
    must not change while it is used.

    Parameters
    ----------
    data : Trajectories or Summary
    method, noisy_state, window, lags, order, similar
        As in `design`.
    """
    checks.instance("data", data, Trajectories, Summary)
    options = FitOptions(
        method=method, noisy_state=noisy_state, window=window, lags=lags, order=order
    )
    with serial_blas(len(data.mean) if isinstance(data, Summary) else data.n), stage("identifying"):
        [view], [similar_units] = at_one_rate([SourceView(data)], [similar_units_of(similar)])
        check_alike(view, "the data", similar_units)
        fit = LogFit.of(view, options, drawn=True, checked=True, similar=similar_units)
        estimate, sensed = fit.estimates[0], fit.estimates[0].wiring.sensed
        _prepare_for_designs(fit)
        held_out, responses = estimate.steady.held_out, estimate.responses
        with np.errstate(invalid="ignore"):
            stderr = standard_error(
                estimate.steady.nearby(PRINTED_PAIRS, 0).with_outputs(sensed).steady_gain()
            )
        if view.added:
            stderr = np.hypot(stderr, view.added.gain_errors[sensed])
        found = Identification(
            fit=fit,
            transitions=fit.view.transitions,
            decimation=fit.view.decimation,
            orders=tuple((one.order, one.support) for one in fit.estimates),
            learned=fit.structure.learned,
            steady_gain_stderr=np.nan_to_num(stderr, nan=np.inf, posinf=np.inf),
            delays=fit.delays(estimate),
            predictions=held_out,
            frequency_response=responses.frequency(sensed, fit.view.dt),
            step_response=responses.step(sensed),
            notes=(*fit.notes(estimate), *data_notes(fit)),
        )
        sensing = estimate.wiring.seen(estimate.system)
        kalman = ControlLaw.of(np.empty(0), sensing, FITTED, measures_state=estimate.measures_state)
        plant = estimate.plant(kalman.filter_gain, kalman.innovation_covariance)
        return identified(plant, found)


def _prepare_for_designs(fit: LogFit) -> None:
    """Cache the held-out predictions of the orders below the likeliest one.

    A design may take such an order, and would otherwise have to fit its held-out part itself.
    """
    for estimate in fit.estimates:
        if estimate.order < fit.estimates[0].order:
            _ = estimate.steady.held_out
