"""Whether the inputs moved enough, and at a rate that suits the plant."""

import functools

import numpy as np

from ...data.logs import decimated
from ...data.rate import choose_decimation
from ...direct.dependence import dependence
from ..concern import Change, Concern
from ..dataset import Dataset

_LOW_EXCITATION = 0.15  # of an input's spread; errors are then 7 times those under white noise
_CLEAR_EFFECT = 10.0  # standard errors, at which an input's gain is known to a tenth
_OVERSAMPLED = 3  # a smaller factor of decimation gains too little to suggest


def no_effect(data: Dataset) -> list[Concern]:
    rich = data.rich
    if rich.inputs_matter():
        return []
    message = (
        "Weak excitation: no input has a clear effect on the measurements within "
        f"{rich.models.longest} samples."
    )
    remedy = (
        "Check which channels are inputs; use a larger input; or, if the plant is slow or its "
        "delay long, decimate the log."
    )
    return [Concern("no-effect", message, remedy)]


def oversampling(data: Dataset) -> list[Concern]:
    if (logs := data.logs) is None:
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
