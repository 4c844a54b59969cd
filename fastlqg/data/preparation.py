"""Prepare logs as they were read, and turn them into windows.

The steps are these, in order. `Span` and `Places` select the part of a log that is wanted, in its
own seconds or rows. `repaired` mends what a logger did: marks for missing values, wrapped angles,
and inputs that are out of step. Rows at rest may be put before each run (`rest.py`). Then an
oversampled log is decimated (`decimation.py`).

`RawLogs` keeps the logs with their options, so that the steps can be run again with other options.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.types import Array, Indices, Mask
from ..errors import DataError, InputError
from .decimation import choose_decimation
from .logs import Logs, decimated, decimated_targets
from .names import Names, matching
from .rest import Rested, with_rest
from .trajectories import LogWindows

TURNS = (2 * math.pi, 360.0)  # a full turn, in radians and in degrees
_NOISE_ALLOWANCE = 1.1  # the turns that a wrapped angle may span, with its noise

SAME_RATE = 0.05
"""The largest relative difference that jitter can cause between the sample times of two logs."""


class Span(NamedTuple):
    """The part of a log that is wanted, in seconds or in rows."""

    start: float = -math.inf
    stop: float = math.inf

    @classmethod
    def of(cls, given: Any) -> "Span":
        """Return the span for the user's (start, stop), in which None is an open end."""
        ends = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
        if len(ends) == 2 and all(isinstance(end, Real | None) for end in ends):
            span = cls(*(o if e is None else float(e) for e, o in zip(ends, cls(), strict=True)))
            if span.start < span.stop:
                return span
        raise InputError(
            f"span must be (start, stop), rising, with None for an open end; found {given!r}."
        )


class Places(NamedTuple):
    """The position of each row, as `span` counts it: its time in seconds, or its row number."""

    values: Array
    are_rows: bool

    def within(self, span: Span) -> Mask:
        """Return a mask of the rows in the span.

        Times include the stop, but row numbers end before it, as in a slice. A row without a time
        goes with the row before it.
        """
        known = np.maximum.accumulate(np.arange(len(self.values)) * ~np.isnan(self.values))
        at = self.values[known]
        if self.are_rows:
            return (at >= span.start) & (at < span.stop)
        # Allow for round-off, since 300 ms is not quite 0.3 s.
        return (at >= span.start - 1e-9 * abs(span.start)) & (
            at <= span.stop + 1e-9 * abs(span.stop)
        )

    def outside(self, span: Span) -> DataError:
        """Return the error for a span that holds no row."""
        return DataError(
            f"span=({span.start:g}, {span.stop:g}) leaves no samples: the log runs from "
            f"{np.nanmin(self.values):g} to {np.nanmax(self.values):g} "
            + ("in rows, since it has no time column." if self.are_rows else "seconds.")
        )

    def span_of(self, first: int, last: int, is_cut: bool) -> tuple[float | None, ...] | None:
        """Return the `span` that selects rows `first` to `last`, or None if the clock restarts.

        An end of the whole log is left open. `is_cut` says that these rows are only part of the
        log, so that neither end is.
        """
        ends = self.values[first], self.values[last] + self.are_rows
        if np.isnan(ends).any() or np.any(np.diff(self.values[~np.isnan(self.values)]) <= 0):
            return None
        inner = is_cut or first > 0, is_cut or last + 1 < len(self.values)
        return tuple(float(f"{e:.9g}") if i else None for e, i in zip(ends, inner, strict=True))


def repaired(logs: Logs, names: Names, missing: Any, unwrap: Any) -> tuple[Logs, list[str]]:
    """Apply the options `missing` and `unwrap`. Return the logs, and notes on them."""
    if missing is not None:
        logs = blanked(logs, missing)
    turns, notes = turns_to_take(unwrap, names, lambda k: logs.table()[:, k])
    if turns:
        logs = unwrapped(logs, turns)
    return logs, notes


