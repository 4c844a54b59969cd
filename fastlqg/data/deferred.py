"""Arrays that stay in their files until they are sliced."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Deferred:
    """An array that is loaded, or cut out of a file, when it is sliced."""

    chunks = None  # marks it, like HDF5 datasets and Dask arrays, as read in pieces
    dtype = np.dtype(np.float64)

    def __init__(
        self, shape: tuple[int, ...], read: Callable[[Any], Any], *, in_pieces: bool = False
    ) -> None:
        self.shape, self._read = shape, read
        self.in_pieces = in_pieces  # whether a slice costs less than the whole

    def __getitem__(self, index: Any) -> Any:
        return self._read(index)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._read(slice(None)), dtype)


def some_rows(array: Any, which: slice) -> Any:
    """array[which], still unread if the array is an HDF5 dataset or the like."""
    rows = range(array.shape[0])[which]
    if isinstance(array, np.ndarray) or hasattr(array, "dask") or rows.step < 0:
        return array[which]

    def read(index: Any) -> Any:
        if not isinstance(index, slice):
            return read(slice(None))[index]
        wanted = rows[index]
        return array[wanted.start : wanted.stop : wanted.step]

    return Deferred((len(rows), *array.shape[1:]), read, in_pieces=True)
