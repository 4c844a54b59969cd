"""The public `study_online`: its arguments, checked at every point of a sweep.

It is a study in which each recorded step of each method is a row of errors. So the sweep, the
checkpoint and the tasks for other processes are those of `study`.
"""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.random import REPEAT_LANES
from .._support import checks
from .._support.files import plain
from .._support.resources import MAX_EPOCHS, MAX_HORIZON, SLICE_WORK, check_memory
from .._support.tasks import check_client
from .._support.types import Array, FilePath, Indices, Mask
from ..errors import InputError, LimitError
from ..lti.linalg import spectral_radius
from ..lti.riccati import checked_weights, definite_weights
from ..model.experiment import Setup, check_has_input
from ..model.plant import Plant, plant_fields
from ..model.truth import regulator
from .batch_data import BATCH_DOUBLES
from .estimators import BASELINES, Baseline, search_footprint
from .learning import (
    IN_LOOP,
    ONLINE_MEASURES,
    InLoop,
    Schedule,
    checked_size,
    loop_doubles,
    measure_online,
)
from .measures import Outcome
from .online_result import OnlineResult, result_of
from .problem import Measure, Point, StudyDefinition, UserFunction, chosen_methods
from .study import Grid, checked_changes, listed_values
from .sweep import Sweep
from .truth import Truth

EPOCHS = ("doubling", "determinant")
ONLINE_METHODS = (*BASELINES, *IN_LOOP)

_RECORDED = 50  # steps, by default
_COPIES = 8  # of a repeat's state, for what a method makes of it
_SEARCHES = 30  # the epochs that a batch of "robust" is sized for


