"""Find what says when the samples were taken: a time or run column, a counter, or a sample time."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np

from .._support.types import Array
from ..data.names import fold, without_unit
from ..errors import InputError
from .channels import siblings
from .timing import JITTER, is_on_grid, median, stated_unit
from .variables import Contents, Variable, is_unnamed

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
_GLANCE = 20  # samples, by which most channels show that they are no ramp


@functools.lru_cache(maxsize=4096)
def _kind(name: str) -> str:
    whole = fold(without_unit(re.sub(r"\{\d+\}", "", name)))
    readings = whole, whole.rpartition(".")[2]
    return next(
        (kind for kind, p in _NAMES.items() if any(re.fullmatch(p, one) for one in readings)), ""
    )


def _steps(variable: Variable) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.empty(0) if variable.problem else np.diff(variable.read().ravel())
    return steps[np.isfinite(steps)]


def is_ramp(variable: Variable) -> bool:
    """It rises evenly, but for jitter, gaps and restarts."""
    typical = median(steps := _steps(variable))
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(typical > 0 and np.mean(steps > 0) > 0.9 and is_on_grid(steps / typical))


def _counts(variable: Variable) -> bool:
    steps = _steps(variable)
    return bool(len(steps) and np.all(steps == np.round(steps)) and np.mean(steps > 0) >= 0.5)


def _others(contents: Contents, used: Sequence[Variable]) -> list[Variable]:
    return [
        variable for variable in contents.variables if variable.is_vector and variable not in used
    ]


def _is_time(variable: Variable) -> bool:
    kind = _kind(variable.name)
    # Capital T is often a temperature, and Ts a sample time.
    is_doubtful = kind != "time" or without_unit(variable.name).strip().endswith("T")
    is_named = kind in ("time", "period", "perhaps time")
    return variable.is_timestamp or (is_named and (not is_doubtful or is_ramp(variable)))


def passes_for_time(variable: Variable) -> bool:
    """Whatever its name, a ramp with a unit of time, or an even one that does not just count."""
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
    """By its name, and it rises, however unevenly."""
    steps = _steps(variable) if _kind(variable.name) in ("time", "perhaps time") else ()
    return bool(len(steps) and np.mean(np.array(steps) > 0) > 0.9)


def find_clocks(contents: Contents, runs: Sequence[Sequence[Variable]]) -> list[Variable]:
    """The time or else a counter, once or for each run; `runs` holds each chosen signal's."""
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
    """Of several, such as a date and a clock time, the finest that belongs to the signals."""
    fits = not used or any(time.size in variable.shape for variable in used)
    beside = any(_parent(time) == _parent(variable) for variable in used)
    return fits, beside, 0 if time.problem else len(np.unique(time.read()))


def _parent(variable: Variable) -> str:
    return variable.name.rpartition(".")[0]


def own_clock(variable: Variable) -> Variable | None:
    """One that no time column overrules."""
    clock = variable.clock
    return None if clock is None or clock.is_counter or clock.is_default else clock


def shared_clock(variables: Sequence[Variable]) -> Variable | None:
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
    """An input may lack the last sample."""
    if one.problem or other.problem or abs(one.size - other.size) > 1:
        return False
    a, b = (v.read().ravel()[: min(one.size, other.size)] for v in (one, other))
    apart = (one.origin - other.origin) / (stated_unit(one.name, one.unit) or 1)
    return not np.any(np.abs(a - b + apart) > JITTER * abs(median(_steps(one))))


def find_run(contents: Contents, used: Sequence[Variable]) -> Variable | None:
    return next((v for v in _others(contents, used) if _kind(v.name) == "run"), None)


def is_period(variable: Variable) -> bool:
    return _kind(variable.name) == "period" and _one_value(variable) is not None


def _one_value(variable: Variable) -> float | None:
    """A scalar, or a column that holds one value and perhaps blanks."""
    if variable.problem or not (variable.size == 1 or variable.is_vector):
        return None
    values = variable.read().ravel()
    values = values[np.isfinite(values)]
    return (
        float(values[0]) if len(values) and values[0] > 0 and np.all(values == values[0]) else None
    )


def stated_dt(contents: Contents, used: Sequence[Variable]) -> tuple[float | None, str, list[str]]:
    """From the variable dt or Ts that lies nearest the signals; its origin; and notes."""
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
