"""Nyquist's criterion for many loops."""

import numpy as np

from .._kernels import winding
from .._kernels.threads import available_threads, run_parts
from .._support.types import Indices
from .stacks import WORTH_THREADS


def half_turns(loops: np.ndarray) -> Indices:
    """Of det(I - loop) about zero, for each draw of complex loops[draw, row, point, column]."""
    draws, q, points, _ = loops.shape
    parts = min(draws, available_threads()) if draws * points * (q + 2) ** 3 > WORTH_THREADS else 1
    out = np.empty(draws, np.int64)
    scratch = np.empty((parts, q + 8, q), complex)  # the spare rows keep threads off each other
    run_parts(winding.half_turns_part, parts, loops, out, scratch)
    return out
