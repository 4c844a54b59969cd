"""Resample channels that have their own sample times onto one even grid.

`series_of` gives each chosen channel of a source its times in seconds, run by run. `gridded` then
lays a grid over each stretch in which the slowest sensor has no gap, and fills it:

- An input is held (zero-order hold), and averaged over each step of the grid.
- A sensor that was logged only when it changed is held.
- Any other sensor takes its nearest sample, moved along the slope between that sample's
  neighbours. Unlike linear interpolation, this does not average the sensor's noise away.
- A filter's target is not filled in. Each of its values goes to the nearest row.

No long gap is bridged.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.resample import ON_GRID, hold, nearest
from ..._support import checks
from ..._support.resources import check_memory
from ..._support.text import named
from ..._support.types import Array, Indices
from ...data.logs import join_records
from ...data.names import Names
from ...data.preparation import Places, RawLogs, Span, is_marked, turns_to_take, without_turns
from ...data.rest import rest_inputs
from ...errors import DataError, InputError
from .clocks import JITTER, MOST_IRREGULAR, median, seconds_of
from .variables import Variable

# The longest gap that may be bridged, in typical steps. A longer step back in time starts another
# run.
LONG_GAP = 10.0
# A step is a gap if it exceeds this multiple of the steps' 90th percentile. That allows for one
# lost sample, and no more.
_SHORT_GAP = 2.5
_RARE = 0.1  # the share of a channel's samples that counts as rare
_COPIES = 5  # copies of the grid that are made on its way to windows, for the memory check


class Series(NamedTuple):
    """One run of one channel, at its own sample times."""

    times: Array  # in seconds, rising
    values: Array  # after a NaN, the value is unknown until the next sample
    logs_outages: bool = False  # if False, a NaN is only a row without a sample


class Sampling(NamedTuple):
    """How a channel was logged."""

    period: float  # the mean step, gaps aside
    longest: float  # the longest step that is not a gap
    is_even: bool
    on_change: bool  # it was logged only when it changed


class Gridded(NamedTuple):
    """Resampled logs, with the run that each record came from and notes for the user."""

    raw: RawLogs
    runs: list[int]  # the run that each record is a part of
    notes: list[str]


def gridded(
    runs: list[list[Series]],
    T: int | None,
    names: Names,
    is_timed: bool,
    dt: float | None,
    options: dict[str, Any],
) -> Gridded:
    """Resample the runs onto one even grid, whose step is `options["resample"]`.

    Each run has its channels in the order of `names`. If `is_timed`, the times are seconds, and any
    dt replaces the grid's step as the sample time. Otherwise the times count rows, which are dt
    apart.
    """
    labels, m, unit = sum(names, ()), len(names.u), 1.0 if is_timed else dt
    channels, notes = _blanked_and_unwrapped(runs, names, options)
    targets: list[list[Series]] = []
    if options.get("targets"):
        own_x = slice(m, m + len(names.x))
        labels, targets = names.u + names.y, channels[own_x]
        del channels[own_x]
    samplings = [_sampling(name, one) for name, one in zip(labels, channels, strict=True)]
    slowest = max(range(m, len(labels)), key=lambda k: samplings[k].period)
    step = _step(options["resample"], labels[slowest], samplings[slowest])
    step /= 1.0 if isinstance(options["resample"], str) else unit or 1.0
    fastest = min(one.period for one in samplings[m:])
    held = [k < m or one.on_change for k, one in enumerate(samplings)]
    longest = [
        math.inf if k < m and _only_on_change(one, own, fastest) else max(one.longest, step)
        for k, (one, own) in enumerate(zip(samplings, channels, strict=True))
    ]
    span = Span.of(options.get("span") or (None, None))
    pieces = [
        (run, *piece)
        for run, one in enumerate(channels[slowest])
        for piece in _stretches(one.times, longest[slowest], step, span, is_rows=not is_timed)
    ]
    rows = sum(count for *_, count in pieces)
    advice = "Resample at a longer step, or choose a span."
    check_memory(f"A grid of {rows:,} rows", _COPIES * rows * (len(runs[0]) + 1), advice)

    records, places, kept, begins = [], [], list[int](), []
    rest = None if options.get("rest") is None else rest_inputs(options["rest"], names)
    for run, start, count in pieces:
        table = np.empty((len(labels), count))
        for k, own in enumerate(channels):
            times, values = _near(own[run], start, start + count * step)
            if not len(times):
                table[k] = np.nan
                continue
            grid = start, step, step * (k < m)
            (hold if held[k] else nearest)(times, values, longest[k], grid, table[k])
        if len(whole := np.flatnonzero(~np.isnan(table.sum(axis=0)))) > 1:
            inside = slice(whole[0], whole[-1] + 1)
            places.append(start + step * np.arange(inside.start, inside.stop))
            table = table[:, inside]
            if targets:
                placed = [_in_nearest_rows(own[run], places[-1], step) for own in targets]
                table = np.vstack([table[:m], *placed, table[m:]])
            records.append(np.split(table.T, np.cumsum([m, len(names.x)]), axis=1))
            moved = _first_move([own[run] for own in channels[:m]], rest)
            is_whole = span.start <= channels[slowest][run].times[0]
            begins.append(kept[-1:] != [run] and is_whole and places[-1][0] <= moved + step)
            kept.append(run)
    if not records:
        raise _no_overlap(labels, channels, step, span)

    at = Places(np.concatenate(places), not is_timed)
    own_dt = dt if is_timed and dt else unit and float(f"{step * unit:.7g}")
    filled = tuple(
        (labels[k], one.period * (unit or 1.0))
        for k, one in enumerate(samplings)
        if not held[k] and one.period > (1 + JITTER) * step
    )
    again = functools.partial(_raw, runs, T, names, is_timed, dt)
    raw = RawLogs(
        join_records(records), T, own_dt, names, options, at, again, filled, np.array(begins)
    )
    notes.insert(0, _note(raw, labels, held, step, len(records) - len(set(kept))))
    return Gridded(raw, kept, notes)


def _first_move(inputs: list[Series], rest: Array | None) -> float:
    """Return the first time at which an input is logged away from its value at rest."""
    pairs = () if rest is None else zip(inputs, rest, strict=True)
    moves = (one.times[np.abs(one.values - value) > 0] for one, value in pairs)
    return min((times[0] for times in moves if len(times)), default=math.inf)


def _in_nearest_rows(series: Series, grid: Array, step: float) -> Array:
    """Return a column with each value in its nearest row, and NaN in the other rows.

    Of several values that are nearest to one row, the closest is kept.
    """
    times, values = _near(series, grid[0], grid[-1])
    positions = (times - grid[0]) / step
    rows, column = np.round(positions), np.full(len(grid), np.nan)
    usable = np.flatnonzero((rows >= 0) & (rows < len(grid)) & ~np.isnan(values))
    usable = usable[np.argsort(np.abs(positions - rows)[usable], kind="stable")]
    filled, closest = np.unique(rows[usable].astype(np.int64), return_index=True)
    column[filled] = values[usable[closest]]
    return column


def roughly_gridded(runs: list[list[Series]], labels: list[str]) -> tuple[Array, Array, list[int]]:
    """Hold every channel on a grid at the median channel's rate, for inspection only.

    Return the times, the values as (channel, time), and the rows that follow a gap.
    """
    channels = [[_samples(one, None) for one in own] for own in zip(*runs, strict=True)]
    samplings = [_sampling(name, one) for name, one in zip(labels, channels, strict=True)]
    if not (order := [k for k in np.argsort([s.period for s in samplings]) if samplings[k].period]):
        raise DataError("No channel has two samples.")
    step, longest, *_ = samplings[middle := order[(len(order) - 1) // 2]]
    times, tables = [], []
    for run, one in enumerate(channels[middle]):
        for start, count in _stretches(one.times, longest, step, Span(), is_rows=False):
            tables.append(table := np.full((len(labels), count), np.nan))
            times.append(start + step * np.arange(count))
            for own, column in zip(channels, table, strict=True):
                if len((near := _near(own[run], start, start + count * step))[0]):
                    hold(*near, math.inf, (start, step, 0.0), column)
    if not times:
        raise _no_overlap(labels, channels, step, Span())
    return np.concatenate(times), np.hstack(tables), np.cumsum(list(map(len, times)))[:-1].tolist()


def _raw(*given: Any) -> RawLogs:
    return gridded(*given).raw


def _blanked_and_unwrapped(
    runs: list[list[Series]], names: Names, options: dict[str, Any]
) -> tuple[list[list[Series]], list[str]]:
    """Return the series as [channel][run] with `missing` and `unwrap` applied, and notes.

    A mark such as -999, or an angle's wrap, must go before resampling mixes it into its neighbours.
    """
    channels = [
        [_samples(one, options.get("missing")) for one in own] for own in zip(*runs, strict=True)
    ]
    turns, notes = turns_to_take(
        options.get("unwrap"), names, lambda k: np.concatenate([one.values for one in channels[k]])
    )
    for k, period in turns.items():
        channels[k] = [
            one._replace(values=without_turns(one.values, period)) for one in channels[k]
        ]
    return channels, notes


def _samples(series: Series, missing: Any) -> Series:
    """Return a series without the rows that hold no sample, and with NaN for `missing` marks."""
    times, values, logs_outages = series
    if not logs_outages and (blank := np.isnan(values)).any():
        times, values = times[~blank], values[~blank]
    if missing is not None:
        values = np.where(is_marked(values, missing), np.nan, values)
    return Series(times, values)


def _sampling(name: str, runs: Sequence[Series]) -> Sampling:
    """Return the sampling of a channel's slowest run, among those long enough to tell."""
    groups: Sequence[Sequence[Series]]
    groups = [[one] for one in runs if len(one.times) > LONG_GAP] or [runs]
    return max(_sampling_of(name, group) for group in groups)


