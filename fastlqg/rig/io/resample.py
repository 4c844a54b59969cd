"""Resample channels that have their own sample times onto one even grid.

`gridded` lays a grid over each stretch in which the slowest sensor has no gap, and fills it:

- An input is held (zero-order hold), and averaged over each step of the grid.
- A sensor that was logged only when it changed is held.
- Any other sensor takes its nearest sample, moved along the slope between that sample's
  neighbours. Unlike linear interpolation, this does not average the sensor's noise away.
- A filter's target is not filled in. Each of its values goes to the nearest row.

No long gap is bridged, and a note counts the rows that are lost, by their causes.
"""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.resample import ON_GRID, hold, nearest
from ..._support import checks
from ..._support.resources import check_memory
from ..._support.text import named
from ..._support.types import Array
from ...data.logs import join_records
from ...data.names import Names
from ...data.preparation import LoggedChannel, Places, RawLogs, Span, is_selective, selected
from ...data.rest import rest_inputs
from ...errors import DataError, InputError
from .clocks import JITTER
from .sampling import Sampling, contradicted, rarely_repeats, sampling_of
from .series import Series

_NEIGHBOURS = 2  # samples beyond each end of a span that the grid's rows within it depend on
_COPIES = 5  # copies of the grid that are made on its way to windows, for the memory check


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
    channels, repairs = _selected(runs, names, is_timed, options)
    targets: list[list[Series]] = []
    if options.get("targets"):
        own_x = slice(m, m + len(names.x))
        labels, targets = names.u + names.y, channels[own_x]
        del channels[own_x]
    plan = _Plan.of(labels, channels, m, options, unit)
    step, slowest, span = plan.step, plan.slowest, plan.span
    pieces = [
        (run, *piece)
        for run, one in enumerate(channels[slowest])
        for piece in _stretches(one.times, plan.longest[slowest], step, span, is_rows=not is_timed)
    ]
    rows = sum(count for *_, count in pieces)
    advice = "Resample at a longer step, or choose a span."
    check_memory(f"A grid of {rows:,} rows", _COPIES * rows * (len(runs[0]) + 1), advice)

    records, places, kept, begins = [], [], list[int](), []
    rest = None if options.get("rest") is None else rest_inputs(options["rest"], names)
    for run, start, count in pieces:
        table = plan.filled([own[run] for own in channels], start, count)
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
        whole_log = _selected(runs, names, is_timed, {})[0]
        raise _no_overlap(sum(names, ()), whole_log, step, span)

    at = Places(np.concatenate(places), not is_timed)
    own_dt = dt if is_timed and dt else unit and float(f"{step * unit:.7g}")
    filled = tuple(
        (labels[k], one.period * (unit or 1.0))
        for k, one in enumerate(plan.samplings)
        if not plan.held[k] and one.period > (1 + JITTER) * step
    )
    again = functools.partial(_raw, runs, T, names, is_timed, dt)
    # The grid's own note counts its empty rows, and by their causes, so they are no blanks.
    logs = join_records(records)._replace(blanks=0)
    raw = RawLogs(logs, T, own_dt, names, options, at, again, filled, np.array(begins))
    raw = raw._replace(notes=tuple(repairs))
    return Gridded(raw, kept, [_note(raw, labels, plan.held, step), *plan.notes(channels)])


