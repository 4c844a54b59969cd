"""Checks for faults of the logging, each with the log as it would be without the fault.

They find marks for missing samples, wrapped angles, stuck sensors and measurements that rest on a
limit; inputs that were logged late, so that the plant seems to respond before it is driven; and
measurements that were smoothed or interpolated, so that the log hides their noise.

This module also words the notes on what the fit has set apart: outliers, disturbances, and each
run's own offsets and noise.
"""

import math

import numpy as np

from ..._support.text import listing, told_apart
from ..._support.types import Array, Indices
from ...data.logs import stretches
from ...data.preparation import TURNS, blanked, full_turn, shifted, unwrapped
from ...data.summary import Pooled
from ...fitting.dynamics import Disturbance
from ...fitting.regressions import Dependence, dependence, unexplained_share
from ...lti.linalg import nonzero, orthonormal_basis
from ..detrending import Levels
from ..outliers import Cleaned
from .dataset import Concern, Dataset

# --- Stuck sensors
_FROZEN_STEPS = 10  # repeats in a row that a sensor which rarely repeats does not reach by chance
# An input's move, in standard deviations, that must show. Friction may hold the plant against less.
_CLEAR_MOVE = 0.5

# --- Measurements that rest on a limit
# A reading is at a limit if it is within so many standard deviations of the noise from the extreme,
# which is itself about three beyond the limit.
_BESIDE_EXTREME = 6.0
_TOUCHING = 3.0  # a reading within so many times that distance may have touched the limit
_SHORTEST_STAY = 3  # the fewest rows of a stay at a limit, and the rows about an arrival that count
_LEAST_STAYED = 0.01  # the least share of the rows in such stays
# An arrival is abrupt if it is mispredicted so many times as badly as the approach to it. By chance
# the median of two arrivals passes that about once in a thousand.
_ABRUPT = 4.0

# --- Shifted inputs
_MOST_SHIFT = 4  # the most rows by which inputs may be late, as from a logger's buffer
# Past samples used to predict an input, and samples of both past and future used to count states.
_PAST, _SPAN = 4, 8
# Two p-values: a link is sure under the first, and absent over the second.
_CERTAIN, _UNLINKED = 1e-8, 1e-3
# An input is pure feedback if the measurements leave under this share of its standard deviation.
_BARE_FEEDBACK = 0.15
# Differences in the score of `_simplest` that count as a clear saving of states, and as a tie.
_FEWER_STATES, _AS_FEW = math.log(2.5), math.log(1.5)

# --- Smoothed measurements
# The share of rows on straight lines that shows interpolation. Noise past the tolerance leaves at
# most a sixth so.
_STRAIGHT = 0.4
# How far rounding can bend a line, in last digits; and how many times larger the prediction errors
# must be.
_TOLERANCE, _NOISY = 2.5, 5.0
# The share of a signal's bends that the next row must undo for its sensor to count as coarse.
# Rounding a steady slope undoes at least half of them, and interpolation next to none.
_UNDONE = 0.15
# The frequencies searched for a filter's dip in the noise spectrum, and a depth (median over
# minimum) that is past the plant's own roll-off there.
_BAND, _DIP = np.linspace(np.pi / 3, np.pi, 200), 30.0
_FEWEST_ROWS = 200  # the shortest log that is checked for smoothing
_RAW = "Record the raw signal, as the controller will read it."

_REJECTED = "Set points (track=, --track) reject such a load."


def rows_text(data: Dataset, rows: Indices, stride: int | None = None) -> str:
    """Return the rows in words, counted from 0 at the log's own rate with runs end to end.

    Each stands for `stride` rows at that rate, or by default for a block of the decimation.
    """
    rows, added = rows * (stride or data.view.decimation), data.view.added
    return f"row{'s' * (len(rows) > 1)} {listing(added.logged(rows) if added else rows)}"


def outliers(data: Dataset, cleaned: Cleaned) -> list[Concern]:
    """Return a note for each channel from which outliers were left out."""
    if cleaned.is_outlier is None or cleaned.values is None:
        return []
    rows, columns = np.nonzero(cleaned.is_outlier)
    return [
        Concern(
            "outliers",
            f"{np.sum(columns == k):,} outlier(s) of {data.labels[k]!r} were left out: "
            f"{listing(cleaned.values[columns == k])} in "
            f"{rows_text(data, rows[columns == k], cleaned.stride)}.",
            "Check the sensor and its wiring.",
        )
        for k in np.unique(columns)
    ]


