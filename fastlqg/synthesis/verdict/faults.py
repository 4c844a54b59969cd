"""Faults of the logging, each with the log as it would be without it."""

import functools
import math

import numpy as np

from ..._text import listing
from ..._types import Indices, Mask
from ...data.logs import Logs
from ...data.pooling import Pooled
from ...data.repairs import TURNS, blanked, full_turn, shifted, unwrapped
from ...direct.dependence import Dependence, dependence
from ..outliers import Cleaned
from .concern import Change, Concern
from .scene import Scene

_FROZEN_STEPS = 10
_MOST_SHIFT = 3
_CERTAIN, _PLAUSIBLE = 1e-8, 1e-3
_TREND_DEGREE = 3
_TREND_GAIN = 40.0  # for each channel, in -2 log likelihood; a random walk gains up to about 25


def _rows(scene: Scene, rows: Indices) -> str:
    """Counted from 0 at the log's own rate, with several runs end to end."""
    return f"row{'s' * (len(rows) > 1)} {listing(rows * scene.evidence.decimation)}"


def wild_samples(scene: Scene, cleaned: Cleaned) -> list[Concern]:
    if cleaned.wild is None or cleaned.values is None:
        return []
    rows, columns = np.nonzero(cleaned.wild)
    return [
        Concern(
            "outliers",
            f"{np.sum(columns == k):,} wild sample(s) of {scene.labels[k]!r} were left out: "
            f"{listing(cleaned.values[columns == k])} in {_rows(scene, rows[columns == k])}.",
            "Check the sensor and its wiring.",
        )
        for k in np.unique(columns)
    ]


def sentinel(scene: Scene) -> Concern | None:
    """One value, far from all the others, that a channel holds for longer than a wild sample."""
    for name, signal in zip(scene.labels, scene.table.T, strict=True):
        for value in (np.nanmin(signal), np.nanmax(signal)):
            rows, rest = (
                np.flatnonzero(signal == value),
                signal[(signal != value) & ~np.isnan(signal)],
            )
            if (
                1 < len(rows) < len(rest)
                and len(np.unique(rest)) > 2
                and np.abs(rest - value).min() > 2 * np.ptp(rest)
            ):
                edit = functools.partial(blanked, values=np.array([value]))
                message = (
                    f"{name!r} is {value:.10g} in {_rows(scene, rows)}, far from its other values: "
                    "that looks like a mark for a missing sample."
                )
                change = Change({"missing": float(value)}, edit)
                assert scene.logs is not None
                return Concern(
                    "sentinel", message, "Blank those samples.", (change,), edit(scene.logs)
                )
    return None


def angle_wrap(scene: Scene) -> Concern | None:
    """Jumps across a channel's whole range, which are ordinary steps once a turn is taken off."""
    assert scene.logs is not None
    m, within = scene.evidence.m, np.diff(scene.logs.record_numbers()) == 0
    periods: dict[str, float] = {}
    for name, signal in zip(scene.labels[m:], scene.table.T[m:], strict=True):
        steps, span = np.nan_to_num(np.diff(signal)) * within, np.nanmax(signal) - np.nanmin(signal)
        jumps = np.abs(steps) > span / 2
        if 0 < jumps.mean() < 0.2 and np.abs(steps[jumps]).min() > 0.7 * span:
            turn = full_turn(signal)
            period = turn if turn and span > 0.9 * turn else 2.0 ** round(math.log2(span))
            usual = np.abs(steps[~jumps]).max()
            if 0 < usual < 0.3 * span and np.abs(np.abs(steps[jumps]) - period).max() < 2 * usual:
                periods[name], rows = period, np.flatnonzero(jumps) + 1
                message = (
                    f"{name!r} wraps around: it jumps by {period:.6g} in {_rows(scene, rows)}."
                )
    if not periods:
        return None

    def edit(logs: Logs) -> Logs:
        for name, period in periods.items():
            logs = unwrapped(logs, [k for k, own in enumerate(scene.labels) if own == name], period)
        return logs

    usual_turns = all(period in TURNS for period in periods.values())
    change = Change({"unwrap": ",".join(periods) if usual_turns else periods}, edit)
    return Concern("angle-wrap", message, "Unwrap it.", (change,), edit(scene.logs))


def stuck_sensor(scene: Scene) -> Concern | None:
    """A channel that freezes while the inputs move, though at other times it rarely repeats."""
    assert scene.logs is not None
    m, table = scene.evidence.m, scene.table.copy()
    steps = np.diff(table, axis=0)
    steps[np.isnan(table[:-1, :m]).any(axis=1)] = np.nan
    moves = np.append(0, np.cumsum(np.nan_to_num(steps[:, :m]).any(axis=1)))
    longest = min(scene.evidence.T, max(_FROZEN_STEPS, scene.evidence.n + 1))
    for k in (
        range(m, table.shape[1]) if longest > scene.evidence.n else ()
    ):  # n steps may show nothing
        repeats, frozen = steps[:, k] == 0, np.zeros(len(table), bool)
        for start, stop in _stretches(repeats):
            frozen[start + 1 : stop + 1] = stop - start >= longest and moves[stop] > moves[start]
        if frozen.mean() > 0.01 and np.mean(repeats[~frozen[1:]]) < 0.07:
            table[frozen, k] = np.nan
            message = (
                f"The sensor {scene.labels[k]!r} is stuck for about {frozen.mean():.0%} of the "
                f"data, from {_rows(scene, _stretches(frozen)[:, 0])} on."
            )
            remedy = "Blank those samples, or leave those runs out."
            return Concern("stuck-sensor", message, remedy, (), scene.logs.with_table(table))
    return None


