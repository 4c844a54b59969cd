"""Simulate a controller as it steps, on its fitted plant or on another.

The controller is the `Stepper` that runs on the rig, with its start, gate, limits and ramps. The
plant is linear. If the log was decimated, the controller reads block means and holds its input:
a plant at the log's own rate is lifted to that, and the fitted one carries over a share of each
input, as it does in the design.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space

from .._support import checks
from .._support.files import COLOURS, legend, literal, new_figure, save_figure
from .._support.resources import check_memory
from .._support.types import Array, FilePath, Mask
from ..data.names import Names
from ..data.preparation import SAME_RATE
from ..errors import DataError, InputError
from ..fitting.arx import Wiring
from ..fitting.plant import FittedPlant
from ..lti.linalg import column_norms, nonzero, square_root
from ..lti.system import StateSpace
from .record import Record
from .stepper import Stepper

MOST_STEPS = 10_000_000
_NOISE_ROWS = 1024  # steps whose noise is drawn at once
# How much more readily the state moves than the inputs, where several rests give one measurement.
_STATE_FREEDOM = 1e3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulatedRun:
    """What `Controller.simulate` returns, in the user's units, with one row for each step.

    Attributes
    ----------
    y : (steps, p) array
        What the controller read.
    u : (steps, m) array
        What it returned.
    reference : array
        The set points, with a column for each of `tracked`.
    dt, names, tracked
    """

    y: Array
    u: Array
    reference: Array
    dt: float | None
    names: Names
    tracked: tuple[str, ...]

    def __repr__(self) -> str:
        return f"SimulatedRun(steps={len(self.y)}, m={self.u.shape[1]}, p={self.y.shape[1]})"

    def plot(self, path: FilePath | None = None) -> Any:
        """Return a matplotlib figure of the measurements with their set points, and the inputs.

        Parameters
        ----------
        path : path, optional
            Where to save it too.
        """
        figure, (outputs, inputs) = new_figure(2, 1, (8, 6), shown=path is None)
        times = np.arange(len(self.y)) * (self.dt or 1)
        for name, y, colour in zip(self.names.y, self.y.T, COLOURS, strict=False):
            outputs.plot(times, y, c=colour, label=literal(name))
            if name in self.tracked:
                wanted = self.reference[:, self.tracked.index(name)]
                outputs.step(times, wanted, c=colour, where="post", ls="--", lw=1)
        for name, u, colour in zip(self.names.u, self.u.T, COLOURS, strict=False):
            inputs.step(times, u, c=colour, where="post", label=literal(name))
        dashed = " (dashed: set points)" * bool(self.tracked)
        for panel, title, count in (
            (outputs, f"Measurements{dashed}", len(self.names.y)),
            (inputs, "Inputs", len(self.names.u)),
        ):
            shown = f", the first {len(COLOURS)} of {count}" * (count > len(COLOURS))
            panel.set(title=title + shown, xlabel=f"time ({'s' if self.dt else 'steps'})")
            legend(panel)
        return save_figure(figure, path)


class AffinePlant(NamedTuple):
    """A plant in the user's units. With v = u - u_offset, and u every input of the log,

    x(t+1) = A x(t) + B v(t) + drift + L e(t) + w(t),
    y(t+1) = y_offset + C x(t+1) + D v(t) + e(t+1),

    where e and w are independent white noises.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array
    drift: Array
    u_offset: Array
    y_offset: Array
    e_covariance: Array
    w_covariance: Array
    is_own: Mask  # false for the states of a disturbance, which no input moves
    substeps: int = 1  # its samples in one step of the controller
    carried_over: float = 0.0  # as in `Wiring`

    @classmethod
    def of_fit(cls, fit: FittedPlant, record: Record, substeps: int) -> "AffinePlant":
        """Return a fitted plant, with its origin moved to the controller's operating point.

        The drift is what remains if that point is no equilibrium of the plant. One that the design
        found on this same plant is an equilibrium, to within the fit's error.
        """
        (p, n), point = fit.C.shape, record.operating_point
        is_own = np.arange(n) < fit.order
        for _ in range(n - fit.order):  # the states of a dead time are those that an input reaches
            is_own |= fit.B.any(axis=1) | fit.A[:, is_own].any(axis=1)
        u0 = np.zeros(len(fit.inputs))
        acting, measured = _input_columns(record)
        u0[acting], u0[measured] = point.u, record.loads.point
        v0, on_x = u0 - fit.u_mean, np.vstack([fit.A - np.eye(n), fit.C])
        misses = np.append(fit.B @ v0 + fit.drift, fit.y_mean + fit.D @ v0 - point.y)
        rows = nonzero(column_norms((on_x * (spread := nonzero(fit.state_spread))).T))
        misses += on_x @ (
            spread * np.linalg.lstsq(on_x * spread / rows[:, None], -misses / rows)[0]
        )
        if fit is record.fitted and not (record.options or {}).get("operating_point"):
            misses[:] = 0.0
        factor = record.decimation if substeps == 1 else 1
        return cls(
            *(fit.A, fit.B, fit.C, fit.D, fit.L, misses[:n], u0, point.y + misses[-p:]),
            *(fit.innovation_covariance, np.zeros((n, n)), is_own, substeps),
            carried_over=(factor - 1) / (2 * factor),
        )

    @classmethod
    def of_model(cls, plant: Any, record: Record, substeps: int) -> "AffinePlant":
        """Return a `Plant`, whose state is its measurement if the controller reads that."""
        (n, m), p = plant.B.shape, len(record.names.y)
        C, Rv, L = plant.C, plant.Rv, plant.Qwv @ np.linalg.pinv(plant.Rv)
        reads_state = record.names.y == plant.names.x or (record.learned and p == n != plant.p)
        if record.measures_state or reads_state:
            C, Rv, L = np.eye(n), np.zeros((n, n)), np.zeros((n, n))
        return cls(
            *(plant.A, plant.B, C, np.zeros((len(C), m)), L, np.zeros(n), np.zeros(m)),
            *(np.zeros(len(C)), Rv, plant.Qw - L @ Rv @ L.T, np.ones(n, bool), substeps),
        )

    def system(self) -> StateSpace:
        """Return one step of the controller: from [x; e; ...] and [v; 1] to y - y_offset."""
        (p, n), m = self.C.shape, self.B.shape[1]
        moving = np.hstack([self.A, self.L, self.B, self.drift[:, None]])
        sensing = self.C @ moving + np.pad(self.D, ((0, 0), (n + p, 1)))
        entering = np.vstack([np.eye(n + p), np.hstack([self.C, np.eye(p)])])
        noise = entering @ block_diag(self.w_covariance, self.e_covariance) @ entering.T
        system = StateSpace(
            np.vstack([moving, np.zeros((p, n + p + m + 1)), sensing]), noise, n + p
        )
        wiring = Wiring(np.arange(p), carried_over=self.carried_over)
        return wiring.driven(_block_means(system, self.substeps))

    def at_rest(self, y: Array, v: Array, is_free: Mask) -> tuple[Array, Array]:
        """Return x and v of the plant that measures y, and is as nearly at rest as it can be.

        Only the inputs that are free may differ from the given v, and as little as they can.
        """
        n, own = len(self.A), np.count_nonzero(self.is_own)
        columns = np.append(self.is_own, is_free)
        moving = np.hstack([self.A - np.eye(n), self.B])[self.is_own][:, columns]
        sensing = np.hstack([self.C, self.D])[:, columns]
        units = 1 / nonzero(column_norms(np.vstack([moving, sensing])))
        units[:own] *= _STATE_FREEDOM
        moving, sensing = moving * units, sensing * units
        # Only the state may be chosen to match y, since an input shows one step later.
        found, direct = np.zeros(len(units)), null_space(sensing)
        found[:own] = np.linalg.lstsq(sensing[:, :own], y - self.y_offset - self.D @ v)[0]
        left = moving @ found + (self.B @ v + self.drift)[self.is_own]
        rows = nonzero(column_norms(moving.T))
        found -= direct @ np.linalg.lstsq(moving @ direct / rows[:, None], left / rows, 1e-11)[0]
        both = np.append(np.zeros(n), v)
        both[columns] += units * found
        return both[:n], both[n:]


