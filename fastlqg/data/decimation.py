"""Choose how far to decimate an oversampled log, from ARX fits at ever lower rates.

The plant's step response sets the largest factor that is of use. A smaller one is taken if that
would leave too few samples to fit, or would average away a resonance. A resonance can be a faint
ripple on the step response and still have a peak as high as the plant's steady gain, so it is
sought among the fits' poles.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._support.resources import serial_blas
from .._support.types import Array
from ..lti.linalg import (
    column_norms,
    nonzero,
    orthonormal_basis,
    remove_span,
    solve_upper,
    triangular,
)
from .logs import Logs, decimated
from .moments import SAMPLES_PER_COEFFICIENT, reduce_windows
from .names import Columns

_LAGS = 10  # the order of the ARX fits that choose the decimation
_HORIZON = 60  # samples of their step responses
_LARGEST_STEP = 0.125  # the largest share of its peak by which a smooth response moves in a step
_KEPT = 0.8  # the least share of the explained variance that decimation must keep
_GROWTH = 1.5  # a response settles if its peak is under this multiple of its first half's
_FEEDBACK_SHARE = 0.05  # the share of an input's innovation variance that shows feedback
# The verdict's fit has dozens of unknowns, and needs about so many samples to confirm a loop. More
# samples of the same log add little once there are this many to each that the response needs.
_AMPLE_SAMPLES, _MOST_TO_EACH = 700, 8

SAMPLES_PER_PERIOD = 5
"""The fewest samples in a resonance's period at which a fit to block means still follows it."""

_RESONANT_LAGS = 20  # the order of the fits that seek a resonance; noise damps a lower one's poles
_RESONANT_ROWS = 100_000  # the most samples in one such fit
_RIDGE = 1e-6  # faint noise on each channel, which settles what exact data leaves open
_LIGHT_DAMPING = 0.15  # the damping ratio under which a mode has a distinct peak
_PROMINENCE = 2.0  # a resonance's own peak is this many times the rest of the response there
_CLEARLY_DRIVEN = 6.0  # standard errors by which an input's effect on a mode must exceed zero
_SAME_MODE = 0.1  # frequencies that differ by less than this share are those of one mode
# The shortest period that is kept, in blocks of the largest useful factor. The mean and the hold
# pass under 0.3% of a quicker mode, and a rate that kept it would be too high to fit the rest at.
_QUICKEST = 1 / 6
# A spike lies this many times farther from the median of its neighbours than nine tenths of the
# samples do, and by at least this share of the channel's range.
_SPIKE, _LEAST_SPIKE = 6.0, 0.1
UNDER_FEEDBACK = (
    "The log was not decimated: its inputs follow its measurements, as under feedback, and that "
    "biases block means."
)


def choose_decimation(whole: Logs) -> tuple[int, str]:
    """Return the factor by which to decimate, and a note for the user."""
    if not whole.channels[0]:
        return 1, "The log was not decimated: without inputs it shows no step response."
    with serial_blas():
        if _is_enough(whole) and _under_feedback(whole):
            return 1, UNDER_FEEDBACK
        useful, integrates = _largest_useful_factor(whole := without_spikes(whole))
    ample = int(whole.lengths.sum()) // _AMPLE_SAMPLES
    # An integrator is judged by its slope, which even a faint resonance makes rough.
    periods = resonances(whole, max(useful, ample) if integrates else useful)
    if periods and integrates:
        useful = max(useful, min(int(max(periods) / SAMPLES_PER_PERIOD), ample))
    if (factor := min(useful, max(ample, math.ceil(useful / _MOST_TO_EACH), 2))) == 1:
        return 1, "The log was not decimated: it is not oversampled, or too short to tell."
    period = min((one for one in periods if one > _QUICKEST * useful), default=math.inf)
    if period >= SAMPLES_PER_PERIOD * (factor + 1):
        return factor, f"The log is oversampled, and was decimated by {factor}."
    factor = max(int(period / SAMPLES_PER_PERIOD), 1)
    return factor, (
        f"The log was {decimated_by(factor)}, to keep a resonance with a period of about "
        f"{period:.0f} of its samples."
    )


def decimated_by(factor: int) -> str:
    """Return the words for a factor, to follow "The log was"."""
    return f"decimated by {factor}" if factor > 1 else "not decimated"


