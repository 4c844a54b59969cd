"""How many threads BLAS uses."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

_THREADED_SIZE = 768


class _SerialBlas:
    """Counts users of the limit, because it is global and threads leave in any order."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.saved: list[int] = []

    @functools.cached_property
    def libraries(self) -> list:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.saved = [library.get_num_threads() for library in self.libraries]
                for library in self.libraries:
                    library.set_num_threads(1)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for library, threads in zip(self.libraries, self.saved, strict=True):
                    library.set_num_threads(threads)


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_serial_blas, "lock", threading.Lock()))


@contextmanager
def serial_blas(size: int = 0) -> Iterator[None]:
    """One BLAS thread for small matrices. Idle BLAS threads spin, and slow the next kernel."""
    if size >= _THREADED_SIZE:
        yield
        return
    _serial_blas.enter()
    try:
        yield
    finally:
        _serial_blas.leave()
