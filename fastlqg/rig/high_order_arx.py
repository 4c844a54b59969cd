"""The high-order ARX fit: a regression on a long past, which assumes no order and no state.

With z for the standardised measurements, the model is

    z(t) = sum over k = 1..lags of (B_k u(t - k) + A_k z(t - k)) + e(t).

It is the independent model on which a controller is checked. Draws from its uncertainty give the
share of the plants that fit the data which the controller stabilises.

The coefficients of each input have a prior that makes them smooth and fading. Its covariance is c
r^max(j, k) between the lags j and k (the TC kernel of Chen, Ohlsson and Ljung, 2012), with c and r
chosen by marginal likelihood. Without it, what no input excited would be free to be anything.
"""

import functools
import math
from typing import Any

import numpy as np

from .._support.lazy import once
from .._support.tasks import tick
from .._support.types import Array, Mask
from ..fitting.arx import (
    EXACT_FLOOR,
    FALSE_EFFECT,
    NOISE_FLOOR,
    Arx,
    ArxModels,
    Measured,
    Predictor,
    Wiring,
    compact,
    longest_past,
    measured_channels,
)
from ..fitting.dynamics import UNTIMED, Timing, UncontrollableModes, as_read, lined_up
from ..fitting.regressions import dependence
from ..fitting.views import DataView
from ..lti.linalg import column_norms, nonzero, solve_upper, triangular
from ..lti.margins import frequency_grid, half_turns
from ..lti.system import ClosedLoop, StateSpace, delay_line

_FADINGS = 1 - np.geomspace(0.8, 0.01, 9)  # the candidates for the prior's decay rate r
# The candidates for its scale c, in units of the inverse of the data's largest precision.
_SIZES = np.geomspace(1e-6, 1e12, 55)
# Priors within this deviance of the best count as equally likely. The loosest of them is taken,
# since it hides least.
_AS_LIKELY = 4.0

SURELY_STABLE = 0.98
"""The least share of the plants that fit the data which a trusted controller stabilises."""

# With a recorded state, which leaves less for the past to explain: the bounds on the number of
# lags, and the number of regressors that sets it between them.
_RECORDED_PAST, _RECORDED_WIDTH = (4, 32), 256
# Draws in a batch, and the fewest and most batches: 500 draws, or as few as 100 for a large plant.
_DRAWN_AT_ONCE, _BATCHES = 25, (4, 20)
_NYQUIST_WORK = 1e10  # the budget of multiply-adds that sets the number of batches
# The fewest and most lags added as room for a hidden delay, and the samples that each needs for
# every channel.
_SPARE_LAGS, _SAMPLES_PER_SPARE_LAG = (2, 8), 30
_TAIL = 4  # lags added past those that predict best
# So many failed draws, even among 500, leave the share no higher than `SURELY_STABLE`.
_PLAINLY_UNSTABLE = 10
_NEAR_CIRCLE = 0.9  # a pole past this radius has a peak narrower than the grid of frequencies
_DELAY_SLACK = 4  # lags kept before a fitted dead time, in case it is too long
_ENOUGH_WINDOWS = 100_000  # windows that are read to tell how slow an input is
# The lowest frequency in radians, since integral action has no finite response at zero.
_BESIDE_ONE = 1e-9
# An unstable pole is hidden if a zero so nearly cancels it that the response beside it changes by
# under this share of the fit's largest gain. A pole that the inputs do move is a peak of the gain,
# and turns the response right round as it crosses the unit circle.
_CANCELLED = 0.25
# Hidden poles are sought if at most this share of the draws fails. Past it the fit is too vague.
_FEW_FAILURES = 0.2


