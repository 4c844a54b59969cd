"""Summaries of simulated data of any size."""

import functools
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._limits import check_width, stacked_width
from .._tasks import check_client, in_order, progress_bar
from .._types import Array, FilePath
from ..data.moments import Moments, reduce_windows, segment_size
from ..data.summary import Summary, summary_fields, summary_from_fields
from ..errors import InputError
from ..model.draws import PRECISIONS, Draws, mapped
from ..model.plant import Plant, plant_fields
from ..model.simulation import check_experiment, input_covariance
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
    precision: str = "double",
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
    precision : {"double", "mixed"}
        "mixed" rolls out nearly twice as fast, with the draws and their products in single
        precision and all else in double. The result differs by under 1e-6.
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
    source = Source(plant, inputs, T, *check_sampling(sampler, precision))
    with progress_bar("simulate", N, progress) as advance:
        return source.summary(N, seed, client, checkpoint, advance)


def check_sampling(sampler: str, precision: str) -> tuple[str, str]:
    _checks.choice("sampler", sampler, SAMPLERS)
    if _checks.choice("precision", precision, PRECISIONS) != "double" and sampler != "rollout":
        raise InputError(f"precision={precision!r} is for rollouts; sampler={sampler!r} has none.")
    return sampler, precision


class Source:
    """Summaries of one experiment."""

    def __init__(self, plant: Plant, Sigma_u: Array, T: int, sampler: str, precision: str) -> None:
        self.plant, self.Sigma_u, self.T = plant, Sigma_u, T
        self.sampler, self.precision = sampler, precision

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.plant, self.Sigma_u, self.T, self.sampler, self.precision)

    @functools.cached_property
    def factor(self) -> Array:
        return trajectory_factor(self.plant, self.Sigma_u, self.T)

    def labelled(self, moments: Moments) -> Summary:
        names, dt = self.plant.names, self.plant.dt
        return Summary(moments, self.T, names, dt, sampler=self.sampler, precision=self.precision)

    def summary(
        self,
        N: int,
        seed: int,
        client: Any = None,
        path: FilePath | None = None,
        advance: Callable[[float], None] = lambda _: None,
    ) -> Summary:
        if self.sampler == "wishart":
            return self.labelled(draw_moments(self.factor, N, np.random.default_rng(seed)))
        return _rolled_summary(self, N, seed, client, path, advance)


def _rolled_summary(
    source: Source,
    N: int,
    seed: int,
    client: Any,
    path: FilePath | None,
    advance: Callable[[float], None],
) -> Summary:
    plant, T = source.plant, source.T
    settings = {**plant_fields(plant), "Sigma_u": source.Sigma_u, "N": N, "T": T, "seed": seed}
    checkpoint = Checkpoint(path, settings | {"precision": source.precision})
    stored = checkpoint.load()
    total = summary_from_fields(*stored) if stored else None
    advance(done := total.N if total else 0)
    segment = segment_size(stacked_width(T, plant.m, plant.n, plant.p))
    size = segment * -(-N // (segment * _MOST_TASKS))
    tasks = ((source, seed, k, min(k + size, N)) for k in range(done, N, size))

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


def _roll_out(source: Source, seed: int, start: int, stop: int) -> Summary:
    factor, draws = source.factor, Draws(source.plant, source.T, seed, source.precision)
    return source.labelled(mapped(reduce_windows(draws, start, stop), factor))