@dataclasses.dataclass
class _Plan:
    """How each channel is put on the grid, and a count of the rows that were lost, by cause."""

    labels: Sequence[str]
    m: int  # the number of inputs, which come first
    samplings: list[Sampling]
    slowest: int  # the sensor whose samples the grid follows
    step: float
    span: Span
    held: list[bool]
    longest: list[float]  # each channel's longest step that is not a gap
    busy: list[int]  # inputs that hold through pauses, unless the measurements contradict that
    lost: Counter[str] = dataclasses.field(default_factory=Counter)
    paused: Counter[str] = dataclasses.field(default_factory=Counter)  # rows held, by input

    @classmethod
    def of(
        cls,
        labels: Sequence[str],
        channels: list[list[Series]],
        m: int,
        options: dict[str, Any],
        unit: float | None,
    ) -> "_Plan":
        samplings = [sampling_of(name, one) for name, one in zip(labels, channels, strict=True)]
        slowest = max(range(m, len(labels)), key=lambda k: samplings[k].period)
        step = _step(options["resample"], labels[slowest], samplings[slowest])
        step /= 1.0 if isinstance(options["resample"], str) else unit or 1.0
        fastest = min(one.period for one in samplings[m:])
        longest, busy = [max(one.longest, step) for one in samplings], []
        for k, one in enumerate(samplings[:m]):
            never_repeats = rarely_repeats(channels[k], channels[:m])
            is_sporadic = not one.is_even and not 0 < one.period <= (1 + JITTER) * fastest
            if never_repeats or is_sporadic:
                longest[k] = math.inf
                busy += [] if never_repeats and is_sporadic else [k]
        held = [k < m or one.on_change for k, one in enumerate(samplings)]
        span = Span.of(options.get("span") or (None, None))
        return cls(labels, m, samplings, slowest, step, span, held, longest, busy)

    def filled(self, run: list[Series], start: float, count: int) -> Array:
        """Return `count` rows of the grid from `start`, as (channel, time). NaN is unknown."""
        table, step = np.full((len(run), count), np.nan), self.step
        near = [_near(one, start, start + count * step) for one in run]
        for k, (times, values) in enumerate(near):
            if len(times):
                grid = start, step, step * (k < self.m)
                (hold if self.held[k] else nearest)(times, values, self.longest[k], grid, table[k])
        is_lost = np.zeros(count, bool)
        for k, column in enumerate(table if np.isnan(table).any() else ()):
            if len(rows := np.flatnonzero(np.isnan(column) & ~is_lost)):
                self._count(k, run[k], start + step * rows)
                is_lost[rows] = True
        for k in (k for k in self.busy if len(near[k][0])):
            times, longest = near[k][0], max(self.samplings[k].longest, step)
            if max(np.diff(times).max(initial=0), start + count * step - times[-1]) > longest:
                hold(times, 0 * times, longest, (start, step, step), logged := np.empty(count))
                is_paused = (np.isnan(logged) & ~is_lost) | (
                    start + step * np.arange(count) > times[-1] + longest
                )
                is_outage = contradicted(table[: self.m], table[self.m :], is_paused)
                table[k, is_outage] = np.nan
                cause = f"in pauses of {self.labels[k]!r}, in which the measurements show it moved"
                self.lost[cause] += int(np.sum(is_outage & ~is_lost))
                self.paused[self.labels[k]] += int(np.sum(is_paused & ~is_outage & ~is_lost))
                is_lost |= is_outage
        return table

    def _count(self, k: int, series: Series, times: Array) -> None:
        """Count the rows at these times, in which channel k is unknown, by their causes."""
        name, blanks = repr(self.labels[k]), np.pad(np.isnan(series.values), 2)
        after = np.searchsorted(series.times, times + ON_GRID * self.step)
        causes = {
            f"before the first sample of {name}": after == 0,
            f"where {name} is blank or marked as missing": sum(blanks[after + j] for j in range(4)),
            f"after the last sample of {name}": after == len(series.times),
            f"in gaps of {name}": after >= 0,
        }
        first = np.argmax(np.array(list(causes.values()), bool), axis=0)
        self.lost.update(dict(zip(causes, np.bincount(first, minlength=4).tolist(), strict=True)))

    def _rows(self, durations: Any) -> int:
        """Return the number of whole steps in these durations."""
        return int(np.sum(np.floor(np.minimum(durations, 1e15 * self.step) / self.step + ON_GRID)))

    def notes(self, channels: list[list[Series]]) -> list[str]:
        """Return the notes on every loss of rows, and on the pauses that were held through."""
        lost, name = self.lost.copy(), repr(self.labels[self.slowest])
        for run in zip(*channels, strict=True):
            if _is_covered(run, self.slowest, self.longest[self.slowest]):
                continue
            # The grid has no rows where the slowest sensor has no samples, but others may have.
            pairs = zip(run, self.longest, strict=True)
            ends = [one.times[[0, -1]] for one, most in pairs if len(one.times) and most < math.inf]
            if not ends:
                continue
            first, last = np.clip([np.min(ends), np.max(ends)], *self.span)
            if not len(times := np.clip(run[self.slowest].times, *self.span)):
                lost[f"in runs without a sample of {name}"] += self._rows(last - first) + 1
                continue
            gaps = (steps := np.diff(times))[steps > self.longest[self.slowest]]
            lost[f"before the first sample of {name}"] += self._rows(times[0] - first)
            lost[f"after the last sample of {name}"] += self._rows(last - times[-1])
            lost[f"in gaps of {name}"] += self._rows(gaps - self.step / 2)
        causes = [f"{count:,} {cause}" for cause, count in lost.most_common() if count > 0]
        notes = [f"Rows that were lost: {'; '.join(causes)}."] * bool(causes)
        for label, own in zip(self.labels, channels, strict=True):
            if count := sum(np.count_nonzero(one.times[1:] == one.times[:-1]) for one in own):
                notes.append(
                    f"{count:,} sample(s) of {label!r} were left out, as their times repeat."
                )
        return notes + [
            f"{label!r} was taken as logged on change, and held through pauses of {count:,} rows."
            for label, count in (+self.paused).items()
        ]


