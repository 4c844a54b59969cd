"""Choose how far to decimate an oversampled log, from ARX fits at ever lower rates."""

import numpy as np

from .._support.resources import serial_blas
from .._support.types import Array
from ..lti.linalg import column_norms, nonzero, orthonormal_basis, remove_span
from .logs import Logs, decimated
from .moments import SAMPLES_PER_COEFFICIENT, reduce_windows
from .names import Columns

_LAGS = 10  # the order of the ARX fits that choose the decimation
_HORIZON = 60  # samples of their step responses
_LARGEST_STEP = 0.125  # the largest share of its peak by which a smooth response moves in a step
_KEPT = 0.8  # the least share of the explained variance that decimation must keep
_GROWTH = 1.5  # a response settles if its peak is under this multiple of its first half's
_FEEDBACK_SHARE = 0.05  # the share of an input's innovation variance that shows feedback
_UNDER_FEEDBACK = (
    "The log was not decimated: its inputs follow its measurements, as under feedback, and that "
    "biases block means."
)


def choose_decimation(whole: Logs) -> tuple[int, str]:
    """Return the factor by which to decimate, and a note for the user.

    It is the largest factor at which the step response still takes eight samples to rise. If the
    response never stops rising, as with an integrator, its slope is judged instead. If that shows
    no time scale either, the factor is the largest at which one step's effect drowns in the noise.
    """
    if not whole.channels[0]:
        return 1, "The log was not decimated: without inputs it shows no step response."
    with serial_blas():
        logs, factor, found, strongest = whole, 1, [1, 1, 1], np.zeros(1)
        if _is_enough(logs) and _under_feedback(logs):
            return 1, _UNDER_FEEDBACK
        while _is_enough(logs):
            response, noise, signal = _step_response(logs)
            strongest = np.maximum(strongest, signal)
            if np.mean(signal / nonzero(strongest)) < _KEPT:
                break  # the block means have begun to average away the response itself
            slope = np.diff(response, axis=0, prepend=0)
            drowned = _is_smooth(response) and _sizes(slope).max() < noise
            verdicts = [*(_is_smooth(s) and _settles(s) for s in (response, slope)), drowned]
            found = [factor if suits else last for suits, last in zip(verdicts, found, strict=True)]
            factor = max(factor + 1, round(1.4 * factor))
            logs = decimated(whole, factor)
    if (factor := next((one for one in found if one > 1), 1)) == 1:
        return 1, "The log was not decimated: it is not oversampled, or too short to tell."
    return factor, f"The log is oversampled, and was decimated by {factor}."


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
