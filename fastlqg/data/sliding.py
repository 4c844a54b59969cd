"""The Gram matrix of a long log's windows, from products with each window's first sample."""

import numpy as np

from .._kernels.gram import BLOCK, BLOCK_PANELS, Runs
from .._kernels.lagged import WINDOWS, lagged_part
from .._kernels.simd import WIDTH
from .._support.types import Array
from .columns import Columns
from .gram import add_in_parts, make_layout


def sliding_gram(
    runs: Runs, columns: Columns, shift: Array, start: int, stop: int, ends: Array
) -> Array | None:
    """`ends` holds each run's first and last window. The result is None if it would lose digits.

    Moving two columns one sample later only drops a run's first window and adds its last.
    """
    width = len(shift)
    earlier, first = np.arange(width + 1), np.arange(width + 1)
    for signal in columns:
        earlier[signal[1:]], first[signal] = signal[:-1], signal[0]
    level = shift[first[:-1]]  # the same at every lag
    gram = _first_products(runs, columns, level, start, stop)
    if not np.isfinite(gram).all():
        return None
    heads, tails = np.concatenate([ends - level, np.ones((*ends.shape[:2], 1))], axis=2)
    change = tails.T @ tails - heads[:, earlier].T @ heads[:, earlier]
    targets = np.append(np.flatnonzero(first != np.arange(width + 1)), width)
    for t in range(1, len(columns.x)):
        rows = np.concatenate([signal[t : t + 1].ravel() for signal in columns])
        block = np.ix_(rows, targets)
        gram[block] = gram[np.ix_(earlier[rows], earlier[targets])] + change[block]
    gram[-1] = gram[:, -1]
    if not np.all(gram.diagonal() > 0.1 * gram.diagonal()[first]):
        return None
    offset = np.append(level - shift, 0.0)
    moved = np.outer(offset, gram[-1] + gram[-1, -1] / 2 * offset)
    about_shift = gram + moved + moved.T
    return about_shift if np.all(about_shift.diagonal() > 1e-3 * gram.diagonal()) else None


def _first_products(runs: Runs, columns: Columns, level: Array, start: int, stop: int) -> Array:
    """With only the rows and columns of the first sample filled in."""
    steps, firsts = len(columns.u), np.concatenate([signal[0] for signal in columns])
    panels, groups = -(-len(firsts) // WIDTH), steps // BLOCK_PANELS + 1
    blocks = np.indices((panels, panels, groups)).reshape(3, -1).T * [1, 1, BLOCK_PANELS]
    layout = make_layout((0, 0, len(firsts)), level[firsts], np.ascontiguousarray(blocks))
    total = np.zeros(len(blocks) * BLOCK + panels * WIDTH)
    room = panels * (WINDOWS + steps + BLOCK_PANELS) * WIDTH
    add_in_parts(lagged_part, layout, start, stop, total, lambda _: (runs, steps, WIDTH), room=room)
    products = total[: len(blocks) * BLOCK].reshape(panels, panels, -1, WIDTH, WIDTH)
    by_lag = products.transpose(0, 3, 2, 1, 4).reshape(panels * WIDTH, -1, panels * WIDTH)
    gram, channel = np.zeros((len(level) + 1,) * 2), 0
    for signal in columns:
        lags, count = signal.shape
        own = by_lag[: len(firsts), :lags, channel : channel + count]
        gram[firsts[:, None, None], signal], channel = own, channel + count
    gram[firsts, -1], gram[-1, -1] = total[len(blocks) * BLOCK :][: len(firsts)], stop - start
    gram[:, firsts] = gram[firsts].T
    return gram
