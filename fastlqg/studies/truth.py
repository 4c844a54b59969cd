"""The ground truth that a study's methods are measured against.

A `Truth` adds to a `StudyDefinition`, for one horizon, the optimal gains and costs that judge the
methods' answers.
"""

import functools
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.lazy import once
from .._support.types import Array, Indices
from ..controllers.filter import Filter, observer_of
from ..data.names import Columns
from ..data.summary import Summary
from ..direct.kalman import KalmanFilter
from ..errors import DataError
from ..fitting.filter import Observer
from ..lti.hinf import SLACK, Attenuation
from ..lti.linalg import (
    column_norms,
    matmul,
    spectral_norm,
    spectral_radius,
    square_root,
)
from ..lti.riccati import NO_FILTER, Weights, riccati
from ..lti.system import StateSpace
from ..model import truth
from ..model.experiment import Feedback, Setup, on_state, true_cost
from ..model.plant import Plant, PlantStack
from ..model.summaries import Sampler
from ..model.truth import output_power, true_norm
from .batch_data import BatchData, GeneratedData
from .problem import StudyDefinition


class Truth:
    """The true plant's gains and least costs at one horizon, each computed when first read.

    With `plants`, one for each repeat of a task, they are stacks.
    """

    def __init__(self, problem: StudyDefinition, T: int, plants: PlantStack | None = None) -> None:
        self.problem, self.T, self.plants = problem, T, plants
        self.plant, setup = plants or problem.plant, problem.setup
        self.source = Sampler(problem.plant, setup, T, problem.sampler, problem.precision, plants)
        self._token: uuid.UUID | None = None
        self.is_copy = False  # on a worker
        self.has_functions = True  # the users' own, which a worker must first unpack and try

    def of_plants(self, plants: PlantStack | None) -> "Truth":
        if plants is None:
            return self
        return Truth(self.problem, self.T, plants)

    def of_repeat(self, k: int) -> "Truth":
        if self.plants is None:
            return self
        return Truth(self.problem._replace(plant=self.plants.each[k]), self.T)

    def of_repeats(self, columns: Indices) -> "Truth":
        if self.plants is None or len(columns) == len(self.plants.each):
            return self
        return self.of_plants(self.plants.chosen(columns))

    def data(
        self, N: int, seed: int, repeats: Indices, summary: Callable[[int], Summary] | None = None
    ) -> BatchData:
        """Return the data of these repeats. `summary` is as in `BatchData`."""
        if own := self.problem.data:
            return GeneratedData(self.source, N, seed, repeats, own.runs)
        return BatchData(self.source, N, seed, repeats, summary)

    def pack_functions(self) -> None:
        for function in self.problem.functions().values():
            function.pack()
        self._token = None  # workers may hold a copy from before

    def __reduce__(self) -> tuple[Any, ...]:
        """Send a worker the definition alone. It computes the rest once for all its tasks."""
        self._token = self._token or uuid.uuid4()
        return _received, (self._token, self.problem, self.T)

    @functools.cached_property
    def weights(self) -> Weights:
        return on_state(self.plant, self.problem.setup, self.problem.weights)

    @functools.cached_property
    def K(self) -> Array:
        return self._optimal(True)[1].K

    @functools.cached_property
    def kf(self) -> KalmanFilter:
        return truth.kalman_filter(self.problem.plant, self.T)

    @functools.cached_property
    def K_lqg(self) -> Array:
        return truth.lqg_gain(self.problem.plant, *self.weights[:2])

    @functools.cached_property
    def history_factor(self) -> Array:
        """A factor of the second moments of [all u; all y]. A user's are known only by sampling."""
        plant = self.problem.plant
        if own := self.problem.data:
            return own.history_factor(plant, self.problem.closed_loop_runs, self.T)
        u, _, y = Columns.of(self.T, plant.m, plant.n, plant.p)
        return self.source.factor[:, np.append(u, y)]

    @once
    def _optimal(self, measures_state: bool) -> Any:
        return truth.optimal(self.plant, self.weights, measures_state)

    @once
    def least_cost(self, measures_state: bool) -> Array:
        """Return the optimal cost. Without an optimum one plant raises, and a stack has NaN."""
        law = self._optimal(measures_state)[1]
        law = law if self.plants else law._replace(K=law.K[None])  # by a stack's arithmetic
        Ac, Bc, Cc, Dc = law.state_space(measures_state)
        return true_cost(self.plant, Feedback(Ac, Bc, Cc, Dc, measures_state), self.weights)

    @once
    def _excess_cost(self, measures_state: bool) -> truth.ExcessCost:
        law = self._optimal(measures_state)[1]
        return truth.ExcessCost(self.plant, self.weights, law, measures_state)

    @once
    def _attenuation(self, measures_state: bool) -> Attenuation:
        return Attenuation(*self._optimal(measures_state))

    def gain_error(self, K: Array) -> Array:
        """Return the spectral norm of the error of each K in a stack."""
        return spectral_norm(K - self.K)

    def filter_error(self, L_T: Array) -> Array:
        """Return the spectral norm of the error of each L_T in a stack.

        An input that was zero throughout gets a gain of exactly zero. The true gain on it
        multiplies zeros, and is no part of the error.
        """
        errors, inputs = L_T - self.kf.gain(self.T), slice(self.T * self.plant.m)
        errors[..., inputs] *= L_T[..., inputs].any(axis=-2, keepdims=True)
        return spectral_norm(errors)

    def estimate_error(self, L_T: Array) -> Array:
        """Return the root-mean-square error of x(T|T) that each L_T adds on fresh runs."""
        errors = matmul(self.history_factor, (L_T - self.kf.gain(self.T)).mT)
        return np.sqrt(sum(column_norms(errors).T ** 2))

    def excess_mse(self, answer: Filter | KalmanFilter) -> float:
        """Return a filter's mean squared error over the Kalman filter's, less 1.

        The Kalman filter's error is orthogonal to the data. So the excess is the mean square of the
        difference of the two estimates, which keeps its digits however small it is. A steady filter
        is judged in steady state, and Theorem 3.2's at the end of a fresh run.
        """
        setup = self.problem.setup
        if isinstance(answer, Filter):
            excess, least = steady_excess(self.problem.plant, setup, observer_of(answer))
        elif answer.T != self.T:
            raise DataError(f"The method's filter has T = {answer.T}, but the data has {self.T}.")
        elif setup.feedback and setup.feedback.on_state:
            raise DataError(
                "Under state feedback the inputs show the state, so Theorem 3.2's regression is "
                "not the Kalman filter. Record in open loop, or under output feedback."
            )
        else:
            excess = float(self.estimate_error(answer.gain(self.T)[None])[0]) ** 2
            least = float(self.kf.covariance(self.T).trace())
        if not least > 0:
            raise DataError("The Kalman filter has no error, so there is none to compare with.")
        return excess / least

    def verdicts(self, name: str, feedback: Feedback, K: Array | None) -> dict[str, Array]:
        """Return a method's errors by kind. K is None if it has no gain on the plant's state."""
        least = self.least_cost(feedback.on_state)
        found = self._excess_cost(feedback.on_state)(feedback)
        errors = {
            "excess_cost": _relative(found, least),
            "stable": np.where(np.isfinite(least), np.isfinite(found), np.nan),
            "gain": np.full_like(found, np.nan) if K is None else self.gain_error(K),
        }
        if K is not None and self.problem.methods[name].description == "hinf":
            best = self._attenuation(feedback.on_state)
            errors["gain"] = spectral_norm(K - best.laws(SLACK * best.least).K[..., : K.shape[-1]])
        if f"{name}_excess_norm" in self.problem.errors:
            norms = true_norm(self.plant, feedback, self.weights)
            errors["excess_norm"] = _relative(norms, self._attenuation(feedback.on_state).least) - 1
        return errors


