"""Files that a careless reader gets wrong in silence, or refuses for one flaw."""

import datetime
import json
import logging

import nptdms
import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from rig_files import DT, FRAME, SAMPLES, TIME, U, Y

import fastlqg as fl
from fastlqg.rig.io.load import open_source
from tests.rig.io.test_tables import assert_clean

ROLES = {"u": "Valve", "y": "Level"}
LINES = FRAME.to_csv(index=False).splitlines()


@pytest.fixture
def saved(tmp_path):
    def save(lines):
        (tmp_path / "log").write_text("\n".join(lines) + "\n")
        return tmp_path / "log"

    return save


def lvm(names, rows, separator="\t", **tags):
    tags = {"X0": [0] * len(names), "Delta_X": [DT] * len(names)} | tags
    header = [["LabVIEW Measurement", ""], *([tag, *cells] for tag, cells in tags.items())]
    table = [*header, ["***End_of_Header***"], ["X_Value", *names, "Comment"], *rows]
    return [separator.join(map(str, row)) for row in table]


@pytest.mark.parametrize("timed", [False, True])
def test_each_lvm_channel_has_its_own_rate(saved, timed):
    rows = [[k / 1000 if timed else "", k % 7, u, y] for k, (_, u, y) in enumerate(SAMPLES)]
    path = saved(lvm(["fast", "Valve", "Level"], rows, Delta_X=[0.001, DT, DT]))
    assert_clean(fl.load(path, **ROLES))
    with pytest.raises(fl.InputError, match="not sampled at the same times"):
        fl.load(path, u="fast", y="Level")


def test_lvm_channels_that_started_apart_are_not_paired(saved):
    started = {"Date": ["2025/03/04"] * 2, "Time": ["10:00:00.5", "10:00:01.5"]}
    path = saved(lvm(["Valve", "Level"], [["", u, y] for _, u, y in SAMPLES], **started))
    assert_allclose(fl.load(path, resample="auto", **ROLES).u[0, :, 0], U[50:70])


def test_an_lvm_channel_without_a_name_keeps_its_column(saved):
    rows = [["", u, 7, y] for _, u, y in SAMPLES]
    assert_clean(fl.load(saved(lvm(["Valve", "", "Level"], rows)), **ROLES))


@pytest.mark.parametrize("comment", ["lost", ""])
def test_lvm_rows_without_values_are_a_gap(saved, comment):
    rows = [["", u, y] for _, u, y in SAMPLES]
    rows[100:150] = [["", "", "", comment]] * 50
    data = fl.load(saved(lvm(["Valve", "Level"], rows)), **ROLES)
    assert (data._logs.starts.tolist(), data._logs.lengths.tolist()) == ([0, 150], [100, 250])


def test_lvm_names_are_unescaped(saved):
    path = saved(lvm(["Valve", r"Level\2C top"], [["", u, y] for _, u, y in SAMPLES], ","))
    assert_allclose(fl.read_variables(path)["Level, top"], Y)


def tdms(path, *channels, segments=1):
    with nptdms.TdmsWriter(path) as file:
        for rows in np.split(np.arange(len(U)), segments):
            file.write_segment([nptdms.ChannelObject("g", n, v[rows], p) for n, v, p in channels])
    return path


def test_tdms_start_times(tmp_path):
    first, later = (
        {"wf_increment": DT, "wf_start_time": np.datetime64(f"2024-01-01T00:00:0{k}")} for k in "02"
    )
    path = tdms(tmp_path / "a", ("Valve", U, first), ("Level", Y, later))
    with pytest.raises(fl.InputError, match="'Valve' and 'Level' were not sampled"):
        fl.load(path, **ROLES)
    data = fl.load(path, resample="auto", **ROLES)
    assert_allclose([data.u[0, :, 0], data.y[0, :-1, 0]], [U[100:120], Y[:20]])


