"""H-infinity norms and H-infinity control, by the Riccati equation of a dynamic game.

In the game a disturbance w works against the input u:

    x(t+1) = A x + B u + E w,   min over u, max over w, of the sum of [x; u]' W [x; u] - w'w.

It has a value exactly if some u = -Kx keeps the H-infinity norm from w under 1. `saddle` solves it
for stacks, and gives NaN for a member without a solution. `Attenuation` builds the output feedback
controller from one such game for the control and one for the filter, and finds the least attainable
norm, gamma, by bisection.

The H-infinity norm is the largest gain of a stable system over all frequencies. `peak_gain`
computes it for one system, and `peak_gains` for a stack.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._support.tasks import tick
from .._support.text import told_apart
from .._support.types import Array, Indices, Mask
from ..errors import DataError
from .linalg import (
    chosen,
    hstack,
    matmul,
    safe_cholesky,
    solve_upper,
    spectral_radius,
    square_root,
    vstack,
)
from .lqg import FITTED, ControlLaw, LqgProblem
from .riccati import ROUGH_RESIDUAL, Weights, by_doubling, riccati, stationary_cost
from .system import ClosedLoop, StateSpace

_WIDENINGS, _WIDER = 20, 4.0  # how often and by what factor a bracket widens: by 1e12 in all
_HALVINGS = 21  # bisection steps, which find a level to within a millionth

_MOST_LEVELS = 50  # the limit on iterations in `peak_gain`, each of which doubles the digits
_ABOVE = 1 + 1e-10  # the factor by which the next level exceeds the highest gain so far

SLACK = 1.05
"""The default ratio of gamma to the least attainable gamma. At the least one, the LQG cost can be
several times higher."""

_ROUND_OFF = 1.001  # the factor by which a controller's norm may exceed its gamma


class Saddle(NamedTuple):
    """The saddle point of the game: the best input, the worst disturbance and the value x'Px."""

    K: Array  # u = -Kx
    worst: Array  # w = -worst x
    P: Array
    room: Array  # the upper Cholesky factor of I - E'PE, which is minus the curvature in w

    @property
    def exists(self) -> Mask:
        return ~np.isnan(self.P[..., 0, 0])


def against(weights: Weights, count: int) -> Weights:
    """Return the weights extended by `count` disturbance inputs w, which add -w'w to the cost."""
    Q, R, S = weights
    m, grown = R.shape[-1], np.zeros((*R.shape[:-2], *np.add(R.shape[-2:], count)))
    grown[..., :m, :m], grown[..., m:, m:] = R, -np.eye(count)
    return Weights(Q, grown, hstack(S, np.zeros((S.shape[-2], count))))


def saddle(A: Array, B: Array, E: Array, weights: Weights, careful: bool) -> Saddle:
    """Solve the game, whose `weights` are on [x; u; w].

    If `careful`, equations on which doubling fails are tried by slower methods. A solution is taken
    only if it proves the bound: its curvature in w is negative, and the loop is stable without w.
    """
    m, entries = B.shape[-1], hstack(B, E)
    if careful:
        gains, P = riccati(A, entries, *weights, clean=ROUGH_RESIDUAL)
    else:
        gains, P, residuals = by_doubling(A, entries, *weights)
        P[~(residuals < ROUGH_RESIDUAL)] = np.nan
    K, worst = gains[..., :m, :], gains[..., m:, :]
    with np.errstate(all="ignore"):
        room = safe_cholesky(-weights.R[..., m:, m:] - matmul(E.mT, P, E))
        assert room is not None
        failed = np.isnan(room[..., 0, 0])
        if m:
            one = np.eye(A.shape[-1])
            failed |= ~np.isfinite(stationary_cost(A - matmul(B, K), one, one, exact=careful))
    gains[failed], P[failed] = np.nan, np.nan
    return Saddle(K, worst, P, room)


