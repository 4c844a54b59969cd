"""The verdict on a loop from the usual tuning experiments: a relay test and a ramp."""

import numpy as np
import pytest
from scipy import signal
from systems import codes_of, slow

import fastlqg as fl

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")


def lags(*denominators):
    """Return the plant with a gain of 2 and these factors in its denominator."""
    denominator = [1.0]
    for factor in denominators:
        denominator = np.polymul(denominator, factor)
    A, B, C, *_ = signal.cont2discrete(signal.tf2ss([2.0], denominator), 1)
    return fl.Plant(A, B, C, 0, 1e-4)


def logged(plant, rows, input_at, seed):
    """Return the log under u = input_at(row, reading, last input)."""
    rng, x, u, table = np.random.default_rng(seed), np.zeros(len(plant.A)), 1.0, []
    for row in range(rows):
        y = (plant.C @ x).item() + 0.002 * rng.normal()
        table.append((u := input_at(row, y, u), y))
        x = plant.A @ x + plant.B[:, 0] * u
    return fl.load(dict(zip("uy", np.transpose(table), strict=True)), dt=1)


def relay(_, y, last):
    return last if abs(y - 1) < 0.03 else float(y < 1)


def ramp(row, *_):
    return max(row - 20, 0) / 400


@pytest.mark.parametrize("seed", [0, 1, *slow(2, 3, 4, 5)])
def test_a_relay_test_confirms_a_sound_loop(seed):
    plant = lags([120, 1], [4, 1], [2, 1])
    controller = fl.design(logged(plant, 380, relay, seed), 1, 1, track=True, settle=50)
    assert controller.report.ok and fl.model.cost(plant, controller, 1, 1) < np.inf


def test_a_ramp_cannot_confirm_a_fast_loop_but_confirms_a_slower_one():
    plant = lags([60, 1], [3, 1])
    fitted = fl.identify(logged(plant, 400, ramp, 0))
    report = fl.design(fitted, 1, 1, track=True, settle=30).report
    first = report.findings[0]
    assert first.code == "unconfirmed" and "cannot confirm" in first.message
    assert "unstable" not in " ".join(report.warnings)
    flag, time = first.flags
    slower = fl.design(fitted, 1, 1, track=True, settle=float(time))
    assert flag == "--settle" and float(time) > 30 and slower.report.ok
    assert fl.model.cost(plant, slower, 1, 1) < np.inf


def test_a_resonance_that_a_ramp_does_not_excite_leaves_the_loop_not_ok():
    plant = lags([60, 1], [16, 0.1, 1])
    controller = fl.design(logged(plant, 400, ramp, 0), 1, 1, track=True, settle=12)
    assert fl.model.cost(plant, controller, 1, 1) == np.inf
    assert {"unconfirmed", "unstable"} & set(codes_of(controller))
