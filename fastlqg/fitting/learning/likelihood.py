"""The Gaussian likelihood of a predictor on whole runs, and its Gauss-Newton model."""

import functools
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.predictor import (
    Channels,
    Derivatives,
    Records,
    Recursion,
    accumulate,
    derivatives_part,
    errors_part,
)
from ..._kernels.simd import WIDTH
from ..._kernels.threads import run_parts
from ..._support.memory import aligned_rows
from ..._support.types import Array
from ...data.gram import PARTS, add_in_parts, all_blocks, empty_total, make_layout, unpack
from ...data.records import first_samples
from ..predictor import NOISE_FLOOR, Predictor, floored
from .starts import Prior, Pulls, Starts, estimate_starts, likeliest_prior, worth_pooling

_SMALLEST_PART = 1024  # samples, beside which the warm-up of a part is small
_SCOUTED = 10_000  # samples, enough to tell a good start from a bad one
_ROW_WORK = 2000  # multiply-adds that a sample costs at the least


class Filtered(NamedTuple):
    """A predictor with the start of every run estimated."""

    predictor: Predictor
    whitening: Array
    recursion: Recursion
    seen: Pulls
    starts: Starts


class Score(NamedTuple):
    predictor: Predictor  # with the covariance that its errors have
    prior: Prior | None
    misfit: float  # comparable only under one covariance and prior
    deviance: float  # -2 log likelihood, less a constant


class Quadratic(NamedTuple):
    """The misfit after a step d is about misfit - 2 gradient'd + d' curvature d."""

    at: Filtered
    misfit: float
    gradient: Array
    curvature: Array

    def moved(self, step: Array) -> Predictor:
        predictor, n = self.at.predictor, self.at.predictor.order
        regressors = self.at.recursion.step[:, n:].T
        by_dynamics, by_output = np.split(step, [n * len(regressors)])
        return Predictor(
            predictor.dynamics + by_dynamics.reshape(n, -1) @ regressors,
            predictor.output + np.linalg.solve(self.at.whitening, by_output.reshape(-1, n + 1)),
            predictor.covariance,
        )


