"""Outliers are left out, and nothing else is."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from systems import random_plant, slow

import fastlqg as fl

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")

PLANT = random_plant(3, 2, 2, 0.9)


def left_out(data):
    return [one.message for one in fl.design(data, 1, 1).report.findings if one.code == "outliers"]


@pytest.mark.parametrize("size", [10, *slow(1e5)])
@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize(("N", "T"), [(1, 6000), (2500, 20)])
def test_outliers_in_every_channel_cost_little(N, T, learned, size):
    rng, clean = np.random.default_rng(0), naive.simulate(PLANT, N, T)
    dirty = [
        s + size * s.std(axis=(0, 1)) * rng.choice([-1, 0, 1], s.shape, p=[0.0025, 0.995, 0.0025])
        for s in clean
    ]

    def cost(u, x, y):
        data, options = (
            fl.Trajectories(u, None if learned else x, y),
            {"order": 3} if learned else {},
        )
        controller = fl.design(data, "auto" if learned else 1, 1, report=False, **options)
        return fl.model.cost(PLANT, controller, PLANT.C.T @ PLANT.C if learned else 1, 1)

    assert cost(*dirty) == pytest.approx(cost(*clean), rel=0.02)


@pytest.mark.parametrize(("signal", "name"), [(0, "u[1]"), (1, "x[1]"), (2, "y[1]")])
@pytest.mark.parametrize("rows", [[0], [700], [700, 701]])
def test_the_note_names_channel_and_rows_and_the_report_changes_nothing(signal, name, rows):
    log = [s[0] for s in naive.simulate(PLANT, 1, 2000)]
    log[signal][rows, 1] = -999
    data = fl.Trajectories.from_logs([tuple(log)])
    controller = fl.design(data, 1, 1)
    (finding,) = controller.report.findings
    assert controller.report.ok and finding.message in controller.report.notes
    assert f"{name!r} were left out: -999" in finding.message
    assert finding.message.endswith(", ".join(map(str, rows)) + ".")
    assert_array_equal(controller.filter_gain, fl.design(data, 1, 1, report=False).filter_gain)
    log[signal][rows, 1] = np.nan
    assert_allclose(controller.K, fl.design(fl.Trajectories.from_logs([tuple(log)]), 1, 1).K)


def test_one_outlier_among_a_million(example):
    u, x, y = naive.simulate(example, 20_000, 50)
    clean = fl.design(fl.Trajectories(u, x, y), 1, 1, report=False)
    y[12_345, 17] = 65535
    found = fl.design(fl.Trajectories(u, x, y), 1, 1, report=False)
    assert_allclose(found.filter_gain, clean.filter_gain, atol=1e-4)


def test_a_spike_within_the_range_of_a_smooth_channel():
    plant = fl.Plant(0.99, 0.1, 1, 1e-4, 1e-4)
    u, x, y = (s[0] for s in naive.simulate(plant, 1, 3000))
    x[1500] += x.std()
    assert left_out(fl.Trajectories.from_logs([(u, x, y)]))[0].endswith("row 1500.")


def gaussian(rng, shape):
    return rng.normal(size=shape)


HONEST = {
    "Student's process noise": {"w": lambda rng, shape: rng.standard_t(3, shape)},
    "Student's sensor noise": {"v": lambda rng, shape: rng.standard_t(3, shape)},
    "Laplace's sensor noise": {"v": lambda rng, shape: rng.laplace(size=shape)},
    "steps": {"u": lambda rng, shape: np.repeat(30 * rng.normal(size=shape), 100, 0)[: shape[0]]},
    "pulses": {"u": lambda rng, shape: 20 * (rng.random(shape) < 0.01) + rng.normal(0, 0.3, shape)},
    "a load step": {
        "w": lambda rng, shape: rng.normal(size=shape) + 50 * (np.arange(shape[0]) > 900)[:, None]
    },
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_data_is_kept_whole(kind):
    rng, draw = np.random.default_rng(0), dict.fromkeys("uwv", gaussian) | HONEST[kind]
    u, w, x = draw["u"](rng, (4000, 2)), draw["w"](rng, (4000, 3)), np.zeros((4000, 3))
    for t in range(3999):
        x[t + 1] = PLANT.A @ x[t] + PLANT.B @ u[t] + 0.2 * w[t]
    y = x @ PLANT.C.T + 0.3 * draw["v"](rng, (4000, 2))
    assert left_out(fl.Trajectories.from_logs([(u, x, y)])) == []


@pytest.mark.parametrize("recorded", [False, True])
def test_a_rig_at_rest_has_no_outliers(recorded):
    """Its coarse sensor then shows no noise at all, so the usual error is far below the rest."""
    rng, y = np.random.default_rng(0), np.zeros(4000)
    u = np.repeat([0.0, 0.1, 0, 0.1, 0, 3, -2, 1], 500)
    for t in range(3999):
        y[t + 1] = 0.9 * y[t] + (u[t] + 0.3 * rng.normal() if t > 2500 else 0)
    log = (u, y.round(1)) if recorded else (u, None, y.round(1))
    assert left_out(fl.Trajectories.from_logs([log])) == []


@pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")
def test_a_short_log_is_screened_on_a_shorter_past(mimo):
    run = fl.simulate(mimo, 1, 170)
    y = run.y[0].copy()
    y[60, 0] += 100
    report = fl.design(fl.Trajectories.from_logs([(run.u[0], None, y)]), 1, 1, order=3).report
    assert "outliers" in [finding.code for finding in report.findings]


def test_outliers_of_a_decimated_log_are_found_at_its_own_rate():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=60), 100)
    y = lfilter([0, 0.01], [1, -0.99], u) + 0.01 * rng.normal(size=len(u))
    spiked, rows = y.copy(), np.arange(45, len(u), 83)
    spiked[rows] += 1
    clean, found = (
        fl.design(fl.load({"u": u, "y": one}, decimate=12), 1, 1, order=1) for one in (y, spiked)
    )
    assert f"{len(rows)} outlier(s)" in (text := found.report.findings[0].message)
    assert "rows 45, 128" in text and found._record.gate
    noises = (one.fitted.innovation_covariance for one in (found, clean))
    np.testing.assert_allclose(*noises, rtol=0.05)
