"""Mend what a logger did: marks for missing values, wrapped angles, columns out of step."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._support import checks
from .._support.types import Array, Mask
from ..errors import InputError
from .logs import Logs
from .names import Names, matching

TURNS = (2 * math.pi, 360.0)
_NOISE_ALLOWANCE = 1.1


def repaired(
    logs: Logs, names: Names, missing: Any, unwrap: Any, shift: Any
) -> tuple[Logs, list[str]]:
    """With the user's options applied, and notes on what they did."""
    if missing is not None:
        logs = blanked(logs, missing)
    turns, notes = turns_to_take(unwrap, names, lambda k: logs.table()[:, k])
    if turns:
        logs = unwrapped(logs, turns)
    if shift := checks.whole_number("shift", shift, -math.inf):
        if abs(shift) >= (longest := int(logs.record_lengths.max())):
            raise InputError(f"shift must be less than the log's {longest:,} rows; found {shift}.")
        logs = shifted(logs, shift)
        notes.append(
            f"Each input was taken from {abs(shift)} row(s) {'later' if shift > 0 else 'earlier'}."
        )
    return logs, notes


def turns_to_take(
    unwrap: Any, names: Names, values_of: Callable[[int], Array]
) -> tuple[dict[int, float], list[str]]:
    """The period of each column that wraps, and a note for each."""
    turns, notes = dict[int, float](), []
    for name, period in periods_of(unwrap).items():
        if not (columns := matching(name, sum(names, ()))):
            raise InputError(f"unwrap: there is no channel {name!r}; found {sum(names, ())}.")
        if (period := period or full_turn(values_of(columns[0]))) is None:
            raise InputError(
                f"unwrap: {name!r} spans more than 360, so its period is unknown. Give it as "
                f"unwrap={{{name!r}: period}} (--unwrap NAME=PERIOD)."
            )
        turns |= dict.fromkeys(columns, period)
        notes.append(f"{name!r} was unwrapped, by {period:.6g}. Unwrap it for the controller too.")
    return turns, notes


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
    span = np.ptp(known) if len(known := angle[~np.isnan(angle)]) else 0.0
    return next((turn for turn in TURNS if span <= _NOISE_ALLOWANCE * turn), None)


def is_marked(values: Array, missing: Any) -> Mask:
    """Also by what single precision makes of a mark, as of -999.9."""
    marks = checks.finite_array("missing", missing).ravel()
    with np.errstate(over="ignore"):
        return np.isin(values, np.append(marks, marks.astype(np.float32)))


def blanked(logs: Logs, missing: Any) -> Logs:
    marked = is_marked(table := logs.table(), missing)
    table[marked] = np.nan
    return logs.with_table(table)._replace(blanks=logs.blanks + int(marked.sum()))


def without_turns(angle: Array, period: float, record: Any = 0) -> Array:
    """Each record starts as it was logged."""
    rows, result = np.flatnonzero(~np.isnan(angle)), angle.copy()
    turns = np.cumsum(np.round(np.diff(angle[rows], prepend=0) / period))
    own = np.broadcast_to(record, angle.shape)[rows]
    result[rows] -= period * (turns - turns[np.searchsorted(own, own)])
    return result


def unwrapped(logs: Logs, turns: Mapping[int, float]) -> Logs:
    """Each of these columns, by its period."""
    table, record = logs.table(), logs.record_numbers()
    for column, period in turns.items():
        table[:, column] = without_turns(table[:, column], period, record)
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
