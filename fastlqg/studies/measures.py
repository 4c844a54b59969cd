"""The errors of one repeat, against the plant's ground truth."""

import copy
import functools
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._limits import MAX_WIDTH
from .._linalg import serial_blas
from .._types import Array
from ..controllers.controller import Controller
from ..controllers.history import HistoryController
from ..data.columns import Columns
from ..data.summary import Summary
from ..direct.kalman import KalmanFilter, kalman_filter
from ..direct.lqg import lqg_gain, recent_samples
from ..direct.lqr import lqr_gain
from ..errors import DataError, LimitError
from ..model import truth
from ..model.experiment import Setup
from ..model.loop import as_feedback, cost
from ..model.plant import Plant
from ..model.simulation import rollout
from .methods import Method, Own
from .reduction import Sampler

PAPER_ERRORS = ("lqr_gain", "kalman_gain", "state_estimate", "lqg_input", "lqg_gain")
METHOD_MEASURES = ("gain", "excess_cost", "stable")
_LONG = 512  # numbers in a trajectory, past which a few runs are no use to summarise


class Problem(NamedTuple):
    plant: Plant
    Q: Array  # of x, or of y if only outputs are recorded
    R: Array
    setup: Setup
    sampler: str
    precision: str
    errors: tuple[str, ...]
    methods: dict[str, Method]
    closed_loop_runs: int


def state_weight(plant: Plant, setup: Setup, Q: Array) -> Array:
    return Q if setup.keeps("x") else plant.C.T @ Q @ plant.C


def split_name(error: str) -> tuple[str, str]:
    """A method and one of `METHOD_MEASURES`."""
    kind = next((kind for kind in METHOD_MEASURES if error.endswith(f"_{kind}")), "")
    return error.removesuffix(f"_{kind}"), kind


class Truth:
    """What is the same for every repeat at one horizon. Each part is computed when first read."""

    def __init__(self, problem: Problem, T: int) -> None:
        self.problem, self.T = problem, T
        plant, Q, R, setup, sampler, precision = problem[:6]
        self.arguments = (plant, state_weight(plant, setup, Q), R)
        self.source = Sampler(plant, setup, T, sampler, precision)
        self._token = uuid.uuid4()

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
        plant, Q, R = self.arguments
        return cost(plant, self.K, Q, R)

    @functools.cached_property
    def history_factor(self) -> Array:
        plant = self.problem.plant
        u, _, y = Columns.of(self.T, plant.m, plant.n, plant.p)
        return self.source.factor[:, np.append(u, y)]


_latest: dict[uuid.UUID, Truth] = {}


def _received(token: uuid.UUID, problem: Problem, T: int) -> Truth:
    if (exact := _latest.get(token)) is None:
        _latest.clear()
        exact = _latest[token] = Truth(problem, T)
    return exact


class Verdict(NamedTuple):
    gain: float  # NaN if the method has none on the plant's own state
    excess_cost: float
    stable: float


class MethodError(Exception):
    """Whatever a user's function raised."""


def _once(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `functools.cache`, but a failure is remembered too."""

    @functools.cache
    def outcome(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except _FAILURES as error:
            return error

    def result(*arguments: Any) -> Any:
        if isinstance(found := outcome(*arguments), _FAILURES):
            raise found
        return found

    return result


_FAILURES = (DataError, LimitError, MethodError, np.linalg.LinAlgError)


class Repeat:
    """One data set. A method is named after the error that it returns."""

    def __init__(self, exact: Truth, N: int, seed: int, summary: Callable[[], Summary]) -> None:
        self.exact, self.problem, self.N, self.seed = exact, exact.problem, N, seed
        plant, Q, R = self.problem[:3]
        size = {"M": self.problem.closed_loop_runs, "T": exact.T, "seed": seed}
        self._summary: Callable[[], Summary] = _once(summary)
        self._K: Callable[[], Array] = _once(lambda: lqr_gain(self._summary(), Q, R))
        self._kf: Callable[[], KalmanFilter] = _once(lambda: kalman_filter(self._summary()))
        self._runs = _once(lambda: rollout(plant, HistoryController(self._K(), self._kf()), **size))
        self._exact_runs = _once(
            lambda: rollout(plant, HistoryController(exact.K, exact.kf), **size)
        )
        self._verdict: Callable[[str], Verdict] = _once(self._try)

    def _try(self, name: str) -> Verdict:
        method, source, (Q, R) = self.problem.methods[name], self.exact.source, self.problem[1:3]
        is_own, is_long = isinstance(method, Own), source.width > max(_LONG, min(self.N, MAX_WIDTH))
        # Each function gets a copy, which it may change.
        if source.sampler == "rollout" and (is_own or is_long):
            data: Any = source.trajectories(self.N, self.seed)
        else:
            data = copy.deepcopy(self._summary()) if is_own else self._summary()
        try:
            return self._judge(method(data, Q, R))
        except Exception as error:
            if is_own:
                raise MethodError(f"{type(error).__name__}: {error}") from error
            raise

    def _judge(self, controller: Any) -> Verdict:
        exact, (plant, Q, R) = self.exact, self.exact.arguments
        feedback = as_feedback(plant, controller, on_state=not self.problem.setup.keeps("y"))
        least = exact.state_feedback_cost if feedback.on_state else exact.cost
        found, K = cost(plant, feedback, Q, R), None
        if isinstance(controller, Controller):
            K = None if controller.method == "learned" or controller.n != plant.n else controller.K
        elif feedback.on_state and not len(feedback.Ac):
            K = -feedback.Dc
        gain = np.nan if K is None else _spectral(K - exact.K)
        return Verdict(gain, found / least - 1 if least else np.nan, float(np.isfinite(found)))

    def _filter_error(self) -> Array:
        return self._kf().gain(self.exact.T) - self.exact.kf.gain(self.exact.T)

    def lqr_gain(self) -> float:
        return _spectral(self._K() - self.exact.K)

    def kalman_gain(self) -> float:
        return _spectral(self._filter_error())

    def state_estimate(self) -> float:
        return float(np.linalg.norm(self.exact.history_factor @ self._filter_error().T))

    def lqg_input(self) -> float:
        return _root_mean_square(self._runs().u - self._exact_runs().u)

    def lqg_gain(self) -> float:
        error = lqg_gain(self._K(), self._kf(), self._runs()) - self.exact.K_lqg
        if self.problem.plant.m == 1:
            return _spectral(error)
        # The gain is not unique: compare its action.
        return _root_mean_square(recent_samples(self._exact_runs(), self.problem.plant.n) @ error.T)

    def error(self, name: str) -> float:
        if name in PAPER_ERRORS:
            return float(getattr(self, name)())
        method, kind = split_name(name)
        return float(getattr(self._verdict(method), kind))


def measure(repeat: Repeat) -> tuple[list[float], list[str]]:
    """Every chosen error, with NaN for those that fail, and the reasons for failing."""
    values, reasons, width = [], [], repeat.exact.source.width
    with serial_blas(width if width <= repeat.N else 0):
        for name in repeat.problem.errors:
            try:
                values.append(repeat.error(name))
                reasons.append("")
            except _FAILURES as error:
                values.append(np.nan)
                reasons.append(str(error))
    return values, reasons


def _spectral(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2))


def _root_mean_square(by_run: Array) -> float:
    return float(np.linalg.norm(by_run.ravel()) / np.sqrt(len(by_run)))
