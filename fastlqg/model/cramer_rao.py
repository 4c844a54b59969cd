"""The least covariance that an unbiased estimate of K can have."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .. import _checks
from .._linalg import serial_blas
from .._riccati import NO_REGULATOR, riccati, stein
from .._types import Array
from ..errors import DataError
from .growth import overflow_error
from .plant import Plant
from .simulation import check_experiment, input_covariance


def cramer_rao(
    plant: Plant, Q: ArrayLike, R: ArrayLike, N: int, T: int, Sigma_u: ArrayLike | None = None
) -> Array:
    """The Cramer-Rao covariance of K.ravel(), (mn, mn), from the runs that `simulate` makes.

    The Fisher information of [A, B] is Qw^-1 times the sum of E[z z'] over every z = [x; u]. It is
    carried to K by the derivative of the Riccati equation.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
    N, T : int
    Sigma_u : scalar, diagonal or matrix, optional
    """
    N, T = check_experiment(plant, N, T)
    A, B, n, m = plant.A, plant.B, plant.n, plant.m
    weights, inputs = _checks.weights(Q, R, None, n, m), input_covariance(plant, Sigma_u)
    K, P = riccati(A, B, *weights, NO_REGULATOR.format("this plant"))
    states, total = plant.Sigma0, np.zeros((n, n))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(T):
            total, states = total + states, A @ states @ A.T + B @ inputs @ B.T + plant.Qw
    if not np.isfinite(total).all():
        raise overflow_error(A, T)
    information = N * block_diag(total, T * inputs)
    if not _checks.is_definite(information):
        raise DataError("The experiment does not excite every state and input, so K has no limit.")

    closed, curvature = A - B @ K, weights.R + B.T @ P @ B
    jacobian = np.empty((m * n, n, n + m))
    with serial_blas(n):
        for i, j in np.ndindex(n, n + m):
            change = np.outer(np.eye(n)[i], np.eye(n + m)[j])
            dB, d_closed = change[:, n:], change[:, :n] - change[:, n:] @ K
            dP = stein(closed.T, d_closed.T @ P @ closed + closed.T @ P @ d_closed)
            dK = B.T @ dP @ closed + dB.T @ P @ closed + B.T @ P @ d_closed
            jacobian[:, i, j] = np.linalg.solve(curvature, dK).ravel()
    weighted = plant.Qw @ jacobian @ np.linalg.inv(information)
    return jacobian.reshape(m * n, -1) @ weighted.reshape(m * n, -1).T
