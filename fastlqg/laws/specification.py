"""What is asked of the control law: its cost, robustness, margin, set points and limits.

`LawOptions` holds the user's arguments. `Specification.of` checks them against the data and each
other, and picks the law from the table `LAWS`. `shaped` and `with_past_inputs` give what a wanted
settling time, or a delay, adds to a plant and its weights. Both take stacks.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.lazy import deferred
from .._support.resources import MAX_DELAYED
from .._support.types import Array, Indices
from ..controllers.report import Limits
from ..data.names import Columns, Names, pick_channels
from ..errors import InputError
from ..fitting.structure import Structure
from ..fitting.views import DataView
from ..lti.linalg import matmul, nonzero, vstack
from ..lti.lqg import OperatingPoint
from ..lti.riccati import Weights, checked_weights, definite_weights
from ..lti.system import StateSpace

DEFAULT_MARGIN = 15.0
"""The least disk margin by default, in degrees. A thinner one is lost to about 30% gain error."""

_SPEEDS = (1e-3, 1e3)  # the range of `track_speed`; a value outside it is surely a slip
# The largest `settle` in steps, well within the time for which a response is followed.
_LONGEST_SETTLING = 10_000


class Shaping(NamedTuple):
    """Further cost terms that shape the response to a set point.

    With d for the change over one step, each tracked output y costs weights (y^2 + (damping dy)^2),
    and R also weighs smoothing du.
    """

    weights: Array
    damping: Array  # a time for each output, in steps
    smoothing: float  # a time, in steps


def shaped(plant: StateSpace, weights: Weights, tracked: list[int], shaping: Shaping) -> Weights:
    """Return the weights with the shaping's cost on the tracked outputs added."""
    n = plant.n
    level = plant.coefficients[..., n + np.array(tracked), :] * np.sqrt(shaping.weights)[:, None]
    change = plant.coefficients[..., :n, :] - np.eye(n, level.shape[-1])
    rows = vstack(level, shaping.damping[:, None] * matmul(level[..., :n], change))
    return Weights.of(weights.joint() + matmul(rows.mT, rows), n)


def with_past_inputs(
    plant: StateSpace, weights: Weights, R: Array, acting: Indices, delay: int, smoothing: float
) -> tuple[StateSpace, Weights]:
    """Return the plant and the weights with the `acting` inputs delayed, and their changes weighed.

    The state ends with the last commands of these inputs, the latest first. R is charged when a
    command is given and not when it acts, which has the same mean.
    """
    (n, m), added = plant.B.shape[-2:], max(delay, 1) * len(acting)
    x, past, u = np.split(np.eye(n + added + m), [n, n + added])
    commands = np.vstack([u[acting], past])
    now, before, arriving = (commands[k * len(acting) :][: len(acting)] for k in (0, 1, delay))
    u[acting] = arriving
    old = np.vstack([x, u])
    joint = matmul(old.T, weights.joint(), old) + now.T @ R @ now - arriving.T @ R @ arriving
    joint = joint + smoothing**2 * (now - before).T @ R @ (now - before)
    rows, stack = plant.coefficients.shape[-2], [(0, 0)] * (plant.covariance.ndim - 2)
    grown = StateSpace(
        vstack(matmul(plant.coefficients, old), commands[:added]),
        np.pad(plant.covariance, [*stack, (0, added), (0, added)]),
        n,
    )
    return grown.rows(np.r_[:n, rows : rows + added], np.arange(n, rows)), Weights.of(
        joint, n + added
    )


class Law(NamedTuple):
    """A row of `LAWS`: a way from a fitted plant and its weights to a controller."""

    regulator: Callable[[Any], Any]  # it maps a `DesignProblem` to a `Regulator`
    is_objective: bool = True  # whether `design` takes its name as `objective`
    excludes: tuple[str, ...] = ("robust", "certify", "noise_bound")  # options that would undo it
    takes_gamma: bool = False
    is_robust: bool = False  # whether it is chosen over draws of the plant
    # Whether the state holds the outputs, so their noise counts in the cost.
    holds_outputs: bool = False
    needs_exact_state: bool = False


