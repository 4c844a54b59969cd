"""Find isolated wild samples, and leave them out of the evidence.

A sample is wild if it lies far past the tail that the rest of its channel has, and the plant did
not act on it. So a step, a pulse that the plant answers, and heavy-tailed noise all stay.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import nonzero, solve_upper, triangular
from .._types import Array, Mask
from .evidence import Evidence, Need
from .fitting.learning.channels import measured_channels
from .fitting.learning.history import History
from .fitting.learning.predictor import NOISE_FLOOR
from .recipe import Recipe
from .residuals import Residuals

_LEARNING_LAGS = 4
_ROUNDS = 6
_FAR = 7.0  # standard deviations
_FALSE_ALARMS = 1e-3  # expected in one channel of a log with honest noise
_SAMPLES_PER_COEFFICIENT = 5
_LONGEST_BURST = 3
_SHOULDER = 3.0, 6.0
_GAUSSIAN_MAD, _GAUSSIAN_DECILES = 0.6745, 2.563


class Cleaned(NamedTuple):
    recorded: Evidence
    evidence: Evidence
    wild: Mask | None  # over the rows of the log and the columns [u, x, y]; None if there is none
    values: Array | None = None  # as they were logged


def screening_needs(evidence: Evidence, recipe: Recipe) -> list[Need]:
    return [Need(what, _lags(evidence, recipe)) for what in ("pooled", "screened")]


def _lags(evidence: Evidence, recipe: Recipe) -> int:
    return max(1, min(_LEARNING_LAGS, evidence.T // 2)) if recipe.learns_state else 1


def without_wild_samples(evidence: Evidence, recipe: Recipe) -> Cleaned:
    lags, samples = _lags(evidence, recipe), evidence.samples
    if samples is None or not _looks_wild(evidence, lags) or (logs := samples.logs()) is None:
        return Cleaned(evidence, evidence, None)
    logged = logs.table()
    wild, cleaned = np.zeros(logged.shape, bool), evidence
    for _ in range(_ROUNDS):
        table = np.where(wild, np.nan, logged)
        if not (_can_regress(cleaned, lags) and (found := _find(cleaned, table, lags)).any()):
            break
        wild |= found
        cleaned = evidence.of_logs(logs.with_table(np.where(wild, np.nan, logged)))
    return (
        Cleaned(evidence, cleaned, wild, logged[wild])
        if wild.any()
        else Cleaned(evidence, evidence, None)
    )


def _can_regress(evidence: Evidence, lags: int) -> bool:
    channels = evidence.m + evidence.n + evidence.p
    enough = evidence.count(lags) >= _SAMPLES_PER_COEFFICIENT * (lags + 1) * channels
    return enough and not evidence.pooled(lags).constant().any()


def _looks_wild(evidence: Evidence, lags: int) -> bool:
    """A cheap screen: heavy tails in some windows, or more variance in all than those explain."""
    if evidence.samples is None or not _can_regress(evidence, lags):
        return False
    pooled = evidence.pooled(lags)
    u, x, y = pooled.columns
    last, spread = np.append(x[-1], y[-1]), pooled.spread()
    order = np.concatenate([u.ravel(), x[:-1].ravel(), y[:-1].ravel(), last])
    unit = pooled.factor[:, order] / (spread[order] * np.sqrt(pooled.samples))
    factor = triangular(np.vstack([unit, NOISE_FLOOR * np.eye(len(order))]))
    noisy = (
        len(order) - len(last) + np.flatnonzero(factor.diagonal()[-len(last) :] > 10 * NOISE_FLOOR)
    )
    # Wild regressors pull the fit towards themselves, so they are looked for as they are.
    first = np.concatenate([u[0], x[0], y[0]])
    to_errors = np.zeros((len(order), len(noisy)))
    to_errors[order] = solve_upper(factor, np.eye(len(order))[:, noisy])
    mapping = np.hstack([to_errors, np.eye(len(order))[:, first]]) / spread[:, None]
    rows = evidence.samples.screened(lags)
    squares = np.square(mapping.T @ rows.T - (pooled.mean @ mapping)[:, None])
    power, errors = squares.mean(axis=1), slice(len(noisy))
    kurtosis = np.einsum("ij,ij->i", squares[errors], squares[errors]) / len(rows)
    heavy = kurtosis > (3.3 + 30 / np.sqrt(len(rows))) * power[errors] ** 2
    hidden = power < np.where(np.arange(len(power)) < len(noisy), 0.85, 0.3)
    return bool(heavy.any() or hidden.any() or squares.max() > (_FAR - 1) ** 2)


def _find(evidence: Evidence, table: Array, lags: int) -> Mask:
    measured = measured_channels(evidence.pooled(1))
    history = History(evidence.pooled(lags), measured.channels)
    residuals = Residuals(table, history, measured.channels, lags)
    g, h = residuals.slopes()
    found = _far_from_the_rest(residuals, g, h)
    if not found.any():  # only now can the regression be trusted
        found = _far_from_their_prediction(residuals, g, h)
    wild = np.zeros(table.shape, bool)
    wild[:, residuals.columns] = found
    return wild


def _limit(sizes: Array) -> float:
    """The size past which nothing honest lies, for Student's t with as heavy a shoulder."""
    from scipy.special import stdtr, stdtrit  # slow to import, and clean data never gets here

    low, high = _SHOULDER
    shoulder = np.sum((low < sizes) & (sizes < high)) / max(int(np.sum(sizes < high)), 1)
    degrees = np.geomspace(1000, 1.5, 100)
    unit = stdtrit(degrees, 0.75) / _GAUSSIAN_MAD
    expected = 1 - (2 * stdtr(degrees, low * unit) - 1) / (2 * stdtr(degrees, high * unit) - 1)
    k = int(np.argmin(np.abs(expected - shoulder)))
    return max(_FAR, -stdtrit(degrees[k], _FALSE_ALARMS / 2 / len(sizes)) / unit[k])


