"""Data without its outputs, for a law that feeds the state back."""

import copy
from typing import TypeVar

from ..lti.linalg import triangular
from .columns import Columns
from .moments import Moments
from .summary import Summary
from .trajectories import LogWindows, Trajectories

Data = TypeVar("Data", bound=Trajectories | Summary)


def without_outputs(data: Data) -> Data:
    """It shares its arrays with the data."""
    kept = copy.copy(data)
    kept.p, kept.names = 0, data.names._replace(y=())
    if isinstance(kept, Summary):
        width = Columns.of(kept.T, kept.m, kept.n, 0).ends[2]
        kept._moments = Moments(kept.N, kept.mean[:width], triangular(kept.factor[:, :width]))
    elif isinstance(kept, LogWindows):
        u, x, y = kept._logs.signals
        kept._logs = kept._logs._replace(signals=[u, x, y[:, :0]])
        kept.raw = None
    else:
        kept._signals = {name: kept._signals[name] for name in "ux"}
    return kept
