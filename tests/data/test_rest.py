"""`rest=` supplies the past of a step test whose log begins at the step."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import fastlqg as fl
from fastlqg.cli.main import main
from fastlqg.rig.io.recording import SparseTargets

GAIN, NOISE, AMBIENT = 1.6, 0.08, 12.0


def step_test(before=0, rows=500, size=30.0, seed=0):
    u = np.r_[np.zeros(before), np.full(rows, size)]
    y = lfilter([0, GAIN / 12], [1, 1 / 12 - 1], lfilter([1 / 70], [1, 1 / 70 - 1], u))
    y += AMBIENT + NOISE * np.random.default_rng(seed).standard_normal(len(u))
    return {"time": np.arange(len(u)) * 0.5, "u": u, "y": y}


def stacked(*logs):
    return {key: np.concatenate([log[key] for log in logs]) for key in logs[0]}


def gain(data):
    return fl.identify(data).steady_gain.item()


@pytest.mark.parametrize(
    ("before", "options"),
    [(0, {}), (2, {}), (0, {"decimate": "auto"}), (1, {"decimate": 5}), (0, {"resample": 1.0})],
)
def test_the_gain_is_found(before, options):
    data = fl.load(step_test(before), rest=0, **options)
    assert gain(data) == pytest.approx(GAIN, rel=0.01)
    assert "rows at rest" in " ".join(data.notes)


def test_the_added_rows_have_the_level_and_the_noise_of_the_log():
    log = step_test()
    data = fl.Trajectories.from_logs([(log["u"], None, log["y"])], rest=0)
    u, _, y = data._logs.signals
    added = data.raw.added.counts[0]
    assert added > 100
    assert not u[:added].any()
    assert np.array_equal(y[added:, 0], log["y"])
    assert y[:added].mean() == pytest.approx(AMBIENT, abs=NOISE)
    assert y[:added].std() == pytest.approx(NOISE, rel=0.2)


def test_the_level_is_unbiased_and_its_stated_error_is_fair():
    notes = (fl.load(step_test(seed=seed), rest=0).notes[0] for seed in range(60))
    found = [re.search(r"y = (\S+) \+/- ([\d.]+\d)", note).groups() for note in notes]
    levels, errors = np.array(found, float).T
    assert abs(levels.mean() - AMBIENT) < 0.4 * NOISE
    assert levels.std() == pytest.approx(errors.mean(), rel=0.35)


def test_the_gains_standard_error_includes_that_of_the_level():
    plants = [fl.identify(fl.load(step_test(seed=seed), rest=0)) for seed in range(16)]
    scores = [((one.steady_gain - GAIN) / one.steady_gain_stderr).item() for one in plants]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_a_level_moves_the_gain_by_its_error_over_the_step():
    def errors(*logs):
        data = fl.load(stacked(*logs), rest=0)
        level = float(re.search(r"\+/- ([\d.]+\d)", data.notes[-1])[1])
        return data.raw.added.gain_errors.item() / level

    assert errors(step_test()) == pytest.approx(1 / 30, rel=0.05)
    assert errors(*[step_test()] * 4) == pytest.approx(1 / 60, rel=0.05)


@pytest.mark.parametrize("decimate", [1, 4])
def test_a_report_numbers_the_rows_as_they_were_logged(decimate):
    log = stacked(step_test(), step_test(size=10, seed=1))
    log["y"][[200, 830]] += 9
    c = fl.design(fl.load(log, rest=0, decimate=decimate), "auto", "auto")
    assert "rows 200, 830." in str(c.report)


def test_a_log_with_enough_rows_at_rest_is_left_alone():
    data = fl.load(step_test(before=400), rest=0)
    assert data.record_lengths.tolist() == [900]
    assert "not needed" in data.notes[0]


@pytest.mark.parametrize("options", [{}, {"resample": 0.5}])
def test_each_run_gets_its_past_but_a_gap_does_not(options):
    log = stacked(step_test(), step_test(size=10, seed=1))
    log = {key: np.delete(values, np.s_[300:340]) for key, values in log.items()}
    data = fl.load(log, rest=0, **options)
    assert (data.raw.added.counts > 0).tolist() == [True, False, True]
    assert gain(data) == pytest.approx(GAIN, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"resample": 0.5}])
def test_rest_does_not_move_the_span_nor_precede_one(options):
    whole = fl.load(step_test(), rest=0, **options)
    added = whole.raw.added.counts[0]
    assert whole.raw.span_of(added + 20, added + 120, 1) == (10, 60)
    for late in (
        fl.load(step_test(), rest=0, span=(10, 60), **options),
        whole.raw.with_options({"span": (10, 60)}).windows(),
    ):
        assert late.record_lengths.tolist() == [101]
        assert "rest was not applied" in " ".join(late.notes)
    early = fl.load(step_test(), rest=0, span=(None, 60), **options)
    assert early.record_lengths[0] - early.raw.added.counts[0] == 121 < early.record_lengths[0]


def test_rest_is_an_option_that_advice_can_try():
    tried = fl.load(step_test()).raw.with_options({"rest": 0}).windows()
    assert np.array_equal(tried.y, fl.load(step_test(), rest=0).y)


def test_an_input_may_keep_its_first_value():
    log = step_test() | {"outside": np.linspace(5, 6, 500)}
    assert fl.load(log, u="u,outside", y="y", rest=[0, None]).u[0, 0].tolist() == [0, 5]


@pytest.mark.parametrize("rest", [[0, 0], np.inf, True, "zero"])
def test_a_bad_rest_is_refused(rest):
    with pytest.raises(fl.InputError, match="rest"):
        fl.load(step_test(), rest=rest)


@pytest.mark.parametrize("before", [0, 1, 8])
def test_inspect_finds_the_actuator_and_offers_rest(tmp_path, capsys, before):
    log, path = step_test(before), tmp_path / "step.csv"
    slower = lfilter([0, 0.02], [1, -0.98], log["y"] - AMBIENT) + step_test(before, size=0)["y"]
    table = np.column_stack([log["time"], log["y"], slower, log["u"], 0 * slower])
    np.savetxt(path, table, "%.3f", ",", header="time,A,B,P1,P2", comments="")
    assert main(["inspect", str(path)]) == 0
    assert "--u=P1 --y=A,B --rest=0 " in capsys.readouterr().out
    assert main(["identify", str(path), "--u=P1", "--y=A", "--rest=0"]) == 0


def test_inspect_tells_a_constant_actuator_from_a_constant_setting(tmp_path, capsys):
    rng, log = np.random.default_rng(2), step_test()
    second = lfilter([0, 0.02], [1, -0.98], log["y"] - AMBIENT) + 0.1 * rng.normal(size=500)
    command = np.repeat(rng.choice([0.0, 5.0], 50), 10)
    slow = lfilter([0, 0.003], [1, -0.997], command) + 0.3 * rng.normal(size=500)
    for header, columns, is_step_test in (
        ("heater,A,B", (30 + 0.05 * rng.normal(size=500), log["y"], second), True),
        ("K,P,A", (log["u"], command, slow), False),
    ):
        np.savetxt(path := tmp_path / "a.csv", np.transpose(columns), "%.3f", ",", header=header)
        assert main(["inspect", str(path)]) == 0
        said = capsys.readouterr().out
        assert ("--u=heater --y=A,B --rest=0" in said, "--rest" in said) == (is_step_test,) * 2


def test_a_filter_and_a_summary_take_rest(tmp_path):
    log = step_test()
    np.savez(tmp_path / "step.npz", **log)
    assert fl.summarize(tmp_path / "step.npz", rest=0).N == fl.load(log, rest=0).N > 500
    log["lab"] = np.where(np.arange(500) % 5, np.nan, log["y"])
    data = fl.load(log, "u", SparseTargets("lab"), "y", rest=0)
    targets, added = data.with_targets[0].signals[1][:, 0], data.raw.added.counts[0]
    assert np.array_equal(targets, np.r_[np.full(added, np.nan), log["lab"]], equal_nan=True)
    assert added > 100
