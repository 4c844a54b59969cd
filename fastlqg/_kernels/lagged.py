"""Products of each window's first sample with its later ones.

Single samples [u | x | y] are packed into panels, and a lag is an offset of rows within them.
"""

from .._support.types import Array, Indices
from .gram import BLOCK, BLOCK_PANELS, Layout, Runs, clear, find_run, multiply
from .jit import inlined, kernel
from .simd import WIDTH, get, load, put, splat, store

WINDOWS = 256  # at a time


@inlined
def _pack(
    signal: Array,
    at: int,
    size: int,
    count: int,
    column: int,
    shift: Array,
    panel: int,
    tile: Array,
) -> None:
    for k in range(size):
        place = (column + k) // WIDTH * panel + (column + k) % WIDTH
        for t in range(count):
            put(tile, place + t * WIDTH, get(signal, (at + t) * size + k) - shift[column + k])


@kernel
def lagged_part(
    part: int,
    layout: Layout,
    edges: Indices,
    tiles: Array,
    part_sums: Array,
    runs: Runs,
    steps: int,
    lag: int,
) -> None:
    """Blocks are (left panel, right panel, first of three lags). The first samples' sums follow.

    `lag` is WIDTH. Were it a constant, LLVM would carry rows over in registers, and spill the sums.
    """
    tile, sums, blocks, shift = tiles[part], part_sums[part], layout.blocks, layout.shift
    m, n, p, panel = runs.m, runs.n, runs.p, (WINDOWS + steps + BLOCK_PANELS) * WIDTH
    clear(sums)
    clear(tile)
    window, run = edges[part], find_run(runs.first_window, edges[part])
    while window < edges[part + 1]:
        rows = min(WINDOWS, min(edges[part + 1], runs.first_window[run + 1]) - window)
        t = window - runs.first_window[run]
        _pack(runs.u, runs.u_start[run] + t, m, rows + steps - 1, 0, shift, panel, tile)
        _pack(runs.x, runs.x_start[run] + t, n, rows + steps, m, shift, panel, tile)
        _pack(runs.y, runs.x_start[run] + t, p, rows + steps, m + n, shift, panel, tile)
        for block in range(len(blocks)):
            right = blocks[block, 1] * panel + blocks[block, 2] * WIDTH
            multiply(
                sums, block * BLOCK, tile, (blocks[block, 0] * panel, right, lag), rows, 3, False
            )
        for column in range(0, m + n + p, WIDTH):
            total, at = splat(0.0, WIDTH), len(blocks) * BLOCK + column
            for row in range(rows):
                total = total + load(tile, column // WIDTH * panel + row * WIDTH, WIDTH)
            store(sums, at, load(sums, at, WIDTH) + total)
        window += rows
        run += window == runs.first_window[run + 1]
