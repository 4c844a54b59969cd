"""Find when a log's samples were taken, and where it breaks into runs.

A clock is a `Variable` that holds time stamps, or a counter of the samples. This module

- finds the clock, the run column and any stated sample time, by their names and values
  (`find_clocks`, `find_run`, `stated_dt`);
- works out a clock's unit and sample time, and splits the log wherever a step differs from the
  typical step by half of it or more (`seconds_of`, `split_at_gaps`);
- makes a row mean the same instant in every channel, where a format leaves that open (`paired`).
"""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._support.types import Array, Indices
from ...data.names import fold, without_unit
from ...errors import FileFormatError, InputError
from .cells import number_or_blank, tidy
from .channels import siblings
from .variables import LOCAL, ZONED, Contents, Variable, is_unnamed

# The length in seconds of each unit of time, under each of its spellings.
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
# The units that may be guessed for a clock that states none, by their length in seconds.
_GUESSES = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_EPOCH = 1e9, 4e9  # the range of plausible dates, 2001 to 2096, in seconds since 1970
_SPREADSHEET_ORIGIN = -25569 * 86400.0  # a spreadsheet's day 0, in seconds since 1970
_STAMPS_FOR_UNIT = 1000  # stamps that are examined to guess a clock's unit
DT_OVERRIDES = "dt= (--dt) overrides it."  # ends each note that `load` drops if dt is given
JITTER = 0.5  # the largest deviation of a regular step, as a share of the sample time
MOST_IRREGULAR = 0.2  # the largest share of irregular steps in an evenly sampled log

# Patterns of the names of columns that are not signals. The first that matches counts.
_NAMES = {
    "period": r"ts|dt|sampl(?:e|ing)_?(?:time|period|interval)",
    "time": r"(?:t|tout|zeit|temps|tiempo|(?:elapsed|date|unix|epoch)?_?time_?(?:stamp)?|elapsed)"
    r"(?:[_.]?(?:[mun\u03bc]?s|m?secs?|(?:milli|micro|nano)?seconds|min|minutes|h|hours))?"
    r"|seconds|millis|micros",
    "run": r"(?:run|trial|trajectory|traj|experiment|episode)[_.]?(?:id|no|nr|number|index|#)?",
    "counter": r"(?:time_?)?(?:step|sample|index|idx|k|n|i|#|row|frame|seq|sequence|count|counter"
    r"|tick|iter|iteration|scan|packet)s?[_.]?(?:id|no|nr|num|number|index|count|#)?"
    r"|unnamed:0|__index_level_\d__",
    "perhaps time": r"t_.*|.*time.*|.*stamp.*|.*clock.*|.*zeit.*|[mun]s|secs?",
}
_GLANCE = 20  # samples that are checked first, which rule out most channels as a time column


class SampleTimes(NamedTuple):
    """What a clock says about a log: its sample time, and its unbroken runs."""

    dt: float | None
    origin: str  # where dt came from, in words
    pieces: list[tuple[int, slice]]  # a record's number, and the rows of one unbroken run in it
    notes: list[str]


def median(values: Array) -> float:
    """Return the upper median, or 0 of an empty array, at a tenth of `np.median`'s fixed cost."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def stamps_of(variable: Variable) -> Array:
    """Return a clock's values as a vector in its own unit, or raise if it is unusable."""
    if variable.problem:
        raise FileFormatError(
            f"The time column {variable.name!r} cannot be used: {variable.problem}. To do "
            "without it, pass time=False (--no-time)."
        )
    return variable.read().ravel()


