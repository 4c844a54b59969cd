"""The errors of repeats that go one by one: users' functions, and what batches leave."""

import copy
import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.blas import serial_blas
from .._support.memory import keep_freed_pages
from .._support.types import Array, Mask
from ..controllers.controller import Controller
from ..controllers.history import HistoryController
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..direct.kalman import KalmanFilter, filter_request, fitted_filter, kalman_filter
from ..direct.lqg import lqg_gain, recent_samples
from ..direct.lqr import (
    gain_along,
    lqr_gain,
    optimal_responses,
    response_request,
    with_initial_state,
)
from ..direct.regression import Products, Regression, Request, by_cholesky
from ..errors import DataError, LimitError
from ..lti.linalg import spectral_norm
from ..lti.weights import Weights
from ..model.loop import Feedback, as_feedback
from ..model.simulation import rollout
from .batch_data import BatchData
from .methods import Own
from .problem import CLOSED_LOOP_ERRORS, PAPER_ERRORS, Truth, split_name


class MethodError(Exception):
    """Whatever a user's function raised."""


FAILURES = (DataError, LimitError, MethodError, np.linalg.LinAlgError)


class Outcome(NamedTuple):
    values: Array  # (errors, repeats); NaN where one failed, or was not wanted
    failures: list[tuple[int, int, str]]  # row, column and reason


def _once(method: Callable[["Repeat"], Any]) -> Callable[["Repeat"], Any]:
    """Remembers the result, or the failure."""

    @functools.wraps(method)
    def remembered(repeat: "Repeat") -> Any:
        if method not in repeat.known:
            try:
                repeat.known[method] = method(repeat)
            except FAILURES as error:
                repeat.known[method] = error.with_traceback(None)
        if isinstance(found := repeat.known[method], FAILURES):
            raise found
        return found

    return remembered


class Repeat:
    """One data set. `summary` is given for one so large that it is spread out and checkpointed."""

    def __init__(
        self,
        exact: Truth,
        batch: BatchData,
        seed: int,
        samples: Array | None,
        summary: Callable[[int], Summary] | None,
    ) -> None:
        self.exact, self.problem, self.batch, self.seed = exact, exact.problem, batch, seed
        self._samples, self._given_summary = samples, summary
        self.known: dict[Any, Any] = {}

    @_once
    def _summary(self) -> Summary:
        if self._given_summary:
            return self._given_summary(self.seed)
        return self.exact.source.summary(self.batch.N, self.seed)

    @_once
    def _products(self) -> Products | None:
        """Those that both theorems read. Where batches took the theorems, they did not serve."""
        source, N = self.exact.source, self.batch.N
        if self._given_summary or not (
            source.rolls_in_batches and set(CLOSED_LOOP_ERRORS) & set(self.problem.errors)
        ):
            return None
        data = BatchData(source, N, np.array([self.seed], np.uint64))
        try:
            products = data.products([response_request(data), filter_request(data)])
        except DataError:
            return None
        return lambda rows, columns: products(rows, columns)[0]

    def _regression(self, request: Request) -> Regression | None:
        products = self._products()
        return products and by_cholesky(products, request)

    @_once
    def _K(self) -> Array:
        Q, R = self.problem.Q, self.problem.R
        if (fit := self._regression(response_request(self.batch))) is None:
            return lqr_gain(self._summary(), Q, R)
        weights = Weights(Q, R, np.zeros((len(Q), len(R))))
        return gain_along(*optimal_responses(with_initial_state(fit.coefficients), weights), None)

    @_once
    def _kf(self) -> KalmanFilter:
        fit = self._regression(request := filter_request(self.batch))
        return fitted_filter(self.batch, request, fit) if fit else kalman_filter(self._summary())

    def _rollout(self, K: Array, kf: KalmanFilter) -> Trajectories:
        problem = self.problem
        controller = HistoryController(K, kf)
        return rollout(problem.plant, controller, problem.closed_loop_runs, kf.T, self.seed)

    @_once
    def _runs(self) -> Trajectories:
        return self._rollout(self._K(), self._kf())

    @_once
    def _exact_runs(self) -> Trajectories:
        return self._rollout(self.exact.K, self.exact.kf)

    def paper_error(self, name: str) -> Any:
        exact = self.exact
        if name == "lqr_gain":
            return exact.gain_error(self._K())
        if name == "kalman_gain":
            return exact.filter_error(self._kf().gain(exact.T))
        if name == "state_estimate":
            return exact.estimate_error(self._kf().gain(exact.T))
        if name == "lqg_input":
            return _root_mean_square(self._runs().u - self._exact_runs().u)
        error = lqg_gain(self._K(), self._kf(), self._runs()) - exact.K_lqg
        plant = self.problem.plant
        if plant.m == 1:
            return spectral_norm(error)
        # The gain is not unique: compare its action.
        return _root_mean_square(recent_samples(self._exact_runs(), plant.n) @ error.T)

    def answer(self, name: str) -> tuple[Feedback, Array | None]:
        """A method's controller, and its gain on the plant's own state if it has one."""
        problem, source = self.problem, self.exact.source
        is_own = isinstance(method := problem.methods[name], Own)
        if source.sampler == "rollout" and (is_own or source.is_long(self.batch.N)):
            data: Any = self.batch.trajectories(self.seed, self._samples)
        else:
            data = copy.deepcopy(self._summary()) if is_own else self._summary()
        try:
            controller, K = method(data, problem.Q, problem.R), None
            feedback = as_feedback(problem.plant, controller, not problem.setup.keeps("y"))
            self.exact.least_cost(feedback.on_state)  # fails this repeat if there is no optimum
        except Exception as error:
            if is_own:
                raise MethodError(f"{type(error).__name__}: {error}") from error
            raise
        if isinstance(controller, Controller):
            if controller.method != "learned" and controller.n == problem.plant.n:
                K = controller.K
        elif feedback.on_state and not len(feedback.Ac):
            K = -feedback.Dc
        return feedback, K


