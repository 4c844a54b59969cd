"""The controller that `design` returns."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._files import write_text
from .._linalg import frozen
from .._types import Array, FilePath
from ..direct.predictors import OneStep, filter_recursion
from .c_header import c_header
from .interop import control_system
from .law import ControlLaw
from .record import Record, read_record, write_record


class Controller:
    """An LQR gain with a steady Kalman filter of n states, or state feedback.

    Make one with `design`, `model.design` or `load_controller`.

    Attributes
    ----------
    K : (m, n) array
        u = -K xhat, in deviations from the operating point.
    filter_gain : (n, p) array
        Maps the innovation at t to the correction of x(t|t).
    predictor_gain : (n, p) array
        Maps it to the correction of x(t+1|t), as python-control's `dlqe` does.
    measures_state : bool
        True for state feedback: `step` then takes x, and p equals n.
    operating_point : (u, x, y)
    fitted : FittedPlant or None
        The plant that it was designed on: `A`, `B`, `C`, `predict` and `to_control`. None for
        `model.design`, and from a file of format version 1.
    decimation : int
        If over 1, each y given to `step` must be the mean of this many samples.
    report : Report or None
    method, dt, names, m, n, p
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._law = law = record.law
        self.K, self.filter_gain = frozen(law.K), frozen(law.filter_gain)
        (self.m, self.n), self.p = law.K.shape, law.filter_gain.shape[1]
        self.predictor_gain = frozen(law.state_prediction[:, : self.n] @ law.filter_gain)
        self.measures_state, self.operating_point = record.measures_state, record.operating_point
        self.method, self.dt, self.names = record.method, record.dt, record.names
        self.report, self.fitted = record.report, record.fitted
        self.decimation = record.decimation
        self.reset()

    def __repr__(self) -> str:
        kind = "state feedback" if self.measures_state else f"p={self.p}"
        return f"Controller(method={self.method!r}, m={self.m}, n={self.n}, {kind})"

    @property
    def state_estimate(self) -> Array:
        """x(t|t) after the latest step, in the user's units. A learned state has none."""
        return self.operating_point.x + self._previous[: self.n]

    def reset(self) -> None:
        """Put the estimate back at the operating point."""
        self._previous = np.zeros(self.n + self.m)

    def step(self, y: ArrayLike | None, u_applied: ArrayLike | None = None) -> Array:
        """The input u(t) for the measurement y(t), both in the user's units.

        Parameters
        ----------
        y : (p,) array or None
            None, or NaN in some channels, is a missing measurement: the estimate coasts there.
        u_applied : (m,) array, optional
            The input that really reached the plant in the step before, if not the one returned,
            as under saturation.
        """
        law, point = self._law, self.operating_point
        measured = np.full(self.p, np.nan) if y is None else y
        measured = _checks.vector("y", measured, self.p, allow_nan=True)
        if u_applied is not None:
            self._previous[self.n :] = _checks.vector("u_applied", u_applied, self.m) - point.u
        innovation = measured - point.y - law.output_prediction @ self._previous
        if (missing := np.isnan(measured)).any():
            covariance = law.innovation_covariance[:, ~missing]
            innovation = covariance @ np.linalg.solve(covariance[~missing], innovation[~missing])
        estimate = law.state_prediction @ self._previous + law.filter_gain @ innovation
        u = -law.K @ estimate
        self._previous = np.concatenate([estimate, u])
        return point.u + u

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """(Ac, Bc, Cc, Dc) of z+ = Ac z + Bc y, u = Cc z + Dc y, about the operating point.

        The minus sign is inside, so close the loop with positive feedback. State feedback has no z.
        """
        return self._law.state_space(self.measures_state)

    def to_control(self) -> Any:
        """`state_space` as a python-control `StateSpace`, with the sample time and signal names."""
        return control_system(self.state_space(), self.dt, self.names.y, self.names.u)

    def save(self, path: FilePath) -> None:
        """Write a versioned file that `load_controller` reads.

        Parameters
        ----------
        path : path
            JSON if it ends in .json, MATLAB if it ends in .mat, and otherwise NumPy's .npz.
        """
        write_record(self._record, path)

    def export_c(self, path: FilePath, name: str | None = None, precision: str = "double") -> None:
        """Write one C99 header with `<name>_init` and `<name>_step`.

        Parameters
        ----------
        path : path
        name : str, optional
            Prefix of every C identifier; by default taken from the file name.
        precision : {"double", "float"}
        """
        write_text(path, c_header(self._record, name, Path(path).stem, precision))


def load_controller(path: FilePath) -> Controller:
    """Read what `Controller.save` wrote, ready for its first step.

    Parameters
    ----------
    path : path
    """
    return Controller(read_record(path))


def control_law(K: Array, model: OneStep, subject: str, *, measures_state: bool) -> ControlLaw:
    n = model.n
    if measures_state:
        gain, innovations = np.eye(n), model.covariance[n:, n:]
    else:
        gain, innovations = filter_recursion(model, subject)
    return ControlLaw(K, gain, model.coefficients[:n], model.coefficients[n:], innovations)
