"""Faults of the logging, each with the log as it would be without it."""

import math

import numpy as np

from ..._support.text import listing
from ..._support.types import Array, Indices
from ...data.logs import stretches
from ...data.repairs import TURNS, blanked, full_turn, unwrapped
from ...fitting.outliers import Cleaned
from ...lti.linalg import nonzero
from ..concern import Concern
from ..dataset import Dataset

_FROZEN_STEPS = 10  # which a sensor that rarely repeats does not reach by chance
_CLEAR_MOVE = 0.5  # of an input's spread; friction may hold the plant against less


def rows_text(data: Dataset, rows: Indices) -> str:
    """Counted from 0 at the log's own rate, with several runs end to end."""
    return f"row{'s' * (len(rows) > 1)} {listing(rows * data.evidence.decimation)}"


def wild_samples(data: Dataset, cleaned: Cleaned) -> list[Concern]:
    if cleaned.wild is None or cleaned.values is None:
        return []
    rows, columns = np.nonzero(cleaned.wild)
    return [
        Concern(
            "outliers",
            f"{np.sum(columns == k):,} wild sample(s) of {data.labels[k]!r} were left out: "
            f"{listing(cleaned.values[columns == k])} in {rows_text(data, rows[columns == k])}.",
            "Check the sensor and its wiring.",
        )
        for k in np.unique(columns)
    ]


def sentinel(data: Dataset) -> Concern | None:
    """One value, far from all the others, that a channel holds for longer than a wild sample."""
    for name, signal in zip(data.labels, data.table.T, strict=True):
        for value in (np.nanmin(signal), np.nanmax(signal)):
            rows = np.flatnonzero(signal == value)
            rest = signal[(signal != value) & ~np.isnan(signal)]
            if (
                1 < len(rows) < len(rest)
                and len(np.unique(rest)) > 2
                and np.abs(rest - value).min() > 2 * np.ptp(rest)
            ):
                message = (
                    f"{name!r} is {value:.10g} in {rows_text(data, rows)}, far from its other "
                    "values: that looks like a mark for a missing sample."
                )
                change = {"missing": float(value)}
                assert data.logs is not None
                return Concern(
                    "sentinel",
                    message,
                    "Blank those samples.",
                    (change,),
                    blanked(data.logs, np.array([value])),
                )
    return None


def angle_wrap(data: Dataset) -> Concern | None:
    """Jumps across a channel's range, which are ordinary steps once a turn is taken off."""
    assert data.logs is not None
    m, within = data.evidence.m, np.diff(data.logs.record_numbers()) == 0
    periods: dict[str, float] = {}
    for name, signal in zip(data.labels[m:], data.table.T[m:], strict=True):
        steps, span = np.nan_to_num(np.diff(signal)) * within, np.nanmax(signal) - np.nanmin(signal)
        if (period := _period(signal, steps, span)) is not None:
            periods[name], rows = period, np.flatnonzero(np.abs(steps) > span / 2) + 1
            message = f"{name!r} wraps around: it jumps by {period:.6g} in {rows_text(data, rows)}."
    if not periods:
        return None

    turns = {k: periods[name] for k, name in enumerate(data.labels) if name in periods}
    usual_turns = all(period in TURNS for period in periods.values())
    change = {"unwrap": ",".join(periods) if usual_turns else periods}
    return Concern("angle-wrap", message, "Unwrap it.", (change,), unwrapped(data.logs, turns))


def _period(signal: Array, steps: Array, span: float) -> float | None:
    if not (jumps := np.abs(steps) > span / 2).any() or jumps.all():
        return None
    turn, usual = full_turn(signal), np.abs(steps[~jumps]).max()
    period = turn if turn and span > 0.9 * turn else 2.0 ** round(math.log2(span))
    if min(abs(np.nanmin(signal) / period - start) for start in (0, -0.5)) > 0.05:
        return None  # angles and counters run from 0, or from half a turn below it
    if 0 < usual < 0.3 * span and np.abs(np.abs(steps[jumps]) - period).max() < min(
        2 * usual, 0.3 * span
    ):
        return period if jumps.mean() < 0.2 else None
    # A fast angle has jumps of every size, but it fills a turn right up to both of its ends.
    ends = np.histogram(signal[~np.isnan(signal)], 20)[0][[0, -1]]
    fills = period in TURNS and abs(span / period - 1) < 0.02
    fills &= ends.min() > max(0.003 * len(signal), 3)
    return period if fills else None


def _answer_time(data: Dataset, longest: int) -> int:
    return longest // 2 + max(data.timing.delays, default=0)


def stuck_sensor(data: Dataset) -> Concern | None:
    """A channel that rarely repeats, but stays frozen long after the inputs have moved."""
    assert data.logs is not None
    m, table = data.evidence.m, data.table.copy()
    steps = np.diff(table, axis=0)
    steps[np.isnan(table[:-1, :m]).any(axis=1)] = np.nan
    inputs = table[:, :m] / nonzero(np.nanstd(table[:, :m], axis=0))
    longest = min(data.evidence.T, max(_FROZEN_STEPS, data.evidence.n + 1))
    for k in (
        range(m, table.shape[1]) if longest > data.evidence.n else ()
    ):  # n steps may show nothing
        repeats, frozen = steps[:, k] == 0, np.zeros(len(table), bool)
        lively = np.ones(len(repeats), bool)
        for start, stop in stretches(repeats):
            if stop - start >= longest:
                lively[start:stop] = False
                ignored = inputs[start : max(stop - _answer_time(data, longest), start) + 1]
                frozen[start + 1 : stop + 1] = np.any(np.ptp(ignored, axis=0) > _CLEAR_MOVE)
        if frozen.mean() > 0.01 and np.sum(repeats & lively) < 0.07 * lively.sum():
            table[frozen, k] = np.nan
            message = (
                f"The sensor {data.labels[k]!r} is stuck for about {frozen.mean():.0%} of the "
                f"data, from {rows_text(data, stretches(frozen)[:, 0])} on."
            )
            remedy = "Mend the sensor, and blank those samples or choose a span= (--span) without."
            sound, mended = stretches(~frozen), data.logs.with_table(table)
            longest_sound = sound[np.ptp(sound, axis=1).argmax()] - [0, 1]
            return Concern(
                "stuck-sensor", message, remedy, (), mended, recurs=True, sound=(longest_sound,)
            )
    return None
