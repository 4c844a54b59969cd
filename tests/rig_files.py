"""One log of a valve and a level, written as each kind of rig writes it."""

import datetime

import h5py
import matio
import nptdms
import numpy as np
import pandas as pd
from matio.utils.matclass import MatlabOpaque
from scipy.io import matlab, savemat
from scipy.signal import lfilter

_rng = np.random.default_rng(0)
DT, ROWS = 0.02, 400
TIME, U = np.round(DT * np.arange(ROWS), 2), _rng.standard_normal(ROWS).round(5)
Y = lfilter([0, 0.4], [1, -0.9], U + 0.1 * _rng.standard_normal(ROWS)).round(5)
FRAME = pd.DataFrame({"t": TIME, "Valve": U, "Level": Y})
SAMPLES = list(zip(TIME, U, Y, strict=True))


def workbook(path, engine="openpyxl", time=TIME):
    with pd.ExcelWriter(path, engine=engine) as book:
        pd.DataFrame({"Gain": [2, 3], "Offset": [1, 5]}).to_excel(book, sheet_name="Settings")
        options = {"sheet_name": "Run 1", "index": False}
        pd.DataFrame([["Tank test, 4 March"]]).to_excel(book, header=False, **options)
        FRAME.assign(t=time).to_excel(book, startrow=3, startcol=2, **options)


def tdms(path):
    properties = {"wf_increment": DT, "wf_start_offset": 0.0}
    with nptdms.TdmsWriter(path) as file:
        for rows in (slice(150), slice(150, None)):
            channels = (("Valve", U[rows]), ("Level", Y[rows]))
            file.write_segment([nptdms.ChannelObject("Rig", *one, properties) for one in channels])


def structs(fields, *rows):
    return np.array([list(rows)], [(field, object) for field in fields])


def cell(*items):
    array = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        array[0, k] = item
    return array


def dspace(path):
    channels = [
        (f'"Model Root"/"{name}"/"Out1"', s[None], 1) for name, s in (("Valve", U), ("Level", Y))
    ]
    capture = {
        "X": {"Name": "", "Data": TIME[None]},
        "Y": structs(["Name", "Data", "XIndex"], *channels),
    }
    savemat(path, {"run": capture | {"Capture": {"SamplingPeriod": DT / 4}}})


def simulink(path):
    signals = structs(["values", "label"], (U[:, None], "Valve"), (Y[None, None], "Level"))
    savemat(path, {"scope": {"time": TIME[:, None], "signals": signals}})


def iddata(path):
    fields = {"OutputData": Y[:, None], "InputData": U[:, None], "Ts": 1000 * DT}
    fields |= {"InputName": "Valve", "OutputName": "Level"}
    record = structs([*fields, "TimeUnit"], (*map(cell, fields.values()), "milliseconds"))
    savemat(path, {"z": matlab.MatlabObject(record, "iddata")})


def timeseries(values, step=DT):
    fields = {"Start_": 0.0, "Increment_": step, "Length": float(len(values))}
    info = {key: np.array([[value]]) for key, value in fields.items()} | {
        "Units": np.array(["seconds"])
    }
    properties = {"Data_": values[:, None], "TimeInfo": MatlabOpaque(info, "tsdata.timemetadata")}
    return MatlabOpaque(properties, "timeseries")


def matlab_objects(version, kind):
    timetable = FRAME[["Valve", "Level"]].set_index(pd.to_timedelta(TIME, "s").rename("Time"))
    series = {"Valve": timeseries(U), "Level": timeseries(Y)}
    variables = {"table": {"log": FRAME}, "timetable": {"log": timetable}, "timeseries": series}[
        kind
    ]
    return lambda path: matio.save_to_mat(str(path), variables, version=version)


def hdf5(path):
    with h5py.File(path, "w", userblock_size=8192) as file:
        file.update({"t": TIME, "Valve": U, "Level": Y})


def lvm(rows, names="X_Value\tValve\tLevel\tComment", start=0, first=True, mark="."):
    top = (
        f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{mark}\n***End_of_Header***\t\n"
    )
    segment = (
        f"\nChannels\t2\t\t\nX0\t{start}\t{start}\t\nDelta_X\t{DT}\t{DT}\t\n***End_of_Header***\n"
    )
    return top * first + f"{segment}{names}\n{''.join(rows)}".replace(".", mark)


