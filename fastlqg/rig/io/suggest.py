"""Guess the command-line flags that would design a controller from a file.

`suggest` lists the channels that a file offers, finds its clock, and tells inputs from outputs by
their names and by what drives what. In doubt, a channel gets neither role. A guess is shown to the
user, and never acted on.

What drives what is measured by conditional Granger causality (Granger, 1969; Geweke, 1984). Each
channel is regressed on the past of all channels, and the influence of channel i on channel j is

    log(variance of j's residual without i / variance of j's residual with i),

after what chance alone would give has been taken off the ratio.
"""

import contextlib
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Indices, Mask
from ...data.names import without_unit
from ...errors import FastLQGError
from ...lti.linalg import column_norms, solve_upper, triangular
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
from .series import series_of
from .step_tests import is_level, is_transient, jumps, value_before_step
from .variables import Contents, Variable, is_unnamed

# The most lags in the regression, the fewest rows for each coefficient, and the most rows used.
_LAGS, _ROWS_PER_TESTED_LAG, _MOST_ROWS = 6, 8, 20_000
_EXACT = 1e-7  # the share of a variance that rounding to five digits leaves unexplained

# Words in the names of inputs, outputs, signals outside the plant, and measured disturbances.
_INPUT = re.compile(
    r"u|in|inputs?|heaters?|cmd|command|volts?|voltage|pwm|duty|valve|pumps?|force|torque|throttle"
    r"|dac|drive|actuator|action|mv|op|cv"
)
_OUTPUT = re.compile(
    r"y|x|outputs?|temp|temperature|level|height|angle|theta|alpha|phi|pos|position|speed|rpm"
    r"|velocity|omega|adc|sensor|pressure|encoder|pv|measured|observation"
)
_NOT_OF_PLANT = re.compile(
    r"ref|refere?n[cz]\w*|setpoint|sp|soll\w*|consigne|target|desired|error|err|integral"
    r"|feedforward|saturation|saturated|status|flag|mode|filtered|filt|smoothed|controller|control"
    r"|sum"
)
_LOAD = re.compile(r"amb|ambient|ext|external|outdoor|outside|dist|disturbance|load")
_DETECTABLE = 0.02  # the least influence that counts: less is within a linear fit's error
_STRONG = 0.2  # an influence that takes a tenth off the residual's standard deviation
_ONE_WAY = 5.0  # the ratio of the influences in two directions at which a link is one-way

_CONSTANT = "it is constant"

# Limits on the size of a variable that is examined, and on the number of channels.
_FEWEST_SAMPLES, _MOST_VALUES, MOST_CHANNELS = 8, 5 * 10**7, 64


class Influence(NamedTuple):
    """The influence of each channel on each other one, as matrices indexed [from, to].

    An entry is the log of the factor by which the residual variance of `to` grows without `from`.
    """

    later: Array  # the influence of a channel's past
    at_once: Array  # the influence of its value in the same row
    computed_from: list[int | None]  # an earlier column that each is a multiple or difference of


