"""Lyapunov and Riccati equations and stability, for stacks of matrices at once."""

import contextlib
from typing import Any

import numpy as np

from .._kernels import doubling, winding
from .._kernels.jit import available_threads, run_parts
from .._linalg import nonzero
from .._memory import aligned_empty
from .._riccati import riccati
from .._types import Array, Indices, Mask
from ..errors import DataError

_WORTH_THREADS = 100_000  # equations times their size cubed
_CLEAN_RESIDUAL = 1e-8


def _padded(stack: Array) -> Array:
    count, n, _ = stack.shape
    size = n + -n % doubling.BLOCK
    padded = aligned_empty(count, size, size)
    padded[:, :n, :n], padded[:, n:], padded[:, :n, n:] = stack, 0.0, 0.0
    return padded


def _scratch(stack: Array, matrices: int) -> Array:
    count, size, _ = stack.shape
    parts = min(count, available_threads()) if count * size**3 > _WORTH_THREADS else 1
    return aligned_empty(parts, matrices, size, size)


def _sum_powers(A: Array, X: Array) -> tuple[Array, Mask]:
    n, A, X, stable = A.shape[1], _padded(A.mT), _padded(X), np.empty(len(A), bool)
    scratch = _scratch(A, doubling.LYAPUNOV_ROOM)
    run_parts(doubling.lyapunov_part, doubling.lyapunov_parts, len(scratch), A, X, stable, scratch)
    return X[:, :n, :n], stable


def are_stable(A: Array) -> Mask:
    return _sum_powers(A, A[:0])[1]


def half_turns(loops: np.ndarray) -> Indices:
    """Of det(I - loop) about zero, for each draw of complex loops[draw, row, point, column]."""
    draws, q, points, _ = loops.shape
    parts = min(draws, available_threads()) if draws * points * (q + 2) ** 3 > _WORTH_THREADS else 1
    out = np.empty(draws, np.int64)
    scratch = np.empty((parts, q + 8, q), complex)  # the spare rows keep threads off each other
    run_parts(winding.half_turns_part, winding.half_turns_parts, parts, loops, out, scratch)
    return out


def stationary_costs(A: Array, noise: Array, weight: Array) -> Array:
    """The steady mean of z' weight z for each z+ = A z + noise; inf where A is unstable."""
    X, stable = _sum_powers(A, noise)
    X[~stable] = 0.0
    return np.where(stable, np.einsum("kij,kij->k", X, weight), np.inf)


def riccati_gains(dynamics: Array, weights: Array) -> Array:
    """The stabilising K for each [A, B] and [[Q, S], [S', R]]; NaN where there is none.

    Where doubling falls short, as when the cost does not see an unstable mode, `riccati` is asked.
    """
    n = dynamics.shape[1]
    A, B = dynamics[..., :n], dynamics[..., n:]
    Q, S, R = weights[:, :n, :n], weights[:, :n, n:], weights[:, n:, n:]
    with np.errstate(all="ignore"):
        try:
            K, solved = _by_doubling(A, B, Q, R, S)
        except np.linalg.LinAlgError:
            K, solved = np.empty_like(B.mT), np.zeros(len(A), bool)
    for k in np.flatnonzero(~solved):
        K[k] = np.nan
        with contextlib.suppress(DataError):
            K[k] = riccati(A[k], B[k], Q[k], R[k], S[k], "")[0]
    return K


def _by_doubling(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Mask]:
    n = A.shape[1]
    by_B, by_S = np.split(np.linalg.solve(R, np.concatenate([B.mT, S.mT], axis=2)), 2, axis=2)
    F, G, P = _padded(A - B @ by_S), _padded(B @ by_B), _padded(Q - S @ by_S)
    scratch = _scratch(F, doubling.RICCATI_ROOM)
    run_parts(doubling.riccati_part, doubling.riccati_parts, len(scratch), F, G, P, scratch)
    P = np.nan_to_num(P[:, :n, :n] + P[:, :n, :n].mT, posinf=0, neginf=0) / 2
    cross = B.mT @ P @ A + S.mT
    K: Any = np.linalg.solve(R + B.mT @ P @ B, cross)
    defect = A.mT @ P @ A + Q - cross.mT @ K - P
    scale = np.sqrt(np.abs(P.diagonal(0, 1, 2)) + np.abs(Q.diagonal(0, 1, 2)))
    scale = nonzero(np.maximum(scale, 1e-4 * scale.max(axis=1, keepdims=True)))
    residuals = np.abs(defect / scale[:, None] / scale[..., None]).max(axis=(1, 2))
    return K, (residuals < _CLEAN_RESIDUAL) & are_stable(A - B @ K)
