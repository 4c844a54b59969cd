"""What a time column says: its unit, the sample time, and where a record breaks into runs."""

import functools
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array, Indices
from ..data.names import fold, without_unit
from ..errors import FileFormatError
from .variables import Variable

_SECONDS = {
    unit: seconds
    for seconds, units in (
        (1e-9, "ns nsec nanos nanoseconds"),
        (1e-6, "us \u03bcs usec micros microseconds"),
        (1e-3, "ms msec msecs millis milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hrs hours"),
        (86400.0, "d day days"),
    )
    for unit in units.split()
}
_GUESSES = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_EPOCH = 1e9, 4e9  # seconds since 1970, in this century
_SPREADSHEET_ORIGIN = -25569 * 86400.0
_ENOUGH_STAMPS = 1000  # to tell their unit by
DT_OVERRIDES = "dt= (--dt) overrides it."
JITTER = 0.5  # of a sample time, either way
MOST_IRREGULAR = 0.2


class SampleTimes(NamedTuple):
    dt: float | None
    origin: str  # of dt, in words
    pieces: list[tuple[int, slice]]  # a record's number, and the rows of one unbroken run in it
    notes: list[str]


def median(values: Array) -> float:
    """The upper one, at a tenth of `np.median`'s fixed cost; 0 of nothing."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def stamps_of(variable: Variable) -> Array:
    if variable.problem:
        raise FileFormatError(
            f"The time column {variable.name!r} cannot be used: {variable.problem}. To do "
            "without it, pass time=False (--no-time)."
        )
    return variable.read().ravel()


def split_at_gaps(times: list[Array], clock: Variable) -> SampleTimes:
    with np.errstate(invalid="ignore", over="ignore"):
        steps = [stamps[1:] - stamps[:-1] for stamps in times]
        known = steps[0] if len(steps) == 1 else np.concatenate(steps)
        if len(known) and 0 < known.max() < (1 + JITTER) * (typical := known.min()):
            breaks, regular = [known[:0]] * len(times), known  # as in most logs
        else:
            typical, breaks, regular = _irregular(times, steps, clock)
    pieces = []
    for number, (stamps, own) in enumerate(zip(times, breaks, strict=True)):
        for start, stop in pairwise([0, *own.tolist(), len(stamps)]):
            backwards = slice(stop - 1, start - 1 if start else None, -1)
            pieces.append(
                (number, slice(start, stop) if typical > 0 or clock.is_counter else backwards)
            )
    gaps = len(pieces) - len(times)
    notes = [f"{gaps:,} gap(s) or restart(s) in {clock.name!r} split the log."] if gaps else []
    if clock.is_counter:
        return SampleTimes(None, "", pieces, notes)
    notes += ["The rows run backwards in time, and were reversed."] * bool(typical < 0)
    step = abs(float(regular.sum())) / len(regular)
    unit, how, doubt, _ = _unit(clock, step, times[0])
    return SampleTimes(
        float(f"{step * unit:.7g}"), f"from {clock.name!r}{how}", pieces, [*notes, *doubt]
    )


def _irregular(
    times: list[Array], steps: list[Array], clock: Variable
) -> tuple[float, list[Any], Array]:
    """The typical step, the rows that follow any other in each record, and the regular steps."""
    # A return to the first stamp starts another run, and says nothing about the spacing.
    known = np.concatenate([step[s[1:] != s[:1]] for step, s in zip(steps, times, strict=True)])
    known = known[np.isfinite(known)]
    typical = _commonest(known) if clock.is_counter else median(known)
    if not (typical and (clock.is_counter or is_on_grid(known / typical))):
        raise _uneven(clock.name)
    regular = [np.abs(step - typical) < JITTER * abs(typical) for step in (known, *steps)]
    return typical, [np.flatnonzero(~one) + 1 for one in regular[1:]], known[regular[0]]


def _commonest(steps: Array) -> float:
    values, counts = np.unique(steps[steps != 0], return_counts=True)
    return float(values[counts.argmax()]) if len(values) else 0.0


def is_on_grid(multiples: Array) -> bool:
    """Of the typical step. Samples may be missing, but the others must be where they belong."""
    skipped = (multiples > 1.5) & (np.abs(multiples - np.round(multiples)) < 0.05)
    return bool(np.mean((np.abs(multiples - 1) < JITTER) | skipped) >= 1 - MOST_IRREGULAR)


def _uneven(name: str) -> FileFormatError:
    return FileFormatError(
        f"The time column {name!r} is not evenly spaced: its stamps repeat, are too coarse, "
        "or are out of order. Use resample='auto' (--resample auto), name its run column with "
        "run= (--run), or, if the rows are in fact even, pass time=False and dt= (--no-time --dt)."
    )


@functools.lru_cache(maxsize=256)
def stated_unit(name: str, unit: str = "") -> float | None:
    """In seconds: from brackets, a row of units, or the end of the name."""
    stem = without_unit(name)
    words = re.findall(r"[A-Z]?[a-z\u00b5\u03bc]+|[A-Z]+", stem)
    joined = re.fullmatch(r"(?:t|time|timestamp|elapsed)(\w+)", fold(stem))
    hints = (
        name[len(stem) :],
        unit,
        *words[-1:] * (len(words) > 1 or len(stem) > 3),
        joined[1] if joined else "",
    )
    return next(
        (_SECONDS[u] for hint in hints if (u := fold(hint).strip("()[]")) in _SECONDS), None
    )


class _TimeUnit(NamedTuple):
    seconds: float
    how: str = ""  # where that is from, in words
    doubt: tuple[str, ...] = ()
    origin: float | None = None  # of a calendar, in seconds since 1970


def seconds_of(clocks: Sequence[Variable]) -> tuple[list[Array], list[str]]:
    """On one axis, where dates and times of day count from the first; and any doubt of the unit."""
    stamps = [stamps_of(clock) for clock in clocks]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = [np.abs(np.diff(own[:_ENOUGH_STAMPS])) for own in stamps]
        typical = (median(own[(own > 0) & (own < np.inf)]) for own in steps)
        step = min(filter(None, typical), default=0.0)  # so that all get the same guess
        units = [_unit(clock, step, own) for clock, own in zip(clocks, stamps, strict=True)]
        origins = [one.origin + (unit.origin or 0) for one, unit in zip(clocks, units, strict=True)]
        seconds = [
            own * unit.seconds + (origin - min(origins))
            for own, unit, origin in zip(stamps, units, origins, strict=True)
        ]
        if all(unit.origin is not None for unit in units):
            first = min(np.min(own, where=np.isfinite(own), initial=np.inf) for own in seconds)
            seconds = [own - first for own in seconds]
    return seconds, list(dict.fromkeys(doubt for unit in units for doubt in unit.doubt))


def _unit(clock: Variable, step: float, stamps: Array) -> _TimeUnit:
    if clock.is_timestamp or clock.is_counter:
        return _TimeUnit(1.0, origin=0.0)
    first = next(filter(math.isfinite, stamps.flat), 0.0)
    if stated := stated_unit(clock.name, clock.unit):
        return _TimeUnit(stated, origin=0.0 if _EPOCH[0] < first * stated < _EPOCH[1] else None)
    if _is_spreadsheet_day(first, step):
        return _TimeUnit(86400.0, ", taken as a spreadsheet's days", origin=_SPREADSHEET_ORIGIN)
    since_1970 = [unit for unit in (1.0, *_GUESSES) if _EPOCH[0] < first * unit < _EPOCH[1]]
    if since_1970 and since_1970[0] * step < 1000:
        how = f", taken as {_GUESSES.get(since_1970[0], 'seconds')} since 1970"
        return _TimeUnit(since_1970[0], how, origin=0.0)
    # Hours between samples would be a round number of minutes.
    unit = (
        1.0
        if step < 5000 or (step < 1e5 and round(step) % 900 == 0)
        else 1e-6
        if step < 5e6
        else 1e-9
    )
    word = _GUESSES.get(unit, "seconds")
    doubt = (
        f"The unit of {clock.name!r} is unknown. Its step of {step:.6g} was taken as {word}, which "
        f"is a guess; {DT_OVERRIDES}"
    )
    return _TimeUnit(unit, f", taken as {word}", (doubt,) if step >= 1 else ())


def _is_spreadsheet_day(first: float, step: float) -> bool:
    """Spreadsheets store a date as days since 1900. Its step is round only in seconds."""
    if not (30_000 < first < 70_000 and step < 0.05):
        return False
    in_days, in_seconds = (abs(float(f"{s:.1e}") - s) <= 2e-3 * s for s in (step, 86400 * step))
    return in_seconds and (step < 1e-4 or not in_days)


def rows_of_each_run(variable: Variable) -> list[Indices]:
    """In order of first appearance. A blank repeats the label above it, as in a spreadsheet."""
    labels = variable.read().ravel() if variable.labels is None else variable.labels
    blank = np.isnan(labels) if variable.labels is None else labels < 0
    labels = labels[np.maximum.accumulate(np.where(blank, 0, np.arange(len(labels))))]
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(first[group], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
