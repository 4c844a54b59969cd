"""The report's figures on set points and loads, from the controller as it steps.

Each trial is a run of `Controller.simulate` on the fitted plant, without noise, until it has come
to rest. Small steps show the linear loop, and are scaled to a unit step. Where the inputs have
limits, large steps across the range of the log show what those add to the overshoot.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._support.lazy import once
from ..._support.text import printable
from ..._support.types import Array
from ...controllers.record import Record
from ...controllers.report import SETTLING_BAND, LoadStep, SetPointStep
from ...controllers.simulation import AffinePlant, closed_loop
from ...controllers.stepper import SUSPECT_BURSTS, multipliers
from ...lti.linalg import nonzero
from ...lti.lqg import OperatingPoint
from ..running import BadReadings, running_record
from ..tracking import RESERVE, settling_time
from .uncertainty import Loop

_FEWEST_STEPS, _MOST_STEPS = 12, 1 << 15
_AT_REST = SETTLING_BAND / 10  # a trial ends when its last third is within this share of its size
_LOG_RANGE = 2.0  # standard deviations on each side of the operating point that a log spans
_SIZES, _SMALLER = 3, 4.0  # how many sizes of large step are tried, and the factor between them
_PATIENCE = 30  # a large step is followed for at most so many times as long as a small one
_WORTH_A_NOTE = 0.01  # the overshoot that limits must add, to be told apart from a small step's


class Response(NamedTuple):
    """The measurements and the inputs of a trial, with a row for each step."""

    y: Array
    u: Array


class StepTrials:
    """The steps of set points and loads that a controller with set points is put through."""

    def __init__(self, record: Record) -> None:
        assert record.tracking is not None and record.fitted is not None
        self.record, self.channels = record, record.tracking.channels
        # The linear loop runs about the origin, where a unit step loses no digits to an offset.
        origin = OperatingPoint(*(np.zeros_like(part) for part in record.operating_point))
        loads = record.measured and record.measured._replace(point=0 * record.measured.point)
        self.linear = record.small_signal._replace(operating_point=origin, measured=loads)
        self.plant = plant = AffinePlant.of_fit(record.fitted, record, 1)
        self.centred = self.plant._replace(u_offset=0 * plant.u_offset, y_offset=origin.y)

    def set_point(self, k: int) -> Response:
        """Return the response to a unit step of set point k."""
        reference = np.eye(len(self.channels))[k]
        return self._run(self.linear, self.centred, None, reference, 0.0)

    def load(self, k: int) -> Response:
        """Return the response to a unit load on input k."""
        load = np.eye(len(self.record.names.u))[k]
        return self._run(self.linear, self.centred, None, np.zeros(len(self.channels)), load)

    def large_overshoot(self, k: int, spread: float) -> tuple[float, float]:
        """Return the worst overshoot of large steps of set point k up and down, and that step.

        `spread` is the output's standard deviation in the log. Smaller steps are tried until one
        meets no limit, since a plant that has a top speed overshoots most in a step of middle size.
        """
        limits, y0, channel = self.record.limits, self.record.operating_point.y, self.channels[k]
        assert limits is not None
        per_unit, unit = self.set_points[k].y[-1], np.eye(len(self.channels))[k]
        worst, ends, u0 = (0.0, 0.0), self._range(k, spread), self.record.operating_point.u
        if np.any((u0 < limits.u_min) | (u0 > limits.u_max)):  # the start itself cannot be held
            return worst
        longest = min(_PATIENCE * len(self.set_points[k].y), _MOST_STEPS)
        for _ in range(_SIZES if ends[1] > ends[0] else 0):
            is_limited = False
            for first, last in (ends, ends[::-1]):
                start, reference = y0 + first * per_unit, y0[self.channels] + last * unit
                y, u = self._run(self.record, self.plant, start, reference, 0.0, longest)
                overshoot = float(np.max((y[:, channel] - reference[k]) / (last - first)))
                worst = max(worst, (overshoot, abs(last - first)))
                is_limited |= bool(np.isfinite(limits.u_rate).any() or np.isin(u, limits[:2]).any())
            if not is_limited:
                break
            ends = ends / _SMALLER
        return worst

    def _range(self, k: int, spread: float) -> Array:
        """Return the lowest and highest set point k that the log spans and the limits can hold."""
        tracking = self.record.tracking
        assert tracking is not None
        needed, ends = tracking.steady_input[:, k - len(self.channels)], []
        for sign in (-1, 1):
            room = np.where(sign * needed > 0, tracking.steady_max, -tracking.steady_min)
            reaches = (room / nonzero(np.abs(needed)))[needed != 0]
            # Spare inputs take over from one that is at its limit, so the last to reach it counts.
            reach = (max if len(needed) > len(self.channels) else min)(reaches, default=math.inf)
            ends.append(sign * min(max((1 - RESERVE) * reach, 0), _LOG_RANGE * spread))
        return np.array(ends)

    def resting_inputs(self) -> Array:
        """Return the inputs at which the set points of the operating point are held."""
        tracking, (u0, _, _) = self.record.tracking, self.record.operating_point
        assert tracking is not None
        resting = self.record.rest.rest_shift if self.record.rest else np.zeros(len(u0))
        bounds = tracking.steady_min - resting, tracking.steady_max - resting
        found = u0 + resting - tracking.leverage @ multipliers(tracking.leverage, *bounds)
        return np.clip(found, *self.record.limits[:2]) if self.record.limits else found

    @functools.cached_property
    def set_points(self) -> list[Response]:
        return [self.set_point(k) for k in range(len(self.channels))]

    @functools.cached_property
    def loads(self) -> list[Response]:
        return [self.load(k) for k in range(len(self.record.names.u))]

    def _run(
        self,
        record: Record,
        plant: AffinePlant,
        start: Array | None,
        reference: Array,
        load: Any,
        longest: int = _MOST_STEPS,
    ) -> Response:
        """Run the loop until it rests, with the tracked outputs at the reference."""
        d = record.measured.point if record.measured else None
        steps = closed_loop(record, plant, start, itertools.repeat((reference, load, d)))
        rows: list[tuple[Array, Array]] = []
        count = _FEWEST_STEPS + len(record.law.filter_gain)  # past any dead time
        with np.errstate(over="ignore", invalid="ignore"):
            while True:
                rows += itertools.islice(steps, count - len(rows))
                y = np.array([row[0] for row in rows])
                end = y[-1].copy()
                end[self.channels] = reference
                is_at_rest = (
                    np.abs(self.scaled(y - end)[2 * count // 3 :]).max(initial=0) <= _AT_REST
                )
                if is_at_rest or len(rows) < count or count >= longest:
                    return Response(y, np.array([row[1] for row in rows]))
                count = min(count + count // 4, longest)

    def scaled(self, errors: Array) -> Array:
        """Return each measurement's errors over their peak.

        One that hardly moves beside the others, with each in units of its noise, stays small.
        """
        errors = errors / nonzero(np.sqrt(self.plant.e_covariance.diagonal()))
        peaks = np.abs(errors).max(axis=0)
        floor = np.full(len(peaks), _AT_REST * peaks.max())
        floor[self.channels] = _AT_REST * peaks[self.channels].max()
        return errors / nonzero(np.maximum(peaks, floor))


@once
def trials_of(loop: Loop) -> StepTrials:
    """Return the trials of the loop's controller, which must have set points."""
    return StepTrials(running_record(loop.problem, loop.built))


