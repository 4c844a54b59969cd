"""Integral action: the filter also estimates one constant disturbance for each measurement.

With that many, every innovation settles to zero whatever the model's error, and so no offset stays.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._types import Array
from ...controllers.law import ControlLaw
from ...direct.predictors import OneStep, filter_recursion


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
        self, law: ControlLaw, model: OneStep, rate: float, *, measures_state: bool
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
        gain, innovations = filter_recursion(OneStep(coefficients, covariance, n + p))
        if measures_state:
            gain[:n] = np.eye(n)
        return ControlLaw(law.K, gain, coefficients[: n + p], coefficients[n + p :], innovations)
