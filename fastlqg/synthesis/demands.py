"""What is asked of the control law beyond its cost: robustness, a margin, set points, limits."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._types import Array
from ..controllers.law import Limits
from ..data.names import Names, pick_channels
from ..errors import InputError

DEFAULT_MARGIN = 15.0
_SPEEDS = (1e-3, 1e3)


class Demands(NamedTuple):
    robust: bool
    margin: float | None  # to design for, in degrees
    tracked: list[int]  # among the measurements
    track_speed: float
    limits: Limits | None

    @property
    def least_margin(self) -> float:
        return DEFAULT_MARGIN if self.margin is None else self.margin

    @property
    def uses_uncertainty(self) -> bool:
        return self.robust or bool(self.tracked)


def make_demands(options: Any, names: Names, *, learns_state: bool) -> Demands:
    if not isinstance(options.robust, bool | np.bool_ | None):
        raise InputError(f"robust must be True or False; found {options.robust!r}.")
    robust = learns_state if options.robust is None else bool(options.robust)
    tracked = _tracked(options.track, names)
    speed = _speed(options.track_speed, bool(tracked))
    return Demands(robust, _margin(options.margin), tracked, speed, _limits(options, names.u))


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
    if not _SPEEDS[0] <= (speed := _checks.positive_number("track_speed", given)) <= _SPEEDS[1]:
        raise InputError("track_speed must be from {:g} to {:g}; found {}.".format(*_SPEEDS, given))
    return speed


def _limits(options: Any, inputs: tuple[str, ...]) -> Limits | None:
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
    values = _checks.real_array(name, absent if given is None else given)
    if values.shape not in ((), (1,), (m,)) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or {m} for {m} input(s); found {given!r}.")
    return np.broadcast_to(values, m).copy()
