"""What every way of fitting a plant gives to the later stages."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._checks import Weights
from ..._types import Array
from ...controllers.fitted import FittedPlant
from ...controllers.law import ControlLaw
from ...controllers.report import HeldOutFit, OperatingPoint
from ...data.names import Names
from ...direct.predictors import OneStep
from ..ensemble import Ensemble
from ..evidence import Evidence, Need
from ..recipe import Recipe

HELD_OUT_STEPS = 10
NO_EQUILIBRIUM = (
    "The operating point is not an equilibrium of the fitted plant, so the loop will settle away "
    "from it."
)


class Predictions(NamedTuple):
    """Each array is (windows, steps + 1, channels), and both start from the recorded sample."""

    names: tuple[str, ...]
    recorded: Array
    predicted: Array

    def errors(self) -> HeldOutFit:
        guesses = (self.predicted[:, 1:], self.recorded[:, :1])
        errors = (np.sqrt(np.mean((self.recorded[:, 1:] - x) ** 2, axis=0)) for x in guesses)
        return HeldOutFit(*errors)


class Fit(ABC):
    """A plant in the state that the controller will estimate. Making one may raise `DataError`."""

    method: str
    evidence: Evidence
    recipe: Recipe
    model: OneStep  # from that state to the next, and to what the controller measures
    weights: Weights  # the cost, on that state
    unseen_cost: float  # what the cost adds, whatever the controller does
    point: OperatingPoint
    names: Names
    measures_state: bool
    notes: list[str]

    @abstractmethod
    def __init__(self, evidence: Evidence, recipe: Recipe) -> None: ...

    @staticmethod
    @abstractmethod
    def needs(evidence: Evidence, recipe: Recipe, report: bool) -> list[Need]:
        """What it will ask of the evidence."""

    def reweighed(self, recipe: Recipe) -> "Fit":
        """For a recipe that differs only in its weights and demands."""
        return type(self)(self.evidence, recipe)

    @abstractmethod
    def gain(self) -> Array:
        """K, on the model's state."""

    @abstractmethod
    def changes(self, count: int, rng: np.random.Generator) -> Array:
        """Errors that the model's coefficients may have, to first order, as a stack."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> Ensemble:
        """Other plants that fit the data. Their state need not be the model's."""

    @abstractmethod
    def plant(self, law: ControlLaw) -> FittedPlant:
        """As users see it, with the law's filter."""

    @property
    @abstractmethod
    def held_out(self) -> Predictions | None:
        """On the last part of the data, after a refit on the rest; None if either is too poor."""
