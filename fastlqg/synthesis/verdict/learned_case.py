"""How uncertain a learned plant is, in terms that do not depend on its basis."""

import math
from typing import Any

import numpy as np

from ..._linalg import bartlett, spectral_radius
from ..._types import Array
from ...controllers.law import ControlLaw
from ...controllers.report import FrequencyResponse, LearnedState
from ...errors import DataError
from ..fitting.learned import LearnedFit
from ..fitting.learning.predictor import Predictor
from ..loop import transfer
from .case import Case, Matrices, scaled_condition

_DRAWS = 30
_FREQUENCIES = 100
_LONGEST_STEP = 1000
_RIDGE = 0.1

_SHRINK = 0.02
"""Draws are taken this much nearer than they lie, and their effect is scaled back up.

At full size they would part poles and zeros that nearly cancel, which says nothing of the plant.
"""


class LearnedCase(Case):
    fit: LearnedFit

    def __init__(self, fit: LearnedFit, law: ControlLaw) -> None:
        super().__init__(fit, law)
        recent = self.scene.recent
        u, x, y = recent.columns
        kept = np.concatenate([x[-1], y[-1]])[fit.task.measured.channels.measured]
        self.condition_number = scaled_condition(recent.take(u[-1], kept))
        self.delays = self.scene.rich.delays()
        self.K_stderr = law.K + math.inf
        self.draws = self._draws()
        self.response, self.relative_error = self._response()
        self.cost_stderr, self.expected_excess = self._costs()

    def figures(self) -> dict[str, Any]:
        fit, names = self.fit, self.evidence.names
        others = (one for one in fit.candidates if one.refined is not fit.refined)
        learned = LearnedState(
            order=fit.predictor.order,
            support=fit.support,
            runners_up=tuple((one.refined.predictor.order, one.support or 0.0) for one in others),
            past=fit.history.lags,
            delays=self.delays,
            cost_stderr=self.cost_stderr,
            excess_cost=self.expected_excess,
            channels=(*names.x, *names.y),
            channels_point=fit.channels_point,
        )
        return super().figures() | {"learned": learned, "response": self.response}

    @property
    def sees_every_mode(self) -> bool:
        return not (self.evidence.n and self.evidence.p)  # the state was learned from its sensors

    def plant_changes(self) -> tuple[Matrices, list[Matrices]]:
        sensing = self.fit.task.measured.mixing[self.fit.task.sensed]
        own, *others = ((p.A, p.B, sensing @ p.C) for p in (self.fit.predictor, *self.draws))
        A, B, C = (_slopes(np.array(one)) / math.sqrt(_DRAWS) for one in zip(*others, strict=True))
        return own, list(zip(A, B, C, strict=True))

    def _draws(self) -> list[Predictor]:
        """In opposite pairs, for `_slopes`."""
        fit = self.fit
        at = fit.likelihood.filtered(fit.predictor, fit.refined.quadratic.at.starts.prior, True)
        quadratic = fit.refined.quadratic if at is None else fit.likelihood.quadratic(at)
        values, vectors = np.linalg.eigh(quadratic.curvature)
        # The ridge keeps the draws out of the directions that only change the basis.
        values = np.maximum(values, 0.0)
        root = vectors * np.sqrt(values) / (values + _RIDGE)
        q, samples = len(fit.predictor.covariance), round(fit.likelihood.samples)
        noise, draws = np.linalg.cholesky(fit.predictor.covariance), []
        for step in self.rng.standard_normal((_DRAWS, len(root))) @ root.T:
            other = noise @ bartlett(q, samples, self.rng).T / math.sqrt(samples)
            change = other @ other.T - fit.predictor.covariance
            for size in (_SHRINK, -_SHRINK):
                covariance = fit.predictor.covariance + size * change
                draws.append(quadratic.moved(size * step)._replace(covariance=covariance))
        return draws

    def _response(self) -> tuple[FrequencyResponse, float]:
        """And its standard error over its size, with every channel in units of its spread."""
        fit, measured = self.fit, self.fit.task.measured
        lowest = np.pi / np.clip(self.evidence.transitions / 2, 10, 5000)
        angles = np.geomspace(lowest, np.pi, _FREQUENCIES)
        points = np.exp(1j * angles)
        own, *others = (transfer(p.A, p.B, p.C, points) for p in (fit.predictor, *self.draws))
        changes = _slopes(np.array(others))
        # Weighed as the cost is, by frequency and not by decade; an integrator counts as at most 1.
        size, error = (np.sum(np.abs(G) ** 2, axis=(-2, -1)) for G in (own, changes))
        weight = np.gradient(angles) / (1 + size)
        relative = math.sqrt(weight @ error.mean(axis=0) / max(weight @ size, 1e-300))
        mixing = measured.mixing[fit.task.sensed]
        stderr = np.sqrt(np.mean(np.abs(mixing @ changes) ** 2, axis=0)) / measured.u_spread
        gains = mixing @ own / measured.u_spread
        frequencies = angles / (2 * np.pi * (self.evidence.dt or 1))
        return FrequencyResponse(frequencies, np.abs(gains), np.angle(gains), stderr), relative

    def step_response(self) -> tuple[Array, Array]:
        """And its standard error, as [time, output, input], until it settles or has grown."""
        fit, measured = self.fit, self.fit.task.measured
        radius = spectral_radius(fit.predictor.A)
        rate = max(abs(math.log(max(radius, 0.1))), 1e-9)
        longest = min(_LONGEST_STEP, self.evidence.transitions // 4)
        count = fit.predictor.order + int(np.clip((4 if radius < 1 else 2) / rate, 10, longest))
        A, B, C = (
            np.array([getattr(p, name) for p in (fit.predictor, *self.draws)]) for name in "ABC"
        )
        state, steps = np.zeros_like(B), []
        for _ in range(count):
            steps.append(measured.mixing[fit.task.sensed] @ C @ state / measured.u_spread)
            state = A @ state + B
        own, others = np.split(np.array(steps).swapaxes(0, 1), [1])
        return own[0], np.sqrt(np.mean(_slopes(others) ** 2, axis=0))

    def _costs(self) -> tuple[float, float]:
        """The predicted cost's standard error, and the expected share by which it is too high."""
        task = self.fit.task
        own = task.problem(self.fit.predictor)
        if self.fit.predictor.noise_free:
            return 0.0, 0.0  # any stable loop costs nothing
        problems = [task.problem(draw) for draw in self.draws]
        try:
            mistaken = np.array([own.cost(problem.law()) for problem in problems[::2]])
        except DataError:
            return math.inf, math.inf
        best, costs = own.cost(self.law), np.array([problem.cost(self.law) for problem in problems])
        if not (0 < best < math.inf and np.isfinite(costs).all()):
            return math.inf, math.inf
        stderr = math.sqrt(np.mean(_slopes(costs) ** 2))
        return stderr, max(0.0, float(np.mean(mistaken / best - 1)) / _SHRINK**2)


def _slopes(values: np.ndarray) -> np.ndarray:
    """What each pair of draws changes, to first order and at full size."""
    return (values[::2] - values[1::2]) / (2 * _SHRINK)
