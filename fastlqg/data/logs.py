"""Logs of any lengths, joined end to end and cut into runs at every missing value.

A record is one log as the user gave it. A run is a stretch of a record in which no value is missing
(NaN). A window of T steps is T inputs and T + 1 samples of x and y from one run. The last input of
each record acts on no recorded sample, so it is stored as NaN.

The module also decimates logs by block means, and delays their inputs.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.resources import check_memory, serial_blas
from .._support.types import Array, Indices, Mask
from ..errors import DataError, InputError
from .windows import RecordedWindows, make_runs

DEFAULT_HORIZON = 20  # steps in a window, unless the user gives T
_BLOCK_OVER_GAP = 4  # a gap in a measurement is bridged if a block is this many times as long


class Logs(NamedTuple):
    """Records joined end to end, and the unbroken runs in them."""

    signals: list[Array]  # u, x and y, each (samples, channels)
    starts: Indices  # the first row of each unbroken run
    lengths: Indices  # the number of samples in each run
    record_lengths: Indices
    blanks: int  # the number of missing values
    decimation: int = 1
    shift: int = 0  # rows by which the inputs have been moved

    @property
    def channels(self) -> tuple[int, int, int]:
        """The numbers (m, n, p) of inputs, states and outputs."""
        u, x, y = self.signals
        return u.shape[1], x.shape[1], y.shape[1]

    def table(self) -> Array:
        """Return a copy of the signals, as columns [u, x, y]."""
        return np.hstack(self.signals)

    def with_table(self, table: Array) -> "Logs":
        """Return these logs with the columns [u, x, y] replaced, and cut into runs anew."""
        signals = [part.copy() for part in np.split(table, np.cumsum(self.channels[:2]), axis=1)]
        edited = _cut(signals, self.record_lengths, self.blanks)
        return edited._replace(decimation=self.decimation, shift=self.shift)

    def without_states(self) -> "Logs":
        """Return these logs without x, and so without the gaps that only x has."""
        u, x, y = self.signals
        edited = _cut([u, x[:, :0], y], self.record_lengths, None)
        return edited._replace(decimation=self.decimation, shift=self.shift)

    def record_numbers(self) -> Indices:
        """Return the number of the record that each row belongs to."""
        return np.repeat(np.arange(len(self.record_lengths)), self.record_lengths)

    def first_rows(self, most: int | None) -> "Logs":
        """Return the logs cut off after `most` rows, or whole if `most` is None."""
        if most is None or most >= len(self.signals[0]):
            return self
        ends = np.unique(np.minimum(np.cumsum(self.record_lengths), most))
        table = np.hstack([signal[:most] for signal in self.signals])
        table[-1, : self.channels[0]] = np.nan
        return self._replace(record_lengths=np.diff(ends, prepend=0)).with_table(table)

    def horizon(self, T: int | None) -> int:
        """Return T, or its default, after checking that some run holds a window of T steps."""
        longest = int(self.lengths.max(initial=0))
        if T is None:
            # Many short runs of one length are trajectories already.
            whole = (
                len(self.lengths) >= 10 and longest <= 201 and np.median(self.lengths) == longest
            )
            T = max(1, longest - 1 if whole else min(DEFAULT_HORIZON, longest - 1))
        T = checks.whole_number("T", T)
        if longest <= T:
            cause = f", because of {self.blanks:,} missing value(s)" if self.blanks else ""
            raise DataError(
                f"A window of T = {T} steps needs {T + 1} samples in a row, but the longest "
                f"unbroken run has {longest}{cause}. Use a smaller T, or decimate less."
            )
        return T

    def window_count(self, steps: int) -> int:
        return int(np.maximum(self.lengths - steps, 0).sum())

    def windows(self, steps: int) -> RecordedWindows:
        """Return every window of `steps` steps, to be read in place."""
        usable = self.lengths > steps
        first_window = np.append(0, np.cumsum(self.lengths[usable] - steps))
        starts = self.starts[usable]
        runs = make_runs(self.signals, self.channels, first_window, starts, starts)
        return RecordedWindows.of(runs, steps)

    def split(self, share: float) -> tuple["Logs", "Logs"]:
        """Return the first `share` of the usable samples, and the rest."""
        before = np.cumsum(self.lengths) - self.lengths
        kept = np.clip(int(share * self.lengths.sum()) - before, 0, self.lengths)
        rest = self._replace(starts=self.starts + kept, lengths=self.lengths - kept)
        return self._replace(lengths=kept), rest

    def copy_out(self, name: str, T: int) -> Array | None:
        """Return a copy of every window of "u", "x" or "y", or None if that signal is absent."""
        signal = self.signals["uxy".index(name)]
        if not signal.shape[1]:
            return None
        runs = zip(self.starts, self.lengths, strict=True)
        first = np.concatenate([np.arange(start, start + length - T) for start, length in runs])
        doubles = len(first) * (T + 1) * (signal.shape[1] + 1)
        check_memory(
            f"A copy of every window of {name}", doubles, "Pass the Trajectories on whole."
        )
        return signal[first[:, None] + np.arange(T + (name != "u"))]

    def notes(self, T: int) -> tuple[str, ...]:
        """Return notes for the user on the windows lost to missing values and short records."""
        notes = []
        if self.blanks:
            possible = int(np.maximum(self.record_lengths - T, 0).sum())
            lost = possible - self.window_count(T)
            notes.append(f"{self.blanks:,} blank value(s) cost {lost:,} of {possible:,} windows.")
        if short := int((self.record_lengths <= T).sum()):
            notes.append(f"{short:,} run(s) are shorter than one window of T = {T} steps.")
        return tuple(notes)


def checked_records(logs: Iterable[Sequence[Any]]) -> list[list[Array]]:
    """Return [u, x, y] of each of the user's records, checked. u may lack its last row."""
    if not isinstance(logs, Iterable):
        raise InputError(f"logs must be a list of (u, x, y) records; found {type(logs).__name__}.")
    records = [_record(f"logs[{k}]", record) for k, record in enumerate(logs)]
    if not records:
        raise InputError("logs is empty; it needs at least one (u, x, y) record.")
    channels = [tuple(signal.shape[1] for signal in record) for record in records]
    for k, found in enumerate(channels):
        if found != channels[0]:
            raise InputError(
                f"logs[{k}] has (u, x, y) channel counts {found}, but logs[0] has {channels[0]}."
            )
    return records