def test_a_tdms_time_channel_overrules_the_default_increment(tmp_path):
    channels = (("Valve", U), ("Level", Y), ("Time", TIME))
    assert_clean(
        fl.load(tdms(tmp_path / "a", *((*c, {"wf_increment": 1.0}) for c in channels)), **ROLES)
    )


def test_tdms_in_another_code_page_or_cut_short(tmp_path):
    path = tdms(tmp_path / "a", ("Valve", U, {}), ("Level", Y, {"unit_string": "~C"}), segments=4)
    whole = path.read_bytes()
    for content, rows, said in (
        (whole.replace(b"~C", b"\xb0C", 1), 400, "not UTF-8"),
        (whole[:-80], 390, "power cut"),
    ):
        path.write_bytes(content)
        data = fl.load(path, **ROLES)
        assert_allclose(data._logs.signals[2][:, 0], Y[:rows])
        assert said in data.notes[0]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(TIME),
        pd.RangeIndex(0, 8000, 20, name="time_ms"),
        pd.to_timedelta(TIME, "s"),
    ],
    ids=["float", "range", "duration"],
)
def test_parquet_keeps_the_frames_index(tmp_path, index):
    (frame := FRAME.drop(columns="t").set_index(index)).to_parquet(tmp_path / "a")
    for source in (frame, tmp_path / "a"):
        assert_clean(fl.load(source, **ROLES))


@pytest.mark.parametrize("kind", [pa.time64("ns"), pa.time32("ms")])
def test_times_of_day_across_midnight(tmp_path, kind):
    per_second = 10**9 if kind.unit == "ns" else 1000
    ticks = (np.rint((86398 + TIME) * per_second).astype(int) + 1) % (86400 * per_second)
    times = pa.array(ticks, f"int{kind.bit_width}").cast(kind)
    pq.write_table(pa.table({"at": times, "Valve": U, "Level": Y}), tmp_path / "a")
    assert_clean(fl.load(tmp_path / "a", **ROLES))


def test_lists_of_numbers_are_channels(tmp_path):
    both = np.column_stack([Y, -Y])
    table = pa.table({"t": TIME, "Valve": U[:, None].tolist(), "state": both.tolist()})
    pq.write_table(table, tmp_path / "a")
    for source in (tmp_path / "a", table.to_pandas(), polars.from_arrow(table)):
        data = fl.load(source, u="Valve", y="state")
        assert_allclose(data._logs.signals[2], both)
        assert data.dt == DT and data.names.y == ("state[0]", "state[1]")


def test_a_null_in_a_dictionary_column_is_blank():
    values = pa.array([1.5, None, 2.5, None, 1.5]).dictionary_encode()
    read = fl.read_variables(pa.table({"a": values}))["a"]
    assert_allclose(read, [1.5, np.nan, 2.5, np.nan, 1.5])


def test_a_mark_in_single_precision():
    y = np.where(np.arange(400) == 200, -999.9, Y).astype(np.float32)
    assert fl.load({"u": U, "y": y}, missing=-999.9).y.min() > -99


def test_a_far_cell_with_only_a_format_is_passed_over(tmp_path):
    FRAME.to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["XFD90000"].number_format = "0.00"
    book.save(path)
    assert_clean(fl.load(path, **ROLES))


def test_an_oscilloscopes_header(saved):
    data = fl.load(saved(["x-axis,1,2", "second,Volt,Volt", *LINES[1:]]), u="1", y="2")
    assert data.dt == DT and data.N == 380 and data.names.y == ("2",)


@pytest.mark.parametrize(("name", "scale"), [("tempo_ms", 1000), ("aika", 1)])
def test_design_and_inspect_find_the_same_time(run, name, scale):
    FRAME.assign(t=scale * TIME).rename(columns={"t": name}).to_csv("a.csv", index=False)
    assert f"Sample time 0.02, from '{name}'" in run("inspect a.csv").out
    assert_clean(fl.load("a.csv", **ROLES))
    assert fl.load(FRAME.to_numpy(), u=1, y=2).dt == DT