def sentinel(data: Dataset) -> Concern | None:
    """Find a mark for missing samples: one repeated value, far from all its channel's others."""
    for name, signal in zip(data.labels, data.table.T, strict=True):
        for value in (np.nanmin(signal), np.nanmax(signal)):
            rows = np.flatnonzero(signal == value)
            rest = signal[(signal != value) & ~np.isnan(signal)]
            if (
                1 < len(rows) < len(rest)
                and len(np.unique(rest)) > 2
                and np.abs(rest - value).min() > 2 * np.ptp(rest)
            ):
                message = (
                    f"{name!r} is {value:.10g} in {rows_text(data, rows)}, far from its other "
                    "values: that looks like a mark for a missing sample."
                )
                change = {"missing": float(value)}
                assert data.logs is not None
                return Concern(
                    "sentinel",
                    message,
                    "Blank those samples.",
                    (change,),
                    blanked(data.logs, np.array([value])),
                )
    return None


def angle_wrap(data: Dataset) -> Concern | None:
    """Find wrapped angles: jumps across a channel's range that are ordinary steps less a turn."""
    assert data.logs is not None
    m, within = data.view.m, np.diff(data.logs.record_numbers()) == 0
    periods: dict[str, float] = {}
    for name, signal in zip(data.labels[m:], data.table.T[m:], strict=True):
        steps, span = np.nan_to_num(np.diff(signal)) * within, np.nanmax(signal) - np.nanmin(signal)
        if (period := _period(signal, steps, span)) is not None:
            periods[name], rows = period, np.flatnonzero(np.abs(steps) > span / 2) + 1
            message = f"{name!r} wraps around: it jumps by {period:.6g} in {rows_text(data, rows)}."
    if not periods:
        return None

    turns = {k: periods[name] for k, name in enumerate(data.labels) if name in periods}
    usual_turns = all(period in TURNS for period in periods.values())
    change = {"unwrap": ",".join(periods) if usual_turns else periods}
    return Concern("angle-wrap", message, "Unwrap it.", (change,), unwrapped(data.logs, turns))


def _period(signal: Array, steps: Array, span: float) -> float | None:
    """Return the period at which a signal wraps, or None if it does not."""
    if not (jumps := np.abs(steps) > span / 2).any() or jumps.all():
        return None
    turn, usual = full_turn(signal), np.abs(steps[~jumps]).max()
    period = turn if turn and span > 0.9 * turn else 2.0 ** round(math.log2(span))
    if min(abs(np.nanmin(signal) / period - start) for start in (0, -0.5)) > 0.05:
        return None  # angles and counters run from 0, or from half a turn below it
    if 0 < usual < 0.3 * span and np.abs(np.abs(steps[jumps]) - period).max() < min(
        2 * usual, 0.3 * span
    ):
        return period if jumps.mean() < 0.2 else None
    # A fast angle has jumps of every size, but it fills a turn right up to both of its ends.
    ends = np.histogram(signal[~np.isnan(signal)], 20)[0][[0, -1]]
    fills = period in TURNS and abs(span / period - 1) < 0.02
    fills &= ends.min() > max(0.003 * len(signal), 3)
    return period if fills else None


def _answer_time(data: Dataset, longest: int) -> int:
    """Return the steps that a sensor is allowed for responding to a move of the inputs."""
    return longest // 2 + max(data.timing.delays, default=0)


