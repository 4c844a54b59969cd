"""The loop closed on a regression on the past, which assumes no order and no state."""

import functools
import math
from typing import Any

import numpy as np

from ..._types import Array, Mask
from ...controllers.law import ControlLaw
from ...direct.dependence import dependence
from ...lti.linalg import column_norms, nonzero, solve_upper, triangular
from ...lti.winding import half_turns
from ..ensemble import Ensemble
from ..evidence import Evidence, Need
from ..loop import frequency_grid, loop_matrix
from ..recipe import Recipe
from .learning.channels import measured_channels
from .learning.history import History, Regression, compact, compacts, longest_past
from .learning.predictor import NOISE_FLOOR, Predictor
from .learning.problem import Problem, Task
from .recorded import NOISE_FREE

SURELY_STABLE = 0.98

_RECORDED_PAST, _RECORDED_WIDTH = (4, 32), 256
_BATCH, _BATCHES = 25, (4, 20)  # 500 draws, or as few as 100 for a large plant
_WORK = 1e10
_SPARE_LAGS, _SAMPLES_PER_SPARE_LAG = (2, 8), 30
_TAIL, _PLAINLY_UNSTABLE = 4, 10
_CHANCE_DRAWS = 5
_NEAR_CIRCLE = 0.9
_CLEAR = 1e-4
_ENOUGH_WINDOWS = 100_000
_BESIDE_ONE = 1e-9  # radians, since integral action has no response at zero frequency


class RichFit:
    def __init__(self, history: History, task: Task) -> None:
        self.history, self.task, self.m = history, task, history.m
        # A past that matters at all fades slowly, and its tail can hold a mode that feedback hid.
        tail = history.lags * 3 // 2 + _TAIL * (history.lags > 1)
        self.lags = min(history.longest, max(_spare_lags(history), tail))
        self.regression = history.regression(self.lags)
        self.problem = task.problem(_as_predictor(self.regression, self.m))
        self._noise_free = self.regression.covariance.diagonal().max() < (3 * history.floor) ** 2

    def poles(self, law: ControlLaw) -> np.ndarray:
        return np.linalg.eigvals(loop_matrix(law, self.problem.model.coefficients))

    @functools.cached_property
    def _plant(self) -> Ensemble:
        return Ensemble.of([self.problem])

    @functools.cached_property
    def _least_cost(self) -> float:
        return float(self._plant.costs(self._plant.best_laws())[0])

    def excess_cost(self, law: ControlLaw, noisy: bool) -> float:
        """Over that of the best controller for this fit; 0 if there is none, or no noise.

        Sensor noise on a weighed channel adds to both costs, and can hide any difference. So for a
        `noisy` one, only what can be predicted a step ahead is counted. Of a stack of laws, the
        median is taken.
        """
        floor = self.problem.unseen_cost * noisy
        if self._noise_free or not floor < self._least_cost < math.inf:
            return 0.0
        plants = Ensemble.of([self.problem] * len(law.K)) if law.K.ndim > 2 else self._plant
        return (float(np.median(plants.costs(law))) - floor) / (self._least_cost - floor) - 1

    def chance_excess(self, rng: np.random.Generator, noisy: bool) -> float:
        """The excess that the best controller for the true plant would be expected to show here."""
        drawn = Ensemble.of([self.drawn(rng) for _ in range(_CHANCE_DRAWS)])
        return self.excess_cost(drawn.best_laws(), noisy)

    def drawn(self, rng: np.random.Generator) -> Problem:
        coefficients, factor, covariance, _ = self.regression
        change = solve_upper(factor, rng.standard_normal(coefficients.shape[::-1])).T
        coefficients = coefficients + np.linalg.cholesky(covariance) @ change
        return self.task.problem(
            _as_predictor(self.regression._replace(coefficients=coefficients), self.m)
        )

    def inputs_matter(self) -> bool:
        """Each on its own, or all together."""
        factor, q = self.history.factor, self.history.q
        columns = np.arange(self.lags * (self.m + q)).reshape(self.lags, -1)
        u, z = (factor[:, part.ravel()] for part in np.split(columns, [self.m], axis=1))
        together = dependence(factor[:, -q:], u, z, self.history.samples).p_value < 10 * _CLEAR
        return together or any(delay is not None for delay in self.delays())

    def stable_share(self, law: ControlLaw, rng: np.random.Generator, rough: bool = False) -> float:
        """Of regressions drawn from this one's uncertainty, by Nyquist's criterion.

        A change D of the coefficients feeds D times the regressors back in as an innovation, so it
        multiplies the loop's characteristic polynomial by det(I - D response). A `rough`
        share ends once several draws have failed.
        """
        poles, q = self.poles(law), len(self.regression.covariance)
        angles = frequency_grid(poles[np.abs(poles) > _NEAR_CIRCLE], 4 * self.lags + 100, 9)
        response = self._whitened_response(law, np.exp(1j * np.maximum(angles, _BESIDE_ONE)))
        response, outside = response[:, _can_wind(response)], int(np.sum(np.abs(poles) >= 1))
        flat = np.ascontiguousarray(response).reshape(len(response), -1).view(float)
        batches, stable = int(np.clip(_WORK / (_BATCH * q * flat.size), *_BATCHES)), 0
        for done in range(1, batches + 1):
            changes = rng.standard_normal((_BATCH * q, len(response))) @ flat
            stable += int(
                np.sum(half_turns(changes.view(complex).reshape(_BATCH, q, -1, q)) == outside)
            )
            if rough and done * _BATCH - stable >= _PLAINLY_UNSTABLE:
                break
        return stable / (done * _BATCH)

    def _whitened_response(self, law: ControlLaw, points: np.ndarray) -> np.ndarray:
        """From unit innovations to the whitened regressors, as (regressors, points, outputs)."""
        by_lag, m = self.regression.by_lag(self.m), self.m
        delays = points[:, None] ** -np.arange(1, self.lags + 1)
        gains, controller = np.tensordot(delays, by_lag, 1), self.task.response(law, points)
        difference = np.eye(by_lag.shape[1]) - gains[..., m:] - gains[..., :m] @ controller
        z = np.linalg.inv(difference) @ np.linalg.cholesky(self.regression.covariance)
        signals = np.concatenate([controller @ z, z], axis=1).transpose(1, 0, 2)
        regressors = (delays.T[:, None, :, None] * signals).reshape(len(by_lag) * len(signals), -1)
        parts = np.ascontiguousarray(regressors).view(float)
        whitened = solve_upper(self.regression.factor, parts, transposed=True)
        return np.ascontiguousarray(whitened).view(complex).reshape(len(whitened), len(points), -1)

    def delays(self) -> tuple[int | None, ...]:
        """For each input, the samples beyond the first before it clearly shows; None if never."""
        from scipy.special import chdtrc  # slow to import

        regression = self.regression
        q, size = regression.coefficients.shape
        white = np.linalg.solve(np.linalg.cholesky(regression.covariance), regression.coefficients)
        roots = solve_upper(regression.factor, np.eye(size))
        found = []
        for columns in np.arange(size).reshape(self.lags, -1).T[: self.m]:
            # A slow input blurs each lag alone, so test the first few together, and their sum.
            root = triangular(roots[columns].T)
            scores = np.sum(solve_upper(root, white[:, columns].T, transposed=True) ** 2, axis=1)
            sums = np.sum(np.cumsum(white[:, columns], axis=1) ** 2, axis=0)
            sums /= np.sum(np.cumsum(root, axis=1) ** 2, axis=0)
            together = chdtrc(q * np.arange(1, self.lags + 1), np.cumsum(scores))
            clear = np.minimum(together, chdtrc(q, sums)) < _CLEAR
            found.append(int(clear.argmax()) if clear.any() else None)
        return tuple(found)


