"""A test of whether some signals say anything more about others."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array
from ..lti.linalg import column_norms, nonzero, orthonormal_basis, remove_span, times


class Dependence(NamedTuple):
    p_value: Any  # a number, or one for each of a stack
    strength: Any  # sum of squared partial canonical correlations, less what chance gives


def dependence(
    targets: Array, extra: Array, given: Array, count: float, inflation: float = 1.0
) -> Dependence:
    """Pillai's test of `extra` as regressors beyond `given`, on columns of one pooled factor.

    `inflation` bounds how much serial correlation can raise the statistic.
    """
    from scipy.special import chdtrc  # slow to import, and a plain design never gets here

    known = orthonormal_basis(given)
    left, right = (
        orthonormal_basis(remove_span(signals, known), column_norms(signals))
        for signals in (targets, extra)
    )
    pairs, degrees = left.shape[-1] * right.shape[-1], count - known.shape[-1] - 1
    if not pairs or degrees <= right.shape[-1]:
        return Dependence(1.0, 0.0)
    trace = np.sum(times(left.mT, right) ** 2, axis=(-2, -1))
    return Dependence(chdtrc(pairs, degrees * trace / inflation), trace - pairs / degrees)


def chi_square(degrees: float, chance: float) -> float:
    """About the value that is passed with a small chance (Wilson and Hilferty), without SciPy."""
    z, variance = -NormalDist().inv_cdf(chance), 2 / (9 * degrees)
    return degrees * (1 - variance + z * variance**0.5) ** 3


def unexplained_share(signals: Array, given: Array) -> Array:
    """For each column, the part of its standard deviation that `given` does not predict."""
    rest = remove_span(signals, orthonormal_basis(given))
    return column_norms(rest) / nonzero(column_norms(signals))
