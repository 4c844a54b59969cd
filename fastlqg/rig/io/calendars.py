"""Put clocks that show dates or times of day on one axis, or refuse if that would be a guess.

- Dates without a time zone repeat an hour when daylight saving ends. `unfold_repeated_hours` turns
  them into elapsed time.
- Such dates cannot be matched with dates that have a zone, nor either kind with times of day.
  `check_calendars` refuses them.
- Times of day do not say which day it is. `days_apart` chooses the day on which two clocks overlap
  most.
"""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from ..._support.types import Array, Indices, Mask
from ...data.logs import stretches
from ...errors import DataError
from .clocks import calendars_of, median
from .variables import LOCAL, OF_DAY, ZONED, Contents, Variable

_HOUR = 3600.0
# The months in which daylight saving ends in either hemisphere, and the hours that it repeats.
_MONTHS, _HOURS, _SUNDAY = (3, 4, 9, 10, 11), (23, 0, 1, 2, 3), 6
_FEWEST_IN_HOUR = 3  # the fewest samples that show how a clock passed through an hour


def unfold_repeated_hours(files: Sequence[Contents]) -> None:
    """Make the files' local dates rise through the end of daylight saving, in place.

    One clock that shows the repeated hour is enough, since an input that is logged on change may
    not show it. Where the order of the rows does not tell the hour's two passes apart, the rows are
    marked `unsure`.
    """
    found = {
        clock: contents
        for contents in files
        for variable in contents.variables
        for clock in (variable, variable.clock)
        if clock and clock.calendar == LOCAL and clock.is_vector and not clock.problem
    }
    walls = {clock: _wall_time(clock) for clock in found}
    hours = sorted({hour for _, wall in walls.values() for hour in _repeated_hours(wall)})
    for clock, (rows, wall) in walls.items() if hours else ():
        values, clock.unsure = np.array(clock.values, float).ravel(), np.zeros(clock.size, bool)
        for hour in hours:
            is_later, is_unsure = _passes(wall, hour, found[clock].label)
            values[rows[is_later]] += _HOUR
            clock.unsure[rows[is_unsure]] = True
        clock.values = values.reshape(clock.shape)
    files[0].notes += [
        f"The hour from {_date(hour):%Y-%m-%d %H:%M} comes twice, as at the end of daylight "
        "saving. Its second pass and all later times were moved on by an hour."
        for hour in hours
    ]


def _wall_time(clock: Variable) -> tuple[Indices, Array]:
    """Return the rows that have a time, oldest first, and their seconds since 1970."""
    wall = clock.read().ravel() + clock.origin
    rows = np.flatnonzero(np.isfinite(wall))
    steps = np.diff(wall[rows[:1000]])
    rows = rows[::-1] if median(steps[steps != 0]) < 0 else rows
    return rows, wall[rows]


def _date(seconds: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(np.clip(seconds, 0, 1e11)))


def _repeated_hours(wall: Array) -> Iterable[float]:
    """Return the start of each hour that a clock passes twice, at a time when clocks are put back.

    Either the clock steps back by about an hour within it or, if the rows were sorted by the clock,
    the hour has twice as many rows as its neighbours.
    """
    steps, found = np.diff(wall), []
    if (back := np.flatnonzero(steps < 0)).size and (steps > 0).any():
        usual = np.quantile(steps[steps > 0], 0.9)
        starts = wall[back] // _HOUR * _HOUR
        found = starts[(wall[back + 1] >= starts) & (steps[back] + _HOUR <= 2.5 * usual)].tolist()
    if len(wall) and 2 * _HOUR < np.ptp(wall) < 1e6 * _HOUR:
        first = wall.min() // _HOUR
        counts = np.bincount((wall / _HOUR - first).astype(np.int64))
        before, own, after = counts[:-2], counts[1:-1], counts[2:]
        is_double = (before >= _FEWEST_IN_HOUR) & (np.abs(own - 2 * before) <= 0.2 * before)
        starts = _HOUR * (
            first + 1 + np.flatnonzero(is_double & (abs(own - 2 * after) <= own / 10))
        )
        found += [start for start in starts if _date(start + _HOUR).weekday() == _SUNDAY]
    return [
        start
        for start in set(found)
        if _date(start).month in _MONTHS and _date(start).hour in _HOURS and np.ptp(wall) >= _HOUR
    ]


