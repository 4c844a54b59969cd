"""The literature's baselines: state feedback from least squares without an intercept.

Zhao, Chiuso and Dörfler's regulariser adds its weight times the inverse of the sample covariance
of [x; u] to the stage weights. At a weight of 0 that is certainty equivalence.
"""

import re

import numpy as np

from .._support.types import Array
from ..controllers.controller import Controller
from ..controllers.law import ControlLaw
from ..controllers.record import Record
from ..data.columns import Columns
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..direct.predictors import FITTED
from ..errors import DataError
from ..fitting.estimate import OperatingPoint
from ..fitting.evidence import Evidence
from ..fitting.plant import FittedPlant
from ..fitting.stacked import StackedEvidence
from ..lti.linalg import above, orthonormal_basis, projected, safe_cholesky, solve_upper, times
from ..lti.system import StateSpace, optimal_feedback
from ..lti.weights import Weights

BASELINES = ("least_squares", "regularised")

_WITH_WEIGHT = re.compile(r"regularised\(((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?)\)")


class Baseline:
    def __init__(self, description: str, weight: float | None) -> None:
        """Without a weight, it is one over the root of the number of transitions."""
        self.description, self.weight = description, weight

    @classmethod
    def named(cls, name: object) -> "Baseline | None":
        if not isinstance(name, str):
            return None
        if match := _WITH_WEIGHT.fullmatch(name):
            return cls(name, float(match[1]))
        return cls(name, 0.0 if name == BASELINES[0] else None) if name in BASELINES else None

    def _law(self, factor: Array, moved: Array, samples: float, weights: Weights) -> ControlLaw:
        """From R and Q' x(t+1), where QR is [x(t), u(t)]."""
        n, weight = moved.shape[-1], samples**-0.5 if self.weight is None else self.weight
        fit = StateSpace(solve_upper(factor, moved).mT, np.eye(n), n).measuring_state()
        if weight:
            root = solve_upper(factor, np.eye(factor.shape[-1]))
            weights = Weights.of(weights.joint() + weight * samples * times(root, root.mT), n)
        K = optimal_feedback(fit, weights, FITTED)[0]
        return ControlLaw.of(K, fit, FITTED, measures_state=True)

    def stacked_laws(self, evidence: StackedEvidence, weights: Weights) -> ControlLaw:
        u, x, _ = Columns.of(1, evidence.m, evidence.n, evidence.p)
        before, grams = 1 + np.append(x[0], u[0]), evidence.grams(1)
        factor = safe_cholesky(grams[:, before[:, None], before])
        assert factor is not None
        moved = solve_upper(factor, grams[:, before[:, None], 1 + x[1]], transposed=True)
        return self._law(factor, moved, evidence.transitions, weights)

    def __call__(self, data: Trajectories | Summary, weights: Weights) -> Controller:
        pooled, n, m = Evidence(data).pooled(1), data.n, data.m
        u, x, _ = pooled.columns
        rows = above(np.sqrt(pooled.samples) * pooled.mean[None], pooled.factor)
        before = rows[:, np.append(x[0], u[0])]
        if orthonormal_basis(before).shape[1] < n + m:
            raise DataError(
                f"Least squares needs {n + m} transitions in which the states and inputs vary "
                f"independently; found {pooled.samples:.0f} in all."
            )
        law = self._law(*projected(before, rows[:, x[1]]), pooled.samples, weights)
        (A, B), zeros = np.hsplit(law.state_prediction, [n]), np.zeros(n)
        errors = rows[:, x[1]] - before @ law.state_prediction.T
        fitted = FittedPlant(
            A=A,
            B=B,
            C=np.eye(n),
            L=A,
            innovation_covariance=errors.T @ errors / max(pooled.samples - n - m, 1),
            drift=zeros,
            u_mean=np.zeros(m),
            y_mean=zeros,
            state_spread=pooled.spread()[x[0]],
            dt=data.dt,
            inputs=data.names.u,
            outputs=data.names.x,
        )
        origin, names = (
            OperatingPoint(np.zeros(m), zeros, zeros),
            data.names._replace(y=data.names.x),
        )
        return Controller(Record(law, True, origin, self.description, data.dt, names, None, fitted))