LAWS = {
    "lqg": Law(deferred("fastlqg.laws.problem", "lqg_law"), excludes=()),
    "robust": Law(deferred("fastlqg.laws.robust", "robust_law"), False, (), is_robust=True),
    "hinf": Law(
        deferred("fastlqg.laws.hinf", "hinf_law"),
        excludes=("robust", "margin", "certify", "noise_bound"),
        takes_gamma=True,
        holds_outputs=True,
    ),
    "certified": Law(
        deferred("fastlqg.laws.certified", "certified_law"),
        is_objective=False,
        excludes=("robust", "margin", "track", "u_min", "u_max", "u_rate", "disturbances", "delay"),
        needs_exact_state=True,
    ),
}


def objectives() -> list[str]:
    """Return the names that `design` takes as `objective`."""
    return [name for name, law in LAWS.items() if law.is_objective]


class LawOptions(NamedTuple):
    """The options of a law, as the user gave them. Each has a command-line flag of that name."""

    Q: ArrayLike
    R: ArrayLike
    S: ArrayLike | None = None
    operating_point: Mapping[str, ArrayLike] | None = None
    disturbances: Any = None
    settle: float | None = None
    delay: int | None = None
    objective: str = "lqg"
    gamma: float | None = None
    certify: float | None = None
    noise_bound: ArrayLike | None = None
    margin: float | None = None
    robust: bool | None = None
    track: Any = None
    track_speed: float | None = None
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    u_rate: ArrayLike | None = None
    u_rest: ArrayLike | None = None
    gate: bool | None = None

    @property
    def certifies(self) -> bool:
        return self.certify is not None or self.noise_bound is not None


class Specification(NamedTuple):
    """The options of a law, checked and converted to arrays, indices and steps."""

    weights: Weights  # on x or, if none was recorded, on y
    fixed: dict[str, Array]  # the given parts of the operating point
    law: Law
    margin: float | None  # the disk margin to design for, in degrees
    tracked: list[int]  # indices of the measurements that follow set points
    track_speed: float
    limits: Limits | None
    gamma: float | None
    certify: float | None
    noise_bound: Array | None
    actuators: Indices  # indices of the data's inputs that the controller sets
    disturbances: Indices  # indices of the other inputs, which are measured disturbances
    settle: float | None  # the wanted settling time, in steps
    delay: int
    knows_delay: bool  # whether the user gave the delay
    shaping: Shaping | None = None
    u_rest: Array | None = None  # where each actuator returns to; NaN if it has no such place
    gate: bool | None = None

    @classmethod
    def of(cls, options: LawOptions, structure: Structure, *units: DataView) -> "Specification":
        """Check the options against the fit's structure and the data of one or more units."""
        view, point = units[0], options.operating_point
        acting, measured = _inputs(options.disturbances, view.names.u)
        weights, inputs = _weights(options, units, acting), [view.names.u[k] for k in acting]
        learned = structure.learned
        if isinstance(point, OperatingPoint):  # another controller's, whose x may not be ours
            point = {"u": point.u, "y": point.y} if learned else point._asdict()
        fixed = _fixed_point(point, view, acting)
        for name in ("robust", "gate"):
            if not isinstance(flag := getattr(options, name), bool | np.bool_ | None):
                raise InputError(f"{name} must be True or False; found {flag!r}.")
        limits = _limits(options, tuple(inputs))
        tracked = _tracked(options.track, view.names._replace(u=tuple(inputs)))
        return cls(
            weights=weights,
            fixed=fixed,
            law=_law(options, structure),
            track_speed=_speed(options.track_speed, bool(tracked)),
            margin=_margin(options.margin),
            tracked=tracked,
            limits=limits,
            u_rest=_rest(options.u_rest, bool(tracked), limits, inputs),
            gate=options.gate,
            actuators=acting,
            disturbances=measured,
            settle=_settle(options.settle, view, bool(tracked)),
            delay=_delay(options.delay, len(acting)),
            knows_delay=options.delay is not None,
            gamma=None if options.gamma is None else checks.positive_number("gamma", options.gamma),
            certify=_confidence(options.certify),
            noise_bound=None
            if options.noise_bound is None
            else checks.semidefinite("noise_bound", options.noise_bound, view.n),
        )

    @property
    def robust(self) -> bool:
        return self.law.is_robust

    @property
    def least_margin(self) -> float:
        return DEFAULT_MARGIN if self.margin is None else self.margin


