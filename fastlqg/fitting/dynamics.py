"""Tests for when the inputs act, and for disturbances that they do not cause.

Timing. An input may act within its own row (feedthrough), rows later (dead time), or on a plant
that was at rest (a step test). Feedthrough and feedback both correlate u(t) with the measurements
of the same row, so `feedthrough` reports a D only where feedback is ruled out.

Disturbances. A disturbance is something that moved during the log, and that no input can move. Its
signs are a slow mode that the inputs do not clearly excite (`uncontrollable_modes`), or a line in
the spectrum of the prediction errors (`strongest_line`). A "level" is a disturbance at zero
frequency, such as a drifting offset, and a "cycle" is a periodic one.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.lazy import once
from .._support.types import Array, Indices
from ..data.logs import delayed
from ..data.summary import Pooled
from ..lti.linalg import (
    column_norms,
    hstack,
    least_squares,
    nonzero,
    orthonormal_basis,
    remove_span,
    spectral_radius,
    square_root,
    triangular,
)
from ..lti.system import StateSpace
from .arx import NOISE_FLOOR, longest_past
from .regressions import chi_square, dependence
from .views import DataView

FALSE_FEEDTHROUGH = 1e-5
"""The chance of finding feedthrough where there is none."""

LEAST_FEEDTHROUGH = 1e-2
"""The least share of the one-step error's variance that feedthrough must explain.

A weaker one does the loop no harm.
"""

# In a step test, this many changes of the inputs make up this share of their movement.
_FEW_STEPS, _NEARLY_ALL = 20, 0.9
_EXAMINED_ROWS = 50_000  # the most rows in which the inputs' changes are examined
_SHORT_PAST = 4  # lags in the quick tests for feedback
# The share of unchanged rows above which the inputs count as held. A binary signal repeats in half
# of its rows, and linear feedback in none.
_HELD = 0.25
_CLEARLY = 10.0  # the factor by which one explained share of variance must exceed another
_UNLINKED = 1e-3  # the p-value over which there is no sign of feedback

CLEAR_EFFECT = 10.0
"""The size, in standard errors, at which an input's effect is known to a tenth."""

# The most steps that turn the rows of uncontrollable modes, and the least fall in their chi-square
# that counts. It is small because a jackknife's replicas differ little.
_MOST_TURNS, _WORTH_A_TURN = 20, 1e-6

NO_EFFECT = 1e-5
"""The p-value over which an input is taken not to move a slow mode."""

# A slow mode's time constant exceeds both this share of the record and this many samples. On a
# faster mode, chance mimics an effect of under a tenth.
_SLOW_SHARE, _SLOW_SAMPLES = 0.01, 50
_FEWEST_CYCLES = 3  # the fewest periods of a cycle in the record; anything slower is a moving level
_BAND = 64  # the number of frequencies over which the noise spectrum is taken to be flat
# The zero-padding factor of the FFT that finds a fundamental, whose error its harmonics multiply.
_FINER = 8
# The chance of a false spectral line if the noise's level were known. It is not, so the true chance
# is higher.
_FALSE_LINE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Timing:
    """The dead times and the feedthrough with which the inputs act."""

    delays: tuple[int, ...] = ()  # each input's dead time in samples; empty if all are zero
    D: Array | None = None  # the feedthrough from u(t) to [x, y](t), in the user's units
    may_be_shift: bool = False  # whether inputs logged a row late would give just this D


UNTIMED = Timing()


@once
def _moves(view: DataView) -> Array:
    """Return the squared change of the inputs at each row, in units of their standard deviations.

    The result is empty unless the data is a recorded log, or a few recorded runs.
    """
    is_many = view.N > _FEW_STEPS and not view.overlaps
    if view.samples is None or view.simulated or is_many:
        return np.zeros(0)
    logs = view.samples.logs(_EXAMINED_ROWS)
    assert logs is not None
    moves = np.diff(logs.signals[0], axis=0) / nonzero(view.pooled(1).std()[: view.m])
    return np.nan_to_num(moves**2) @ np.ones(view.m)


