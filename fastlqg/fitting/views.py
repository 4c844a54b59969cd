"""Views of a data set: all that estimators and checks may know of it.

A window is a stretch of consecutive steps of one run, stacked into a row. A `DataView` gives the
pooled moments (the mean and a triangular factor) of all windows of any length, which is all that
least squares needs. `SourceView` does so for trajectories or their summary, and `StackedView` for
many simulated data sets at once. `Samples` gives single samples where they exist.

For standard errors, a view also makes replicas of its data: by a block jackknife if it has the
samples, and by a Gaussian parametric bootstrap if it has only a summary.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._kernels.predictor import Records
from .._support.resources import check_width
from .._support.text import listing, named
from .._support.types import Array
from ..data.logs import Logs
from ..data.moments import Moments, merge
from ..data.names import Columns, Names
from ..data.reader import Placed, Reader, Stretch, records_like
from ..data.rest import AddedRows
from ..data.summary import Pool, Pooled, Summary, pool_summary, without_outputs
from ..data.trajectories import LogWindows, Trajectories
from ..errors import DataError
from ..lti.linalg import bartlett

FEWEST_RUNS = 10
"""The fewest runs from whose summary replicas are drawn.

A summary shows only how whole runs differ, so a handful of them says nothing.
"""

TRAINING_SHARE = 0.7  # the share of the data that a refit uses; the rest is held out
REPLICAS = 50  # the usual number of replicas, which gives a standard error to 10%

FIRST_ROWS = 10_000  # rows by which runs are compared, where the data is costly to read

_LONG_RUN = 100  # the fewest steps in a run that counts as long
_FEWEST_BLOCKS = 8  # the fewest blocks in a jackknife, even if they are then short
_BLOCK_WINDOWS = 10  # a block's least length in window lengths, so that blocks barely overlap
# The number and length of the stretches in a quick sample of the windows.
_STRETCHES, _STRETCH = 16, 256
_ALL_SCREENED = 1 << 15  # the number of windows up to which every one is screened for outliers


class Replicas(NamedTuple):
    """Resampled versions of a data set, each a function from a window length to its moments."""

    pools: list[Pool]
    jackknife: bool  # whether each leaves a block out, so that they differ far less than fresh data


class DataView(ABC):
    """The moments of a data set's windows, for any number of steps.

    `samples` is the one way to single samples, and is None where only moments are known. Data that
    is `simulated` is fitted as it is, with no search for dead time.
    """

    samples: "Samples | None" = None
    overlaps = False  # whether its runs are windows of a log
    notes: tuple[str, ...] = ()
    dt_origin = ""
    run_sources: tuple[str, ...] = ()
    filled: tuple[tuple[str, float], ...] = ()  # sensors slower than the grid, with their periods
    added: AddedRows | None = None  # the rows at rest that were put before a step test

    def __init__(
        self,
        N: int,
        T: int,
        names: Names,
        effective_N: float,
        dt: float | None = None,
        decimation: int = 1,
        simulated: bool = False,
    ) -> None:
        self.N, self.T, self.names, self.effective_N = N, T, names, effective_N
        self.m, self.n, self.p = map(len, names)
        self.dt, self.decimation, self.simulated = dt, decimation, simulated
        self.transitions = self.count(1)
        self._pooled: dict[tuple[int, int | None], Pooled] = {}

    def count(self, steps: int) -> int:
        """Return the number of distinct windows of this many steps."""
        return round(self.effective_N * max(self.T + 1 - steps, 0))

    def pooled(self, steps: int, most: int | None = None) -> Pooled:
        """Return the moments of every window or, where that is cheaper, of the first `most`."""
        if (key := (steps, most if self.samples else None)) not in self._pooled:
            self._pooled[key] = self._pool(*key)
        return self._pooled[key]

    @abstractmethod
    def _pool(self, steps: int, most: int | None) -> Pooled:
        """Compute what `pooled` keeps."""

    def _as_summary(self, pooled: Pooled, runs: float) -> Summary:
        moments, T = (
            Moments(round(pooled.samples), pooled.mean, pooled.factor),
            len(pooled.columns.u),
        )
        return Summary(moments, T, self.names, self.dt, runs, None, self.decimation)

    @functools.cached_property
    def summarised(self) -> "DataView":
        """The view of its whole runs' summary."""
        return SourceView(self._as_summary(self.pooled(self.T), self.effective_N))

    def records(self) -> Records:
        """Return whole runs that give the same sums of squared errors as the data does."""
        return self.summarised.records()

    def replicas(self, longest: int, rng: np.random.Generator, most: int = REPLICAS) -> Replicas:
        """Return other data sets of this kind, for windows of up to `longest` steps, if it can."""
        pooled = self.pooled(longest)
        summary = self._as_summary(pooled, pooled.samples / longest)
        return SourceView(summary).replicas(longest, rng, most)

    def of_logs(self, logs: Logs) -> "DataView":
        """Return a view of `logs`, an edited copy of this data.

        It keeps T, unless that would lose most of the samples.
        """
        keeps = 2 * logs.lengths[logs.lengths > self.T].sum() > logs.lengths.sum()
        dt = self.dt and self.dt * logs.decimation / self.decimation
        data = LogWindows(logs, self.T if keeps else None, dt, self.names)
        data.run_sources = self.run_sources
        return self._of_edited(data)

    def _of_edited(self, data: Trajectories | Summary) -> "DataView":
        edited, labels = SourceView(data, self.simulated), sum(data.names, ())
        edited.filled = tuple(one for one in self.filled if one[0] in labels)
        edited.added = self.added
        return edited

    def runs_text(self, runs: Sequence[int]) -> str:
        """Name these runs, counted from 0, or name their files if they are all of those files."""
        files = dict.fromkeys(self.run_sources[k] for k in runs) if self.run_sources else {}
        if sum(source in files for source in self.run_sources) == len(runs):
            return named(list(files))
        return f"run{'s' * (len(runs) > 1)} {listing(np.array(runs))}"

    @property
    def step(self) -> float:
        """The length of one sample, in dt's unit or else in rows of the log."""
        return self.dt or self.decimation

    @property
    def source(self) -> str:
        """The names of the data's files, or an empty string if it came from none."""
        return self.runs_text(range(len(self.run_sources))) if self.run_sources else ""

    @property
    def independent_runs(self) -> float:
        """The number of recordings that started apart from each other."""
        return self.effective_N

    @property
    def has_long_runs(self) -> bool:
        """True if recorded runs are long enough to show a disturbance or a dead time.

        A short run cannot tell either from a transient.
        """
        return not self.simulated and self.count(_LONG_RUN) > 0


