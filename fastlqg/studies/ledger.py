"""A study's errors so far, its checkpoint, and the checks that a user's code is still the same.

A function may run on a worker, or in a later process that resumes a checkpoint. Two tests show that
it is the caller's there: its fingerprint must match, and it must reproduce a repeat whose errors
are known, which is called a replay check.
"""

import contextlib
import pickle
import platform
import random
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._support.files import Checkpoint
from .._support.text import named
from .._support.types import Array, FilePath, Indices, Mask
from ..errors import InputError
from ..model.plant import PlantStack
from ..model.truth import FEEDBACKS
from .batch_data import BatchData
from .estimators import Designed
from .fingerprint import Fingerprint, ReleasedFingerprint
from .measures import Outcome, measure
from .problem import THE_DATA, NotTheSameError, Point, StudyDefinition, UserFunction, measures_state
from .result import StudyResult, library_versions
from .truth import Truth

_RELATIVE, _ABSOLUTE = 1e-6, 1e-11  # tolerances for the round-off of another machine
_LEAST_DIFFERENCE = 1e-9  # an excess cost under which a difference of costs has few digits left


class ReplayCheck(NamedTuple):
    """A repeat with its known errors, which the user's code must reproduce."""

    N: int
    seed: int
    repeat: int
    rows: Mask  # among the study's errors, those of one function
    values: Array
    plants: PlantStack | None  # its own, if one was drawn

    def again(self, exact: Truth) -> "ReplayCheck":
        """Return the same repeat with the errors that it has now."""
        own, repeats = exact.of_plants(self.plants), np.array([self.repeat])
        found = measure(own, self.N, self.seed, repeats, self.rows)
        return self._replace(values=found.values[self.rows, 0])

    def agrees(self, other: "ReplayCheck") -> bool:
        return np.allclose(self.values, other.values, _RELATIVE, _ABSOLUTE, equal_nan=True)

    def shows_a_change(self, exact: Truth) -> bool:
        """Return whether the function now gives another answer, and gives it twice.

        A function that draws random numbers of its own never repeats itself, and so shows no
        change.
        """
        now = self.again(exact)
        return not now.agrees(self) and now.agrees(self.again(exact))


@contextlib.contextmanager
def keeping_generators(problem: StudyDefinition) -> Iterator[None]:
    """Put the global generators back afterwards, and raise if the user's code drew from them.

    Its results then depend on the order of the calls, which only the caller's process can keep.
    """
    # Dask itself draws from Python's, so that one is watched only if the user's code can reach it.
    reads_random = any(one.reads_random for one in problem.functions().values())
    numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
    yield
    has_drawn = pickle.dumps(np.random.get_state()) != pickle.dumps(numpy_state)  # noqa: NPY002
    if has_drawn or (reads_random and random.getstate() != python_state):
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
        raise NotTheSameError("it draws from a global random generator")


@contextlib.contextmanager
def as_in_caller(exact: Truth, replays: list[ReplayCheck] | None) -> Iterator[None]:
    """Guard a task on a worker: raise unless the user's functions act as in the caller.

    They are loaded once, and must then pass the replay checks. A task that changes their state does
    not count, since the caller would never see that change.
    """
    if replays is None or not exact.is_copy:
        yield
        return
    functions = exact.problem.functions().values()
    with keeping_generators(exact.problem):
        if not exact.has_functions:
            for function in functions:
                function.unpack()
            if not all(replay.again(exact).agrees(replay) for replay in replays):
                raise NotTheSameError("it gives another answer on a worker")
            exact.has_functions = True
        yield
    for function in functions:
        function.check_unchanged()


