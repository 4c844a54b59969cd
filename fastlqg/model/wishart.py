"""Draw the summary of N Gaussian trajectories exactly, at a cost independent of N."""

import numpy as np
from scipy.linalg import blas

from .._kernels.simulate import OVERFLOW
from .._linalg import bartlett, serial_blas, square_root
from .._types import Array
from ..data.columns import Columns
from ..data.moments import Moments
from .growth import overflow_error
from .plant import Plant
from .responses import response_matrices


def trajectory_factor(plant: Plant, Sigma_u: Array, T: int) -> Array:
    """Upper triangular G such that a stacked trajectory is its row of `Draws` times G."""
    m, n, p = plant.m, plant.n, plant.p
    u, x, y = (part.ravel() for part in Columns.of(T, m, n, p))
    maps = response_matrices(plant, T)
    factor = np.zeros((y[-1] + 1,) * 2)
    with serial_blas(len(factor)), np.errstate(over="ignore", invalid="ignore"):
        inputs = np.kron(np.eye(T), square_root(Sigma_u))
        noise = (maps.F_w.reshape(-1, n) @ square_root(plant.Qw)).reshape(len(x), -1)
        states = np.hstack([maps.F_u @ inputs, maps.O @ square_root(plant.Sigma0), noise]).T
        factor[np.ix_(u, u)] = inputs.T
        factor[: y[0], x] = states
        factor[: y[0], y] = (states.reshape(-1, n) @ plant.C.T).reshape(y[0], -1)
        factor[np.ix_(y, y)] = np.kron(np.eye(T + 1), square_root(plant.Rv).T)
        if not np.abs(factor).max() < OVERFLOW / 1e8:
            raise overflow_error(plant.A, T)
        return factor


def draw_moments(factor: Array, N: int, rng: np.random.Generator) -> Moments:
    with serial_blas(len(factor)):
        mean = rng.standard_normal(len(factor)) @ factor / np.sqrt(N)
        return Moments(N, mean, blas.dtrmm(1.0, bartlett(len(factor), N - 1, rng), factor))
