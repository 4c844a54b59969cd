"""Close the loop on each part of the data that differs from the whole.

A concern may carry parts: the plant of some runs, rows or input levels, or an actuator that does
not simply follow its command. `closed_on_parts` closes the loop with each of them, and adds the
worst harm to the concern's message. A plant is judged by the loop's cost and margin, noise on an
input by a mean-square analysis, and a slew limit, backlash or stiction by simulation.
"""

import math

import numpy as np

from ..._kernels.loops import SLEW, follow_in_loop
from ..._support.text import told_apart
from ...lti.linalg import square_root
from ...lti.lqg import ControlLaw, LqgProblem
from ...lti.margins import COARSE, disk_margin
from ...lti.riccati import dlyap
from ...lti.system import ClosedLoop, StateSpace
from ..high_order_arx import SURELY_STABLE
from .dataset import Actuator, Concern, Erratic, Part
from .loop_checks import COSTLY
from .uncertainty import Loop

# The steps simulated through a faulty actuator, of which the second half is judged, and the steps
# at the start during which a load acts.
_STEPS, _PUSHED = 4000, 20
# A loop cycles or sticks if it costs this many times as much as with a sound actuator.
_CYCLING = 3.0
_MOST = 0.5  # the share of a loop's noise past which an erratic input does harm


def closed_on_parts(loop: Loop, concern: Concern) -> Concern:
    """Return the concern with the worst harm that any of its parts does to the loop added.

    A concern that does such harm is marked as recurring, which makes it a warning.
    """
    harms = [(*_harm(loop, one), one.where) for one in concern.parts if isinstance(one, Part)]
    through = (_harm_through(loop, one) for one in concern.parts if not isinstance(one, Part))
    harms += [(math.inf, words, "with it") for words in through if words]
    size, words, where = max(harms, default=(0.0, "", ""))
    if not size:
        return concern
    message = f"{concern.message} {where[0].upper()}{where[1:]} the loop {words}."
    return concern._replace(message=message, recurs=True)


def _harm(loop: Loop, part: Part) -> tuple[float, str]:
    """Return a size by which to rank the harm on one part, and its words; 0 if there is none."""
    problem, law = loop.problem, loop.built.law
    # Noise that no controller can touch would hide any difference.
    plants = problem.weighed(part.plants, part.wiring)._replace(unseen_cost=0.0)
    own = plants.optimal_laws().chosen(np.s_[:1])
    costs, least = plants.cost(law), plants.cost(own)
    if math.isinf(costs[0]):
        return math.inf, "is unstable" if part.share == 1 else "is unstable, so it will cycle"
    # If the part's own controller fails on some draws too, they show only how short the part is.
    if np.isfinite(costs).mean() < SURELY_STABLE * np.isfinite(least).mean() ** 4:
        return 1e9, "may be unstable"
    margin = disk_margin(plants.plant.chosen(0), loop.controller, COARSE)
    if margin < loop.specification.least_margin <= loop.disk_margin:
        shown = told_apart(margin, loop.specification.least_margin, 2)
        return 1e6 / (1 + margin), f"has a margin of only {shown} degrees, so it will ring"
    known = (least > 0) & np.isfinite(least)
    ratio = float(np.median(costs[known] / least[known])) if known[0] else 1.0
    asked = problem.nominal._replace(unseen_cost=0.0).relative_cost(law, loop.built.lqg)
    if part.share * (ratio / asked - 1) > COSTLY:
        return min(ratio, 1e3), f"costs {ratio:.3g} times the least possible"
    return 0.0, ""


def _harm_through(loop: Loop, actuator: Actuator | Erratic) -> str:
    """Return in words the harm that a faulty actuator does to the loop; empty if there is none.

    The plant is the high-order ARX fit to the input that reached it.
    """
    plant = loop.problem.weighed(loop.data.high_order.system, loop.data.high_order.wiring)
    acting = loop.specification.actuators.tolist()
    if actuator.k not in acting or math.isinf(plant.cost(loop.built.law)):
        return ""  # the loop does not pass through it, or has a finding of its own
    load, actuator = (
        loop.data.high_order.measured.u_std[actuator.k],
        actuator._replace(k=acting.index(actuator.k)),
    )
    if isinstance(actuator, Erratic):
        return _of_noise(loop, plant, actuator)
    return _of_memory(loop, plant, actuator, load)


def _of_noise(loop: Loop, problem: LqgProblem, noise: Erratic) -> str:
    """Return in words the harm from multiplicative noise on an input, by a mean-square analysis."""
    plant = problem.plant
    closed, column = ClosedLoop.of(plant, loop.controller), plant.n + noise.k
    moving, command = closed.entering @ plant.coefficients[:, column], closed.acting[column]
    motion = dlyap(closed.dynamics, np.outer(moving, moving))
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
    """Return in words the harm from a slew limit, backlash or stiction, by simulation."""
    high_order, law = loop.data.high_order, loop.built.law
    plants = loop.problem.weighed(StateSpace.stack([high_order.system]), high_order.wiring)
    cost = _simulated(plant, law, actuator, load)
    if math.isinf(cost):
        return "is lost after a large move"
    if (ratio := cost / _simulated(plant, law, None, load)) > _CYCLING:
        return f"will cycle or stick, at {ratio:.3g} times the cost with a sound one"
    unseen, asked = plant.unseen_cost, loop.problem.nominal.relative_cost(law, loop.built.lqg)
    least = _simulated(plant, plants.optimal_laws().chosen(0), actuator, load)
    if (ratio := (cost + unseen) / (least + unseen)) > (1 + COSTLY) * asked:
        return f"costs {ratio:.3g} times as much as one that is designed for the plant alone"
    return ""


def _simulated(
    problem: LqgProblem, law: ControlLaw, actuator: Actuator | None, load: float
) -> float:
    """Return the simulated mean cost, long after a load has come and gone.

    The noise is the same every time. If `actuator` is None, it is sound and there is no load.
    """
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
