"""Find a measurement that was smoothed or interpolated, so that the log hides its noise."""

import numpy as np

from ..._support.types import Array
from ..concern import Concern
from ..dataset import Dataset
from .timing import shifted_inputs

_STRAIGHT = 0.4  # of the rows; noise past the tolerance below leaves at most a sixth so
_TOLERANCE, _NOISY = 2.5, 5.0  # last digits, that rounding can bend a line by; errors, over that
_BAND, _DIP = np.linspace(np.pi / 3, np.pi, 200), 30.0  # past the plant's own roll-off there
_FEWEST_ROWS = 200
_RAW = "Record the raw signal, as the controller will read it."


def filtered_or_shifted(data: Dataset) -> Concern | None:
    """A centred filter also makes the measurements answer too soon, and no shift mends that."""
    if len(data.table) < _FEWEST_ROWS or data.rich.noise_free:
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
    """Decimation may take the grid back to the sensor's own rate."""
    return [
        Concern(
            "filled-in",
            f"{name!r} was measured only every {period:.3g}, and the rows between were filled in. "
            "The controller would be designed for readings that it will not get.",
            "Resample at that sensor's rate.",
            ({"resample": "auto"},),
        )
        for name, period in data.evidence.filled
        if period > 1.5 * data.evidence.step
    ][:1]


def _interpolated(data: Dataset) -> Concern | None:
    (kept, _, spread), m = data.rich.measured.channels, data.evidence.m
    errors = np.sqrt(data.rich.regression.covariance.diagonal()) * spread[m:]
    logs = (
        data.disturbed and data.disturbed.samples and data.disturbed.samples.logs(len(data.table))
    )
    table = logs.table() if logs else data.table
    for column, error in zip(m + kept, errors, strict=True):
        signal = table[:, column]
        slopes, tolerance = np.diff(signal), _TOLERANCE * _resolution(signal)
        share = np.mean((np.abs(np.diff(slopes)) <= tolerance) & (slopes[1:] != 0))
        if share > _STRAIGHT and error > _NOISY * tolerance:
            message = (
                f"{data.labels[column]!r} runs in straight lines over {share:.0%} of the log, as "
                "when a historian keeps few points and interpolates. That hides the sensor's "
                "noise, which would shake the input."
            )
            return Concern("smoothed", message, _RAW, recurs=True)
    return None


def _resolution(signal: Array) -> float:
    """The last decimal that was printed, or else single precision's."""
    known = signal[~np.isnan(signal)][:1000]
    least = 1.2e-7 * np.abs(known).max(initial=0.0)
    digits = (10.0**-k for k in range(12) if np.allclose(known, known.round(k), 0, 1e-3 * 10.0**-k))
    return max(next(digits, 0.0), least)


def _smoothed(data: Dataset) -> str | None:
    """White sensor noise would put a floor under the spectrum of what the inputs do not explain."""
    (measured, models), m = data.regressions, data.evidence.m
    regression = models.with_lags(models.lags)
    own = regression.by_lag(m)[:, :, m:]
    delays = np.exp(-1j * np.outer(_BAND, np.arange(1, len(own) + 1)))
    shaping = np.linalg.inv(np.eye(models.q) - np.tensordot(delays, own, 1))
    spectra = np.sum(np.abs(shaping @ np.linalg.cholesky(regression.covariance)) ** 2, axis=2)
    dips = np.median(spectra, axis=0) / spectra.min(axis=0)
    return data.labels[m + measured.channels.measured[dips.argmax()]] if dips.max() > _DIP else None
