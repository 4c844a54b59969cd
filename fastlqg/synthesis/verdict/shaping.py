"""The report's figures on what was asked of the law beyond its cost."""

import math
from typing import Any

import numpy as np

from ..._types import Array
from ...controllers.report import SetPointStep
from ..loop import price
from ..shaping.targets import is_unstable
from .case import Case

_SETTLED = 0.02


def shaping_figures(case: Case) -> dict[str, Any]:
    fit, shaped, demands = case.fit, case.shaped, case.fit.recipe.demands
    problem = fit.model, fit.weights, fit.unseen_cost
    figures: dict[str, Any] = {"limits": demands.limits}
    if demands.robust:
        figures["robust_price"] = price(*problem, shaped.robust, shaped.plain)
    if shaped.robust is not shaped.plain:
        share = case.scene.rich.stable_share(shaped.plain, np.random.default_rng(0))
        figures["plain_stable_share"] = share
    if demands.margin:
        figures["margin_price"] = price(*problem, shaped.law, shaped.integrating)
    if shaped.targets:
        y, u = shaped.targets.step_responses()
        figures["set_points"] = tuple(
            _step(fit.names.y[channel], y[:, k, k], u[:, :, k], fit.evidence.dt or 1.0)
            for k, channel in enumerate(demands.tracked)
        )
    return figures


def shaping_notes(case: Case) -> list[str]:
    ramped = case.shaped.governor is not None
    if case.fit.recipe.demands.limits and is_unstable(case.fit, case.law):
        return [
            "The plant is unstable, so limited inputs can hold it only near rest. Start it there."
            + " Large set-point steps are ramped." * ramped
        ]
    return [
        "Large set-point steps are ramped, because the limits are tight for these weights: with "
        "clipped inputs the loop can go on oscillating. A large load could still cause that; a "
        "larger R makes it less likely."
    ] * ramped


def _step(name: str, y: Array, u: Array, dt: float) -> SetPointStep:
    def reaches(level: float) -> float:
        k = int(np.argmax(y >= level))
        return k - (y[k] - level) / (y[k] - y[k - 1]) if k else math.inf

    settled = np.flatnonzero(np.abs(y - 1) > _SETTLED)[-1] + 1
    return SetPointStep(
        name,
        float(dt * (reaches(0.9) - reaches(0.1))) if y.max() >= 0.9 else math.inf,
        max(0.0, float(y.max()) - 1),
        float(dt * settled) if settled < len(y) else math.inf,
        u[np.abs(u).argmax(axis=0), np.arange(u.shape[1])],
    )
