"""The one route from a batch of repeats to their errors.

Each method runs on the batch, or on its repeats in turn. Its answers are stacked, judged against
the true plant, and given to the user's metrics. The five errors of the paper's Figure 1 come from
the same batch. Whatever fails costs only its own repeats, which get a reason.
"""

import copy
import itertools
import reprlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._support.resources import keep_freed_pages, serial_blas
from .._support.types import Array, Indices, Mask
from ..data.summary import Summary
from ..errors import DataError, InputError, SampleSizeError
from ..lti.linalg import chosen, is_finite
from ..model.truth import FEEDBACKS
from . import answers
from .answers import FILTER_MEASURE, MODEL_MEASURES, AnswerReader, Reading
from .batch import Batch, UsageError, shape_text
from .batch_data import FAILURES, BatchData, Reasons
from .problem import UserFunction
from .theorems import paper_errors
from .truth import Truth

GAVE_NAN = "The method gave NaN."
_NOT_FINITE = "The method gave NaN or inf; every value must be finite."


class Outcome(NamedTuple):
    """What one task has measured."""

    rows: Mask  # of the study's errors, those that were measured
    values: Array  # (errors, repeats); NaN where one failed, or has no meaning
    failures: list[tuple[int, Reasons]]  # for each row that has any
    feedbacks: dict[str, str]  # what each method's controller measured
    doubles: int  # of memory, that the data of one repeat took


def measure(
    exact: Truth,
    N: int,
    seed: int,
    repeats: Indices,
    rows: Mask,
    summary: Callable[[int], Summary] | None = None,
) -> Outcome:
    """Run the methods that have errors in these rows, and judge them. `summary` is BatchData's."""
    problem, source = exact.problem, exact.source
    if problem.online:
        return problem.online.measure(exact, seed, repeats, rows)
    data, values = exact.data(N, seed, repeats, summary), np.full((len(rows), len(repeats)), np.nan)
    wanted: dict[str, dict[str, int]] = defaultdict(dict)
    for row, (method, kind) in enumerate(problem.errors.values()):
        if rows[row]:
            wanted[method][kind] = row
    failures, feedbacks, theorems = [], dict[str, str](), wanted.pop("", {})
    keep_freed_pages()
    with serial_blas(source.width if source.width <= N else 0):
        trials = [
            _Trial(exact, data, name, {kind: values[row] for kind, row in own.items()})
            for name, own in wanted.items()
        ]
        # The data without y is a part of that with y, so those that read y go first.
        for trial in sorted(trials, key=lambda one: not one.method.reads_outputs):
            if trial.method.is_vectorized:
                in_halves(trial.on_batch, np.arange(len(data)), trial.fail_every_kind)
        # The plain ones take turns, so that the order of their calls does not depend on the batch.
        plain = [trial for trial in trials if not trial.method.is_vectorized]
        for k, trial in itertools.product(range(len(data) if plain else 0), plain):
            trial.on_repeat(k)
        for trial in trials:
            trial.finish()
            failures += [
                (wanted[trial.name][kind], one) for kind, one in trial.reasons.items() if one
            ]
            feedbacks |= {trial.name: trial.feedback} if trial.feedback else {}
        for kind, (found, reasons) in paper_errors(exact, data, list(theorems)).items():
            values[theorems[kind]], reasons = found, data.unusable_products() | reasons
            values[theorems[kind], list(reasons)] = np.nan
            failures.append((theorems[kind], reasons))
    return Outcome(rows, values, failures, feedbacks, sum(data.doubles.values()))


