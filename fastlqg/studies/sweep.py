"""Sweeps over N, T and repeats."""

import functools
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._limits import stacked_width
from .._tasks import in_order, progress_bar
from .._types import FilePath
from ..data.moments import segment_size
from ..data.summary import Summary
from .checkpoint import Checkpoint
from .cores import on_all_cores
from .measures import Problem, Repeat, Truth, measure
from .methods import Own
from .result import StudyResult, library_versions

_OVERHEAD = 10_000  # the errors of one repeat cost about as much as this many rollouts
_SPLIT_SEGMENTS = 4  # a repeat past this many segments is itself spread out and checkpointed
_BATCH, _NARROW = 10, 512  # repeats in one task, if they are quick; numbers in such a trajectory

Outcome = tuple[list[float], list[str]]


class Task(NamedTuple):
    i: int  # index of N
    repeats: list[int]


class Sweep:
    def __init__(
        self, problem: Problem, settings: dict[str, Any], client: Any, path: FilePath | None
    ) -> None:
        self.problem, self.settings, self.client = problem, settings, client
        self.N, self.T, self.seed = settings["N"], settings["T"], settings["seed"]
        self._has_own = any(isinstance(method, Own) for method in problem.methods.values())
        self.checkpoint = Checkpoint(path, settings)
        shape = (len(self.N), len(self.T), settings["repeats"])
        self.values = np.full((len(problem.errors), *shape), np.nan)
        self.done = np.zeros(shape, bool)
        self.failures: list[list[Any]] = []
        if stored := self.checkpoint.load():
            self.failures = stored[0]["failures"]
            self.values, self.done = stored[1]["values"], stored[1]["done"]

    def run(self, progress: bool) -> StudyResult:
        rolled = self.problem.sampler == "rollout"
        work = np.array([[_work(N * rolled, T) for T in self.T] for N in self.N])
        remaining = float((work * (~self.done).sum(axis=2)).sum())
        self.checkpoint.save(self._fields, now=True)  # finds a bad path before the work, not after
        try:
            with progress_bar("study", remaining, progress) as advance:
                for j in range(len(self.T)):
                    self._run_horizon(j, work[:, j].tolist(), advance)
        finally:
            self.checkpoint.save(self._fields, now=True)
        errors = dict(zip(self.problem.errors, self.values, strict=True))
        failed = Counter(name for name, *_ in self.failures)
        # A method without a gain on the plant's state has no error of it, and that is no failure.
        errors = {k: v for k, v in errors.items() if failed[k] == v.size or not np.isnan(v).all()}
        failures = sorted(failure for failure in self.failures if failure[0] in errors)
        return StudyResult(
            self.settings | {"errors": list(errors)}, errors, failures, library_versions()
        )

    def _run_horizon(self, j: int, work: list[float], advance: Callable[[float], None]) -> None:
        T, largest = self.T[j], _SPLIT_SEGMENTS * segment_size(self._width(j))
        split = [self.problem.sampler == "rollout" and largest < N for N in self.N]
        exact = Truth(self.problem, T)
        tasks = [task for i in range(len(self.N)) if not split[i] for task in self._tasks(i, j)]
        arguments = [(exact, self.N[task.i], self.seed, task.repeats) for task in tasks]
        if self.client is None:
            results = on_all_cores(_run_repeats, arguments)
        else:
            results = _numbered(in_order(_run_repeats, arguments, self.client))
        with closing(results):
            for k, outcomes in results:
                for repeat, outcome in zip(tasks[k].repeats, outcomes, strict=True):
                    self._record(tasks[k].i, j, repeat, outcome)
                    advance(work[tasks[k].i])
        for i in np.flatnonzero(split).tolist():
            for repeat in np.flatnonzero(~self.done[i, j]).tolist():
                self._run_split(exact, i, j, repeat, work[i] / self.N[i], advance)

    def _width(self, j: int) -> int:
        return stacked_width(self.T[j], *self.problem.setup.sizes(self.problem.plant))

    def _tasks(self, i: int, j: int) -> Iterator[Task]:
        left = np.flatnonzero(~self.done[i, j]).tolist()
        cheap = self.problem.sampler == "wishart" or self.N[i] <= _OVERHEAD
        size = _BATCH if cheap and self._width(j) <= _NARROW and not self._has_own else 1
        return (Task(i, left[k : k + size]) for k in range(0, len(left), size))

    def _run_split(
        self,
        exact: Truth,
        i: int,
        j: int,
        repeat: int,
        unit: float,
        advance: Callable[[float], None],
    ) -> None:
        N, T, path = self.N[i], self.T[j], self.checkpoint.path
        own = Path(f"{os.fspath(path)}.N{N}-T{T}-{repeat}") if path else None

        def summary(seed: int) -> Summary:
            return exact.source.summary(
                N, seed, self.client, own, lambda done: advance(done * unit)
            )

        self._record(i, j, repeat, _outcome(exact, summary, self.seed, N, repeat))
        self.checkpoint.save(self._fields, now=True)
        if own:
            own.unlink(missing_ok=True)

    def _record(self, i: int, j: int, repeat: int, outcome: Outcome) -> None:
        values, reasons = outcome
        self.values[:, i, j, repeat] = values
        self.failures += [
            [name, self.N[i], self.T[j], repeat, reason]
            for name, reason in zip(self.problem.errors, reasons, strict=True)
            if reason
        ]
        self.done[i, j, repeat] = True
        self.checkpoint.save(self._fields)

    def _fields(self) -> tuple[Any, Any]:
        return {"failures": self.failures}, {"values": self.values, "done": self.done}


def _run_repeats(exact: Truth, N: int, seed: int, repeats: list[int]) -> list[Outcome]:
    summary = functools.partial(exact.source.summary, N)
    return [_outcome(exact, summary, seed, N, repeat) for repeat in repeats]


def _numbered(results: Generator[Any, None, None]) -> Generator[tuple[int, Any], None, None]:
    with closing(results):
        yield from enumerate(results)


def _work(N: int, T: int) -> float:
    """Roughly, for the progress bar. A long run is not summarised, so its work is linear in T."""
    return (N + _OVERHEAD) * float(T) * min(T, _NARROW)


def _outcome(
    exact: Truth, summary: Callable[[int], Summary], seed: int, N: int, repeat: int
) -> Outcome:
    # Two 32-bit words for each number, so that no two keys spell the same entropy.
    words = np.array([seed, N, exact.T, repeat], "<u8").view("<u4")
    own = int(np.random.SeedSequence(words.tolist()).generate_state(1, np.uint64)[0])
    return measure(Repeat(exact, N, own, functools.partial(summary, own)))
