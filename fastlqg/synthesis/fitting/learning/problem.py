"""The control problem that a learned predictor poses, in the user's units."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...._checks import Weights
from ...._types import Indices
from ....controllers.controller import control_law
from ....controllers.law import ControlLaw
from ....direct.predictors import FITTED, OneStep, one_step_gain
from ...evidence import Evidence
from ...loop import predicted_cost, transfer
from .channels import Measured
from .predictor import Predictor


class Problem(NamedTuple):
    model: OneStep
    weights: Weights
    unseen_cost: float

    def law(self) -> ControlLaw:
        K = one_step_gain(self.model, self.weights)
        return control_law(K, self.model, FITTED, measures_state=False)

    def cost(self, law: ControlLaw) -> float:
        return predicted_cost(law, self.model, self.weights) + self.unseen_cost


class Task(NamedTuple):
    """What is asked of the controller, whichever predictor stands for the plant."""

    measured: Measured
    weighed: Indices  # channels of [x, y]
    sensed: Indices
    weights: Weights
    decimation: int

    @classmethod
    def of(cls, measured: Measured, evidence: Evidence, weights: Weights) -> "Task":
        x, y = np.arange(evidence.n), evidence.n + np.arange(evidence.p)
        return cls(measured, x if len(x) else y, y if len(y) else x, weights, evidence.decimation)

    @property
    def carried_over(self) -> float:
        """The share of a decimated step's input that is still that of the step before.

        A block's mean is known only at its last sample, so the new input misses the start of the
        triangle over which `decimate` averages inputs.
        """
        return (self.decimation - 1) / (2 * self.decimation)

    def problem(self, predictor: Predictor) -> Problem:
        """Its state is the predictor's, then whatever else the delay or the cost must remember."""
        n, m, (Q, R, S) = predictor.order, self.measured.m, self.weights
        standard, units = predictor.one_step(), block_diag(np.eye(n), self.measured.mixing)
        rows = units @ standard.coefficients / np.append(np.ones(n), self.measured.u_spread)
        on_state, on_input = rows[:, :n], rows[:, n:]
        noise, state = units @ standard.covariance @ units.T, np.arange(n)
        if share := self.carried_over:
            state = np.append(state, len(rows) + np.arange(m))
            on_state = np.pad(np.hstack([on_state, share * on_input]), ((0, m), (0, 0)))
            on_input, noise = np.vstack([(1 - share) * on_input, np.eye(m)]), np.pad(noise, (0, m))
        weighed = n + self.weighed
        if S.any():  # it pairs u(t) with the channels at t, so the state must hold them
            weights = Weights(np.pad(Q, (len(state), 0)), R, np.pad(S, ((len(state), 0), (0, 0))))
            state, on_state = np.append(state, weighed), np.pad(on_state, ((0, 0), (0, len(Q))))
            unseen = 0.0
        else:  # the cost of the channels at t + 1 is charged at t
            H, D = on_state[weighed], on_input[weighed]
            weights = Weights(H.T @ Q @ H, R + D.T @ Q @ D, H.T @ Q @ D)
            unseen = float(np.sum(Q * noise[np.ix_(weighed, weighed)]))
        order = np.append(state, n + self.sensed)
        covariance = noise[np.ix_(order, order)]
        # A trace of independent noise keeps the filter determined when sensors are repeated.
        covariance += 1e-12 * np.diag(covariance.diagonal())
        model = OneStep(np.hstack([on_state, on_input])[order], covariance, len(state))
        return Problem(model, weights, unseen)

    def response(self, law: ControlLaw, points: np.ndarray) -> np.ndarray:
        """The controller from standardised z to standardised u, at points of the complex plane."""
        Ac, Bc, Cc, Dc = law.state_space(False)
        gains = transfer(Ac, Bc, Cc, points) + Dc
        hold = 1 - self.carried_over + self.carried_over / points
        scaled = gains @ self.measured.mixing[self.sensed] / self.measured.u_spread[:, None]
        return hold[:, None, None] * scaled
