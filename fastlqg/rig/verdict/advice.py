"""Advice for a warning: try each change of options that might help, and advise one that does.

A trial repeats the whole design with the change. The first change that clears the warning becomes
its remedy, written both as Python arguments and as command-line flags.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np

from ..._support.text import shell_command
from ...controllers.report import Finding, Report
from ...data.preparation import RawLogs, periods_of
from ...errors import FastLQGError
from ...fitting.views import DataView, SourceView
from .dataset import BE_ROBUST, Change, Concern

# The options that belong to `load`, and so change the log and not the design.
OPTIONS_OF_LOAD = frozenset({"decimate", "shift", "unwrap", "missing", "span", "resample", "rest"})
_MOST_TRIALS = 7  # the most changes that are tried; each takes as long as a design
# A robust design is mentioned if it leaves at most this much of the share of unstable plants.
_WORTH_TELLING = 0.75
# Past so many measured channels, one design takes seconds and learning a state takes minutes.
MANY_CHANNELS = 24

# The warnings that more samples of the same log may clear, and the divisors of the decimation that
# are tried on them.
_SHORT_OF_SAMPLES = frozenset(
    {"unstable", "unconfirmed", "costly", "uncertain", "fragile", "poor-prediction"}
    | {"uncontrollable", "undetectable", "weak-excitation", "no-delay-margin", "between-samples"}
)
_FINER = (3, 10)
_ASKING_LESS = frozenset({"settle", "R"})  # options whose change gives up some of what was wanted
# The options whose change can change a decimation of "auto".
_MOVING_THE_RATE = OPTIONS_OF_LOAD | {"settle", "delay"}

Retry: TypeAlias = Callable[[DataView, dict[str, Any]], Report | None]
"""A function that designs again on this data with these options changed, and returns the report.

