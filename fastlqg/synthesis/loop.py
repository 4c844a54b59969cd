"""The closed loop of a control law with a fitted plant: poles, cost and margins."""

import math

import numpy as np
from scipy import linalg

from .._checks import Weights
from .._riccati import stationary_cost
from .._types import Array
from ..controllers.law import ControlLaw
from ..direct.predictors import OneStep

_FREQUENCIES = 1500


def loop_matrix(law: ControlLaw, coefficients: Array) -> Array:
    """Dynamics of [x; xhat], for one matrix of one-step coefficients or a stack of them."""
    n = coefficients.shape[-1] - len(law.K)
    driven = _sensing(law, n) @ coefficients
    matrix = np.concatenate([driven[..., :n], -driven[..., n:] @ law.K], axis=-1)
    matrix[..., n:, n:] += law.own_dynamics()
    return matrix


def _sensing(law: ControlLaw, n: int) -> Array:
    """The map from [x(t); y(t)] into [x(t); xhat(t)]."""
    return linalg.block_diag(np.eye(n), law.filter_gain)


def predicted_cost(law: ControlLaw, model: OneStep, weights: Weights) -> float:
    sensing, signals = _sensing(law, model.n), linalg.block_diag(np.eye(model.n), -law.K)
    noise, weight = sensing @ model.covariance @ sensing.T, signals.T @ weights.joint() @ signals
    return stationary_cost(loop_matrix(law, model.coefficients), noise, weight)


def transfer(A: Array, B: Array, C: Array, points: np.ndarray) -> np.ndarray:
    """C (zI - A)^-1 B at each point z, as (points, outputs, inputs)."""
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    upper, basis = linalg.schur(balanced, output="complex")
    entries = basis.conj().T @ (B / scale[:, None])
    states = np.zeros((len(A), B.shape[1], len(points)), complex)
    for k in reversed(range(len(A))):
        later = np.tensordot(upper[k, k + 1 :], states[k + 1 :], 1)
        states[k] = (entries[k, :, None] + later) / (points - upper[k, k])
    return np.tensordot((C * scale) @ basis, states, 1).transpose(2, 0, 1)


def margins(law: ControlLaw, model: OneStep) -> tuple[tuple[float, float], float]:
    """Gain and phase margins at the plant's inputs, one loop at a time, and the worst of them.

    Multiplying one input by k puts a pole at z where (k - 1) T(z) = 1, with T the closed-loop
    response of that input to a disturbance added to it.
    """
    n, loop = model.n, loop_matrix(law, model.coefficients)
    if np.abs(poles := np.linalg.eigvals(loop)).max() >= 1:
        return (1.0, 1.0), 0.0
    entries, exits = _sensing(law, n) @ model.coefficients[:, n:], np.pad(-law.K, ((0, 0), (n, 0)))
    responses = transfer(loop, entries, exits, np.exp(1j * frequency_grid(poles)))
    low, high, phase = 0.0, math.inf, math.inf
    for T in responses.diagonal(0, 1, 2).T:
        real = np.concatenate([T[[0, -1]], _at_crossings(T.imag, T)]).real
        factors = 1 + 1 / real[np.abs(real) > 1e-12]
        low = max(low, factors[factors < 1].max(initial=0.0))
        high = min(high, factors[factors > 1].min(initial=math.inf))
        rotations = 1 + 1 / _at_crossings(T.real + 0.5, T)  # |k| = 1 where Re T = -1/2
        phase = min(phase, np.degrees(np.abs(np.angle(rotations))).min(initial=math.inf))
    return (float(low), float(high)), float(phase)


def frequency_grid(poles: np.ndarray, count: int = _FREQUENCIES, across: int = 33) -> Array:
    """Dense at low frequency, and across the peak of every pole."""
    peaks = np.abs(np.angle(poles))[:, None] + np.outer(
        1 - np.abs(poles), np.linspace(-4, 4, across)
    )
    even, low = np.linspace(0, np.pi, count), np.geomspace(1e-7, 1, count)
    return np.unique(np.clip(np.concatenate([even, low, peaks.ravel()]), 0, np.pi))


def _at_crossings(signal: Array, values: np.ndarray) -> np.ndarray:
    k = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    weight = signal[k] / (signal[k] - signal[k + 1])
    return values[k] + weight * (values[k + 1] - values[k])
