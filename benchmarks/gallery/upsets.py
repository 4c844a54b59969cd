"""Logs with a moving load or hum, and step tests, judged by the tracking loop that they give."""

import warnings
import zlib
from typing import NamedTuple

import numpy as np

import fastlqg as fl

from .faults import SAMPLES, Truth

TRIAL_STEPS, AS_GOOD = 1200, 1.3
_TIMES = np.arange(SAMPLES)


def _steps(count):
    def load(rng):
        rows = np.sort(rng.choice(_TIMES[200:-200], count, replace=False))
        return np.cumsum(np.append(0, rng.choice([-1, 1], count)))[np.searchsorted(rows, _TIMES)]

    return load


def _cycle(shortest, longest):
    return lambda rng: np.sin(2 * np.pi * (_TIMES / rng.uniform(shortest, longest) + rng.random()))


LOADS = {
    "one load step": _steps(1),
    "eight load steps": _steps(8),
    "random walk": lambda rng: np.cumsum(rng.standard_normal(SAMPLES)) * 2 / SAMPLES**0.5,
    "ramp": lambda rng: rng.choice([-2, 2]) * _TIMES / SAMPLES,
    "periodic load": _cycle(30, 120),
}
"""Added to the first input, at 0.3 to 1 times its spread."""

STEP_TESTS = {"one step": (1,), "four steps": (1, 0.4, -0.8, 0.2)}
UPSETS = [*LOADS, "hum", *STEP_TESTS]


class Upset(NamedTuple):
    plant: str
    kind: str
    learned: bool
    seed: int


class Tracked(NamedTuple):
    upset: Upset
    codes: tuple[str, ...]  # of the warnings
    over_clean: float  # the summed error over that of the clean log's design; inf if unstable

    @property
    def is_good(self):
        return not self.codes and self.over_clean <= AS_GOOD


def record(rig, seed, excitation=None, load=0.0, hum=0.0):
    """u, x and y; under gentle feedback from y if the plant would drift away."""
    rng, truth, (n, m), p = np.random.default_rng(seed), Truth.of(rig), rig.B.shape, len(rig.C)
    Ac, Bc, Cc, Dc = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), np.zeros((m, p))
    if not _is_stable(rig):
        Ac, Bc, Cc, Dc = fl.model.design(truth.plant(), rig.Q, 30 * rig.R).state_space()
    held = np.repeat(rng.standard_normal((SAMPLES, m)), rig.hold, axis=0)[:SAMPLES]
    kicks = rng.standard_normal((SAMPLES, n)) * rig.process + np.outer(
        load + 0 * _TIMES, rig.B[:, 0]
    )
    noises = rig.sensor * rng.standard_normal((SAMPLES, p)) + np.outer(
        hum + 0 * _TIMES, np.eye(p)[0]
    )
    x, z, rows = np.zeros(n), np.zeros(len(Ac)), []
    for added, kick, noise in zip(
        held if excitation is None else excitation, kicks, noises, strict=False
    ):
        y = rig.C @ x + noise
        u, z = Cc @ z + Dc @ y + added, Ac @ z + Bc @ y
        rows.append((u, x, y))
        x = rig.A @ x + rig.B @ u + kick
    return [np.array(signal) for signal in zip(*rows, strict=True)]


def _is_stable(rig):
    return np.abs(np.linalg.eigvals(rig.A)).max() < 0.999


def _step_test(rig, levels, rng):
    """Each input in turn, after a short rest. A step lasts five time constants, or 100 samples."""
    m, radius = rig.B.shape[1], np.abs(np.linalg.eigvals(rig.A)).max()
    length = int(np.clip(5 / (1 - radius), 100, SAMPLES // (m * len(levels) + 1)))
    steps = np.repeat(np.diff(levels, prepend=0), m)[:, None] * np.tile(np.eye(m), (len(levels), 1))
    moves = np.repeat(3 * np.cumsum(steps, axis=0), length, axis=0)
    return np.vstack([np.zeros((rng.integers(10, 50), m)), moves])


def summed_error(rig, controller):
    """After a set-point step, and then a load step, with the rig's own noise."""
    rng, x, total, (n, m) = np.random.default_rng(0), np.zeros(len(rig.A)), 0.0, rig.B.shape
    tracked = rig.C[:m]
    size = 100 * rig.sensor
    controller.reset(y=np.zeros(len(rig.C)), u=np.zeros(m))
    for t in range(TRIAL_STEPS):
        y = rig.C @ x + rig.sensor * rng.standard_normal(len(rig.C))
        u = controller.step(y, reference=np.full(len(tracked), size)) + 0.3 * (2 * t > TRIAL_STEPS)
        x = rig.A @ x + rig.B @ u + rig.process * rng.standard_normal(n)
        total += np.abs(tracked @ x - size).sum()
        if total > 1e12:
            break
    stable = np.isfinite(fl.model.cost(Truth.of(rig).plant(), controller, 1, 1))
    return total if stable else np.inf


def _design(rig, log, learned):
    Q = rig.Q[np.abs(rig.C).argmax(axis=1)] if learned else rig.Q
    data = fl.Trajectories.from_logs([(log[0], None if learned else log[1], log[2])])
    with warnings.catch_warnings(action="ignore", category=fl.DesignWarning):
        return fl.design(
            data, Q, rig.R, track=list(range(min(rig.B.shape[1], len(rig.C)))), margin=0
        )


def run_upset(upset, rig):
    """None for a step test of a plant that does not come to rest."""
    seed = zlib.crc32(repr(upset).encode())
    rng, clean = np.random.default_rng(seed + 1), record(rig, seed)
    if upset.kind in STEP_TESTS:
        if not _is_stable(rig):
            return None
        log = record(rig, seed, _step_test(rig, STEP_TESTS[upset.kind], rng))
    elif upset.kind == "hum":
        log = record(rig, seed, hum=rng.uniform(3, 20) * rig.sensor * _cycle(3, 20)(rng))
    else:
        log = record(rig, seed, load=rng.uniform(0.3, 1) * LOADS[upset.kind](rng))
    try:
        controller = _design(rig, log, upset.learned)
    except fl.DataError:
        return Tracked(upset, ("refused",), np.nan)
    codes = tuple(one.code for one in controller.report.findings if one.harmful)
    best = summed_error(rig, _design(rig, clean, upset.learned))
    return Tracked(upset, codes, summed_error(rig, controller) / best)


def upset_table(found):
    yield (
        "| What the log holds | Designs | Ok, and good | Not ok, or refused | Ok, but not good "
        "| Ok, but unstable |"
    )
    yield "|---" * 6 + "|"
    for kind in (*dict.fromkeys(one.upset.kind for one in found), "all"):
        own = [one for one in found if kind in (one.upset.kind, "all")]
        good, warned = sum(one.is_good for one in own), sum(bool(one.codes) for one in own)
        unstable = sum(np.isinf(one.over_clean) and not one.codes for one in own)
        cells = kind, len(own), good, warned, len(own) - good - warned, unstable
        yield "| " + " | ".join(map(str, cells)) + " |"
