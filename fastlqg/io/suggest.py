"""Guess the flags that would design from a file. A guess is shown to the user, never acted on."""

import contextlib
import csv
import io
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..errors import FastLQGError
from .channels import by_convention, choose, siblings
from .clocks import find_clocks, find_run, is_period, is_ramp, stated_dt
from .roles import find_roles, is_aside
from .timing import SampleTimes, median, split_at_gaps, stamps_of
from .variables import Contents, Variable, is_unnamed

_FEWEST_SAMPLES, _MOST_VALUES, _MOST_CHANNELS = 8, 5 * 10**7, 64


class Channel(NamedTuple):
    name: str
    selector: str
    values: Array
    variable: Variable


class Suggestion(NamedTuple):
    flags: list[str] | None  # None if nothing looks like a log
    notes: list[str]
    inputs: list[Channel]
    outputs: list[Channel]
    others: list[Channel]
    times: Array | None  # in seconds from the start, if they only rise
    gaps: list[int]  # rows that start a new run


def suggest(contents: Contents) -> Suggestion:
    channels, flags = _channels(contents)
    run = find_run(contents, [])
    notes = [f"Runs are told apart by {run.name!r}."] if run else []
    notes += [f"Only the first {_MOST_CHANNELS} channels were looked at."] * bool(
        channels[_MOST_CHANNELS:]
    )
    found = [] if not channels else _automatic_clock(contents, channels)
    clocks = {v.clock for v in contents.variables} | {run, *found}
    channels = [
        c
        for c in channels[:_MOST_CHANNELS]
        if c.variable not in clocks and not is_period(c.variable)
    ]
    counted = {one.name for one in found}
    channels = [channel for channel in channels if channel.name not in counted]
    ramps = [c for c in channels if is_ramp(Variable(c.name, c.values.shape, c.values))]
    clock = found[0] if found else None
    if ramps and (clock is None or clock.is_counter) and median(np.diff(ramps[0].values)) != 1:
        clock = Variable(ramps[0].name, ramps[0].values.shape, ramps[0].values)
        flags.append(f"--time={ramps[0].selector}")
    timing = _timing(contents, clock, run, flags, notes)

    names = [channel.name for channel in channels]
    live: list[Channel] = []
    others: list[Channel] = []
    for channel in channels:
        if why := _left_out(channel, live, names, any(channel is ramp for ramp in ramps)):
            notes += [f"{channel.name!r} is left out: {why}."] * (
                not clock or clock.name != channel.name
            )
        (others if why else live).append(channel)
    if len(live) < 2:
        return Suggestion(
            None,
            [*notes, "Nothing here looks like inputs and outputs."],
            [],
            live,
            others,
            None,
            [],
        )
    inputs, outputs, named = _roles(contents, live, flags, notes)
    is_log = all(len(c.variable.shape) < 3 for c in live) and "--stacked" not in flags
    flags += ["--Q", "auto", "--R", "auto", *["--decimate", "auto"] * is_log]
    notes.append(
        "The channels are found by name. Try:"
        if named
        else "The roles are a guess. Check them, then try:"
    )
    gaps = [rows.start for _, rows in timing.pieces[1:] if rows.step is None] if timing else []
    return Suggestion(flags, notes, inputs, outputs, others, _times(clock, timing), gaps)


def _channels(contents: Contents) -> tuple[list[Channel], list[str]]:
    """Those of the commonest length, and any flag that their layout needs."""
    usable = [
        v
        for v in contents.variables
        if not v.problem and not v.is_timestamp and _FEWEST_SAMPLES <= v.size <= _MOST_VALUES
    ]
    usable = [v for v in usable if len(v.shape) <= 3 and v is _first_run(contents, v)]
    matrices = [v for v in usable if len(v.shape) == 2 and not v.is_vector]
    lying = bool(matrices) and all(v.shape[0] < v.shape[1] for v in matrices)
    found = []
    for variable in usable:
        values, name = variable.read(), re.sub(r"\{\d+\}|\(\d+\)(?=\.)", "", variable.name)
        name = name if len(siblings(contents, variable)) > 1 else variable.name
        if variable.is_vector:
            label = "".join(variable.channel_names[:1]) or name
            found.append(
                Channel(label, _selector(contents, variable, name), values.ravel(), variable)
            )
            continue
        columns = values if lying and values.ndim == 2 else values.reshape(-1, values.shape[-1]).T
        for k, column in enumerate(columns[: _MOST_CHANNELS + 1]):
            label = "".join(variable.channel_names[k : k + 1]) or f"{name}[{k}]"
            found.append(Channel(label, _quoted(f"{name}[{k}]"), column, variable))
    lengths = Counter({0: 0})
    for channel in found:
        lengths[len(channel.values)] += len(channel.values)
    length = lengths.most_common(1)[0][0]
    alike = [
        c
        for c in found
        if abs(len(c.values) - length) <= (c.variable.shape[0] if len(c.variable.shape) == 3 else 1)
    ]
    return alike, ["--axes=channel,time"] * lying


def _first_run(contents: Contents, variable: Variable) -> Variable:
    """Numbered cells and groups are runs, but numbered names are channels."""
    is_element = re.search(r"\{\d+\}|\d\)?\.", variable.name) and not variable.aliases[1:]
    return siblings(contents, variable)[0] if is_element else variable


def _quoted(name: str) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow([name])
    return text.getvalue()


def _selector(contents: Contents, variable: Variable, name: str) -> str:
    """Text that can be typed, and that chooses this variable and no other."""
    index = [str(contents.variables.index(variable))] * contents.is_table
    options = [name, variable.name, *variable.aliases] if not is_unnamed(name) else []
    for option in (unicodedata.normalize("NFKC", one).strip() for one in options):
        with contextlib.suppress(FastLQGError):
            if option.isprintable() and [
                p.runs[0] for p in choose(contents, _quoted(option), "")
            ] == [variable]:
                return _quoted(option)
    return "".join(index) or _quoted(name)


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
    stamps = stamps_of(clock)
    steps = np.diff(stamps)
    return (stamps - stamps[0]) * timing.dt / median(steps) if np.all(steps > 0) else None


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
) -> tuple[list[Channel], list[Channel], bool]:
    """And whether they need no flags."""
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
        return inputs, outputs, True
    length = min(len(channel.values) for channel in live)
    roles = find_roles(np.column_stack([c.values[:length] for c in live]), [c.name for c in live])
    inputs, outputs = ([live[k] for k in chosen] for chosen in roles[:2])
    flags[:0] = [
        f"--{s}=" + ",".join(c.selector for c in chosen)
        for s, chosen in (("u", inputs), ("y", outputs))
    ]
    flags += ["--no-x"] * bool(named["x"])
    notes += [f"Unsure: {doubt}" for doubt in roles.doubts]
    return inputs, outputs, False
