"""Draw the summary of N Gaussian trajectories exactly, at a cost independent of N."""

import numpy as np
from scipy.linalg import blas

from .._kernels.simulate import OVERFLOW
from .._linalg import bartlett, serial_blas, square_root, triangular
from .._types import Array
from ..data.columns import Columns
from ..data.moments import Moments
from .experiment import Setup
from .growth import overflow_error
from .linear import step_of
from .loop import closed_loop_matrix
from .plant import Plant


def trajectory_map(plant: Plant, setup: Setup, T: int) -> Array:
    """G such that a stacked trajectory [u | x | y] is a row of white draws times G.

    Each draw has the row of the column that it first disturbs, and the state's noise comes last.
    So G is upper triangular for the default experiment.
    """
    u, x, y = columns = Columns.of(T, plant.m, plant.n, plant.p)
    steps, width = [step_of(plant, setup, fresh) for fresh in (False, True)], columns.ends[2]
    blurs = (x - x[0, 0] + width)[:, : plant.n * (setup.state_noise is not None)]
    G = np.zeros((width + blurs.size, width))
    state = np.zeros((len(G), len(steps[0].following)))
    state[x[0], : plant.n] = square_root(plant.Sigma0).T
    size, maps = state.shape[1], [np.vstack(step).T for step in steps]
    # The last step has no input and no successor, so its first two draws reach nothing.
    draws = np.hstack([np.vstack([u, u[-1]]), np.vstack([x[1:], x[-1]]), y, blurs])
    m, n, p = plant.m, plant.n, plant.p
    with serial_blas(len(G)), np.errstate(over="ignore", invalid="ignore"):
        for t in range(T + 1):
            own = maps[t % setup.hold == 0]
            signals = state @ own[:size]
            signals[draws[t]] += own[size:]
            G[:, x[t, 0] : x[t, 0] + n] = signals[:, m : m + n]
            G[:, y[t, 0] : y[t, 0] + p] = signals[:, m + n : m + n + p]
            if t < T:
                G[:, t * m : (t + 1) * m], state = signals[:, :m], signals[:, m + n + p :]
        if not np.abs(G).max() < OVERFLOW / 1e8:
            if setup.feedback:
                raise overflow_error(closed_loop_matrix(plant, setup.feedback), T, "closed loop")
            raise overflow_error(plant.A, T)
    return G


def upper_factor(rows: Array) -> Array:
    """Square and upper triangular, with the same Gram matrix."""
    with serial_blas(len(rows)):
        return (
            rows if len(rows) == rows.shape[1] and not np.tril(rows, -1).any() else triangular(rows)
        )


def draw_moments(factor: Array, N: int, rng: np.random.Generator) -> Moments:
    with serial_blas(len(factor)):
        mean = rng.standard_normal(len(factor)) @ factor / np.sqrt(N)
        return Moments(N, mean, blas.dtrmm(1.0, bartlett(len(factor), N - 1, rng), factor))