def steady_excess(plant: Plant, setup: Setup, observer: Observer) -> tuple[float, float]:
    """Return the steady E|xhat - the Kalman filter's|^2, and the Kalman filter's own E|error|^2.

    The plant is in innovation form, s(t+1) = A s + B u + K e and y = C s + e. The input is white,
    with the covariance of the experiment's excitation, plus the experiment's feedback. State
    feedback acts on the Kalman filter's estimate, or else u would show the state. The excess is inf
    for an unstable filter.
    """
    A, B, C, n, m, p = plant.A, plant.B, plant.C, plant.n, plant.m, plant.p
    K, P = riccati(A.T, C.T, plant.Qw, plant.Rv, plant.Qwv, NO_FILTER.format("this plant"))
    innovations = C @ P @ C.T + plant.Rv
    L = np.linalg.solve(innovations, C @ P).T
    none = (np.zeros(shape) for shape in ((0, 0), (0, p), (m, 0), (m, p)))
    Ac, Bc, Cc, Dc = setup.feedback[:4] if setup.feedback else none
    size, (u0, x0, y0) = len(observer.filter_gain), observer.point
    F, on_u, on_y = np.split(observer.recursion(), [size, size + m], axis=1)

    # Each signal is a map from the state [s; the feedback's; the filter's] and from unit draws.
    edges = np.cumsum([n, len(Ac), size, p])
    s, held, predicted, noise, excitation = np.split(np.eye(edges[-1] + m), edges)
    e = square_root(innovations) @ noise
    y, best = C @ s + e, s + L @ e
    sensed = best if setup.feedback and setup.feedback.on_state else y
    u = Cc @ held + Dc @ sensed
    u += 0.0 if setup.Sigma_u is None else square_root(setup.Sigma_u) @ excitation
    loop, own = np.vstack([A @ s + B @ u + K.T @ e, Ac @ held + Bc @ sensed]), predicted + on_y @ y
    if spectral_radius(loop[:, : len(loop)]) >= 1:
        raise DataError(
            "The plant is not stable in this experiment, so a steady filter has no steady error. "
            "Record it under feedback, with Experiment(feedback=...)."
        )
    least = float(np.trace(P - L @ C @ P))
    if spectral_radius(F) >= 1:
        return np.inf, least
    whole = np.vstack([loop, F @ own + on_u @ u, observer.readout @ own - best])
    power = output_power(StateSpace(whole[None], np.empty(0), int(edges[2])))[0]
    bias = x0 - observer.readout @ np.linalg.solve(np.eye(size) - F, on_u @ u0 + on_y @ y0)
    return float(power + bias @ bias), least


def _relative(found: Array, least: Array) -> Array:
    return found / np.where((least > 0) & (least < np.inf), least, np.nan)


_latest: dict[uuid.UUID, Truth] = {}


def _received(token: uuid.UUID, problem: StudyDefinition, T: int) -> Truth:
    if (exact := _latest.get(token)) is None:
        _latest.clear()
        exact = _latest[token] = Truth(problem, T)
        exact.is_copy, exact.has_functions = True, False
    return exact
