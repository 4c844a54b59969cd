"""What an H-infinity law or a certificate promises, and whether the data bears that out."""

import math
from typing import Any

import numpy as np

from ..controllers.report import Finding
from ..laws.hinf import Attenuation
from ..lti.norms import peak_gain, performance
from .loop import Loop

_DRAWS, _WORK = (24, 200), 2e5  # draws times their states cubed decide between those
_BREAKING_NOTHING = frozenset(
    {"outliers", "run-offsets", "thin-margin", "unchecked", "no-error-bars", "fragile", "unstable"}
    | {"costly", "uncertain", "oversampled", "weak-excitation", "uncontrollable", "poor-prediction"}
    | {"no-effect"}
)
"""Findings on the loop, or on the amount of data. Any other is a flaw that a certificate omits."""


def promised_figures(loop: Loop) -> dict[str, Any]:
    problem, built = loop.problem, loop.built
    if not built.figures:
        return {}
    figures = built.figures | {"lqg_price": problem.nominal.price(built.regulator, built.lqg)}
    if "gamma" in figures:
        count = int(np.clip(_WORK / problem.plant.n**3, *_DRAWS))
        plants = problem.weighed(problem.estimate.draws(count, np.random.default_rng(0)))
        least = Attenuation(plants, plants.optimal_laws()).least
        # By quantiles, since a draw that is barely controllable has a huge one.
        low, high = np.quantile(np.nan_to_num(least, nan=1e300), [0.16, 0.84])
        fixed = not np.ptp(plants.plant.covariance, axis=0).any()
        of_noise = fixed * figures["least_gamma"] / math.sqrt(2 * problem.fit.evidence.transitions)
        error = math.hypot((high - low) / 2, of_noise) if high < 1e200 else math.inf
        norm = peak_gain(performance(problem.plant, loop.controller, problem.weights))
        figures |= {"least_gamma_stderr": error, "hinf_norm": norm}
    return figures


def withheld(loop: Loop, findings: list[Finding]) -> list[Finding]:
    """The reason why there is no certificate, if one was asked for."""
    broken = dict.fromkeys(one.code for one in findings if one.code not in _BREAKING_NOTHING)
    if "certificate" not in loop.built.figures or not broken:
        return []
    message = (
        "There is no certificate, since the data is not that of a linear plant with its whole "
        f"state recorded and one white noise: see the finding(s) {', '.join(broken)}."
    )
    return [Finding("no-certificate", message, "Mend that, or use robust=True (--robust).", True)]


def certificate_note(confidence: float | None) -> str:
    chance = (
        "the noise in the data was within noise_bound, and its mean square will stay so"
        if confidence is None
        else f"the noise is about Gaussian. It then holds for about {100 * confidence:.6g}% of "
        "data sets, or more"
    )
    return (
        "The certificate assumes that the plant is linear, that its whole state is recorded "
        "exactly, that the loop works about a true equilibrium under white noise, and that "
        f"{chance}."
    )