def rich_steps(evidence: Evidence, learns_state: bool) -> int:
    if learns_state:
        return longest_past(evidence) + 1
    most = _RECORDED_WIDTH // (evidence.m + evidence.n + evidence.p)
    return longest_past(evidence, int(np.clip(most, *_RECORDED_PAST))) + 1


def rich_needs(evidence: Evidence, recipe: Recipe) -> list[Need]:
    steps = [evidence.T] if compacts(evidence) else [1, rich_steps(evidence, recipe.learns_state)]
    return [Need("pooled", one) for one in steps]


def rich_fit(evidence: Evidence, recipe: Recipe) -> RichFit:
    floor = NOISE_FLOOR if recipe.learns_state else NOISE_FREE  # as in the design
    moments = compact(evidence)
    measured = measured_channels(moments.pooled(1), floor)
    distant = moments.pooled(rich_steps(evidence, recipe.learns_state))
    task = Task.of(measured, evidence, recipe.weights)
    return RichFit(History(distant, measured.channels, floor), task)


def _spare_lags(history: History) -> int:
    """A slow input can hide a delay that upsets the loop, so the fit must leave room for one.

    A fast input would have shown it. Further lags would then only blur the slow response.
    """
    if history.longest < 2:
        return 1
    now, before = (history.factor[:, k : k + history.m] for k in (0, history.m + history.q))
    affordable = history.samples / (_SAMPLES_PER_SPARE_LAG * (history.m + history.q))
    return round(np.clip(min(_hidden_lags(now, before), affordable), *_SPARE_LAGS))


def _hidden_lags(now: Array, before: Array) -> Any:
    alike = np.sum(now * before, axis=-2) / nonzero(column_norms(now) * column_norms(before))
    return _SPARE_LAGS[0] / np.sqrt(np.maximum(1 - np.max(alike**2, axis=-1), 1e-6))


def may_hide_delay(evidence: Evidence) -> Mask:
    """For a stack, also where that cannot be told."""
    if evidence.T < 2 or not longest_past(evidence):
        return np.zeros((), bool)
    pooled = evidence.pooled(2, _ENOUGH_WINDOWS)
    return ~(np.round(_hidden_lags(*map(pooled.take, pooled.columns.u))) <= _SPARE_LAGS[0])


def _can_wind(response: np.ndarray) -> Mask:
    """The points where a draw could bring the gain near one, their neighbours, and both ends."""
    columns = response.transpose(1, 0, 2)
    squares = np.linalg.eigvalsh(columns.conj().transpose(0, 2, 1) @ columns)
    likely = np.sqrt(squares.sum(axis=1)) + (math.sqrt(squares.shape[1]) + 3) * np.sqrt(
        squares[:, -1]
    )
    near = np.pad(likely > 0.8, 1, constant_values=True)
    return near[:-2] | near[1:-1] | near[2:]


def _as_predictor(regression: Regression, m: int) -> Predictor:
    """In observer form, about the channels' means."""
    gains: Array = np.vstack(list(regression.by_lag(m)))
    size, q = len(gains), len(regression.covariance)
    dynamics = np.column_stack([np.eye(size, k=q), gains, np.zeros(size)])
    return Predictor(dynamics, np.eye(q, size + 1), regression.covariance)
