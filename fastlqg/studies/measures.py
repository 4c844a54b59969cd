"""The errors of one repeat, against the plant's ground truth."""

import functools
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg import serial_blas
from .._types import Array
from ..controllers.controller import Controller
from ..controllers.history import HistoryController
from ..data.columns import Columns
from ..data.summary import Summary
from ..direct.kalman import KalmanFilter, kalman_filter
from ..direct.lqg import lqg_gain, recent_samples
from ..direct.lqr import lqr_gain
from ..errors import DataError
from ..model import truth
from ..model.loop import cost
from ..model.plant import Plant
from ..model.simulation import rollout
from ..synthesis.design import run_stages
from ..synthesis.fitting.methods import METHODS
from ..synthesis.recipe import Options
from .reduction import Source

PAPER_ERRORS = ("lqr_gain", "kalman_gain", "state_estimate", "lqg_input", "lqg_gain")
METHOD_MEASURES = ("gain", "excess_cost", "stable")
ERRORS = (*PAPER_ERRORS, *(f"{method}_{kind}" for method in METHODS for kind in METHOD_MEASURES))


class Problem(NamedTuple):
    plant: Plant
    Q: Array
    R: Array
    Sigma_u: Array
    sampler: str
    errors: tuple[str, ...]
    closed_loop_runs: int
    precision: str


class Truth:
    """What is the same for every repeat at one horizon. Each part is computed when first read."""

    def __init__(self, problem: Problem, T: int) -> None:
        self.problem, self.T = problem, T
        self._arguments = (problem.plant, problem.Q, problem.R)
        self.source = Source(problem.plant, problem.Sigma_u, T, problem.sampler, problem.precision)
        self._token = uuid.uuid4()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the problem alone, and computes the rest once for all its tasks."""
        return _received, (self._token, self.problem, self.T)

    @functools.cached_property
    def K(self) -> Array:
        return truth.lqr_gain(*self._arguments)

    @functools.cached_property
    def kf(self) -> KalmanFilter:
        return truth.kalman_filter(self.problem.plant, self.T)

    @functools.cached_property
    def K_lqg(self) -> Array:
        return truth.lqg_gain(*self._arguments)

    @functools.cached_property
    def cost(self) -> float:
        plant, Q, R = self._arguments
        return cost(plant, truth.design(plant, Q, R), Q, R)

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


class Repeat:
    """One data set. A method is named after the error that it returns."""

    def __init__(self, exact: Truth, data: Summary, seed: int) -> None:
        self.exact, self.data, self.problem = exact, data, exact.problem
        plant, Q, R = self.problem[:3]
        size = {"M": self.problem.closed_loop_runs, "T": data.T, "seed": seed}
        cache = functools.cache
        self._K: Callable[[], Array] = cache(lambda: lqr_gain(data, Q, R))
        self._kf: Callable[[], KalmanFilter] = cache(lambda: kalman_filter(data))
        self._runs = cache(lambda: rollout(plant, HistoryController(self._K(), self._kf()), **size))
        self._exact_runs = cache(
            lambda: rollout(plant, HistoryController(exact.K, exact.kf), **size)
        )
        self._design: Callable[[str], Controller] = cache(
            lambda how: run_stages(data, Options(Q, R, how), report=False).controller
        )
        self._cost = cache(lambda how: cost(plant, self._design(how), Q, R))

    def _filter_error(self) -> Array:
        return self._kf().gain(self.data.T) - self.exact.kf.gain(self.data.T)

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
        if self.data.m == 1:
            return _spectral(error)
        # The gain is not unique: compare its action.
        return _root_mean_square(recent_samples(self._exact_runs(), self.data.n) @ error.T)

    def error(self, name: str) -> float:
        if name in PAPER_ERRORS:
            return float(getattr(self, name)())
        method, kind = name.split("_", 1)
        if kind == "gain":
            return _spectral(self._design(method).K - self.exact.K)
        if kind == "stable":
            return float(np.isfinite(self._cost(method)))
        return float(self._cost(method) / self.exact.cost - 1)


def measure(exact: Truth, data: Summary, seed: int) -> tuple[list[float], list[str]]:
    """Every chosen error, with NaN for those that fail, and the reasons for failing."""
    repeat, values, reasons = Repeat(exact, data, seed), [], []
    with serial_blas(len(data.mean)):
        for name in exact.problem.errors:
            try:
                values.append(repeat.error(name))
                reasons.append("")
            except (DataError, np.linalg.LinAlgError) as error:
                values.append(np.nan)
                reasons.append(str(error))
    return values, reasons


def _spectral(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2))


def _root_mean_square(by_run: Array) -> float:
    return float(np.linalg.norm(by_run.ravel()) / np.sqrt(len(by_run)))
