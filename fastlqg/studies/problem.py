"""What a study is asked to measure.

A `StudyDefinition` holds the plant, the experiment, the methods and the names of the errors at one
point of a sweep. Its methods are ours by name, or the user's own functions, which can be sent to
workers.
"""

import contextlib
import copy
import functools
import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from .._kernels.simulate import OVERFLOW
from .._support import checks
from .._support.resources import MAX_WIDTH, serial_blas
from .._support.types import Array, Indices, Mask
from ..data.trajectories import Trajectories
from ..errors import DataError, InputError
from ..lti.linalg import (
    triangular,
)
from ..lti.riccati import Weights
from ..model.experiment import Setup
from ..model.plant import Plant, PlantStack
from ..model.repeats import generator_seeds, repeat_seeds
from ..model.summaries import Sampler
from .answers import FILTER_MEASURE, MODEL_MEASURES
from .batch import is_vectorized
from .batch_data import Footprint
from .estimators import BASELINES, DESIGNS, Autoregression, Baseline, Designed, LearnedFilter
from .fingerprint import Fingerprint
from .ho_kalman import HoKalman

if TYPE_CHECKING:
    from .truth import Truth

THE_DATA = "the data"
"""The name of a user's `data` function, in messages and in `allow_changes`."""

_TRIED_REPEATS = 8  # at which `data` must raise before it is taken to be broken


def built_in_names() -> tuple[str, ...]:
    return (*DESIGNS, *BASELINES, HoKalman.description, LearnedFilter.description)


class StudyMethod(Protocol):
    """An estimator in a study. It gets a `Batch` if it is vectorised, and else one data set."""

    @property
    def description(self) -> str:
        """Its built-in name, or what tells a user's function from another."""

    @property
    def measures(self) -> tuple[str, ...]:
        """The errors that it has without being asked."""

    is_vectorized: bool
    reads_outputs: bool
    needs_states: bool

    def footprint(self, source: Sampler, N: int) -> Footprint:
        """Return the most that one repeat may take."""

    def __call__(self, data: Any, weights: Weights, /) -> Any: ...


class NotTheSameError(Exception):
    """A user's function cannot be shown to run elsewhere as it does in the caller's process."""


