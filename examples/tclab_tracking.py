"""From a one-hour log of two coupled heaters to a controller that follows set points.

It runs on the simulator of the Temperature Control Lab (pip install tclab), and is compared with
two PI loops: 20 minutes each at (50, 40) degrees, at (60, 45), and with the room 6 degrees colder.
"""

import contextlib
import io
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tclab import TCLabModel

import fastlqg as fl

DT, PHASE = 10.0, 120
SET_POINTS = np.repeat([[50.0, 40.0], [60.0, 45.0], [60.0, 45.0]], PHASE, axis=0)
PI_TUNINGS = [(gain, time) for gain in (5, 10, 15, 20) for time in (60, 100, 140)]

Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Rig:
    def __init__(self, seed: int) -> None:
        random.seed(seed)  # the simulator's sensor noise
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab, self.time = TCLabModel(synced=False), 0.0
        self.lab.tlast = 0.0

    def read(self) -> np.ndarray:
        return np.array([self.lab.T1, self.lab.T2])

    def hold(self, heaters: np.ndarray) -> None:
        self.lab.Q1(heaters[0])
        self.lab.Q2(heaters[1])
        self.time += DT
        self.lab.update(self.time)


def record(seed: int) -> fl.Trajectories:
    """Each heater switches at random between 10% and 70%, once a minute."""
    rig, rng = Rig(seed), np.random.default_rng(seed)
    u, y = np.repeat(rng.choice([10.0, 70.0], (60, 2)), 6, axis=0), []
    for heaters in u:
        y.append(rig.read())
        rig.hold(heaters)
    names = {"u": ["Q1", "Q2"], "y": ["T1", "T2"]}
    return fl.Trajectories.from_logs([(u, None, np.array(y))], dt=DT, names=names)


class Score(NamedTuple):
    offset: float  # the largest mean error over the last 3 minutes of a phase, in degrees
    summed_error: float  # in degree-seconds
    overshoot: float
    movement: float  # the mean change of a heater from one step to the next, in percent


def trial(step: Step, seed: int) -> Score:
    rig, errors, inputs = Rig(seed), [], []
    for t, reference in enumerate(SET_POINTS):
        rig.lab.Ta = 21 if t < 2 * PHASE else 15
        y = rig.read()
        errors.append(y - reference)
        inputs.append(step(y, reference))
        rig.hold(inputs[-1])
    phases = np.reshape(errors, (3, PHASE, 2))
    return Score(
        np.abs(phases[:, -18:].mean(axis=1)).max(),
        DT * np.abs(phases).sum(),
        phases[:2].max(),
        np.abs(np.diff(inputs, axis=0)).mean(),
    )


def pi_loops(gain: float, integral_time: float) -> Step:
    """The integral rests while it would push a heater further past its limit."""
    integral = np.zeros(2)

    def step(y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        error = reference - y
        grown = integral + gain * DT / integral_time * error
        wanted = gain * error + grown
        free = ~((wanted > 100) & (error > 0) | (wanted < 0) & (error < 0))
        integral[free] = grown[free]
        return np.clip(gain * error + integral, 0, 100)

    return step


def compare(seed: int = 0) -> tuple[fl.Controller, dict[str, Score]]:
    controller = fl.design(record(seed), Q=45, R=1, track=True, u_min=0, u_max=100)

    def step(y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return controller.step(y, reference=reference)

    scores = {"fastlqg": trial(step, seed + 1)}
    controller.reset(y=Rig(seed).read(), u=[0, 0])  # tell it that the rig is cold, and off
    scores["fastlqg, after reset"] = trial(step, seed + 1)
    for gain, time in PI_TUNINGS:
        scores[f"PI, gain {gain}, {time} s"] = trial(pi_loops(gain, time), seed + 1)
    return controller, scores


if __name__ == "__main__":
    controller, scores = compare()
    print(controller.report, end="\n\n")
    print(f"{'':22}", *(f"{name:>13}" for name in Score._fields))
    for name, score in scores.items():
        print(f"{name:22}", *(f"{value:13.2f}" for value in score))
