"""The error for a simulation that overflows."""

import math

from .._support.types import Array
from ..errors import DataError
from ..lti.linalg import spectral_radius

_USEFUL_GROWTH = 1e10  # leaves six digits for the noise


def overflow_error(A: Array | None, T: int, what: str = "plant") -> DataError:
    """`A` is the matrix that drives the growth, if there is a single one."""
    start = f"The states overflow within T = {T} steps"
    if A is None:
        return DataError(f"{start}: the {what} is unstable. Use a shorter T.")
    radius = spectral_radius(A)
    if radius <= 1 or T * math.log(radius) < math.log(_USEFUL_GROWTH):
        return DataError(f"{start}: the {what}'s matrices or covariances are huge. Rescale them.")
    horizon = max(1, int(math.log(_USEFUL_GROWTH) / math.log(radius)))
    return DataError(
        f"{start}: the {what} is unstable, with spectral radius {radius:.4g}. Use T <= {horizon}."
    )
