"""The plant that a controller was designed on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._kernels.forecast import Forecaster, forecast_part
from .._kernels.predictor import Channels, Records
from .._kernels.threads import available_threads, run_parts
from .._limits import check_memory
from .._memory import aligned_rows
from .._types import Array, Indices
from ..data.records import log_rows, records_of
from ..data.trajectories import Trajectories
from ..errors import InputError
from .interop import control_system

_START_SPREADS = 10.0
_MOST_SETTLING_STEPS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class FittedPlant:
    """x(t+1) = A x(t) + B (u(t) - u_mean) + L e(t) + drift,  y(t) = y_mean + C x(t) + e(t).

    y is what the controller measures, and e its innovation. x is the recorded state less its mean,
    or else a learned state, whose basis means nothing.

    Attributes
    ----------
    A, B, C, L, innovation_covariance, drift, u_mean, y_mean : arrays
    state_spread : (n,) array
        The standard deviation of x in the data.
    dt : float or None
    inputs, outputs : tuple of str
    """

    A: Array
    B: Array
    C: Array
    L: Array
    innovation_covariance: Array
    drift: Array
    u_mean: Array
    y_mean: Array
    state_spread: Array
    dt: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __repr__(self) -> str:
        return f"FittedPlant(n={len(self.A)}, m={len(self.inputs)}, p={len(self.outputs)})"

    def predict(self, data: Trajectories, steps: int = 1) -> Array:
        """Each y(t), from the outputs up to t - steps and the inputs up to t - 1.

        The result is (N, T+1, p) for runs and (samples, p) for logs, joined end to end. It is NaN
        where a sample is missing, and for the first `steps` samples of each unbroken run.

        Parameters
        ----------
        data : Trajectories
            Its y, or its x if it has no y, are the outputs. Decimate it as the design's data was.
        steps : int
        """
        _checks.instance("data", data, Trajectories)
        steps, (m, p) = _checks.whole_number("steps", steps), map(len, (self.inputs, self.outputs))
        if (data.m, data.p or data.n) != (m, p):
            raise InputError(f"The plant has {m} input(s) and {p} output(s); found {data}.")
        if self.dt and data.dt and abs(data.dt / self.dt - 1) > 0.05:
            raise InputError(f"The plant has dt = {self.dt:g}, but the data has {data.dt:g}.")
        shape = log_rows(data) or (data.N, data.T + 1)
        check_memory("The predictions", int(np.prod(shape)) * p, "Predict part of the data.")
        records, out = records_of(data), np.full((*shape, p), np.nan)
        measured = np.arange(p) + (data.n if data.p else 0)
        forecast(self, records, measured, [(steps, out.reshape(-1, p))], records.x_start)
        return out

    def to_control(self) -> Any:
        """A, B and C as a python-control `StateSpace`, with the sample time and signal names."""
        D = np.zeros((len(self.C), len(self.inputs)))
        return control_system((self.A, self.B, self.C, D), self.dt, self.inputs, self.outputs)


def forecast(
    plant: FittedPlant,
    records: Records,
    measured: Indices,
    wanted: Iterable[tuple[int, Array]],
    first_rows: Indices,
) -> None:
    """For each (steps, out), write run k's predictions to `out` from row first_rows[k] on."""
    centre, runs = np.append(plant.u_mean, plant.y_mean), len(first_rows)
    channels = Channels(measured, centre, np.ones(len(centre)))
    dynamics = np.column_stack([plant.A, plant.B, plant.drift]).copy()
    gains = _settling_gains(plant, int(np.diff(records.first_sample).max()))
    parts = min(available_threads(), runs)
    edges = np.arange(parts + 1) * runs // parts
    scratch = aligned_rows(parts, 3 * len(plant.A) + len(centre) + 1)
    for steps, out in wanted:
        model = Forecaster(dynamics, plant.C.copy(), gains, steps, first_rows)
        run_parts(forecast_part, parts, records, channels, model, edges, scratch, out)


def _settling_gains(plant: FittedPlant, longest: int) -> Array:
    """The Kalman gains of a filter that starts knowing little of the state. The last one is L."""
    C, F, gains = plant.C, plant.A - plant.L @ plant.C, []
    noise, root = plant.innovation_covariance, np.diag(_START_SPREADS * plant.state_spread)
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    for _ in range(min(longest, _MOST_SETTLING_STEPS)):
        # In square-root form, since the start can be far less certain than the sensors.
        left, values, right = np.linalg.svd(whitening @ C @ root, full_matrices=False)
        if np.abs(root / plant.state_spread[:, None]).max() < 1e-9:
            break
        seen = root @ right.T
        gains.append(plant.L + F @ (seen * values / (1 + values**2)) @ left.T @ whitening)
        root = F @ (root - (seen * (1 - 1 / np.hypot(1, values))) @ right)
    return np.array([*gains, plant.L])
