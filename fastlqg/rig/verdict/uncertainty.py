"""How far a control law would move with other data, and the `Loop` that the checks examine.

With a recorded state, the uncertainty is that of the gain K over resampled data. A learned state
has an arbitrary basis, so there it is given in terms free of one: the frequency response and the
cost. Both give the excess cost that the fit's error is expected to cause.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._support.types import Array
from ...controllers.report import LearnedState
from ...fitting.learned import LearnedEstimate
from ...fitting.plant import PAIRS, PRINTED_PAIRS, SHRINK, FrequencyResponse, standard_error
from ...fitting.recorded import RecordedEstimate, Resampled
from ...laws.hinf import hinf_norm
from ...laws.problem import DesignProblem, optimal_gain
from ...laws.robust import Merit
from ...lti.linalg import column_norms, nonzero, spectral_radius
from ...lti.lqg import FITTED
from ...lti.margins import delay_margin
from ...lti.riccati import ROUGH_RESIDUAL, dlyap
from ...lti.system import input_sensitivity, optimal_feedback
from ..tuning import BuiltLaw
from .dataset import Dataset


class Uncertainty(NamedTuple):
    """The report's figures on how well the data determines the law."""

    K_stderr: Array
    relative_error: float
    condition_number: float
    expected_excess: float  # the relative excess cost that the error of the design's fit causes
    failures: int = 0  # resampled data sets on which the design failed
    is_known: bool = True
    learned: LearnedState | None = None
    response: FrequencyResponse | None = None


def uncertainty_of(problem: DesignProblem, built: BuiltLaw, data: Dataset) -> Uncertainty:
    """Return the uncertainty of a law, by the method that suits its kind of estimate."""
    estimate = problem.estimate
    if isinstance(estimate, RecordedEstimate):
        return _of_gain(problem, estimate, built)
    if isinstance(estimate, LearnedEstimate):
        return _of_response(problem, estimate, built, data)
    return _of_nearby_plants(problem, built, data)


def _of_nearby_plants(problem: DesignProblem, built: BuiltLaw, data: Dataset) -> Uncertainty:
    """Return what any `Estimate` allows: the errors of the optimal gains of its nearby plants."""
    gains = problem.weighed(problem.estimate.nearby(PAIRS, 0)).optimal_laws().K
    K_stderr, size = (
        np.nan_to_num(standard_error(gains), nan=math.inf),
        np.linalg.norm(built.plain.K),
    )
    u, x, _ = data.recent.columns
    return Uncertainty(
        K_stderr=K_stderr,
        relative_error=float(np.linalg.norm(K_stderr) / size) if size else 0.0,
        condition_number=_scaled_condition(data.recent.take(x[-2], u[-1])),
        expected_excess=_or_less_if_robust(problem, built, _expected_excess(problem, built)),
        is_known=bool(np.isfinite(K_stderr).all()),
    )


def _of_gain(problem: DesignProblem, estimate: RecordedEstimate, built: BuiltLaw) -> Uncertainty:
    """Return the uncertainty for a recorded state, from the gains of resampled data."""
    K, pooled, resampled = built.plain.K, estimate.pooled, _resampled_gains(problem, estimate)
    failures = resampled.attempts - len(resampled.deviations())
    if built.gains_for and len(resampled.values):
        own = built.gains_for(estimate.system._replace(coefficients=estimate.resampled().values))
        if len(own := own[~np.isnan(own[:, 0, 0])]) > 1:  # or else the LQG gain's errors serve
            resampled = resampled._replace(values=own)
    u, x, _ = pooled.columns
    is_known = bool(len(gains := resampled.deviations()))
    K_stderr = np.sqrt(np.sum(gains**2, axis=0)) if is_known else K + math.inf
    inputs = pooled.std()[u[-1, problem.specification.actuators]]
    units = np.resize(inputs, K.shape[1] - x.shape[1])  # scales of any past inputs in the state
    units = np.append(pooled.std()[x[-2]], units) / inputs[:, None]
    size = np.linalg.norm(K * units)
    return Uncertainty(
        K_stderr=K_stderr,
        relative_error=float(np.linalg.norm(K_stderr * units) / size) if size else 0.0,
        condition_number=_scaled_condition(pooled.take(x[-2], u[-1])),
        expected_excess=_or_less_if_robust(problem, built, _cost_of_error(problem, K, gains)),
        failures=failures,
        is_known=is_known,
    )


def _resampled_gains(problem: DesignProblem, estimate: RecordedEstimate) -> Resampled:
    """Return the optimal gain of each resampled data set on which the design succeeds."""
    if problem.fit.structure.looks_ahead:
        return estimate.resampled(functools.partial(optimal_gain, problem))
    if not len((found := estimate.resampled()).values):
        return found
    plants, weights, *_ = problem.weighed(estimate.system._replace(coefficients=found.values))
    gains = optimal_feedback(plants, weights, FITTED, clean=ROUGH_RESIDUAL)[0]
    return found._replace(values=gains[~np.isnan(gains[:, 0, 0])])


