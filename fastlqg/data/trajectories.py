"""`Trajectories`, the container for recorded runs of inputs u, states x and outputs y.

The arrays may be in memory, memory maps, HDF5 datasets or Dask arrays, and are read a batch of runs
at a time. `Deferred` is an array that stays in its file until it is sliced. `LogWindows` presents
the overlapping windows of long logs as trajectories, without copying them.
"""

import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.resources import stacked_width
from .._support.types import Array, Indices
from ..errors import InputError
from .logs import Logs, checked_records, join_records, logs_of_runs
from .names import Columns, NamesLike, channel_names
from .windows import Batches, RecordedWindows, make_runs

_CHECK_AT_ONCE = 1 << 21  # data of up to this many numbers is searched for NaN and inf at once
_BATCH_DOUBLES = 1 << 22  # numbers in a batch that has to be copied or read from a file
_BATCH_TRAJECTORIES = 1 << 18  # runs in a batch that is read in place


class Deferred:
    """An array that is loaded, or cut out of a file, when it is sliced."""

    chunks = None  # marks it, like HDF5 datasets and Dask arrays, as read in pieces
    dtype = np.dtype(np.float64)

    def __init__(
        self, shape: tuple[int, ...], read: Callable[[Any], Any], *, in_pieces: bool = False
    ) -> None:
        self.shape, self._read = shape, read
        self.in_pieces = in_pieces  # whether a slice costs less than the whole

    def __getitem__(self, index: Any) -> Any:
        return self._read(index)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._read(slice(None)), dtype)


def some_rows(array: Any, which: slice) -> Any:
    """Return array[which], still unread if the array is an HDF5 dataset or the like."""
    rows = range(array.shape[0])[which]
    if isinstance(array, np.ndarray) or hasattr(array, "dask") or rows.step < 0:
        return array[which]

    def read(index: Any) -> Any:
        if not isinstance(index, slice):
            return read(slice(None))[index]
        wanted = rows[index]
        return array[wanted.start : wanted.stop : wanted.step]

    return Deferred((len(rows), *array.shape[1:]), read, in_pieces=True)


