"""Read the chosen channels of one source, and cut them into runs."""

from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from ..data.trajectories import Trajectories
from ..errors import FileFormatError, InputError
from .arrange import blocks_of, join
from .channels import Pick, by_convention, choose, missing_signal
from .clocks import find_clocks, find_run, stated_dt
from .timing import rows_of_each_run, split_at_gaps, stamps_of
from .variables import Contents, Variable


class ReadOptions(NamedTuple):
    selectors: dict[str, Any]
    T: int | None
    time: Any
    run: Any
    axes: tuple[str, ...] | None
    stacked: bool | None


class Recording(NamedTuple):
    """What one source gave: either a batch of equal runs, or records of any lengths."""

    batch: list[Any] | None
    records: list[tuple[Any, ...]]
    names: dict[str, list[str]]
    dt: float | None
    dt_origin: str
    notes: list[str]

    @property
    def runs(self) -> int:
        return next((s.shape[0] for s in self.batch or () if s is not None), len(self.records))


def records_of(recording: Recording) -> list[tuple[Any, ...]]:
    return recording.records if recording.batch is None else _each_run(recording.batch)


def _each_run(batch: list[Any]) -> list[tuple[Any, ...]]:
    signals = [None if signal is None else np.asarray(signal) for signal in batch]
    runs, samples, _ = next(s.shape for s in signals if s is not None)
    signals[0] = np.empty((runs, samples, 0)) if signals[0] is None else signals[0]
    return [tuple(s if s is None else s[k] for s in signals) for k in range(runs)]


def _picks(contents: Contents, selectors: dict[str, Any]) -> dict[str, list[Pick]]:
    picks: dict[str, list[Pick]] = {}
    for signal, selector in selectors.items():
        if selector is False:
            picks[signal] = []
        elif selector is not None:
            picks[signal] = choose(contents, selector, signal)
        elif (
            signal != "y"
            or selectors["u"] is None
            or selectors["x"] is None
            or selectors["x"] is False
        ):
            picks[signal] = by_convention(contents, signal)
    has_inputs = picks["u"] or selectors["u"] is False
    if not has_inputs or not (picks["x"] or picks.get("y")):
        raise missing_signal(contents, "y" if has_inputs else "u")
    return {signal: found for signal, found in picks.items() if found}


def read_recording(contents: Contents, options: ReadOptions) -> Recording:
    picks = _picks(contents, options.selectors)
    every = [pick for found in picks.values() for pick in found]
    used = [variable for pick in every for variable in pick.runs]
    for variable in used:
        variable.check()
    if len({len(pick.runs) for pick in every}) > 1:
        counts = ", ".join(f"{pick.name!r} {len(pick.runs)}" for pick in every)
        raise InputError(f"The channels of {contents.label} differ in number of runs: {counts}.")
    dt, origin, notes = stated_dt(contents, used)
    if (stacked := _stacked(contents, picks, options)) is not None:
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
    times = _column(contents, options.time, "time", options.axes)
    if options.time is None:
        times = find_clocks(contents, [pick.runs for pick in every])
    whole = Recording(None, [], names, dt, origin, [*contents.notes, *notes])
    parts = [
        {signal: [runs[k] for runs in found] for signal, found in blocks.items()}
        for k in range(len(every[0].runs))
    ]
    if len(parts) == 1 and (batched or next(iter(parts[0].values()))[0].runs > 1):
        return _batch(parts[0], whole, times)

    records = []
    for part in parts:
        joined = {signal: np.asarray(join(found, signal)) for signal, found in part.items()}
        for signal, values in joined.items():
            _check_values(contents.label, names[signal], values)
        records += _each_run([joined.get(signal) for signal in "uxy"])
    run = _column(contents, options.run, "run", options.axes)
    if options.run is None and (column := find_run(contents, used)):
        run = [column]
    if "x" in picks and options.selectors["x"] is None and options.selectors["y"] is not None:
        whole.notes.append(
            f"{', '.join(names['x'])} was taken as the state x, by its name. To design from "
            "inputs and outputs alone, use x=False (--no-x)."
        )
    return _cut(contents, whole._replace(records=records), times, run * (len(records) == 1))


def _check_values(label: str, names: list[str], values: Any) -> None:
    if np.isfinite(values).all():
        return
    for name, channel in zip(names, values.reshape(-1, len(names)).T, strict=True):
        if np.isinf(channel).any():
            raise InputError(
                f"{name!r} in {label} is inf in data row {np.isinf(channel).argmax() + 1}. "
                "Correct or blank that value."
            )
        if len(channel) > 1 and np.isnan(channel).all():
            raise InputError(f"{name!r} in {label} is blank in every row.")


def _scalar(contents: Contents, name: str) -> float | None:
    found = [v for v in contents.variables if v.name.rpartition(".")[2] == name and not v.problem]
    return float(found[0].read().item()) if found and np.prod(found[0].shape) == 1 else None


def _stacked(
    contents: Contents, picks: dict[str, list[Pick]], options: ReadOptions
) -> Trajectories | None:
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


def _column(
    contents: Contents, selector: Any, role: str, axes: tuple[str, ...] | None
) -> list[Variable]:
    """The time or run variable that the user named, once for each separately stored run."""
    if selector is None or selector is False:
        return []
    picks = choose(contents, selector, role)
    if len(picks) > 1 or len(picks[0].columns or [0]) > 1:
        raise InputError(f"{role} must be a single column; found {selector!r}.")
    if picks[0].columns is None:
        return picks[0].runs
    columns = [block.read()[0].ravel() for block in blocks_of(picks[0], axes, batched=False)]
    return [Variable(str(selector), column.shape, column) for column in columns]


def _batch(part: dict[str, Any], whole: Recording, times: list[Variable]) -> Recording:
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


def _cut(
    contents: Contents, whole: Recording, times: list[Variable], run: list[Variable]
) -> Recording:
    """Split records by their run column, and then at the gaps in their time column."""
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
    elif not stamps and contents.breaks is not None and len(contents.breaks):
        groups = [g for g in np.split(np.arange(len(records[0][0])), contents.breaks) if len(g)]
    if groups:
        records = [_rows(records[0], rows) for rows in groups]
        stamps = [stamps[0][rows] for rows in groups] if stamps else []
    if not stamps:
        return whole._replace(records=records)
    timing = split_at_gaps(stamps, times[0])
    if timing.dt:
        whole = whole._replace(dt=timing.dt, dt_origin=timing.origin)
    pieces = [_rows(records[number], rows) for number, rows in timing.pieces]
    return whole._replace(records=pieces, notes=whole.notes + timing.notes)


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
