"""Choose the curves that the figures of a study show.

`plot_errors`, `plot_comparison` and `plot_gains` take them from a `StudyResult`, and `plot_online`
from a study of learning in the loop. `figure.py` lays them out.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.types import Array, FilePath
from ..errors import InputError
from ..lti.linalg import square_root
from ..model.limits import cramer_rao
from ..model.theory import bounds
from .figure import ERROR, METHOD, MOST_LINES, ErrorCurve, Reference, draw
from .statistics import (
    STATISTICS,
    Axis,
    Statistic,
)

_QUANTITIES = {
    "lqr_gain": "LQR gain error",
    "kalman_gain": "Kalman gain error",
    "state_estimate": "state estimate error",
    "lqg_input": "LQG input error",
    "lqg_gain": "static LQG gain error",
    "gain": "error of K",
    "excess_cost": "relative excess cost",
    "excess_norm": "relative excess norm",
    "excess_mse": "relative excess mean squared error",
    "regret": "regret",
    "paired_regret": "paired regret",
    "stable": "share of stable loops",
    "A_error": "error of A",
    "B_error": "error of B",
    "markov_error": "error of Markov parameters",
}


def plot_errors(
    result: Any,
    axis: Axis,
    names: list[str] | None,
    statistic: Statistic,
    path: FilePath | None,
    ax: Any,
    delta: float | None,
) -> Any:
    """Draw a panel for each error, with the paper's bounds if `delta` is given."""
    names, curves = names or _for_axes(result, list(result.errors), ax), []
    limits = _bounds(result, delta) if delta else {}
    for name, (point, at) in itertools.product(names, _lines(axis)):
        method, kind = result._measure(name)
        label = f"{method}: " * bool(method) + _quantity(result, kind)
        bound = [Reference("bound, kappa = 0", limits[name][at], ":")] if name in limits else []
        curves.append(_curve(result, axis, name, at, statistic, point | {ERROR: label}, bound))
    return draw(curves, axis, [[ERROR]], _source(result), path, ax)


def plot_comparison(
    result: Any,
    axis: Axis,
    names: list[str] | None,
    statistic: Statistic,
    path: FilePath | None,
    ax: Any,
) -> Any:
    """Draw the methods side by side, with a panel for each kind of error and line of the axis."""
    measures, curves = result._measures, []
    if names is None:
        names = [f"{one}_{kind}" for kind in ("stable", "excess_cost") for one in result.methods]
        names = _for_axes(result, names or [k for k, one in measures.items() if one.method], ax)
        if ax is not None and np.size(ax) == 1:
            names = [name for name in names if measures[name].kind == measures[names[0]].kind]
    for (point, at), name in itertools.product(_lines(axis), names):
        keys = {METHOD: measures[name].method, ERROR: _quantity(result, measures[name].kind)}
        curves.append(_curve(result, axis, name, at, statistic, keys | point))
    return draw(curves, axis, [[*axis.lines[0][0], ERROR], [ERROR]], _source(result), path, ax)


def plot_gains(result: Any, path: FilePath | None) -> Any:
    """Draw the methods' mean gain errors and excess costs at the first T, with their limits."""
    plant, settings, axis, curves = result.plant, result.settings, Axis.of(result, "N"), []
    covariance = cramer_rao(
        plant, settings["Q"], settings["R"], 1, result.T[0], settings["Sigma_u"]
    )
    draws = np.random.default_rng(0).standard_normal((20_000, len(covariance)))
    errors = (draws @ square_root(covariance).T).reshape(-1, plant.m, plant.n)
    least = np.linalg.norm(errors, 2, axis=(1, 2)).mean() / np.sqrt(axis.places)
    point, at = axis.lines[0]
    for kind, method in itertools.product(("gain", "excess_cost"), result.methods):
        keys = point | {METHOD: method, ERROR: _QUANTITIES[kind]}
        limit = [Reference("Cramér-Rao limit of K", least, ":")] * (kind == "gain")
        curves.append(_curve(result, axis, f"{method}_{kind}", at, STATISTICS["mean"], keys, limit))
    return draw(curves, axis, [[ERROR]], _source(result), path)


def plot_online(
    errors: dict[str, dict[str, Array]],
    axis: Axis,
    statistic: Statistic,
    path: FilePath | None,
    ax: Any,
) -> Any:
    """Draw each kind of error of an online study, which is given by method, against the step."""
    curves = [
        ErrorCurve(
            {METHOD: name, ERROR: _QUANTITIES[kind]} | point, values[at], statistic, "unstable"
        )
        for (point, at), (kind, own) in itertools.product(_lines(axis), errors.items())
        for name, values in own.items()
    ]
    return draw(curves, axis, [[*axis.lines[0][0], ERROR], [ERROR]], "in the loop", path, ax)


def _lines(axis: Axis) -> list[tuple[dict[str, Any], tuple[Any, ...]]]:
    if len(axis.lines) > MOST_LINES:
        raise InputError(
            f"That would be {len(axis.lines)} lines or rows of panels; the limit is {MOST_LINES}. "
            "Plot a part, as in result.at(noise=0.1)."
        )
    return axis.lines


def _for_axes(result: Any, names: list[str], ax: Any) -> list[str]:
    """Return the errors to draw by default. In a single Axes, shares give way to the others."""
    others = [name for name in names if name not in result._shares]
    return others if others and ax is not None and np.size(ax) == 1 else names


def _quantity(result: Any, kind: str) -> str:
    return kind if kind in result._metrics else _QUANTITIES.get(kind, kind)


def _source(result: Any) -> str:
    if result.settings.get("data"):
        return "your data"
    return f"{result.sampler} sampler" + ", mixed precision" * (result.precision == "mixed")


def _curve(
    result: Any,
    axis: Axis,
    name: str,
    at: tuple[Any, ...],
    statistic: Statistic,
    keys: dict[str, Any],
    references: Sequence[Reference] = (),
) -> ErrorCurve:
    """Return one error along one line of the axis, with the limit if that bounds what is drawn."""
    (method, kind), own = result._measure(name), result._statistic(name, statistic)
    if kind == "excess_cost" and own is STATISTICS["mean"]:
        limit = result._limit(feedback := result._feedback(method), at)
        dashes = "--" if feedback == "state" else "-."
        references = [*references, Reference(f"limit, {feedback} feedback", limit, dashes)]
    # Longer runs do not help the paper's estimators as more runs do.
    rate = result._rate(name) if axis.name == "N" or (axis.name == "T" and method) else None
    values = result.errors[name][at]
    return ErrorCurve(keys, values, own, result._infinite(name), rate, tuple(references))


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
