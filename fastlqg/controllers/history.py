"""The paper's LQG inputs, from the whole history of a run."""

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Array
from ..direct.kalman import KalmanFilter, padded_gains
from ..errors import InputError
from ..lti.linalg import frozen


class HistoryController:
    """u(t) = -K L_t [u(0..t-1); y(0..t)], for t = 0..T.

    Parameters
    ----------
    K : (m, n) array
        The LQR gain.
    kf : KalmanFilter
    """

    def __init__(self, K: ArrayLike, kf: KalmanFilter) -> None:
        checks.instance("kf", kf, KalmanFilter)
        self.K = frozen(checks.matrix("K", K, kf.m, kf.n))
        self.kf = kf
        self._laws = -self.K @ padded_gains(kf)
        self.reset()

    def reset(self) -> None:
        """Go back to t = 0."""
        self._t = 0
        self._u = np.zeros((self.kf.T + 1, self.kf.m))
        self._y = np.zeros((self.kf.T + 1, self.kf.p))

    def step(self, y: ArrayLike, u_applied: ArrayLike | None = None) -> Array:
        """The input u(t) for the measurement y(t).

        Parameters
        ----------
        y : (p,) array
        u_applied : (m,) array, optional
            The input that really reached the plant in the step before, if not the one returned.
        """
        t = self._t
        if t > self.kf.T:
            raise InputError(
                f"The history controller ends at its horizon T = {self.kf.T}. Call reset(), or "
                "use StaticController or design() to run for longer."
            )
        self._y[t] = checks.vector("y", y, self.kf.p)
        if u_applied is not None and t > 0:
            self._u[t - 1] = checks.vector("u_applied", u_applied, self.kf.m)
        self._u[t] = self._laws[t] @ np.concatenate([self._u[:-1].ravel(), self._y.ravel()])
        self._t += 1
        return self._u[t].copy()
