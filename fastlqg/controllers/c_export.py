"""Export a controller or a filter as one dependency-free C99 header.

`c_header` fills the files in `templates` with the controller's matrices. A template line that
starts with [tags] is kept only if they all hold for the controller, and one that is the [name] of
another template stands for it. The C code does what `Stepper` does in Python. `rounding_error`
measures how much of the controller's action is lost to rounding in the exported precision.
`filter_header` does the same for a filter.
"""

import re
import warnings
from collections.abc import Iterable
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from .._support import checks
from .._support.files import write_text
from .._support.types import Array, FilePath
from ..errors import DesignWarning, InputError
from ..lti.linalg import nonzero, square_root
from ..lti.lqg import OperatingPoint
from . import stepper
from .record import Record, point_arrays

if TYPE_CHECKING:
    from .filter import FilterRecord

_TOLERATED_ERROR = 0.01  # the input's relative error that is accepted, about an actuator's own
_TOLERATED_SHARE = 0.1  # of a filter's own error, to which rounding then adds half a percent
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
_CODES = ("USE", "SKIP", "START")  # of the gate
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")

_STEPS = 300  # the length of the simulation in which round-off builds up
# Noise added to the state in that simulation, as a share of its standard deviation in the data.
# It moves plants that have hardly any noise of their own.
_LEAST_MOTION = 1e-3
_FARTHEST = 100.0  # standard deviations past which a filter's state is far outside its data


def write_header(path: FilePath, text: str, warning: str | None) -> None:
    """Write a header, and issue any warning at the caller of `export_c`."""
    write_text(path, text)
    if warning:
        warnings.warn(warning, DesignWarning, stacklevel=3)


def _identifier(name: str | None, file_stem: str, precision: str) -> str:
    """Check the options of an export, and return the prefix of its identifiers."""
    checks.choice("precision", precision, ("double", "float"))
    if name is None:
        name = re.sub(r"[^A-Za-z0-9]+", "_", file_stem)
        name = name if _IDENTIFIER.fullmatch(name) else f"lqg_{name}"
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name):
        raise InputError(f"name must be a C identifier that starts with a letter; found {name!r}.")
    return name


def _shared_values(record: "Record | FilterRecord", name: str, precision: str) -> dict[str, Any]:
    """Return what the templates of controllers and of filters both need."""
    names = {
        f"{key}_names": ", ".join(map(_string, own)) for key, own in record.names._asdict().items()
    }
    return (
        names
        | dict(zip("mnp", map(len, record.names), strict=True))
        | {
            "name": name,
            "NAME": name.upper(),
            "real": precision,
            "version": __version__,
            "period": f"{record.dt:.6g} s" if record.dt else "sample",
            "dt": _literal(record.dt or 0, precision),
            "decimation": record.decimation,
        }
    )


def _template(name: str, tags: dict[str, Any]) -> str:
    """Return a template with those that it names, and without the lines whose tags do not hold."""

    def expanded(line: re.Match[str]) -> str:
        listed = line[1][1:-1].split("][")
        inner = None if listed[-1] in tags else listed.pop()
        if not all(tags[tag] for tag in listed):
            return ""
        return _template(inner, tags) if inner else line[2]

    text = (files(__package__) / "templates" / f"{name}.h").read_text(encoding="utf-8")
    return re.sub(r"(?m)^((?:\[\w+\])+)(.*\n)", expanded, text)


def _fit_a_float(arrays: Iterable[Array]) -> bool:
    return all(np.abs(one).max(initial=0) <= _LARGEST_FLOAT for one in arrays)


def _remedy(precision: str) -> str:
    """Return the advice for an export that loses too much to rounding."""
    start = "Export as double, or subtract" if precision == "float" else "Subtract"
    return f"{start} the offsets from the log and from the running signals."


