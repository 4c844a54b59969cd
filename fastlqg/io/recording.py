"""Read the chosen channels of one source, with their clocks."""

from itertools import islice
from typing import Any

import numpy as np

from .._support import checks
from ..data.trajectories import Trajectories
from ..errors import FileFormatError, InputError
from .arrange import Block, blocks_of, join, one_column
from .channels import Pick, by_convention, choose, missing_signal
from .clocks import find_clocks, find_run, own_clock, passes_for_time, stated_dt
from .cutting import ReadOptions, Recording, as_records, as_series, each_run
from .timing import split_at_gaps, stamps_of
from .variables import Contents, Variable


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
    if "x" in picks and options.selectors["x"] is None and options.selectors["y"] is not None:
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
        times = times or ([] if dt else _ramp_beside(every, parts))
    if len(parts) == 1 and (batched or next(iter(parts[0].values()))[0].runs > 1):
        _refuse_for_batches(options)
        return _batch(parts[0], whole, times)
    run = one_column(contents, options.run, "run", options.axes)
    if options.run is None and (column := find_run(contents, used)):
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
            "span and resample are for logs, not for arrays of many runs. Slice those."
        )


def _ramp_beside(picks: list[Pick], parts: list[dict[str, list[Block]]]) -> list[Variable]:
    """A column of the signals' own matrix that passes for time."""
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
