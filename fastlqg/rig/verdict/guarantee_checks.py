"""Checks of what an H-infinity law or a certificate promises.

`gamma_exceeded` finds a level gamma that integral action has lost. A certificate holds only for a
linear plant under white noise, so `heavy_tails` tests the noise, and `withheld` says why there is
no certificate if any check has found a flaw that it does not allow for.
"""

import numpy as np

from ..._support.text import told_apart
from ...controllers.report import Finding
from ...fitting.arx import NOISE_FLOOR
from ...lti.hinf import SLACK
from ...lti.linalg import orthonormal_basis
from .dataset import Concern
from .uncertainty import Loop

_KEPT = 1.001  # a norm within this factor of gamma keeps it, since both are found by iteration
_FALSE_TAILS = 1e-3  # the chance of finding heavy tails in Gaussian noise
# The kurtosis up to which noise is about Gaussian. The risk on Qw's bound is then at most doubled.
_HEAVIEST = 3.5

_BREAKING_NOTHING = frozenset(
    {"unstable", "unconfirmed", "costly", "uncertain"}
    | {"thin-margin", "unchecked", "no-error-bars", "fragile"}
    | {"oversampled", "weak-excitation", "uncontrollable", "poor-prediction", "no-effect"}
)
"""The findings that leave a certificate valid: those on the loop, or on the amount of data.

Any other is a flaw that the certificate does not allow for.
"""


def lost_level(gamma: float, norm: float) -> str:
    """Return the warning for a loop with set points whose H-infinity norm is past gamma, or "".

    Removing an offset takes whatever input a constant disturbance calls for, however dear it is.
    So on many plants no controller with set points has a norm near the least gamma.
    """
    if norm <= _KEPT * gamma:
        return ""
    return (
        f"The level gamma = {gamma:.4g} is not kept: with the integral action that set points "
        f"need, the loop's H-infinity norm is {told_apart(norm, gamma, 4)}, or "
        f"{told_apart(norm / gamma, 1)} times as much."
    )


def gamma_exceeded(loop: Loop) -> list[Concern]:
    """Warn if integral action takes an H-infinity law's norm past its gamma."""
    gamma = loop.built.figures.get("gamma")
    if gamma is None or not (loop.is_stable and loop.specification.tracked):
        return []
    if not (message := lost_level(gamma, loop.hinf_norm)):
        return []
    # A larger gamma gives another law, whose own norm may be larger too.
    levels = (float(f"{room * loop.hinf_norm:.3g}") for room in (SLACK, 2))
    changes = ({"track_speed": loop.specification.track_speed / 4}, *({"gamma": g} for g in levels))
    remedy = "Take that norm as the bound, or design without set points."
    return [Concern("gamma-exceeded", message, remedy, changes)]


def heavy_tails(loop: Loop) -> list[Concern]:
    """Find noise whose tails are too heavy for the confidence of a certificate.

    It is Anscombe and Glynn's test of kurtosis, on each state's errors and on the whitened errors.
    """
    if loop.specification.certify is None or loop.recorded.logs is None:
        return []
    from scipy import stats  # slow to import

    u, x, _ = loop.recorded.logs.signals
    plant = loop.problem.estimate.system
    errors = x[1:] - x[:-1] @ plant.A.T - u[:-1] @ plant.B.T
    errors = errors[~np.isnan(errors).any(axis=1)]
    if len(errors) < 20 or loop.data.high_order.noise_free:  # the test needs so many samples
        return []
    errors -= errors.mean(axis=0)
    # A state without noise of its own has errors of round-off, which are not Gaussian.
    errors = errors[:, errors.std(axis=0) > NOISE_FLOOR * np.nanstd(x, axis=0)]
    errors = np.hstack([errors, orthonormal_basis(errors, tolerance=NOISE_FLOOR)])
    if not errors.size:
        return []
    is_clear = stats.kurtosistest(errors, alternative="greater").pvalue < _FALSE_TAILS / len(
        errors.T
    )
    if (kurtosis := np.max(stats.kurtosis(errors, fisher=False) * is_clear)) <= _HEAVIEST:
        return []
    message = f"The noise has heavy tails: its kurtosis is {kurtosis:.3g}, and a Gaussian's is 3."
    return [Concern("heavy-tails", message, "noise_bound= certifies for any distribution.")]


def withheld(loop: Loop, findings: list[Finding]) -> list[Finding]:
    """Return the finding that says why a certificate that was asked for is withheld, if it is."""
    is_statistical = loop.specification.certify is not None
    # A bound on the noise's energy holds for any distribution, and for any part of the samples.
    harmless = _BREAKING_NOTHING | (set() if is_statistical else {"outliers"})
    broken = dict.fromkeys(one.code for one in findings if one.code not in harmless)
    if "certificate" not in loop.built.figures or not broken:
        return []
    message = (
        "There is no certificate, since the data is not that of a linear plant with its whole "
        f"state recorded and one white{' Gaussian' * is_statistical} noise: see the finding(s) "
        f"{', '.join(broken)}."
    )
    return [Finding("no-certificate", message, "Mend that, or use robust=True (--robust).", True)]


def certificate_note(confidence: float | None) -> str:
    """Return the note on what a certificate assumes. `confidence` is None with a noise bound."""
    chance = (
        "the noise in the data was within noise_bound, and its mean square will stay so"
        if confidence is None
        else "the noise is about Gaussian and separate runs are independent. It then holds for "
        f"about {100 * confidence:.6g}% of data sets, or more"
    )
    return (
        "The certificate assumes that the plant is linear, that its whole state is recorded "
        "exactly, that the loop works about a true equilibrium under white noise, and that "
        f"{chance}."
    )
