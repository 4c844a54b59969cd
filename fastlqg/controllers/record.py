"""The `Record` of numbers that define an observer-based controller, and its file formats.

The law is u = -K xhat + v, where v comes from the set points. A record also holds the operating
point, any limits, the fitted plant and the report. It is stored under the same keys in .npz, .json
and .mat files. `write_fields` and `read_fields` hold those three formats, for filters too.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._support import checks
from .._support.files import (
    atomic_write,
    check_format,
    open_archive,
    plain,
    reading,
    save_archive,
    write_text,
)
from .._support.types import Array, FilePath, Indices
from ..data.names import Names
from ..errors import FileFormatError, InputError
from ..fitting.plant import FittedPlant
from ..lti.lqg import ControlLaw, OperatingPoint
from .report import Limits, Report, report_from_dict

_FORMAT = "controller"
_FORMAT_VERSION = 5
_PLANT_ARRAYS = [field.name for field in fields(FittedPlant) if field.type is Array]

KINDS = {"regulator": (), "tracking": ("tracking",), "ramped tracking": ("tracking", "governor")}
"""The kinds of law, with the parts that each needs beside its gains."""

_OPTIONAL_PARTS = {"fitted": 3, "limits": 3, "measured": 4, "starts_cold": 5, "gate": 5, "rest": 5}
"""Each part that a controller may have, with the oldest format version whose readers can run it.

A file gets the oldest version that serves all its parts.
"""

_OLDEST_WRITTEN = 3

Stored = TypeVar("Stored")


class Tracking(NamedTuple):
    """The gains by which set points r, in deviations, enter u = -K xhat + reference_gain r.

    The loop would come to rest at the input steady_input [xhat; r]. Where that is outside its
    bounds, multipliers mu >= 0 at an upper bound and <= 0 at a lower one move it by -leverage mu,
    to the closest steady state within them, and move u by -retarget mu.
    """

    channels: Indices  # the indices in y of the tracked outputs
    reference_gain: Array
    steady_input: Array
    leverage: Array
    retarget: Array
    steady_min: Array
    steady_max: Array


class Governor(NamedTuple):
    """A reference governor, which ramps v in u = -K xhat + v so that the loop stays linear.

    v is the set points' part of the input. In each step it goes as far towards its goal as keeps
    preview [xhat; previous u; v] <= room, but it may always raise each row by `least_room`.
    """

    preview: Array
    room: Array
    least_room: Array


class MeasuredLoads(NamedTuple):
    """Inputs of the plant that are measured, and cannot be set."""

    names: tuple[str, ...]
    point: Array  # their values at the operating point


class Gate(NamedTuple):
    """The readings that a controller treats as missing."""

    marks: Array  # the values that stand for a missing reading
    # For each of [y; d]: how far from its prediction a reading must be to count as an outlier.
    least_jump: Array
    burst: int  # the most outliers in a row; the next such reading is taken for a real step
    suspects: Array  # for each of y: the value that it gives when it fails, or 0 if none is known


class Rest(NamedTuple):
    """Where spare inputs return to, in deviations from the operating point.

    A bias is added to u = -K xhat + reference_gain r, and moves only spare inputs. Bumpless
    transfer sets it so that they stay where they were found, and it then decays to `rest_bias`.
    """

    rest_input: Array  # the inputs that were asked for
    rest_bias: Array
    rest_shift: Array  # what `rest_bias` adds to the steady input
    kept: Array  # for each input, the share of its bias's distance that is left after a step


class Record(NamedTuple):
    """Everything that defines a controller, and that is saved with it."""

    law: ControlLaw
    measures_state: bool
    operating_point: OperatingPoint
    method: str
    dt: float | None
    names: Names
    report: Report | None
    fitted: FittedPlant | None = None
    decimation: int = 1
    options: dict[str, Any] | None = None  # the options of `design`, as the user gave them
    tracking: Tracking | None = None
    limits: Limits | None = None
    governor: Governor | None = None
    measured: MeasuredLoads | None = None
    starts_cold: bool = False  # whether it starts from its first measurement
    gate: Gate | None = None
    rest: Rest | None = None

    @property
    def kind(self) -> str:
        """The last of `KINDS` whose parts the record has."""
        return next(
            kind
            for kind, parts in reversed(KINDS.items())
            if all(getattr(self, part) for part in parts)
        )

    @property
    def learned(self) -> bool:
        return self.method == "learned"

    @property
    def has_own_state(self) -> bool:
        """True if the state is learned, or holds past inputs beside the recorded state."""
        return self.learned or bool(self.fitted and len(self.fitted.A) < len(self.names.x))

    @property
    def loads(self) -> MeasuredLoads:
        """The measured disturbances, which are empty if there are none."""
        return self.measured or MeasuredLoads((), np.zeros(0))

    @property
    def feedback(self) -> ControlLaw:
        """The law without its feed-forward from measured disturbances."""
        return self.law.without_last(len(self.loads.names))

    @property
    def small_signal(self) -> "Record":
        """The linear controller that answers changes too small to meet its limits or its gate."""
        return self._replace(limits=None, governor=None, gate=None, rest=None)


def write_record(record: Record, path: FilePath) -> None:
    """Write the record as JSON, MATLAB or .npz, according to the path's suffix."""
    header = {
        key: plain(getattr(record, key))
        for key in ("kind", "method", "measures_state", "dt", "names", "decimation", "options")
    }
    header["parts"] = [part for part in _OPTIONAL_PARTS if getattr(record, part)]
    header["report"] = record.report and record.report.to_dict()
    arrays: dict[str, Any] = record.law._asdict()
    arrays |= point_arrays(record.operating_point)
    if record.fitted:
        arrays |= {f"fitted_{key}": getattr(record.fitted, key) for key in _PLANT_ARRAYS}
        arrays |= {"fitted_D": record.fitted.D, "fitted_order": np.array(record.fitted.order)}
    for part in (record.tracking, record.limits, record.governor, record.rest):
        arrays |= part._asdict() if part else {}
    if record.gate:
        header |= {"marks": record.gate.marks.tolist(), "burst": record.gate.burst}
        arrays |= {"least_jump": record.gate.least_jump, "suspects": record.gate.suspects}
    if record.measured and record.fitted:
        header |= {"disturbances": record.measured.names, "fitted_inputs": record.fitted.inputs}
        arrays["d0"] = record.measured.point
    version = max((_OPTIONAL_PARTS[part] for part in header["parts"]), default=_OLDEST_WRITTEN)
    # The state-space form is stored for programs in other languages. fastlqg does not read it.
    matrices = record.feedback.state_space(record.measures_state)
    arrays |= dict(zip(("Ac", "Bc", "Cc", "Dc"), matrices, strict=True))
    write_fields(path, _FORMAT, version, header, arrays)


