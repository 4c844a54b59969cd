"""Checks of users' arguments, and the import of optional dependencies.

Each check takes the argument's name, for its error message. Arrays come back as float64.
"""

import importlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError, LimitError
from .types import Array

# Tolerances for a semidefinite matrix, relative to its largest entry.
_NEGATIVE_ROUND_OFF = 1e-11
_ASYMMETRY_ROUND_OFF = 1e-8
_SINGLE_ROUND_OFF = 1e-6  # replaces both for a matrix in single precision

_PACKAGES = {
    "distributed": '"dask[array,distributed]"',
    "matio": "mat-io",
    "nptdms": "npTDMS",
    "python_calamine": "python-calamine",
}
"""The name to give pip for each optional module whose package is named differently."""


def real_array(name: str, value: Any) -> Array:
    """Return `value` as float64, without a copy if it already is. Masked entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, real_array(name, value.data))
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not a rectangular array of numbers: its rows differ in length, or it "
            "holds something else."
        ) from None
    if array.dtype.kind not in "biuf":
        found = "None" if value is None else f"values of type {array.dtype}"
        raise InputError(f"{name} must hold real numbers; found {found}.")
    return array.astype(np.float64, copy=False)


def check_finite(name: str, array: Array, first_row: int = 0) -> None:
    """Raise an error that names the first entry that is not finite. Rows count from `first_row`."""
    finite = np.isfinite(array)
    if not finite.all():
        where = [int(k) for k in np.unravel_index(np.argmin(finite), array.shape)]
        value = "NaN" if np.isnan(array[tuple(where)]) else "inf"
        if where:
            where[0] += first_row
        raise InputError(f"{name}{where or ''} is {value}; every value must be finite.")


def finite_array(name: str, value: Any) -> Array:
    """Return `value` as float64, and refuse NaN and inf."""
    array = real_array(name, value)
    check_finite(name, array)
    return array


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """Return a private copy of a finite matrix of this shape, where None allows any size.

    A scalar or a vector is taken only where its orientation is certain.
    """
    array = np.array(finite_array(name, value), order="C")
    found = array.shape
    if array.ndim == 0:
        array = array.reshape(1, 1)
    elif array.ndim == 1 and rows == len(array) and columns in (None, 1):
        array = array[:, None]
    elif array.ndim == 1 and columns == len(array) and rows in (None, 1):
        array = array[None, :]
    if (
        array.ndim != 2
        or array.size == 0
        or rows not in (None, array.shape[0])
        or columns not in (None, array.shape[1])
    ):
        raise InputError(
            f"{name} must be a matrix of shape ({rows or 'any'}, {columns or 'any'}); "
            f"found shape {found}."
        )
    return array


def vector(name: str, value: Any, size: int, *, allow_nan: bool = False) -> Array:
    """Return a private copy of a vector of `size` numbers, which may come as a row or a column."""
    array = np.array(real_array(name, value))
    if array.size != size or (size and max(array.shape, default=1) != size):
        raise InputError(f"{name} must hold {size} number(s); found shape {array.shape}.")
    array = array.reshape(size)
    if not math.isfinite(sum(array.tolist())):  # a quick test, for a controller's every step
        check_finite(name, np.where(np.isnan(array), 0.0, array) if allow_nan else array)
    return array


def whole_number(name: str, value: Any, low: float = 1, high: int | None = None) -> int:
    """Return an integer from `low` to `high`, which may be written as a float such as 1e6."""
    if type(value) is int and low <= value and high is None:
        return value
    if isinstance(value, bool) or not (
        isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    ):
        raise InputError(f"{name} must be a whole number; found {value!r}.")
    number = int(value)  # type: ignore[call-overload, unused-ignore]
    if number < low:
        raise InputError(f"{name} must be at least {low}; found {number}.")
    if high is not None and number > high:
        raise LimitError(f"{name} = {number:,} is past the limit of {high:,}.")
    return number


def random_seed(value: Any) -> int:
    return whole_number("seed", value, 0, 2**64 - 1)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number; found {value!r}.")
    return float(value)


def sample_time(value: Any) -> float | None:
    return None if value is None else positive_number("dt", value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, which must be one of the options."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; found {value!r}.")
    return value


def instance(name: str, value: Any, *kinds: type) -> None:
    """Raise an error unless `value` has one of these types."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} must be {wanted}; found {type(value).__name__}.")


def semidefinite(name: str, value: Any, size: int) -> Array:
    """Return a symmetric positive semidefinite matrix, from a scalar, a diagonal or a matrix."""
    if not size:  # as for the inputs of a plant that has none
        return np.zeros((0, 0))
    array = finite_array(name, value)
    single = getattr(value, "dtype", None) == np.float32
    if array.shape in ((), (1,), (size,)):
        array = np.diag(np.broadcast_to(array, size))
    elif array.shape != (size, size):
        raise InputError(
            f"{name} must be a scalar, a diagonal of {size} number(s) or a {size} x {size} matrix; "
            f"found shape {array.shape}."
        )
    if np.count_nonzero(array) == np.count_nonzero(array.diagonal() > 0):
        return array.copy()  # diagonal and positive: the usual case, and nothing to check
    largest, asymmetry = np.abs(array).max(), np.abs(array - array.T).max()
    if asymmetry > largest * (_SINGLE_ROUND_OFF if single else _ASYMMETRY_ROUND_OFF):
        raise InputError(f"{name} must be symmetric; it is off by up to {asymmetry:.3g}.")
    array = 0.5 * (array + array.T)
    lowest = np.linalg.eigvalsh(array)[0]
    if lowest < -largest * (_SINGLE_ROUND_OFF if single else _NEGATIVE_ROUND_OFF):
        raise InputError(
            f"{name} must be positive semidefinite, but it is indefinite or negative: it has the "
            f"eigenvalue {lowest:.3g}."
        )
    return array


def lowest_scaled_eigenvalue(array: Array) -> float:
    """Return the least eigenvalue after scaling to a unit diagonal, so that units do not matter."""
    diagonal = np.diag(array)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return float(np.linalg.eigvalsh(array / scale / scale[:, None])[0])


def is_definite(array: Array) -> bool:
    """Return whether a symmetric matrix is positive definite by more than round-off."""
    return lowest_scaled_eigenvalue(array) >= 1e-13


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {top}, from fastlqg's '{extra}' extra. Install it with: "
            f"pip install {_PACKAGES.get(top, top)}"
        ) from error
