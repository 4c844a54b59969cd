"""Put chosen variables into (run, time, channel) order. Nothing is guessed from a shape."""

import functools
from typing import Any

import numpy as np

from .._support.types import Array
from ..data.deferred import Deferred
from ..errors import InputError
from .channels import Pick, choose
from .variables import Contents, Variable

AXES = ("run", "time", "channel")


def parse_axes(axes: Any) -> tuple[str, ...] | None:
    if axes is None:
        return None
    names = tuple(name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes))
    if "time" not in names or len(set(names)) < len(names) or not set(names) <= set(AXES):
        raise InputError(
            "axes must list 'time' and any of 'run' and 'channel' in the file's order, such as "
            f"'time,channel,run'; found {axes!r}."
        )
    return names


class Block:
    """One variable, seen as (run, time, channel)."""

    def __init__(
        self, variable: Variable, columns: list[int] | None, axes: tuple[str, ...]
    ) -> None:
        shape = variable.shape
        if len(shape) > len(axes) or not shape or 0 in shape:
            raise InputError(
                f"{variable.name!r} has shape {shape}, which does not fit the axes "
                f"({', '.join(axes)}). Give the file's order with axes= (--axes)."
            )
        # MATLAB drops trailing axes of length one.
        self.axes = axes[: len(shape)]
        sizes = dict(zip(self.axes, shape, strict=True))
        self.runs, self.samples, width = (sizes.get(axis, 1) for axis in AXES)
        if columns and not -width <= min(columns) <= max(columns) < width:
            raise InputError(
                f"{variable.name!r} has channels 0 to {width - 1}; found the index(es) {columns}."
            )
        self.variable, self.columns, self.width = variable, columns, width

    @property
    def in_pieces(self) -> bool:
        values = self.variable.values
        return isinstance(values, np.memmap) or getattr(values, "in_pieces", False)

    def names(self, stem: str) -> list[str]:
        own = list(self.variable.channel_names) or (
            [stem]
            if (self.width == 1 and len(stem) > 1) or len(self.axes) == 1
            else [f"{stem}[{k}]" for k in range(self.width)]
        )
        return own if self.columns is None else [own[k] for k in self.columns]

    def read(self, runs: slice | None = None) -> Array:
        if runs is None:
            values = self.variable.read()
        else:
            index = tuple(runs if axis == "run" else slice(None) for axis in self.axes)
            values = self.variable.values[index]
        if self.axes == ("time",):
            return values.reshape(1, -1, 1)
        axes = [*self.axes, *(axis for axis in AXES if axis not in self.axes)]
        values = values.reshape(values.shape + (1,) * (3 - values.ndim))
        values = values.transpose([axes.index(axis) for axis in AXES])
        return values if self.columns is None else values[:, :, self.columns]


def blocks_of(pick: Pick, axes: tuple[str, ...] | None, batched: bool) -> list[Block]:
    """One block for each separately stored run."""
    blocks = []
    for variable in pick.runs:
        own = axes or (AXES if batched else AXES[1:])
        if "run" not in own and len(variable.shape) == 2 and pick.columns is None:
            # A row or a column is one channel, whichever way it lies.
            own = ("channel", "time") if variable.shape[0] == 1 else own
            own = AXES[1:] if variable.shape[1] == 1 else own
        elif "run" not in own and len(variable.shape) == 1:
            own = ("time",)
        block = Block(variable, pick.columns, own)
        if axes is None and not batched and block.width > max(block.samples, 8):
            raise InputError(
                f"{variable.name!r} has shape {variable.shape}: more channels than samples. Give "
                "the file's order with axes='channel,time' or 'run,time' (--axes), or, for the "
                "paper's stacked matrices, stacked=True and T (--stacked --T)."
            )
        blocks.append(block)
    return blocks


def one_column(
    contents: Contents, selector: Any, role: str, axes: tuple[str, ...] | None
) -> list[Variable]:
    """The time or run variable that the user named, once for each separately stored run."""
    if selector is None or selector is False:
        return []
    picks = choose(contents, selector, role)
    if len(picks) > 1 or len(picks[0].columns or [0]) > 1:
        raise InputError(f"{role} must be a single column; found {selector!r}.")
    if picks[0].columns is None:
        return picks[0].runs
    columns = [block.read()[0].ravel() for block in blocks_of(picks[0], axes, batched=False)]
    return [Variable(str(selector), column.shape, column) for column in columns]


def join(blocks: list[Block], signal: str, samples: int | None = None) -> Any:
    """The blocks' channels side by side, cut to `samples`, and left in the file if they can be."""
    first = blocks[0]
    if any((block.runs, block.samples) != (first.runs, first.samples) for block in blocks):
        shapes = ", ".join(f"{block.variable.name!r} {block.variable.shape}" for block in blocks)
        raise InputError(f"The channels of {signal} differ in length: {shapes}.")
    read = functools.partial(_read_side_by_side, blocks, samples)
    if first.runs > 1 and all(block.in_pieces for block in blocks):
        width = sum(len(block.columns or range(block.width)) for block in blocks)
        return Deferred((first.runs, samples or first.samples, width), read, in_pieces=True)
    return read(None)


def _read_side_by_side(blocks: list[Block], samples: int | None, runs: Any) -> Array:
    if runs is not None and not isinstance(runs, slice):
        return _read_side_by_side(blocks, samples, None)[runs]
    parts = [block.read(runs)[:, :samples] for block in blocks]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
