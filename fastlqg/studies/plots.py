"""Figures of a study. `result` is always a `StudyResult`."""

import itertools
import string
from typing import Any, NamedTuple

import numpy as np

from .._support.figures import COLOURS, legend, literal, new_figure, save_figure
from .._support.types import Array, FilePath
from ..lti.linalg import square_root
from ..model.cramer_rao import cramer_rao
from ..model.theory import bounds

_BOUND = r"bound, $\kappa$ = 0"
_LIMIT = "limit of the mean, for state feedback"
_MARKERS: list[Any] = [{"ms": 9, "mfc": "none"}, {"ms": 4}, {"marker": "x", "ms": 5}]
_TITLES = {
    "lqr_gain": "LQR gain",
    "kalman_gain": "Kalman gain $L_T$",
    "state_estimate": "State estimate",
    "lqg_input": "LQG input",
    "lqg_gain": "Static LQG gain",
}


class _Axis(NamedTuple):
    """N, with a line for each T; or T, if there is only one N."""

    label: str
    sizes: Array
    others: list[str]
    order: Any
    is_T: bool

    @classmethod
    def of(cls, result: Any) -> "_Axis":
        if len(result.N) == 1 < len(result.T):
            order = np.argsort(result.T)
            return cls("steps T", 1.0 * result.T[order], [f"N = {result.N[0]:,}"], order, True)
        order = np.argsort(result.N)
        return cls(
            "trajectories N", 1.0 * result.N[order], [f"T = {T}" for T in result.T], order, False
        )

    def line(self, values: Array, j: int) -> Array:
        """Of an array that ends with the axes N and T."""
        return (values[..., j, :] if self.is_T else values[..., j])[..., self.order]


def plot_errors(result: Any, path: FilePath | None, delta: float | None) -> Any:
    count, axis = len(result.errors), _Axis.of(result)
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, panels = new_figure(rows, columns, (3.7 * columns + 0.4, 3.0 * rows), path is None)
    limits = _bounds(result, delta) if delta else {}
    for letter, name, panel in zip(itertools.cycle(string.ascii_lowercase), result.errors, panels):
        for j, (label, colour) in enumerate(zip(axis.others, itertools.cycle(COLOURS))):
            if name.endswith("_stable"):
                _share(panel, result, name.removesuffix("_stable"), j, colour, label)
                continue
            slope = (result.slopes_in_T if axis.is_T else result.slopes)[name][j]
            sloped = f"{label}, slope {slope:.3f}".removesuffix(", slope nan")
            median = _band(panel, result, name, j, colour, sloped)
            if name.endswith("_excess_cost"):
                _limit(panel, result, j, colour, "limit")
            elif j == 0 and not name.endswith("_norm") and np.isfinite(median[-1]):
                guide = 0.3 * median[-1] * (axis.sizes[-1] / axis.sizes) ** 0.5
                rate = f"${axis.label[-1]}^{{-1/2}}$"
                panel.plot(axis.sizes, guide, "--", color="0.35", lw=1, label=rate)
            if name in limits:
                bound = axis.line(limits[name], j)
                panel.plot(axis.sizes, bound, ":", color=colour, label=None if j else _BOUND)
            panel.set_ylabel("error")
        title = _TITLES.get(name) or literal(name.replace("_", " "))
        if failed := result.failed[name].sum():
            title += f" ({failed} failed)"
        panel.set_title(f"({letter}) {title}", loc="left", fontsize=11)
        panel.set_xlabel(axis.label)
        legend(panel)
    for panel in panels[count:]:
        panel.remove()
    figure.suptitle(_caption(result), fontsize=10, color="0.3")
    return save_figure(figure, path)


def plot_comparison(result: Any, path: FilePath | None) -> Any:
    axis = _Axis.of(result)
    figure, panels = new_figure(
        len(axis.others), 2, (10, 0.4 + 3.6 * len(axis.others)), path is None
    )
    for j, (share, cost) in enumerate(panels.reshape(-1, 2)):
        for method, colour, style in zip(
            result.methods, itertools.cycle(COLOURS), itertools.cycle(_MARKERS)
        ):
            _share(share, result, method, j, colour, literal(method), **style)
            name = f"{method}_excess_cost"
            is_absent = np.isinf(axis.line(result.quantiles(name, 0.5), j)).all()
            label = literal(method) + " (median never stable)" * bool(is_absent)
            _band(cost, result, name, j, colour, label, **style)
        _limit(cost, result, j)
        cost.set(ylabel="cost / optimal cost - 1", xlim=share.get_xlim())
        for panel in (share, cost):
            panel.set(xlabel=f"{axis.label}, at {axis.others[j]}")
        legend(cost)
    figure.suptitle(_caption(result), fontsize=10, color="0.3")
    return save_figure(figure, path)


