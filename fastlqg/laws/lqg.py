"""The LQG controller of the likeliest plant: u = -K xhat, with its Kalman filter.

K = (R + B'PB)^-1 (B'PA + S') for the Riccati equation's P, unless the fit looks further ahead.
"""

from .._support.types import Array
from ..controllers.law import ControlLaw
from ..direct.lqr import gain_along, optimal_responses
from ..direct.predictors import FITTED, closed_horizon_gain
from ..fitting.estimate import Estimate
from ..lti.system import optimal_feedback
from .family import Family, Regulator
from .problem import DesignProblem


def lqg_law(problem: DesignProblem) -> Regulator:
    K = optimal_gain(problem, problem.estimate)
    plain = ControlLaw.of(K, problem.plant, FITTED, measures_state=problem.measures_state)
    return Regulator.of(Family(problem, plain))


def optimal_gain(problem: DesignProblem, estimate: Estimate) -> Array:
    """The estimate is the problem's own or, if that looks ahead, one from resampled data."""
    if (M := estimate.multi_step(problem.specification.fixed)) is None:
        return optimal_feedback(problem.plant, problem.weights, FITTED)[0]
    if problem.fit.structure.method.whole_runs:
        return gain_along(*optimal_responses(M, problem.weights), None)
    return closed_horizon_gain(M, problem.weights)
