"""Supply the past of a log that begins at, or just before, its first step.

A fit gives each run an unknown initial state. If a log begins at a step, the response to that state
cannot be told from the response to the step, and the gain is undetermined. The option `rest` says
that the plant was at rest under a known input. `with_rest` then puts rows before each run that show
this. They are as like the log's own as it can make them:

- Their level is that of the run's first rows, extrapolated back to the first move of an input.
- They have the log's noise and its sensors' resolution, so that they neither pass for a stuck
  sensor nor lower the fitted noise.
- They last as long as the measurements stay correlated, which is about one time constant. Fewer
  would not show that the plant had stopped moving, and more would overstate what is known.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._support import checks
from .._support.text import named
from .._support.types import Array, Indices, Mask
from ..errors import InputError
from ..lti.linalg import column_norms, nonzero
from .logs import Logs, decimated
from .names import Names

_STILL = 0.01  # the share of its largest move within which an input counts as at rest
_FEWEST_ROWS = 10  # the fewest rows at rest, after decimation
_LONGEST_SHARE = 1 / 3  # the most rows that are added, as a share of the run's own
_LAGS, _ROWS_PER_COEFFICIENT, _MOST_ROWS = 8, 5, 20_000  # of the ARX fit that measures the noise
_FAR = 4.0  # standard deviations past which an error of that fit is taken for an outlier
_CONFIDENCE = 1.5  # the half-width of the level's confidence intervals, in standard errors


class AddedRows(NamedTuple):
    """The rows at rest that were put before each record, at the log's own rate."""

    starts: Indices  # where they begin, with the lengthened records end to end
    counts: Indices
    gain_errors: Array  # (measurements, m): the steady gains' standard errors due to their levels

    def logged(self, rows: Indices) -> Indices:
        """Return the numbers that these rows of the lengthened records have in the user's log."""
        own = np.searchsorted(self.starts, rows, "right") - 1
        earlier = (np.cumsum(self.counts) - self.counts)[own]
        return np.asarray(rows - earlier - np.minimum(rows - self.starts[own], self.counts[own]))


class Rested(NamedTuple):
    """Logs with rows at rest before their runs."""

    logs: Logs
    added: AddedRows | None  # None if no record got any
    notes: list[str]


def rest_inputs(rest: Any, names: Names) -> Array:
    """Return the option `rest` as a value for each input, with NaN for "its first value"."""
    if not names.u:
        raise InputError("rest is the input before each run, but the data has no inputs.")
    if isinstance(rest, bool | np.bool_):
        raise InputError(f"rest is the input before each run, such as 0; found {rest}.")
    if isinstance(rest, list | tuple):
        rest = [np.nan if value is None else value for value in rest]
    values = checks.real_array("rest", rest).ravel()
    if len(values) not in (1, len(names.u)) or np.isinf(values).any():
        raise InputError(
            f"rest must be one finite value, or one for each of the inputs {named(names.u)}; "
            f"found {values.tolist()}."
        )
    return np.broadcast_to(values, len(names.u))