@once
def _large_steps(loop: Loop) -> list[tuple[float, float]]:
    """Return the overshoot and the size of each set point's large step; zeros without limits."""
    trials, pooled = trials_of(loop), loop.problem.fit.view.pooled(1)
    if not trials.record.limits:
        return [(0.0, 0.0)] * len(trials.channels)
    _, x, y = pooled.columns
    spreads = pooled.std()[(y if y.size else x)[0]][trials.channels]
    return [trials.large_overshoot(k, spread) for k, spread in enumerate(spreads)]


def step_figures(loop: Loop) -> dict[str, Any]:
    """Return the report's fields on steps of the set points and of loads."""
    if not loop.built.tracking:
        return {"settling_band": SETTLING_BAND}
    trials, names, dt = trials_of(loop), loop.problem.names, loop.problem.fit.view.dt or 1.0
    of_set_points = zip(trials.channels, trials.set_points, _large_steps(loop), strict=True)
    return {
        "settling_band": SETTLING_BAND,
        "set_points": tuple(
            _set_point_step(names.y[k], y[:, k], u, overshoot, dt)
            for k, (y, u), (overshoot, _) in of_set_points
        ),
        "peak_outputs": np.array([_peaks(y) for y, _ in trials.set_points]),
        "loads": tuple(
            LoadStep(name, dt * max(map(_settled, trials.scaled(y).T[trials.channels])), _peaks(y))
            for name, (y, _) in zip(names.u, trials.loads, strict=True)
        ),
    }