def is_step_test(view: DataView) -> bool:
    """Return whether the inputs move in a few steps. The plant is then taken to start at rest."""
    sizes = np.sort(_moves(view))
    is_long = len(sizes) > 2 * _FEW_STEPS
    return bool(is_long and sizes[-_FEW_STEPS:].sum() > _NEARLY_ALL * sizes.sum())


def may_be_step_test(view: DataView) -> bool:
    """Return whether the log is a step test, or too short for its few moves to show that."""
    return is_step_test(view) or 0 < len(_moves(view)) <= 2 * _FEW_STEPS


@once
def lined_up(view: DataView, delays: tuple[int, ...]) -> DataView:
    """Return the view with each input shifted by its dead time, for a regression on the past.

    That regression would miss a long delay. It would also miss a step in the first rows, so a step
    test that begins early is padded with rows at rest.
    """
    rest = longest_past(view) + 1 if is_step_test(view) else 0
    # The plant may not have been at rest, so that is assumed only to save most of the moves.
    if rest and (moves := _moves(view))[: 2 * rest].sum() <= moves.sum() / 2:
        rest = 0
    if not (rest or any(delays)) or view.samples is None:
        return view
    logs = view.samples.logs()
    return view if logs is None else view.of_logs(delayed(logs, delays, rest))


def feedthrough(view: DataView, pooled: Pooled, through_y_alone: bool = False) -> Array | None:
    """Return D if the measurements respond to the input of their own row, and otherwise None.

    The result is None too if the input may be responding to them. If `through_y_alone`, x is taken
    to be a true state, so its rows of D are zero.
    """
    u, x, y = pooled.columns
    if (t := len(u) - 1) < 1 or not u.size:
        return None
    state = x[t, : x.shape[1] * through_y_alone]
    known, inputs = hstack(pooled.past(t), pooled.take(state)), pooled.take(u[t])
    sensed = pooled.take(x[t], y[t])
    linked = dependence(sensed, inputs, known, pooled.samples)
    if linked.p_value > FALSE_FEEDTHROUGH or linked.strength < LEAST_FEEDTHROUGH:
        return None
    if _may_be_feedback(view, pooled, state):
        return None
    basis = orthonormal_basis(known)
    D = least_squares(remove_span(inputs, basis), remove_span(sensed, basis))
    D[: len(state)] = 0.0
    return D


def _may_be_feedback(view: DataView, pooled: Pooled, state: Indices) -> bool:
    """Return whether feedback could explain the correlation of u(t) with the measurements at t.

    Feedback that is taken for feedthrough gives the controller's inverse as the plant. So the input
    must show that it is free: by holding still, or by being white although the past predicts the
    measurements, which a controller would follow.
    """
    (u, x, y), count = pooled.columns, pooled.samples
    t = len(u) - 1
    inputs, sensed = pooled.take(u[t]), pooled.take(x[t], y[t])

    def past(lags: int) -> tuple[Array, Array]:
        before = slice(max(t - lags, 0), t)
        return pooled.take(u[before]), pooled.take(x[before], y[before], state)

    def foretold(lags: int) -> float:
        past_inputs, earlier = past(lags)
        found = dependence(inputs, earlier, past_inputs, count)
        return float(found.strength) if found.p_value < _UNLINKED else 0.0

    recent = hstack(*past(_SHORT_PAST))
    if len(moves := _moves(view)) and np.mean(moves == 0) > _HELD:
        # The plant's state predicts a square wave's switch a little, and a relay's far more.
        linked = dependence(inputs, sensed, recent, count).strength
        return bool(foretold(_SHORT_PAST) > linked / _CLEARLY and foretold(t))
    if foretold(_SHORT_PAST) and foretold(t):
        return True
    if state.size:
        return False
    own, theirs = (dependence(one, recent, one[:, :0], count) for one in (inputs, sensed))
    cancelling = dependence(inputs, recent, sensed, count)
    is_white, is_lively = own.p_value > _UNLINKED, theirs.strength > _CLEARLY * LEAST_FEEDTHROUGH
    return not (is_white and is_lively and cancelling.p_value < _UNLINKED)


