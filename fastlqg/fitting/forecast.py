"""Predict a fitted plant's outputs some steps ahead, by its Kalman filter."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._kernels.forecast import Forecaster, forecast_part
from .._kernels.predictor import Channels, Records
from .._kernels.threads import available_threads, run_parts
from .._support.memory import aligned_rows
from .._support.types import Array, Indices

_START_SPREADS = 10.0  # of the state in the data: as good as not knowing where a run starts
_MOST_SETTLING_STEPS = 2000  # after which the steady gain takes over in any case


def forecast(
    plant: Any,
    records: Records,
    measured: Indices,
    wanted: Iterable[tuple[int, Array]],
    first_rows: Indices,
) -> None:
    """For each (steps, out), write run k's predictions to `out` from row first_rows[k] on."""
    centre, runs = np.append(plant.u_mean, plant.y_mean), len(first_rows)
    channels = Channels(measured, centre, np.ones(len(centre)))
    dynamics = np.column_stack([plant.A, plant.B, plant.drift]).copy()
    sensing = (plant.C if plant.feedthrough is None else np.hstack([plant.C, plant.D])).copy()
    gains = _settling_gains(plant, int(np.diff(records.first_sample).max()))
    parts = min(available_threads(), runs)
    edges = np.arange(parts + 1) * runs // parts
    scratch = aligned_rows(parts, 3 * len(plant.A) + len(centre) + 1)
    for steps, out in wanted:
        model = Forecaster(dynamics, sensing, gains, steps, first_rows)
        run_parts(forecast_part, parts, records, channels, model, edges, scratch, out)


def _settling_gains(plant: Any, longest: int) -> Array:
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
