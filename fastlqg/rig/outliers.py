"""Find isolated outliers in a log from the residuals of an ARX fit, and leave them out.

A sample is an outlier if it lies far past the tail that the rest of its channel has, and the plant
did not act on it. So a step, a pulse that the plant responds to, and heavy-tailed noise all stay.
The tail is modelled by Student's t. Outliers become NaN, and the fit and the search are repeated.

Outputs that were computed from others over time, such as a speed from a position, are handled here
too. One of them has no noise of its own, so the likelihood is unbounded and a filter's gain on it
is round-off. It is dithered with the noise that a coarser logger would have left on it.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._kernels.predictor import Channels
from .._support.types import Array, Mask
from ..data.logs import Logs, decimated, stretches
from ..data.moments import SAMPLES_PER_COEFFICIENT
from ..data.summary import Pooled
from ..fitting.arx import NOISE_FLOOR, ArxModels, longest_past, measured_channels
from ..fitting.regressions import unexplained_share
from ..fitting.structure import Structure
from ..fitting.views import DataView, SourceView
from ..lti.linalg import column_norms, diagonal, hstack, nonzero, solve_upper, triangular, vstack

# --- Outliers
_LEARNING_LAGS = 9  # the longest past for a learned state: cheap, and enough for most plants
_ROUNDS = 6  # the most passes, since a large outlier hides smaller ones
# The least size of an outlier in standard deviations. Gaussian noise passes it once in 4e11
# samples.
FAR = 7.0
_FALSE_ALARMS = 1e-3  # false outliers expected in one channel of a clean log
LONGEST_BURST = 3  # the most outliers in a row; a longer burst may be the plant's
_NEARBY_ROWS = 64  # rows over which the noise is taken to be of one size
# The band, in standard deviations, whose share of the samples measures the weight of the tail.
_SHOULDER = 3.0, 6.0
# A unit Gaussian's median absolute deviation, and the distance from its first decile to its ninth.
_GAUSSIAN_MAD, _GAUSSIAN_DECILES = 0.6745, 2.563

# --- Derived outputs
_PAST = 2  # samples that an output may be derived from, as for a second difference
# An output is derived if the present values of the others leave under this share of its one-step
# error.
_DETERMINED = 1e-3
# The dither's amplitude over that error. With less, the gain on the channel would grow.
_TRACE = 0.1


class Residuals:
    """The one-step errors of an ARX fit, row by row, on logs laid out as a table [u, x, y].

    Attributes
    ----------
    signals : (rows, m + q) array
        The standardised inputs and distinct measurements, with zero for NaN.
    columns : (m + q,) array
        Where they are in the table.
    errors : (rows, q) array
        Whitened, and zero where `valid` is false because the past is broken.
    signature : (lags + 1, q, m + q) array
        How the errors at t, t + 1, ... change with each signal at t.
    """

    def __init__(self, logs: Logs, models: ArxModels, channels: Channels, lags: int) -> None:
        m, q, regression = models.m, models.q, models.with_lags(lags)
        self.columns = np.append(np.arange(m), m + channels.measured)
        signals = (logs.table()[:, self.columns] - channels.centre) / channels.std
        self.known, self.signals = ~np.isnan(signals), np.nan_to_num(signals)
        whitening = np.linalg.inv(np.linalg.cholesky(regression.covariance))
        self.signature = whitening @ np.vstack([np.eye(q, m + q, m)[None], -regression.by_lag(m)])
        breaks = np.asarray(~self.known.all(axis=1))
        breaks[np.cumsum(logs.record_lengths) - 1] = True
        broken = np.append(0, np.cumsum(breaks))
        self.valid: Mask = np.asarray(self.known[:, m:].all(axis=1))
        self.valid[:lags] = False
        self.valid[lags:] &= broken[lags:-1] == broken[: -1 - lags]
        past = models.mean[: regression.coefficients.shape[1]]
        intercept = whitening @ (models.mean[-q:] - regression.coefficients @ past)
        self.errors = self.effect(self.signals, self.signature) - intercept * self.valid[:, None]

    def reached_by(self, signal: int) -> tuple[Array, Array]:
        """Return the errors and one signal's signature, in only the directions that it can move."""
        own = self.signature[:, :, [signal]]
        if len(own) >= self.errors.shape[1]:
            return self.errors, own
        basis = np.linalg.qr(own[:, :, 0].T)[0]
        return self.errors @ basis, basis.T @ own

    def effect(self, change: Array, signature: Array, valid: bool = True) -> Array:
        """Return the effect on the errors of adding `change` to the signals with this signature.

        If `valid` is false, the rows whose past is broken are included.
        """
        total = np.zeros((len(change), signature.shape[1]))
        if (
            len(signature) > signature[0].size
        ):  # convolving is quicker for many lags of few channels
            for o, k in np.ndindex(signature.shape[1:]):
                total[:, o] += np.convolve(change[:, k], signature[:, o, k])[: len(change)]
        else:
            for lag, weights in enumerate(signature[: len(change)]):
                total[lag:] += change[: len(change) - lag] @ weights.T
        return total * self.valid[:, None] if valid else total

    def rise_without(self, row: int, signal: int, values: Array) -> float:
        """Return the rise in the squared errors from taking `values` off a signal at `row`."""
        rows = slice(row, row + len(values) + len(self.signature) - 1)
        errors, weights = self.errors[rows], self.signature[:, :, signal].T
        effect = np.array([np.convolve(values, one) for one in weights]).T[: len(errors)]
        return float(np.sum((errors - effect * self.valid[rows, None]) ** 2 - errors**2))

    def slopes(self) -> tuple[Array, Array]:
        """Return g and h: taking d from one sample lowers the squared errors by 2 g d - h d^2."""
        g, h = np.zeros_like(self.signals), np.zeros_like(self.signals)
        for lag, weights in enumerate(self.signature[: len(g)]):
            g[: len(g) - lag] += self.errors[lag:] @ weights
            h[: len(g) - lag] += np.outer(self.valid[lag:], np.sum(weights**2, axis=0))
        return g, h


