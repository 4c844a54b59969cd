"""Drives the Gram kernel: which blocks, in which parts, added in which order."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.gram import BLOCK, BLOCK_PANELS, PANEL, STARTS, TILE, Layout, unpack_blocks
from .._kernels.simd import WIDTH
from .._kernels.threads import available_threads, run_parts
from .._support.limits import SLICE_WORK
from .._support.memory import aligned_rows
from .._support.types import Array, Indices, Mask

PARTS = 32
"""Of a sum. It is not the number of threads, so that no bit depends on that."""

_SMALLEST_PART_WORK = 10**6
_BUFFER_DOUBLES = 1 << 21


def panel_count(width: int) -> int:
    """Panels that hold `width` columns and the column of ones."""
    return width // WIDTH + 1


def blocks_for(wanted: Mask) -> Indices:
    """Blocks that cover a symmetric mask over panels. Neighbours share their right panels."""
    # Groups are cut from the right, so that the one short group is the cheapest.
    spare = -len(wanted) % BLOCK_PANELS
    padded = np.hstack([np.zeros((len(wanted), spare), bool), np.triu(wanted | wanted.T)])
    groups = padded.reshape(len(wanted), -1, BLOCK_PANELS)
    group, left = np.nonzero(groups.any(axis=2).T)
    used = groups[left, group]
    before, after = used.argmax(axis=1), used[:, ::-1].argmax(axis=1)
    first = group * BLOCK_PANELS - spare + before
    return np.column_stack([left, first, BLOCK_PANELS - before - after])


@functools.lru_cache(maxsize=16)
def all_blocks(width: int) -> Indices:
    return blocks_for(np.ones((panel_count(width),) * 2, bool))


def make_layout(
    ends: tuple[int, int, int], shift: Array, blocks: Indices, U: Array | None = None
) -> Layout:
    """With a unit upper triangular U, for the windows less the shift, times U^-1."""
    padded = np.zeros(panel_count(ends[2]) * WIDTH)
    padded[: ends[2]] = shift
    padded[ends[2]] = -1.0
    if U is None:
        return Layout(*ends, padded, blocks, np.empty((0, 0, WIDTH)))
    weights = np.pad(-np.triu(U, 1), (0, len(padded) - len(U))).reshape(len(padded), -1, WIDTH)
    return Layout(*ends, padded, blocks, weights.transpose(1, 0, 2).copy())


def add_in_parts(
    kernel: Any,
    layout: Layout,
    start: int,
    stop: int,
    total: Array,
    source: Callable[[int], tuple[Any, ...]],
    least: int = 0,
    *,
    unit: int = TILE,
    room: int | None = None,
) -> None:
    """Add the blocks of windows start:stop to `total`.

    `source(parts)` gives the kernel's last arguments. The parts, and the order in which they are
    added, do not depend on the number of threads, so neither does any bit of the result.
    No part but the last has fewer than `least` windows, or part of a `unit` of them. `room` is
    the size of a part's tile.
    """
    work = len(layout.blocks) * BLOCK + 200
    size = min((stop - start) // PARTS, SLICE_WORK // work)
    size = -(-max(size, least, 4 * TILE, _SMALLEST_PART_WORK // work) // unit) * unit
    edges = np.append(np.arange(start, stop, size), stop)
    each = max(1, min(SLICE_WORK // (size * work), _BUFFER_DOUBLES // len(total), 4))
    at_once = min(available_threads() * each, len(edges) - 1)
    tiles = aligned_rows(at_once, room or STARTS + len(layout.shift) // WIDTH * PANEL)
    sums = aligned_rows(at_once, len(total))
    arguments = source(at_once)
    for first in range(0, len(edges) - 1, at_once):
        parts = min(at_once, len(edges) - 1 - first)
        run_parts(kernel, parts, layout, edges[first:], tiles, sums, *arguments)
        with np.errstate(over="ignore", invalid="ignore"):
            for part in sums[:parts]:
                total += part[: len(total)]


def empty_total(layout: Layout) -> Array:
    return np.zeros(len(layout.blocks) * BLOCK)


def unpack(layout: Layout, total: Array) -> Array:
    """The Gram matrix of [window - shift | 1], with zeros outside the chosen blocks."""
    gram = np.zeros((len(layout.shift),) * 2)
    unpack_blocks(layout.blocks, total, gram)
    return gram[: layout.y_end + 1, : layout.y_end + 1]


def products_in(blocks: Indices, totals: Array) -> Callable[[Indices, Indices], Array]:
    """Looks entries up, by row and column, in a stack of totals. They must lie in the blocks."""
    corners = np.zeros((blocks[:, 1:].sum(axis=1).max(),) * 2, np.int64)
    for k in range(BLOCK_PANELS):
        (own,) = np.nonzero(blocks[:, 2] > k)
        corners[blocks[own, 0], blocks[own, 1] + k] = own * BLOCK + k * WIDTH**2

    def products(rows: Indices, columns: Indices) -> Array:
        (top, i), (left, j) = divmod(rows, WIDTH), divmod(columns, WIDTH)
        within = np.where(top <= left, i * WIDTH + j, j * WIDTH + i)
        return totals.take(np.maximum(corners, corners.T)[top, left] + within, axis=1)

    return products
