"""All that the estimators need of a data set, in O(d^2) memory."""

from typing import Any

from .._support import checks
from .._support.files import open_archive, save_archive
from .._support.limits import check_width, stacked_width
from .._support.types import Array, FilePath
from ..errors import InputError
from ..lti.linalg import frozen
from .moments import Moments, merge, reduce_windows
from .names import Names, channel_names
from .trajectories import Trajectories, describe_sizes

_FORMAT_VERSION = 1


class Summary:
    """The mean and Gram matrix of stacked trajectories [u | x | y], each in time order.

    Make one with `summarize`, `simulate_summary` or `load_summary`. `a + b` is the summary of both
    data sets.

    Attributes
    ----------
    N, T, m, n, p, dt, names, effective_N, decimation
        As in `Trajectories`.
    mean : (d,) array
        With d = mT + (n + p)(T + 1).
    factor : (d, d) array
        Upper triangular; factor'factor is the Gram matrix of the trajectories less their mean.
    sampler : str or None
        "rollout" or "wishart" for a simulated summary, "mixed" for a sum of different kinds.
    precision : str
        "mixed" if any of its products were formed in single precision, and otherwise "double".
    """

    def __init__(
        self,
        moments: Moments,
        T: int,
        names: Names,
        dt: float | None = None,
        effective_N: float | None = None,
        sampler: str | None = None,
        decimation: int = 1,
        precision: str = "double",
    ) -> None:
        self._moments = moments
        self.N, self.T = moments.size, T
        self.m, self.n, self.p = map(len, names)
        self.names = names
        self.dt = dt
        self.effective_N = float(self.N) if effective_N is None else effective_N
        self.sampler, self.decimation, self.precision = sampler, decimation, precision

    @property
    def mean(self) -> Array:
        return frozen(self._moments.mean)

    @property
    def factor(self) -> Array:
        return frozen(self._moments.factor)

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        if (self.T, self.m, self.n, self.p) != (other.T, other.m, other.n, other.p):
            raise InputError(f"Only data of equal T, m, n and p merges; found {self} and {other}.")
        if self.dt and other.dt and abs(self.dt / other.dt - 1) > 0.01:
            raise InputError(f"The sample times differ: dt = {self.dt:g} and {other.dt:g}.")
        unnamed = channel_names(None, self.m, self.n, self.p)
        if unnamed not in (self.names, other.names) and _folded(self.names) != _folded(other.names):
            raise InputError(f"The channel names differ: {self.names} and {other.names}.")
        return Summary(
            merge([self._moments, other._moments]),
            self.T,
            other.names if self.names == unnamed else self.names,
            self.dt or other.dt,
            self.effective_N + other.effective_N,
            self.sampler if self.sampler == other.sampler else "mixed",
            max(self.decimation, other.decimation),
            self.precision if self.precision == other.precision else "mixed",
        )

    def __radd__(self, other: Any) -> "Summary":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        sampler = f", sampler={self.sampler!r}" if self.sampler else ""
        precision = ", precision='mixed'" * (self.precision == "mixed")
        return f"Summary({describe_sizes(self)}{sampler}{precision})"

    def save(self, path: FilePath) -> None:
        """Write a versioned .npz file that `load_summary` reads.

        Parameters
        ----------
        path : path
        """
        save_archive(path, "summary", _FORMAT_VERSION, *summary_fields(self))


def summary_fields(summary: Summary) -> tuple[dict[str, Any], dict[str, Array]]:
    header = {
        key: getattr(summary, key)
        for key in ("N", "T", "dt", "effective_N", "sampler", "decimation", "precision")
    }
    header["names"] = summary.names._asdict()
    return header, {"mean": summary.mean, "factor": summary.factor}


def summary_from_fields(header: dict[str, Any], arrays: Any) -> Summary:
    names = Names(*(tuple(header["names"][signal]) for signal in Names._fields))
    width = stacked_width(header["T"], *map(len, names))
    moments = Moments(
        checks.whole_number("N", header["N"]),
        checks.vector("mean", arrays["mean"], width),
        checks.matrix("factor", arrays["factor"], width, width),
    )
    return Summary(
        moments,
        header["T"],
        names,
        header["dt"],
        header["effective_N"],
        header["sampler"],
        header.get("decimation", 1),
        header.get("precision", "double"),
    )


def load_summary(path: FilePath) -> Summary:
    """Read what `Summary.save` wrote.

    Parameters
    ----------
    path : path
    """
    with open_archive(path, "summary", _FORMAT_VERSION) as (header, arrays):
        return summary_from_fields(header, arrays)


def as_summary(data: Trajectories | Summary) -> Summary:
    if isinstance(data, Summary):
        return data
    check_width(data.T, data.m, data.n, data.p)
    moments = reduce_windows(data._windows(data.T), 0, data.N)
    return Summary(moments, data.T, data.names, data.dt, data.effective_N, None, data.decimation)


def moments_of(summary: Summary) -> Moments:
    return summary._moments


def check_data(data: Any, purpose: str, *, needs_y: bool = False) -> None:
    checks.instance("data", data, Trajectories, Summary)
    if not data.n:
        raise InputError(
            f"{purpose} needs the states x, but the data has none. design() works from inputs and "
            "outputs alone."
        )
    if needs_y and not data.p:
        raise InputError(f"{purpose} needs the outputs y, but the data has none.")


def _folded(names: Names) -> list[str]:
    return ["".join(name.casefold().split()) for group in names for name in group]