class Cleaned(NamedTuple):
    """The data as it was recorded, its view without the outliers, and those outliers."""

    recorded: DataView
    view: DataView
    is_outlier: Mask | None  # over the log's rows and the columns [u, x, y]; None if there is none
    values: Array | None = None  # the outliers as they were logged
    stride: int = 1  # the rows of the log as it was read, for each row of `is_outlier`


def screened_lags(view: DataView, structure: Structure) -> int:
    """Return the lags of the ARX fit that screens for outliers and for runs that differ."""
    most = longest_past(view, _LEARNING_LAGS) - 1 if structure.learned else 1
    return next((lags for lags in range(most, 1, -1) if _is_enough(view, lags)), 1)


def without_outliers(view: DataView, structure: Structure) -> Cleaned:
    """Find the outliers, and return the data with and without them.

    A decimated log is searched at its own rate. A block mean shrinks an outlier, and at a few in a
    hundred blocks they would pass for the noise.
    """
    raw = getattr(view.samples and view.samples.reader.data, "raw", None)
    if view.decimation == 1 or raw is None or raw.options.get("targets"):
        return _without_outliers(view, structure)
    fine = _without_outliers(SourceView(raw.before_decimation(view.decimation)), structure)
    if fine.is_outlier is None or fine.values is None:
        return _without_outliers(view, structure)
    logs = fine.view.samples and fine.view.samples.logs()
    assert logs
    cleaned = view.of_logs(decimated(logs, view.decimation))
    return Cleaned(view, cleaned, fine.is_outlier, fine.values)


def _without_outliers(view: DataView, structure: Structure) -> Cleaned:
    lags, samples = screened_lags(view, structure), view.samples
    if samples is None or not _may_hold_outliers(view, lags) or (logs := samples.logs()) is None:
        return Cleaned(view, view, None)
    logged = logs.table()
    is_outlier, cleaned = np.zeros(logged.shape, bool), view
    for _ in range(_ROUNDS):
        if not (can_regress(cleaned, lags) and (found := _find(cleaned, logs, lags)).any()):
            break
        is_outlier |= found
        logs = logs.with_table(np.where(is_outlier, np.nan, logged))
        cleaned = view.of_logs(logs)
    return (
        Cleaned(view, cleaned, is_outlier, logged[is_outlier], view.decimation)
        if is_outlier.any()
        else Cleaned(view, view, None)
    )


def _is_enough(view: DataView, lags: int) -> bool:
    channels = view.m + view.n + view.p
    return view.count(lags) >= SAMPLES_PER_COEFFICIENT * (lags + 1) * channels


def can_regress(view: DataView, lags: int) -> bool:
    """Return whether there are enough windows for so many lags, and no channel is constant."""
    return _is_enough(view, lags) and not view.pooled(lags).constant().any()


def _may_hold_outliers(view: DataView, lags: int) -> bool:
    if view.samples is None or not can_regress(view, lags):
        return False
    return _shows_outliers(view.pooled(lags), view.samples.screened(lags))


