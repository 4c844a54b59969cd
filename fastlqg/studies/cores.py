"""Share a long list of tasks between this process and others on the same machine."""

import signal
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from itertools import islice
from typing import Any

from .._kernels.threads import available_threads, one_thread
from .._support.blas import serial_blas
from .._support.host import start_method_left_open

_WORTH_WORKERS = 2.0  # seconds of work ahead; a worker takes over one to start
_IDLE_SECONDS = 20
_QUEUED = 2  # tasks for each worker


def on_all_cores(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    seconds_left: Callable[[], float],
    may_share: Callable[[], bool] = lambda: True,
) -> Generator[tuple[int, Any], None, None]:
    """Each task's number and result, in any order. Workers join only once the work proves long."""
    left = enumerate(tasks)
    for k, task in left:
        yield k, function(*task)
        # The first may have compiled.
        if k and seconds_left() > _WORTH_WORKERS and available_threads() > 1:
            if may_share():
                yield from _shared(function, left)
            yield from ((k, function(*task)) for k, task in left)


def _shared(
    function: Callable[..., Any], tasks: Iterator[tuple[int, Any]]
) -> Generator[tuple[int, Any], None, None]:
    """This process works too, and does again whatever a worker fails at, so errors arise here."""
    pending: dict[Any, tuple[int, Any]] = {}
    left = deque(islice(tasks, available_threads()))
    workers, pool, answered = len(left) - 1, None, False
    try:
        with one_thread():
            while left or pending:
                left.extend(islice(tasks, max(_QUEUED * workers - len(pending) + 2 - len(left), 0)))
                while workers and len(left) > 1 and len(pending) < _QUEUED * workers:
                    try:
                        with start_method_left_open():
                            pool = pool or _pool(workers)
                            pending[pool.submit(_alone, function, left[0][1])] = left[0]
                        left.popleft()
                    except Exception:  # a host without processes or standard streams
                        workers = 0
                if not left and not answered:  # still starting, so it is quicker to do theirs
                    future, task = pending.popitem()
                    future.cancel()
                    left.append(task)
                if left:
                    k, task = left.popleft()
                    yield k, _alone(function, task)
                    left.extend(islice(tasks, 0 if left else 1))
                for future in wait(
                    pending, 0 if left or not answered else None, FIRST_COMPLETED
                ).done:
                    k, task = pending.pop(future)
                    if future.exception() is None:
                        answered = True
                        yield k, future.result()
                    else:
                        workers = 0
                        left.append((k, task))
    finally:
        if pool and (pending or not answered):
            pool.shutdown(kill_workers=True)


def _pool(workers: int) -> Any:
    import loky

    single = dict.fromkeys(["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    return loky.get_reusable_executor(
        max(1, min(workers, loky.cpu_count() - 1)),
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=single,
    )


def _alone(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    with serial_blas():
        return function(*task)
