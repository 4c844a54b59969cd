"""Every repeat runs a user's function as the caller has it, on workers and after a checkpoint."""

import functools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastlqg as fl
from fastlqg.studies import cores, sweep

PLANT = fl.plants.example()
OPTIMAL = fl.model.lqr_gain(PLANT, 1, 1)
TOP = """import os, time
GAIN = 1.0
def wait():
    open(f"{{{folder!r}}}/{{os.getpid()}}.pid", "w").close()
    time.sleep(0.05 * (len([one for one in os.listdir({folder!r}) if one.endswith(".pid")]) < 2))
"""


def errors(function, repeats=3, **more):
    return fl.study(PLANT, 1, 1, 20, 5, repeats, methods={"m": function}, **more).errors["m_gain"]


@pytest.fixture
def shared(monkeypatch):
    monkeypatch.setattr(cores, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(cores, "available_threads", lambda: 2)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_workers_follow_a_changed_global_an_edit_and_a_reload(own_module, shared, tmp_path):
    def assert_runs(function, K):
        assert_allclose(errors(function, 400), np.linalg.norm(K - OPTIMAL))
        assert len([path.unlink() for path in tmp_path.glob("*.pid")]) == 2

    top = TOP.format(folder=str(tmp_path))
    mine = own_module(top, "wait(); return [[0.1 * GAIN, 0.3]]")
    mine.GAIN = 0.0
    assert_runs(mine.estimate, [[0, 0.3]])
    before, path = mine.estimate, Path(mine.__file__)
    path.write_text(path.read_text().replace("0.3", "0.7"))  # edited, and not yet reloaded
    assert_runs(before, [[0, 0.3]])
    assert_runs(own_module(top, "wait(); return [[0.1 * GAIN, 0.5]]").estimate, [[0.1, 0.5]])


def test_a_function_with_state_of_its_own_sees_every_repeat(shared):
    seen = []
    errors(lambda data, Q, R: seen.append(os.getpid()) or OPTIMAL, 50)
    assert seen == [os.getpid()] * 50


def closure(scale):
    return lambda data, Q, R: scale * OPTIMAL


def default(scale):
    return lambda data, Q, R, scale=scale: scale * OPTIMAL


class Instance:
    def __init__(self, scale):
        self.options = {"scale": np.full(1, scale)}

    def __call__(self, data, Q, R):
        return self.options["scale"] * OPTIMAL


def method(scale):
    return Instance(scale).__call__


def constant(scale):
    return eval(f"lambda data, Q, R: {scale} * OPTIMAL")


def helper_s_global(scale):
    names = {"SCALE": scale, "OPTIMAL": OPTIMAL}
    exec("def gain(): return SCALE * OPTIMAL\ndef f(data, Q, R): return gain()", names)
    return names["f"]


def partial_s_array(scale):
    scales = np.ones(5000)
    scales[2500] = scale
    return functools.partial(lambda data, Q, R, by: by[2500] * OPTIMAL, by=scales)


def on_other_data_only(scale):
    return lambda data, Q, R: OPTIMAL * (scale if data.N > 1000 else 1)


@pytest.mark.parametrize(
    "make",
    [
        closure,
        default,
        Instance,
        method,
        constant,
        helper_s_global,
        partial_s_array,
        on_other_data_only,
    ],
)
def test_a_checkpoint_takes_the_same_function_and_refuses_a_changed_one(
    make, tmp_path, monkeypatch
):
    first = errors(make(0.9), checkpoint=(path := tmp_path / "c"))
    before = path.read_bytes()
    monkeypatch.setattr(sweep, "_run_repeats", pytest.fail)
    with pytest.raises(fl.InputError, match=r"other settings \(methods\)"):
        errors(make(0.2), checkpoint=path)
    assert path.read_bytes() == before
    assert_array_equal(errors(make(0.9), checkpoint=path), first)


def test_a_stored_repeat_shows_what_no_digest_can_see(tmp_path):
    name = str(tmp_path / "scale")

    def from_a_file(data, Q, R):
        return np.loadtxt(name) * OPTIMAL

    Path(name).write_text("0.9")
    errors(from_a_file, checkpoint=tmp_path / "c")
    Path(name).write_text("0.8")
    with pytest.raises(fl.InputError, match="another answer at N = 20, T = 5"):
        errors(from_a_file, checkpoint=tmp_path / "c")


def test_a_function_that_draws_its_own_numbers_resumes(tmp_path):
    def noisy(data, Q, R):
        return np.random.default_rng().uniform() * OPTIMAL

    assert_array_equal(*(errors(noisy, checkpoint=tmp_path / "c") for _ in range(2)))


def released(data, Q, R):
    return float(os.environ["OWN_GAIN"]) * fl.design(data, Q, R, report=False).K


def test_a_released_checkpoint_resumes_unless_its_function_has_changed(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).parent / "fixtures" / "checkpoint-own-v2.npz", tmp_path)
    assert 0 < np.load(path)["done"].sum() < 6
    monkeypatch.setenv("OWN_GAIN", "0.5")
    with pytest.raises(fl.InputError, match="another answer"):
        errors(released, 6, checkpoint=path)
    monkeypatch.setenv("OWN_GAIN", "0.9")
    assert_allclose(errors(released, 6, checkpoint=path), errors(released, 6), rtol=1e-9)