def c_header(
    record: Record, name: str | None, file_stem: str, precision: str
) -> tuple[str, str | None]:
    """Return the header's text, and a warning if the precision is too low or else None."""
    name = _identifier(name, file_stem, precision)
    (m, _, p), tracking = map(len, record.names), record.tracking
    needed = _constants(record, precision)
    constants = {
        f"{function}_constants": "\n".join(
            _constant(key, array, name, precision) for key, array in arrays.items()
        )
        for function, arrays in needed.items()
    }
    error = rounding_error(record, precision)
    channels, marks = (
        tracking.channels if tracking else (),
        needed.get("marks", {}).get("marks", ()),
    )
    values = (
        constants
        | _shared_values(record, name, precision)
        | {
            "r": len(channels),
            "d": len(loads := record.loads.names),
            "d_names": ", ".join(map(_string, loads)),
            "d_parameter": f", const {name}_real *d" if loads else "",
            "known": p + m + len(loads),
            "size": len(record.law.filter_gain),
            "first_d": len(record.law.filter_gain) - len(loads),
            "pivots": stepper.PIVOTS_PER_INPUT * m,
            "watched": p + len(loads),
            "marks": len(marks),
            "are_read": f"{name}_are_{'readings' if len(marks) else 'finite'}",
            "burst": record.gate and record.gate.burst,
            "suspect_bursts": stepper.SUSPECT_BURSTS,
            "early": stepper.EARLY_STEPS,
            "sure": 1 + (record.gate.burst if record.gate else 0),
            "surprise": _literal(stepper.SURPRISE, precision),
            "fading": _literal(stepper.FADING, precision),
            **{code.lower(): getattr(stepper, code) for code in _CODES},
            "checks": record.governor and len(record.governor.room),
            "verdict": _verdict(record.report, "controller"),
            "error": f"{min(error, 1):.0%}",
            "channels": ", ".join(map(str, channels)),
        }
    )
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
        "cold": record.starts_cold,
        "gated": record.gate,
        "ungated": not record.gate,
        "watches": record.starts_cold or record.gate,
        "marked": len(marks),
        "rests": record.rest,
        "needs_double": precision == "double"
        and not (
            _fit_a_float(one for arrays in needed.values() for one in arrays.values())
            and rounding_error(record, "float") <= _TOLERATED_ERROR
        ),
    }
    warning = (
        f"Rounding to {precision} makes the exported controller's input about {values['error']} "
        "wrong, as when the operating point is large beside the signals' motion. "
        + _remedy(precision)
    )
    text = Template(_template("controller", tags)).substitute(values)
    return text, warning if tags["imprecise"] else None


def filter_header(
    record: "FilterRecord", name: str | None, file_stem: str, precision: str
) -> tuple[str, str | None]:
    """Return a filter's header, and a warning if the precision is too low or else None."""
    name, observer = _identifier(name, file_stem, precision), record.observer
    arrays = observer.matrices() | point_arrays(observer.point)
    # Only the covariance's ratios matter, and a float might not hold the squares of small units.
    std = np.sqrt(observer.innovation_covariance.diagonal())
    arrays["innovation_covariance"] = observer.innovation_covariance / (std.min() * std.max())
    constants = (_constant(key, one, name, precision) for key, one in arrays.items() if one.size)
    share = filter_rounding_error(record, precision)
    values = _shared_values(record, name, precision) | {
        "constants": "\n".join(constants),
        "size": len(observer.filter_gain),
        "known": observer.state_prediction.shape[1],
        "verdict": _verdict(record.report, "filter"),
        "share": f"{share:.2g}",
    }
    tags = {
        "inputs": record.names.u,
        "unforced": not record.names.u,
        "timed": record.dt,
        "decimated": record.decimation > 1,
        "imprecise": share > _TOLERATED_SHARE,
        "needs_double": precision == "double"
        and not (
            _fit_a_float(arrays.values())
            and filter_rounding_error(record, "float") <= _TOLERATED_SHARE
        ),
    }
    warning = (
        f"Rounding to {precision} moves the exported filter's estimate by {values['share']} times "
        "its error_std, as when the operating point is large beside the signals' motion. "
        + _remedy(precision)
    )
    text = Template(_template("filter", tags)).substitute(values)
    return text, warning if tags["imprecise"] else None


