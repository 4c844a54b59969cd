"""Learning in the loop, for a batch of repeats.

Each repeat warms up under K0 with unit excitation, and then runs epoch after epoch. Before each the
method gets all the data so far, and gives the gain for that epoch. The state is never reset. With
the stage cost c(t) and the optimal steady cost J*, the two regrets after t steps are

    regret = c(1) + ... + c(t) - t J*,    paired regret = the sum of c(s) - c*(s),

where c* is the stage cost under the optimal gain, from the same state and on the same noise.

A `Schedule` says when epochs end and how they are excited. `_Loops` holds the repeats' states and
drives the kernel, and `_Learner` asks one method for its gains. `measure_online` joins them.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._kernels import online
from .._kernels.jit import available_threads, run_parts
from .._kernels.random import REPEAT_LANES, SCRATCH, SERIES
from .._support import checks
from .._support.lazy import once
from .._support.resources import aligned_empty, aligned_rows, check_memory, serial_blas
from .._support.types import Array, Indices, Mask
from ..data.moments import Moments
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import InputError, SampleSizeError
from ..lti.linalg import (
    is_finite,
    matmul,
    solve_upper,
    spectral_norm,
    square_root,
    triangular,
)
from ..lti.riccati import LqrSolution, Weights, dlyap, riccati
from ..model.experiment import Feedback
from ..model.repeats import normals, repeat_seeds
from ..model.summaries import Sampler
from .answers import AnswerReader, Controllers, is_listed
from .batch import Batch, UsageError
from .batch_data import BATCH_DOUBLES, BatchData, Reasons, without_round_off
from .estimators import Designed, fitted_map
from .measures import GAVE_NAN, Outcome, guarded, in_halves
from .problem import UserFunction
from .truth import Truth

ONLINE_MEASURES = ("regret", "paired_regret", "excess_cost", "A_error", "B_error", "failures")
"""What is recorded of each method, at each of the chosen steps."""

# Every lane stops at the multiples of this. That lets Ctrl-C through, and bounds the table of a
# fallback, at times that do not depend on the batch.
_WINDOW = 4096
_GROWTH = 2.0  # of the determinant, that ends an epoch: Abbasi-Yadkori and Szepesvari's rule
_DIVERGED = 1e10  # times the state's size in the warm-up, which leaves the noise six digits
_PENDING_DOUBLES = 1 << 17  # in the factors that wait for their errors to be computed together


class Schedule(NamedTuple):
    """When an online study's epochs end, how they are excited, and which steps it records."""

    K0: Array
    warm_up: int
    ends: Indices | None  # the last step of each epoch; None if the determinant decides
    excitation: Array | UserFunction | None  # by epoch; the last of an array holds for good
    fallback: float | UserFunction | None
    at: Indices

    def functions(self) -> dict[str, UserFunction]:
        """Return those of its parts that are the user's functions."""
        named = {"the excitation": self.excitation, "the fallback": self.fallback}
        return {name: one for name, one in named.items() if isinstance(one, UserFunction)}

    def deviation(self, epoch: int, t: Indices) -> Any:
        """Return the excitation's standard deviation in an epoch that starts after t steps."""
        if self.excitation is None:
            return (1.0 + t) ** -0.25
        if isinstance(self.excitation, UserFunction):
            return checked_size(f"excitation({epoch})", self.excitation.call(epoch))
        return self.excitation[min(epoch, len(self.excitation) - 1)]

    def bounds(self, first: int, last: int) -> Array:
        """Return the |x|^2 past which K0 acts in each of these steps, or one value for all."""
        if not isinstance(self.fallback, UserFunction):
            return np.zeros(0) if self.fallback is None else np.array([self.fallback]) ** 2
        call, steps = self.fallback.call, range(first, last + 1)
        return np.array([checked_size(f"fallback({t})", call(t), math.inf) for t in steps]) ** 2


def checked_size(name: str, value: Any, most: float = 1e100) -> float:
    """Return a number from 0 to `most`, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise InputError(f"{name} must be a number that is not negative; found {value!r}.")
    return float(value)


def loop_doubles(n: int, m: int) -> int:
    """Return the memory that one repeat's state takes."""
    return sum(math.prod(shape) for shape in _shapes(n, m).values())


