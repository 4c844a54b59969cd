"""Sweeps over N, T and repeats: which batches are run, in what order, and where.

Vectorised methods go first, in large batches that fill the cores from within the kernels. Methods
that take one repeat at a time follow in short tasks, which other processes can share.
"""

import functools
import math
import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import available_threads, compiling_beside
from .._kernels.random import REPEAT_LANES
from .._support.resources import MAX_WIDTH, SLICE_WORK
from .._support.tasks import in_order, on_all_cores, progress_bar
from .._support.types import FilePath, Indices, Mask
from ..data.moments import segment_size
from ..data.summary import Summary
from ..lti.riccati import compile_stacks
from ..model.plant import PlantStack
from ..model.repeats import lanes_for
from .batch_data import BATCH_DOUBLES, Footprint
from .estimators import search_footprint
from .ledger import Ledger, ReplayCheck, as_in_caller, keeping_generators
from .measures import Outcome, measure
from .problem import NotTheSameError, Point, StudyDefinition, UserFunction
from .truth import Truth

_OVERHEAD = 1000  # the errors of one repeat cost about as much as this many rollouts
_NARROW = 512  # steps, past which a run's work grows only linearly
_SPLIT_SEGMENTS = 4  # a repeat past this many segments is itself spread out and checkpointed
# A task of repeats that go one by one lasts this long, grows at most so fast, and holds so many.
_TASK_SECONDS, _GROWTH, _LARGEST_TASK = 0.1, 16, 1024
_BATCH_SECONDS, _LARGEST_BATCH = 2.0, 8192


class Sweep:
    """The run of a whole study, one horizon and one point after another."""

    def __init__(
        self,
        points: list[Point],
        settings: dict[str, Any],
        client: Any,
        path: FilePath | None,
        allowed: list[str],
    ) -> None:
        self.client, self.ledger = client, Ledger(points, settings, path, allowed)

    def run(self, progress: bool) -> Ledger:
        """Measure whatever the checkpoint lacks, and save it however the work ends."""
        ledger, rolled = self.ledger, self.ledger.problem.sampler == "rollout"
        work = np.array([[_work(N * rolled, T) for T in ledger.T] for N in ledger.N])
        left = sum(work[i, j] * ledger.unknown(i, j).sum() for i, j in np.ndindex(work.shape))
        ledger.save()  # finds a bad path before the work, not after
        try:
            with (
                compiling_beside(compile_stacks, bool(ledger.problem.methods)),
                progress_bar("study", float(left), progress) as advance,
            ):
                for j in range(len(ledger.T)):
                    _Horizon(ledger, j, self.client, work[:, j].tolist(), advance).run()
        finally:
            ledger.save()
        return ledger


class _Latest(NamedTuple):
    """A cell's last task, from which its next is sized."""

    repeats: int
    seconds: float
    doubles: int


