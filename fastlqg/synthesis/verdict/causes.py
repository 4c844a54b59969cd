"""What the moments show to be wrong with the design's assumptions. Alone, none is a warning."""

import functools
import math

import numpy as np

from ...data.logs import decimated
from ...data.pooling import Pooled
from ...data.rate import choose_decimation
from ...direct.dependence import dependence, unexplained_share
from ...direct.predictors import instrumented_one_step, one_step_gain
from ...errors import DataError
from ...lti.linalg import column_norms, spectral_radius
from .case import Case, RecordedCase
from .concern import LEARN_THE_STATE, Change, Concern

SIGNIFICANT = 1e-5

_NEGLIGIBLE = 1e-3  # as a share of the one-step error's variance
_LOW_EXCITATION = 0.15
_CLEAR_EFFECT = 10.0  # standard errors
_UNSETTLED = 0.05
_SLOW_MODE = 0.995
_OVERSAMPLED = 3
_RECORD_THE_REST = "Record the rest of the state, or record more so that order='auto' can learn it."


def late_sensor(case: RecordedCase) -> list[Concern]:
    pooled = case.scene.distant
    _, x, y = pooled.columns
    if not y.size:
        return []
    shares = np.array([unexplained_share(pooled.take(y[-1]), pooled.take(at)) for at in x[::-1]])
    gains = 2 * pooled.samples * np.log((shares[0] + 1e-9) / (shares.min(axis=0) + 1e-9))
    return [
        Concern(
            "late-sensor",
            f"The sensor {name!r} is late or filtered: it follows the state of about {lag} "
            "sample(s) before.",
            "Remove the sensor's filter, or record its inner state too.",
            (LEARN_THE_STATE,),
        )
        for name, lag, gain in zip(case.scene.names.y, shares.argmin(axis=0), gains, strict=True)
        if gain > 10 * math.sqrt(pooled.samples)
    ]


def flawed_state(case: RecordedCase) -> list[Concern]:
    pooled = case.scene.recent
    u, x, _ = pooled.columns
    t, n = len(u) - 1, x.shape[1]
    past, now, following = pooled.past(t), pooled.take(x[t], u[t]), pooled.take(x[t + 1])
    memory = dependence(following, past, now, pooled.samples)
    if memory.p_value > SIGNIFICANT or memory.strength < _NEGLIGIBLE:
        return _input_delay(case)
    # The past matters. If white sensor noise is all the reason, the errors of the instrumented fit
    # are unrelated to the past (Sargan's test).
    try:
        errors = following - now @ instrumented_one_step(pooled).model.coefficients[:n].T
        left = dependence(errors, past, past[:, :0], pooled.samples, inflation=2.0)
    except DataError:
        left = memory
    if left.p_value < SIGNIFICANT and left.strength > _NEGLIGIBLE:
        message = (
            f"The state looks incomplete: earlier samples explain {min(left.strength, 1):.1%} of "
            "what it leaves unpredicted, more than sensor noise can. The plant has further "
            "states, a delay, a nonlinearity or coloured noise."
        )
        incomplete = Concern("incomplete-state", message, _RECORD_THE_REST, (LEARN_THE_STATE,))
        return _input_delay(case) or [incomplete]
    if case.fit.recipe.lags or np.all(unexplained_share(following, now) < 1e-5):  # as from rounding
        return _input_delay(case)
    message = (
        "There is noise on the recorded state, which biases the gain however much data there is."
    )
    changes = (Change({"noisy_state": True}), LEARN_THE_STATE)
    return _input_delay(case) or [Concern("noisy-state", message, "Use better sensors.", changes)]


def _input_delay(case: RecordedCase) -> list[Concern]:
    """The one earlier input that explains the next state best, if that is not the latest."""
    pooled, found = case.scene.distant, []
    u, x, _ = pooled.columns
    for k, name in enumerate(case.scene.names.u):
        given = pooled.take(x[-2], np.delete(u[-1], k))
        fits = [_explained(pooled, x[-1], u[[t], k], given) for t in reversed(range(len(u)))]
        if (lag := int(np.argmax(fits))) and fits[lag] - fits[0] > -2 * math.log(SIGNIFICANT):
            message = (
                f"The input {name!r} acts about {lag} sample(s) late, so the state is incomplete "
                "without the inputs that are under way."
            )
            remedy = (
                "Record more, with an input that changes faster, so that the delay can be learned."
            )
            found.append(Concern("delay", message, remedy, (LEARN_THE_STATE,)))
    return found


