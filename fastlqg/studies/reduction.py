"""Summaries of recorded and simulated data of any size."""

import functools
import os
from collections.abc import Callable, Generator, Iterable, Sized
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._limits import check_width, stacked_width
from .._linalg import serial_blas
from .._types import Array, FilePath
from ..data.moments import reduce_windows, segment_size
from ..data.names import Names
from ..data.summary import Summary, as_summary, summary_fields, summary_from_fields
from ..data.trajectories import Trajectories
from ..errors import FastLQGError, InputError
from ..io.load import load_data
from ..model.plant import Plant, plant_fields
from ..model.simulation import Simulator, check_experiment, input_covariance
from ..model.wishart import draw_moments, trajectory_factor
from .running import Checkpoint, check_client, computed_in_order, in_order, progress_bar

SAMPLERS = ("rollout", "wishart")

_MOST_TASKS = 1 << 14
_DASK_CHUNK_DOUBLES = 1 << 24


def summarize(
    data: Any, *, client: Any = None, progress: bool = True, **load_options: Any
) -> Summary:
    """Reduce data to a `Summary` in one pass, holding one chunk at a time.

    Parameters
    ----------
    data : Trajectories, (u, x, y), path, or an iterable of these or of summaries
        Arrays may be memory maps, HDF5 datasets or Dask arrays.
    client : dask.distributed.Client, optional
        Workers read the files or compute the Dask chunks, and send back only summaries.
    progress : bool
        Show a bar once the work has taken two seconds.
    **load_options
        Passed to `load` for each file.
    """
    check_client(client)
    if isinstance(data, tuple) and len(data) in (2, 3) and len(getattr(data[0], "shape", ())) == 3:
        data = Trajectories(*data)
    if isinstance(data, Trajectories):
        check_width(data.T, data.m, data.n, data.p)
        if data._has_dask_arrays():
            chunks = _dask_chunks(data)
            return _add_up(computed_in_order(chunks, client), len(chunks), progress)
        return as_summary(data)
    if isinstance(data, Summary | str | os.PathLike):
        data = [data]
    if not isinstance(data, Iterable) or isinstance(data, np.ndarray):
        raise InputError(
            f"data must be Trajectories or an iterable of chunks; found {type(data).__name__}."
        )
    tasks = ((f"chunk {k}", chunk, load_options) for k, chunk in enumerate(data))
    count = len(data) if isinstance(data, Sized) else None
    return _add_up(in_order(_summarize_chunk, tasks, client), count, progress)


def _add_up(parts: Generator[Summary, None, None], count: int | None, progress: bool) -> Summary:
    total: Summary | None = None
    with progress_bar("summarize", count, progress) as advance, closing(parts):
        for part in parts:
            total = part if total is None else total + part
            advance(1)
    if total is None:
        raise InputError("data holds no chunks.")
    return total


def _summarize_chunk(label: str, chunk: Any, options: dict[str, Any]) -> Summary:
    """`options` go to `load` for a file, and to `Trajectories` for arrays."""
    try:
        if isinstance(chunk, str | os.PathLike):
            label, chunk = os.fspath(chunk), load_data(chunk, **options)
        elif isinstance(chunk, tuple) and len(chunk) in (2, 3):
            chunk = Trajectories(*chunk, **options)
        _checks.instance("Each chunk", chunk, Trajectories, Summary)
        return as_summary(chunk)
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


def simulate_summary(
    plant: Plant,
    N: int,
    T: int,
    seed: int = 0,
    sampler: str = "rollout",
    *,
    Sigma_u: ArrayLike | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Summary:
    """The summary of N open-loop trajectories, in memory that does not grow with N.

    Parameters
    ----------
    plant : Plant
    N, T : int
    seed : int
    sampler : {"rollout", "wishart"}
        "rollout" simulates the very trajectories that `simulate` gives for this seed. "wishart"
        simulates none: it draws the summary from its exact distribution, at one cost for any N.
    Sigma_u : scalar, diagonal or matrix, optional
        Covariance of the inputs; the identity by default.
    client : dask.distributed.Client, optional
        Spreads the rollouts over its workers.
    checkpoint : path, optional
        The rollouts resume from this file, and save to it as they go.
    progress : bool
        Show a bar once the work has taken two seconds.
    """
    N, T = check_experiment(plant, N, T)
    check_width(T, plant.m, plant.n, plant.p)
    check_client(client)
    seed, inputs = _checks.random_seed(seed), input_covariance(plant, Sigma_u)
    if _checks.choice("sampler", sampler, SAMPLERS) == "wishart":
        return drawn_summary(plant, trajectory_factor(plant, inputs, T), N, T, seed)
    with progress_bar("simulate", N, progress) as advance:
        return rolled_summary(plant, inputs, N, T, seed, client, checkpoint, advance)


def drawn_summary(plant: Plant, factor: Array, N: int, T: int, seed: int) -> Summary:
    moments = draw_moments(factor, N, np.random.default_rng(seed))
    return Summary(moments, T, plant.names, plant.dt, sampler="wishart")


def rolled_summary(
    plant: Plant,
    Sigma_u: Array,
    N: int,
    T: int,
    seed: int,
    client: Any = None,
    path: FilePath | None = None,
    advance: Callable[[float], None] = lambda _: None,
) -> Summary:
    settings = {**plant_fields(plant), "Sigma_u": Sigma_u, "N": N, "T": T, "seed": seed}
    checkpoint = Checkpoint(path, settings)
    stored = checkpoint.load()
    total = summary_from_fields(*stored) if stored else None
    advance(done := total.N if total else 0)
    segment = segment_size(stacked_width(T, plant.m, plant.n, plant.p))
    size = segment * -(-N // (segment * _MOST_TASKS))
    tasks = ((plant, Sigma_u, T, seed, k, min(k + size, N)) for k in range(done, N, size))

    def fields() -> tuple[Any, Any]:
        assert total is not None
        return summary_fields(total)

    try:
        with closing(in_order(_roll_out, tasks, client)) as parts:
            for part in parts:
                total = part if total is None else total + part
                checkpoint.save(fields)
                advance(part.N)
    finally:
        if total is not None:
            checkpoint.save(fields, now=True)
    assert total is not None
    return total


def _roll_out(plant: Plant, Sigma_u: Array, T: int, seed: int, start: int, stop: int) -> Summary:
    moments = reduce_windows(Simulator(plant, None, Sigma_u, T, seed), start, stop)
    return Summary(moments, T, plant.names, plant.dt, sampler="rollout")
