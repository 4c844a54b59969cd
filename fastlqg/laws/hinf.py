"""The central H-infinity controller: its norm, from whitened noise to the cost, is under gamma.

K is that of the game against the noise. What is left is to estimate K x on a plant that the worst
noise pushes, which is the dual game. So the law is an observer and a gain, as the LQG law is.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._support.progress import tick
from .._support.types import Array, Indices, Mask
from ..controllers.law import ControlLaw
from ..direct.predictors import FITTED
from ..errors import DataError
from ..lti.feedback import ClosedLoop
from ..lti.game import against, least_level, saddle
from ..lti.linalg import above, beside, solve_upper, square_root, times
from ..lti.norms import peak_gain, performance
from ..lti.stacks import chosen
from ..lti.system import StateSpace
from ..lti.weights import Weights
from .family import Family, Regulator
from .lqg import lqg_law
from .problem import DesignProblem, LqgProblem

SLACK = 1.05
"""Over the least gamma, by default. At the least one, the LQG cost can be several times higher."""

_ROUND_OFF = 1.001  # by which a norm may pass its gamma
_SPLITS, _SOLVED = 100, 1e-7  # of the loop's poles, that are tried; the residual of one that serves
_DISTORTION = 1000.0  # of the law's state, at most, which the gains then undo
_EASINGS = 40  # of gamma, by `SLACK` each, until set points can be added


class Attenuation:
    """Of one plant or of a stack. One plant is solved with care, as a stack of one."""

    def __init__(self, problem: LqgProblem, lqg: ControlLaw) -> None:
        self.problem, self.lqg, plant = problem, lqg, problem.plant
        self.is_single, rows = plant.A.ndim == 2, plant.n if problem.measures_state else None
        self.E = square_root(plant.covariance[..., :rows, :rows])
        cost = np.atleast_1d(problem._replace(unseen_cost=0.0).cost(lqg))
        # No controller has a lower H2 norm, and each channel of noise adds at most gamma^2 to it.
        self.least = least_level(self._is_reached, np.sqrt(np.maximum(cost, 0) / self.E.shape[-1]))

    def _is_reached(self, which: Indices, gammas: Array) -> Mask:
        tick()
        law = self._laws(which, gammas)
        return ~np.isnan(law.K[:, 0, 0] + law.filter_gain[..., 0, 0])

    def laws(self, gammas: Array) -> ControlLaw:
        """NaN where a gamma is out of reach."""
        return self._laws(np.arange(len(gammas)), gammas)

    def law(self, gamma: float | None, subject: str) -> tuple[ControlLaw, float]:
        """Of one plant, with its gamma. Its norm is checked."""
        least = float(self.least[0])
        if least == 0:  # no noise reaches the cost
            return self.lqg, gamma or 0.0
        if gamma is not None and gamma < least:
            raise DataError(
                f"gamma={gamma:g} is out of reach: the least for {subject} is {least:.6g}."
            )
        gamma = gamma or SLACK * least
        law = self.laws(np.array([gamma])).chosen(0)
        if not (
            np.isfinite(law.K + law.filter_gain.sum()).all() and self.norm(law) < _ROUND_OFF * gamma
        ):
            raise DataError(
                f"No H-infinity controller for {subject} survives round-off at gamma={gamma:.6g}. "
                "Give a larger gamma, or rescale the channels."
            )
        return law, gamma

    def norm(self, law: ControlLaw) -> float:
        return peak_gain(performance(self.problem.plant, law.system(), self.problem.weights))

    def _laws(self, which: Indices, gammas: Array) -> ControlLaw:
        plant, n = self.problem.plant.chosen(which), self.problem.plant.n
        weights = Weights(*(chosen(one, which) for one in self.problem.weights))
        E, count = chosen(self.E, which) / gammas[:, None, None], self.E.shape[-1]
        K, _, P, room = saddle(plant.A, plant.B, E[:, :n], against(weights, count), self.is_single)
        if self.problem.measures_state:
            return ControlLaw.of(K, plant, FITTED, measures_state=True)
        with np.errstate(all="ignore"):
            E = solve_upper(room, E.mT, transposed=True).mT
            worst = times(E[:, :n].mT, P, plant.coefficients[..., :n, :])
            pushed = StateSpace(plant.coefficients + times(E, worst), times(E, E.mT), n)
            effort = weights.R + times(plant.B.mT, P, plant.B) + times(worst.mT, worst)[:, n:, n:]
            wanted = times(square_root(effort).mT, K)
            noise = Weights.of(pushed.covariance, n)
            dual = against(noise, len(K[0]))
            gain, _, errors, _ = saddle(pushed.A.mT, pushed.C.mT, wanted.mT, dual, self.is_single)
            innovations = gammas[:, None, None] ** 2 * (
                times(pushed.C, errors, pushed.C.mT) + noise.R
            )
        of_state, of_output = np.split(pushed.coefficients, [n], axis=-2)
        return ControlLaw(K, gain.mT, of_state, of_output, innovations)


def hinf_law(problem: DesignProblem) -> Regulator:
    wanted, lqg = problem.specification, lqg_law(problem).law()
    attenuation = Attenuation(problem.nominal, lqg)
    if not attenuation.is_single:
        return Regulator.of(Family(problem, attenuation.laws(SLACK * attenuation.least)))
    law, gamma = attenuation.law(wanted.gamma, FITTED)
    family = Family(problem, law)
    if (wanted.tracked or len(wanted.disturbances)) and not problem.measures_state:
        for _ in range(_EASINGS):
            if (observer := _on_own_model(problem.plant, law, lqg)) or wanted.gamma:
                break
            law, gamma = attenuation.law(SLACK * gamma, FITTED)
        if not observer:
            raise DataError(
                f"Set points and feed-forward cannot be combined with gamma={gamma:.6g} on this "
                "plant. Give a larger one."
            )
        family = Family.around(problem, observer)
    least = float(attenuation.least[0])

    def gains_for(plants: StateSpace) -> Array:
        drawn = problem.weighed(plants)
        others = Attenuation(drawn, drawn.optimal_laws())
        return others.laws(others.least * gamma / (least or 1.0)).K

    return Regulator.of(family, lqg, gains_for, {"gamma": gamma, "least_gamma": least})


def _on_own_model(plant: StateSpace, law: ControlLaw, lqg: ControlLaw) -> ControlLaw | None:
    """The same controller, with a state that estimates the plant's own, as set points need.

    That state is T^-1 times the law's, where [I; T] spans an invariant subspace of the loop
    (Alazard and Apkarian). Its poles are those of a set point's response.
    """
    n, dynamics = plant.n, ClosedLoop.of(plant, law.system()).dynamics
    for T in _invariant_maps(dynamics, np.linalg.eigvals(plant.A - plant.B @ law.K)):
        left, right = beside(-T, np.eye(n)), above(np.eye(n), T)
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
    """First I, as for the LQG law. Then for sets of poles, from the nearest to those wanted on."""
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