class _Horizon:
    """The repeats at one T and one point of the sweep. A cell is those at one N."""

    def __init__(
        self,
        ledger: Ledger,
        j: int,
        client: Any,
        work: list[float],
        advance: Callable[[float], None],
    ) -> None:
        self.ledger, self.j, self.client, self.work, self.advance = ledger, j, client, work, advance
        self.exact = ledger.truth(j)
        self.problem, self.replays = self.exact.problem, list[ReplayCheck]()
        self.latest: dict[int, _Latest] = {}
        self.left: dict[int, int] = {}  # repeats of each cell, in this pass

    def run(self) -> None:
        """Measure the batched errors, then the others, and last the very large repeats."""
        source, sizes = self.exact.source, self.ledger.N
        is_ours = source.sampler == "rollout" and not self.problem.data
        may_split = is_ours and source.width <= MAX_WIDTH
        largest = _SPLIT_SEGMENTS * segment_size(source.width) if may_split else np.inf
        cells = np.argsort(sizes).tolist()
        is_batched = _batched_rows(self.problem, self.ledger.points[self.j].draws is not None)
        for rows, at_once in ((is_batched, True), (~is_batched, False)):
            self._run_rows(rows, at_once, [i for i in cells if sizes[i] <= largest])
        for i in (i for i in cells if sizes[i] > largest):
            for repeat in np.flatnonzero(self.ledger.unknown(i, self.j).any(axis=0)).tolist():
                self._run_split(i, repeat)

    def _run_rows(self, rows: Mask, at_once: bool, cells: list[int]) -> None:
        """Measure these errors in these cells: on the cluster if it can run the user's code."""
        problem, self.latest = self.problem, {}
        names = {one.method for one, own in zip(problem.errors.values(), rows, strict=True) if own}
        is_watched = not names.isdisjoint(problem.watched())

        def undone() -> dict[int, Indices]:
            masks = ((i, self.ledger.unknown(i, self.j)[rows].any(axis=0)) for i in cells)
            return {i: np.flatnonzero(mask) for i, mask in masks if mask.any()}

        def spread(wanted: dict[int, Indices], client: Any, may_share: Callable[[], bool]) -> None:
            threads = available_threads() if self.client is None else 1
            size = functools.partial(self._task_size, names, at_once, threads)
            self._spread(rows, wanted, size, client, may_share, is_watched)

        def may_share() -> bool:
            # Kernels fill the cores themselves. Other processes help only where much is Python.
            kinds = {problem.methods[one].description for one in names - {""}}
            if at_once and (is_watched or "robust" not in kinds):
                return False
            try:
                self._pack(is_watched)
            except NotTheSameError:
                return False
            return True

        if not (wanted := undone()):
            return None
        if self.client is None:
            return spread(wanted, None, may_share)
        try:
            if is_watched:
                first = next(iter(wanted))
                spread({first: wanted[first][:1]}, None, lambda: False)
                self.latest = {}  # one repeat says little of the pace, and may have compiled
            self._pack(is_watched)
            spread(undone(), self.client, lambda: False)
        except NotTheSameError as error:
            warnings.warn(
                f"Your function runs in this process, and not on the cluster: {error}.",
                stacklevel=6,
            )
            spread(undone(), None, lambda: False)

    def _pack(self, is_watched: bool) -> None:
        """Prepare users' functions for workers, each with a repeat that they must reproduce."""
        if is_watched:
            self.exact.pack_functions()
            known = (self.ledger.replays(name, self.j)[:1] for name in self.problem.watched())
            with keeping_generators(self.problem):
                self.replays = [
                    one for own in known for one in own if one.again(self.exact).agrees(one)
                ]

    def _task_size(self, names: set[str], at_once: bool, threads: int, i: int) -> int:
        """Return how many repeats fit in a batch's memory, and in the time between checkpoints."""
        if self.problem.online and at_once:
            return self.problem.online.batch_size(self.exact, threads)
        source, N, latest = self.exact.source, self.ledger.N[i], self.latest.get(i)
        methods = [self.problem.methods[name] for name in names - {""}]
        # Once a user's function has run, what it reads is known, and its time.
        measured = [one for one in methods if latest and isinstance(one, UserFunction)]
        parts = [one.footprint(source, N) for one in methods if one not in measured]
        parts.append(Footprint(1, 8 * (source.plant.m + source.plant.n + source.plant.p) ** 2))
        if "" in names:
            parts.append(Footprint.of_windows(source, N, source.T))
        if any(name.endswith("_excess_norm") for name in self.problem.errors):
            parts.append(search_footprint("hinf", source))
        work, doubles = Footprint.total(parts)
        size = BATCH_DOUBLES // max(doubles, latest.doubles if latest else 0)
        pace = latest.seconds / latest.repeats if latest else math.inf
        if not at_once:
            grown = _GROWTH * latest.repeats if latest else 1
            return max(int(min(size, grown, _TASK_SECONDS / pace, _LARGEST_TASK)), 1)
        side_by_side = threads * REPEAT_LANES // (REPEAT_LANES if "" in names else lanes_for(N))
        timely = min(threads * SLICE_WORK // work, _BATCH_SECONDS / pace if measured else math.inf)
        return max(min(size, max(int(timely) // side_by_side, 1) * side_by_side, _LARGEST_BATCH), 1)

    def _seconds_left(self) -> float:
        paces = {i: one.seconds / one.repeats for i, one in self.latest.items()}
        return sum(left * paces.get(i, min(paces.values())) for i, left in self.left.items())

    def _spread(
        self,
        rows: Mask,
        wanted: dict[int, Indices],
        size: Callable[[int], int],
        client: Any,
        may_share: Callable[[], bool],
        is_watched: bool,
    ) -> None:
        """Run tasks and record them.

        Each is cut when it is due, so its size can follow the pace.
        """
        ledger, given = self.ledger, deque[tuple[int, Indices]]()
        self.left = {i: len(repeats) for i, repeats in wanted.items()}

        def tasks() -> Iterator[tuple[Any, ...]]:
            for i, left in wanted.items():
                while len(left):
                    repeats, left = np.split(left, [size(i)])
                    given.append((i, repeats))
                    plants, replays = (
                        ledger.plants(self.j, repeats),
                        self.replays if is_watched else None,
                    )
                    yield (
                        _run_repeats,
                        self.exact,
                        ledger.N[i],
                        ledger.seed,
                        repeats,
                        plants,
                        rows,
                        replays,
                    )

        if client is None:
            results = on_all_cores(
                _timed, tasks(), available_threads(), self._seconds_left, may_share
            )
        else:
            results = in_order(_timed, tasks(), client)
        with closing(results):
            for found, seconds in results:
                i, repeats = given.popleft()
                self.latest[i] = _Latest(len(repeats), seconds, found.doubles)
                self.left[i] -= len(repeats)
                self.advance(self.work[i] * ledger.record(i, self.j, repeats, found))

    def _run_split(self, i: int, repeat: int) -> None:
        """Measure one repeat whose runs are themselves spread over workers and checkpointed."""
        ledger, repeats = self.ledger, np.array([repeat])
        exact = self.exact.of_plants(ledger.plants(self.j, repeats)).of_repeat(0)
        N, path, rows = ledger.N[i], ledger.checkpoint.path, ledger.unknown(i, self.j)[:, repeat]
        point = f"-{self.j}" if ledger.settings["vary"] else ""
        own = Path(f"{os.fspath(path)}.N{N}-T{exact.T}-{repeat}{point}") if path else None
        unit = self.work[i] * rows.sum() / N

        def summary(seed: int) -> Summary:
            return exact.source.summary(
                N, seed, self.client, own, lambda done: self.advance(done * unit)
            )

        ledger.record(i, self.j, repeats, measure(exact, N, ledger.seed, repeats, rows, summary))
        ledger.save()
        if own:
            own.unlink(missing_ok=True)


def _batched_rows(problem: StudyDefinition, is_drawn: bool) -> Mask:
    """Return a mask of the errors for which nothing is called repeat by repeat.

    A user's `data` always is. Its errors then all go in one pass, which makes each repeat once.
    """
    if problem.data:
        return np.zeros(len(problem.errors), bool)
    has_plain_metric = not all(one.is_vectorized for one in problem.metrics.values())
    batched = {
        name: one.is_vectorized and not has_plain_metric for name, one in problem.methods.items()
    }
    batched[""] = not is_drawn
    return np.array([batched[one.method] for one in problem.errors.values()])


def _run_repeats(
    exact: Truth,
    N: int,
    seed: int,
    repeats: Indices,
    plants: PlantStack | None,
    rows: Mask,
    replays: list[ReplayCheck] | None,
) -> Outcome:
    """Run one task. There are no `replays` if it calls none of the user's code."""
    with as_in_caller(exact, replays):
        return measure(exact.of_plants(plants), N, seed, repeats, rows)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments), max(time.perf_counter() - started, 1e-9)


def _work(N: int, T: int) -> float:
    """Estimate a repeat's work for the progress bar. That of a long run is linear in T."""
    return (N + _OVERHEAD) * float(T) * min(T, _NARROW)
