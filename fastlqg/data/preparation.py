"""Prepare logs as they were read, and turn them into windows.

The steps are these, in order. `selected` keeps the span of a log that is wanted, blanks the marks
for missing values and unwraps angles. It works on single channels, so that a log which is then
resampled takes the same route as an even one. Rows at rest may be put before each run (`rest.py`),
and inputs that are out of step are shifted. Last, the log is decimated (`decimation.py`).

`RawLogs` keeps the logs with their options, so that the steps can be run again with other options.
"""

import functools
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
from .rest import AddedRows, Rested, with_rest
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
        at = self.values
        if (blank := np.isnan(at)).any():
            at = at[np.maximum.accumulate(np.arange(len(at)) * ~blank)]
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


class LoggedChannel(NamedTuple):
    """One channel as it was read, with its runs end to end."""

    values: Array
    places: Places | None
    runs: Indices  # the number of each sample's run, rising


def is_selective(options: dict[str, Any]) -> bool:
    """Return whether any of the options that `selected` applies is given."""
    return any(options.get(key) is not None for key in ("span", "missing", "unwrap"))


def selected(
    channels: list[LoggedChannel], names: Names, options: dict[str, Any], neighbours: int = 0
) -> tuple[list[tuple[Mask, Array]], list[str]]:
    """Apply `span`, `missing` and `unwrap`, in that order, to the channels [u, x, y].

    Return a mask of the samples that each channel keeps, with their values, and notes. So many
    `neighbours` beyond each end of the span are kept too.
    """
    span, missing = Span.of(options.get("span") or (None, None)), options.get("missing")
    inside, kept, columns = [], [], []
    for values, places, runs in channels:
        is_cut = places is not None and span != Span()
        inside.append(places.within(span) if places and is_cut else np.ones(len(values), bool))
        kept.append(rows := inside[-1].copy())
        if places and is_cut and neighbours and len(runs):  # the places then rise within each run
            is_last = np.append(runs[1:] != runs[:-1], True)
            for side, is_edge, away in (
                (~rows & (places.values < span.stop), is_last, -1),
                (~rows & (places.values > span.start), np.roll(is_last, 1), 1),
            ):
                nearest = np.flatnonzero(side & (is_edge | ~np.roll(side, away)))
                near = np.clip(nearest + away * np.arange(neighbours)[:, None], 0, len(runs) - 1)
                rows[near[runs[near] == runs[nearest]]] = True
        own = values if rows.all() else values[rows]
        columns.append(own if missing is None else np.where(is_marked(own, missing), np.nan, own))
    notes, labels = [], sum(names, ())
    for name, given in periods_of(options.get("unwrap")).items():
        if not (found := matching(name, labels)):
            raise InputError(f"unwrap: there is no channel {name!r}; found {labels}.")
        if (period := given or full_turn(columns[found[0]])) is None:
            raise InputError(
                f"unwrap: {name!r} spans more than 360, so its period is unknown. Give it as "
                f"unwrap={{{name!r}: period}} (--unwrap NAME=PERIOD)."
            )
        for k in found:
            runs = channels[k].runs[kept[k]]
            columns[k] = without_turns(columns[k], period, runs, inside[k][kept[k]])
        notes.append(f"{name!r} was unwrapped, by {period:.6g}. Unwrap it for the controller too.")
    return list(zip(kept, columns, strict=True)), notes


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