def may_feed_through(pooled: Pooled) -> bool:
    """Screen a recorded state's outputs for feedthrough, on windows that its fit reads anyway."""
    u, x, y = (signal[len(pooled.columns.u) - 1] for signal in pooled.columns)
    if not (u.size and y.size):
        return False
    R, own = triangular(pooled.take(x, u, y)), slice(len(x), len(x) + len(u))
    # An output that repeats the state leaves only round-off, which u may explain by chance.
    left = column_norms(R[own.start :, own.stop :]) + NOISE_FLOOR * column_norms(R[:, own.stop :])
    shares = column_norms(R[own, own.stop :]) / nonzero(left)
    least = max(chi_square(len(u), FALSE_FEEDTHROUGH) / pooled.samples, LEAST_FEEDTHROUGH)
    return bool(shares.max() ** 2 > least)


def less_feedthrough(pooled: Pooled, D: Array) -> Pooled:
    """Return the moments of [x, y] - D u, about the same means. Windows lose their last step."""
    u, x, y = pooled.columns
    factor = pooled.factor.copy()
    factor[:, np.hstack([x, y])[:-1]] -= factor[:, u] @ D.T
    return pooled._replace(factor=factor).first(len(u) - 1)


def as_read(pooled: Pooled, D: Array) -> Pooled:
    """Return the moments with D u(t-1) in place of D u(t) in the measurements.

    A controller sees them so, since it reads before it writes. The windows lose two steps.
    """
    u, x, y = pooled.columns
    factor = pooled.factor.copy()
    factor[:, np.hstack([x, y])[1:-1]] -= np.diff(factor[:, u], axis=1) @ D.T
    return pooled._replace(factor=factor).first(len(u) - 1).last(len(u) - 2)


def is_slow(pole: complex, samples: float) -> bool:
    """Return whether a pole is slow enough to be a disturbance, in a record of this length."""
    return abs(pole) > 1 - 1 / max(_SLOW_SHARE * samples, _SLOW_SAMPLES)


def cycle_angle(pole: complex, samples: float) -> float:
    """Return a pole's frequency in radians a sample, or 0 if it is too low to count as a cycle."""
    angle = abs(float(np.angle(pole)))
    return angle * (angle * samples > 2 * math.pi * _FEWEST_CYCLES)


def mode_rows(A: Array, pole: complex, samples: float) -> Array:
    """Return orthonormal rows W that span a pole's left invariant subspace.

    W A then lies in the span of W, or nearly so if a double pole has split.
    """
    is_cycle = bool(pole.imag and cycle_angle(pole, samples))
    point = pole if is_cycle else pole.real
    w = np.linalg.svd(A - point * np.eye(len(A)))[0][:, -1]
    return np.linalg.qr(np.column_stack([w.real, w.imag][: 1 + is_cycle]))[0].T


@dataclasses.dataclass(frozen=True, eq=False)
class UncontrollableModes:
    """Combinations of a recorded state that no input moves: W x(t+1) = A W x(t) + noise."""

    W: Array
    A: Array
    turns: int = 0  # the most steps by which W was turned from the free regression's eigenvectors

    def imposed(self, coefficients: Array, covariance: Array, first: int = 0) -> Array:
        """Return the likeliest regression coefficients in which these modes are uncontrollable.

        The state comes first among the rows, and its columns start at `first`.
        """
        W = np.pad(self.W, ((0, 0), (0, len(covariance) - self.W.shape[1])))
        wanted = np.zeros((len(W), coefficients.shape[-1]))
        wanted[:, first : first + self.W.shape[1]] = self.A @ self.W
        return coefficients - self._correction_gain(W, covariance) @ (W @ coefficients - wanted)

    def projection(self, covariance: Array) -> Array:
        """Return the matrix that maps a free regression's errors to those of the `imposed` one."""
        W = np.pad(self.W, ((0, 0), (0, len(covariance) - self.W.shape[1])))
        return np.eye(len(covariance)) - self._correction_gain(W, covariance) @ W

    def refitted(self, plant: StateSpace, pooled: Pooled) -> "UncontrollableModes":
        """Return the likeliest such modes for another free regression, as on resampled data."""
        if not self.turns:
            return self
        W = _likeliest_rows(self.W, plant, pooled, self.turns)[0]
        return UncontrollableModes(W, fading(_own_dynamics(W, pooled), pooled.samples), self.turns)

    @staticmethod
    def _correction_gain(W: Array, covariance: Array) -> Array:
        """Return V W' (W V W')^-1 for the covariance V, as in constrained least squares."""
        return np.asarray(np.linalg.solve(W @ covariance @ W.T, W @ covariance).T, float)


