"""The options of `design`, checked against the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Weights
from .._limits import MAX_ORDER
from .._types import Array
from ..controllers.report import OperatingPoint
from ..data.columns import Columns
from ..errors import DataError, InputError
from ..lti.linalg import nonzero
from .demands import Demands, make_demands
from .evidence import Evidence
from .fitting.methods import METHODS, Method

_MOST_DEFAULT_LAGS = 8
_SAMPLES_PER_INSTRUMENT = 10


class Options(NamedTuple):
    """As the user gave them. Each has a flag of the same name."""

    Q: ArrayLike
    R: ArrayLike
    method: str = "direct"
    noisy_state: bool = False
    S: ArrayLike | None = None
    window: int | None = None
    lags: int | None = None
    operating_point: Mapping[str, ArrayLike] | None = None
    order: int | str | None = None
    margin: float | None = None
    robust: bool | None = None
    track: Any = None
    track_speed: float | None = None
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    u_rate: ArrayLike | None = None


class Recipe(NamedTuple):
    method: Method
    weights: Weights
    window: int  # steps in the regression behind K
    lags: int  # samples used as instruments; 0 if the state is exact
    fixed: dict[str, Array]  # the given parts of the operating point
    learns_state: bool
    order: int | None  # of a learned state; None if the data is to decide
    demands: Demands


def make_recipe(evidence: Evidence, options: Options) -> Recipe:
    method = METHODS[_checks.choice("method", options.method, METHODS)]
    m, n, p, T = evidence.m, evidence.n, evidence.p, evidence.T
    weights = _weights(evidence, options)
    if options.order is not None or not n:
        return _learning_recipe(evidence, options, weights)
    if options.window is not None and not method.takes_window:
        raise InputError(f"window belongs to method='direct'; found method={method.name!r}.")
    window = 1 if options.window is None else _checks.whole_number("window", options.window)
    lags = _lags(evidence, options, window)
    if lags + window > T:
        raise DataError(
            f"The horizon is too short: a window of {window} step(s) after {lags} lag(s) needs "
            f"T >= {lags + window}; found T = {T}."
        )
    fixed = _requested_point(options.operating_point, m, n, p)
    return Recipe(
        method,
        weights,
        T if method.whole_runs else window,
        lags,
        fixed,
        False,
        None,
        make_demands(options, evidence.names, learns_state=False),
    )


def _weights(evidence: Evidence, options: Options) -> Weights:
    """Q weighs x or, if none was recorded, y."""
    u, x, y = Columns.of(1, evidence.m, evidence.n, evidence.p)
    columns, given = {"Q": (x if evidence.n else y)[0], "R": u[0]}, {"Q": options.Q, "R": options.R}
    for name, value in given.items():
        if isinstance(value, str):
            if value != "auto":
                raise InputError(f"{name} must be numbers or 'auto'; found {value!r}.")
            # A constant channel is refused later, by name.
            given[name] = nonzero(evidence.pooled(1).spread()[columns[name]]) ** -2.0
    return _checks.weights(given["Q"], given["R"], options.S, len(columns["Q"]), evidence.m)


def _learning_recipe(evidence: Evidence, options: Options, weights: Weights) -> Recipe:
    """`noisy_state` is let through, since a learned state allows for noise on every channel."""
    for name in ("method", "window", "lags"):
        if getattr(options, name) != Options._field_defaults[name]:
            raise InputError(
                f"{name}={getattr(options, name)!r} needs the whole state recorded as x. Leave it "
                "out where the state is learned: without x, or with order."
            )
    order, point = options.order, options.operating_point
    if isinstance(order, str) and order != "auto":
        raise InputError(f"order must be a whole number or 'auto'; found {order!r}.")
    size = None if order in (None, "auto") else _checks.whole_number("order", order, 1, MAX_ORDER)
    if isinstance(point, OperatingPoint):  # another controller's, whose x need not be ours
        point = {"u": point.u, "y": point.y}
    if not evidence.n and isinstance(point, Mapping) and "x" in point:
        raise InputError("operating_point gives x, but the data has none. Give y or u instead.")
    fixed = _requested_point(point, evidence.m, evidence.n, evidence.p)
    demands = make_demands(options, evidence.names, learns_state=True)
    return Recipe(METHODS[options.method], weights, 1, 0, fixed, True, size, demands)


def _lags(evidence: Evidence, options: Options, window: int) -> int:
    if not options.noisy_state:
        if options.lags is not None:
            raise InputError("lags has an effect only with noisy_state=True (--noisy-state).")
        return 0
    if options.lags is not None:
        return _checks.whole_number("lags", options.lags)
    per_lag = _SAMPLES_PER_INSTRUMENT * (evidence.m + evidence.n + evidence.p)
    longest = min(_MOST_DEFAULT_LAGS, (evidence.T - window + 1) // 3)
    return max(1, min(longest, evidence.transitions // per_lag))


def _requested_point(given: Any, m: int, n: int, p: int) -> dict[str, Array]:
    if isinstance(given, OperatingPoint):
        given = given._asdict()
    sizes = {"u": m, "x": n, "y": p or n}
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not set(given) <= set(sizes):
        raise InputError(f"operating_point must map 'u', 'x' or 'y' to values; found {given!r}.")
    return {
        key: _checks.vector(f"operating_point[{key!r}]", value, sizes[key])
        for key, value in given.items()
    }
