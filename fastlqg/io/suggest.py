"""Guess the flags that would design from a file. A guess is shown to the user, never acted on."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..errors import FastLQGError
from .channels import by_convention
from .clocks import (
    find_clocks,
    find_run,
    is_period,
    is_ramp,
    passes_for_time,
    stated_dt,
)
from .roles import find_roles, is_aside
from .survey import MOST_CHANNELS, Channel, channels_in, needs_grid, on_one_grid
from .timing import SampleTimes, seconds_of, split_at_gaps, stamps_of
from .variables import Contents, Variable


class Suggestion(NamedTuple):
    flags: list[str] | None  # None if nothing looks like a log
    notes: list[str]
    inputs: list[Channel]
    outputs: list[Channel]
    others: list[Channel]
    unsure: list[Channel]
    times: Array | None  # in the seconds of `span`, if they only rise
    gaps: list[int]  # rows that start a new run


def suggest(contents: Contents, resampled: bool = False) -> Suggestion:
    """`resampled` says that the channels will be put on one grid in any case."""
    channels, flags = channels_in(contents)
    run = find_run(contents, [])
    notes = [f"Runs are told apart by {run.name!r}."] if run else []
    if channels[MOST_CHANNELS:]:
        notes.append(f"Only the first {MOST_CHANNELS} channels were looked at.")
    found = _automatic_clock(contents, channels) if channels else []
    clocks, counted = {v.clock for v in contents.variables} | {run}, {one.name for one in found}
    channels = [
        c
        for c in channels[:MOST_CHANNELS]
        if not (c.variable in clocks or is_period(c.variable) or c.name in counted)
    ]
    columns = [Variable(c.name, c.values.shape, c.values) for c in channels]
    ramps = [c.name for c in columns if is_ramp(c)]
    clock = found[0] if found else None
    if clock is None or clock.is_counter:
        for channel, column in zip(channels, columns, strict=True):
            if passes_for_time(column):
                clock = column
                flags.append(f"--time={channel.selector}")
                break
    grid, logged = None, channels
    if resampled or needs_grid(channels, clock, run):
        grid = on_one_grid(channels, clock, notes)
    timing = None if grid else _timing(contents, clock, run, flags, notes)
    channels, times, gaps = grid or (channels, _times(clock, timing), _gaps(timing))

    names = [channel.name for channel in channels]
    live: list[Channel] = []
    others: list[Channel] = []
    for channel in channels:
        why = _left_out(channel, live, names, channel.name in ramps)
        if why and not (clock and clock.name == channel.name):
            notes.append(f"{channel.name!r} is left out: {why}.")
        (others if why else live).append(channel)
    if len(live) < 2:
        notes.append("Nothing here looks like inputs and outputs.")
        return Suggestion(None, notes, [], live, others, [], None, [])
    inputs, outputs, unsure = _roles(contents, live, flags, notes)
    placed = {channel.name for channel in inputs + outputs + unsure}
    used = [channel for channel in logged if channel.name in placed]
    if grid and not resampled and needs_grid(used, clock, run):
        flags.append("--resample=auto")
        notes.insert(0, "The channels are uneven, or at several rates, and need one grid.")
    others += [channel for channel in live if channel.name not in placed]
    is_log = all(len(c.variable.shape) < 3 for c in live) and "--stacked" not in flags
    flags += ["--Q", "auto", "--R", "auto", *["--decimate", "auto"] * is_log]
    return Suggestion(flags, notes, inputs, outputs, others, unsure, times, gaps)


def _automatic_clock(contents: Contents, channels: list[Channel]) -> list[Variable]:
    """The one that `load` would find."""
    timed = [channel.variable for channel in channels if channel.variable.clock]
    return find_clocks(contents, [timed[:1]] if timed else [])


def _timing(
    contents: Contents,
    clock: Variable | None,
    run: Variable | None,
    flags: list[str],
    notes: list[str],
) -> SampleTimes | None:
    timing = None
    try:
        timing = split_at_gaps([stamps_of(clock)], clock) if clock else None
    except FastLQGError as error:
        if run is None:
            notes += [str(error), "The command takes the rows as even. Check that they are."]
            flags.append("--no-time")
    dt, origin = (timing.dt, timing.origin) if timing and timing.dt else stated_dt(contents, [])[:2]
    notes.append(
        f"Sample time {dt:.4g}, {origin}." if dt else "No sample time was found; --dt gives it."
    )
    notes += [note for note in timing.notes if not (run and "gap" in note)] if timing else []
    return timing


def _times(clock: Variable | None, timing: SampleTimes | None) -> Array | None:
    if not (clock and timing and timing.dt):
        return None
    return seconds if np.all(np.diff(seconds := seconds_of([clock])[0][0]) > 0) else None


def _gaps(timing: SampleTimes | None) -> list[int]:
    return [rows.start for _, rows in timing.pieces[1:] if rows.step is None] if timing else []


def _left_out(channel: Channel, live: list[Channel], names: list[str], ramp: bool) -> str:
    known = channel.values[np.isfinite(channel.values)]
    if 2 * len(known) < len(channel.values):
        return "it is mostly blank" if len(known) else "it is blank"
    if known.min() == known.max():
        return "it is constant"
    if ramp:
        return "it only counts up"
    if np.isinf(channel.values).any():
        return "it holds inf"
    if copy := next(
        (c for c in live if np.array_equal(c.values, channel.values, equal_nan=True)), None
    ):
        return f"it repeats {copy.name!r}"
    if is_aside(channel.name, names) and sum(not is_aside(name, names) for name in names) > 1:
        return "by its name it is no input or output of the plant"
    return ""


def _roles(
    contents: Contents, live: list[Channel], flags: list[str], notes: list[str]
) -> tuple[list[Channel], list[Channel], list[Channel]]:
    """Inputs, outputs, and those that are left for the user to place."""
    named: dict[str, list[Variable]] = {signal: [] for signal in "uxy"}
    with contextlib.suppress(FastLQGError):
        for signal in named:
            named[signal] = [pick.runs[0] for pick in by_convention(contents, signal)]
    inputs = [channel for channel in live if channel.variable in named["u"]]
    outputs = [channel for channel in live if channel.variable in named["x"] + named["y"]]
    every = {variable for variables in named.values() for variable in variables}
    if inputs and outputs and every == {channel.variable for channel in inputs + outputs}:
        rest = [channel.name for channel in live if channel.variable not in every]
        notes += [f"Not used, since u and x or y are named: {', '.join(map(repr, rest))}."] * bool(
            rest
        )
        if {v.name.rpartition(".")[2] for v in every} <= set(
            "UXY"
        ) and "--axes=channel,time" in flags:
            flags[:] = ["--stacked"] if any(v.name == "T" for v in contents.variables) else flags
        notes.append("The channels are found by name. Try:")
        return inputs, outputs, []
    length = min(len(channel.values) for channel in live)
    roles = find_roles(np.column_stack([c.values[:length] for c in live]), [c.name for c in live])
    inputs, outputs, loads, unsure = ([live[k] for k in chosen] for chosen in roles[:4])
    listed = {
        flag: [channel.selector for channel in chosen]
        + ([blank] if blank and (unsure or not chosen) else [])
        for flag, chosen, blank in (
            ("u", inputs, "<inputs>"),
            ("d", loads, ""),
            ("y", outputs, "<outputs>"),
        )
    }
    flags[:0] = [
        f"--{flag}={','.join(selectors)}" for flag, selectors in listed.items() if selectors
    ]
    flags += ["--no-x"] if named["x"] else []
    notes += roles.notes
    if unsure or not (inputs and outputs):
        candidates = ", ".join(channel.selector for channel in unsure or live)
        notes.append(f"Fill in or delete <inputs> and <outputs>. The candidates are: {candidates}")
    else:
        notes.append("The roles are a guess. Check them, then try:")
    return inputs + loads, outputs, unsure
