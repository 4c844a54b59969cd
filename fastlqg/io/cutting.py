"""Cut what a source gave into runs: even records, or series that are yet to be resampled."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Indices
from ..data.span import Places, Span
from ..errors import InputError
from .arrange import Block
from .clocks import own_clock
from .resample import Series
from .series import series_of
from .timing import rows_of_each_run, seconds_of, split_at_gaps, stamps_of
from .variables import Contents, Variable


class ReadOptions(NamedTuple):
    selectors: dict[str, Any]
    T: int | None
    time: Any
    run: Any
    axes: tuple[str, ...] | None
    stacked: bool | None
    span: Span | None = None
    resamples: bool = False
    is_alone: bool = True  # the only source, so that a span can be advised


class Recording(NamedTuple):
    """What one source gave: either a batch of equal runs, or records of any lengths."""

    batch: list[Any] | None
    records: list[tuple[Any, ...]]
    names: dict[str, list[str]]
    dt: float | None
    dt_origin: str
    notes: list[str]
    places: Places | None = None  # of the records' rows, end to end
    series: Sequence[list[Series]] = ()  # in place of records, if they are to be resampled
    is_timed: bool = False  # those have a clock

    @property
    def runs(self) -> int:
        return next(
            (s.shape[0] for s in self.batch or () if s is not None),
            len(self.records or self.series),
        )


def records_of(recording: Recording) -> list[tuple[Any, ...]]:
    return recording.records if recording.batch is None else each_run(recording.batch)


def each_run(batch: list[Any]) -> list[tuple[Any, ...]]:
    signals = [None if signal is None else np.asarray(signal) for signal in batch]
    runs, samples, _ = next(s.shape for s in signals if s is not None)
    signals[0] = np.empty((runs, samples, 0)) if signals[0] is None else signals[0]
    return [tuple(s if s is None else s[k] for s in signals) for k in range(runs)]


def as_series(
    contents: Contents,
    whole: Recording,
    parts: list[dict[str, list[Block]]],
    times: list[Variable],
    run: list[Variable],
    options: ReadOptions,
) -> Recording:
    series, notes, is_timed = list[list[Series]](), list(whole.notes), False
    for k, part in enumerate(parts):
        time = times[k % len(times)] if times else None
        blocks = [block for found in part.values() for block in found]
        columns = [(block.variable, column) for block in blocks for column in block.read()[0].T]
        for name, (_, column) in zip(chain(*whole.names.values()), columns, strict=True):
            _check_values(contents.label, [name], [column])
        shared = None if time and time.is_counter else time
        clocks = [(options.time is None and own_clock(v)) or shared for v, _ in columns]
        groups = rows_of_each_run(run[0]) if run else None
        if not any(clocks):
            clocks = [time] * len(columns)
            groups = groups or _between_breaks(contents, len(columns[0][1]))
        runs, doubts = series_of(columns, clocks, groups)
        is_timed = bool(clocks[0] and not clocks[0].is_counter)
        series, notes = series + runs, notes + doubts
    return whole._replace(series=series, notes=notes, is_timed=is_timed)


def _between_breaks(contents: Contents, rows: int) -> list[Indices] | None:
    if contents.breaks is None or not len(contents.breaks):
        return None
    return [group for group in np.split(np.arange(rows), contents.breaks) if len(group)]


def _check_values(label: str, names: list[str], runs: Sequence[Any]) -> None:
    if all(np.isfinite(values).all() for values in runs):
        return
    values = np.concatenate(runs)
    for name, channel in zip(names, values.reshape(-1, len(names)).T, strict=True):
        if np.isinf(channel).any():
            raise InputError(
                f"{name!r} in {label} is inf in data row {np.isinf(channel).argmax() + 1}. "
                "Correct or blank that value."
            )
        if len(channel) > 1 and np.isnan(channel).all():
            raise InputError(f"{name!r} in {label} is blank in every row.")


def as_records(
    contents: Contents,
    whole: Recording,
    times: list[Variable],
    run: list[Variable],
    options: ReadOptions,
) -> Recording:
    """Split records by their run column, keep the span, and split at the gaps in their time."""
    records = [_with_last_input(record) for record in whole.records]
    stamps = [stamps_of(variable) for variable in times] * (len(records) if len(times) == 1 else 1)
    if stamps and [len(s) for s in stamps] != [len(record[0]) for record in records]:
        raise InputError(
            f"{times[0].name!r} and the signals of {contents.label} differ in length. Name the "
            "time column with time= (--time), or pass time=False (--no-time)."
        )
    groups = None
    if run:
        if np.prod(run[0].shape) != len(records[0][0]):
            raise InputError(f"The run column {run[0].name!r} and the signals differ in length.")
        groups = rows_of_each_run(run[0])
    elif not stamps:
        groups = _between_breaks(contents, len(records[0][0]))
    span, are_rows = options.span, not stamps or times[0].is_counter
    if are_rows or not (span or options.is_alone):
        places = [np.arange(len(record[0]), dtype=float) for record in records]
    else:
        places = [seconds_of([time])[0][0] for time in times] * (len(records) // len(times))
    # Each row takes its stamp and its place along.
    records = [(*one, *more) for one, *more in zip(records, stamps or places, places, strict=True)]
    if groups:
        records = [_rows(records[0], rows) for rows in groups]
    if span:
        inside = [_rows(one, Places(one[4], are_rows).within(span)) for one in records]
        if not (records := [one for one in inside if len(one[4]) > 1]):
            raise Places(np.concatenate(places), are_rows).outside(span)
    for signal, values in zip("uxy", zip(*records, strict=True), strict=False):
        if signal in whole.names:
            _check_values(contents.label, whole.names[signal], values)
    if stamps:
        timing = split_at_gaps([record[3] for record in records], times[0])
        if timing.dt:
            whole = whole._replace(dt=timing.dt, dt_origin=timing.origin)
        records = [_rows(records[number], rows) for number, rows in timing.pieces]
        whole = whole._replace(notes=whole.notes + timing.notes)
    at = Places(np.concatenate([record[4] for record in records]), are_rows)
    return whole._replace(records=[record[:3] for record in records], places=at)


def _with_last_input(record: tuple[Any, ...]) -> tuple[Any, ...]:
    """With a row for every sample in every signal."""
    u, lengths = record[0], {len(signal) for signal in record[1:] if signal is not None}
    if len(lengths) > 1 or max(lengths) - len(u) not in (0, 1):
        shapes = ", ".join(
            f"{s} {v.shape}" for s, v in zip("uxy", record, strict=True) if v is not None
        )
        raise InputError(
            f"The signals differ in length: {shapes}, as (samples, channels). If the axes are in "
            "another order give axes= (--axes); for the paper's matrices, stacked=True and T."
        )
    return (
        record if len(u) in lengths else (np.vstack([u, np.full(u.shape[1], np.nan)]), *record[1:])
    )


def _rows(record: tuple[Any, ...], rows: Any) -> tuple[Any, ...]:
    return tuple(signal if signal is None else signal[rows] for signal in record)
