"""Print, in Markdown, how designs with decimate="auto" do on clean, oversampled logs.

python -m benchmarks.oversampled_table [--seeds 1000 1200] [--decimate 50] [--each]

Each seed draws a rig, a log and a settling time; odd seeds add a resonance. Time is counted in the
rig's main time constant, which takes 8 samples in a log that is not oversampled. The controller is
then run on the true rig at the log's own rate: it reads block means, and its input is held.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import fastlqg as fl

KINDS = ("lag", "two lags and dead time", "integrator", "underdamped", "two by two")
SAMPLES_TO_RISE = 8
LIMIT = 2.0  # on each input; the log's inputs lie within 1
STEP = 0.2  # of the set point, where a unit input moves the output by about 1
ALLOWANCE = 0.05  # the share of the step by which the true overshoot may exceed the report's


class OversampledRig(NamedTuple):
    """The plant x(t+1) = A x + B u(t - delay), y = C x + noise, at the log's rate."""

    kind: str
    oversampling: float
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    delay: int
    period: float  # of the resonance, in samples; 0 if there is none
    settle: float

    @property
    def dt(self):
        return 1 / (SAMPLES_TO_RISE * self.oversampling)


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _rigid(kind, rng):
    """Return A, B and C in continuous time, and the dead time."""
    quick = 1 / _between(rng, 0.05, 0.4)
    if kind == "lag":
        return [[-1]], [[1]], [[1]], 0
    if kind == "two lags and dead time":
        return [[-1, 1], [0, -quick]], [[0], [quick]], [[1, 0]], rng.uniform(0, 0.2)
    if kind == "integrator":
        return [[0, 1], [0, -1]], [[0], [1]], [[1, 0]], 0
    if kind == "underdamped":
        return [[0, 1], [-1, -2 * rng.uniform(0.2, 0.7)]], [[0], [1]], [[1, 0]], 0
    a, b = rng.uniform(-0.4, 0.4, 2)
    return np.diag([-1, -rng.uniform(1, 2)]), [[1, a], [b, 1]], np.eye(2), 0