def _law(options: LawOptions, structure: Structure) -> Law:
    """Return the law that the options ask for, and refuse options that clash with it."""
    if structure.looks_ahead:
        for name in ("disturbances", "settle", "delay"):
            if getattr(options, name) is not None:
                raise InputError(f"{name} cannot be combined with window or method='paper'.")
    law = LAWS[checks.choice("objective", options.objective, objectives())]
    if options.gamma is not None and not law.takes_gamma:
        raise InputError("gamma has an effect only with objective='hinf' (--objective hinf).")
    if options.objective != "lqg":
        asked = f"objective={options.objective!r}"
    elif options.certifies:
        law, asked = LAWS["certified"], "noise_bound" if options.certify is None else "certify"
    else:
        is_robust = structure.learned if options.robust is None else options.robust
        return LAWS["robust"] if is_robust else law
    given = {name: getattr(options, name) for name in law.excludes}
    # A margin or delay of 0, and a False, ask for nothing, but a limit of 0 does.
    clashes = [
        name
        for name, value in given.items()
        if value is not None and value is not False and (name not in ("margin", "delay") or value)
    ]
    if structure.looks_ahead:
        clashes.append("method='paper'" if structure.method.whole_runs else "window")
    if law.needs_exact_state and (structure.learned or structure.lags):
        clashes.append("noisy_state" if structure.lags else "a learned state")
    if options.delay and options.S is not None:
        clashes.append("both delay and S")
    if options.certify is not None and options.noise_bound is not None:
        clashes.append("noise_bound")
    if clashes:
        raise InputError(f"{asked} cannot be combined with {clashes[0]}.")
    return law