def uncontrollable_modes(
    plant: StateSpace, errors: Callable[[], Array], pooled: Pooled
) -> UncontrollableModes | None:
    """Return the slow modes that the inputs do not clearly move, or None if there are none.

    The result is None too if those modes make up the whole state. `errors` returns samples of the
    error in the plant's coefficients.
    """
    x, n, samples = pooled.columns.x, plant.n, pooled.samples
    std, found = pooled.std()[x[-1]], []
    A, B = plant.A * std / std[:, None], plant.B / std[:, None]
    for pole in np.linalg.eigvals(A).astype(complex).tolist():
        if pole.imag < 0 or not is_slow(pole, samples):
            continue
        left, values, right = np.linalg.svd(pole * np.eye(n) - A)
        # This is the response of the other modes to the inputs, at this pole.
        answer = right[:-1].conj().T / values[:-1] @ left[:, :-1].conj().T @ B
        w = left[:, -1].conj()
        chance = w / std @ errors()[:, :n] @ np.vstack([std[:, None] * answer, np.eye(B.shape[1])])
        score = np.sum(np.abs(w @ B) ** 2 / np.mean(np.abs(chance) ** 2, axis=0))
        if score < chi_square(B.shape[1], NO_EFFECT):
            found.append((score, mode_rows(A, pole, samples)))
    rows = [own for _, own in sorted(found, key=lambda one: one[0])]
    # Of two close poles each can pass alone, by leaving the inputs' effect to the other. So the
    # modes are tested together too, and the most doubtful is dropped until the rest pass.
    for count in range(len(rows), 0, -1):
        if len(W := orthonormal_basis(np.vstack(rows[:count]).T, tolerance=0.1).T / std) == n:
            return None
        # A mode that feedback holds still is no disturbance, and is not slow in the data.
        if not all(is_slow(pole, samples) for pole in np.linalg.eigvals(_own_dynamics(W, pooled))):
            return None
        # Eigenvectors that pass are kept. Among many loads, turning them only fits the noise.
        for turns in (0, _MOST_TURNS):
            W, misfit = _likeliest_rows(W, plant, pooled, turns)
            usual = np.mean((_whitened(W, plant) @ errors()[:, :n] @ _regressors(pooled).T) ** 2)
            if misfit < usual * chi_square(len(W) * B.shape[1], NO_EFFECT):
                return UncontrollableModes(W, fading(_own_dynamics(W, pooled), samples), turns)
    return None


def _own_dynamics(W: Array, pooled: Pooled) -> Array:
    """Return the regression of W x(t+1) on W x(t)."""
    x = pooled.columns.x
    return least_squares(pooled.take(x[-2]) @ W.T, pooled.take(x[-1]) @ W.T)


def _regressors(pooled: Pooled) -> Array:
    """Return the triangular factor of [x(t); u(t)]."""
    u, x, _ = pooled.columns
    return triangular(pooled.take(x[-2], u[-1]))


def _whitened(W: Array, plant: StateSpace) -> Array:
    """Return rows with the span of W, in which the state's noise is white."""
    root = square_root(plant.covariance[: plant.n, : plant.n])
    left, values, _ = np.linalg.svd(W @ root, full_matrices=False)
    return (left / np.maximum(values, 1e-14 * values[0])).T @ W


