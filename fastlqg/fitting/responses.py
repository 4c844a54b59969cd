"""What a fitted plant does, with errors from a stack of `nearby` plants.

Those come in opposite pairs, `SHRINK` times as far from it as they really lie, and `slopes` scales
their effect back up. At full size they would part poles and zeros that nearly cancel, which says
nothing of the plant.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._support.types import Array, Indices
from ..lti.linalg import spectral_radius
from ..lti.system import StateSpace

SHRINK = 0.02  # small enough to be linear, and large enough to stand out of round-off
PAIRS = 30  # behind a standard error, which is then good to 13%

_FREQUENCIES = 100  # evenly on a logarithmic axis
_LONGEST_STEP = 1000  # samples, as many as a plot can show


class HeldOutFit(NamedTuple):
    """Root-mean-square errors on data left out of a refit, indexed [steps ahead - 1, channel]."""

    error: Array
    hold_error: Array  # of holding the last value instead


class FrequencyResponse(NamedTuple):
    """Of the fitted plant from u to y. All but the first are indexed [frequency, output, input]."""

    frequencies: Array  # in hertz, or cycles per sample if dt is unknown
    gain: Array
    phase: Array  # in radians
    stderr: Array  # of the complex response


class Predictions(NamedTuple):
    """Each array is (windows, steps + 1, channels), and both start from the recorded sample."""

    names: tuple[str, ...]
    recorded: Array
    predicted: Array

    def errors(self) -> HeldOutFit:
        guesses = (self.predicted[:, 1:], self.recorded[:, :1])
        errors = (np.sqrt(np.mean((self.recorded[:, 1:] - x) ** 2, axis=0)) for x in guesses)
        return HeldOutFit(*errors)


def slopes(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """What each pair of nearby plants changes, to first order and at full size."""
    pairs = np.moveaxis(values, axis, 0)
    return np.moveaxis(pairs[::2] - pairs[1::2], 0, axis) / (2 * SHRINK)


def standard_error(values: np.ndarray) -> Array:
    return np.sqrt(np.mean(np.abs(slopes(values)) ** 2, axis=0))


class Responses:
    """Of a plant whose output is y(t+1), over the times and frequencies that the data spans."""

    def __init__(self, plant: StateSpace, nearby: StateSpace, transitions: int) -> None:
        self.plant, self.nearby, self.transitions = plant, nearby, transitions
        self.angles = np.geomspace(np.pi / np.clip(transitions / 2, 10, 5000), np.pi, _FREQUENCIES)

    @functools.cached_property
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """From u(t) to y(t) at the `angles`: the plant's own, and those of the nearby ones."""
        points = np.exp(1j * self.angles)
        own, nearby = (one.frequency_response(points) for one in (self.plant, self.nearby))
        return own / points[:, None, None], nearby / points[:, None, None]

    def frequency(self, outputs: Indices, dt: float | None) -> FrequencyResponse:
        own, nearby = (one[..., outputs, :] for one in self.gains)
        frequencies = self.angles / (2 * np.pi * (dt or 1))
        return FrequencyResponse(frequencies, np.abs(own), np.angle(own), standard_error(nearby))

    def step(self, outputs: Indices) -> tuple[Array, Array]:
        """And its standard error, as [time, output, input], until it settles or has grown."""
        radius = spectral_radius(self.plant.A)
        rate = max(abs(math.log(max(radius, 0.1))), 1e-9)
        longest = min(_LONGEST_STEP, self.transitions)
        count = self.plant.n + int(np.clip((4 if radius < 1 else 2) / rate, 10, max(longest, 10)))
        own, nearby = (
            np.insert(one.with_outputs(outputs).step_response(count - 1), 0, 0.0, axis=0)
            for one in (self.plant, self.nearby)
        )
        return own, standard_error(nearby.swapaxes(0, 1))
