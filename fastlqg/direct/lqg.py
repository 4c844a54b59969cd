"""The LQG controller: its two parts at once, and the static gain of Theorem 3.3."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.blas import serial_blas
from .._support.types import Array
from ..data.summary import Summary, check_data
from ..data.trajectories import Trajectories
from ..errors import DataError, DesignWarning, InputError
from ..lti.linalg import column_norms, nonzero
from ..lti.weights import checked_weights
from .kalman import KalmanFilter, filter_request, fitted_filter
from .lqr import gain_along, optimal_responses, response_request, with_initial_state
from .regression import regress

_COMFORTABLE_MULTIPLE = 10  # of the fewest runs that determine the gain


def lqr_and_filter(
    data: Trajectories | Summary, Q: ArrayLike, R: ArrayLike, x0: ArrayLike | None = None
) -> tuple[Array, KalmanFilter]:
    """`lqr_gain` and `kalman_filter` together. From arrays this is the fastest way to both.

    It reads the data once, and forms only the products that the two theorems use.

    Parameters
    ----------
    data, Q, R, x0
        As in `lqr_gain`.
    """
    check_data(data, "The Kalman filter", needs_y=True)
    weights = checked_weights(Q, R, None, data.n, data.m)
    start = None if x0 is None else checks.vector("x0", x0, data.n)
    request = filter_request(data)
    responses, filters = regress(data, response_request(data), request)
    K = gain_along(*optimal_responses(with_initial_state(responses.coefficients), weights), start)
    return K, fitted_filter(data, request, filters)


def lqg_gain(
    K: ArrayLike, kf: KalmanFilter, runs: Trajectories | tuple[ArrayLike, ArrayLike]
) -> Array:
    """The gain of u(t+n) = -K_lqg [u(t..t+n-1); y(t+1..t+n)], by Theorem 3.3.

    K_lqg = K L_T [U; Y] [U^n; Y^n]^+. With m > 1 it is not unique: compare such gains by their
    action on closed-loop data, or by cost.

    Parameters
    ----------
    K : (m, n) array
        The LQR gain.
    kf : KalmanFilter
    runs : Trajectories or (u, y)
        At least n + nm + np simulated or measured runs under `HistoryController(K, kf)`, with the
        filter's T. States are not read. Hundreds of runs are far safer than the minimum.

    Returns
    -------
    (m, n(m+p)) array
    """
    checks.instance("kf", kf, KalmanFilter)
    if isinstance(runs, tuple) and len(runs) == 2:
        runs = Trajectories(runs[0], None, runs[1])
    checks.instance("runs", runs, Trajectories)
    assert isinstance(runs, Trajectories)
    T, m, n, p = kf.T, kf.m, kf.n, kf.p
    gain = checks.matrix("K", K, m, n)
    if (runs.T, runs.m, runs.p) != (T, m, p):
        raise InputError(
            f"runs must have the filter's (T, m, p) = {(T, m, p)}; found "
            f"{(runs.T, runs.m, runs.p)}."
        )
    if n > T:
        raise DataError(f"The static gain looks back n = {n} steps, more than the horizon T = {T}.")
    _check_run_count(runs.N, n + n * m + n * p)

    u, y = checks.finite_array("u", runs.u), checks.finite_array("y", runs.y)
    u, y = u.reshape(runs.N, -1), y.reshape(runs.N, -1)
    recent = recent_samples(runs, n)
    scale = nonzero(column_norms(recent))
    with serial_blas(recent.shape[1]):
        law = gain @ kf.gain(T)
        action = u @ law[:, : m * T].T + y @ law[:, m * T :].T
        solution, _, rank, _ = np.linalg.lstsq(recent / scale, action, rcond=1e-12)
    if rank <= n * p:
        raise DataError(
            f"The closed-loop runs span only {rank} of {recent.shape[1]} directions, so they do "
            "not determine the gain: they are all alike, or they diverge."
        )
    return solution.T / scale


def recent_samples(runs: Trajectories, n: int) -> Array:
    """What the static gain acts on at the end of each run: the last n inputs, then outputs."""
    return np.hstack([np.asarray(s[:, -n:], float).reshape(runs.N, -1) for s in (runs.u, runs.y)])


def _check_run_count(count: int, minimum: int) -> None:
    if count < minimum:
        raise DataError(
            f"Too few closed-loop runs: Theorem 3.3 needs at least n + nm + np = {minimum}; "
            f"found {count}."
        )
    if count < _COMFORTABLE_MULTIPLE * minimum:
        warnings.warn(
            f"{count} closed-loop runs is near the minimum of {minimum}, where the static gain "
            f"often destabilises the plant. Use at least {_COMFORTABLE_MULTIPLE * minimum}.",
            DesignWarning,
            stacklevel=3,
        )