def test_a_date_with_a_space_does_not_split_a_line_of_commas(saved):
    start = datetime.datetime(2025, 1, 10)
    times = (start + datetime.timedelta(minutes=k) for k in range(50))
    rows = [f"{time:%d/%m/%Y %H:%M},,heating,boiler" for time in times]
    contents = open_source(saved(["Time,value,state,entity_id", *rows]))
    assert [one.name for one in contents.variables] == ["Time", "value", "state", "entity_id"]


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    "damage", ["1.2,0.5,0.1.22,0.4,0.2", "4.0,0.", "\0\0\0\0,1,2", "4.0,0.3,1.2.3"]
)
def test_one_damaged_line_is_a_gap(saved, damage, timed):
    path = saved([*LINES[:201], damage, *LINES[202:]])
    data = fl.load(path, time=None if timed else False, **ROLES)
    assert data.N == (200 - 20) + (199 - 20) and "ine 202" in " ".join(data.notes)
    with pytest.raises(fl.FileFormatError, match="ine 12 "):
        fl.load(saved([*LINES[:11], *[damage, LINES[11]] * 20, *LINES[12:]]), **ROLES)


@pytest.mark.parametrize("row", [0, 200])
def test_nul_bytes_in_a_capture_cost_their_line(saved, row):
    lines = [f"Valve: {u}, Level: {y}" for _, u, y in SAMPLES]
    lines[row] = "\0" * 40 + lines[row]
    data = fl.load(saved(["=~=~= PuTTY log 2025.01.10 12:00:00 =~=~=", *lines]), **ROLES)
    assert (359 if row else 379) == data.N and "NUL bytes" in data.notes[0]


@pytest.mark.parametrize("first", [",0.1,0.2", "-9,0.1,0.2"])
@pytest.mark.parametrize("decimate", [3, "auto"])
def test_a_piece_shorter_than_a_block_is_dropped(saved, first, decimate):
    data = fl.load(saved([LINES[0], first, *LINES[1:]]), decimate=decimate, **ROLES)
    assert_allclose(data.y, fl.load(FRAME, decimate=decimate, **ROLES).y)


def test_json_is_named(saved):
    text = json.dumps({"log": FRAME.to_numpy().tolist()}, indent=1)
    with pytest.raises(fl.FileFormatError, match=r"is JSON.*CSV"):
        fl.load(saved([text]))


def test_a_column_given_as_y_is_not_also_the_state():
    log = dict(zip(("volts", "x"), np.random.default_rng(0).normal(size=(2, 50)), strict=True))
    assert fl.load(log, u="volts", y="x").names == (("volts",), (), ("x",))
    assert fl.load(log, u="volts", x="x", y="x").names == (("volts",), ("x",), ("x",))
    assert fl.load(log, u="volts").names == (("volts",), ("x",), ())


@pytest.mark.parametrize("silenced", [False, True])
def test_a_tdms_channel_that_cannot_be_scaled_spoils_only_itself(tmp_path, silenced):
    def scale(kind):
        own = {"Scale_Type": kind, "Linear_Slope": 2.0, "Linear_Y_Intercept": 0.0}
        return {f"NI_Scale[0]_{key}": value for key, value in own.items()}

    channels = ("Valve", U, {}), ("Vacuum", Y, scale("Unheard")), ("Level", Y, scale("Linear"))
    path = tdms(tmp_path / "a", *channels)
    logging.disable(logging.CRITICAL * silenced)
    try:
        assert fl.load(path, **ROLES).y[0, 1, 0] == 2 * Y[1]
        with pytest.raises(fl.FileFormatError, match="raw counts need a scale of type Unheard"):
            fl.load(path, u="Valve", y="Vacuum")
    finally:
        logging.disable(logging.NOTSET)
