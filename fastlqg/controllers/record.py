"""The stored form of a controller: the same fields in .npz, .json and .mat files."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._files import atomic_write, check_format, open_archive, reading, save_archive, write_text
from .._types import Array, FilePath
from ..data.names import Names
from ..errors import InputError
from .fitted import FittedPlant
from .law import ControlLaw, Governor, Limits, Tracking
from .report import OperatingPoint, Report, plain, report_from_dict

_KIND = "controller"
_FORMAT_VERSION = 3
_PLANT_ARRAYS = [field.name for field in fields(FittedPlant) if field.type is Array]


class Record(NamedTuple):
    law: ControlLaw
    measures_state: bool
    operating_point: OperatingPoint
    method: str
    dt: float | None
    names: Names
    report: Report | None
    fitted: FittedPlant | None = None
    decimation: int = 1
    options: dict[str, Any] | None = None  # of `design`, as the user gave them
    tracking: Tracking | None = None
    limits: Limits | None = None
    governor: Governor | None = None

    @property
    def learned(self) -> bool:
        return self.method == "learned"


def write_record(record: Record, path: FilePath) -> None:
    header = {
        key: plain(getattr(record, key))
        for key in ("method", "measures_state", "dt", "names", "decimation", "options")
    }
    header["report"] = record.report and record.report.to_dict()
    arrays: dict[str, Any] = record.law._asdict()
    arrays |= {f"{key}0": value for key, value in record.operating_point._asdict().items()}
    if record.fitted:
        arrays |= {f"fitted_{key}": getattr(record.fitted, key) for key in _PLANT_ARRAYS}
    for part in (record.tracking, record.limits, record.governor):
        arrays |= part._asdict() if part else {}
    # For programs in other languages; fastlqg derives these again.
    matrices = record.law.state_space(record.measures_state)
    arrays |= dict(zip(("Ac", "Bc", "Cc", "Dc"), matrices, strict=True))
    tagged = {"format": f"fastlqg.{_KIND}", "version": _FORMAT_VERSION, **header}

    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        write_text(path, json.dumps(tagged | plain(arrays), indent=1, allow_nan=False) + "\n")
    elif suffix == ".mat":
        from scipy.io import savemat

        arrays |= {"header": json.dumps(tagged), "dt": record.dt or -1.0}  # MATLAB's "unspecified"
        for signal, names in record.names._asdict().items():
            arrays[f"{signal}_names"] = np.array(names, object)
        with atomic_write(path) as file:
            savemat(file, arrays, oned_as="column")
    elif suffix in (".h", ".c"):
        raise InputError(f"save() does not write C; use export_c() for {path}.")
    else:
        save_archive(path, _KIND, _FORMAT_VERSION, header, arrays)


def read_record(path: FilePath) -> Record:
    with open(path, "rb") as file:
        start = file.read(6)
    if start.startswith(b"PK"):
        with open_archive(path, _KIND, _FORMAT_VERSION) as (header, arrays):
            return _from_fields(header, arrays)
    with reading(path, "a fastlqg controller"):
        if start == b"MATLAB":
            from scipy.io import loadmat

            arrays = loadmat(path, appendmat=False)
            header = json.loads(arrays["header"].item())
        else:
            arrays = header = json.loads(Path(path).read_bytes())
        check_format(path, header, _KIND, _FORMAT_VERSION)
        return _from_fields(header, arrays)


def _from_fields(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Record:
    names = Names(*(tuple(map(str, header["names"][signal])) for signal in Names._fields))
    m, n, p = sizes = tuple(map(len, names))
    size = n + p * ("reference_gain" in arrays)
    shapes = [(m, size), (size, p), (size, size + m), (p, size + m), (p, p)]
    law = (
        _checks.matrix(key, arrays[key], *shape)
        for key, shape in zip(ControlLaw._fields, shapes, strict=True)
    )
    point = (
        _checks.vector(f"{key}0", arrays[f"{key}0"], size)
        for key, size in zip("uxy", sizes, strict=True)
    )
    dt = _checks.sample_time(header["dt"])
    return Record(
        ControlLaw(*law),
        bool(header["measures_state"]),
        OperatingPoint(*point),
        str(header["method"]),
        dt,
        names,
        header["report"] and report_from_dict(header["report"]),
        _fitted_plant(arrays, dt, names) if "fitted_A" in arrays else None,
        _checks.whole_number("decimation", header.get("decimation", 1)),
        header.get("options"),
        _tracking(arrays, m, size, p) if size > n else None,
        Limits(*_bounds(arrays, m, u_min=-1, u_max=1, u_rate=1)) if "u_min" in arrays else None,
        _governor(arrays, size + 2 * m) if "preview" in arrays else None,
    )


def _governor(arrays: Mapping[str, Any], width: int) -> Governor:
    rows = np.size(arrays["room"])
    preview = _checks.matrix("preview", arrays["preview"], rows, width)
    return Governor(preview, *(_checks.vector(k, arrays[k], rows) for k in Governor._fields[1:]))


def _bounds(arrays: Mapping[str, Any], m: int, **signs: int) -> list[Array]:
    """JSON holds an infinite one as null."""
    values = (np.array(arrays[key], float).reshape(m) for key in signs)
    return [
        np.where(np.isnan(v), s * np.inf, v) for v, s in zip(values, signs.values(), strict=True)
    ]


def _tracking(arrays: Mapping[str, Any], m: int, size: int, p: int) -> Tracking:
    listed = np.ravel(arrays["channels"]).tolist()
    channels = np.array([_checks.whole_number("channels", k, 0, p - 1) for k in listed])
    widths = {"reference_gain": len(channels), "steady_input": size + len(channels)}
    gain, steady, leverage, retarget = (
        _checks.matrix(key, arrays[key], m, widths.get(key, m)) for key in Tracking._fields[1:5]
    )
    low, high = _bounds(arrays, m, steady_min=-1, steady_max=1)
    return Tracking(channels, gain, steady, leverage, retarget, low, high)


def _fitted_plant(arrays: Mapping[str, Any], dt: float | None, names: Names) -> FittedPlant:
    m, n, p = len(names.u), len(arrays["fitted_A"]), len(names.y)
    matrices = {"A": (n, n), "B": (n, m), "C": (p, n), "L": (n, p), "innovation_covariance": (p, p)}
    vectors = {"drift": n, "u_mean": m, "y_mean": p, "state_spread": n}
    found = {
        key: _checks.matrix(key, arrays[f"fitted_{key}"], *size) for key, size in matrices.items()
    }
    found |= {
        key: _checks.vector(key, arrays[f"fitted_{key}"], size) for key, size in vectors.items()
    }
    return FittedPlant(**found, dt=dt, inputs=names.u, outputs=names.y)