def split_at_gaps(times: list[Array], clock: Variable) -> SampleTimes:
    """Find the sample time, and split each record at the gaps and restarts of its clock.

    `times` holds each record's stamps. The sample time is the mean regular step, in seconds; a
    counter gives none. Rows that run backwards in time are reversed.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps = [stamps[1:] - stamps[:-1] for stamps in times]
        known = steps[0] if len(steps) == 1 else np.concatenate(steps)
        if len(known) and 0 < known.max() < (1 + JITTER) * (typical := known.min()):
            breaks, regular = [known[:0]] * len(times), known  # no gaps, as in most logs
        else:
            typical, breaks, regular = _irregular(times, steps, clock)
    pieces = []
    for number, (stamps, own) in enumerate(zip(times, breaks, strict=True)):
        for start, stop in pairwise([0, *own.tolist(), len(stamps)]):
            backwards = slice(stop - 1, start - 1 if start else None, -1)
            pieces.append(
                (number, slice(start, stop) if typical > 0 or clock.is_counter else backwards)
            )
    timeless = [np.isnan(times[k][rows][0]) for k, rows in pieces] if len(pieces) > 1 else [False]
    pieces = [one for one, is_blank in zip(pieces, timeless, strict=True) if not is_blank]
    gaps = max(len(pieces) - len(times), 0)
    notes = [f"{gaps:,} gap(s) or restart(s) in {clock.name!r} split the log."] if gaps else []
    if blank := sum(timeless):
        notes.append(f"{blank:,} row(s) have no certain time in {clock.name!r}, and were left out.")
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
    """Return the typical step, each record's rows that follow a break, and the regular steps."""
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
    """Return whether steps, given as multiples of the typical step, fit an even grid.

    Samples may be missing, but most of the others must be where they belong.
    """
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
    """Return the length in seconds of a column's stated unit of time, or None.

    The unit may be in brackets, in `unit` (from a row of units), or at the end of the name.
    """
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
    """A clock's unit, as stated or as guessed."""

    seconds: float
    how: str = ""  # how the unit was guessed, in words
    doubt: tuple[str, ...] = ()  # a note for the user, if the guess is doubtful
    origin: float | None = None  # a calendar's zero, in seconds since 1970


def seconds_of(clocks: Sequence[Variable]) -> tuple[list[Array], list[str]]:
    """Return the clocks' stamps in seconds on one common axis, and notes on any guessed unit.

    Dates and times of day count from the earliest stamp.
    """
    stamps = [stamps_of(clock) for clock in clocks]
    with np.errstate(invalid="ignore", over="ignore"):
        units = _units(clocks, stamps)
        origins = [one.origin + (unit.origin or 0) for one, unit in zip(clocks, units, strict=True)]
        seconds = [
            own * unit.seconds + (origin - min(origins))
            for own, unit, origin in zip(stamps, units, origins, strict=True)
        ]
        if all(unit.origin is not None for unit in units):
            first = min(np.min(own, where=np.isfinite(own), initial=np.inf) for own in seconds)
            seconds = [own - first for own in seconds]
    return seconds, list(dict.fromkeys(doubt for unit in units for doubt in unit.doubt))


def calendars_of(clocks: Sequence[Variable]) -> list[str]:
    """Return each clock's kind. Numbers since 1970 are in UTC, and a spreadsheet's days local."""
    with np.errstate(invalid="ignore", over="ignore"):
        units = _units(clocks, [stamps_of(clock) for clock in clocks])
    return [_calendar(clock, unit) for clock, unit in zip(clocks, units, strict=True)]


def _calendar(clock: Variable, unit: _TimeUnit) -> str:
    if clock.calendar or clock.is_timestamp or clock.is_counter:
        return clock.calendar
    return "" if unit.origin is None else LOCAL if unit.origin else ZONED


def _units(clocks: Sequence[Variable], stamps: list[Array]) -> list[_TimeUnit]:
    """Return the units of clocks that time one log.

    The steps of a channel that is logged on change say nothing of its clock's unit. So the least
    typical step serves for all the clocks, and if one has dates the others are likely to.
    """
    steps = [np.abs(np.diff(own[:_STAMPS_FOR_UNIT])) for own in stamps]
    typical = (median(own[(own > 0) & (own < np.inf)]) for own in steps)
    step = min(filter(None, typical), default=0.0)
    pairs = list(zip(clocks, stamps, strict=True))
    is_dated = any(_calendar(one, _unit(one, step, own)) in (ZONED, LOCAL) for one, own in pairs)
    return [_unit(one, step, own, is_dated) for one, own in pairs]


