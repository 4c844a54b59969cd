"""The table of cold starts in docs/rig.md: python -m benchmarks.cold_starts [--seeds N].

Each rig is logged with spikes, and designed for as in the tutorial. The controller then starts cold
on the true rig, which has the same spikes and runs at the log's own rate, and is given a set point.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

import fastlqg as fl

SPIKES = 0.005  # the share of readings that are bad
ALLOWED = 0.05  # the share of a step by which the true overshoot may pass the report's


class ColdRig(NamedTuple):
    """A plant y = ambient + G(s) u, with its sensor, its test and what is asked of it."""

    numerator: list[float]
    poles: list[complex]
    dt: float
    noise: float
    ambient: float
    spike: float  # what a bad reading says
    tested: tuple[float, float]  # the range of the input in the log
    hold: int  # samples for which the log holds each input
    limits: tuple[float, float]
    settle: float
    set_points: tuple[float, ...]
    dead: int = 0  # samples
    tick: float = 0.0  # the sensor's resolution


def lags(gain: float, *times: float) -> tuple[list[float], list[complex]]:
    """Return the numerator and the poles of a chain of first-order lags."""
    return [gain / float(np.prod(times))], [-1 / time for time in times]


# fmt: off
RIGS = {
    "oven": ColdRig(*lags(2.4, 400, 30), 1, 0.1, 20, -999, (40, 80), 90, (0, 100), 300, (60, 180)),
    "soldering iron": ColdRig(
        *lags(450, 40, 2), 0.1, 0.25, 22, 1023.75, (0.4, 0.8), 60, (0, 1), 15, (120, 320), tick=0.25
    ),
    "fermenter": ColdRig(
        *lags(0.3, 900, 60), 5, 0.02, 18, 85, (30, 70), 50, (0, 100), 900, (24, 36), 4, 1 / 16
    ),
    "fan": ColdRig(*lags(30, 1.5), 0.02, 8, 0, 65535, (40, 80), 40, (0, 100), 1, (600, 2200)),
    "flow loop": ColdRig(
        *lags(0.8, 3, 1), 0.1, 0.2, 0, -1e3, (35, 65), 30, (0, 100), 8, (15, 60), dead=8
    ),
    "pressure vessel": ColdRig(
        *lags(4e3, 25, 3), 0.25, 150, 101325, 0, (30, 60), 50, (0, 100), 30, (1.8e5, 3.5e5)
    ),
    "turntable": ColdRig([160], [0, -8], 0.005, 1e-3, 0, 1e4, (-3, 3), 20, (-12, 12), 0.5, (2, 40)),
    "carriage": ColdRig([2], [0, -1], 0.02, 1e-3, 0.5, -50, (-1, 1), 25, (-2, 2), 2, (1, 6)),
    "sprung arm": ColdRig(
        [72], [-0.9 + 5.9j, -0.9 - 5.9j], 0.02, 0.01, 0, 99, (2, 5), 15, (0, 10), 1, (3, 12)
    ),
    "drum level": ColdRig(
        [-0.02, 0.005], [-0.02, -0.2], 0.5, 0.05, 10, 327.67, (30, 60), 60, (0, 100), 90, (30, 80)
    ),
}
# fmt: on


class Running:
    """A rig in motion, which starts at rest under the input `resting`."""

    def __init__(self, rig: ColdRig, rng: np.random.Generator, resting: float) -> None:
        continuous = signal.tf2ss(rig.numerator, np.poly(rig.poles).real)
        self.A, B, C, *_ = signal.cont2discrete(continuous, rig.dt)
        self.B, self.C, self.rig, self.rng = B[:, 0], C[0], rig, rng
        self.x = np.linalg.lstsq(np.eye(len(B)) - self.A, self.B * resting)[0]
        self.pipe = [resting] * rig.dead

    @property
    def y(self) -> float:
        return float(self.rig.ambient + self.C @ self.x)

    def read(self) -> float:
        if self.rng.random() < SPIKES:
            return self.rig.spike
        y, tick = self.y + self.rig.noise * self.rng.normal(), self.rig.tick
        return round(y / tick) * tick if tick else y

    def step(self, u: float) -> None:
        self.pipe.append(u)
        self.x = self.A @ self.x + self.B * self.pipe.pop(0)


def logged(rig: ColdRig, rng: np.random.Generator, rows: int = 5000) -> dict[str, np.ndarray]:
    """Return a log of random steps of the input."""
    u = np.repeat(rng.uniform(*rig.tested, rows // rig.hold + 1), rig.hold)[:rows]
    running, y = Running(rig, rng, float(np.mean(rig.tested))), []
    for value in u:
        y.append(running.read())
        running.step(value)
    return {"u": u, "y": np.array(y)}


def designed(rig: ColdRig, log: dict[str, np.ndarray], is_named: bool) -> fl.Controller:
    """Design with the tutorial's flags. If `is_named`, the spikes' value is given as `missing`."""
    data = fl.load(log, dt=rig.dt, decimate="auto", missing=rig.spike if is_named else None)
    low, high = rig.limits
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.DesignWarning)
        return fl.design(data, 1, 1, track=True, settle=rig.settle, u_min=low, u_max=high)


def true_overshoot(
    rig: ColdRig, c: fl.Controller, target: float, rng: np.random.Generator
) -> float:
    """Return the overshoot of the true rig, from cold to `target`, as a share of that step.

    The controller is given the plain mean of each block of readings, with any spikes in it.
    """
    running, seen, peak = Running(rig, rng, 0.0), [], -np.inf
    c.reset()
    for t in range(round(10 * rig.settle / rig.dt)):
        seen.append(running.read())
        if t % c.decimation == 0:
            u, seen = float(c.step([np.mean(seen)], reference=[target])[0]), []
        running.step(u)
        peak = max(peak, running.y)
    return max((peak - target) / (target - rig.ambient), 0.0)


def trials(rig: ColdRig, seeds: range) -> Iterator[tuple[fl.Controller | None, float]]:
    """Yield each design, or None if it was refused, and its worst true overshoot."""
    for seed in seeds:
        log = logged(rig, rng := np.random.default_rng(seed))
        for is_named in (False, True):
            try:
                c = designed(rig, log, is_named)
            except fl.DataError:
                yield None, np.nan
                continue
            yield c, max(true_overshoot(rig, c, target, rng) for target in rig.set_points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    print(
        "| Rig | Designs | Ok | Largest overshoot in a report | Largest true overshoot | "
        f"Ok, but over the report's by {ALLOWED:.0%} |\n|---|---|---|---|---|---|"
    )
    for name, rig in RIGS.items():
        found = list(trials(rig, range(arguments.first, arguments.first + arguments.seeds)))
        ok = [(c.report.set_points[0].overshoot, true) for c, true in found if c and c.report.ok]
        said, true = np.reshape(ok, (-1, 2)).T
        print(
            f"| {name} | {len(found)} | {len(ok)} | {said.max(initial=0):.1%} | "
            f"{true.max(initial=0):.1%} | {np.sum(true > said + ALLOWED)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
