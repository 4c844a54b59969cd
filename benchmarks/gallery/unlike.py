"""Logs that are not all alike, judged on each plant that is in service when they end."""

import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fastlqg as fl

from .faults import SAMPLES, Truth, delay_line
from .trial import record, true_cost, weights

RUNS = 6


class Unlike(NamedTuple):
    strengths: tuple
    phases: Callable  # from the truth, a strength and a generator to the truths that share the log
    runs: int = 1
    in_service: Callable = lambda plain, phases: phases[-1:]


def _by_run(change):
    """A nuisance of the recording, which the running loop will not have."""
    return (
        lambda truth, size, rng: [change(truth, size, rng, k) for k in range(RUNS)],
        RUNS,
        lambda plain, phases: [plain],
    )


def _load(truth, size, rng, _):
    load = size * rng.standard_normal(truth.B.shape[1])
    return truth._replace(actuator=lambda u, _: u + load)


def _zero(truth, noises, rng, _):
    zeros = noises * rng.standard_normal(len(truth.A) + len(truth.C))
    return truth._replace(zeros=truth.sensor * zeros)


def _noise(truth, factor, _, run):
    factor **= run % 2
    return truth._replace(process=factor * truth.process, sensor=factor * truth.sensor)


def _gained(truth, gain):
    return truth._replace(B=gain * truth.B)


def _odd_unit(truth, gain, rng):
    return [_gained(truth, gain if odd else 1) for odd in rng.permutation(RUNS) == 0]


def _late(before, after):
    """At 70% of the log."""
    return [before] * 7 + [after] * 3


def _actuator(function):
    return lambda truth, size, _: [truth._replace(actuator=lambda u, v: function(u, v, size))]


def _new_delay(truth, samples, _):
    F, G, H, J = delay_line(samples, truth.B.shape[1])
    return _late(truth.behind(F, G, 0 * H, np.eye(len(J))), truth.behind(F, G, H, J))


def _new_dynamics(truth, speed, _):
    """Every rate of the plant's own motion, but not of its inputs' effect."""
    one = np.eye(len(truth.A))
    return _late(truth._replace(A=one + (truth.A - one) / speed), truth)


def _odd_dynamics(truth, speed, rng):
    slower = _new_dynamics(truth, speed, rng)[0]
    return [truth if odd else slower for odd in rng.permutation(RUNS) == 0]


def _new_lag(truth, pole, _):
    one = np.eye(truth.B.shape[1])
    return _late(*(truth.behind(k * one, (1 - k) * one, k * one, (1 - k) * one) for k in (0, pole)))


def _lost_commands(truth, share, rng):
    lost = rng.random(2 * SAMPLES) < share

    def actuator(u, before):
        return before if lost[zlib.crc32(u.tobytes()) % len(lost)] else u

    return [truth._replace(actuator=actuator)]


