"""The report's figures on what was asked of the law beyond its cost."""

import math
from typing import Any

import numpy as np

from .._support.types import Array
from ..controllers.report import SetPointStep
from ..laws.targets import is_unstable
from ..lti.feedback import ClosedLoop
from ..lti.lyapunov import stein
from .loop import Loop
from .promises import promised_figures

_SETTLING_BAND = 0.02  # the usual one


def law_figures(loop: Loop) -> dict[str, Any]:
    problem, built, wanted = loop.problem, loop.built, loop.specification
    figures: dict[str, Any] = {"limits": wanted.limits, **promised_figures(loop), **_noise(loop)}
    figures |= {"delay_margin": loop.delay_margin, "delay": wanted.delay}
    figures["disturbances"] = tuple(problem.estimate.names.u[k] for k in wanted.disturbances)
    if wanted.robust:
        figures["robust_price"] = problem.nominal.price(built.regulator, built.plain)
    if built.regulator is not built.plain:
        share = loop.data.rich.stable_share(
            problem.as_logged(built.plain), np.random.default_rng(0)
        )
        figures["plain_stable_share"] = share
    if wanted.margin:
        figures["margin_price"] = problem.nominal.price(built.law, built.integrating)
    if built.targets:
        (y, u), dt = built.targets.step_responses(), problem.fit.evidence.dt or 1.0
        figures["set_points"] = tuple(
            _step(problem.names.y[channel], y[:, k, k], u[:, :, k], dt)
            for k, channel in enumerate(wanted.tracked)
        )
    if wanted.settle:
        step = problem.fit.evidence.step
        figures["settling"] = wanted.settle * step, built.settling * step
    return figures


def _noise(loop: Loop) -> dict[str, Array]:
    plant, (m, p) = loop.problem.plant, (len(loop.controller.C), loop.controller.B.shape[1])
    gains, spreads = np.full((m, p), math.inf), np.full(m, math.inf)
    closed = ClosedLoop.of(plant, loop.controller)
    for k, row in enumerate(closed.acting[plant.n :] if loop.is_stable else ()):
        felt = closed.entering.T @ stein(closed.dynamics.T, np.outer(row, row)) @ closed.entering
        gains[k], spreads[k] = felt.diagonal()[plant.n :], np.sum(felt * plant.covariance)
    return {"noise_gain": np.sqrt(np.abs(gains)), "input_spread": np.sqrt(np.abs(spreads))}


def law_notes(loop: Loop) -> list[str]:
    problem, ramped = loop.problem, loop.built.governor is not None
    notes = (
        []
        if problem.equilibrium.exists
        else [
            "The operating point is not an equilibrium of the fitted plant, so the loop will "
            "settle away from it."
        ]
    )
    if loop.specification.limits and is_unstable(problem, loop.built.law):
        notes.append(
            "The plant is unstable, so limited inputs can hold it only near rest. Start it there."
            + (" Large set-point steps are ramped." if ramped else "")
        )
    elif ramped:
        notes.append(
            "Large set-point steps are ramped, because the limits are tight for these weights: "
            "with clipped inputs the loop can go on oscillating. A large load could still cause "
            "that; a larger R makes it less likely."
        )
    return notes


def _step(name: str, y: Array, u: Array, dt: float) -> SetPointStep:
    def reaches(level: float) -> float:
        k = int(np.argmax(y >= level))
        return k - (y[k] - level) / (y[k] - y[k - 1]) if k else math.inf

    settled = np.flatnonzero(np.abs(y - 1) > _SETTLING_BAND)[-1] + 1
    return SetPointStep(
        name,
        float(dt * (reaches(0.9) - reaches(0.1))) if y.max() >= 0.9 else math.inf,
        max(0.0, float(y.max()) - 1),
        float(dt * settled) if settled < len(y) else math.inf,
        u[np.abs(u).argmax(axis=0), np.arange(u.shape[1])],
    )