def with_prior(regression: Arx, m: int) -> Arx:
    """Return the posterior of a regression under the TC prior on its m inputs' coefficients."""
    coefficients, factor, covariance, samples = regression
    q, size = coefficients.shape
    lags, is_input = size // (m + q), np.arange(size) % (m + q) < m
    if not m:
        return regression
    projected = factor @ np.linalg.solve(np.linalg.cholesky(covariance), coefficients).T
    # Marginalise the measurements' coefficients, to leave the likelihood of the inputs' own.
    marginal = triangular(np.hstack([factor[:, ~is_input], factor[:, is_input], projected]))
    own, said = np.hsplit(marginal[lags * q : size, lags * q :], [lags * m])
    deviances, freedoms, precisions = [], [], []
    for fading in _FADINGS:
        root = np.asarray(np.kron(_root(lags, fading), np.eye(m)), float)
        left, values, _ = np.linalg.svd(own @ root)
        sizes = _SIZES / values[0] ** 2
        gains = 1 + sizes[:, None] * values**2
        deviances.append(
            q * np.log(gains).sum(axis=1) + np.sum((left.T @ said) ** 2, axis=1) @ (1 / gains).T
        )
        freedoms.append(np.sum(1 - 1 / gains, axis=1))
        precisions.append((root, sizes))
    likely = np.array(deviances) < np.min(deviances) + _AS_LIKELY
    which, k = np.unravel_index(np.argmax(np.array(freedoms) * likely), likely.shape)
    root, sizes = precisions[which]
    penalty = np.zeros((lags * m, size + q))
    penalty[:, np.flatnonzero(is_input)] = solve_upper(root, np.eye(lags * m)) / np.sqrt(sizes[k])
    both = triangular(np.vstack([np.hstack([factor, factor @ coefficients.T]), penalty]))
    factor = both[:size, :size]
    return Arx(solve_upper(factor, both[:size, size:]).T, factor, covariance, samples)


def _root(lags: int, fading: float) -> Array:
    """Return the upper triangular G for which G G' is the prior's covariance at c = 1."""
    variances = np.maximum(fading ** np.arange(lags), 1e-16) * np.append(
        np.full(lags - 1, 1 - fading), 1
    )
    return np.triu(np.ones((lags, lags))) * np.sqrt(variances)


