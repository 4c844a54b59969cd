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
_BALANCING_SWEEPS = 8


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


def _input_responses(law: ControlLaw, model: OneStep) -> np.ndarray | None:
    """From disturbances added to the inputs to the controller's inputs; None if unstable."""
    n, loop = model.n, loop_matrix(law, model.coefficients)
    if np.abs(poles := np.linalg.eigvals(loop)).max() >= 1:
        return None
    entries, exits = _sensing(law, n) @ model.coefficients[:, n:], np.pad(-law.K, ((0, 0), (n, 0)))
    return transfer(loop, entries, exits, np.exp(1j * frequency_grid(poles)))


def margins(law: ControlLaw, model: OneStep) -> tuple[tuple[float, float], float]:
    """Gain and phase margins at the plant's inputs, one loop at a time, and the worst of them.

    Multiplying one input by k puts a pole at z where (k - 1) T(z) = 1, with T the closed-loop
    response of that input to a disturbance added to it.
    """
    if (responses := _input_responses(law, model)) is None:
        return (1.0, 1.0), 0.0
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


def disk_margin(law: ControlLaw, model: OneStep) -> float:
    """The phase, in degrees, by which every input may be off at once, each in its own way.

    With S the sensitivity at the inputs, it is 2 atan(1 / (2 mu)), where mu is the peak structured
    singular value of S - I/2. That is bounded from above by scaling, so the margin errs low.
    """
    if (responses := _input_responses(law, model)) is None:
        return 0.0
    M = responses + np.eye(len(law.K)) / 2
    sizes, scales = np.abs(M) ** 2 + 1e-60, np.ones(M.shape[:2])
    for _ in range(_BALANCING_SWEEPS if len(law.K) > 1 else 0):  # Osborne's method
        for k in range(len(law.K)):
            others = np.arange(len(law.K)) != k
            row = np.sum(sizes[:, k, others] / scales[:, others], axis=1)
            scales[:, k] = np.sqrt(np.sum(sizes[:, others, k] * scales[:, others], axis=1) / row)
    M *= np.sqrt(scales[:, :, None] / scales[:, None, :])
    bounds = np.linalg.norm(M, 2, axis=(1, 2)) if len(law.K) > 1 else np.abs(M[:, 0, 0])
    return math.degrees(2 * math.atan(0.5 / bounds.max()))
