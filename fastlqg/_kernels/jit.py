"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from importlib import resources
from typing import Any

import numba
from numba.core import caching, event

from ..errors import FastLQGError

CHECKED = os.environ.get("FASTLQG_CHECK_BOUNDS", "0") not in ("", "0")
"""Whether every access outside an array raises IndexError. Kernels are then slow and serial,
and are not cached."""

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

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
            # Two processes that save at once can file one's code under the other's types.
            return found if found and found.signature.args == tuple(signature) else None
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


class _NeedsCompiler:
    def compile(self, *_: Any) -> None:
        raise FastLQGError(
            "NUMBA_DISABLE_JIT is set, but fastlqg's kernels use vector instructions that exist "
            "only when compiled. Unset it."
        )

    __call__ = compile


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    if getattr(numba.config, "DISABLE_JIT", False):
        return _NeedsCompiler()
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    dispatcher = _njit(**options)(function)
    if _SOURCE_DIGEST and not CHECKED:
        with contextlib.suppress(RuntimeError, OSError):  # no writable folder for the cache
            dispatcher._cache = _OptionalCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel, callable from Python on any thread.

    It cannot allocate. In return it counts no references, which threads would contend for.
    """
    return _cached(function, _nrt=False)


def parallel_kernel(function: Callable[..., Any]) -> Any:
    """For `threads`, whose `run_parts` knows when `prange` is safe."""
    return _cached(function, parallel=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that exists only inside other kernels."""
    return _njit(forceinline=True, no_cpython_wrapper=True, _nrt=False)(function)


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
