"""Read the chosen channels of one source, with their clocks, and cut them into runs.

`read_recording` returns a `Recording`, which holds the runs in one of three forms:

- a batch: arrays of equal runs, as (run, time, channel);
- records: evenly sampled runs of any lengths, each a tuple (u, x, y) of (time, channel) arrays;
- series: runs whose channels have their own sample times, and are yet to be resampled.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from ..._support.types import Array
from ...data.preparation import Places, Span
from ...data.trajectories import Trajectories
from ...errors import FileFormatError, InputError
from .channels import (
    Block,
    Pick,
    blocks_of,
    by_convention,
    choose,
    join,
    missing_signal,
    one_column,
)
from .clocks import (
    find_clocks,
    find_run,
    own_clock,
    passes_for_time,
    rows_of_each_run,
    seconds_of,
    split_at_gaps,
    stamps_of,
    stated_dt,
)
from .series import Groups, Series, series_of
from .variables import Contents, Variable


class SparseTargets(NamedTuple):
    """A selector of x that marks it as a filter's targets, which may be blank in any row."""

    selector: Any


class ReadOptions(NamedTuple):
    """The arguments of `load` that apply to each source."""

    selectors: dict[str, Any]
    T: int | None
    time: Any
    run: Any
    axes: tuple[str, ...] | None
    stacked: bool | None
    span: Span | None = None
    resamples: bool = False
    is_alone: bool = True  # this is the only source, so the report can advise a span
    targets: bool = False  # x is a filter's targets, so that it may be blank, and u may be absent


class Recording(NamedTuple):
    """The runs of one source: a batch of equal runs, records of any lengths, or series."""

    batch: list[Any] | None
    records: list[tuple[Any, ...]]
    names: dict[str, list[str]]
    dt: float | None
    dt_origin: str
    notes: list[str]
    places: Places | None = None  # the time or row number of each row of the records, end to end
    series: Sequence[list[Series]] = ()  # the runs, if they are yet to be resampled
    is_timed: bool = False  # the series' times are seconds, not row numbers
    restarts: Sequence[bool] = ()  # whether each record is of a new run; empty if all are
    begins: Sequence[bool] = ()  # whether it also holds that run's first row

    @property
    def runs(self) -> int:
        return next(
            (s.shape[0] for s in self.batch or () if s is not None),
            len(self.records or self.series),
        )


def records_of(recording: Recording) -> list[tuple[Any, ...]]:
    """Return a recording's runs as records (u, x, y), even if it holds a batch."""
    return recording.records if recording.batch is None else each_run(recording.batch)


def each_run(batch: list[Any]) -> list[tuple[Any, ...]]:
    """Split a batch [u, x, y] into a record for each run. An absent u gets zero channels."""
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
    """Return `whole` with its runs as series, in which each channel has its own sample times.

    `parts` holds each signal's blocks, for each run that the file stores apart.
    """
    series, notes, is_timed = list[list[Series]](), list(whole.notes), False
    for k, part in enumerate(parts):
        time = times[k % len(times)] if times else None
        blocks = [block for found in part.values() for block in found]
        columns = [(block.variable, column) for block in blocks for column in block.read()[0].T]
        labels = [(signal, name) for signal, names in whole.names.items() for name in names]
        for (signal, name), (_, column) in zip(labels, columns, strict=True):
            _check_values(contents.label, [name], [column], options.targets and signal == "x")
        shared = None if time and time.is_counter else time
        clocks = [(options.time is None and own_clock(v)) or shared for v, _ in columns]
        groups = rows_of_each_run(run[0]) if run else None
        if not any(clocks):
            clocks = [time] * len(columns)
            groups = groups or _between_breaks(contents, len(columns[0][1]))
        runs, doubts = series_of(columns, clocks, runs_of(clocks, groups))
        is_timed = bool(clocks[0] and not clocks[0].is_counter)
        series, notes = series + runs, notes + doubts
    return whole._replace(series=series, notes=notes, is_timed=is_timed)