def join_records(records: list[list[Array]]) -> Logs:
    """Join checked records end to end, and find the unbroken runs."""
    lengths = np.array([len(x) for _, x, _ in records])
    no_input = np.full((1, records[0][0].shape[1]), np.nan)
    inputs = [part for u, x, _ in records for part in (u[: len(x) - 1], no_input)]
    signals = [_joined(parts) for parts in (inputs, *list(zip(*records, strict=True))[1:])]
    return _cut(signals, lengths, None)


def _joined(parts: Sequence[Array]) -> Array:
    """Concatenate the rows of the parts.

    NumPy copies a few columns of a wider table faster if each row is viewed as one item.
    """
    if (width := parts[0].shape[1]) < 2 or any(part.strides[1] != 8 for part in parts):
        return np.concatenate(parts)
    return np.concatenate([part.view(f"V{8 * width}") for part in parts]).view(float)


def logs_of_runs(signals: list[Array]) -> Logs:
    """Return the logs of u, x and y that are given as (runs, time, channels)."""
    u, x, y = signals
    u = np.pad(u, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    N, samples = x.shape[:2]
    return _cut([s.reshape(N * samples, s.shape[2]) for s in (u, x, y)], np.full(N, samples), 0)


def decimated(logs: Logs, factor: int) -> Logs:
    """Return the logs with each block of `factor` samples averaged into one."""
    if factor == 1:
        return logs
    pieces = (np.split(signal, np.cumsum(logs.record_lengths)[:-1]) for signal in logs.signals)
    coarse = join_records([_decimate(list(record), factor) for record in zip(*pieces, strict=True)])
    return coarse._replace(
        blanks=logs.blanks, decimation=logs.decimation * factor, shift=logs.shift
    )


def decimated_targets(logs: Logs, factor: int) -> Array:
    """Return the mean of the known values of x in each block of `decimated`, or NaN if none is."""
    u, x, y = logs.signals
    if factor == 1:
        return x
    both = np.hstack([np.nan_to_num(x), ~np.isnan(x)])
    coarse = decimated(logs._replace(signals=[u[:, :0], both, y[:, :0]]), factor)
    means, shares = np.hsplit(coarse.signals[1], 2)
    return means / np.where(shares > 0, shares, np.nan)


def _cut(signals: list[Array], record_lengths: Indices, blanks: int | None) -> Logs:
    """Return the `Logs` of these signals, with their unbroken runs. Count `blanks` if None."""
    # A product finds the rows with a NaN several times faster than any() along a short axis.
    with serial_blas(), np.errstate(invalid="ignore"):
        u, x, y = gaps = [np.isnan(signal @ np.zeros(signal.shape[1])) for signal in signals]
    if blanks is None:
        blanks = _count_blanks(signals, gaps, record_lengths)
    # Step t is usable if u(t) and both of its samples are known. A record's last input is NaN.
    usable = ~((x | y | u)[:-1] | (x | y)[1:])
    usable[np.cumsum(record_lengths)[:-1] - 1] = False  # even if there are no inputs
    starts, stops = stretches(usable).T
    return Logs(signals, starts.copy(), stops - starts + 1, record_lengths, blanks)


def _count_blanks(signals: list[Array], gaps: list[Mask], record_lengths: Indices) -> int:
    """Count the missing values, apart from each record's last input. Refuse infinite values."""
    blanks, starts = -len(record_lengths) * signals[0].shape[1], np.cumsum(record_lengths)
    for name, signal, gap in zip("uxy", signals, gaps, strict=True):
        rows = np.flatnonzero(gap)
        blanks += int(np.isnan(values := signal[rows]).sum())
        if (infinite := np.isinf(values).any(axis=1)).any():
            k = int(np.searchsorted(starts, rows[infinite.argmax()], side="right"))
            record = signal[starts[k] - record_lengths[k] : starts[k]]
            checks.check_finite(f"{name} of logs[{k}]", np.where(np.isnan(record), 0.0, record))
    return blanks


def stretches(mask: Mask) -> Indices:
    """Return the start and stop of each stretch of true values, one pair to a row."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _record(label: str, record: Sequence[Any]) -> list[Array]:
    """Check one record, and return [u, x, y]. A signal that is absent has no channels."""
    if not isinstance(record, tuple | list) or len(record) not in (2, 3):
        raise InputError(
            f"{label} must be a tuple (u, x), (u, x, y) or (u, None, y). For one record pass "
            "[(u, x, y)]."
        )
    given = dict(zip("uxy", record, strict=False))
    signals = {
        name: _samples(f"{name} of {label}", value)
        for name, value in given.items()
        if value is not None and not (name == "u" and getattr(value, "shape", ())[1:] == (0,))
    }
    if not signals.keys() - {"u"}:
        raise InputError(f"{label} has neither x nor y.")
    samples = len(signals["x" if "x" in signals else "y"])
    u, x, y = (signals.get(name, np.empty((samples, 0))) for name in "uxy")
    if len(y) != samples or len(u) not in (samples, samples - 1):
        shapes = ", ".join(f"{name} {signal.shape}" for name, signal in signals.items())
        raise InputError(
            f"{label} has shapes {shapes}. Each must be (samples, channels), with equal numbers "
            "of samples; u may have one fewer."
        )
    if len(gaps := _index_gaps(given["u"])):
        u = u.copy()
        u[gaps] = np.nan
    return [u, x, y]


def _index_gaps(signal: Any) -> Indices:
    """Return the rows of a pandas object after which its index skips some, as after dropna()."""
    index = np.asarray(signal.index.values if hasattr(signal, "iloc") else ())
    if index.dtype.kind not in "iufMm" or len(index) < 3:
        return np.zeros(0, np.int64)
    steps = np.diff(index).astype(float)
    typical = np.quantile(steps, 0.25, method="lower")
    return np.flatnonzero((steps > 1.9 * typical) & (typical > 0))


def _samples(label: str, value: Any) -> Array:
    array = checks.real_array(label, value)
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"{label} must have shape (samples, channels); found {array.shape}.")
    return array.reshape(len(array), -1)


def _decimate(record: list[Array], factor: int) -> list[Array]:
    """Return the input that moves one block mean to the next, and the block means of x and y.

    That input is the triangular mean over two blocks. The plain block mean of u would run half a
    block ahead of the state, and bias every gain.
    """
    if not (count := len(record[1]) // factor):
        return [np.full((1, signal.shape[1]), np.nan) for signal in record]
    record = [record[0], *(_bridged(s, factor // _BLOCK_OVER_GAP) for s in record[1:])]
    u, x, y = (s[: count * factor].reshape(count, factor, s.shape[1]) for s in record)
    rising = np.arange(1, factor + 1)[:, None] / factor**2
    inputs = np.full((count, u.shape[2]), np.nan)
    inputs[:-1] = (u[:-1] * rising).sum(axis=1) + (u[1:, :-1] * rising[-2::-1]).sum(axis=1)
    return [inputs, x.mean(axis=1), y.mean(axis=1)]


def _bridged(signal: Array, longest: int) -> Array:
    """Return the signal with a straight line across each gap of at most `longest` samples.

    Without that, one missing sample would cost its whole block, and every window that holds it.
    """
    if not longest or not np.isnan(signal.sum()):
        return signal
    signal = signal.copy()
    for column in signal.T:
        starts, stops = stretches(missing := np.isnan(column)).T
        is_brief = (stops - starts <= longest) & (starts > 0) & (stops < len(column))
        rows, known = np.flatnonzero(missing), np.flatnonzero(~missing)
        if len(rows := rows[np.repeat(is_brief, stops - starts)]):
            column[rows] = np.interp(rows, known, column[known])
    return signal


def delayed(logs: Logs, delays: Sequence[int], rest: int = 0) -> Logs:
    """Return the logs with input k delayed by `delays[k]` rows.

    Each record is preceded by `rest` copies of its first row, as if the plant had been at rest. If
    `rest` is 0, the inputs from before a record began are missing.
    """
    lengths, m = logs.record_lengths + rest, logs.channels[0]
    first = np.repeat(np.cumsum(logs.record_lengths) - logs.record_lengths, lengths)
    t = np.arange(len(first)) - np.repeat(np.cumsum(lengths) - lengths, lengths) - rest
    logged = logs.table()
    table = logged[first + np.maximum(t, 0)]
    for k, delay in enumerate(delays):
        table[:, k] = logged[first + np.maximum(t - delay, 0), k]
        table[(t < delay) & (not rest), k] = np.nan
    table[np.cumsum(lengths) - 1, :m] = np.nan
    return logs._replace(record_lengths=lengths).with_table(table)
