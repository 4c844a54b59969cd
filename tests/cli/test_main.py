import json
import shlex
import sys

import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import fastlqg as fl
from fastlqg.cli.main import _COMMANDS, build_parser, main

PNG = b"\x89PNG"


def test_demo(run):
    out = run("demo --N 2e4").out
    assert "[0.2412 0.7875]" in out and "67.44588" in out
    assert float(out.split()[-1]) == pytest.approx(67.44588, rel=1e-4)


@pytest.mark.parametrize("name", _COMMANDS)
def test_help_has_an_example_that_parses(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    example = capsys.readouterr().out.split("example:\n")[1].replace("\\\n", "")
    assert build_parser().parse_args(shlex.split(example)[1:]).command is _COMMANDS[name].run


@pytest.mark.parametrize("file", ["d.npz", "d.mat", "d.csv"])
def test_simulate_then_design(run, example, file):
    run(f"simulate --N 400 --T 20 --seed 2 --out {file}")
    report = json.loads(run(f"design {file} --Q 5 --R 1 --method paper --json").out)
    assert_allclose(
        report["K"], fl.lqr_gain(fl.simulate(example, 400, 20, seed=2), 5, 1), atol=1e-9
    )


@pytest.mark.parametrize("weight", ["2,3", "'2 0; 0 3'", "[[2,0],[0,3]]", "'[2 3]'"])
def test_design_from_summaries_with_a_weight_matrix(run, example, weight):
    parts = [fl.simulate_summary(example, 300, 10, seed) for seed in (0, 1)]
    for k, part in enumerate(parts):
        part.save(f"{k}.npz")
    run(f"design 0.npz 1.npz --Q {weight} --out c.mat --plot c.svg")
    assert_allclose(fl.load_controller("c.mat").K, fl.design(sum(parts), [2, 3], 1).K)


def test_an_untrusted_design_says_so_at_every_stage(run, tmp_path):
    run("simulate --N 100 --T 10 --Sigma-u 1e-8 --out d.npz")
    assert "NOT TO BE TRUSTED" in run("design d.npz --out c.json").out
    assert "Weak excitation" in run("design d.npz --strict --json", 3).err
    assert "Weak excitation" in run("export c.json").err
    assert "not to be trusted" in (tmp_path / "c.h").read_text()


@pytest.mark.parametrize("file", ["p.json", "p.mat"])
def test_study_of_a_plant_from_a_file(run, mimo, tmp_path, file):
    fields = {key: getattr(mimo, key).tolist() for key in "ABC"} | {
        "Q": [1, 2, 3],
        "R": 4,
        "dt": 0.1,
    }
    (tmp_path / "p.json").write_text(json.dumps(fields))
    savemat("p.mat", fields)
    done = run(
        f"study --plant {file} --Qw 0.5 --N 1e3:1e4 --T 5 8 --repeats 2 "
        "--errors lqr_gain -o r --csv r.csv --plot r.png"
    )
    assert "no Rv; using 0.01" in done.err and "'rollout'" in done.out
    expected = fl.study(
        fl.Plant(mimo.A, mimo.B, mimo.C, 0.5, 0.01),
        [1, 2, 3],
        4,
        [1e3, 1e4],
        [5, 8],
        2,
        errors=["lqr_gain"],
    )
    assert_allclose(fl.load_study("r").errors["lqr_gain"], expected.errors["lqr_gain"])


def test_reproduce(run, tmp_path):
    assert "identify_gain" in run("reproduce --N 1e3:1e4 --repeats 3 --out figures --bounds").out
    for name in ("figure1.png", "methods.png"):
        assert (tmp_path / "figures" / name).read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("design nothing.csv", "nothing.csv: No such file"),
        ("design .", "is a folder"),
        ("design d.npz --Q 1,2,3", "Q must be"),
        ("design d.npz --u volts", "no channel 'volts'"),
        ("design d.npz --out d.npz", "overwrite"),
        ("design d.npz --out no/c.json", "folder"),
        ("design d.npz --plot fit.doc", "must end in"),
        ("export d.npz", "fastlqg controller"),
        ("study --plant d.npz", "lacks A, B, C"),
        ("study --checkpoint d.npz", "fastlqg checkpoint"),
        ("simulate --N 1e12 --out big.npz", "limit"),
    ],
)
def test_an_error_is_one_line(run, tmp_path, command, message):
    run("simulate --N 50 --T 5 --out d.npz")
    before = (tmp_path / "d.npz").read_bytes()
    (line,) = run(command, 1).err.splitlines()
    assert line.startswith("fastlqg: error: ") and message in line
    assert (tmp_path / "d.npz").read_bytes() == before


def test_design_from_inputs_and_outputs(run, example, tmp_path):
    run("simulate --N 1 --T 3000 --out log.csv")
    assert "taken as the state x" in run("design log.csv --u u1 --y y1").out
    flags = "--u u1 --y y1 --no-x --Q auto --R auto --decimate auto"
    out = run(f"design log.csv {flags} --plot p.png --out c.json --strict").out
    assert "learned design: ok" in out and "runners-up" in out and "not decimated" in out
    assert (tmp_path / "p.png").read_bytes().startswith(PNG)
    assert json.loads((tmp_path / "c.json").read_text())["options"]["Q"] == "auto"
    report = json.loads(run("design log.csv --u u1 --x x2 --y y1 --order 2 --json").out)
    assert (report["learned"]["order"], report["weighed"]) == (2, ["x2"])


def test_wildcards_are_expanded_on_windows(tmp_path, monkeypatch, capsys):
    (folder := tmp_path / "rig [2]").mkdir()
    for name in ("b.csv", "A.csv", "c.txt"):
        (folder / name).write_text("u,y\n" + "".join(f"{k % 3},{k % 5}\n" for k in range(30)))
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", "rig [2]/*.csv"]) == 1
    monkeypatch.setattr(sys, "platform", "win32")
    assert main(["inspect", "rig [2]/*.csv"]) == 0
    assert 'design "rig [2]/A.csv" "rig [2]/b.csv" --' in capsys.readouterr().out
    assert main(["inspect", "*.dat"]) == 1
    assert "*.dat: No such file" in capsys.readouterr().err
