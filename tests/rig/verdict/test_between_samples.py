"""The verdict on a decimated design, against its true loop at the log's own rate."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

import fastlqg as fl
from benchmarks.oversampled_table import OversampledRig, response, trial, true_overshoot
from fastlqg.data.logs import checked_records, decimated, join_records
from fastlqg.rig.verdict.between_samples import _means_of_parts

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")


def drive(hertz, strength):
    """A lag of 1 s at 1 kHz, whose sensor also reads the speed of a mode with 1% of damping."""
    w = 2 * np.pi * hertz
    plant = linalg.block_diag(-1, [[0, 1], [-w * w, -0.02 * w]]), [[1], [0], [-strength]]
    A, B, C, *_ = signal.cont2discrete((*map(np.array, (*plant, [[1, 0, 1]])), 0), 0.001)
    return OversampledRig("drive", 125, A, B, C, 0, 1000 / hertz, 0.3)


def logged(rig, decimate, seed=0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-2, 2, 60), rng.integers(200, 900, 60))[:20_000, None]
    y = response(rig, u) + 0.01 * rng.normal(size=u.shape)
    return fl.Trajectories.from_logs([(u, None, y)], dt=rig.dt, decimate=decimate)


def designed(rig, decimate):
    return fl.design(logged(rig, decimate), 1, 1, track=True, settle=rig.settle)


def found(controller):
    return [one for one in controller.report.findings if one.code == "between-samples"]


@pytest.mark.parametrize(("hertz", "strength"), [(15, 4), (9, 1)])
def test_the_automatic_factor_gives_the_loop_that_the_report_shows(hertz, strength):
    c = designed(rig := drive(hertz, strength), "auto")
    assert c.report.ok and true_overshoot(rig, c, 0) < c.report.set_points[0].overshoot + 0.02


@pytest.mark.parametrize("factor", [113, pytest.param(112, marks=pytest.mark.slow)])
def test_an_overshoot_between_the_samples_is_measured_and_mended(factor):
    [warning] = found(c := designed(rig := drive(15, 4), factor))
    period, overshoot = map(
        float, re.findall(r"period of ([\d.]+) s.* by (\d+)%", warning.message)[0]
    )
    assert warning.harmful and period == pytest.approx(1 / 15, rel=0.05)
    assert overshoot / 100 == pytest.approx(true_overshoot(rig, c, 0), abs=0.06)
    assert overshoot > 15
    mended = designed(rig, int(warning.flags[1]))
    assert mended.report.ok and true_overshoot(rig, mended, 0) < 0.03


@pytest.mark.slow
def test_a_loop_that_is_unstable_between_the_samples_is_not_ok():
    [warning] = found(c := designed(rig := drive(10, 4), 57))
    assert "is unstable" in warning.message and true_overshoot(rig, c, 0) > 10


def test_a_hidden_resonance_that_does_no_harm_is_no_warning():
    c = designed(rig := drive(18, 1), 57)
    assert c.report.ok and true_overshoot(rig, c, 0) < 0.03


@pytest.mark.slow
def test_each_unit_of_a_fleet_is_checked():
    units = [logged(drive(15, strength), 112, seed) for seed, strength in enumerate([0, 4])]
    [warning] = found(fl.design(units, 1, 1, track=True, settle=0.3))
    assert warning.message.startswith("In unit 1:")


@pytest.mark.parametrize(("factor", "parts"), [(12, 4), (13, 4), (31, 7)])
def test_the_parts_of_a_block_add_up_to_its_mean(factor, parts):
    u, y = np.random.default_rng(0).normal(size=(2, 10 * factor))
    logs = join_records(checked_records([(u, None, y)]))
    finer = _means_of_parts(logs, factor, parts).signals[2].reshape(10, parts)
    assert_allclose(finer.mean(axis=1), decimated(logs, factor).signals[2][:, 0])


@pytest.mark.slow
def test_clean_oversampled_logs_are_ok_and_keep_their_promise():
    ok = [one for one in map(trial, range(500, 512)) if not one.codes]
    assert len(ok) >= 10 and max(one.excess for one in ok) < 0.05
