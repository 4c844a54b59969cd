"""Every asv benchmark still runs, at a small size. Nothing here looks at a time."""

import itertools
import json
import sys

import numba
import numpy as np
import pytest
from systems import run_python

import fastlqg as fl
from benchmarks import learned_tables, plants_table, subspace_peers
from benchmarks.suites import accuracy, scaling, start

SUITES = [
    scaling.InN,
    scaling.InT,
    scaling.InPlantSize,
    scaling.InThreads,
    scaling.Toeplitz,
    scaling.LearnedState,
]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    for module in (scaling, accuracy):
        monkeypatch.setattr(module, "SMOKE", True)
    threads = numba.get_num_threads()
    yield
    numba.set_num_threads(threads)


@pytest.mark.parametrize("suite", SUITES)
def test_scaling_suites(suite):
    ran = 0
    for values in itertools.product(*suite.params):
        benchmark = suite()
        try:
            benchmark.setup(*values)
        except NotImplementedError:
            continue
        benchmark.time_job(*values)
        benchmark.peakmem_job(*values)
        ran += 1
    assert ran >= len(suite.params[1])


def test_tracked_accuracy():
    for values in itertools.product(*accuracy.Accuracy.params):
        assert 0 < accuracy.Accuracy().track_error(*values) < 1
    assert accuracy.track_unstable_plant_against_qr() < 1e-5


@pytest.mark.parametrize("name", [name for name in vars(start.Start) if name.startswith("timeraw")])
def test_start_suite(name):
    code = getattr(start.Start(), name)()
    assert run_python(code if isinstance(code, str) else "\n".join(code[::-1])).stdout == ""


def test_plants_table(example, tmp_path, monkeypatch, capsys):
    fields = {key: getattr(example, key).tolist() for key in "ABC"} | {"Q": 5, "R": 1}
    (tmp_path / "example.json").write_text(json.dumps(fields))
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "--N", "500", "--windows", "2"])
    plants_table.main()
    cells = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    assert cells[0] == "example"
    assert np.all([0 < float(cell.split()[0]) < 0.01 for cell in cells[2:]])


def test_learned_tables(example, tmp_path, monkeypatch, capsys):
    run = fl.simulate(example, 1, 6000)
    optimal = fl.model.design(example, 1, 1)
    exact = subspace_peers.Model(
        example.A, example.B, example.C, np.zeros((1, 1)), optimal.predictor_gain
    )
    monkeypatch.setattr(
        subspace_peers, "installed", lambda: {"exact": lambda u, y, pairs: {pairs[0]: exact}}
    )
    (tmp_path / "p.json").write_text(json.dumps({k: getattr(example, k).tolist() for k in "ABC"}))
    monkeypatch.setattr(learned_tables, "NOISE", 1.0)
    learned_tables.main(["plants", str(tmp_path / "p.json"), "--seeds", "1"])
    ours = capsys.readouterr().out.splitlines()[2].split(" | ")[2]
    assert 0 < float(ours.split()[0]) < 0.01
    scale = run.y.std()  # the table standardises each channel
    exact = exact._replace(B=exact.B * run.u.std(), C=exact.C / scale, L=exact.L * scale)
    np.savez(tmp_path / "log.npz", a=run.u[0], b=run.y[0, :-1])
    learned_tables.main(["logs", "--log", str(tmp_path / "log.npz"), "a", "b"])
    assert float(capsys.readouterr().out.split()[-2]) == pytest.approx(1, abs=0.03)
