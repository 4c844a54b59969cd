"""How far a designed controller can be trusted."""

import json
import math
import textwrap
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._text import table
from .._types import Array
from ..data.names import Names

_WIDTH = 100


class OperatingPoint(NamedTuple):
    """The equilibrium that a controller regulates to, in the user's units."""

    u: Array
    x: Array
    y: Array


class HeldOutFit(NamedTuple):
    """Root-mean-square errors on data left out of a refit, indexed [steps ahead - 1, state]."""

    error: Array
    hold_error: Array  # of holding the last value instead


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What the data alone says about a controller. It prints as a table.

    Attributes
    ----------
    ok : bool
        True if there are no warnings.
    warnings, notes : tuple of str
        Reasons not to trust the controller; and facts that are no such reason.
    K, K_stderr : (m, n) arrays
    relative_error : float
        Size of `K_stderr` over size of `K`, with every channel in units of its spread.
    excitation : (m,) array
        Share of each input's spread that past and present measurements do not predict.
    condition_number : float
        Of the recorded states and inputs, each scaled to unit spread.
    predicted_cost : float
    poles : complex array
        Of the closed loop with the fitted plant.
    gain_margin : (float, float)
        Factors by which any one input's gain may fall and rise.
    phase_margin : float
        In degrees, the least over the inputs.
    stable_share : float
        Share of resampled plants that the controller stabilises.
    fit : HeldOutFit or None
        None for a `Summary`, or if there is too little data to hold any out.
    """

    method: str
    N: int
    T: int
    transitions: int
    dt: float | None
    names: Names
    operating_point: OperatingPoint
    K: Array
    K_stderr: Array
    relative_error: float
    excitation: Array
    condition_number: float
    predicted_cost: float
    poles: Any
    gain_margin: tuple[float, float]
    phase_margin: float
    stable_share: float
    fit: HeldOutFit | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.warnings

    def trajectories_for(self, accuracy: float) -> float:
        """Trajectories like these that would bring `relative_error` to `accuracy`; inf if unknown.

        Parameters
        ----------
        accuracy : float
            For example 0.01. For a log, the result counts windows: scale its length likewise.
        """
        needed = self.N * (self.relative_error / _checks.positive_number("accuracy", accuracy)) ** 2
        return max(1, math.ceil(needed)) if math.isfinite(needed) else math.inf

    def to_dict(self) -> dict[str, Any]:
        """Plain values that are valid JSON: poles are [real, imaginary], and inf is None."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["poles"] = np.column_stack([self.poles.real, self.poles.imag])
        return plain({"ok": self.ok, **values, "N_for_1_percent": self.trajectories_for(0.01)})

    def to_json(self) -> str:
        """`to_dict` as JSON text."""
        return json.dumps(self.to_dict(), indent=1, allow_nan=False)

    def __repr__(self) -> str:
        lines = [f"{self.method} design: {'ok' if self.ok else 'NOT TO BE TRUSTED'}"]
        lines += [line for text in self.warnings for line in _paragraph("warning: " + text)]
        lines += ["", *self._gain_table(), "", *self._figures(), *self._fit_table()]
        if self.notes:
            lines += ["", *(line for text in self.notes for line in _paragraph("note: " + text))]
        return "\n".join(lines)

    def _gain_table(self) -> list[str]:
        point = self.operating_point
        rows = [["K +/- standard error", *self.names.u, "operating point"]]
        for name, gains, errors, at in zip(
            self.names.x, self.K.T, self.K_stderr.T, point.x, strict=True
        ):
            cells = (f"{k:.5g} +/- {error:.2g}" for k, error in zip(gains, errors, strict=True))
            rows.append([name, *cells, f"{at:.5g}"])
        return table([*rows, ["operating point", *(f"{at:.5g}" for at in point.u), ""]])

    def _figures(self) -> list[str]:
        slowest = sorted((p for p in self.poles if p.imag >= 0), key=abs, reverse=True)
        poles = [f"{p.real:.4g}" + (f"+/-{p.imag:.3g}j" if p.imag else "") for p in slowest[:4]]
        data = f"N = {self.N:,}, T = {self.T}, {self.transitions:,} transitions"
        needed = self.trajectories_for(0.01)
        figures = {
            "data": data + (f", dt = {self.dt:.4g}" if self.dt else ""),
            "excitation": ", ".join(f"{share:.2g}" for share in self.excitation),
            "condition number": f"{self.condition_number:.3g}",
            "gain error": f"{self.relative_error:.2%}; 1% takes N = {needed:,}",
            "predicted cost": f"{self.predicted_cost:.6g}",
            "slowest poles": ", ".join(poles),
            "gain margin": "x {:.3g} to x {:.3g}".format(*self.gain_margin),
            "phase margin": f"{self.phase_margin:.3g} degrees",
            "stabilises": f"{self.stable_share:.1%} of resampled plants",
        }
        return [f"{label:18}{value}" for label, value in figures.items()]

    def _fit_table(self) -> list[str]:
        if self.fit is None:
            return []
        steps = len(self.fit.error)
        ahead = f"{steps} steps" + (f" ({steps * self.dt:.4g} s)" if self.dt else "")
        rows = [[f"held-out error, {ahead} ahead", "prediction", "holding the last value"]]
        for name, *errors in zip(self.names.x, *(part[-1] for part in self.fit), strict=True):
            rows.append([name, *(f"{error:.3g}" for error in errors)])
        return ["", *table(rows)]


def report_from_dict(values: dict[str, Any]) -> Report:
    def numbers(value: Any) -> Array:
        array = np.array(value, float)
        return np.where(np.isnan(array), np.inf, array)

    given = {field.name: values[field.name] for field in fields(Report)}
    for name in ("K", "K_stderr", "excitation"):
        given[name] = numbers(given[name])
    for name in ("relative_error", "condition_number", "predicted_cost", "phase_margin"):
        given[name] = float(numbers(given[name]))
    for name, kind in (("operating_point", OperatingPoint), ("fit", HeldOutFit)):
        given[name] = given[name] and kind(**{key: numbers(v) for key, v in given[name].items()})
    given["names"] = Names(**{key: tuple(names) for key, names in given["names"].items()})
    given["poles"] = numbers(given["poles"]) @ np.array([1, 1j])
    given["gain_margin"] = tuple(numbers(given["gain_margin"]).tolist())
    given["warnings"], given["notes"] = tuple(given["warnings"]), tuple(given["notes"])
    return Report(**given)


def plain(value: Any) -> Any:
    """Nested values as what strict JSON can hold."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent="  ")