class Online(NamedTuple):
    """What makes a `StudyDefinition` one of learning in the loop."""

    schedule: Schedule

    def functions(self) -> dict[str, UserFunction]:
        return self.schedule.functions()

    def measure(self, exact: Truth, seed: int, repeats: Indices, rows: Mask) -> Outcome:
        return measure_online(exact, seed, repeats, rows)

    def batch_size(self, exact: Truth, threads: int) -> int:
        """Return how many repeats fit in a batch's memory, and in some seconds of the kernel.

        Each epoch costs some Python, whatever the batch's size, so a large batch is best.
        """
        problem, (m, n) = exact.problem, self.schedule.K0.shape
        searches = [
            search_footprint(one.description, exact.source) for one in problem.methods.values()
        ]
        work = len(searches) * exact.T * (4 * (2 * n + m) ** 2 + 40 * (n + m))
        work += _SEARCHES * sum(one.work for one in searches)
        doubles = (
            _COPIES * loop_doubles(n, m)
            + 2 * len(problem.errors)
            + max(one.doubles for one in searches)
        )
        abreast = threads * REPEAT_LANES
        timely = max(8 * threads * SLICE_WORK // work // abreast, 1) * abreast
        return max(min(BATCH_DOUBLES // doubles, timely), 1)


def study_online(
    plant: Plant | Callable[..., Plant],
    Q: ArrayLike | Callable[..., ArrayLike],
    R: ArrayLike | Callable[..., ArrayLike],
    T: int,
    repeats: int = 100,
    seed: int = 0,
    *,
    methods: Sequence[str] | Mapping[str, str | Callable[..., Any]] = ("least_squares",),
    K0: ArrayLike | Callable[..., ArrayLike] | None = None,
    warm_up: int = 100,
    epochs: str | Sequence[int] | Callable[..., int] = "doubling",
    excitation: float | Sequence[float] | Callable[..., float] | None = None,
    fallback: float | Callable[..., float] | None = None,
    at: Sequence[int] | int | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
    allow_changes: Sequence[str] = (),
    progress: bool = True,
) -> OnlineResult:
    """Measure the regret of state feedback that learns as it runs.

    Before each epoch a method gets all the data so far, and gives the gain for that epoch. The
    state is never reset. All methods meet the same noise, which depends on the seed, the repeat and
    the step alone.

    Parameters
    ----------
    plant, Q, R
        As in `study`, but plants are not drawn afresh.
    T : int
        Steps after the warm-up.
    repeats, seed : int
    methods : sequence of str, or mapping from names to functions or str
        Built in are "least_squares", which is certainty equivalence, "regularised" or
        "regularised(0.1)", "robust" and "thompson". A `vectorized` function f(batch, Q, R) gets an
        `OnlineBatch`, and a plain one its `Trajectories`. It returns the gain K of u = -Kx, or
        (K, Sigma_u) to choose the covariance of its excitation too. Where it gives NaN or raises,
        the last gain stays, and the failure is counted.
    K0 : (m, n) array, or a function of `vary`'s names
        A gain that stabilises the plant. It is zero by default.
    warm_up : int
        Steps under K0 with unit excitation. They add no regret.
    epochs : "doubling", "determinant", sequence of int, or function
        Their lengths, which must reach T. "doubling" is 1, 2, 4, and so on. A function gets the
        epoch's number k, from 0. With "determinant" a repeat's epoch ends when the determinant of
        the Gram matrix of [x; u] has doubled.
    excitation : float, sequence of float, or function of k, optional
        The standard deviation of the white noise that is added to u, in each epoch. By default it
        is (1 + t)^(-1/4), for the t at which the epoch begins.
    fallback : float or function of t, optional
        K0 acts in step t = 1..T if |x| is past this.
    at : sequence of int, optional
        The steps to record; by default about 50, spaced logarithmically up to T.
    vary : mapping from names to lists of values, optional
        As in `study`. It also reaches K0, and further parameters of the functions for epochs,
        excitation and fallback.
    client, checkpoint, allow_changes, progress
        As in `study`.
    """
    T = checks.whole_number("T", T, 1, MAX_HORIZON)
    warm_up = checks.whole_number("warm_up", warm_up, 0, MAX_HORIZON)
    repeats, seed = checks.whole_number("repeats", repeats), checks.random_seed(seed)
    check_client(client)
    steps, chosen = _recorded_steps(at, T), chosen_methods(methods, _built_in)
    if not chosen:
        raise InputError("methods is empty, so there is nothing to measure.")
    timing = {"epochs": epochs, "excitation": excitation, "fallback": fallback}
    own = {name: UserFunction(one) for name, one in timing.items() if callable(one)}
    grid = Grid(
        vary,
        {"plant": plant, "Q": Q, "R": R, "K0": K0},
        chosen,
        {name: (one, 1) for name, one in own.items()},
    )
    if grid.draws_plants:
        raise InputError("study_online draws no plants, as one K0 must stabilise them. Use vary.")
    if "t" in grid.axes:
        raise InputError("vary cannot have the name 't', which is that of the step.")
    count = grid.size * len(chosen) * len(ONLINE_MEASURES) * len(steps) * repeats
    check_memory(f"{count:,} results", 4 * count, "Use fewer repeats, or fewer steps in at.")
    rows = itertools.product(chosen, ONLINE_MEASURES, steps.tolist())
    errors = {f"{name!r} {kind} {t}": Measure(name, kind) for name, kind, t in rows}
    points, described = [], []
    for values in grid.points():
        checks.instance("plant", true := grid.at("plant", values), Plant)
        check_has_input(true)
        n, m = true.n, true.m
        check_memory(
            f"A loop of {n} states", _COPIES * REPEAT_LANES * loop_doubles(n, m), "Use fewer."
        )
        is_robust = any(one.description == "robust" for one in chosen.values())
        weights = (definite_weights if is_robust else checked_weights)(
            grid.at("Q", values), grid.at("R", values), None, n, m
        )
        regulator(true, weights)  # refuses a plant that has no optimum
        given = timing | {name: grid.bound(one, values) for name, one in own.items()}
        schedule = _schedule(true, grid.at("K0", values), warm_up, T, steps, **given)
        bound = {name: grid.bound(one, values) for name, one in chosen.items()}
        setup = Setup(np.eye(m), record="states")
        problem = StudyDefinition(true, weights, setup, "rollout", "double", errors, bound, {}, 0)
        points.append(Point(problem._replace(online=Online(schedule)), None))
        ends = (
            None if schedule.ends is None else hashlib.sha256(schedule.ends.tobytes()).hexdigest()
        )
        described.append(
            plant_fields(true)
            | {"Q": weights.Q, "R": weights.R, "K0": schedule.K0, "epoch_digest": ends}
        )
    settings = described[0] | {
        name: own[name].description if name in own else one for name, one in timing.items()
    }
    settings |= {
        "online": True,
        "methods": {name: one.description for name, one in chosen.items()},
        "method_order": list(chosen),
        "warm_up": warm_up,
        "N": [1],
        "T": [T],
        "at": steps,
        "repeats": repeats,
        "seed": seed,
        "vary": grid.axes,
        "points": described if grid.axes else [],
    }
    sweep = Sweep(points, plain(settings), client, checkpoint, checked_changes(allow_changes))
    return result_of(sweep.run(progress))


def _built_in(name: Any) -> Any:
    return Baseline.named(name) or InLoop(checks.choice("Each of methods", name, ONLINE_METHODS))


def _recorded_steps(at: Any, T: int) -> Indices:
    if at is None:
        return np.unique(np.geomspace(1, T, _RECORDED).round().astype(np.int64))
    steps = [checks.whole_number("Each step in at", one) for one in listed_values(at)]
    if not steps or max(steps) > T or np.any(np.diff(steps) <= 0):
        raise InputError(f"at must hold rising steps from 1 to T = {T:,}.")
    return np.array(steps)


def _schedule(
    plant: Plant,
    K0: Any,
    warm_up: int,
    T: int,
    at: Indices,
    epochs: Any,
    excitation: Any,
    fallback: Any,
) -> Schedule:
    """Check the arguments that say how the loop runs."""
    gain = np.zeros((plant.m, plant.n)) if K0 is None else checks.matrix("K0", K0, plant.m, plant.n)
    if not (radius := spectral_radius(plant.A - plant.B @ gain)) < 1:
        which = "K0, which is zero by default," if K0 is None else "K0"
        raise InputError(
            f"{which} does not stabilise the plant: A - B K0 has the spectral radius {radius:.6g}. "
            "Its sign is that of u = -K0 x."
        )
    ends = _epoch_ends(epochs, T)
    if ends is None and warm_up < plant.n + plant.m:
        raise InputError(
            f"epochs='determinant' needs a warm_up of at least n + m = {plant.n + plant.m} steps, "
            "before which the determinant is zero."
        )
    if not (excitation is None or isinstance(excitation, UserFunction)):
        is_list, excitation = np.ndim(excitation) > 0, _deviations(excitation)
        if is_list and len(excitation) < (needed := 1 if ends is None else len(ends)):
            raise InputError(f"excitation has {len(excitation)} values for {needed} epoch(s).")
    if not (fallback is None or isinstance(fallback, UserFunction)):
        fallback = checked_size("fallback", fallback, np.inf)
    schedule = Schedule(gain, warm_up, ends, excitation, fallback, at)
    # The user's functions are tried here, so that a bad value is refused before any work.
    for epoch in range(1 if ends is None else len(ends)):
        schedule.deviation(epoch, at)
    for t in (1, T):
        schedule.bounds(t, t)
    return schedule


def _deviations(given: Any) -> Array:
    return np.array([checked_size("excitation", one) for one in listed_values(given)])


def _epoch_ends(epochs: Any, T: int) -> Indices | None:
    """Return the last step of each epoch up to T, or None if the determinant decides."""
    if isinstance(epochs, UserFunction):
        lengths: Any = map(epochs.call, itertools.count())
    elif not isinstance(epochs, str):
        lengths = listed_values(epochs)
    elif checks.choice("epochs", epochs, EPOCHS) == "determinant":
        return None
    else:
        lengths = (2**k for k in itertools.count())
    ends = [0]
    for k, length in enumerate(lengths):
        if k == MAX_EPOCHS:
            raise LimitError(f"The epochs do not reach T = {T:,} within the limit of {k:,} epochs.")
        ends.append(min(ends[-1] + checks.whole_number(f"The length of epoch {k}", length), T))
        if ends[-1] == T:
            return np.array(ends[1:], np.int64)
    raise InputError(f"The epochs end after {ends[-1]:,} steps, and do not reach T = {T:,}.")
