"""Test the data against what the design assumes of it."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..data.columns import Columns
from ..data.pooling import Pooled, pool, transitions
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..direct.dependence import dependence, unexplained_share
from ..direct.predictors import instrumented_one_step
from ..errors import DataError
from .estimate import Recipe

_LAGS = 4
_FROZEN_STEPS = 10
_SIGNIFICANT = 1e-5
# Shares of the one-step error's variance below which a real effect is too small to matter.
_NOISE_STRENGTH = 1e-3
_INCOMPLETE_STRENGTH = 1e-2

_SHORT = (
    "The horizon is too short, or the data too little, to check that the state is complete and "
    "free of noise. Record longer runs."
)
_NOISY = (
    "There is noise on the recorded state, which biases the gain however much data there is. Use "
    "noisy_state=True (--noisy-state)."
)
_INCOMPLETE = (
    "The state looks incomplete: earlier samples explain {:.0%} of what it leaves unpredicted, "
    "more than sensor noise can. The plant has further states, a delay, a nonlinearity or "
    "coloured noise. Record more of the state, or decimate an oversampled log."
)
_FEEDTHROUGH = (
    "The outputs respond to the input of the same sample, which the controller assumes they do "
    "not. The plant has direct feedthrough, or the log's columns are out of step by a sample."
)


class Findings(NamedTuple):
    excitation: Array
    warnings: list[str]


def check_assumptions(data: Trajectories | Summary, recipe: Recipe) -> Findings:
    affordable = transitions(data) // (10 * (data.m + data.n + data.p))
    lags = max(recipe.lags, min(_LAGS, data.T // 2, affordable))
    pooled = pool(data, lags + 1)
    u, x, y = pooled.columns
    past, inputs = pooled.past(lags), pooled.take(u[lags])
    known = np.hstack([past, pooled.take(x[lags], y[lags])])
    excitation = np.array(
        [
            unexplained_share(inputs[:, [k]], np.hstack([known, np.delete(inputs, k, axis=1)]))[0]
            for k in range(data.m)
        ]
    )
    if not lags:
        return Findings(excitation, [_SHORT])
    warnings = _state_warnings(pooled, noise_allowed=recipe.lags > 0)

    # Under output feedback u(t) and y(t) are linked too, but then so are u(t) and x(t).
    state = pooled.take(x[lags])
    linked = dependence(pooled.take(y[lags]), inputs, np.hstack([past, state]), pooled.samples)
    reacts = dependence(inputs, state, past, pooled.samples).p_value < 0.01
    if linked.p_value < _SIGNIFICANT and linked.strength > _INCOMPLETE_STRENGTH and not reacts:
        warnings.append(_FEEDTHROUGH)
    if isinstance(data, Trajectories):
        warnings += _sticking_sensors(data)
    return Findings(excitation, warnings)


def _sticking_sensors(data: Trajectories) -> list[str]:
    """Channels that freeze while the inputs move, though at other times they rarely repeat."""
    steps = min(data.T, max(_FROZEN_STEPS, data.n + 1))
    rows = data._windows(steps).sample()
    u, x, y = Columns.of(steps, data.m, data.n, data.p)
    driven = np.diff(rows[:, u], axis=1).any(axis=(1, 2))
    repeats = np.diff(rows[:, np.hstack([x, y])], axis=1) == 0
    warnings = {}
    for name, channel in zip((*data.names.x, *data.names.y), repeats.T, strict=True):
        frozen = channel.all(axis=0)
        lively = np.sum(~channel.any(axis=0)) > np.sum(~frozen) / 2
        if lively and np.mean(frozen & driven) > 0.02:
            warnings[name] = (
                f"The sensor {name!r} is stuck for about {frozen.mean():.0%} of the data. Blank "
                "those samples, or leave those runs out."
            )
    return list(warnings.values()) if steps > data.n else []  # from rest, n steps may show nothing


def _state_warnings(pooled: Pooled, noise_allowed: bool) -> list[str]:
    u, x, _ = pooled.columns
    t, n = len(u) - 1, x.shape[1]
    past, now, following = pooled.past(t), pooled.take(x[t], u[t]), pooled.take(x[t + 1])
    memory = dependence(following, past, now, pooled.samples)
    if memory.p_value > _SIGNIFICANT or memory.strength < _NOISE_STRENGTH:
        return []
    # The past matters. If white sensor noise is all the reason, the errors of the instrumented fit
    # are unrelated to the past (Sargan's test).
    try:
        coefficients = instrumented_one_step(pooled).model.coefficients[:n]
    except DataError:
        return [_INCOMPLETE.format(min(memory.strength, 1.0))]
    errors = following - now @ coefficients.T
    left = dependence(errors, past, past[:, :0], pooled.samples, inflation=2.0)
    if left.p_value < _SIGNIFICANT and left.strength > _INCOMPLETE_STRENGTH:
        return [_INCOMPLETE.format(min(left.strength, 1.0))]
    negligible = np.all(unexplained_share(following, now) < 1e-5)  # as from rounding in a file
    return [] if noise_allowed or negligible else [_NOISY]