def measure(
    exact: Truth,
    N: int,
    seeds: np.ndarray,
    wanted: Mask,
    summary: Callable[[int], Summary] | None = None,
) -> Outcome:
    """The errors that are wanted, for each repeat. Controllers are then judged together."""
    errors, source = exact.problem.errors, exact.source
    outcome, batch = Outcome(np.full(wanted.shape, np.nan), []), BatchData(source, N, seeds)
    rows: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(errors):
        rows[name if name in PAPER_ERRORS else split_name(name)[0] + "_"].append(row)
    asked = {name: np.asarray(wanted[own].any(axis=0)).tolist() for name, own in rows.items()}
    is_read = source.is_long(N) or exact.problem.own()
    runs = batch.runs() if is_read else [None] * len(seeds)
    answers = defaultdict(list)
    keep_freed_pages()
    with serial_blas(source.width if source.width <= N else 0):
        for k, (seed, samples) in enumerate(zip(seeds.tolist(), runs, strict=True)):
            repeat = Repeat(exact, batch, seed, samples, summary)
            for name in (name for name in rows if asked[name][k]):
                try:
                    if name in PAPER_ERRORS:
                        outcome.values[rows[name], k] = repeat.paper_error(name)
                        continue
                    feedback, K = repeat.answer(name[:-1])
                    kind = name, feedback.on_state, len(feedback.Ac), K is None
                    answers[kind].append((k, K, *(one.copy() for one in feedback[:4])))
                except FAILURES as error:
                    outcome.failures.extend((row, k, str(error)) for row in rows[name])
        for (name, on_state, _, gainless), alike in answers.items():
            columns, K, Ac, Bc, Cc, Dc = map(np.array, zip(*alike, strict=True))
            with np.errstate(all="ignore"):
                stack = Feedback(Ac, Bc, Cc, Dc, on_state)
                found = exact.verdicts(name[:-1], stack, None if gainless else K)
            for row in rows[name]:
                outcome.values[row, columns] = found[errors[row]]
    return outcome


def _root_mean_square(by_run: Array) -> float:
    return float(np.linalg.norm(by_run.ravel()) / np.sqrt(len(by_run)))
