"""Assemble the controller that runs on the rig from a design's laws."""

from ..controllers.record import Record
from ..laws.problem import DesignProblem, record_of
from .tuning import BuiltLaw


def running_record(problem: DesignProblem, built: BuiltLaw) -> Record:
    """Return the controller as it is stored, but for its report and its options."""
    record = record_of(problem, built.fed_forward or built.law, built.lqg)
    return record._replace(tracking=built.tracking, governor=built.governor)
