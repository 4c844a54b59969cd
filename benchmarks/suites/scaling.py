"""Time and peak memory of every kernel, of design() and of a study, along four axes."""

import functools
from collections.abc import Callable
from typing import Any

import fastlqg as fl

from .cases import SIZES, SMOKE, plant_of, use_threads

JOBS = ["simulate", "summarize", "pseudoinverses", "fused", "rollout", "design", "study"]
_MOST_STORED = 10**6  # 1.6 GB; past it, stored data is handled in chunks


def prepare(job: str, N: int = 100_000, T: int = 50, size: str = SIZES[0]) -> Callable[[], Any]:
    plant = plant_of(size)
    N, T = (400, 10) if SMOKE else (N, T)
    stored = min(N, _MOST_STORED)
    chunks = range(N // stored)
    if job == "simulate":
        return lambda: [fl.simulate(plant, stored, T, start=k * stored).N for k in chunks]
    if job == "rollout":
        controller = fl.model.design(plant, 1, 1)
        return lambda: [fl.rollout(plant, controller, stored, T, seed=k).N for k in chunks]
    if job == "fused":
        return lambda: fl.simulate_summary(plant, N, T, progress=False)
    if job == "study":
        errors = ["lqr_gain", "kalman_gain", "lqg_input"]
        return lambda: fl.study(
            plant, 1, 1, N, T, 2, sampler="wishart", errors=errors, progress=False
        )
    data = fl.simulate(plant, stored, T)
    if job == "summarize":
        return lambda: fl.summarize([data] * len(chunks), progress=False)
    if job == "design":
        return lambda: [fl.design(data, 1, 1, report=False) for _ in chunks]
    return lambda: [fl.lqr_and_filter(data, 1, 1) for _ in chunks]


class _Timed:
    """asv skips a class whose name starts with an underscore, and runs its subclasses."""

    timeout = 600
    number, repeat, rounds, warmup_time = 1, (2, 10, 1.0), 1, 0
    run: Callable[[], Any]

    def time_job(self, *_: Any) -> None:
        self.run()

    def peakmem_job(self, *_: Any) -> None:
        self.run()


@functools.cache
def _load_kernels(job: str) -> None:
    prepare(job, N=20_000, T=10)()


class _Scaling(_Timed):
    axis: str

    def setup(self, value: Any, job: str) -> None:
        _load_kernels(job)
        self.run = prepare(job, **{self.axis: value})


class InN(_Scaling):
    axis, param_names = "N", ("N", "job")
    params = ([10**k for k in range(3, 8)], JOBS)


class InT(_Scaling):
    axis, param_names = "T", ("T", "job")
    params = ([10, 25, 50, 100, 200, 400], JOBS)


class InPlantSize(_Scaling):
    axis, param_names = "size", ("n,m,p", "job")
    params = (SIZES, JOBS)


class InThreads(_Timed):
    param_names = ("threads", "job")
    params = ([1, 2, 4, 8], JOBS)

    def setup(self, threads: int, job: str) -> None:
        use_threads(threads)
        _load_kernels(job)
        self.run = prepare(job)


class Toeplitz(_Timed):
    param_names = ("T", "n,m,p")
    params = (InT.params[0], SIZES)

    def setup(self, T: int, size: str) -> None:
        self.run = functools.partial(fl.response_matrices, plant_of(size), 10 if SMOKE else T)
        fl.response_matrices(plant_of(size), min(T, 200))


class LearnedState(_Timed):
    """From one log of inputs and outputs, at (n, m, p) = (4, 2, 2)."""

    param_names = ("samples", "order")
    params = ([10**4, 10**5, 10**6], ["given, no report", "chosen, with report"])

    def setup(self, samples: int, order: str) -> None:
        options = {"order": 4, "report": False} if order.startswith("given") else {}
        for length in (3000, 3000 if SMOKE else samples):  # the first loads the kernels
            run = fl.simulate(plant_of("4,2,2"), 1, length)
            self.run = functools.partial(
                fl.design, fl.Trajectories(run.u, None, run.y), 1, 1, **options
            )
            if length == 3000:
                self.run()
