"""The Lyapunov equation of `doubling`, for matrices too large to lie side by side in cache.

The lanes run along the rows of one matrix, which is padded with zeros to a multiple of `BLOCK`.
"""

from typing import Any

from .._support.types import Array
from .doubling import BLOWN_UP, FORGOTTEN, MOST_DOUBLINGS
from .jit import inlined, kernel
from .simd import WIDTH, fma, get, load, splat, store

BLOCK = 8


@inlined
def _grown(sums: Any, left: Array, at: int, down: int, row: Any) -> Any:
    return (
        fma(get(left, at), row, sums[0]),
        fma(get(left, at + down), row, sums[1]),
        fma(get(left, at + 2 * down), row, sums[2]),
        fma(get(left, at + 3 * down), row, sums[3]),
    )


@kernel
def _multiply(left: Array, down: int, across: int, right: Array, out: Array) -> None:
    """out = left right, where left has these strides."""
    n, zero = len(out), splat(0.0, WIDTH)
    for i in range(0, n, BLOCK):
        for j in range(0, n, WIDTH):
            upper = lower = (zero, zero, zero, zero)
            for k in range(n):
                row, at = load(right, k * n + j, WIDTH), i * down + k * across
                upper = _grown(upper, left, at, down, row)
                lower = _grown(lower, left, at + 4 * down, down, row)
            for k, row in enumerate(upper + lower):
                store(out, (i + k) * n + j, row)


@kernel
def wide_lyapunov_part(part: int, A: Array, X: Array, growths: Array, scratch: Array) -> None:
    """Each X becomes the solution of X = A'XA + X. The growth is negative where A is unstable."""
    n, first, second = A.shape[1], scratch[part, 0], scratch[part, 1]
    for k in range(part, len(A), len(scratch)):
        power, total, growth, size = A[k], X[k], 1.0, 1.0
        for _ in range(MOST_DOUBLINGS):
            _multiply(total, n, 1, power, first)
            _multiply(power, 1, n, first, second)
            _multiply(power, n, 1, power, first)
            squares, size, poles = splat(0.0, WIDTH), 0.0, 0.0
            for at in range(0, n * n, WIDTH):
                store(total, at, load(total, at, WIDTH) + load(second, at, WIDTH))
                store(power, at, load(first, at, WIDTH))
                squares = fma(load(first, at, WIDTH), load(first, at, WIDTH), squares)
            store(first, 0, squares)
            for i in range(n):
                size, poles = size + (first[0, i] if i < WIDTH else 0.0), poles + power[i, i]
            growth = max(growth, size / (poles * poles + 1.0))
            if not (FORGOTTEN < size < BLOWN_UP and abs(poles) < 2 * n):
                break
        growths[k] = growth if size < FORGOTTEN else -growth
