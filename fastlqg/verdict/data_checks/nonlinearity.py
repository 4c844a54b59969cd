"""Find a plant that is not linear in what it measures."""

import numpy as np

from ..concern import Concern
from ..dataset import Dataset
from .curves import is_significant

_MOST_STATES = 12  # that are tested, to keep a wide plant quick


def nonlinear_plant(data: Dataset) -> list[Concern]:
    """Errors that follow the sign or size of a measurement, or of its change."""
    if data.logs is None:
        return []
    residuals, m = data.lined_up.residuals, data.evidence.m
    rows = np.flatnonzero(residuals.valid)
    errors = residuals.errors[rows]
    totals = np.sum(errors**2, axis=0)
    for column, signal in list(zip(residuals.columns, residuals.signals.T, strict=True))[m:][
        :_MOST_STATES
    ]:
        for values in (signal[rows - 1], signal[rows - 1] - signal[rows - 2]):
            linear = np.column_stack([np.ones_like(values), values])
            bent = np.column_stack([np.sign(values), np.abs(values), values * np.abs(values)])
            bent -= linear @ np.linalg.lstsq(linear, bent)[0]
            if np.abs(bent).max() > 1e-9 and is_significant(bent, errors, totals):
                message = f"The plant is not linear in {data.labels[column]!r}, as with friction."
                remedy = "Record near one operating point, with motion like that under control."
                return [Concern("nonlinear-plant", message, remedy)]
    return []