class StackedView(DataView):
    """Many simulated data sets of one size, whose moments are stacks.

    `factor(steps)` gives the triangular factors of [1 | window], over all windows of so many steps.
    """

    def __init__(self, N: int, T: int, names: Names, factor: Callable[[int], Array]) -> None:
        super().__init__(N, T, names, float(N), simulated=True)
        self._factor = factor

    def count(self, steps: int) -> int:
        return self.N * max(self.T + 1 - steps, 0)

    def _pool(self, steps: int, most: int | None) -> Pooled:
        R, columns = self._factor(steps), Columns.of(steps, self.m, self.n, self.p)
        mean = R[:, 0, 1:] / R[:, 0, :1]
        return Pooled(R[:, 1:, 1:], mean, float(self.count(steps)), columns, self.names)


class SourceView(DataView):
    """The view of recorded trajectories, or of their summary."""

    def __init__(self, source: Trajectories | Summary | Reader, simulated: bool = False) -> None:
        source = self._source = Reader(source) if isinstance(source, Trajectories) else source
        data = source.data if isinstance(source, Reader) else source
        runs = data.effective_N * (source.N / data.N)
        super().__init__(source.N, data.T, data.names, runs, data.dt, data.decimation, simulated)
        self.samples = Samples(source) if isinstance(source, Reader) else None
        self.overlaps = isinstance(data, LogWindows)
        self.notes, self.dt_origin = getattr(data, "notes", ()), getattr(data, "dt_origin", "")
        self.run_sources = getattr(data, "run_sources", ())
        self.filled = getattr(getattr(data, "raw", None), "filled", ())
        self.added = getattr(getattr(data, "raw", None), "added", None)

    def count(self, steps: int) -> int:
        source = self._source
        return len(source.windows(steps)) if isinstance(source, Reader) else super().count(steps)

    @property
    def independent_runs(self) -> float:
        """The number of recordings that started apart from each other, or a lower bound on it.

        The records of a log count by their squared lengths, as what they say of a slow mode does.
        A summary whose runs may be the windows of a log is taken to come from one record.
        """
        data = self._source.data if isinstance(self._source, Reader) else self._source
        if isinstance(data, LogWindows):
            lengths = data.record_lengths
            return float(np.sum((lengths / lengths.max()) ** 2))
        if isinstance(data, Summary) and not data.sampler:
            return self.effective_N if data.effective_N == data.N and data.T > 1 else 1.0
        return self.effective_N

    def _pool(self, steps: int, most: int | None) -> Pooled:
        check_width(steps, self.m, self.n, self.p)
        if not isinstance(source := self._source, Reader):
            return pool_summary(source, steps)
        return Pooled.of(source.moments(whole_stretch(source, steps, most)), steps, self.names)

    @functools.cached_property
    def summarised(self) -> "DataView":
        if not isinstance(self._source, Reader):
            return self
        check_width(self.T, self.m, self.n, self.p)
        moments = self._source.moments(whole_stretch(self._source, self.T))
        return SourceView(
            Summary(moments, self.T, self.names, self.dt, self.effective_N, None, self.decimation)
        )

    def without_outputs(self) -> "DataView":
        """Return a view of the same data without y."""
        source = self._source
        data = source.data if isinstance(source, Reader) else source
        return self._of_edited(without_outputs(data))

    def records(self) -> Records:
        """Return the whole runs or, for a summary, runs with the same sums of squared errors."""
        if isinstance(self._source, Reader):
            return self._source.records()
        return records_like(self._source)

    def replicas(self, longest: int, rng: np.random.Generator, most: int = REPLICAS) -> Replicas:
        """Return replicas for windows of up to `longest` steps; none for a summary of few runs."""
        if isinstance(self._source, Reader):
            return Replicas(_leaving_blocks_out(self._source, longest, most), True)
        enough = self.effective_N >= FEWEST_RUNS
        return Replicas(list(_redrawn(self._source, rng))[:most] if enough else [], False)


