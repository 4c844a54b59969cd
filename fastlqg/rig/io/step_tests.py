"""Recognise a step test whose log begins at, or just before, the step.

In such a log the actuator is constant, or nearly so, and shows no influence on anything. The
quickest sensor then seems to drive the others, and would be taken for the actuator.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._support.types import Array, Indices

_EARLY = 0.1  # the share of a run within which a step leaves too few rows at rest
_BLOCKS, _SMOOTHED = 40, 5  # the block means that show a trend, and the rows of a running median
_LEVEL = 0.1  # the share of its value within which a measured actuator counts as constant
_JUMP = 0.5  # the share of its range by which a command moves in one row


def value_before_step(values: Array, runs: Sequence[Indices | slice]) -> float | None:
    """Return the value before the step, if a channel holds one value for most of each run.

    The result is NaN if no run shows the step itself, and None if the channel moves in another way.
    """
    before = math.nan
    for rows in runs:
        own = values[rows][~np.isnan(values[rows])]
        moves = np.flatnonzero(np.diff(own))
        if len(moves) > 1 or np.any(moves >= _EARLY * len(own)):
            return None
        before = float(own[0]) if len(moves) else before
    return before


def is_level(values: Array) -> bool:
    """Return whether a channel stays close to one value other than zero."""
    values = values[np.isfinite(values)]
    return bool(np.ptp(values) < _LEVEL * np.abs(values).max())


def jumps(values: Array) -> bool:
    """Return whether a channel holds its value and then jumps, as a command does."""
    values = values[np.isfinite(values)]
    holds = len(values) >= _BLOCKS and np.mean(np.diff(values) == 0) > 0.5
    return bool(holds and _largest_move(values) >= _JUMP)


def _largest_move(values: Array) -> float:
    """Return a channel's largest move in one row, as a share of its range. Spikes do not count."""
    smooth = np.median(sliding_window_view(values[:100_000], _SMOOTHED), axis=1)
    return float(np.abs(np.diff(smooth)).max() / size) if (size := np.ptp(smooth)) else 1.0


def is_transient(values: Array) -> bool:
    """Return whether a channel looks like the response to one step, and not like a command.

    A command jumps or keeps moving. A response is continuous, and dies out or drifts one way.
    """
    values = values[np.isfinite(values)]
    if len(values) < _BLOCKS or _largest_move(values) >= _JUMP:
        return False
    means = np.array([block.mean() for block in np.array_split(values, _BLOCKS)])
    is_one_way = np.abs(np.diff(means)).sum() < 2 * abs(means[-1] - means[0])
    return bool(is_one_way or 2 * values[len(values) // 2 :].std() < values.std())
