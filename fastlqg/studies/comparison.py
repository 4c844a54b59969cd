"""What follows from the repeats of a study. Each array ends with (len(N), len(T), repeats)."""

from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array

_HUGE = 1e300


class Comparison(NamedTuple):
    """Of two methods on the same data. Each field is (..., len(N), len(T))."""

    ratio: Array  # the median over repeats of the first one's error over the second's
    low: Array  # its 95% interval, which assumes no distribution
    high: Array
    wins: Array  # the share of repeats in which the first is better, with ties counted half


def quantile(values: Array, q: Any) -> Array:
    """A failure ranks as an infinite error."""
    # Interpolating towards inf gives NaN, so a huge number stands in for it.
    found = np.quantile(np.nan_to_num(values, nan=_HUGE, posinf=_HUGE), q, axis=-1)
    return np.where(found > 1e-50 * _HUGE, np.inf, found)


def log_slopes(sizes: Any, medians: Array) -> Array:
    """Of each column, over its finite values."""
    slopes = np.full(medians.shape[1], np.nan)
    for j, column in enumerate(medians.T):
        usable = np.isfinite(column) & (column > 0)
        if usable.sum() >= 2:
            centred = np.log(sizes[usable]) - np.log(sizes[usable]).mean()
            slopes[j] = centred @ np.log(column[usable]) / (centred @ centred)
    return slopes


def paired(first: Array, second: Array) -> Comparison:
    from scipy.special import bdtr  # slow to import

    first, second = (np.where(np.isnan(one), np.inf, np.maximum(one, 0)) for one in (first, second))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(first == second, 1.0, first / second)
    count = ratios.shape[-1]
    outside = int(np.sum(bdtr(np.arange(count), count, 0.5) <= 0.025))  # repeats at either end
    ends = [(0, 0)] * (ratios.ndim - 1) + [(1, 1)]
    ordered = np.pad(np.sort(ratios), ends, constant_values=(0, np.inf))
    wins = np.mean((ratios < 1) + (ratios == 1) / 2, axis=-1)
    return Comparison(
        quantile(ratios, 0.5), ordered[..., outside], ordered[..., -1 - outside], wins
    )


def crossing(N: Array, shortfalls: Array) -> float:
    """The N from which a shortfall stays at or under zero, interpolated in log N; N rises."""
    if not len(failing := np.flatnonzero(shortfalls > 0)):
        return float(N[0])
    if (k := failing[-1]) == len(N) - 1:
        return np.inf
    share = 1 / (1 - shortfalls[k + 1] / shortfalls[k])
    return float(N[k] * (N[k + 1] / N[k]) ** share)


def size_needed(
    sizes: Array, costs: Array, excess_cost: float | None, stable_share: float | None
) -> Array:
    """For each column of the costs, whose rows are for these sizes."""
    order, needed = np.argsort(sizes), np.zeros(costs.shape[1])
    sizes, costs = sizes[order].astype(float), costs[order]
    if stable_share is not None:
        shares = np.isfinite(costs).mean(axis=2)
        needed[:] = [crossing(sizes, stable_share - one) for one in shares.T]
    if excess_cost is not None:
        ratios = np.maximum(quantile(costs, 0.5), 1e-300) / excess_cost
        falls = log_slopes(sizes[-2:], ratios[-2:]) < -0.7
        for j, ratio in enumerate(ratios.T):
            beyond = falls[j] and ratio[-1] > 1
            found = sizes[-1] * ratio[-1] if beyond else crossing(sizes, np.log(ratio))
            needed[j] = max(needed[j], found)
    return np.ceil(needed)
