"""What a delay, or a wanted settling time, adds to a plant and its weights. Each takes stacks."""

from typing import NamedTuple

import numpy as np

from .._support.types import Array, Indices
from ..lti.linalg import above, times
from ..lti.system import StateSpace
from ..lti.weights import Weights


class Shaping(NamedTuple):
    """With d for a step's change: weights (y^2 + (damping dy)^2), and R on smoothing du."""

    weights: Array
    damping: float  # in steps, as is the next
    smoothing: float


def shaped(plant: StateSpace, weights: Weights, tracked: list[int], shaping: Shaping) -> Weights:
    n = plant.n
    level = plant.coefficients[..., n + np.array(tracked), :] * np.sqrt(shaping.weights)[:, None]
    change = plant.coefficients[..., :n, :] - np.eye(n, level.shape[-1])
    rows = above(level, shaping.damping * times(level[..., :n], change))
    return Weights.of(weights.joint() + times(rows.mT, rows), n)


def with_past_inputs(
    plant: StateSpace, weights: Weights, R: Array, acting: Indices, delay: int, smoothing: float
) -> tuple[StateSpace, Weights]:
    """The state ends with the last commands of these inputs, the latest first.

    R is charged when a command is given and not when it acts, which has the same mean.
    """
    (n, m), added = plant.B.shape[-2:], max(delay, 1) * len(acting)
    x, past, u = np.split(np.eye(n + added + m), [n, n + added])
    commands = np.vstack([u[acting], past])
    now, before, arriving = (commands[k * len(acting) :][: len(acting)] for k in (0, 1, delay))
    u[acting] = arriving
    old = np.vstack([x, u])
    joint = times(old.T, weights.joint(), old) + now.T @ R @ now - arriving.T @ R @ arriving
    joint = joint + smoothing**2 * (now - before).T @ R @ (now - before)
    rows, stack = plant.coefficients.shape[-2], [(0, 0)] * (plant.covariance.ndim - 2)
    grown = StateSpace(
        above(times(plant.coefficients, old), commands[:added]),
        np.pad(plant.covariance, [*stack, (0, added), (0, added)]),
        n,
    )
    return grown.rows(np.r_[:n, rows : rows + added], np.arange(n, rows)), Weights.of(
        joint, n + added
    )
