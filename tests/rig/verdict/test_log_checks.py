"""Coarse sensors, and measurements that rest on a limit."""

import numpy as np
import pytest
from scipy.signal import lfilter
from systems import codes_of, slow

import fastlqg as fl

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")


def probed(step, decimals):
    """Return the input and the readings of a quiet probe with this step, on two lags."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 80), 20)
    y = lfilter([0, 0.9], np.poly([0.995, 0.5]), u) + 0.03 * rng.normal(size=len(u))
    return u, (step * np.round(y) + 30).round(decimals)


def notes_on(u, y):
    return " ".join(fl.identify(fl.load({"u": u, "y": y}, dt=1), order=2).notes)


@pytest.mark.parametrize(("step", "decimals"), [(1 / 16, 4), (0.32225, 3), *slow((1 / 3, 15))])
def test_a_coarse_sensor_is_not_taken_for_an_interpolated_one(step, decimals):
    u, y = probed(step, decimals)
    slopes = np.round(np.diff(y) / step)
    assert np.mean((np.diff(slopes) == 0) & (slopes[1:] != 0)) > 0.4
    assert "straight lines" not in notes_on(u, y)


def test_a_coarse_sensor_that_was_interpolated_is_found():
    u, y = probed(1 / 16, 4)
    rows = np.arange(len(y))
    assert "straight lines" in notes_on(u, np.interp(rows, rows[::7], y[::7]).round(4))


def carriage(end, encoder=0.0, seed=0):
    """Return the log of a carriage with end stops at -end and end."""
    rng, x, v, y = np.random.default_rng(seed), 0.0, 0.0, []
    u = np.repeat(rng.uniform(-1, 1, 80), 25)
    for push in u:
        y.append(encoder * round(x / encoder) if encoder else x + 1e-3 * rng.normal())
        v += 0.2 * (0.05 * push - v)
        x, v = (x + v, v) if abs(x + v) < end else (end * np.sign(x), 0.0)
    return fl.load({"volts": u, "place": np.array(y)}, u="volts", y="place", dt=1)


@pytest.mark.parametrize("encoder", [0.0, *slow(0.001)])
def test_end_stops_are_named_and_no_other_cause(encoder):
    controller = fl.design(carriage(1.5, encoder), 1, 1, track=True, settle=20)
    first = controller.report.findings[0]
    assert first.code == "at-limit" and first.harmful
    levels = first.message.partition("at about ")[2].partition(", in")[0].split(" and ")
    assert list(map(float, levels)) == pytest.approx([-1.5, 1.5], abs=0.01)
    assert set(codes_of(controller)) <= {"at-limit", "unstable", "costly", "uncertain"}


def test_a_plant_that_settles_at_its_extremes_is_at_no_limit():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-2, 2, 30), 60)
    y = lfilter([0, 0.3 * 0.5], np.poly([0.7, 0.5]), np.clip(u, -1, 1))
    assert np.mean(y > 0.999) > 0.1
    assert "on a limit" not in notes_on(u, y + 0.003 * rng.normal(size=len(u)))
