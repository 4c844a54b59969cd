"""What the checks judge: the evidence, the fitted plant and the law, and figures of the three."""

import math
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from ..._types import Array
from ...lti.linalg import column_norms, nonzero, spectral_radius
from ...lti.lyapunov import stein
from ...lti.riccati import stage_cost
from ..fitting.fit import Fit
from ..fitting.recorded import RecordedFit
from ..loop import disk_margin, loop_matrix
from ..shaping.robust import Merit
from ..shaping.shape import Shaped
from .scene import Scene

Matrices: TypeAlias = tuple[Array, Array, Array]


class Case(ABC):
    """Subclasses measure the uncertainty, each in the way that suits its kind of fit."""

    K_stderr: Array
    relative_error: float
    condition_number: float
    expected_excess: float  # of the cost, from the error of the design's own fit

    def __init__(self, fit: Fit, shaped: Shaped) -> None:
        self.evidence, self.fit, self.shaped, self.law = fit.evidence, fit, shaped, shaped.law
        self.rng = np.random.default_rng(0)
        poles = np.linalg.eigvals(loop_matrix(self.law, fit.model.coefficients)).astype(complex)
        copies = fit.model.n * fit.measures_state  # of a measured state, which add poles at zero
        self.poles = poles[np.argsort(-np.abs(poles))][: len(poles) - copies]
        self.scene, self.disk_margin = Scene(fit), disk_margin(self.law, fit.model)

    def _excess_of_robust(self, of_plain: float) -> float:
        """Judged on other draws than it was chosen on."""
        if self.shaped.robust is self.shaped.plain:
            return of_plain
        merit = float(Merit.of(self.fit, seed=0)(self.shaped.robust))
        return min(of_plain, 1 / max(merit, 1e-9) - 1)

    @abstractmethod
    def plant_changes(self) -> tuple[Matrices, list[Matrices]]:
        """A, B and what the sensors see, and changes whose squares add up to their variance."""

    @property
    def sees_every_mode(self) -> bool:
        return self.fit.measures_state

    def locate(self, mode: np.ndarray) -> str:
        """Words that say which state a mode is in, if states mean anything."""
        return ""

    def figures(self) -> dict[str, Any]:
        """The report's fields that depend on the kind of fit."""
        names = ("K_stderr", "relative_error", "condition_number")
        return {name: getattr(self, name) for name in names}


class RecordedCase(Case):
    fit: RecordedFit

    def __init__(self, fit: RecordedFit, shaped: Shaped) -> None:
        super().__init__(fit, shaped)
        law, pooled, self.changes = shaped.plain, fit.pooled, fit.variation(self.rng)
        u, x, _ = pooled.columns
        gains = self.changes.gains
        self.K_stderr = np.sqrt(np.sum(gains**2, axis=0)) if gains.size else law.K + math.inf
        units = pooled.spread()[x[-2]] / pooled.spread()[u[-1]][:, None]
        size = np.linalg.norm(law.K * units)
        self.relative_error = float(np.linalg.norm(self.K_stderr * units) / size) if size else 0.0
        self.condition_number = scaled_condition(pooled.take(x[-2], u[-1]))
        self.expected_excess = self._excess_of_robust(self._cost_of_error())

    def _cost_of_error(self) -> float:
        """Expected excess of the state-feedback cost. It is small if a gain is merely near zero."""
        K, gains = self.shaped.plain.K, self.changes.gains
        model, weights = self.fit.model, self.fit.weights
        closed, noise = model.A - model.B @ K, model.covariance[: model.n, : model.n]
        if not gains.size or spectral_radius(closed) >= 1:
            return 0.0  # other warnings cover these
        P = stein(closed.T, stage_cost(K, *weights))
        weighted = (weights.R + model.B.T @ P @ model.B) @ gains @ stein(closed, noise)
        optimal = float(np.sum(P * noise))
        return float(np.sum(weighted * gains)) / optimal if optimal > 0 else 0.0

    def plant_changes(self) -> tuple[Matrices, list[Matrices]]:
        coefficients, n = self.fit.model.coefficients, self.fit.model.n

        def parts(rows: Array) -> Matrices:
            return rows[:n, :n], rows[:n, n:], rows[n:, :n]

        return parts(coefficients), [parts(change) for change in self.changes.coefficients]

    def locate(self, mode: np.ndarray) -> str:
        sizes = np.abs(mode) / self.fit.pooled.spread()[self.fit.pooled.columns.x[-2]]
        return f", mostly in {self.fit.names.x[sizes.argmax()]!r},"


def scaled_condition(columns: Array) -> float:
    return float(np.linalg.cond(columns / nonzero(column_norms(columns))))
