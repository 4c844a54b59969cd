"""One call from data to a controller."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from numpy.typing import ArrayLike

from .._linalg import serial_blas
from ..controllers.controller import Controller, control_law
from ..controllers.law import ControlLaw
from ..controllers.record import Record
from ..data.summary import Summary, check_data
from ..data.trajectories import Trajectories
from ..direct.predictors import FITTED
from ..errors import DesignWarning
from .evidence import Evidence
from .fitting.fit import Fit
from .fitting.recorded import RecordedFit
from .recipe import Options, make_recipe
from .verdict.assess import assess, report_needs, warnings_without_report


class Design(NamedTuple):
    fit: Fit
    law: ControlLaw
    controller: Controller
    warnings: tuple[str, ...]


def design(
    data: Trajectories | Summary,
    Q: ArrayLike,
    R: ArrayLike,
    method: str = "direct",
    noisy_state: bool = False,
    *,
    S: ArrayLike | None = None,
    window: int | None = None,
    lags: int | None = None,
    operating_point: Mapping[str, ArrayLike] | None = None,
    report: bool = True,
) -> Controller:
    """The steady LQG controller for the cost x'Qx + u'Ru + 2x'Su, with a report on it.

    Without outputs in the data, the result is state feedback. If the report finds a reason not to
    trust the controller, a `DesignWarning` is issued and `report.ok` is false.

    Parameters
    ----------
    data : Trajectories or Summary
        May start from rest, lie around any operating point and, unless the regression spans
        several steps, be recorded under feedback with added excitation.
    Q, R : scalar, diagonal or matrix
        State weight (positive semidefinite) and input weight (positive definite).
    method : {"direct", "paper", "identify"}
        Theorem 3.1's regression pooled over time with its horizon closed; Theorem 3.1 as it
        stands; or least-squares A, B, C and noise covariances, then Riccati equations.
    noisy_state : bool
        Allow for white sensor noise on the recorded state, with earlier samples as instruments.
    S : (n, m) array, optional
        Cross weight.
    window : int, optional
        Steps in the pooled regression of the direct method; 1 by default.
    lags : int, optional
        Earlier samples used by `noisy_state`; by default up to 8, as the data allows.
    operating_point : mapping, optional
        Any of "u", "x" and "y" to regulate to. The rest is filled in from the equilibrium nearest
        the data's mean. By default that equilibrium, or the origin for data centred on it.
    report : bool
        False skips the resampling and every check that rests on it; `report` is then None.
    """
    options = Options(Q, R, method, noisy_state, S, window, lags, operating_point)
    result = run_stages(data, options, report)
    if result.warnings:
        warnings.warn(" ".join(result.warnings), DesignWarning, stacklevel=2)
    return result.controller


def run_stages(data: Trajectories | Summary, options: Options, report: bool) -> Design:
    """Data to evidence, to a fitted plant, to a control law, to a report. It issues no warning."""
    check_data(data, "design()")
    evidence = Evidence(data)
    recipe = make_recipe(evidence, options)
    needs = RecordedFit.needs(evidence, recipe, report)
    with serial_blas(len(data.mean) if isinstance(data, Summary) else data.n):
        evidence.read_ahead(needs + (report_needs(evidence, recipe) if report else []))
        fit = RecordedFit(evidence, recipe)
        law = control_law(fit.gain(), fit.model, FITTED, measures_state=fit.measures_state)
        verdict = assess(fit, law) if report else None
        reasons = verdict.warnings if verdict else warnings_without_report(fit, law)
    record = Record(law, fit.measures_state, fit.point, options.method, data.dt, fit.names, verdict)
    return Design(fit, law, Controller(record), reasons)
