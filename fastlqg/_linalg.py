"""Dense linear algebra that does not depend on the channels' units."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from ._types import Array

GRAM_CONDITION_LIMIT = 1e8
"""Past this condition number a Gram matrix has lost digits that QR would keep."""

_THREADED_SIZE = 768


class _SerialBlas:
    """Counts users of the limit, because it is global and threads leave in any order."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.saved: list[int] = []

    @functools.cached_property
    def libraries(self) -> list:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.saved = [library.get_num_threads() for library in self.libraries]
                for library in self.libraries:
                    library.set_num_threads(1)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for library, threads in zip(self.libraries, self.saved, strict=True):
                    library.set_num_threads(threads)


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_serial_blas, "lock", threading.Lock()))


@contextmanager
def serial_blas(size: int = 0) -> Iterator[None]:
    """One BLAS thread for small matrices. Idle BLAS threads spin, and slow the next kernel."""
    if size >= _THREADED_SIZE:
        yield
        return
    _serial_blas.enter()
    try:
        yield
    finally:
        _serial_blas.leave()


def column_norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))


def nonzero(scale: Array) -> Array:
    return np.where(scale > 0, scale, 1.0)


def triangular(rows: Array) -> Array:
    """Square upper triangular R, with a non-negative diagonal, such that R'R = rows'rows."""
    count, width = rows.shape
    R = np.zeros((width, width))
    if rank := min(count, width):
        R[:rank] = np.triu(lapack.dgeqrt(min(32, rank), rows)[0][:rank])
    R *= np.where(np.diag(R) < 0, -1.0, 1.0)[:, None]
    return R


def safe_cholesky(gram: Array) -> Array | None:
    """Upper triangular R with R'R = gram, or None if the rows behind it should go through QR."""
    diagonal = np.diag(gram)
    if not np.all((diagonal > 1e-280) & (diagonal < 1e280)):
        return None
    scale = np.sqrt(diagonal)
    scaled = gram / scale
    scaled /= scale[:, None]
    norm = lapack.dlange("1", scaled.T)
    R, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
    if failed or not lapack.dpocon(R, norm)[0] * GRAM_CONDITION_LIMIT > 1:
        return None
    R *= scale
    return R


def solve_upper(R: Array, right: Array, *, transposed: bool = False) -> Array:
    return blas.dtrsm(1.0, R, right, trans_a=transposed)


def least_squares(regressors: Array, targets: Array) -> Array:
    """Coefficients, one row per target, by QR. The regressors must be independent."""
    k = regressors.shape[1]
    R = triangular(np.hstack([regressors, targets]))
    return solve_upper(R[:k, :k], R[:k, k:]).T


def orthonormal_basis(rows: Array, scale: Array | None = None, tolerance: float = 1e-11) -> Array:
    """Of the span of the columns, less directions smaller than `tolerance` times their `scale`."""
    if rows.size == 0:
        return np.zeros((len(rows), 0))
    scaled = rows / nonzero(column_norms(rows) if scale is None else scale)
    left, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, singular_values > tolerance]


def remove_span(rows: Array, basis: Array) -> Array:
    """What an orthonormal basis leaves unexplained. Twice, for columns that it nearly spans."""
    rest = rows - basis @ (basis.T @ rows)
    return rest - basis @ (basis.T @ rest)


def square_root(covariance: Array) -> Array:
    """Lower triangular G with G G' = covariance, which may be singular."""
    root, failed = lapack.dpotrf(covariance, lower=True)
    if not failed:
        return root
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scaled = np.clip(covariance / nonzero(scale) / nonzero(scale)[:, None], -1.0, 1.0)
    pivoted, pivots, rank, _ = lapack.dpstrf(scaled, lower=True)
    root = np.zeros_like(covariance)
    root[pivots - 1, :rank] = np.tril(pivoted)[:, :rank]
    return triangular(root.T).T * scale[:, None]


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def frozen(array: Array) -> Array:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def bartlett(size: int, degrees: int, rng: np.random.Generator) -> Array:
    """Upper triangular W such that W'W is a Wishart matrix; of lower rank if degrees < size."""
    W = np.zeros((size, size))
    rank = min(size, degrees)
    above = np.arange(size) > np.arange(rank)[:, None]
    W[:rank][above] = rng.standard_normal(int(above.sum()))
    W[range(rank), range(rank)] = np.sqrt(rng.chisquare(float(degrees) - np.arange(rank)))
    return W