def _confidence(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0.5 <= float(given) < 1:
        raise InputError(f"certify must be from 0.5 to under 1, such as 0.95; found {given!r}.")
    return float(given)


def _weights(options: LawOptions, units: tuple[DataView, ...], acting: Indices) -> Weights:
    """Return the checked weights. "auto" weighs each channel by one over its variance."""
    view = units[0]
    u, x, y = Columns.of(1, view.m, view.n, view.p)
    columns, given = (
        {"Q": (x if view.n else y)[0], "R": u[0, acting]},
        {"Q": options.Q, "R": options.R},
    )
    for name, value in given.items():
        if isinstance(value, str):
            if value != "auto":
                raise InputError(f"{name} must be numbers or 'auto'; found {value!r}.")
            # A constant channel is refused later, by name.
            std = np.median([one.pooled(1).std() for one in units], axis=0)
            given[name] = nonzero(std[columns[name]]) ** -2.0
    # A study has checked R against the true plant. On a log, nothing would bound the inputs.
    checked = checked_weights if view.simulated and len(acting) else definite_weights
    return checked(given["Q"], given["R"], options.S, len(columns["Q"]), len(acting))


def _fixed_point(given: Any, view: DataView, acting: Indices) -> dict[str, Array]:
    """Return the given parts of the operating point, checked.

    If u is fixed, a measured disturbance is fixed at its mean.
    """
    sizes = {"u": len(acting), "x": view.n, "y": view.p or view.n}
    if given is None:
        return {}
    if not view.n and isinstance(given, Mapping) and "x" in given:
        raise InputError("operating_point gives x, but the data has none. Give y or u instead.")
    if not isinstance(given, Mapping) or not set(given) <= set(sizes):
        raise InputError(f"operating_point must map 'u', 'x' or 'y' to values; found {given!r}.")
    fixed = {
        key: checks.vector(f"operating_point[{key!r}]", value, sizes[key])
        for key, value in given.items()
    }
    if "u" in fixed and len(acting) < view.m:
        every = view.pooled(1).mean[: view.m].copy()
        every[acting], fixed["u"] = fixed["u"], every
    return fixed


def _inputs(given: Any, names: tuple[str, ...]) -> tuple[Indices, Indices]:
    """Return the indices of the actuators, and those of the measured disturbances."""
    measured = [] if given is None else pick_channels("disturbances", given, names, "inputs")
    if measured and len(measured) == len(names):
        raise InputError("disturbances names every input, so there is nothing to control with.")
    return np.delete(np.arange(len(names)), measured), np.array(measured, np.int64)


def _settle(given: Any, view: DataView, tracks: bool) -> float | None:
    if given is None:
        return None
    if not tracks:
        raise InputError("settle is the time that a set point takes, so it needs track= (--track).")
    step = view.step
    if (steps := checks.positive_number("settle", given) / step) > _LONGEST_SETTLING:
        raise InputError(
            f"settle={given:g} is {steps:,.0f} steps of {step:g}; the limit is "
            f"{_LONGEST_SETTLING:,}. Decimate the log (--decimate)."
        )
    return steps


def _delay(given: Any, m: int) -> int:
    return 0 if given is None else checks.whole_number("delay", given, 0, MAX_DELAYED // m)


def _margin(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < 90:
        raise InputError(f"margin must be from 0 to under 90 degrees; found {given!r}.")
    return float(given)


def _tracked(given: Any, names: Names) -> list[int]:
    measured = names.y or names.x
    if isinstance(given, bool | np.bool_ | None):
        tracked = list(range(len(measured) if given else 0))
    else:
        tracked = pick_channels("track", given, measured, "channels that the controller measures")
    if len(tracked) > len(names.u):
        raise InputError(
            f"There are more tracked outputs than inputs: {len(names.u)} input(s) cannot hold "
            f"{', '.join(repr(measured[k]) for k in tracked)} at separate set points. Name at most "
            f"{len(names.u)}, as in track={measured[tracked[0]]!r} (--track)."
        )
    return tracked


def _speed(given: Any, tracks: bool) -> float:
    if given is None:
        return 1.0
    if not tracks:
        raise InputError("track_speed has an effect only with track= (--track).")
    if not _SPEEDS[0] <= (speed := checks.positive_number("track_speed", given)) <= _SPEEDS[1]:
        raise InputError("track_speed must be from {:g} to {:g}; found {}.".format(*_SPEEDS, given))
    return speed


def _limits(options: LawOptions, inputs: tuple[str, ...]) -> Limits | None:
    low, high, rate = (
        _bound(name, getattr(options, name), sign * np.inf, len(inputs))
        for name, sign in zip(Limits._fields, (-1, 1, 1), strict=True)
    )
    for k, name in enumerate(inputs):
        if not low[k] < high[k]:
            raise InputError(
                f"u_min must be below u_max; found {low[k]:g} and {high[k]:g} for {name!r}."
            )
        if not rate[k] > 0:
            raise InputError(f"u_rate must be positive; found {rate[k]:g} for {name!r}.")
    return Limits(low, high, rate) if np.isfinite([low, high, rate]).any() else None


def _rest(given: Any, tracks: bool, limits: Limits | None, inputs: list[str]) -> Array | None:
    if given is None:
        return None
    if not tracks:
        raise InputError(
            "u_rest has an effect only with track= (--track). For a regulator, give "
            "operating_point={'u': ...} (--u0)."
        )
    if np.isinf(rest := _bound("u_rest", given, np.inf, len(inputs))).all():
        raise InputError(f"u_rest must give a value for at least one input; found {given!r}.")
    rest[np.isinf(rest)] = np.nan
    if limits and (outside := (rest < limits.u_min) | (rest > limits.u_max)).any():
        k = int(outside.argmax())
        raise InputError(
            f"u_rest is {rest[k]:g} for {inputs[k]!r}, outside its limits of {limits.u_min[k]:g} "
            f"to {limits.u_max[k]:g}."
        )
    return rest


def _bound(name: str, given: Any, absent: float, m: int) -> Array:
    """Return a limit for each of m inputs, with `absent` where none is given."""
    if isinstance(given, list | tuple):
        given = [absent if value is None else value for value in given]
    values = checks.real_array(name, absent if given is None else given)
    if values.shape not in ((), (1,), (m,)) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or {m} for {m} input(s); found {given!r}.")
    return np.broadcast_to(values, m).copy()
