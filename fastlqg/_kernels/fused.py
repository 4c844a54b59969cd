"""Generation and Gram reduction in one pass: a tile of trajectories never leaves the cache."""

import numpy as np
from numba import prange

from .._types import Array, Indices
from .gram import PANEL, TILE, Layout, add_block, clear
from .jit import kernel, parallel_kernel
from .random import LANES
from .simd import WIDTH, load, store
from .simulate import Program, advance, four_lanes


@kernel
def fused_part(
    part: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    part_sums: Array,
    program: Program,
    slots: Array,
    places: Indices,
) -> None:
    """Set part_sums[part] to the blocks of trajectories edges[part]:edges[part+1].

    places[j] is the slot of column j within its chunk of steps. An overflow gives an infinite sum.
    """
    tile, sums, own, T = tiles[part], part_sums[part], slots[part], program.T
    per_chunk = len(program.u_slots) + len(program.x_slots) + len(program.y_slots)
    clear(sums)
    for first in range(edges[part], edges[part + 1], TILE):
        rows = min(TILE, edges[part + 1] - first)
        for row in range(0, rows, LANES):
            start = 0
            for t0 in range(0, T + 1, program.chunk):
                if not advance(program, own, first + row, t0):
                    sums[0] = np.inf
                stop = min(start + per_chunk, len(places))
                for column in range(start, stop, 4):
                    shift = load(layout.shift, column, 4)
                    corner = column // WIDTH * PANEL + column % WIDTH + row * WIDTH
                    for lane in range(0, LANES, 4):
                        a, b, c, d = four_lanes(own, places, column, lane)
                        store(tile, corner + lane * WIDTH, a - shift)
                        store(tile, corner + (lane + 1) * WIDTH, b - shift)
                        store(tile, corner + (lane + 2) * WIDTH, c - shift)
                        store(tile, corner + (lane + 3) * WIDTH, d - shift)
                start = stop
        for block in range(len(layout.blocks)):
            add_block(layout.blocks, block, tile, rows, sums)


@parallel_kernel
def fused_parts(
    parts: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    sums: Array,
    program: Program,
    slots: Array,
    places: Indices,
) -> None:
    for part in prange(parts):
        fused_part(np.int64(part), layout, edges, tiles, sums, program, slots, places)