def _sampling_of(name: str, runs: Sequence[Series]) -> Sampling:
    """Return the sampling that these runs of a channel show together."""
    steps = np.concatenate([np.diff(one.times) for one in runs])
    if len(steps) and steps.min() == 0:
        if np.mean(steps == 0) > MOST_IRREGULAR and len(steps) > LONG_GAP:
            raise DataError(
                f"{name!r} has several samples at most of its times, so they are too coarse to "
                "resample by, or several runs or channels are mixed. If the rows are even, pass "
                "time=False and dt= (--no-time --dt)."
            )
        steps = steps[steps > 0]
    if not len(steps):
        return Sampling(0.0, math.inf, False, True)
    places = [len(steps) // 2, int((1 - _RARE) * len(steps))]
    typical, long = np.partition(steps, places)[places]
    longest, near = (
        min(_SHORT_GAP * long, LONG_GAP * typical),
        np.abs(steps - typical) < 0.1 * typical,
    )
    is_even = len(steps) >= LONG_GAP and near.mean() > 1 - MOST_IRREGULAR
    period = steps.mean(where=steps < (1 + JITTER) * typical if is_even else steps <= longest)
    return Sampling(float(period), float(longest), is_even, not is_even and _is_quantised(runs))


def _changes(runs: Sequence[Series]) -> Array:
    """Return the absolute changes between successive values, near the start of each run."""
    changes = np.abs(np.concatenate([np.diff(one.values[:10_000]) for one in runs]))
    return changes[~np.isnan(changes)]


def _is_quantised(runs: Sequence[Series]) -> bool:
    """Return whether a channel looks quantised, and logged only when it changed.

    Such a channel often moves by its least step and yet hardly ever repeats a value.
    """
    moves = (changes := _changes(runs))[changes > 0]
    if len(moves) <= (1 - _RARE) * len(changes):
        return False
    return bool(np.mean(moves < 1.5 * moves.min()) > 3 * _RARE)


def _only_on_change(sampling: Sampling, runs: Sequence[Series], fastest: float) -> bool:
    """Return whether an input was logged only when it changed, so that it holds across any gap.

    `fastest` is the period of the fastest sensor.
    """
    is_sparse = not sampling.is_even and sampling.period > (1 + JITTER) * fastest
    return is_sparse and (
        len(changes := _changes(runs)) < LONG_GAP or np.mean(changes == 0) < _RARE
    )


def _step(given: Any, name: str, slowest: Sampling) -> float:
    """Return the grid's step: the one given or, for "auto", the slowest sensor's period."""
    if not slowest.period:
        raise DataError(f"{name!r} has fewer than two samples.")
    if not isinstance(given, str):
        return checks.positive_number("resample", given)
    if given != "auto":
        raise InputError(f"resample must be a sample time or 'auto'; found {given!r}.")
    if slowest.is_even:
        is_round = abs((short := float(f"{slowest.period:.4g}")) / slowest.period - 1) < 1e-7
        return short if is_round else slowest.period
    return float(f"{slowest.period:.2g}")


def _stretches(
    times: Array, longest: float, step: float, span: Span, is_rows: bool
) -> list[tuple[float, int]]:
    """Return the grid's start time and number of rows, for each stretch without a gap in `span`."""
    if not len(times):
        return []
    gaps = np.flatnonzero(np.diff(times) > longest)
    starts, stops = times[np.append(0, gaps + 1)], times[np.append(gaps, -1)]
    with np.errstate(over="ignore"):
        first = np.ceil(np.maximum(span.start - starts, 0) / step - ON_GRID)
        last = (np.minimum(stops, span.stop - 0.5 * is_rows) - starts) / step
        counts = np.minimum(np.floor(last + ON_GRID) + 1 - np.minimum(first, 1e30), 1e30)
    found = zip(starts + first * step, counts, strict=True)
    return [(float(start), int(count)) for start, count in found if count > 1]


def _near(series: Series, start: float, stop: float) -> tuple[Array, Array]:
    """Return the times and values from just before `start` to just after `stop`.

    If several samples have the same time, the last one is kept.
    """
    first, last = np.searchsorted(series.times, [start, stop])
    times, values = (one[max(first - 2, 0) : last + 2] for one in series[:2])
    if not (distinct := np.diff(times, append=np.inf) > 0).all():
        times, values = times[distinct], values[distinct]
    return np.array(times), np.array(values)


def _no_overlap(
    labels: Sequence[str], channels: list[list[Series]], step: float, span: Span
) -> DataError:
    """Return the error for channels that have too little time in common."""
    times = (np.concatenate([one.times for one in runs]) for runs in channels)
    ranges = (
        f"{name!r} from {own.min():.9g} to {own.max():.9g}" if len(own) else f"{name!r} nowhere"
        for name, own in zip(labels, times, strict=True)
    )
    return DataError(
        f"No two steps of {step:g}{' within the span' if span != Span() else ''} have all of the "
        f"channels. There are samples of {', '.join(ranges)}."
    )


def _note(raw: RawLogs, labels: Sequence[str], held: list[bool], step: float, gaps: int) -> str:
    """Return the note that tells the user how each channel was resampled."""
    grid = f"a grid of {raw.dt:g} s" if raw.dt else f"one sample in {step:g} rows"
    parts = [f"Resampled to {grid}, with {len(raw.logs.signals[0]):,} rows"]
    for wanted, words in ((True, "held"), (False, "taken from the nearest sample")):
        if own := [name for name, one in zip(labels, held, strict=True) if one == wanted]:
            parts.append(f"{words}: {named(own)}")
    if gaps:
        parts.append(f"{gaps:,} gap(s) were not bridged")
    if raw.filled:
        parts.append(f"filled in between samples: {named([name for name, _ in raw.filled])}")
    return "; ".join(parts) + "."


def series_of(
    columns: Sequence[tuple[Variable, Array]],
    clocks: Sequence[Variable | None],
    groups: list[Indices] | None,
) -> tuple[list[list[Series]], list[str]]:
    """Return the channels as series, indexed [run][channel], and notes on any guessed unit.

    `columns` holds each channel's variable and values, `clocks` its clock, and `groups` the rows of
    each run, if they are known. Without clocks, the times count rows.
    """
    longest = max(len(values) for _, values in columns)
    if any(clocks) and not all(clocks):
        name = next(v.name for (v, _), clock in zip(columns, clocks, strict=True) if not clock)
        raise InputError(f"{name!r} has no times to resample it by. Name them with time= (--time).")
    distinct = list(dict.fromkeys(clock for clock in clocks if clock))
    seconds, notes = seconds_of(distinct) if distinct else ([np.arange(longest, dtype=float)], [])
    keys: Sequence[Variable | None] = distinct
    times = dict(zip(keys or [None], seconds, strict=True))
    for (variable, values), clock in zip(columns, clocks, strict=True):
        size = sum(map(len, groups)) if groups else len(times[clock])
        if len(times[clock]) != size or size - len(values) not in (0, 1):
            raise InputError(
                f"{variable.name!r} and its times or runs differ in length. Name the time column "
                "with time= (--time)."
            )
    rows = {clock: _runs(own, groups) for clock, own in times.items()}
    if len({len(own) for own in rows.values()}) > 1:
        raise DataError(
            "The channels' clocks do not restart together, so their runs cannot be matched. Give "
            "each run a file of its own."
        )
    found = []
    for (variable, values), clock in zip(columns, clocks, strict=True):
        if len(values) < len(times[clock]):
            values = np.append(values, np.nan)
        found.append(
            [Series(times[clock][k], values[k], variable.logs_outages) for k in rows[clock]]
        )
    return [list(run) for run in zip(*found, strict=True)], notes


def _runs(times: Array, groups: list[Indices] | None) -> list[Indices | slice]:
    """Return the rows of each run, in order of time. Only a long step back is a restart."""
    if not groups and np.all(np.diff(times) >= 0):
        return [slice(None)]
    runs: list[Indices | slice] = []
    for rows in groups or [np.arange(len(times))]:
        rows = rows[np.isfinite(times[rows])]
        rows = rows[::-1] if median(np.diff(times[rows])) < 0 else rows
        steps = np.diff(times[rows])
        for own in np.split(rows, np.flatnonzero(steps < -LONG_GAP * median(steps[steps > 0])) + 1):
            runs.append(own[np.argsort(times[own], kind="stable")])
    return runs
