"""The measured channels that a learned state must explain."""

from typing import NamedTuple

import numpy as np

from ...._kernels.predictor import Channels
from ...._types import Array
from ....data.pooling import Pooled
from ....lti.linalg import least_squares, triangular
from .predictor import NOISE_FLOOR


class Measured(NamedTuple):
    """The recorded [x, y] is mean + mixing z, where z holds each distinct channel, standardised."""

    channels: Channels
    mixing: Array
    mean: Array

    @property
    def m(self) -> int:
        return len(self.channels.centre) - len(self.channels.measured)

    @property
    def u_mean(self) -> Array:
        return self.channels.centre[: self.m]

    @property
    def u_spread(self) -> Array:
        return self.channels.spread[: self.m]


def measured_channels(pooled: Pooled, floor: float = NOISE_FLOOR) -> Measured:
    """A channel that the others determine, such as a sensor listed in both x and y, is derived."""
    u, x, y = (signal[-1] for signal in pooled.columns)
    sensed, spread = np.concatenate([x, y]), pooled.spread()
    columns = pooled.take(sensed) / (spread[sensed] * np.sqrt(pooled.samples))
    kept: list[int] = []
    for k in range(len(sensed)):
        if triangular(columns[:, [*kept, k]])[-1, -1] > 0.1 * floor:
            kept.append(k)
    mixing = least_squares(columns[:, kept], columns)
    mixing[kept] = np.eye(len(kept))
    used = np.concatenate([u, sensed[kept]])
    channels = Channels(np.array(kept), pooled.mean[used], spread[used])
    return Measured(channels, spread[sensed][:, None] * mixing, pooled.mean[sensed])
