"""The errors of a method that returns a plant."""

from typing import Any

import numpy as np

from .._support import checks
from .._support.types import Array
from ..controllers.controller import Controller
from ..errors import InputError
from ..fitting.plant import FittedPlant
from ..lti.linalg import spectral_norm
from ..lti.system import free_response
from ..model.experiment import Setup
from ..model.plant import Plant

MODEL_MEASURES = ("A_error", "B_error", "markov_error")


def is_model(answer: Any) -> bool:
    """Four matrices are a controller."""
    if isinstance(answer, tuple | list):
        return len(answer) in (2, 3) and np.ndim(answer[0]) == 2
    return isinstance(answer, Plant | FittedPlant)


def model_errors(answer: Any, plant: Plant, setup: Setup) -> dict[str, float]:
    """A and B have errors only in the plant's own state. A controller has those of its fit."""
    is_learned = isinstance(answer, Controller) and answer.method == "learned"
    if isinstance(answer, Controller) and (fit := answer.fitted):
        answer = (fit.A, fit.B) if answer.measures_state else fit
    if not is_model(answer):
        return {}
    is_learned |= bool((found := getattr(answer, "identification", None)) and found.learned)
    A, B, *sensing = answer if isinstance(answer, tuple | list) else (answer.A, answer.B, answer.C)
    A = checks.matrix("A", A, len(A), len(A))
    B = checks.matrix("B", B, len(A), plant.m)
    C, true = np.eye(len(A)), np.eye(plant.n)
    if setup.keeps("y") and sensing:
        C, true = checks.matrix("C", sensing[0], plant.p, len(A)), plant.C
    elif (
        sensing and np.shape(sensing[0]) == (plant.n, len(A)) and (is_learned or len(A) != plant.n)
    ):
        C = sensing[0]
    elif len(A) != plant.n or not setup.keeps("x"):
        raise InputError("A plant that is not in the recorded state must come as (A, B, C).")
    count = 2 * plant.n  # as many as determine a plant of this order
    gaps = _markov(A, B, C, count) - _markov(plant.A, plant.B, true, count)
    errors = {"markov_error": float(spectral_norm(np.hstack(list(gaps))))}
    if setup.keeps("x") and not is_learned and len(A) == plant.n:
        errors |= {"A_error": spectral_norm(A - plant.A), "B_error": spectral_norm(B - plant.B)}
    return errors


def _markov(A: Array, B: Array, C: Array, count: int) -> Array:
    return C @ free_response(A, B, count)
