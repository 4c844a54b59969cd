"""Judge the loop of a decimated design on the plant at a finer rate.

The controller reads block means and holds its input for a block, while the plant moves on. A fit to
the block means cannot show what happens within a block, such as a resonance that is too quick for
them. So the log is fitted again with r samples to a block, and that plant is lifted to the
controller's rate. With the held input appended to its state, s = [x; u] and
s(t+1) = M s(t), one block gives

    s(t+r) = M^r s(t),    y(t+j+1) = [C D] M^j s(t),    j = 0, ..., r - 1.

The loop is closed on the mean of those outputs. A high-order ARX fit, which is quick, screens it.
Any harm that this shows must be confirmed by a full fit, which allows for loads and step tests too.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.lazy import once
from ..._support.types import Array
from ...controllers.report import SETTLING_BAND
from ...data.decimation import SAMPLES_PER_PERIOD, resonances, without_spikes
from ...data.logs import Logs, decimated, delayed
from ...data.trajectories import LogWindows
from ...errors import DataError, LimitError
from ...fitting.arx import Wiring, longest_past
from ...fitting.dynamics import Timing
from ...fitting.structure import FitOptions
from ...fitting.views import DataView, SourceView
from ...laws.specification import DEFAULT_MARGIN
from ...lti.linalg import spectral_radius
from ...lti.lqg import ControlLaw
from ...lti.margins import COARSE, disk_margin
from ...lti.system import ClosedLoop, StateSpace, free_response
from ..fit import LogFit, cleaned_log
from ..high_order_arx import SURELY_STABLE, high_order_arx
from ..tracking import Targets, settling_times
from .advice import MANY_CHANNELS, raw_logs
from .dataset import Change, Concern
from .uncertainty import Loop

_PARTS = (4, 32)  # the fewest and most finer samples to a block
_SHORTEST_MEAN = 3  # rows in a finer sample, under which the log's own rate is used
_FINE_SAMPLES = 20_000  # the most finer samples that are fitted
_FINE_STEPS = 200  # a finer sample's length is exact, or good to half of one part in so many
# The share of a step by which the overshoot may exceed the design's. It is a little under the
# settling band, since the finer fit has an error too.
_ALLOWED = 0.8 * SETTLING_BAND
_SCREENED = 0.5  # the screen's share of each tolerance, since noise damps an ARX fit's resonances
_FOLLOWED = 5  # settling times for which a step is followed
_FOLLOWED_BLOCKS = (50, 4096)  # the fewest and most blocks of that


class FinerLog(NamedTuple):
    """A log with several samples to each of the design's."""

    view: DataView
    parts: int  # its samples in one of the design's
    period: float  # that of the fastest resonance, in rows of the log; inf if there is none


def between_samples(loop: Loop) -> list[Concern]:
    """Find a loop that is unstable, rings or overshoots on the plant at a finer rate."""
    fit = loop.problem.fit
    if fit.view.decimation == 1 or not loop.is_stable or (finer := _finer_log(fit)) is None:
        return []
    if not _harm(loop, screening := _screening_plant(fit), finer.parts, _SCREENED):
        return []
    if not (harm := _harm(loop, _confirming_plant(fit) or screening, finer.parts)):
        return []
    view, factor = fit.view, fit.view.decimation
    cause, changes = "how the plant moves between them", list[Change]()
    if finer.period < SAMPLES_PER_PERIOD * factor:
        period = f"{finer.period * view.step / factor:.3g} {'s' if view.dt else 'rows'}"
        cause = f"a resonance with a period of {period}, which is too quick for them"
        changes.append({"decimate": max(int(finer.period / SAMPLES_PER_PERIOD), 1)})
    elif _fails_at_its_own_rate(loop):
        return []
    message = (
        f"The log is decimated too much: means of {factor} samples hide {cause}. On a fit at "
        f"{finer.parts} times the controller's rate, the loop {harm}."
    )
    return [Concern("between-samples", message, "Decimate less.", tuple(changes), recurs=True)]


def _fails_at_its_own_rate(loop: Loop) -> bool:
    """Return whether the block means alone put the loop in doubt, so the rate is not the cause."""
    controller = loop.problem.as_logged(loop.built.law)
    return loop.data.high_order.stable_share(controller, np.random.default_rng(0)) < SURELY_STABLE


