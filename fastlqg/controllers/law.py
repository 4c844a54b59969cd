"""The numbers that define an observer-based controller."""

from typing import NamedTuple

import numpy as np

from .._types import Array


class ControlLaw(NamedTuple):
    """In deviations from the operating point, with s = [xhat(t-1); u(t-1)]:

    xhat(t) = state_prediction s + filter_gain (y(t) - output_prediction s),  u(t) = -K xhat(t).
    """

    K: Array
    filter_gain: Array
    state_prediction: Array
    output_prediction: Array
    innovation_covariance: Array

    def own_dynamics(self) -> Array:
        """The map from xhat(t-1) to xhat(t) when y(t) is zero."""
        recursion = self.state_prediction - self.filter_gain @ self.output_prediction
        return recursion @ np.vstack([np.eye(self.K.shape[1]), -self.K])

    def state_space(self, measures_state: bool) -> tuple[Array, Array, Array, Array]:
        K, L = self.K, self.filter_gain
        if measures_state:
            return np.zeros((0, 0)), np.zeros((0, len(L))), np.zeros((len(K), 0)), -K
        Ac = self.own_dynamics()
        return Ac, Ac @ L, -K, -K @ L
