"""The five errors of Figure 1 in Al Makdah and Pasqualetti, for a whole batch of repeats.

Theorem 3.1 gives each repeat's LQR gain K, and Theorem 3.2 its filter gains L_t. Both come from
Cholesky factors of the batch's Gram matrices, and from QR for the repeats where those lose digits.
The errors are then:

- "lqr_gain" and "kalman_gain": the spectral norms of the errors of K and of L_T.
- "state_estimate": the root-mean-square error that L_T adds to x(T|T).
- "lqg_input": the root-mean-square difference between the inputs of the learned and the exact
  history controller, u(t) = -K L_t [u(0..t-1); y(0..t)], in closed loop on the same noise.
- "lqg_gain": the error of Theorem 3.3's static gain, fitted to the learned controller's runs.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._kernels.simulate import OVERFLOW
from .._support.resources import serial_blas
from .._support.types import Array, Indices
from ..direct.kalman import filter_request, kalman_filter, last_filter_request, padded_gains
from ..direct.lqg import check_span, check_static_gain, static_gain
from ..direct.lqr import (
    gain_along,
    lqr_gain,
    optimal_responses,
    response_request,
    with_initial_state,
)
from ..direct.regression import Request, by_cholesky
from ..errors import DataError
from ..lti.linalg import spectral_norm, triangular
from ..model.plant import overflow_error
from ..model.repeats import history_trials
from .batch_data import FAILURES, BatchData, Reasons
from .problem import CLOSED_LOOP_ERRORS
from .truth import Truth

Measured = tuple[Array, Reasons]
"""A value for each repeat, and the reasons of those that failed."""


def paper_errors(exact: Truth, data: BatchData, names: Sequence[str]) -> dict[str, Measured]:
    """Return each of these errors for every repeat, with the reasons of those that failed."""
    if not names:
        return {}
    if exact.plants is None:
        theorems = _Theorems(exact, data, names)
        with np.errstate(all="ignore"):
            return {name: theorems.error(name) for name in names}
    # Each drawn plant has a time-varying filter of its own.
    each = [paper_errors(exact.of_repeat(k), data.alone(k), names) for k in range(len(data))]
    return {
        name: (
            np.concatenate([one[name][0] for one in each]),
            {k: one[name][1][0] for k, one in enumerate(each) if one[name][1]},
        )
        for name in names
    }


class _Theorems:
    """The gains of a batch, each computed once for all the errors that read it."""

    def __init__(self, exact: Truth, data: BatchData, names: Sequence[str]) -> None:
        self.exact, self.data, self.names = exact, data, names
        self.closes_loop = any(name in CLOSED_LOOP_ERRORS for name in names)
        kinds = {"K": response_request} if self.closes_loop or "lqr_gain" in names else {}
        if set(names) - {"lqr_gain"}:
            kinds["L"] = filter_request if self.closes_loop else last_filter_request
        self.requests: dict[str, Request] = {}
        for gain, kind in kinds.items():
            with contextlib.suppress(DataError):  # too few runs, which the first repeat then says
                self.requests[gain] = kind(data)._replace(wants_residuals=False)
        if self.requests:
            self.products = data.products(list(self.requests.values()))
        # The place in [all u, all y] of each regressor of the filter.
        self.order: Indices = np.arange(data.m * data.T + data.p * (data.T + 1))
        if "L" in self.requests:
            self.order = np.argsort(np.argsort(self.requests["L"].regressors))

    def error(self, name: str) -> Measured:
        """Return one of the paper's errors for every repeat."""
        exact, (gains, reasons) = self.exact, self._K if name == "lqr_gain" else self._L
        if name in CLOSED_LOOP_ERRORS:
            reasons = reasons | self._K[1]
        try:
            if name in CLOSED_LOOP_ERRORS:
                found, more = self._input_error() if name == "lqg_input" else self._static_error()
                return found, more | reasons
            if name == "lqr_gain":
                return exact.gain_error(gains), reasons
            norm = exact.filter_error if name == "kalman_gain" else exact.estimate_error
            return norm(gains[:, -1, :, np.argsort(self.order)].transpose(1, 2, 0)), reasons
        except FAILURES as error:  # what no repeat can help, such as a plant without that gain
            every = dict.fromkeys(range(len(gains)), str(error))
            return np.full(len(gains), np.nan), every | reasons

    def _coefficients(self, gain: str) -> Array:
        with serial_blas(len(self.requests[gain].regressors)):
            fit = by_cholesky(self.products, self.requests[gain])
        assert fit is not None
        return fit.coefficients

    def _completed(self, gains: Array, single: Callable[[int], Array]) -> Measured:
        """Fill in the gains that the stack left as NaN, one repeat at a time."""
        reasons: Reasons = {}
        left = np.flatnonzero(np.isnan(gains).any(axis=tuple(range(1, gains.ndim)))).tolist()
        for k, gain in self.data.each(single, left, reasons):
            gains[k] = gain
        return gains, reasons

    @functools.cached_property
    def _K(self) -> Measured:
        """The gains of Theorem 3.1."""
        data, weights = self.data, self.exact.weights
        K = np.full((len(data), data.m, data.n), np.nan)
        if "K" in self.requests:
            M = with_initial_state(self._coefficients("K"))
            K = gain_along(*optimal_responses(M, weights), None)

        def single(k: int) -> Array:
            response_request(data)  # refuses too few runs before any is simulated
            return lqr_gain(data.summary(k), weights.Q, weights.R)

        return self._completed(K, single)

    @functools.cached_property
    def _L(self) -> Measured:
        """The gains of Theorem 3.2, [repeat, t, state, regressor]. An open loop needs only L_T."""
        data, count = self.data, self.data.T + 1 if self.closes_loop else 1

        def single(k: int) -> Array:
            filter_request(data)
            return padded_gains(kalman_filter(data.summary(k)))[-count:, :, self.order]

        if "L" in self.requests:
            return self._completed(self._coefficients("L"), single)
        return self._completed(np.full((len(data), 1, data.n, len(self.order)), np.nan), single)

    @functools.cached_property
    def _trials(self) -> tuple[Array, Array, Reasons]:
        """Run both controllers, and return `history_trials` with the loops that overflowed.

        The runs' last samples are kept only for the static gain. With several inputs the exact
        controller's are kept too.
        """
        exact, data, (K, _), (L, _) = self.exact, self.data, self._K, self._L
        if len(self.requests) < 2:
            raise DataError("There are too few runs for the gains.")  # each repeat has said why
        kept = data.n * (data.m + data.p) + data.m
        loops = ("lqg_gain" in self.names and data.n <= data.T) * min(data.m, 2)
        reference = -exact.K @ padded_gains(exact.kf)[..., self.order]
        laws = -K[:, None] @ np.ascontiguousarray(L)
        problem = exact.problem
        squares, factors = history_trials(
            problem.plant, laws, reference, data.seeds, problem.closed_loop_runs, kept, loops
        )
        is_lost = ~(squares < OVERFLOW**2) | ~np.isfinite(factors).all(axis=(1, 2, 3))
        squares[is_lost], factors[is_lost] = np.nan, 0.0
        reason = str(overflow_error(None, data.T, "closed loop"))
        return squares, factors, dict.fromkeys(np.flatnonzero(is_lost).tolist(), reason)

    def _input_error(self) -> Measured:
        squares, _, reasons = self._trials
        return np.sqrt(squares / self.exact.problem.closed_loop_runs), reasons

    def _static_error(self) -> Measured:
        """Return the error of the static gain or, where that is not unique, of its action."""
        (_, factors, reasons), data = self._trials, self.data
        m, n, p, runs = data.m, data.n, data.p, self.exact.problem.closed_loop_runs
        check_static_gain(runs, data.T, m, n, p)
        # The samples come in the order of time, and the static gain takes the inputs first.
        steps = np.arange(n * (m + p)).reshape(n, m + p)
        columns = np.concatenate([steps[:, :m].ravel(), steps[:, m:].ravel(), np.arange(-m, 0)])
        gains, ranks = static_gain(triangular(factors[:, 0][..., columns]), m)
        error = -gains - self.exact.K_lqg  # the last input is -K x(T|T)
        if m == 1:
            found = spectral_norm(error)
        else:
            action = factors[:, 1][..., columns[:-m]] @ error.mT
            found = np.linalg.norm(action, axis=(1, 2)) / np.sqrt(runs)
        narrow: Reasons = {}
        list(data.each(lambda k: check_span(ranks[k], m, n, p), range(len(data)), narrow))
        found[list(narrow)] = np.nan
        return found, narrow | reasons
