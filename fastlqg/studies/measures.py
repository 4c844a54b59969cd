"""The errors of repeats that go one by one: users' functions, and what batches leave."""

import copy
import functools
import reprlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from numbers import Real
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
from ..model.loop import Feedback, as_feedback
from ..model.simulation import rollout
from ..model.truth import FEEDBACKS
from .batch_data import BatchData
from .methods import Own
from .models import MODEL_MEASURES, is_model, model_errors
from .problem import CLOSED_LOOP_ERRORS, LOOP_MEASURES, Truth


class MethodError(Exception):
    """Whatever a user's function raised."""


FAILURES = (DataError, LimitError, MethodError, np.linalg.LinAlgError)


class Outcome(NamedTuple):
    values: Array  # (errors, repeats); NaN where one failed, or was not wanted
    failures: list[tuple[int, int, str]]  # row, column and reason
    feedbacks: dict[str, str]  # what each method's controller measured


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
        task: Truth,
        batch: BatchData,
        k: int,
        samples: Array | None,
        summary: Callable[[int], Summary] | None,
    ) -> None:
        self.task, self.problem, self.batch, self.k = task, task.problem, batch, k
        self.seed, self.plant = (
            int(batch.seeds[k]),
            task.plants.each[k] if task.plants else task.problem.plant,
        )
        self._samples, self._given_summary = samples, summary
        self.known: dict[Any, Any] = {}

    @functools.cached_property
    def exact(self) -> Truth:
        return self.task.of_repeat(self.k)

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
        weights = self.problem.weights
        if (fit := self._regression(response_request(self.batch))) is None:
            return lqr_gain(self._summary(), weights.Q, weights.R)
        return gain_along(*optimal_responses(with_initial_state(fit.coefficients), weights), None)

    @_once
    def _kf(self) -> KalmanFilter:
        fit = self._regression(request := filter_request(self.batch))
        return fitted_filter(self.batch, request, fit) if fit else kalman_filter(self._summary())

    def _rollout(self, K: Array, kf: KalmanFilter) -> Trajectories:
        controller = HistoryController(K, kf)
        return rollout(self.plant, controller, self.problem.closed_loop_runs, kf.T, self.seed)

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
        plant = self.plant
        if plant.m == 1:
            return spectral_norm(error)
        # The gain is not unique: compare its action.
        return _root_mean_square(recent_samples(self._exact_runs(), plant.n) @ error.T)

    def answer(self, name: str) -> Any:
        source, N = self.task.source, self.batch.N
        is_own = isinstance(method := self.problem.methods[name], Own)
        if source.sampler != "rollout" or not (is_own or source.is_long(N)):
            data: Any = copy.deepcopy(self._summary()) if is_own else self._summary()
        elif self._samples is None:
            data = self.exact.source.trajectories(N, self.seed)
        else:
            data = self.batch.trajectories(self._samples)
        return (
            _users(method, data, self.problem.weights)
            if is_own
            else method(data, self.problem.weights)
        )

    def as_law(self, answer: Any) -> tuple[Feedback, Array | None]:
        """And its gain on the plant's own state, if it has one."""
        feedback = _users(as_feedback, self.plant, answer, not self.problem.setup.keeps("y"))
        least = self.task.least_cost(feedback.on_state)  # fails this repeat if there is no optimum
        if self.task.plants and not np.isfinite(least[self.k]):
            self.exact.least_cost(feedback.on_state)
        if isinstance(answer, Controller):
            has_gain = answer.method != "learned" and answer.n == self.plant.n
            return feedback, answer.K if has_gain else None
        return feedback, -feedback.Dc if feedback.on_state and not len(feedback.Ac) else None

    def metric(self, kind: str, answer: Any) -> float:
        value = _users(self.problem.metrics[kind].function, answer, self.plant)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, Real | np.bool_) or value != value:
            raise MethodError(f"The metric {kind!r} gave {reprlib.repr(value)}, not a number.")
        return _users(float, value)


def _users(function: Callable[..., Any], *arguments: Any) -> Any:
    """Whatever a user's code or answer raises fails one repeat."""
    try:
        return function(*arguments)
    except Exception as error:
        raise MethodError(f"{type(error).__name__}: {error}") from error