def _unit(clock: Variable, step: float, stamps: Array, is_dated: bool = False) -> _TimeUnit:
    """Return a clock's stated unit, or else guess it from the first stamp and the typical step.

    `is_dated` says that another clock of the log has dates.
    """
    if clock.is_timestamp or clock.is_counter:
        return _TimeUnit(1.0, origin=0.0)
    first = next(filter(math.isfinite, stamps.flat), 0.0)
    if stated := stated_unit(clock.name, clock.unit):
        return _TimeUnit(stated, origin=0.0 if _EPOCH[0] < first * stated < _EPOCH[1] else None)
    if _is_spreadsheet_day(first, step):
        return _TimeUnit(86400.0, ", taken as a spreadsheet's days", origin=_SPREADSHEET_ORIGIN)
    since_1970 = [unit for unit in (1.0, *_GUESSES) if _EPOCH[0] < first * unit < _EPOCH[1]]
    # Such numbers may also be a finer count since power-up, whose steps would then be large.
    if since_1970 and (is_dated or since_1970[0] * step < 1000):
        how = f", taken as {_GUESSES.get(since_1970[0], 'seconds')} since 1970"
        return _TimeUnit(since_1970[0], how, origin=0.0)
    # A step of hours would be whole quarter hours. Any other large step is in a finer unit.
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
    """Return whether stamps look like a spreadsheet's dates, which are days since 1900.

    The step of such a clock is a round number in seconds, but not in days.
    """
    if not (30_000 < first < 70_000 and step < 0.05):
        return False
    in_days, in_seconds = (abs(float(f"{s:.1e}") - s) <= 2e-3 * s for s in (step, 86400 * step))
    return in_seconds and (step < 1e-4 or not in_days)


def run_codes(variable: Variable) -> Array:
    """Return a number for each row's run. A blank repeats the label above, as in a spreadsheet."""
    labels = variable.read().ravel() if variable.labels is None else variable.labels
    blank = np.isnan(labels) if variable.labels is None else labels < 0
    return np.asarray(labels[np.maximum.accumulate(np.where(blank, 0, np.arange(len(labels))))])


