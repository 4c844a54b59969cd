"""A study's errors so far, and its checkpoint."""

import platform
from collections import Counter
from typing import Any

import numpy as np

from .._support.types import Array, FilePath, Indices, Mask
from ..errors import InputError
from .checkpoint import Checkpoint
from .fingerprint import Fingerprint
from .measures import Outcome
from .problem import PAPER_ERRORS, StudyDefinition, Truth, split_name
from .result import StudyResult, library_versions
from .witness import Witness


class Ledger:
    """An error is known if it is a number or its repeat is `done`."""

    def __init__(
        self, problem: StudyDefinition, settings: dict[str, Any], path: FilePath | None
    ) -> None:
        self.problem, self.settings = problem, settings
        self.N, self.T, self.seed = settings["N"], settings["T"], settings["seed"]
        self.checkpoint = Checkpoint(path, settings)
        self.done = np.zeros((len(self.N), len(self.T), settings["repeats"]), bool)
        self.values = np.full((len(problem.errors), *self.done.shape), np.nan)
        self.failures: list[list[Any]] = []
        self._digests = {name: [own.digest] for name, own in problem.own().items()}
        if stored := self.checkpoint.load():
            self.failures = stored[0]["failures"]
            self.values, self.done = stored[1]["values"], stored[1]["done"]
            self._check_functions(stored[0])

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
            self.failures += [
                [self.problem.errors[row], self.N[i], self.T[j], int(repeats[k]), reason]
                for row, k, reason in found.failures
                if unknown[row, k]
            ]
            self.done[i, j, own] = True
        else:
            unknown &= ~np.isnan(given)
            self.done[i, j, own] = ~np.isnan(given).any(axis=0)
        self.checkpoint.save(self._fields)
        return int(unknown.sum())

    def save(self) -> None:
        """A function may have changed its own state, such as a cache. It resumes with either."""
        for name, own in self.problem.own().items() if self.checkpoint.path else ():
            self._digests[name][1:] = [Fingerprint(own.function).digest]
        self.checkpoint.save(self._fields, now=True)

    def _fields(self) -> tuple[Any, Any]:
        state = {"failures": self.failures, "python": _python(), "digests": self._digests}
        return state, {"values": self.values, "done": self.done}

    def witnesses(self, name: str, j: int) -> list[Witness]:
        """For each N, from the least up, the repeat that says most about a function."""
        rows = np.array(
            [one not in PAPER_ERRORS and split_name(one)[0] == name for one in self.problem.errors]
        )
        found = []
        for i in np.argsort(self.N).tolist():
            values = self.values[rows, i, j]
            if (numbers := np.isfinite(values).sum(axis=0)).any():
                repeat = int(numbers.argmax())
                found.append(Witness(self.N[i], self.seed, repeat, rows, values[:, repeat]))
        return found

    def _check_functions(self, state: dict[str, Any]) -> None:
        # Another Python compiles to other code, and released checkpoints hold no digests.
        stored = state.get("digests", {}) if state.get("python") == _python() else {}
        for name, own in self.problem.own().items():
            if own.digest not in stored.get(name, [own.digest]):
                raise self._changed(name, "its code, or a value that it reads, is not the same")
            self._digests[name] = stored.get(name, [own.digest])[:1]
            known = [(T, one) for j, T in enumerate(self.T) for one in self.witnesses(name, j)]
            for T, witness in known[:1] + known[1:][-1:]:
                if witness.shows_a_change(Truth(self.problem, T)):
                    raise self._changed(
                        name, f"it now gives another answer at N = {witness.N}, T = {T}"
                    )

    def _changed(self, name: str, how: str) -> InputError:
        return InputError(
            f"The checkpoint {self.checkpoint.path} comes from other settings (methods): {name!r} "
            f"has changed, since {how}. Restore it to resume, or use another checkpoint file."
        )

    def result(self) -> StudyResult:
        errors = dict(zip(self.problem.errors, self.values, strict=True))
        failed = Counter(name for name, *_ in self.failures)
        # A method without a gain on the plant's state has no error of it, and that is no failure.
        errors = {k: v for k, v in errors.items() if failed[k] == v.size or not np.isnan(v).all()}
        failures = sorted(failure for failure in self.failures if failure[0] in errors)
        settings = self.settings | {"errors": list(errors)}
        return StudyResult(settings, errors, failures, library_versions())


def _as_slice(repeats: Any) -> Any:
    """Rising numbers that have no gap, which index many times faster so."""
    if isinstance(repeats, slice) or repeats[-1] - repeats[0] >= len(repeats):
        return repeats
    return slice(repeats[0], repeats[-1] + 1)


def _python() -> str:
    return ".".join(platform.python_version_tuple()[:2])
