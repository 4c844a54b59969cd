"""Gather channels from a long table, or from several files, each with a clock of its own.

A long table has a row for each sample of each channel, and `pivoted` makes a variable of each name
in it. `joined` merges the variables of several files. Either way a channel's clock carries the run
column of its own rows, so that `series.py` can match the runs by their labels.
"""

import dataclasses
import os
from collections import Counter
from typing import Any

import numpy as np

from ..._support.types import Array, Indices, Mask
from ...errors import InputError, LimitError
from .cells import kind_of, number_or_blank
from .channels import choose, one_column
from .clocks import find_clocks, find_run, own_clock, run_codes, stamps_of
from .variables import Contents, Variable, is_slight

MOST_NAMES = 10_000  # the most channels that a long table may hold
_GLANCE, _ROWS_PER_LABEL = 1000, 20  # rows examined for mixed runs, and the fewest rows of a run


def pivoted(contents: Contents, pivot: Any, time: Any, run: Any = None) -> Contents:
    """Turn a long table into a channel for each name, with a clock of its own.

    `pivot` selects the column of names and that of values. After a cell that holds no number, the
    channel is unknown until its next sample.
    """
    picks = choose(contents, pivot, "pivot")
    if len(picks) != 2 or not all(p.columns is None and p.runs[0].is_vector for p in picks):
        raise InputError(f"pivot must be the column of names and that of values; found {pivot!r}.")
    names, cells = (pick.runs[0] for pick in picks)
    clock, runs = _clock(contents, time, [names, cells]), _run(contents, run, [names, cells])
    if len({names.size, cells.size, clock.size, (runs or clock).size}) > 1:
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
    labels = run_codes(runs) if runs else np.zeros(len(codes))
    # Times of day count the days through a table whose channels take turns, and only then.
    turns = np.count_nonzero((np.diff(codes[known]) != 0) & (np.diff(labels[known]) == 0))
    shared = clock if clock.wraps and turns > len(found) * len(np.unique(labels)) else None
    spare = [v for v in contents.variables if v not in (names, cells, clock, runs)]
    variables = []
    for k in np.argsort(first):
        name = f"{found[k]:.15g}" if names.labels is None else names.label_names[int(found[k])]
        rows, shape = groups[k], groups[k].shape
        variable = Variable(name, shape, values[rows], logs_outages=True)
        variable.note = "" if runs or run is False else _mixed_runs(name, rows, spare, len(codes))
        if len(bad := rows[unread[rows]]):
            text = f"{len(bad):,} of its cells are not numbers, the first in data row {bad[0] + 1}"
            variable.note = f"{name!r} has gaps: {text}. {variable.note}".strip()
            variable.problem = "" if is_slight(len(bad), len(rows)) else text
        variable.aliases = (name.rpartition(".")[2],)
        variable.clock = own = dataclasses.replace(clock, shape=shape, values=times[rows])
        own.shared, own.unsure = shared, None if clock.unsure is None else clock.unsure[rows]
        if runs:
            field: dict[str, Any] = {"values" if runs.labels is None else "labels": labels[rows]}
            own.runs = dataclasses.replace(runs, shape=shape, **field)
        variables.append(variable)
    nameless = np.count_nonzero(np.isnan(codes) & ~np.isnan(values))
    notes = [f"{nameless:,} row(s) with a blank {names.name!r} were left out."] * bool(nameless)
    return Contents(contents.label, variables, True, [*contents.notes, *notes])


def _mixed_runs(name: str, rows: Indices, spare: list[Variable], size: int) -> str:
    """Return a note if a spare column has a few labels that take turns in a channel's rows."""
    for column in spare:
        if column.shape == (size,) and (column.labels is not None or not column.problem):
            labels = (column.values if column.labels is None else column.labels)[rows[:_GLANCE]]
            is_few = _ROWS_PER_LABEL * len(np.unique(labels)) <= len(labels)
            if is_few and np.mean(np.abs(np.diff(labels * 1.0)) > 0) >= 0.5:
                return (
                    f"The rows of {name!r} take turns between the values of {column.name!r}, and "
                    "were merged. If those are separate runs, name that column with run= (--run)."
                )
    return ""


def _codes(names: Variable) -> Any:
    """Return a number for the name in each row, or NaN for a blank."""
    if names.labels is None:
        return names.read().ravel()
    return np.where(names.labels < 0, np.nan, names.labels)


def _numbers(cells: Variable) -> tuple[Array, Mask]:
    """Return a long table's values, and a mask of the cells that hold text instead.

    Text in the cells of one channel must not make the other channels unusable.
    """
    if cells.labels is not None:
        texts, codes = [*cells.label_names, ""], cells.labels.astype(int)
        numbers = np.array(list(map(number_or_blank, texts)))
        unread = np.isnan(numbers) & [kind_of(text) != "blank" for text in texts]
        return numbers[codes], unread[codes]
    values = np.ravel(cells.values if len(cells.unread) else cells.read())
    return values, np.isin(np.arange(cells.size), cells.unread)


def joined(files: list[Contents], time: Any, run: Any = None) -> Contents:
    """Merge the channels of several files, each with its own file's clock and run column.

    A name that several files have is prefixed with its file's name.
    """
    owned = []
    for k, contents in enumerate(files):
        own = contents.variables
        if not any(map(own_clock, own)):
            clock = _clock(contents, time, [])
            own = [dataclasses.replace(v, clock=clock) for v in own if v is not clock]
        clocks = {v.clock for v in own if v.clock}
        if not any(clock.runs for clock in clocks) and (runs := _run(contents, run, [])):
            own = [v for v in own if v.name != runs.name]
            for clock in clocks:
                clock.runs = runs if runs.size == clock.size else None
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


def _run(contents: Contents, run: Any, used: list[Variable]) -> Variable | None:
    """Return a source's run column, or None.

    A column that the user named may be in only some of the sources. If it is in none, the error
    comes when it is looked for among the gathered channels.
    """
    if run is None:
        return find_run(contents, used)
    try:
        return next(iter(one_column(contents, run, "run", None)), None)
    except InputError:
        return None


def _clock(contents: Contents, time: Any, used: list[Variable]) -> Variable:
    """Return the time column by which channels are matched, or raise if there is none."""
    found = one_column(contents, time, "time", None)
    if time is None:
        found = find_clocks(contents, [[variable] for variable in used])
    if not found or found[0].is_counter:
        raise InputError(
            f"{contents.label} needs a time column, to match its channels by. Name it with time= "
            "(--time)."
        )
    return found[0]
