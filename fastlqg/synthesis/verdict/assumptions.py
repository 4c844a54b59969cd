"""Test the data against what the design assumes of it."""

import numpy as np

from ...data.columns import Columns
from ...data.pooling import Pooled
from ...direct.dependence import dependence, unexplained_share
from ...direct.predictors import instrumented_one_step
from ...errors import DataError
from ..evidence import Evidence
from .case import Case, RecordedCase
from .learned_case import LearnedCase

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
    "coloured noise. Use order='auto' (--order auto) to learn the rest of the state."
)
_FEEDTHROUGH = (
    "The outputs respond to the input of the same sample, which the controller assumes they do "
    "not. The plant has direct feedthrough, or the log's columns are out of step by a sample."
)


def flawed_state(case: RecordedCase) -> list[str]:
    if len(case.history.columns.u) == 1:
        return [_SHORT]
    return _state_warnings(case.history, noise_allowed=case.fit.recipe.lags > 0)


def feedthrough(case: RecordedCase) -> list[str]:
    pooled = case.history
    u, x, y = pooled.columns
    if not (lags := len(u) - 1):
        return []
    past, inputs = pooled.past(lags), pooled.take(u[lags])
    # Under output feedback u(t) and y(t) are linked too, but then so are u(t) and x(t).
    state = pooled.take(x[lags])
    linked = dependence(pooled.take(y[lags]), inputs, np.hstack([past, state]), pooled.samples)
    reacts = dependence(inputs, state, past, pooled.samples).p_value < 0.01
    if linked.p_value < _SIGNIFICANT and linked.strength > _INCOMPLETE_STRENGTH and not reacts:
        return [_FEEDTHROUGH]
    return []


def learned_feedthrough(case: LearnedCase) -> list[str]:
    """Without a state, only an input that ignores earlier outputs is known not to be feedback."""
    pooled = case.history
    u, x, y = pooled.columns
    t = len(u) - 1
    inputs, samples = pooled.take(u[t]), pooled.samples
    linked = dependence(pooled.take(x[t], y[t]), inputs, pooled.past(t), samples)
    reacts = dependence(inputs, pooled.take(x[:t], y[:t]), pooled.take(u[:t]), samples)
    clear = linked.p_value < _SIGNIFICANT and linked.strength > _INCOMPLETE_STRENGTH
    return (
        [_FEEDTHROUGH]
        if clear and (reacts.p_value > _SIGNIFICANT or reacts.strength < _INCOMPLETE_STRENGTH)
        else []
    )


def frozen_steps(evidence: Evidence) -> int:
    return min(evidence.T, max(_FROZEN_STEPS, evidence.n + 1))


def sticking_sensors(case: Case) -> list[str]:
    """Channels that freeze while the inputs move, though at other times they rarely repeat."""
    evidence, steps = case.evidence, frozen_steps(case.evidence)
    if evidence.samples is None or steps <= evidence.n:  # from rest, n steps may show nothing
        return []
    rows = evidence.samples.windows(steps)
    u, x, y = Columns.of(steps, evidence.m, evidence.n, evidence.p)
    driven = np.diff(rows[:, u], axis=1).any(axis=(1, 2))
    repeats = np.diff(rows[:, np.hstack([x, y])], axis=1) == 0
    warnings = {}
    for name, channel in zip((*evidence.names.x, *evidence.names.y), repeats.T, strict=True):
        frozen = channel.all(axis=0)
        lively = np.sum(~channel.any(axis=0)) > np.sum(~frozen) / 2
        if lively and np.mean(frozen & driven) > 0.02:
            warnings[name] = (
                f"The sensor {name!r} is stuck for about {frozen.mean():.0%} of the data. Blank "
                "those samples, or leave those runs out."
            )
    return list(warnings.values())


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