class Ledger:
    """The errors of a study as they come in, indexed [error, N, column, repeat].

    A column j is one T at one point of the sweep. An error is `known` once it has been measured,
    even if it failed or has no meaning.
    """

    def __init__(
        self,
        points: list[Point],
        settings: dict[str, Any],
        path: FilePath | None,
        allowed: list[str],
    ) -> None:
        self.problem, self.settings = points[0].problem, settings
        self.N, self.T, self.seed = settings["N"], settings["T"] * len(points), settings["seed"]
        self.points = [point for point in points for _ in settings["T"]]
        self.checkpoint = Checkpoint(path, settings, of_study=True)
        shape = len(self.problem.errors), len(self.N), len(self.T), settings["repeats"]
        self.values, self.known = np.full(shape, np.nan), np.zeros(shape, bool)
        self.failures: list[list[Any]] = []
        self.feedbacks: dict[str, str] = {}
        self._functions = self.problem.functions()
        if path and points[0].draws:
            self._functions["the plant"] = UserFunction(points[0].draws.function)
        self._allowed = allowed
        self._parts = {name: [self._fingerprint(name)] for name in self._functions} if path else {}
        if stored := self.checkpoint.load():
            self.failures, self.feedbacks = stored[0]["failures"], stored[0].get("feedbacks", {})
            # Earlier versions lack the last rows, which are for methods that return a plant.
            self.values[: len(stored[1]["values"])] = stored[1]["values"]
            if "known" in stored[1]:
                self.known = stored[1]["known"]
            else:
                self._refuse_unswept()
                self.known = ~np.isnan(self.values) | stored[1]["done"]
                self._forget_corrected()
            self._check_functions(stored[0])

    def _refuse_unswept(self) -> None:
        """Refuse a checkpoint before version 4, when `vary` reached no method or metric."""
        for name, own in self.problem.functions().items():
            if own.point:
                raise InputError(
                    f"The checkpoint {self.checkpoint.path} comes from a release in which vary did "
                    f"not reach {name!r}, so its errors are for that function's default "
                    f"{named([*own.point])}. Use another checkpoint file."
                )

    def _forget_corrected(self) -> None:
        """Drop the errors in a checkpoint before version 4 that would now come out otherwise.

        On long runs `design`'s methods then removed outliers and searched for disturbances, and
        under slow inputs "robust" allowed for a hidden delay. Round-off passed for a result, the
        excess cost was a difference of two costs, and "kalman_gain" counted idle inputs.
        """
        is_stale = np.zeros_like(self.known)
        for j in range(len(self.T)):
            source, pilot = self.truth(j).source, self._pilot(j)
            setup = source.setup
            for i, N in enumerate(self.N):
                is_stale[:, i, j] = pilot is not None and pilot.may_lose_noise(N)
                for row, (method, kind) in enumerate(self.problem.errors.values()):
                    own, stale = self.problem.methods.get(method), is_stale[row, i, j]
                    if isinstance(own, Designed):
                        is_slow = own.description == "robust" and setup.hold > 1
                        stale |= source.is_long(N) or is_slow
                    if kind == "excess_cost":
                        stale |= self.values[row, i, j] < _LEAST_DIFFERENCE
                    if kind == "kalman_gain" and setup.Sigma_u is not None:
                        stale |= not setup.Sigma_u.diagonal().all()
        self.known &= ~is_stale | np.isnan(self.values)
        self.values[~self.known] = np.nan

    def _pilot(self, j: int) -> BatchData | None:
        """Return one run of each plant that has errors in this column, if any has."""
        if not len(repeats := np.flatnonzero(self.known[:, :, j].any(axis=(0, 1)))):
            return None
        problem, repeats = self.points[j].problem, repeats[: None if self.points[j].draws else 1]
        rolled = problem._replace(sampler="rollout", precision="double")
        return Truth(rolled, self.T[j], self.plants(j, repeats)).data(1, self.seed, repeats)

    def _point(self, j: int) -> list[int]:
        return [j // len(self.settings["T"])] if self.settings["vary"] else []

    def truth(self, j: int) -> Truth:
        return Truth(self.points[j].problem, self.T[j])

    def plants(self, j: int, repeats: Indices) -> PlantStack | None:
        draws = self.points[j].draws
        return None if draws is None else draws(repeats)

    def unknown(self, i: int, j: int) -> Mask:
        """Return a mask over the errors and the repeats of one cell."""
        return ~self.known[:, i, j]

    def record(self, i: int, j: int, repeats: Indices, found: Outcome) -> int:
        """Keep the errors that were not known yet, and return how many they are."""
        own, names = _as_slice(repeats), list(self.problem.errors)
        values, known = self.values[:, i, j], self.known[:, i, j]
        is_new = ~known[:, own] & found.rows[:, None]
        values[:, own] = np.where(is_new, found.values, values[:, own])
        N, T, point = self.N[i], self.T[j], self._point(j)
        for row, reasons in found.failures:
            numbers, wanted = repeats.tolist(), is_new[row].tolist()
            self.failures += [
                [names[row], N, T, numbers[k], why, *point]
                for k, why in reasons.items()
                if wanted[k]
            ]
        known[:, own] |= is_new
        self.feedbacks |= found.feedbacks
        self.checkpoint.save(self._fields)
        return int(is_new.sum())

    def save(self) -> None:
        """Write the checkpoint now, with each function's present fingerprint beside its first.

        A function may have changed its own state, such as a cache, and may resume with either.
        """
        for name, states in self._parts.items():
            states[1:] = [self._fingerprint(name)]
        self.checkpoint.save(self._fields, now=True)

    def _fingerprint(self, name: str) -> dict[str, str]:
        return Fingerprint(self._functions[name].function, name).parts

    def _fields(self) -> tuple[Any, Any]:
        state = {"failures": self.failures, "python": _python(), "fingerprints": self._parts}
        state["feedbacks"] = self.feedbacks
        return state, {"values": self.values, "known": self.known, "done": self.known.all(axis=0)}

    def replays(self, name: str, j: int) -> list[ReplayCheck]:
        """Return, for each N from the least up, the repeat that says most about a user's code."""
        is_own = bool(self.problem.data or self.problem.online) or name in self.problem.own()
        found = []
        rows = np.array(
            [
                method == name and (is_own or kind in self.problem.metrics)
                for method, kind in self.problem.errors.values()
            ]
        )
        for i in np.argsort(self.N).tolist():
            if (numbers := np.isfinite(self.values[rows, i, j]).sum(axis=0)).any():
                repeat = int(numbers.argmax())
                known, plants = (
                    rows & self.known[:, i, j, repeat],
                    self.plants(j, np.array([repeat])),
                )
                values = self.values[known, i, j, repeat]
                found.append(ReplayCheck(self.N[i], self.seed, repeat, known, values, plants))
        return found

    def _check_functions(self, state: dict[str, Any]) -> None:
        """Refuse to resume with functions that are not those that the checkpoint was made with."""
        # Another Python compiles to other code, and release 0.2.0 stored no digests.
        for name, own in self._functions.items() if state.get("python") == _python() else ():
            if digests := state.get("digests", {}).get(name):  # of version 3, which names no parts
                changed = [] if ReleasedFingerprint(own.function).digest in digests else [name]
            elif states := state.get("fingerprints", {}).get(name):
                changed = min(
                    (self._differences(one, self._parts[name][0]) for one in states), key=len
                )
                if self._parts[name][0] in states:
                    self._parts[name] = states[:1]
            else:
                continue
            if changed and name not in self._allowed:
                what = (
                    "its code, or a value that it reads,"
                    if changed == [name]
                    else named([*map(repr, changed)])
                )
                raise self._changed(
                    name,
                    f"{what} {'is' if len(changed) == 1 else 'are'} not the same",
                    f" If that does not affect its results, go on with allow_changes={changed!r} "
                    "(--allow-changes).",
                )
        for name in self.problem.watched():
            known = [(j, one) for j in range(len(self.T)) for one in self.replays(name, j)]
            for j, replay in known[:1] + known[1:][-1:]:
                # A function that draws from a global generator cannot be tried again.
                with contextlib.suppress(NotTheSameError):
                    with keeping_generators(self.problem):
                        has_changed = replay.shows_a_change(self.truth(j))
                    if has_changed:
                        raise self._gives_another(name, replay.N, self.T[j])

    def _gives_another(self, name: str, N: int, T: int) -> InputError:
        """Return the error for a stored repeat of this method that comes out otherwise."""
        is_own = (
            name in self.problem.own() or (name and self.problem.metrics) or self.problem.online
        )
        what = f"it, or {THE_DATA}," if is_own and self.problem.data else "it"
        how = f"{what} now gives another answer at N = {N}, T = {T}"
        return self._changed(name if is_own else THE_DATA, how)

    def _differences(self, stored: dict[str, str], now: dict[str, str]) -> list[str]:
        """Return the variables that differ, but for those that the user allows to."""
        changed = (name for name in stored | now if stored.get(name) != now.get(name))
        prefixes = tuple(f"{name}." for name in self._allowed)
        return sorted(name for name in changed if not f"{name}.".startswith(prefixes))

    def _changed(self, name: str, how: str, otherwise: str = "") -> InputError:
        setting = "data" if name == THE_DATA else "methods"
        return InputError(
            f"The checkpoint {self.checkpoint.path} comes from other settings ({setting}): "
            f"{name!r} has changed, since {how}. Restore it to resume, or use another checkpoint "
            f"file.{otherwise}"
        )

    def result(self) -> StudyResult:
        """Return the errors with the sweep's axes first, as users see them."""
        shape = (
            *map(len, self.settings["vary"].values()),
            len(self.N),
            len(self.settings["T"]),
            -1,
        )
        by_point = self.values.reshape(
            *self.values.shape[:2], -1, *shape[-2:-1], self.values.shape[3]
        )
        errors = {
            name: values.swapaxes(0, 1).reshape(shape)
            for name, values, is_kept in zip(
                self.problem.errors, by_point, self._kept(), strict=True
            )
            if is_kept
        }
        failures = sorted(failure for failure in self.failures if failure[0] in errors)
        feedbacks = {
            name: self.feedbacks.get(name) or FEEDBACKS[measures_state(one, self.problem.setup)]
            for name, one in self.problem.methods.items()
        }
        settings = self.settings | {"errors": list(errors), "feedbacks": feedbacks}
        return StudyResult(settings, errors, failures, library_versions())

    def _kept(self) -> list[bool]:
        """Return which errors the result has. One that a method's answer lacks is no failure."""
        known = [not np.isnan(values).all() for values in self.values]
        measures, failed = self.problem.errors, Counter(name for name, *_ in self.failures)
        working = {one.method for one, has in zip(measures.values(), known, strict=True) if has}
        return [
            has
            or (
                name in self.settings["errors"]
                and failed[name] == self.values[0].size
                and (method not in working - {""} or kind in self.problem.metrics)
            )
            for (name, (method, kind)), has in zip(measures.items(), known, strict=True)
        ]


def _as_slice(repeats: Any) -> Any:
    """Return rising numbers that have no gap as a slice, which indexes many times faster."""
    if isinstance(repeats, slice) or repeats[-1] - repeats[0] >= len(repeats):
        return repeats
    return slice(repeats[0], repeats[-1] + 1)


def _python() -> str:
    return ".".join(platform.python_version_tuple()[:2])