def stuck_sensor(data: Dataset) -> Concern | None:
    """Find a channel that rarely repeats, but stays frozen long after the inputs have moved."""
    assert data.logs is not None
    m, table = data.view.m, data.table.copy()
    steps = np.diff(table, axis=0)
    steps[np.isnan(table[:-1, :m]).any(axis=1)] = np.nan
    inputs = table[:, :m] / nonzero(np.nanstd(table[:, :m], axis=0))
    longest = min(data.view.T, max(_FROZEN_STEPS, data.view.n + 1))
    for k in range(m, table.shape[1]) if longest > data.view.n else ():  # n steps may show nothing
        repeats, frozen = steps[:, k] == 0, np.zeros(len(table), bool)
        lively = np.ones(len(repeats), bool)
        for start, stop in stretches(repeats):
            if stop - start >= longest:
                lively[start:stop] = False
                ignored = inputs[start : max(stop - _answer_time(data, longest), start) + 1]
                frozen[start + 1 : stop + 1] = np.any(np.ptp(ignored, axis=0) > _CLEAR_MOVE)
        if frozen.mean() > 0.01 and np.sum(repeats & lively) < 0.07 * lively.sum():
            table[frozen, k] = np.nan
            message = (
                f"The sensor {data.labels[k]!r} is stuck for about {frozen.mean():.0%} of the "
                f"data, from {rows_text(data, stretches(frozen)[:, 0])} on."
            )
            remedy = "Mend the sensor, and blank those samples or avoid them with span= (--span)."
            sound, mended = stretches(~frozen), data.logs.with_table(table)
            longest_sound = sound[np.ptp(sound, axis=1).argmax()] - [0, 1]
            return Concern(
                "stuck-sensor", message, remedy, (), mended, recurs=True, sound=(longest_sound,)
            )
    return None


def resting_on_limit(data: Dataset) -> Concern | None:
    """Find a measurement that runs into an end stop, or the end of its sensor's range, and stays.

    A linear plant under a steady input also rests at its extreme, but it slows down on the way, as
    the ARX fit predicts. At a limit it stops short of the prediction.
    """
    assert data.logs is not None
    table, found = data.table.copy(), list[str]()
    for k in range(data.view.m, table.shape[1]):
        signal, rows, levels = data.table[:, k], np.zeros(len(table), bool), []
        for sign in (-1, 1):
            if len(stays := _stays_at_top(sign * signal)) > 1 and _arrives_abruptly(data, stays):
                own = np.concatenate([np.arange(start, stop) for start, stop in stays])
                rows[own] = True
                digits = 2 - math.floor(math.log10(np.nanstd(signal)))
                levels.append(f"{round(float(np.median(signal[own])), digits) + 0.0:.12g}")
        if levels:
            # A brief touch of either end breaks the plant's motion too, if only between two rows.
            gaps = np.minimum(signal - np.nanmin(signal), np.nanmax(signal) - signal)
            table[gaps <= _TOUCHING * _band(signal), data.view.m :] = np.nan
            found.append(
                f"{data.labels[k]!r} rests on a limit, at about {' and '.join(levels)}, in "
                f"{rows.mean():.0%} of the log."
            )
    if not found:
        return None
    message = (
        f"{' '.join(found)} There it does not follow the inputs, as at an end stop or at the end "
        "of a sensor's range."
    )
    remedy = "Blank those rows, or record with an input that keeps clear of the limit."
    sound = stretches(~np.isnan(table[:, -1]))
    longest = tuple(sound[np.argsort(np.ptp(sound, axis=1))[-1:]] - [0, 1])
    return Concern("at-limit", message, remedy, (), data.logs.with_table(table), sound=longest)


def _band(signal: Array) -> float:
    """Return the distance from a signal's extreme within which noise can put a reading at it."""
    bends = np.abs(np.diff(signal, 3))
    bends = bends[~np.isnan(bends)]
    # The third differences of white noise have a median size of 3 standard deviations.
    return _BESIDE_EXTREME * float(np.median(bends)) / 3 if len(bends) else 0.0


def _stays_at_top(signal: Array) -> Indices:
    """Return the start and stop of each stay at the signal's largest value; none if they are few.

    A stay that begins with a jump larger than the signal's other moves is a fault of the sensor.
    """
    none, band, depth = np.zeros((0, 2), np.int64), _band(signal), np.nanmax(signal) - signal
    stays = stretches(is_near := depth <= band)
    stays = stays[(np.ptp(stays, axis=1) >= _SHORTEST_STAY) & (stays[:, 0] > 0)]
    # A signal that only turns round at its extreme is as often a little under it.
    is_piled = is_near.sum() > 2 * np.sum((depth > band) & (depth <= 2 * band))
    if np.ptp(stays, axis=1).sum() < _LEAST_STAYED * len(signal) or not is_piled:
        return none
    moves = np.nan_to_num(np.abs(np.diff(signal)))
    usual = moves[~is_near[1:] & ~is_near[:-1]].max(initial=0.0)
    return stays if np.median(moves[stays[:, 0] - 1]) <= usual else none


