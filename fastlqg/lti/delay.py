"""Dead time as a state-space system of bounded size."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag

from .._support.types import Array
from .system import StateSpace

_EXACT_STATES, _FEWEST_STATES = 32, 8  # for all inputs, past which a design takes many seconds


def delay_line(delays: Sequence[int]) -> StateSpace:
    """Each input, so many samples late. Long delays are Thiran's all-pass filters.

    With k states one of d samples keeps its phase up to about 1.5 k / d radians a sample, far past
    the 1 / d within which feedback through it can work.
    """
    most = max(delays, default=0)
    while most > _FEWEST_STATES and sum(min(d, most) for d in delays) > _EXACT_STATES:
        most -= 1
    lines = [_all_pass(delay, min(delay, most)) for delay in delays]
    A, B = block_diag(*(G[1:, 1:] for G in lines)), block_diag(*(G[1:, :1] for G in lines))
    C, D = block_diag(*(G[:1, 1:] for G in lines)), np.diag([G[0, 0] for G in lines])
    return StateSpace.of(A, B, C, D)


def _all_pass(delay: int, order: int) -> Array:
    """The orthogonal [[D, C], [B, A]] of its lattice. The coefficients need exact arithmetic."""
    a = [Fraction(1)]
    for k in range(order):
        a.append(-a[-1] * (order - k) * (delay - order + k) / ((k + 1) * (delay + k + 1)))
    lattice = np.eye(order + 1)
    for k in range(order):
        reflection, rest = a[-1], 1 - a[-1] ** 2
        a = [(x - reflection * y) / rest for x, y in zip(a[:-1], a[:0:-1], strict=True)]
        sine, cosine = float(reflection), math.sqrt(rest)
        lattice[k : k + 2] = np.array([[sine, cosine], [cosine, -sine]]) @ lattice[k : k + 2]
    return lattice
