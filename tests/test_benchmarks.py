"""Every asv benchmark still runs, at a small size. Nothing here looks at a time."""

import itertools
import json
import sys

import numba
import numpy as np
import pytest
from systems import run_python

from benchmarks import plants_table
from benchmarks.suites import accuracy, scaling, start

SUITES = [scaling.InN, scaling.InT, scaling.InPlantSize, scaling.InThreads, scaling.Toeplitz]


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