def plot_gains(result: Any, path: FilePath | None) -> Any:
    """Gain error and excess cost of the design methods at the first T, with the limit for K."""
    figure, (gain, cost) = new_figure(1, 2, (10, 3.8), path is None)
    for method, colour, style in zip(result.stable_share, COLOURS, _MARKERS, strict=False):
        _band(gain, result, f"{method}_gain", 0, colour, method, **style)
        _band(cost, result, f"{method}_excess_cost", 0, colour, method, **style)
    plant, settings, N = result.plant, result.settings, np.sort(result.N).astype(float)
    covariance = cramer_rao(
        plant, settings["Q"], settings["R"], 1, result.T[0], settings["Sigma_u"]
    )
    draws = np.random.default_rng(0).standard_normal((20_000, len(covariance)))
    errors = (draws @ square_root(covariance).T).reshape(-1, plant.m, plant.n)
    limit = np.median(np.linalg.norm(errors, 2, axis=(1, 2))) / np.sqrt(N)
    gain.plot(N, limit, "k--", lw=1, label="Cramér-Rao limit")
    _limit(cost, result, 0)
    for panel, label in ((gain, "error of K"), (cost, "LQG cost / optimal cost - 1")):
        panel.set(xlabel="trajectories N", ylabel=label)
        panel.legend(frameon=False)
    figure.suptitle(f"{_caption(result)}, T = {result.T[0]}", fontsize=10, color="0.3")
    return save_figure(figure, path)


def _caption(result: Any) -> str:
    return (
        f"Median and 10-90% band of {result.repeats} repeats, {result.sampler} sampler"
        + ", mixed precision" * (result.precision == "mixed")
    )


def _band(
    panel: Any, result: Any, name: str, j: int, colour: str, label: str, **style: Any
) -> Array:
    axis = _Axis.of(result)
    quantiles, N = axis.line(result.quantiles(name), j), axis.sizes
    low, median, high = np.where(np.isfinite(quantiles) & (quantiles > 0), quantiles, np.nan)
    panel.set_xscale("log")
    if np.isfinite(median).any():
        panel.set_yscale("log")
    panel.fill_between(N, low, high, color=colour, alpha=0.2, lw=0)
    panel.plot(N, median, color=colour, label=label, **{"marker": "o", "ms": 4, **style})
    return median


def _share(
    panel: Any, result: Any, method: str, j: int, colour: str, label: str, **style: Any
) -> None:
    axis, costs = _Axis.of(result), result.errors.get(f"{method}_excess_cost")
    shares = result.stable_share[method] if costs is None else np.isfinite(costs).mean(axis=2)
    style = {"marker": "o", "ms": 4} | style | {"ls": "-"}
    panel.semilogx(axis.sizes, axis.line(shares, j), color=colour, label=label, **style)
    panel.set(ylim=(-0.05, 1.05), ylabel="share of stable loops")


def _limit(panel: Any, result: Any, j: int, colour: str = "k", label: str = _LIMIT) -> None:
    axis = _Axis.of(result)
    if np.isfinite(limit := axis.line(result.excess_cost_limit, j)).any():
        is_new = label not in [line.get_label() for line in panel.lines]
        panel.loglog(axis.sizes, limit, "--", color=colour, lw=1, label=label if is_new else None)


def _bounds(result: Any, delta: float) -> dict[str, Array]:
    Q, R, inputs = (result.settings[key] for key in ("Q", "R", "Sigma_u"))
    found = [
        [
            bounds(result.plant, Q, R, N, T, delta, Sigma_u=inputs, kappa=0)
            for T in result.T.tolist()
        ]
        for N in result.N
    ]
    return {
        name: np.array(
            [[one.errors[name] if one.enough_samples else np.nan for one in row] for row in found]
        )
        for name in found[0][0].errors
    }
