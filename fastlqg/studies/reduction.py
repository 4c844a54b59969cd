"""Summaries of simulated data of any size."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._limits import check_width, stacked_width
from .._tasks import check_client, in_order, progress_bar
from .._types import Array, FilePath
from ..data.moments import reduce_windows, segment_size
from ..data.summary import Summary, summary_fields, summary_from_fields
from ..model.plant import Plant, plant_fields
from ..model.simulation import Simulator, check_experiment, input_covariance
from ..model.wishart import draw_moments, trajectory_factor
from .checkpoint import Checkpoint

SAMPLERS = ("rollout", "wishart")

_MOST_TASKS = 1 << 14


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