class UserFunction:
    """A user's method or metric, with its `Fingerprint` as the study began.

    `point` holds the values of `vary` that it gets as keywords.
    """

    measures = Designed.measures
    reads_outputs = needs_states = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.description = function, described(function)
        found = Fingerprint(function)
        self.digest, self.reads_random = found.digest, found.reads_random
        self.is_vectorized, self._packed = is_vectorized(function), b""
        self.point: dict[str, Any] = {}

    def at(self, point: dict[str, Any]) -> Self:
        """Return the function as it is called at one point of a sweep."""
        other = copy.copy(self)
        other.function, other.point = self.function, point
        return other

    def call(self, *arguments: Any, **named: Any) -> Any:
        """Call it with its own copy of the point's values."""
        point = copy.deepcopy(self.point) if self.point else self.point
        return self.function(*arguments, **named, **point)

    def footprint(self, source: Sampler, N: int) -> Footprint:
        """Return the worst case, since what a function reads is known only once it has run."""
        parts = [Footprint.of_trajectories(source, N)]
        if self.is_vectorized and source.width <= MAX_WIDTH:
            parts.append(Footprint.of_windows(source, N, source.T))
        return Footprint.total(parts)

    def __call__(self, data: Any, weights: Weights) -> Any:
        Q, R, S = (one.copy() for one in weights)
        return self.call(data, Q, R, **({"S": S} if S.any() else {}))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "function"}

    def check_unchanged(self) -> Fingerprint:
        """Return its present fingerprint, or raise if that has changed since the study began."""
        now = Fingerprint(self.function)
        if now.digest is None or now.digest != self.digest:
            raise NotTheSameError("it changes its own state as it runs")
        return now

    def pack(self) -> None:
        """Pickle it for workers, with the user's modules by value so that none is imported anew."""
        import cloudpickle

        now = self.check_unchanged()
        names = (now.modules & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value()
        for by_value in ([sys.modules[name] for name in names], []):
            with contextlib.ExitStack() as stack, contextlib.suppress(Exception):
                for module in by_value:
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
                self._packed = cloudpickle.dumps(self.function)
                return
        raise NotTheSameError("it cannot be pickled")

    def unpack(self) -> None:
        """Load it on a worker, and raise unless it has the caller's fingerprint there."""
        import cloudpickle

        try:
            self.function = cloudpickle.loads(self._packed)
        except Exception as error:
            raise NotTheSameError(f"a worker cannot load it ({error!r})") from None
        if Fingerprint(self.function).digest != self.digest:
            raise NotTheSameError("the function's code or globals differ on the worker")


class DataFunction(UserFunction):
    """A user's `data`, make(plant, N, T, rng), with the checks of what it returns."""

    def __init__(self, function: Callable[..., Any], seed: int) -> None:
        if not callable(function):
            raise InputError(
                "data must be a function, make(plant, N, T, rng), that returns Trajectories; found "
                f"{type(function).__name__}."
            )
        super().__init__(function)
        if self.is_vectorized:
            raise InputError("data makes one repeat at a time, so it cannot be vectorized.")
        self.seed, self.signals = seed, ""

    def recorded(self, plant: Plant, setup: Setup, N: int, T: int, repeats: int) -> Setup:
        """Try the first repeats, and return the setup that records the signals that they have."""
        made, failure = [], None
        for seed in repeat_seeds(self.seed, N, T, np.arange(min(repeats, _TRIED_REPEATS))).tolist():
            try:
                made.append(self.runs(plant, N, T, seed))
            except DataError as error:
                failure = error
            if len(made) == 2:
                break
        if not made:
            raise InputError(f"At N = {N:,} and T = {T:,}, {failure}") from failure
        if len(made) == 2 and all(map(np.array_equal, *made)):
            warnings.warn(
                "data gave the same runs for two repeats. Draw from its rng, as in "
                "simulate(plant, N, T, seed=rng.integers(2**63)).",
                stacklevel=3,
            )
        record = {"x": "states", "y": "outputs"}.get(self.signals, setup.record)
        if setup.record not in ("both", record):
            raise InputError(f"data gives only u and {self.signals}, but record={setup.record!r}.")
        return setup._replace(record=record)

    def runs(self, plant: Plant, N: int, T: int, seed: int) -> list[Any]:
        """Return one repeat's u, x and y, with None for a signal that it lacks.

        If the function raises, that repeat fails. A wrong type or size stops the study.
        """
        try:
            made = self.call(plant, N, T, np.random.default_rng(seed))
        except Exception as error:
            raise DataError(f"data raised {type(error).__name__}: {error}") from error
        if not isinstance(made, Trajectories):
            raise InputError(
                f"data must return Trajectories(u, x, y); found {type(made).__name__}."
            )
        wanted = {"N": N, "T": T, "m": plant.m, "n": made.n and plant.n, "p": made.p and plant.p}
        for name, size in wanted.items():
            if getattr(made, name) != size:
                raise InputError(
                    f"data returned {name} = {getattr(made, name):,}, but it was called with "
                    f"{name} = {size:,}{' in the plant' * name.islower()}."
                )
        signals = "x" * bool(made.n) + "y" * bool(made.p)
        self.signals = self.signals or signals
        if signals != self.signals:
            now, first = (" and ".join(one) for one in (signals, self.signals))
            raise InputError(
                f"data returned {now} beside u, but at first it returned {first}. Every repeat "
                "must record the same signals."
            )
        arrays = [
            one if one is None else np.asarray(one, float) for one in (made.u, made.x, made.y)
        ]
        for name, one in zip("uxy", arrays, strict=True):
            if one is not None and not np.abs(one).max(initial=0.0) < OVERFLOW:
                raise DataError(f"data gave NaN, or a number past {OVERFLOW:g}, in {name}.")
        return arrays

    def history_factor(self, plant: Plant, N: int, T: int) -> Array:
        """Return F such that F'F is the mean of z z' over N fresh runs, for z = [all u; all y]."""
        with serial_blas():
            # No repeat's data has N = 0. Drawn plants and `Batch.normal` take T = 0 and 1 with it.
            u, _, y = self.runs(plant, N, T, int(repeat_seeds(self.seed, 0, 2, np.arange(1))[0]))
            return triangular(np.hstack([np.reshape(one, (N, -1)) for one in (u, y)])) / N**0.5


def measures_state(method: StudyMethod, setup: Setup) -> bool:
    """Return whether a method gives state feedback, as far as is known before it runs."""
    is_static = not (method.reads_outputs or isinstance(method, UserFunction))
    return is_static or not setup.keeps("y")


def built_in(name: str) -> StudyMethod:
    if baseline := Baseline.named(name):
        return baseline
    if checks.choice("Each of methods", name, built_in_names()) in DESIGNS:
        return Designed(name)
    return LearnedFilter() if name == LearnedFilter.description else HoKalman()


def for_plant(methods: dict[str, StudyMethod], plant: Plant) -> dict[str, StudyMethod]:
    """Return the methods as they run on a plant that may have no input, or refuse them."""
    ours = (
        {}
        if plant.m
        else {
            k: one
            for k, one in methods.items()
            if not isinstance(one, UserFunction | LearnedFilter)
        }
    )
    for one in ours.values():
        if one.description not in Autoregression.NAMES:
            raise InputError(
                f"The method {one.description!r} needs inputs, and the plant has none. Use "
                "'least_squares', which then gives A, 'filter', or a function of your own."
            )
    return methods | {name: Autoregression(one.description) for name, one in ours.items()}


def for_experiment(methods: dict[str, StudyMethod], setup: Setup) -> dict[str, StudyMethod]:
    """Return the methods as they run on what the experiment records, or refuse one that cannot."""
    if not setup.keeps("y") and any(isinstance(one, LearnedFilter) for one in methods.values()):
        raise InputError("The method 'filter' needs the outputs to be recorded.")
    if setup.keeps("x"):
        return methods
    for method in methods.values():
        if method.needs_states:
            raise InputError(f"The method {method.description!r} needs the states to be recorded.")
    return {
        name: one.on_outputs_alone() if isinstance(one, Designed) else one
        for name, one in methods.items()
    }


def described(function: Any) -> str:
    """Return a function's name and a digest of its source, as checkpoints hold them."""
    if is_vectorized(function) and inspect.isfunction(function):
        function = getattr(function, "__wrapped__", function)
    if isinstance(function, functools.partial):
        values = [*enumerate(function.args), *function.keywords.items()]
        given = ", ".join(
            f"{key}={value!r}" for key, value in values if " at 0x" not in repr(value)
        )
        return f"{described(function.func)} with {given}"
    named = function if hasattr(function, "__qualname__") else type(function)
    try:
        source = inspect.getsource(named).strip().encode()
    except (OSError, TypeError):
        source = getattr(getattr(named, "__code__", None), "co_code", b"")
    return f"{named.__qualname__} ({hashlib.sha256(source).hexdigest()[:8]})"


def chosen_methods(given: Any, ours: Callable[[Any], Any] = built_in) -> dict[str, StudyMethod]:
    """Return the methods by name, from a list or a mapping of functions and names of `ours`."""
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
        if odd := [one for one in listed if not (isinstance(one, str) or callable(one))]:
            raise InputError(f"methods must be a list of names or functions; found {odd[0]!r}.")
        given = {
            getattr(one, "__name__", "method") if callable(one) else one: one for one in listed
        }
        if sum(map(callable, listed)) > sum(map(callable, given.values())):
            raise InputError(
                "Two of methods have the same name. Give a mapping from names to them."
            )
    for name in given:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise InputError(f"The names of methods must be text; found {name!r}.")
    return {name: UserFunction(one) if callable(one) else ours(one) for name, one in given.items()}


PAPER_ERRORS = ("lqr_gain", "kalman_gain", "state_estimate", "lqg_input", "lqg_gain")
CLOSED_LOOP_ERRORS = PAPER_ERRORS[3:]
LOOP_MEASURES = ("gain", "excess_cost", "stable", "excess_norm")  # the last only on request


class Measure(NamedTuple):
    """What one of a study's errors is: a kind of error, of one method."""

    method: str  # empty for the paper's errors
    kind: str


class InTheLoop(Protocol):
    """What a study of learning in the loop does in its own way."""

    def functions(self) -> dict[str, UserFunction]:
        """Return the user's functions that steer every method's loop."""

    def measure(self, exact: "Truth", seed: int, repeats: Indices, rows: Mask) -> Any:
        """Return the `Outcome` of these repeats."""

    def batch_size(self, exact: "Truth", threads: int) -> int: ...


class StudyDefinition(NamedTuple):
    """A study at one point of its sweep. If plants are drawn, `plant` is the first repeat's."""

    plant: Plant
    weights: Weights  # on x, or on y if only outputs are recorded
    setup: Setup
    sampler: str
    precision: str
    errors: dict[str, Measure]
    methods: dict[str, StudyMethod]
    metrics: dict[str, UserFunction]
    closed_loop_runs: int
    data: DataFunction | None = None
    online: "InTheLoop | None" = None

    def own(self) -> dict[str, UserFunction]:
        return {name: one for name, one in self.methods.items() if isinstance(one, UserFunction)}

    def watched(self) -> list[str]:
        """Return the methods whose errors depend on the user's code; "" is for the paper's."""
        if self.data or (self.online and self.online.functions()):
            return list(dict.fromkeys(one.method for one in self.errors.values()))
        return list(self.methods if self.metrics else self.own())

    def functions(self) -> dict[str, UserFunction]:
        """Return all the user's functions that a repeat runs."""
        metrics = {f"metric {name}": one for name, one in self.metrics.items()}
        steering = self.online.functions() if self.online else {}
        return ({THE_DATA: self.data} if self.data else {}) | steering | self.own() | metrics


def chosen_metrics(given: Mapping[str, Callable[..., Any]] | None) -> dict[str, UserFunction]:
    """Return the user's metrics by name, checked."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"metrics must map names to functions; found {type(given).__name__}.")
    for name, function in given.items():
        if not (isinstance(name, str) and name and name.isprintable() and callable(function)):
            raise InputError(f"metrics must map names to functions; found {name!r}: {function!r}.")
        if name in LOOP_MEASURES or name.endswith(("_stable", "_excess_cost")):
            raise InputError(f"The metric {name!r} has the name of a built-in measure. Rename it.")
    return {name: UserFunction(function) for name, function in given.items()}


def chosen_errors(
    errors: Sequence[str], methods: dict[str, StudyMethod], metrics: Mapping[str, UserFunction]
) -> dict[str, Measure]:
    """Return the errors to measure, by name. `methods` gains the built-in ones that they name."""
    if metrics and not methods:
        raise InputError("metrics measure what methods return, but there are none. Give methods=.")
    measured = _named({name: [*one.measures, *metrics] for name, one in methods.items()})
    known = {name: Measure("", name) for name in PAPER_ERRORS}
    for own in (
        {name: built_in(name) for name in built_in_names() if name not in methods},
        methods,
    ):
        known |= _named({name: _possible(one) for name, one in own.items()})
    known |= measured
    asked = {checks.choice("Each of errors", name, known): known[name] for name in errors}
    for method in (one.method for one in asked.values() if one.method):
        methods[method] = methods.get(method) or built_in(method)
    if not (asked or measured):
        raise InputError("errors and methods are both empty, so there is nothing to measure.")
    return asked | measured


def implied_errors(
    methods: Mapping[str, StudyMethod], chosen: Mapping[str, Measure]
) -> dict[str, Measure]:
    """Return the errors that a user's function has if it returns a plant or a filter."""
    kinds = (*MODEL_MEASURES, FILTER_MEASURE)
    found = _named({name: kinds for name, one in methods.items() if isinstance(one, UserFunction)})
    return {name: one for name, one in found.items() if name not in chosen}


def _possible(method: StudyMethod) -> Sequence[str]:
    """Return the errors that a method can have on request. A plant or a filter has no others."""
    return (*LOOP_MEASURES, *MODEL_MEASURES) if "stable" in method.measures else method.measures


def _named(kinds: Mapping[str, Sequence[str]]) -> dict[str, Measure]:
    found: dict[str, Measure] = {}
    for measure in (Measure(method, kind) for method in kinds for kind in kinds[method]):
        if (name := "_".join(measure)) in PAPER_ERRORS:
            raise InputError(f"{name!r} is one of the paper's errors. Rename that method.")
        if found.setdefault(name, measure) != measure:
            raise InputError(f"Two errors would be called {name!r}. Rename a method or a metric.")
    return found


class PlantDraws:
    """The plant of each repeat, drawn in the caller's process. It is the same at every N and T."""

    def __init__(self, function: Callable[..., Any], values: dict[str, Any], seed: int) -> None:
        self.function, self.values, self.seed = function, values, seed
        self._bits = np.random.PCG64(0)
        self._rng = np.random.Generator(self._bits)
        self.first: Plant = self._drawn(np.zeros(1, np.int64))[0]

    def __call__(self, repeats: Indices) -> PlantStack:
        plants, first = self._drawn(repeats), self.first
        sizes = first.n, first.m, first.p
        for repeat, one in zip(repeats.tolist(), plants, strict=True):
            if not (isinstance(one, Plant) and (one.n, one.m, one.p) == sizes):
                raise InputError(
                    f"Repeat {repeat} drew {one!r}, but the first drew {first!r}. Each must be a "
                    "Plant of the same sizes; sweep those with vary."
                )
        return PlantStack(plants)

    def _drawn(self, repeats: Indices) -> list[Plant]:
        """Draw these repeats' plants. One generator is reseeded, as a new one outlasts a repeat."""
        words = generator_seeds(repeat_seeds(self.seed, 0, 0, repeats)).tolist()
        state: Any = self._bits.state | {"has_uint32": 0}
        own, plants = state["state"], []
        for a, b, c, d in words:
            own["state"], own["inc"] = a << 64 | b, c << 64 | d | 1
            self._bits.state = state
            plants.append(self.function(rng=self._rng, **self.values))
        return plants


class Point(NamedTuple):
    """One point of a sweep, with its plants if each repeat draws its own."""

    problem: StudyDefinition
    draws: PlantDraws | None