def _shows_outliers(pooled: Pooled, rows: Array) -> bool:
    """Return whether a sample of windows, `rows`, hints at outliers.

    This cheap screen looks for heavy tails in those windows, or for more variance in the whole data
    than they account for.
    """
    (mapping, errors), count = _watched(pooled), len(rows)
    squares = np.ascontiguousarray(mapping.T) @ rows.T
    squares -= (pooled.mean @ mapping)[:, None]
    squares *= squares
    power, of_errors = squares.mean(axis=1), squares[:errors]
    fourth = np.einsum("ij,ij->i", of_errors, of_errors) / count
    heavy = fourth > (3.3 + 30 / np.sqrt(count)) * power[:errors] ** 2
    signals = np.arange(len(power))
    hidden = power < np.where(signals < errors, 0.85, 0.3)
    # Changes are heavy-tailed in any runs that start far out, so only an overwhelming one counts.
    changes = signals >= errors + len(pooled.names.u)
    far = squares.max(axis=1) > np.where(changes, max(count / 5, FAR**2), (FAR - 1) ** 2)
    return bool(heavy.any() or (hidden | far).any())


def _watched(pooled: Pooled) -> tuple[Array, int]:
    """Return a map from a window to signals of unit variance, and how many of them are errors.

    The prediction errors come first. An outlier in a regressor pulls the fit towards itself and
    leaves no error, so the rest are the window's first input and each measurement's first change.
    """
    u, x, y = pooled.columns
    z, norms = np.hstack([x, y]), column_norms(pooled.factor)
    order, identity = np.concatenate([u.ravel(), z.ravel()]), np.eye(len(norms))
    factor = triangular(vstack((pooled.factor / norms)[:, order], NOISE_FLOOR * identity))
    last = np.arange(len(order) - z.shape[1], len(order))
    noisy = last[diagonal(factor)[last] > 10 * NOISE_FLOOR]
    to_errors = solve_upper(factor, identity[:, noisy])[np.argsort(order)] / norms[:, None]
    mapping = hstack(to_errors, identity[:, u[0]], identity[:, z[1]] - identity[:, z[0]])
    sizes = column_norms(pooled.factor @ mapping) / np.sqrt(pooled.samples)
    return mapping[:, sizes > 0] / sizes[sizes > 0], len(noisy)


def _find(view: DataView, logs: Logs, lags: int) -> Mask:
    """Return a mask, over the log's table, of the outliers that one pass finds."""
    measured = measured_channels(view.pooled(1))
    models = ArxModels(view.pooled(lags), measured.channels)
    residuals = Residuals(logs, models, measured.channels, lags)
    found = _far_from_the_rest(residuals)
    if not found.any():  # the regression can be trusted only once the gross outliers are gone
        found = _far_from_their_prediction(residuals)
    is_outlier = np.zeros((len(found), sum(logs.channels)), bool)
    is_outlier[:, residuals.columns] = found
    return is_outlier


@functools.cache
def _student() -> tuple[Array, Array, Array]:
    """Tabulate Student's t: degrees of freedom, scale, and share of samples in `_SHOULDER`.

    The scale is the standard deviation that the median absolute deviation would suggest.
    """
    from scipy.special import stdtr, stdtrit  # slow to import, and clean data never gets here

    degrees = np.geomspace(1000, 1.5, 100)
    unit = stdtrit(degrees, 0.75) / _GAUSSIAN_MAD
    below, within = (2 * stdtr(degrees, edge * unit) - 1 for edge in _SHOULDER)
    return degrees, unit, 1 - below / within


def _limit(sizes: Array) -> float:
    """Return the size past which a sample is an outlier, for Student's t with as heavy a tail."""
    from scipy.special import stdtrit

    (low, high), (degrees, unit, shares) = _SHOULDER, _student()
    shoulder = np.sum((low < sizes) & (sizes < high)) / max(int(np.sum(sizes < high)), 1)
    k = int(np.argmin(np.abs(shares - shoulder)))
    return max(FAR, -stdtrit(degrees[k], _FALSE_ALARMS / 2 / len(sizes)) / unit[k])


def _local_jumps(residuals: Residuals) -> Array:
    """Return how far each sample lies outside the range of its two neighbours."""
    padded = np.pad(
        np.where(residuals.known, residuals.signals, np.nan),
        ((1, 1), (0, 0)),
        constant_values=np.nan,
    )
    low, high = np.fmin(padded[:-2], padded[2:]), np.fmax(padded[:-2], padded[2:])
    return np.nan_to_num(padded[1:-1] - np.clip(padded[1:-1], low, high))


