"""Long tables, and channels in several files, as channels that each have a clock."""

import dataclasses
import os
from collections import Counter
from typing import Any

import numpy as np

from .._support.types import Array, Mask
from ..errors import InputError, LimitError
from .arrange import one_column
from .channels import choose
from .clocks import find_clocks, own_clock
from .formats.cells import kind_of, number_or_blank
from .timing import stamps_of
from .variables import Contents, Variable, is_slight

MOST_NAMES = 10_000


def pivoted(contents: Contents, pivot: Any, time: Any) -> Contents:
    """A channel for each name. Its value is unknown from any cell that holds no number."""
    picks = choose(contents, pivot, "pivot")
    if len(picks) != 2 or not all(p.columns is None and p.runs[0].is_vector for p in picks):
        raise InputError(f"pivot must be the column of names and that of values; found {pivot!r}.")
    names, cells = (pick.runs[0] for pick in picks)
    clock = _clock(contents, time, [names, cells])
    if len({names.size, cells.size, clock.size}) > 1:
        raise InputError(f"The names, values and times of {contents.label} differ in length.")
    codes, (values, unread), times = _codes(names), _numbers(cells), stamps_of(clock)
    known = np.flatnonzero(~np.isnan(codes))
    found, first, counts = np.unique(codes[known], return_index=True, return_counts=True)
    if len(found) > min(MOST_NAMES, len(known) / 2):
        raise LimitError(
            f"{names.name!r} holds {len(found):,} names, but the limit is {MOST_NAMES:,} and half "
            "of the rows. pivot takes the column of names first."
        )
    groups = np.split(known[np.argsort(codes[known], kind="stable")], np.cumsum(counts)[:-1])
    variables = []
    for k in np.argsort(first):
        name = f"{found[k]:.15g}" if names.labels is None else names.label_names[int(found[k])]
        rows, shape = groups[k], groups[k].shape
        variable = Variable(name, shape, values[rows], logs_outages=True)
        if len(bad := rows[unread[rows]]):
            text = f"{len(bad):,} of its cells are not numbers, the first in data row {bad[0] + 1}"
            variable.note = f"{name!r} has gaps: {text}."
            variable.problem = "" if is_slight(len(bad), len(rows)) else text
        variable.aliases = (name.rpartition(".")[2],)
        variable.clock = dataclasses.replace(clock, shape=shape, values=times[rows])
        variables.append(variable)
    return Contents(contents.label, variables, True, contents.notes)


def _codes(names: Variable) -> Any:
    if names.labels is None:
        return names.read().ravel()
    return np.where(names.labels < 0, np.nan, names.labels)


def _numbers(cells: Variable) -> tuple[Array, Mask]:
    """And which cells hold text instead. That of one channel is no fault of the others."""
    if cells.labels is not None:
        texts, codes = [*cells.label_names, ""], cells.labels.astype(int)
        numbers = np.array(list(map(number_or_blank, texts)))
        unread = np.isnan(numbers) & [kind_of(text) != "blank" for text in texts]
        return numbers[codes], unread[codes]
    values = np.ravel(cells.values if len(cells.unread) else cells.read())
    return values, np.isin(np.arange(cells.size), cells.unread)


def joined(files: list[Contents], time: Any) -> Contents:
    """A name that several files have gets its file's name before it."""
    owned = []
    for k, contents in enumerate(files):
        own, clocks = contents.variables, {v.clock for v in contents.variables}
        if not any(map(own_clock, own)):
            clock = _clock(contents, time, [])
            own = [dataclasses.replace(v, clock=clock) for v in own if v is not clock]
        stem = os.path.splitext(os.path.basename(contents.label))[0]
        is_unique = sum(stem in one.label for one in files) == 1
        owned += [(stem if is_unique else f"source{k}", v) for v in own if v not in clocks]
    counts = Counter(variable.name for _, variable in owned)
    variables = [
        dataclasses.replace(v, name=f"{stem}.{v.name}") if counts[v.name] > 1 else v
        for stem, v in owned
    ]
    label = " and ".join(contents.label for contents in files)
    notes = [note for contents in files for note in contents.notes]
    return Contents(label, variables, all(contents.is_table for contents in files), notes)


def _clock(contents: Contents, time: Any, used: list[Variable]) -> Variable:
    found = one_column(contents, time, "time", None)
    if time is None:
        found = find_clocks(contents, [[variable] for variable in used])
    if not found or found[0].is_counter:
        raise InputError(
            f"{contents.label} needs a time column, to match its channels by. Name it with time= "
            "(--time)."
        )
    return found[0]