def turns_to_take(
    unwrap: Any, names: Names, values_of: Callable[[int], Array]
) -> tuple[dict[int, float], list[str]]:
    """Return the period of each column that is to be unwrapped, and a note for each name.

    `values_of(k)` gives column k of [u, x, y], from which a period is guessed if none was given.
    """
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
    """Return the option `unwrap` as a map from each name to its period, or to None."""
    if unwrap is None or isinstance(unwrap, str):
        unwrap = [] if unwrap is None else [unwrap]
    if isinstance(unwrap, Mapping):
        return {str(k): v and checks.positive_number("A period", v) for k, v in unwrap.items()}
    if not isinstance(unwrap, Iterable):
        raise InputError(f"unwrap must be names of channels; found {unwrap!r}.")
    return dict.fromkeys(name.strip() for item in unwrap for name in str(item).split(","))


def full_turn(angle: Array) -> float | None:
    """Return 2 pi if the angle's range fits into that, else 360 if it fits, and else None."""
    span = np.ptp(known) if len(known := angle[~np.isnan(angle)]) else 0.0
    return next((turn for turn in TURNS if span <= _NOISE_ALLOWANCE * turn), None)


def is_marked(values: Array, missing: Any) -> Mask:
    """Return a mask of the values that equal one of the marks in `missing`.

    A mark also matches its value in single precision, which differs for one such as -999.9.
    """
    marks = checks.finite_array("missing", missing).ravel()
    with np.errstate(over="ignore"):
        return np.isin(values, np.append(marks, marks.astype(np.float32)))


def blanked(logs: Logs, missing: Any) -> Logs:
    """Return the logs with NaN in place of the marks for missing values."""
    marked = is_marked(table := logs.table(), missing)
    table[marked] = np.nan
    return logs.with_table(table)._replace(blanks=logs.blanks + int(marked.sum()))


def without_turns(angle: Array, period: float, record: Any = 0) -> Array:
    """Return the angle, unwrapped. Each record starts at the value that was logged.

    `record` is the number of each row's record.
    """
    rows, result = np.flatnonzero(~np.isnan(angle)), angle.copy()
    turns = np.cumsum(np.round(np.diff(angle[rows], prepend=0) / period))
    own = np.broadcast_to(record, angle.shape)[rows]
    result[rows] -= period * (turns - turns[np.searchsorted(own, own)])
    return result


def unwrapped(logs: Logs, turns: Mapping[int, float]) -> Logs:
    """Return the logs with each column in `turns` unwrapped by its period."""
    table, record = logs.table(), logs.record_numbers()
    for column, period in turns.items():
        table[:, column] = without_turns(table[:, column], period, record)
    return logs.with_table(table)


def shifted(logs: Logs, rows: int) -> Logs:
    """Return the logs with each input taken from `rows` rows later in its record."""
    table, record, m = logs.table(), logs.record_numbers(), logs.channels[0]
    source = np.arange(len(table)) + rows
    inside = (source >= 0) & (source < len(table))
    inside[inside] = record[source[inside]] == record[inside]
    inside[np.cumsum(logs.record_lengths) - 1] = False
    table[:, :m] = np.where(inside[:, None], table[source * inside, :m], np.nan)
    return logs.with_table(table)._replace(shift=logs.shift + rows)


