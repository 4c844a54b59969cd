"""One plant that fits the data, with its uncertainty. Every estimator fills in the same."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array
from ..data.names import Names
from ..lti.system import StateSpace
from .channels import Wiring
from .disturbance import Disturbance
from .evidence import Evidence
from .plant import FittedPlant
from .responses import PAIRS, Predictions, Responses
from .slow_modes import LastingModes
from .timing import UNTIMED

HELD_OUT_STEPS = 10  # ahead: far enough for a wrong pole to show
MISSED_EQUILIBRIUM = 0.02  # of a channel's spread, past which a point is no equilibrium


class OperatingPoint(NamedTuple):
    """The equilibrium that a controller regulates to, in the user's units."""

    u: Array
    x: Array
    y: Array


class Equilibrium(NamedTuple):
    point: OperatingPoint
    channels: Array  # every recorded one, [x, y], at that point
    exists: bool  # or else the point only comes closest


class Estimate(ABC):
    evidence: Evidence  # without what a disturbance did to it
    system: StateSpace  # in the user's units, and in deviations from an equilibrium
    wiring: Wiring
    names: Names  # of its inputs, its states and what is sensed
    notes: tuple[str, ...] = ()
    support: float | None = None  # the data's, among other orders; None if there was no choice
    complexity = 0.0  # unknowns that grow with the order, for each sample
    hidden_covariance: Any = 0.0  # of a weighed state about the system's own
    measures_state = False  # the sensors give the state itself, so it needs no filter
    sees_every_mode = False
    timing = UNTIMED
    disturbances: tuple[Disturbance, ...] = ()
    lasting: LastingModes | None = None  # of a recorded state
    disturbed: "Estimate | None" = None  # a fit with the wandering disturbance that this one lacks

    @property
    def order(self) -> int:
        """Without the states of dead times and disturbances."""
        return self.system.n

    @property
    def steady(self) -> "Estimate":
        """Without the states of a disturbance. Integral action takes their place."""
        return self

    @abstractmethod
    def nearby(self, pairs: int, seed: int) -> StateSpace:
        """Plants in the same state, for `slopes`."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> StateSpace:
        """Other plants that fit the data, at full size. Their state need not be this one's."""

    @abstractmethod
    def deviations(self) -> tuple[StateSpace, StateSpace]:
        """A, B and what the sensors see, and changes whose squares add up to their variance."""

    @abstractmethod
    def equilibrium(self, fixed: Mapping[str, Array]) -> Equilibrium:
        """The one nearest the data's mean that has these of "u", "x" and "y"."""

    @abstractmethod
    def plant(self, filter_gain: Array, innovation_covariance: Array) -> FittedPlant:
        """As users see it."""

    @property
    @abstractmethod
    def held_out(self) -> Predictions | None:
        """On the last part of the data, after a refit on the rest; None if either is too poor."""

    def multi_step(self, fixed: Mapping[str, Array]) -> Array | None:
        """Theorem 3.1's M, if the gain is to come from that and not from A and B."""
        return None

    def locate(self, mode: np.ndarray) -> str:
        """Words that say which state a mode is in, if states mean anything."""
        return ""

    @functools.cached_property
    def responses(self) -> Responses:
        steady = self.steady
        return Responses(steady.system, steady.nearby(PAIRS, 0), self.evidence.transitions)