def rows_of_each_run(variable: Variable) -> dict[str, Indices]:
    """Return the rows of each label in a run column, in order of first appearance.

    Labels are spelt so that they match across files: 1, 1.0 and "1" are one, whatever their case.
    """
    codes, first, group = np.unique(run_codes(variable), return_index=True, return_inverse=True)
    order = np.argsort(first[group], kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    found: dict[str, Indices] = {}
    for code, rows in zip(codes[np.argsort(first)].tolist(), groups, strict=True):
        if variable.labels is None:
            label = repr(code + variable.origin).removesuffix(".0")
        else:
            label = tidy(variable.label_names[int(code)]) if code >= 0 else "nan"
            if not math.isnan(number := number_or_blank(label)) and abs(number) < 2**53:
                label = repr(number).removesuffix(".0")
        found[label + "'" * (label in found) * len(found)] = rows
    return found


@functools.lru_cache(maxsize=4096)
def _kind(name: str) -> str:
    """Return the key of `_NAMES` that a name matches, or else an empty string."""
    whole = fold(without_unit(re.sub(r"\{\d+\}", "", name)))
    readings = whole, whole.rpartition(".")[2]
    return next(
        (kind for kind, p in _NAMES.items() if any(re.fullmatch(p, one) for one in readings)), ""
    )


def _steps(variable: Variable) -> Array:
    """Return the finite differences between a variable's successive values."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.empty(0) if variable.problem else np.diff(variable.read().ravel())
    return steps[np.isfinite(steps)]


def is_ramp(variable: Variable) -> bool:
    """Return whether a variable rises evenly, apart from jitter, gaps and restarts."""
    typical = median(steps := _steps(variable))
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(typical > 0 and np.mean(steps > 0) > 0.9 and is_on_grid(steps / typical))


def _counts(variable: Variable) -> bool:
    """Return whether a variable moves in whole steps, of which at least half are upwards."""
    steps = _steps(variable)
    return bool(len(steps) and np.all(steps == np.round(steps)) and np.mean(steps > 0) >= 0.5)


def _others(contents: Contents, used: Sequence[Variable]) -> list[Variable]:
    return [
        variable for variable in contents.variables if variable.is_vector and variable not in used
    ]


def _is_time(variable: Variable) -> bool:
    """Return whether a variable holds dates or is named as time. A doubtful name needs a ramp."""
    kind = _kind(variable.name)
    # Capital T is often a temperature, and Ts a sample time.
    is_doubtful = kind != "time" or without_unit(variable.name).strip().endswith("T")
    is_named = kind in ("time", "period", "perhaps time")
    return variable.is_timestamp or (is_named and (not is_doubtful or is_ramp(variable)))


def passes_for_time(variable: Variable) -> bool:
    """Return whether a variable looks like time by its values, though not named as time.

    It must be a ramp with a unit of time, or rise evenly by a step other than 1.
    """
    if variable.problem or _kind(variable.name) in ("counter", "run"):
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        if median(np.diff(np.ravel(variable.values[:_GLANCE])[:_GLANCE] * 1.0)) <= 0:
            return False
        if stated_unit(variable.name, variable.unit):
            return is_ramp(variable)
        typical = median(steps := _steps(variable))
        return bool(0 < typical != 1 and np.mean(np.abs(steps / typical - 1) < 0.05) > 0.9)


def is_time_like(variable: Variable) -> bool:
    """Return whether a variable is named as time and rises, however unevenly."""
    steps = _steps(variable) if _kind(variable.name) in ("time", "perhaps time") else ()
    return bool(len(steps) and np.mean(np.array(steps) > 0) > 0.9)


def find_clocks(contents: Contents, runs: Sequence[Sequence[Variable]]) -> list[Variable]:
    """Return the signals' time column, or else a counter, once or for each stored run.

    `runs` holds the variables of each chosen signal, one for each run. A clock that the format
    attaches to the signals is preferred, then a column named as time, then a ramp that passes for
    time. The list is empty if there is no clock.
    """
    own = [shared_clock(variables) for variables in zip(*runs, strict=True)]
    clocks = [clock for clock in own if clock] if all(own) else []
    if clocks and not (clocks[0].is_counter or clocks[0].is_default):
        return clocks
    used = [variable for variables in runs for variable in variables]
    others = _others(contents, used)
    if times := [variable for variable in others if _is_time(variable)]:
        return siblings(
            contents, max(times, key=lambda v: _merit(v, used)) if times[1:] else times[0]
        )
    first = [
        v for v in contents.variables[: contents.is_table] if is_unnamed(v.name) and v in others
    ]
    if first and is_ramp(first[0]) and not _counts(first[0]):
        return first
    if not any(map(is_period, contents.variables)):
        ramps = (v for v in others if v not in first and passes_for_time(v) and _merit(v, used)[0])
        if ramp := next(ramps, None):
            return siblings(contents, ramp)
    if clocks and clocks[0].is_default:
        return clocks
    fitting = [v for v in others if _kind(v.name) == "counter" and _merit(v, used)[0]]
    if counter := next(filter(_counts, [*fitting, *filter(is_ramp, first)]), None):
        return [dataclasses.replace(one, is_counter=True) for one in siblings(contents, counter)]
    return [clock for clock in clocks if _counts(clock)]


def _merit(time: Variable, used: Sequence[Variable]) -> tuple[bool, bool, int]:
    """Return a sort key that ranks candidates for the time column, such as a date and a time.

    The best has the signals' length, lies in their struct, and has the most distinct values.
    """
    fits = not used or any(time.size in variable.shape for variable in used)
    same_parent = any(_parent(time) == _parent(variable) for variable in used)
    return fits, same_parent, 0 if time.problem else len(np.unique(time.read()))


def _parent(variable: Variable) -> str:
    return variable.name.rpartition(".")[0]


def own_clock(variable: Variable) -> Variable | None:
    """Return the variable's attached clock, unless it is one that a time column would overrule."""
    clock = variable.clock
    return None if clock is None or clock.is_counter or clock.is_default else clock


def shared_clock(variables: Sequence[Variable]) -> Variable | None:
    """Return the longest of the variables' clocks, or None. Clocks that disagree are an error."""
    timed = [(variable.name, variable.clock) for variable in variables if variable.clock]
    timed.sort(key=lambda one: -one[1].size)
    for name, clock in timed[1:]:
        if clock is not timed[0][1] and not _agree(clock, timed[0][1]):
            raise InputError(
                f"{timed[0][0]!r} and {name!r} were not sampled at the same times. Use "
                "resample='auto' (--resample auto) or, if their rows do belong together, "
                "time=False (--no-time)."
            )
    return timed[0][1] if timed else None


def _agree(one: Variable, other: Variable) -> bool:
    """Return whether two clocks agree to within the jitter. One may lack the last sample."""
    if one.problem or other.problem or abs(one.size - other.size) > 1:
        return False
    a, b = (v.read().ravel()[: min(one.size, other.size)] for v in (one, other))
    apart = (one.origin - other.origin) / (stated_unit(one.name, one.unit) or 1)
    return not np.any(np.abs(a - b + apart) > JITTER * abs(median(_steps(one))))


def find_run(contents: Contents, used: Sequence[Variable]) -> Variable | None:
    """Return the unused column whose name says that it labels the runs, or None."""
    return next((v for v in _others(contents, used) if _kind(v.name) == "run"), None)


def is_period(variable: Variable) -> bool:
    """Return whether a variable states the sample time: one value, named like dt or Ts."""
    return _kind(variable.name) == "period" and _one_value(variable) is not None


def _one_value(variable: Variable) -> float | None:
    """Return the positive value of a scalar or of a constant column, blanks aside; else None."""
    if variable.problem or not (variable.size == 1 or variable.is_vector):
        return None
    values = variable.read().ravel()
    values = values[np.isfinite(values)]
    return (
        float(values[0]) if len(values) and values[0] > 0 and np.all(values == values[0]) else None
    )


def stated_dt(contents: Contents, used: Sequence[Variable]) -> tuple[float | None, str, list[str]]:
    """Return the sample time that a variable dt or Ts states, its origin in words, and notes.

    If there are several, the one nearest the signals in the file's hierarchy counts.
    """
    stated = [v for v in contents.variables if is_period(v) and v not in used]

    def distance(variable: Variable) -> tuple[bool, int]:
        parent = _parent(variable)
        above = not parent or any(one.name.startswith(parent + ".") for one in used)
        return not above, -len(parent) if above else len(parent)

    stated.sort(key=lambda variable: (*distance(variable), not variable.name.endswith("dt")))
    values = [
        (_one_value(v) or 0) * (stated_unit(v.name.replace("Ts", "dt"), v.unit) or 1)
        for v in stated
    ]
    if not stated:
        return None, "", []
    notes = [
        f"The sample time is that of {stated[0].name!r}, but {other.name!r} is {value:g}."
        for other, value in zip(stated, values, strict=True)
        if abs(value / values[0] - 1) > 0.01
    ]
    return values[0], f"from {stated[0].name!r}", notes[:1]


def paired(contents: Contents) -> Contents:
    """Give each value column its own clock, if a table's columns alternate time and value.

    If the file ends within a sample, also cut its channels to a common length.
    """
    times, values = contents.variables[::2], contents.variables[1::2]
    alternates = contents.is_table and len(times) == len(values) > 1 and not own_clock(values[0])
    if alternates and all(map(is_time_like, reversed(times))):  # time, value, time, value
        for time, value in zip(times, values, strict=True):
            value.clock = time
    return _to_shortest(contents) if contents.is_cut else contents


def _to_shortest(contents: Contents) -> Contents:
    """Cut the channels of each group and rate to the shortest of them.

    A truncated file has the last samples of only its first channels.
    """

    def kind(variable: Variable) -> tuple[str, Any]:
        clock = variable.clock
        return variable.name.rpartition(".")[0], clock and tuple(np.diff(clock.values[:2]))

    def cut(variable: Variable, size: int) -> Variable:
        clock = variable.clock and cut(variable.clock, size)
        return replace(variable, shape=(size,), values=variable.values[:size], clock=clock)

    usable = [v for v in contents.variables if not v.problem and v.size > 1]
    least = {kind(v): min(w.size for w in usable if kind(w) == kind(v)) for v in usable}
    variables = [cut(v, least[kind(v)]) if v in usable else v for v in contents.variables]
    return replace(contents, variables=variables)