def _stretches(mask: Mask) -> Indices:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def shifted_inputs(scene: Scene) -> Concern | None:
    assert scene.logs is not None
    pooled = scene.distant
    most = min(_MOST_SHIFT, len(pooled.columns.u) - 2)
    t, tests = (
        len(pooled.columns.u) - 1 - most,
        [_foretold, *[_drives_the_state] * bool(scene.evidence.n)],
    )
    rows = next((k for k in range(1, most + 1) if any(test(pooled, t, k) for test in tests)), 0)
    if not rows:
        return None
    message = (
        f"The inputs look shifted: the measurements answer them {rows} row(s) sooner than they "
        "can. Unless the log was recorded under feedback, the inputs are logged late, or the "
        "plant has direct feedthrough."
    )
    edit = functools.partial(shifted, rows=rows)
    change = Change({"shift": scene.logs.shift + rows}, edit)
    remedy = "Log each measurement, and then the input that follows it."
    return Concern("shift", message, remedy, (change,), edit(scene.logs), doubtful=True)


def _foretold(pooled: Pooled, t: int, k: int) -> bool:
    """Whether measurements foretell the input k - 1 rows on, and then abruptly not the next."""
    u, x, y = pooled.columns
    first = max(t - 4, 0)

    def link(ahead: int) -> Dependence:
        inputs, sensed = pooled.take(u[t + ahead]), pooled.take(x[first : t + 1], y[first : t + 1])
        return dependence(inputs, sensed, pooled.take(u[: t + ahead]), pooled.samples)

    before, after = link(k - 1), link(k)
    abrupt = before.strength > 10 * max(after.strength, 1 / pooled.samples)
    through_state = not x.size or _reaches_the_state(pooled, t, k - 1)
    return before.p_value < _CERTAIN and after.p_value > _PLAUSIBLE and abrupt and through_state


def _reaches_the_state(pooled: Pooled, t: int, ahead: int) -> bool:
    u, x, _ = pooled.columns
    given = pooled.take(x[t - 1], u[: t + ahead])
    return (
        dependence(pooled.take(x[t]), pooled.take(u[t + ahead]), given, pooled.samples).p_value
        < _CERTAIN
    )


def _drives_the_state(pooled: Pooled, t: int, k: int) -> bool:
    """Whether the input k rows on explains the next state, and no earlier one adds to it."""
    u, x, _ = pooled.columns
    following, late, earlier = pooled.take(x[t + 1]), u[t + k], u[max(t - 4, 0) : t + k]
    own = dependence(following, pooled.take(late), pooled.take(x[t], earlier), pooled.samples)
    rest = dependence(following, pooled.take(earlier), pooled.take(x[t], late), pooled.samples)
    return own.p_value < _CERTAIN and rest.p_value > _PLAUSIBLE


def drift(scene: Scene) -> Concern | None:
    """A slow trend that the plant's own dynamics do not explain."""
    assert scene.logs is not None
    table = scene.table
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(table)), _TREND_DEGREE)[:, 1:]
    whole = ~np.isnan(table).any(axis=1)
    # Taking a trend off every channel keeps a linear relation between them as it is.
    trends = np.linalg.lstsq(basis[whole] - basis[whole].mean(axis=0), table[whole])[0]
    logs = scene.logs.with_table(table - basis @ trends)
    steady = scene.of_logs(logs).rich
    drifting = (scene if scene.is_whole else scene.of_logs(scene.logs)).rich
    lags = min(steady.history.lags, drifting.history.longest)
    channels = drifting.task.measured.channels
    if not np.array_equal(channels.measured, steady.task.measured.channels.measured):
        return None
    before, after = (one.covariance(lags) for one in (drifting, steady))
    gain = steady.history.samples * np.linalg.slogdet(np.linalg.solve(after, before))[1]
    if gain < _TREND_GAIN * math.sqrt(len(before)) + _TREND_GAIN / 2:
        return None
    # The channel whose error, given all the others, falls most.
    falls = np.linalg.inv(after).diagonal() / np.linalg.inv(before).diagonal()
    name = scene.labels[scene.evidence.m + channels.measured[falls.argmax()]]
    message = f"{name!r} drifts: over the log it follows a slow trend that no input explains."
    remedy = "Let the rig and the sensor warm up, or take the trend off the log."
    return Concern("drift", message, remedy, (), logs)
