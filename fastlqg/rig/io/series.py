"""Give each chosen channel its own sample times in seconds, and match the channels run by run.

Runs go by the labels in the run columns. Only where there are none is a clock's restart the start
of another run, and those runs are matched in their order. The result is ready for `resample.py`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._support.text import named
from ..._support.types import Array, Indices, Mask
from ...errors import DataError, InputError
from .calendars import check_calendars, days_apart
from .clocks import median, seconds_of
from .variables import Variable

# The longest gap that may be bridged, in typical steps. A longer step back in time starts another
# run.
LONG_GAP = 10.0

Rows: TypeAlias = Indices | slice
Groups: TypeAlias = dict[str, Indices]  # the rows of each run, by its label


class Series(NamedTuple):
    """One run of one channel, at its own sample times."""

    times: Array  # in seconds, rising
    values: Array
    logs_outages: bool = False  # if True, a NaN is unknown until the next sample; else no sample

    def samples(self) -> "Series":
        """Return the series without the rows that hold no sample."""
        if self.logs_outages or not (blank := np.isnan(self.values)).any():
            return self
        return Series(self.times[~blank], self.values[~blank], True)


class _Timed(NamedTuple):
    """One clock, in seconds."""

    clock: Variable | None
    name: str  # of a channel that it times
    times: Array
    groups: Groups | None


def series_of(
    columns: Sequence[tuple[Variable, Array]],
    clocks: Sequence[Variable | None],
    groups: Sequence[Groups | None],
) -> tuple[list[list[Series]], list[str]]:
    """Return the channels as series, indexed [run][channel], and notes for the user.

    `columns` holds each channel's variable and values, `clocks` its clock, and `groups` its runs,
    if they are labelled. Without clocks, the times count rows.
    """
    if any(clocks) and not all(clocks):
        name = next(v.name for (v, _), clock in zip(columns, clocks, strict=True) if not clock)
        raise InputError(f"{name!r} has no times to resample it by. Name them with time= (--time).")
    first = {clock: clocks.index(clock) for clock in clocks}
    names = {clock: columns[k][0].name for clock, k in first.items() if clock}
    notes, longest = check_calendars(names), max(len(values) for _, values in columns)
    seconds, doubts = seconds_of(list(names)) if names else ([np.arange(longest, dtype=float)], [])
    timed = [
        _Timed(clock, columns[k][0].name, times, groups[k])
        for (clock, k), times in zip(first.items(), seconds, strict=True)
    ]
    which = [list(first).index(clock) for clock in clocks]
    for (variable, values), one in zip(columns, (timed[k] for k in which), strict=True):
        size = sum(map(len, one.groups.values())) if one.groups else len(one.times)
        if len(one.times) != size or size - len(values) not in (0, 1):
            raise InputError(
                f"{variable.name!r} and its times or runs differ in length. Name the time column "
                "with time= (--time)."
            )
    runs = _matched(timed, notes)
    times = _on_one_day(timed, runs, notes)
    found = []
    for (variable, values), k in zip(columns, which, strict=True):
        if len(values) < len(timed[k].times):
            values = np.append(values, np.nan)
        picked, at = [rows[k] for rows in runs], [own[k] for own in times]
        logs_outages = variable.logs_outages or len(variable.unread) > 0
        if logs_outages and not variable.logs_outages:
            # A damaged cell held a sample, so the value before it must not be held on.
            is_sample = ~np.isnan(values) | np.isin(np.arange(len(values)), variable.unread)
            at = [own[is_sample[rows]] for own, rows in zip(at, picked, strict=True)]
            picked = [np.arange(len(values))[rows][is_sample[rows]] for rows in picked]
        series = [Series(own, values[r], logs_outages) for own, r in zip(at, picked, strict=True)]
        unsure = getattr(timed[k].clock, "unsure", None)
        if unsure is not None and (count := np.count_nonzero(unsure & ~np.isnan(values))):
            series = [_without(one, unsure[own]) for one, own in zip(series, picked, strict=True)]
            notes.append(
                f"{count:,} sample(s) of {variable.name!r} could be from either pass through the "
                "hour that daylight saving repeats, so its value is unknown there."
            )
        if count := np.count_nonzero(~np.isnan(values[~np.isfinite(timed[k].times)])):
            notes.append(
                f"{count:,} sample(s) of {variable.name!r} have no time, and were left out."
            )
        found.append(series)
    return [list(run) for run in zip(*found, strict=True)], doubts + notes


def _without(series: Series, is_unsure: Mask) -> Series:
    """Return a series that is unknown from the first of its samples in a repeated hour to the last.

    The first may be from the hour's first pass, and the last from its second.
    """
    is_sample = ~np.isnan(series.values) | series.logs_outages
    times, values = series.times[is_sample], series.values[is_sample]
    is_unsure = is_unsure[is_sample]
    before, after = np.append(False, is_unsure[:-1]), np.append(is_unsure[1:], False)
    first, last, sure = is_unsure & ~before, is_unsure & ~after, ~is_unsure
    times = np.concatenate([times[sure], times[first], times[last] + 3600])
    values = np.concatenate([values[sure], np.nan * values[first], values[last]])
    return Series(times[order := np.argsort(times, kind="stable")], values[order], True)


def _matched(timed: list[_Timed], notes: list[str]) -> list[list[Rows]]:
    """Return the rows of each run on each clock, as [run][clock], and append to `notes`."""
    labelled = [one.groups for one in timed if one.groups]
    labels = list(dict.fromkeys(label for groups in labelled for label in groups))
    common = [label for label in labels if all(label in groups for groups in labelled)]
    for one in timed:
        if one.groups and (absent := [label for label in labels if label not in one.groups]):
            text = f"{one.name!r} has no sample in run(s) {named(list(map(repr, absent)))}"
            if not common:
                raise DataError(f"No run has all of the channels: {text}. Label the runs alike.")
            notes.append(f"{text}, which were left out.")
    if labelled and len(labelled) < len(timed):
        _check_unlabelled(timed, common)
    runs = []
    for label in common or [""]:
        rows = [one.groups[label] if one.groups else None for one in timed]
        runs += (found := _between_restarts(timed, rows, label))
        if len(found) > 1 and len(timed) > 1:
            notes.append(
                "The clocks restart, and no run column labels those runs, so they were matched in "
                "their order."
            )
    return runs


def _check_unlabelled(timed: list[_Timed], labels: list[str]) -> None:
    """Refuse channels without a run column beside some with one, if the runs overlap."""
    having, lacking = (next(one for one in timed if bool(one.groups) == has) for has in (1, 0))
    assert having.groups
    times = (having.times[having.groups[label]] for label in labels)
    extents = sorted((np.fmin.reduce(own), np.fmax.reduce(own)) for own in times)
    if any(later[0] < earlier[1] for earlier, later in pairwise(extents)):
        raise DataError(
            f"{having.name!r} has runs that overlap in time, but {lacking.name!r} has no run "
            "column to match them by. Give every file a run column."
        )


def _between_restarts(
    timed: list[_Timed], labelled: list[Indices | None], label: str
) -> list[list[Rows]]:
    """Split the rows of one label at the clocks' restarts, and sort each part by time.

    Only a long step back is a restart. An input that is logged on change has long steps, so the
    fastest clock says what is long. If the clocks then disagree, each one's own steps do.
    """
    pairs = list(zip(timed, labelled, strict=True))
    whole: list[Rows] = [slice(None) if rows is None else rows for rows in labelled]
    if all(_rises(one.times[rows]) for one, rows in zip(timed, whole, strict=True)):
        return [whole]
    forwards, steps = [], []
    for one, given in pairs:
        rows = np.arange(len(one.times)) if given is None else given
        rows = rows[np.isfinite(one.times[rows])]
        own = np.diff(one.times[rows])
        is_reversed = np.sum(own < 0) > max(int(np.sum(own > 0)), 1)
        forwards.append(rows[::-1] if is_reversed else rows)
        steps.append(-own[::-1] if is_reversed else own)
    typical = [median(own[own > 0]) for own in steps]
    fastest = [min(filter(None, typical), default=0.0)] * len(timed)
    wraps = any(one.clock and one.clock.wraps for one in timed)
    for scales in (fastest, fastest if wraps else typical):
        parts = [
            np.split(rows, np.flatnonzero(own < -LONG_GAP * scale) + 1)
            for rows, own, scale in zip(forwards, steps, scales, strict=True)
        ]
        if len(set(map(len, parts))) == 1:
            return [
                [
                    rows[np.argsort(one.times[rows], kind="stable")]
                    for one, rows in zip(timed, run, strict=True)
                ]
                for run in zip(*parts, strict=True)
            ]
    counts = (f"{len(own) - 1} for {one.name!r}" for one, own in zip(timed, parts, strict=True))
    raise DataError(
        f"The channels' clocks do not restart together{f' in run {label!r}' * bool(label)}, so "
        f"their runs cannot be matched: the restarts number {', '.join(counts)}. Label the runs "
        "in a run column, or give each a file of its own."
        + " A time of day also seems to restart after a pause of over 12 hours, so add the dates."
        * wraps
    )


def _rises(times: Array) -> bool:
    return bool(
        (times[1:] >= times[:-1]).all() and np.isfinite(times[:: len(times) - 1 or 1]).all()
    )


def _on_one_day(timed: list[_Timed], runs: list[list[Rows]], notes: list[str]) -> list[list[Array]]:
    """Return each run's times as [run][clock], with times of day moved to the same day."""
    times = [[one.times[own] for one, own in zip(timed, rows, strict=True)] for rows in runs]
    families: dict[Any, list[int]] = {}  # the clocks that have counted the days together
    for k, one in enumerate(timed):
        if one.clock and one.clock.wraps:
            families.setdefault(one.clock.shared or one.clock, []).append(k)
    if len(families) < 2:
        return times
    for run in times:
        extents = {
            clock: (min(own[0] for own in filled), max(own[-1] for own in filled))
            for clock, members in families.items()
            if (filled := [run[k] for k in members if len(run[k])])
        }
        for clock, extent in extents.items():
            longest = max(extents, key=lambda one: extents[one][1] - extents[one][0])
            if clock is longest:
                continue
            names = timed[families[clock][0]].name, timed[families[longest][0]].name
            shift, is_doubtful = days_apart(extent, extents[longest], clock.wraps, names)
            for k in families[clock]:
                run[k] = run[k] + shift
            notes += [
                f"The times of {names[0]!r} and {names[1]!r} have no date. They were matched on "
                "the day, or hour, on which they overlap most."
            ] * is_doubtful
    first = min((own[0] for run in times for own in run if len(own)), default=0.0)
    return [[own - first for own in run] for run in times]
