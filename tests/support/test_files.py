"""Files written by released versions must open for ever. Never regenerate a fixture."""

import json
import os
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastlqg as fl
from fastlqg.model import summaries
from fastlqg.studies import sweep

FIXTURES = Path(__file__).parents[1] / "fixtures"
LOADERS = {
    "summary-v1.npz": fl.load_summary,
    "study-v1.npz": fl.load_study,
    "study-v2.npz": fl.load_study,
    "study-v3.npz": fl.load_study,
    "study-v4.npz": fl.load_study,
    "controller-v1.npz": fl.load_controller,
    "controller-v1.json": fl.load_controller,
    "controller-v1.mat": fl.load_controller,
    "controller-v2.npz": fl.load_controller,
    "controller-v2.json": fl.load_controller,
    "controller-v2.mat": fl.load_controller,
    "controller-v4.json": fl.load_controller,
    "controller-v5.json": fl.load_controller,
    "controller-v3.npz": fl.load_controller,
    "controller-v3.json": fl.load_controller,
    "controller-v3.mat": fl.load_controller,
}
STEPS = [1.6846066003091797, 2.6185733092917145, 1.9699288285715428]
STEPS_2 = [1.6993593286709898, 2.622087933924419, 2.3050203024620473]
STEPS_3 = [2.1404875750406362, 2.6404875750406362, 3.0]
STEPS_4 = [-0.29336046132838284, 1.4909651594373523, 1.4604951694870953]
STEPS_5 = [18.5658533731754, 18.21700727306858, 17.89927254071454, 17.609039864217, 17.5282023282]
TRACE_2 = 1.41691147503479
STUDY = {"Q": 5, "R": 1, "N": [5, 200], "T": 4, "repeats": 3, "errors": ["lqr_gain"]}


def test_summary_version_1(example):
    summary = fl.load_summary(FIXTURES / "summary-v1.npz")
    assert (summary.N, summary.T, summary.sampler, summary.names.x) == (
        200,
        4,
        "rollout",
        ("x[0]", "x[1]"),
    )
    assert_allclose(summary.factor, fl.simulate_summary(example, 200, 4).factor, atol=1e-10)


@pytest.mark.parametrize("suffix", ["npz", "json", "mat"])
def test_controller_version_1(suffix):
    controller = fl.load_controller(FIXTURES / f"controller-v1.{suffix}")
    assert (controller.dt, controller.names.u, controller.report.ok) == (0.5, ("volts",), True)
    assert_allclose([controller.step(y)[0] for y in (11, 9, None)], STEPS, rtol=1e-12)
    assert (controller.fitted, controller.decimation) == (None, 1)
    assert "held-out error" in str(controller.report)


@pytest.mark.parametrize("suffix", ["npz", "json", "mat"])
def test_controller_version_2(suffix):
    controller = fl.load_controller(FIXTURES / f"controller-v2.{suffix}")
    assert (controller.dt, controller.decimation, controller.report.learned.order) == (1, 2, 2)
    assert_allclose([controller.step(y)[0] for y in (11, 9, None)], STEPS_2, rtol=1e-12)
    assert_allclose(np.trace(controller.fitted.A), TRACE_2, rtol=1e-12)


@pytest.mark.parametrize("suffix", ["npz", "json", "mat"])
def test_controller_version_3(suffix):
    controller = fl.load_controller(FIXTURES / f"controller-v3.{suffix}")
    assert controller.tracked == ("level",) == (controller.report.set_points[0].name,)
    assert_array_equal(controller.limits, [[-np.inf], [3], [0.5]])
    steps = [controller.step(y, reference=r)[0] for y, r in ((10, 10.1), (9, 500), (None, None))]
    assert_allclose(steps, STEPS_3, rtol=1e-12)