def _far_from_the_rest(residuals: Residuals) -> Mask:
    """Return a mask of the short bursts that lie far outside their channel's usual values.

    A burst stays if removing it would clearly raise the errors, since the plant then acted on it.
    """
    found = np.zeros_like(residuals.known)
    for k, (signal, known) in enumerate(zip(residuals.signals.T, residuals.known.T, strict=True)):
        low, middle, high = np.quantile(signal[known], [0.1, 0.5, 0.9])
        if high == low:
            continue
        sizes = np.abs(signal - middle) * known * _GAUSSIAN_DECILES / (high - low)
        beside = np.pad(sizes, 1)
        for start, stop in stretches(sizes > _limit(sizes[known])):
            sudden = 3 * max(beside[start], beside[stop + 1]) < sizes[start:stop].min()
            if stop - start <= LONGEST_BURST and sudden:
                rise = residuals.rise_without(start, k, signal[start:stop] - middle)
                found[start:stop, k] = rise < FAR**2
    return found


def _far_from_their_prediction(residuals: Residuals) -> Mask:
    """Return a mask of the samples whose correction would lower the errors far more than is usual.

    The correction must also explain more than that of any sample nearby.
    """
    g, h = residuals.slopes()
    lags, m = len(residuals.signature) - 1, g.shape[1] - residuals.errors.shape[1]
    seen = residuals.known & (h > 0)
    gains, changes = seen * g**2 / nonzero(h), g / nonzero(h)
    far = np.zeros_like(seen)
    for k in np.flatnonzero(seen.any(axis=0)):
        sizes = np.sqrt(gains[:, k])
        scale = np.median(sizes[seen[:, k]]) / _GAUSSIAN_MAD
        if scale > 1e-3:  # or else most are nil, as from a sensor that rarely ticks
            # What an outlier smears onto its neighbours is no sign of a heavy tail.
            apart = seen[:, k] & (_most_within(sizes, lags, lags) < scale * _SHOULDER[1])
            usual = np.maximum(scale, _local_scale(sizes))
            far[:, k] = sizes > usual * _limit(sizes[apart if apart.any() else seen[:, k]] / scale)
    # Beside a rig at rest, whose errors are next to nil, any ordinary error would seem an outlier.
    far &= gains > _SHOULDER[0] ** 2
    # An input's outlier is a spike: not the edge of a step, nor made stranger by its correction.
    u, change = residuals.signals[:, :m], changes[:, :m]
    slow = np.sum(u[1:] * u[:-1], axis=0) > 0.5 * np.sum(u**2, axis=0)
    far[:, :m] &= np.where(slow, _local_jumps(residuals)[:, :m], u) * change > 0.4 * change**2
    # A kick to the plant explains one error and nothing else; an outlier must do as well.
    kicks = _most_within(np.sum(residuals.errors**2, axis=1), 0, lags)
    rivals = _most_within((gains * far).max(axis=1), lags, lags)
    return far & (
        gains >= np.maximum(0.97 * kicks - 3 * residuals.errors.shape[1], rivals)[:, None]
    )


def _local_scale(sizes: Array) -> Array:
    """Return a low estimate of the noise near each row, since a rig is noisier in motion."""
    blocks = np.pad(sizes, (0, -len(sizes) % _NEARBY_ROWS), mode="symmetric").reshape(
        -1, _NEARBY_ROWS
    )
    return np.repeat(_most_within(np.median(blocks, axis=1), 1, 1), _NEARBY_ROWS)[: len(sizes)]


def _most_within(values: Array, before: int, after: int) -> Array:
    """Return the running maximum from `before` rows back to `after` rows ahead."""
    return sliding_window_view(np.pad(values, (before, after)), before + after + 1).max(axis=1)


def with_noise_on_derived(view: DataView, steps: int) -> DataView:
    """Return the view with dither on each output that is derived from the others, if any is.

    `steps` is the length of windows that have been read already.
    """
    if view.samples is None or view.p < 2 or view.count(steps) < 10 * steps * view.p:
        return view
    pooled = view.pooled(steps)
    if pooled.constant().any():
        return view
    pooled, n = pooled.last(min(steps, _PAST)), view.n
    u, x, y = pooled.columns
    kept = [k - n for k in measured_channels(pooled).channels.measured if k >= n]
    sizes, std = np.zeros(view.p), pooled.std()[y[-1]]
    for k in kept[1:]:
        own, others = pooled.take(y[-1, [k]]), y[-1, kept[: kept.index(k)]]
        error = unexplained_share(own, pooled.take(u, x[:-1], y[:-1]))[0]
        left = unexplained_share(own, pooled.take(y[:-1], others))[0]
        sizes[k] = _TRACE * error * std[k] * (NOISE_FLOOR < _DETERMINED * error > left)
    if not sizes.any() or (logs := view.samples.logs()) is None:
        return view
    table = logs.table()
    table[:, -len(sizes) :] += sizes * np.random.default_rng(0).uniform(
        -1, 1, (len(table), len(sizes))
    )
    return view.of_logs(logs.with_table(table))
