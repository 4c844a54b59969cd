"""Every asv benchmark still runs, at a small size. Nothing here looks at a time."""

import itertools
import json
import sys

import numba
import numpy as np
import pytest
from systems import run_python
from threadpoolctl import threadpool_limits

import fastlqg as fl
from benchmarks import (
    dashboard,
    learned_tables,
    plants_table,
    rig_tables,
    subspace_peers,
    table_plants,
)
from benchmarks.suites import accuracy, scaling, slow_paths, start, studies

SUITES = [
    scaling.InN,
    scaling.InT,
    scaling.InPlantSize,
    scaling.InThreads,
    scaling.Toeplitz,
    scaling.SlowPaths,
    scaling.LearnedState,
    studies.InN,
    studies.InT,
    studies.InRepeats,
    studies.InPlantSize,
]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    for module in (scaling, accuracy, slow_paths, studies):
        monkeypatch.setattr(module, "SMOKE", True)
    threads = numba.get_num_threads()
    with threadpool_limits():
        yield
    numba.set_num_threads(threads)


@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.slow
def test_scaling_suites(suite):
    ran = 0
    # At the small size, the values along an axis all give the same work.
    first = (
        suite.params[0][:1]
        if len(suite.params) > 1 and suite is not scaling.InPlantSize
        else suite.params[0]
    )
    for values in itertools.product(first, *suite.params[1:]):
        benchmark = suite()
        try:
            benchmark.setup(*values)
        except NotImplementedError:
            continue
        benchmark.time_job(*values)
        benchmark.peakmem_job(*values)
        getattr(benchmark, "teardown", lambda *_: None)(*values)
        ran += 1
    assert ran >= len(suite.params[-1])


def test_tracked_accuracy():
    for values in itertools.product(*accuracy.Accuracy.params):
        assert 0 < accuracy.Accuracy().track_error(*values) < 1
    assert accuracy.track_unstable_plant_against_qr() < 1e-5


@pytest.mark.parametrize("name", [name for name in vars(start.Start) if name.startswith("timeraw")])
@pytest.mark.slow
def test_start_suite(name):
    code = getattr(start.Start(), name)()
    assert run_python(code if isinstance(code, str) else "\n".join(code[::-1])).stdout == ""


def test_plants_table(example, tmp_path, monkeypatch, capsys):
    fields = {key: getattr(example, key).tolist() for key in "ABC"} | {"Q": 5, "R": 1}
    (tmp_path / "example.json").write_text(json.dumps(fields))
    monkeypatch.setattr(
        sys, "argv", ["", str(tmp_path / "example.json"), "--N", "500", "--windows", "2"]
    )
    plants_table.main()
    cells = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    assert cells[0] == "example"
    assert np.all([0 < float(cell.split()[0]) < 0.01 for cell in cells[2:]])


@pytest.mark.slow
def test_learned_tables(example, tmp_path, monkeypatch, capsys):
    run = fl.simulate(example, 1, 6000)
    optimal = fl.model.design(example, 1, 1)
    exact = subspace_peers.Model(
        example.A, example.B, example.C, np.zeros((1, 1)), optimal.predictor_gain
    )
    monkeypatch.setattr(
        subspace_peers, "installed", lambda: {"exact": lambda u, y, pairs: {pairs[0]: exact}}
    )
    monkeypatch.setattr(table_plants, "NOISE", 1.0)
    learned_tables.main(["plants", "example", "--seeds", "1"])
    ours = capsys.readouterr().out.splitlines()[2].split(" | ")[2]
    assert 0 < float(ours.split()[0]) < 0.01
    scale = run.y.std()  # the table standardises each channel
    exact = exact._replace(B=exact.B * run.u.std(), C=exact.C / scale, L=exact.L * scale)
    np.savez(tmp_path / "log.npz", a=run.u[0], b=run.y[0, :-1])
    learned_tables.main(["logs", "--log", str(tmp_path / "log.npz"), "a", "b"])
    assert float(capsys.readouterr().out.split()[-2]) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_dashboard_fits_exponents_and_stands_alone(tmp_path):
    sizes, jobs = ["1000", "10000", "100000", "1000000"], ["'simulate'", "'NumPy simulate'"]
    times = [factor * int(N) ** power for N in sizes for factor, power in ((1e-7, 1), (1e-9, 1.5))]
    for date, scale in ((2, 1), (1, 7)):
        results = {"scaling.InN.time_job": [[None, *(scale * t for t in times[1:])], [sizes, jobs]]}
        results["scaling.SlowPaths.time_job"] = [[0.25 * scale], [["'<b>log</b>'"]]]
        square = [1e-9 * int(N) ** power for N in sizes for power in (2, 0.5)]
        results["studies.InRepeats.time_job"] = [square, [sizes, ["'robust'", "'NumPy identify'"]]]
        fields = {"commit_hash": str(date) * 8, "date": date, "params": {"cpu": "<i>"}}
        path = tmp_path / "results" / "machine" / f"{date}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            json.dumps(fields | {"result_columns": ["result", "params"], "results": results})
        )
    (tmp_path / "html").mkdir()
    (tmp_path / "html" / "index.html").write_text("<html><body></body></html>")
    for _ in range(2):
        dashboard.main([str(tmp_path), "--picture", str(tmp_path / "main.png")])
    page = (tmp_path / "html" / "scaling.html").read_text()
    assert "fastlqg: 1.00" in page and "NumPy: 1.50" in page and "250 ms" in page
    assert "fastlqg: 2.00" in page and "NumPy: 0.50" in page
    assert "<script" not in page and "src=" not in page and "<b>" not in page and "<i>" not in page
    assert (tmp_path / "html" / "index.html").read_text().count("scaling.html") == 1
    assert (tmp_path / "main.png").stat().st_size > 1000


def test_rig_tables():
    assert np.all(np.abs(rig_tables.excess_costs("example", 200, True, 1)) < 0.01)
    tank = rig_tables.quadruple_tank()
    assert np.linalg.det(tank.C @ np.linalg.solve(np.eye(4) - tank.A, tank.B)) < 0
    assert rig_tables.tank_trial(tank, rig_tables.pi_loops(0.3, 100, crossed=True))[0] < 0.05
