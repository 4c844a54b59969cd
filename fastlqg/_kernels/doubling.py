"""Lyapunov and Riccati equations by doubling, for a stack of small matrices.

Every matrix is square and padded with zeros to a multiple of `BLOCK`. Part k of n takes every n-th
equation from the k-th on, and `scratch[k]` is its room.
"""

import numpy as np
from numba import prange

from .._types import Array, Mask
from .jit import inlined, kernel, parallel_kernel
from .simd import fma, get, load, splat, store

BLOCK = 4
RICCATI_ROOM, LYAPUNOV_ROOM = 5, 2  # matrices
_MOST_DOUBLINGS = 44  # a pole within 1e-12 of the unit circle counts as on it
_FORGOTTEN, _BLOWN_UP = 1e-18, 1e250


@kernel
def _multiply(left: Array, transposed: bool, right: Array, out: Array, add: bool) -> None:
    n = len(out)
    down, across = (1, n) if transposed else (n, 1)
    for i in range(0, n, BLOCK):
        for j in range(0, n - BLOCK, 2 * BLOCK):
            a = b = c = d = splat(0.0, 8)
            for k in range(n):
                row, at = load(right, k * n + j, 8), i * down + k * across
                a, b = fma(get(left, at), row, a), fma(get(left, at + down), row, b)
                c, d = fma(get(left, at + 2 * down), row, c), fma(get(left, at + 3 * down), row, d)
            at = i * n + j
            for wide in (a, b, c, d):
                store(out, at, wide + load(out, at, 8) if add else wide)
                at += n
        if n % (2 * BLOCK):
            e = f = g = h = splat(0.0, 4)
            for k in range(n):
                end, at = load(right, k * n + n - BLOCK, 4), i * down + k * across
                e, f = fma(get(left, at), end, e), fma(get(left, at + down), end, f)
                g, h = fma(get(left, at + 2 * down), end, g), fma(get(left, at + 3 * down), end, h)
            at = i * n + n - BLOCK
            for narrow in (e, f, g, h):
                store(out, at, narrow + load(out, at, 4) if add else narrow)
                at += n


@inlined
def _move(source: Array, out: Array) -> float:
    """Returns the sum of squares. The source is lost."""
    squares = splat(0.0, 4)
    for at in range(0, out.size, BLOCK):
        values = load(source, at, 4)
        squares = fma(values, values, squares)
        store(out, at, values)
    store(source, 0, squares)
    return source[0, 0] + source[0, 1] + source[0, 2] + source[0, 3]


@inlined
def _trace(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i]
    return total


@kernel
def lyapunov_part(part: int, A: Array, X: Array, stable: Mask, scratch: Array) -> None:
    """X becomes the solution of X = A'XA + X, where A is stable. A is lost. X may be empty."""
    product, square = scratch[part, 0], scratch[part, 1]
    for k in range(part, len(A), len(scratch)):
        power, stable[k] = A[k], False
        for _ in range(_MOST_DOUBLINGS):
            if len(X):
                _multiply(X[k], False, power, product, False)
                _multiply(power, True, product, X[k], True)
            _multiply(power, False, power, square, False)
            size = _move(square, power)
            stable[k] = size < _FORGOTTEN
            if stable[k] or not (size < _BLOWN_UP and abs(_trace(power)) <= 2 * len(power)):
                break


@kernel
def _solve(W: Array, first: Array, second: Array) -> None:
    """Both become W^-1 times themselves, by Gauss-Jordan elimination with row pivoting."""
    n = len(W)
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(W[i, k]) > abs(W[pivot, k]):
                pivot = i
        inverse = 1.0 / W[pivot, k]
        for matrix in (first, second, W):
            for j in range(0, n, BLOCK):
                row = load(matrix, pivot * n + j, 4) * inverse
                store(matrix, pivot * n + j, load(matrix, k * n + j, 4))
                store(matrix, k * n + j, row)
        for i in range(n):
            factor = -W[i, k]
            if i == k or factor == 0.0:
                continue
            for matrix in (first, second, W):
                for j in range(0, n, BLOCK):
                    row = fma(factor, load(matrix, k * n + j, 4), load(matrix, i * n + j, 4))
                    store(matrix, i * n + j, row)


@kernel
def riccati_part(part: int, A: Array, G: Array, P: Array, scratch: Array) -> None:
    """P becomes the least solution of P = A'P (I + GP)^-1 A + P. A and G are lost."""
    room, n = scratch[part], A.shape[1]
    W, solved_A, solved_G, product, moved = room[0], room[1], room[2], room[3], room[4]
    for k in range(part, len(A), len(scratch)):
        for _ in range(_MOST_DOUBLINGS):
            _multiply(G[k], False, P[k], W, False)
            for i in range(n):
                W[i, i] += 1.0
                for j in range(n):
                    solved_A[i, j], solved_G[i, j], moved[j, i] = A[k, i, j], G[k, i, j], A[k, i, j]
            _solve(W, solved_A, solved_G)
            _multiply(P[k], False, solved_A, product, False)
            _multiply(A[k], True, product, P[k], True)
            _multiply(solved_G, False, moved, product, False)
            _multiply(A[k], False, product, G[k], True)
            _multiply(A[k], False, solved_A, moved, False)
            if not _FORGOTTEN < _move(moved, A[k]) < _BLOWN_UP:
                break


@parallel_kernel
def lyapunov_parts(parts: int, A: Array, X: Array, stable: Mask, scratch: Array) -> None:
    for part in prange(parts):
        lyapunov_part(np.int64(part), A, X, stable, scratch)


@parallel_kernel
def riccati_parts(parts: int, A: Array, G: Array, P: Array, scratch: Array) -> None:
    for part in prange(parts):
        riccati_part(np.int64(part), A, G, P, scratch)
