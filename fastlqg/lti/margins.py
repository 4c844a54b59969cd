"""Stability margins at the inputs of a plant, under a controller without feedthrough."""

import math

import numpy as np

from .._support.types import Array, Mask
from .feedback import input_sensitivity
from .linalg import times
from .lyapunov import stationary_cost
from .riccati import ROUGH_RESIDUAL, by_doubling
from .system import StateSpace

_FINE, _COARSE = (1500, 33), (100, 5)  # frequencies in each sweep, and across each pole's peak
_ALIKE = 3e-3  # responses that differ by a smaller share stand for one another
_CLOSE = 1.001  # a peak is polished to within this factor
_BALANCING_SWEEPS, _POLISHING_STEPS, _POLISHED_AT_ONCE = 4, 25, 16  # stopping early errs low


def _input_responses(
    plant: StateSpace, controller: StateSpace, grid: tuple[int, int] = _FINE
) -> np.ndarray | None:
    """None if the loop is unstable."""
    loop = input_sensitivity(plant, controller)
    if abs((poles := loop.poles())[0]) >= 1:
        return None
    return loop.frequency_response(np.exp(1j * frequency_grid(poles, *grid)))


def margins(plant: StateSpace, controller: StateSpace) -> tuple[tuple[float, float], float]:
    """Gain and phase margins at the plant's inputs, one loop at a time, and the worst of them.

    Multiplying one input by k puts a pole at z where (k - 1) T(z) = 1, with T the closed-loop
    response of that input to a disturbance added to it.
    """
    if (responses := _input_responses(plant, controller)) is None:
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


def disk_margin(plant: StateSpace, controller: StateSpace, *, coarse: bool = False) -> float:
    """The phase, in degrees, by which every input may be off at once, each in its own way.

    With S the sensitivity at the inputs, it is 2 atan(1 / (2 mu)), where mu is the peak structured
    singular value of S - I/2. That is bounded from above by scaling, so the margin errs low.
    """
    if (responses := _input_responses(plant, controller, _COARSE if coarse else _FINE)) is None:
        return 0.0
    M = responses + np.eye(len(controller.C)) / 2
    peak = _scaled_peak(_distinct(_balanced(M))) if len(controller.C) > 1 else np.abs(M).max()
    return math.degrees(2 * math.atan(0.5 / peak))


def surely_keeps(plant: StateSpace, controller: StateSpace, margin: float) -> Mask:
    """For a stack, where `disk_margin` is sure to be over this one, without a search.

    Scaling never takes mu past the Frobenius norm, which is at most sqrt(m) times the largest
    singular value. The bounded real lemma says whether that stays under a level at all frequencies.
    """
    system, m = input_sensitivity(plant, controller), plant.B.shape[-1]
    loop, entries, exits = system.A, system.B, system.C
    level = 0.5 / math.tan(math.radians(margin) / 2) / math.sqrt(m)
    weight, slack = times(exits.mT, exits), (0.25 - level**2) * np.eye(m)
    _, P, residuals = by_doubling(loop, entries, weight, slack, exits.mT / 2)
    sure = (residuals < ROUGH_RESIDUAL) & np.isfinite(stationary_cost(loop, weight, weight))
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
