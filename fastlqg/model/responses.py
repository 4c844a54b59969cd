"""The block-Toeplitz maps from initial state, inputs and noise to the states."""

from typing import NamedTuple

import numpy as np

from .._kernels.threads import run_parts
from .._kernels.toeplitz import toeplitz_part
from .._support import checks
from .._support.limits import check_memory
from .._support.types import Array
from .growth import overflow_error
from .plant import Plant

_SMALL = 1 << 16


class ResponseMatrices(NamedTuple):
    """X = O X_0 + F_u U + F_w W, and F = [O, F_u]. O and F_u are views of F."""

    O: Array
    F: Array
    F_u: Array
    F_w: Array


def response_matrices(plant: Plant, T: int) -> ResponseMatrices:
    """O, F, F_u and F_w, each with n(T+1) rows.

    Parameters
    ----------
    plant : Plant
    T : int
        Horizon.
    """
    checks.instance("plant", plant, Plant)
    T, n, m = checks.whole_number("T", T), plant.n, plant.m
    rows = n * (T + 1)
    check_memory(f"Response matrices for T = {T}", rows * (rows + m * T), "Use a shorter T.")
    powers = np.empty((T + 1, n, n))
    powers[0] = np.eye(n)
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(T):
            np.dot(plant.A, powers[t], out=powers[t + 1])
        driven = powers[:-1] @ plant.B
    if not (np.isfinite(powers).all() and np.isfinite(driven).all()):
        raise overflow_error(plant.A, T)

    F, F_w = np.zeros((rows, n + m * T)), np.zeros((rows, n * T))
    F[:, :n] = powers.reshape(rows, n)
    for blocks, out, first_column in ((driven, F, n), (powers[:-1], F_w, 0)):
        last_row = np.ascontiguousarray(blocks[::-1].transpose(1, 0, 2).reshape(n, -1))
        parts = 1 if out.size < _SMALL else min(T, 64)
        run_parts(toeplitz_part, parts, parts, last_row, out, first_column)
    return ResponseMatrices(F[:, :n], F, F[:, n:], F_w)
