"""Aligned arrays. Large ones reuse dropped pages, since the system must clear each fresh one."""

import contextlib
import math
import mmap
import weakref
from collections import deque

import numpy as np

from .types import Array

_CACHE_LINE, _HUGE_PAGE = 64, 1 << 21
_LARGEST_KEPT, _LARGEST_HEAP_BLOCK = 1 << 28, 30 << 20
_spare: deque[mmap.mmap] = deque(maxlen=3)  # enough for u, x and y


def aligned_empty(*shape: int) -> Array:
    """On a cache line or, if large, on a huge page: small pages at its ends are slow to touch."""
    size = math.prod(shape)
    boundary = _HUGE_PAGE if 8 * size >= 4 * _HUGE_PAGE else _CACHE_LINE
    length = (8 * size // boundary + 2) * boundary
    if boundary == _HUGE_PAGE and length <= _LARGEST_KEPT and hasattr(mmap, "MADV_HUGEPAGE"):
        memory = np.frombuffer(pages := _pages(length))  # every view of the result keeps this alive
        # Not at exit, when the array may still be in use.
        weakref.finalize(memory, _release, pages).atexit = False
    else:
        memory = np.empty(length // 8)
    start = -memory.ctypes.data % boundary // 8
    return memory[start : start + size].reshape(shape)


def aligned_rows(rows: int, length: int) -> Array:
    """Uninitialised scratch, one row to a part, with every row starting on a cache line."""
    return aligned_empty(rows, length + -length % (_CACHE_LINE // 8))


def keep_freed_pages() -> None:
    """For work that frees and takes the same few megabytes again and again.

    glibc hands freed pages back to the system, unless it has seen a larger block freed.
    """
    np.empty(_LARGEST_HEAP_BLOCK, np.uint8)


def _pages(length: int) -> mmap.mmap:
    for pages in _spare.copy():
        if len(pages) == length:
            with contextlib.suppress(ValueError, IndexError):  # another thread came between
                _spare.remove(pages)
                return pages
    pages = mmap.mmap(-1, length, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def _release(pages: mmap.mmap) -> None:
    """The system may take spare pages back whenever it needs them."""
    with contextlib.suppress(OSError, AttributeError):
        pages.madvise(mmap.MADV_FREE)
        _spare.append(pages)
