"""Each chosen channel of one source with its own times, run by run, ready to be resampled."""

from collections.abc import Sequence

import numpy as np

from .._support.types import Array, Indices
from ..errors import DataError, InputError
from .resample import LONG_GAP, Series
from .timing import median, seconds_of
from .variables import Variable


def series_of(
    columns: Sequence[tuple[Variable, Array]],
    clocks: Sequence[Variable | None],
    groups: list[Indices] | None,
) -> tuple[list[list[Series]], list[str]]:
    """From each channel's variable, values and clock, and the rows of each run; and any notes."""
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
    """The rows of each in order of time. Only a long step back is a restart."""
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