def _shapes(n: int, m: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of the kernel's `Offsets`."""
    shapes = (n,), (n,), (), (), (), (), (m, n), (m, m), (2 * n + m + 1,) * 2, (n + m,) * 2
    return dict(zip(online.Offsets._fields, shapes, strict=True))


@once
def _dynamics(exact: Truth) -> online.Dynamics:
    plant, weights, K0 = exact.problem.plant, exact.weights, _schedule(exact).K0
    A, B = plant.A, plant.B
    size = np.trace(dlyap(A - B @ K0, plant.Qw + B @ B.T) + plant.Sigma0)
    joint, optimal = (
        np.tril(2 * W, -1) + np.diag(W.diagonal())
        for W in (weights.joint(), weights.under(exact.K))
    )
    matrices = np.hstack([A, B]), square_root(plant.Qw), joint, A - B @ exact.K, optimal, K0
    least = exact.least_cost(True).item()
    return online.Dynamics._make(
        [*(np.array(one, order="C") for one in matrices), least, _DIVERGED**2 * size, SERIES]
    )


def _schedule(exact: Truth) -> Schedule:
    return exact.problem.online.schedule  # type: ignore[union-attr]


class _Loops:
    """The closed loops of a batch under one method, as the kernel holds them.

    Their clocks count the warm-up too. Each quantity is read and set by its name in `Offsets`.
    """

    def __init__(self, exact: Truth, seed: int, repeats: Indices, keeps_runs: bool) -> None:
        plant, self.dynamics, self.schedule = (
            exact.problem.plant,
            _dynamics(exact),
            _schedule(exact),
        )
        n, m, count = plant.n, plant.m, len(repeats)
        self.every, self._shapes, groups = (
            np.arange(count),
            _shapes(n, m),
            -(-count // REPEAT_LANES),
        )
        starts = np.cumsum([0, *map(math.prod, self._shapes.values())]).tolist()
        self._starts = dict(zip(self._shapes, starts, strict=False))
        self._lanes = aligned_empty(groups, starts[-1], REPEAT_LANES)
        self._lanes[:] = 0.0
        self._clocks = np.zeros((groups, 3, REPEAT_LANES), np.uint64)
        # No data set has T = 0. The noise so does not depend on T, or on the method.
        seeds = repeat_seeds(seed, 1, 0, repeats)
        self._set_clocks(0, seeds)
        self.time, self.is_live = np.zeros(count, np.int64), np.ones(count, bool)
        self.start = matmul(square_root(plant.Sigma0), normals(seeds, 0, n)[..., None])[..., 0]
        self.runs = np.empty((count * keeps_runs, self.schedule.warm_up + exact.T, n + m))
        self._bounds = functools.lru_cache(4)(self._window_bounds)
        self.set("x", self.every, self.start)
        self.set("K", self.every, self.schedule.K0)
        self.set("excitation", self.every, np.eye(m))

    def get(self, name: str, places: Indices, rows: int | None = None) -> Array:
        """Return a copy for these repeats, with the stack innermost, as the kernels like it.

        Of a matrix it takes only the first `rows`.
        """
        shape, groups = self._shapes[name], len(self._lanes)
        shape = shape if rows is None else (rows, *shape[1:])
        entries = self._lanes[:, self._starts[name] :][:, : math.prod(shape)].swapaxes(0, 1)
        found = entries.copy().reshape(-1, groups * REPEAT_LANES)
        found = found[:, : len(places)] if len(places) == len(self.every) else found.take(places, 1)
        return found.T.reshape(len(places), *shape)

    def set(self, name: str, places: Indices, values: Any) -> None:
        shape = self._shapes[name]
        flat = np.broadcast_to(values, (len(places), *shape)).reshape(-1, math.prod(shape))
        entries = slice(self._starts[name], self._starts[name] + flat.shape[1])
        self._lanes[places // REPEAT_LANES, entries, places % REPEAT_LANES] = flat

    def _set_clocks(self, row: int, values: np.ndarray) -> None:
        padded = np.zeros(self._clocks[:, row].size, np.uint64)
        padded[: len(values)] = values
        self._clocks[:, row] = padded.reshape(-1, REPEAT_LANES)

    def _window_bounds(self, first: int) -> Array:
        """Return the fallback's bounds from the clock's time `first` to the end of its window."""
        warm_up, last = (
            self.schedule.warm_up,
            min(first // _WINDOW * _WINDOW + _WINDOW, self.runs.shape[1]),
        )
        return self.schedule.bounds(first + 1 - warm_up, last - warm_up)

    def advance(self, stops: Indices, is_learning: bool) -> Mask:
        """Run each live repeat to its stop, and return a mask of those whose epoch ended sooner."""
        has_grown, (m, n) = np.zeros(len(stops), bool), self.dynamics.K0.shape
        growth = _GROWTH if is_learning and self.schedule.ends is None else 0.0
        at = online.Offsets._make(REPEAT_LANES * one for one in self._starts.values())
        parts, lanes = min(available_threads(), len(self._lanes)), self._lanes
        room = (online.STEPS * (3 * n + 2 * m + 2) + n + m) * REPEAT_LANES + SCRATCH
        scratch = aligned_empty(parts, 20, REPEAT_LANES).view(np.uint64), aligned_rows(parts, room)
        while (is_due := self.is_live & ~has_grown & (self.time < stops)).any():
            start = int(self.time[is_due].min()) // _WINDOW * _WINDOW
            first = max(start, self.schedule.warm_up)
            bounds = self._bounds(first) if is_learning else np.zeros(0)
            ends = np.where(is_due, np.minimum(stops, start + _WINDOW), 0)
            self._set_clocks(2, np.maximum(ends, self.time))
            rules = online.Rules(growth, first, bounds, self.runs)
            state = self._clocks, lanes.reshape(len(lanes), -1)
            run_parts(online.learning_part, parts, self.dynamics, at, rules, *state, *scratch)
            self.time = self._clocks[:, 1].ravel()[: len(stops)].astype(np.int64)
            self.is_live = self.get("regret", self.every) < np.inf
            if growth:
                has_grown = ~(self.get("growth", self.every) < growth)
        return has_grown

    def warm_up(self) -> None:
        """Run the warm-up, and start the regrets and the optimal loop at its end."""
        self.advance(np.full_like(self.time, self.schedule.warm_up), False)
        self.set("regret", np.flatnonzero(self.is_live), 0.0)
        self.set("paired_regret", self.every, 0.0)
        self.set("optimal_x", self.every, self.get("x", self.every))

    def follow_determinant(self, places: Indices) -> None:
        """Measure the growth of the determinant from here on."""
        k = sum(self.dynamics.K0.shape)
        self.set(
            "inverse_root", places, solve_upper(self.get("factor", places)[:, :k, :k], np.eye(k))
        )
        self.set("growth", places, 1.0)


class _OneStepRuns(BatchData):
    """The steps so far as so many runs of one step, which is how our offline methods take them."""

    def __init__(
        self, source: Sampler, steps: int, seed: int, numbers: Indices, factor: Callable[[], Array]
    ) -> None:
        super().__init__(source, steps, seed, numbers)
        self._factor = functools.cache(factor)

    def factor(self, steps: int, outputs: bool = True, columns: Indices | None = None) -> Array:
        n, k = self.n, self.n + self.m  # from [x; u; x(t+1); 1] to [1; u; x; x(t+1)]
        return triangular(self._factor()[..., np.r_[-1, n:k, :n, k : k + n]])

    def gram(self, steps: int, outputs: bool = True, from_runs: bool = False) -> Array:
        R = self.factor(steps)
        return matmul(R.mT, R)

    def unusable(self, squares: Array, steps: int, places: Indices | None = None) -> Reasons:
        return {}  # a repeat is stopped as diverged long before

    def compact(self, k: int) -> Summary:
        R = self.factor(1)[k]
        return self.source.labelled(Moments(self.N, R[0, 1:] / R[0, 0], R[1:, 1:]))


class OnlineBatch(Batch):
    """The data of many repeats before an epoch, as a method of `study_online` gets it.

    It is a `Batch` of one run of T steps, the warm-up included, in which only u and x are recorded.
    `step_gram` and `step_factor` cost no memory that grows with T, but `u` and `x` do.

    Attributes
    ----------
    epoch : int
        The number of the coming epoch, from 0.
    memory : dict
        The method's own arrays, as it left them in the epoch before. Each needs a leading axis of
        repeats.
    """

    def __init__(self, learner: "_Learner", places: Indices) -> None:
        self._learner, self._places, self._loops = learner, places, learner.loops
        self.repeats, self.N, self.p = len(places), 1, 0
        self.m, self.n = learner.loops.dynamics.K0.shape
        self.epoch, self.memory = learner.epoch, learner.memory.of(places)
        self._samples, self._reasons, self._draws = self._loops.time[places], {}, 0
        numbers = learner.repeats[places]
        self._data = _OneStepRuns(
            learner.source, int(self._samples[0]), learner.seed, numbers, self._factor
        )

    def __repr__(self) -> str:
        return f"OnlineBatch(repeats={self.repeats}, epoch={self.epoch}, m={self.m}, n={self.n})"

    def _factor(self) -> Array:
        return self._loops.get("factor", self._places)

    @property
    def T(self) -> int:  # type: ignore[override]
        """The steps of data so far, with the warm-up.

        Under epochs="determinant" the repeats differ in it. A method that reads it, or `t`, `u` or
        `x`, is then called apart for each value, which is slower.
        """
        if np.ptp(self._samples):
            self._learner.reads_time = True
            raise _AskAgainError
        return int(self._samples[0])

    @property
    def t(self) -> int:
        """The steps since the warm-up."""
        return self.T - self._loops.schedule.warm_up

    @functools.cached_property
    def K(self) -> Array:
        """The present gains, (repeats, m, n), which are K0 before the first epoch."""
        return self._loops.get("K", self._places)

    @functools.cached_property
    def step_factor(self) -> Array:
        """The upper triangular F with F'F = `step_gram`, by QR of the data."""
        return without_round_off(self._factor()[:, :-1, :-1], self._samples[:, None])

    @functools.cached_property
    def step_gram(self) -> Array:
        """The sum of z z' over the steps so far, for z = [x(t); u(t); x(t+1)]."""
        F = self._factor()[:, :-1, :-1]
        return matmul(F.mT, F)

    def _signal(self, name: str) -> Array:
        if name == "y":
            raise UsageError("Learning in the loop feeds the state back, so there is no batch.y.")
        if not len(self._loops.runs):
            self._learner.reads_runs = True
            raise _AskAgainError
        u, later = np.split(self._loops.runs[self._places, None, : self.T], [self.m], axis=-1)
        return (
            u
            if name == "u"
            else np.concatenate([self._loops.start[self._places, None, None], later], axis=2)
        )

    def _run_products(self) -> Any:
        raise UsageError("There is no batch.run_gram in the loop. Read step_gram, or u and x.")

    def rollout_cost(self, K: Any, same_noise: bool = False) -> Array:
        """Refuse: a learner in the loop has no runs but its own.

        Parameters
        ----------
        K, same_noise
        """
        raise UsageError("There is no batch.rollout_cost in the loop, where every step has a cost.")

    @functools.cached_property
    def _own_seeds(self) -> np.ndarray:
        return repeat_seeds(self._data.seed, 0, 3 + self.epoch, self._data.numbers)


class _AskAgainError(BaseException):
    """A method read what only another batch can give. No `except Exception` of its own hides it."""


class _Memory:
    """A method's own arrays. Repeats may differ in which they have, as after a failure."""

    def __init__(self, count: int) -> None:
        self.layouts = np.zeros(count, np.int64)  # each repeat's place in `_stores`
        self._stores: dict[Any, dict[Any, Array]] = {(): {}}

    def of(self, places: Indices) -> dict[Any, Array]:
        """Return copies of the arrays of repeats that have one layout."""
        store = list(self._stores.values())[self.layouts[places[0]]]
        return {key: one[places] for key, one in store.items()}

    def keep(self, places: Indices, memory: Any) -> None:
        arrays = {key: np.asarray(one) for key, one in dict(memory).items()}
        for key, one in arrays.items():
            if one.shape[:1] != places.shape:
                raise UsageError(f"batch.memory[{key!r}] needs a leading axis of repeats.")
        layout = tuple((key, one.shape[1:], one.dtype) for key, one in arrays.items())
        if layout not in self._stores:
            # Arrays that grow with each epoch would otherwise leave one store behind for each.
            for place, old in enumerate(self._stores.values()):
                if not np.any(self.layouts == place):
                    old.clear()
        store = self._stores.setdefault(layout, {})
        for key, one in arrays.items():
            if key not in store:
                store[key] = np.empty((len(self.layouts), *one.shape[1:]), one.dtype)
            store[key][places] = one
        self.layouts[places] = list(self._stores).index(layout)


class _Learner:
    """One method in the loop, on a batch of repeats."""

    def __init__(
        self, exact: Truth, name: str, seed: int, repeats: Indices, keeps_runs: bool
    ) -> None:
        problem = exact.problem
        self.exact, self.name, self.seed, self.repeats = exact, name, seed, repeats
        self.method, self.schedule = problem.methods[name], _schedule(exact)
        self.source = Sampler(problem.plant, problem.setup, 1, "rollout", "double")
        self.loops, self.memory = _Loops(exact, seed, repeats, keeps_runs), _Memory(len(repeats))
        self.epoch, self.reads_time, self.reads_runs = 0, False, False
        self.failures, self.reasons = np.zeros(len(repeats)), Reasons()
        self.values = np.full((len(ONLINE_MEASURES), len(self.schedule.at), len(repeats)), np.nan)
        self._pending: list[tuple[Any, ...]] = []
        # A gain's cost is computed only at the first recorded step that has it.
        self._judged = np.full((len(repeats), *self.schedule.K0.shape), np.nan)
        self._is_new = np.zeros(self.values.shape[1:], bool)

    def run(self) -> None:
        """Fill in `values`, as [measure, recorded step, repeat]."""
        loops, schedule = self.loops, self.schedule
        loops.warm_up()
        marks, last = (
            np.append(schedule.at, 0) + schedule.warm_up,
            schedule.warm_up + int(schedule.at[-1]),
        )
        recorded = np.zeros_like(loops.time)  # how many steps each repeat has recorded
        while len(places := np.flatnonzero(loops.is_live & (loops.time < last))):
            self._begin_epoch(places)
            end = (
                last
                if schedule.ends is None
                else min(schedule.warm_up + schedule.ends[self.epoch], last)
            )
            is_done = np.zeros(len(recorded), bool)
            while (is_due := loops.is_live & ~is_done & (loops.time < end)).any():
                is_done |= loops.advance(
                    np.where(is_due, np.minimum(marks[recorded], end), 0), True
                )
                there = np.flatnonzero(is_due & loops.is_live & (loops.time == marks[recorded]))
                self._record(there, recorded[there])
                recorded[there] += 1
            self.epoch += 1
        self._judge_pending()
        rows = np.arange(len(schedule.at))[:, None]
        self.values[2] = np.take_along_axis(
            self.values[2], np.maximum.accumulate(rows * self._is_new), 0
        )
        has_diverged = rows >= recorded
        self.values[:3, has_diverged] = np.inf
        self.values[-1] = np.where(has_diverged, self.failures, self.values[-1])

    def _begin_epoch(self, places: Indices) -> None:
        """Set the excitation of these repeats, and the gains that the method gives for them."""
        loops, m = self.loops, self.exact.plant.m
        deviation = self.schedule.deviation(self.epoch, loops.time[places] - self.schedule.warm_up)
        loops.set("excitation", places, np.multiply.outer(deviation, np.eye(m)))
        if self.schedule.ends is None:
            loops.follow_determinant(places)
        keys = self.memory.layouts[places] if self.method.is_vectorized else places
        for alike in _grouped(places, keys):
            in_halves(self._ask, alike, self._fail)

    def _fail(self, places: Indices, reason: str) -> None:
        self.failures[places] += 1
        for k in places.tolist():
            self.reasons.setdefault(k, reason)

    def _ask(self, places: Indices) -> None:
        """Call the method on these repeats, or on each set of them that is at one time."""
        times = self.loops.time[places]
        if not (self.reads_time and np.ptp(times)):
            try:
                return self._take(places, OnlineBatch(self, places))
            except _AskAgainError:
                if self.reads_runs and not len(self.loops.runs):
                    raise
        for alike in _grouped(places, times):
            in_halves(self._ask, alike, self._fail)

    def _take(self, places: Indices, batch: OnlineBatch) -> None:
        """Call the method, and keep its memory and each usable answer."""
        method, weights, count = self.method, self.exact.problem.weights, len(places)
        if not isinstance(method, UserFunction):
            with np.errstate(all="ignore"):
                answer = method(batch, weights)
        elif method.is_vectorized:
            answer = guarded(method, batch, weights)
        else:
            names, dt = self.source.names, self.source.plant.dt
            answer = [
                guarded(method, Trajectories(batch.u[0], batch.x[0], dt=dt, names=names), weights)
            ]
        try:
            self.memory.keep(places, batch.memory)
            if is_listed(answer, count):
                K, roots = map(
                    np.concatenate,
                    zip(
                        *(self._read(one, places[[k]], None) for k, one in enumerate(answer)),
                        strict=True,
                    ),
                )
            else:
                K, roots = self._read(answer, places, count)
        except InputError as error:
            return self._fail(places, str(error))
        is_usable = is_finite(K, roots)
        is_usable[list(batch._reasons)] = False
        for k in np.flatnonzero(~is_usable).tolist():
            self._fail(
                places[[k]],
                batch._reasons.get(k, GAVE_NAN if np.isfinite(roots[k]).all() else _BAD_COVARIANCE),
            )
        self.loops.set("K", places[is_usable], K[is_usable])
        self.loops.set("excitation", places[is_usable], roots[is_usable])

    def _read(self, answer: Any, places: Indices, count: int | None) -> tuple[Array, Array]:
        """Return stacks of the gains and of the roots of the excitation, from K or (K, Sigma_u)."""
        problem, m, covariance = self.exact.problem, self.exact.plant.m, None
        if isinstance(answer, tuple) and len(answer) == 2 and not isinstance(answer, LqrSolution):
            answer, covariance = answer
        reading = AnswerReader(problem.plant, problem.setup, count).read(answer, False)
        if reading.K is None or reading.feedback is None or reading.feedback.Ac.shape[-1]:
            raise InputError("In the loop a method must return the gain K, or (K, Sigma_u).")
        K = reading.K.reshape(len(places), m, -1)
        if covariance is None:
            return K, self.loops.get("excitation", places)
        return K, _roots(checks.real_array("Sigma_u", covariance), len(places), m)

    def _record(self, places: Indices, rows: Indices) -> None:
        """Note the regrets of these repeats, and set aside what their errors need."""
        if not len(places):
            return
        get, k = self.loops.get, sum(self.schedule.K0.shape)
        self.values[0, rows, places] = get("regret", places)
        self.values[1, rows, places] = get("paired_regret", places)
        self.values[-1, rows, places] = self.failures[places]
        K = get("K", places)
        K[get("fell_back", places) > 0] = self.schedule.K0
        is_new = (self._judged[places] != K).any(axis=(1, 2))
        self._judged[places], self._is_new[rows, places] = K, is_new
        self._pending.append((rows, places, is_new, K[is_new], get("factor", places, k)))
        if sum(one[-1].size for one in self._pending) > _PENDING_DOUBLES:
            self._judge_pending()

    def _judge_pending(self) -> None:
        """Compute the errors of least squares that were set aside, and the new gains' costs."""
        if not self._pending:
            return
        rows, places, is_new, K, F = (
            np.concatenate(each) if len(each) > 1 else each[0]
            for each in zip(*self._pending, strict=True)
        )
        plant, self._pending = self.exact.plant, []
        (n, m), k = (plant.n, plant.m), plant.n + plant.m
        with np.errstate(all="ignore"):
            A, B = np.split(fitted_map(F[..., :-1], k).mT, [n], axis=-1)
            self.values[3, rows, places] = spectral_norm(A - plant.A)
            self.values[4, rows, places] = spectral_norm(B - plant.B)
            if len(K):
                law = Feedback(np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), -K, True)
                found = self.exact.verdicts(self.name, law, None)["excess_cost"]
                self.values[2, rows[is_new], places[is_new]] = found


_BAD_COVARIANCE = "The method's Sigma_u must be finite, symmetric and positive semidefinite."


def _roots(covariance: Array, count: int, m: int) -> Array:
    """Return a root of each repeat's Sigma_u, which is NaN where that is no covariance."""
    if covariance.shape in ((), (count, 1, 1)):
        covariance = covariance * np.eye(m)
    if covariance.shape not in ((m, m), (count, m, m)):
        raise InputError(
            f"Sigma_u must be a number, or of shape ({m}, {m}), (repeats, 1, 1) or "
            f"(repeats, {m}, {m})."
        )
    stack = np.broadcast_to(covariance, (count, m, m))
    with np.errstate(all="ignore"):
        roots = square_root(stack)
        gaps = np.abs(matmul(roots, roots.mT) - stack).max(axis=(1, 2))
        roots[~(gaps <= 1e-8 * np.abs(stack).max(axis=(1, 2)))] = np.nan
    return roots


def _grouped(places: Indices, keys: Indices) -> Iterator[Indices]:
    """Yield the places that have each key."""
    order = np.argsort(keys, kind="stable")
    yield from np.split(places[order], np.flatnonzero(np.diff(keys[order])) + 1)


class InLoop:
    """A built-in method that exists only in the loop."""

    measures = ONLINE_MEASURES
    is_vectorized, reads_outputs, needs_states = True, False, True

    def __init__(self, description: str) -> None:
        self.description = description

    def __call__(self, batch: OnlineBatch, weights: Weights) -> Any:
        return IN_LOOP[self.description](batch, weights)


def _robust(batch: OnlineBatch, weights: Weights) -> Controllers:
    """Return the gains of `design(robust=True)`, from least squares on the steps so far."""
    if not batch.T:
        raise SampleSizeError("There is no data before the first step. Give a warm_up.")
    offline = Batch(batch._data, weights)
    offline._reasons = batch._reasons
    return Designed("robust")(offline, weights)


def _thompson(batch: OnlineBatch, weights: Weights) -> Array:
    """Return the LQR gain of a plant that is drawn from the posterior of least squares.

    Under a flat prior, [A B]' is its estimate plus F^-1 Z W, where F is the triangular factor of
    the regressors, Z is standard normal, and W'W is the residuals' covariance.
    """
    F, n, k = batch.step_factor, batch.n, batch.n + batch.m
    noise = (
        F[:, k:, k:]
        / np.sqrt(np.where(batch._samples > k, batch._samples - k, np.nan))[:, None, None]
    )
    F[:, :k, k:] += matmul(batch.normal(k, n), noise)
    A, B = np.split(fitted_map(F, k).mT, [n], axis=-1)
    K = riccati(A, B, *weights)[0]
    reason = "The data does not determine a plant yet, or the plant that was drawn has no LQR gain."
    batch._reasons |= dict.fromkeys(np.flatnonzero(~is_finite(K)).tolist(), reason)
    return K


IN_LOOP: dict[str, Callable[[OnlineBatch, Weights], Any]] = {
    "robust": _robust,
    "thompson": _thompson,
}
"""The built-in methods of an online study, beside the baselines of `estimators`."""


def measure_online(exact: Truth, seed: int, repeats: Indices, rows: Mask) -> Outcome:
    """Run the methods that have errors in these rows, which go by method, measure and step."""
    names = list(exact.problem.methods)
    values = np.full((len(rows), len(repeats)), np.nan)
    by_method, failures = values.reshape(len(names), -1, len(repeats)), []
    with serial_blas():
        for j in np.flatnonzero(rows.reshape(len(names), -1).any(axis=1)).tolist():
            by_method[j], reasons = _learned(exact, names[j], seed, repeats)
            failures.append(((j + 1) * by_method.shape[1] - 1, reasons))
    return Outcome(rows, values, failures, {}, 0)


def _learned(exact: Truth, name: str, seed: int, repeats: Indices) -> tuple[Array, Reasons]:
    """Run one method. If it reads u or x, start again and keep them, for as many as then fit."""
    with contextlib.suppress(_AskAgainError):
        (learner := _Learner(exact, name, seed, repeats, False)).run()
        return learner.values.reshape(-1, len(repeats)), learner.reasons
    each = 4 * (_schedule(exact).warm_up + exact.T) * (exact.plant.n + exact.plant.m)
    check_memory(f"The run that {name!r} reads", each, "Read step_factor instead.")
    size, values, reasons = max(4 * BATCH_DOUBLES // each, 1), [], Reasons()
    for first in range(0, len(repeats), size):
        (learner := _Learner(exact, name, seed, repeats[first : first + size], True)).run()
        values.append(learner.values.reshape(-1, len(learner.repeats)))
        reasons |= {first + k: why for k, why in learner.reasons.items()}
    return np.hstack(values), reasons
