"""The Gaussian likelihood of a predictor on whole runs, and its Gauss-Newton model."""

import functools
import math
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
from ..._support.progress import tick
from ..._support.types import Array, Indices, Mask
from ...data.gram import PARTS, add_in_parts, all_blocks, empty_total, make_layout, unpack
from ...data.records import first_samples
from ...lti.linalg import spectral_radius
from ..predictor import NOISE_FLOOR, Predictor, floored, memory_of
from .form import Form
from .starts import Prior, Pulls, Starts, estimate_starts, likeliest_prior, worth_pooling

_SMALLEST_PART = 1024  # samples, beside which the warm-up of a part is small
_SCOUTED = 10_000  # samples, enough to tell a good start from a bad one
_ROW_WORK = 2000  # multiply-adds that a sample costs at the least
_MOST_GROWTH = 3.0  # e-folds over a run, of a disturbance that no noise drives


class Filtered(NamedTuple):
    """A predictor with the start of every run estimated."""

    predictor: Predictor
    whitening: Array
    recursion: Recursion
    seen: Pulls
    starts: Starts
    form: Form


class Score(NamedTuple):
    predictor: Predictor  # with the covariance that its errors have
    prior: Prior | None
    misfit: float  # comparable only under one covariance and prior
    deviance: float  # -2 log likelihood, less a constant
    unknowns: float  # with the starts, and counted higher as they near the data's size


class Trace(NamedTuple):
    """A predictor's run through the data, with a row for each sample in the order of the log."""

    rows: Indices  # of the log
    first: Indices  # of each run among these samples, and then their number
    states: Array
    inputs: Array
    outputs: Array
    errors: Array  # whitened


class Quadratic(NamedTuple):
    """The misfit after a step d is about misfit - 2 gradient'd + d' curvature d.

    With a disturbance, d is in [L, A, B, drift] and the output, of which only the `free` may move.
    """

    at: Filtered
    misfit: float
    gradient: Array
    curvature: Array
    free: Mask

    def moved(self, step: Array) -> Predictor:
        predictor, n = self.at.predictor, self.at.predictor.order
        regressors, q = self.at.recursion.step[:, n:].T, len(predictor.output)
        change = np.zeros(len(self.free))
        change[self.free] = step
        by_dynamics, by_output = np.split(change, [n * len(regressors)])
        by_dynamics = by_dynamics.reshape(n, -1)
        output = predictor.output + np.linalg.solve(self.at.whitening, by_output.reshape(q, -1))
        if not self.at.form.modes:
            dynamics = predictor.dynamics + by_dynamics @ regressors
            return Predictor(dynamics, output, predictor.covariance)
        moving = predictor.moving + by_dynamics[:, q : q + n + predictor.m + 1]
        L = predictor.L + by_dynamics[:, :q] @ self.at.whitening
        return Predictor.of(moving, L, output, predictor.covariance)


