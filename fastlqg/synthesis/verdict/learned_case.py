"""How uncertain a learned plant is, in terms that do not depend on its basis."""

import math
from typing import Any

import numpy as np

from ..._types import Array
from ...controllers.report import FrequencyResponse, LearnedState
from ...lti.linalg import spectral_radius
from ..ensemble import Ensemble
from ..fitting.learned import LearnedFit
from ..fitting.learning.spread import SHRINK, slopes
from ..loop import transfer
from ..shaping.shape import Shaped
from .case import Case, Matrices, scaled_condition

_DRAWS = 30
_FREQUENCIES = 100
_LONGEST_STEP = 1000


class LearnedCase(Case):
    fit: LearnedFit

    def __init__(self, fit: LearnedFit, shaped: Shaped) -> None:
        super().__init__(fit, shaped)
        recent = self.scene.recent
        u, x, y = recent.columns
        kept = np.concatenate([x[-1], y[-1]])[fit.task.measured.channels.measured]
        self.condition_number = scaled_condition(recent.take(u[-1], kept))
        self.delays = self.scene.rich.delays()
        self.K_stderr = shaped.plain.K + math.inf
        self.draws = fit.spread.nearby(_DRAWS, self.rng)
        self.response, self.relative_error = self._response()
        self.cost_stderr, excess = self._costs()
        self.expected_excess = self._excess_of_robust(excess)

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
        A, B, C = (slopes(np.array(one)) / math.sqrt(_DRAWS) for one in zip(*others, strict=True))
        return own, list(zip(A, B, C, strict=True))

    def _response(self) -> tuple[FrequencyResponse, float]:
        """And its standard error over its size, with every channel in units of its spread."""
        fit, measured = self.fit, self.fit.task.measured
        lowest = np.pi / np.clip(self.evidence.transitions / 2, 10, 5000)
        angles = np.geomspace(lowest, np.pi, _FREQUENCIES)
        points = np.exp(1j * angles)
        own, *others = (transfer(p.A, p.B, p.C, points) for p in (fit.predictor, *self.draws))
        changes = slopes(np.array(others))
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
        return own[0], np.sqrt(np.mean(slopes(others) ** 2, axis=0))

    def _costs(self) -> tuple[float, float]:
        """The predicted cost's standard error, and the expected share by which it is too high."""
        task = self.fit.task
        own = task.problem(self.fit.predictor)
        if self.fit.predictor.noise_free:
            return 0.0, 0.0  # any stable loop costs nothing
        drawn = Ensemble.of([task.problem(draw) for draw in self.draws])
        mistaken = Ensemble.of([own] * len(self.draws)).costs(drawn.best_laws())
        best, costs = own.cost(self.shaped.plain), drawn.costs(self.law)
        if not (0 < best < math.inf and np.isfinite(costs + mistaken).all()):
            return math.inf, math.inf
        stderr = math.sqrt(np.mean(slopes(costs) ** 2))
        return stderr, max(0.0, float(np.mean(mistaken / best - 1)) / SHRINK**2)
