"""Reduce simulated trajectories by reducing the standard normals that they are a linear map of.

Those are well conditioned for any plant, and no state has to be computed.
"""

import numpy as np
from scipy.linalg import blas

from .._kernels import draws
from .._kernels.gram import TILE
from .._kernels.random import BATCH_DRAWS, LANES, SERIES, round_keys
from .._support.blas import serial_blas
from .._support.memory import aligned_rows
from .._support.types import Array
from ..data.columns import Columns
from ..data.gram import add_in_parts, all_blocks, empty_total, make_layout, unpack
from ..data.moments import Moments, Windows
from .experiment import Setup
from .plant import Plant
from .program import RECORDING_STREAM
from .simulation import Simulator
from .wishart import upper_factor

_KERNELS = {"double": draws.draws_part, "mixed": draws.single_draws_part}
PRECISIONS = tuple(_KERNELS)


class Draws(Windows):
    """Each in the column of the signal that it first disturbs."""

    def __init__(self, plant: Plant, T: int, seed: int, precision: str) -> None:
        m, n, p = plant.m, plant.n, plant.p
        self._sizes, self._kernel, self._seed = (T, m, n, p), _KERNELS[precision], seed
        u, x, y = columns = Columns.of(T, m, n, p)
        self.ends = columns.ends
        stepping = np.append(np.hstack([y[:-1], u, x[1:]]), y[-1])
        start = len(stepping) + -len(stepping) % 4
        self._places = np.full(self.ends[2] + 1, start + n)  # among the kernel's columns
        self._places[stepping], self._places[x[0]] = range(len(stepping)), start + np.arange(n)
        numbers, edges = RECORDING_STREAM + np.arange(2), np.array([0, start, start + n + -n % 4])
        places = LANES * np.arange(BATCH_DRAWS)
        self._streams = draws.Streams(numbers, edges, round_keys(seed), SERIES, places)

    def rows(self, start: int, stop: int) -> Array:
        T, m, n, p = self._sizes
        still = Plant(np.zeros((n, n)), np.zeros((n, m)), np.zeros((p, n)), 1, 1, 1)
        signals = Simulator(still, Setup(np.eye(m)), T, self._seed).arrays(start, stop)
        return np.hstack([signal.reshape(stop - start, -1) for signal in signals])

    def first_gram(self, start: int, stop: int) -> tuple[Array, Array]:
        width = int(self._places[-1])
        layout = make_layout((0, 0, width), np.zeros(width), all_blocks(width))
        total = empty_total(layout)

        def source(parts: int) -> tuple[draws.Streams, Array]:
            return self._streams, aligned_rows(parts, draws.ROOM)

        add_in_parts(self._kernel, layout, start, stop, total, source, unit=2 * TILE)
        return np.zeros(self.ends[2]), unpack(layout, total)[self._places][:, self._places]


def mapped(moments: Moments, G: Array) -> Moments:
    """Of the draws' trajectories, with columns of `trajectory_map`."""
    with serial_blas(len(G)):
        factor = upper_factor(blas.dtrmm(1.0, moments.factor, G))
        return Moments(moments.size, moments.mean @ G, factor)