def _arrives_abruptly(data: Dataset, stays: Indices) -> bool:
    """Return whether the ARX fit predicts the first rows of these stays far worse than the others.

    The others are the rows just before each stay, and the log's usual row.
    """
    residuals = data.lined_up.residuals
    if len(residuals.valid) != len(data.table) or data.high_order.noise_free:
        return False
    sizes = np.linalg.norm(residuals.errors, axis=1)
    rows = stays[:, :1] + np.arange(-_SHORTEST_STAY, _SHORTEST_STAY)
    rows = rows[(rows[:, 0] >= 0) & residuals.valid[rows].all(axis=1)]
    before, after = (one.max(axis=1) for one in np.hsplit(sizes[rows], 2))
    usual = 2 * np.median(sizes[residuals.valid])  # about the largest of a few usual errors
    return len(rows) > 1 and bool(np.median(after / np.maximum(before, usual)) > _ABRUPT)


def shifted_inputs(data: Dataset) -> Concern | None:
    """Find inputs that were logged some rows late, so that their effect seems to precede them."""
    assert data.logs is not None
    pooled = data.distant
    if not data.view.m or (most := min(_MOST_SHIFT, len(pooled.columns.u) - 2)) < 1:
        return None
    tests = [_foretold] + [_drives_the_state] * bool(data.view.n)
    t = len(pooled.columns.u) - 1 - most
    u, x, y = pooled.columns
    if unexplained_share(pooled.take(u[t]), pooled.take(x[t], y[t])).min() < _BARE_FEEDBACK:
        return None  # a later input then only echoes the next measurement
    found = (k for test in tests for k in range(1, most + 1) if test(pooled, t, k))
    rows = next(found, 0)
    # Shifting a long delay out of the window would save states too, so it must stay within.
    delays = [delay for delay in data.high_order.delays if delay is not None]
    if not rows and delays and max(delays) + most < _SPAN:
        rows = _simplest(pooled, most)
    if not rows:
        return None
    message = (
        f"The inputs look shifted: the measurements answer them {rows} row(s) sooner than they "
        "can. The inputs are logged late, or the plant has direct feedthrough; but feedback with "
        "little excitation can look the same."
    )
    change = {"shift": data.logs.shift + rows * data.logs.decimation}
    remedy = "Log each measurement, and then the input that follows it."
    return Concern("shift", message, remedy, (change,), shifted(data.logs, rows), doubtful=True)


def _drives_the_state(pooled: Pooled, t: int, k: int) -> bool:
    """Return whether the input k rows on explains the next state, and no earlier one adds to it."""
    u, x, _ = pooled.columns
    following, late, earlier = pooled.take(x[t + 1]), u[t + k], u[: t + k]
    own = dependence(following, pooled.take(late), pooled.take(x[t], earlier), pooled.samples)
    rest = dependence(following, pooled.take(earlier), pooled.take(x[t], late), pooled.samples)
    return own.p_value < _CERTAIN and rest.p_value > _UNLINKED


def _foretold(pooled: Pooled, t: int, k: int) -> bool:
    """Return whether the measurements predict the input k - 1 rows on, but not the one after.

    In open loop, that happens only if the inputs were logged late.
    """
    u, x, y = pooled.columns
    recent = slice(max(t - _PAST, 0), t + 1)
    sensed = pooled.take((x if x.size else y)[recent])  # y alone would be feedthrough, not a shift

    def link(ahead: int) -> Dependence:
        inputs, earlier = pooled.take(u[t + ahead]), pooled.take(u[: t + ahead])
        return dependence(inputs, sensed, earlier, pooled.samples)

    if (before := link(k - 1)).p_value > _CERTAIN:
        return False
    after = link(k)
    return after.p_value > _UNLINKED and before.strength > 10 * after.strength