class Likelihood:
    def __init__(self, records: Records, channels: Channels) -> None:
        lengths = np.diff(records.first_sample)
        order = np.argsort(lengths, kind="stable")
        self.records = records._replace(
            first_sample=np.append(0, np.cumsum(lengths[order])),
            u_start=records.u_start[order],
            x_start=records.x_start[order],
            level=records.level[order],
        )
        self.channels, self._lengths, self._counts = channels, lengths[order], self.records.level**2
        self.runs, self.samples = float(self._counts.sum()), float(self._counts @ self._lengths)
        self._given, self.rows = records, int(lengths.sum())
        self.work = 0.0  # multiply-adds so far, roughly
        self.pools_starts = worth_pooling(self.runs, self.samples)

    @functools.cached_property
    def scout(self) -> "Likelihood | None":
        """Of the first part of a long record, which is enough to rank rough starts."""
        if self.rows < 4 * _SCOUTED or not self.records.level.all():
            return None
        return Likelihood(first_samples(self._given, _SCOUTED), self.channels)

    def start_unknowns(self, order: int) -> float:
        return order * min(self.runs, (order + 1) / 2 if self.pools_starts else np.inf)

    def filtered(self, predictor: Predictor, prior: Prior | None, refit: bool) -> Filtered | None:
        """None if the predictor diverges. With `refit` the prior is only a first guess."""
        if (memory := predictor.memory()) is None:
            return None
        whitening = np.linalg.inv(np.linalg.cholesky(predictor.covariance))
        F, C, n = predictor.F.copy(), whitening @ predictor.C, predictor.order
        response = np.zeros((min(memory, self._lengths[-1]), *C.shape))
        response[0] = C
        accumulate(response, F)
        zeros = np.zeros((len(self._lengths), n))
        recursion = Recursion(_step_matrix(predictor, whitening), F, C, memory, zeros, response)
        heads, kinds = np.unique(np.minimum(self._lengths, memory), return_inverse=True)
        pieces = (response[a:b].reshape(-1, n) for a, b in pairwise([0, *heads]))
        gramians = np.cumsum([piece.T @ piece for piece in pieces], axis=0)
        seen = Pulls(
            gramians, zeros.copy(), kinds, heads, np.bincount(kinds, self._counts).astype(float)
        )
        self._errors(recursion, seen.pulls)
        try:
            prior = likeliest_prior(seen, prior) if refit and self.pools_starts else prior
            starts = estimate_starts(seen, prior)
        except np.linalg.LinAlgError:
            starts = None
        if starts is None:
            return None
        return Filtered(
            predictor, whitening, recursion._replace(starts=starts.states), seen, starts
        )

    def score(self, at: Filtered) -> Score:
        q, products = len(at.whitening), self._errors(at.recursion, at.recursion.starts[:0])
        misfit = float(products.trace()) + at.starts.penalty
        if self.pools_starts:
            weighted = _weighted_response(at).transpose(1, 0, 2).reshape(q, -1)
            products += weighted @ at.recursion.response.transpose(1, 0, 2).reshape(q, -1).T
        root = np.linalg.inv(at.whitening)
        values, vectors = np.linalg.eigh(products / self.samples)
        if at.starts.signs[0] < 0:  # far from the fit, a negative prior can take away too much
            values = np.maximum(values, 0.25)
        covariance = floored(root @ vectors * values @ (root @ vectors).T)
        try:
            change = np.linalg.solve(np.linalg.cholesky(covariance), root)
        except np.linalg.LinAlgError:  # errors so large that round-off hides some direction
            return Score(at.predictor, at.starts.prior, np.inf, np.inf)
        rescaling = np.trace(change @ products @ change.T) - products.trace()
        deviance = misfit + rescaling + self.samples * np.linalg.slogdet(covariance)[1]
        return Score(
            at.predictor._replace(covariance=covariance), at.starts.prior, misfit, deviance
        )

    def _errors(self, recursion: Recursion, pulls: Array) -> Array:
        q = len(recursion.C)
        size = max(self.rows // PARTS, 2 * recursion.memory, _SMALLEST_PART)
        parts = 1 if len(pulls) == 1 else -(-self.rows // size)
        edges = np.arange(parts + 1) * self.rows // parts
        scratch = aligned_rows(parts, sum(recursion.step.shape) + 2 * WIDTH)
        products = aligned_rows(parts, q * q)
        scratch[:], products[:] = 0.0, 0.0
        arguments = (self.records, self.channels, recursion, edges, scratch, products, pulls)
        run_parts(errors_part, parts, *arguments)
        return products.sum(axis=0)[: q * q].reshape(q, q)

    def quadratic(self, at: Filtered) -> Quadratic:
        recursion, (q, n) = at.recursion, at.recursion.C.shape
        regressors = recursion.step.shape[1] - n
        width = n * regressors + q * (n + 1)
        layout = make_layout((0, 0, width), np.zeros(width), all_blocks(width))
        room = 2 * q * n * regressors + n * len(layout.shift) + sum(recursion.step.shape) + WIDTH

        negative = int(np.sum(at.starts.signs < 0))

        def source(parts: int) -> tuple[Any, ...]:
            work = Derivatives(
                regressors, at.seen.kinds, at.starts.roots, negative, aligned_rows(parts, room)
            )
            return self.records, self.channels, recursion, work

        total, least = empty_total(layout), 2 * recursion.memory
        add_in_parts(derivatives_part, layout, 0, self.rows, total, source, least)
        self.work += self.rows * q * (width**2 / 2 + _ROW_WORK)
        gram = unpack(layout, total)
        gradient = gram[-1, :-1] - (_gradient_of_starts(at) if self.pools_starts else 0.0)
        # Gains on errors that lie below the noise floor would be fitted to round-off.
        free = np.ones(width)
        free[: n * regressors].reshape(n, -1)[:, :q] = at.whitening.diagonal() < 0.5 / NOISE_FLOOR
        curvature = gram[:-1, :-1] * np.outer(free, free)
        return Quadratic(at, gram[-1, -1] + at.starts.penalty, free * gradient, curvature)


def _step_matrix(predictor: Predictor, whitening: Array) -> Array:
    """The transposed map from [s, u, z, 1] to [next s | e | zhat | u | 1 | padding]."""
    (n, m), q = predictor.B.shape, len(whitening)
    identity = np.eye(n + m + q + 1)
    zhat = predictor.output @ identity[[*range(n), -1]]
    errors = whitening @ (identity[n + m : -1] - zhat)
    padding = np.zeros((-(2 * q + m + 1) % WIDTH, len(identity)))
    rows = [predictor.dynamics, errors, zhat, identity[n : n + m], identity[-1:], padding]
    return np.vstack(rows).T.copy()


def _weighted_response(at: Filtered) -> Array:
    """The response at each time, times the summed covariance of the starts of the longer runs."""
    seen, response = at.seen, at.recursion.response
    summed = np.cumsum((seen.counts[:, None, None] * at.starts.covariances)[::-1], axis=0)[::-1]
    pieces = np.split(response, seen.lengths[:-1])
    return np.concatenate([piece @ V for piece, V in zip(pieces, summed, strict=True)])


def _gradient_of_starts(at: Filtered) -> Array:
    """Half that of the log determinants in the starts' penalty, by the adjoint recursion."""
    recursion, n = at.recursion, at.predictor.order
    adjoint = _weighted_response(at)[::-1].copy()
    accumulate(adjoint, recursion.F.T.copy())
    by_F = recursion.response[:-1].reshape(-1, n).T @ adjoint[-2::-1].reshape(-1, n)
    by_output = np.column_stack([adjoint[-1], np.zeros(len(recursion.C))])
    return np.append(by_F @ recursion.step[:n, n:], by_output)
