"""Set points for an LQG law: steady-state targets, integral action, feedforward and ramps.

The law is u = -K xhat + v. `Targets` finds the constant v whose steady state on the fitted plant
meets the set points at the least cost, or comes closest within the input limits.

Integral action comes from a disturbance model: the filter also estimates one constant disturbance
for each measurement. With that many, every innovation settles to zero whatever the model's error,
and so no offset stays.

A measured disturbance is fed forward. It is appended to the law's state and taken to stay constant.
It moves the estimate through its own dynamics, and moves the steady state that K steers to.

A reference governor ramps the set points of a loop that clipped inputs would destabilise, or leave
oscillating.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._kernels.jit import run_parts
from .._kernels.loops import clipped_part
from .._support.checks import is_definite
from .._support.tasks import tick
from .._support.types import Array, Mask
from ..controllers.record import Governor, Rest, Tracking
from ..controllers.report import SETTLING_BAND, Limits
from ..errors import DataError
from ..laws.problem import CHANGES, DesignProblem, Family, Tuning
from ..laws.robust import delay_discount
from ..lti.linalg import nonzero, spectral_radius
from ..lti.lqg import FITTED, ControlLaw
from ..lti.margins import COARSE, disk_margin
from ..lti.system import StateSpace, free_response, optimal_filter

# --- Steady-state targets
_CLEAR_ERRORS = 3.5  # standard errors that make an effect clear; chance passes them once in 2000
_LOST_RANK = 1e-7  # a steady gain's least singular value over its largest, if it is round-off
_SLIGHT_MOVE = 0.1  # an input that moves by under this share of the largest move is not named
_LEAST_LEVERAGE = 1e-3  # a set point's effect on a steady input counts as none under this
# How much more readily a spare input moves than a set point gives way, and how soft a bound is.
_SPARE, _SOFT = 1e4, 1e-4
# An unstable plant's growth rate is harmless under this share of the loop's decay rate.
_INTEGRATING = 0.02
# A step response is followed until it is this near its end, or for this many steps.
_SETTLED_GAP, _MOST_STEPS = 2e-3, 1 << 15
# The share of the way from a limit to the operating point kept free to hold the plant.
RESERVE = 0.1

# --- Integral action
# The default rate times the time constant of a set-point step. A disturbance is then found within
# that time constant.
_SOONER = 3.5
_FASTEST = 0.5  # the highest default rate in radians a step, well under the Nyquist frequency
_SLOWINGS = 2 ** (-np.arange(16) / 2)  # factors on the rate to try, down to a 180th
# A disk margin in degrees that is enough, and the share of the best margin to keep below that.
_AMPLE_MARGIN, _KEPT_MARGIN = 35.0, 0.8

# --- The reference governor
# The share of the room up to a limit that a ramp may use. The rest is for noise and model error.
_SHARE = 0.8
_PREVIEWS = 16  # future times at which the input is checked
# The share of a limit by which the input may always move over the horizon, since leaving a limit
# can take a push towards it.
_CREEP = 0.1
_NEXT_TO_NONE = 1e-9  # keeps a logarithm finite, and a bound from binding by round-off
# The horizon in time constants, and the least decay in a step that it allows for.
_SETTLING, _SLOWEST = 4, 2e-4
# The sizes of the trial steps in multiples of the limits, and the directions tried for each size.
_OVERDRIVES, _DIRECTIONS = 4.0 ** np.arange(1, 7), 6
_TRIAL_WORK = 1 << 23  # the budget of multiply-adds for one trial step


class Targets:
    """The steady states of the fitted plant under u = -K x + v.

    A constant v brings [x; u] to rest at `moves` v, and the tracked outputs at `gain` v. Set points
    r are met at the least cost by v = `reference_gain` r. `freedom` is the inverse of the steady
    cost's weight on v, and `spare` is its part that leaves the tracked outputs alone. With `u_rest`
    that cost is of the inputs alone, so that nothing else keeps them from where they should rest.
    """

    def __init__(self, problem: DesignProblem, K: Array) -> None:
        self.problem, self.K, self.channels = (
            problem,
            K,
            np.array(problem.specification.tracked, np.int64),
        )
        model, n = problem.plant, problem.plant.n
        self.closed = model.A - model.B @ K
        # This maps a constant term added to x(t+1) to the steady [x; u].
        self.settling = np.vstack([np.eye(n), -K]) @ np.linalg.inv(np.eye(n) - self.closed)
        self.moves = self.settling @ model.B + np.eye(n + len(K), len(K), -n)
        self.outputs, self.weights = model.coefficients[n + self.channels], problem.weights.joint()
        self.gain = self.outputs @ self.moves
        try:
            self.freedom = self._given_freedom = self._freedom()
            if problem.specification.u_rest is not None:
                self.weights = self._weights_of_rest()
                self.freedom = self._freedom()
            reach = self.freedom @ self.gain.T
            self.reference_gain = reach @ np.linalg.inv(self.gain @ reach)
        except np.linalg.LinAlgError:
            raise self._zero_at_one() from None
        self.spare = (np.eye(len(K)) - self.reference_gain @ self.gain) @ self.freedom

    def _freedom(self) -> Array:
        return np.linalg.inv(self.moves.T @ self.weights @ self.moves)

    def _weights_of_rest(self) -> Array:
        """Return a weight on [x; u] that, once the set points are met, is R on the resting inputs.

        The tracked outputs are weighed too, and v faintly, since an integrator rests anywhere on
        the same input.
        """
        wanted, (m, n) = self.problem.specification, self.K.shape
        assert wanted.u_rest is not None
        R, resting = wanted.weights.R, np.eye(m, n + m, n) * ~np.isnan(wanted.u_rest)[:, None]
        holding = np.linalg.inv(self.gain @ np.linalg.solve(R, self.gain.T))
        to_v = np.hstack([self.K, np.eye(m)])
        faint = _NEXT_TO_NONE * to_v.T @ R @ to_v
        return resting.T @ R @ resting + self.outputs.T @ holding @ self.outputs + faint

    def rest(self) -> Rest | None:
        """Return the bias that brings spare inputs nearest to `u_rest`, if that was given.

        After bumpless transfer it takes over with the time constant in which a set point settles,
        which is slow enough that the outputs hardly feel the inputs change places.
        """
        if (wanted := self.problem.specification).u_rest is None:
            return None
        away = np.nan_to_num(wanted.u_rest - self.problem.equilibrium.point.u)
        held, is_given = self.moves[-len(away) :], ~np.isnan(wanted.u_rest)
        bias = self.spare @ held.T @ (is_given * (wanted.weights.R @ away))
        kept = np.exp(-1 / max(settling_times(self).max(), 1))
        return Rest(away, bias, held @ bias, np.full(len(away), kept))

    def check_reachable(self, changes: Array) -> None:
        """Raise `DataError` unless the steady gain is clearly of full rank.

        Its determinant must be far above its error, which follows from `changes`, samples of the
        error in the plant's coefficients. The determinant is the product of the zeros' distances
        from 1 over that of the loop's poles'. An unsure pole blurs the ratio, and a pair that
        cancels blurs the zeros, so it is enough that either is clear.
        """
        # A fit with too few states for its set points has lost rank in all its samples too.
        if not self._weakest_direction()[1] > _LOST_RANK:
            raise self._zero_at_one()
        n, for_set_points = self.problem.plant.n, self.moves @ self.reference_gain
        pushes = changes[:, :n]
        of_gain = changes[:, n + self.channels] + self.outputs @ self.settling @ pushes
        of_ratio = np.einsum("kij,ji->k", of_gain, for_set_points)
        of_zeros = of_ratio - np.einsum("kij,ji->k", pushes, self.settling)
        if not _CLEAR_ERRORS * np.sqrt(np.mean([of_ratio**2, of_zeros**2], axis=1).min()) < 1:
            raise self._zero_at_one()

    def _weakest_direction(self) -> tuple[Array, float]:
        """Return the steady input that moves the tracked outputs least, and its relative gain.

        That gain is over the largest, with each channel in units of its standard deviation.
        """
        problem, pooled = self.problem, self.problem.fit.view.pooled(1)
        (u, x, y), std = pooled.columns, pooled.std()
        u_std = std[u[-1, problem.specification.actuators]]
        y_std = std[(y if y.size else x)[-1, self.channels]]
        held = self.moves[problem.plant.n :] / u_std[:, None]
        # The steady pairs [u; y] have an orthonormal basis, even if an integrator's gain is inf.
        inputs, outputs = np.vsplit(
            np.linalg.qr(np.vstack([held, self.gain / y_std[:, None]]))[0], [len(held)]
        )
        _, sizes, right = np.linalg.svd(outputs, full_matrices=False)
        move = inputs @ right[-1]
        move *= np.abs(move) >= _SLIGHT_MOVE * np.abs(move).max()
        return u_std * move, float(sizes[-1] / nonzero(sizes[0]))

    def _zero_at_one(self) -> DataError:
        names = ", ".join(repr(self.problem.names.y[k]) for k in self.channels)
        advice = "Track other outputs, or record for longer, with inputs that stay put for longer."
        if len(self.channels) > 1 and (move := self._weakest_direction()[0]).any():
            moved = np.flatnonzero(move)
            inputs = " and ".join(repr(self.problem.names.u[k]) for k in moved)
            ratio = " : ".join(f"{one:.2g}" for one in move[moved] / move[moved[0]])
            way = (
                f"{inputs} together, in the ratio {ratio},"
                if len(moved) > 1
                else f"{inputs} alone,"
            )
            advice = (
                f"The weak direction is to move {way} which shows no clear effect. Record again "
                "with larger and longer moves in that direction, or track fewer outputs."
            )
        return DataError(
            f"Cannot track {names}: the plant has a zero at 1, or the data cannot rule one out. "
            "That is, no constant input clearly holds "
            + ("it at another level" if len(self.channels) == 1 else "them at separate levels")
            + f". {advice}"
        )

    def with_gain(self, law: ControlLaw, measured: bool = False) -> tuple[ControlLaw, Array]:
        """Return the law with K extended to cancel its disturbances, and each one's steady input.

        If `measured`, the last disturbances are measured ones, which can enter the cost directly.
        """
        problem, n, size = self.problem, self.problem.plant.n, len(law.filter_gain)
        drift = self.settling @ law.state_prediction[:n, n:size]
        offset = self.outputs @ drift + law.output_prediction[self.channels, n:size]
        slope, wanted = self.weights @ drift, problem.specification
        if measured and wanted.u_rest is None:
            rows, columns = np.append(np.arange(n), n + wanted.actuators), n + wanted.disturbances
            slope[:, size - n - len(columns) :] += problem.with_disturbances.weights.joint()[
                rows[:, None], columns
            ]
        v = -self.reference_gain @ offset - self.spare @ self.moves.T @ slope
        return law._replace(K=np.hstack([self.K, -v])), (drift + self.moves @ v)[n:]

    def step_responses(self) -> tuple[Array, Array]:
        """Return the tracked outputs and the inputs after a unit step of each set point.

        Both have the axes (time, channel, stepped set point).
        """
        n, final = self.problem.plant.n, self.moves @ self.reference_gain
        to_signals = np.vstack([np.eye(n), -self.K])

        def has_settled(gaps: Array) -> bool:
            errors = (self.outputs @ to_signals @ gaps).diagonal(0, 1, 2)
            return len(gaps) >= 8 and np.abs(errors).max() < _SETTLED_GAP

        gaps = free_response(self.closed, -final[:n], _MOST_STEPS, has_settled)
        signals = final + to_signals @ gaps
        y = self.outputs @ signals[:-1]
        return np.concatenate([0 * y[:1], y]), signals[:, n:]

    def tracking(
        self, law: ControlLaw, changes: Array, limits: Limits | None, *, ramped: bool
    ) -> Tracking:
        """Return the matrices with which the running controller follows set points within limits.

        `ramped` says that the controller has a reference governor.
        """
        n, m = self.problem.plant.n, len(self.K)
        held = self.moves[n:]
        steady = np.hstack(
            [np.zeros((m, n)), self.with_gain(law, measured=True)[1], held @ self.reference_gain]
        )
        near = self.reference_gain @ np.linalg.solve(self._closeness(), self.reference_gain.T)
        cheap = near + _SPARE * np.sum(near * np.linalg.inv(self.freedom)) * self.spare
        held, felt = self.clear_part(changes)
        retarget, leverage = cheap @ held.T, held @ cheap @ held.T
        leverage += np.diag(_softness(held @ near @ held.T) + ~felt)
        low, high = np.full(m, -np.inf), np.full(m, np.inf)
        if limits:
            low[felt], high[felt] = (
                (limit - self.problem.equilibrium.point.u)[felt] for limit in limits[:2]
            )
        if ramped:  # a loop that needs ramps could go unstable at a limit, so keep a reserve
            low, high = within(low, high, RESERVE)
        else:  # an input that cannot do enough must not be eased off its limit on that account
            np.fill_diagonal(retarget, np.minimum(retarget.diagonal(), 0))
        return Tracking(self.channels, self.reference_gain, steady, leverage, retarget, low, high)

    def _closeness(self) -> Array:
        """Return the weight of the tracked outputs' errors: Q's if it has one for them, else I."""
        view, Q = self.problem.fit.view, self.problem.specification.weights.Q
        if not (view.n and view.p) and is_definite(own := Q[np.ix_(self.channels, self.channels)]):
            return own
        return np.eye(len(self.channels))

    def clear_part(self, changes: Array) -> tuple[Array, Mask]:
        """Return the significant part of the map from v to the steady input, and a mask of inputs.

        The mask holds those that it moves. An integrator rests anywhere on the same input, so
        moving its set point frees no limit.
        """
        n, root = self.problem.plant.n, np.linalg.cholesky(self._given_freedom)
        held = self.moves[n:]
        errors = self.settling[n:] @ changes[:, :n] @ self.moves @ root
        left, sizes, right = np.linalg.svd(np.linalg.solve(root, held @ root))
        stderr = np.sqrt(np.mean((left.T @ np.linalg.solve(root, errors) @ right.T) ** 2, axis=0))
        sizes *= sizes > np.maximum(_CLEAR_ERRORS * stderr.diagonal(), _LEAST_LEVERAGE)
        clear = root @ (left * sizes) @ right
        floor = np.maximum(
            _CLEAR_ERRORS**2
            * np.mean(np.sum((errors @ right.T * (sizes > 0)) ** 2, axis=2), axis=0),
            _LEAST_LEVERAGE**2 * self._given_freedom.diagonal(),
        )
        felt = np.sum(clear**2, axis=1) > floor
        return (clear * felt[:, None]) @ np.linalg.inv(root), felt


def settling_time(errors: Array) -> float:
    """Return the steps, interpolated, until errors of a unit size stay within `SETTLING_BAND`."""
    sizes = np.abs(errors)
    k = np.flatnonzero(sizes > SETTLING_BAND).max(initial=0)
    if k + 1 == len(sizes) or sizes[k] <= SETTLING_BAND:
        return float(k)
    return float(k + (sizes[k] - SETTLING_BAND) / (sizes[k] - sizes[k + 1]))


def settling_times(targets: Targets) -> Array:
    """Return the steps until each tracked output has settled after its unit step."""
    errors = targets.step_responses()[0].diagonal(0, 1, 2) - 1
    return np.array([settling_time(one) for one in errors.T])


def within(low: Array, high: Array, share: float) -> tuple[Array, Array]:
    """Return the bounds moved inwards, each by a share of its size."""
    return low * (1 + share * np.sign(low)), high * (1 - share * np.sign(high))


def _softness(leverage: Array) -> Array:
    """Return the diagonal term that softens the bounds, so that conflicting ones can give way.

    It is small beside the weakest way to meet them.
    """
    scale = np.sqrt(nonzero(leverage.diagonal()))
    sizes = np.linalg.eigvalsh(leverage / np.outer(scale, scale))
    return _SOFT * sizes[sizes > _SOFT**2].min(initial=1) * leverage.diagonal()


def is_unstable(problem: DesignProblem, law: ControlLaw) -> bool:
    """Return whether the open-loop plant is unstable, and not merely an integrator.

    It must grow on the loop's time scale, or by more than the fit's error explains.
    """
    model, radius = problem.plant, spectral_radius(problem.plant.A)
    if radius <= 1:
        return False
    closed = model.A - model.B @ law.K[:, : model.n]
    if radius * spectral_radius(closed) ** _INTEGRATING > 1:
        return True
    errors = problem.changes(CHANGES, 0)[:, : model.n, : model.n]
    return (
        radius - 1
        > 2 * _CLEAR_ERRORS * np.abs(np.linalg.eigvals(model.A + errors)).max(axis=1).std()
    )


def with_integral_action(family: Family, tuning: Tuning, rate: float) -> ControlLaw:
    """Return the family's law at this tuning, with integral action at `rate` radians a step.

    A rate of 0 adds none.
    """
    tick()
    problem, law = family.problem, family.law(tuning)
    if not rate:
        return law
    wanted, model = problem.specification, family.model(tuning)
    disturbances = Disturbances.of(law, wanted.weights.R, len(wanted.tracked))
    grown = disturbances.estimated(law, model, rate, measures_state=problem.measures_state)
    return Targets(problem, law.K).with_gain(grown)[0]


def default_rate(family: Family, tuning: Tuning, changes: Array) -> float:
    """Return the default rate of integral action, in radians a step.

    It is well ahead of the response to a set point, or as much slower as keeps the loop's margin.
    Raise `DataError` if the loop is unstable or the set points cannot be reached.
    """
    problem = family.problem
    law = functools.cache(functools.partial(with_integral_action, family, tuning))
    margin = functools.cache(lambda rate: problem.margin(law(rate), COARSE))
    if not (margin(0.0) or disk_margin(problem.plant, law(0.0).system(), COARSE)):
        raise DataError(
            "Cannot add set points to a loop that is unstable on its own fit. Use "
            "method='direct' with window=1."
        )
    targets = Targets(problem, law(0.0).K)
    targets.check_reachable(changes)
    errors = np.abs(1 - targets.step_responses()[0].diagonal(0, 1, 2)).sum(axis=0)
    rates = (min(_SOONER / errors.max(), _FASTEST) * _SLOWINGS).tolist()
    best = functools.cache(lambda: max(map(margin, [0.0, *rates])))
    safety = functools.cache(lambda rate: delay_discount(problem, law(rate)))

    def is_safe(rate: float) -> bool:
        if margin(rate) < _AMPLE_MARGIN and margin(rate) < _KEPT_MARGIN * best():
            return False
        return not problem.specification.robust or safety(rate) >= safety(rates[-1])

    return next(filter(is_safe, rates), rates[-1])


class Disturbances(NamedTuple):
    """The constant disturbances that the filter estimates for integral action.

    Each is scaled so that, if unknown to the filter, it leaves a unit mean in one white innovation.
    """

    entries: Array  # how each disturbance enters [x(t+1); y(t+1)]
    loads: Array  # the offsets of the inputs that the first few disturbances stand for

    @classmethod
    def of(cls, law: ControlLaw, R: Array, count: int) -> "Disturbances":
        """Choose the `count` input loads that show most clearly, and biases for the rest.

        A bias enters as an innovation does, so it is detectable on any plant, integrating or not.
        """
        inputs = np.linalg.inv(np.linalg.cholesky(R)).T
        left, sizes, right = np.linalg.svd(law.signature() @ inputs)
        loads = inputs @ right[:count].T / sizes[:count]
        biases = np.linalg.solve(law.whitening(), left[:, count:])
        by_input = np.vstack([law.state_prediction, law.output_prediction])[:, -len(R) :]
        entries = np.hstack([by_input @ loads, np.vstack([law.filter_gain @ biases, biases])])
        return cls(entries, loads)

    def estimated(
        self, law: ControlLaw, model: StateSpace, rate: float, *, measures_state: bool
    ) -> ControlLaw:
        """Return the law with a filter that also follows these, at about `rate` radians a step.

        K is not extended to them; `Targets.with_gain` does that.
        """
        n, p = model.n, self.entries.shape[1]
        # A load shows late, through the plant, and needs more noise for the same speed.
        shown = np.linalg.norm(law.signature(np.exp(1j * min(rate, 1.0))) @ self.loads, axis=0)
        wander = rate / np.append(np.minimum(shown, 1.0), np.ones(p - len(shown)))
        rows = np.hstack([model.coefficients[:, :n], self.entries, model.coefficients[:, n:]])
        order = np.concatenate([np.arange(n), n + p + np.arange(p), n + np.arange(p)])
        coefficients = np.vstack([rows, np.eye(p, rows.shape[1], n)])[order]
        covariance = block_diag(model.covariance, np.diag(wander**2))[np.ix_(order, order)]
        gain, innovations = optimal_filter(
            StateSpace(coefficients, covariance, n + p), FITTED, one_of_many=True
        )
        if measures_state:
            gain[:n] = np.eye(n)
        return ControlLaw(law.K, gain, coefficients[: n + p], coefficients[n + p :], innovations)


def with_feedforward(problem: DesignProblem, law: ControlLaw) -> ControlLaw:
    """Return the law with the measured disturbances appended to its state, and fed forward."""
    n, size = problem.plant.n, len(law.filter_gain)
    columns = n + problem.specification.disturbances
    entries, count = problem.with_disturbances.plant.coefficients[:, columns], len(columns)
    moving = np.insert(law.state_prediction, [size] * count, 0.0, axis=1)
    moving[:n, size : size + count] = entries[:n]
    grown = law._replace(
        filter_gain=np.pad(law.filter_gain, ((0, count), (0, 0))),
        state_prediction=np.vstack([moving, np.eye(count, moving.shape[1], size)]),
        output_prediction=np.insert(law.output_prediction, [size] * count, entries[n:], axis=1),
    )
    return Targets(problem, law.K[:, :n]).with_gain(grown, measured=True)[0]


def governor(targets: Targets, law: ControlLaw, changes: Array, limits: Limits) -> Governor | None:
    """Return a reference governor that keeps the inputs within their limits, if one is needed.

    Return None if the plant is not unstable, and clipping alone brings trial steps to rest.
    """
    problem, rate = targets.problem, limits.u_rate
    low, high = (limit - problem.equilibrium.point.u for limit in limits[:2])
    decay = -np.log(max(spectral_radius(targets.closed), _NEXT_TO_NONE))
    horizon = problem.plant.n + _SETTLING / max(decay, _SLOWEST)
    reach = (high - low) / 2
    if not is_unstable(problem, law) and _steps_come_to_rest(targets, reach, rate, horizon):
        return None
    size = np.where(
        np.isfinite(reach),
        reach,
        problem.fit.view.pooled(1).std()[problem.specification.actuators],
    )
    rest, levels, moves = _inputs_ahead(law, problem.plant.n, horizon)
    creep, felt = _CREEP / horizon, targets.clear_part(changes)[1]
    bounds = [(rest[felt], *within(low[felt], high[felt], RESERVE / 2), _NEXT_TO_NONE * size[felt])]
    bounds += [(rest + (level - rest) / _SHARE, low, high, creep * size) for level in levels]
    bounds += [(move / _SHARE, -rate, rate, creep * rate) for move in moves]
    rows, lows, highs, least = map(np.concatenate, zip(*bounds, strict=True))
    bounded = np.isfinite(room := np.append(highs, -lows))
    return Governor(np.vstack([rows, -rows])[bounded], room[bounded], np.tile(least, 2)[bounded])


def _inputs_ahead(law: ControlLaw, n: int, horizon: float) -> tuple[Array, Array, Array]:
    """Return the maps from [xhat; previous u; v] to the steady u, future u and future changes.

    The future times are spaced geometrically up to `horizon`.
    """
    m, size = law.K.shape
    now, previous = np.hstack([-law.K, np.zeros((m, m)), np.eye(m)]), np.eye(m, size + 2 * m, size)
    known = np.vstack([np.eye(size, size + 2 * m), now])
    step = np.vstack([law.state_prediction @ known, now, np.eye(m, size + 2 * m, size + m)])
    at_rest = np.eye(len(step))
    at_rest[:n] = np.linalg.solve(np.eye(n) - step[:n, :n], step[:n] * (np.arange(len(step)) >= n))
    times = np.unique(np.geomspace(1, 1 + horizon, _PREVIEWS).round().astype(int)) - 1
    powers = np.array([np.linalg.matrix_power(step, k) for k in times])
    return now @ at_rest, now @ powers, (now - previous) @ powers


def _steps_come_to_rest(targets: Targets, reach: Array, rate: Array, horizon: float) -> bool:
    """Return whether the loop with clipped inputs settles after each of some large trial steps.

    The steps are between reachable set points, and first ask for several times the input allowed.
    """
    model, K, (m, n) = targets.problem.plant, targets.K, targets.K.shape
    count = len(_OVERDRIVES) * _DIRECTIONS
    pushes = np.random.default_rng(0).standard_normal((count, m))
    pushes = (
        pushes @ (targets.reference_gain @ targets.gain @ np.linalg.cholesky(targets.freedom)).T
    )
    # An integrator travels for as much longer as the step is larger.
    largest = max(_TRIAL_WORK / (n + m) ** 2 / horizon, _OVERDRIVES[1])
    overdrives = np.repeat(np.minimum(_OVERDRIVES, largest), _DIRECTIONS)
    pushes *= (overdrives / nonzero(np.abs(pushes / np.minimum(reach, rate)).max(axis=1)))[:, None]
    steps = pushes @ targets.moves.T
    steps /= np.maximum(np.abs(steps[:, n:] / reach).max(axis=1) / (2 - 2 * RESERVE), 1)[:, None]
    end = steps[:, n:] / 2
    bounds = np.stack(np.broadcast_arrays(-reach - end, reach - end, rate), axis=1)
    spans = (horizon * np.column_stack([np.ones(count), 4 + overdrives])).astype(np.int64)
    loop = np.block([[model.A, model.B], [-K, np.zeros((m, m))]])
    runs, rested = np.stack([-steps, steps], axis=1), np.zeros(count, np.int64)
    run_parts(clipped_part, count, loop, bounds, spans, runs, rested)
    return bool(rested.all())
