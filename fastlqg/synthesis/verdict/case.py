"""What the checks judge: the evidence, the fitted plant and the law, and figures of the three."""

import math
from typing import Any

import numpy as np

from ..._linalg import column_norms, spectral_radius
from ..._riccati import stage_cost, stein
from ..._types import Array
from ...controllers.law import ControlLaw
from ...data.pooling import Pooled
from ...direct.dependence import unexplained_share
from ..evidence import Evidence
from ..fitting.fit import Fit
from ..fitting.recorded import RecordedFit
from ..loop import loop_matrix

_PLANTS = 500
_LAGS = 4


class Case:
    """Subclasses measure the uncertainty, each in the way that suits its kind of fit."""

    K_stderr: Array
    relative_error: float
    excitation: Array
    condition_number: float
    stable_share: float

    def __init__(self, fit: Fit, law: ControlLaw) -> None:
        self.evidence, self.fit, self.law = fit.evidence, fit, law
        self.rng = np.random.default_rng(0)
        poles = np.linalg.eigvals(loop_matrix(law, fit.model.coefficients)).astype(complex)
        self.poles = poles[np.argsort(-np.abs(poles))][
            : fit.model.n if fit.measures_state else None
        ]

    def figures(self) -> dict[str, Any]:
        """The report's fields that depend on the kind of fit."""
        names = ("K_stderr", "relative_error", "excitation", "condition_number", "stable_share")
        return {name: getattr(self, name) for name in names}


class RecordedCase(Case):
    fit: RecordedFit

    def __init__(self, fit: RecordedFit, law: ControlLaw) -> None:
        super().__init__(fit, law)
        pooled, self.changes = fit.pooled, fit.variation(self.rng)
        u, x, _ = pooled.columns
        gains = self.changes.gains
        self.K_stderr = np.sqrt(np.sum(gains**2, axis=0)) if gains.size else law.K + math.inf
        units = pooled.spread()[x[-2]] / pooled.spread()[u[-1]][:, None]
        size = np.linalg.norm(law.K * units)
        self.relative_error = float(np.linalg.norm(self.K_stderr * units) / size) if size else 0.0
        self.history = self.evidence.pooled(history_lags(self.evidence, fit.recipe.lags) + 1)
        self.excitation = fresh_shares(self.history)
        self.condition_number = scaled_condition(pooled.take(x[-2], u[-1]))
        self.stable_share = self._stable_share()

    def cost_of_error(self) -> float:
        """Expected excess of the state-feedback cost. It is small if a gain is merely near zero."""
        K, model, weights, gains = self.law.K, self.fit.model, self.fit.weights, self.changes.gains
        closed, noise = model.A - model.B @ K, model.covariance[: model.n, : model.n]
        if not gains.size or spectral_radius(closed) >= 1:
            return 0.0  # other warnings cover these
        P = stein(closed.T, stage_cost(K, *weights))
        weighted = (weights.R + model.B.T @ P @ model.B) @ gains @ stein(closed, noise)
        optimal = float(np.sum(P * noise))
        return float(np.sum(weighted * gains)) / optimal if optimal > 0 else 0.0

    def _stable_share(self) -> float:
        changes, rng = self.changes.coefficients, self.rng
        if not changes.size:
            return 0.0
        count = len(changes)
        # Student's t, because the covariance is itself estimated from few replicas.
        tails = np.sqrt((count - 1) / rng.chisquare(count - 1, (_PLANTS, 1)))
        stable = 0
        for mixtures in np.array_split(tails * rng.standard_normal((_PLANTS, count)), 20):
            plants = self.fit.model.coefficients + np.tensordot(mixtures, changes, 1)
            radii = np.abs(np.linalg.eigvals(loop_matrix(self.law, plants))).max(axis=1)
            stable += int(np.sum(radii < 1))
        return stable / _PLANTS


def history_lags(evidence: Evidence, instruments: int) -> int:
    affordable = evidence.transitions // (10 * (evidence.m + evidence.n + evidence.p))
    return max(instruments, min(_LAGS, evidence.T // 2, affordable))


def fresh_shares(pooled: Pooled) -> Array:
    """Of each input's spread at the window's last step, what nothing known by then predicts."""
    u, x, y = pooled.columns
    t = len(u) - 1
    inputs, known = pooled.take(u[t]), np.hstack([pooled.past(t), pooled.take(x[t], y[t])])
    return np.array(
        [
            unexplained_share(inputs[:, [k]], np.hstack([known, np.delete(inputs, k, axis=1)]))[0]
            for k in range(u.shape[1])
        ]
    )


def scaled_condition(columns: Array) -> float:
    return float(np.linalg.cond(columns / column_norms(columns)))
