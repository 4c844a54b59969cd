"""A controller as one dependency-free C99 header."""

import re
from string import Template

import numpy as np

from .._support import checks
from .._support.types import Array
from .._version import __version__
from ..errors import InputError
from . import c_text
from .precision import rounding_error
from .record import Record
from .stepper import PIVOTS_PER_INPUT
from .takeover import takeover

_TOLERATED_ERROR = 0.01  # of the input, about an actuator's own
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def c_header(
    record: Record, name: str | None, file_stem: str, precision: str
) -> tuple[str, str | None]:
    """The text, and a warning if the precision does not serve."""
    checks.choice("precision", precision, ("double", "float"))
    if name is None:
        name = re.sub(r"[^A-Za-z0-9]+", "_", file_stem)
        name = name if _IDENTIFIER.fullmatch(name) else f"lqg_{name}"
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name):
        raise InputError(f"name must be a C identifier that starts with a letter; found {name!r}.")
    (m, n, p), tracking = map(len, record.names), record.tracking
    constants = {
        f"{function}_constants": "\n".join(
            _constant(key, array, name, precision) for key, array in arrays.items()
        )
        for function, arrays in _constants(record, precision).items()
    }
    error = rounding_error(record, precision)
    channels = tracking.channels if tracking else ()
    values = constants | {
        "m": m,
        "n": n,
        "p": p,
        "r": len(channels),
        "d": len(loads := record.loads.names),
        "d_names": ", ".join(map(_string, loads)),
        "d_parameter": f", const {name}_real *d" if loads else "",
        "known": p + m + len(loads),
        "size": len(record.law.filter_gain),
        "first_d": len(record.law.filter_gain) - len(loads),
        "pivots": PIVOTS_PER_INPUT * m,
        "checks": record.governor and len(record.governor.room),
        "name": name,
        "NAME": name.upper(),
        "real": precision,
        "version": __version__,
        "period": f"{record.dt:.6g} s" if record.dt else "sample",
        "dt": _literal(record.dt or 0, precision),
        "verdict": _verdict(record),
        "decimation": record.decimation,
        "error": f"{min(error, 1):.0%}",
        "channels": ", ".join(map(str, channels)),
        "u_names": ", ".join(map(_string, record.names.u)),
        "y_names": ", ".join(map(_string, record.names.y)),
    }
    tags = {
        "tracks": tracking,
        "limited": record.limits,
        "retargets": tracking and record.limits,
        "governs": record.governor,
        "timed": record.dt,
        "decimated": record.decimation > 1,
        "imprecise": error > _TOLERATED_ERROR,
        "learned": record.has_own_state,
        "recorded": not record.has_own_state,
        "measures": loads,
    }
    text = re.sub(
        r"(?m)^\[(\w+)\](.*\n)", lambda line: line[2] * bool(tags[line[1]]), c_text.HEADER
    )
    retarget = Template(c_text.RETARGET).substitute(values) if tags["retargets"] else ""
    govern = Template(c_text.GOVERN).substitute(values) if tags["governs"] else ""
    warning = (
        f"Rounding to {precision} makes the exported controller's input about {values['error']} "
        "wrong, as when the operating point is large beside the signals' motion. "
        + "Export as double, or subtract" * (precision == "float")
        + "Subtract" * (precision == "double")
        + " the offsets from the log and from the running signals."
    )
    text = Template(text).substitute(values, retarget=retarget, govern=govern)
    return text, warning if tags["imprecise"] else None


def _constants(record: Record, precision: str) -> dict[str, dict[str, Array]]:
    """For each function of the header. A compiler warns of any that goes unused."""
    law, tracking, limits = record.law, record.tracking, record.limits
    u0, x0, y0 = record.operating_point
    step = law._asdict() | {"u0": u0, "y0": y0}
    reset = takeover(law, len(x0), len(record.loads.names))._asdict() | {
        "u0": u0,
        "x0": x0,
        "y0": y0,
    }
    found = {"step": step, "reset": reset, "reference": {"y0": y0}}
    if record.measured:
        found["disturbance"] = {"d0": record.measured.point}
    if limits:
        inner = _inner(limits.u_min, 1, precision), _inner(limits.u_max, -1, precision)
        step |= _bounds(u_min=inner[0], u_max=inner[1], u_rate=limits.u_rate)
    if tracking:
        step["reference_gain"] = reset["reference_gain"] = tracking.reference_gain
        reset |= {"K": law.K, "steady_input": tracking.steady_input}
        found["retarget"] = {
            key: getattr(tracking, key) for key in ("steady_input", "leverage", "retarget")
        } | _bounds(steady_min=tracking.steady_min, steady_max=tracking.steady_max)
    if record.governor:
        found["govern"] = record.governor._asdict()
    return found


def _bounds(**bounds: Array) -> dict[str, Array]:
    """With a flag for each, since C has no infinity without a library."""
    flags = {"has_" + key.rpartition("_")[2]: np.isfinite(value) for key, value in bounds.items()}
    return flags | {key: np.where(np.isfinite(value), value, 0.0) for key, value in bounds.items()}


def _inner(bound: Array, inward: int, precision: str) -> Array:
    """Rounded so that the limit still holds."""
    if precision == "double":
        return bound
    with np.errstate(over="ignore"):
        rounded = bound.astype(np.float32)
    nudged = np.nextafter(rounded, np.float32(inward * np.inf))
    return np.where(rounded * inward < bound * inward, nudged, rounded).astype(float)


def _constant(key: str, array: Array, name: str, precision: str) -> str:
    shape = "".join(f"[{size}]" for size in array.shape)
    if array.dtype == bool:
        return f"    static const int {key}{shape} = {{{', '.join(map(str, array * 1))}}};"
    return f"    static const {name}_real {key}{shape} = {_initialiser(array, precision)};"


def _verdict(record: Record) -> str:
    if record.report is None:
        return "No report was made for this controller."
    if record.report.ok:
        return "Its report raised no warning."
    return "WARNING: its report says that this controller is not to be trusted."


def _literal(value: float, precision: str) -> str:
    if precision == "double":
        return repr(float(value))
    limits = np.finfo(np.float32)
    if abs(value) > float(limits.max):
        raise InputError(f"The coefficient {value:.3g} does not fit a float; export as double.")
    return f"{value if abs(value) >= float(limits.tiny) else 0.0:.9e}f"


def _initialiser(array: Array, precision: str) -> str:
    if array.ndim == 1:
        return "{" + ", ".join(_literal(value, precision) for value in array) + "}"
    return "{\n" + "".join(f"        {_initialiser(row, precision)},\n" for row in array) + "    }"


def _string(text: str) -> str:
    """A literal in which anything that could end it, or form a comment or trigraph, is octal."""
    plain = re.compile(rb"[A-Za-z0-9 _.,:()\[\]+-]")
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in data) + '"'
