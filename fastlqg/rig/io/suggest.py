"""Guess the command-line flags that would design a controller from a file.

`suggest` lists the channels that a file offers, finds its clock, and gives the channels the roles
that `roles.py` or a step test points to. A guess is shown to the user, and never acted on.
"""

import contextlib
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Indices
from ...errors import FastLQGError
from .channels import by_convention, choose, siblings
from .clocks import (
    SampleTimes,
    find_clocks,
    find_run,
    is_period,
    is_ramp,
    own_clock,
    passes_for_time,
    rows_of_each_run,
    seconds_of,
    shared_clock,
    split_at_gaps,
    stamps_of,
    stated_dt,
)
from .recording import runs_of
from .resample import roughly_gridded
from .roles import DETECTABLE, STRONG, by_name, find_roles, influence, is_aside, is_named_as_load
from .series import series_of
from .step_tests import is_level, is_transient, jumps, value_before_step
from .variables import Contents, Variable, is_unnamed

_CONSTANT = "it is constant"

# Limits on the size of a variable that is examined, and on the number of channels.
_FEWEST_SAMPLES, _MOST_VALUES, MOST_CHANNELS = 8, 5 * 10**7, 64


class Channel(NamedTuple):
    """One column of values, with the `selector` that chooses it on the command line."""

    name: str
    selector: str
    values: Array
    variable: Variable


def channels_in(contents: Contents) -> tuple[list[Channel], list[str]]:
    """Return the channels that a file offers, and any flag that its arrays' layout needs.

    A channel is kept if it has the commonest length, or a clock of its own.
    """
    usable = [
        v
        for v in contents.variables
        if not (v.problem or v.is_timestamp)
        and (2 if own_clock(v) else _FEWEST_SAMPLES) <= v.size <= _MOST_VALUES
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
        for k, column in enumerate(columns[: MOST_CHANNELS + 1]):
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
        or own_clock(c.variable)
    ]
    return alike, ["--axes=channel,time"] * lying


def _first_run(contents: Contents, variable: Variable) -> Variable:
    """Return the variable's counterpart in the first run, or else the variable itself.

    Numbered cells and groups are runs, but numbered names are channels.
    """
    is_element = re.search(r"\{\d+\}|\d\)?\.", variable.name) and not variable.aliases[1:]
    return siblings(contents, variable)[0] if is_element else variable


def _quoted(name: str) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow([name])
    return text.getvalue()


def _selector(contents: Contents, variable: Variable, name: str) -> str:
    """Return text that can be typed, and that chooses this variable and no other."""
    index = [str(contents.variables.index(variable))] * contents.is_table
    options = [name, variable.name, *variable.aliases] if not is_unnamed(name) else []
    for option in (unicodedata.normalize("NFKC", one).strip() for one in options):
        with contextlib.suppress(FastLQGError):
            if option.isprintable() and [
                p.runs[0] for p in choose(contents, _quoted(option), "")
            ] == [variable]:
                return _quoted(option)
    return "".join(index) or _quoted(name)


def long_table(contents: Contents) -> str | None:
    """Return the value for --pivot if the table has a row for each sample of each channel."""
    clocks = {*find_clocks(contents, []), find_run(contents, [])}
    columns = [v for v in contents.variables if contents.is_table and v not in clocks]
    names = [v for v in columns if 1 < len(v.label_names) < v.size / _FEWEST_SAMPLES]
    values = [v for v in columns if v.values is not None and not v.is_timestamp]
    values = [v for v in values if v.is_vector and _varies(v.values) and not is_ramp(v)]
    if len(clocks - {None}) == 0 or len(values) != 1 or not names:
        return None
    name = max(names, key=lambda variable: len(variable.label_names))
    return ",".join(_selector(contents, one, one.name) for one in (name, values[0]))


def _varies(values: Array) -> bool:
    return bool(len(known := values[~np.isnan(values)]) and known.min() < known.max())


def needs_grid(channels: list[Channel], clock: Variable | None, run: Variable | None) -> bool:
    """Return whether the channels are uneven or at several rates, and so must be resampled."""
    if not all(channel.variable.is_vector or not channel.variable.clock for channel in channels):
        return False
    # A slower channel is blank in many rows, but has samples throughout the log.
    for known in (np.flatnonzero(~np.isnan(channel.values)) for channel in channels):
        if len(known) > 2 and np.ptp(known) > max(1.6 * len(known), len(channels[0].values) / 2):
            return True
    try:
        shared_clock([channel.variable for channel in channels])
        if clock and not (run or clock.problem):
            split_at_gaps([stamps_of(clock)], clock)
    except FastLQGError:
        return True
    return False