def test_controller_version_4():
    controller = fl.load_controller(FIXTURES / "controller-v4.json")
    assert (controller.disturbances, controller.report.delay) == (("T_ext",), 1)
    given = (0.1, 0.2, 1), (0.1, None, -2), (None, None, None)
    steps = [controller.step(y, reference=r, d=d)[0] for y, r, d in given]
    assert_allclose(steps, STEPS_4, rtol=1e-12)


def test_controller_version_5():
    controller = fl.load_controller(FIXTURES / "controller-v5.json")
    readings = 22.0, 22.01, -127.0, 40.0, 22.02
    heat, cool = np.transpose([controller.step(y, reference=25) for y in readings])
    assert_allclose([heat, cool], [STEPS_5, [0] * 5], rtol=1e-9)
    assert controller.report.settling_band == 0.05 and controller.report.loads[1].name == "cool"


def test_a_stored_controller_keeps_its_start_and_version_when_it_is_saved_again(tmp_path):
    fl.load_controller(FIXTURES / "controller-v3.json").save(path := tmp_path / "c.json")
    assert json.loads(path.read_text())["version"] == 3
    assert_allclose((again := fl.load_controller(path)).step(10, reference=10.1), STEPS_3[0])
    assert "settles to 2%" in str(again.report)


@pytest.mark.parametrize(
    ("options", "version"), [({}, 3), ({"gate": True}, 5), ({"track": True}, 5)]
)
def test_a_controller_that_an_older_reader_would_run_wrongly_is_version_5(
    example, tmp_path, options, version
):
    controller = fl.design(fl.simulate(example, 200, 10), 1, 1, report=False, **options)
    controller.save(path := tmp_path / "c.json")
    assert json.loads(path.read_text())["version"] == version


def test_study_version_1(example):
    stored = fl.load_study(FIXTURES / "study-v1.npz")
    assert_allclose(
        stored.errors["lqr_gain"], fl.study(example, **STUDY).errors["lqr_gain"], rtol=1e-8
    )
    assert len(stored.failures) == 3
    assert stored.versions["fastlqg"] == "0.1.0"


def test_study_and_its_checkpoint_version_2(example, tmp_path, monkeypatch):
    experiment = fl.Experiment(feedback=[[0.1, 0.2]], hold=2, state_noise=0.01, record="states")
    given = {"methods": {"ls": "identify", "ours": "robust"}, "experiment": experiment}
    stored = fl.load_study(FIXTURES / "study-v2.npz")
    fresh = fl.study(example, 5, 1, 200, 4, 3, **given)
    assert stored.methods == ("ls", "ours")
    # That release took the held excitation for none, and refused what least squares can fit.
    assert stored.failed["ls_gain"] == 3 and not fresh.failures
    limit = fl.model.excess_cost_limit(example, 5, 1, 200, 4, experiment=experiment)
    assert_allclose(stored.excess_cost_limit, limit)
    monkeypatch.setattr(sweep, "_run_repeats", pytest.fail)
    path = shutil.copy(FIXTURES / "checkpoint-study-v2.npz", tmp_path)
    assert str(fl.study(example, 5, 1, 200, 4, 3, **given, checkpoint=path)) == str(stored)


def swept(**more):
    def plant(noise):
        return fl.Plant([[0.9, 0.2], [0, 0.7]], [0, 1], [1, 0], noise, 1)

    given = {"vary": {"noise": [0.5, 2]}, "S": [0.1, 0], "methods": ["identify", "least_squares"]}
    return fl.study(plant, 5, 1, [1, 200], 4, 3, **given, **more)


def test_study_and_its_checkpoint_version_3(tmp_path, monkeypatch):
    stored, fresh = fl.load_study(FIXTURES / "study-v3.npz"), swept()
    assert stored.vary == {"noise": [0.5, 2]} and stored.failures[-1].point == {"noise": 2}
    assert_allclose(stored.errors["identify_gain"], fresh.errors["identify_gain"], rtol=1e-8)
    assert_allclose(stored.limits["output"], fresh.limits["output"])
    monkeypatch.setattr(sweep, "_run_repeats", pytest.fail)
    path = shutil.copy(FIXTURES / "checkpoint-study-v3.npz", tmp_path)
    assert str(swept(checkpoint=path)) == str(stored)


