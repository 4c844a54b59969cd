"""The public `study`: its arguments, checked against each other."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.limits import MAX_WIDTH, check_memory, check_width, stacked_width
from .._support.tasks import check_client
from .._support.types import Array, FilePath
from ..controllers.report import plain
from ..errors import InputError
from ..lti.weights import checked_weights
from ..model.experiment import Experiment, Setup
from ..model.plant import Plant, plant_fields
from ..model.simulation import check_experiment, check_storage
from ..model.wishart import check_map_size
from .methods import BUILT_IN, BuiltIn, Method, chosen_methods
from .problem import ALL_MEASURES, METHOD_MEASURES, PAPER_ERRORS, StudyDefinition, split_name
from .reduction import check_sampling
from .result import StudyResult
from .sweep import Sweep

_NEED_STATES = set(BUILT_IN) - {"direct", "robust", "learned", "hinf"}


def study(
    plant: Plant,
    Q: ArrayLike,
    R: ArrayLike,
    N: Sequence[int] | int,
    T: Sequence[int] | int,
    repeats: int = 100,
    seed: int = 0,
    sampler: str = "rollout",
    client: Any = None,
    *,
    errors: Sequence[str] | None = None,
    methods: Sequence[str] | Mapping[str, str | Callable[..., Any]] = (),
    experiment: Experiment | None = None,
    Sigma_u: ArrayLike | None = None,
    precision: str = "double",
    closed_loop_runs: int = 1000,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> StudyResult:
    """Measure errors against the true plant for every N, T and repeat.

    A repeat depends on the seed, N, T and its own number alone, not on the rest of the grid or on
    where it runs. Without a client, a long study uses as many cores as Numba has threads.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
        Q weighs x or, if the experiment records only outputs, y.
    N, T : int or sequence of int
    repeats : int
    seed : int
    sampler : {"rollout", "wishart"}
        As in `simulate_summary`.
    client : dask.distributed.Client, optional
    errors : sequence of str, optional
        Any of the five of the paper's Figure 1: "lqr_gain", "kalman_gain", "state_estimate",
        "lqg_input" and "lqg_gain". All by default; but none if `methods` is a mapping, or comes
        with an `experiment` or a T too long for them. Also a single measure of a built-in method,
        such as "direct_gain"; and any method's "<name>_excess_norm", its H-infinity norm over the
        least, less 1.
    methods : sequence of str, or mapping from names to functions or str
        Adds "<name>_gain", "<name>_excess_cost" and "<name>_stable" for each. Built in are
        "direct", "paper", "identify", "robust", "noisy_state", "learned", "hinf" and "certified"
        (at 95%). A function f(data, Q, R) gets `Trajectories`, or a `Summary` from the Wishart
        sampler. It returns the gain K of u = -Kx, a `Controller`, or (Ac, Bc, Cc, Dc) from y to u.
        If it raises, that repeat fails.
    experiment : Experiment, optional
    Sigma_u : scalar, diagonal or matrix, optional
        Covariance of the inputs; the identity by default.
    precision : {"double", "mixed"}
        As in `simulate_summary`.
    closed_loop_runs : int
        Runs behind "lqg_input" and "lqg_gain" in each repeat.
    checkpoint : path, optional
        The study resumes from this file, and saves to it as it goes.
    progress : bool
        Show a bar once the work has taken two seconds.
    """
    sizes = _grid("N", [check_experiment(plant, size, 1)[0] for size in _listed(N)])
    horizons = _grid("T", [check_experiment(plant, 1, horizon)[1] for horizon in _listed(T)])
    check_client(client)
    setup, chosen = Setup.of(plant, experiment, Sigma_u), chosen_methods(methods)
    check_sampling(setup, sampler, precision)
    if errors is None:
        is_wide = stacked_width(max(horizons), *setup.sizes(plant)) > MAX_WIDTH
        is_comparison = chosen and (isinstance(methods, Mapping) or experiment or is_wide)
        errors = () if is_comparison else PAPER_ERRORS if setup.keeps("y") else PAPER_ERRORS[:1]
    names = _chosen_errors(errors, chosen)
    repeats, seed = checks.whole_number("repeats", repeats), checks.random_seed(seed)
    runs = checks.whole_number("closed_loop_runs", closed_loop_runs)
    problem = StudyDefinition(
        plant, *_weights(plant, setup, Q, R), setup, sampler, precision, names, chosen, runs
    )
    _check_feasible(problem, max(sizes), max(horizons))
    count = len(sizes) * len(horizons) * repeats
    check_memory(f"{count:,} repeats", 4 * count * len(names), "Use fewer.")
    settings = plant_fields(plant) | problem._asdict() | {"N": sizes, "T": horizons}
    del settings["plant"], settings["setup"]
    settings |= {
        "Sigma_u": setup.Sigma_u,
        "experiment": setup.changes(),
        "repeats": repeats,
        "seed": seed,
    }
    settings["methods"] = {k: one.description for k, one in chosen.items() if k != one.description}
    return Sweep(problem, plain(settings), client, checkpoint).run(progress)


def _weights(plant: Plant, setup: Setup, Q: Any, R: Any) -> tuple[Array, Array]:
    """With outputs only, a weight on x will also do if it is one on y in disguise."""
    if not setup.keeps("x") and plant.n != plant.p and np.shape(Q)[:1] == (plant.n,) != (1,):
        on_x, inverse = checks.semidefinite("Q", Q, plant.n), np.linalg.pinv(plant.C)
        Q = inverse.T @ on_x @ inverse
        if not np.allclose(plant.C.T @ Q @ plant.C, on_x, atol=1e-9 * np.abs(on_x).max()):
            raise InputError(
                f"With outputs only, Q weighs the {plant.p} output(s), but this one weighs states "
                "that they do not show. Give Q for y (--Q)."
            )
    return checked_weights(Q, R, None, plant.n if setup.keeps("x") else plant.p, plant.m)[:2]


def _check_feasible(problem: StudyDefinition, N: int, T: int) -> None:
    plant, setup, rolled = problem.plant, problem.setup, problem.sampler == "rollout"
    theorems = [name for name in problem.errors if name in PAPER_ERRORS]
    for name in theorems:
        if not (setup.keeps("x") and (setup.keeps("y") or name == "lqr_gain")):
            raise InputError(
                f"The error {name!r} cannot be measured with record={setup.record!r}. Give "
                "methods= (--methods), or record more."
            )
    for method in problem.methods.values():
        if not setup.keeps("x") and method.description in _NEED_STATES:
            raise InputError(f"The method {method.description!r} needs the states to be recorded.")
    is_wide = stacked_width(T, *setup.sizes(plant)) > MAX_WIDTH
    if theorems or not rolled:
        check_width(T, *setup.sizes(plant))
    if not rolled:
        check_map_size(plant, setup, T)
    if rolled and (is_wide or problem.own()):
        advice = "Use a smaller N, or sampler='wishart', which gives functions a Summary."
        check_storage(plant, N, T, advice)


def _listed(values: Any) -> list[Any]:
    return [values] if np.ndim(values) == 0 else list(values)


def _grid(name: str, values: list[int]) -> list[int]:
    if not values or len(set(values)) < len(values):
        raise InputError(f"{name} must hold one or more different values; found {values}.")
    return values


def _chosen_errors(errors: Sequence[str], methods: dict[str, Method]) -> tuple[str, ...]:
    """`methods` gains the built-in ones that `errors` names."""
    measured = [f"{method}_{kind}" for method in methods for kind in METHOD_MEASURES]
    if clashes := set(measured) & set(PAPER_ERRORS):
        raise InputError(f"{min(clashes)!r} is one of the paper's errors. Rename that method.")
    known = [
        *PAPER_ERRORS,
        *(f"{m}_{kind}" for m in (*methods, *BUILT_IN) for kind in ALL_MEASURES),
    ]
    names = [
        checks.choice("Each of errors", name, dict.fromkeys(known)) for name in _listed(errors)
    ]
    for method, _ in map(split_name, set(names) - set(PAPER_ERRORS)):
        methods[method] = methods.get(method) or BuiltIn(method)
    if not names + measured:
        raise InputError("errors and methods are both empty, so there is nothing to measure.")
    return tuple(dict.fromkeys(names + measured))
