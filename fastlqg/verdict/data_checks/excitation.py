"""Whether the inputs moved enough, and at a rate that suits the plant."""

import numpy as np

from ...data.rate import choose_decimation
from ...direct.dependence import dependence
from ...fitting.slow_modes import CLEAR_EFFECT
from ..concern import Change, Concern
from ..dataset import Dataset

_LOW_EXCITATION = 0.15  # of an input's spread; errors are then 7 times those under white noise
_NO_SIGN = 1e-3  # a p-value over which there is no sign of a link
_OVERSAMPLED = 3  # a smaller factor of decimation gains too little to suggest


def no_effect(data: Dataset) -> list[Concern]:
    rich = data.rich
    if not data.evidence.m:
        return []
    if rich.inputs_matter():
        return _only_echoes(data)
    message = (
        "Weak excitation: no input has a clear effect on the measurements within "
        f"{rich.models.longest} samples."
    )
    remedy = (
        "Check which channels are inputs; use a larger input; or, if the plant is slow or its "
        "delay long, decimate the log."
    )
    return [Concern("no-effect", message, remedy)]


def _only_echoes(data: Dataset) -> list[Concern]:
    """One sensor predicts another of the same thing, but just as well backwards in time."""
    pooled = data.lined_up.distant
    u, x, y = pooled.columns
    if not (pairs := min(len(u), data.rich.models.lags + 2) // 2):
        return []
    z, count = np.hstack([x, y]), pooled.samples
    inputs, sensed = (pooled.factor[:, one[: 2 * pairs]] for one in (u, z))
    own, earlier = (one[:, :-1].reshape(len(one), -1) for one in (inputs, sensed))
    if dependence(inputs[:, -1], earlier, own, count).p_value > _NO_SIGN:
        return []  # nothing drives the inputs, so they are no sensors
    # Backwards in time, the sum of a window and its mirror image stays and their difference turns.
    (even_u, odd_u), (even_z, odd_z) = (
        [(one + sign * one[:, ::-1])[:, :pairs].reshape(len(one), -1) for sign in (1, -1)]
        for one in (inputs, sensed)
    )
    tests = (
        dependence(odd_z, even_u, even_z, count, 2.0),
        dependence(odd_u, even_z, even_u, count, 2.0),
    )
    if min(test.p_value for test in tests) < _NO_SIGN:
        return []
    message = (
        "No input has a clear effect: the inputs follow the measurements just as the measurements "
        "follow them, as if all were sensors of something else."
    )
    return [Concern("no-effect", message, "Check which channels are inputs.")]


def oversampling(data: Dataset) -> list[Concern]:
    if (logs := data.logs) is None:
        return []
    if (factor := choose_decimation(logs)[0]) < _OVERSAMPLED:
        return []
    message = (
        f"The log is oversampled about {factor} times: little happens from one sample to the next."
    )
    total = factor * logs.decimation
    changes: tuple[Change, ...] = (
        {"decimate": total},
        {"decimate": total, "order": "auto"},
    )
    return [Concern("oversampled", message, "Record for longer, at a lower rate.", changes)]


def weak_excitation(data: Dataset) -> list[Concern]:
    pooled, found = data.recent, []
    u, x, y = pooled.columns
    for k, (name, share) in enumerate(zip(pooled.names.u, data.excitation, strict=True)):
        others = pooled.take(x[:-1], y[:-1], np.delete(u, k, axis=1))
        effect = dependence(pooled.take(x[-1], y[-1]), pooled.take(u[:, k]), others, pooled.samples)
        if share < _LOW_EXCITATION:
            message = (
                f"Weak excitation: only {share:.2%} of the input {name!r} is new at each step; the "
                "rest follows from earlier samples."
            )
            remedy = "Record again with a random signal added to it that changes every few samples."
            found.append(Concern("weak-excitation", message, remedy))
        elif effect.strength * pooled.samples < CLEAR_EFFECT**2:
            message = (
                f"Weak excitation: the effect of the input {name!r} barely stands out of the noise."
            )
            found.append(
                Concern(
                    "weak-excitation", message, "Record again with a larger signal, or for longer."
                )
            )
    return found
