"""Sweeps over N, T and repeats: first in batches, then one by one what those have left."""

import os
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from .._kernels.threads import available_threads
from .._support.tasks import in_order, progress_bar
from .._support.types import Array, FilePath, Indices, Mask
from ..data.moments import segment_size
from ..data.summary import Summary
from ..model.seeds import repeat_seeds
from ..model.stack import PlantStack
from .batch import measure_batch, plan_for
from .cores import on_all_cores
from .grid import Point
from .ledger import Ledger
from .measures import Outcome, measure
from .methods import NotTheSameError
from .problem import Truth
from .result import StudyResult
from .witness import Witness, admit

_OVERHEAD = 1000  # the errors of one repeat cost about as much as this many rollouts
_NARROW = 512  # steps
_SPLIT_SEGMENTS = 4  # a repeat past this many segments is itself spread out and checkpointed
_TASK_SECONDS, _GROWTH, _LARGEST_TASK = 0.1, 16, 1024  # of repeats that go one by one


class Sweep:
    def __init__(
        self, points: list[Point], settings: dict[str, Any], client: Any, path: FilePath | None
    ) -> None:
        self.client, self.ledger = client, Ledger(points, settings, path)

    def run(self, progress: bool) -> StudyResult:
        ledger, rolled = self.ledger, self.ledger.problem.sampler == "rollout"
        work = np.array([[_work(N * rolled, T) for T in ledger.T] for N in ledger.N])
        left = sum(work[i, j] * ledger.unknown(i, j).sum() for i, j in np.ndindex(work.shape))
        ledger.save()  # finds a bad path before the work, not after
        try:
            with progress_bar("study", float(left), progress) as advance:
                for j in range(len(ledger.T)):
                    _Horizon(ledger, j, self.client, work[:, j].tolist(), advance).run()
        finally:
            ledger.save()
        return ledger.result()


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
        self.witnesses: list[Witness] = []
        self.latest: dict[int, tuple[int, float]] = {}  # a cell's last task: repeats and seconds
        self.left: dict[int, int] = {}  # repeats of each cell, in this pass

    def run(self) -> None:
        source, sizes = self.exact.source, self.ledger.N
        largest = (
            _SPLIT_SEGMENTS * segment_size(source.width) if source.sampler == "rollout" else np.inf
        )
        cells = [i for i in np.argsort(sizes).tolist() if not self.ledger.done[i, self.j].all()]
        self._in_batches([i for i in cells if sizes[i] <= largest])
        self._one_by_one([i for i in cells if sizes[i] <= largest])
        for i in (i for i in cells if sizes[i] > largest):
            for repeat in np.flatnonzero(~self.ledger.done[i, self.j]).tolist():
                self._run_split(i, repeat)

    def _in_batches(self, cells: list[int]) -> None:
        drawn = self.ledger.points[self.j].draws is not None
        plans = {i: plan for i in cells if (plan := plan_for(self.exact, self.ledger.N[i], drawn))}
        threads = available_threads() if self.client is None else 1
        # Kernels fill the cores themselves. Other processes help only where much is Python.
        helps = any(plan.is_much_python for plan in plans.values())
        untried = {i: np.asarray(self.ledger.unknown(i, self.j).all(axis=0)) for i in plans}
        self._spread(
            _run_batch, untried, lambda i: plans[i].batch_size(threads), self.client, lambda: helps
        )

    def _one_by_one(self, cells: list[int]) -> None:
        def spread(client: Any, may_share: Callable[[], bool]) -> None:
            undone = {i: ~self.ledger.done[i, self.j] for i in cells}
            self._spread(_run_repeats, undone, self._task_size, client, may_share)

        if self.client is None:
            return spread(None, self._may_share)
        try:
            if cells and self.ledger.problem.functions():
                first = np.zeros_like(self.ledger.done[0, 0])
                first[self.ledger.done[cells[0], self.j].argmin()] = True
                self._spread(_run_repeats, {cells[0]: first}, lambda _: 1, None, lambda: False)
                self._pack()
            spread(self.client, lambda: False)
        except NotTheSameError as error:
            warnings.warn(
                f"Your function runs in this process, and not on the cluster: {error}.",
                stacklevel=6,
            )
            spread(None, lambda: False)

    def _may_share(self) -> bool:
        try:
            self._pack()
        except NotTheSameError:
            return False
        return True

    def _pack(self) -> None:
        """Ready users' functions for workers, each with a repeat that they must reproduce."""
        self.exact.pack_functions()
        for name in self.ledger.problem.watched():
            known = self.ledger.witnesses(name, self.j)[:1]
            self.witnesses += [one for one in known if one.again(self.exact).agrees(one)]

    def _task_size(self, i: int) -> int:
        count, seconds = self.latest.get(i, (0, 1.0))
        return int(np.clip(count * min(_TASK_SECONDS / seconds, _GROWTH), 1, _LARGEST_TASK))

    def _seconds_left(self) -> float:
        paces = {i: seconds / count for i, (count, seconds) in self.latest.items()}
        return sum(left * paces.get(i, min(paces.values())) for i, left in self.left.items())

    def _spread(
        self,
        function: Callable[..., Any],
        wanted: dict[int, Mask],
        size: Callable[[int], int],
        client: Any,
        may_share: Callable[[], bool],
    ) -> None:
        """Tasks are cut only when they are due, so their sizes can follow how long they take."""
        ledger, given = self.ledger, {}
        self.latest, self.left = {}, {i: int(mask.sum()) for i, mask in wanted.items()}

        def tasks() -> Iterator[tuple[Any, ...]]:
            number = 0
            for i, mask in wanted.items():
                left = np.flatnonzero(mask)
                while len(left):
                    repeats, left = np.split(left, [size(i)])
                    given[number], number = (i, repeats), number + 1
                    unknown = ledger.unknown(i, self.j, repeats)
                    yield (
                        function,
                        self.exact,
                        ledger.N[i],
                        ledger.seed,
                        repeats,
                        ledger.plants(self.j, repeats),
                        unknown,
                        self.witnesses,
                    )

        if client is None:
            results = on_all_cores(_timed, tasks(), self._seconds_left, may_share)
        else:
            results = _numbered(in_order(_timed, tasks(), client))
        with closing(results):
            for k, (found, seconds) in results:
                i, repeats = given.pop(k)
                self.latest[i] = len(repeats), seconds
                self.left[i] -= len(repeats)
                self.advance(self.work[i] * ledger.record(i, self.j, repeats, found))

    def _run_split(self, i: int, repeat: int) -> None:
        ledger, repeats = self.ledger, np.array([repeat])
        exact = self.exact.of_plants(ledger.plants(self.j, repeats)).of_repeat(0)
        N, path, unknown = ledger.N[i], ledger.checkpoint.path, ledger.unknown(i, self.j, repeats)
        point = f"-{self.j}" if ledger.settings["vary"] else ""
        own = Path(f"{os.fspath(path)}.N{N}-T{exact.T}-{repeat}{point}") if path else None
        unit = self.work[i] * len(unknown) / N

        def summary(seed: int) -> Summary:
            return exact.source.summary(
                N, seed, self.client, own, lambda done: self.advance(done * unit)
            )

        seeds = repeat_seeds(ledger.seed, N, exact.T, repeats)
        ledger.record(i, self.j, repeats, measure(exact, N, seeds, unknown, summary))
        ledger.save()
        if own:
            own.unlink(missing_ok=True)


def _run_batch(
    exact: Truth, N: int, seed: int, repeats: Indices, plants: PlantStack | None, *_: Any
) -> Array:
    return measure_batch(exact, N, repeat_seeds(seed, N, exact.T, repeats), plants)


def _run_repeats(
    exact: Truth,
    N: int,
    seed: int,
    repeats: Indices,
    plants: PlantStack | None,
    wanted: Mask,
    witnesses: list[Witness],
) -> Outcome:
    admit(exact, witnesses)
    return measure(exact.of_plants(plants), N, repeat_seeds(seed, N, exact.T, repeats), wanted)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments), max(time.perf_counter() - started, 1e-9)


def _numbered(results: Generator[Any, None, None]) -> Generator[tuple[int, Any], None, None]:
    with closing(results):
        yield from enumerate(results)


def _work(N: int, T: int) -> float:
    """Roughly, for the progress bar. A long run is not summarised, so its work is linear in T."""
    return (N + _OVERHEAD) * float(T) * min(T, _NARROW)
