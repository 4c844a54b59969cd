"""Run every check on a design, and build its report.

`examine` looks for faults in the log, and repairs them in a copy. The loop is then judged on the
high-order ARX fit to that copy, and `weigh_concerns` sorts what the checks found into warnings and
notes. `CHECKS` lists the other checks, in the order of their findings.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ..._support.lazy import once
from ...controllers.report import Finding, Report
from ...errors import DataError
from ...laws.hinf import hinf_norm
from ...laws.problem import DesignProblem
from ...lti.linalg import spectral_radius
from ...lti.margins import margins
from ...lti.system import ClosedLoop
from ..fit import LogFit
from ..tuning import BuiltLaw
from .actuator_checks import erratic_input, nonlinear_input, nonlinear_plant
from .advice import Adviser, Retry, untried_advice
from .between_samples import between_samples
from .dataset import Concern, Dataset
from .figures import law_figures, law_notes
from .fit_checks import (
    hidden_modes,
    no_error_bars,
    poor_prediction,
    short_horizon,
    unconfirmed_likeness,
)
from .guarantee_checks import certificate_note, gamma_exceeded, heavy_tails, lost_level, withheld
from .log_checks import (
    angle_wrap,
    disturbance,
    filled_in,
    filtered_or_shifted,
    outliers,
    resting_on_limit,
    run_levels,
    sentinel,
    stuck_sensor,
)
from .loop_checks import UNSTABLE_ON_FIT, Judgement, ignored_disturbance, judge, loop_concerns
from .noisy_input import noisy_input
from .parts import closed_on_parts
from .plant_checks import (
    changed_plant,
    flawed_state,
    late_sensor,
    no_effect,
    oversampling,
    unchecked,
    weak_excitation,
)
from .specification_checks import missed_settling, no_delay_margin, outside_limits, thin_margin
from .step_test import missing_rest
from .uncertainty import Loop

# These say no more than why a log cannot confirm a loop.
_SLOW_INPUT = frozenset({"oversampled", "weak-excitation"})

_NO_SAMPLES = (
    "A summary holds no single samples, so these checks could not run: outliers, sentinels, "
    "angle wrap, stuck sensors, shifted columns, clipping and other nonlinearities, "
    "disturbances, oversampling and the held-out fit."
)

Fault = Callable[[Dataset], Concern | None]

READING_FAULTS: tuple[Fault, ...] = (sentinel, resting_on_limit, stuck_sensor, angle_wrap)
"""Faults that can pass for a disturbance, and so are sought before one is taken out of the log."""

FAULTS: tuple[Fault, ...] = (
    filtered_or_shifted,
    nonlinear_input,
)
"""Flaws in single samples. Each sees the log as those before it have repaired it."""

Role = Literal["flaw", "suspect", "limit"]
"""How the concerns of a check count.

