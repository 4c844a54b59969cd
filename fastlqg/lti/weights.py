"""The weights of a quadratic cost."""

from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.types import Array
from ..errors import InputError
from .linalg import above, beside, times


class Weights(NamedTuple):
    """The stage cost x'Qx + u'Ru + 2 x'Su."""

    Q: Array
    R: Array
    S: Array

    @classmethod
    def of(cls, joint: Array, n: int) -> "Weights":
        """From [[Q, S], [S', R]], or a stack of them."""
        return cls(joint[..., :n, :n], joint[..., n:, n:], joint[..., :n, n:])

    def joint(self) -> Array:
        return above(beside(self.Q, self.S), beside(self.S.mT, self.R))

    def under(self, K: Array) -> Array:
        """The weight on x alone, when u = -Kx."""
        weight = self.Q + times(K.mT, self.R, K)
        if self.S.any():
            crossed = times(self.S, K)
            weight = weight - crossed - crossed.mT
        return weight


def checked_weights(Q: Any, R: Any, S: Any, n: int, m: int) -> Weights:
    if not m:
        raise InputError(
            "The data has no inputs, so there is nothing to control with. kalman_filter() and "
            "identify() work without them."
        )
    cross = np.zeros((n, m)) if S is None else checks.matrix("S", S, n, m)
    checked = Weights(checks.semidefinite("Q", Q, n), checks.semidefinite("R", R, m), cross)
    if not checks.is_definite(checked.R):
        raise InputError(
            "R must be positive definite, but it is singular: some combination of inputs would "
            "cost nothing. Add a small multiple of the identity."
        )
    if S is not None and checks.lowest_scaled_eigenvalue(checked.joint()) < -1e-8:
        raise InputError(
            "The cross weight S makes the cost indefinite: [[Q, S], [S', R]] must be positive "
            "semidefinite. Reduce S, or raise Q or R."
        )
    return checked
