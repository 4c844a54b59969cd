"""Whether runs differ in their offsets, or in their noise, by more than chance."""

import numpy as np

from .._support.types import Array, Indices
from ..data.pooling import Pooled
from ..data.reader import Placed
from ..direct.dependence import chi_square
from ..lti.linalg import nonzero

FALSE_DIFFERENCE = 1e-6
"""The chance of taking runs, or stretches, that are alike to differ."""

_GAIN_OF_AN_OFFSET = 4.0  # of the deviance, on average, even for a random walk (Dickey and Fuller)
_UNEVEN = 0.15  # variance of the runs' log noise, under which weights would gain less than that
_BLOCKS, _BLOCK_ROWS = 8, 3  # of a run, at most and at least, whose scatter is that of chance
_RIDGE = 1e-10  # on a unit diagonal


def offsets_gain_more_than_chance(gain: float, runs: int, q: int, unbiased: bool = False) -> bool:
    """An `unbiased` fit has had the noise that the offsets took put back, and gains nothing."""
    offsets = max(runs - 1, 1) * q
    if unbiased:
        return gain > 2 * (chi_square(offsets, FALSE_DIFFERENCE) - offsets)
    return gain > (_GAIN_OF_AN_OFFSET - 1) * offsets + chi_square(offsets, FALSE_DIFFERENCE)


def noise_differs(squares: Array, runs: Indices) -> bool:
    """By an analysis of variance on the log of blocks of squared errors, which no tail upsets."""
    _, first, counts = np.unique(runs, return_index=True, return_counts=True)
    blocks = min(_BLOCKS, int(np.median(counts)) // _BLOCK_ROWS)
    usable = counts >= blocks * _BLOCK_ROWS
    if blocks < 2 or (count := int(usable.sum())) < 2:
        return False
    edges = first[usable, None] + counts[usable, None] * np.arange(blocks + 1) // blocks
    sums = np.append(0.0, np.cumsum(squares))
    sizes = np.log(np.diff(sums[edges]) / np.diff(edges) + 1e-9 * squares.mean() + 1e-300)
    between, within = sizes.mean(axis=1).var(ddof=1), sizes.var(axis=1, ddof=1).mean() / blocks
    if not between - within > _UNEVEN:
        return False
    from scipy.special import fdtrc  # slow to import, and alike runs never get here

    return bool(
        fdtrc(count - 1, count * (blocks - 1), between / nonzero(within)) < FALSE_DIFFERENCE
    )


def may_differ(pooled: Pooled, sample: Placed) -> tuple[bool, bool]:
    """In offsets, and in noise: a quick screen, by a regression on some of the pooled windows."""
    (u, x, y), runs = pooled.columns, sample.runs
    first = np.flatnonzero(np.diff(runs, prepend=-1))
    order, q = np.concatenate([u.ravel(), np.hstack([x, y]).ravel()]), x.shape[1] + y.shape[1]
    if len(first) < 2 or len(runs) < 2 * (len(first) + len(order)):
        return False, False
    counts, rows = np.diff(first, append=len(runs)), sample.windows - pooled.mean
    means = np.add.reduceat(rows, first)[:, order] / counts[:, None]
    gram = (rows.T @ rows)[np.ix_(order, order)]
    scale, overall = np.sqrt(nonzero(gram.diagonal())), counts @ means
    grams = gram - [np.outer(overall, overall) / len(runs), means.T * counts @ means]
    roots = np.linalg.cholesky(grams / scale / scale[:, None] + _RIDGE * np.eye(len(order)))
    shared, own = roots.diagonal(0, 1, 2)[:, -q:]
    to_shared, to_own = (np.linalg.inv(roots)[:, -q:] / scale)[:, own**2 > 100 * _RIDGE].mT
    scatter = len(runs) * counts @ np.sum(((means - overall / len(runs)) @ to_shared) ** 2, axis=1)
    gain = 2 * len(runs) * np.log(shared / own).sum()
    errors = rows @ to_own[np.argsort(order)] - (means @ to_own).repeat(counts, axis=0)
    return (
        offsets_gain_more_than_chance(gain, len(first), q)
        or scatter > chi_square(len(first) * q, FALSE_DIFFERENCE),
        noise_differs(np.einsum("ij,ij->i", errors, errors), runs),
    )