def on_one_grid(
    channels: list[Channel], clock: Variable | None, run: Variable | None, notes: list[str]
) -> tuple[list[Channel], Array, list[int]] | None:
    """Return the channels on one grid, its times, and the rows that follow a gap; or None.

    The roles are not yet known, so every channel is held, at the median channel's rate. Any reason
    for failing is appended to `notes`.
    """
    kept = [channel for channel in channels if _varies(channel.values)]
    clocks = [own_clock(channel.variable) or clock for channel in kept]
    if not kept:
        return None
    try:
        groups = rows_of_each_run(run) if run else None
        runs, doubts = series_of(
            [(c.variable, c.values) for c in kept], clocks, runs_of(clocks, groups)
        )
        times, columns, gaps = roughly_gridded(runs, [channel.name for channel in kept])
    except FastLQGError as error:
        notes.append(str(error))
        return None
    notes += doubts
    moved = {c.name: c._replace(values=values) for c, values in zip(kept, columns, strict=True)}
    return [moved.get(channel.name, channel) for channel in channels], times, gaps


class Suggestion(NamedTuple):
    """The flags that are suggested for a file, with notes and its channels by role."""

    flags: list[str] | None  # None if nothing looks like a log
    notes: list[str]
    inputs: list[Channel]
    outputs: list[Channel]
    others: list[Channel]
    unsure: list[Channel]
    times: Array | None  # each row's time in seconds, as --span counts them, if they only rise
    gaps: list[int]  # rows that start a new run


def suggest(contents: Contents, resampled: bool = False) -> Suggestion:
    """Return the flags of `fastlqg design` that seem to suit a file, and the reasons for them.

    `resampled` says that the channels will be put on one grid in any case.
    """
    channels, flags = channels_in(contents)
    run = find_run(contents, [])
    labels = run or next((v.clock.runs for v in contents.variables if v.clock), None)
    notes = [f"Runs are told apart by {labels.name!r}."] if labels else []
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
        grid = on_one_grid(channels, clock, run, notes)
    timing = None if grid else _timing(contents, clock, run, flags, notes)
    channels, times, gaps = grid or (channels, _times(clock, timing), _gaps(timing))

    names = [channel.name for channel in channels]
    live: list[Channel] = []
    reasons: list[tuple[Channel, str]] = []
    for channel in channels:
        if why := _left_out(channel, live, names, channel.name in ramps):
            reasons.append((channel, why))
        else:
            live.append(channel)
    constant = [channel for channel, why in reasons if why == _CONSTANT]
    stepped = _stepped_at_start(live, constant, None if grid else run)
    others = [channel for channel, _ in reasons if channel.name not in stepped]
    notes += [
        f"{channel.name!r} is left out: {why}."
        for channel, why in reasons
        if channel.name not in stepped and not (clock and clock.name == channel.name)
    ]
    if stepped:
        inputs, outputs, unsure = _roles_in_step_test(live + constant, live, stepped, flags, notes)
    elif len(live) < 2:
        notes.append("Nothing here looks like inputs and outputs.")
        return Suggestion(None, notes, [], live, others, [], None, [])
    else:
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
    """Return the clock that `load` would find by itself, once or for each stored run."""
    timed = [channel.variable for channel in channels if channel.variable.clock]
    return find_clocks(contents, [timed[:1]] if timed else [])


def _timing(
    contents: Contents,
    clock: Variable | None,
    run: Variable | None,
    flags: list[str],
    notes: list[str],
) -> SampleTimes | None:
    """Return the clock's sample time and runs, or None, and append to `flags` and `notes`."""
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
    """Return why a channel is no candidate for a role, or an empty string if it is one."""
    known = channel.values[np.isfinite(channel.values)]
    if 2 * len(known) < len(channel.values):
        return "it is mostly blank" if len(known) else "it is blank"
    if known.min() == known.max():
        return _CONSTANT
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


