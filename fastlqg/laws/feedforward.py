"""Feed a measured disturbance forward. The law's state ends with it, and it is taken to stay.

It moves the estimate through its own dynamics, and moves the point of rest that K steers to.
"""

import numpy as np

from ..controllers.law import ControlLaw
from .problem import DesignProblem
from .targets import Targets


def with_feedforward(problem: DesignProblem, law: ControlLaw) -> ControlLaw:
    n, size = problem.plant.n, len(law.filter_gain)
    columns = n + problem.specification.disturbances
    entries, count = problem.with_disturbances.plant.coefficients[:, columns], len(columns)
    moving = np.insert(law.state_prediction, [size] * count, 0.0, axis=1)
    moving[:n, size : size + count] = entries[:n]
    grown = law._replace(
        filter_gain=np.pad(law.filter_gain, ((0, count), (0, 0))),
        state_prediction=np.vstack([moving, np.eye(count, moving.shape[1], size)]),
        output_prediction=np.insert(law.output_prediction, [size] * count, entries[n:], axis=1),
    )
    return Targets(problem, law.K[:, :n]).with_gain(grown, measured=True)[0]
