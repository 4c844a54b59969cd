"""Riccati and Lyapunov equations, with every answer checked."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ._linalg import nonzero, serial_blas, spectral_radius
from ._types import Array
from .errors import DataError

_DOUBLINGS = 60
_CLEAN_RESIDUAL = 1e-11
_USABLE_RESIDUAL = 1e-6

NO_REGULATOR = (
    "No stabilising LQR gain exists for {}: an unstable mode cannot be reached by the inputs, or "
    "Q leaves a mode on the unit circle without weight."
)
NO_FILTER = (
    "No stable Kalman filter exists for {}: an unstable mode cannot be seen in the outputs, the "
    "outputs are noise-free and redundant, or a mode on the unit circle has no process noise."
)


def riccati(A: Array, B: Array, Q: Array, R: Array, S: Array, failure: str) -> tuple[Array, Array]:
    """K and P of the stabilising solution of P = A'PA + Q - (A'PB + S) K.

    Doubling is several times faster than SciPy's QZ method, but needs R > 0 and a detectable
    cost. Each fails on some stiff plant where the other works, so every candidate is judged by its
    residual, and Newton's method polishes the best if it falls short of round-off.
    """
    equation = (A, B, Q, R, S)
    best: _Candidate | None = None

    def newton(*_: Array) -> Array:
        if best is None:
            raise ValueError
        return stein((A - B @ best.K).T, stage_cost(best.K, Q, R, S))

    with serial_blas(len(A)), np.errstate(all="ignore"):
        for solver in (_doubling, _generalised_schur, newton, newton):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                found = _judge(solver(*equation), *equation)
                if found.residual < (best.residual if best else math.inf):
                    best = found
            if best and best.residual < _CLEAN_RESIDUAL:
                break
    if best is None or best.residual > _USABLE_RESIDUAL:
        raise DataError(failure)
    return best.K, best.P


class _Candidate(NamedTuple):
    K: Array
    P: Array
    residual: float  # inf if K does not stabilise


def _judge(P: Array, A: Array, B: Array, Q: Array, R: Array, S: Array) -> _Candidate:
    K: Any = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
    closed = A - B @ K
    if not spectral_radius(closed) < 1 - 1e-13:
        return _Candidate(K, P, math.inf)
    defect = closed.T @ P @ closed + stage_cost(K, Q, R, S) - P
    scale = np.sqrt(np.abs(P.diagonal()) + np.abs(Q.diagonal()))
    scale = nonzero(np.maximum(scale, 1e-4 * scale.max()))
    return _Candidate(K, P, float(np.abs(defect / scale / scale[:, None]).max()))


def stage_cost(K: Array, Q: Array, R: Array, S: Array) -> Array:
    return Q + K.T @ R @ K - S @ K - K.T @ S.T


def _doubling(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    n = len(A)
    solved = np.linalg.solve(R, np.hstack([B.T, S.T]))
    G, A, P = B @ solved[:, :n], A - B @ solved[:, n:], Q - S @ solved[:, n:]
    identity = np.eye(n)
    for _ in range(_DOUBLINGS):
        step = lapack.dgesv(identity + G.dot(P), np.concatenate([A, G], axis=1))[2]
        moved, increment = A.dot(step), A.T.dot(P).dot(step[:, :n])
        G, P, A = G + moved[:, n:].dot(A.T), P + increment, moved[:, :n]
        if not (np.abs(increment.diagonal()) > 1e-16 * np.abs(P.diagonal())).any():
            break
    return 0.5 * (P + P.T)


def _generalised_schur(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    return linalg.solve_discrete_are(A, B, 0.5 * (Q + Q.T), 0.5 * (R + R.T), s=S)


def stationary_cost(A: Array, noise: Array, weight: Array) -> float:
    """The steady-state mean of z' weight z for z+ = A z + noise; inf if A is unstable."""
    with serial_blas(len(A)):
        if not spectral_radius(A) < 1:
            return math.inf
        return float(np.sum(weight * stein(A, noise)))


def stein(A: Array, noise: Array) -> Array:
    """X = A X A' + noise, column by column in Schur form.

    SciPy's solver goes through (A + I)^-1 or a Kronecker product; both lose digits on loops
    that have poles near the unit circle.
    """
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    upper, basis = linalg.schur(balanced, output="complex")
    units = np.outer(scale, scale)
    X = basis.conj().T @ (noise / units) @ basis
    identity = np.eye(len(A))
    for j in reversed(range(len(A))):
        right = X[:, j] + upper @ (X[:, j + 1 :] @ upper[j, j + 1 :].conj())
        X[:, j] = lapack.ztrtrs(identity - upper[j, j].conj() * upper, right)[0]
    return (basis @ X @ basis.conj().T).real * units
