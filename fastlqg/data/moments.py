"""Mean and triangular factor of a set of windows, in one pass."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._support.blas import serial_blas
from .._support.types import Array
from ..lti.linalg import triangular
from .factoring import centred_factor

_QR_BLOCK_DOUBLES = 1 << 18

SAMPLES_PER_COEFFICIENT = 5
"""The least for a regression on noisy data. Its own error then adds a quarter to the noise."""


class Moments(NamedTuple):
    """factor'factor is the Gram matrix of `size` windows less their mean."""

    size: int
    mean: Array
    factor: Array

    def gram(self) -> Array:
        """The Gram matrix of the windows themselves."""
        rows = self.uncentred()
        return rows.T @ rows

    def uncentred(self) -> Array:
        """Rows that have the Gram matrix of the windows themselves."""
        return np.vstack([np.sqrt(self.size) * self.mean, self.factor])


class Windows(ABC):
    """Stacked windows [u | x | y], recorded or simulated, that can be read more than once."""

    ends: tuple[int, int, int]

    @abstractmethod
    def rows(self, start: int, stop: int) -> Array:
        """Windows start:stop, one to a row."""

    @abstractmethod
    def first_gram(self, start: int, stop: int) -> tuple[Array, Array] | None:
        """A shift near their mean, and the Gram matrix of [window - shift | 1].

        None if it is plain beforehand that this would lose digits.
        """

    def conditioned(self, start: int, stop: int) -> Moments | None:
        """By a slower Gram matrix that loses no digits, if there is one."""
        return None


def merge(parts: Sequence[Moments]) -> Moments:
    if len(parts) == 1:
        return parts[0]
    sizes = np.array([part.size for part in parts], float)
    offsets = np.array([part.mean for part in parts]) - parts[0].mean
    centre = sizes @ offsets / sizes.sum()
    between = np.sqrt(sizes)[:, None] * (offsets - centre)
    with serial_blas(len(centre)):
        factor = triangular(np.vstack([*(part.factor for part in parts), between]))
    return Moments(sum(part.size for part in parts), parts[0].mean + centre, factor)


def segments(width: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Ranges that are reduced on their own: the unit of progress, checkpoints and Dask tasks."""
    size = segment_size(width)
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def segment_size(width: int) -> int:
    return 1 << (23 if width <= 64 else 20 if width <= 512 else 17)


def reduce_windows(windows: Windows, start: int, stop: int) -> Moments:
    ranges = segments(windows.ends[2], start, stop)
    total = _reduce_segment(windows, *next(ranges))
    for first, last in ranges:
        total = merge([total, _reduce_segment(windows, first, last)])
    return total


def _reduce_segment(windows: Windows, start: int, stop: int) -> Moments:
    """By the fastest way that loses no accuracy."""
    width, size = windows.ends[2], stop - start
    if first := windows.first_gram(start, stop):
        shift, gram = first
        with serial_blas(width):
            factor = centred_factor(gram) if size > width else None
        if factor is not None:
            return Moments(size, shift + gram[-1, :-1] / size, factor)
    if moments := windows.conditioned(start, stop):
        return moments
    with serial_blas(width):
        return _by_qr(windows, start, stop)


def _by_qr(windows: Windows, start: int, stop: int) -> Moments:
    width, shift = windows.ends[2] + 1, None
    step = max(4 * width, _QR_BLOCK_DOUBLES // width)
    R = np.zeros((0, width))
    for first in range(start, stop, step):
        rows = windows.rows(first, min(first + step, stop))
        shift = rows.mean(axis=0) if shift is None else shift
        stack = np.empty((len(R) + len(rows), width), order="F")
        stack[: len(R)] = R
        stack[len(R) :, 0] = 1.0
        np.subtract(rows, shift, out=stack[len(R) :, 1:])
        R = triangular(stack)
    return Moments(stop - start, shift + R[0, 1:] / R[0, 0], R[1:, 1:])