def _local_jumps(residuals: Residuals) -> Array:
    """How far each sample lies outside the range of its neighbours."""
    padded = np.pad(
        np.where(residuals.known, residuals.signals, np.nan),
        ((1, 1), (0, 0)),
        constant_values=np.nan,
    )
    low, high = np.fmin(padded[:-2], padded[2:]), np.fmax(padded[:-2], padded[2:])
    return np.nan_to_num(padded[1:-1] - np.clip(padded[1:-1], low, high))


def _far_from_the_rest(residuals: Residuals, g: Array, h: Array) -> Mask:
    """Short bursts far outside a channel's usual values, unless the errors speak for them."""
    found = np.zeros_like(residuals.known)
    for k, (signal, known) in enumerate(zip(residuals.signals.T, residuals.known.T, strict=True)):
        low, middle, high = np.quantile(signal[known], [0.1, 0.5, 0.9])
        if high == low:
            continue
        sizes = np.abs(signal - middle) * known * _GAUSSIAN_DECILES / (high - low)
        edges = np.flatnonzero(np.diff(sizes > _limit(sizes[known]), prepend=False, append=False))
        beside = np.pad(sizes, 1)
        for start, stop in edges.reshape(-1, 2):
            sudden = 3 * max(beside[start], beside[stop + 1]) < sizes[start:stop].min()
            change = signal[start] - middle
            answered = (
                stop - start == 1 and change * (h[start, k] * change - 2 * g[start, k]) > _FAR**2
            )
            found[start:stop, k] = stop - start <= _LONGEST_BURST and sudden and not answered
    return found


def _far_from_their_prediction(residuals: Residuals, g: Array, h: Array) -> Mask:
    """Samples whose correction alone explains an error past the limit, and what follows it."""
    errors, valid, lags = residuals.errors, residuals.valid, len(residuals.signature) - 1
    scale = np.median(np.abs(errors[valid]), axis=0) / _GAUSSIAN_MAD
    sizes = np.abs(errors) / np.maximum(scale, 1e-3)
    coarse = scale < 1e-3  # most of its errors are nil, as from a sensor that rarely ticks
    limits = np.where(coarse, np.inf, [_limit(column) for column in sizes[valid].T])
    alarms = np.sum(errors**2, axis=1) * (sizes > limits).any(axis=1)
    gains, changes, m = g**2 / nonzero(h), g / nonzero(h), g.shape[1] - errors.shape[1]
    # An input that is no spike is a step or a pulse, whatever the errors say.
    gains[:, :m] *= _local_jumps(residuals)[:, :m] * changes[:, :m] > 0.1 * changes[:, :m] ** 2
    found = np.zeros_like(residuals.known)
    for t in np.flatnonzero(alarms).tolist():
        first = max(t - lags, 0)
        near = gains[first : t + 1] * residuals.known[first : t + 1]
        row, column = np.unravel_index(near.argmax(), near.shape)
        # A kick to the plant explains the error at t and nothing else; this must do as well.
        found[first + row, column] |= near.max() > 0.85 * alarms[t]
    return found