class _Trial:
    """One method on one batch. It fills in `values`, which has a row for each kind of error."""

    def __init__(self, exact: Truth, data: BatchData, name: str, values: dict[str, Array]) -> None:
        self.exact, self.data, self.name, self.values = exact, data, name, values
        problem = self.problem = exact.problem
        self.method, self.feedback = problem.methods[name], ""
        self.reasons: dict[str, Reasons] = {kind: {} for kind in values}
        self.metrics = {kind: one for kind, one in problem.metrics.items() if kind in values}
        self.kinds = [kind for kind in values if kind not in self.metrics]
        # A user's controller is judged as one, whatever it was designed on.
        self.is_own = isinstance(self.method, UserFunction)
        self.with_fit = not self.is_own and any(kind in MODEL_MEASURES for kind in self.kinds)
        self._reader, self._refused = AnswerReader(problem.plant, problem.setup), Reasons()
        # Plain answers wait here, so that those that are alike are judged together.
        self._readings: dict[Any, dict[int, Reading]] = defaultdict(dict)
        self._answers: dict[Any, dict[int, Any]] = defaultdict(dict)

    def on_repeat(self, k: int) -> None:
        """Run a plain method on one repeat."""
        for _, answer in self.data.each(self._plain_answer, [k], self._refused):
            self._add_plain(k, answer)

    def _fail(self, kinds: Iterable[str], reasons: Reasons) -> None:
        for kind in kinds if reasons else ():
            self.reasons[kind] |= reasons
            self.values[kind][list(reasons)] = np.nan

    def fail_every_kind(self, places: Indices, reason: str) -> None:
        self._fail(self.values, dict.fromkeys(places.tolist(), reason))

    def _plain_answer(self, k: int) -> Any:
        data, weights = self.data, self.problem.weights
        if not self.is_own:
            return self.method(data.compact(k), weights)
        is_rolled = self.problem.sampler == "rollout"
        return guarded(
            self.method, data.runs(k) if is_rolled else copy.deepcopy(data.summary(k)), weights
        )

    def on_batch(self, places: Indices) -> None:
        """Run a vectorised method. The repeats that the batch knows to have failed are left out."""
        batch, count = Batch(self.data.part(places), self.problem.weights), len(places)
        try:
            if self.is_own:
                answer = guarded(self.method, batch, self.problem.weights)
            else:
                with np.errstate(all="ignore"):
                    answer = self.method(batch, self.problem.weights)
        except FAILURES:
            if not batch._reasons:
                raise
            if len(rest := np.delete(places, list(batch._reasons))):
                in_halves(self.on_batch, rest, self.fail_every_kind)
            self._fail(self.values, {int(places[k]): why for k, why in batch._reasons.items()})
            return
        if answers.is_listed(answer, count):
            for k in (k for k in range(count) if k not in batch._reasons):
                self._add_plain(int(places[k]), answer[k])
        else:
            self._add_stacked(places, answer, list(batch._reasons))
        self._fail(self.values, {int(places[k]): why for k, why in batch._reasons.items()})

    def _add_stacked(self, places: Indices, answer: Any, failed: list[int]) -> None:
        """Judge the answer of a whole batch, but for the places that have `failed`."""
        problem, count, reading = self.problem, len(places), None
        try:
            with np.errstate(all="ignore"):
                reading = AnswerReader(problem.plant, problem.setup, count).read(
                    answer, self.with_fit
                )
            answer = answers.with_leading_axes(answer, count)
        except InputError as error:
            self._fail(self.kinds, dict.fromkeys(places.tolist(), str(error)))
        is_lost = answers.holds_nan(answer, count)
        is_lost[failed] = True
        kept = np.flatnonzero(~is_lost)
        if reading:
            self._judge(places, reading, ~is_lost)
        for kind, metric in self.metrics.items():
            if metric.is_vectorized:
                self._add_vectorized_metric(kind, places, answer, kept)
        if any(not metric.is_vectorized for metric in self.metrics.values()):
            reasons: Reasons = {}
            for k, own in self.data.each(
                lambda k: answers.part_of(answer, count, k), kept.tolist(), reasons
            ):
                self._add_plain_metrics(int(places[k]), own)
            plain = [kind for kind, metric in self.metrics.items() if not metric.is_vectorized]
            self._fail(plain, {int(places[k]): why for k, why in reasons.items()})
        self.fail_every_kind(places[is_lost], GAVE_NAN)

    def _add_plain(self, k: int, answer: Any) -> None:
        """Take one repeat's answer: run the plain metrics, and keep the rest for `finish`."""
        try:
            reading = guarded(self._reader.read, answer, self.with_fit)
            if reading.filter is None:
                self._readings[reading.kind()][k] = reading
            elif FILTER_MEASURE in self.kinds:
                self._judge_filter(k, reading.filter)
        except DataError as error:
            cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
            self._fail(self.kinds, {k: str(cause)})
        self._add_plain_metrics(k, answer)
        if any(metric.is_vectorized for metric in self.metrics.values()):
            self._answers[answers.layout_of(answer)][k] = _copied(answer)

    def _judge_filter(self, k: int, answer: Any) -> None:
        try:
            with np.errstate(all="ignore"):
                self.values[FILTER_MEASURE][k] = self.exact.of_repeat(k).excess_mse(answer)
        except FAILURES as error:
            self._fail(self.kinds, {k: str(error)})

    def finish(self) -> None:
        """Judge the plain answers."""
        for alike in self._readings.values():
            parts = zip(*(one.arrays() for one in alike.values()), strict=True)
            stacks = [None if one[0] is None else np.array(one) for one in parts]
            self._judge(np.array(list(alike)), next(iter(alike.values())).with_arrays(stacks), True)
        for same in self._answers.values():
            stack = answers.stacked_answers(list(same.values()))
            for kind in (kind for kind, metric in self.metrics.items() if metric.is_vectorized):
                self._add_vectorized_metric(kind, np.array(list(same)), stack, np.arange(len(same)))
        self._fail(self.values, self._refused)

    def _judge(self, places: Indices, reading: Reading, wanted: Mask | bool) -> None:
        """Measure a stack of readings against the true plant."""
        finite = is_finite(*(one for one in reading.arrays() if one is not None))
        self._fail(self.kinds, dict.fromkeys(places[~finite & wanted].tolist(), _NOT_FINITE))
        if not (kept := finite & wanted).all():
            reading = reading.with_arrays(
                [one if one is None else chosen(one, kept) for one in reading.arrays()]
            )
        if not len(places := places[kept]):
            return
        exact, found, reasons = self.exact.of_repeats(places), dict[str, Array](), Reasons()
        with np.errstate(all="ignore"):
            if reading.model:
                found |= answers.model_errors(reading.model, exact.plant, self.problem.setup)
            if reading.feedback:
                on_state, self.feedback = (
                    reading.feedback.on_state,
                    FEEDBACKS[reading.feedback.on_state],
                )
                try:
                    found |= exact.verdicts(self.name, reading.feedback, reading.K)
                except FAILURES as error:
                    reasons = dict.fromkeys(places.tolist(), str(error))
                if exact.plants and not reasons:  # a drawn plant without an optimum says why
                    lost = places[~np.isfinite(exact.least_cost(on_state))].tolist()
                    list(
                        self.data.each(
                            lambda k: self.exact.of_repeat(k).least_cost(on_state), lost, reasons
                        )
                    )
        for kind in found.keys() & self.kinds:
            self.values[kind][places] = found[kind]
        self._fail(self.kinds, reasons)

    def _add_plain_metrics(self, k: int, answer: Any) -> None:
        """Run each plain metric on one repeat's answer."""
        plant = self.exact.plants.each[k] if self.exact.plants else self.problem.plant
        for kind, metric in self.metrics.items():
            if metric.is_vectorized:
                continue
            try:
                value = guarded(metric.call, _copied(answer), plant)
                value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
                if not isinstance(value, Real | np.bool_) or value != value:
                    raise DataError(
                        f"The metric {kind!r} gave {reprlib.repr(value)}, not a number."
                    )
                self.values[kind][k] = guarded(float, value)
            except DataError as error:
                self._fail([kind], {k: str(error)})

    def _add_vectorized_metric(
        self, kind: str, places: Indices, answer: Any, kept: Indices
    ) -> None:
        """Run one vectorised metric on the `kept` entries of a stacked answer."""

        def fail(own: Indices, reason: str) -> None:
            self._fail([kind], dict.fromkeys(places[own].tolist(), reason))

        def run(own: Indices) -> None:
            given = _copied(answers.part_of(answer, len(places), own))
            plant = self.exact.of_repeats(places[own]).plant
            value = guarded(self.metrics[kind].call, given, plant)
            found = guarded(np.asarray, value)
            if found.dtype.kind not in "biuf" or not found.shape[:1] == (found.size,) == own.shape:
                what = f"{found.dtype} of shape {shape_text(found.shape, len(own))}"
                return fail(
                    own, f"The metric {kind!r} gave {what}. Return one number for each repeat."
                )
            self.values[kind][places[own]] = found.ravel()
            fail(own[np.isnan(found.ravel())], f"The metric {kind!r} gave nan, not a number.")

        if len(kept):
            in_halves(run, kept, fail)


def in_halves(
    run: Callable[[Indices], None], places: Indices, fail: Callable[[Indices, str], None]
) -> None:
    """Run on all the repeats or, if that raises, on halves, until those that fail are alone."""
    try:
        return run(places)
    except FAILURES as error:
        is_for_all = isinstance(error, SampleSizeError) or isinstance(error.__cause__, UsageError)
        if is_for_all or len(places) == 1:
            return fail(places, str(error))
    for half in np.array_split(places, 2):
        in_halves(run, half, fail)


def guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's code, so that whatever it raises fails its repeats and not the study."""
    try:
        return function(*arguments)
    except UsageError as error:
        raise DataError(str(error)) from error
    except Exception as error:
        raise DataError(f"{type(error).__name__}: {error}") from error


def _copied(answer: Any) -> Any:
    """Return a copy of an answer for one metric, so that none sees another's changes."""
    try:
        return copy.deepcopy(answer)
    except Exception:  # such as an open file, which is then shared
        return answer
