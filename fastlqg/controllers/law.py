"""The numbers that define an observer-based controller."""

from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array, Indices
from ..lti.linalg import times
from ..lti.lyapunov import stein
from ..lti.stacks import chosen
from ..lti.system import StateSpace, optimal_filter


class ControlLaw(NamedTuple):
    """In deviations from the operating point, with s = [xhat(t-1); u(t-1)]:

    xhat(t) = state_prediction s + filter_gain (y(t) - output_prediction s),  u(t) = -K xhat(t).

    With integral action xhat ends with one constant disturbance for each measurement, and then
    come any disturbances that are measured. The arrays may be stacks, but not for `signature`.
    """

    K: Array
    filter_gain: Array
    state_prediction: Array
    output_prediction: Array
    innovation_covariance: Array

    @classmethod
    def of(
        cls, K: Array, plant: StateSpace, subject: str, *, measures_state: bool, **more: Any
    ) -> "ControlLaw":
        """With the plant's Kalman filter. `subject` names the plant in a refusal."""
        n = plant.n
        if measures_state:
            gain, innovations = np.eye(n), plant.covariance[..., n:, n:]
        else:
            gain, innovations = optimal_filter(plant, subject, **more)
        coefficients = plant.coefficients
        return cls(K, gain, coefficients[..., :n, :], coefficients[..., n:, :], innovations)

    def chosen(self, index: Any) -> "ControlLaw":
        return ControlLaw(*(chosen(one, index) for one in self))

    def without_last(self, count: int) -> "ControlLaw":
        """The feedback alone, of a law that ends with so many measured disturbances."""
        size = len(self.filter_gain) - count
        moving, sensing = (
            np.delete(one, slice(size, size + count), axis=1)
            for one in (self.state_prediction[:size], self.output_prediction)
        )
        return ControlLaw(
            self.K[:, :size], self.filter_gain[:size], moving, sensing, self.innovation_covariance
        )

    def system(self) -> StateSpace:
        """From y(t+1) to u(t). Costs, margins and the verdict see a law only as this."""
        return StateSpace.of(self.own_dynamics(), self.filter_gain, -self.K)

    def recursion(self) -> tuple[Array, Array]:
        """The maps from xhat(t-1) and from u(t-1) to xhat(t), when y(t) is zero."""
        both = self.state_prediction - times(self.filter_gain, self.output_prediction)
        return both[..., : self.K.shape[-1]], both[..., self.K.shape[-1] :]

    def own_dynamics(self) -> Array:
        """The same from xhat(t-1) alone."""
        F, G = self.recursion()
        return F - times(G, self.K)

    def state_space(self, measures_state: bool) -> tuple[Array, Array, Array, Array]:
        K, L = self.K, self.filter_gain
        m, n = K.shape[-2:]
        if measures_state and n == L.shape[-1]:
            return np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), -K
        Ac = self.own_dynamics()
        return Ac, times(Ac, L), -K, -times(K, L)

    def whitening(self) -> Array:
        """It gives the innovations unit covariance."""
        return np.linalg.inv(np.linalg.cholesky(self.innovation_covariance))

    def signature(self, point: complex = 1.0) -> np.ndarray:
        """The white innovations that an input unknown to the filter leaves, at a point z."""
        F, G = self.recursion()
        errors = np.linalg.solve(point * np.eye(len(F)) - F, G)
        return self.whitening() @ self.output_prediction @ np.vstack([errors, np.eye(len(self.K))])

    def signature_energy(self) -> Array:
        """The sum over time of E'E, where E is that response to a pulse."""
        F, G = self.recursion()
        C, D = np.split(self.whitening() @ self.output_prediction, [F.shape[-1]], axis=-1)
        return times(D.mT, D) + times(G.mT, stein(F.mT, times(C.mT, C)), G)


class Tracking(NamedTuple):
    """How set points r, in deviations, enter the input: u = -K xhat + reference_gain r.

    The loop would come to rest at the input steady_input [xhat; r]. Where that is outside its
    bounds, multipliers mu >= 0 at an upper bound and <= 0 at a lower one move it by -leverage mu,
    to the closest steady state within them, and move u by -retarget mu.
    """

    channels: Indices  # of y
    reference_gain: Array
    steady_input: Array
    leverage: Array
    retarget: Array
    steady_min: Array
    steady_max: Array


class Governor(NamedTuple):
    """It ramps v, the set points' part of u = -K xhat + v, so that the loop stays linear.

    Each step v goes as far towards its goal as keeps preview [xhat; previous u; v] <= room, but may
    always raise each row by `least_room`.
    """

    preview: Array
    room: Array
    least_room: Array


class Limits(NamedTuple):
    """For each input, in the user's units; infinite where there is none."""

    u_min: Array
    u_max: Array
    u_rate: Array  # the largest change from one step to the next


class MeasuredLoads(NamedTuple):
    """Inputs of the plant that are measured, and cannot be set."""

    names: tuple[str, ...]
    point: Array  # their values at the operating point
