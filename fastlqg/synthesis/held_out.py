"""Predictions on the last part of the data, from a refit on the rest."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..controllers.report import HeldOutFit
from ..data.columns import Columns
from ..data.pooling import pool
from ..data.trajectories import Trajectories
from ..direct.excitation import check_excitation
from ..errors import DataError
from .equilibrium import Equilibria
from .estimate import Recipe, check_sample_count, fit_model

_TRAINING_SHARE = 0.7
_STEPS = 10


class Predictions(NamedTuple):
    """Each is (windows, steps + 1, n), and both start from the recorded state."""

    recorded: Array
    predicted: Array

    def fit(self) -> HeldOutFit:
        guesses = (self.predicted[:, 1:], self.recorded[:, :1])
        errors = (np.sqrt(np.mean((self.recorded[:, 1:] - x) ** 2, axis=0)) for x in guesses)
        return HeldOutFit(*errors)


def held_out_predictions(data: Trajectories, recipe: Recipe) -> Predictions | None:
    """None if either part of the data is too small or too poor."""
    try:
        training, rest = data._split(_TRAINING_SHARE)
        if recipe.lags >= training.T:
            return None
        pooled = pool(training, recipe.lags + 1)
        check_sample_count(pooled, recipe.lags)
        check_excitation(pooled, recipe.lags)
        model = fit_model(pooled, recipe).model
    except DataError:
        return None
    steps, n = min(_STEPS, rest.T), data.n
    rows = rest._windows(steps).sample()
    u, x, _ = Columns.of(steps, data.m, n, data.p)
    offset = Equilibria(pooled, model).predict(np.zeros(n + data.m))[:n]
    predicted = rows[:, x]
    for t in range(steps):
        predicted[:, t + 1] = predicted[:, t] @ model.A.T + rows[:, u[t]] @ model.B.T + offset
    return Predictions(rows[:, x], predicted)
