"""Whole runs, for work whose memory is longer than any window."""

import numpy as np

from .._kernels.predictor import Records
from .._support.limits import check_memory
from .._support.types import Array, Indices
from .columns import signal_ends
from .summary import Summary
from .trajectories import LogWindows, Trajectories
from .windows import flat


def records_of(data: Trajectories, runs: range | None = None) -> Records:
    """Of every run, or of some. Arrays in memory and memory maps are read in place."""
    channels = (data.m, data.n, data.p)
    if isinstance(data, LogWindows):
        logs = data._logs
        usable = logs.lengths > 1
        starts = logs.starts[usable]
        return _records(logs.signals, channels, logs.lengths[usable], starts, starts)
    runs = runs or range(data.N)
    return _equal_runs(read_runs(data, runs), channels, len(runs), data.T)


def read_runs(data: Trajectories, runs: range) -> list[Array]:
    """u, x and y, of which an absent one has no channels."""
    if not all(isinstance(signal, np.ndarray) for signal in data._signals.values()):
        advice = "Use shorter runs, which are summarised as they are read, or a memory map."
        check_memory("Reading these runs whole", len(runs) * data._width(), advice)
    return data._read(slice(runs.start, runs.stop))


def records_like(summary: Summary) -> Records:
    """A few made-up runs with the same sums of products as the summary's independent runs.

    Any sum of squared errors over the true runs equals that over these.
    """
    weight = np.sqrt(summary.effective_N / summary.N)
    rows = weight * summary._moments.uncentred()
    rows = rows[np.append(True, rows[1:].any(axis=1))]  # few runs leave most of the factor zero
    channels = (summary.m, summary.n, summary.p)
    signals = np.split(rows, signal_ends(summary.T, *channels)[:2], axis=1)
    records = _equal_runs(signals, channels, len(rows), summary.T)
    return records._replace(level=np.sqrt(summary.effective_N) * np.eye(1, len(rows))[0])


def _equal_runs(signals: list[Array], channels: tuple[int, int, int], N: int, T: int) -> Records:
    k = np.arange(N)
    return _records(signals, channels, np.full(N, T + 1), k * T, k * (T + 1))


def _records(
    signals: list[Array],
    channels: tuple[int, int, int],
    lengths: Indices,
    u_start: Indices,
    x_start: Indices,
) -> Records:
    u, x, y = map(flat, signals)
    first_sample = np.append(0, np.cumsum(lengths))
    return Records(u, x, y, *channels, first_sample, u_start, x_start, np.ones(len(lengths)))


def first_samples(records: Records, most: int) -> Records:
    """The runs that begin within the first `most` samples, cut off there."""
    count = int(np.searchsorted(records.first_sample[:-1], most))
    return records._replace(
        first_sample=np.minimum(records.first_sample[: count + 1], most),
        u_start=records.u_start[:count],
        x_start=records.x_start[:count],
        level=records.level[:count],
    )


def log_rows(data: Trajectories) -> tuple[int] | None:
    """The samples in the logs behind the data, if it has any, with those that are missing."""
    return (len(data._logs.signals[0]),) if isinstance(data, LogWindows) else None


def samples_of(records: Records, measured: Indices) -> Array:
    """These channels of [x, y], with the runs end to end."""
    shifts = np.repeat(records.x_start - records.first_sample[:-1], np.diff(records.first_sample))
    rows = shifts + np.arange(len(shifts))
    signals = ((records.x, records.n), (records.y, records.p))
    return np.hstack([s.reshape(-1, size)[rows] for s, size in signals if size])[:, measured]