def with_rest(
    logs: Logs, names: Names, rest: Any, begins: Mask, factor: int = 1, targets: bool = False
) -> Rested:
    """Put rows at rest under the input `rest` before each record that `begins` a run.

    The rows come in whole blocks of the decimation `factor`, and their block means have the noise
    of the log's. If x holds a filter's `targets`, it is left blank in them.
    """
    inputs, (m, n, _) = rest_inputs(rest, names), logs.channels
    table, sensed = logs.table(), slice(m + n * targets, None)
    sensors = logs.without_states() if targets else logs
    noise = _noise(sensors)
    coarse = _noise(decimated(sensors, factor)) * factor**0.5 if factor > 1 else noise
    resolution = [_resolution(column) for column in table[:_MOST_ROWS, sensed].T]
    rng = np.random.default_rng(0)
    records = np.split(table, np.cumsum(logs.record_lengths)[:-1])
    added, said, is_late = np.zeros(len(records), np.int64), list[str](), ~begins
    level_errors = np.zeros((len(records), len(noise)))
    for k in np.flatnonzero(begins):
        u, z = records[k][:, :m], records[k][:, sensed]
        start = int(np.argmax(known := ~np.isnan(z).any(axis=1) & ~np.isnan(u).any(axis=1)))
        before = np.where(np.isnan(inputs), u[start], inputs)
        moves = np.nan_to_num(np.abs(u - before)) * ~np.isnan(inputs)
        is_moving = np.append((moves > _STILL * moves.max(axis=0)).any(axis=1)[:-1], True)
        if (step := int(is_moving.argmax())) < start or not known.any():
            is_late[k] = True
            continue
        wanted = max(_correlation_time(z[step : step + factor * _MOST_ROWS]), _FEWEST_ROWS * factor)
        count = min(wanted - (step - start), int(_LONGEST_SHARE * len(z)))
        if count <= 0:
            continue
        added[k] = factor * -(-count // factor)
        rows = np.full((added[k] + start, table.shape[1]), np.nan)
        levels = [_level(one, step, std) for one, std in zip(z.T, noise, strict=True)]
        rows[:, :m], level_errors[k] = before, np.array(levels)[:, 1]
        rows[:, sensed] = np.transpose(
            [
                _readings(*one, len(rows), rng)
                for one in zip(np.array(levels)[:, 0], coarse, resolution, z[start], strict=True)
            ]
        )
        records[k] = np.vstack([rows, records[k][start:]])
        said = said or [
            *(f"{name} = {value:.6g}" for name, value in zip(names.u, before, strict=True)),
            *(
                f"{name} = {level:.5g} +/- {error:.2g}"
                for name, (level, error) in zip(sum(names, ())[sensed], levels, strict=True)
            ),
        ]
    notes = _notes(said, added, is_late)
    if not added.any():
        return Rested(logs, None, notes)
    lengths = logs.record_lengths + added
    logs = logs._replace(record_lengths=lengths).with_table(np.vstack(records))
    starts = np.cumsum(lengths) - lengths
    errors = _gain_errors(logs.signals[0], starts, added, level_errors)
    return Rested(logs, AddedRows(starts, added, errors), notes)


def _gain_errors(u: Array, starts: Indices, counts: Indices, level_errors: Array) -> Array:
    """Return the standard errors of the steady gains that are due to the estimated levels.

    All the rows that are added to a run share the error of its level, so a fit takes that error
    for signal. It moves the gains as it would move a regression of the measurements on the inputs
    u. After one step, that is the error divided by the step's size.
    """
    centred = np.nan_to_num(u - np.nanmean(u, axis=0))
    sizes = nonzero(column_norms(centred))
    centred /= sizes
    leverage = np.linalg.lstsq(centred.T @ centred, centred[starts].T * counts)[0].T / sizes
    return np.asarray(np.sqrt(level_errors.T**2 @ leverage**2))


def _notes(values: list[str], added: Indices, is_late: Mask) -> list[str]:
    """Return notes on what was added, and where nothing could be. `values` are the first run's."""
    notes = []
    if added.any():
        runs = f"{np.count_nonzero(added):,} run(s), the first"
        notes.append(
            f"{added.sum():,} made-up rows at rest were put before "
            f"{'the log' if len(added) == 1 else runs} with {named(values, 8)}. They have the "
            "log's own noise."
        )
    elif not is_late.all():
        notes.append("rest was not needed: the log itself begins with enough rows at rest.")
    if is_late.any():
        notes.append(
            f"rest was not applied to {is_late.sum():,} of {len(added):,} part(s) of the log, "
            "because a gap, a blank or the span separates them from the start of their run."
        )
    return notes


def _noise(logs: Logs) -> Array:
    """Return, for each measurement, the white noise that is as hard to predict as the log is.

    An ARX fit a(q) y = b(q) u + e is made to each. White noise of standard deviation s on y gives
    errors e of standard deviation s |a|, which is solved for s.
    """
    table, m = logs.table()[:_MOST_ROWS], logs.channels[0]
    noise = np.zeros(table.shape[1] - m)
    lags = next(
        (
            lags
            for lags in range(_LAGS, 0, -1)
            if logs.window_count(lags) >= _ROWS_PER_COEFFICIENT * (lags * (1 + m) + 1)
        ),
        0,
    )
    for k in range(len(noise) if lags else 0):
        # The last input of each record is NaN, so no window that is kept spans two records.
        windows = sliding_window_view(table[:, [*range(m), m + k]], lags + 1, axis=0)
        rows = np.column_stack([windows[:, :m, :-1].reshape(len(windows), -1), windows[:, m]])
        rows = rows[~np.isnan(rows).any(axis=1)]
        for _ in range(3 if len(rows) > rows.shape[1] else 0):
            scaled = (rows - rows.mean(axis=0)) / (scale := rows.std(axis=0) + 1e-300)
            scale[-lags - 1 :] /= (unit := scale[-1])
            weights, _, rank, _ = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])
            errors = scaled[:, -1] - scaled[:, :-1] @ weights
            std = np.sqrt(errors @ errors / max(len(rows) - rank - 1, 1))
            own = weights[-lags:] / np.maximum(scale[-lags - 1 : -1], 1e-150)
            noise[k] = unit * std / np.sqrt(1 + own @ own)
            rows = rows[np.abs(errors) <= _FAR * std]
    return noise