def _stepped_at_start(
    live: list[Channel], constant: list[Channel], run: Variable | None
) -> dict[str, float]:
    """Return the channels that may be the actuators of a step test that begins at the step.

    Each name maps to the value before the step, or to NaN if the log does not show it. There are
    none unless a channel moves as a response does, and no other channel could have driven it.
    """
    if not live or any(len(channel.variable.shape) > 2 for channel in live):
        return {}
    is_split = run and all(len(channel.values) == run.size for channel in live + constant)
    runs: Sequence[Indices | slice] = (
        [*rows_of_each_run(run).values()] if run and is_split else [slice(None)]
    )
    before = {c.name: value_before_step(c.values, runs) for c in live + constant}
    # An actuator that is itself measured is constant but for its noise, which drives nothing.
    for channel in live:
        if by_name(channel.name) > 0 and is_level(channel.values):
            before[channel.name] = None if _influence_of(channel, live) > DETECTABLE else math.nan
    held = [c for c in live + constant if before[c.name] is not None]
    able = [
        c
        for c in held
        if by_name(c.name) > 0
        or not (by_name(c.name) or is_aside(c.name, list(before)) or is_named_as_load(c.name))
    ]
    # The clearest sign decides: a step that the log shows, then a name, then a value other than 0.
    chosen = (
        [c for c in able if _varies(c.values)]
        or [c for c in able if by_name(c.name) > 0 and np.nanmax(np.abs(c.values))]
        or [c for c in able if np.nanmax(np.abs(c.values))]
        or able
    )
    moving = [c for c in live if before[c.name] is None]
    responses = [c.name for c in moving if chosen and is_transient(c.values[runs[0]])]
    is_named = any(by_name(c.name) > 0 for c in chosen)
    for channel in moving if responses and len(moving) > 1 else ():
        if channel.name in responses:  # under feedback the actuator too moves as a response does
            is_driver = by_name(channel.name) > 0 and not is_named
        else:
            is_driver = by_name(channel.name) > 0 or (
                not by_name(channel.name)
                and (
                    (jumps(channel.values) and not is_named)
                    or _influence_of(channel, moving) > STRONG
                )
            )
        if is_driver and not is_named_as_load(channel.name):
            return {}
    return {c.name: value for c in chosen if responses and (value := before[c.name]) is not None}


def _influence_of(channel: Channel, among: list[Channel]) -> float:
    """Return the sum of a channel's influences on the others."""
    length, names = min(len(c.values) for c in among), [c.name for c in among]
    seen = influence(np.column_stack([c.values[:length] for c in among]))
    return float(seen.later[names.index(channel.name)].sum())


def _roles_in_step_test(
    channels: list[Channel],
    live: list[Channel],
    stepped: dict[str, float],
    flags: list[str],
    notes: list[str],
) -> tuple[list[Channel], list[Channel], list[Channel]]:
    """Return the roles as `_roles` does, for a step test whose actuators may be those `stepped`."""
    held = [c for c in channels if c.name in stepped]
    outputs = [c for c in live if c.name not in stepped and not is_named_as_load(c.name)]
    listed, is_sure = ",".join(c.selector for c in held), len(held) == 1
    # A step that the log does not show was most likely from 0, unless it was to 0.
    rest = stepped[held[0].name]
    guess = "0" if np.nanmax(np.abs(held[0].values)) else "<input before the step>"
    flags[:0] = [
        f"--u={listed if is_sure else '<inputs>'}",
        f"--y={','.join(c.selector for c in outputs) or '<outputs>'}",
        f"--rest={guess if math.isnan(rest) or not is_sure else format(rest, '.10g')}",
    ]
    notes.append(
        f"This looks like a step test that begins at, or just before, a step of {listed}. The gain "
        "can be found only if the plant was at rest before it, and --rest gives the input then."
    )
    notes.append(
        "The roles and --rest are a guess. Check them, then try:"
        if is_sure
        else f"Fill in <inputs>, and check --rest. The candidates are: {listed}"
    )
    return (held, outputs, []) if is_sure else ([], outputs, held)


def _roles(
    contents: Contents, live: list[Channel], flags: list[str], notes: list[str]
) -> tuple[list[Channel], list[Channel], list[Channel]]:
    """Return the inputs, the outputs and the undecided channels, and extend `flags` and `notes`."""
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