def own_data(plant, N, T, rng):
    return fl.simulate(plant, N, T, 0.01, seed=rng.integers(2**63))


def test_study_version_4_is_written_only_where_version_3_would_be_misread(example, tmp_path):
    stored, given = fl.load_study(FIXTURES / "study-v4.npz"), {"methods": {"ls": "identify"}}
    assert stored.settings["data"].startswith("own_data") and np.isnan(stored.excess_cost_limit)
    for data, version in ((None, 3), (own_data, 4)):
        fresh = fl.study(example, 5, 1, 200, 4, 3, data=data, **given)
        fresh.save(tmp_path / "s.npz")
        assert json.loads(np.load(tmp_path / "s.npz")["header"].item())["version"] == version
    assert_allclose(stored.errors["ls_gain"], fresh.errors["ls_gain"], rtol=1e-8)


def long_runs(**more):
    experiment = fl.Experiment(record="states", noise="student-t", degrees=3)
    given = {"methods": ["identify", "least_squares"], "experiment": experiment}
    return fl.study(fl.plants.laplacian(), 5, 1, 1, [2, 50, 180], 27, **given, **more)


def test_a_checkpoint_from_before_version_4_redoes_the_runs_that_were_cleaned(
    tmp_path, monkeypatch
):
    path, fresh = shutil.copy(FIXTURES / "checkpoint-long-v3.npz", tmp_path), long_runs()
    assert not np.allclose(np.load(path)["values"][0, 0, 2], fresh.errors["identify_gain"][0, 2])
    horizons, run = [], sweep._run_repeats
    monkeypatch.setattr(
        sweep, "_run_repeats", lambda *task: horizons.append(task[0].T) or run(*task)
    )
    resumed = long_runs(checkpoint=path)
    assert horizons == [180] and resumed.failures == fresh.failures
    for name, values in fresh.errors.items():
        assert_allclose(resumed.errors[name], values, rtol=1e-7)


def test_checkpoint_version_4(tmp_path, monkeypatch):
    path, fresh = shutil.copy(FIXTURES / "checkpoint-study-v4.npz", tmp_path), long_runs()
    monkeypatch.setattr(sweep, "_run_repeats", pytest.fail)
    assert str(long_runs(checkpoint=path)) == str(fresh)


def test_checkpoints_version_1(example, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "_run_repeats", pytest.fail)
    monkeypatch.setattr(summaries, "_roll_out", pytest.fail)
    path = shutil.copy(FIXTURES / "checkpoint-study-v1.npz", tmp_path)
    resumed = fl.study(example, **STUDY, checkpoint=path).errors["lqr_gain"]
    assert_array_equal(resumed, fl.load_study(FIXTURES / "study-v1.npz").errors["lqr_gain"])
    path = shutil.copy(FIXTURES / "checkpoint-summary-v1.npz", tmp_path)
    resumed = fl.simulate_summary(example, 200, 4, checkpoint=path).factor
    assert_array_equal(resumed, fl.load_summary(FIXTURES / "summary-v1.npz").factor)


def test_checkpoint_version_2(example, tmp_path, monkeypatch):
    expected = fl.simulate_summary(example, 200, 4).factor
    monkeypatch.setattr(summaries, "_roll_out", pytest.fail)
    path = shutil.copy(FIXTURES / "checkpoint-summary-v2.npz", tmp_path)
    resumed = fl.simulate_summary(example, 200, 4, precision="mixed", checkpoint=path)
    assert resumed.precision == "mixed"
    assert_allclose(resumed.factor, expected, atol=1e-4)


