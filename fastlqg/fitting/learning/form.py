"""What a predictor is held to beside its order: dead times, feedthrough and disturbances.

A disturbance has the last states, which nothing but its own past and the noise can move. That is
Box and Jenkins's structure, but the plant's states keep a noise of their own.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.predictor import Records
from ..._support.types import Array, Indices, Mask
from ...data.windows import flat
from ..predictor import Predictor

_JUMP_UNKNOWNS = 4  # its time is picked from thousands, which chance rewards as it would so many


class Mode(NamedTuple):
    """Of a disturbance."""

    size: int  # 1 for a level, 2 for a cycle
    wanders: bool  # noise drives it; otherwise it follows from its start


class Form(NamedTuple):
    delays: tuple[int, ...] = ()  # of each input, if any has one
    feedthrough: bool = False
    modes: tuple[Mode, ...] = ()
    jumps: tuple[int, ...] = ()  # rows at which a level steps, so that the state starts afresh

    @property
    def disturbance_order(self) -> int:
        return sum(mode.size for mode in self.modes)

    def blocks(self, order: int) -> list[slice]:
        """Of each mode, among so many states in all."""
        ends = order - self.disturbance_order + np.cumsum([0, *(mode.size for mode in self.modes)])
        return [slice(*ends[k : k + 2].tolist()) for k in range(len(self.modes))]

    def driven(self, order: int) -> Mask:
        """The states that noise drives."""
        driven = np.ones(order, bool)
        for mode, block in zip(self.modes, self.blocks(order), strict=True):
            driven[block] = mode.wanders
        return driven

    def free(self, predictor: Predictor) -> Mask:
        """The entries of [L, A, B, drift] that may differ from zero."""
        n, q = predictor.L.shape
        free = np.ones((n, q + n + predictor.m + 1), bool)
        for mode, block in zip(self.modes, self.blocks(n), strict=True):
            free[block, :q], free[block, q:-1] = mode.wanders, False
            free[block, q + block.start : q + block.stop] = True
            free[block, -1] = mode.size == 1
        return free

    def imposed(self, predictor: Predictor) -> Predictor:
        if not self.modes:
            return predictor
        kept: Array = np.hstack([predictor.L, predictor.moving]) * self.free(predictor)
        L, moving = np.split(kept, [len(predictor.output)], axis=1)
        return Predictor.of(moving, L, predictor.output, predictor.covariance)

    def unknowns(self, predictor: Predictor) -> int:
        q = len(predictor.output)
        held = sum(mode.size * (predictor.m + q * (not mode.wanders)) for mode in self.modes)
        timed = np.count_nonzero(self.delays) + _JUMP_UNKNOWNS * len(self.jumps)
        return predictor.unknowns - held + int(timed)

    def with_delays(self, delays: Indices) -> "Form":
        return self._replace(delays=tuple(delays.tolist()) if delays.any() else ())

    def aligned(self, records: Records, skipped: int) -> Records:
        """With each input in the row where it begins to act, and cut at the jumps."""
        lengths, u_start, x_start = np.diff(records.first_sample), records.u_start, records.x_start
        if self.delays:
            records, u_start = records._replace(u=_delayed(records, self.delays)), x_start
        starts, stops = x_start + skipped, x_start + lengths - self.feedthrough
        runs = np.flatnonzero(stops - starts > 1)
        starts, stops = starts[runs], stops[runs]
        for row in self.jumps:
            for k in np.flatnonzero((starts < row - 1) & (row + 1 < stops)):
                starts, stops = np.insert(starts, k + 1, row), np.insert(stops, k, row)
                runs = np.insert(runs, k, runs[k])
        return records._replace(
            first_sample=np.append(0, np.cumsum(stops - starts)),
            u_start=starts + (u_start - x_start)[runs],
            x_start=starts,
            level=records.level[runs],
            has_last_input=self.feedthrough,
        )


def _delayed(records: Records, delays: tuple[int, ...]) -> Array:
    """In the rows of x. Before a run, its first input is taken to have been held."""
    lengths, m = np.diff(records.first_sample), records.m
    first, u_start, x_start, last = (
        np.repeat(one, lengths)
        for one in (records.first_sample[:-1], records.u_start, records.x_start, lengths - 2)
    )
    t, given = np.arange(len(first)) - first, records.u.reshape(-1, m)
    u = np.zeros((int((records.x_start + lengths).max()), m))
    for k, delay in enumerate(delays):
        u[x_start + t, k] = given[u_start + np.clip(t - delay, 0, last), k]
    return flat(u)
