"""Make rows mean the same instant in every channel, where a format leaves that open."""

from dataclasses import replace
from typing import Any

import numpy as np

from .clocks import is_time_like, own_clock
from .variables import Contents, Variable


def paired(contents: Contents) -> Contents:
    times, values = contents.variables[::2], contents.variables[1::2]
    alternates = contents.is_table and len(times) == len(values) > 1 and not own_clock(values[0])
    if alternates and all(map(is_time_like, reversed(times))):  # time, value, time, value
        for time, value in zip(times, values, strict=True):
            value.clock = time
    return _to_shortest(contents) if contents.is_cut else contents


def _to_shortest(contents: Contents) -> Contents:
    """Of each rate, since a file that is cut has the last samples of only its first channels."""

    def kind(variable: Variable) -> tuple[str, Any]:
        clock = variable.clock
        return variable.name.rpartition(".")[0], clock and tuple(np.diff(clock.values[:2]))

    def cut(variable: Variable, size: int) -> Variable:
        clock = variable.clock and cut(variable.clock, size)
        return replace(variable, shape=(size,), values=variable.values[:size], clock=clock)

    usable = [v for v in contents.variables if not v.problem and v.size > 1]
    least = {kind(v): min(w.size for w in usable if kind(w) == kind(v)) for v in usable}
    variables = [cut(v, least[kind(v)]) if v in usable else v for v in contents.variables]
    return replace(contents, variables=variables)
