"""The unknown state at the start of each run.

A few starts are simply fitted. Fitting many would bias the noise model by about one over a run's
length, however many runs there are, so they are taken as draws from one Gaussian instead.
"""

from typing import NamedTuple

import numpy as np

from ...._types import Array, Indices

MANY_RUNS = 20
_BROAD = 1e4  # as a multiple of the state's spread in the data
_SCORING_STEPS = 3


class Pulls(NamedTuple):
    """With O a run's response to its start, and e its errors from a start at zero."""

    gramians: Array  # O'O, for each kind (that is, length) of run
    pulls: Array  # O'e, for each run
    kinds: Indices  # of each run
    lengths: Indices  # of each kind, up to the predictor's memory
    counts: Array


class Starts(NamedTuple):
    states: Array  # (runs, order)
    roots: Array  # (kinds, order, order): G with G G' the covariance of such an estimate
    penalty: float  # what the starts add to -2 log likelihood
    prior: Array | None  # G with G G' the covariance of the starts; None if they are just fitted

    @property
    def covariances(self) -> Array:
        return self.roots @ self.roots.transpose(0, 2, 1)


def estimate_starts(seen: Pulls, prior: Array | None) -> Starts:
    n = seen.pulls.shape[1]
    root = _BROAD * np.eye(n) if prior is None else prior
    information = root.T @ seen.gramians @ root
    information += (1 + 1e-13 * information.diagonal(0, 1, 2)[..., None]) * np.eye(n)
    lower = np.linalg.cholesky(information)
    unmix = np.linalg.inv(lower)
    solved = _by_kind(unmix.transpose(0, 2, 1) @ unmix @ root.T, seen)
    penalty = float(np.sum(solved**2))
    if prior is not None:
        penalty += 2 * float(seen.counts @ np.log(lower.diagonal(0, 1, 2)).sum(axis=1))
    return Starts(solved @ root.T, root @ unmix.transpose(0, 2, 1), penalty, prior)


def likeliest_prior(seen: Pulls, prior: Array | None) -> Array:
    """By Fisher scoring, which takes one step if the runs are of one length."""
    n, shares = seen.pulls.shape[1], seen.counts / seen.counts.sum()
    root = np.eye(n) if prior is None else prior
    for _ in range(_SCORING_STEPS if len(shares) > 1 else 1):
        shrink = np.linalg.inv(np.eye(n) + seen.gramians @ (root @ root.T))
        precisions, scores = shrink @ seen.gramians, _by_kind(shrink, seen)
        values, vectors = np.linalg.eigh(np.tensordot(shares, precisions, 1))
        sizes = np.sqrt(np.maximum(values, _BROAD**-2 + 1e-14 * values[-1]))
        white = vectors / sizes
        relative, scores = white.T @ precisions @ white, scores @ white
        step = scores.T @ scores / seen.counts.sum() - np.tensordot(shares, relative, 1)
        step /= max(1.0, np.linalg.eigvalsh(np.tensordot(shares, relative @ relative, 1))[-1])
        current = (vectors * sizes).T @ root
        values, vectors = np.linalg.eigh(current @ current.T + step)
        root = white @ vectors * np.sqrt(np.maximum(values, 0.0))
    return root


def _by_kind(matrices: np.ndarray, seen: Pulls) -> Array:
    """Each run's pull times the matrix of its kind. Runs of one kind are adjacent."""
    edges = np.searchsorted(seen.kinds, np.arange(1, len(matrices)))
    return np.vstack([b @ M.T for M, b in zip(matrices, np.split(seen.pulls, edges), strict=True)])
