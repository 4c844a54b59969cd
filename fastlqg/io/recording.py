"""Read the chosen channels of one source, and cut them into runs."""

from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from ..data.trajectories import Trajectories
from ..errors import FileFormatError, InputError
from .arrange import blocks_of, join
from .channels import Pick, by_convention, choose, missing_signal, siblings
from .timing import find_run, find_time, rows_of_each_run, seconds, split_at_gaps
from .variables import Contents, Variable


class Options(NamedTuple):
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
    notes: list[str]


def records_of(recording: Recording) -> list[tuple[Any, ...]]:
    if recording.batch is None:
        return recording.records
    signals = [None if signal is None else np.asarray(signal) for signal in recording.batch]
    count = recording.batch[0].shape[0]
    return [tuple(s if s is None else s[k] for s in signals) for k in range(count)]


def _picks(contents: Contents, selectors: dict[str, Any]) -> dict[str, list[Pick]]:
    picks: dict[str, list[Pick]] = {}
    for signal, selector in selectors.items():
        if selector is False and signal != "u":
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
    if not picks["u"] or not (picks["x"] or picks.get("y")):
        raise missing_signal(contents, "y" if picks["u"] else "u")
    return {signal: found for signal, found in picks.items() if found}


def read_recording(contents: Contents, options: Options) -> Recording:
    picks = _picks(contents, options.selectors)
    every = [pick for found in picks.values() for pick in found]
    used = [variable for pick in every for variable in pick.runs]
    for variable in used:
        variable.check()
    if len({len(pick.runs) for pick in every}) > 1:
        counts = ", ".join(f"{pick.name!r} {len(pick.runs)}" for pick in every)
        raise InputError(f"The channels of {contents.label} differ in number of runs: {counts}.")
    dt = _scalar(contents, "dt") or _scalar(contents, "Ts")
    dt = dt if dt and dt > 0 else None
    if (stacked := _stacked(contents, picks, options)) is not None:
        return Recording([stacked.u, stacked.x, stacked.y], [], {}, dt, [])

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
    times = _column(contents, options.time, "time", used)
    parts = [
        {signal: [runs[k] for runs in found] for signal, found in blocks.items()}
        for k in range(len(every[0].runs))
    ]
    if len(parts) == 1 and (batched or parts[0]["u"][0].runs > 1):
        return _batch(parts[0], names, times, dt)

    records = []
    for part in parts:
        joined = {signal: np.asarray(join(found, signal)) for signal, found in part.items()}
        for signal, values in joined.items():
            _check_values(contents.label, names[signal], values)
        records += records_of(Recording([joined.get(signal) for signal in "uxy"], [], {}, None, []))
    run = _column(contents, options.run, "run", used) if len(records) == 1 else []
    notes = list(contents.notes)
    if "x" in picks and options.selectors["x"] is None and options.selectors["y"] is not None:
        notes.append(
            f"{', '.join(names['x'])} was taken as the state x, by its name. To design from "
            "inputs and outputs alone, use x=False (--no-x)."
        )
    return _cut(contents, Recording(None, records, names, dt, notes), times, run)


def _check_values(label: str, names: list[str], values: Any) -> None:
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
    contents: Contents, picks: dict[str, list[Pick]], options: Options
) -> Trajectories | None:
    variables = {signal: found[0].runs[0] for signal, found in picks.items()}
    T = options.T or _scalar(contents, "T")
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
    if T is None or any(len(found) > 1 or found[0].columns for found in picks.values()):
        raise InputError(
            "The paper's stacked matrices need T (--T), and one whole variable for each signal."
        )
    U, X, Y = (variables[signal].read() if signal in variables else None for signal in "uxy")
    assert U is not None
    return Trajectories.from_stacked(U, X, Y, T=_checks.whole_number("T", T))


def _column(contents: Contents, selector: Any, role: str, used: list[Variable]) -> list[Variable]:
    """The time or run variable, once for each separately stored run."""
    if selector is False:
        return []
    if selector is None:
        found = (find_time if role == "time" else find_run)(contents, used)
        return [] if found is None else siblings(contents, found)
    picks = choose(contents, selector, role)
    if len(picks) > 1 or len(picks[0].columns or [0]) > 1:
        raise InputError(f"{role} must be a single column; found {selector!r}.")
    if picks[0].columns is None:
        return picks[0].runs
    columns = [block.read().ravel() for block in blocks_of(picks[0], None, batched=False)]
    return [Variable(str(selector), column.shape, column) for column in columns]


def _batch(
    part: dict[str, Any], names: dict[str, list[str]], times: list[Variable], dt: float | None
) -> Recording:
    samples = part["x" if "x" in part else "y"][0].samples
    steps = samples - 1 if part["u"][0].samples == samples > 1 else None
    batch = [join(part[s], s, steps if s == "u" else None) if s in part else None for s in "uxy"]
    if dt is None and times and np.prod(times[0].shape) in (samples, samples - 1):
        timing = split_at_gaps([seconds(times[0])], times[0].name)
        if timing.notes:
            raise FileFormatError(f"{times[0].name!r} does not advance evenly along the runs.")
        dt = timing.dt
    return Recording(batch, [], names, dt, [])


def _cut(
    contents: Contents, whole: Recording, times: list[Variable], run: list[Variable]
) -> Recording:
    """Split records by their run column, and then at the gaps in their time column."""
    records = [_with_last_input(record) for record in whole.records]
    stamps = [seconds(variable) for variable in times] * (len(records) if len(times) == 1 else 1)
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
    elif not stamps and contents.breaks is not None:
        groups = [g for g in np.split(np.arange(len(records[0][0])), contents.breaks) if len(g)]
    if groups:
        records = [_rows(records[0], rows) for rows in groups]
        stamps = [stamps[0][rows] for rows in groups] if stamps else []
    if not stamps:
        return whole._replace(records=records)
    timing = split_at_gaps(stamps, times[0].name)
    pieces = [_rows(records[number], rows) for number, rows in timing.pieces]
    return whole._replace(records=pieces, dt=timing.dt, notes=whole.notes + timing.notes)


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
