import io
import os
import random
import subprocess
import sys
import threading
import zipfile

import control
import matio
import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from rig_files import DT, FRAME, TEXTS, TIME, WRITERS, U, Y, dspace, timeseries, workbook
from scipy.io import savemat

import fastlqg as fl
from fastlqg.rig.io import tables, text
from fastlqg.rig.io.load import open_source
from fastlqg.rig.io.suggest import suggest
from tests.rig.io.test_text import VARIANTS

CLEAN = fl.Trajectories.from_logs([(U, None, Y)])


def assert_clean(data, dt=DT):
    assert_allclose(data.u, CLEAN.u, atol=1e-12)
    assert_allclose(data.y, CLEAN.y, atol=1e-12)
    assert data.dt == pytest.approx(dt, rel=1e-4)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_named_channels(tmp_path, name):
    WRITERS[name](tmp_path / name)
    data = fl.load(tmp_path / name, u="Valve", y="Level")
    assert_clean(data)
    assert "Valve" in data.names.u[0] and data.dt_origin.startswith("from ")
    assert_clean(fl.load(io.BytesIO((tmp_path / name).read_bytes()), u="valve", y="level"))
    found = suggest(open_source(tmp_path / name))
    assert [len(found.inputs), len(found.outputs)] == [1, 1]
    assert "Valve" in found.inputs[0].name and "Level" in found.outputs[0].name


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        lambda frame: polars.from_pandas(frame).lazy(),
        pyarrow.table,
        pyarrow.RecordBatch.from_pandas,
        lambda frame: frame.to_records(index=False),
        lambda frame: {name: frame[name].to_numpy() for name in frame},
    ],
)
def test_tables_in_memory(convert):
    times = pd.Timestamp("2025-03-04") + pd.to_timedelta(TIME, "s")
    frame = FRAME.assign(t=times, note="fine")
    assert_clean(fl.load(convert(frame), u="Valve", y="Level"))
    assert fl.load(convert(frame.drop(index=200)), u="Valve", y="Level").N == CLEAN.N - 21


def test_sheets(tmp_path):
    path = tmp_path / "log.xlsx"
    workbook(path)
    assert_clean(fl.load(path, u=1, y=2))
    assert "'Run 1' was read" in fl.load(path, u=1, y=2).notes[0]
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * FRAME).to_excel(book, sheet_name="Run 2", index=False)
    with pytest.raises(fl.FileFormatError, match=r"'Run 1', 'Run 2'\. Choose one with sheet="):
        fl.load(path, u="Valve", y="Level")
    assert_clean(fl.load(path, u="Valve", y="Level", sheet=1))
    assert fl.load(path, u="Valve", y="Level", sheet="run 2").dt == 2 * DT
    with pytest.raises(fl.FileFormatError, match="'Settings', 'Run 1', 'Run 2'"):
        fl.load(path, u="Valve", y="Level", sheet="Run 3")


def test_numbers_typed_as_text_keep_their_own_decimal_mark(tmp_path):
    typed = FRAME.assign(Valve=[str(u).replace(".", ",") for u in U], Count="4.366")
    typed.to_excel(path := tmp_path / "log.xlsx", index=False)
    assert_clean(fl.load(path, u="Valve", y="Level"))
    with pytest.raises(fl.FileFormatError, match="thousands separator"):
        fl.load(path, u="Valve", y="Count")
    assert fl.load(path, u="Valve", y="Count", decimal=",").y[0, 0, 0] == 4366


def test_a_damaged_matlab_element_does_not_reach_scipy(tmp_path):
    savemat(path := tmp_path / "log.mat", {"u": U, "y": Y})
    content = bytearray(path.read_bytes())
    content[content.index(U.tobytes()) - 8] = 200
    path.write_bytes(content)
    with pytest.raises(fl.FileFormatError, match="no element starts"):
        fl.load(path)


def test_a_workbook_past_a_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    row = '<table:table-row table:number-rows-repeated="900000">'
    row += '<table:table-cell table:number-columns-repeated="900">1'
    with zipfile.ZipFile(tmp_path / "far.ods", "w") as archive:
        archive.writestr("content.xml", f'<table:table table:name="a">{row}')
    for name in ("far.xlsx", "far.ods"):
        with pytest.raises(fl.LimitError, match="cells, past the limit"):
            fl.load(tmp_path / name)
    monkeypatch.setattr(tables, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(fl.LimitError, match="unpacks to"):
        fl.load(tmp_path / "far.xlsx")


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in TEXTS])
def test_a_damaged_file_gets_one_line(run, tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    whole = path.read_bytes()
    for share in (0.002, 0.3, 0.8)[: 1 if name.endswith("tdms") else 3]:  # that reads on
        path.write_bytes(whole[: int(share * len(whole)) + 5])
        (line,) = run(f"design '{name}' --u Valve --y Level", 1).err.splitlines()
        assert "truncated" in line


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "version https://example.invalid/spec/v1\noid sha256:ab12\nsize 4711\n",
            "Git LFS pointer",
        ),
        ("/annex/objects/SHA256E-s1--ab.csv\n", "git-annex pointer"),
        ("\n<!DOCTYPE html>\n<p>1,2</p>", "web page"),
        (TEXTS["full.lvm"][:90], "truncated"),
        (TEXTS["full.lvm"][:400].rpartition("\t")[0], "truncated"),
    ],
)
def test_what_is_no_log_is_named(tmp_path, content, message):
    (tmp_path / "log.csv").write_text(content)
    with pytest.raises(fl.FileFormatError, match=message):
        fl.load(tmp_path / "log.csv", u="Valve", y="Level")


