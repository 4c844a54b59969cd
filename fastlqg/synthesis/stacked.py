"""The law that `design` gives on a recorded state, for many data sets of one size at once.

The regressions, gains and the robust search are `design`'s own, on stacks. A data set that `design`
might refuse or look at more closely gets NaN here, and is for `design` itself.
"""

import numpy as np

from .._support.types import Mask
from ..controllers.law import ControlLaw
from ..fitting.refusals import shows_feedback
from ..fitting.rich import may_hide_delay
from ..fitting.stacked import StackedEvidence, stacked_fit
from ..fitting.structure import Structure
from ..laws.build import LAWS
from ..laws.problem import DesignProblem
from ..laws.specification import Specification


def stacked_laws(
    evidence: StackedEvidence, structure: Structure, specification: Specification
) -> ControlLaw:
    problem = DesignProblem(stacked_fit(evidence, structure), specification)
    left: Mask = np.zeros(len(problem.plant.A), bool)
    if structure.window > 1:
        left |= shows_feedback(evidence, structure.lags)
    if specification.robust:
        left |= may_hide_delay(evidence)
    laws = LAWS["lqg" if left.all() else specification.law](problem).law()
    laws.K[left] = np.nan
    return laws