def stamp(t):
    return (datetime.datetime(2025, 3, 4, 23, 59, 58) + datetime.timedelta(seconds=t)).strftime(
        "%H:%M:%S.%f"
    )[:-3]


_TIMED, _UNTIMED = (
    [f"{t if timed else ''}\t{u}\t{y}\n" for t, u, y in SAMPLES] for timed in (1, 0)
)
_CHATTER = "ets Jun  8 2016 00:22:57\nrst:0x1 (POWERON_RESET)\nKp=2.0 Ki=0.5\nready\n"
TEXTS = {
    "full.lvm": lvm([*_TIMED[:9], _TIMED[9][:-1] + "\tpump on\n", *_TIMED[10:]]),
    "comma.lvm": lvm(_TIMED, mark=","),
    "names.lvm": "X_Value\tValve\tLevel\tComment\n" + "".join(_TIMED),
    "untimed.lvm": lvm(_UNTIMED),
    "segments.lvm": lvm(_UNTIMED[:100]) + lvm(_UNTIMED[100:], start=100 * DT, first=False),
    "multi.lvm": lvm(
        [f"{t}\t{u}\t{t}\t{y}\n" for t, u, y in SAMPLES], "X_Value\tValve\tX_Value\tLevel\tComment"
    ),
    "stamped.txt": _CHATTER
    + "".join(f"{stamp(t)} -> Valve:{u},Level:{y}\n" for t, u, y in SAMPLES),
    "equals.log": _CHATTER
    + "".join(f"millis={1000 * t:.0f} Valve = {u} V Level={y}cm\r\n" for t, u, y in SAMPLES),
    "lines.txt": "".join(f">t:{t}\n>Valve:{u}\n>Level:{y}\n" for t, u, y in SAMPLES),
    "json.txt": "".join(f'{{"t": {t}, "Valve": {u}, "Level": {y}}}\n' for t, u, y in SAMPLES),
    "columns.txt": "23:59:57.000 -> Valve,Level\n"
    + "".join(f"{stamp(t)} -> {u},{y}\n" for t, u, y in SAMPLES),
    "broken header.csv": '"Time\n(s)","Valve\r\n[%]","Level\n(cm)",Note\n'
    + "".join(f'{t},{u},{y},"two\nlines"\n' for t, u, y in SAMPLES),
    "period.csv": "Valve,Level,Ts\n"
    + "".join(f"{u},{y},{'' if t else DT}\n" for t, u, y in SAMPLES),
    "micros.csv": "timestamp,Valve,Level\n"
    + "".join(f"{7e6 + 1e6 * t:.0f},{u},{y}\n" for t, u, y in SAMPLES),
    "epoch.csv": "time,Valve,Level\n"
    + "".join(f"{1.7e12 + 1e3 * t:.0f},{u},{y}\n" for t, u, y in SAMPLES),
    "dead.csv": "t_log,k,Valve,Level,spare,armed\n"
    + "".join(f"{t},{t / DT:.0f},{u},{y},,1\n" for t, u, y in SAMPLES),
}
WRITERS = {
    "log.xlsx": workbook,
    "dates.xlsx": lambda path: workbook(
        path, time=pd.Timestamp("2025-03-04") + pd.to_timedelta(TIME, "s")
    ),
    "log.ods": lambda path: workbook(path, "odf"),
    "log.parquet": FRAME.to_parquet,
    "log.feather": FRAME.to_feather,
    "log.tdms": tdms,
    "log.h5": hdf5,
    "log.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "dspace.mat": dspace,
    "simulink.mat": simulink,
    "iddata.mat": iddata,
    **{
        f"{kind} {version}.mat": matlab_objects(version, kind)
        for kind in ("table", "timetable", "timeseries")
        for version in ("v7", "v7.3")
    },
    **{
        name: lambda path, text=text: path.write_bytes(text.encode())
        for name, text in TEXTS.items()
    },
}