def _likeliest_rows(W: Array, plant: StateSpace, pooled: Pooled, turns: int) -> tuple[Array, float]:
    """Return the rows near W that the data most nearly leaves uncontrollable, and their misfit.

    An eigenvector is poorly known if another pole is close, and then takes in some of a mode that
    the inputs do move. Imposing it as it is would bend B far past its error. So the Gauss-Newton
    method turns the rows, to minimise the squared errors that imposing them adds, over the noise.
    """
    (count, n), factor = W.shape, _regressors(pooled)
    std = pooled.std()[pooled.columns.x[-1]]
    before, after = factor.T[:n], plant.coefficients[:n] @ factor.T
    best, least = W, math.inf
    for done in range(turns + 1):
        white = _whitened(W, plant)
        own = least_squares((white @ before).T, (white @ after).T)
        gaps = white @ after - own @ white @ before
        if not (misfit := float(np.sum(gaps**2))) < least - _WORTH_A_TURN:
            break
        best, least = W, misfit
        if done == turns:
            break
        others = np.linalg.svd(W * std)[2][count:] / std
        # The modes' own dynamics are free, so what they can explain is taken out.
        basis = orthonormal_basis((white @ before).T)
        now, then = (remove_span((others @ one).T, basis) for one in (after, before))
        slopes = np.kron(np.eye(count), now) - np.kron(own, then)
        turn = np.linalg.lstsq(slopes, -gaps.ravel())[0].reshape(count, -1)
        W = np.linalg.qr(((white + turn @ others) * std).T)[0].T / std
    return best, least


def fading(A: Array, samples: float) -> Array:
    """Scale A down, if need be, so that it decays within the length of the record.

    The record cannot show that a disturbance lasts any longer.
    """
    return A / max(spectral_radius(A) * (1 + 1 / samples), 1)


def prominence(signals: Array) -> Array:
    """Return the periodogram over its local median level. For white noise it is about 1."""
    spectrum = np.fft.rfft(signals - signals.mean(axis=0), axis=0)
    power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
    bands = np.pad(power, (0, -len(power) % _BAND), mode="reflect").reshape(-1, _BAND)
    usual = np.pad(np.median(bands, axis=1), 1, mode="edge")
    usual = np.maximum(usual[1:-1], (usual[:-2] + usual[2:]) / 2) / (1 - 0.31 / signals.shape[1])
    return power / np.repeat(usual + 1e-300, _BAND)[: len(power)]


def is_the_inputs_own(angle: float, inputs: Array, unexplained: Array) -> bool:
    """Return whether a cycle comes from periodic inputs, and not from a disturbance fed back.

    It does if the inputs stand out at its frequency more than the `unexplained` signals do, or if
    it is a harmonic of theirs.
    """
    if not angle:
        return False
    standing, cycles = prominence(inputs), angle * len(inputs) / (2 * math.pi)
    near = slice(max(round(cycles) - 1, 0), round(cycles) + 2)
    if standing[near].max() > 2 * prominence(unexplained)[near].max():
        return True
    finer = np.abs(np.fft.rfft(inputs - inputs.mean(axis=0), _FINER * len(inputs), axis=0))
    fundamental = np.sum(finer**2, axis=1).argmax() / _FINER
    if fundamental < _FEWEST_CYCLES or standing[round(fundamental)] < CLEAR_EFFECT**2:
        return False
    harmonic = round(cycles / fundamental)
    return bool(harmonic > 1 and abs(cycles - harmonic * fundamental) < 1 + harmonic / _FINER)


def strongest_line(errors: Array) -> float | None:
    """Return the frequency of the strongest spectral line in whitened errors, or None.

    It is in radians a sample, and 0 stands for a moving level.
    """
    found, degrees = prominence(errors), 2 * errors.shape[1]
    clear = found > chi_square(degrees, _FALSE_LINE / len(found)) / degrees
    if clear[: _FEWEST_CYCLES + 1].any():
        return 0.0
    return 2 * math.pi * int(found.argmax()) / len(errors) if clear.any() else None


class Disturbance(NamedTuple):
    """A disturbance that was found in the data, as it is reported to the user."""

    channel: str  # where it shows most
    period: float | None  # in samples; None for a level
    # Whether it moves at random; otherwise it is a steady cycle, a trend or only jumps.
    wanders: bool
    jumps: tuple[int, ...] = ()  # the rows at which a level jumps

    @classmethod
    def at(
        cls, channel: str, angle: float, wanders: bool, jumps: tuple[int, ...] = ()
    ) -> "Disturbance":
        """Describe a disturbance whose frequency is `angle` radians a sample, or 0 for a level."""
        return (
            cls(channel, 2 * math.pi / angle, wanders)
            if angle
            else cls(channel, None, wanders, jumps)
        )