def is_on_decimation(note: str) -> bool:
    """Return whether a note is one that says by how much the log was decimated."""
    return note.startswith(
        ("The log was decimated", "The log was not decimated", "The log is oversampled")
    )


def without_spikes(logs: Logs) -> Logs:
    """Return the logs with each spike in x or y replaced by the median of five samples about it.

    A few spikes would swamp these least-squares fits. The design's own fit finds its outliers
    later, and with more care.
    """
    table, m = logs.table(), logs.channels[0]
    for column in table.T[m:] if len(table) > 4 else ():
        medians = np.sort(sliding_window_view(np.pad(column, 2, mode="reflect"), 5))[:, 2]
        if (known := ~np.isnan(gaps := np.abs(column - medians))).any():
            span = np.ptp(np.quantile(column[known], [0.05, 0.95]))
            is_spike = gaps > max(_SPIKE * np.quantile(gaps[known], 0.9), _LEAST_SPIKE * span)
            column[is_spike] = medians[is_spike]
    return logs.with_table(table)


def _largest_useful_factor(whole: Logs) -> tuple[int, bool]:
    """Return the largest factor at which the step response still takes eight samples to rise.

    If the response never stops rising, as with an integrator, its slope is judged instead. If that
    shows no time scale either, the factor is the largest at which one step's effect drowns in the
    noise. The second result says whether it still rises at the lowest rate that was tried.
    """
    logs, factor, found, strongest = whole, 1, [1, 1, 1], np.zeros(1)
    integrates = False
    while _is_enough(logs):
        response, noise, signal = _step_response(logs)
        strongest = np.maximum(strongest, signal)
        if np.mean(signal / nonzero(strongest)) < _KEPT:
            break  # the block means have begun to average away the response itself
        slope = np.diff(response, axis=0, prepend=0)
        integrates = _is_smooth(response) and not _settles(response)
        drowned = _is_smooth(response) and _sizes(slope).max() < noise
        verdicts = [*(_is_smooth(s) and _settles(s) for s in (response, slope)), drowned]
        found = [factor if suits else last for suits, last in zip(verdicts, found, strict=True)]
        factor = max(factor + 1, round(1.4 * factor))
        logs = decimated(whole, factor)
    return next((one for one in found if one > 1), 1), integrates


def resonances(logs: Logs, most: int) -> list[float]:
    """Return the period of each resonance that the log shows, in its samples.

    A fit sees a mode only if its lags span about a period, so the log's rate is halved until it is
    decimated by `most`. Each measurement is fitted on its own.
    """
    factor, found = 1, list[float]()  # the frequencies, in radians for each of the log's samples
    with serial_blas():
        while factor <= most:
            u, *sensed = (first := logs.first_rows(_RESONANT_ROWS)).signals
            for one in np.hstack(sensed).T:
                alone = first._replace(signals=[u, u[:, :0], one[:, None].copy()])
                for angle in _resonant_angles(alone):
                    known = factor * np.array(found)
                    aliases = np.abs(np.angle(np.exp(1j * known)))
                    if not np.any(np.abs(aliases - angle) < _SAME_MODE * known):
                        found.append(angle / factor)
            logs, factor = decimated(logs, 2), 2 * factor
    return [2 * math.pi / one for one in found]


