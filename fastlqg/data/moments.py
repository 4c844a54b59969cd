"""Mean and triangular factor of a set of windows, in one pass."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.gram import Layout
from .._linalg import safe_cholesky, serial_blas, triangular
from .._types import Array, Indices
from ..errors import DataError
from .gram import all_blocks, empty_total, make_layout, unpack

_QR_BLOCK_DOUBLES = 1 << 18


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

    count: int
    ends: tuple[int, int, int]

    @abstractmethod
    def rows(self, start: int, stop: int) -> Array:
        """Windows start:stop, one to a row."""

    @abstractmethod
    def add_blocks(self, layout: Layout, start: int, stop: int, total: Array) -> None:
        """Add their Gram blocks to `total`."""

    @abstractmethod
    def check_finite(self) -> None:
        """Raise the error that explains a NaN or an infinity, if the cause is known."""

    def gram(self, shift: Array, blocks: Indices, start: int, stop: int) -> Array:
        layout = make_layout(self.ends, shift, blocks)
        total = empty_total(layout)
        self.add_blocks(layout, start, stop, total)
        if not np.isfinite(total).all():
            self.check_finite()
            raise DataError(
                "The data overflows when squared: it holds values past 1e150. Rescale it or, "
                "if the plant is unstable, use a shorter horizon T."
            )
        return unpack(layout, total)

    def whole_gram(self, shift: Array, start: int, stop: int) -> Array:
        return self.gram(shift, all_blocks(self.ends[2]), start, stop)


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


def reduce_windows(windows: Windows, start: int = 0, stop: int | None = None) -> Moments:
    stop = windows.count if stop is None else stop
    ranges = segments(windows.ends[2], start, stop)
    total = _reduce_segment(windows, *next(ranges))
    for first, last in ranges:
        total = merge([total, _reduce_segment(windows, first, last)])
    return total


def _reduce_segment(windows: Windows, start: int, stop: int) -> Moments:
    """By Cholesky of the Gram matrix where that loses no accuracy, and otherwise by QR."""
    width, size = windows.ends[2], stop - start
    # Shifting by a rough mean keeps a large operating point from cancelling the variation.
    with np.errstate(over="ignore", invalid="ignore"):
        shift = windows.rows(start, min(start + 16, stop)).mean(axis=0)
    gram = windows.whole_gram(shift, start, stop)
    offset = gram[-1, :-1] / size
    with serial_blas(width):
        centred = gram[:-1, :-1] - np.outer(gram[-1, :-1], offset)
        survives_centring = np.all(np.diag(centred) > 1e-3 * np.diag(gram)[:-1])
        factor = safe_cholesky(centred) if size > width and survives_centring else None
        if factor is None:
            factor = _factor_by_qr(windows, shift + offset, start, stop)
    return Moments(size, shift + offset, factor)


def _factor_by_qr(windows: Windows, mean: Array, start: int, stop: int) -> Array:
    width = len(mean) + 1
    step = max(4 * width, _QR_BLOCK_DOUBLES // width)
    R = np.zeros((0, width))
    for first in range(start, stop, step):
        rows = windows.rows(first, min(first + step, stop))
        stack = np.empty((len(R) + len(rows), width), order="F")
        stack[: len(R)] = R
        stack[len(R) :, 0] = 1.0
        np.subtract(rows, mean, out=stack[len(R) :, 1:])
        R = triangular(stack)
    return R[1:, 1:]
