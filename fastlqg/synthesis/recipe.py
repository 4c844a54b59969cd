"""The options of `design`, checked against the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Weights
from .._types import Array
from ..controllers.report import OperatingPoint
from ..errors import DataError, InputError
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


class Recipe(NamedTuple):
    method: Method
    weights: Weights
    window: int  # steps in the regression behind K
    lags: int  # samples used as instruments; 0 if the state is exact
    fixed: dict[str, Array]  # the given parts of the operating point


def make_recipe(evidence: Evidence, options: Options) -> Recipe:
    method = METHODS[_checks.choice("method", options.method, METHODS)]
    m, n, p, T = evidence.m, evidence.n, evidence.p, evidence.T
    weights = _checks.weights(options.Q, options.R, options.S, n, m)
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
    return Recipe(method, weights, T if method.whole_runs else window, lags, fixed)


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
