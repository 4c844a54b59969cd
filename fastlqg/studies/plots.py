"""Figures of a study. `result` is always a `StudyResult`."""

from typing import Any

import numpy as np

from .._figures import COLOURS, new_figure, save_figure
from .._linalg import square_root
from .._types import Array, FilePath
from ..model.cramer_rao import cramer_rao
from ..model.theory import bounds

_BOUND = r"bound, $\kappa$ = 0"
_TITLES = {
    "lqr_gain": "LQR gain",
    "kalman_gain": "Kalman gain $L_T$",
    "state_estimate": "State estimate",
    "lqg_input": "LQG input",
    "lqg_gain": "Static LQG gain",
}


def plot_errors(result: Any, path: FilePath | None, delta: float | None) -> Any:
    count = len(result.errors)
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, panels = new_figure(rows, columns, (3.7 * columns + 0.4, 3.0 * rows), path is None)
    order = np.argsort(result.N)
    N = result.N[order].astype(float)
    limits = [_bounds(result, T, delta) for T in result.T.tolist()] if delta else []
    for letter, name, panel in zip("abcdefghijklmn", result.errors, panels, strict=False):
        for j, T in enumerate(result.T):
            colour = COLOURS[j % len(COLOURS)]
            if name.endswith("_stable"):
                share = result.stable_share[name.removesuffix("_stable")][order, j]
                panel.semilogx(N, share, "o-", color=colour, ms=4, label=f"T = {T}")
                panel.set(ylim=(-0.05, 1.05), ylabel="share of stable loops")
                continue
            label = f"T = {T}, slope {result.slopes[name][j]:.3f}".removesuffix(", slope nan")
            median = _band(panel, result, name, j, colour, label)
            if j == 0 and np.isfinite(median[-1]):
                power, rate = (1.0, "$N^{-1}$") if "cost" in name else (0.5, "$N^{-1/2}$")
                guide = 0.3 * median[-1] * (N[-1] / N) ** power
                panel.plot(N, guide, "--", color="0.35", lw=1, label=rate)
            if limits and name in limits[j]:
                panel.plot(
                    N, limits[j][name][order], ":", color=colour, label=None if j else _BOUND
                )
            panel.set_ylabel("error")
        failed = result.failed[name].sum()
        title = _TITLES.get(name, name.replace("_", " ")) + (
            f" ({failed} failed)" if failed else ""
        )
        panel.set_title(f"({letter}) {title}", loc="left", fontsize=11)
        panel.set_xlabel("trajectories N")
        panel.legend(edgecolor="none", framealpha=0.85, fontsize=8.5)
    for panel in panels[count:]:
        panel.remove()
    figure.suptitle(_caption(result), fontsize=10, color="0.3")
    return save_figure(figure, path)


def plot_methods(result: Any, path: FilePath | None) -> Any:
    """Gain error and excess cost of the design methods at the first T, with the limit for K."""
    figure, (gain, cost) = new_figure(1, 2, (10, 3.8), path is None)
    styles: list[Any] = [
        {"ms": 9, "mfc": "none"},
        {"ms": 4},
        {"marker": "x", "ls": "none", "ms": 5},
    ]
    for method, colour, style in zip(result.stable_share, COLOURS, styles, strict=False):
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
    order = np.argsort(result.N)
    quantiles = result.quantiles(name)[:, order, j]
    low, median, high = np.where(np.isfinite(quantiles) & (quantiles > 0), quantiles, np.nan)
    N = result.N[order].astype(float)
    panel.set_xscale("log")
    if np.isfinite(median).any():
        panel.set_yscale("log")
    panel.fill_between(N, low, high, color=colour, alpha=0.2, lw=0)
    panel.plot(N, median, color=colour, label=label, **{"marker": "o", "ms": 4, **style})
    return median


def _bounds(result: Any, T: int, delta: float) -> dict[str, Array]:
    Q, R, inputs = (result.settings[key] for key in ("Q", "R", "Sigma_u"))
    found = [bounds(result.plant, Q, R, N, T, delta, Sigma_u=inputs, kappa=0) for N in result.N]
    return {
        name: np.array([one.errors[name] if one.enough_samples else np.nan for one in found])
        for name in found[0].errors
    }