def influence(table: Array) -> Influence:
    """Return the influences among the columns of a (time, channel) table.

    An oversampled log shows them only at a lower rate, so those at three rates are added up.
    """
    channels = table.shape[1]
    later, at_once = np.zeros((2, channels, channels))
    for stride in (1, 4, 16):
        rows = table[::stride][:_MOST_ROWS]
        lags = min(_LAGS, len(rows) // (_ROWS_PER_TESTED_LAG * channels))
        if lags >= (1 if stride == 1 else _LAGS) and (found := _granger(_windows(rows, lags))):
            later += found[0] / stride**0.5
            at_once += found[1] * (stride == 1)
    return Influence(later, at_once, _computed_from(_windows(table[:_MOST_ROWS], 1)))


def _windows(rows: Array, lags: int) -> Array:
    """Return the windows without blanks as [window, channel, time], centred and of unit norm."""
    if len(rows) <= lags:
        return np.zeros((0, rows.shape[1], lags + 1))
    windows = np.lib.stride_tricks.sliding_window_view(rows, lags + 1, axis=0)
    if not len(windows := windows[np.isfinite(windows).all(axis=(1, 2))]):
        return windows
    windows = windows / (np.abs(windows).max(axis=0) + 1e-300)
    return (windows - windows.mean(axis=0)) / (windows.std(axis=0) * len(windows) ** 0.5 + 1e-300)


def _granger(windows: Array) -> tuple[Array, Array] | None:
    """Return the lagged and the instantaneous influences, or None if the windows are too few.

    The first come from one QR factorisation, the second from the residuals' partial correlations.
    """
    count, channels, lags = *windows.shape[:2], windows.shape[2] - 1
    if count < 2 * (lags + 1) * channels:
        return None
    stacked = np.hstack([windows[..., :-1].reshape(count, -1), windows[..., -1]])
    R, size = triangular(np.vstack([stacked, 1e-6 * np.eye(stacked.shape[1])])), lags * channels
    roots = solve_upper(R[:size, :size], np.eye(size)).reshape(channels, lags, size)
    gained = [column_norms(np.linalg.qr(root.T)[0].T @ R[:size, size:]) ** 2 for root in roots]
    inverse = solve_upper(R[size:, size:], np.eye(channels))
    inverse /= column_norms(inverse.T)[:, None]
    partial = np.minimum((inverse @ inverse.T) ** 2, 1 - 1e-12)

    def beyond_chance(ratios: Array, degrees: int) -> Array:
        chance = (degrees + 3 * (2 * degrees) ** 0.5) / (count - size)
        return np.log1p(np.maximum(ratios - chance, 0)) * (1 - np.eye(channels))

    ratios = np.array(gained) / column_norms(R[size:, size:]) ** 2
    return beyond_chance(ratios, lags), beyond_chance(partial / (1 - partial), 1)


def _computed_from(windows: Array) -> list[int | None]:
    """Return, for each channel, an earlier one whose last two samples give it exactly, or None."""
    found: list[int | None] = [None] * windows.shape[1]
    if len(windows) < 2 * _ROWS_PER_TESTED_LAG:
        return found
    for earlier, k in combinations(range(windows.shape[1]), 2):
        left = np.linalg.lstsq(windows[:, earlier], windows[:, k, 1])[1]
        if found[k] is None and len(left) and left[0] < _EXACT:
            found[k] = earlier
    return found


class Roles(NamedTuple):
    """The indices of the channels in each role, with notes for the user."""

    inputs: list[int]
    outputs: list[int]
    disturbances: list[int]
    open: list[int]  # channels whose role is for the user to say
    notes: list[str]


def words(name: str) -> list[str]:
    """Split a name into lower-case words, without its unit."""
    found = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", without_unit(name))
    return [word.lower() for word in found]


def is_aside(name: str, others: list[str]) -> bool:
    """Return whether a name is that of a set point, a controller's signal or a filtered copy.

    Such a channel is no input or output of the plant. `others` are the log's names.
    """
    own = words(name)
    if own[-1:] == ["f"] and len(name) > 1:
        return any(other != name and other.startswith(name[:-1]) for other in others)
    if "control" in own and not any(by_name(other) > 0 for other in others if other != name):
        return False
    return any(map(_NOT_OF_PLANT.fullmatch, own)) or "setpoint" in "".join(own)


def by_name(name: str) -> int:
    """Return 1 for an input's name, -1 for an output's, and 0 if the name does not tell.

    The last telling word counts, so "pump speed" is an output.
    """
    own = words(re.sub(r"/(?:Out|In)\d+$", "", name))
    signs = [bool(_INPUT.fullmatch(word)) - bool(_OUTPUT.fullmatch(word)) for word in own]
    return 1 if "control" in own else next((sign for sign in reversed(signs) if sign), 0)


def find_roles(table: Array, names: list[str]) -> Roles:
    """Sort the columns of a (time, channel) table into inputs, outputs and disturbances."""
    found, kept = Roles([], [], [], [], []), list(range(len(names)))
    seen = influence(table)
    while len(kept) > 2 and (aside := _first_to_exclude(seen, [names[k] for k in kept])):
        found.notes.append(f"{names[kept.pop(aside[0])]!r} is left out: {aside[1]}.")
        seen = influence(table[:, kept])
    signs = _signs(seen, np.array([by_name(names[k]) for k in kept]))
    is_idle = (seen.later + seen.later.T + seen.at_once).sum(axis=1) < _DETECTABLE
    for k, sign, idle, own in zip(kept, signs, is_idle, _sources(seen), strict=True):
        if _is_load(names[k]) and own and by_name(names[k]) < 1:
            found.disturbances.append(k)
            found.notes.append(f"{names[k]!r} is taken as a measured disturbance.")
        elif sign:
            (found.inputs if sign > 0 else found.outputs).append(k)
        elif idle and {1, -1} <= set(signs):
            found.notes.append(
                f"Unsure: {names[k]!r} is left out, as no other channel bears on it."
            )
        else:
            found.open.append(k)
            hint = "drives others" if own else "shows no link" if idle else "is driven by others"
            found.notes.append(f"Unsure: {names[k]!r} {hint}, but that does not settle its role.")
    return found


def _sources(seen: Influence) -> Mask:
    """Return a mask of the channels that drive others, and that no other drives."""
    given, taken = seen.later.sum(axis=1), seen.later.sum(axis=0)
    return (given > _DETECTABLE) & (taken < _DETECTABLE * (1 + given))


def _signs(seen: Influence, named: Array) -> Array:
    """Return 1 for each input, -1 for each output, and 0 for each channel in doubt.

    The role in `named` stands unless the data is against it. Under feedback, influence runs both
    ways and the data says nothing.
    """
    sources, flows = _sources(seen), seen.later
    sinks = (flows.sum(axis=0) > _DETECTABLE) & (_ONE_WAY * flows.sum(axis=1) < flows.sum(axis=0))
    # A channel that moves a strong driver in the same row may be its set point, or a copy of it.
    is_plain = not np.any(seen.at_once[sources][:, flows.sum(axis=1) > _STRONG] > _STRONG)
    inputs = np.where(named > 0, ~sinks | ~sources.any(), sources & (named == 0) & is_plain)
    driven = flows[inputs].sum(axis=0) > np.maximum(
        _DETECTABLE, _ONE_WAY * flows[:, inputs].sum(axis=1)
    )
    driven |= sinks & inputs.any()
    outputs = np.where(named < 0, ~sources, driven & (named == 0) & ~inputs)
    return (inputs & ((named > 0) | outputs.any())).astype(int) - outputs


def _first_to_exclude(seen: Influence, names: list[str]) -> tuple[int, str] | None:
    """Return the first channel that is computed from another or acts as a set point, and why."""
    named = np.array([by_name(name) for name in names])
    for k, source in enumerate(seen.computed_from):
        if source is not None and named[k] <= 0:
            return k, f"it is computed from {names[source]!r}"
    for k in np.flatnonzero(named <= 0).tolist() if (named > 0).any() else ():
        moves = seen.later[k] + seen.at_once[k]
        is_free = (
            seen.later[:, k].sum() < _DETECTABLE or _ONE_WAY * seen.later[:, k].sum() < moves.sum()
        )
        if is_free and moves[named > 0].sum() > max(_ONE_WAY * moves[named <= 0].sum(), _STRONG):
            return k, "it moves only the inputs, as a set point does"
    return None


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
            before[channel.name] = None if _influence_of(channel, live) > _DETECTABLE else math.nan
    held = [c for c in live + constant if before[c.name] is not None]
    able = [
        c
        for c in held
        if by_name(c.name) > 0
        or not (by_name(c.name) or is_aside(c.name, list(before)) or _is_load(c.name))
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
                    or _influence_of(channel, moving) > _STRONG
                )
            )
        if is_driver and not _is_load(channel.name):
            return {}
    return {c.name: value for c in chosen if responses and (value := before[c.name]) is not None}


def _is_load(name: str) -> bool:
    return any(map(_LOAD.fullmatch, words(name)))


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
    outputs = [c for c in live if c.name not in stepped and not _is_load(c.name)]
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