def runs_of(clocks: Sequence[Variable | None], groups: Groups | None) -> list[Groups | None]:
    """Return the runs of each clock: by the run column that goes with it, or else `groups`."""
    own = {clock: rows_of_each_run(clock.runs) for clock in set(clocks) if clock and clock.runs}
    return [own.get(clock) if clock and own else groups for clock in clocks]


def _between_breaks(contents: Contents, rows: int) -> Groups | None:
    """Return the groups of rows between a table's lines of text, or None if it has no such line."""
    if contents.breaks is None or not len(contents.breaks):
        return None
    return {
        str(k): one for k, one in enumerate(np.split(np.arange(rows), contents.breaks)) if len(one)
    }


def _check_values(label: str, names: list[str], runs: Sequence[Any], may_be_blank: bool) -> None:
    """Raise `InputError` if a channel holds inf or, unless it may be, is blank in every row."""
    if all(np.isfinite(values).all() for values in runs):
        return
    values = np.concatenate(runs)
    for name, channel in zip(names, values.reshape(-1, len(names)).T, strict=True):
        if np.isinf(channel).any():
            raise InputError(
                f"{name!r} in {label} is inf in data row {np.isinf(channel).argmax() + 1}. "
                "Correct or blank that value."
            )
        if not may_be_blank and len(channel) > 1 and np.isnan(channel).all():
            raise InputError(f"{name!r} in {label} is blank in every row.")


def as_records(
    contents: Contents,
    whole: Recording,
    times: list[Variable],
    run: list[Variable],
    options: ReadOptions,
) -> Recording:
    """Split records by their run column, and at the gaps in their time.

    Rows outside the span are passed over, so that a fault in them does not refuse the log.
    """
    records = [_with_last_input(record) for record in whole.records]
    stamps = [_sure_stamps(variable) for variable in times] * (
        len(records) if len(times) == 1 else 1
    )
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
    # Append the stamps and the places that `span` refers to, so that they are cut with the rows.
    records = [(*one, *more) for one, *more in zip(records, stamps or places, places, strict=True)]
    if groups:
        records = [_rows(records[0], rows) for rows in groups.values()]
    first_places = []
    if span:
        inside = [_rows(one, Places(one[4], are_rows).within(span)) for one in records]
        first_places = [
            np.fmin.reduce(a[4]) for a, b in zip(records, inside, strict=True) if len(b[4]) > 1
        ]
        if not (records := [one for one in inside if len(one[4]) > 1]):
            raise Places(np.concatenate(places), are_rows).outside(span)
    for signal, values in zip("uxy", zip(*records, strict=True), strict=False):
        if signal in whole.names:
            _check_values(
                contents.label, whole.names[signal], values, options.targets and signal == "x"
            )
    pieces = [(number, slice(None)) for number in range(len(records))]
    if stamps:
        timing = split_at_gaps([record[3] for record in records], times[0])
        if timing.dt:
            whole = whole._replace(dt=timing.dt, dt_origin=timing.origin)
        pieces, whole = timing.pieces, whole._replace(notes=whole.notes + timing.notes)
    restarts = [_begins_run(records[number][3], rows) for number, rows in pieces]
    begins = [
        is_new and not (span and records[k][4][rows][0] > first_places[k] < span.start)
        for (k, rows), is_new in zip(pieces, restarts, strict=True)
    ]
    records = [_rows(records[number], rows) for number, rows in pieces] if stamps else records
    at = Places(np.concatenate([record[4] for record in records]), are_rows)
    return whole._replace(
        records=[record[:3] for record in records], places=at, restarts=restarts, begins=begins
    )


def _sure_stamps(clock: Variable) -> Array:
    stamps = stamps_of(clock)
    return stamps if clock.unsure is None else np.where(clock.unsure, np.nan, stamps)


def _begins_run(stamps: Array, rows: slice) -> bool:
    """Return whether these rows begin their record, or follow a restart of its clock and no gap."""
    own = range(len(stamps))[rows]
    before = own.start - own.step
    return not 0 <= before < len(stamps) or bool(stamps[own.start] < stamps[before])


