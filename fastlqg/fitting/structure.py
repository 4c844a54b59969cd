"""Choose the structure of a fit, and refuse data that cannot determine it.

A recorded state has three methods, which differ in their regressions:

    "direct"    regresses x and y one step ahead, and for the gain may look `window` steps ahead;
    "paper"     regresses whole runs, as in Theorem 3.1 (see `fastlqg.direct`);
    "identify"  fits A, B and C, and predicts y(t+1) as C x(t+1).

Without a recorded state, or with an `order`, the state is learned. `Structure.of` checks the user's
options against the data. The `check_` functions raise a `DataError` that says why the data will not
do: too few samples, a constant or redundant channel, too little excitation, or feedback.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.lazy import deferred
from .._support.resources import MAX_ORDER, stacked_width
from .._support.types import Mask
from ..data.moments import SAMPLES_PER_COEFFICIENT
from ..data.summary import Pooled
from ..direct.regression import EXCITATION_TOLERANCE, RANK_TOLERANCE
from ..errors import DataError, InputError, SampleSizeError
from ..lti.linalg import column_norms, hstack, independent_shares, orthonormal_basis, triangular
from .regressions import dependence, unexplained_share
from .views import DataView

SAMPLES_PER_INSTRUMENT = 10
"""The fewest samples for each instrument, when the number of lags is chosen.

