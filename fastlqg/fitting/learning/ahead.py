"""How well a predictor does many steps ahead."""

import numpy as np

from ..._support.types import Array
from ..estimate import HELD_OUT_STEPS
from ..evidence import TRAINING_SHARE
from ..predictor import NOISE_FLOOR, Predictor
from .likelihood import Likelihood
from .refine import Refined, refined_from

_NEGLIGIBLE = 0.005  # of the change over those steps; no real plant is linear to a smaller error
_ENOUGH_SAMPLES = 15_000  # the error is then good to a few percent


def _errors_ahead(likelihood: Likelihood, predictor: Predictor, skipped: float = 0.0) -> Array:
    """Mean squares. The first `skipped` share of the samples only sets the state."""
    at = likelihood.filtered(predictor, None, refit=True)
    if at is None:
        return np.full(len(predictor.output), np.inf)
    trace, n = likelihood.trace(at), predictor.order
    lengths = np.diff(trace.first)
    steps = min(HELD_OUT_STEPS, int(lengths.max()) // 2)
    left = np.repeat(trace.first[1:], lengths) - np.arange(len(trace.rows))
    t = np.flatnonzero(left > steps)
    t = t[int(skipped * len(t)) :]
    moving, sensing, states = predictor.moving, predictor.sensing, trace.states[t + 1]
    pushes = trace.inputs @ moving[:, n:-1].T + moving[:, -1]
    for k in range(1, steps):
        states = states @ moving[:, :n].T + pushes[t + k]
    predicted = states @ sensing[:, :n].T + trace.inputs[t + steps] @ sensing[:, n:-1].T
    errors = trace.outputs[t + steps] - predicted - sensing[:, -1]
    changes = trace.outputs[t + steps] - trace.outputs[t]
    return np.mean(errors**2 + (_NEGLIGIBLE * changes) ** 2, axis=0) + NOISE_FLOOR**2


def held_out_error(likelihood: Likelihood, fit: Refined) -> float:
    """On the last part of the data after a refit on the rest, as the channels' geometric mean."""
    whole = likelihood.under(fit.form).first(_ENOUGH_SAMPLES)
    training = whole.first(int(TRAINING_SHARE * whole.given.first_sample[-1]))
    refit = refined_from(training, fit.form, fit.predictor) or fit
    return float(np.exp(np.log(_errors_ahead(whole, refit.predictor, TRAINING_SHARE)).mean() / 2))
