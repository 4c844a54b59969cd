"""Assemble the controller that runs on the rig: its law, its start, its gate and its rest.

The gate skips on the rig what the fit skipped in the log: the marks that `missing` named, and
readings that lie as far from their prediction, and are as brief, as the outliers that a fit leaves
out. If most of a sensor's outliers had one value, the gate is the warier of that value.
"""

from typing import NamedTuple

import numpy as np

from .._support import checks
from .._support.types import Array, Mask
from ..controllers.record import Gate, Record
from ..laws.problem import DesignProblem, record_of
from .fit import LogFit
from .fleet import FleetProblem
from .outliers import FAR, LONGEST_BURST
from .tuning import BuiltLaw


def running_record(problem: DesignProblem, built: BuiltLaw) -> Record:
    """Return the controller as it is stored, but for its report and most of its options."""
    record = record_of(problem, built.fed_forward or built.law, built.lqg)
    return record._replace(
        options={"delay": problem.specification.delay},
        tracking=built.tracking,
        governor=built.governor,
        starts_cold=built.tracking is not None,
        gate=_gate(problem, record),
        rest=built.targets.rest() if built.targets else None,
    )


class BadReadings(NamedTuple):
    """What the fits of a design skipped, among the channels that its controller reads."""

    marks: Array
    has_outliers: Mask  # for each of [y; d]
    suspects: Array  # for each of y: the value that its outliers repeat, or 0

    @classmethod
    def of(cls, problem: DesignProblem) -> "BadReadings":
        view, p = problem.fit.view, len(problem.names.y)
        sensed = view.m + view.n + view.p - p + np.arange(p)
        columns = np.append(sensed, problem.specification.disturbances)
        fits = problem.units if isinstance(problem, FleetProblem) else [problem.fit]
        outliers = [np.concatenate([_outliers(fit, k) for fit in fits]) for k in columns]
        has_outliers = np.array([len(values) > 0 for values in outliers])
        suspects = np.array([_repeated(values) for values in outliers[:p]])
        marks = np.concatenate([_marks(fit) for fit in fits])
        with np.errstate(over="ignore"):  # a logger in single precision rounds a mark like -999.9
            marks = np.unique(np.append(marks, marks.astype(np.float32)))
        return cls(marks[np.isfinite(marks)], has_outliers, suspects)

    @property
    def exist(self) -> bool:
        return bool(len(self.marks) or self.has_outliers.any())


def _outliers(fit: LogFit, column: int) -> Array:
    """Return the values that the fit left out of one column of [u, x, y]."""
    is_outlier, values = fit.cleaned.is_outlier, fit.cleaned.values
    if is_outlier is None or values is None:
        return np.zeros(0)
    return np.asarray(values[np.nonzero(is_outlier)[1] == column])


def _repeated(outliers: Array) -> float:
    """Return the value that several outliers have, and that most do; or else 0.

    So a sensor that fails to 0 has none. That is as well, since a cold plant often reads 0 too.
    """
    values, counts = np.unique(outliers, return_counts=True)
    return float(values[counts > max(len(outliers) / 2, 1)].sum())


def _marks(fit: LogFit) -> Array:
    """Return the values that the log was loaded with as `missing`."""
    samples = fit.cleaned.recorded.samples
    raw = getattr(samples and samples.reader.data, "raw", None)
    given = raw.options.get("missing") if raw else None
    return np.zeros(0) if given is None else checks.finite_array("missing", given).ravel()


def _gate(problem: DesignProblem, record: Record) -> Gate | None:
    """Return the gate, if it was asked for or the log had bad readings.

    A measured disturbance is expected to stay where it is, so its real steps would wait at the
    gate. It is therefore watched only if it had outliers itself.
    """
    bad, wanted = BadReadings.of(problem), problem.specification
    if not (bad.exist if wanted.gate is None else wanted.gate):
        return None
    assert record.fitted is not None
    of_y = np.sqrt(record.fitted.innovation_covariance.diagonal())
    of_d = np.full(len(wanted.disturbances), np.inf)
    if (is_watched := bad.has_outliers[len(of_y) :]).any():
        view = problem.fit.view
        pooled = view.pooled(min(2, view.T))
        *before, after = (pooled.take(at[wanted.disturbances]) for at in pooled.columns.u)
        changes = np.linalg.norm(after - sum(before), axis=0) / np.sqrt(pooled.samples)
        of_d[is_watched] = changes[is_watched]
    return Gate(bad.marks, FAR * np.append(of_y, of_d), LONGEST_BURST, bad.suspects)