def filter_rounding_error(record: "FilterRecord", precision: str) -> float:
    """Return the most that rounding to this precision moves an estimate, over its `error_std`.

    The filter runs on its own predictions plus noise, with inputs that move its standardised state
    about as the data did. The exact filter runs in doubles about the origin.
    """
    observer, rng = record.observer, np.random.default_rng(0)
    (size, p), point = observer.filter_gain.shape, observer.point
    dtype: Any = np.float32 if precision == "float" else np.float64
    u_std = 1 / nonzero(np.abs(observer.state_prediction[:, size:]).max(axis=0))
    noise, errors = square_root(observer.innovation_covariance), np.zeros((_STEPS, len(point.x)))
    with np.errstate(all="ignore"):
        readout, gain, moving, sensing = (one.astype(dtype) for one in observer[:4])
        u0, x0, y0 = (one.astype(dtype) for one in point)
        exact, rounded = np.zeros(size), np.zeros(size, dtype)
        for row in errors:
            u, innovation = u_std * rng.standard_normal(len(u0)), noise @ rng.standard_normal(p)
            known = np.append(exact, u)
            y = point.y + observer.output_prediction @ known + innovation
            exact = observer.state_prediction @ known + observer.filter_gain @ innovation
            if np.abs(exact).max() > _FARTHEST:  # an unstable plant is held by feedback in use
                exact, rounded = np.zeros(size), np.zeros(size, dtype)
                continue
            known = np.append(rounded, (point.u + u).astype(dtype) - u0)
            rounded = moving @ known + gain @ (y.astype(dtype) - y0 - sensing @ known)
            row[:] = (x0 + readout @ rounded) - point.x - observer.readout @ exact
        worst = float(np.max(np.sqrt(np.mean(errors**2, axis=0)) / nonzero(record.error_std)))
    return worst if np.isfinite(worst) else np.inf


def _constants(record: Record, precision: str) -> dict[str, dict[str, Array]]:
    """Return the arrays that each C function needs, and no more: compilers warn of unused ones."""
    law, tracking, limits = record.law, record.tracking, record.limits
    u0, x0, y0 = record.operating_point
    step = law._asdict() | {"u0": u0, "y0": y0}
    maps = stepper.transfer_maps(law, len(x0), len(record.loads.names))._asdict()
    reset = {"from_x": maps.pop("from_x"), "u0": u0, "x0": x0, "y0": y0}
    found = {"step": step, "reset": reset, "at_rest": maps, "reference": {"y0": y0}}
    found["start"] = {"K": law.K}
    found["replay"] = {key: step[key] for key in ("state_prediction", "output_prediction")}
    found["replay"] |= found["start"] if record.governor else {}
    if rest := record.rest:
        found["init"] = {key: one for key, one in rest._asdict().items() if key != "kept"}
        step |= {key: one for key, one in rest._asdict().items() if key != "rest_input"}
    if record.starts_cold:
        step["from_reference"] = stepper.outputs_at_set_points(record)
        step["suspects"] = np.zeros(len(y0))
    if gate := record.gate:
        # A mark that is too large for a float is read as infinity, which is passed over anyway.
        largest = _LARGEST_FLOAT if precision == "float" else np.inf
        step["suspects"] = gate.suspects * (np.abs(gate.suspects) <= largest)
        fits = np.abs(gate.marks) <= largest
        found["marks"] = {"marks": gate.marks[fits]} if fits.any() else {}
        found["screen"] = _bounds(least_jump=gate.least_jump)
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
    """Return finite bounds and a has_* flag for each, since C has no infinity without a library."""
    flags = {"has_" + key.rpartition("_")[2]: np.isfinite(value) for key, value in bounds.items()}
    return flags | {key: np.where(np.isfinite(value), value, 0.0) for key, value in bounds.items()}


