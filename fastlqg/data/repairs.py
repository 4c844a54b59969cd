"""Mend what a logger did: marks for missing values, wrapped angles, columns out of step."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._support import checks
from .._support.types import Array
from ..errors import InputError
from .logs import Logs
from .names import Names, matching

TURNS = (2 * math.pi, 360.0)
_NOISE_ALLOWANCE = 1.1


def repaired(
    logs: Logs, names: Names, missing: Any, unwrap: Any, shift: Any
) -> tuple[Logs, list[str]]:
    """With the user's options applied, and notes on what they did."""
    notes = []
    if missing is not None:
        logs = blanked(logs, checks.finite_array("missing", missing).ravel())
    for name, period in periods_of(unwrap).items():
        columns = matching(name, sum(names, ()))
        if not columns:
            raise InputError(f"unwrap: there is no channel {name!r}; found {sum(names, ())}.")
        period = period or full_turn(logs.table()[:, columns[0]])
        if period is None:
            raise InputError(
                f"unwrap: {name!r} spans more than 360, so its period is unknown. Give it as "
                f"unwrap={{{name!r}: period}} (--unwrap NAME=PERIOD)."
            )
        logs = unwrapped(logs, columns, period)
        notes.append(f"{name!r} was unwrapped, by {period:.6g}. Unwrap it for the controller too.")
    if shift := checks.whole_number("shift", shift, -math.inf):
        logs = shifted(logs, shift)
        notes.append(
            f"Each input was taken from {abs(shift)} row(s) {'later' if shift > 0 else 'earlier'}."
        )
    return logs, notes


def periods_of(unwrap: Any) -> dict[str, float | None]:
    if unwrap is None or isinstance(unwrap, str):
        unwrap = [] if unwrap is None else [unwrap]
    if isinstance(unwrap, Mapping):
        return {str(k): v and checks.positive_number("A period", v) for k, v in unwrap.items()}
    if not isinstance(unwrap, Iterable):
        raise InputError(f"unwrap must be names of channels; found {unwrap!r}.")
    return dict.fromkeys(name.strip() for item in unwrap for name in str(item).split(","))


def full_turn(angle: Array) -> float | None:
    """In radians if the values fit into that, or else in degrees."""
    span = np.nanmax(angle) - np.nanmin(angle)
    return next((turn for turn in TURNS if span <= _NOISE_ALLOWANCE * turn), None)


def blanked(logs: Logs, values: Array) -> Logs:
    table = logs.table()
    marked = np.isin(table, values)
    table[marked] = np.nan
    return logs.with_table(table)._replace(blanks=logs.blanks + int(marked.sum()))


def unwrapped(logs: Logs, columns: list[int], period: float) -> Logs:
    table, record = logs.table(), logs.record_numbers()
    for column in columns:
        rows = np.flatnonzero(~np.isnan(table[:, column]))
        turns = np.cumsum(np.round(np.diff(table[rows, column], prepend=0) / period))
        first = np.searchsorted(record[rows], record[rows])  # each record starts as it was logged
        table[rows, column] -= period * (turns - turns[first])
    return logs.with_table(table)


def delayed(logs: Logs, delays: Sequence[int], rest: int = 0) -> Logs:
    """Each input so many rows later, with `rest` copies of each record's first row before it."""
    lengths, m = logs.record_lengths + rest, logs.channels[0]
    first = np.repeat(np.cumsum(logs.record_lengths) - logs.record_lengths, lengths)
    t = np.arange(len(first)) - np.repeat(np.cumsum(lengths) - lengths, lengths) - rest
    logged = logs.table()
    table = logged[first + np.maximum(t, 0)]
    for k, delay in enumerate(delays):
        table[:, k] = logged[first + np.maximum(t - delay, 0), k]
        table[(t < delay) & (not rest), k] = np.nan
    table[np.cumsum(lengths) - 1, :m] = np.nan
    return logs._replace(record_lengths=lengths).with_table(table)


def shifted(logs: Logs, rows: int) -> Logs:
    """Each input comes from so many rows later in its record."""
    table, record, m = logs.table(), logs.record_numbers(), logs.channels[0]
    source = np.arange(len(table)) + rows
    inside = (source >= 0) & (source < len(table))
    inside[inside] = record[source[inside]] == record[inside]
    inside[np.cumsum(logs.record_lengths) - 1] = False
    table[:, :m] = np.where(inside[:, None], table[source * inside, :m], np.nan)
    return logs.with_table(table)._replace(shift=logs.shift + rows)
