"""The result of a study: every repeat, and what follows from them."""

import contextlib
import csv
import functools
import io
import platform
from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._support import checks
from .._support.extras import require
from .._support.files import open_archive, save_archive, write_text
from .._support.text import printable
from .._support.types import Array, FilePath
from .._version import __version__
from ..errors import FastLQGError, InputError
from ..lti.weights import checked_weights
from ..model.cramer_rao import cost_limit
from ..model.experiment import stored_experiment
from ..model.plant import PLANT_FIELDS, Plant
from .comparison import Comparison, crossing, log_slopes, paired, quantile
from .plots import plot_comparison, plot_errors
from .problem import state_weight
from .result_text import result_text

_FORMAT_VERSION = 2
_BOOTSTRAPS = 400
_COLUMNS = ["error", "N", "T", "repeat", "value", "sampler", "seed", "failure"]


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
        levels = checks.finite_array("q", q)
        if levels.min() < 0 or levels.max() > 1:
            raise InputError(f"q must lie between 0 and 1; found {q!r}.")
        name = checks.choice("error", error, self.errors)
        values = self.errors[name]
        return quantile(np.nan_to_num(values) if name.endswith("_stable") else values, levels)

    @functools.cached_property
    def slopes(self) -> dict[str, Array]:
        """For each error, the slope of log median against log N, (len(T),).

        It is fitted over the N whose median is finite, and is NaN if there are fewer than two.
        """
        return {name: log_slopes(self.N, quantile(values, 0.5)) for name, values in self._sized()}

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
                sample[:] = log_slopes(self.N, quantile(picked, 0.5))
            intervals[name] = np.quantile(samples, [0.025, 0.975], axis=0).T
        return intervals

    def _sized(self) -> list[tuple[str, Array]]:
        return [item for item in self.errors.items() if not item[0].endswith("_stable")]

    @functools.cached_property
    def slopes_in_T(self) -> dict[str, Array]:
        """For each error, the slope of log median against log T, (len(N),)."""
        return {name: log_slopes(self.T, quantile(values, 0.5).T) for name, values in self._sized()}

    @property
    def methods(self) -> tuple[str, ...]:
        """Those whose excess cost was measured."""
        return tuple(
            k.removesuffix("_excess_cost") for k in self.errors if k.endswith("_excess_cost")
        )

    @functools.cached_property
    def excess_cost_limit(self) -> Array:
        """`model.excess_cost_limit` for each N and T; NaN where the experiment has none."""
        plant, settings, limits = self.plant, self.settings, np.full(len(self.T), np.nan)
        setup = stored_experiment(settings.get("experiment", {}), settings["Sigma_u"], plant)
        Q = state_weight(plant, setup, np.array(settings["Q"]))
        for j, T in enumerate(self.T.tolist()):
            with contextlib.suppress(FastLQGError):
                weights = checked_weights(Q, settings["R"], None, plant.n, plant.m)
                limits[j] = cost_limit(plant, weights, setup, T)
        return limits / self.N[:, None]

    def compare(self, method: str, other: str, measure: str = "excess_cost") -> Comparison:
        """Repeat by repeat: the median `ratio` of their errors, `low` and `high`, and the `wins`.

        Each is (len(N), len(T)). The interval is of 95%. An unstable or failed repeat loses.

        Parameters
        ----------
        method, other : str
        measure : {"excess_cost", "gain", "excess_norm"}
        """
        checks.choice("measure", measure, ("excess_cost", "gain", "excess_norm"))
        names = (checks.choice("error", f"{one}_{measure}", self.errors) for one in (method, other))
        return paired(*(self.errors[name] for name in names))

    def samples_for(
        self, method: str, excess_cost: float | None = None, stable_share: float | None = None
    ) -> Array:
        """For each T, the N from which a method meets the targets, between the sizes studied.

        Past the largest, a median that still falls is followed as 1 / N; otherwise the result is
        inf. It is never below the smallest.

        Parameters
        ----------
        method : str
        excess_cost : float, optional
            The most that its median may be.
        stable_share : float, optional
        """
        checks.choice("method", method, self.methods)
        if excess_cost is None and stable_share is None:
            raise InputError("Give excess_cost, stable_share or both.")
        order, needed = np.argsort(self.N), np.zeros(len(self.T))
        N, costs = self.N[order].astype(float), self.errors[f"{method}_excess_cost"][order]
        if stable_share is not None:
            if checks.positive_number("stable_share", stable_share) > 1:
                raise InputError(f"stable_share must be at most 1; found {stable_share!r}.")
            needed[:] = [
                crossing(N, stable_share - one) for one in np.isfinite(costs).mean(axis=2).T
            ]
        if excess_cost is not None:
            ratios = np.maximum(quantile(costs, 0.5), 1e-300) / checks.positive_number(
                "excess_cost", excess_cost
            )
            falls = log_slopes(N[-2:], ratios[-2:]) < -0.7
            for j, ratio in enumerate(ratios.T):
                beyond = falls[j] and ratio[-1] > 1
                needed[j] = max(
                    needed[j], N[-1] * ratio[-1] if beyond else crossing(N, np.log(ratio))
                )
        return np.ceil(needed)

    def __repr__(self) -> str:
        return result_text(self)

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
        if bounds and self.settings.get("experiment"):
            raise InputError("The paper's bounds hold only for its own experiment.")
        return plot_errors(self, path, delta if bounds else None)

    def plot_methods(self, path: FilePath | None = None) -> Any:
        """One figure of every method's stable share and excess cost, with the limit.

        Parameters
        ----------
        path : path, optional
            Also write the figure there.
        """
        if not self.methods:
            raise InputError("This study has no methods to compare. Give it methods= (--methods).")
        return plot_comparison(self, path)

    def _rows(self) -> Iterator[list[Any]]:
        reasons = {failure[:4]: failure.reason for failure in self.failures}
        sampler = self.sampler + " (mixed precision)" * (self.precision == "mixed")
        for name, values in self.errors.items():
            for (i, j, repeat), value in np.ndenumerate(values):
                key = (name, int(self.N[i]), int(self.T[j]), repeat)
                yield [*key, float(value), sampler, self.seed, reasons.get(key, "")]

    def to_dataframe(self) -> Any:
        """A pandas frame with one row for each error, N, T and repeat."""
        return require("pandas", "pandas", "to_dataframe()").DataFrame(
            self._rows(), columns=_COLUMNS
        )

    def to_csv(self, path: FilePath) -> None:
        """Write one row for each error, N, T and repeat.

        Parameters
        ----------
        path : path
        """
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(_COLUMNS)
        writer.writerows(
            [_as_text(name), *row, _as_text(reason)] for name, *row, reason in self._rows()
        )
        write_text(path, text.getvalue())

    def save(self, path: FilePath) -> None:
        """Write a versioned .npz file that `load_study` reads.

        Parameters
        ----------
        path : path
        """
        header = {"settings": self.settings, "failures": self.failures, "versions": self.versions}
        save_archive(path, "study", _FORMAT_VERSION, header, self.errors)


def _as_text(cell: str) -> str:
    """Which a spreadsheet will not take for a formula."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + printable(cell)


def load_study(path: FilePath) -> StudyResult:
    """Read what `StudyResult.save` wrote.

    Parameters
    ----------
    path : path
    """
    with open_archive(path, "study", _FORMAT_VERSION) as (header, arrays):
        errors = {name: arrays[name] for name in header["settings"]["errors"]}
        return StudyResult(header["settings"], errors, header["failures"], header["versions"])
