"""The `Controller` that `design` returns.

It checks the user's values and hands them to a `Stepper`, which does the arithmetic. Simulation,
the C export and the report's text are loaded when they are called.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Array, FilePath
from ..errors import InputError
from ..lti.linalg import frozen
from ..lti.system import control_system
from .record import Record, read_record, write_record
from .stepper import BumplessTransfer, Stepper

if TYPE_CHECKING:
    from .simulation import SimulatedRun

Takeover = BumplessTransfer  # the name by which a controller pickled by release 0.3.0 holds it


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
        The plant that it was designed on. It is None after `model.design`, or if read from a file
        of format version 1.
    decimation : int
        If over 1, each y given to `step` must be the mean of this many samples.
    tracked : tuple of str
        The measurements that follow a set point, in the order of `reference`.
    disturbances : tuple of str
        The measured disturbances, in the order of `d`. m, `names.u` and the limits cover only the
        other inputs.
    limits : (u_min, u_max, u_rate) or None
    report : Report or None
    method, dt, names, m, n, p
    """

    def __init__(self, record: Record) -> None:
        self._record, self._stepper = record, Stepper(record)
        self._law = law = record.feedback
        self.m, self.n, self.p = map(len, record.names)
        self.K, self.filter_gain = frozen(law.K[:, : self.n]), frozen(law.filter_gain[: self.n])
        size = len(law.filter_gain)
        self.predictor_gain = frozen(law.state_prediction[: self.n, :size] @ law.filter_gain)
        self.measures_state, self.operating_point = record.measures_state, record.operating_point
        self.method, self.dt, self.names = record.method, record.dt, record.names
        self.report, self.fitted = record.report, record.fitted
        self.decimation, self.limits = record.decimation, record.limits
        self._tracked = record.tracking.channels if record.tracking else np.zeros(0, np.int64)
        self.tracked = tuple(self.names.y[k] for k in self._tracked)
        self.disturbances = record.loads.names

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle it. A stepper from release 0.3.0 lacks some attributes, which a new one has."""
        vars(self).update(state)
        fresh, kept = Stepper(self._record), self._stepper
        fresh.loads = kept.estimate[len(kept.estimate) - len(fresh.loads) :]
        vars(fresh).update(vars(kept))
        self._stepper = fresh

    def __repr__(self) -> str:
        kind = "state feedback" if self.measures_state else f"p={self.p}"
        return f"Controller(method={self.method!r}, m={self.m}, n={self.n}, {kind})"

    @property
    def state_estimate(self) -> Array:
        """The estimate x(t|t) after the latest step, in the user's units.

        A learned state has no physical units.
        """
        return self.operating_point.x + self._stepper.estimate[: self.n]

    @property
    def reference(self) -> Array:
        """The present set points of `tracked`, in the user's units."""
        return self.operating_point.y[self._tracked] + self._stepper.reference

    def reset(
        self,
        x: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        u: ArrayLike | None = None,
        d: ArrayLike | None = None,
    ) -> None:
        """Start afresh, or take over a running plant without a bump.

        Without x or y, a controller with set points takes the plant to be at rest at its first
        measurement. A regulator starts from the operating point, as does any controller that was
        stored by a release before 0.4.0.

        The set points return to the operating point. Given u as well as x or y, they become the
        present outputs instead, so that a tracking controller holds the plant where it is.

        Parameters
        ----------
        x : (n,) array, optional
            The present state, if it is a recorded one.
        y : (p,) array, optional
            The present measurement. Without x, the plant is taken to be at rest there.
        u : (m,) array, optional
            The input that the plant now gets, from which `u_rate` counts. By default the one that
            would hold it at rest.
        d : array, optional
            The present measured disturbances; by default as at the operating point.
        """
        if x is not None and self._record.has_own_state:
            how = "was learned" if self._record.learned else "also holds past inputs"
            raise InputError(f"The state {how}, so x means nothing to it. Give y and u.")
        given = _optional("x", x, self.n), _optional("y", y, self.p), _optional("u", u, self.m)
        for name, values in zip("xy", given, strict=False):
            if values is not None and (marks := self._stepper.marks & {*values.tolist()}):
                raise InputError(
                    f"{name} holds {min(marks):g}, which marks a missing reading. Read it again, "
                    f"or leave {name} out."
                )
        self._stepper.reset(*given, self._measured(d))

    def _measured(self, d: ArrayLike | None) -> Array | None:
        if d is not None and not self.disturbances:
            raise InputError(
                "This controller measures no disturbance. Design it with disturbances= (--d)."
            )
        return None if d is None else checks.vector("d", d, len(self.disturbances), allow_nan=True)

    def step(
        self,
        y: ArrayLike | None,
        u_applied: ArrayLike | None = None,
        *,
        reference: ArrayLike | None = None,
        d: ArrayLike | None = None,
    ) -> Array:
        """Return the input u(t) for the measurement y(t), both in the user's units.

        Parameters
        ----------
        y : (p,) array or None
            None, or NaN in some channels, is a missing measurement: the estimate coasts there.
            A controller designed with `gate` treats the log's marks and brief outliers likewise.
        u_applied : (m,) array, optional
            The input that really reached the plant in the step before, if not the one returned,
            as under a saturation that the controller was not told of.
        reference : array, optional
            A set point for each of `tracked`. It holds until it is given again.
        d : array, optional
            The measured `disturbances`. Each holds until it is given again, or if given as NaN.
        """
        if reference is not None and not self.tracked:
            raise InputError("This controller has no set points. Design it with track= (--track).")
        measured = np.full(self.p, np.nan) if y is None else y
        with np.errstate(over="ignore", invalid="ignore"):
            u = self._stepper.step(
                checks.vector("y", measured, self.p, allow_nan=True),
                _optional("u_applied", u_applied, self.m),
                _optional("reference", reference, len(self.tracked)),
                self._measured(d),
            )
        if u is None:
            raise InputError(
                "The estimate overflowed: y is far too large, or has been missing for too long."
            )
        return u

    def simulate(
        self,
        steps: int,
        reference: ArrayLike | None = None,
        start: ArrayLike | None = None,
        load: ArrayLike | None = None,
        d: ArrayLike | None = None,
        plant: Any = None,
        noise: bool = True,
        seed: int = 0,
    ) -> "SimulatedRun":
        """Run the controller as it steps, with its limits, gate and delay, and return the run.

        The run begins as after `reset()`, and leaves this controller's own state alone. The result
        has `y`, `u` and `reference`, with one row for each step, and `plot()`.

        Parameters
        ----------
        steps : int
            Steps of the controller, up to 10 million.
        reference : array, optional
            A set point for each of `tracked`, or a row of them for each step. By default they are
            at the operating point.
        start : (p,) array, optional
            The first measurement. The plant is at rest there, or as nearly as it can be. By default
            the fitted plant starts at the operating point, and a `Plant` at zero.
        load : array, optional
            What is added to each input without the controller's knowledge: one value for each, or a
            row for each step.
        d : array, optional
            The measured `disturbances`, in the same forms. The plant is at rest under the first.
        plant : Plant or FittedPlant, optional
            By default the fitted plant. Its inputs are those of the log. If the log was decimated,
            a plant at the log's own rate runs at that rate, and y holds the means that were read.
        noise : bool
            Whether the plant's own noise acts.
        seed : int
        """
        from .simulation import simulate

        return simulate(self._record, steps, reference, start, load, d, plant, noise, seed)

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Return (Ac, Bc, Cc, Dc) of z+ = Ac z + Bc y, u = Cc z + Dc y.

        Signals are deviations from the operating point. The minus sign is inside, so close the loop
        with positive feedback. State feedback has no z. The system holds any integral action, with
        the set points at the operating point, but no limits or feed-forward.
        """
        return self._law.state_space(self.measures_state)

    def to_control(self) -> Any:
        """Return `state_space` as a python-control `StateSpace`, with dt and the signal names."""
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

        A `DesignWarning` is issued if rounding to that precision changes the input by over 1%.

        Parameters
        ----------
        path : path
        name : str, optional
            Prefix of every C identifier; by default taken from the file name.
        precision : {"double", "float"}
        """
        from .c_export import c_header, write_header

        write_header(path, *c_header(self._record, name, Path(path).stem, precision))


def _optional(name: str, value: ArrayLike | None, size: int) -> Array | None:
    return None if value is None else checks.vector(name, value, size)


def load_controller(path: FilePath) -> Controller:
    """Read what `Controller.save` wrote, ready for its first step.

    Parameters
    ----------
    path : path
    """
    return Controller(read_record(path))