def _explained(pooled: Pooled, targets: np.ndarray, by: np.ndarray, given: np.ndarray) -> float:
    """As a fall in -2 log likelihood."""
    strength = dependence(pooled.take(targets), pooled.take(by), given, pooled.samples).strength
    return -pooled.samples * math.log(max(1 - strength, 1e-12))


def short_horizon(case: RecordedCase) -> list[Concern]:
    """The other methods close the horizon, so only the paper's can be cut short."""
    fit, recipe = case.fit, case.fit.recipe
    if not recipe.method.whole_runs:
        return []
    try:
        best = one_step_gain(fit.model, recipe.weights)
    except DataError:
        return []
    radius, steps = spectral_radius(fit.model.A - fit.model.B @ best), recipe.window - recipe.lags
    if radius**steps < _UNSETTLED:
        return []
    message = (
        "The horizon is too short for the paper's method: the optimal loop takes about "
        f"{math.log(_UNSETTLED) / math.log(radius):,.0f} steps to settle, and the data gives "
        f"{steps}."
    )
    return [
        Concern("short-horizon", message, "Record longer runs.", (Change({"method": "direct"}),))
    ]


def hidden_modes(case: Case) -> list[Concern]:
    """Modes that feedback must move, but that the data does not show the inputs or sensors on."""
    (A, B, C), changes = case.plant_changes()
    poles, right = np.linalg.eig(A)
    if not changes or np.linalg.cond(right) > 1e8:
        return []
    left, found = np.linalg.inv(right), {}
    mixing = np.sqrt(sum(np.abs(left @ dA @ right) ** 2 for dA, _, _ in changes))
    for k in np.flatnonzero((np.abs(poles) > _SLOW_MODE) & (poles.imag >= 0)):
        gaps = np.where(np.arange(len(A)) == k, np.inf, poles[k] - poles)
        # Modes nearer than their errors mix freely, which says nothing of what reaches them all.
        gaps[np.abs(gaps) ** 2 < 9 * mixing[k] * mixing[:, k]] = np.inf
        others = right / gaps @ left  # turns a change of A into one of the mode's vectors
        w, v = left[k], right[:, k]
        reach = [w @ (dB + dA @ others @ B) for dA, dB, _ in changes]
        sight = [(dC + C @ others @ dA) @ v for dA, _, dC in changes]
        for code, value, errors, fault, remedy in (
            ("uncontrollable", w @ B, reach, "answer any input", "add an actuator that moves it"),
            ("undetectable", C @ v, sight, "show in any sensor", "add a sensor that sees it"),
        ):
            if np.all(np.abs(value) <= 3 * column_norms(np.abs(errors))):
                message = (
                    f"A mode of size {abs(poles[k]):.4g}{case.locate(v)} does not clearly {fault}."
                )
                found[code] = Concern(
                    code, message, f"Record for longer; if it stays so, {remedy}."
                )
    if case.sees_every_mode:
        found.pop("undetectable", None)
    return list(found.values())


def oversampling(case: Case) -> list[Concern]:
    if (logs := case.scene.logs) is None:
        return []
    if (factor := choose_decimation(logs)[0]) < _OVERSAMPLED:
        return []
    message = (
        f"The log is oversampled about {factor} times: little happens from one sample to the next."
    )
    total, edit = factor * logs.decimation, functools.partial(decimated, factor=factor)
    changes = (
        Change({"decimate": total}, edit),
        Change({"decimate": total, "order": "auto"}, edit),
    )
    return [Concern("oversampled", message, "Record for longer, at a lower rate.", changes)]


def weak_excitation(case: Case) -> list[Concern]:
    pooled, found = case.scene.recent, []
    u, x, y = pooled.columns
    for k, (name, share) in enumerate(zip(pooled.names.u, case.scene.excitation, strict=True)):
        others = pooled.take(x[:-1], y[:-1], np.delete(u, k, axis=1))
        effect = dependence(pooled.take(x[-1], y[-1]), pooled.take(u[:, k]), others, pooled.samples)
        if share < _LOW_EXCITATION:
            message = (
                f"Weak excitation: only {share:.2%} of the input {name!r} is new at each step; the "
                "rest follows from earlier samples."
            )
            remedy = "Record again with a random signal added to it that changes every few samples."
            found.append(Concern("weak-excitation", message, remedy))
        elif effect.strength * pooled.samples < _CLEAR_EFFECT**2:
            message = (
                f"Weak excitation: the effect of the input {name!r} barely stands out of the noise."
            )
            found.append(
                Concern(
                    "weak-excitation", message, "Record again with a larger signal, or for longer."
                )
            )
    return found