def _inner(bound: Array, inward: int, precision: str) -> Array:
    """Round a bound to the precision in the direction `inward`, so that the limit still holds."""
    if precision == "double":
        return bound
    with np.errstate(over="ignore"):
        rounded = bound.astype(np.float32)
    nudged = np.nextafter(rounded, np.float32(inward * np.inf))
    return np.where(rounded * inward < bound * inward, nudged, rounded).astype(float)


def _constant(key: str, array: Array, name: str, precision: str) -> str:
    """Return the C declaration of one constant array."""
    shape = "".join(f"[{size}]" for size in array.shape)
    if array.dtype == bool:
        return f"    static const int {key}{shape} = {{{', '.join(map(str, array * 1))}}};"
    return f"    static const {name}_real {key}{shape} = {_initialiser(array, precision)};"


def _verdict(report: Any, noun: str) -> str:
    if report is None:
        return f"No report was made for this {noun}."
    if report.ok:
        return "Its report raised no warning."
    return f"WARNING: its report says that this {noun} is not to be trusted."


def _literal(value: float, precision: str) -> str:
    """Return a number as a C literal. A value too small for a normal float becomes zero."""
    if precision == "double":
        return repr(float(value))
    if abs(value) > _LARGEST_FLOAT:
        raise InputError(f"The coefficient {value:.3g} does not fit a float; export as double.")
    return f"{value if abs(value) >= float(np.finfo(np.float32).tiny) else 0.0:.9e}f"


def _initialiser(array: Array, precision: str) -> str:
    if array.ndim == 1:
        return "{" + ", ".join(_literal(value, precision) for value in array) + "}"
    return "{\n" + "".join(f"        {_initialiser(row, precision)},\n" for row in array) + "    }"


def _string(text: str) -> str:
    """Return a C string literal of the text.

    Any byte that could end the literal, or form a comment or a trigraph, is written in octal.
    """
    plain = re.compile(rb"[A-Za-z0-9 _.,:()\[\]+-]")
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in data) + '"'


def rounding_error(record: Record, precision: str) -> float:
    """Return the largest relative error that rounding to this precision causes in an input.

    The error is measured against the input's motion, in a noisy loop with the controller's own
    model. The exact controller runs in doubles about the origin, so the operating point costs it no
    digits.
    """
    origin = OperatingPoint(*(np.zeros_like(part) for part in record.operating_point))
    free = record.small_signal._replace(
        law=record.feedback, tracking=None, measured=None, starts_cold=False
    )
    dtype = np.float32 if precision == "float" else np.float64
    with np.errstate(all="ignore"):
        exact = _inputs(free._replace(operating_point=origin), np.float64)
        errors = np.linalg.norm(_inputs(free, dtype) - exact, axis=0)
        worst = float(np.max(errors / nonzero(np.linalg.norm(exact, axis=0))))
    return worst if np.isfinite(worst) else np.inf


def _inputs(record: Record, dtype: type) -> np.ndarray:
    """Simulate the loop with the controller's own model, and return the inputs' deviations.

    The noise is the same in every call. The rows after an overflow are inf.
    """
    law, point, n = record.law, record.operating_point, len(record.names.x)
    rng, running = np.random.default_rng(0), stepper.Stepper(record, dtype)
    noise = square_root(law.innovation_covariance)
    state_std = record.fitted.state_spread if record.fitted else np.zeros(0)
    known, inputs = np.zeros(law.state_prediction.shape[1]), np.full((_STEPS, len(law.K)), np.inf)
    for row in inputs:
        known[: len(state_std)] += _LEAST_MOTION * state_std * rng.standard_normal(len(state_std))
        innovation = noise @ rng.standard_normal(len(noise))
        y = point.y + law.output_prediction @ known + innovation
        known[:n] = (law.state_prediction @ known + law.filter_gain @ innovation)[:n]
        if (u := running.step(y.astype(dtype), None, None)) is None:
            break
        known[-len(u) :] = row[:] = u - point.u
    return inputs
