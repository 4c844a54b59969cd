"""Triangular factors from Gram matrices, where those lose no digits, and what makes that so."""

import numpy as np

from .._support.types import Array, Indices
from ..lti.linalg import column_norms, safe_cholesky, triangular

_ROUND_OFF = 16 * np.finfo(float).eps
_DEPENDENT = 1e-13


def centred_factor(gram: Array) -> Array | None:
    """From the Gram matrix of [rows | 1]; None if it has lost digits that the rows still hold."""
    centred = gram[:-1, :-1] - np.outer(gram[-1, :-1], gram[-1, :-1] / gram[-1, -1])
    if not np.all(centred.diagonal() >= 1e-3 * gram.diagonal()[:-1]):
        return None
    if (factor := safe_cholesky(centred)) is not None:
        return factor
    sources = _first_copies(gram)
    distinct = np.flatnonzero((sources == np.arange(len(sources))) & (centred.diagonal() > 0))
    if len(distinct) in (0, len(centred)):
        return None
    if (part := safe_cholesky(centred[np.ix_(distinct, distinct)])) is None:
        return None
    factor = np.zeros_like(centred)
    factor[np.ix_(distinct, distinct)] = part
    return factor[:, sources]


def _first_copies(gram: Array) -> Indices:
    """For each column, the first that it repeats, as when a sensor is one of the states.

    Any noise between two columns would show in their products with the others.
    """
    squares, sources = gram.diagonal()[:-1], np.arange(len(gram) - 1)
    sizes, order = np.sqrt(gram.diagonal()), np.argsort(squares, kind="stable")
    apart = np.diff(squares[order]) > _ROUND_OFF * squares[order[1:]]
    for group in np.split(order, np.flatnonzero(apart) + 1):
        while len(group) > 1:
            first = group.min()
            same = np.all(
                np.abs(gram[group] - gram[first]) <= _ROUND_OFF * sizes[first] * sizes, axis=1
            )
            sources[group[same]], group = first, group[~same]
    return sources


def eliminator(pilot: Array) -> Array:
    """Unit upper triangular U such that the columns of pilot U^-1 are orthogonal.

    It takes from each column what the earlier ones predict, so other rows like these become well
    conditioned. A column that the pilot shows nothing new in is not used to predict.
    """
    R = triangular(pilot)
    used = np.flatnonzero(R.diagonal() > _DEPENDENT * column_norms(R))
    if len(used) < len(R):
        order = np.append(used, np.setdiff1d(np.arange(len(R)), used))
        R = triangular(R[:, order])[:, np.argsort(order)]
    U = np.zeros_like(R)
    U[used] = R[: len(used)] / R[np.arange(len(used)), used][:, None]
    return np.triu(U, 1) + np.eye(len(U))
