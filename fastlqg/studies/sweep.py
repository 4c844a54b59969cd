"""Sweeps over N, T and repeats."""

import functools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._limits import check_memory, check_width, stacked_width
from .._tasks import check_client, in_order, progress_bar
from .._types import FilePath
from ..controllers.report import plain
from ..data.moments import segment_size
from ..data.summary import Summary
from ..errors import DataError, InputError
from ..model.plant import Plant, plant_fields
from ..model.simulation import check_experiment, input_covariance
from ..synthesis.fitting.methods import METHODS
from .checkpoint import Checkpoint
from .cores import on_all_cores
from .measures import ERRORS, METHOD_MEASURES, PAPER_ERRORS, Problem, Truth, measure
from .reduction import check_sampling
from .result import StudyResult, library_versions

_OVERHEAD = 10_000  # the errors of one repeat cost about as much as this many rollouts
_SPLIT_SEGMENTS = 4  # a repeat past this many segments is itself spread out and checkpointed
_BATCH, _NARROW = 10, 512  # repeats in one task, if they are quick; numbers in such a trajectory

Outcome = tuple[list[float], list[str]]


class Task(NamedTuple):
    i: int  # index of N
    repeats: list[int]


def study(
    plant: Plant,
    Q: ArrayLike,
    R: ArrayLike,
    N: Sequence[int] | int,
    T: Sequence[int] | int,
    repeats: int = 100,
    seed: int = 0,
    sampler: str = "rollout",
    client: Any = None,
    *,
    errors: Sequence[str] | None = None,
    methods: Sequence[str] = (),
    Sigma_u: ArrayLike | None = None,
    precision: str = "double",
    closed_loop_runs: int = 1000,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> StudyResult:
    """Measure errors against the true plant for every N, T and repeat.

    A repeat depends on the seed, N, T and its own number alone, not on the rest of the grid or on
    where it runs. Without a client, a long study uses as many cores as Numba has threads.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
    N, T : int or sequence of int
    repeats : int
    seed : int
    sampler : {"rollout", "wishart"}
        As in `simulate_summary`.
    client : dask.distributed.Client, optional
    errors : sequence of str, optional
        By default the five of the paper's Figure 1: "lqr_gain", "kalman_gain", "state_estimate",
        "lqg_input" and "lqg_gain". Also "<method>_gain", "<method>_excess_cost" and
        "<method>_stable" for each method of `design`.
    methods : sequence of str
        Adds all three measures of these methods.
    Sigma_u : scalar, diagonal or matrix, optional
        Covariance of the inputs; the identity by default.
    precision : {"double", "mixed"}
        As in `simulate_summary`.
    closed_loop_runs : int
        Runs behind "lqg_input" and "lqg_gain" in each repeat.
    checkpoint : path, optional
        The study resumes from this file, and saves to it as it goes.
    progress : bool
        Show a bar once the work has taken two seconds.
    """
    sizes = _grid("N", [check_experiment(plant, size, 1)[0] for size in _listed(N)])
    horizons = _grid("T", [check_experiment(plant, 1, horizon)[1] for horizon in _listed(T)])
    check_width(max(horizons), plant.m, plant.n, plant.p)
    check_client(client)
    check_sampling(sampler, precision)
    repeats, seed = _checks.whole_number("repeats", repeats), _checks.random_seed(seed)
    problem = Problem(
        plant,
        *_checks.weights(Q, R, None, plant.n, plant.m)[:2],
        Sigma_u=input_covariance(plant, Sigma_u),
        sampler=sampler,
        precision=precision,
        errors=_chosen_errors(errors, methods),
        closed_loop_runs=_checks.whole_number("closed_loop_runs", closed_loop_runs),
    )
    count = len(sizes) * len(horizons) * repeats
    check_memory(f"{count:,} repeats", 4 * count * len(problem.errors), "Use fewer.")
    settings = {**plant_fields(plant), **problem._asdict(), "N": sizes, "T": horizons}
    del settings["plant"]
    settings = plain(settings | {"repeats": repeats, "seed": seed})
    return _Sweep(problem, settings, client, checkpoint).run(progress)


def _listed(values: Any) -> list[Any]:
    return [values] if np.ndim(values) == 0 else list(values)


def _grid(name: str, values: list[int]) -> list[int]:
    if not values or len(set(values)) < len(values):
        raise InputError(f"{name} must hold one or more different values; found {values}.")
    return values


def _chosen_errors(errors: Sequence[str] | None, methods: Sequence[str]) -> tuple[str, ...]:
    chosen = _listed(PAPER_ERRORS if errors is None else errors)
    names = [_checks.choice("Each of errors", name, ERRORS) for name in chosen]
    for method in _listed(methods):
        _checks.choice("Each of methods", method, METHODS)
        names += [f"{method}_{kind}" for kind in METHOD_MEASURES]
    if not names:
        raise InputError("errors and methods are both empty, so there is nothing to measure.")
    return tuple(dict.fromkeys(names))


class _Sweep:
    def __init__(
        self, problem: Problem, settings: dict[str, Any], client: Any, path: FilePath | None
    ) -> None:
        self.problem, self.settings, self.client = problem, settings, client
        self.N, self.T, self.seed = settings["N"], settings["T"], settings["seed"]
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
        work = np.array([[(rolled * N + _OVERHEAD) * T**2.0 for T in self.T] for N in self.N])
        remaining = float((work * (~self.done).sum(axis=2)).sum())
        self.checkpoint.save(self._fields, now=True)  # finds a bad path before the work, not after
        try:
            with progress_bar("study", remaining, progress) as advance:
                for j in range(len(self.T)):
                    self._run_horizon(j, work[:, j].tolist(), advance)
        finally:
            self.checkpoint.save(self._fields, now=True)
        errors = dict(zip(self.problem.errors, self.values, strict=True))
        return StudyResult(self.settings, errors, sorted(self.failures), library_versions())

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
        plant = self.problem.plant
        return stacked_width(self.T[j], plant.m, plant.n, plant.p)

    def _tasks(self, i: int, j: int) -> Iterator[Task]:
        left = np.flatnonzero(~self.done[i, j]).tolist()
        cheap = self.problem.sampler == "wishart" or self.N[i] <= _OVERHEAD
        size = _BATCH if cheap and self._width(j) <= _NARROW else 1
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

        self._record(i, j, repeat, _outcome(exact, summary, (self.seed, N, T, repeat)))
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
    return [_outcome(exact, summary, (seed, N, exact.T, repeat)) for repeat in repeats]


def _numbered(results: Generator[Any, None, None]) -> Generator[tuple[int, Any], None, None]:
    with closing(results):
        yield from enumerate(results)


def _outcome(exact: Truth, summary: Callable[[int], Summary], key: tuple[int, ...]) -> Outcome:
    # Two 32-bit words for each number, so that no two keys spell the same entropy.
    words = np.array(key, "<u8").view("<u4")
    seed = int(np.random.SeedSequence(words.tolist()).generate_state(1, np.uint64)[0])
    try:
        data = summary(seed)
    except DataError as error:
        count = len(exact.problem.errors)
        return [np.nan] * count, [str(error)] * count
    return measure(exact, data, seed)
