"""Generation and Gram reduction of standard normals in one pass: no draw leaves the cache."""

from typing import NamedTuple

import numpy as np
from numba import prange

from .._types import Array, Indices
from .gram import PANEL, TILE, Layout, add_block, add_paired_block, clear
from .jit import inlined, kernel, parallel_kernel
from .random import BATCH_DRAWS, LANES, SCRATCH, fill_normals, fill_single_normals
from .simd import WIDTH, load, put, store, transpose4

ROOM = BATCH_DRAWS * LANES + SCRATCH
_TWO_ONES = np.ones(2, np.float32).view(np.float64)[0]


class Streams(NamedTuple):
    """Each fills whole groups of four columns. The layout's column of ones follows the last."""

    numbers: Indices
    edges: Indices  # of their columns
    keys: Indices
    series: Array
    places: Indices  # BATCH_DRAWS multiples of LANES


@inlined
def _to_panels(own: Array, count: int, column: int, row: int, tile: Array) -> None:
    for j in range(0, count, 4):
        corner = (column + j) // WIDTH * PANEL + (column + j) % WIDTH + row * WIDTH
        for lane in range(0, LANES, 4):
            at = j * LANES + lane
            a, b, c, d = transpose4(
                load(own, at, 4),
                load(own, at + LANES, 4),
                load(own, at + 2 * LANES, 4),
                load(own, at + 3 * LANES, 4),
            )
            store(tile, corner + lane * WIDTH, a)
            store(tile, corner + (lane + 1) * WIDTH, b)
            store(tile, corner + (lane + 2) * WIDTH, c)
            store(tile, corner + (lane + 3) * WIDTH, d)


@inlined
def _set_ones(layout: Layout, one: float, tile: Array) -> None:
    for row in range(TILE):
        put(tile, layout.y_end // WIDTH * PANEL + row * WIDTH + layout.y_end % WIDTH, one)


@kernel
def draws_part(
    part: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    part_sums: Array,
    streams: Streams,
    scratch: Array,
) -> None:
    """Set part_sums[part] to the blocks of the draws of trajectories edges[part]:edges[part+1]."""
    tile, sums, own = tiles[part], part_sums[part], scratch[part]
    clear(sums)
    clear(tile)
    for first in range(edges[part], edges[part + 1], TILE):
        rows = min(TILE, edges[part + 1] - first)
        for k in range(len(streams.numbers)):
            start, stop, stream = streams.edges[k], streams.edges[k + 1], streams.numbers[k]
            for column in range(start, stop, BATCH_DRAWS):
                places, block = streams.places[: stop - column], (column - start) // 4
                for row in range(0, rows, LANES):
                    fill_normals(
                        own, places, streams.keys, streams.series, stream, first + row, block
                    )
                    _to_panels(own, len(places), column, row, tile)
        _set_ones(layout, 1.0, tile)
        for block in range(len(layout.blocks)):
            add_block(layout.blocks, block, tile, rows, sums)


@kernel
def single_draws_part(
    part: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    part_sums: Array,
    streams: Streams,
    scratch: Array,
) -> None:
    """The same in single precision, with two trajectories to a row of the tile."""
    tile, sums, own = tiles[part], part_sums[part], scratch[part]
    clear(sums)
    clear(tile)
    for first in range(edges[part], edges[part + 1], 2 * TILE):
        count = min(2 * TILE, edges[part + 1] - first)
        rows = (count + 1) // 2
        for k in range(len(streams.numbers)):
            start, stop, stream = streams.edges[k], streams.edges[k + 1], streams.numbers[k]
            for column in range(start, stop, BATCH_DRAWS):
                draws, block = min(BATCH_DRAWS, stop - column), (column - start) // 4
                for row in range(0, rows, LANES):
                    for half in range(0, LANES, LANES // 2):
                        trajectory = first + 2 * (row + half)
                        fill_single_normals(
                            own, draws, streams.keys, stream, trajectory, block, half
                        )
                    _to_panels(own, draws, column, row, tile)
        _set_ones(layout, _TWO_ONES, tile)
        if count % 2:
            singles = tile.view(np.float32)
            for column in range(len(layout.shift)):
                singles[2 * (column // WIDTH * PANEL + (rows - 1) * WIDTH + column % WIDTH) + 1] = 0
        for block in range(len(layout.blocks)):
            add_paired_block(layout.blocks, block, tile, rows, sums)


@parallel_kernel
def draws_parts(
    parts: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    sums: Array,
    streams: Streams,
    scratch: Array,
) -> None:
    for part in prange(parts):
        draws_part(np.int64(part), layout, edges, tiles, sums, streams, scratch)


@parallel_kernel
def single_draws_parts(
    parts: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    sums: Array,
    streams: Streams,
    scratch: Array,
) -> None:
    for part in prange(parts):
        single_draws_part(np.int64(part), layout, edges, tiles, sums, streams, scratch)