def _resonant_angles(logs: Logs) -> Iterator[float]:
    """Yield the frequency, in radians a sample, of each resonance of a log with one measurement.

    The fit is a(z) y = b(z) u + e, with a polynomial b for each input. A resonance is a lightly
    damped root p of a whose term r / (z - p) in b / a stands out of the rest at its own frequency.
    Hum gives such a root too, but no input drives it, so b(p) must also be clearly other than zero.
    """
    lags, m = _RESONANT_LAGS, logs.channels[0]
    if (count := logs.window_count(lags)) < SAMPLES_PER_COEFFICIENT * lags * (m + 1):
        return
    u, _, y = Columns.of(lags, *logs.channels)
    columns = reduce_windows(logs.windows(lags), 0, count).factor
    columns = columns[:, np.concatenate([u[::-1].T.ravel(), y[-2::-1, 0], y[-1]])]
    columns /= nonzero(column_norms(columns))
    R = triangular(np.vstack([columns, _RIDGE * np.eye(columns.shape[1])]))
    fitted = solve_upper(R[:-1, :-1], R[:-1, -1:])[:, 0]
    b, a = fitted[:-lags].reshape(m, lags), np.append(1, -fitted[-lags:])
    errors = solve_upper(R[:-1, :-1], np.eye(len(fitted)))[:-lags].reshape(m, lags, -1)
    errors *= abs(R[-1, -1]) / math.sqrt(count - len(fitted))
    for pole in np.roots(a):
        angle = float(np.angle(pole))
        if not (pole.imag > 0 and abs(math.log(abs(pole))) < _LIGHT_DAMPING * angle):
            continue
        point = pole / abs(pole)
        at_pole, at_point = np.vander([pole, point], lags)
        own = b @ at_pole / (np.polyval(np.polyder(a), pole) * (point - pole))
        rest = b @ at_point / np.polyval(a, point) - own
        is_driven = np.abs(b @ at_pole) > _CLEARLY_DRIVEN * np.linalg.norm(at_pole @ errors, axis=1)
        if np.any(is_driven & (np.abs(own) > _PROMINENCE * np.abs(rest))):
            yield angle


def _is_enough(logs: Logs) -> bool:
    """Return whether the logs have enough windows for an ARX fit of order `_LAGS`."""
    return logs.window_count(_LAGS) >= SAMPLES_PER_COEFFICIENT * _LAGS * sum(logs.channels)


def _columns(logs: Logs) -> tuple[Array, Array, Array]:
    """Return the windows' standardised factor for u and for z = [x, y], and z's variances.

    Both parts of the factor are indexed [row, time, channel].
    """
    factor = reduce_windows(windows := logs.windows(_LAGS), 0, windows.count).factor
    u, x, y = Columns.of(_LAGS, *logs.channels)
    inputs, sensed = (
        factor[:, c] / nonzero(column_norms(factor[:, c[0]])) for c in (u, np.hstack([x, y]))
    )
    return (
        inputs,
        sensed,
        column_norms(factor[:, np.append(x[0], y[0])]) ** 2 / logs.window_count(_LAGS),
    )


def _under_feedback(logs: Logs) -> bool:
    """Return whether past measurements explain a fair share of what is new in some input."""
    u, z, _ = _columns(logs)
    own, sensed = u[:, :-1].reshape(len(u), -1), z[:, :-1].reshape(len(z), -1)
    new, left = (
        column_norms(remove_span(u[:, -1], orthonormal_basis(known))) ** 2
        for known in (own, np.hstack([own, sensed]))
    )
    chance = 3 * sensed.shape[1] / logs.window_count(_LAGS)
    return bool(np.any(new - left > (_FEEDBACK_SHARE + chance) * new + 1e-12))


def _step_response(logs: Logs) -> tuple[Array, float, Array]:
    """Fit an ARX model. Return its step response, its error and the variances it explains.

    The response is indexed [time, output, input]. It and the norm of the residuals are in
    standardised units. There is one explained variance for each output.
    """
    u, z, variances = _columns(logs)
    m, q = u.shape[2], z.shape[2]
    past = np.concatenate([u, z[:, :-1]], axis=2).reshape(len(u), -1)
    coefficients = np.linalg.lstsq(past, z[:, -1], rcond=1e-8)[0].T
    signals = np.zeros((_LAGS + _HORIZON, m + q, m))
    signals[_LAGS - 1 :, :m] = np.eye(m)
    for t in range(_HORIZON):
        signals[t + _LAGS, m:] = coefficients @ signals[t : t + _LAGS].reshape(-1, m)
    explained = past @ coefficients.T
    noise = float(np.linalg.norm(z[:, -1] - explained))
    return signals[_LAGS:, m:], noise, variances * column_norms(explained) ** 2


def _sizes(response: Array) -> Array:
    return np.linalg.norm(response, axis=(1, 2))


def _is_smooth(response: Array) -> bool:
    steps = np.diff(response, axis=0, prepend=0)
    return bool(_sizes(steps).max() <= _LARGEST_STEP * _sizes(response).max())


def _settles(response: Array) -> bool:
    return bool(_sizes(response).max() < _GROWTH * _sizes(response[: _HORIZON // 2]).max())
