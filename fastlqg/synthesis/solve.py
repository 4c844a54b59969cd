"""From a design problem to its controller, with the report and the options that it keeps."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support.progress import stage
from ..controllers.controller import Controller
from ..controllers.record import Record
from ..errors import DataError
from ..fitting.estimate import OperatingPoint
from ..fitting.structure import FitOptions
from ..laws.build import BuiltLaw, build_law
from ..laws.fleet import FleetProblem
from ..laws.problem import DesignProblem
from ..laws.settling import settled
from ..laws.specification import LawOptions
from ..verdict.advice import Retry, untried_advice
from ..verdict.assess import assess, warnings_without_report
from ..verdict.checks import examine
from ..verdict.fleet import assess_fleet, unserved


class Design(NamedTuple):
    problem: DesignProblem
    built: BuiltLaw
    controller: Controller
    warnings: tuple[str, ...]


def solved(problem: DesignProblem, wanted: LawOptions, report: bool, retry: Retry | None) -> Design:
    try:
        problem, built = settled(problem) if wanted.settle else (problem, build_law(problem))
    except DataError as error:
        if not (report and (faults := examine(problem.fit).faults)):
            raise
        cause = f"{faults[0].message} {untried_advice(faults[0])}"
        raise DataError(f"{error} But the cause may be in the log: {cause}") from None
    fit = problem.fit
    options = _as_stored(fit.options, wanted) | ({"similar": [*fit.similar]} if fit.similar else {})
    with stage("checking the loop"):
        if isinstance(problem, FleetProblem):
            options["fleet"] = problem.labels
            verdict = assess_fleet(problem, built, retry) if report else None
            unchecked = tuple(f"{one.message} {one.remedy}" for one in unserved(problem, built))
        else:
            verdict = assess(problem, built, retry) if report else None
            unchecked = warnings_without_report(problem, built)
    record = Record(
        law=built.fed_forward or built.law,
        measures_state=problem.estimate.measures_state,
        operating_point=problem.equilibrium.point,
        method=fit.structure.name,
        dt=fit.evidence.dt,
        names=problem.names,
        report=verdict,
        fitted=problem.estimate.plant(
            built.lqg.filter_gain[: problem.estimate.system.n], built.lqg.innovation_covariance
        ),
        decimation=fit.evidence.decimation,
        options=options,
        tracking=built.tracking,
        limits=problem.specification.limits,
        governor=built.governor,
        measured=problem.measured,
    )
    return Design(problem, built, Controller(record), verdict.warnings if verdict else unchecked)


def with_changes(
    fitting: FitOptions, wanted: LawOptions, changes: dict[str, Any]
) -> tuple[FitOptions, LawOptions]:
    of_fit = {key: value for key, value in changes.items() if key in FitOptions._fields}
    wanted = wanted._replace(**{key: changes[key] for key in changes.keys() - of_fit.keys()})
    return fitting._replace(**of_fit) if of_fit else fitting, wanted


def _as_stored(fitting: FitOptions, wanted: LawOptions) -> dict[str, Any]:
    """Checked by now, so they are words and numbers, in whichever container."""

    def stored(value: Any) -> Any:
        if isinstance(value, OperatingPoint):
            value = value._asdict()
        if isinstance(value, Mapping):
            return {key: stored(item) for key, item in value.items()}
        if hasattr(value, "__array__"):
            value = np.asarray(value).tolist()
        if value is None or isinstance(value, str | int):
            return value
        return [stored(item) for item in value] if isinstance(value, Iterable) else float(value)

    return stored(
        fitting._replace(noisy_state=bool(fitting.noisy_state))._asdict() | wanted._asdict()
    )
