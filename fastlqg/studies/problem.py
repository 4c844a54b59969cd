"""What a study measures, and the ground truth that it is measured against."""

import functools
import uuid
from typing import Any, NamedTuple

import numpy as np

from .._support.once import once
from .._support.types import Array
from ..data.columns import Columns
from ..direct.kalman import KalmanFilter
from ..lti.linalg import column_norms, spectral_norm, times
from ..lti.weights import Weights
from ..model import truth
from ..model.experiment import Setup
from ..model.loop import Feedback, as_feedback, cost, true_cost, true_norm
from ..model.plant import Plant
from .methods import Method, Own
from .reduction import Sampler

PAPER_ERRORS = ("lqr_gain", "kalman_gain", "state_estimate", "lqg_input", "lqg_gain")
CLOSED_LOOP_ERRORS = PAPER_ERRORS[3:]
METHOD_MEASURES = ("gain", "excess_cost", "stable")
ALL_MEASURES = (*METHOD_MEASURES, "excess_norm")  # the last only on request


class StudyDefinition(NamedTuple):
    plant: Plant
    Q: Array  # of x, or of y if only outputs are recorded
    R: Array
    setup: Setup
    sampler: str
    precision: str
    errors: tuple[str, ...]
    methods: dict[str, Method]
    closed_loop_runs: int

    def own(self) -> dict[str, Own]:
        return {name: one for name, one in self.methods.items() if isinstance(one, Own)}


def state_weight(plant: Plant, setup: Setup, Q: Array) -> Array:
    return Q if setup.keeps("x") else plant.C.T @ Q @ plant.C


def split_name(error: str) -> tuple[str, str]:
    """A method and one of `ALL_MEASURES`."""
    kind = next((kind for kind in ALL_MEASURES if error.endswith(f"_{kind}")), "")
    return error.removesuffix(f"_{kind}"), kind


class Truth:
    """What is the same for every repeat at one horizon. Each part is computed when first read."""

    def __init__(self, problem: StudyDefinition, T: int) -> None:
        self.problem, self.T = problem, T
        plant, Q, R, setup, sampler, precision = problem[:6]
        self.arguments = (plant, state_weight(plant, setup, Q), R)
        self.source = Sampler(plant, setup, T, sampler, precision)
        self._token = uuid.uuid4()
        self.plans: dict[int, Any] = {}  # for batches, by N
        self.has_functions = True  # the users' own, which a worker must first unpack and try

    def pack_functions(self) -> None:
        for method in self.problem.own().values():
            method.pack()
        self._token = uuid.uuid4()  # workers may hold a copy from before

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the problem alone, and computes the rest once for all its tasks."""
        return _received, (self._token, self.problem, self.T)

    @functools.cached_property
    def K(self) -> Array:
        return truth.lqr_gain(*self.arguments)

    @functools.cached_property
    def kf(self) -> KalmanFilter:
        return truth.kalman_filter(self.problem.plant, self.T)

    @functools.cached_property
    def K_lqg(self) -> Array:
        return truth.lqg_gain(*self.arguments)

    @functools.cached_property
    def cost(self) -> float:
        plant, Q, R = self.arguments
        return cost(plant, truth.design(plant, Q, R), Q, R)

    @functools.cached_property
    def state_feedback_cost(self) -> float:
        optimal = as_feedback(self.problem.plant, self.K)
        return float(self._costs(optimal._replace(Dc=optimal.Dc[None]))[0])  # as a stack of one

    @functools.cached_property
    def _weights(self) -> Weights:
        plant, Q, R = self.arguments
        return Weights(Q, R, np.zeros(plant.B.shape))

    def _costs(self, feedback: Feedback) -> Array:
        return true_cost(self.problem.plant, feedback, self._weights)

    @functools.cached_property
    def history_factor(self) -> Array:
        plant = self.problem.plant
        u, _, y = Columns.of(self.T, plant.m, plant.n, plant.p)
        return self.source.factor[:, np.append(u, y)]

    def least_cost(self, on_state: bool) -> float:
        return self.state_feedback_cost if on_state else self.cost

    def gain_error(self, K: Array) -> Array:
        """This and the next three take stacks."""
        return spectral_norm(K - self.K)

    def filter_error(self, L_T: Array) -> Array:
        return spectral_norm(L_T - self.kf.gain(self.T))

    def estimate_error(self, L_T: Array) -> Array:
        errors = times(self.history_factor, (L_T - self.kf.gain(self.T)).mT)
        return np.sqrt(sum(column_norms(errors).T ** 2))

    @once
    def _least_norm(self, on_state: bool) -> float:
        return truth.least_gamma(*self.arguments, feedback=truth.FEEDBACKS[on_state])

    @once
    def _hinf_gain(self, on_state: bool) -> Array:
        return truth.design(*self.arguments, objective="hinf", feedback=truth.FEEDBACKS[on_state]).K

    def verdicts(self, name: str, feedback: Feedback, K: Array | None) -> dict[str, Array]:
        """A method's errors, by name. K is None if it has none on the plant's state."""
        found, on_state = self._costs(feedback), feedback.on_state
        errors = {
            "excess_cost": found / (self.least_cost(on_state) or np.nan) - 1,
            "stable": np.isfinite(found).astype(float),
            "gain": np.full_like(found, np.nan),
        }
        if K is not None:
            is_hinf = self.problem.methods[name].description == "hinf"
            errors["gain"] = spectral_norm(K - (self._hinf_gain(on_state) if is_hinf else self.K))
        if f"{name}_excess_norm" in self.problem.errors:
            norms = true_norm(self.problem.plant, feedback, self._weights)
            errors["excess_norm"] = norms / (self._least_norm(on_state) or np.nan) - 1
        return {f"{name}_{kind}": values for kind, values in errors.items()}


_latest: dict[uuid.UUID, Truth] = {}


def _received(token: uuid.UUID, problem: StudyDefinition, T: int) -> Truth:
    if (exact := _latest.get(token)) is None:
        _latest.clear()
        exact = _latest[token] = Truth(problem, T)
        exact.has_functions = False
    return exact