def without_turns(angle: Array, period: float, runs: Indices, inside: Mask | None = None) -> Array:
    """Return the angle, unwrapped. Each run's first value, of those `inside`, stays as logged."""
    rows, result = np.flatnonzero(~np.isnan(angle)), angle.copy()
    turns, own = np.cumsum(np.round(np.diff(angle[rows], prepend=0) / period)), runs[rows]
    anchors = np.arange(len(rows)) if inside is None else np.flatnonzero(inside[rows])
    if len(anchors):
        first = anchors[np.minimum(np.searchsorted(own[anchors], own), len(anchors) - 1)]
        result[rows] -= period * (turns - turns[first])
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
    """Evenly sampled logs with `span`, `missing` and `unwrap` applied, and all of their options."""

    logs: Logs
    T: int | None
    dt: float | None
    names: Names
    options: dict[str, Any]
    places: Places | None = None
    remake: "Callable[[dict[str, Any]], RawLogs] | None" = None  # from the samples as read
    filled: tuple[tuple[str, float], ...] = ()  # sensors slower than the grid, and their periods
    begins: Mask | None = None  # whether each record begins a run; None if all do
    added: AddedRows | None = None  # the rows at rest that `windows` put before each record
    notes: tuple[str, ...] = ()  # on the options that have been applied

    def with_options(self, changes: dict[str, Any]) -> "RawLogs":
        """Return these logs as they would be with some options changed."""
        if changes.keys() <= {"decimate", "shift"}:  # `windows` applies these
            return self._replace(options=self.options | changes)
        return (self.remake or self.prepared)(self.options | changes)

    def prepared(self, options: dict[str, Any], runs: Indices | None = None) -> "RawLogs":
        """Apply `span`, `missing` and `unwrap` to these logs, which are even and as they were read.

        `runs` numbers the run of each record, where gaps have split some runs into several.
        """
        logs, places, begins = self.logs, self.places, self._begins()
        remake = functools.partial(self.prepared, runs=runs)
        if not is_selective(options):
            return self._replace(options=options, remake=remake)
        logged, lengths = [one for signal in logs.signals for one in signal.T], logs.record_lengths
        of_rows = np.repeat(np.arange(len(lengths)) if runs is None else runs, lengths)
        channels = [LoggedChannel(column, places, of_rows) for column in logged]
        kept, notes = selected(channels, self.names, options)
        inside, columns = kept[0][0], [values for _, values in kept]
        if all(new is old for new, old in zip(columns, logged, strict=True)):
            return self._replace(options=options, remake=remake)
        if places and not inside.all():
            if not inside.any():
                raise places.outside(Span.of(options["span"]))
            starts = np.cumsum(lengths) - lengths
            places, logged = (
                places._replace(values=places.values[inside]),
                [c[inside] for c in logged],
            )
            lengths = np.add.reduceat(inside, starts, dtype=np.int64)
            lengths, begins = lengths[lengths > 0], (begins & inside[starts])[lengths > 0]
        after, before = (sum(int(np.isnan(c).sum()) for c in own) for own in (columns, logged))
        table = np.column_stack(columns)
        table[np.cumsum(lengths) - 1, : logs.channels[0]] = np.nan
        logs = logs._replace(record_lengths=lengths, blanks=logs.blanks + after - before)
        return self._replace(
            logs=logs.with_table(table),
            options=options,
            places=places,
            remake=remake,
            begins=begins,
            notes=tuple(notes),
        )

    def _begins(self) -> Mask:
        return np.ones(len(self.logs.record_lengths), bool) if self.begins is None else self.begins

    def span_of(self, first: int, last: int, factor: int) -> tuple[float | None, ...] | None:
        """Return the `span` for rows `first` to `last` of the logs as decimated by `factor`.

        It lies within any span that was given.
        """
        assert self.places is not None
        lengths = self.logs.record_lengths
        starts = np.cumsum(lengths) - lengths
        added = 0 * lengths if self.added is None else self.added.counts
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
        """Apply `rest`, `shift` and `decimate`, and return the windows.

        With the option "targets", x is a filter's and may be blank in most rows. The windows are
        then of u and y alone, and x is kept beside them.
        """
        given = self.options.get
        notes = list(self.notes)
        names = self.names._replace(x=()) if given("targets") else self.names
        _check_rates(self._sensors(self.logs), names)
        decimate = given("decimate", 1)
        if isinstance(decimate, str) and decimate == "auto":
            decimate, note = choose_decimation(self._sensors(self._aligned(1).logs))
            notes.append(note)
        factor = checks.whole_number("decimate", decimate, 1, 2**62)
        whole, added, more = self._aligned(factor)
        logs = decimated(self._sensors(whole), factor)
        data = LogWindows(logs, self.T, self.dt and self.dt * factor, names)
        data.notes, data.raw = (*data.notes, *more, *notes), self._replace(added=added)
        if given("targets"):
            signals = [logs.signals[0], decimated_targets(whole, factor), logs.signals[2]]
            data.with_targets = logs._replace(signals=signals), self.names
        return data

    def before_decimation(self, factor: int) -> LogWindows:
        """Return the windows at the log's own rate, of the very rows that `factor` averages."""
        return LogWindows(self._aligned(factor).logs, self.T, self.dt, self.names)

    def _sensors(self, logs: Logs) -> Logs:
        return logs.without_states() if self.options.get("targets") else logs

    def _aligned(self, factor: int) -> Rested:
        """Apply the options `rest` and `shift`, for a decimation by `factor`."""
        given, logs, longest = self.options.get, self.logs, int(self.logs.record_lengths.max())
        found = Rested(logs, None, [])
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
