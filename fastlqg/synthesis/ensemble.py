"""Many plants at once, each with its cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Weights
from .._types import Array
from ..controllers.law import ControlLaw
from ..direct.predictors import OneStep
from ..lti.linalg import times
from ..lti.lyapunov import stationary_costs
from ..lti.riccati import ROUGH_RESIDUAL, riccati
from .loop import acting, loop_matrix, sensing


class Ensemble(NamedTuple):
    """Stacks of what `OneStep` and `Weights.joint` hold, with the plants on their last axis."""

    coefficients: Array
    covariance: Array
    weights: Array
    unseen_costs: Array
    n: int
    measures_state: bool = False

    @classmethod
    def of(cls, problems: Sequence[tuple[OneStep, Weights, float]]) -> "Ensemble":
        """Those with fewer states get idle ones in front."""
        n = max(model.n for model, _, _ in problems)
        stacks = []
        for matrices in zip(
            *((model.coefficients, model.covariance, W.joint()) for model, W, _ in problems),
            strict=True,
        ):
            stacks.append(np.zeros((len(problems), *max(one.shape for one in matrices))))
            for room, one in zip(stacks[-1], matrices, strict=True):
                room[-one.shape[0] :, -one.shape[1] :] = one
        coefficients, covariance, weights = stacks
        return cls(coefficients, covariance, weights, np.array([one[2] for one in problems]), n)

    def costs(self, law: ControlLaw) -> Array:
        """Of one law on every plant, or of a stack of laws, each on its own; inf if unstable."""
        n, out = self.n, acting(law, self.n)
        if self.measures_state and law.K.shape[-1] == n:  # the estimate is the state
            out = out[..., :n] + out[..., n:]
            loops, noise = times(self.coefficients[..., :n, :], out), self.covariance[..., :n, :n]
        else:
            into = sensing(law, n)
            loops, noise = (
                loop_matrix(law, self.coefficients),
                times(into, self.covariance, into.mT),
            )
        return stationary_costs(loops, noise, times(out.mT, self.weights, out)) + self.unseen_costs

    def best_laws(self) -> ControlLaw:
        """As a stack, without innovation covariances. One that does not exist holds NaN."""
        n, (of_state, of_output) = self.n, np.split(self.coefficients, [self.n], axis=-2)
        A, B, C, gain = of_state[..., :n], of_state[..., n:], of_output[..., :n], np.eye(n)
        K = riccati(A, B, *Weights.of(self.weights, n), clean=ROUGH_RESIDUAL)[0]
        if not self.measures_state:
            gain = riccati(A.mT, C.mT, *Weights.of(self.covariance, n), clean=ROUGH_RESIDUAL)[0].mT
        return ControlLaw(K, gain, of_state, of_output, np.empty(0))
