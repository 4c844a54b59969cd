"""The usual baseline from inputs and outputs: Markov parameters, then Ho and Kalman's realisation.

Least squares on y(t) = G_1 u(t-1) + ... + G_L u(t-L), over all runs and t = 1..T with u = 0
before a run, gives G_k ~ C A^(k-1) B. The Hankel matrix H of the G_k is cut to rank n, as U S V'.
Then C is the first block row of U S^(1/2), B is the first block column of S^(1/2) V', and
A = S^(-1/2) U' H+ V S^(-1/2), where H+ is H one step later.
"""

import numpy as np

from .._support.resources import MAX_WIDTH
from .._support.types import Array
from ..data.names import Columns
from ..errors import SampleSizeError
from ..lti.linalg import column_norms, is_finite, matmul, principal_columns, solve
from ..lti.riccati import Weights
from ..model.summaries import Sampler
from .answers import Realisation
from .batch import Batch
from .batch_data import Footprint

_LAGS, _LAGS_PER_STATE = 50, 4  # L is the larger of the two, if the runs are that long
_NEGLIGIBLE = 1e-13  # of the largest singular value, under which a state is round-off
_LAGS_PER_RUN = 3  # up to which the products of whole runs are the quicker way to the lagged ones


def _lags(T: int, order: int) -> int:
    return min(T, max(_LAGS, _LAGS_PER_STATE * order))


def _reads_products(source: Sampler) -> bool:
    is_short = _LAGS_PER_RUN * _lags(source.T, source.plant.n) >= source.T
    return source.sampler == "wishart" or (is_short and source.width <= MAX_WIDTH)


class HoKalman:
    """The method, which returns a plant. If only states are recorded, they are its outputs."""

    description, measures = "ho_kalman", ("markov_error",)
    is_vectorized, reads_outputs, needs_states = True, True, False

    def footprint(self, source: Sampler, N: int) -> Footprint:
        plant = source.plant
        size = _lags(source.T, plant.n) * (plant.m + max(plant.p, plant.n))
        if _reads_products(source):
            data = Footprint.of_windows(source, N, source.T)
        else:
            data = Footprint.of_trajectories(source, N)
        return Footprint.total([data, Footprint(10 * size**3, 4 * size**2)])

    def __call__(self, batch: Batch, weights: Weights) -> Realisation:
        order, m, p = batch._data.source.plant.n, batch.m, batch.p or batch.n
        lags, fewest_rows, fewest_columns = _lags(batch.T, order), -(-order // p), -(-order // m)
        if lags < fewest_rows + fewest_columns:
            raise SampleSizeError(
                f"The runs are too short: a Hankel matrix of rank {order} needs T >= "
                f"{fewest_rows + fewest_columns}; found T = {batch.T}."
            )
        # Only the last T + 1 - k samples of a run say anything of G_k.
        if batch.N * (batch.T + 1 - lags) < m or m * lags > batch.N * batch.T:
            raise SampleSizeError(
                f"Too few trajectories: {lags} Markov parameters of {m} input(s) need more than "
                f"N = {batch.N}. Record more, or longer ones."
            )
        markov = markov_parameters(batch, lags)
        unexcited = (
            "The inputs do not excite the plant at every lag, so they fix no Markov parameters."
        )
        batch._reasons = (
            dict.fromkeys(np.flatnonzero(~is_finite(markov)).tolist(), unexcited) | batch._reasons
        )
        rows = int(np.clip(lags // 2, fewest_rows, lags - fewest_columns))
        return realisation(markov.reshape(-1, p, lags, m), rows, order)


def markov_parameters(batch: Batch, lags: int) -> Array:
    """Return [G_1, ..., G_L] for each repeat, by the normal equations."""
    m = batch.m
    first_rows, tail = (_from_products if _reads_products(batch._data.source) else _from_runs)(
        batch, lags
    )
    # With the repeats innermost: each block of the Gram matrix is that above and to its left, less
    # the product of the two inputs that the further step pushes past the end of the runs.
    gram = np.empty((lags * m, lags * m, batch.repeats))
    gram[:m], gram[:, :m] = first_rows[:m], first_rows[:m].swapaxes(0, 1)
    for i in range(m, lags * m, m):
        gram[i : i + m, m:] = gram[i - m : i, :-m] - tail[i - m : i, :-m]
    return solve(gram.transpose(2, 0, 1), first_rows[m:].transpose(2, 1, 0)).mT


def _from_products(batch: Batch, lags: int) -> tuple[Array, Array]:
    """Return two sums of products with z(t) = [u(t-1); ...; u(t-L)], with the repeats innermost.

    The first is of [u(t-1); y(t)] z(t)' over all t, and the second of z(T) z(T)'.
    """
    u, x, y = Columns.of(batch.T, batch.m, batch.n, batch.p)
    now, last = np.hstack([u, (y if batch.p else x)[1:]]), u[::-1][:lags].ravel()
    products = batch._run_products()
    first_rows = [
        products(now[k:, :, None], u[: batch.T - k, None, :]).sum(axis=1) for k in range(lags)
    ]
    return np.concatenate(first_rows, axis=2).transpose(1, 2, 0), products(
        last[:, None], last
    ).transpose(1, 2, 0)


def _from_runs(batch: Batch, lags: int) -> tuple[Array, Array]:
    """Return the same as `_from_products`, for runs too long to multiply out whole."""
    u = batch.u
    now = np.concatenate([u, (batch.y if batch.p else batch.x)[:, :, 1:]], axis=-1)
    first_rows = [(now[:, :, k:].mT @ u[:, :, : batch.T - k]).sum(axis=1) for k in range(lags)]
    last = u[:, :, ::-1][:, :, :lags].reshape(batch.repeats, batch.N, -1)
    return np.concatenate(first_rows, axis=2).transpose(1, 2, 0), (last.mT @ last).transpose(
        1, 2, 0
    )


def realisation(markov: Array, rows: int, order: int) -> Realisation:
    """Return (A, B, C) from (repeats, p, L, m) Markov parameters, with so many block rows in H."""
    count, p, lags, m = markov.shape
    blocks = np.arange(rows)[:, None] + np.arange(lags - rows + 1)
    hankel = (
        markov.transpose(2, 1, 3, 0)[blocks].transpose(0, 2, 1, 3, 4).reshape(rows * p, -1, count)
    )
    H, later = hankel[:, :-m].transpose(2, 0, 1), hankel[:, m:].transpose(2, 0, 1)
    is_wide = H.shape[1] < H.shape[2]  # the narrower side has fewer columns to rotate
    scaled = principal_columns(H.mT if is_wide else H, order)
    sizes = column_norms(scaled)[:, None]
    inverse = np.where(sizes <= _NEGLIGIBLE * sizes[..., :1], 0.0, 1 / sizes)
    near = scaled * inverse
    far = matmul(H if is_wide else H.mT, near) * inverse
    (U, V), root = (far, near) if is_wide else (near, far), np.sqrt(inverse)
    A = matmul((U * root).mT, later, V * root)
    return Realisation(A, (V[:, :m] * np.sqrt(sizes)).mT, U[:, :p] * np.sqrt(sizes))
