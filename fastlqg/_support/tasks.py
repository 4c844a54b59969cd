"""Run a list of tasks here or on a Dask cluster, with a progress bar."""

import functools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError
from .blas import serial_blas

_QUIET_SECONDS = 2.0
_TASKS_PER_THREAD = 4
_LOCAL_BATCH = 32


def check_client(client: Any) -> None:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(
            f"client must be a dask.distributed.Client; found {type(client).__name__}."
        )


def in_order(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], client: Any
) -> Generator[Any, None, None]:
    """Results in the order of the tasks, so that no sum depends on which worker finished first."""
    if client is None:
        yield from (function(*task) for task in tasks)
        return
    pending: deque[Any] = deque()
    ahead, checked = 0, -1.0
    try:
        for task in tasks:
            if time.monotonic() - checked > 5:  # workers of a batch system arrive over time
                ahead = _TASKS_PER_THREAD * max(4, sum(client.nthreads().values()))
                checked = time.monotonic()
            pending.append(client.submit(on_worker, function, _Opaque(task), pure=False))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if pending:
            client.cancel(list(pending))


def computed_in_order(delayed: list[Any], client: Any) -> Generator[Any, None, None]:
    """The same for Dask's own delayed values."""
    if client is None:
        import dask

        for first in range(0, len(delayed), _LOCAL_BATCH):
            yield from dask.compute(*delayed[first : first + _LOCAL_BATCH])
        return
    pending = deque(client.compute(delayed))
    try:
        while pending:
            yield pending.popleft().result()
    finally:
        if pending:
            client.cancel(list(pending))


class _Opaque:
    """Keeps Dask from searching the arguments for tasks and keys of its own."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def on_worker(function: Callable[..., Any], task: _Opaque) -> Any:
    """One core to a task. Kernels are serial away from the main thread; this holds BLAS too."""
    with serial_blas():
        return function(*task.arguments)


@functools.cache
def _bar_type() -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        pass

    Bar.set_lock(threading.RLock())  # tqdm's own would fix multiprocessing's start method
    return Bar


@contextmanager
def progress_bar(label: str, total: float | None, show: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function to report work done. The bar appears only once the job proves long."""
    started, bar, reached = time.monotonic(), None, 0.0

    def advance(amount: float) -> None:
        nonlocal bar, reached
        reached += amount
        if bar is not None:
            bar.update(min(amount, total - bar.n) if total else amount)  # floats may overshoot
        elif (
            show and sys.stderr and time.monotonic() - started > _QUIET_SECONDS and reached != total
        ):
            layout = "{l_bar}{bar}| {elapsed} gone, {remaining} left" if total else None
            interval = 0.2 if sys.stderr.isatty() else 2.0
            bar = _bar_type()(
                desc=label,
                total=total,
                bar_format=layout,
                mininterval=interval,
                delay=_QUIET_SECONDS + 1e-9,
            )
            # Count the quiet time too, so that the first display already has the time left.
            bar.start_t = bar.last_print_t = bar.start_t - (time.monotonic() - started) - interval
            bar.update(reached)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