class Samples:
    """Access to single samples and windows, for the work that moments do not serve."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.T = reader, reader.data.T

    def windows(self, steps: int) -> Array:
        """Return a few thousand stacked windows, in stretches spaced over the whole data."""
        return self.reader.rows(sampled_stretches(self.reader.windows(steps), steps))

    def screened(self, steps: int) -> Array:
        """Return the windows to screen for outliers: all if they are few, or a quick sample."""
        return self.reader.rows(screened_stretches(self.reader.windows(steps), steps))

    def strided(self, steps: int, most: int) -> Array:
        """Return at most `most` windows, evenly spaced over data that is in memory."""
        numbers = self.reader.windows(steps)
        chosen = np.arange(numbers.start, numbers.stop, -(-len(numbers) // most))
        return self.reader.chosen(steps, chosen)

    def placed(self, steps: int, most: int) -> Placed | None:
        """Return about `most` windows with their positions, or None if there are none.

        Files and Dask arrays are costly to read, so only their first runs are used.
        """
        reader = self.reader
        if reader.costly and (first := reader.logs(FIRST_ROWS)) is not None:
            reader = Reader(LogWindows(first, 1, None, reader.data.names))
        return reader.sampled_windows(steps, most) if len(reader.windows(steps)) else None

    def logs(self, most: int | None = None) -> Logs | None:
        """Return the data, or its first `most` samples, as logs; None if a copy is too large."""
        return self.reader.logs(most)

    def records(self, most: int) -> Records:
        """Return the first runs whole, with at most `most` samples in all."""
        return self.reader.records(most)

    @functools.cached_property
    def split(self) -> tuple[DataView, "Samples"] | None:
        """A view of the first 70% of the data, and the remaining samples; None if one is empty."""
        try:
            training, rest = self.reader.split(TRAINING_SHARE)
        except DataError:
            return None
        return SourceView(training), Samples(rest)


def whole_stretch(reader: Reader, steps: int, most: int | None = None) -> Stretch:
    """Return one stretch of all windows or, if the data is cheap to read, of the first `most`."""
    windows = reader.windows(steps)[: None if reader.costly else most]
    return Stretch(steps, windows.start, windows.stop)


def screened_stretches(windows: range, steps: int) -> list[Stretch]:
    """Return the stretches of windows that are screened for outliers."""
    if len(windows) <= _ALL_SCREENED:
        return [Stretch(steps, windows.start, windows.stop, reduced=False)]
    return sampled_stretches(windows, steps, 3, 2 * _STRETCH)


def sampled_stretches(
    windows: range, steps: int, count: int = _STRETCHES, size: int = _STRETCH
) -> list[Stretch]:
    """Return about `count` evenly spaced stretches of `size` windows each."""
    starts = windows[:: max(size, len(windows) // count)]
    return [Stretch(steps, k, min(k + size, windows.stop), reduced=False) for k in starts]


def block_stretches(reader: Reader, steps: int, longest: int, most: int) -> list[Stretch]:
    """Split the windows into the contiguous blocks of a jackknife.

    The number of blocks depends on `longest` and not on `steps`, so that it is the same for every
    window length.
    """
    fewest, windows = len(reader.windows(longest)), reader.windows(steps)
    count = min(fewest, max(_FEWEST_BLOCKS, min(fewest // (_BLOCK_WINDOWS * longest), most)))
    edges = [windows.start + len(windows) * k // count for k in range(count + 1)]
    return [Stretch(steps, start, stop) for start, stop in pairwise(edges)]


def _leaving_blocks_out(reader: Reader, longest: int, most: int) -> list[Pool]:
    """Return a jackknife over long contiguous blocks, which keeps overlapping windows together."""

    @functools.cache
    def all_but_one(steps: int) -> list[Pooled]:
        parts = [reader.moments(block) for block in block_stretches(reader, steps, longest, most)]
        before = list(accumulate(parts, _merge_two))
        after = list(accumulate(parts[::-1], _merge_two))[::-1]
        rest = (merge(before[max(k - 1, 0) : k] + after[k + 1 : k + 2]) for k in range(len(parts)))
        return [Pooled.of(moments, steps, reader.data.names) for moments in rest]

    def without(block: int, steps: int) -> Pooled:
        return all_but_one(steps)[block]

    return [
        functools.partial(without, k)
        for k in range(len(block_stretches(reader, longest, longest, most)))
    ]


def _merge_two(a: Moments, b: Moments) -> Moments:
    return merge([a, b])


def _redrawn(summary: Summary, rng: np.random.Generator) -> Iterator[Pool]:
    """Draw summaries of `effective_N` Gaussian runs that have this one's mean and covariance."""
    runs, width = round(summary.effective_N), len(summary.mean)

    @functools.lru_cache(maxsize=1)  # one at a time, because each takes d^2 memory
    def draw(seed: int) -> Summary:
        own = np.random.default_rng(seed)
        mean = summary.mean + own.standard_normal(width) @ summary.factor / np.sqrt(
            float(summary.N) * runs
        )
        factor = blas.dtrmm((runs - 1) ** -0.5, bartlett(width, runs - 1, own), summary.factor)
        moments = Moments(summary.N, mean, factor)
        return Summary(moments, summary.T, summary.names, None, summary.effective_N)

    def pooled(seed: int, steps: int) -> Pooled:
        return pool_summary(draw(seed), steps)

    return (functools.partial(pooled, seed) for seed in rng.integers(2**63, size=REPLICAS).tolist())