def _is_covered(run: Sequence[Series], slowest: int, longest: float) -> bool:
    """Return whether the slowest sensor has no gap, and spans the times of all other channels."""
    if not all(len(one.times) for one in run):
        return False
    times = run[slowest].times
    is_widest = all(times[0] <= one.times[0] and one.times[-1] <= times[-1] for one in run)
    return is_widest and not (times[1:] - times[:-1] > longest).any()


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
    channels = [[one.samples() for one in own] for own in zip(*runs, strict=True)]
    samplings = [sampling_of(name, one) for name, one in zip(labels, channels, strict=True)]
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


def _selected(
    runs: list[list[Series]], names: Names, is_timed: bool, options: dict[str, Any]
) -> tuple[list[list[Series]], list[str]]:
    """Return the series as [channel][run] with `span`, `missing` and `unwrap` applied, and notes.

    A mark such as -999, or an angle's wrap, must go before resampling mixes it into its neighbours.
    """
    channels = [[one.samples() for one in own] for own in zip(*runs, strict=True)]
    if not is_selective(options):
        return channels, []
    joined = [
        LoggedChannel(
            np.concatenate([one.values for one in own]),
            Places(np.concatenate([one.times for one in own]), not is_timed),
            np.repeat(np.arange(len(own)), [len(one.times) for one in own]),
        )
        for own in channels
    ]
    kept, notes = selected(joined, names, options, _NEIGHBOURS)
    for k, (samples, (rows, values)) in enumerate(zip(joined, kept, strict=True)):
        assert samples.places is not None
        edges = np.searchsorted(samples.runs[rows], np.arange(1, len(runs)))
        parts = np.split(samples.places.values[rows], edges), np.split(values, edges)
        channels[k] = [Series(*one, True) for one in zip(*parts, strict=True)]
    return channels, notes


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
    if not (rises := times[1:] > times[:-1]).all():
        distinct = np.append(rises, True)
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


def _note(raw: RawLogs, labels: Sequence[str], held: list[bool], step: float) -> str:
    """Return the note that tells the user how each channel was resampled."""
    grid = f"a grid of {raw.dt:g} s" if raw.dt else f"one sample in {step:g} rows"
    parts = [f"Resampled to {grid}, with {len(raw.logs.signals[0]):,} rows"]
    for wanted, words in ((True, "held"), (False, "taken from the nearest sample")):
        if own := [name for name, one in zip(labels, held, strict=True) if one == wanted]:
            parts.append(f"{words}: {named(own)}")
    if raw.filled:
        parts.append(f"filled in between samples: {named([name for name, _ in raw.filled])}")
    return "; ".join(parts) + "."