class _Tally:
    """The errors of a task's repeats. Controllers are kept, to be judged together."""

    def __init__(self, task: Truth, shape: tuple[int, ...]) -> None:
        self.task, self.outcome = task, Outcome(np.full(shape, np.nan), [], {})
        self.rows: dict[str, dict[str, int]] = defaultdict(dict)
        for row, (method, kind) in enumerate(task.problem.errors.values()):
            self.rows[method][kind] = row
        self._laws: dict[Any, list[Any]] = defaultdict(list)

    def _fail(self, repeat: Repeat, rows: Iterable[int], error: Exception) -> None:
        self.outcome.failures.extend((row, repeat.k, str(error)) for row in rows)

    def add_theorem(self, repeat: Repeat, name: str) -> None:
        try:
            self.outcome.values[self.rows[""][name], repeat.k] = repeat.paper_error(name)
        except FAILURES as error:
            self._fail(repeat, [self.rows[""][name]], error)

    def add_method(self, repeat: Repeat, name: str) -> None:
        rows, metrics, values = self.rows[name], repeat.problem.metrics, self.outcome.values
        try:
            answer = repeat.answer(name)
        except FAILURES as error:
            return self._fail(repeat, rows.values(), error)
        try:
            self._add_built_in(repeat, name, answer)
        except FAILURES as error:
            self._fail(repeat, (row for kind, row in rows.items() if kind not in metrics), error)
        for kind in (kind for kind in metrics if kind in rows):
            try:
                values[rows[kind], repeat.k] = repeat.metric(kind, answer)
            except FAILURES as error:
                values[rows[kind], repeat.k] = np.nan
                self._fail(repeat, [rows[kind]], error)

    def _add_built_in(self, repeat: Repeat, name: str, answer: Any) -> None:
        problem, is_plant = repeat.problem, _users(is_model, answer)
        if is_plant or (isinstance(answer, Controller) and self._wants_fit(name)):
            for kind, error in _users(model_errors, answer, repeat.plant, problem.setup).items():
                if kind in self.rows[name]:
                    self.outcome.values[self.rows[name][kind], repeat.k] = error
        if not is_plant:
            feedback, K = repeat.as_law(answer)
            alike = self._laws[name, feedback.on_state, len(feedback.Ac), K is None]
            alike.append((repeat.k, K, *(one.copy() for one in feedback[:4])))

    def _wants_fit(self, name: str) -> bool:
        """A user's controller is judged as one, so that its errors are the same as ever."""
        is_own = isinstance(self.task.problem.methods[name], Own)
        return not is_own and any(kind in self.rows[name] for kind in MODEL_MEASURES)

    def judged(self) -> Outcome:
        for (name, on_state, _, gainless), alike in self._laws.items():
            columns, K, Ac, Bc, Cc, Dc = map(np.array, zip(*alike, strict=True))
            stack, exact = Feedback(Ac, Bc, Cc, Dc, on_state), self.task.of_repeats(columns)
            with np.errstate(all="ignore"):
                found = exact.verdicts(name, stack, None if gainless else K)
            self.outcome.feedbacks[name] = FEEDBACKS[on_state]
            for kind in self.rows[name].keys() & LOOP_MEASURES:
                self.outcome.values[self.rows[name][kind], columns] = found[f"{name}_{kind}"]
        return self.outcome


def measure(
    exact: Truth,
    N: int,
    seeds: np.ndarray,
    wanted: Mask,
    summary: Callable[[int], Summary] | None = None,
) -> Outcome:
    """The errors that are wanted, for each repeat."""
    source, tally = exact.source, _Tally(exact, wanted.shape)
    jobs = [(tally.add_theorem, name, wanted[row]) for name, row in tally.rows[""].items()]
    for name, rows in tally.rows.items():
        jobs += [(tally.add_method, name, wanted[list(rows.values())].any(axis=0))] if name else []
    batch, is_read = BatchData(source, N, seeds), source.is_long(N) or exact.problem.own()
    keep_freed_pages()
    with serial_blas(source.width if source.width <= N else 0):
        for k, samples in enumerate(batch.runs() if is_read else [None] * len(seeds)):
            repeat = Repeat(exact, batch, k, samples, summary)
            for add, name, asked in jobs:
                if asked[k]:
                    add(repeat, name)
        return tally.judged()


def _root_mean_square(by_run: Array) -> float:
    return float(np.linalg.norm(by_run.ravel()) / np.sqrt(len(by_run)))
