"""Work out how a channel was logged: evenly or not, and at a rate or only when it changed.

That decides whether a long pause in its samples is a gap, or means that it stood still. An input
that never repeats a value, or whose samples are few and uneven, is taken as logged on change, and
held however long the pause. But a busy input whose logger failed looks the same, so `contradicted`
asks the measurements about its pauses.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._support.types import Array, Mask
from ...data.logs import stretches
from ...errors import DataError
from .clocks import JITTER, MOST_IRREGULAR
from .series import LONG_GAP, Series

# A step is a gap if it exceeds this multiple of the steps' 90th percentile. That allows for one
# lost sample, and no more.
_SHORT_GAP = 2.5
_RARE = 0.1  # the share of a channel's samples that counts as rare
_EXAMINED, _EXAMINED_RUNS = 10_000, 100  # samples of a run, and runs, in which repeats are counted
_LAGS, _ROWS_PER_COEFFICIENT, _MOST_ROWS = 4, 5, 20_000  # of the ARX fit that judges a pause
_WORSE = 4.0  # the growth of that fit's mean squared error at which a pause is an outage


class Sampling(NamedTuple):
    """How a channel was logged."""

    period: float  # the mean step, gaps aside
    longest: float  # the longest step that is not a gap
    is_even: bool
    on_change: bool  # it was logged only when it changed


def sampling_of(name: str, runs: Sequence[Series]) -> Sampling:
    """Return the sampling of a channel's slowest run, among those long enough to tell."""
    groups: Sequence[Sequence[Series]]
    groups = [[one] for one in runs if len(one.times) > LONG_GAP] or [runs]
    return max(_joint_sampling(name, group) for group in groups)


def _joint_sampling(name: str, runs: Sequence[Series]) -> Sampling:
    """Return the sampling that these runs of a channel show together."""
    steps = np.concatenate([one.times[1:] - one.times[:-1] for one in runs])
    least, most = (steps.min(), steps.max()) if len(steps) else (math.inf, math.inf)
    if len(steps) >= LONG_GAP and most < (1 + 1e-6) * least:  # as in most logs
        return Sampling(float(steps.sum() / len(steps)), float(_SHORT_GAP * most), True, False)
    if least == 0:
        if np.mean(steps == 0) > MOST_IRREGULAR and len(steps) > LONG_GAP:
            raise DataError(
                f"{name!r} has several samples at most of its times, so they are too coarse to "
                "resample by, or several runs or channels are mixed. If the rows are even, pass "
                "time=False and dt= (--no-time --dt)."
            )
        steps = steps[steps > 0]
    if not len(steps):
        return Sampling(0.0, math.inf, False, True)
    # Two partitions in turn are several times quicker than one at two places.
    middle, high = len(steps) // 2, int((1 - _RARE) * len(steps))
    upper = np.partition(steps, middle)[middle:]
    typical, long = upper[0], np.partition(upper, high - middle)[high - middle]
    longest, near = (
        min(_SHORT_GAP * long, LONG_GAP * typical),
        np.abs(steps - typical) < 0.1 * typical,
    )
    is_even = len(steps) >= LONG_GAP and near.mean() > 1 - MOST_IRREGULAR
    period = steps.mean(where=steps < (1 + JITTER) * typical if is_even else steps <= longest)
    return Sampling(float(period), float(longest), is_even, not is_even and _is_quantised(runs))


def _changes(runs: Sequence[Series]) -> Array:
    """Return the absolute changes between successive values, near the start of each run."""
    changes = np.abs(np.concatenate([np.diff(one.values[:_EXAMINED]) for one in runs]))
    return changes[~np.isnan(changes)]


def _is_quantised(runs: Sequence[Series]) -> bool:
    """Return whether a channel looks quantised, and logged only when it changed.

    Such a channel often moves by its least step and yet hardly ever repeats a value.
    """
    moves = (changes := _changes(runs))[changes > 0]
    if len(moves) <= (1 - _RARE) * len(changes):
        return False
    return bool(np.mean(moves < 1.5 * moves.min()) > 3 * _RARE)


def rarely_repeats(runs: Sequence[Series], inputs: Sequence[Sequence[Series]]) -> bool:
    """Return whether an input's samples hardly ever repeat a value, as if it was logged on change.

    A row in which another of the `inputs` changed is no repeat, since they may be logged together.
    """
    repeats = []
    for k, one in list(enumerate(runs))[:: len(runs) // _EXAMINED_RUNS + 1]:
        times = one.times[:_EXAMINED]
        together = [own[k] for own in inputs if np.array_equal(own[k].times[:_EXAMINED], times)]
        same = np.all([np.diff(own.values[:_EXAMINED]) == 0 for own in together], axis=0)
        repeats.append(same[np.diff(times) > 0])
    repeated = np.concatenate(repeats)
    return bool(np.count_nonzero(repeated) <= _RARE * len(repeated))


def contradicted(inputs: Array, sensed: Array, is_paused: Mask) -> Mask:
    """Return a mask of the pauses in which the measurements show that an input did not stand still.

    The signals are (channel, time). Each measurement gets an ARX fit outside the pauses.
    A pause is contradicted if the fit's errors in it are far larger than elsewhere, and by a fair
    part of what the inputs explain.
    """
    found = np.zeros_like(is_paused)
    if len(is_paused) <= _LAGS:
        return found
    for signal in sensed:
        windows = sliding_window_view(np.vstack([signal, inputs]), _LAGS + 1, axis=1)
        known = np.convolve(np.isnan(signal + inputs.sum(axis=0)), np.ones(_LAGS + 1), "valid") == 0
        paused = is_paused[_LAGS - 1 : -1]  # by the input of each window's last step
        logged = np.flatnonzero(known & ~paused)
        logged = logged[:: len(logged) // _MOST_ROWS + 1]
        if len(logged) < _ROWS_PER_COEFFICIENT * _LAGS * len(windows):
            continue
        mean = windows[:, logged].mean(axis=(1, 2), keepdims=True)
        scale = windows[:, logged].std(axis=(1, 2), keepdims=True) + 1e-300
        past, now = _regression((windows[:, logged] - mean) / scale)
        weights = np.linalg.lstsq(past, now, rcond=1e-9)[0]
        usual = np.mean((now - past @ weights) ** 2)
        own = past[:, : _LAGS + 1]
        explained = np.mean((now - own @ np.linalg.lstsq(own, now)[0]) ** 2) - usual
        for start, stop in stretches(paused):
            rows = start + np.flatnonzero(known[start:stop])
            past, now = _regression((windows[:, rows] - mean) / scale)
            # The ten further rows keep chance from contradicting a short pause.
            error = np.sum((now - past @ weights) ** 2) / (len(rows) + 10)
            if error > max(_WORSE * usual, _RARE * explained, 1e-12):
                found[start + _LAGS - 1 : stop + _LAGS - 1] = True
    return found


def _regression(windows: Array) -> tuple[Array, Array]:
    """Return the regressors [1, y's past, u's past] and y, from windows [channel, row, time]."""
    return np.column_stack([np.ones(windows.shape[1]), *windows[..., :-1]]), windows[0, :, -1]
