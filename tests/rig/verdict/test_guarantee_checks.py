"""The warnings on a level gamma that set points undo."""

import pytest

import fastlqg as fl
from fastlqg.rig.verdict.guarantee_checks import lost_level


def test_a_norm_just_past_gamma_is_printed_with_digits_that_show_it():
    assert "is 10.02, or 1.002 times as much" in lost_level(10.0, 10.02)
    assert not lost_level(10.0, 10.005)


def test_without_a_report_a_missed_time_does_not_hide_a_lost_gamma():
    data = fl.simulate(fl.Plant([[0.9, 0.1], [0, 0.8]], [0, 1], [1, -0.2], 0.01, 0.01), 500, 20)
    with pytest.warns(fl.DesignWarning, match="settling time is out of reach.*is not kept"):
        fl.design(data, 1, 1, track=True, settle=1, objective="hinf", report=False)
