"""The closed loop of a control law with a fitted plant: poles, cost and margins."""

import math

import numpy as np
from scipy import linalg

from .._checks import Weights
from .._types import Array, Mask
from ..controllers.law import ControlLaw
from ..direct.predictors import OneStep
from ..lti.linalg import times
from ..lti.lyapunov import stationary_cost, stationary_costs
from ..lti.riccati import ROUGH_RESIDUAL, by_doubling

_FINE, _COARSE = (1500, 33), (100, 5)
_ALIKE, _CLOSE = 3e-3, 1.001
_BALANCING_SWEEPS, _POLISHING_STEPS, _POLISHED_AT_ONCE = 4, 25, 16


def loop_matrix(law: ControlLaw, coefficients: Array) -> Array:
    """Dynamics of [x; xhat], for one plant's coefficients or a stack, with one law or as many."""
    n = coefficients.shape[-1] - law.K.shape[-2]
    matrix = times(sensing(law, n), coefficients, acting(law, n))
    matrix[..., n:, n:] += law.own_dynamics()
    return matrix


def _beside_identity(n: int, block: Array) -> Array:
    *stack, rows, columns = block.shape
    matrix = np.zeros((*stack, n + rows, n + columns))
    matrix[..., :n, :n], matrix[..., n:, n:] = np.eye(n), block
    return matrix


def sensing(law: ControlLaw, n: int) -> Array:
    """The map from [x(t); y(t)] into [x(t); xhat(t)]."""
    return _beside_identity(n, law.filter_gain)


def acting(law: ControlLaw, n: int) -> Array:
    """The map from [x(t); xhat(t)] to [x(t); u(t)]."""
    return _beside_identity(n, -law.K)


def predicted_cost(law: ControlLaw, model: OneStep, weights: Weights) -> float:
    into, out = sensing(law, model.n), acting(law, model.n)
    noise, weight = into @ model.covariance @ into.T, out.T @ weights.joint() @ out
    return stationary_cost(loop_matrix(law, model.coefficients), noise, weight)


def price(
    model: OneStep, weights: Weights, unseen_cost: float, law: ControlLaw, other: ControlLaw
) -> float:
    """The cost of the law over that of the other; 1 if that is unstable, or costs nothing."""
    if law is other:
        return 1.0
    cost, base = (predicted_cost(one, model, weights) + unseen_cost for one in (law, other))
    return cost / base if 0 < base < math.inf else 1.0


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


def _input_responses(
    law: ControlLaw, model: OneStep, grid: tuple[int, int] = _FINE
) -> np.ndarray | None:
    """From disturbances added to the inputs to the controller's inputs; None if unstable."""
    n, loop = model.n, loop_matrix(law, model.coefficients)
    if np.abs(poles := np.linalg.eigvals(loop)).max() >= 1:
        return None
    entries, exits = sensing(law, n) @ model.coefficients[:, n:], np.pad(-law.K, ((0, 0), (n, 0)))
    return transfer(loop, entries, exits, np.exp(1j * frequency_grid(poles, *grid)))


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
        low = max(low, factors[(factors < 1) & (factors > 1e-9)].max(initial=0.0))
        high = min(high, factors[factors > 1].min(initial=math.inf))
        rotations = 1 + 1 / _at_crossings(T.real + 0.5, T)  # |k| = 1 where Re T = -1/2
        phase = min(phase, np.degrees(np.abs(np.angle(rotations))).min(initial=math.inf))
    return (float(low), float(high)), float(phase)


def frequency_grid(poles: np.ndarray, count: int, across: int) -> Array:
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


def disk_margin(law: ControlLaw, model: OneStep, *, coarse: bool = False) -> float:
    """The phase, in degrees, by which every input may be off at once, each in its own way.

    With S the sensitivity at the inputs, it is 2 atan(1 / (2 mu)), where mu is the peak structured
    singular value of S - I/2. That is bounded from above by scaling, so the margin errs low.
    """
    if (responses := _input_responses(law, model, _COARSE if coarse else _FINE)) is None:
        return 0.0
    M = responses + np.eye(len(law.K)) / 2
    peak = _scaled_peak(_distinct(_balanced(M))) if len(law.K) > 1 else np.abs(M).max()
    return math.degrees(2 * math.atan(0.5 / peak))


def surely_keeps(law: ControlLaw, model: OneStep, margin: float) -> Mask:
    """For a stack, where `disk_margin` is sure to be over this one, without a search.

    Scaling never takes mu past the Frobenius norm, which is at most sqrt(m) times the largest
    singular value. The bounded real lemma says whether that stays under a level at all frequencies.
    """
    n, m, loop = model.n, law.K.shape[-2], loop_matrix(law, model.coefficients)
    entries, exits = times(sensing(law, n), model.coefficients[..., n:]), acting(law, n)[..., n:, :]
    level = 0.5 / math.tan(math.radians(margin) / 2) / math.sqrt(m)
    weight, slack = times(exits.mT, exits), (0.25 - level**2) * np.eye(m)
    _, P, residuals = by_doubling(loop, entries, weight, slack, exits.mT / 2)
    sure = (residuals < ROUGH_RESIDUAL) & np.isfinite(stationary_costs(loop, weight, weight))
    sure[sure] = np.linalg.eigvalsh((slack + times(entries.mT, P, entries))[sure])[..., -1] < 0
    return sure


def _balanced(M: np.ndarray) -> np.ndarray:
    """By Osborne's method, which comes near the best diagonal scaling."""
    sizes, scales = np.abs(M) ** 2 + 1e-60, np.ones(M.shape[:2])
    sizes *= 1 - np.eye(M.shape[1])
    for _ in range(_BALANCING_SWEEPS):
        for k in range(M.shape[1]):
            row, column = sizes[:, k] / scales, sizes[:, :, k] * scales
            scales[:, k] = np.sqrt(column.sum(axis=1) / row.sum(axis=1))
    return M * np.sqrt(scales[:, :, None] / scales[:, None, :])


def _distinct(M: np.ndarray) -> np.ndarray:
    """Without those that are all but the same as the one before, as at low frequency."""
    moves = np.linalg.norm(np.diff(M, axis=0, prepend=M[:1]), axis=(1, 2))
    path = np.cumsum(moves / np.abs(M).max(axis=(1, 2)))
    return M[np.unique(path // _ALIKE, return_index=True)[1]]


def _scaled_peak(M: np.ndarray) -> float:
    """The largest norm left by the best scaling of each matrix. Only contenders are polished."""
    squares = np.linalg.eigvalsh(M.conj().mT @ M)[:, -1]
    order, peak = np.argsort(-squares), 0.0
    while len(order) and squares[order[0]] > (_CLOSE * peak) ** 2:
        count = max(_POLISHED_AT_ONCE, (len(M) - len(order)) // 2)
        group, order = M[order[:count]], order[count:]
        least = np.full(len(group), np.inf)
        for step in range(_POLISHING_STEPS):
            left, values, right = np.linalg.svd(group)
            least = np.minimum(least, values[:, 0])
            if not (contends := least > _CLOSE * peak).any():
                break
            group, least, left, right = (a[contends] for a in (group, least, left, right))
            # At the best scaling the two singular vectors have entries of equal size.
            slope = np.abs(left[:, :, 0]) ** 2 - np.abs(right[:, 0]) ** 2
            if np.abs(slope).max() < 1e-3:
                break
            scales = np.exp(-slope / (1 + step / 4))
            group = group * scales[:, :, None] / scales[:, None, :]
        peak = max(peak, float(least.max()))
    return peak
