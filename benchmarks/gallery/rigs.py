"""The plants of the gallery. The checks were developed on one set, and confirmed on the other."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class Rig(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    process: np.ndarray  # standard deviations
    sensor: float
    Q: np.ndarray  # diagonal, on x; on y it is the same for the state that each sensor sees most
    R: float
    hold: int = 1  # samples for which each random input lasts


def _sampled(A, B, C, dt, process, sensor, Q, R, hold=1):
    n, m = np.shape(B)
    M = expm(dt * np.block([[np.array(A), np.array(B)], [np.zeros((m, n + m))]]))
    arrays = (np.array(one, float) for one in (C, process))
    return Rig(M[:n, :n], M[:n, n:], *arrays, sensor, np.array(Q, float), R, hold)


def _random(n, m, p, radius, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    return Rig(A, B, C, np.full(n, 0.1), 0.1, np.ones(n), 1.0)


def _second_order(stiffness, damping, gain, *rest):
    return _sampled([[0, 1], [-stiffness, -damping]], [[0], [gain]], [[1, 0]], *rest)


_TANKS = [[-0.5, 0.5], [0, -1]], [[0], [1]], [[1, 0]]
_SHAFT = [[0, 1, 0], [-40, -2, 40], [0, 0, -8]], [[0], [0], [8]], [[1, 0, 0]]
_HEATERS = [[-1, 0.4], [0.4, -0.8]], [[1, 0.1], [0.2, 0.7]], np.eye(2)
_OVEN = [[-0.3, 0.3, 0], [0.2, -0.8, 0.6], [0, 0, -2]], [[0], [0], [4]], [[1, 0, 0]]
_KILN = [[-0.1, 0.1, 0], [0, -0.3, 0.3], [0, 0, -1]], [[0], [0], [2]], [[1, 0, 0]]
_BLENDER = [[-0.5, 0.1], [0.2, -0.3]], [[0.6, -0.2], [0.1, 0.4]], np.eye(2)
_REACTOR = [[-0.8, 1.2], [0, -1.5]], [[-0.3], [2]], [[1, 0]]

SETS = {
    "development": {
        "spring": _second_order(25, 1, 25, 0.02, [0.001, 0.02], 0.005, [100, 1], 1),
        "servo": _second_order(0, 5, 50, 0.02, [0.001, 0.05], 0.005, [100, 1], 1),
        "pendulum": _second_order(-20, 0.1, 10, 0.02, [0.001, 0.02], 0.005, [100, 1], 1),
        "tanks": _sampled(*_TANKS, 0.1, [0.005, 0.02], 0.01, [50, 1], 1, 5),
        "motor": _sampled([[-3]], [[30]], [[1]], 0.01, [0.05], 0.05, [1], 0.3, 40),
        "coupled": _random(3, 2, 2, 0.9, 0),
        "beam": _second_order(100, 0.8, 60, 0.025, [0.002, 0.05], 0.01, [30, 0.2], 1),
        "cart": _second_order(0, 0.3, 4, 0.05, [0.002, 0.02], 0.01, [20, 1], 1, 3),
        "levitator": _second_order(-60, 1, 30, 0.01, [0.0005, 0.03], 0.002, [200, 1], 1),
        "shaft": _sampled(*_SHAFT, 0.04, [0.003, 0.03, 0.03], 0.01, [40, 1, 1], 1, 2),
        "heaters": _sampled(*_HEATERS, 0.1, [0.01, 0.01], 0.01, [10, 10], 1, 20),
        "tangle": _random(4, 1, 2, 0.95, 7),
    },
    "confirmation": {
        "gimbal": _second_order(9, 0.6, 12, 0.04, [0.002, 0.03], 0.008, [50, 0.5], 1, 2),
        "slide": _second_order(0, 2, 15, 0.03, [0.001, 0.03], 0.004, [60, 0.5], 1),
        "rocket": _second_order(-8, 0.5, 6, 0.03, [0.001, 0.02], 0.004, [80, 2], 1),
        "oven": _sampled(*_OVEN, 0.2, [0.01, 0.01, 0.02], 0.02, [30, 1, 1], 1, 8),
        "blower": _sampled([[-1.5]], [[9]], [[1]], 0.03, [0.04], 0.03, [1], 0.5, 25),
        "mixer": _random(3, 2, 1, 0.85, 11),
    },
    "process": {
        "kiln": _sampled(*_KILN, 0.5, [0.001, 0.002, 0.004], 0.02, [20, 0.1, 0.1], 1, 10),
        "dryer": _sampled([[-0.6]], [[1.5]], [[1]], 0.1, [0.005], 0.02, [5], 1, 6),
        "boom": _second_order(4, 1.2, 6, 0.05, [0.0005, 0.005], 0.01, [20, 0.2], 1, 4),
        "winch": _second_order(0, 4, 10, 0.04, [0.0005, 0.01], 0.005, [30, 0.1], 1, 2),
        "blender": _sampled(*_BLENDER, 0.2, [0.003, 0.003], 0.01, [8, 8], 1, 5),
        "reactor": _sampled(*_REACTOR, 0.1, [0.002, 0.004], 0.01, [15, 0.1], 1, 8),
    },
}
