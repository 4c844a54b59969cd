"""Run the loop through an actuator that does not simply follow its command."""

import math

import numpy as np

from ..._kernels.actuator import SLEW, follow_in_loop
from ...controllers.law import ControlLaw
from ...laws.problem import LqgProblem
from ...lti.feedback import ClosedLoop
from ...lti.linalg import square_root
from ...lti.lyapunov import stein
from ...lti.system import StateSpace
from ..loop import Loop
from ..part import Actuator, Erratic
from .stability import COSTLY

_STEPS, _PUSHED = 4000, 20  # of which the second half is judged; under a load at the start
_CYCLING = 3.0  # times the cost with a sound actuator
_MOST = 0.5  # of the noise in a loop


def harm_through(loop: Loop, actuator: Actuator | Erratic) -> str:
    """In words, on the rich fit to what reached the plant; empty if there is none."""
    plant = loop.problem.weighed(loop.data.rich.system, loop.data.rich.wiring)
    acting = loop.specification.actuators.tolist()
    if actuator.k not in acting or math.isinf(plant.cost(loop.built.law)):
        return ""  # the loop does not pass through it, or has a finding of its own
    load, actuator = (
        loop.data.rich.measured.u_spread[actuator.k],
        actuator._replace(k=acting.index(actuator.k)),
    )
    if isinstance(actuator, Erratic):
        return _of_noise(loop, plant, actuator)
    return _of_memory(loop, plant, actuator, load)


def _of_noise(loop: Loop, problem: LqgProblem, noise: Erratic) -> str:
    plant = problem.plant
    closed, column = ClosedLoop.of(plant, loop.controller), plant.n + noise.k
    moving, command = closed.entering @ plant.coefficients[:, column], closed.acting[column]
    motion = stein(closed.dynamics, np.outer(moving, moving))
    fed_back = command @ motion @ command
    if noise.of_moves:
        fed_back = 2 * (fed_back - command @ closed.dynamics @ motion @ command)
    if noise.share * fed_back > _MOST:
        return "feeds that noise, and may be unstable"
    total = problem.cost(loop.built.law) - problem.unseen_cost
    made = noise.variance * np.sum(closed.weight(problem.weights) * motion)
    if made > _MOST * total and not loop.specification.tracked:
        return "is tuned for noise that the excitation made, and so too sharply"
    return ""


def _of_memory(loop: Loop, plant: LqgProblem, actuator: Actuator, load: float) -> str:
    rich, law = loop.data.rich, loop.built.law
    plants = loop.problem.weighed(StateSpace.stack([rich.system]), rich.wiring)
    cost = _simulated(plant, law, actuator, load)
    if math.isinf(cost):
        return "is lost after a large move"
    if (ratio := cost / _simulated(plant, law, None, load)) > _CYCLING:
        return f"will cycle or stick, at {ratio:.2g} times the cost with a sound one"
    unseen, asked = plant.unseen_cost, loop.problem.nominal.price(law, loop.built.lqg)
    least = _simulated(plant, plants.optimal_laws().chosen(0), actuator, load)
    if (ratio := (cost + unseen) / (least + unseen)) > (1 + COSTLY) * asked:
        return f"costs {ratio:.2g} times as much as one that is designed for the plant alone"
    return ""


def _simulated(
    problem: LqgProblem, law: ControlLaw, actuator: Actuator | None, load: float
) -> float:
    """The mean cost, long after a load has come and gone. The noise is the same every time."""
    plant, (k, kind, size) = problem.plant, actuator or (0, SLEW, math.inf)
    loop = ClosedLoop.of(plant, law.system())
    moving = loop.entering @ plant.coefficients[:, plant.n + k]
    white = np.random.default_rng(0).standard_normal((_STEPS, len(plant.covariance)))
    states = white @ (loop.entering @ square_root(plant.covariance)).T
    states[:_PUSHED] += load * moving * bool(actuator)
    matrix = np.block([[loop.dynamics, moving[:, None]], [loop.acting[plant.n + k], 0.0]])
    follow_in_loop(kind, size, matrix, states)
    with np.errstate(over="ignore", invalid="ignore"):
        late = states[_STEPS // 2 :]
        cost = float(np.sum(late @ loop.weight(problem.weights) * late) / len(late))
    return cost if cost < 1e100 else math.inf
