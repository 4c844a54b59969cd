"""The Riccati equation of a dynamic game, in which later inputs work against the first ones.

    x(t+1) = A x + B u + E w,   the sum of [x; u]' W [x; u] - w'w,   least over u, most over w.

It has a value exactly if some u = -Kx keeps the H-infinity norm from w under 1. Everything here
takes stacks, and is NaN for a member without a solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.types import Array, Indices, Mask
from .linalg import beside, safe_cholesky, times
from .lyapunov import stationary_cost
from .riccati import ROUGH_RESIDUAL, by_doubling, riccati
from .weights import Weights

_WIDENINGS, _WIDER = 20, 4.0  # of a bracket, so up to 1e12 times its lower end
_HALVINGS = 21  # which leave a millionth of the level


class Saddle(NamedTuple):
    K: Array  # u = -Kx
    worst: Array  # w = -worst x
    P: Array
    room: Array  # upper triangular, with room'room the curvature in w, I - E'PE

    @property
    def exists(self) -> Mask:
        return ~np.isnan(self.P[..., 0, 0])


def against(weights: Weights, count: int) -> Weights:
    """With -w'w for so many further inputs."""
    Q, R, S = weights
    m, grown = R.shape[-1], np.zeros((*R.shape[:-2], *np.add(R.shape[-2:], count)))
    grown[..., :m, :m], grown[..., m:, m:] = R, -np.eye(count)
    return Weights(Q, grown, beside(S, np.zeros((S.shape[-2], count))))


def saddle(A: Array, B: Array, E: Array, weights: Weights, careful: bool) -> Saddle:
    """`weights` are on [x; u; w]. If `careful`, what doubling leaves is tried by slower methods.

    A solution is taken only if it proves the bound: its curvature in w is negative, and the loop
    is stable without w.
    """
    m, entries = B.shape[-1], beside(B, E)
    if careful:
        gains, P = riccati(A, entries, *weights, clean=ROUGH_RESIDUAL)
    else:
        gains, P, residuals = by_doubling(A, entries, *weights)
        P[~(residuals < ROUGH_RESIDUAL)] = np.nan
    K, worst = gains[..., :m, :], gains[..., m:, :]
    with np.errstate(all="ignore"):
        room = safe_cholesky(-weights.R[..., m:, m:] - times(E.mT, P, E))
        assert room is not None
        failed = np.isnan(room[..., 0, 0])
        if m:
            one = np.eye(A.shape[-1])
            failed |= ~np.isfinite(stationary_cost(A - times(B, K), one, one, exact=careful))
    gains[failed], P[failed] = np.nan, np.nan
    return Saddle(K, worst, P, room)


def least_level(is_reached: Callable[[Indices, Array], Mask], lowest: Array) -> Array:
    """By bisection, a level that is reached, within a millionth of the least; NaN if none is found.

    `is_reached` is asked about some members of a stack. `lowest` is a bound from below on each.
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
