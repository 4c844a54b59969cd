"""How much each channel of a log helps to predict each other one."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..lti.linalg import column_norms, solve_upper, triangular

_LAGS, _ROWS_PER_TESTED_LAG, _MOST_ROWS = 6, 8, 20_000
_EXACT = 1e-7  # of the variance: what printing five digits leaves


class Influence(NamedTuple):
    """As [from, to]: the log of how much larger an error's variance is without that channel."""

    later: Array  # without its past
    at_once: Array  # without its value in the same row
    computed_from: list[int | None]  # an earlier column, of which it is a multiple or a difference


def influence(table: Array) -> Influence:
    """An oversampled log shows it only at a lower rate, so several are tried."""
    channels = table.shape[1]
    later, at_once = np.zeros((2, channels, channels))
    for stride in (1, 4, 16):
        rows = table[::stride][:_MOST_ROWS]
        lags = min(_LAGS, len(rows) // (_ROWS_PER_TESTED_LAG * channels))
        if lags >= (1 if stride == 1 else _LAGS) and (found := _flows(_windows(rows, lags))):
            later += found[0] / stride**0.5
            at_once += found[1] * (stride == 1)
    return Influence(later, at_once, _computed_from(_windows(table[:_MOST_ROWS], 1)))


def _windows(rows: Array, lags: int) -> Array:
    """As [window, channel, time], with unit norm."""
    if len(rows) <= lags:
        return np.zeros((0, rows.shape[1], lags + 1))
    windows = np.lib.stride_tricks.sliding_window_view(rows, lags + 1, axis=0)
    if not len(windows := windows[np.isfinite(windows).all(axis=(1, 2))]):
        return windows
    windows = windows / (np.abs(windows).max(axis=0) + 1e-300)
    return (windows - windows.mean(axis=0)) / (windows.std(axis=0) * len(windows) ** 0.5 + 1e-300)


def _flows(windows: Array) -> tuple[Array, Array] | None:
    count, channels, lags = *windows.shape[:2], windows.shape[2] - 1
    if count < 2 * (lags + 1) * channels:
        return None
    stacked = np.hstack([windows[..., :-1].reshape(count, -1), windows[..., -1]])
    R, size = triangular(np.vstack([stacked, 1e-6 * np.eye(stacked.shape[1])])), lags * channels
    roots = solve_upper(R[:size, :size], np.eye(size)).reshape(channels, lags, size)
    gained = [column_norms(np.linalg.qr(root.T)[0].T @ R[:size, size:]) ** 2 for root in roots]
    inverse = solve_upper(R[size:, size:], np.eye(channels))
    inverse /= column_norms(inverse.T)[:, None]
    partial = np.minimum((inverse @ inverse.T) ** 2, 1 - 1e-12)

    def beyond_chance(ratios: Array, degrees: int) -> Array:
        chance = (degrees + 3 * (2 * degrees) ** 0.5) / (count - size)
        return np.log1p(np.maximum(ratios - chance, 0)) * (1 - np.eye(channels))

    ratios = np.array(gained) / column_norms(R[size:, size:]) ** 2
    return beyond_chance(ratios, lags), beyond_chance(partial / (1 - partial), 1)


def _computed_from(windows: Array) -> list[int | None]:
    found: list[int | None] = [None] * windows.shape[1]
    if len(windows) < 2 * _ROWS_PER_TESTED_LAG:
        return found
    for earlier, k in combinations(range(windows.shape[1]), 2):
        left = np.linalg.lstsq(windows[:, earlier], windows[:, k, 1])[1]
        if found[k] is None and len(left) and left[0] < _EXACT:
            found[k] = earlier
    return found
