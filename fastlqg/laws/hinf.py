"""The central H-infinity controller, whose norm from whitened noise to the cost is under gamma.

K comes from the Riccati equation of the game against the noise. What is left is to estimate K x on
a plant that the worst noise pushes, which is the dual game. So the law is an observer and a gain,
as the LQG law is. `lti/hinf.py` solves both games. This module makes a regulator of the result, and
rewrites its observer on the plant's own model where set points or feed-forward need that.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._support.types import Array
from ..errors import DataError
from ..lti.hinf import SLACK, Attenuation, peak_gain, performance
from ..lti.linalg import hstack, vstack
from ..lti.lqg import FITTED, ControlLaw
from ..lti.system import ClosedLoop, StateSpace
from .problem import DesignProblem, Family, Regulator, lqg_law

# The number of splits of the loop's poles to try, and the relative residual of one that serves.
_SPLITS, _SOLVED = 100, 1e-7
# The most that a change of basis may scale the law's state, which the gains then undo.
_DISTORTION = 1000.0
# The factors by which gamma is raised in turn until set points can be added. By the last the law is
# the LQG law, which always takes them.
_EASINGS = (SLACK,) * 40 + (2.0,) * 20


def hinf_law(problem: DesignProblem) -> Regulator:
    """Return the H-infinity regulator for the given gamma, by default a little over the least."""
    wanted, lqg = problem.specification, lqg_law(problem).law()
    attenuation = Attenuation(problem.nominal, lqg)
    if not attenuation.is_single:
        return Regulator.of(Family(problem, attenuation.laws(SLACK * attenuation.least)))
    law, gamma = attenuation.law(wanted.gamma, FITTED)
    family = Family(problem, law)
    if (wanted.tracked or len(wanted.disturbances)) and not problem.measures_state:
        for easing in _EASINGS:
            if (observer := _on_own_model(problem.plant, law, lqg)) or wanted.gamma:
                break
            law, gamma = attenuation.law(easing * gamma, FITTED)
        if not observer:
            raise DataError(
                f"Set points and feed-forward cannot be combined with gamma={gamma:.6g} on this "
                "plant. Give a larger gamma."
            )
        family = Family.around(problem, observer)
    least = float(attenuation.least[0])

    def gains_for(plants: StateSpace) -> Array:
        drawn = problem.weighed(plants)
        others = Attenuation(drawn, drawn.optimal_laws())
        return others.laws(others.least * gamma / (least or 1.0)).K

    return Regulator.of(family, lqg, gains_for, {"gamma": gamma, "least_gamma": least})


def hinf_norm(problem: DesignProblem, law: ControlLaw) -> float:
    """Return the H-infinity norm of a law's loop on the fitted plant."""
    return peak_gain(performance(problem.plant, law.system(), problem.weights))


def _on_own_model(plant: StateSpace, law: ControlLaw, lqg: ControlLaw) -> ControlLaw | None:
    """Return the same controller with a state that estimates the plant's, or None if none is found.

    Set points need such a state. It is T^-1 times the law's, where [I; T] spans an invariant
    subspace of the loop (Alazard and Apkarian). The subspace's poles are those of a set point's
    response.
    """
    n, dynamics = plant.n, ClosedLoop.of(plant, law.system()).dynamics
    for T in _invariant_maps(dynamics, np.linalg.eigvals(plant.A - plant.B @ law.K)):
        left, right = hstack(-T, np.eye(n)), vstack(np.eye(n), T)
        sizes = np.abs(left) @ np.abs(dynamics) @ np.abs(right)
        is_invariant = np.all(
            np.abs(left @ dynamics @ right) <= _SOLVED * (sizes + _SOLVED * sizes.max())
        )
        if is_invariant and np.abs(np.log(np.abs(np.linalg.eigvals(T)) + 1e-300)).max() < math.log(
            _DISTORTION
        ):
            return lqg._replace(K=law.K @ T, filter_gain=np.linalg.inv(T) @ law.filter_gain)
    return None


def _invariant_maps(dynamics: Array, wanted: np.ndarray) -> Iterator[Array]:
    """Yield candidates for T such that [I; T] spans an invariant subspace of the loop.

    The first is I, as for the LQG law. The others come from sets of the loop's poles, beginning
    with those nearest to the `wanted` ones.
    """
    yield np.eye(n := len(wanted))
    (poles, vectors), rng = np.linalg.eig(dynamics), np.random.default_rng(0)
    distances = np.abs(poles[:, None] - wanted).min(axis=1) + np.where(poles.imag < 0, np.inf, 0)
    for blur in np.linspace(0, 1, _SPLITS):
        columns: list[Array] = []
        for k in np.argsort(distances + blur * rng.random(2 * n))[: np.sum(poles.imag >= 0)]:
            parts = [vectors[:, k].real, vectors[:, k].imag][: 1 + bool(poles[k].imag)]
            columns += parts if len(columns) + len(parts) <= n else []
        if len(columns) == n:
            own, its = np.hsplit(np.array(columns), 2)
            yield its.T @ np.linalg.pinv(own.T)
