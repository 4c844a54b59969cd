"""Reduce data of any size to a `Summary`, one chunk at a time."""

import functools
import os
from collections.abc import Callable, Generator, Iterable, Sized
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks
from .._support.blas import serial_blas
from .._support.limits import check_width, stacked_width
from .._support.tasks import check_client, computed_in_order, in_order, progress_bar
from ..errors import FastLQGError, InputError
from .names import Names
from .summary import Summary, as_summary
from .trajectories import Trajectories

_DASK_CHUNK_DOUBLES = 1 << 24


def summarize_chunks(
    data: Any, client: Any, progress: bool, read: Callable[..., Any], options: dict[str, Any]
) -> Summary:
    """`read(path, **options)` opens a chunk that is a file."""
    check_client(client)
    if isinstance(data, tuple) and len(data) in (2, 3) and len(getattr(data[0], "shape", ())) == 3:
        data = Trajectories(*data)
    if isinstance(data, Trajectories):
        check_width(data.T, data.m, data.n, data.p)
        if data._has_dask_arrays():
            chunks = _dask_chunks(data)
            return _add_up(computed_in_order(chunks, client), len(chunks), progress)
        return _summary(data)
    if isinstance(data, Summary | str | os.PathLike):
        data = [data]
    if not isinstance(data, Iterable) or isinstance(data, np.ndarray):
        raise InputError(
            f"data must be Trajectories or an iterable of chunks; found {type(data).__name__}."
        )
    tasks = (
        (f"chunk {k}", _absolute(chunk) if client else chunk, options, read)
        for k, chunk in enumerate(data)
    )
    count = len(data) if isinstance(data, Sized) else None
    return _add_up(in_order(_summarize_chunk, tasks, client), count, progress)


def _summary(data: Trajectories | Summary) -> Summary:
    if filled := getattr(getattr(data, "raw", None), "filled", ()):
        raise InputError(
            f"{filled[0][0]!r} was filled in between its samples, and a summary could not tell "
            "those from measurements. Resample with 'auto'."
        )
    return as_summary(data)


def _absolute(chunk: Any) -> Any:
    """A worker's own folder may hold another file of that name."""
    return Path(chunk).absolute() if isinstance(chunk, str | os.PathLike) else chunk


def _add_up(parts: Generator[Summary, None, None], count: int | None, progress: bool) -> Summary:
    total: Summary | None = None
    with progress_bar("summarize", count, progress) as advance, closing(parts):
        for part in parts:
            total = part if total is None else total + part
            advance(1)
    if total is None:
        raise InputError("data holds no chunks.")
    return total


def _summarize_chunk(label: str, chunk: Any, options: dict[str, Any], read: Any = None) -> Summary:
    """`options` go to `read` for a file, and to `Trajectories` for arrays."""
    try:
        if isinstance(chunk, str | os.PathLike):
            label, chunk = str(chunk), read(chunk, **options)
        elif isinstance(chunk, tuple) and len(chunk) in (2, 3):
            chunk = Trajectories(*chunk, **options)
        checks.instance("Each chunk", chunk, Trajectories, Summary)
        return _summary(chunk)
    except FastLQGError as error:
        raise type(error)(f"In {label}: {error}") from None


def _dask_chunks(data: Trajectories) -> list[Any]:
    import dask.array

    signals = [dask.array.asarray(s) if s is not None else s for s in (data.u, data.x, data.y)]
    largest = max(1, _DASK_CHUNK_DOUBLES // stacked_width(data.T, data.m, data.n, data.p))
    sizes = signals[0].chunks[0] if max(signals[0].chunks[0]) <= largest else largest
    signals = [s if s is None else s.rechunk((sizes, -1, -1)) for s in signals]
    starts = np.cumsum((0, *signals[0].chunks[0][:-1]))
    blocks = [[None] * len(starts) if s is None else s.to_delayed().ravel() for s in signals]
    reduce = dask.delayed(functools.partial(_summarize_blocks, data.dt, data.names))
    return [reduce(int(start), *arrays) for start, *arrays in zip(starts, *blocks, strict=True)]


def _summarize_blocks(dt: float | None, names: Names, start: int, *arrays: Any) -> Summary:
    with serial_blas():
        label = f"the chunk that starts at trajectory {start}"
        return _summarize_chunk(label, arrays, {"dt": dt, "names": names})
