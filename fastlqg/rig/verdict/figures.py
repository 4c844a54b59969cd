"""The report's figures on what was asked of the law beyond its cost.

They cover set points, limits, noise and a margin, and what an H-infinity law or a certificate
promises.
"""

import math
from typing import Any

import numpy as np

from ..._support.types import Array
from ...lti.hinf import Attenuation
from ...lti.riccati import dlyap
from ...lti.system import ClosedLoop
from ..tracking import is_unstable
from .steps import running_notes, step_figures
from .uncertainty import Loop

# The fewest and most plants drawn for the error of gamma, and the budget (draws times states cubed)
# that sets the number between them.
_DRAWS, _WORK = (24, 200), 2e5


def promised_figures(loop: Loop) -> dict[str, Any]:
    """Return the report's figures on an H-infinity or certified law; none for other laws."""
    problem, built = loop.problem, loop.built
    if not built.figures:
        return {}
    figures = built.figures | {
        "lqg_price": problem.nominal.relative_cost(built.regulator, built.lqg)
    }
    if "gamma" in figures:
        count = int(np.clip(_WORK / problem.plant.n**3, *_DRAWS))
        plants = problem.weighed(problem.estimate.draws(count, np.random.default_rng(0)))
        least = Attenuation(plants, plants.optimal_laws()).least
        # Use quantiles, since a draw that is barely controllable has a huge least gamma.
        low, high = np.quantile(np.nan_to_num(least, nan=1e300), [0.16, 0.84])
        fixed = not np.ptp(plants.plant.covariance, axis=0).any()
        of_noise = fixed * figures["least_gamma"] / math.sqrt(2 * problem.fit.view.transitions)
        error = math.hypot((high - low) / 2, of_noise) if high < 1e200 else math.inf
        figures |= {"least_gamma_stderr": error, "hinf_norm": loop.hinf_norm}
    return figures


def law_figures(loop: Loop) -> dict[str, Any]:
    """Return the report's fields on limits, delay, noise, robustness, margin and set points."""
    problem, built, wanted = loop.problem, loop.built, loop.specification
    figures: dict[str, Any] = {"limits": wanted.limits, **promised_figures(loop), **_noise(loop)}
    figures |= {"delay_margin": loop.delay_margin, "delay": wanted.delay}
    figures["disturbances"] = tuple(problem.estimate.names.u[k] for k in wanted.disturbances)
    if wanted.robust:
        figures["robust_price"] = problem.nominal.relative_cost(built.regulator, built.plain)
    if built.regulator is not built.plain:
        share = loop.data.high_order.stable_share(
            problem.as_logged(built.plain), np.random.default_rng(0)
        )
        figures["plain_stable_share"] = share
    if wanted.margin:
        figures["margin_price"] = problem.nominal.relative_cost(built.law, built.integrating)
    if wanted.settle:
        step = problem.fit.view.step
        figures["settling"] = wanted.settle * step, built.settling * step
    return figures | step_figures(loop)


def _noise(loop: Loop) -> dict[str, Array]:
    """Return each input's H2 gain from each sensor's noise, and its standard deviation."""
    plant, (m, p) = loop.problem.plant, (len(loop.controller.C), loop.controller.B.shape[1])
    gains, variances = np.full((m, p), math.inf), np.full(m, math.inf)
    closed = ClosedLoop.of(plant, loop.controller)
    for k, row in enumerate(closed.acting[plant.n :] if loop.is_stable else ()):
        felt = closed.entering.T @ dlyap(closed.dynamics.T, np.outer(row, row)) @ closed.entering
        gains[k], variances[k] = felt.diagonal()[plant.n :], np.sum(felt * plant.covariance)
    return {"noise_gain": np.sqrt(np.abs(gains)), "input_spread": np.sqrt(np.abs(variances))}


def law_notes(loop: Loop) -> list[str]:
    """Return the notes on the operating point, on tight limits, and on how the controller runs."""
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
    return notes + running_notes(loop)
