"""The rate at which a design is made, where the logs were decimated automatically."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import fastlqg as fl

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")

QUICK = {"Q": 1, "R": 1, "track": True, "settle": 2.4}  # 240 rows of the log


def lag(seed=0, rows=30_000, time_constant=300, decimate="auto"):
    rng, pole = np.random.default_rng(seed), 1 - 1 / time_constant
    u = np.repeat(rng.uniform(-1, 1, rows), rng.integers(30, 200, rows))[:rows]
    y = signal.lfilter([0, 1 - pole], [1, -pole], u) + 0.01 * rng.normal(size=rows)
    y[5000] = np.nan
    return fl.load({"u": u, "y": y}, dt=0.01, decimate=decimate, shift=1)


def response(controller):
    return [controller.step([y], reference=[1])[0] for y in (0, 0.1, 0.3, 0.5)]


def test_an_automatic_factor_is_lowered_for_the_settling_time():
    data = lag()
    c, given = fl.design(data, **QUICK), fl.design(lag(decimate=12), **QUICK)
    assert data.decimation > 20 and (c.decimation, c.dt) == (12, pytest.approx(0.12))
    [note] = set(c.report.notes) - set(given.report.notes)
    assert note.startswith("The log was decimated by 12, to leave enough samples")
    assert sorted(c.report.notes) == sorted([note, *given.report.notes])
    assert c.report.ok and c.report.dt_origin == "as given"
    expected = response(given)
    for same in (c, fl.design(data, **QUICK, report=False), fl.design(fl.identify(data), **QUICK)):
        assert_allclose(response(same), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("decimate", "more"), [(30, {}), ("auto", {"u_rate": 5}), ("auto", {"delay": 1})]
)
def test_a_given_factor_stays_and_so_does_one_that_an_option_counts_in(decimate, more):
    data = lag(decimate=decimate)
    assert fl.design(data, **QUICK, **more, report=False).decimation == data.decimation > 12


@pytest.mark.slow
def test_units_get_one_rate():
    slow, quick = lag(), lag(1, time_constant=200, rows=18_000)
    assert 12 < quick.decimation < slow.decimation
    assert fl.design([slow, quick], 1, 1, report=False).decimation == quick.decimation
    assert fl.design([slow, quick], **QUICK, report=False).decimation == 12
    assert fl.design(slow, **QUICK, similar=[quick], report=False).decimation == 12
    assert fl.design([slow, lag(1, decimate=15)], **QUICK, report=False).decimation == 15
    with pytest.raises(fl.InputError, match="differ in their sample time"):
        fl.design([quick, lag(decimate=30)], 1, 1)


def test_advice_on_the_settling_time_fixes_the_rate_at_which_it_was_tried():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 300), 100)
    y = signal.lfilter([0] * 200 + [0.004], [1, -0.996], u) + 0.01 * rng.normal(size=len(u))
    c = fl.design(fl.load({"u": u, "y": y}, decimate="auto"), 1, 1, track=True, settle=180)
    [flags] = [one.flags for one in c.report.findings if one.code == "slow-settling"]
    assert flags[0] == "--settle" and flags[2:] == ("--decimate", "9")


def bath(seed, decimate):
    """Half an hour of a water bath with lags of 150 s and 12 s, 4 s of pipe and a coarse probe."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(15, 65, 60), 300)
    b, a, _ = signal.cont2discrete(([0.8], np.polymul([150, 1], [12, 1])), 0.1)
    y = 54 + signal.lfilter(np.append(np.zeros(40), b[0]), a, u - 40)
    y = np.round(16 * (y + 0.03 * rng.normal(size=len(u)))) / 16
    data = fl.load({"u": u, "y": y}, dt=0.1, decimate=decimate)
    return fl.design(data, 1, 1, track=True, settle=120, u_min=0, u_max=100).report


@pytest.mark.parametrize("seed", range(2))
def test_a_short_clean_log_is_ok(seed):
    assert bath(seed, "auto").ok


def test_less_decimation_is_advised_before_a_new_recording():
    first, *_ = (one for one in bath(1, 112).findings if one.harmful)
    assert first.flags[0] == "--decimate" and bath(1, int(first.flags[1])).ok


@pytest.mark.parametrize("missing", [None, 0.9])
def test_an_automatic_factor_is_lowered_so_that_few_means_hold_a_bad_reading(missing):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 120), 150)
    y = signal.lfilter([0, 1 / 300], [1, -299 / 300], u) + 0.01 * rng.normal(size=len(u))
    y[120::240] = 0.9
    data = fl.load({"u": u, "y": y}, decimate="auto", missing=missing)
    gated, told = (
        fl.design(data, 1, 1, track=True, settle=600, order=1, report=False, gate=gate)
        for gate in (None, False)
    )
    assert gated.decimation in (5, 6) and told.decimation > 10
