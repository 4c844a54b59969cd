"""Time and run columns: the sample time, and where a record breaks into runs."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Indices
from ..errors import FileFormatError
from .channels import fold, without_unit
from .variables import Contents, Variable

_TIME_NAME = re.compile(
    r"(?:t|tout|zeit|temps|tiempo|(?:elapsed|date|unix|epoch)?_?time_?(?:stamp)?|elapsed)"
    r"(?:[_.]?(?P<unit>[mun\u03bc]?s|m?secs?|(?:milli|micro|nano)?seconds|min|minutes|h|hours))?"
    r"|(?P<bare>seconds|millis|micros)"
)
_RUN_NAME = re.compile(
    r"(?:run|trial|trajectory|traj|experiment|episode)[_.]?(?:id|no|nr|number|index|#)?"
)
_SECONDS = {
    unit: seconds
    for seconds, units in (
        (1e-9, "ns nanoseconds"),
        (1e-6, "us \u03bcs usec micros microseconds"),
        (1e-3, "ms msec msecs millis milliseconds"),
        (60.0, "min mins minutes"),
        (3600.0, "h hr hrs hours"),
        (86400.0, "d day days"),
    )
    for unit in units.split()
}
_JITTER = 0.5  # of a sample time, either way
_MOST_IRREGULAR = 0.2


def _leaf(variable: Variable) -> str:
    return fold(without_unit(re.sub(r"\{\d+\}", "", variable.name))).rpartition(".")[2]


def _unused(contents: Contents, used: Iterable[Variable]) -> list[Variable]:
    taken = set(map(id, used))
    return [variable for variable in contents.variables if id(variable) not in taken]


def find_time(contents: Contents, used: Iterable[Variable]) -> Variable | None:
    """Of several, such as a date and a clock time, the finest. Capital T is often a temperature."""
    candidates = [
        variable
        for variable in _unused(contents, used)
        if sum(size > 1 for size in variable.shape) == 1
        and (
            variable.is_timestamp
            or _TIME_NAME.fullmatch(fold(without_unit(variable.name)))
            or _TIME_NAME.fullmatch(_leaf(variable))
        )
        and (_leaf(variable) != "t" or _mostly_monotonic(variable))
    ]
    if len(candidates) > 1:
        return max(candidates, key=lambda v: 0 if v.problem else len(np.unique(v.read())))
    return candidates[0] if candidates else None


def _mostly_monotonic(variable: Variable) -> bool:
    """Or, if named in lower case, a time column whatever state it is in."""
    if without_unit(variable.name).strip().endswith("t"):
        return True
    if variable.problem:
        return False
    steps = np.diff(variable.read().ravel())
    typical = np.median(steps)
    return bool(typical > 0 and np.mean(np.abs(steps - typical) < _JITTER * typical) > 0.8)


def find_run(contents: Contents, used: Iterable[Variable]) -> Variable | None:
    columns = (v for v in _unused(contents, used) if sum(size > 1 for size in v.shape) == 1)
    return next((v for v in columns if _RUN_NAME.fullmatch(_leaf(v))), None)


def seconds(variable: Variable) -> Array:
    if variable.problem:
        raise FileFormatError(
            f"The time column {variable.name!r} cannot be used: {variable.problem}. To do "
            "without it, pass time=False (--no-time)."
        )
    values = variable.read().ravel()
    if variable.is_timestamp:
        return values
    named = _TIME_NAME.fullmatch(fold(without_unit(variable.name)))
    bracketed = variable.name[len(without_unit(variable.name)) :]
    hints = (bracketed, variable.unit, (named and (named["unit"] or named["bare"])) or "")
    units = [fold(hint).strip("()[]") for hint in hints]
    default = 86400.0 if not any(units) and _spreadsheet_days(values) else 1.0
    return values * next((_SECONDS[unit] for unit in units if unit in _SECONDS), default)


def _spreadsheet_days(values: Array) -> bool:
    """Spreadsheets store a date as days since 1900. Its step is round only in seconds."""
    known = values[np.isfinite(values)]
    if len(known) < 2 or not 30_000 < known.min() <= known.max() < 70_000:
        return False
    step = abs(float(np.median(np.diff(known))))
    in_days, in_seconds = (abs(float(f"{s:.1e}") - s) <= 2e-3 * s for s in (step, 86400 * step))
    return step < 0.05 and in_seconds and (step < 1e-4 or not in_days)


def rows_of_each_run(variable: Variable) -> list[Indices]:
    """In order of first appearance. A blank repeats the label above it, as in a spreadsheet."""
    labels = variable.read().ravel() if variable.labels is None else variable.labels
    blank = np.isnan(labels) if variable.labels is None else labels < 0
    labels = labels[np.maximum.accumulate(np.where(blank, 0, np.arange(len(labels))))]
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(first[group], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


class Timing(NamedTuple):
    dt: float
    pieces: list[tuple[int, Any]]  # a record's number, and the rows of one unbroken run in it
    notes: list[str]


def split_at_gaps(times: list[Array], name: str) -> Timing:
    with np.errstate(invalid="ignore"):
        steps = [np.diff(stamps) for stamps in times]
    # A return to the first stamp starts another run, and says nothing about the spacing.
    known = np.concatenate([step[s[1:] != s[0]] for step, s in zip(steps, times, strict=True)])
    known = known[np.isfinite(known)]
    typical = float(np.median(known)) if known.size else 0.0
    regular = np.abs(known - typical) < _JITTER * abs(typical)
    if not typical or regular.mean() < 1 - _MOST_IRREGULAR:
        raise FileFormatError(
            f"The time column {name!r} is not evenly spaced: its stamps repeat, are too coarse, "
            "or are out of order. Sort or resample the log, name its run column with run= (--run), "
            "or, if the rows are in fact even, pass time=False and dt= (--no-time --dt)."
        )
    pieces, gaps = [], 0
    for number, (stamps, step) in enumerate(zip(times, steps, strict=True)):
        breaks = np.flatnonzero(~(np.abs(step - typical) < _JITTER * abs(typical))) + 1
        gaps += len(breaks)
        for rows in np.split(np.arange(len(stamps)), breaks):
            pieces.append((number, rows if typical > 0 else rows[::-1]))
    notes = [f"{gaps:,} gap(s) or restart(s) in {name!r} split the log."] if gaps else []
    if typical < 0:
        notes.append("The rows run backwards in time, and were reversed.")
    return Timing(float(f"{abs(known[regular].mean()):.7g}"), pieces, notes)
