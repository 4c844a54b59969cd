"""Nyquist's criterion for many drawn loops."""

import math

import numpy as np

from .._support.types import Indices
from .jit import inlined, kernel


@inlined
def _determinant_direction(M: np.ndarray) -> complex:
    """The determinant times some positive number. M is lost."""
    q, product = len(M), 1.0 + 0.0j
    for k in range(q):
        pivot, largest = k, 0.0
        for i in range(k, q):
            size = abs(M[i, k].real) + abs(M[i, k].imag)
            if size > largest:
                pivot, largest = i, size
        if pivot != k:
            product = -product
            for j in range(k, q):
                M[k, j], M[pivot, j] = M[pivot, j], M[k, j]
        top = M[k, k]
        product *= top * (1.0 / largest)
        inverse = top.conjugate() * (1.0 / (top.real**2 + top.imag**2))
        for i in range(k + 1, q):
            factor = M[i, k] * inverse
            for j in range(k + 1, q):
                M[i, j] -= factor * M[k, j]
    return product


@kernel
def half_turns_part(part: int, loops: np.ndarray, out: Indices, scratch: np.ndarray) -> None:
    """Of det(I - loop) about zero, along the points of loops[draw, row, point, column]."""
    M, (draws, q, points, _) = scratch[part, : loops.shape[1]], loops.shape
    for draw in range(part, draws, len(scratch)):
        phase, last = 0.0, 0.0j
        for point in range(points):
            for i in range(q):
                for j in range(q):
                    M[i, j] = (i == j) - loops[draw, i, point, j]
            value = _determinant_direction(M)
            if point:
                turn = value * last.conjugate()
                phase += math.atan2(turn.imag, turn.real)
            last = value
        out[draw] = round(phase / math.pi) if phase == phase else -points