@pytest.mark.parametrize("name", LOADERS)
@pytest.mark.parametrize("share", [0, 0.02, 0.5])
def test_a_truncated_file_is_named(tmp_path, name, share):
    content = (FIXTURES / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(fl.FileFormatError, match="truncated"):
        LOADERS[name](tmp_path / name)


def test_other_kinds_and_newer_versions_are_named(tmp_path):
    with pytest.raises(fl.FileFormatError, match=r"holds a fastlqg\.study, not a fastlqg\.summary"):
        fl.load_summary(FIXTURES / "study-v1.npz")
    with pytest.raises(fl.FileFormatError, match="load_summary"):
        fl.load(FIXTURES / "summary-v1.npz")
    newer = json.loads((FIXTURES / "controller-v1.json").read_text()) | {"version": 6}
    (tmp_path / "c.json").write_text(json.dumps(newer))
    with pytest.raises(fl.FileFormatError, match="Upgrade"):
        fl.load_controller(tmp_path / "c.json")


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("read", [fl.load, fl.load_summary, fl.load_controller, fl.load_study])
def test_nothing_is_unpickled(tmp_path, read):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.savez(tmp_path / "a.npz", header=trap, u=trap, x=trap)
    with pytest.raises(fl.FileFormatError):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    summary = fl.load_summary(FIXTURES / "summary-v1.npz")
    summary.save(tmp_path / "s")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        (summary + summary).save(tmp_path / "s")
    assert os.listdir(tmp_path) == ["s"]
    assert fl.load_summary(tmp_path / "s").N == 200


def test_a_stored_controller_names_its_kind_and_is_held_to_it(designs, tmp_path):
    path = tmp_path / "c.json"
    designs["regulator"].save(path)
    assert (fields := json.loads(path.read_text()))["kind"] == "regulator"
    designs["all"].save(path)
    fields = json.loads(path.read_text())
    assert fields["kind"].endswith("tracking")
    assert fields["parts"] == ["fitted", "limits", "starts_cold"]
    for changed, message in [
        (fields | {"kind": "predictive"}, "kind 'predictive'.*Upgrade"),
        (fields | {"parts": ["feedforward"]}, "Upgrade"),
        ({key: value for key, value in fields.items() if key != "u_min"}, "u_min"),
    ]:
        path.write_text(json.dumps(changed))
        with pytest.raises(fl.FileFormatError, match=message):
            fl.load_controller(path)


def released(name):
    return pickle.loads((FIXTURES / f"{name}-0.3.0.pickle").read_bytes())


def test_pickled_controllers_of_release_0_3_go_on_as_they_did():
    for controller, inputs, report in released("controllers").values():
        first = controller.step(np.full(controller.p, 0.5))
        controller.reset(y=np.ones(controller.p))
        assert_allclose([first, controller.step(np.ones(controller.p))], inputs, rtol=1e-9)
        added = {"peak_outputs": None, "loads": [], "settling_band": 0.02}
        assert json.loads(controller.report.to_json()) == json.loads(report) | added
        assert str(controller.report) and str(controller.fitted)


def test_a_controller_pickled_after_a_bumpless_start_goes_on_as_it_did():
    controller, following = released("started")
    assert_allclose(controller.step([0.1]), following, rtol=1e-9)
    controller.reset(y=[0.3])
    controller.step([0.2])
    assert_allclose(controller.step([0.1]), following, rtol=1e-9)


def test_other_pickles_of_release_0_3(example):
    result, text = released("study")
    # That release printed a share without its interval, and had another first line.
    now = re.sub(r"% \[.*?\]", "%", str(result))
    assert now.partition("\n")[2].split() == text.partition("\n")[2].split()
    assert result.at(q=2).failures
    given = released("objects")
    fresh = fl.simulate(given["plant"], 20, 3)
    assert_allclose(given["data"].x, fresh.x)
    assert_allclose(fl.lqr_gain(given["summary"], 1, 1), fl.lqr_gain(fresh, 1, 1))
    assert fl.summarize(given["log"]).T == 4 and given["experiment"].hold == 2
    for name in ("history", "static"):
        assert np.isfinite(fl.rollout(example, given[name], 2, 3).u).all()