def _resolution(values: Array) -> float:
    """Return the least difference between a sensor's readings, or 0 if they are not on a grid."""
    steps = np.diff(np.unique(values[~np.isnan(values)]))
    is_grid = len(steps) > 2 and np.median(steps) < 1.5 * steps.min()
    return float(np.median(steps)) if is_grid else 0.0


def _correlation_time(z: Array) -> int:
    """Return the first lag by which every column's autocorrelation has fallen to zero."""
    known = ~np.isnan(z)
    centred = np.where(known, z - np.nansum(z, axis=0) / np.maximum(known.sum(axis=0), 1), 0.0)
    power = np.abs(np.fft.rfft(centred, 2 * len(z), axis=0)) ** 2
    return int((np.fft.irfft(power, axis=0)[: len(z)] <= 0).argmax(axis=0).max())


def _level(values: Array, step: int, noise: float) -> tuple[float, float]:
    """Return the value at which a measurement rested until row `step`, and its standard error.

    A constant, followed from `step` on by a cubic, is fitted to ever more rows for as long as the
    constant's confidence intervals intersect. That is the ICI rule for a local polynomial's
    bandwidth (Goldenshluger and Nemirovski, 1997). The last two fits that pass are already biased
    by about their standard error, so the one before them is taken.
    """
    rows = np.flatnonzero(~np.isnan(values))
    still = values[rows[rows <= step]]
    still = still[np.abs(still - np.sort(still)[len(still) // 2]) <= 2 * _FAR * noise]
    fits = [(float(still.mean()), noise / len(still) ** 0.5)]
    low, high = fits[0][0] + 2 * _CONFIDENCE * fits[0][1] * np.array([-1, 1])
    later, count = rows[rows > step], 4
    while count <= min(len(later), _MOST_ROWS):
        since = np.append(np.zeros(len(still)), later[:count] - step) / count
        weights = np.linalg.pinv(np.vander(since, 4, increasing=True))[0]
        found = float(weights @ np.append(still, values[later[:count]]))
        error = noise * float(np.linalg.norm(weights))
        low, high = max(low, found - _CONFIDENCE * error), min(high, found + _CONFIDENCE * error)
        if low > high:
            break
        fits.append((float(np.clip(found, low, high)), error))
        count = int(1.5 * count)
    return fits[max(len(fits) - 3, 0)]


def _readings(
    level: float, noise: float, resolution: float, first: float, count: int, rng: Any
) -> Array:
    """Return `count` readings of a sensor at rest, on its grid through the reading `first`."""
    draws = rng.standard_normal(count)
    if count > 3:  # a trend that chance gave the noise would pass for the plant's motion
        trends = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 3))[0]
        draws -= trends @ (trends.T @ draws)
    values = level + draws * np.sqrt(max(noise**2 - resolution**2 / 12, 0.0))
    return first + resolution * np.round((values - first) / resolution) if resolution else values
