"""The arithmetic of a running controller, which the C export follows line for line.

In deviations from the operating point, each step computes

    e(t)    = y(t) - output_prediction [xhat(t-1); u(t-1)]
    xhat(t) = state_prediction [xhat(t-1); u(t-1)] + filter_gain e(t)
    u(t)    = -K xhat(t) + v(t)

where v is the set points' part of the input, and then applies the rate and amplitude limits.

A validation gate treats a reading as missing if its innovation e is far too large, but only for a
few samples in a row. After a cold start, a channel's first reading is no innovation: it moves the
estimate to a plant at rest there, by the maps for bumpless transfer of `transfer_maps`. Until then
the plant is taken to be at its set points, so that a blind controller gives their steady input.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array
from ..lti.linalg import column_norms, nonzero
from ..lti.lqg import ControlLaw
from .record import Record, Tracking
from .report import Limits

_RIDGE = 0.01
"""The ridge penalty on an input load, as a share of the input's whole effect on the sensors.

An input whose steady effect is far smaller than that is not used to explain y.
"""

PIVOTS_PER_INPUT = 8  # bounds the time of a step; `multipliers` seldom swaps a limit twice

SURPRISE, FADING = 3.0, 0.8
"""The gate passes an error up to `SURPRISE` times the recent ones, whose size fades by `FADING`.

So it stays open while the filter catches up with a real step, and closes as the errors die down.
"""

SUSPECT_BURSTS = 3  # the bursts for which the value of a failed sensor is skipped
EARLY_STEPS = 8  # after a cold start; their inputs are kept, so that it can be made anew

USE, SKIP, START = range(3)
"""What is done with a reading: it corrects the estimate, counts as missing, or gives its channel's
level at a cold start."""


class BumplessTransfer(NamedTuple):
    """The maps that start a controller without a bump, in deviations from the operating point."""

    from_y: Array  # from [y; u; d] to [xhat; the input nearest to u that would hold y]
    from_y_and_u: Array  # from [y; u; d] to xhat
    from_x: Array  # from x to y


def transfer_maps(whole: ControlLaw, n: int, measured: int) -> BumplessTransfer:
    """Return the maps for bumpless transfer to a law with n plant states.

    They give the estimate at which the filter would settle on a constant y, u and d, where d holds
    the `measured` disturbances. If u does not hold the model at y, a constant load on the inputs is
    assumed to, so that the estimate agrees with y. With integral action the estimated disturbances
    do that by themselves.
    """
    law = whole.without_last(measured)
    (size, p), m, (F, G) = law.filter_gain.shape, len(law.K), whole.recursion()
    entering = np.hstack([law.filter_gain, G[:size], F[:size, size:]])
    y, u, d = np.split(np.eye(p + m + measured), [p, p + m])
    settled: Any = np.vstack([np.linalg.solve(np.eye(size) - F[:size, :size], entering), d])
    predicted, inputs = whole.output_prediction @ np.vstack([settled, u]), slice(p, p + m)
    unexplained = settled[n:size] if size > n else law.whitening() @ (y - predicted)
    by_input, energy = unexplained[:, inputs], law.signature_energy()
    scale = np.sqrt(nonzero(energy.diagonal()))
    curvature = (by_input.T @ by_input + _RIDGE * energy) / scale / scale[:, None]
    load = -np.linalg.lstsq(curvature, (by_input / scale).T @ unexplained)[0] / scale[:, None]
    loaded = settled + settled[:, inputs] @ load
    from_y = np.vstack([loaded, u + load])

    predictions = law.state_prediction[:n]
    units = nonzero(column_norms(predictions))
    rows = nonzero(column_norms((predictions / units).T))
    from_x = np.linalg.lstsq((predictions / units).T / rows, (law.output_prediction / units).T)[0].T
    return BumplessTransfer(from_y, settled if size > n else loaded, from_x / rows)


def outputs_at_set_points(record: Record) -> Array:
    """Return the map from the set points to every measurement, once the model's loop is at rest."""
    assert record.tracking is not None
    law, n, gain = record.law, len(record.operating_point.x), record.tracking.reference_gain
    (A, B), (C, D) = (
        (rows[:, :n], rows[:, -len(gain) :])
        for rows in (law.state_prediction[:n], law.output_prediction)
    )
    x = np.linalg.lstsq(np.eye(n) - A + B @ law.K[:, :n], B @ gain)[0]
    return C @ x + D @ (gain - law.K[:, :n] @ x)