def _with_last_input(record: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the record with a row of NaN appended to u, if u lacks the last sample."""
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


def _picks(contents: Contents, selectors: dict[str, Any], targets: bool) -> dict[str, list[Pick]]:
    """Return the channels of u, x and y: those that were selected, or else those found by name.

    y is not looked for if u and x are both selected, unless x is a filter's `targets`.
    """
    picks: dict[str, list[Pick]] = {}
    for signal, selector in selectors.items():
        if selector is False:
            picks[signal] = []
        elif selector is not None:
            picks[signal] = choose(contents, selector, signal)
        elif (
            signal != "y"
            or targets
            or selectors["u"] is None
            or selectors["x"] is None
            or selectors["x"] is False
        ):
            picks[signal] = by_convention(contents, signal)
    if selectors["x"] is None and not targets:
        # A channel that the user chose as u or y is not also the state because it is named x.
        given = [one for s in "uy" if selectors[s] is not None for one in picks[s]]
        if any(_overlap(pick, other) for pick in picks["x"] for other in given):
            picks["x"] = []
    for signal in "xy" if targets else ():
        if not picks[signal]:
            raise missing_signal(contents, signal)
    has_inputs = picks["u"] or selectors["u"] is False or targets
    if not has_inputs or not (picks["x"] or picks.get("y")):
        raise missing_signal(contents, "y" if has_inputs else "u")
    return {signal: found for signal, found in picks.items() if found}


def _overlap(one: Pick, other: Pick) -> bool:
    """Return whether `other` is the whole of a variable that `one` picks from."""
    return one.runs[0] is other.runs[0] and (other.columns is None or other.runs[0].is_vector)


def read_recording(contents: Contents, options: ReadOptions) -> Recording:
    """Read the channels that `options` select, find their clocks, and cut them into runs."""
    picks = _picks(contents, options.selectors, options.targets)
    every = [pick for found in picks.values() for pick in found]
    used = [variable for pick in every for variable in pick.runs]
    for variable in used:
        variable.check()
    if len({len(pick.runs) for pick in every}) > 1:
        counts = ", ".join(f"{pick.name!r} {len(pick.runs)}" for pick in every)
        raise InputError(f"The channels of {contents.label} differ in number of runs: {counts}.")
    dt, origin, notes = stated_dt(contents, used)
    notes += [variable.note for variable in used if variable.note]
    if (stacked := _stacked(contents, picks, options)) is not None:
        _refuse_for_batches(options)
        return Recording([stacked.u, stacked.x, stacked.y], [], {}, dt, origin, notes)

    batched = any(len(variable.shape) > 2 for variable in used)
    blocks = {
        signal: [blocks_of(pick, options.axes, batched) for pick in found]
        for signal, found in picks.items()
    }
    names = {
        signal: [
            name
            for pick, runs in zip(picks[signal], found, strict=True)
            for name in runs[0].names(pick.name)
        ]
        for signal, found in blocks.items()
    }
    whole = Recording(None, [], names, dt, origin, [*contents.notes, *notes])
    is_guessed = options.selectors["x"] is None and options.selectors["y"] is not None
    if "x" in picks and is_guessed and not options.targets:
        whole.notes.append(
            f"{', '.join(names['x'])} was taken as the state x, by its name. To design from "
            "inputs and outputs alone, use x=False (--no-x)."
        )
    parts = [
        {signal: [runs[k] for runs in found] for signal, found in blocks.items()}
        for k in range(len(every[0].runs))
    ]
    times = one_column(contents, options.time, "time", options.axes)
    if options.time is None:
        loose = [p for p in every if not (options.resamples and own_clock(p.runs[0]))]
        times = find_clocks(contents, [pick.runs for pick in loose]) if loose else []
        times = times or ([] if dt else _time_in_matrix(every, parts))
    if len(parts) == 1 and (batched or next(iter(parts[0].values()))[0].runs > 1):
        _refuse_for_batches(options)
        return _batch(parts[0], whole, times)
    is_labelled = any(variable.clock and variable.clock.runs for variable in contents.variables)
    run = [] if is_labelled else one_column(contents, options.run, "run", options.axes)
    if options.run is None and not is_labelled and (column := find_run(contents, used)):
        run = [column]
    if options.resamples:
        return as_series(contents, whole, parts, times, run * (len(parts) == 1), options)

    records = []
    for part in parts:
        joined = {signal: np.asarray(join(found, signal)) for signal, found in part.items()}
        records += each_run([joined.get(signal) for signal in "uxy"])
    whole = whole._replace(records=records)
    return as_records(contents, whole, times, run * (len(records) == 1), options)


def _refuse_for_batches(options: ReadOptions) -> None:
    if options.span or options.resamples:
        raise InputError(
            "span and resample are for logs, not for arrays of many runs. Slice the arrays instead."
        )


def _time_in_matrix(picks: list[Pick], parts: list[dict[str, list[Block]]]) -> list[Variable]:
    """Return a list of the first unused column of the signals' matrix that passes for time."""
    block = next(iter(parts[0].values()))[0]
    if len(parts) > 1 or block.columns is None or "run" in block.axes:
        return []
    taken = {k % block.width for p in picks if p.runs[0] is block.variable for k in p.columns or ()}
    columns = Block(block.variable, None, block.axes).read()[0].T
    spare = (
        Variable(f"{block.variable.name}[{k}]", column.shape, column)
        for k, column in enumerate(columns)
        if k not in taken
    )
    return list(islice(filter(passes_for_time, spare), 1))


def _scalar(contents: Contents, name: str) -> float | None:
    found = [v for v in contents.variables if v.name.rpartition(".")[2] == name and not v.problem]
    return float(found[0].read().item()) if found and np.prod(found[0].shape) == 1 else None


def _stacked(
    contents: Contents, picks: dict[str, list[Pick]], options: ReadOptions
) -> Trajectories | None:
    """Return the trajectories in the paper's stacked matrices, or None if these are not such.

    The matrices U, X and Y have a column for each run. Unless `options.stacked` says, they are
    recognised by their names and shapes.
    """
    variables = {signal: found[0].runs[0] for signal, found in picks.items()}
    if "u" not in variables:
        return None
    if options.stacked is None:
        named = all(v.name.rpartition(".")[2] == s.upper() for s, v in variables.items())
        shapes = [variable.shape for variable in variables.values()]
        if options.axes or not named or any(len(shape) != 2 for shape in shapes):
            return None
        could_be_log = shapes[1][0] - shapes[0][0] in (0, 1) and shapes[0][0] >= shapes[0][1]
        if could_be_log or len({shape[1] for shape in shapes}) > 1:
            return None
    elif not options.stacked:
        return None
    T = options.T or _scalar(contents, "T")
    if T is None or any(len(found) > 1 or found[0].columns for found in picks.values()):
        raise InputError(
            "The paper's stacked matrices need T (--T), and one whole variable for each signal."
        )
    U, X, Y = (variables[signal].read() if signal in variables else None for signal in "uxy")
    assert U is not None
    return Trajectories.from_stacked(U, X, Y, T=checks.whole_number("T", T))


def _batch(part: dict[str, Any], whole: Recording, times: list[Variable]) -> Recording:
    """Return `whole` with its runs as a batch, and with the clock's sample time if it had none."""
    samples = part["x" if "x" in part else "y"][0].samples
    steps = samples - 1 if "u" in part and part["u"][0].samples == samples > 1 else None
    batch = [join(part[s], s, steps if s == "u" else None) if s in part else None for s in "uxy"]
    if whole.dt is None and times and times[0].size in (samples, samples - 1):
        timing = split_at_gaps([stamps_of(times[0])], times[0])
        if timing.pieces != [(0, slice(0, times[0].size))]:
            raise FileFormatError(f"{times[0].name!r} does not advance evenly along the runs.")
        whole = whole._replace(
            dt=timing.dt, dt_origin=timing.origin, notes=whole.notes + timing.notes
        )
    return whole._replace(batch=batch)
