"""Build the report on a designed controller."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from ...controllers.law import ControlLaw
from ...controllers.report import Finding, Report
from ...errors import DataError
from ...lti.linalg import spectral_radius
from ..evidence import Evidence, Need
from ..fitting.fit import Fit
from ..fitting.learned import LearnedFit
from ..fitting.learning.history import compacts
from ..fitting.recorded import RecordedFit
from ..fitting.rich import rich_needs
from ..loop import loop_matrix, margins, predicted_cost
from ..outliers import Cleaned
from ..recipe import Recipe
from ..shaping.shape import Shaped
from . import causes, drift, faults, limits, nonlinearity, timing
from .advice import Adviser, Retry
from .case import Case, RecordedCase
from .concern import Concern
from .judgement import UNSTABLE_ON_FIT, judge, loop_concerns
from .learned_case import LearnedCase
from .scene import Scene, excerpt, recent_steps
from .shaping import shaping_figures, shaping_notes

Check = Callable[[Any], list[Concern]]

_FAULTS: tuple[Callable[[Scene], Concern | None], ...] = (
    faults.sentinel,
    faults.angle_wrap,
    faults.stuck_sensor,
    timing.shifted_inputs,
    nonlinearity.input_curve,
    drift.drift,
    nonlinearity.nonlinear_plant,
)
"""Each sees the log as those before it have repaired it."""

_NO_SAMPLES = (
    "A summary holds no single samples, so these checks could not run: wild samples, sentinels, "
    "angle wrap, stuck sensors, shifted columns, clipping and other nonlinearities, drift, "
    "oversampling and the held-out fit."
)


class Trial(NamedTuple):
    """Each group is in the order of its findings."""

    case: Callable[[Any, Shaped], Case]
    flaws: tuple[Check, ...]  # warnings if the loop fails, and otherwise notes
    suspects: tuple[Check, ...]  # asked only if the loop fails on a log that needs no repair
    limits: tuple[Check, ...]  # always warnings


_SUSPECTS = (causes.oversampling, causes.weak_excitation, causes.hidden_modes)
_LIMITS = (
    limits.unchecked,
    limits.no_effect,
    limits.poor_prediction,
    limits.thin_margin,
    limits.outside_limits,
)
_TRIALS: dict[type[Fit], Trial] = {
    RecordedFit: Trial(
        RecordedCase,
        (causes.late_sensor, causes.flawed_state, causes.short_horizon),
        _SUSPECTS,
        (limits.feedthrough, limits.no_error_bars, *_LIMITS),
    ),
    LearnedFit: Trial(LearnedCase, (), _SUSPECTS, _LIMITS),
}


def report_needs(evidence: Evidence, recipe: Recipe) -> list[Need]:
    recent = [Need("pooled", recent_steps(evidence, recipe)[1])] * (not compacts(evidence))
    return [*rich_needs(evidence, recipe), *recent, Need("excerpt", evidence.T, excerpt(evidence))]


def assess(fit: Fit, shaped: Shaped, cleaned: Cleaned, retry: Retry | None) -> tuple[Case, Report]:
    """Without `retry`, no advice is tried."""
    trial, evidence, law = _TRIALS[type(fit)], fit.evidence, shaped.law
    case = trial.case(fit, shaped)
    recorded = case.scene
    case.scene, flaws = _repair(recorded, cleaned)
    flaws += _run(trial.flaws, case)
    noisy = fit.recipe.lags > 0 or any(flaw.code == "noisy-state" for flaw in flaws)
    failure = loop_concerns(case, judgement := judge(case.scene.rich, case, noisy))
    if not failure and any(flaw.doubtful for flaw in flaws):
        failure = loop_concerns(case, judgement := judge(recorded.rich, case, noisy))
    if failure and case.scene is recorded:
        flaws += _run(trial.suspects, case)
    if flaws:
        failure = [one._replace(remedy="See the cause above.") for one in failure]
    warnings = [*(f for f in flaws if failure or f.recurs), *failure, *_run(trial.limits, case)]
    harmless = [
        *faults.wild_samples(recorded, cleaned),
        *(f for f in flaws if not (failure or f.recurs)),
    ]
    adviser = Adviser(cleaned.recorded, retry)
    findings = [*map(adviser.finding, warnings)]
    findings += [Finding(one.code, one.message, one.remedy, False) for one in harmless]

    gain_margin, phase_margin = margins(law, fit.model)
    notes = [
        *cleaned.recorded.notes,
        *fit.notes,
        *shaping_notes(case),
        *(one.message for one in harmless),
    ]
    return case, Report(
        method=fit.method,
        N=evidence.N,
        T=evidence.T,
        transitions=evidence.transitions,
        dt=evidence.dt,
        dt_origin=cleaned.recorded.dt_origin,
        names=fit.names,
        operating_point=fit.point,
        K=law.K[:, : fit.model.n].copy(),
        predicted_cost=predicted_cost(law, fit.model, fit.weights) + fit.unseen_cost,
        poles=case.poles,
        gain_margin=gain_margin,
        phase_margin=phase_margin,
        fit=fit.held_out and fit.held_out.errors(),
        warnings=tuple(f"{one.message} {one.remedy}" for one in findings if one.harmful),
        notes=(*notes, *[_NO_SAMPLES] * (evidence.samples is None)),
        findings=tuple(findings),
        stable_share=judgement.stable_share,
        excitation=recorded.excitation,
        disk_margin=case.disk_margin,
        fit_names=fit.held_out.names if fit.held_out else (),
        Q=fit.recipe.weights.Q,
        R=fit.recipe.weights.R,
        weighed=evidence.names.x or evidence.names.y,
        decimation=evidence.decimation,
        **case.figures(),
        **shaping_figures(case),
    )


def _run(checks: tuple[Check, ...], case: Case) -> list[Concern]:
    return [concern for check in checks for concern in check(case)]


def _repair(scene: Scene, cleaned: Cleaned) -> tuple[Scene, list[Concern]]:
    found = []
    # Brief wraps pass for wild samples, and leaving those out hides the jumps of the longer ones.
    if cleaned.wild is not None and faults.angle_wrap(
        uncleaned := Scene(scene.fit, cleaned.recorded)
    ):
        scene = uncleaned
    for diagnose in _FAULTS if scene.logs is not None else ():
        with contextlib.suppress(DataError):  # a repair can leave too little to judge on
            if (concern := diagnose(scene)) is not None:
                found.append(concern)
                scene = scene if concern.repaired is None else scene.of_logs(concern.repaired)
    return scene, found


def warnings_without_report(fit: Fit, law: ControlLaw) -> tuple[str, ...]:
    """Only a gain from several steps can fail on the one-step fit."""
    if fit.recipe.window > 1 and spectral_radius(loop_matrix(law, fit.model.coefficients)) >= 1:
        return (UNSTABLE_ON_FIT,)
    return ()