class Stepper:
    """The state and the arithmetic of a running controller, on values that are already checked.

    Arguments and results are in the user's units. What it keeps is in deviations from the operating
    point. No method changes one of its arrays in place, so a shallow copy can undo a step.
    """

    def __init__(self, record: Record, dtype: Any = np.float64) -> None:
        def cast(arrays: Any) -> Any:
            return type(arrays)(*(a.astype(dtype) if a.dtype.kind == "f" else a for a in arrays))

        self.law: ControlLaw = cast(record.law)
        self.limits: Limits | None = record.limits and cast(record.limits)
        self.tracking = record.tracking and cast(record.tracking)
        self.governor = record.governor and cast(record.governor)
        self.rest = record.rest and cast(record.rest)
        self.point, self.dtype = cast(record.operating_point), dtype
        self.load_point, self.starts_cold = record.loads.point.astype(dtype), record.starts_cold
        # The gate works channel by channel, where Python's own numbers are faster than NumPy's.
        gate, watched = record.gate, len(self.point.y) + len(self.load_point)
        self.marks = frozenset(gate.marks.tolist() if gate else ())
        self.least_jumps = gate.least_jump.tolist() if gate else [math.inf] * watched
        self.burst = gate.burst if gate else 0
        self.suspects = [math.nan] * watched
        if gate:
            failed = np.where(gate.suspects, gate.suspects, np.nan).astype(dtype) - self.point.y
            self.suspects[: len(failed)] = failed.tolist()
        if self.starts_cold:
            self.from_reference = outputs_at_set_points(record).astype(dtype)
        self.reset()

    @functools.cached_property
    def transfer(self) -> BumplessTransfer:
        return transfer_maps(self.law, len(self.point.x), len(self.load_point))

    def reset(
        self,
        x: Array | None = None,
        y: Array | None = None,
        u: Array | None = None,
        d: Array | None = None,
    ) -> None:
        """Start by bumpless transfer from x or y; or else cold, or from the operating point."""
        point, tracking, rest, (m, size) = self.point, self.tracking, self.rest, self.law.K.shape
        self.input, self.bias, self.steady_bias, self.forward = np.zeros((4, m), self.dtype)
        self.reference = np.zeros(len(tracking.channels) if tracking else 0, self.dtype)
        self.loads, self.knows_input = np.zeros_like(self.load_point), u is not None
        if rest:
            self.input, self.bias, self.steady_bias = rest[:3]
        if u is not None:
            self.input = u - point.u
        self._read_loads(d)
        self.estimate = np.append(np.zeros(size - len(self.loads), self.dtype), self.loads)
        self.first_y: Array | None = None
        is_told = x is not None or y is not None
        self.is_waiting = self.starts_cold and not is_told
        # The input before each step of a cold start so far, or None once its early steps are over.
        self.early: tuple[Array, ...] | None = () if self.is_waiting else None
        # Each channel of [y; d] has the votes for its start, its readings skipped in a row, the
        # error of the last of those, the size of its recent errors, and its last reading in use.
        sure, passing = self.burst + 1, (2 * self.burst, 0.0, 0.0, 0.0)  # any first reading passes
        self.watches = [(0 if self.is_waiting else sure, *passing)] * len(point.y)
        self.watches += [(sure, *passing)] * len(self.loads)
        self.is_watching = self.is_waiting or self.burst > 0
        if y is not None:
            self._rest_at(first_y := y - point.y)
        elif x is not None:
            self._rest_at(first_y := self.transfer.from_x @ (x - point.x))
        if is_told:
            self.watches[: len(point.y)] = [(sure, 0, 0.0, 0.0, at) for at in first_y.tolist()]
        if tracking and is_told and u is not None:
            # The biases keep spare inputs where they are. Without any, they are zero.
            self.reference = first_y[tracking.channels]
            resting = tracking.steady_input @ np.append(self.estimate, self.reference)
            self.forward = self.input + self.law.K @ self.estimate
            self.bias = self.forward - tracking.reference_gain @ self.reference
            self.steady_bias = self.input - resting
        if x is not None:
            self.estimate = np.append(x - point.x, self.estimate[len(x) :])

    def _rest_at(self, y: Array) -> None:
        """Take the plant to be at rest at the measurement y."""
        self.estimate, self.input = self._at_rest(y, self.input, self.loads)
        if self.starts_cold:  # so that a ramp begins where the plant is
            self.forward = self.input + self.law.K @ self.estimate
        self.first_y = y

    def _at_rest(self, y: Array, u: Array, d: Array) -> tuple[Array, Array]:
        """Return the estimate and the input at rest at y. An input that is unknown is near u."""
        known = np.concatenate([y, u, d])
        if self.knows_input:
            return self.transfer.from_y_and_u @ known, u
        both = self.transfer.from_y @ known
        return both[: -len(u)], both[-len(u) :]

    def _read_loads(self, d: Array | None) -> None:
        """Keep the measured disturbances. One that is NaN or a mark stays as it was."""
        if d is not None:
            self.loads = np.where(np.isnan(d := self._unmarked(d)), self.loads, d - self.load_point)

    def _unmarked(self, values: Array) -> Array:
        """Return the values with NaN for each mark of a missing reading."""
        if self.marks and not self.marks.isdisjoint(listed := values.tolist()):
            return np.where([value in self.marks for value in listed], np.nan, values)
        return values

    def step(
        self, y: Array, applied: Array | None, reference: Array | None, d: Array | None = None
    ) -> Array | None:
        """Return the input for the measurement y, in which NaN marks a missing channel.

        After an overflow the result is None, and nothing has changed.
        """
        before, point, tracking, rest = vars(self).copy(), self.point, self.tracking, self.rest
        if applied is not None:
            self.input = applied - point.u
        if tracking and reference is not None:
            self.reference = reference - point.y[tracking.channels]
        self._read_loads(d)
        if self.early is not None:
            self.early = (*self.early, self.input) if len(self.early) < EARLY_STEPS else None
        if self.is_waiting:
            self.knows_input, self.is_waiting = self.knows_input or applied is not None, False
            self._rest_at(self.from_reference @ self.reference)
        self._correct(self._unmarked(y) - point.y)
        move = -self.law.K.dot(self.estimate)
        if tracking:
            self.forward = self._forward(tracking)
            move += self.forward
        if not math.isfinite(sum(self.estimate.tolist()) + sum(move.tolist())):
            vars(self).update(before)
            return None
        if self.limits:
            low, high, rate = self.limits
            u = point.u + np.minimum(np.maximum(move, self.input - rate), self.input + rate)
            u = np.minimum(np.maximum(u, low), high)
            move = u - point.u
        else:
            u = point.u + move
        self.input, self.first_y = move, None
        if rest:
            self.bias = rest.rest_bias + rest.kept * (self.bias - rest.rest_bias)
            self.steady_bias = rest.rest_shift + rest.kept * (self.steady_bias - rest.rest_shift)
        return u

    def _correct(self, y: Array) -> None:
        """Bring the estimate from xhat(t-1|t-1) to xhat(t|t)."""
        law, loads, first_load = self.law, self.loads, len(self.estimate) - len(self.loads)
        if self.first_y is None:
            known = np.concatenate([self.estimate, self.input])
            predicted, expected = law.state_prediction.dot(known), law.output_prediction.dot(known)
        else:
            predicted, expected = self.estimate, self.first_y
        innovation = y - expected
        if self.is_watching:
            held = self.estimate[first_load:]
            read, guessed = y.tolist() + loads.tolist(), expected.tolist() + held.tolist()
            if any(verdicts := self._screen(read, guessed)):
                of_y, of_d = np.split(np.array(verdicts), [len(y)])
                y, loads = np.where(of_y == SKIP, np.nan, y), np.where(of_d == SKIP, held, loads)
                if (starts := of_y == START).any():
                    if self.early and self.first_y is None:
                        levels = np.where(np.isnan(y), expected, y)
                        predicted, expected = self._replayed(levels, self.early, loads)
                        innovation, starts = levels - expected, np.ones_like(starts)
                    predicted = predicted + self._shift(np.where(starts, innovation, 0.0))
                    innovation[starts] = 0.0
        innovation = filled_innovation(law.innovation_covariance, innovation, y)
        self.estimate = predicted + law.filter_gain.dot(innovation)
        if len(loads):
            self.estimate[first_load:] = loads

    def _screen(self, readings: list[float], guesses: list[float]) -> list[int]:
        """Return what to do with each reading of [y; d], given its prediction.

        An outlier is further from its prediction than the channel's least jump, than its recent
        errors make likely, and than the prediction itself has moved, since a model errs by a share
        of that. After a burst of them, one that is not far beyond the last is a real step, and
        after two bursts any is.

        The value that a failed sensor gave in the log is skipped for longer. It needs no
        prediction, so it is also skipped as a first reading.

        A cold start may itself rest on outliers. So each reading that agrees with it is a vote for
        it, until there are more than a burst of them. Before that, it is made anew from outliers in
        a row that outnumber its votes. If they lie further than it from the operating point, they
        are the less likely, and must outnumber a burst. Each new start has more votes than the
        last, so they come to an end.
        """
        verdicts, watches, burst = [USE] * len(readings), self.watches.copy(), self.burst
        for k, (reading, guess) in enumerate(zip(readings, guesses, strict=True)):
            if math.isnan(reading):
                continue
            (votes, count, jump, recent, last), size = watches[k], abs(reading - guess)
            if votes and size <= max(self.least_jumps[k], SURPRISE * recent, abs(guess - last)):
                verdict = USE
            elif reading == self.suspects[k] and count < SUSPECT_BURSTS * burst:
                verdict = SKIP
            elif not votes:
                verdict = START
            elif votes <= burst:
                is_outvoted = count >= (votes if abs(reading) < abs(last) else burst)
                verdict = START if is_outvoted else SKIP
            else:
                verdict = USE if count >= (1 if size <= SURPRISE * jump else 2) * burst else SKIP
            verdicts[k] = verdict
            if verdict == USE:
                watches[k] = votes + (votes <= burst), 0, 0.0, max(size, FADING * recent), reading
            elif verdict == SKIP:
                watches[k] = votes, count + 1, size, recent, last
            else:
                watches[k] = 1 + (min(count, burst) if votes else 0), 0, 0.0, 0.0, reading
        self.watches = watches
        self.is_watching = burst > 0 or not all(watch[0] for watch in watches)
        return verdicts

    def _replayed(self, y: Array, inputs: tuple[Array, ...], d: Array) -> tuple[Array, Array]:
        """Return the state and output of a plant that rested at y, and then got the inputs so far.

        Those inputs answered a wrong start, but the plant got them, and some may still be on their
        way through a dead time. The set points' ramp begins again from that rest.
        """
        law, (estimate, holding) = self.law, self._at_rest(y, inputs[0], d)
        self.forward = holding + law.K @ estimate
        for u in inputs[1:]:
            known = np.concatenate([estimate, u])
            estimate, y = law.state_prediction @ known, law.output_prediction @ known
        return estimate, y

    def _shift(self, levels: Array) -> Array:
        """Return the change of the estimate if the plant's first rest was this much further on.

        The ramp of the set points moves along, as does an input that was only inferred.
        """
        shift, push = self._at_rest(levels, np.zeros_like(self.input), np.zeros_like(self.loads))
        self.forward = self.forward + push + self.law.K @ shift
        if self.first_y is not None:
            self.input = self.input + push
        return shift

    def _forward(self, tracking: Tracking) -> Array:
        """Return the set points' part of the input, adjusted and ramped to respect the limits."""
        goal = tracking.reference_gain.dot(self.reference) + self.bias
        if self.limits:
            known = np.concatenate([self.estimate, self.reference])
            resting = tracking.steady_input.dot(known) + self.steady_bias
            low, high = tracking.steady_min - resting, tracking.steady_max - resting
            if max(low.tolist()) > 0 or min(high.tolist()) < 0:
                goal -= tracking.retarget @ multipliers(tracking.leverage, low, high)
        if not self.governor:
            return goal
        (preview, room, least_room), gap = self.governor, goal - self.forward
        left = room - preview.dot(np.concatenate([self.estimate, self.input, self.forward]))
        pushes = preview[:, -len(gap) :] @ gap
        return self.forward + gap / (pushes / np.maximum(left, least_room)).max(initial=1)


def filled_innovation(covariance: Array, innovation: Array, y: Array) -> Array:
    """Return the innovation, with its mean given the other channels wherever y is NaN."""
    if not any(map(math.isnan, y.tolist())):
        return innovation
    missing = np.isnan(y)
    covariance = covariance[:, ~missing]
    return covariance @ np.linalg.solve(covariance[~missing], innovation[~missing])


def multipliers(leverage: Array, low: Array, high: Array) -> Array:
    """Return the mu for which -leverage mu is the shortest move into [low, high].

    This linear complementarity problem is solved by Murty's least-index pivoting.
    """
    side, mu = np.zeros(len(low), np.int8), np.zeros_like(low)
    for _ in range(PIVOTS_PER_INPUT * len(low)):
        move = -leverage @ mu
        wrong = np.where(side, side * mu < 0, (move < low) | (move > high))
        if not wrong[k := wrong.argmax()]:
            break
        side[k] = 0 if side[k] else 1 if move[k] > high[k] else -1
        held, mu = side != 0, np.zeros_like(low)
        mu[held] = np.linalg.solve(leverage[held][:, held], -np.where(side > 0, high, low)[held])
    return mu