class Trajectories:
    """N recorded runs of T steps.

    The arrays are neither copied nor changed. Memory maps, HDF5 datasets and Dask arrays are read
    in pieces. Small arrays are searched for NaN and inf at once, large ones as they are read.

    Parameters
    ----------
    u : (N, T, m) array or None
        Inputs u(0), ..., u(T-1). `kalman_filter` and `identify` need none.
    x : (N, T+1, n) array, optional
        States x(0), ..., x(T). Without them `design` learns a state.
    y : (N, T+1, p) array, optional
        Outputs y(0), ..., y(T). State feedback does not need them.
    dt : float, optional
        Sample time.
    names : mapping, optional
        Lists of channel names under "u", "x" and "y".

    Attributes
    ----------
    N, T, m, n, p : int
        Sizes; n or p is 0 for a signal that is absent.
    decimation : int
        Samples of the log that were averaged into each of these.
    dt_origin : str
        Where `load` found dt, in words.
    run_sources : tuple of str
        The file that each run came from, if `load` read it from one.
    notes : tuple of str
        What was skipped or decided while reading a log.
    """

    dt_origin = ""
    run_sources: tuple[str, ...] = ()

    def __init__(
        self,
        u: ArrayLike | None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        dt: float | None = None,
        names: NamesLike = None,
    ) -> None:
        if x is None and y is None:
            raise InputError("x and y are both None; trajectories need at least one of them.")
        if u is None:
            N, samples, _ = _signal(
                *(("y", y, "(N, T+1, p)") if x is None else ("x", x, "(N, T+1, n)"))
            ).shape
            u = np.empty((N, samples - 1, 0))
        self._signals = {"u": _signal("u", u, "(N, T, m)")}
        self.N, self.T, self.m = map(int, self._signals["u"].shape)
        self.n = self._add_sampled("x", x, "(N, T+1, n)")
        self.p = self._add_sampled("y", y, "(N, T+1, p)")
        self.dt = checks.sample_time(dt)
        self.names = channel_names(names, self.m, self.n, self.p)
        self.notes: tuple[str, ...] = ()
        self.decimation = 1
        if self._in_memory() and self.N * self._width() <= _CHECK_AT_ONCE:
            self._check_finite()

    def _add_sampled(self, name: str, value: ArrayLike | None, axes: str) -> int:
        """Check x or y against u and keep it. Return its number of channels."""
        if value is None:
            return 0
        signal = self._signals[name] = _signal(name, value, axes)
        if signal.shape[:2] != (self.N, self.T + 1):
            advice = ""
            if signal.shape[:2] == (self.N, self.T):
                advice = " The last input has no effect on record, so pass u[:, :-1]."
            raise InputError(
                f"{name} must have shape {axes} = ({self.N}, {self.T + 1}, ...) to match u of "
                f"shape {self._signals['u'].shape}; found {signal.shape}.{advice}"
            )
        return int(signal.shape[2])

    @classmethod
    def from_stacked(
        cls,
        U: ArrayLike,
        X: ArrayLike | None,
        Y: ArrayLike | None = None,
        *,
        T: int,
        dt: float | None = None,
        names: NamesLike = None,
    ) -> "Trajectories":
        """Build trajectories from the paper's matrices, which hold one trajectory to a column.

        Parameters
        ----------
        U : (mT, N) array
        X : (n(T+1), N) array or None
        Y : (p(T+1), N) array, optional
        T : int
            Steps in each trajectory.
        dt, names
            As in `Trajectories`.
        """
        T = checks.whole_number("T", T)
        x = None if X is None else _unstack("X", X, T + 1)
        y = None if Y is None else _unstack("Y", Y, T + 1)
        return Trajectories(_unstack("U", U, T), x, y, dt=dt, names=names)

    @classmethod
    def from_logs(
        cls,
        logs: Iterable[Sequence[Any]],
        T: int | None = None,
        *,
        decimate: int | str = 1,
        shift: int = 0,
        unwrap: Any = None,
        missing: ArrayLike | None = None,
        rest: Any = None,
        dt: float | None = None,
        names: NamesLike = None,
    ) -> "Trajectories":
        """Return every window of T steps in records of any lengths.

        The windows overlap and share memory.

        Parameters
        ----------
        logs : iterable of (u, x), (u, x, y) or (u, None, y)
            Arrays of shape (samples, channels); a 1-D array is one channel. u has as many samples
            as x, or one fewer; or it is None. A NaN costs only the windows that touch it.
        T : int, optional
            Steps in a window, after decimation. By default 20, or the whole of each record
            if they are shorter, or are ten or more of one length up to 201 samples.
        decimate : int or "auto"
            Average and keep one sample in this many. "auto" chooses for an oversampled log.
        shift, unwrap, missing, rest
            As in `load`.
        dt : float, optional
            Sample time of the records, before decimation.
        names
            As in `Trajectories`.
        """
        from .preparation import RawLogs  # only logs need their repairs

        dt, joined = checks.sample_time(dt), join_records(checked_records(logs))
        names = channel_names(names, *joined.channels)
        options = {"missing": missing, "unwrap": unwrap, "shift": shift, "decimate": decimate}
        return RawLogs(joined, T, dt, names, {}).prepared(options | {"rest": rest}).windows()

    @property
    def u(self) -> Array:
        """Inputs, (N, T, m)."""
        return self._array("u")

    @property
    def x(self) -> Array:
        """States, (N, T+1, n), or None."""
        return self._array("x")

    @property
    def y(self) -> Array:
        """Outputs, (N, T+1, p), or None."""
        return self._array("y")

    @property
    def effective_N(self) -> float:
        """The number of independent trajectories that the data is worth: N, unless they overlap."""
        return float(self.N)

    def __len__(self) -> int:
        return self.N

    def __getitem__(self, which: slice) -> "Trajectories":
        checks.instance("An index into Trajectories", which, slice)
        parts = {name: some_rows(signal, which) for name, signal in self._signals.items()}
        return Trajectories(
            parts["u"], parts.get("x"), parts.get("y"), dt=self.dt, names=self.names
        )

    def __repr__(self) -> str:
        return f"Trajectories({describe_sizes(self)})"

    def _array(self, name: str) -> Any:
        return self._signals.get(name)

    def _width(self) -> int:
        return stacked_width(self.T, self.m, self.n, self.p)

    def _in_memory(self) -> bool:
        return all(type(signal) is np.ndarray for signal in self._signals.values())

    def _has_dask_arrays(self) -> bool:
        return any(hasattr(signal, "dask") for signal in self._signals.values())

    def _check_finite(self) -> None:
        step = max(1, _BATCH_DOUBLES // self._width())
        for name, signal in self._signals.items():
            for first in range(0, self.N, step):
                checks.check_finite(name, np.asarray(signal[first : first + step]), first)

    def _windows(self, steps: int) -> RecordedWindows:
        """Return every window of `steps` steps, in order of run and then of time."""
        return RecordedWindows(
            self.N * (self.T + 1 - steps),
            Columns.of(steps, self.m, self.n, self.p),
            functools.partial(self._batches, self.T + 1 - steps),
            self._check_finite,
            self.N,
        )

    def _as_logs(self) -> "LogWindows":
        signals = [np.asarray(signal, float) for signal in self._read(slice(None))]
        return LogWindows(logs_of_runs(signals), None, self.dt, self.names)

    def _read(self, runs: slice) -> list[Any]:
        """Return u, x and y of these runs. A signal that is absent has no channels.

        Dask computes the three together, since they may come from the same task.
        """
        absent = np.empty((len(range(self.N)[runs]), self.T + 1, 0))
        signals = [self._signals[name][runs] if name in self._signals else absent for name in "uxy"]
        return list(sys.modules["dask"].compute(*signals)) if self._has_dask_arrays() else signals

    def _batch_edges(self, start: int, stop: int) -> list[int]:
        """Return the edges of the batches in which runs start:stop are read.

        No inner edge lies within a Dask chunk, which each part of it would compute again.
        """
        in_place = self._in_memory() and all(s.flags.c_contiguous for s in self._signals.values())
        size = _BATCH_TRAJECTORIES if in_place else max(1, _BATCH_DOUBLES // self._width())
        edges = range(start + size, stop, size)
        if chunks := [s.chunks[0] for s in self._signals.values() if hasattr(s, "dask")]:
            ends = np.cumsum((0, *min(chunks, key=len)))
            within = np.unique(ends[np.searchsorted(ends, edges, side="right") - 1]).tolist()
            return [start, *(edge for edge in within if edge > start), stop]
        return [start, *edges, stop] if stop > start else []

    def _batches(self, per_run: int, start: int, stop: int) -> Batches:
        """Yield the batches that hold windows start:stop, given `per_run` windows in a run."""
        for first, last in pairwise(self._batch_edges(start // per_run, -(-stop // per_run))):
            signals = self._read(slice(first, last))
            k = np.arange(last - first + 1)
            channels = (self.m, self.n, self.p)
            runs = make_runs(signals, channels, k * per_run, k * self.T, k * (self.T + 1))
            skipped = first * per_run
            yield runs, max(start - skipped, 0), min(stop, last * per_run) - skipped


class LogWindows(Trajectories):
    """Overlapping windows of logs. Only reading `u`, `x` or `y` copies them out."""

    raw: Any = None  # the `RawLogs` that it was made from
    with_targets: Any = None  # for a filter: its `Logs` with the sparse x, and their names

    def __init__(self, logs: Logs, T: int | None, dt: float | None, names: NamesLike) -> None:
        self._logs, self._signals = logs, {}
        self.T = logs.horizon(T)
        self.N = logs.window_count(self.T)
        self.m, self.n, self.p = logs.channels
        self.dt = dt
        self.names = channel_names(names, self.m, self.n, self.p)
        self.notes, self.decimation = logs.notes(self.T), logs.decimation

    @property
    def record_lengths(self) -> Indices:
        """The number of samples in each log as it was given, whatever gaps it has."""
        return self._logs.record_lengths

    @property
    def effective_N(self) -> float:
        lengths = self._logs.lengths
        return float((lengths[lengths > self.T] - 1).sum() / self.T)

    def __getitem__(self, which: slice) -> Trajectories:
        raise InputError(
            "Windows of a log overlap, so a slice of them would pass for more independent data "
            "than it is. Slice the log before from_logs()."
        )

    def _array(self, name: str) -> Any:
        if name == "u" and not self.m:
            return np.empty((self.N, self.T, 0))
        return self._logs.copy_out(name, self.T)

    def _windows(self, steps: int) -> RecordedWindows:
        return self._logs.windows(steps)

    def _as_logs(self) -> "LogWindows":
        return self

    def _split(self, share: float) -> tuple[Trajectories, Trajectories]:
        first, rest = (
            LogWindows(part, min(self.T, part.horizon(None)), self.dt, self.names)
            for part in self._logs.split(share)
        )
        return first, rest


def describe_sizes(data: Any) -> str:
    """Return the sizes and the sample time as text, for a repr."""
    sizes = f"N={data.N:,}, T={data.T}, m={data.m}, n={data.n}, p={data.p}"
    return sizes if data.dt is None else f"{sizes}, dt={data.dt:g}"


def _signal(name: str, value: Any, axes: str) -> Any:
    """Check a signal's shape, and return it as an array unless it can be read in pieces."""
    read_in_pieces = isinstance(value, np.memmap) or (
        hasattr(value, "chunks") and not hasattr(value, "dims")
    )
    if not (read_in_pieces and value.dtype.kind in "biuf"):
        value = checks.real_array(name, value)
    if len(value.shape) != 3 or 0 in value.shape[: 3 - (name == "u")]:
        raise InputError(
            f"{name} must be a non-empty array of shape {axes}; found shape {value.shape}. Add a "
            "last axis for a single channel, or use Trajectories.from_logs for one long record."
        )
    return value


def _unstack(name: str, value: ArrayLike, samples: int) -> Array:
    stacked = checks.real_array(name, value)
    if stacked.ndim != 2 or stacked.size == 0 or len(stacked) % samples:
        raise InputError(
            f"{name} must have one trajectory to a column, and {samples} rows for each channel; "
            f"found shape {stacked.shape}. Check T."
        )
    return stacked.T.reshape(stacked.shape[1], samples, -1)


def __getattr__(name: str) -> Any:
    """Find `RawLogs` for the pickles of release 0.3.0, which kept it here."""
    if name != "RawLogs":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .preparation import RawLogs

    return RawLogs