Of `load`'s options it takes only "decimate", which it applies to every unit of the design.
"""


class Adviser:
    """Tries changes of options on one design, each at most once, to find remedies that work."""

    def __init__(self, view: DataView, retry: Retry | None) -> None:
        self.view, self.retry = view, retry
        self._tried: dict[tuple[str, ...], Report | None] = {}

    def finding(self, concern: Concern) -> Finding:
        """Return the warning for a concern, with the first change that helps as its remedy."""
        changes = [*concern.changes, *self._less_decimation(concern), *self._spans(concern)]
        changes.sort(key=lambda one: bool(one.keys() & _ASKING_LESS))
        changes = [self._whole(one) for one in changes]
        change = next((one for one in changes if self._helps(concern, one)), None)
        if change is None:
            return Finding(
                concern.code, concern.message, self._partial(concern) + concern.remedy, True
            )
        left = sorted(_warnings(self._tried[flags := as_flags(change)]))
        outcome = f"only this is left: {', '.join(left)}" if left else "the design is ok"
        remedy = f"Use {_in_words(change)}. That was tried, and {outcome}."
        if change.get("decimate", self.view.decimation) != self.view.decimation:
            remedy += _counted_in_samples(self._tried[flags])
        return Finding(concern.code, concern.message, remedy, True, flags)

    def _less_decimation(self, concern: Concern) -> list[Change]:
        """Return smaller factors of decimation, which cost less than a new recording."""
        if (factor := self.view.decimation) == 1 or concern.code not in _SHORT_OF_SAMPLES:
            return []
        return [{"decimate": max(factor // divisor, 1)} for divisor in _FINER]

    def _spans(self, concern: Concern) -> list[Change]:
        """Return a change of `span` for each stretch of the log that is free of the fault."""
        raw = raw_logs(self.view) if concern.sound else None
        if raw is None or raw.places is None:
            return []
        spans = (raw.span_of(a, b, self.view.decimation) for a, b in concern.sound)
        return [{"span": span} for span in spans if span]

    def _whole(self, change: Change) -> Change:
        """Return a change, completed with the options of `load` that the user had given.

        A flag replaces the user's own, so it must repeat what that said. A decimation of "auto" is
        fixed at its present value, since it could come out differently.
        """
        if not change.keys() & _MOVING_THE_RATE or (raw := raw_logs(self.view)) is None:
            return change
        whole, given = dict(change), raw.options
        if "missing" in change and given.get("missing") is not None:
            whole["missing"] = [
                *np.ravel(given["missing"]).astype(float).tolist(),
                change["missing"],
            ]
        if "unwrap" in change and given.get("unwrap") is not None:
            whole["unwrap"] = periods_of(given["unwrap"]) | periods_of(change["unwrap"])
        if isinstance(given.get("decimate"), str):
            whole.setdefault("decimate", self.view.decimation)
        return whole

    def _partial(self, concern: Concern) -> str:
        """Return a sentence on the robust design, if it helps without clearing the warning.

        With little data nothing clears the warning, but a robust design is likelier to work.
        """
        report = self._tried.get(as_flags(BE_ROBUST)) if BE_ROBUST in concern.changes else None
        if report is None or (before := report.plain_stable_share) is None:
            return ""
        if 1 - report.stable_share > _WORTH_TELLING * (1 - before):
            return ""
        return f"robust=True (--robust) was tried, and stabilises {report.stable_share:.0%}. "

    def _helps(self, concern: Concern, change: Change) -> bool:
        """Return whether a change clears the concern, and leaves no other warning that counts.

        Any may be left if the change repairs the log itself, and a thin margin always may. A robust
        design may also leave "uncertain": it makes the loop safe, but cannot make up for lacking
        data.
        """
        if (report := self._outcome(change)) is None or concern.code in (left := _warnings(report)):
            return False
        return concern.repaired is not None or left <= {
            "thin-margin",
            *["uncertain"] * (change is BE_ROBUST),
        }

    def _outcome(self, change: Change) -> Report | None:
        """Return the report with this change, or None if its trial fails or is too costly."""
        flags = as_flags(change)
        wide = self.view.n + self.view.p > MANY_CHANNELS
        affordable = len(self._tried) < (1 if wide else _MOST_TRIALS)
        if flags not in self._tried and affordable and not (wide and "order" in change):
            self._tried[flags] = self._run(change)
        return self._tried.get(flags)

    def _run(self, change: Change) -> Report | None:
        view = self.view
        if self.retry is None:
            return None
        try:
            of_load = {k: v for k, v in change.items() if k in OPTIONS_OF_LOAD}
            if not of_load.keys() - {"decimate"}:
                return self.retry(view, change)
            if (raw := raw_logs(view)) is None:
                return None
            view = SourceView(raw.with_options(of_load).windows())
            return self.retry(view, {k: v for k, v in change.items() if k not in of_load})
        except FastLQGError:
            return None


def _counted_in_samples(report: Report | None) -> str:
    """Return a sentence on the options whose meaning changes with the rate, if any was given."""
    if report and (report.delay or (report.limits and np.isfinite(report.limits.u_rate).any())):
        return " u_rate and delay count in the controller's samples, so scale them to the new rate."
    return ""


def untried_advice(concern: Concern) -> str:
    """Return the advice for a concern where there is no design to try it on."""
    return f"Try {_in_words(concern.changes[0])}." if concern.changes else concern.remedy


def _in_words(change: Change) -> str:
    given = ", ".join(f"{key}={_literal(value)}" for key, value in change.items())
    return f"{given} ({shell_command(as_flags(change))})"


def _warnings(report: Report | None) -> set[str]:
    return {finding.code for finding in report.findings if finding.harmful} if report else set()


def as_flags(options: dict[str, Any]) -> tuple[str, ...]:
    """Return the command-line arguments that give these options."""
    flags: list[str] = []
    for key, value in options.items():
        flag = "--" + key.replace("_", "-")
        text = "" if value is True else _argument(value)
        flags += [f"{flag}={text}"] if text.startswith("-") else [flag, text][: 1 + bool(text)]
    return tuple(flags)


def _argument(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={period!r}" if period else name for name, period in value.items())
    if isinstance(value, tuple):
        return ":".join("" if end is None else _argument(end) for end in value)
    if isinstance(value, list):
        return ",".join(map(_argument, value))
    if isinstance(value, np.ndarray):
        return ";".join(",".join(f"{x:.4g}" for x in row) for row in np.atleast_2d(_compact(value)))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _literal(value: Any) -> str:
    return repr(_compact(value).tolist() if isinstance(value, np.ndarray) else value)


def _compact(weight: np.ndarray) -> np.ndarray:
    diagonal = weight.diagonal()
    return diagonal.squeeze() if np.array_equal(weight, np.diag(diagonal)) else weight


def raw_logs(view: DataView) -> RawLogs | None:
    """Return the logs as they were read, on which to try other options of `load`."""
    samples = view.samples
    if found := getattr(samples and samples.reader.data, "raw", None):
        return cast(RawLogs, found)
    logs = samples and samples.logs()
    is_plain = logs and (logs.decimation, logs.shift) == (1, 0)
    return RawLogs(logs, None, view.dt, view.names, {}) if logs and is_plain else None
