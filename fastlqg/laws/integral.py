"""Integral action: the filter also estimates one constant disturbance for each measurement.

With that many, every innovation settles to zero whatever the model's error, and so no offset stays.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._support.progress import tick
from .._support.types import Array
from ..controllers.law import ControlLaw
from ..direct.predictors import FITTED
from ..errors import DataError
from ..lti.margins import COARSE, disk_margin
from ..lti.system import StateSpace, optimal_filter
from .family import Family, Tuning
from .robust import delay_discount
from .targets import Targets

_SOONER = 3.5  # a disturbance is then found within the time constant of a set-point step
_FASTEST = 0.5  # radians a step, well under the Nyquist frequency
_SLOWINGS = 2 ** (-np.arange(16) / 2)  # factors to try, down to a 180th
_AMPLE_MARGIN, _KEPT_MARGIN = 35.0, 0.8  # degrees that need no more; the share to keep of fewer


def with_integral_action(family: Family, tuning: Tuning, rate: float) -> ControlLaw:
    """At a rate of 0 there is none."""
    tick()
    problem, law = family.problem, family.law(tuning)
    if not rate:
        return law
    wanted, model = problem.specification, family.model(tuning)
    disturbances = Disturbances.of(law, wanted.weights.R, len(wanted.tracked))
    grown = disturbances.estimated(law, model, rate, measures_state=problem.measures_state)
    return Targets(problem, law.K).with_gain(grown)[0]


def default_rate(family: Family, tuning: Tuning, changes: Array) -> float:
    """Well ahead of the response to a set point, or as much slower as keeps the loop safe."""
    problem = family.problem
    law = functools.cache(functools.partial(with_integral_action, family, tuning))
    margin = functools.cache(lambda rate: problem.margin(law(rate), COARSE))
    if not (margin(0.0) or disk_margin(problem.plant, law(0.0).system(), COARSE)):
        raise DataError(
            "Cannot add set points to a loop that is unstable on its own fit. Use "
            "method='direct' with window=1."
        )
    targets = Targets(problem, law(0.0).K)
    targets.check_reachable(changes)
    errors = np.abs(1 - targets.step_responses()[0].diagonal(0, 1, 2)).sum(axis=0)
    rates = (min(_SOONER / errors.max(), _FASTEST) * _SLOWINGS).tolist()
    best = functools.cache(lambda: max(map(margin, [0.0, *rates])))
    safety = functools.cache(lambda rate: delay_discount(problem, law(rate)))

    def is_safe(rate: float) -> bool:
        if margin(rate) < _AMPLE_MARGIN and margin(rate) < _KEPT_MARGIN * best():
            return False
        return not problem.specification.robust or safety(rate) >= safety(rates[-1])

    return next(filter(is_safe, rates), rates[-1])


class Disturbances(NamedTuple):
    """Scaled so that each, if unknown to the filter, leaves a unit mean in one white innovation."""

    entries: Array  # into [x(t+1); y(t+1)]
    loads: Array  # the first few are these offsets of the inputs

    @classmethod
    def of(cls, law: ControlLaw, R: Array, count: int) -> "Disturbances":
        """`count` loads on the inputs, those that show most clearly, and biases for the rest.

        A bias enters as an innovation does, so it is detectable on any plant, integrating or not.
        """
        inputs = np.linalg.inv(np.linalg.cholesky(R)).T
        left, sizes, right = np.linalg.svd(law.signature() @ inputs)
        loads = inputs @ right[:count].T / sizes[:count]
        biases = np.linalg.solve(law.whitening(), left[:, count:])
        by_input = np.vstack([law.state_prediction, law.output_prediction])[:, -len(R) :]
        entries = np.hstack([by_input @ loads, np.vstack([law.filter_gain @ biases, biases])])
        return cls(entries, loads)

    def estimated(
        self, law: ControlLaw, model: StateSpace, rate: float, *, measures_state: bool
    ) -> ControlLaw:
        """With a filter that follows them at about `rate` radians a step. K is not grown."""
        n, p = model.n, self.entries.shape[1]
        # A load shows late, through the plant, and needs more noise for the same speed.
        shown = np.linalg.norm(law.signature(np.exp(1j * min(rate, 1.0))) @ self.loads, axis=0)
        wander = rate / np.append(np.minimum(shown, 1.0), np.ones(p - len(shown)))
        rows = np.hstack([model.coefficients[:, :n], self.entries, model.coefficients[:, n:]])
        order = np.concatenate([np.arange(n), n + p + np.arange(p), n + np.arange(p)])
        coefficients = np.vstack([rows, np.eye(p, rows.shape[1], n)])[order]
        covariance = block_diag(model.covariance, np.diag(wander**2))[np.ix_(order, order)]
        gain, innovations = optimal_filter(
            StateSpace(coefficients, covariance, n + p), FITTED, one_of_many=True
        )
        if measures_state:
            gain[:n] = np.eye(n)
        return ControlLaw(law.K, gain, coefficients[: n + p], coefficients[n + p :], innovations)