def _block_means(system: StateSpace, count: int) -> StateSpace:
    """Return the system over `count` steps of one input, with the mean of its outputs."""
    n, (rows, columns) = system.n, system.coefficients.shape
    weights = np.append(np.ones(n), np.full(rows - n, 1 / count))
    step = np.hstack([system.coefficients[:, :n], np.eye(rows)[:, n:] * count]) * weights[:, None]
    driven = np.pad(system.coefficients[:, n:], ((0, 0), (n, 0))) * weights[:, None]
    lifted, noise = np.eye(rows, columns) * (np.arange(rows) < n)[:, None], np.zeros((rows, rows))
    for _ in range(count):
        lifted = step @ lifted + driven
        noise = step @ noise @ step.T + system.covariance * np.outer(weights, weights)
    return StateSpace(lifted, noise, n)


def _input_columns(record: Record) -> tuple[list[int], list[int]]:
    """Return where the actuators and the measured disturbances are among the log's inputs."""
    if not (record.measured and record.fitted):
        return list(range(len(record.names.u))), []
    measured = [record.fitted.inputs.index(name) for name in record.measured.names]
    return [k for k in range(len(record.fitted.inputs)) if k not in measured], measured


def closed_loop(
    record: Record,
    plant: AffinePlant,
    start: Array | None,
    given: Iterable[tuple[Array | None, Array, Array | None]],
    rng: np.random.Generator | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Yield y and u at each step, for as long as `given` has a reference, a load and a d.

    The plant starts at rest at the measurement `start`, or else at its origin. There is noise only
    if there is a generator for it. The steps end early if the loop overflows.
    """
    (acting, measured), system, stepper = _input_columns(record), plant.system(), Stepper(record)
    n, inputs, first = system.n, plant.u_offset.copy(), next(given := iter(given))
    if record.rest and start is not None:
        inputs[acting] = record.operating_point.u + record.rest.rest_input
    if measured:
        inputs[measured] = first[2]
    x, v, y = np.zeros(len(plant.A)), inputs - plant.u_offset, plant.y_offset
    if start is not None:
        x, v = plant.at_rest(start, v, np.isin(np.arange(len(v)), acting))
        y = plant.y_offset + plant.C @ x + plant.D @ v
    # The state is [x; e] and, if a share of them is carried over, the inputs of the step before.
    known = np.concatenate([x, 0 * y, *[np.append(v, 1)] * (2 if plant.carried_over else 1)])
    driving, offset = n + np.array(acting), plant.u_offset[acting]
    delay = int((record.options or {}).get("delay") or 0)
    on_their_way = collections.deque([v[acting] + offset] * delay)
    noises = _noises(system, rng) if rng else itertools.repeat(0.0)
    for (reference, load, d), noise in zip(itertools.chain([first], given), noises, strict=False):
        if not np.isfinite(sum(y.tolist())) or (u := stepper.step(y, None, reference, d)) is None:
            return
        yield y, u
        on_their_way.append(u)
        known[driving] = on_their_way.popleft() - offset + load
        if d is not None:
            known[n + np.array(measured)] = d - plant.u_offset[measured]
        after = system.coefficients.dot(known) + noise
        known[:n], y = after[:n], after[n:] + plant.y_offset


def _noises(system: StateSpace, rng: np.random.Generator) -> Iterator[Array]:
    root = square_root(system.covariance)
    while True:
        yield from rng.standard_normal((_NOISE_ROWS, len(root))) @ root.T


def simulate(
    record: Record,
    steps: int,
    reference: ArrayLike | None,
    start: ArrayLike | None,
    load: ArrayLike | None,
    d: ArrayLike | None,
    plant: Any,
    noise: bool,
    seed: int,
) -> SimulatedRun:
    """Check the arguments of `Controller.simulate`, and run the loop."""
    steps, point = checks.whole_number("steps", steps, 1, MOST_STEPS), record.operating_point
    (m, _, p), loads = map(len, record.names), record.loads
    channels = record.tracking.channels if record.tracking else np.zeros(0, np.int64)
    if reference is not None and not record.tracking:
        raise InputError("This controller has no set points. Design it with track= (--track).")
    if d is not None and not record.measured:
        raise InputError("This controller measures no disturbance, so d has no meaning. Use load=.")
    if not isinstance(noise, bool | np.bool_):
        raise InputError(f"noise must be True or False; found {noise!r}.")
    check_memory("The run", steps * 2 * (m + p), "Simulate fewer steps.")
    references = _rows("reference", reference, point.y[channels], steps)
    given = zip(
        references,
        _rows("load", load, np.zeros(m), steps),
        _rows("d", d, loads.point, steps) if record.measured else itertools.repeat(None),
        strict=False,
    )
    first = None if start is None else checks.vector("start", start, p)
    if first is None and plant is None:
        first = point.y
    rng = np.random.default_rng(checks.random_seed(seed))
    y, u, done = np.empty((steps, p)), np.empty((steps, m)), 0
    with np.errstate(over="ignore", invalid="ignore"):
        loop = closed_loop(record, _plant_for(record, plant), first, given, rng if noise else None)
        for done, signals in enumerate(loop, 1):
            y[done - 1], u[done - 1] = signals
    if done < steps:
        raise DataError(f"The loop is unstable on this plant: it overflowed after {done:,} steps.")
    tracked = tuple(record.names.y[k] for k in channels)
    return SimulatedRun(y, u, references.copy(), record.dt, record.names, tracked)


def _rows(name: str, given: ArrayLike | None, default: Array, steps: int) -> Array:
    """Return a signal with a row for each step, from that or from the one row that holds."""
    values, size = checks.finite_array(name, default if given is None else given), len(default)
    if size == 1 and values.shape == (steps,):
        values = values[:, None]
    if values.shape not in ((), (size,), (1, size), (steps, size)):
        raise InputError(
            f"{name} must hold {size} number(s), or a row of them for each of the {steps:,} steps; "
            f"found shape {values.shape}."
        )
    return np.broadcast_to(values, (steps, size))


def _plant_for(record: Record, plant: Any) -> AffinePlant:
    """Return the user's plant, or else the fitted one, checked against the controller."""
    if plant is None:
        if record.fitted is None:
            raise InputError("This controller holds no fitted plant. Give one as plant=.")
        return AffinePlant.of_fit(record.fitted, record, 1)
    is_fitted = isinstance(plant, FittedPlant)
    if not (is_fitted or all(hasattr(plant, field) for field in ("A", "B", "C", "Qw", "Qwv"))):
        raise InputError(f"plant must be a Plant or a FittedPlant; found {type(plant).__name__}.")
    m, p = sum(map(len, _input_columns(record))), len(record.names.y)
    sensed = len(plant.C) if is_fitted else len(AffinePlant.of_model(plant, record, 1).C)
    if (plant.B.shape[1], sensed) != (m, p):
        raise InputError(
            f"The controller's plant has {m} input(s) and {p} measurement(s), but this one has "
            f"{plant.B.shape[1]} and {sensed}."
        )
    # Without a sample time, a model is that of the log, and a fit is as the controller's own.
    substeps = 1 if is_fitted else record.decimation
    if plant.dt and record.dt:
        substeps = max(round(ratio := record.dt / plant.dt), 1)
        if substeps not in (1, record.decimation) or abs(ratio / substeps - 1) > SAME_RATE:
            of_log = f", or the log's {record.dt / record.decimation:g}" * (record.decimation > 1)
            raise InputError(
                f"The plant has dt = {plant.dt:g}, but must have {record.dt:g}{of_log}."
            )
    return (AffinePlant.of_fit if is_fitted else AffinePlant.of_model)(plant, record, substeps)
