"""The unknown state at the start of each run.

A few starts are simply fitted. Fitting many would bias the noise model by about one over a run's
length, however many runs there are, so they are taken as draws from one Gaussian instead.
Its covariance is what the starts add to the steady filter's uncertainty. That is negative for runs
that start from rest, which is allowed as long as the errors' own covariance stays positive.
"""

from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Indices

_FEWEST_POOLED = 20  # runs; fewer say too little of a covariance
_BROAD = 1e4  # as a multiple of the state's spread in the data
_SCORING_STEPS = 3  # the next step of the fit carries on from there
_MOST_NEGATIVE = -0.98  # at -1 some combination of errors would have no variance


class Pulls(NamedTuple):
    """With O a run's response to its start, and e its errors from a start at zero."""

    gramians: Array  # O'O, for each kind (that is, length) of run
    pulls: Array  # O'e, for each run
    kinds: Indices  # of each run
    lengths: Indices  # of each kind, up to the predictor's memory
    counts: Array


class Prior(NamedTuple):
    """The covariance root diag(signs) root'."""

    root: Array
    signs: Array


class Starts(NamedTuple):
    states: Array  # (runs, order)
    roots: Array  # (kinds, order, order): as in `Prior`, of the covariance of such an estimate
    signs: Array  # in rising order, and the same for every kind
    penalty: float  # what the starts add to -2 log likelihood
    prior: Prior | None  # None if they are just fitted

    @property
    def covariances(self) -> Array:
        return self.roots * self.signs @ self.roots.transpose(0, 2, 1)


def worth_pooling(runs: float, samples: float) -> bool:
    """Whether the bias from fitting each start would rival the standard error."""
    return runs >= max(_FEWEST_POOLED, samples / runs / 4)


def estimate_starts(seen: Pulls, prior: Prior | None) -> Starts | None:
    """None if the prior is too negative for this predictor."""
    n = seen.pulls.shape[1]
    root, signs = prior or Prior(_BROAD * np.eye(n), np.ones(n))
    information = root.T @ seen.gramians @ root
    scales = np.sqrt(1 + np.abs(information.diagonal(0, 1, 2)))[:, :, None]
    scaled = (information + np.diag(signs)) / scales / scales.transpose(0, 2, 1)
    values, vectors = np.linalg.eigh(scaled + 1e-13 * np.eye(n))
    if not np.all(values * np.sort(signs) > 0):
        return None
    unmix = vectors / scales / np.sqrt(np.abs(values))[:, None, :]
    solved = _by_kind(unmix * np.sort(signs) @ (root @ unmix).transpose(0, 2, 1), seen)
    penalty = float(np.sum(signs * solved**2))
    if prior is not None:
        penalty += float(seen.counts @ np.log(np.abs(values) * scales[:, :, 0] ** 2).sum(axis=1))
    return Starts(solved @ root.T, root @ unmix, np.sort(signs), penalty, prior)


def likeliest_prior(seen: Pulls, prior: Prior | None) -> Prior:
    """By Fisher scoring, which takes one step if the runs are of one length."""
    n, shares = seen.pulls.shape[1], seen.counts / seen.counts.sum()
    root, signs = prior or Prior(np.eye(n), np.ones(n))
    # Few runs spread too little in some direction by chance alone.
    least = _MOST_NEGATIVE * max(0.0, 1 - 4 * n / seen.counts.sum())
    longest, back = _whitening(seen.gramians[-1])
    for _ in range(_SCORING_STEPS if len(shares) > 1 else 1):
        shrink = np.linalg.inv(np.eye(n) + seen.gramians @ (root * signs @ root.T))
        precisions, scores = shrink @ seen.gramians, _by_kind(shrink, seen)
        white = _whitening(np.tensordot(shares, precisions, 1))[0]
        relative, scores = white.T @ precisions @ white, scores @ white
        step = scores.T @ scores / seen.counts.sum() - np.tensordot(shares, relative, 1)
        step /= max(1.0, np.linalg.eigvalsh(np.tensordot(shares, relative @ relative, 1))[-1])
        current, white = back @ root, back @ white
        values, vectors = np.linalg.eigh(current * signs @ current.T + white @ step @ white.T)
        values = np.maximum(values, least)
        root, signs = longest @ vectors * np.sqrt(np.abs(values)), np.where(values < 0, -1.0, 1.0)
    return Prior(root, signs)


def _whitening(precision: Array) -> tuple[Array, Array]:
    """W such that W' precision W is the identity, wherever anything is known; and its inverse."""
    values, vectors = np.linalg.eigh(precision)
    sizes = np.sqrt(np.maximum(values, _BROAD**-2 + 1e-14 * values[-1]))
    return vectors / sizes, (vectors * sizes).T


def _by_kind(matrices: np.ndarray, seen: Pulls) -> Array:
    """Each run's pull times the matrix of its kind. Runs of one kind are adjacent."""
    edges = np.searchsorted(seen.kinds, np.arange(1, len(matrices)))
    return np.vstack([b @ M.T for M, b in zip(matrices, np.split(seen.pulls, edges), strict=True)])
