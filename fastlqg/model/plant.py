"""A known linear plant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from ..data.names import NamesLike, channel_names
from ..errors import InputError
from ..lti.linalg import frozen

PLANT_FIELDS = ("A", "B", "C", "Qw", "Rv", "Sigma0", "dt")


class Plant:
    """x(t+1) = A x(t) + B u(t) + w(t), y(t) = C x(t) + v(t), with Gaussian w, v and x(0).

    Parameters
    ----------
    A : (n, n) array
    B : (n, m) array
    C : (p, n) array
    Qw, Rv : scalar, diagonal or matrix
        Covariances of w and v. They may be singular.
    Sigma0 : scalar, diagonal or matrix, optional
        Covariance of x(0); the identity by default, and 0 for runs from rest.
    dt : float, optional
        Sample time.
    names : mapping, optional
        Lists of channel names under "u", "x" and "y".
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        Qw: ArrayLike,
        Rv: ArrayLike,
        Sigma0: ArrayLike | None = None,
        dt: float | None = None,
        *,
        names: NamesLike = None,
    ) -> None:
        square = checks.matrix("A", A)
        n = self.n = len(square)
        self.A = frozen(checks.matrix("A", square, n, n))
        self.B = frozen(checks.matrix("B", B, rows=n))
        self.C = frozen(checks.matrix("C", C, columns=n))
        self.m, self.p = self.B.shape[1], len(self.C)
        self.Qw = frozen(checks.semidefinite("Qw", Qw, n))
        self.Rv = frozen(checks.semidefinite("Rv", Rv, self.p))
        self.Sigma0 = frozen(checks.semidefinite("Sigma0", 1.0 if Sigma0 is None else Sigma0, n))
        self.dt = checks.sample_time(dt)
        self.names = channel_names(names, self.m, n, self.p)

    @classmethod
    def from_control(
        cls, system: Any, Qw: ArrayLike, Rv: ArrayLike, Sigma0: ArrayLike | None = None
    ) -> "Plant":
        """From a discrete-time `StateSpace`, with its sample time and signal names.

        Parameters
        ----------
        system : control.StateSpace or scipy.signal.StateSpace
        Qw, Rv, Sigma0
            As in `Plant`.
        """
        if not all(hasattr(system, field) for field in ("A", "B", "C", "D", "dt")):
            raise InputError(f"system must be a StateSpace; found {type(system).__name__}.")
        if not system.dt:
            raise InputError("system is not discrete-time. Sample it first: system.sample(dt).")
        if np.any(system.D):
            raise InputError("system has direct feedthrough (D is not zero), which Plant lacks.")
        labels = {"u": "input_labels", "x": "state_labels", "y": "output_labels"}
        names: Mapping[str, Any] = {key: getattr(system, at, None) for key, at in labels.items()}
        dt = None if system.dt is True else system.dt
        return cls(system.A, system.B, system.C, Qw, Rv, Sigma0, dt, names=names)

    def __repr__(self) -> str:
        return f"Plant(n={self.n}, m={self.m}, p={self.p}, dt={self.dt})"


def plant_fields(plant: Plant) -> dict[str, Any]:
    """The arguments that build this plant again, less its names."""
    return {key: getattr(plant, key) for key in PLANT_FIELDS}
