"""The channels that a file offers, before anyone has chosen among them."""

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
from .channels import choose, siblings
from .clocks import (
    find_clocks,
    find_run,
    is_ramp,
    own_clock,
    shared_clock,
)
from .resample import roughly_gridded
from .series import series_of
from .timing import split_at_gaps, stamps_of
from .variables import Contents, Variable, is_unnamed

_FEWEST_SAMPLES, _MOST_VALUES, MOST_CHANNELS = 8, 5 * 10**7, 64


class Channel(NamedTuple):
    name: str
    selector: str
    values: Array
    variable: Variable


def channels_in(contents: Contents) -> tuple[list[Channel], list[str]]:
    """Those of the commonest length or with their own clock, and any flag for their layout."""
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


def long_table(contents: Contents) -> str | None:
    """Its columns of names and of values, if it has a row for each sample of each channel."""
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
    if not all(channel.variable.is_vector or not channel.variable.clock for channel in channels):
        return False
    # Blank in most rows, but here and there throughout.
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
    channels: list[Channel], clock: Variable | None, notes: list[str]
) -> tuple[list[Channel], Array, list[int]] | None:
    """Each held, at the middle one's rate, since the roles are not yet known."""
    kept = [channel for channel in channels if _varies(channel.values)]
    clocks = [own_clock(channel.variable) or clock for channel in kept]
    if not kept:
        return None
    try:
        runs, doubts = series_of([(c.variable, c.values) for c in kept], clocks, None)
        times, columns, gaps = roughly_gridded(runs, [channel.name for channel in kept])
    except FastLQGError as error:
        notes.append(str(error))
        return None
    notes += doubts
    moved = {c.name: c._replace(values=values) for c, values in zip(kept, columns, strict=True)}
    return [moved.get(channel.name, channel) for channel in channels], times, gaps
