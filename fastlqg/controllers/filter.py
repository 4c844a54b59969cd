"""The `Filter` that `design_filter` returns: its steps, its report and its file.

A filter is the estimating half of a controller, with a readout in place of the gain K. In
deviations from the operating point, each step computes

    e(t)    = y(t) - output_prediction [s(t-1); u(t-1)]
    s(t)    = state_prediction [s(t-1); u(t-1)] + filter_gain e(t)
    xhat(t) = readout s(t)

`step` does so in NumPy, `estimate` in a kernel, and the export in C. The report's figures are
computed in `fastlqg.rig.filter`.
"""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.files import plain
from .._support.resources import check_memory
from .._support.text import paragraph, printable, table
from .._support.types import Array, FilePath
from ..data.names import Names
from ..errors import DesignWarning, InputError
from ..fitting.filter import Observer
from ..lti.linalg import frozen
from .record import point_arrays, read_fields, stored_names, stored_point, write_fields
from .report import Finding
from .stepper import filled_innovation

_FORMAT, _FORMAT_VERSION = "filter", 1
_OVERFLOW = "The estimate overflowed{}: u or y is far too large, or y has been missing too long."


@dataclass(frozen=True, eq=False, repr=False)
class FilterReport:
    """What the data alone says about a filter. It prints as a table.

    Each array has an entry for each of the `targets`.

    Attributes
    ----------
    ok : bool
        True if there are no warnings.
    warnings, notes : tuple of str
        Reasons not to trust the filter; and facts that are no such reason.
    findings : tuple of Finding
        The warnings, each with a `code`, a `message` and a `remedy`.
    error_std, static_error, constant_error : arrays
        Root-mean-square errors on held-out values: of the filter, of a regression on y(t) and
        u(t-1), and of the mean. They include any noise on the recorded target.
    values : array
        The number of known values that were used.
    settling : array
        The samples after a reset until the error is about `error_std`.
    late : array
        The samples by which the target seems to have been logged late, or 0.
    order : int
        The size of the state that was learned from u and y.
    """

    targets: tuple[str, ...]
    error_std: Array
    static_error: Array
    constant_error: Array
    values: Array
    settling: Array
    late: Array
    order: int
    findings: tuple[Finding, ...]
    notes: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"{one.message} {one.remedy}" for one in self.findings)

    @property
    def ok(self) -> bool:
        return not self.findings

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that are valid JSON."""
        return plain({"ok": self.ok, **vars(self), "warnings": self.warnings})

    def to_json(self) -> str:
        """Return `to_dict` as JSON text."""
        return json.dumps(self.to_dict(), indent=1, allow_nan=False)

    def __repr__(self) -> str:
        errors = np.column_stack([self.error_std, self.static_error, self.constant_error])
        rows = [
            [name, f"{count:,}", *(f"{error:.3g}" for error in own), f"{settling:,} samples"]
            for name, count, own, settling in zip(
                self.targets, self.values, errors, self.settling, strict=True
            )
        ]
        heading = ["target", "values", "error", "static regression", "constant", "settles in"]
        warned, noted = (
            [line for text in texts for line in paragraph(f"{label}: {printable(text)}")]
            for label, texts in (("warning", self.warnings), ("note", self.notes))
        )
        verdict = "ok" if self.ok else "NOT TO BE TRUSTED"
        opening = f"filter on a learned state of order {self.order}: {verdict}"
        return "\n".join(
            [opening, *warned, "", *table([heading, *rows]), *[""] * bool(noted), *noted]
        )


class FilterRecord(NamedTuple):
    """Everything that defines a filter, and that is saved with it."""

    observer: Observer
    dt: float | None
    names: Names
    decimation: int
    error_std: Array
    report: FilterReport | None


class Filter:
    """A steady, recursive filter that estimates the targets x from inputs u and measurements y.

    Make one with `design_filter` or `load_filter`.

    Attributes
    ----------
    error_std : (n,) array
        The root-mean-square error of each target, on values that were held out of the fit.
    report : FilterReport or None
        It is None for a study's built-in filter, whose `error_std` is that of its own data.
    decimation : int
        If over 1, each y must be the mean of this many samples, and each u the triangular mean
        over those and the block before, as `load` decimates them.
    dt, names, m, n, p
    """

    def __init__(self, record: FilterRecord) -> None:
        self._record, self._observer = record, record.observer
        _, self.dt, self.names, self.decimation, _, self.report = record
        self.m, self.n, self.p = map(len, record.names)
        self.error_std = frozen(record.error_std)
        self.reset()

    def __repr__(self) -> str:
        return f"Filter(m={self.m}, n={self.n}, p={self.p}, targets={list(self.names.x)})"

    def reset(self) -> None:
        """Start afresh. The next step begins from the state that is usual for its measurement."""
        self._known = np.zeros(self._observer.state_prediction.shape[1])  # [s(t-1); u(t-1)]
        self._is_first = True

    def step(self, y: ArrayLike | None, u_applied: ArrayLike | None = None) -> Array:
        """Return the estimate of the targets at this sample, in the user's units.

        Parameters
        ----------
        y : (p,) array or None
            The measurement of this sample. None, or NaN or inf in some channels, is missing: the
            estimate coasts there.
        u_applied : (m,) array, optional
            The input of the sample before; None at the start, or without inputs. A channel that
            is NaN or inf stays as it was.
        """
        observer, known = self._observer, self._known.copy()
        size, point = len(observer.filter_gain), observer.point
        measured = np.full(self.p, np.nan) if y is None else _reading("y", y, self.p)
        if self._is_first and not np.isnan(measured).any():
            with np.errstate(over="ignore", invalid="ignore"):
                known = observer.start @ (measured - point.y)
        if u_applied is not None:
            applied = _reading("u_applied", u_applied, self.m)
            np.copyto(known[size:], applied - point.u, where=~np.isnan(applied))
        elif self.m and not self._is_first:
            text = "step() got no u_applied after the start, so the input is taken to be unchanged."
            warnings.warn(text, DesignWarning, stacklevel=2)
        with np.errstate(over="ignore", invalid="ignore"):
            innovation = measured - point.y - observer.output_prediction @ known
            innovation = filled_innovation(observer.innovation_covariance, innovation, measured)
            known[:size] = observer.state_prediction @ known + observer.filter_gain @ innovation
            x = point.x + observer.readout @ known[:size]
        if not (np.isfinite(known).all() and np.isfinite(x).all()):
            raise InputError(_OVERFLOW.format(""))
        self._known, self._is_first = known, False
        return x

    def estimate(self, u: ArrayLike | None, y: ArrayLike) -> Array:
        """Return what `step` would give in each row of a log, after a reset, as (rows, n).

        Row t uses y up to row t, and u up to row t - 1. The state of `step` is not touched.

        Parameters
        ----------
        u : (rows, m) array, or None without inputs
            It may lack its last row.
        y : (rows, p) array
            Missing values are as in `step`. A single channel may be a vector. With a leading axis
            of runs on u and y, the result has one too.
        """
        outputs = _log("y", y, self.p)
        *runs, rows, _ = outputs.shape
        if u is None and self.m:
            raise InputError(f"u is None, but the filter needs the input(s) {list(self.names.u)}.")
        inputs = np.empty((*runs, rows, 0)) if u is None else _log("u", u, self.m)
        if inputs.shape[:-2] != outputs.shape[:-2] or rows - inputs.shape[-2] not in (0, 1):
            raise InputError(
                f"u must have as many rows as y, or one fewer; found shapes {inputs.shape} and "
                f"{outputs.shape}."
            )
        count = outputs.size // self.p
        check_memory("The estimates", count * self.n, "Estimate part of the log.")
        if runs and inputs.shape[1] < rows:
            inputs = np.pad(inputs, ((0, 0), (0, 1), (0, 0)))
        fresh = np.zeros(count, bool)
        fresh[:: max(rows, 1)] = True
        x = self._observer.run(inputs, outputs.reshape(count, self.p), fresh)
        if not np.isfinite(x).all():
            row = np.isfinite(x).all(axis=1).argmin() % rows
            raise InputError(_OVERFLOW.format(f" in row {row}"))
        return x.reshape(*runs, rows, self.n)

    def save(self, path: FilePath) -> None:
        """Write a versioned file that `load_filter` reads.

        Parameters
        ----------
        path : path
            JSON if it ends in .json, MATLAB if it ends in .mat, and otherwise NumPy's .npz.
        """
        header = {key: plain(getattr(self, key)) for key in ("dt", "names", "decimation")}
        arrays = self._observer.matrices() | point_arrays(self._observer.point)
        header["report"], arrays["error_std"] = (
            self.report and self.report.to_dict(),
            self.error_std,
        )
        write_fields(path, _FORMAT, _FORMAT_VERSION, header, arrays)

    def export_c(self, path: FilePath, name: str | None = None, precision: str = "double") -> None:
        """Write one C99 header with `<name>_init` and `<name>_step`.

        A `DesignWarning` is issued if rounding to that precision moves an estimate by over a tenth
        of its `error_std`.

        Parameters
        ----------
        path : path
        name : str, optional
            Prefix of every C identifier; by default taken from the file name.
        precision : {"double", "float"}
        """
        from .c_export import filter_header, write_header

        write_header(path, *filter_header(self._record, name, Path(path).stem, precision))


def observer_of(given: Filter) -> Observer:
    """Return the matrices of a filter."""
    return given._observer


def _reading(name: str, value: ArrayLike, size: int) -> Array:
    """Return one sample of `size` channels, with NaN for any that is not finite."""
    array = checks.real_array(name, value)
    return checks.vector(name, np.where(np.isinf(array), np.nan, array), size, allow_nan=True)


def _log(name: str, value: ArrayLike, channels: int) -> Array:
    array = checks.real_array(name, value)
    array = array[:, None] if array.ndim == 1 and channels == 1 else array
    if array.ndim not in (2, 3) or array.shape[-1] != channels:
        raise InputError(
            f"{name} must have shape (rows, {channels}) or (runs, rows, {channels}); found "
            f"{array.shape}."
        )
    return array


def load_filter(path: FilePath) -> Filter:
    """Read what a filter's `save` wrote, ready for its first step.

    Parameters
    ----------
    path : path
    """
    return Filter(read_fields(path, _FORMAT, _FORMAT_VERSION, _from_fields))


def _from_fields(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> FilterRecord:
    """Rebuild a record from its stored fields, and check the shape of each array."""
    names, size = stored_names(header), len(arrays["filter_gain"])
    m, n, p = map(len, names)
    shapes = [(n, size), (size, p), (size, size + m), (p, size + m), (p, p), (size + m, p)]
    matrices = {
        key: checks.matrix(key, arrays[key], *shape)
        for key, shape in zip(Observer._fields, shapes, strict=False)
    }
    return FilterRecord(
        Observer(**matrices, point=stored_point(arrays, names)),
        checks.sample_time(header["dt"]),
        names,
        checks.whole_number("decimation", header["decimation"]),
        checks.vector("error_std", arrays["error_std"], n),
        header["report"] and _report_from_dict(header["report"], names.x),
    )


def _report_from_dict(values: Mapping[str, Any], targets: tuple[str, ...]) -> FilterReport:
    given = {field.name: values[field.name] for field in fields(FilterReport)}
    for key in ("error_std", "static_error", "constant_error"):
        given[key] = checks.vector(key, given[key], len(targets))
    for key in ("values", "settling", "late"):
        given[key] = checks.vector(key, given[key], len(targets)).astype(np.int64)
    findings = tuple(Finding(**one | {"flags": tuple(one["flags"])}) for one in given["findings"])
    given |= {"targets": targets, "notes": tuple(given["notes"]), "findings": findings}
    return FilterReport(**given)
