"""The channels that a fit explains, and how a controller and its cost are connected to them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._kernels.predictor import Channels
from .._support.types import Array, Indices
from ..data.pooling import Pooled
from ..lti.linalg import above, beside, least_squares, triangular
from ..lti.system import StateSpace
from .evidence import Evidence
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

    def in_units(self, standard: StateSpace) -> StateSpace:
        """From u to all of [x, y], as they were recorded."""
        n, rows = standard.n, block_diag(np.eye(standard.n), self.mixing)
        coefficients = rows @ standard.coefficients / np.append(np.ones(n), self.u_spread)
        return StateSpace(coefficients, rows @ standard.covariance @ rows.T, n)


class Wiring(NamedTuple):
    """Of a fitted system's outputs, those that the controller senses and those that Q weighs."""

    sensed: Indices
    weighed: Indices | None = None  # None if Q weighs the system's own state
    carried_over: float = 0.0  # the share of an input that is still that of the step before

    @classmethod
    def of(cls, evidence: Evidence) -> "Wiring":
        """For a system whose outputs are [x, y].

        A decimated block's mean is known only at its last sample, so the new input misses the
        start of the triangle over which `decimate` averages inputs.
        """
        x, y = np.arange(evidence.n), evidence.n + np.arange(evidence.p)
        share = (evidence.decimation - 1) / (2 * evidence.decimation)
        return cls(y if len(y) else x, x if len(x) else y, share)

    def seen(self, system: StateSpace) -> StateSpace:
        """As the controller meets it."""
        if self.weighed is None:
            return system
        return with_sensor_trace(self.driven(system).with_outputs(self.sensed))

    def driven(self, system: StateSpace) -> StateSpace:
        """From the controller's input. If some is carried over, the state ends with the last."""
        if not (share := self.carried_over):
            return system
        n, (rows, columns) = system.n, system.coefficients.shape[-2:]
        m, on_input = columns - n, system.coefficients[..., n:]
        coefficients = above(
            beside(system.coefficients[..., :n], share * on_input, (1 - share) * on_input),
            np.eye(m, n + 2 * m, n + m),
        )
        stack = [(0, 0)] * (system.covariance.ndim - 2)
        grown = StateSpace(coefficients, np.pad(system.covariance, [*stack, (0, m), (0, m)]), n)
        return grown.rows(np.append(np.arange(n), rows + np.arange(m)), np.arange(n, rows))


def with_sensor_trace(system: StateSpace) -> StateSpace:
    """A trace of independent noise keeps the filter determined where sensors are repeated."""
    trace = 1e-12 * np.eye(system.covariance.shape[-1])
    return system._replace(covariance=system.covariance * (1 + trace))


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