A flaw is a warning if the loop fails, and otherwise a note. A suspect is checked only if the loop
fails on a log that needs no repair. A limit is always a warning.
"""


class Check(NamedTuple):
    """An entry of `CHECKS`: a function that returns concerns, and when to run it."""

    role: Role
    of: Literal["data", "loop"]  # whether the function takes a `Dataset` or a `Loop`
    function: Callable[[Any], list[Concern]]
    needs_state: bool = False  # whether it applies only to a recorded state


CHECKS = [
    Check("flaw", "loop", between_samples),
    Check("flaw", "data", changed_plant),
    Check("flaw", "data", nonlinear_plant),
    Check("flaw", "data", erratic_input),
    Check("flaw", "data", late_sensor, needs_state=True),
    Check("flaw", "data", flawed_state, needs_state=True),
    Check("flaw", "loop", short_horizon),
    Check("flaw", "data", noisy_input),
    Check("flaw", "loop", heavy_tails),
    Check("suspect", "data", oversampling),
    Check("suspect", "data", weak_excitation),
    Check("suspect", "loop", hidden_modes),
    Check("limit", "data", filled_in),
    Check("limit", "loop", ignored_disturbance),
    Check("limit", "loop", no_error_bars),
    Check("limit", "data", unchecked),
    Check("limit", "data", no_effect),
    Check("limit", "loop", poor_prediction),
    Check("limit", "loop", thin_margin),
    Check("limit", "loop", outside_limits),
    Check("limit", "loop", no_delay_margin),
    Check("limit", "loop", missed_settling),
    Check("limit", "loop", gamma_exceeded),
    Check("limit", "loop", unconfirmed_likeness),
]


def concerns(role: Role, data: Dataset, loop: Loop | None = None) -> list[Concern]:
    """Run the checks that have this role. If there is no loop, run only those of the data."""
    found = []
    for check in CHECKS:
        if check.role != role or (check.needs_state and data.structure.learned):
            continue
        if check.of == "data":
            found += _of_data(data, check.function)
        elif loop is not None:
            found += check.function(loop)
    return found


@once
def _of_data(data: Dataset, function: Callable[[Dataset], list[Concern]]) -> list[Concern]:
    """Run a check of the data once, so that designs on the same fit share its result."""
    return function(data)


class Examined(NamedTuple):
    """A log before and after its faults were repaired, with what was found in it."""

    recorded: Dataset  # as the fit saw it: without outliers and disturbances
    repaired: Dataset  # with the faults repaired too
    faults: list[Concern]
    set_aside: list[Concern]  # what the fit has dealt with: outliers, disturbances, runs' levels


@once
def examine(fit: LogFit) -> Examined:
    """Find the faults in single samples of a fit's log, and repair them in a copy."""
    best, found = fit.estimates[0], list[Concern]()
    data = recorded = Dataset(best.view, fit.structure, best, best.timing, fit.levels)
    if best.view is not fit.view:
        data = Dataset(fit.view, fit.structure, best, best.timing)
        recorded.disturbed = None if fit.levels else fit.view
    # Brief wraps pass for outliers, and leaving those out hides the jumps of the longer ones.
    if fit.cleaned.is_outlier is not None:
        uncleaned = Dataset(fit.cleaned.recorded, fit.structure, best, best.timing)
        data = uncleaned if angle_wrap(uncleaned) else data
    set_aside = outliers(recorded, fit.cleaned)
    data = _repaired(data, READING_FAULTS, found)
    if not found:
        set_aside += [disturbance(recorded, one) for one in best.disturbances]
    # Moments with a prior from similar units have no samples, so the unit's own are examined.
    data = _repaired(data if found or recorded.logs is None else recorded, FAULTS, found)
    set_aside += run_levels(recorded, fit.levels) if fit.levels else []
    return Examined(recorded, data if found else recorded, missing_rest(fit) + found, set_aside)


def _repaired(data: Dataset, diagnoses: tuple[Fault, ...], found: list[Concern]) -> Dataset:
    """Return the data after each diagnosis has repaired it, and add their concerns to `found`."""
    for diagnose in diagnoses if data.logs is not None else ():
        with contextlib.suppress(DataError):  # a repair can leave too little to judge on
            if (concern := diagnose(data)) is not None:
                found.append(concern)
                data = data if concern.repaired is None else data.of_logs(concern.repaired)
    return data


def assess(problem: DesignProblem, built: BuiltLaw, retry: Retry | None) -> Report:
    """Check a law and its data, and return the report. If `retry` is None, no advice is tried."""
    fit, examined = problem.fit, examine(problem.fit)
    loop = Loop(problem, built, examined.repaired, examined.recorded)
    judgement, warnings, harmless = weigh_concerns(loop, examined)
    findings = [*map(Adviser(fit.cleaned.recorded, retry).finding, warnings)]
    notes = [Finding(one.code, one.message, one.remedy, False) for one in harmless]
    lacking = withheld(loop, findings + notes)
    report = report_on(loop, judgement.stable_share, findings + lacking + notes)
    if lacking or report.certificate is None:
        return dataclasses.replace(report, certificate=None)
    note = certificate_note(report.certificate.confidence)
    return dataclasses.replace(report, notes=(note, *report.notes))