class Likelihood:
    """Of predictors of one form. `under` gives it for others, on the same samples.

    Each run's first rows are `skipped` if a dead time may have them answer unknown inputs.
    """

    def __init__(
        self, given: Records, channels: Channels, form: Form | None = None, skipped: int = 0
    ) -> None:
        self.given, self.form, self.skipped = given, form or Form(), skipped
        records = self.form.aligned(given, skipped) if skipped or any(self.form) else given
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
        self.rows, self._work = int(lengths.sum()), [0.0]
        self.rough = False  # whether fits are only to be compared, and need not be finished
        self.pools_starts = worth_pooling(self.runs, self.samples) and not self.form.modes

    @property
    def work(self) -> float:
        """Multiply-adds so far, roughly, under any form."""
        return self._work[0]

    def under(self, form: Form) -> "Likelihood":
        if form == self.form:
            return self
        other = Likelihood(self.given, self.channels, form, self.skipped)
        other._work, other.rough = self._work, self.rough
        return other

    def first(self, samples: int) -> "Likelihood":
        records = first_samples(self.given, samples)
        other = Likelihood(records, self.channels, self.form, self.skipped)
        other.rough = self.rough
        return other

    @functools.cached_property
    def scout(self) -> "Likelihood | None":
        """Of the first part of a long record, which is enough to rank rough starts."""
        if self.rows < 4 * _SCOUTED or not self.records.level.all():
            return None
        return self.first(_SCOUTED)

    def _unknowns(self, predictor: Predictor) -> float:
        order, values = predictor.order, self.samples * len(predictor.output)
        starts = order * min(self.runs, (order + 1) / 2 if self.pools_starts else np.inf)
        unknowns = self.form.unknowns(predictor) + starts
        return unknowns * values / max(values - unknowns - 1, 1)

    def _memory(self, F: Array) -> int | None:
        driven, longest = self.form.driven(len(F)), int(self._lengths[-1])
        if driven.all():
            return memory_of(F)
        if not np.isfinite(F).all() or memory_of(F[np.ix_(driven, driven)]) is None:
            return None
        bounded = spectral_radius(F[np.ix_(~driven, ~driven)]) < math.exp(_MOST_GROWTH / longest)
        return longest if bounded else None

    def filtered(self, predictor: Predictor, prior: Prior | None, refit: bool) -> Filtered | None:
        """None if the predictor diverges. With `refit` the prior is only a first guess."""
        if not self.rows or (memory := self._memory(predictor.F)) is None:
            return None
        whitening = np.linalg.inv(np.linalg.cholesky(predictor.covariance))
        F, C, n = predictor.F.copy(), whitening @ predictor.C, predictor.order
        response = np.zeros((min(memory, self._lengths[-1]), *C.shape))
        response[0] = C
        accumulate(response, F)
        zeros = np.zeros((len(self._lengths), n))
        step = _step_matrix(predictor, whitening, bool(self.form.modes))
        recursion = Recursion(step, F, C, memory, zeros, response)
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
        recursion = recursion._replace(starts=starts.states)
        return Filtered(predictor, whitening, recursion, seen, starts, self.form)

    def trace(self, at: Filtered) -> Trace:
        predictor, records, lengths = at.predictor, self.records, self._lengths
        v = np.empty((self.rows, len(at.recursion.step)))
        self._errors(at.recursion, at.recursion.starts[:0], v)
        rows = np.repeat(records.x_start - records.first_sample[:-1], lengths) + np.arange(len(v))
        if len(lengths) > 1:
            v, rows = v[order := np.argsort(rows, kind="stable")], rows[order]
        states, inputs, outputs, _ = np.split(v, [predictor.order, -1 - len(at.whitening), -1], 1)
        first = np.append(0, np.cumsum(lengths[np.argsort(records.x_start)]))
        errors = v @ at.recursion.step[:, predictor.order :][:, : len(at.whitening)]
        return Trace(rows, first, states, inputs, outputs, errors)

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
            return Score(at.predictor, at.starts.prior, np.inf, np.inf, 0.0)
        rescaling = np.trace(change @ products @ change.T) - products.trace()
        deviance = misfit + rescaling + self.samples * np.linalg.slogdet(covariance)[1]
        predictor = at.predictor._replace(covariance=covariance)
        unknowns = self._unknowns(predictor)
        return Score(predictor, at.starts.prior, misfit, deviance, unknowns)

    def _errors(self, recursion: Recursion, pulls: Array, trace: Array | None = None) -> Array:
        q = len(recursion.C)
        size = max(self.rows // PARTS, 2 * recursion.memory, _SMALLEST_PART)
        parts = 1 if len(pulls) == 1 else -(-self.rows // size)
        edges = np.arange(parts + 1) * self.rows // parts
        scratch = aligned_rows(parts, sum(recursion.step.shape) + 2 * WIDTH)
        products = aligned_rows(parts, q * q)
        scratch[:], products[:] = 0.0, 0.0
        arguments = (self.records, self.channels, recursion, edges, scratch, products, pulls)
        run_parts(errors_part, parts, *arguments, np.empty((0, 1)) if trace is None else trace)
        return products.sum(axis=0)[: q * q].reshape(q, q)

    def quadratic(self, at: Filtered, reached: bool = False) -> Quadratic:
        """`reached` lets the inputs move the disturbance too."""
        recursion, (q, n) = at.recursion, at.recursion.C.shape
        regressors = recursion.step.shape[1] - n
        width = n * regressors + at.predictor.output.size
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
        self._work[0] += self.rows * q * (width**2 / 2 + _ROW_WORK)
        tick()
        gram = unpack(layout, total)
        gradient = gram[-1, :-1] - (_gradient_of_starts(at) if self.pools_starts else 0.0)
        curvature, free = gram[:-1, :-1], np.ones(width, bool)
        by_dynamics = free[: n * regressors].reshape(n, -1)
        if self.form.modes:
            turn, allowed = _to_innovation_form(at, width), self.form.free(at.predictor)
            allowed[:, q + n : -1] |= reached
            gradient, curvature = gradient @ turn, turn.T @ curvature @ turn
            by_dynamics[:] = np.pad(allowed, ((0, 0), (0, regressors - allowed.shape[1])))
        # Gains on errors that lie below the noise floor would be fitted to round-off.
        by_dynamics[:, :q] &= at.whitening.diagonal() < 0.5 / NOISE_FLOOR
        misfit = gram[-1, -1] + at.starts.penalty
        return Quadratic(at, misfit, gradient[free], curvature[np.ix_(free, free)], free)


def _step_matrix(predictor: Predictor, whitening: Array, on_states: bool) -> Array:
    """The transposed map from [s, u, z, 1] to [next s | e | zhat, or s | u | 1 | padding]."""
    n, m, q = predictor.order, predictor.m, len(whitening)
    identity = np.eye(n + m + q + 1)
    zhat = predictor.output @ identity[[*range(predictor.output.shape[1] - 1), -1]]
    errors = whitening @ (identity[n + m : -1] - zhat)
    rows = [errors, identity[:n] if on_states else zhat, identity[n : n + m], identity[-1:]]
    padding = np.zeros((-sum(map(len, rows)) % WIDTH, len(identity)))
    return np.vstack([predictor.dynamics, *rows, padding]).T.copy()


def _to_innovation_form(at: Filtered, width: int) -> Array:
    """To the kernel's unknowns, in which the output also reaches the next state through L."""
    predictor, (n, q) = at.predictor, at.predictor.L.shape
    read = [*range(predictor.output.shape[1] - 1), n + predictor.m]
    columns = np.eye(at.recursion.step.shape[1] - n)[:, q + np.array(read)]
    coupling = np.kron(predictor.L @ np.linalg.inv(at.whitening), columns)
    turn = np.eye(width)
    turn[: len(coupling), len(coupling) :] = -coupling
    return turn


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
    by_output = np.pad(adjoint[-1], ((0, 0), (0, at.predictor.output.shape[1] - n)))
    return np.append(by_F @ recursion.step[:n, n:], by_output)
