"""An experiment as a linear system driven by white draws of unit variance."""

from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..lti.linalg import square_root
from .experiment import Setup
from .plant import Plant


class Step(NamedTuple):
    """Each maps [s; draws] to a signal, where s = [x; the controller's state; the excitation].

    The draws are those of the excitation, the process noise, y's noise and the state's noise.
    """

    u: Array
    x: Array  # as it is recorded
    y: Array
    following: Array  # s at the next step


def step_of(plant: Plant, setup: Setup, fresh: bool) -> Step:
    """Unless it is `fresh`, the excitation keeps its value."""
    n, m, p, feedback = plant.n, plant.m, plant.p, setup.feedback
    order, blurs = len(feedback.Ac) if feedback else 0, n * (setup.state_noise is not None)
    sizes = [n, order, m, m, n, p, blurs]
    x, z, held, drawn, w, v, blur = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    recorded = x if setup.state_noise is None else x + square_root(setup.state_noise) @ blur
    y = plant.C @ x + square_root(plant.Rv) @ v
    assert setup.Sigma_u is not None
    u = excitation = square_root(setup.Sigma_u) @ drawn if fresh else held
    if feedback:
        sensed = recorded if feedback.on_state else y
        u, z = u + feedback.Cc @ z + feedback.Dc @ sensed, feedback.Ac @ z + feedback.Bc @ sensed
    moved = plant.A @ x + plant.B @ u + square_root(plant.Qw) @ w
    return Step(u, recorded, y, np.vstack([moved, z, excitation]))