def _passes(wall: Array, hour: float, label: str) -> tuple[Mask, Mask]:
    """Return masks of the rows after the first pass through an hour, and of those in doubt."""
    is_later, is_unsure = wall >= hour + _HOUR, np.zeros(len(wall), bool)
    for start, stop in stretches((wall >= hour) & ~is_later):
        steps = np.diff(wall[start:stop])
        if len(steps) and steps.min() < 0:
            is_later[start + steps.argmin() + 1 : stop] = True
            continue
        around = np.diff(wall[max(start - 1, 0) : stop + 1])
        is_whole = len(around) == stop - start + 1 > _FEWEST_IN_HOUR
        if is_whole and np.ptp(around) < 0.1 * around.min():
            raise DataError(
                f"The clock of {label} passes once through the hour from "
                f"{_date(hour):%Y-%m-%d %H:%M}, but another repeats it, as at the end of daylight "
                "saving. They are in different time zones. Write the times in UTC, or with their "
                "zones, as in 08:00:00+01:00."
            )
        is_unsure[start:stop] = True
    return is_later, is_unsure


def check_calendars(clocks: dict[Variable, str]) -> list[str]:
    """Refuse clocks whose times cannot be compared, and return notes on any assumption.

    Each clock maps to the name of a channel that it times.
    """
    if len(clocks) < 2:
        return []
    kinds = dict(zip(calendars_of(list(clocks)), clocks.values(), strict=True))
    if len(kinds) < 2:
        return []
    said = ", but ".join(f"{name!r} has {kind or 'plain numbers'}" for kind, name in kinds.items())
    starts = [np.fmin.reduce(clock.values) for clock in clocks if clock.wraps]
    if kinds.keys() == {OF_DAY, ""} and max(starts) < _HOUR:  # such times may be elapsed ones
        return [f"For times, {said}. The numbers were taken to count from 00:00:00."]
    remedy = (
        "The zone of the local times is unknown, so they could be hours apart. Write all times "
        "with their zones, as in 08:00:00+01:00, or all without."
        if kinds.keys() == {ZONED, LOCAL}
        else "They do not count from the same day or zone. Write all times in one form."
    )
    raise DataError(f"The channels cannot be matched by time: {said}. {remedy}")


def days_apart(
    own: tuple[float, float], other: tuple[float, float], period: float, names: tuple[str, str]
) -> tuple[float, bool]:
    """Return the whole days to add to one clock, in seconds, and whether others would overlap too.

    `own` and `other` are two clocks' first and last times, and `period` is a day, or an hour for
    clocks that show only minutes. The shift is the one that gives the longest overlap. If several
    do, it is the one under which the clocks start together, and failing that an error.
    """
    first, last = (other[0] - own[1]) // period, (other[1] - own[0]) // period + 1
    shifts = period * np.arange(first, last + 1)
    overlaps = np.minimum(own[1] + shifts, other[1]) - np.maximum(own[0] + shifts, other[0])
    best = shifts[overlaps >= overlaps.max() - period / 24]
    shift = best[np.abs(own[0] + best - other[0]).argmin()]
    if len(best) > 1 and abs(own[0] + shift - other[0]) > period / 24:
        raise DataError(
            f"The times of {names[0]!r} and {names[1]!r} have no date, and would match as well on "
            f"another {'day' if period > _HOUR else 'hour'}. Write them with their dates."
        )
    return float(shift), bool(np.sum(overlaps > 0) > 1)