def draw_rig(seed):
    rng, kind = np.random.default_rng([seed, 0]), KINDS[seed // 2 % len(KINDS)]
    oversampling = _between(rng, 10, 1000)
    dt = 1 / (SAMPLES_TO_RISE * oversampling)
    *matrices, dead = _rigid(kind, rng)
    A, B, C = (np.array(one, float) for one in matrices)
    settle = 3 * dead + (_between(rng, 0.3, 3) if kind in KINDS[::4] else _between(rng, 1.2, 4))
    period = 0.0
    if seed % 2:  # the first input rings the first sensor, which reads the mode's place or speed
        w = _between(rng, 8, min(200, 2 * np.pi / (8 * dt)))
        damping, peak = _between(rng, 0.005, 0.05), _between(rng, 0.01, 2) * rng.choice([-1, 1])
        A = linalg.block_diag(A, [[0, w], [-w, -2 * damping * w]])
        B = np.vstack([B, np.outer([0, 2 * damping * w * peak], np.eye(len(C))[0])])
        C = np.hstack([C, np.outer(np.eye(len(C))[0], np.eye(2)[rng.integers(2)])])
        period = 2 * np.pi / (w * dt)
    A, B, C, *_ = signal.cont2discrete((A, B, C, np.zeros((len(C), len(C)))), dt)
    return OversampledRig(kind, oversampling, A, B, C, round(dead / dt), period, settle)


def response(rig, u):
    """Return the output from rest, mode by mode, which is accurate however slow the poles are."""
    poles, vectors = np.linalg.eig(rig.A)
    pushes = np.linalg.solve(vectors, rig.B) @ np.pad(u, ((rig.delay, 0), (0, 0)))[: len(u)].T
    modes = [signal.lfilter([0, 1], [1, -p], one) for p, one in zip(poles, pushes, strict=True)]
    return (rig.C @ vectors @ modes).real.T


def record(rig, seed):
    """Return u and y of 20 to 60 time constants, under steps of even or uneven lengths."""
    rng = np.random.default_rng([seed, 1])
    rows, hold = round(rng.uniform(20, 60) / rig.dt), _between(rng, 0.15, 1) / rig.dt
    count, is_even, is_binary = round(3 * rows / hold), *rng.integers(2, size=2)
    u = np.empty((rows, len(rig.C)))
    for column in u.T:
        levels = rng.choice([-1, 1], count) if is_binary else rng.uniform(-1, 1, count)
        lengths = hold * (np.ones(count) if is_even else rng.uniform(0.4, 1.6, count))
        column[:] = np.repeat(levels, lengths.astype(int))[:rows]
    y = response(rig, u)
    return u, y + _between(rng, 0.002, 0.03) * rng.standard_normal(y.shape)


def true_overshoot(rig, controller, channel):
    """Return the overshoot after a step of one set point, without noise, at the log's own rate."""
    (p, n), k = rig.C.shape, controller.decimation
    powers = [np.eye(n + p)]
    for _ in range(k):
        powers.append(np.block([[rig.A, rig.B], [np.zeros((p, n)), np.eye(p)]]) @ powers[-1])
    powers, (blocks, rest) = np.array(powers)[:, :n], divmod(rig.delay, k)
    x, y, inputs, peak = np.zeros(n), np.zeros((1, p)), [np.zeros(p)] * (blocks + 1), 0.0
    controller.reset(y=y[0], u=inputs[0])
    for _ in range(round(10 * rig.settle / (k * rig.dt)) + 20):
        inputs.append(controller.step(y.mean(axis=0), reference=STEP * np.eye(p)[channel]))
        early = powers[: rest + 1] @ np.append(x, inputs[-blocks - 2])
        late = powers[: k - rest + 1] @ np.append(early[-1], inputs[-blocks - 1])
        x, y = late[-1], np.vstack([early[1:], late[1:]]) @ rig.C.T
        peak = max(peak, y[:, channel].max())
    return max(peak / STEP - 1, 0.0)


class Trial(NamedTuple):
    rig: OversampledRig
    codes: tuple[str, ...]  # of the warnings
    decimation: int = 0
    excess: float = np.nan  # of the true overshoot over the report's
    is_advised: bool = False  # whether a warning comes with flags that were tried
    seconds: float = 0.0


def trial(seed, decimate="auto"):
    u, y = record(rig := draw_rig(seed), seed)
    start = time.process_time()
    try:
        data = fl.Trajectories.from_logs([(u, None, y)], dt=rig.dt, decimate=decimate)
        with warnings.catch_warnings(action="ignore", category=fl.DesignWarning):
            c = fl.design(data, 1, 1, track=True, settle=rig.settle, u_min=-LIMIT, u_max=LIMIT)
    except fl.DataError:
        return Trial(rig, ("refused",))
    seconds, found = time.process_time() - start, [f for f in c.report.findings if f.harmful]
    steps = enumerate(c.report.set_points)
    excess = max(true_overshoot(rig, c, k) - step.overshoot for k, step in steps)
    codes = tuple(one.code for one in found)
    return Trial(rig, codes, c.decimation, excess, any(one.flags for one in found), seconds)


def table(trials):
    yield (
        "| Resonance | Oversampled | Logs | Designs that are ok | Ok, but the true overshoot is "
        f"over the report's by more than {ALLOWANCE:.0%} | Not ok, with advice that was tried |"
    )
    yield "|---|---|---|---|---|---|"
    groups = {
        f"{'yes' if rings else 'no'} | {low} to {10 * low} times": [
            one
            for one in trials
            if bool(one.rig.period) == rings and low <= one.rig.oversampling < 10 * low
        ]
        for rings in (False, True)
        for low in (10, 100)
    }
    for label, group in (groups | {"all | ": trials}).items():
        ok = [one for one in group if not one.codes]
        wrong, advised = sum(one.excess > ALLOWANCE for one in ok), sum(t.is_advised for t in group)
        share = f"{len(ok)} ({len(ok) / max(len(group), 1):.0%})"
        yield f"| {label} | {len(group)} | {share} | {wrong} | {advised} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[1000, 1200], help="first and stop")
    parser.add_argument("--decimate", type=int, help='a factor to give in place of "auto"')
    parser.add_argument("--each", action="store_true", help="print a line for each log")
    arguments, trials = parser.parse_args(), []
    for seed in range(*arguments.seeds):
        trials.append(one := trial(seed, arguments.decimate or "auto"))
        if arguments.each:
            print(
                f"{seed} {one.rig.kind}, {one.rig.oversampling:.0f} times, period "
                f"{one.rig.period:.0f}, settle {one.rig.settle / one.rig.dt:.0f}: decimated by "
                f"{one.decimation}, overshoot {one.excess:+.0%}, {one.seconds:.1f} s",
                *one.codes,
                flush=True,
            )
    print(*table(trials), sep="\n")


if __name__ == "__main__":
    main()
