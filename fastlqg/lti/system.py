"""The one state-space type: of plants, their draws, controllers and closed loops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._support.types import Array, Indices
from .linalg import above, beside, times
from .riccati import NO_FILTER, NO_REGULATOR, riccati
from .stacks import chosen, leading_shape
from .weights import Weights


class StateSpace(NamedTuple):
    """[x(t+1); y] = coefficients [x(t); u(t)] + white noise of this covariance; or a stack.

    In a plant that a controller is designed on, y is y(t+1): the first measurement that answers
    u(t). A controller that uses y(t) for u(t) then needs no feedthrough.
    """

    coefficients: Array  # [[A, B], [C, D]]
    covariance: Array
    n: int

    @property
    def A(self) -> Array:
        return self.coefficients[..., : self.n, : self.n]

    @property
    def B(self) -> Array:
        return self.coefficients[..., : self.n, self.n :]

    @property
    def C(self) -> Array:
        return self.coefficients[..., self.n :, : self.n]

    @property
    def D(self) -> Array:
        return self.coefficients[..., self.n :, self.n :]

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array | None = None) -> "StateSpace":
        """Without noise."""
        (p, n), m = C.shape[-2:], B.shape[-1]
        blocks = (A, B, C) if D is None else (A, B, C, D)
        coefficients = np.zeros((*leading_shape(blocks), n + p, n + m))
        system = cls(coefficients, np.zeros((n + p, n + p)), n)
        system.A[...], system.B[...], system.C[...] = A, B, C
        if D is not None:
            system.D[...] = D
        return system

    @classmethod
    def one_step_ahead(cls, A: Array, B: Array, C: Array, Qw: Array, Rv: Array) -> "StateSpace":
        """Of x(t+1) = A x + B u + w and y = C x + v, with y(t+1) as its output."""
        n = A.shape[-1]
        sensed = above(np.eye(n), C)
        covariance = times(sensed, Qw, sensed.mT)
        covariance[..., n:, n:] += Rv
        return cls(times(sensed, beside(A, B)), covariance, n)

    @classmethod
    def stack(cls, systems: Sequence["StateSpace"]) -> "StateSpace":
        """Of systems, or of stacks end to end. Those with fewer states get idle ones in front."""
        n = max(one.n for one in systems)

        def padded(matrices: Array, idle: int) -> Array:
            matrices = matrices.reshape(-1, *matrices.shape[-2:])
            return np.pad(matrices, ((0, 0), (idle, 0), (idle, 0))) if idle else matrices

        coefficients = np.concatenate([padded(one.coefficients, n - one.n) for one in systems])
        covariance = np.concatenate([padded(one.covariance, n - one.n) for one in systems])
        return cls(coefficients, covariance, n)

    def chosen(self, index: Any) -> "StateSpace":
        return StateSpace(chosen(self.coefficients, index), chosen(self.covariance, index), self.n)

    def rows(self, states: Indices, outputs: Indices) -> "StateSpace":
        """With these rows as the next state and as the output."""
        rows = np.concatenate([states, outputs])
        covariance = self.covariance[..., rows[:, None], rows]
        return StateSpace(self.coefficients[..., rows, :], covariance, len(states))

    def with_outputs(self, outputs: Indices) -> "StateSpace":
        return self.rows(np.arange(self.n), self.n + outputs)

    def measuring_state(self) -> "StateSpace":
        return self.rows(np.arange(self.n), np.arange(self.n))

    def poles(self) -> np.ndarray:
        """The slowest first."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        return np.take_along_axis(poles, np.argsort(-np.abs(poles)), -1)

    def steady_gain(self) -> Array:
        """inf if a pole is exactly 1."""
        try:
            return self.C @ np.linalg.solve(np.eye(self.n) - self.A, self.B) + self.D
        except np.linalg.LinAlgError:
            return np.full(self.D.shape, np.inf)

    def step_response(self, steps: int) -> Array:
        """As [time, ..., output, input]."""
        pulses = self.C @ free_response(self.A, self.B, steps - 1)
        return np.cumsum(np.concatenate([self.D[None], pulses]), axis=0)

    def frequency_response(self, points: np.ndarray) -> np.ndarray:
        """C (zI - A)^-1 B + D at each point z, as [..., point, output, input]."""
        if self.coefficients.ndim > 2:
            each = (self._replace(coefficients=one) for one in self.coefficients)
            return np.array([one.frequency_response(points) for one in each])
        # With B and C, or else a delay line would be scaled without end.
        entries, exits = np.abs(self.B).sum(axis=1), np.abs(self.C).sum(axis=0)
        bordered = np.block([[self.A, entries[:, None]], [exits, 0.0]])
        scale = linalg.matrix_balance(bordered, permute=False, separate=True)[1][0][:-1]
        balanced = self.A * scale / scale[:, None]
        upper, basis = linalg.schur(balanced, output="complex")
        entries = basis.conj().T @ (self.B / scale[:, None])
        states = np.repeat(entries[:, :, None], len(points), axis=2)
        _solve_shifted(upper, points, states)
        return np.tensordot((self.C * scale) @ basis, states, 1).transpose(2, 0, 1) + self.D


def _solve_shifted(upper: np.ndarray, points: np.ndarray, sides: np.ndarray) -> None:
    """(zI - upper) X = sides in place, by halves, so that the work is in matrix products."""
    if half := len(upper) // 2:
        _solve_shifted(upper[half:, half:], points, sides[half:])
        sides[:half] += np.tensordot(upper[:half, half:], sides[half:], 1)
        _solve_shifted(upper[:half, :half], points, sides[:half])
    elif len(upper):
        sides *= 1 / (points - upper[0, 0])


def free_response(
    A: Array, start: Array, steps: int, has_settled: Callable[[Array], Any] | None = None
) -> Array:
    """A^t start along a new first axis, by doubling. It ends early once the later half settles."""
    states = start[None]
    with np.errstate(over="ignore", invalid="ignore"):  # in powers past those that are wanted
        while len(states) < steps:
            states, A = np.concatenate([states, later := A @ states]), A @ A
            if has_settled and has_settled(later):
                break
    return states[:steps]


def optimal_feedback(
    plant: StateSpace, weights: Weights, subject: str, **more: Any
) -> tuple[Array, Array]:
    """K and the cost-to-go P. `subject` names the plant in a refusal."""
    return riccati(plant.A, plant.B, *weights, NO_REGULATOR.format(subject), **more)


def optimal_filter(plant: StateSpace, subject: str, **more: Any) -> tuple[Array, Array]:
    """The steady gain on y(t+1), and the covariance of its innovation."""
    noise = Weights.of(plant.covariance, plant.n)
    gain, P = riccati(plant.A.mT, plant.C.mT, *noise, NO_FILTER.format(subject), **more)
    return gain.mT, times(plant.C, P, plant.C.mT) + noise.R
