"""The result of a study: every repeat, and what follows from them."""

import csv
import functools
import io
import platform
from collections import Counter
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks
from .._files import open_archive, save_archive, write_text
from .._text import table
from .._types import Array, FilePath
from .._version import __version__
from ..errors import InputError
from ..model.plant import PLANT_FIELDS, Plant
from .plots import plot_errors

_FORMAT_VERSION = 1
_BOOTSTRAPS = 400
_HUGE = 1e300


class Failure(NamedTuple):
    error: str
    N: int
    T: int
    repeat: int
    reason: str


def library_versions() -> dict[str, str]:
    libraries = {library.__name__: library.__version__ for library in (np, scipy, numba)}
    return {"fastlqg": __version__, **libraries, "python": platform.python_version()}


class StudyResult:
    """What `study` returns. It prints as a table of medians.

    Attributes
    ----------
    errors : dict of (len(N), len(T), repeats) arrays
        NaN marks a failed repeat, and inf the cost of an unstable loop.
    failures : list of (error, N, T, repeat, reason)
    N, T : int arrays
    repeats, seed : int
    sampler, precision : str
    settings : dict
        Every argument that determines the result, the plant included.
    versions : dict
    """

    def __init__(
        self,
        settings: dict[str, Any],
        errors: dict[str, Array],
        failures: list[list[Any]],
        versions: dict[str, str],
    ) -> None:
        self.settings, self.errors, self.versions = settings, errors, versions
        self.failures = [Failure(*failure) for failure in failures]
        self.N, self.T = np.array(settings["N"]), np.array(settings["T"])
        self.repeats, self.seed = int(settings["repeats"]), int(settings["seed"])
        self.sampler = str(settings["sampler"])
        self.precision = str(settings.get("precision", "double"))

    @property
    def plant(self) -> Plant:
        """The plant that was studied."""
        return Plant(*(self.settings[key] for key in PLANT_FIELDS))

    @property
    def failed(self) -> dict[str, Any]:
        """For each error, the number of failed repeats, (len(N), len(T))."""
        return {name: np.isnan(values).sum(axis=2) for name, values in self.errors.items()}

    @property
    def stable_share(self) -> dict[str, Array]:
        """For each method, the share of repeats with a stable loop, (len(N), len(T))."""
        return {
            name.removesuffix("_stable"): np.mean(values == 1, axis=2)
            for name, values in self.errors.items()
            if name.endswith("_stable")
        }

    def quantiles(self, error: str, q: ArrayLike = (0.1, 0.5, 0.9)) -> Array:
        """Quantiles over repeats, (len(q), len(N), len(T)). A failure ranks as an infinite error.

        Parameters
        ----------
        error : str
        q : float or sequence of float
        """
        levels = _checks.finite_array("q", q)
        if levels.min() < 0 or levels.max() > 1:
            raise InputError(f"q must lie between 0 and 1; found {q!r}.")
        name = _checks.choice("error", error, self.errors)
        values = self.errors[name]
        return _quantile(np.nan_to_num(values) if name.endswith("_stable") else values, levels)

    @functools.cached_property
    def slopes(self) -> dict[str, Array]:
        """For each error, the slope of log median against log N, (len(T),).

        It is fitted over the N whose median is finite, and is NaN if there are fewer than two.
        """
        return {name: _slopes(self.N, _quantile(values, 0.5)) for name, values in self._sized()}

    @functools.cached_property
    def slope_intervals(self) -> dict[str, Array]:
        """For each error, a 95% bootstrap interval of the slope, (len(T), 2)."""
        intervals, rng = {}, np.random.default_rng(0)
        for name, values in self._sized():
            samples = np.empty((_BOOTSTRAPS, len(self.T)))
            for sample in samples:
                picked = np.take_along_axis(
                    values, rng.integers(self.repeats, size=values.shape), 2
                )
                sample[:] = _slopes(self.N, _quantile(picked, 0.5))
            intervals[name] = np.quantile(samples, [0.025, 0.975], axis=0).T
        return intervals

    def _sized(self) -> list[tuple[str, Array]]:
        return [item for item in self.errors.items() if not item[0].endswith("_stable")]

    def __repr__(self) -> str:
        lines = [f"Medians of {self.repeats} repeats; sampler {self.sampler!r}, seed {self.seed}"]
        lines[0] += "; mixed precision" * (self.precision == "mixed")
        for j, T in enumerate(self.T):
            rows = [[f"T = {T}, N =", *(f"{N:.3g}" for N in self.N), "slope [95%]", "failed"]]
            for name in self.errors:
                if name in self.slopes:
                    cells = [f"{value:.2e}" for value in self.quantiles(name, 0.5)[:, j]]
                    slope = (self.slopes[name][j], *self.slope_intervals[name][j])
                    cells.append("{:.3f} [{:.3f}, {:.3f}]".format(*slope).replace("nan", "-"))
                else:
                    shares = self.stable_share[name.removesuffix("_stable")][:, j]
                    cells = [*(f"{share:.0%}" for share in shares), ""]
                rows.append([name, *cells, str(self.failed[name][:, j].sum())])
            lines += ["", *table(rows)]
        reasons = Counter(failure.reason for failure in self.failures).most_common(3)
        return "\n".join(lines + [f"failed {count} time(s): {reason}" for reason, count in reasons])

    def plot(
        self, path: FilePath | None = None, *, bounds: bool = False, delta: float = 0.01
    ) -> Any:
        """A matplotlib figure with a panel for each error: median, 10-90% band and N^-1/2 guide.

        Parameters
        ----------
        path : path, optional
            Also write the figure there.
        bounds : bool
            Overlay the paper's bounds, at kappa = 0.
        delta : float
            For the bounds.
        """
        return plot_errors(self, path, delta if bounds else None)

    def to_csv(self, path: FilePath) -> None:
        """Write one row for each error, N, T and repeat.

        Parameters
        ----------
        path : path
        """
        reasons = {failure[:4]: failure.reason for failure in self.failures}
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["error", "N", "T", "repeat", "value", "sampler", "seed", "failure"])
        sampler = self.sampler + " (mixed precision)" * (self.precision == "mixed")
        for name, values in self.errors.items():
            for (i, j, repeat), value in np.ndenumerate(values):
                key = (name, int(self.N[i]), int(self.T[j]), repeat)
                writer.writerow([*key, float(value), sampler, self.seed, reasons.get(key, "")])
        write_text(path, text.getvalue())

    def save(self, path: FilePath) -> None:
        """Write a versioned .npz file that `load_study` reads.

        Parameters
        ----------
        path : path
        """
        header = {"settings": self.settings, "failures": self.failures, "versions": self.versions}
        save_archive(path, "study", _FORMAT_VERSION, header, self.errors)


def load_study(path: FilePath) -> StudyResult:
    """Read what `StudyResult.save` wrote.

    Parameters
    ----------
    path : path
    """
    with open_archive(path, "study", _FORMAT_VERSION) as (header, arrays):
        errors = {name: arrays[name] for name in header["settings"]["errors"]}
        return StudyResult(header["settings"], errors, header["failures"], header["versions"])


def _quantile(values: Array, q: Any) -> Array:
    # Interpolating towards inf gives NaN, so a huge number stands in for it.
    found = np.quantile(np.nan_to_num(values, nan=_HUGE, posinf=_HUGE), q, axis=2)
    return np.where(found > 1e-50 * _HUGE, np.inf, found)


def _slopes(N: Any, medians: Array) -> Array:
    slopes = np.full(medians.shape[1], np.nan)
    for j, column in enumerate(medians.T):
        usable = np.isfinite(column) & (column > 0)
        if usable.sum() >= 2:
            centred = np.log(N[usable]) - np.log(N[usable]).mean()
            slopes[j] = centred @ np.log(column[usable]) / (centred @ centred)
    return slopes
