"""A control law on the plant that it was designed for, as the checks of the loop see it."""

from ..laws.build import BuiltLaw
from ..laws.problem import DesignProblem
from ..lti.feedback import input_sensitivity
from ..lti.margins import delay_margin
from .dataset import Dataset
from .uncertainty import uncertainty_of


class Loop:
    """`data` is the data once its faults are repaired, and `recorded` is the data as it is."""

    def __init__(
        self, problem: DesignProblem, built: BuiltLaw, data: Dataset, recorded: Dataset
    ) -> None:
        self.problem, self.built, self.data, self.recorded = problem, built, data, recorded
        self.specification, self.controller = problem.specification, built.law.system()
        poles = input_sensitivity(problem.plant, self.controller).poles()
        copies = problem.plant.n * problem.measures_state  # of a measured state add poles at zero
        self.poles = poles[: len(poles) - copies]
        self.disk_margin = problem.margin(built.law)
        self.delay_margin = delay_margin(problem.plant, self.controller)
        self.uncertainty = uncertainty_of(problem, built, recorded)

    @property
    def is_stable(self) -> bool:
        return bool(abs(self.poles[0]) < 1)
