"""Step tests with few rows before the step. The true gain is 2."""

import numpy as np
import pytest
from scipy.signal import lfilter
from systems import codes_of, slow

import fastlqg as fl

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")


def step_test(before, later=(), **options):
    """Return two lags in a row, stepped from 10 to 40 and then to any `later` levels."""
    u = np.r_[np.full(before, 10.0), np.repeat([40.0, *later], 400)]
    y = lfilter([0, 2 * 0.015 * 0.08], np.poly([0.985, 0.92]), u - 10)
    y += 20 + 0.1 * np.random.default_rng(before).normal(size=len(u))
    return fl.load({"valve": u, "level": y}, u="valve", y="level", dt=1, **options)


@pytest.mark.parametrize(("before", "decimate"), [(1, 4), (10, 10), *slow((1, 1), (3, 2), (5, 8))])
def test_a_gain_that_the_log_cannot_determine_is_not_ok(before, decimate):
    report = fl.design(step_test(before, decimate=decimate), "auto", "auto").report
    assert not report.ok and report.findings[0].code == "missing-rest"
    assert f"only {before} before that of 'valve'" in report.warnings[0]
    assert "--rest" in report.findings[0].remedy


def test_the_advice_gives_the_true_gain():
    report = fl.design(step_test(1, decimate=2), "auto", "auto").report
    assert report.findings[0].flags == ("--rest", "10")
    controller = fl.design(step_test(1, decimate=2, rest=10), "auto", "auto")
    assert controller.report.ok
    assert controller.fitted.steady_gain.item() == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(("before", "later"), [(80, ()), (1, (25,))])
def test_rows_at_rest_or_a_later_step_determine_the_gain(before, later):
    controller = fl.design(step_test(before, later, decimate=2), "auto", "auto")
    assert "missing-rest" not in codes_of(controller)
    assert controller.fitted.steady_gain.item() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("before", [0, 3, *slow(2)])
def test_a_refusal_offers_rest_too(before):
    try:
        said = fl.design(step_test(before), 1, 1, track=True, settle=100).report.warnings[0]
    except fl.DataError as error:
        said = str(error)
    assert "before the step are missing" in said and "--rest" in said
