"""A study's result as text. `result` is always a `StudyResult`."""

from collections import Counter
from typing import Any

import numpy as np

from .._support.text import printable, table
from .._support.types import Array
from .axes import Axis, value_text
from .comparison import log_slopes

_MOST_TABLES = 24


def result_text(result: Any) -> str:
    lines = [f"Medians of {result.repeats} repeats; sampler {result.sampler!r}, seed {result.seed}"]
    lines[0] += "; mixed precision" * (result.precision == "mixed")
    lines[0] += "; a plant drawn for each" * bool(result.settings.get("drawn"))
    each = [one.get("experiment", {}) for one in result.settings.get("points") or [result.settings]]
    if shared := {k: v for k, v in each[0].items() if all(one.get(k) == v for one in each)}:
        parts = (f"{k}={v}" if isinstance(v, str | int | float) else k for k, v in shared.items())
        lines.append(f"Experiment: {', '.join(parts)}")
    axis = Axis.of(result)
    for label, at in axis.lines[:_MOST_TABLES]:
        sizes = (f"{v:.3g}" if axis.name in ("N", "T") else value_text(v) for v in axis.values)
        top = [f"{label}, {axis.name} =", *sizes, "slope" + " [95%]" * (axis.name == "N"), "failed"]
        lines += ["", *table([top, *_error_rows(result, axis, at), *_further_rows(result, at)])]
    if len(axis.lines) > _MOST_TABLES:
        lines += ["", f"and {len(axis.lines) - _MOST_TABLES:,} more tables; choose with at()."]
    repeats = {repr(failure[1:]): failure.reason for failure in result.failures}
    reasons = Counter(repeats.values()).most_common(3)
    return "\n".join(
        lines + [f"failed {count} time(s): {printable(why)}" for why, count in reasons]
    )


def _error_rows(result: Any, axis: Axis, at: tuple[Any, ...]) -> list[list[str]]:
    rows = []
    for name, values in result.errors.items():
        refused = np.isnan(values[at]).mean(axis=-1)
        if name.endswith("_stable"):
            shares = np.mean(values[at] == 1, axis=-1)
            cells = [*map(_share_text, shares, refused), ""]
        else:
            medians = result.quantiles(name, 0.5)[at]
            is_refused = np.isinf(medians) & (refused > np.isinf(values[at]).mean(axis=-1))
            cells = np.where(is_refused, "refused", [f"{one:.2e}" for one in medians]).tolist()
            cells.append(_slope(result, name, axis, at, medians))
        rows.append([name, *cells, str(np.isnan(values[at]).sum())])
    return rows


def _share_text(stable: float, refused: float) -> str:
    if refused in (0, 1):
        return "refused" if refused else f"{stable:.0%}"
    return f"{stable:.0%}, {max(refused, 0.01):.0%} refused"


def _further_rows(result: Any, at: tuple[Any, ...]) -> list[list[str]]:
    rows = [
        [f"limit (mean, {feedback} feedback)", *(f"{value:.2e}" for value in limits[at]), "", ""]
        for feedback, limits in result.limits.items()
        if result.methods and np.isfinite(limits[at]).any()
    ]
    for method in result.methods[1:]:
        ratios = (part[at] for part in result.compare(method, result.methods[0])[:3])
        cells = ["{:.3g} [{:.3g}, {:.3g}]".format(*one) for one in zip(*ratios, strict=True)]
        rows.append([f"{method} / {result.methods[0]}, paired", *cells, "", ""])
    return rows


def _slope(result: Any, name: str, axis: Axis, at: tuple[Any, ...], medians: Array) -> str:
    if not axis.is_scale or np.isnan(slope := log_slopes(axis.places, medians[:, None])[0]):
        return "-"
    if axis.name != "N":
        return f"{slope:.3f}"
    low, high = result.slope_intervals[name][(*at[:-2], at[-1])]
    return f"{slope:.3f}" + ("" if np.isnan(low) else f" [{low:.3f}, {high:.3f}]")
