"""How kernels are compiled, cached and spread over threads."""

import contextlib
import functools
import hashlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import numba
from numba.core import caching, event

from .._host import forked_from_openmp, start_method_left_open
from ..errors import FastLQGError

CHECKED = os.environ.get("FASTLQG_CHECK_BOUNDS", "0") not in ("", "0")
"""Whether every access outside an array raises IndexError. Kernels are then slow, and serial."""

_njit: Any = functools.partial(
    numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, boundscheck=CHECKED
)


def _source_digest() -> str | None:
    """Numba's cache misses edits to callees in other files, so names carry this of them all."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    sources = [file.read_bytes() for file in files if file.name.endswith(".py")]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8] if sources else None


_SOURCE_DIGEST = _source_digest()


class _OptionalCache(caching.FunctionCache):
    """A full, failing or damaged cache costs a compilation, and nothing more."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def _needs_compiler(*_: Any) -> None:
    raise FastLQGError(
        "NUMBA_DISABLE_JIT is set, but fastlqg's kernels use vector instructions that exist only "
        "when compiled. Unset it."
    )


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    if getattr(numba.config, "DISABLE_JIT", False):
        return _needs_compiler
    function.__qualname__ += f"_checked_{_SOURCE_DIGEST}" if CHECKED else f"_{_SOURCE_DIGEST}"
    dispatcher = _njit(**options)(function)
    if _SOURCE_DIGEST:
        with contextlib.suppress(RuntimeError, OSError):  # no writable folder for the cache
            dispatcher._cache = _OptionalCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel, callable from Python on any thread.

    It cannot allocate. In return it counts no references, which threads would contend for.
    """
    return _cached(function, _nrt=False)


def parallel_kernel(function: Callable[..., Any]) -> Any:
    """A `prange` driver. Call it through `run_parts` only."""
    return _cached(function, parallel=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that exists only inside other kernels."""
    return _njit(forceinline=True, no_cpython_wrapper=True, _nrt=False)(function)


def available_threads() -> int:
    """Threads that a kernel may use here.

    One, away from the main thread of the main process: the workqueue layer aborts on concurrent
    entry, GNU OpenMP kills a forked child, and pools and Dask workers already fill the cores.
    """
    if (
        threading.current_thread() is not threading.main_thread()
        or not _may_start_threads(os.getpid())
        or multiprocessing.parent_process() is not None
    ):
        return 1
    return int(numba.get_num_threads())


@functools.cache
def _may_start_threads(process: int) -> bool:
    """Not if they, or GNU OpenMP, came through a fork. Otherwise this starts them."""
    if _may_start_threads.cache_info().currsize or forked_from_openmp():
        return False
    with start_method_left_open():
        numba.get_num_threads()
    return True


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For kernels, while other processes use the other cores."""
    threads = available_threads()
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(threads)


def run_parts(serial: Any, parallel: Any, parts: int, *arguments: Any) -> None:
    """Run `serial(part, *arguments)` for every part, through its `prange` driver if that helps."""
    if parts > 1 and available_threads() > 1 and not CHECKED:  # prange loses exceptions
        parallel(parts, *arguments)
    else:
        for part in range(parts):
            serial(part, *arguments)


class _CompileNotice(event.Listener):
    """Explains the pause of the first run, once."""

    shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self.shown:
            self.shown = True
            if sys.stderr is not None:
                print("fastlqg: compiling kernels for this machine (first use)...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
