"""Build the report on a designed controller."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._linalg import spectral_radius
from ...controllers.law import ControlLaw
from ...controllers.report import Report
from ..evidence import Evidence, Need
from ..fitting.fit import Fit
from ..fitting.learned import LearnedFit
from ..fitting.recorded import RecordedFit
from ..loop import loop_matrix, margins, predicted_cost
from ..recipe import Recipe
from . import assumptions, checks
from .case import Case, RecordedCase, history_lags
from .learned_case import LearnedCase


class Trial(NamedTuple):
    case: Callable[[Any, ControlLaw], Case]
    checks: tuple[Callable[[Any], list[str]], ...]  # in the order of their warnings


_TRIALS: dict[type[Fit], Trial] = {
    RecordedFit: Trial(
        RecordedCase,
        (
            checks.weak_excitation,
            assumptions.flawed_state,
            assumptions.feedthrough,
            assumptions.sticking_sensors,
            checks.short_horizon,
            checks.instability,
            checks.poor_prediction,
            checks.uncertain_gain,
        ),
    ),
    LearnedFit: Trial(
        LearnedCase,
        (
            checks.no_effect,
            checks.predictable_inputs,
            assumptions.learned_feedthrough,
            assumptions.sticking_sensors,
            checks.unstable_on_rich_fit,
            checks.poor_prediction,
            checks.uncertain_cost,
        ),
    ),
}


def report_needs(evidence: Evidence, recipe: Recipe) -> list[Need]:
    return [
        Need("pooled", history_lags(evidence, recipe.lags) + 1),
        Need("windows", assumptions.frozen_steps(evidence)),
    ]


def assess(fit: Fit, law: ControlLaw) -> tuple[Case, Report]:
    trial, evidence = _TRIALS[type(fit)], fit.evidence
    case = trial.case(fit, law)
    gain_margin, phase_margin = margins(law, fit.model)
    return case, Report(
        method=fit.method,
        N=evidence.N,
        T=evidence.T,
        transitions=evidence.transitions,
        dt=evidence.dt,
        names=fit.names,
        operating_point=fit.point,
        K=law.K.copy(),
        predicted_cost=predicted_cost(law, fit.model, fit.weights) + fit.unseen_cost,
        poles=case.poles,
        gain_margin=gain_margin,
        phase_margin=phase_margin,
        fit=fit.held_out and fit.held_out.errors(),
        warnings=tuple(warning for check in trial.checks for warning in check(case)),
        notes=(*evidence.notes, *fit.notes),
        fit_names=fit.held_out.names if fit.held_out else (),
        Q=fit.recipe.weights.Q,
        R=fit.recipe.weights.R,
        weighed=evidence.names.x or evidence.names.y,
        decimation=evidence.decimation,
        **case.figures(),
    )


def warnings_without_report(fit: Fit, law: ControlLaw) -> tuple[str, ...]:
    """Only a gain from several steps can fail on the one-step fit."""
    if fit.recipe.window > 1 and spectral_radius(loop_matrix(law, fit.model.coefficients)) >= 1:
        return (checks.UNSTABLE_ON_FIT,)
    return ()
