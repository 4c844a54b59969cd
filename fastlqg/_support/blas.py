"""How many threads BLAS uses."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController

_THREADED_SIZE = 768


@functools.cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_per_thread(library: LibController) -> bool:
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"


def _set_threads(library: LibController, threads: int) -> None:
    # For OpenBLAS the public method heeds only the first thread that called it, and never says so.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


class _SharedLimit:
    """Counts its users, because threads leave in any order."""

    per_thread = False

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.saved: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                own = [each for each in _libraries() if _is_per_thread(each) == self.per_thread]
                self.saved = [(library, library.get_num_threads()) for library in own]
                for library in own:
                    _set_threads(library, 1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for library, threads in self.saved:
                    _set_threads(library, threads)


class _OwnLimit(_SharedLimit, threading.local):
    per_thread = True


_shared_limit, _own_limit = _SharedLimit(), _OwnLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_shared_limit, "lock", threading.Lock()))


@contextmanager
def serial_blas(size: int = 0) -> Iterator[None]:
    """One BLAS thread for small matrices. Idle BLAS threads spin, and slow the next kernel."""
    if size >= _THREADED_SIZE:
        yield
        return
    with _shared_limit, _own_limit:
        yield