class RawLogs(NamedTuple):
    """Logs as they were read, and the options with which they became windows."""

    logs: Logs
    T: int | None
    dt: float | None
    names: Names
    options: dict[str, Any]
    places: Places | None = None
    regrid: "Callable[[dict[str, Any]], RawLogs] | None" = None  # resamples them with new options
    filled: tuple[tuple[str, float], ...] = ()  # sensors slower than the grid, and their periods
    begins: Mask | None = None  # whether each record begins a run; None if all do
    added: Indices | None = None  # the rows at rest that `windows` put before each record

    def with_options(self, changes: dict[str, Any]) -> "RawLogs":
        """Return these logs with some options changed. A new span is applied at once."""
        if self.regrid:
            return self.regrid(self.options | changes)
        raw = self._replace(options=self.options | changes)
        if "span" not in changes or self.places is None:
            return raw
        inside, lengths = self.places.within(Span.of(changes["span"])), self.logs.record_lengths
        begins = self._begins() & inside[np.cumsum(lengths) - lengths]
        kept = np.unique(self.logs.record_numbers()[inside])
        places = self.places._replace(values=self.places.values[inside])
        return raw._replace(logs=self.logs.only(inside), places=places, begins=begins[kept])

    def _begins(self) -> Mask:
        return np.ones(len(self.logs.record_lengths), bool) if self.begins is None else self.begins

    def span_of(self, first: int, last: int, factor: int) -> tuple[float | None, ...] | None:
        """Return the `span` for rows `first` to `last` of the logs as decimated by `factor`.

        It lies within any span that was given.
        """
        assert self.places is not None
        lengths = self.logs.record_lengths
        starts = np.cumsum(lengths) - lengths
        added = 0 * lengths if self.added is None else self.added
        rows = np.concatenate(
            [
                start + np.maximum(factor * np.arange(max((length + more) // factor, 1)) - more, 0)
                for start, length, more in zip(starts, lengths, added, strict=True)
            ]
        )
        last = max(rows[last + 1] - 1, 0) if last + 1 < len(rows) else lengths.sum() - 1
        return self.places.span_of(
            rows[min(first, len(rows) - 1)], last, bool(self.options.get("span"))
        )

    def windows(self) -> LogWindows:
        """Repair and decimate the logs as the options say, and return their windows.

        With the option "targets", x is a filter's and may be blank in most rows. The windows are
        then of u and y alone, and x is kept beside them.
        """
        given = self.options.get
        early = (None, None) if self.regrid else (given("missing"), given("unwrap"))
        mended, notes = repaired(self.logs, self.names, *early)
        names = self.names._replace(x=()) if given("targets") else self.names
        _check_rates(self._sensors(mended), names)
        decimate = given("decimate", 1)
        if isinstance(decimate, str) and decimate == "auto":
            decimate, note = choose_decimation(self._sensors(self._aligned(mended, 1).logs))
            notes.append(note)
        factor = checks.whole_number("decimate", decimate, 1, 2**62)
        whole, added, more = self._aligned(mended, factor)
        logs = decimated(self._sensors(whole), factor)
        data = LogWindows(logs, self.T, self.dt and self.dt * factor, names)
        data.notes, data.raw = (*data.notes, *more, *notes), self._replace(added=added)
        if given("targets"):
            signals = [logs.signals[0], decimated_targets(whole, factor), logs.signals[2]]
            data.with_targets = logs._replace(signals=signals), self.names
        return data

    def _sensors(self, logs: Logs) -> Logs:
        return logs.without_states() if self.options.get("targets") else logs

    def _aligned(self, logs: Logs, factor: int) -> Rested:
        """Apply the options `rest` and `shift`, for a decimation by `factor`."""
        given, longest = self.options.get, int(logs.record_lengths.max())
        found = Rested(logs, 0 * logs.record_lengths, [])
        if (rest := given("rest")) is not None:
            targets = bool(given("targets"))
            found = with_rest(logs, self.names, rest, self._begins(), factor, targets)
        if not (shift := checks.whole_number("shift", given("shift", 0), -math.inf)):
            return found
        if abs(shift) >= longest:
            raise InputError(f"shift must be less than the log's {longest:,} rows; found {shift}.")
        note = (
            f"Each input was taken from {abs(shift)} row(s) {'later' if shift > 0 else 'earlier'}."
        )
        return Rested(shifted(found.logs, shift), found.added, [*found.notes, note])


def _check_rates(logs: Logs, names: Names) -> None:
    """Refuse logs in which a channel is blank in so many rows that no window is left."""
    if logs.lengths.max(initial=0) > 2 or not logs.blanks:
        return
    known = np.mean(~np.isnan(logs.table()), axis=0)
    if 0 < known.min() <= 0.6 and len(logs.signals[0]) > 2 * logs.record_lengths.size:
        name = sum(names, ())[known.argmin()]
        raise DataError(
            f"{name!r} has a value in only one row of "
            f"{1 / known.min():.2g}, so no step has all of the channels. Put them on one grid with "
            "resample='auto' (--resample auto), as in load({'u': u, 'y': y}, resample='auto')."
            + " For a filter, give the log itself to design_filter()."
            * (name in names.x)
        )
