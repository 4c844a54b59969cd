"""What is asked of the control law: its cost, robustness, a margin, set points and limits."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Array
from ..controllers.law import Limits
from ..data.columns import Columns
from ..data.names import Names, pick_channels
from ..errors import InputError
from ..fitting.estimate import OperatingPoint
from ..fitting.evidence import Evidence
from ..lti.linalg import nonzero
from ..lti.weights import Weights, checked_weights

DEFAULT_MARGIN = 15.0
"""In degrees. A thinner disk margin is lost to an error of about 30% in gain."""

_SPEEDS = (1e-3, 1e3)  # past these, `track_speed` is surely a slip


class LawOptions(NamedTuple):
    """As the user gave them. Each has a flag of the same name."""

    Q: ArrayLike
    R: ArrayLike
    S: ArrayLike | None = None
    operating_point: Mapping[str, ArrayLike] | None = None
    margin: float | None = None
    robust: bool | None = None
    track: Any = None
    track_speed: float | None = None
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    u_rate: ArrayLike | None = None


class Specification(NamedTuple):
    weights: Weights  # on x or, if none was recorded, on y
    fixed: dict[str, Array]  # the given parts of the operating point
    law: str  # a row of `LAWS`
    margin: float | None  # to design for, in degrees
    tracked: list[int]  # among the measurements
    track_speed: float
    limits: Limits | None

    @classmethod
    def of(cls, options: LawOptions, *units: Evidence, learned: bool) -> "Specification":
        evidence, weights, point = units[0], _weights(options, units), options.operating_point
        if isinstance(point, OperatingPoint):  # another controller's, whose x may not be ours
            point = {"u": point.u, "y": point.y} if learned else point._asdict()
        fixed = _fixed_point(point, evidence)
        if not isinstance(options.robust, bool | np.bool_ | None):
            raise InputError(f"robust must be True or False; found {options.robust!r}.")
        robust = learned if options.robust is None else options.robust
        tracked = _tracked(options.track, evidence.names)
        return cls(
            weights=weights,
            fixed=fixed,
            law="robust" if robust else "lqg",
            track_speed=_speed(options.track_speed, bool(tracked)),
            margin=_margin(options.margin),
            tracked=tracked,
            limits=_limits(options, evidence.names.u),
        )

    @property
    def robust(self) -> bool:
        return self.law.startswith("robust")

    def for_fleet(self) -> "Specification":
        return self._replace(law="robust fleet" if self.robust else "fleet")

    @property
    def least_margin(self) -> float:
        return DEFAULT_MARGIN if self.margin is None else self.margin


def _weights(options: LawOptions, units: tuple[Evidence, ...]) -> Weights:
    evidence = units[0]
    u, x, y = Columns.of(1, evidence.m, evidence.n, evidence.p)
    columns, given = {"Q": (x if evidence.n else y)[0], "R": u[0]}, {"Q": options.Q, "R": options.R}
    for name, value in given.items():
        if isinstance(value, str):
            if value != "auto":
                raise InputError(f"{name} must be numbers or 'auto'; found {value!r}.")
            # A constant channel is refused later, by name.
            spread = np.median([one.pooled(1).spread() for one in units], axis=0)
            given[name] = nonzero(spread[columns[name]]) ** -2.0
    return checked_weights(given["Q"], given["R"], options.S, len(columns["Q"]), evidence.m)


def _fixed_point(given: Any, evidence: Evidence) -> dict[str, Array]:
    sizes = {"u": evidence.m, "x": evidence.n, "y": evidence.p or evidence.n}
    if given is None:
        return {}
    if not evidence.n and isinstance(given, Mapping) and "x" in given:
        raise InputError("operating_point gives x, but the data has none. Give y or u instead.")
    if not isinstance(given, Mapping) or not set(given) <= set(sizes):
        raise InputError(f"operating_point must map 'u', 'x' or 'y' to values; found {given!r}.")
    return {
        key: checks.vector(f"operating_point[{key!r}]", value, sizes[key])
        for key, value in given.items()
    }


def _margin(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < 90:
        raise InputError(f"margin must be from 0 to under 90 degrees; found {given!r}.")
    return float(given)


def _tracked(given: Any, names: Names) -> list[int]:
    measured = names.y or names.x
    if isinstance(given, bool | np.bool_ | None):
        tracked = list(range(len(measured) if given else 0))
    else:
        tracked = pick_channels("track", given, measured, "channels that the controller measures")
    if len(tracked) > len(names.u):
        raise InputError(
            f"There are more tracked outputs than inputs: {len(names.u)} input(s) cannot hold "
            f"{', '.join(repr(measured[k]) for k in tracked)} at separate set points. Name at most "
            f"{len(names.u)}, as in track={measured[tracked[0]]!r} (--track)."
        )
    return tracked


def _speed(given: Any, tracks: bool) -> float:
    if given is None:
        return 1.0
    if not tracks:
        raise InputError("track_speed has an effect only with track= (--track).")
    if not _SPEEDS[0] <= (speed := checks.positive_number("track_speed", given)) <= _SPEEDS[1]:
        raise InputError("track_speed must be from {:g} to {:g}; found {}.".format(*_SPEEDS, given))
    return speed


def _limits(options: LawOptions, inputs: tuple[str, ...]) -> Limits | None:
    low, high, rate = (
        _bound(name, getattr(options, name), sign * np.inf, len(inputs))
        for name, sign in zip(Limits._fields, (-1, 1, 1), strict=True)
    )
    for k, name in enumerate(inputs):
        if not low[k] < high[k]:
            raise InputError(
                f"u_min must be below u_max; found {low[k]:g} and {high[k]:g} for {name!r}."
            )
        if not rate[k] > 0:
            raise InputError(f"u_rate must be positive; found {rate[k]:g} for {name!r}.")
    return Limits(low, high, rate) if np.isfinite([low, high, rate]).any() else None


def _bound(name: str, given: Any, absent: float, m: int) -> Array:
    if isinstance(given, list | tuple):
        given = [absent if value is None else value for value in given]
    values = checks.real_array(name, absent if given is None else given)
    if values.shape not in ((), (1,), (m,)) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or {m} for {m} input(s); found {given!r}.")
    return np.broadcast_to(values, m).copy()