def least_level(is_reached: Callable[[Indices, Array], Mask], lowest: Array) -> Array:
    """Return the least level that is reached, to a millionth, by bisection; NaN if none is found.

    The result is itself reached. `is_reached(which, levels)` tests some members of a stack, and
    `lowest` holds a lower bound for each member.
    """
    low, high = lowest.copy(), np.where(lowest == 0, 0.0, np.nan)
    left = np.flatnonzero(np.isfinite(lowest) & (lowest > 0))
    for _ in range(_WIDENINGS):
        if not len(left):
            break
        reached = is_reached(left, _WIDER * low[left])
        high[left[reached]], left = _WIDER * low[left[reached]], left[~reached]
        low[left] *= _WIDER
    left = np.flatnonzero(high > 0)
    for _ in range(_HALVINGS if len(left) else 0):
        reached = is_reached(left, middle := np.sqrt(low[left] * high[left]))
        high[left[reached]], low[left[~reached]] = middle[reached], middle[~reached]
    return high


def performance(plant: StateSpace, controller: StateSpace, weights: Weights) -> StateSpace:
    """Return the closed loop from whitened noise to a signal whose square is the stage cost."""
    loop, n = ClosedLoop.of(plant, controller), plant.n
    noise, weighing = square_root(plant.covariance), square_root(weights.joint()).mT
    if not (is_active := np.any(noise, axis=tuple(range(noise.ndim - 1)))).any():
        is_active[0] = True
    noise = noise[..., is_active]
    passed = vstack(np.zeros((n, noise.shape[-1])), matmul(controller.D, noise[..., n:, :]))
    exits = (matmul(weighing, one) for one in (loop.acting, passed))
    return StateSpace.of(loop.dynamics, matmul(loop.entering, noise), *exits)


def peak_gain(system: StateSpace) -> float:
    """Return the H-infinity norm of one system, or inf if it is unstable.

    This is the level-set method of Boyd, Balakrishnan, Bruinsma and Steinbuch. The frequencies at
    which a level is crossed are eigenvalues of a pencil. Between two of them the gain is higher,
    which gives the next level.
    """
    if not spectral_radius(system.A) < 1:
        return math.inf
    angles, peak = np.abs(np.angle(system.poles())), 0.0
    angles = np.append(angles, np.linspace(0, np.pi, system.n + 2))  # more points than it has zeros
    for _ in range(_MOST_LEVELS):
        gains = np.linalg.norm(system.frequency_response(np.exp(1j * angles)), 2, axis=(1, 2))
        if not gains.max() > _ABOVE * peak:
            break
        peak = float(gains.max())
        edges = np.unique(np.r_[0, np.abs(np.angle(_crossings(system, _ABOVE * peak))), np.pi])
        angles = (edges[1:] + edges[:-1]) / 2
    return peak


def _crossings(system: StateSpace, level: float) -> np.ndarray:
    """Return complex numbers whose angles include the frequencies where the gain equals `level`.

    They come from all of the pencil's eigenvalues. The others only add frequencies to try.
    """
    bordered = np.block(
        [[system.A, np.abs(system.B).sum(axis=1)[:, None]], [np.abs(system.C).sum(axis=0), 0.0]]
    )
    scale = linalg.matrix_balance(bordered, permute=False, separate=True)[1][0][:-1]
    A, B, C = system.A * scale / scale[:, None], system.B / scale[:, None], system.C * scale
    even = math.sqrt(np.linalg.norm(C) / (np.linalg.norm(B) or 1) / level) or 1
    B, C, D, (n, k) = B * even, C / (even * level), system.D / level, B.shape
    now = np.block(
        [
            [A, np.zeros((n, n)), B],
            [-C.T @ C, np.eye(n), -C.T @ D],
            [D.T @ C, np.zeros((k, n)), D.T @ D - np.eye(k)],
        ]
    )
    later = linalg.block_diag(np.eye(n), np.vstack([A.T, -B.T]), np.zeros((0, k)))
    tops, bottoms = linalg.eigvals(now, later, homogeneous_eigvals=True)
    return tops * bottoms.conj()