def point_arrays(point: OperatingPoint) -> dict[str, Array]:
    """Return an operating point under its stored keys, u0, x0 and y0."""
    return {f"{key}0": value for key, value in point._asdict().items()}


def write_fields(
    path: FilePath, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write a controller's or a filter's fields. The header holds at least `dt` and `names`."""
    tagged = {"format": f"fastlqg.{kind}", "version": version, **header}
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        write_text(path, json.dumps(tagged | plain(arrays), indent=1, allow_nan=False) + "\n")
    elif suffix == ".mat":
        from scipy.io import savemat

        arrays |= {"header": json.dumps(tagged), "dt": header["dt"] or -1.0}  # -1: unspecified
        for signal, names in header["names"].items():
            arrays[f"{signal}_names"] = np.array(names, object)
        with atomic_write(path) as file:
            savemat(file, arrays, oned_as="column")
    elif suffix in (".h", ".c"):
        raise InputError(f"save() does not write C; use export_c() for {path}.")
    else:
        save_archive(path, kind, version, header, arrays)


def read_record(path: FilePath) -> Record:
    """Read what `write_record` wrote."""
    return read_fields(path, _FORMAT, _FORMAT_VERSION, _from_fields)


def read_fields(
    path: FilePath, kind: str, newest: int, build: Callable[[Any, Any], Stored]
) -> Stored:
    """Return `build(header, arrays)` of a file in any of the formats, told by its first bytes."""
    with open(path, "rb") as file:
        start = file.read(6)
    if start.startswith(b"PK"):
        with open_archive(path, kind, newest) as (header, arrays):
            return build(header, arrays)
    with reading(path, f"a fastlqg {kind}"):
        if start == b"MATLAB":
            from scipy.io import loadmat

            arrays = loadmat(path, appendmat=False)
            header = json.loads(arrays["header"].item())
        else:
            arrays = header = json.loads(Path(path).read_bytes())
        check_format(path, header, kind, newest)
        return build(header, arrays)


def stored_names(header: Mapping[str, Any]) -> Names:
    """Return the channels' names in a stored header."""
    return Names(*(tuple(map(str, header["names"][signal])) for signal in Names._fields))


def stored_point(arrays: Mapping[str, Any], names: Names) -> OperatingPoint:
    """Return the stored operating point, checked against the channels."""
    sizes = zip("uxy", map(len, names), strict=True)
    return OperatingPoint(*(checks.vector(f"{key}0", arrays[f"{key}0"], n) for key, n in sizes))


def _from_fields(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Record:
    """Rebuild a record from its stored fields, and check the shape of each array."""
    names = stored_names(header)
    m, n, p = map(len, names)
    parts = _parts(header, arrays)
    loads = tuple(map(str, header["disturbances"])) if "measured" in parts else ()
    inputs = tuple(map(str, header["fitted_inputs"])) if loads else names.u
    size = n + p * ("tracking" in parts) + len(loads)
    shapes = [(m, size), (size, p), (size, size + m), (p, size + m), (p, p)]
    law = (
        checks.matrix(key, arrays[key], *shape)
        for key, shape in zip(ControlLaw._fields, shapes, strict=True)
    )
    dt = checks.sample_time(header["dt"])
    return Record(
        ControlLaw(*law),
        bool(header["measures_state"]),
        stored_point(arrays, names),
        str(header["method"]),
        dt,
        names,
        header["report"] and report_from_dict(header["report"]),
        _fitted_plant(arrays, dt, names._replace(u=inputs)) if "fitted" in parts else None,
        checks.whole_number("decimation", header.get("decimation", 1)),
        header.get("options"),
        _tracking(arrays, m, size, p) if "tracking" in parts else None,
        Limits(*_bounds(arrays, m, u_min=-1, u_max=1, u_rate=1)) if "limits" in parts else None,
        _governor(arrays, size + 2 * m) if "governor" in parts else None,
        MeasuredLoads(loads, checks.vector("d0", arrays["d0"], len(loads))) if loads else None,
        "starts_cold" in parts,
        _gate(header, arrays, p, len(loads)) if "gate" in parts else None,
        Rest(*(checks.vector(k, arrays[k], m) for k in Rest._fields)) if "rest" in parts else None,
    )


def _parts(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> set[str]:
    """Return the names of the optional parts that a stored controller has."""
    if "kind" not in header:  # releases up to 0.2.0 did not name it
        marks = {
            "fitted": "fitted_A",
            "tracking": "reference_gain",
            "limits": "u_min",
            "governor": "preview",
        }
        return {part for part, key in marks.items() if key in arrays}
    if header["kind"] not in KINDS or not set(header["parts"]) <= set(_OPTIONAL_PARTS):
        raise FileFormatError(
            f"This controller is of the kind {header['kind']!r} with {header['parts']}, which this "
            "fastlqg cannot run. Upgrade fastlqg."
        )
    return {*KINDS[header["kind"]], *header["parts"]}


def _gate(header: Mapping[str, Any], arrays: Mapping[str, Any], p: int, loads: int) -> Gate:
    return Gate(
        checks.finite_array("marks", header["marks"]).ravel(),
        _bounds(arrays, p + loads, least_jump=1)[0],
        checks.whole_number("burst", header["burst"], 1, 1000),
        checks.vector("suspects", arrays.get("suspects", np.zeros(p)), p),
    )


def _governor(arrays: Mapping[str, Any], width: int) -> Governor:
    rows = np.size(arrays["room"])
    preview = checks.matrix("preview", arrays["preview"], rows, width)
    return Governor(preview, *(checks.vector(k, arrays[k], rows) for k in Governor._fields[1:]))


def _bounds(arrays: Mapping[str, Any], m: int, **signs: int) -> list[Array]:
    """Read bounds of m entries each. JSON holds infinity as null, so `signs` gives its sign."""
    values = (np.array(arrays[key], float).reshape(m) for key in signs)
    return [
        np.where(np.isnan(v), s * np.inf, v) for v, s in zip(values, signs.values(), strict=True)
    ]


def _tracking(arrays: Mapping[str, Any], m: int, size: int, p: int) -> Tracking:
    listed = np.ravel(arrays["channels"]).tolist()
    channels = np.array([checks.whole_number("channels", k, 0, p - 1) for k in listed])
    widths = {"reference_gain": len(channels), "steady_input": size + len(channels)}
    gain, steady, leverage, retarget = (
        checks.matrix(key, arrays[key], m, widths.get(key, m)) for key in Tracking._fields[1:5]
    )
    low, high = _bounds(arrays, m, steady_min=-1, steady_max=1)
    return Tracking(channels, gain, steady, leverage, retarget, low, high)


def _fitted_plant(arrays: Mapping[str, Any], dt: float | None, names: Names) -> FittedPlant:
    m, n, p = len(names.u), len(arrays["fitted_A"]), len(names.y)
    matrices = {"A": (n, n), "B": (n, m), "C": (p, n), "L": (n, p), "innovation_covariance": (p, p)}
    vectors = {"drift": n, "u_mean": m, "y_mean": p, "state_spread": n}
    found = {
        key: checks.matrix(key, arrays[f"fitted_{key}"], *size) for key, size in matrices.items()
    }
    found |= {
        key: checks.vector(key, arrays[f"fitted_{key}"], size) for key, size in vectors.items()
    }
    D, order = np.zeros((p, m)), n
    if "fitted_D" in arrays:  # releases up to 0.2.0 had neither
        D = checks.matrix("D", arrays["fitted_D"], p, m)
        order = checks.whole_number("order", np.asarray(arrays["fitted_order"]).item(), 1, n)
    return FittedPlant(
        **found,
        dt=dt,
        inputs=names.u,
        outputs=names.y,
        feedthrough=D if D.any() else None,
        own_states=order if order < n else None,
    )