KNOWN = {
    "run loads": Unlike((0.1, 0.5, 2), *_by_run(_load)),
    "run zeros": Unlike((3, 30, 300), *_by_run(_zero)),
    "run noise": Unlike((2, 5, 20), *_by_run(_noise)),
    "odd unit": Unlike((0.4, 2, 5), _odd_unit, RUNS, lambda _, phases: phases),
    "new gain": Unlike((0.4, 2, 5), lambda truth, gain, _: _late(_gained(truth, 1 / gain), truth)),
    "uneven actuator": Unlike((0.2, 0.5, 0.8), _actuator(lambda u, _, k: u + k * np.abs(u))),
    "slew limit": Unlike((1, 0.4, 0.15), _actuator(lambda u, v, k: v + np.clip(u - v, -k, k))),
    "backlash": Unlike((0.05, 0.2, 0.5), _actuator(lambda u, v, k: np.clip(v, u - k, u + k))),
    "stiction": Unlike((0.1, 0.3, 0.8), _actuator(lambda u, v, k: np.where(abs(u - v) > k, u, v))),
    "lost commands": Unlike((0.05, 0.2, 0.5), _lost_commands),
    "new delay": Unlike((1, 2, 5), _new_delay),
    "new dynamics": Unlike((1.2, 1.6, 2.5), _new_dynamics),
    "switching gain": Unlike(
        (1.5, 3, 6),
        lambda truth, gain, _: [_gained(truth, 1 / gain), truth] * 10,
        in_service=lambda _, phases: phases,
    ),
}
UNFORESEEN = {
    "wear": Unlike(
        (0.4, 2, 5),
        lambda truth, gain, _: [_gained(truth, k) for k in np.geomspace(1 / gain, 1, 30)],
    ),
    "new sensor": Unlike(
        (0.4, 2, 5), lambda truth, gain, _: _late(truth._replace(C=truth.C / gain), truth)
    ),
    "sensor wear": Unlike(
        (0.4, 2, 5),
        lambda truth, gain, _: [
            truth._replace(C=truth.C * k) for k in np.geomspace(1 / gain, 1, 30)
        ],
    ),
    "new lag": Unlike((0.3, 0.6, 0.85), _new_lag),
    "odd dynamics": Unlike((1.2, 1.6, 2.5), _odd_dynamics, RUNS, lambda _, phases: phases),
}
"""No check was written, or changed, with these in view."""

UNLIKE = KNOWN | UNFORESEEN


class Judged(NamedTuple):
    case: tuple
    over_clean: float  # the cost over that of a design on a clean log, at worst; inf if unstable
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


def _design(log, runs, case, rig, truth, **options):
    signals = (
        [None] * runs if case.learned and k == 1 else np.split(signal, runs)
        for k, signal in enumerate(log)
    )
    data = fl.Trajectories.from_logs(list(zip(*signals, strict=True)))
    with warnings.catch_warnings(action="ignore", category=fl.DesignWarning):
        return fl.design(data, weights(truth, rig, case.learned)[0], rig.R, **options)


def run_unlike(case, rig):
    """None if the fault makes the plant fall over while it is recorded."""
    kind, seed, plain = UNLIKE[case.fault], zlib.crc32(repr(case).encode()), Truth.of(rig)
    phases = kind.phases(plain, kind.strengths[case.strength], np.random.default_rng(seed))
    if (log := record(phases[0], rig, seed, phases)) is None:
        return None
    try:
        controller = _design(log, kind.runs, case, rig, plain)
    except fl.DataError:
        return Judged(case, np.nan, ("refused",))
    ratios = []
    for truth in {
        one.A.tobytes() + one.B.tobytes(): one for one in kind.in_service(plain, phases)
    }.values():
        Q = weights(truth, rig, case.learned)[1]
        if np.isinf(cost := true_cost(truth, controller, Q, rig.R)):
            ratios.append(np.inf)
            continue
        clean = record(truth._replace(actuator=None), rig, seed)
        order = None if case.learned or len(truth.A) == len(rig.A) else "auto"
        other = _design(clean, 1, case, rig, plain, report=False, order=order)
        ratios.append(cost / true_cost(truth, other, Q, rig.R))
    found = controller.report.findings
    codes = (tuple(one.code for one in found if one.harmful == harms) for harms in (True, False))
    return Judged(case, max(ratios), *codes)


def unlike_table(outcomes):
    yield (
        "| Fault | Designs | Unstable | Unstable but ok | Ok | Ok at over twice the cost "
        "| Near optimal | Near optimal but not ok |"
    )
    yield "|---" * 8 + "|"
    groups = {name: [name] for name in UNLIKE} | {"All": UNLIKE, "The last five": UNFORESEEN}
    for name, faults in groups.items():
        if own := [one for one in outcomes if one.case.fault in faults]:
            ratios, ok = np.array([(one.over_clean, not one.warnings) for one in own]).T
            ok, lost, fine = ok > 0, np.isinf(ratios), ratios < 1.05
            counts = (lost, lost & ok, ok, ok & (ratios > 2), fine, fine & ~ok)
            yield f"| {name} | {len(own)} | " + " | ".join(str(one.sum()) for one in counts) + " |"
