"""How kernels are compiled, cached and spread over threads."""

import functools
import hashlib
import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from .._types import Array

_njit: Any = functools.partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_IMPORTING_PROCESS = os.getpid()
_CACHE_LINE, _HUGE_PAGE = 8, 1 << 18  # in doubles

# Numba's cache misses edits to callees in other files, so every name carries a digest of them all.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:8]


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return _njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return _njit(**options)(function)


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
        or os.getpid() != _IMPORTING_PROCESS
        or multiprocessing.parent_process() is not None
    ):
        return 1
    return int(numba.get_num_threads())


def run_parts(serial: Any, parallel: Any, parts: int, *arguments: Any) -> None:
    """Run `serial(part, *arguments)` for every part, through its `prange` driver if that helps."""
    if parts > 1 and available_threads() > 1:
        parallel(parts, *arguments)
    else:
        for part in range(parts):
            serial(part, *arguments)


def aligned_empty(*shape: int) -> Array:
    """On a cache line or, if large, on a huge page: small pages at its ends are slow to touch."""
    size = math.prod(shape)
    boundary = _HUGE_PAGE if size >= 4 * _HUGE_PAGE else _CACHE_LINE
    memory = np.empty(size + 2 * boundary)
    start = -(memory.ctypes.data // 8) % boundary
    return memory[start : start + size].reshape(shape)


def aligned_rows(rows: int, length: int) -> Array:
    """Uninitialised scratch, one row to a part, with every row starting on a cache line."""
    return aligned_empty(rows, -(-length // _CACHE_LINE) * _CACHE_LINE)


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
