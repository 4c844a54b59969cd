"""Ramps for the set points of a loop that clipped inputs would lose, or leave oscillating."""

import numpy as np

from .._kernels.clipped import clipped_part
from .._kernels.threads import run_parts
from .._support.types import Array
from ..controllers.law import ControlLaw, Governor, Limits
from ..lti.linalg import nonzero, spectral_radius
from .targets import RESERVE, Targets, is_unstable, within

_SHARE = 0.8  # of the room up to a limit that a ramp may use; the rest is for noise and model error
_PREVIEWS = 16  # ahead, at which the input is checked
_CREEP = 0.1  # of a limit over the horizon: leaving a limit can take a push towards it
_NEXT_TO_NONE = 1e-9  # keeps a logarithm finite, and a bound from binding by round-off
_SETTLING, _SLOWEST = 4, 2e-4  # time constants to look ahead; the least decay in a step
_OVERDRIVES, _DIRECTIONS = 4.0 ** np.arange(1, 7), 6  # of trial steps, in limits and in number
_TRIAL_WORK = 1 << 23  # multiply-adds for one trial


def governor(targets: Targets, law: ControlLaw, changes: Array, limits: Limits) -> Governor | None:
    """None if the plant is not unstable, and clipping alone brings trial steps to rest."""
    problem, rate = targets.problem, limits.u_rate
    low, high = (limit - problem.equilibrium.point.u for limit in limits[:2])
    decay = -np.log(max(spectral_radius(targets.closed), _NEXT_TO_NONE))
    horizon = problem.plant.n + _SETTLING / max(decay, _SLOWEST)
    reach = (high - low) / 2
    if not is_unstable(problem, law) and _steps_come_to_rest(targets, reach, rate, horizon):
        return None
    size = np.where(
        np.isfinite(reach),
        reach,
        problem.fit.evidence.pooled(1).spread()[problem.specification.actuators],
    )
    rest, levels, moves = _inputs_ahead(law, problem.plant.n, horizon)
    creep, felt = _CREEP / horizon, targets.clear_part(changes)[1]
    bounds = [(rest[felt], *within(low[felt], high[felt], RESERVE / 2), _NEXT_TO_NONE * size[felt])]
    bounds += [(rest + (level - rest) / _SHARE, low, high, creep * size) for level in levels]
    bounds += [(move / _SHARE, -rate, rate, creep * rate) for move in moves]
    rows, lows, highs, least = map(np.concatenate, zip(*bounds, strict=True))
    bounded = np.isfinite(room := np.append(highs, -lows))
    return Governor(np.vstack([rows, -rows])[bounded], room[bounded], np.tile(least, 2)[bounded])


def _inputs_ahead(law: ControlLaw, n: int, horizon: float) -> tuple[Array, Array, Array]:
    """From [xhat; previous u; v]: u at rest, and u and its change at some steps from now."""
    m, size = law.K.shape
    now, previous = np.hstack([-law.K, np.zeros((m, m)), np.eye(m)]), np.eye(m, size + 2 * m, size)
    known = np.vstack([np.eye(size, size + 2 * m), now])
    step = np.vstack([law.state_prediction @ known, now, np.eye(m, size + 2 * m, size + m)])
    at_rest = np.eye(len(step))
    at_rest[:n] = np.linalg.solve(np.eye(n) - step[:n, :n], step[:n] * (np.arange(len(step)) >= n))
    times = np.unique(np.geomspace(1, 1 + horizon, _PREVIEWS).round().astype(int)) - 1
    powers = np.array([np.linalg.matrix_power(step, k) for k in times])
    return now @ at_rest, now @ powers, (now - previous) @ powers


def _steps_come_to_rest(targets: Targets, reach: Array, rate: Array, horizon: float) -> bool:
    """Steps between reachable set points, whose first input is several times what may be given."""
    model, K, (m, n) = targets.problem.plant, targets.K, targets.K.shape
    count = len(_OVERDRIVES) * _DIRECTIONS
    pushes = np.random.default_rng(0).standard_normal((count, m))
    pushes = (
        pushes @ (targets.reference_gain @ targets.gain @ np.linalg.cholesky(targets.freedom)).T
    )
    # An integrator travels for as much longer as the step is larger.
    largest = max(_TRIAL_WORK / (n + m) ** 2 / horizon, _OVERDRIVES[1])
    overdrives = np.repeat(np.minimum(_OVERDRIVES, largest), _DIRECTIONS)
    pushes *= (overdrives / nonzero(np.abs(pushes / np.minimum(reach, rate)).max(axis=1)))[:, None]
    steps = pushes @ targets.moves.T
    steps /= np.maximum(np.abs(steps[:, n:] / reach).max(axis=1) / (2 - 2 * RESERVE), 1)[:, None]
    end = steps[:, n:] / 2
    bounds = np.stack(np.broadcast_arrays(-reach - end, reach - end, rate), axis=1)
    spans = (horizon * np.column_stack([np.ones(count), 4 + overdrives])).astype(np.int64)
    loop = np.block([[model.A, model.B], [-K, np.zeros((m, m))]])
    runs, rested = np.stack([-steps, steps], axis=1), np.zeros(count, np.int64)
    run_parts(clipped_part, count, loop, bounds, spans, runs, rested)
    return bool(rested.all())
