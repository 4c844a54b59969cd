"""The parameters that a likelihood is fitted in: predictor form, on standardised channels."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..lti.linalg import above, beside, square_root
from ..lti.system import StateSpace

NOISE_FLOOR = 1e-7
"""Of a channel's spread. It keeps the whitening finite where a channel is free of noise."""

EXACT_FLOOR = 1e-11
"""The same for a recorded state, whose one regression stays accurate nearer to round-off."""

LONGEST_MEMORY = 1 << 18  # samples; a predictor that forgets later counts as unstable
_FADED = 1e-11  # of the start, which then lies under the noise floor


class Predictor(NamedTuple):
    """s(t+1) = dynamics [s, u, z, 1], and z(t) = output [s, 1] + e with the given covariance."""

    dynamics: Array
    output: Array
    covariance: Array

    @classmethod
    def stack(cls, predictors: Iterable["Predictor"]) -> "Predictor":
        """Its matrices and `system` are then stacks."""
        return cls(*map(np.array, zip(*predictors, strict=True)))

    @property
    def order(self) -> int:
        return self.dynamics.shape[-2]

    @property
    def F(self) -> Array:
        return self.dynamics[..., : self.order]

    @property
    def B(self) -> Array:
        return self.dynamics[..., self.order : -1 - self.output.shape[-2]]

    @property
    def L(self) -> Array:
        return self.dynamics[..., -1 - self.output.shape[-2] : -1]

    @property
    def C(self) -> Array:
        return self.output[..., :-1]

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
        return self.order * (self.B.shape[1] + 2 * len(self.output))

    @property
    def noise_free(self) -> bool:
        return bool(self.covariance.diagonal().max() < (3 * NOISE_FLOOR) ** 2)

    def memory(self) -> int | None:
        """Samples after which the start is forgotten; None if it is not, or only too late."""
        power, samples = self.F, 1
        with np.errstate(over="ignore", invalid="ignore"):
            while not np.abs(power).max() < _FADED:
                if samples == LONGEST_MEMORY:
                    return None
                power, samples = power @ power, 2 * samples
        return samples

    def system(self) -> StateSpace:
        """In the state w(t) = A s(t) + L e(t): all that is known of s(t+1) before u(t) is chosen.

        This makes use of z(t) at time t without adding states, even where A is singular.
        """
        noise, seen = above(self.L, np.eye(self.output.shape[-2])), above(self.A, self.C)
        covariance = noise @ self.covariance @ noise.mT
        return StateSpace(beside(seen, seen @ self.B), covariance, self.order)

    def truncated(self, states: Array, gramian: Array) -> "Predictor":
        """Less the state that matters least, by its covariance and its observability Gramian."""
        n = self.order
        seen, reached = square_root(gramian), square_root(states)
        left, values, right = np.linalg.svd(seen.T @ reached)
        values = np.maximum(values[:-1], 1e-14 * values[0] + 1e-300)
        into, back = (seen @ left[:, :-1] / values).T, reached @ right[:-1].T
        dynamics = into @ np.hstack([self.F @ back, self.dynamics[:, n:]])
        return Predictor(dynamics, np.hstack([self.C @ back, self.output[:, n:]]), self.covariance)


def floored(covariance: Array, floor: float = NOISE_FLOOR) -> Array:
    return covariance + np.diag(floor**2 + 1e-12 * covariance.diagonal())
