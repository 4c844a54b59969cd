"""Whether the recorded state is the whole state, exact and on time."""

import math

import numpy as np

from ...data.pooling import Pooled
from ...direct.dependence import dependence, unexplained_share
from ...direct.predictors import instrumented_one_step
from ...errors import DataError
from ..concern import LEARN_THE_STATE, Concern
from ..dataset import Dataset

_FALSE_FLAW = 1e-5  # the chance, in each test, of finding a flaw in a sound state
_NEGLIGIBLE = 1e-3  # as a share of the one-step error's variance
_RECORD_THE_REST = "Record the rest of the state, or record more so that order='auto' can learn it."


def late_sensor(data: Dataset) -> list[Concern]:
    pooled = data.distant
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
        for name, lag, gain in zip(data.names.y, shares.argmin(axis=0), gains, strict=True)
        if gain > 10 * math.sqrt(pooled.samples)
    ]


def flawed_state(data: Dataset) -> list[Concern]:
    pooled = data.recent
    u, x, _ = pooled.columns
    t, n = len(u) - 1, x.shape[1]
    past, now, following = pooled.past(t), pooled.take(x[t], u[t]), pooled.take(x[t + 1])
    memory = dependence(following, past, now, pooled.samples)
    if memory.p_value > _FALSE_FLAW or memory.strength < _NEGLIGIBLE:
        return _input_delay(data)
    # The past matters. If white sensor noise is all the reason, the errors of the instrumented fit
    # are unrelated to the past (Sargan's test).
    try:
        errors = following - now @ instrumented_one_step(pooled).model.coefficients[:n].T
        left = dependence(errors, past, past[:, :0], pooled.samples, inflation=2.0)
    except DataError:
        left = memory
    if left.p_value < _FALSE_FLAW and left.strength > _NEGLIGIBLE:
        message = (
            f"The state looks incomplete: earlier samples explain {min(left.strength, 1):.1%} of "
            "what it leaves unpredicted, more than sensor noise can. The plant has further "
            "states, a delay, a nonlinearity or coloured noise."
        )
        incomplete = Concern("incomplete-state", message, _RECORD_THE_REST, (LEARN_THE_STATE,))
        return _input_delay(data) or [incomplete]
    if data.structure.lags or np.all(unexplained_share(following, now) < 1e-5):  # as from rounding
        return _input_delay(data)
    message = (
        "There is noise on the recorded state, which biases the gain however much data there is."
    )
    changes = ({"noisy_state": True}, LEARN_THE_STATE)
    return _input_delay(data) or [Concern("noisy-state", message, "Use better sensors.", changes)]


def _input_delay(data: Dataset) -> list[Concern]:
    """The one earlier input that explains the next state best, if that is not the latest."""
    pooled, found = data.distant, []
    u, x, _ = pooled.columns
    for k, name in enumerate(data.names.u):
        given = pooled.take(x[-2], np.delete(u[-1], k))
        fits = [_explained(pooled, x[-1], u[[t], k], given) for t in reversed(range(len(u)))]
        if (lag := int(np.argmax(fits))) and fits[lag] - fits[0] > -2 * math.log(_FALSE_FLAW):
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


def unchecked(data: Dataset) -> list[Concern]:
    if len(data.recent.columns.u) > 1:
        return []
    message = (
        "The horizon is too short, or the data too little, to check that the state is complete "
        "and free of noise."
    )
    return [Concern("unchecked", message, "Record longer runs.")]