@pytest.mark.parametrize(
    ("extra", "module"),
    [
        ("excel", "python_calamine"),
        ("tdms", "nptdms"),
        ("parquet", "pyarrow.parquet"),
        ("matlab", "matio"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, extra, module):
    name = {"excel": "log.xlsx", "matlab": "table v7.mat"}.get(extra, f"log.{extra}")
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(
        (ImportError, fl.FastLQGError), match=f"'{extra}' extra.*pip install [\\w-]+"
    ):
        fl.load(tmp_path / name, u="Valve", y="Level")


def test_matlab_places_still_choose_and_clocks_must_agree(tmp_path):
    dspace(path := tmp_path / "log.mat")
    assert_clean(fl.load(path, u="run.Y(1).Data", y="run.Y(2).Data"))
    assert_allclose(fl.read_variables(path)["run.Y(2).Data"], [Y])
    savemat(path, {"rec": np.array([TIME, U, Y])})
    assert_clean(fl.load(path, u=1, y=2, time=0, axes="channel,time"))
    matio.save_to_mat(str(path), {"a": timeseries(U), "b": timeseries(Y, 2 * DT)})
    with pytest.raises(fl.InputError, match="not sampled at the same times"):
        fl.load(path, u="a", y="b")


def test_a_reboot_and_a_garbled_line_break_a_capture(tmp_path):
    lines = [f"Valve:{u} Level:{y}\n" for u, y in zip(U, Y, strict=True)]
    lines[100], lines[200] = "Val~e:0.Lev3\n", "boot\nready\n"
    (tmp_path / "log.txt").write_text("".join(["el:0.3\n", *lines]))
    data = fl.load(tmp_path / "log.txt", u="Valve", y="Level")
    expected = fl.Trajectories.from_logs(
        [(U[s], None, Y[s]) for s in (slice(100), slice(101, 200), slice(201, None))]
    )
    assert_allclose(data.y, expected.y)


def test_a_pipe_is_read_once(tmp_path):
    content, pipe = FRAME.to_csv(index=False).encode(), tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert_clean(fl.load(pipe, u="Valve", y="Level"))
    command = [sys.executable, "-m", "fastlqg", "design", "-", "--u=Valve", "--x=Level"]
    out = subprocess.run(command, input=content, capture_output=True, check=True).stdout.decode()
    assert "399 transitions, dt = 0.02" in out and "from 't', taken as seconds" in out


def test_python_control_labels_and_continuous_plants():
    labels = {"states": ["pos", "vel"], "outputs": ["pos"], "inputs": ["force"]}
    plant = control.ss([[0, 1], [-4, -1]], [[0], [1]], [[3, 0]], 0, **labels)
    response = control.forced_response(plant.sample(DT), TIME, U)
    data = fl.load(response, u="force", x="pos", y="pos")
    assert_allclose(data.y, 3 * data.x)
    for simulate in (control.forced_response, control.input_output_response):
        with pytest.raises(fl.FileFormatError, match=r"continuous-time plant.*sample\(dt\)"):
            fl.load(simulate(plant, TIME, U))
        assert fl.load(simulate(plant.sample(DT), TIME, U)).N == 380
        assert fl.load(simulate(plant, TIME, np.ones(len(TIME)))).N == 380
    assert fl.load(control.step_response(plant, TIME)).N == 380


@pytest.mark.parametrize(
    "name",
    [
        "clean",
        "semicolons and decimal commas",
        "ISO stamps",
        "comments",
        "footer",
        "trailing separators",
        "empty rows",
        "text column",
        "aligned columns",
    ],
)
def test_a_table_read_in_pieces_is_the_same(tmp_path, monkeypatch, name):
    (path := tmp_path / "log.csv").write_text(VARIANTS[name].replace("+01:00", ""))
    monkeypatch.setattr(text, "_SNIFF_LINES", 20)
    monkeypatch.setattr(text, "_PIECE_CELLS", 60)
    fast = fl.read_variables(path)
    monkeypatch.setattr(text._Table, "add_plain", lambda *_: False)
    monkeypatch.setattr("fastlqg.rig.io.cells.ColumnParser._plain_stamps", lambda *_: None)
    np.testing.assert_equal(fast, fl.read_variables(path))


def test_fuzzed_text_raises_only_our_errors(tmp_path):
    rng, path = random.Random(0), tmp_path / "log.txt"
    samples = [
        *(t.encode() for t in TEXTS.values()),
        *(v if isinstance(v, bytes) else v.encode() for v in VARIANTS.values()),
    ]
    pieces = [
        *(bytes([b]) for b in b'\n\r\t,;"-.:= e#0\0\xff'),
        b"nan",
        b"inf",
        b"1e999",
        b"X_Value",
        b"->",
        b"99:99",
    ]
    outcomes = set()
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 400))):
        content = bytearray(rng.choice(samples)[: rng.choice([60, 300, 1500])])
        for _ in range(rng.choice([1, 2, 8])):
            at = rng.randrange(rng.choice([40, len(content) + 1]))
            content[at : at + rng.choice([0, 1, 30])] = rng.choice(pieces) * rng.choice(
                [0, 1, 1, 3]
            )
        path.write_bytes(content)
        try:
            suggest(open_source(path))
            outcomes.add(type(fl.load(path, u=1, y=-1, T=2)).__name__)
        except fl.FastLQGError as error:
            outcomes.add(type(error).__name__)
    assert {"LogWindows", "FileFormatError"} <= outcomes
