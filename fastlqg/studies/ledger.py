"""A study's errors so far, and its checkpoint."""

import platform
from collections import Counter
from typing import Any

import numpy as np

from .._support.types import Array, FilePath, Indices, Mask
from ..errors import InputError
from ..model.stack import PlantStack
from ..model.truth import FEEDBACKS
from .checkpoint import Checkpoint
from .fingerprint import Fingerprint
from .grid import Point
from .measures import Outcome
from .methods import Own, measures_state
from .problem import Truth
from .result import StudyResult, library_versions
from .witness import Witness


class Ledger:
    """An error is known if it is a number or its repeat is `done`.

    A column j is one T at one point of the sweep.
    """

    def __init__(
        self, points: list[Point], settings: dict[str, Any], path: FilePath | None
    ) -> None:
        self.problem, self.settings = points[0].problem, settings
        self.N, self.T, self.seed = settings["N"], settings["T"] * len(points), settings["seed"]
        self.points = [point for point in points for _ in settings["T"]]
        self.checkpoint = Checkpoint(path, settings)
        self.done = np.zeros((len(self.N), len(self.T), settings["repeats"]), bool)
        self.values = np.full((len(self.problem.errors), *self.done.shape), np.nan)
        self.failures: list[list[Any]] = []
        self.feedbacks: dict[str, str] = {}
        self._functions = self.problem.functions()
        if path and points[0].draws:
            self._functions["the plant"] = Own(points[0].draws.function)
        self._digests = {name: [own.digest] for name, own in self._functions.items()}
        if stored := self.checkpoint.load():
            self.failures, self.feedbacks = stored[0]["failures"], stored[0].get("feedbacks", {})
            # Earlier versions lack the last rows, which are for methods that return a plant.
            self.values[: len(stored[1]["values"])], self.done = (
                stored[1]["values"],
                stored[1]["done"],
            )
            self._check_functions(stored[0])

    def truth(self, j: int) -> Truth:
        return Truth(self.points[j].problem, self.T[j])

    def plants(self, j: int, repeats: Indices) -> PlantStack | None:
        draws = self.points[j].draws
        return None if draws is None else draws(repeats)

    def unknown(self, i: int, j: int, repeats: Any = slice(None)) -> Mask:
        repeats = _as_slice(repeats)
        return np.isnan(self.values[:, i, j][:, repeats]) & ~self.done[i, j, repeats]

    def record(self, i: int, j: int, repeats: Indices, found: Outcome | Array) -> int:
        """An `Outcome` finishes its repeats; bare values may leave some. Counts what is new."""
        own = _as_slice(repeats)
        unknown, values = self.unknown(i, j, own), self.values[:, i, j]
        given = found.values if isinstance(found, Outcome) else found
        values[:, own] = given = np.where(unknown, given, values[:, own])
        if isinstance(found, Outcome):
            names = list(self.problem.errors)
            point = [j // len(self.settings["T"])] if self.settings["vary"] else []
            self.failures += [
                [names[row], self.N[i], self.T[j], int(repeats[k]), reason, *point]
                for row, k, reason in found.failures
                if unknown[row, k]
            ]
            self.feedbacks |= found.feedbacks
            self.done[i, j, own] = True
        else:
            unknown &= ~np.isnan(given)
            self.done[i, j, own] = ~np.isnan(given).any(axis=0)
        self.checkpoint.save(self._fields)
        return int(unknown.sum())

    def save(self) -> None:
        """A function may have changed its own state, such as a cache. It resumes with either."""
        for name, own in self._functions.items() if self.checkpoint.path else ():
            self._digests[name][1:] = [Fingerprint(own.function).digest]
        self.checkpoint.save(self._fields, now=True)

    def _fields(self) -> tuple[Any, Any]:
        state = {"failures": self.failures, "python": _python(), "digests": self._digests}
        state["feedbacks"] = self.feedbacks
        return state, {"values": self.values, "done": self.done}

    def witnesses(self, name: str, j: int) -> list[Witness]:
        """For each N, from the least up, the repeat that says most about the user's code."""
        is_own, found = name in self.problem.own(), []
        rows = np.array(
            [
                method == name and (is_own or kind in self.problem.metrics)
                for method, kind in self.problem.errors.values()
            ]
        )
        for i in np.argsort(self.N).tolist():
            values = self.values[rows, i, j]
            if (numbers := np.isfinite(values).sum(axis=0)).any():
                repeat = int(numbers.argmax())
                plants = self.plants(j, np.array([repeat]))
                found.append(Witness(self.N[i], self.seed, repeat, rows, values[:, repeat], plants))
        return found

    def _check_functions(self, state: dict[str, Any]) -> None:
        # Another Python compiles to other code, and released checkpoints hold no digests.
        stored = state.get("digests", {}) if state.get("python") == _python() else {}
        for name, own in self._functions.items():
            if own.digest not in stored.get(name, [own.digest]):
                raise self._changed(name, "its code, or a value that it reads, is not the same")
            self._digests[name] = stored.get(name, [own.digest])[:1]
        for name in self.problem.watched():
            known = [(j, one) for j in range(len(self.T)) for one in self.witnesses(name, j)]
            for j, witness in known[:1] + known[1:][-1:]:
                if witness.shows_a_change(self.truth(j)):
                    raise self._changed(
                        name, f"it now gives another answer at N = {witness.N}, T = {self.T[j]}"
                    )

    def _changed(self, name: str, how: str) -> InputError:
        return InputError(
            f"The checkpoint {self.checkpoint.path} comes from other settings (methods): {name!r} "
            f"has changed, since {how}. Restore it to resume, or use another checkpoint file."
        )

    def result(self) -> StudyResult:
        shape = (
            *map(len, self.settings["vary"].values()),
            len(self.N),
            len(self.settings["T"]),
            -1,
        )
        by_point = self.values.reshape(
            *self.values.shape[:2], -1, *shape[-2:-1], self.done.shape[2]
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
        """A method has no error of what it does not return, and that is no failure."""
        known = [not np.isnan(values).all() for values in self.values]
        measures, failed = self.problem.errors, Counter(name for name, *_ in self.failures)
        working = {one.method for one, has in zip(measures.values(), known, strict=True) if has}
        return [
            has
            or (
                name in self.settings["errors"]
                and failed[name] == self.done.size
                and (method not in working - {""} or kind in self.problem.metrics)
            )
            for (name, (method, kind)), has in zip(measures.items(), known, strict=True)
        ]


def _as_slice(repeats: Any) -> Any:
    """Rising numbers that have no gap, which index many times faster so."""
    if isinstance(repeats, slice) or repeats[-1] - repeats[0] >= len(repeats):
        return repeats
    return slice(repeats[0], repeats[-1] + 1)


def _python() -> str:
    return ".".join(platform.python_version_tuple()[:2])