@once
def _finer_log(fit: LogFit) -> FinerLog | None:
    """Return the log at a rate that shows its resonances, or None if it is not at hand."""
    factor, (fewest, most) = fit.view.decimation, _PARTS
    if (raw := raw_logs(fit.cleaned.recorded)) is None:
        return None
    samples = SourceView(raw.with_options({"decimate": 1}).windows()).samples
    if samples is None or (logs := samples.logs()) is None:
        return None
    period = min(resonances(without_spikes(logs), factor), default=math.inf)
    parts = int(np.clip(math.ceil(SAMPLES_PER_PERIOD * factor / period), fewest, most))
    parts = parts if factor >= _SHORTEST_MEAN * parts else factor
    logs = _means_of_parts(logs.first_rows(_FINE_SAMPLES * factor // parts), factor, parts)
    view = SourceView(LogWindows(logs, None, None, fit.view.names))
    return FinerLog(view, parts, period) if longest_past(view) > 1 else None


def _means_of_parts(logs: Logs, factor: int, parts: int) -> Logs:
    """Return the logs decimated by factor / parts, which need not be a whole number.

    Each row is first split into equal steps. An input then acts from the last step of its row, as
    the controller's does from the last row of its block.
    """
    steps = min(parts // math.gcd(factor, parts), math.ceil(_FINE_STEPS * parts / factor))
    if steps > 1:
        split = logs._replace(record_lengths=steps * logs.record_lengths)
        split = split.with_table(np.repeat(logs.table(), steps, axis=0))
        logs = delayed(split, [steps - 1] * logs.channels[0])
    return decimated(logs, round(steps * factor / parts))


@once
def _screening_plant(fit: LogFit) -> StateSpace:
    """Return the high-order ARX fit at the finer rate, from a held input to what is sensed."""
    finer, timing = _finer_log(fit), fit.estimates[0].timing
    assert finer is not None
    view = cleaned_log(finer.view, fit.options, fit.structure)[0].view
    # The design's dead times are good to about one of its own samples.
    delays = tuple(finer.parts * max(delay - 1, 0) for delay in timing.delays)
    timing = Timing(delays if any(delays) else (), timing.D)
    return Wiring.of(view).seen(high_order_arx(view, fit.structure.learned, timing, None).system)


@once
def _confirming_plant(fit: LogFit) -> StateSpace | None:
    """Return the plant with a state learned at the finer rate, or None if that cannot be done."""
    finer = _finer_log(fit)
    if finer is None or finer.view.n + finer.view.p > MANY_CHANNELS:
        return None
    try:
        found = LogFit.of(finer.view, FitOptions(order="auto"), drawn=False, checked=False)
    except (DataError, LimitError):
        return None
    estimate = found.estimates[0].steady
    return estimate.wiring.seen(estimate.system)


def _lifted(plant: StateSpace, parts: int) -> tuple[StateSpace, Array]:
    """Return the plant from a held input to the block's mean, and the maps to each of its outputs.

    Those maps are from [x; u] at the start of the block.
    """
    n, width = plant.n, plant.coefficients.shape[1]
    moving = np.vstack([plant.coefficients[:n], np.eye(width)[n:]])
    outputs = free_response(moving.T, plant.coefficients[n:].T, parts).mT
    (A, B), (C, D) = (
        np.hsplit(one, [n])
        for one in (np.linalg.matrix_power(moving, parts)[:n], outputs.mean(axis=0))
    )
    return StateSpace.of(A, B, C, D), outputs


def _harm(loop: Loop, plant: StateSpace, parts: int, tolerance: float = 1.0) -> str:
    """Return in words how the loop does worse on a plant at the finer rate, or an empty string.

    `tolerance` scales the overshoot and the swing that are allowed.
    """
    problem, law = loop.problem, loop.built.law
    (lifted, outputs), controller = _lifted(plant, parts), problem.as_logged(law)
    if spectral_radius(ClosedLoop.of(lifted, controller).dynamics) >= 1:
        return "is unstable"
    if loop.specification.tracked:
        targets = loop.built.targets or Targets(problem, law.K[:, : problem.plant.n])
        settling = math.ceil(settling_times(targets).max())
        blocks = int(np.clip(_FOLLOWED * settling, *_FOLLOWED_BLOCKS))
        found = _set_point_steps(loop, targets, lifted, outputs, blocks)
        expected = targets.step_responses()[0].diagonal(0, 1, 2)
        for channel, y, own in zip(targets.channels, found.T, expected.T, strict=True):
            name, overshoot = problem.names.y[channel], max(own.max() - 1, 0)
            if y.max() - 1 > overshoot + tolerance * _ALLOWED:
                return (
                    f"overshoots a step of {name!r} by {y.max() - 1:.0%}, where the design "
                    f"expects {overshoot:.0%}"
                )
            if (swing := _swing(y[settling * parts :])) > tolerance * 2 * SETTLING_BAND:
                return f"rings: past its settling time, {name!r} swings by {swing:.0%} of a step"
    margin = disk_margin(lifted, controller, COARSE)
    if margin < min(loop.disk_margin, DEFAULT_MARGIN) / 2:
        return f"has a margin of only {margin:.2g} degrees, so it will ring"
    return ""


def _swing(y: Array) -> float:
    """Return the farthest that a response falls back from an earlier peak."""
    return float(np.max(np.maximum.accumulate(y) - y, initial=0.0))


def _set_point_steps(
    loop: Loop, targets: Targets, lifted: StateSpace, outputs: Array, blocks: int
) -> Array:
    """Return each tracked output at the finer rate, after a unit step of its own set point.

    The set points are appended to the law's state, where they stay constant.
    """
    law, count = loop.built.law, len(targets.channels)
    size = len(law.filter_gain)
    moving, sensing = (
        np.insert(one, [size] * count, 0.0, axis=1)
        for one in (law.state_prediction, law.output_prediction)
    )
    following = ControlLaw(
        np.hstack([law.K, -targets.reference_gain]),
        np.pad(law.filter_gain, ((0, count), (0, 0))),
        np.vstack([moving, np.eye(count, moving.shape[1], size)]),
        sensing,
        law.innovation_covariance,
    )
    closed = ClosedLoop.of(lifted, loop.problem.as_logged(following))
    start = np.eye(len(closed.dynamics), count, -lifted.n - size)
    states = free_response(closed.dynamics, start, blocks)
    seen = outputs[:, targets.channels] @ closed.acting
    return np.einsum("jks,tsk->tjk", seen, states).reshape(-1, count)