class HighOrderArx:
    """A regularised ARX model with many lags, and its uncertainty.

    `models` are fitted to the log with each input moved later by its entry of `shifts`, which takes
    out most of a long dead time. `least` lags are needed for what is left of the dead times.
    `system` is the fit as a state-space plant in the data's units, with the shifts put back.
    `learned` says that the channels are not a recorded state.
    """

    def __init__(
        self,
        models: ArxModels,
        measured: Measured,
        wiring: Wiring,
        shifts: tuple[int, ...] = (),
        least: int = 0,
        uncontrollable: UncontrollableModes | None = None,
        learned: bool = False,
    ) -> None:
        self.learned = learned
        self.models, self.measured, self.wiring, self.m = models, measured, wiring, models.m
        self.shifts, self._line = shifts, delay_line(shifts) if shifts else None
        # A past that matters at all fades slowly, and its tail can hold a mode that feedback hid.
        tail = models.lags * 3 // 2 + _TAIL * (models.lags > 1)
        self.lags = min(models.longest, max(least + _spare_lags(models), tail))
        self.regression = with_prior(models.with_lags(self.lags), self.m)
        own, _, covariance, _ = self.regression
        self._changing = np.linalg.cholesky(covariance)  # turns white noise into a draw's errors
        if uncontrollable:
            std = measured.channels.std[self.m :][: uncontrollable.W.shape[1]]
            uncontrollable = UncontrollableModes(uncontrollable.W * std, uncontrollable.A)
            self.regression = self.regression._replace(
                coefficients=uncontrollable.imposed(own, covariance, self.m)
            )
            self._changing = uncontrollable.projection(covariance) @ self._changing
        self.system = self._system(self.regression.as_predictor(self.m))
        self.noise_free = covariance.diagonal().max() < (3 * models.floor) ** 2

    def _system(self, predictor: Predictor) -> StateSpace:
        whole = predictor if self._line is None else predictor.behind(self._line)
        return self.measured.in_units(whole.system())

    def draws(self, count: int, rng: np.random.Generator) -> StateSpace:
        """Return a stack of plants drawn from the posterior of the coefficients."""
        white = rng.standard_normal((count, *self.regression.coefficients.shape[::-1]))
        return self._system(Predictor.stack(self._drawn(one).as_predictor(self.m) for one in white))

    def _drawn(self, white: Array) -> Arx:
        """Return the draw that this white noise gives. Its axes are (regressors, outputs)."""
        own, factor, _, _ = self.regression
        change = self._changing @ solve_upper(factor, white).T
        return self.regression._replace(coefficients=own + change)

    def inputs_matter(self) -> bool:
        """Return whether the inputs have a clear effect, either one alone or all together."""
        factor, q = self.models.factor, self.models.q
        columns = np.arange(self.lags * (self.m + q)).reshape(self.lags, -1)
        u, z = (factor[:, part.ravel()] for part in np.split(columns, [self.m], axis=1))
        together = dependence(factor[:, -q:], u, z, self.models.samples).p_value < 10 * FALSE_EFFECT
        return together or any(delay is not None for delay in self.delays)

    def stable_share(
        self, controller: StateSpace, rng: np.random.Generator, rough: bool = False
    ) -> float:
        """Return the share of the posterior's draws that a controller stabilises.

        A change D of the coefficients feeds D times the regressors back in as an innovation, so it
        multiplies the loop's characteristic polynomial by det(I - D response). Nyquist's criterion
        on that determinant decides each draw. If `rough`, stop once several draws have failed.

        Where the state is learned, draws that fail by a hidden unstable pole are not counted.
        """
        tick()
        poles = np.linalg.eigvals(ClosedLoop.of(self.wiring.seen(self.system), controller).dynamics)
        q = len(self.regression.covariance)
        count = 4 * (self.lags + max(self.shifts, default=0)) + 100
        angles = frequency_grid(poles[np.abs(poles) > _NEAR_CIRCLE], count, 9)
        response, freed = self._whitened_response(
            controller, np.exp(1j * np.maximum(angles, _BESIDE_ONE))
        )
        response, outside = (
            response[:, _can_wind(response)],
            int(np.sum(np.abs(poles) >= 1)) - freed,
        )
        flat = np.ascontiguousarray(response).reshape(len(response), -1).view(float)
        batches = int(np.clip(_NYQUIST_WORK / (_DRAWN_AT_ONCE * q * flat.size), *_BATCHES))
        drawn, failed = 0, list[Array]()
        for _ in range(batches):
            white = rng.standard_normal((_DRAWN_AT_ONCE * q, len(response)))
            turns = half_turns((white @ flat).view(complex).reshape(_DRAWN_AT_ONCE, q, -1, q))
            failed += list(white.reshape(_DRAWN_AT_ONCE, q, -1)[turns != outside])
            drawn += _DRAWN_AT_ONCE
            if rough and len(failed) >= _PLAINLY_UNSTABLE:
                break
        stable = drawn - len(failed)
        if self.learned and len(failed) <= _FEW_FAILURES * drawn:
            drawn -= sum(self._hides_unstable_pole(self._drawn(one.T)) for one in failed)
        return stable / drawn

    def _hides_unstable_pole(self, drawn: Arx) -> bool:
        """Return whether a draw has the fit's response to the inputs, but more unstable poles.

        Spare lags give the regression pairs of a pole and a zero that cancel. A short log leaves
        such a pair free to cross the unit circle, where it fails every controller alike. A plant
        with that mode would have run away during the log, so the draw is no rival to the fit.
        """
        if len(poles := _unstable_poles(drawn, self.m)) <= self._unstable_count:
            return False
        own, other = (
            _input_response(one, self.m, poles / np.abs(poles)) for one in (self.regression, drawn)
        )
        apart, size = (np.linalg.norm(one, axis=-1) for one in (other - own, own))
        return bool(np.all(apart < _CANCELLED * np.maximum(size, self._peak_gain)))

    @functools.cached_property
    def _peak_gain(self) -> Array:
        """The largest gain from the inputs to each measurement, at periods that the log spans."""
        angles = np.geomspace(2 * np.pi / self.regression.samples, np.pi, 4 * self.lags)
        gains = _input_response(self.regression, self.m, np.exp(1j * angles))
        return np.linalg.norm(gains, axis=-1).max(axis=0)

    @functools.cached_property
    def _unstable_count(self) -> int:
        return len(_unstable_poles(self.regression, self.m))

    def _whitened_response(
        self, controller: StateSpace, points: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Return the closed loop's response from unit innovations to the whitened regressors.

        Its axes are (regressors, points, outputs). Also return how many fewer unstable poles the
        loop has with the exact dead times than with those of `system`.
        """
        by_lag, m, freed = self.regression.by_lag(self.m), self.m, 0
        delays, one = points[:, None] ** -np.arange(1, self.lags + 1), np.eye(by_lag.shape[1])
        gains, commanded = np.tensordot(delays, by_lag, 1), self._feedback(controller, points)
        feedback = (points[:, None] ** -np.array(self.shifts or 0))[:, :, None] * commanded
        difference = one - gains[..., m:] - gains[..., :m] @ feedback
        if self._line is not None:
            modelled = gains[..., :m] @ (
                self._line.frequency_response(points) @ commanded - feedback
            )
            change = one - np.linalg.solve(difference - modelled, difference)
            freed = int(half_turns(change.transpose(1, 0, 2)[None].copy())[0])
        z = np.linalg.solve(difference, self._changing[None])
        signals = np.concatenate([feedback @ z, z], axis=1).transpose(1, 0, 2)
        regressors = (delays.T[:, None, :, None] * signals).reshape(len(by_lag) * len(signals), -1)
        parts = np.ascontiguousarray(regressors).view(float)
        whitened = solve_upper(self.regression.factor, parts, transposed=True)
        return np.ascontiguousarray(whitened).view(complex).reshape(
            len(whitened), len(points), -1
        ), freed

    def _feedback(self, controller: StateSpace, points: np.ndarray) -> np.ndarray:
        """Return the response from standardised z to the standardised u that reaches the plant."""
        (sensed, _, share), measured = self.wiring, self.measured
        gains = controller.frequency_response(points) @ measured.mixing[sensed]
        return ((1 - share) * points + share)[:, None, None] * gains / measured.u_std[:, None]

    @functools.cached_property
    def delays(self) -> tuple[int | None, ...]:
        """The samples beyond the first before each input clearly shows; None if it never does."""
        found = zip(
            self.regression.first_effects(self.m), self.shifts or (0,) * self.m, strict=True
        )
        return tuple(None if lag is None else lag + shift for lag, shift in found)


def _unstable_poles(regression: Arx, m: int) -> np.ndarray:
    """Return the poles of an ARX model that lie outside the unit circle."""
    poles = np.linalg.eigvals(regression.as_predictor(m).A)
    return np.asarray(poles[np.abs(poles) > 1], complex)


def _input_response(regression: Arx, m: int, points: np.ndarray) -> np.ndarray:
    """Return an ARX model's transfer matrix from u to z at each of these points."""
    by_lag = regression.by_lag(m)
    gains = np.tensordot(points[:, None] ** -np.arange(1, len(by_lag) + 1), by_lag, 1)
    # The pseudo-inverse, since a point may be a pole, as 1 is of an integrator without noise.
    return np.linalg.pinv(np.eye(by_lag.shape[1]) - gains[..., m:]) @ gains[..., :m]


def high_order_steps(view: DataView, learned: bool) -> int:
    """Return the steps in the windows that the high-order ARX fit reads."""
    if learned:
        return longest_past(view) + 1
    most = _RECORDED_WIDTH // (view.m + view.n + view.p)
    return longest_past(view, int(np.clip(most, *_RECORDED_PAST))) + 1


@once
def high_order_arx(
    view: DataView, learned: bool, timing: Timing, uncontrollable: UncontrollableModes | None
) -> HighOrderArx:
    """Return the high-order ARX fit to the data.

    It takes from the design's own fit only what its lags would be too few to show: dead times,
    feedthrough and uncontrollable modes.
    """
    shifts = tuple(
        delay - _DELAY_SLACK if delay > 2 * _DELAY_SLACK else 0 for delay in timing.delays
    )
    least = max(
        (delay - shift for delay, shift in zip(timing.delays, shifts, strict=True)), default=0
    )
    shifts = shifts if any(shifts) else ()
    moments = lined_up(compact(view), shifts)
    measured, models = long_regressions(
        moments, learned, timing if timing.D is not None else UNTIMED
    )
    return HighOrderArx(models, measured, Wiring.of(view), shifts, least, uncontrollable, learned)


@once
def long_regressions(
    moments: DataView, learned: bool, timing: Timing
) -> tuple[Measured, ArxModels]:
    """Return the distinct measurements, and their ARX models of every order up to the longest."""
    floor = NOISE_FLOOR if learned else EXACT_FLOOR  # the same as in the design's own fit
    single, pooled = moments.pooled(1), moments.pooled(steps := high_order_steps(moments, learned))
    if timing.D is not None and steps > 2:
        pooled = as_read(pooled, timing.D)
    measured = measured_channels(single, floor)
    return measured, ArxModels(pooled, measured.channels, floor)


def _spare_lags(models: ArxModels) -> int:
    """Return the number of lags to add as room for a delay that the data may hide.

    A slow input can hide a delay that upsets the loop. A fast input would have shown it, and
    further lags would then only blur the slow response.
    """
    if models.longest < 2:
        return 1
    now, before = (models.factor[:, k : k + models.m] for k in (0, models.m + models.q))
    affordable = models.samples / (_SAMPLES_PER_SPARE_LAG * (models.m + models.q))
    return round(np.clip(min(_hidden_lags(now, before), affordable), *_SPARE_LAGS))


def _hidden_lags(now: Array, before: Array) -> Any:
    """Return the lags of delay that the inputs could hide, 2 / sqrt(1 - rho^2).

    rho is the largest correlation of an input with its value a step before.
    """
    alike = np.sum(now * before, axis=-2) / nonzero(column_norms(now) * column_norms(before))
    return _SPARE_LAGS[0] / np.sqrt(np.maximum(1 - np.max(alike**2, axis=-1, initial=0.0), 1e-6))


def may_hide_delay(view: DataView) -> bool:
    """Return whether the inputs are so slow that a delay would not show in the data."""
    if view.T < 2 or not longest_past(view):
        return False
    pooled = view.pooled(2, _ENOUGH_WINDOWS)
    return round(_hidden_lags(*map(pooled.take, pooled.columns.u))) > _SPARE_LAGS[0]


def _can_wind(response: np.ndarray) -> Mask:
    """Return a mask of the frequencies that can matter to a draw's winding number.

    These are the points where a draw could bring the gain near one, their neighbours and both ends.
    """
    columns = response.transpose(1, 0, 2)
    squares = np.linalg.eigvalsh(columns.conj().transpose(0, 2, 1) @ columns)
    likely = np.sqrt(squares.sum(axis=1)) + (math.sqrt(squares.shape[1]) + 3) * np.sqrt(
        squares[:, -1]
    )
    near = np.pad(likely > 0.8, 1, constant_values=True)
    return near[:-2] | near[1:-1] | near[2:]
