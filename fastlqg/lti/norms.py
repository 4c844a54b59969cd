"""The H-infinity norm: the largest gain of a stable system, over all frequencies."""

import math

import numpy as np
from scipy import linalg

from .._support.types import Array, Indices, Mask
from .feedback import ClosedLoop
from .game import least_level, saddle
from .linalg import above, spectral_radius, square_root, times
from .lyapunov import stationary_cost
from .stacks import chosen
from .system import StateSpace
from .weights import Weights

_MOST_LEVELS, _ABOVE = 50, 1 + 1e-10  # each level doubles the digits; the next is this much higher


def performance(plant: StateSpace, controller: StateSpace, weights: Weights) -> StateSpace:
    """The loop, from the plant's noise, whitened, to a signal whose square is the stage cost."""
    loop, n = ClosedLoop.of(plant, controller), plant.n
    noise, weighing = square_root(plant.covariance), square_root(weights.joint()).mT
    if not (heard := np.any(noise, axis=tuple(range(noise.ndim - 1)))).any():
        heard[0] = True
    noise = noise[..., heard]
    passed = above(np.zeros((n, noise.shape[-1])), times(controller.D, noise[..., n:, :]))
    exits = (times(weighing, one) for one in (loop.acting, passed))
    return StateSpace.of(loop.dynamics, times(loop.entering, noise), *exits)


def peak_gain(system: StateSpace) -> float:
    """By the level sets of Boyd, Balakrishnan, Bruinsma and Steinbuch; inf if it is unstable.

    The frequencies at which a level is crossed are eigenvalues of a pencil. Between two of them
    the gain is higher, which gives the next level.
    """
    if not spectral_radius(system.A) < 1:
        return math.inf
    angles, peak = np.abs(np.angle(system.poles())), 0.0
    angles = np.append(angles, np.linspace(0, np.pi, system.n + 2))  # more than it has zeros
    for _ in range(_MOST_LEVELS):
        gains = np.linalg.norm(system.frequency_response(np.exp(1j * angles)), 2, axis=(1, 2))
        if not gains.max() > _ABOVE * peak:
            break
        peak = float(gains.max())
        edges = np.unique(np.r_[0, np.abs(np.angle(_crossings(system, _ABOVE * peak))), np.pi])
        angles = (edges[1:] + edges[:-1]) / 2
    return peak


def _crossings(system: StateSpace, level: float) -> np.ndarray:
    """Among other eigenvalues, which only add frequencies to try."""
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
    """Of a stack, to a millionth, by the bounded real lemma; NaN where that fails."""
    A, B, C, D = systems.A, systems.B, systems.C, systems.D
    Q, passed, crossed = times(C.mT, C), times(D.mT, D), times(C.mT, D)
    squares = stationary_cost(A, times(B, B.mT), Q) + passed.trace(0, -2, -1)

    def is_reached(which: Indices, levels: Array) -> Mask:
        scale = 1 / levels[:, None, None]
        R = chosen(passed, which) * scale**2 - np.eye(B.shape[-1])
        weights = Weights(chosen(Q, which), R, chosen(crossed, which) * scale)
        E = chosen(B, which) * scale
        return saddle(chosen(A, which), E[..., :0], E, weights, careful=False).exists

    norms = least_level(is_reached, np.sqrt(squares / min(D.shape[-2:])))
    return np.where(np.isinf(squares), np.inf, norms)