def _peaks(signals: Array) -> Array:
    """Return each column's value of the largest size."""
    return signals[np.abs(signals).argmax(axis=0), np.arange(signals.shape[1])]


def _settled(errors: Array) -> float:
    """Return the steps in which errors of a unit size settle, or inf if they have not."""
    return settling_time(errors) if abs(errors[-1]) <= SETTLING_BAND else math.inf


def _set_point_step(name: str, y: Array, u: Array, large: float, dt: float) -> SetPointStep:
    """Return the figures of a unit step. `large` is the overshoot of a large one."""

    def reaches(level: float) -> float:
        k = int(np.argmax(y >= level))
        return k - (y[k] - level) / (y[k] - y[k - 1])

    rise = float(dt * (reaches(0.9) - reaches(0.1))) if y.max() >= 0.9 else math.inf
    overshoot = max(0.0, float(y.max()) - 1, large)
    return SetPointStep(name, rise, overshoot, dt * _settled(y - 1), _peaks(u))


def running_notes(loop: Loop) -> list[str]:
    """Return the notes on bad readings, on large steps, and on where spare inputs rest."""
    notes = _gate_notes(loop)
    if not loop.built.tracking:
        return notes
    trials, names = trials_of(loop), loop.problem.names
    for k, (y, _), (overshoot, size) in zip(
        trials.channels, trials.set_points, _large_steps(loop), strict=True
    ):
        if overshoot > (small := max(y[:, k].max() - 1, 0)) + _WORTH_A_NOTE:
            notes.append(
                f"Under the input limits, a step of {size:.3g} in {names.y[k]!r} overshoots by "
                f"{overshoot:.1%}, which the table shows. A small one overshoots by {small:.1%}."
            )
    if len(names.u) > len(trials.channels):
        found = zip(names.u, trials.resting_inputs(), strict=True)
        places = ", ".join(f"{printable(name)} = {value:.4g}" for name, value in found)
        notes.append(
            "There are more inputs than set points. With the set points at the operating point, "
            f"the inputs will rest at {places}."
            + " After reset with y and u, the spare ones stay where they were found. If they work "
            "against each other, as a heater and a cooler do, give u_rest= (--u-rest)."
            * (trials.record.rest is None)
        )
    return notes


def _gate_notes(loop: Loop) -> list[str]:
    """Return the note on which readings the controller skips, or on those that it should."""
    problem, decimation = loop.problem, loop.problem.fit.view.decimation
    if not (bad := BadReadings.of(problem)).exist and not problem.specification.gate:
        return []
    averaged = " Leave bad samples out of each mean, or give the block's median." * (decimation > 1)
    if (gate := running_record(problem, loop.built).gate) is None:
        return [
            "The fit skipped bad readings, but with gate=False the controller does not. Pass NaN "
            f"for them.{averaged}"
        ]
    channels = (*problem.names.y, *(problem.measured.names if problem.measured else ()))
    jumps = [
        f"{jump:.2g} in {name!r}"
        for name, jump in zip(channels, gate.least_jump, strict=True)
        if jump < math.inf
    ]
    marks = dict.fromkeys(f"{mark:g}" for mark in bad.marks)
    listed = ", ".join(jumps[:4]) + " and so on" * (len(jumps) > 4)
    suspects = dict.fromkeys(f"{value:g}" for value in gate.suspects if value)
    failed = f" If they read {' or '.join(suspects)}, it skips up to {SUSPECT_BURSTS * gate.burst}."
    return [
        "The controller skips "
        + f"every reading of {' or '.join(marks)}, and " * bool(marks)
        + f"up to {gate.burst} readings in a row that are further from their prediction than "
        f"{listed}. A real jump of that size is seen {gate.burst} samples late."
        + failed * bool(suspects)
        + averaged
    ]