def _simplest(pooled: Pooled, most: int) -> int:
    """Return the shift that leaves the inputs and measurements with clearly fewer states, or 0.

    Under feedback either order in time fits, but one that runs backwards needs a state for each
    row. States show as canonical correlations between the past and the future. A shift of one row
    cannot be seen.
    """
    u, x, y = pooled.columns
    span = min(_SPAN, (len(u) - most) // 2)
    if span < _PAST or x.size:
        return 0
    sizes = []
    for k in range(most + 1):
        past, future = (
            orthonormal_basis(pooled.take(u[t + k : t + k + span], y[t : t + span]))
            for t in (0, span)
        )
        correlations = np.linalg.svd(past.T @ future, compute_uv=False)
        statistics = -pooled.samples * np.log(np.maximum(1 - correlations**2, 1e-12))
        sizes.append(np.sum(np.log(np.maximum(statistics / (4 * len(statistics)), 1))))
    fewest = np.flatnonzero(sizes < min(sizes) + _AS_FEW)
    # The true order in time ties with the one a row before it, so a lone dip is chance.
    if sizes[0] < min(sizes) + _FEWER_STATES or (len(fewest) < 2 and fewest[0] < most):
        return 0
    return int(fewest[:2].max())


def filtered_or_shifted(data: Dataset) -> Concern | None:
    """Find a measurement that was interpolated or filtered, or else shifted inputs.

    They are checked together because a centred filter also makes the measurements respond too soon,
    and no shift mends that.
    """
    if len(data.table) < _FEWEST_ROWS or data.high_order.noise_free:
        return shifted_inputs(data)
    if concern := _interpolated(data):
        return concern
    shift, name = shifted_inputs(data), _smoothed(data)
    if name is None:
        return shift
    if shift or data.timing.D is not None:
        message = (
            f"{name!r} was filtered after it was measured: it has almost no noise at some "
            "frequencies, and answers the inputs sooner than it can. The real sensor's noise would "
            "shake the input."
        )
        return Concern("smoothed", message, _RAW, recurs=True)
    message = (
        f"{name!r} looks filtered: it has almost no noise at some frequencies. The controller must "
        "read it through the same filter, or the sensor's noise may shake the input."
    )
    return Concern("smoothed", message, _RAW)


def filled_in(data: Dataset) -> list[Concern]:
    """Find a slow sensor whose rows were filled in when the log was resampled.

    It is no concern if decimation has taken the grid back to the sensor's own rate.
    """
    return [
        Concern(
            "filled-in",
            f"{name!r} was measured only every {period:.3g}, and the rows between were filled in. "
            "The controller would be designed for readings that it will not get.",
            "Resample at that sensor's rate.",
            ({"resample": "auto"},),
        )
        for name, period in data.view.filled
        if period > 1.5 * data.view.step
    ][:1]


def _interpolated(data: Dataset) -> Concern | None:
    """Find a measurement that runs in straight lines over much of the log."""
    (kept, _, std), m = data.high_order.measured.channels, data.view.m
    errors = np.sqrt(data.high_order.regression.covariance.diagonal()) * std[m:]
    logs = (
        data.disturbed and data.disturbed.samples and data.disturbed.samples.logs(len(data.table))
    )
    table = logs.table() if logs else data.table
    for column, error in zip(m + kept, errors, strict=True):
        signal = table[:, column]
        slopes, tolerance = np.diff(signal), _TOLERANCE * _resolution(signal)
        share = np.mean((np.abs(np.diff(slopes)) <= tolerance) & (slopes[1:] != 0))
        if share > _STRAIGHT and error > _NOISY * tolerance and not _is_coarse(slopes, tolerance):
            message = (
                f"{data.labels[column]!r} runs in straight lines over {share:.0%} of the log, as "
                "when a historian keeps few points and interpolates. That hides the sensor's "
                "noise, which would shake the input."
            )
            return Concern("smoothed", message, _RAW, recurs=True)
    return None


def _is_coarse(slopes: Array, tolerance: float) -> bool:
    """Return whether a signal's straight stretches come from the steps of its sensor.

    A quiet signal that climbs by 2.3 steps a row reads as 2, 2, 3, 2, 2, 3: it is often straight,
    but the next row undoes each bend. An interpolated line keeps its new slope after a bend.
    """
    bends = np.diff(slopes)
    sizes, sums = np.abs(bends), np.abs(bends[:-1] + bends[1:])
    is_bent = sizes[:-1] > tolerance
    # A calibration curve makes the steps a little uneven.
    is_undone = is_bent & (sizes[1:] > tolerance) & (sums < sizes[:-1] / 10 + tolerance)
    return bool(is_undone.sum() > _UNDONE * is_bent.sum())


def _resolution(signal: Array) -> float:
    """Return the size of the last decimal that was printed, or else that of single precision."""
    known = signal[~np.isnan(signal)][:1000]
    least = 1.2e-7 * np.abs(known).max(initial=0.0)
    digits = (10.0**-k for k in range(12) if np.allclose(known, known.round(k), 0, 1e-3 * 10.0**-k))
    return max(next(digits, 0.0), least)


def _smoothed(data: Dataset) -> str | None:
    """Return the name of a measurement whose noise spectrum has a deep dip, or None.

    White sensor noise would put a floor under the spectrum of what the inputs do not explain.
    """
    (measured, models), m = data.regressions, data.view.m
    regression = models.with_lags(models.lags)
    own = regression.by_lag(m)[:, :, m:]
    delays = np.exp(-1j * np.outer(_BAND, np.arange(1, len(own) + 1)))
    shaping = np.linalg.inv(np.eye(models.q) - np.tensordot(delays, own, 1))
    spectra = np.sum(np.abs(shaping @ np.linalg.cholesky(regression.covariance)) ** 2, axis=2)
    dips = np.median(spectra, axis=0) / spectra.min(axis=0)
    return data.labels[m + measured.channels.measured[dips.argmax()]] if dips.max() > _DIP else None


def disturbance(data: Dataset, found: Disturbance) -> Concern:
    """Return the note on a disturbance that was fitted apart from the plant."""
    dt, code, remedy = data.view.dt, "disturbance", _REJECTED
    if found.period:
        seconds = f" ({found.period * dt:.4g} s, {1 / (found.period * dt):.4g} Hz)" if dt else ""
        kind = "rough" if found.wanders else "steady"
        doing = f"a {kind} cycle with a period of {found.period:.3g} samples{seconds}"
        remedy = "If it is hum in the sensor, shield or filter that."
    elif found.jumps:
        doing = f"a load that steps near {rows_text(data, np.array(found.jumps))}"
    elif found.wanders:
        doing = "a load that wanders slowly"
    else:
        code, doing = "drift", "a slow drift"
        remedy = "Let the rig and the sensor warm up."
    message = (
        f"A disturbance shows in {found.channel!r}: {doing}. No input moves it, so it was fitted "
        "apart from the plant."
    )
    return Concern(code, message, remedy)


def run_levels(data: Dataset, found: Levels) -> list[Concern]:
    """Return the notes on runs that were given their own offsets or weights."""
    view, concerns = data.view, []
    if found.offsets:
        _, x, y = (pooled := view.pooled(1)).columns
        gaps = np.ptp(found.levels, axis=0)
        k = view.m + int(np.argmax(gaps[view.m :] / pooled.std()[np.append(x[0], y[0])]))
        ends = (view.runs_text([int(pick(found.levels[:, k]))]) for pick in (np.argmin, np.argmax))
        message = (
            "The runs have offsets of their own, as from a load or a sensor's zero, so each got "
            f"its own. The level of {data.labels[k]!r} differs by {gaps[k]:.3g} between "
            f"{' and '.join(ends)}. The operating point is their mean."
        )
        concerns.append(Concern("run-offsets", message, _REJECTED))
    if (ratio := found.weights.max() / found.weights.min()) > 1:
        message = (
            f"The runs differ in noise, so each was weighed by its own. It is "
            f"{told_apart(ratio, 1, 2)} times as large in "
            f"{view.runs_text([int(found.weights.argmin())])} as in "
            f"{view.runs_text([int(found.weights.argmax())])}."
        )
        concerns.append(Concern("run-noise", message, "Check what differed between the runs."))
    return concerns
