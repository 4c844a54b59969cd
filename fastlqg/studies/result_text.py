"""A study's result as text. `result` is always a `StudyResult`."""

from collections import Counter
from typing import Any

import numpy as np

from .._support.text import printable, table


def result_text(result: Any) -> str:
    lines = [f"Medians of {result.repeats} repeats; sampler {result.sampler!r}, seed {result.seed}"]
    lines[0] += "; mixed precision" * (result.precision == "mixed")
    if experiment := result.settings.get("experiment"):
        parts = (
            f"{k}={v}" if isinstance(v, str | int | float) else k for k, v in experiment.items()
        )
        lines.append(f"Experiment: {', '.join(parts)}")
    if len(result.N) == 1 < len(result.T):
        lines += ["", *table(_rows(result, f"N = {result.N[0]}, T =", result.T, (0, slice(None))))]
    else:
        for j, T in enumerate(result.T):
            lines += ["", *table(_rows(result, f"T = {T}, N =", result.N, (slice(None), j)))]
    repeats = dict.fromkeys(failure[1:] for failure in result.failures)
    reasons = Counter(reason for *_, reason in repeats).most_common(3)
    return "\n".join(
        lines + [f"failed {count} time(s): {printable(why)}" for why, count in reasons]
    )


def _rows(result: Any, corner: str, sizes: Any, at: tuple[Any, Any]) -> list[list[str]]:
    in_T = at[0] == 0
    rows = [[corner, *(f"{size:.3g}" for size in sizes), "slope" + " [95%]" * (not in_T), "failed"]]
    for name in result.errors:
        if name.endswith("_stable"):
            shares = result.stable_share[name.removesuffix("_stable")][at]
            cells = [*(f"{share:.0%}" for share in shares), ""]
        else:
            cells = [f"{value:.2e}" for value in result.quantiles(name, 0.5)[at]]
            cells.append(
                _slope(result, name, None if in_T else at[1])
                .replace(" [nan, nan]", "")
                .replace("nan", "-")
            )
        rows.append([name, *cells, str(result.failed[name][at].sum())])
    if result.methods and np.isfinite(limits := result.excess_cost_limit[at]).any():
        rows.append(["limit (mean, state feedback)", *(f"{value:.2e}" for value in limits), "", ""])
    for method in result.methods[1:]:
        ratios = (part[at] for part in result.compare(method, result.methods[0])[:3])
        cells = ["{:.3g} [{:.3g}, {:.3g}]".format(*one) for one in zip(*ratios, strict=True)]
        rows.append([f"{method} / {result.methods[0]}, paired", *cells, "", ""])
    return rows


def _slope(result: Any, name: str, j: int | None) -> str:
    if j is None:
        return f"{result.slopes_in_T[name][0]:.3f}"
    return "{:.3f} [{:.3f}, {:.3f}]".format(
        result.slopes[name][j], *result.slope_intervals[name][j]
    )
