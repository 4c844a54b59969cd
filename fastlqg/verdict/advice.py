"""Try each change that might help, and advise only one that does."""

import shlex
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._support.text import printable
from ..controllers.report import Finding, Report
from ..errors import FastLQGError
from ..fitting.evidence import Evidence
from .concern import BE_ROBUST, Change, Concern

Retry: TypeAlias = Callable[[Evidence, dict[str, Any]], Report | None]
"""The report on a design on this evidence, with these options changed."""

_OPTIONS_OF_LOAD = frozenset({"decimate", "shift", "unwrap", "missing"})
_MOST_TRIALS = 7  # each takes as long as a design
_WORTH_TELLING = 0.75  # of the unstable share, at most, that a robust design must leave
_MANY_CHANNELS = (
    24  # measured channels, past which one design takes seconds and learning a state minutes
)


class Adviser:
    def __init__(self, evidence: Evidence, retry: Retry | None) -> None:
        self.evidence, self.retry = evidence, retry
        self._tried: dict[tuple[str, ...], Report | None] = {}

    def finding(self, concern: Concern) -> Finding:
        change = next((one for one in concern.changes if self._helps(concern, one)), None)
        if change is None:
            return Finding(
                concern.code, concern.message, self._partial(concern) + concern.remedy, True
            )
        flags = as_flags(change.options)
        left = sorted(_warnings(self._tried[flags]))
        outcome = f"only this is left: {', '.join(left)}" if left else "the design is ok"
        remedy = f"Use {_in_words(change)}. That was tried, and {outcome}."
        return Finding(concern.code, concern.message, remedy, True, flags)

    def _partial(self, concern: Concern) -> str:
        """With little data nothing clears the warning, but a robust design is likelier to work."""
        report = (
            self._tried.get(as_flags(BE_ROBUST.options)) if BE_ROBUST in concern.changes else None
        )
        if report is None or (before := report.plain_stable_share) is None:
            return ""
        if 1 - report.stable_share > _WORTH_TELLING * (1 - before):
            return ""
        return f"robust=True (--robust) was tried, and stabilises {report.stable_share:.0%}. "

    def _helps(self, concern: Concern, change: Change) -> bool:
        """It must clear the finding and, unless it mends the log itself, all but a thin margin.

        A robust design makes the loop safe, but cannot make up for the data that is lacking.
        """
        if (report := self._outcome(change)) is None or concern.code in (left := _warnings(report)):
            return False
        return concern.repaired is not None or left <= {
            "thin-margin",
            *["uncertain"] * (change is BE_ROBUST),
        }

    def _outcome(self, change: Change) -> Report | None:
        flags = as_flags(change.options)
        wide = self.evidence.n + self.evidence.p > _MANY_CHANNELS
        affordable = len(self._tried) < (1 if wide else _MOST_TRIALS)
        if flags not in self._tried and affordable and not (wide and "order" in change.options):
            self._tried[flags] = self._run(change)
        return self._tried.get(flags)

    def _run(self, change: Change) -> Report | None:
        evidence = self.evidence
        if self.retry is None:
            return None
        try:
            if change.edit:
                if evidence.samples is None or (logs := evidence.samples.logs()) is None:
                    return None
                evidence = evidence.of_logs(change.edit(logs))
            return self.retry(
                evidence, {k: v for k, v in change.options.items() if k not in _OPTIONS_OF_LOAD}
            )
        except FastLQGError:
            return None


def untried_advice(concern: Concern) -> str:
    """Where there is no design to try it on."""
    return f"Try {_in_words(concern.changes[0])}." if concern.changes else concern.remedy


def _in_words(change: Change) -> str:
    given = ", ".join(f"{key}={_literal(value)}" for key, value in change.options.items())
    return f"{given} ({printable(shlex.join(as_flags(change.options)))})"


def _warnings(report: Report | None) -> set[str]:
    return {finding.code for finding in report.findings if finding.harmful} if report else set()


def as_flags(options: dict[str, Any]) -> tuple[str, ...]:
    flags: list[str] = []
    for key, value in options.items():
        flag = "--" + key.replace("_", "-")
        text = "" if value is True else _argument(value)
        flags += [f"{flag}={text}"] if text.startswith("-") else [flag, text][: 1 + bool(text)]
    return tuple(flags)


def _argument(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={period!r}" for name, period in value.items())
    if isinstance(value, np.ndarray):
        return ";".join(",".join(f"{x:.4g}" for x in row) for row in np.atleast_2d(_compact(value)))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _literal(value: Any) -> str:
    return repr(_compact(value).tolist() if isinstance(value, np.ndarray) else value)


def _compact(weight: np.ndarray) -> np.ndarray:
    diagonal = weight.diagonal()
    return diagonal.squeeze() if np.array_equal(weight, np.diag(diagonal)) else weight