def report_on(loop: Loop, stable_share: float, findings: list[Finding]) -> Report:
    """Assemble the report from a loop and its findings."""
    problem, built, uncertainty = loop.problem, loop.built, loop.uncertainty
    fit, view, held_out = problem.fit, problem.fit.view, problem.estimate.steady.held_out
    notes = [*fit.notes(problem.estimate), *law_notes(loop)]
    notes += [one.message for one in findings if not one.harmful]
    if view.samples is None:
        notes.append(_NO_SAMPLES)
    gain_margin, phase_margin = margins(problem.plant, loop.controller)
    return Report(
        method=fit.structure.name,
        N=view.N,
        T=view.T,
        transitions=view.transitions,
        dt=view.dt,
        dt_origin=fit.cleaned.recorded.dt_origin,
        decimation=view.decimation,
        names=problem.names,
        operating_point=problem.equilibrium.point,
        K=built.law.K[:, : problem.plant.n].copy(),
        K_stderr=uncertainty.K_stderr,
        relative_error=uncertainty.relative_error,
        condition_number=uncertainty.condition_number,
        learned=uncertainty.learned,
        response=uncertainty.response,
        excitation=loop.recorded.excitation.copy(),
        predicted_cost=float(problem.nominal.cost(built.law)),
        poles=loop.poles,
        gain_margin=gain_margin,
        phase_margin=phase_margin,
        disk_margin=loop.disk_margin,
        stable_share=stable_share,
        fit=held_out and held_out.errors(),
        fit_names=held_out.names if held_out else (),
        Q=loop.specification.weights.Q,
        R=loop.specification.weights.R,
        weighed=view.names.x or view.names.y,
        warnings=tuple(f"{one.message} {one.remedy}" for one in findings if one.harmful),
        notes=tuple(notes),
        findings=tuple(findings),
        **law_figures(loop),
    )


def weigh_concerns(
    loop: Loop, examined: Examined
) -> tuple[Judgement, list[Concern], list[Concern]]:
    """Judge the loop, and return the judgement, the warnings and the harmless concerns.

    Among the warnings, causes come before their effects. But a loop that is only unconfirmed comes
    first, since nothing is wrong with its log and a slower loop may do.
    """
    data = examined.repaired
    flaws = [
        closed_on_parts(loop, one) for one in (*examined.faults, *concerns("flaw", data, loop))
    ]
    noisy = data.structure.lags > 0 or any(flaw.code == "noisy-state" for flaw in flaws)
    judgement = judge(data.high_order, loop, noisy)
    failure = loop_concerns(loop, judgement, bool(flaws))
    if not failure and any(flaw.doubtful for flaw in flaws):
        judgement = judge(examined.recorded.high_order, loop, noisy)
        failure = loop_concerns(loop, judgement, True)
    if failure and data is examined.recorded:
        flaws += concerns("suspect", data, loop)
    harmful = [flaw for flaw in flaws if failure or flaw.recurs]
    harmless = [flaw for flaw in flaws if not (failure or flaw.recurs)]
    if failure and failure[0].code == "unconfirmed" and {one.code for one in flaws} <= _SLOW_INPUT:
        harmful = [*failure, *harmful]
    elif flaws:
        harmful += [one._replace(remedy="See the cause above.") for one in failure]
    else:
        harmful = failure
    return (
        judgement,
        [*harmful, *concerns("limit", data, loop)],
        _not_explained_by(flaws, examined.set_aside) + harmless,
    )


def _not_explained_by(flaws: list[Concern], set_aside: list[Concern]) -> list[Concern]:
    """Return `set_aside`, less the note on the runs' noise if their plants differ.

    A run from another plant has larger errors, but no more noise.
    """
    differs = any(flaw.code in ("unlike-runs", "plant-changed") for flaw in flaws)
    return [one for one in set_aside if not (differs and one.code == "run-noise")]


def data_notes(fit: LogFit) -> list[str]:
    """Return what the checks of the data find, before it is known whether that harms a loop."""
    _, data, faults, set_aside = examine(fit)
    flaws = [*faults, *concerns("flaw", data)]
    found = [*_not_explained_by(flaws, set_aside), *flaws, *concerns("limit", data)]
    notes = [f"{one.message} {untried_advice(one)}" for one in found]
    return notes if fit.view.samples else [*notes, _NO_SAMPLES]


def warnings_without_report(problem: DesignProblem, built: BuiltLaw) -> tuple[str, ...]:
    """Return the warnings that are cheap enough to give with report=False.

    Stability is checked only for a gain from several steps; no other can fail on the one-step fit.
    """
    found = []
    if problem.fit.structure.window > 1:
        dynamics = ClosedLoop.of(problem.plant, built.law.system()).dynamics
        found += [UNSTABLE_ON_FIT] * (spectral_radius(dynamics) >= 1)
    if built.obstacle:
        found.append(f"The settling time is out of reach, because of {built.obstacle}.")
    if "gamma" in built.figures and problem.specification.tracked:
        found.append(lost_level(built.figures["gamma"], hinf_norm(problem, built.law)))
    return tuple(filter(None, found))