With fewer, earlier samples begin to predict the very noise that they are to remove.
"""

_MOST_DEFAULT_LAGS = 8  # the most lags by default; further ones say little more of the state

_WIDEST_SEARCH = 600  # the most numbers in a window that is searched for feedback, for speed


class Method(NamedTuple):
    """A row of `METHODS`: an estimator, which `design` and `identify` take as `method=name`."""

    name: str
    # It maps the data and its `Structure` to a list of `Estimate`s, the likeliest first.
    estimator: Callable[[Any, Any], list[Any]] = deferred(
        "fastlqg.fitting.recorded", "fit_recorded"
    )
    takes_window: bool = False
    whole_runs: bool = False  # its window is all of T, and its horizon is cut there
    fits_output_matrix: bool = False  # it fits C, and does not regress y(t+1) on its own


METHODS = {
    method.name: method
    for method in (
        Method("direct", takes_window=True),
        Method("paper", whole_runs=True),
        Method("identify", fits_output_matrix=True),
    )
}
RECORDED_METHODS = tuple(METHODS)
"""The names of the built-in methods for a recorded state, which share one estimator."""

LEARNED = Method("learned", deferred("fastlqg.fitting.learned", "fit_learned"))
"""The method for data without the whole state, whichever was asked for."""


class FitOptions(NamedTuple):
    """The options of a fit, as the user gave them. Each has a command-line flag of that name."""

    method: str = "direct"
    noisy_state: bool = False
    window: int | None = None
    lags: int | None = None
    order: int | str | None = None


class Structure(NamedTuple):
    """The method and the sizes of a fit, checked and with the defaults filled in."""

    method: Method
    window: int = 1  # steps in the regression behind K
    lags: int = 0  # samples used as instruments; 0 if the state is exact
    order: int | None = None  # the order of a learned state; None if the data is to decide

    @classmethod
    def of(cls, options: FitOptions, view: DataView) -> "Structure":
        """Check the options against the data, and fill in the defaults."""
        method = METHODS[checks.choice("method", options.method, METHODS)]
        if options.order is not None or not view.n:
            return cls(LEARNED, order=_order(options))
        if options.window is not None and not method.takes_window:
            raise InputError(f"window belongs to method='direct'; found method={method.name!r}.")
        window = 1 if options.window is None else checks.whole_number("window", options.window)
        lags = _lags(view, options, window)
        if lags + window > view.T:
            raise SampleSizeError(
                f"The horizon is too short: a window of {window} step(s) after {lags} lag(s) needs "
                f"T >= {lags + window}; found T = {view.T}."
            )
        return cls(method, view.T if method.whole_runs else window, lags)

    @property
    def learned(self) -> bool:
        return self.method.name == LEARNED.name

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def steps(self) -> int:
        """The number of steps in the longest window that the fit reads."""
        return self.lags + self.window

    @property
    def looks_ahead(self) -> bool:
        """True if K comes from a regression over several steps, and not from A and B."""
        return self.window > 1 or self.method.whole_runs


def _order(options: FitOptions) -> int | None:
    """Return a learned state's order, or None for "auto". Refuse options that need a recorded one.

    `noisy_state` is let through, since a learned state allows for noise on every channel.
    """
    for name in ("method", "window", "lags"):
        if getattr(options, name) != FitOptions._field_defaults[name]:
            raise InputError(
                f"{name}={getattr(options, name)!r} needs the whole state recorded as x. Leave it "
                "out where the state is learned: without x, or with order."
            )
    if not isinstance(order := options.order, str | None):
        return checks.whole_number("order", order, 1, MAX_ORDER)
    if order not in (None, "auto"):
        raise InputError(f"order must be a whole number or 'auto'; found {order!r}.")
    return None


def _lags(view: DataView, options: FitOptions, window: int) -> int:
    if not options.noisy_state:
        if options.lags is not None:
            raise InputError("lags has an effect only with noisy_state=True (--noisy-state).")
        return 0
    if options.lags is not None:
        return checks.whole_number("lags", options.lags)
    per_lag = SAMPLES_PER_INSTRUMENT * (view.m + view.n + view.p)
    longest = min(_MOST_DEFAULT_LAGS, (view.T - window + 1) // 3)
    return max(1, min(longest, view.transitions // per_lag))


def _unexcited_feedback(name: str) -> DataError:
    return DataError(
        f"The input {name!r} is feedback with no added excitation: it follows exactly from the "
        "recorded states and outputs, so its effect cannot be told from theirs. Add an "
        "independent random signal to it and record again."
    )


def fewest_samples(m: int, n: int, p: int, lags: int, simulated: bool) -> int:
    """Return the number of transitions that the fit of a recorded state needs.

    Simulated data needs fewer: a study judges on the true plant, so any fit will do whose noise has
    full rank.
    """
    fitted = n + m + 1 + n if simulated else SAMPLES_PER_COEFFICIENT * (n + m + 1)
    return fitted + p + lags * (m + n + p)


def check_sample_count(pooled: Pooled, lags: int, simulated: bool) -> None:
    """Refuse too few samples. Exact data needs one for each coefficient, and noisy data several."""
    m, n, p = map(len, pooled.names)
    unknowns = n + m + 1 + lags * (m + n + p)
    needed = fewest_samples(m, n, p, lags, simulated)
    if pooled.samples >= needed:
        return
    u, x, y = pooled.columns
    rank = orthonormal_basis(pooled.take(x[-2], u[-1], x[-1], y[-1])).shape[1]
    if pooled.samples <= unknowns or rank > n + m:
        raise too_few_samples(m, n, p, needed, pooled.samples)


def too_few_samples(m: int, n: int, p: int, needed: int, found: float) -> SampleSizeError:
    """Return the error for data with fewer transitions than are needed."""
    return SampleSizeError(
        f"Too few samples: with n = {n}, m = {m} and p = {p}, design() needs at least {needed} "
        f"transitions (trajectories times steps); found {found:.0f}. Record more trajectories, or "
        "longer ones."
    )


def check_varied(pooled: Pooled, t: int) -> None:
    """Refuse data in which an input, a state or an output is constant at time t of the window."""
    u, x, y = (signal[t] for signal in pooled.columns)
    names, constant = pooled.names, pooled.constant()
    if constant[u].any():
        raise DataError(
            f"The input {names.u[constant[u].argmax()]!r} is constant, so it does not excite the "
            "plant. Vary it, or leave it out. If the log begins at a step of it, the rows before "
            "the step are missing: give the input that the plant rested under with rest= (--rest)."
        )
    for kind, group, columns in (("state", names.x, x), ("output", names.y, y)):
        if constant[columns].any():
            raise DataError(
                f"The {kind} {group[constant[columns].argmax()]!r} is constant: its sensor is "
                "stuck, or nothing drives it. Repair the sensor, or leave the channel out."
            )


def check_inputs_apart(pooled: Pooled, t: int) -> None:
    """Refuse data in which an input is a linear combination of the others at time t."""
    u = pooled.columns.u[t]
    for k, name in enumerate(pooled.names.u):
        own, others = pooled.take(u[k : k + 1]), pooled.take(np.delete(u, k))
        if unexplained_share(own, others)[0] < EXCITATION_TOLERANCE:
            raise DataError(
                f"The input {name!r} moves in step with the other inputs, so they do not excite "
                "the plant separately. Give each its own random signal."
            )


def is_excited(pooled: Pooled, t: int) -> Mask:
    """Return a mask of the data sets of a stack whose states and inputs at t vary independently."""
    u, x, y = (signal[t] for signal in pooled.columns)
    fresh = independent_shares(triangular(pooled.take(x, y, u)))
    return (fresh[:, : len(x)].min(axis=1) >= RANK_TOLERANCE) & (
        fresh[:, len(x) + len(y) :].min(axis=1) >= EXCITATION_TOLERANCE
    )


def check_excitation(pooled: Pooled, t: int) -> None:
    """Refuse data whose states and inputs do not vary independently at time t of the window."""
    check_varied(pooled, t)
    (u, x, y), names = (signal[t] for signal in pooled.columns), pooled.names
    fresh = independent_shares(triangular(pooled.take(x, u, y)))
    if (dependent := fresh[: len(x)] < RANK_TOLERANCE).any():
        raise DataError(
            f"The state {names.x[dependent.argmax()]!r} follows exactly from the other states: it "
            "is redundant and should be left out, or an unstable plant has grown until round-off "
            "hides the rest, and T should be shorter."
        )
    if fresh[len(x) :].min(initial=1.0) >= EXCITATION_TOLERANCE:
        return
    check_inputs_apart(pooled, t)
    for k, name in enumerate(names.u):
        own, others = pooled.take(u[k : k + 1]), np.delete(u, k)
        if unexplained_share(own, pooled.take(others, x, y))[0] < EXCITATION_TOLERANCE:
            raise _unexcited_feedback(name)


def check_dynamic_feedback(view: DataView, t: int) -> None:
    """Refuse inputs that a controller with memory computed, with nothing added."""
    pooled = view.pooled(t + 1)
    u, x, y = (signal[t] for signal in pooled.columns)
    # Such inputs correlate with what is measured now; open-loop noise does not, and leaves here.
    sensed, inputs = pooled.take(x, y), pooled.take(u)
    products = (sensed / column_norms(sensed)).T @ (inputs / column_norms(inputs))
    if np.abs(products).max(initial=0.0) ** 2 * pooled.samples < 16:
        return
    if (lags := feedback_lags(view)) < 1:
        return
    width = stacked_width(lags + 1, view.m, view.n, view.p)
    if _computed_input(view.pooled(lags + 1, most=16 * width), lags) is not None:
        check_computed_inputs(view.pooled(lags + 1), lags)


def feedback_lags(view: DataView) -> int:
    """Return the number of lags that are searched for a controller with memory."""
    per_step = view.m + view.n + view.p
    budget = min(_WIDEST_SEARCH, view.transitions // 8) // per_step
    return min(view.T - 1, 2 * view.n + 2, budget - 1)


def check_computed_inputs(pooled: Pooled, t: int) -> None:
    """Refuse an input that follows exactly from the measurements and the earlier inputs."""
    if (name := _computed_input(pooled, t)) is not None:
        raise _unexcited_feedback(name)


def _computed_input(pooled: Pooled, t: int) -> str | None:
    """Return the name of an input that is feedback with no added excitation, or None."""
    if pooled.samples < 2 * len(pooled.mean):
        return None
    u, x, y = pooled.columns
    inputs = pooled.take(u[t])
    given_all = unexplained_share(inputs, pooled.take(u[:t], x[: t + 1], y[: t + 1]))
    # A sinusoid follows from its own past; that is poor excitation, but it is not feedback.
    given_own_past = unexplained_share(inputs, pooled.take(u[:t]))
    computed = (given_all < EXCITATION_TOLERANCE) & (given_own_past > 100 * EXCITATION_TOLERANCE)
    return pooled.names.u[computed.argmax()] if computed.any() else None


def open_loop_steps(view: DataView, lags: int) -> int:
    """Return the length of the windows that `shows_feedback` reads."""
    return min(view.T, lags + 4)


def shows_feedback(view: DataView, lags: int) -> Mask:
    """Return whether later inputs react to earlier noise.

    For a stack the result is a mask, which is also true where that cannot be told.
    """
    steps = open_loop_steps(view, lags)
    if steps < lags + 2:
        return np.zeros((), bool)
    pooled = view.pooled(steps)
    u, x, _ = pooled.columns
    given = hstack(pooled.past(lags), pooled.take(x[lags], u[lags]))
    test = dependence(pooled.take(x[lags + 1]), pooled.take(u[lags + 1 :]), given, pooled.samples)
    return ~np.asarray(test.p_value >= 1e-6)


def check_open_loop(view: DataView, lags: int, whole_runs: bool) -> None:
    """Refuse data recorded under feedback, which biases a regression over several steps."""
    if shows_feedback(view, lags):
        what = "the paper's method" if whole_runs else "a window of several steps"
        raise DataError(
            f"The data was recorded under feedback: later inputs depend on earlier noise, which "
            f"biases {what}. Use method='direct' with window=1."
        )