def peak_gains(systems: StateSpace) -> Array:
    """Return the H-infinity norms of a stack, to a millionth, by the bounded real lemma.

    A norm is inf where the system is unstable, and NaN where the method fails.
    """
    A, B, C, D = systems.A, systems.B, systems.C, systems.D
    Q, passed, crossed = matmul(C.mT, C), matmul(D.mT, D), matmul(C.mT, D)
    squares = stationary_cost(A, matmul(B, B.mT), Q) + passed.trace(0, -2, -1)

    def is_reached(which: Indices, levels: Array) -> Mask:
        scale = 1 / levels[:, None, None]
        R = chosen(passed, which) * scale**2 - np.eye(B.shape[-1])
        weights = Weights(chosen(Q, which), R, chosen(crossed, which) * scale)
        E = chosen(B, which) * scale
        return saddle(chosen(A, which), E[..., :0], E, weights, careful=False).exists

    norms = least_level(is_reached, np.sqrt(squares / min(D.shape[-2:])))
    return np.where(np.isinf(squares), np.inf, norms)


class Attenuation:
    """The H-infinity control problem of one plant, or of a stack of plants.

    `least` holds the least attainable gamma of each. A single plant is treated as a stack of one,
    and solved by the slower methods too where doubling fails.
    """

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
        """Return a control law for each gamma. It is NaN where that gamma is out of reach."""
        return self._laws(np.arange(len(gammas)), gammas)

    def law(self, gamma: float | None, subject: str) -> tuple[ControlLaw, float]:
        """Return the control law of a single plant and its gamma, after checking the loop's norm.

        By default gamma is `SLACK` times the least. `subject` names the plant in an error message.
        """
        least = float(self.least[0])
        if least == 0:  # no noise reaches the cost
            return self.lqg, gamma or 0.0
        if gamma is not None and gamma < least:
            raise DataError(
                f"gamma={gamma:g} is out of reach: the least for {subject} is "
                f"{told_apart(least, gamma, 6)}."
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
        """Return the H-infinity norm of the closed loop under this law."""
        return peak_gain(performance(self.problem.plant, law.system(), self.problem.weights))

    def _laws(self, which: Indices, gammas: Array) -> ControlLaw:
        """Solve the control game, and then the filter's game under the worst-case disturbance."""
        plant, n = self.problem.plant.chosen(which), self.problem.plant.n
        weights = Weights(*(chosen(one, which) for one in self.problem.weights))
        E, count = chosen(self.E, which) / gammas[:, None, None], self.E.shape[-1]
        K, _, P, room = saddle(plant.A, plant.B, E[:, :n], against(weights, count), self.is_single)
        if self.problem.measures_state:
            return ControlLaw.of(K, plant, FITTED, measures_state=True)
        with np.errstate(all="ignore"):
            E = solve_upper(room, E.mT, transposed=True).mT
            worst = matmul(E[:, :n].mT, P, plant.coefficients[..., :n, :])
            pushed = StateSpace(plant.coefficients + matmul(E, worst), matmul(E, E.mT), n)
            effort = weights.R + matmul(plant.B.mT, P, plant.B) + matmul(worst.mT, worst)[:, n:, n:]
            wanted = matmul(square_root(effort).mT, K)
            noise = Weights.of(pushed.covariance, n)
            dual = against(noise, len(K[0]))
            gain, _, errors, _ = saddle(pushed.A.mT, pushed.C.mT, wanted.mT, dual, self.is_single)
            innovations = gammas[:, None, None] ** 2 * (
                matmul(pushed.C, errors, pushed.C.mT) + noise.R
            )
        of_state, of_output = np.split(pushed.coefficients, [n], axis=-2)
        return ControlLaw(K, gain.mT, of_state, of_output, innovations)