def _cost_of_error(problem: DesignProblem, K: Array, errors: Array) -> float:
    """Return the expected relative excess of the state-feedback cost, from errors dK of the gain.

    It is the sum of tr(dK' (R + B'PB) dK X) over tr(P W), for the state's covariance X and the
    noise's W. Unlike the relative error of K, it is small if a gain is merely near zero.
    """
    plant, weights = problem.plant, problem.weights
    closed, noise = plant.A - plant.B @ K, plant.covariance[: plant.n, : plant.n]
    if not errors.size or spectral_radius(closed) >= 1:
        return 0.0  # other warnings cover these
    P = dlyap(closed.T, weights.under(K))
    weighted = (weights.R + plant.B.T @ P @ plant.B) @ errors @ dlyap(closed, noise)
    optimal = float(np.sum(P * noise))
    return float(np.sum(weighted * errors)) / optimal if optimal > 0 else 0.0


def _of_response(
    problem: DesignProblem, estimate: LearnedEstimate, built: BuiltLaw, data: Dataset
) -> Uncertainty:
    """Return the uncertainty for a learned state, in its frequency response and its cost."""
    u, x, y = data.recent.columns
    kept = np.concatenate([x[-1], y[-1]])[estimate.measured.channels.measured]
    # Without noise, any stable loop costs nothing.
    is_noisy = not estimate.predictor.noise_free
    excess = _expected_excess(problem, built) if is_noisy else 0.0
    cost_stderr = _cost_stderr(problem, built) if is_noisy else 0.0
    others = (one for one in problem.estimates if one is not estimate)
    learned = LearnedState(
        order=estimate.order,
        support=estimate.support,
        runners_up=tuple((one.order, one.support or 0.0) for one in others),
        past=estimate.past,
        delays=tuple(problem.fit.delays(estimate)[k] for k in problem.specification.actuators),
        cost_stderr=cost_stderr,
        excess_cost=_or_less_if_robust(problem, built, excess),
        channels=(*data.names.x, *data.names.y),
        channels_point=problem.equilibrium.channels,
    )
    return Uncertainty(
        K_stderr=built.plain.K + math.inf,
        relative_error=estimate.response_error,
        condition_number=_scaled_condition(data.recent.take(u[-1], kept)),
        expected_excess=learned.excess_cost,
        learned=learned,
        response=estimate.responses.frequency(estimate.wiring.sensed, data.view.dt),
    )


def _cost_stderr(problem: DesignProblem, built: BuiltLaw) -> float:
    """Return the predicted cost's standard error."""
    costs = problem.weighed(problem.estimate.nearby(PRINTED_PAIRS, 0)).cost(built.law)
    return float(standard_error(costs)) if np.isfinite(costs).all() else math.inf


def _expected_excess(problem: DesignProblem, built: BuiltLaw) -> float:
    """Return the relative excess cost of the optimal laws of nearby plants on the fitted one."""
    nearby = problem.weighed(problem.estimate.nearby(PAIRS, 0))
    mistaken = problem.nominal.cost(nearby.optimal_laws())
    best, costs = problem.nominal.cost(built.lqg), nearby.cost(built.law)
    if not (0 < best < math.inf and np.isfinite(costs + mistaken).all()):
        return math.inf
    return max(0.0, float(np.mean(mistaken / best - 1)) / SHRINK**2)


def _or_less_if_robust(problem: DesignProblem, built: BuiltLaw, of_plain: float) -> float:
    """Return the plain law's expected excess cost, or the robust law's if that is less.

    The robust law is judged on other draws than those that it was chosen on.
    """
    if built.regulator is built.plain:
        return of_plain
    merit = float(Merit(problem, seed=0)(built.regulator))
    return min(of_plain, 1 / max(merit, 1e-9) - 1)


def _scaled_condition(columns: Array) -> float:
    """Return the condition number of these columns, each scaled to unit length."""
    return float(np.linalg.cond(columns / nonzero(column_norms(columns))))


class Loop:
    """A control law closed on the plant that it was designed for, with its poles and margins.

    `data` is the data once its faults are repaired, and `recorded` is the data as it is.
    """

    def __init__(
        self, problem: DesignProblem, built: BuiltLaw, data: Dataset, recorded: Dataset
    ) -> None:
        self.problem, self.built, self.data, self.recorded = problem, built, data, recorded
        self.specification, self.controller = problem.specification, built.law.system()
        poles = input_sensitivity(problem.plant, self.controller).poles()
        # The controller's copy of a measured state adds poles at zero, which are left out.
        copies = problem.plant.n * problem.measures_state
        self.poles = poles[: len(poles) - copies]
        self.disk_margin = problem.margin(built.law)
        self.delay_margin = delay_margin(problem.plant, self.controller)
        self.uncertainty = uncertainty_of(problem, built, recorded)

    @property
    def is_stable(self) -> bool:
        return bool(abs(self.poles[0]) < 1)

    @functools.cached_property
    def hinf_norm(self) -> float:
        """The H-infinity norm from the whitened noise to the root of the cost."""
        return hinf_norm(self.problem, self.built.law)
