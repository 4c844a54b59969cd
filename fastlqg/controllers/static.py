"""The paper's static LQG gain, as a controller that runs for ever."""

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Array
from ..errors import InputError
from ..lti.linalg import frozen


class StaticController:
    """u(t) = -K_lqg [u(t-n..t-1); y(t-n+1..t)], with zeros for the time before the first step.

    Parameters
    ----------
    K_lqg : (m, n(m+p)) array
    m, p : int
        Numbers of inputs and outputs.
    """

    def __init__(self, K_lqg: ArrayLike, m: int, p: int) -> None:
        self.m, self.p = checks.whole_number("m", m), checks.whole_number("p", p)
        gain = np.atleast_2d(checks.finite_array("K_lqg", K_lqg))
        self.K_lqg = frozen(checks.matrix("K_lqg", gain, self.m))
        self.n, rest = divmod(self.K_lqg.shape[1], self.m + self.p)
        if rest:
            raise InputError(
                f"K_lqg must have n(m + p) columns, a multiple of {self.m + self.p}; found "
                f"{self.K_lqg.shape[1]}."
            )
        self.reset()

    def reset(self) -> None:
        """Forget all past inputs and outputs."""
        self._u = np.zeros((self.n, self.m))
        self._y = np.zeros((self.n, self.p))

    def step(self, y: ArrayLike, u_applied: ArrayLike | None = None) -> Array:
        """The input u(t) for the measurement y(t).

        Parameters
        ----------
        y : (p,) array
        u_applied : (m,) array, optional
            The input that really reached the plant in the step before, if not the one returned.
        """
        measured = checks.vector("y", y, self.p)
        if u_applied is not None:
            self._u[-1] = checks.vector("u_applied", u_applied, self.m)
        self._y = np.vstack([self._y[1:], measured])
        u = -self.K_lqg @ np.concatenate([self._u.ravel(), self._y.ravel()])
        self._u = np.vstack([self._u[1:], u])
        return u

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """(Ac, Bc, Cc, Dc) of z+ = Ac z + Bc y, u = Cc z + Dc y. z holds the past u and y."""
        m, p = self.m, self.p
        inputs, size = self.n * m, self.n * (m + p) - p
        # Rows pick the next z out of [z; y].
        update = np.vstack(
            [
                np.eye(inputs - m, size + p, m),
                -self.K_lqg,
                np.eye(size - inputs, size + p, inputs + p),
            ]
        )
        return update[:, :size], update[:, size:], -self.K_lqg[:, :size], -self.K_lqg[:, size:]
