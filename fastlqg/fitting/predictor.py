"""The parameters that a likelihood is fitted in: predictor form, on standardised channels."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._support.types import Array, Mask
from ..errors import DataError
from ..lti.linalg import above, beside, square_root
from ..lti.riccati import riccati
from ..lti.system import StateSpace

NOISE_FLOOR = 1e-7
"""Of a channel's spread. It keeps the whitening finite where a channel is free of noise."""

EXACT_FLOOR = 1e-11
"""The same for a recorded state, whose one regression stays accurate nearer to round-off."""

LONGEST_MEMORY = 1 << 18  # samples; a predictor that forgets later counts as unstable
_PROCESS_NOISES = (1e-3, 1.0, 1e3)  # over the errors' variance; one is near enough for a start
_FADED = 1e-11  # of the start, which then lies under the noise floor


class Predictor(NamedTuple):
    """s(t+1) = dynamics [s, u, z, 1], and z(t) = output [s, 1] + e with the given covariance.

    With feedthrough it is output [s, u, 1].
    """

    dynamics: Array
    output: Array
    covariance: Array

    @classmethod
    def stack(cls, predictors: Iterable["Predictor"]) -> "Predictor":
        """Its matrices and `system` are then stacks."""
        return cls(*map(np.array, zip(*predictors, strict=True)))

    @classmethod
    def of(cls, moving: Array, L: Array, output: Array, covariance: Array) -> "Predictor":
        """From s(t+1) = moving [s, u, 1] + L e. They may be stacks."""
        fed = moving - L @ _widened(output, moving.shape[-1])
        return cls(beside(fed[..., :-1], L, fed[..., -1:]), output, covariance)

    @property
    def order(self) -> int:
        return self.dynamics.shape[-2]

    @property
    def F(self) -> Array:
        return self.dynamics[..., : self.order]

    @property
    def m(self) -> int:
        return self.dynamics.shape[-1] - self.order - self.output.shape[-2] - 1

    @property
    def moving(self) -> Array:
        """[A, B, drift]."""
        q = self.output.shape[-2]
        return beside(self.dynamics[..., : -1 - q], self.dynamics[..., -1:]) + self.L @ self.sensing

    @property
    def sensing(self) -> Array:
        """[C, D, offset]."""
        return _widened(self.output, self.order + self.m + 1)

    @property
    def B(self) -> Array:
        return self.moving[..., self.order : -1]

    @property
    def D(self) -> Array:
        return self.sensing[..., self.order : -1]

    @property
    def L(self) -> Array:
        return self.dynamics[..., -1 - self.output.shape[-2] : -1]

    @property
    def C(self) -> Array:
        return self.output[..., : self.order]

    @property
    def A(self) -> Array:
        return self.F + self.L @ self.C

    @property
    def drift(self) -> Array:
        """The constant in s(t+1) = A s + B u + L e + drift."""
        return self.dynamics[:, -1] + self.L @ self.output[:, -1]

    @property
    def unknowns(self) -> int:
        """Free parameters, less those that only change the basis or do not depend on the order."""
        return self.order * (self.m + 2 * len(self.output))

    @property
    def noise_free(self) -> bool:
        return bool(self.covariance.diagonal().max() < (3 * NOISE_FLOOR) ** 2)

    def memory(self) -> int | None:
        return memory_of(self.F)

    def system(self) -> StateSpace:
        """In the state w(t) = A s(t) + L e(t): all that is known of s(t+1) before u(t) is chosen.

        This makes use of z(t) at time t without adding states, even where A is singular.
        A controller reads before it writes, so it meets feedthrough as C s(t+1) + D u(t).
        """
        noise, seen = above(self.L, np.eye(self.output.shape[-2])), above(self.A, self.C)
        covariance = noise @ self.covariance @ noise.mT
        system = StateSpace(beside(seen, seen @ self.B), covariance, self.order)
        system.D[...] += self.D
        return system

    def with_feedthrough(self, D: Array) -> "Predictor":
        """Of z, if this is one of z - D u."""
        output = np.column_stack([self.C, D, self.output[:, -1]])
        return Predictor.of(self.moving, self.L, output, self.covariance)

    def behind(self, line: StateSpace) -> "Predictor":
        """With its inputs passed through this system, whose states come last."""
        n, k, m = self.order, line.n, self.m
        into = block_diag(np.eye(n), line.coefficients[k:], 1.0)
        own = np.pad(line.coefficients[:k], ((0, 0), (n, 1)))
        L = np.pad(self.L, [(0, 0)] * (self.L.ndim - 2) + [(0, k), (0, 0)])
        output = self.sensing @ into
        if self.output.shape[-1] == n + 1:
            output = np.delete(output, np.s_[n + k : n + k + m], -1)
        return Predictor.of(above(self.moving @ into, own), L, output, self.covariance)

    def with_stable_gains(self, driven: Mask | None = None) -> list["Predictor"]:
        """Itself and, if it does not forget, the same plant with Kalman gains on these states."""
        driven, found = np.ones(self.order, bool) if driven is None else driven, [self]
        A, B, C = self.A[np.ix_(driven, driven)], self.B[driven], self.C[:, driven]
        if driven.all() and self.memory() is not None:
            return found
        for size in _PROCESS_NOISES:
            L, process = (
                np.zeros_like(self.L),
                size * (B @ B.T + _PROCESS_NOISES[0] * np.eye(len(A))),
            )
            with contextlib.suppress(DataError):
                L[driven] = riccati(
                    A.T, C.T, process, self.covariance / self.covariance.trace(), 0 * C.T
                )[0].T
                found.append(Predictor.of(self.moving, L, self.output, self.covariance))
        return found

    def grown(self, pole: float) -> "Predictor":
        """With one more state, which is not yet used: a lag behind the inputs, or else behind z."""
        n, row = self.order, np.zeros(self.dynamics.shape[1] + 1)
        count = self.m or len(self.output)
        row[n], row[n + 1 : n + 1 + count] = pole, (1 - pole) * np.cos(n * np.arange(count))
        dynamics, output = (np.insert(one, n, 0.0, axis=1) for one in self[:2])
        return Predictor(np.vstack([dynamics, row]), output, self.covariance)

    def truncated(self, states: Array, gramian: Array) -> "Predictor":
        """Less the state that matters least, by its covariance and its observability Gramian."""
        n = self.order
        seen, reached = square_root(gramian), square_root(states)
        left, values, right = np.linalg.svd(seen.T @ reached)
        values = np.maximum(values[:-1], 1e-14 * values[0] + 1e-300)
        into, back = (seen @ left[:, :-1] / values).T, reached @ right[:-1].T
        dynamics = into @ np.hstack([self.F @ back, self.dynamics[:, n:]])
        return Predictor(dynamics, np.hstack([self.C @ back, self.output[:, n:]]), self.covariance)


def memory_of(F: Array) -> int | None:
    """Samples after which the start is forgotten; None if it is not, or only too late."""
    power, samples = F, 1
    with np.errstate(over="ignore", invalid="ignore"):
        while not np.abs(power).max(initial=0.0) < _FADED:
            if samples == LONGEST_MEMORY:
                return None
            power, samples = power @ power, 2 * samples
    return samples


def _widened(output: Array, width: int) -> Array:
    """With zeros for a feedthrough that it lacks."""
    wide = np.zeros((*output.shape[:-1], width))
    wide[..., : output.shape[-1] - 1], wide[..., -1] = output[..., :-1], output[..., -1]
    return wide


def floored(covariance: Array, floor: float = NOISE_FLOOR) -> Array:
    return covariance + np.diag(floor**2 + 1e-12 * covariance.diagonal())
