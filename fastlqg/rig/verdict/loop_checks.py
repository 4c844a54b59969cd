"""Judge a loop's stability and cost on the high-order ARX fit.

That fit assumes no order and no state. `judge` asks whether the loop is stable on it and on draws
from its uncertainty, and whether its cost is near the least that the fit allows. `loop_concerns`
turns the answer into a finding, with the changes of options that are worth trying.
"""

import math
from typing import NamedTuple

import numpy as np

from ...fitting.learned import LearnedEstimate
from ...lti.lqg import ControlLaw
from ...lti.system import StateSpace
from ..high_order_arx import SURELY_STABLE, HighOrderArx
from .dataset import BE_ROBUST, LEARN_THE_STATE, Change, Concern
from .plant_checks import LOW_EXCITATION
from .uncertainty import Loop

# The relative excess cost on the high-order fit, beyond chance, that is worth a warning.
COSTLY = 0.2
_UNCERTAIN = 0.25  # the expected excess cost from the design's own error that is worth a warning
# At this excess, the high-order fit's own error doubles the cost, and can hide anything.
_UNVERIFIABLE = 1.0
_CHANCE_DRAWS = 5  # draws of the high-order fit whose median gives that excess
_GENTLER = (10, 100)  # factors on R that are tried as advice
_SLOWER = (2, 4, 8)  # factors on the settling time that are tried in their place
_RECORD_MORE = "Record more, with a larger input that changes faster."

UNSTABLE_ON_FIT = (
    "The loop is likely unstable: it is unstable even with the plant fitted to the data."
)


class Judgement(NamedTuple):
    """How a controller does on the high-order ARX fit."""

    stable_share: float  # the share of the fit's draws that the controller stabilises
    excess: float  # the relative excess of its cost over that of a design on this fit
    chance: float  # how much of that the fit's own error would explain; 0 if not needed
    holds_on_fit: bool = True  # whether the loop is stable on the fit itself

    @property
    def is_stable(self) -> bool:
        return self.stable_share >= SURELY_STABLE

    @property
    def clear_excess(self) -> float:
        """The relative excess cost beyond what the fit's own error would explain."""
        return (1 + self.excess) / (1 + self.chance) - 1 if self.chance < math.inf else 0.0


def judge(high_order: HighOrderArx, loop: Loop, noisy_state: bool) -> Judgement:
    """Judge the stability and the cost of a loop on the high-order ARX fit.

    What a margin, integral action or another objective costs was asked for, and does not count.

    Sensor noise on a weighed channel adds to every cost, and can hide any difference. So for a
    noisy state, only what can be predicted a step ahead is counted.
    """
    rng, built, problem = np.random.default_rng(0), loop.built, loop.problem
    if (share := high_order.stable_share(problem.as_logged(built.law), rng)) < SURELY_STABLE:
        cost = problem.weighed(high_order.system, high_order.wiring).cost(built.law)
        return Judgement(share, math.inf, 0.0, bool(cost < math.inf))
    plant = problem.weighed(StateSpace.stack([high_order.system]), high_order.wiring)
    if noisy_state:
        plant = plant._replace(unseen_cost=0.0)
    least = float(plant.cost(plant.optimal_laws())[0])

    def excess_of(laws: ControlLaw) -> float:
        """Return the median relative excess cost; 0 if the fit has no optimal law, or no noise."""
        if high_order.noise_free or not 0 < least < math.inf:
            return 0.0
        return float(np.median(plant.cost(laws))) / least - 1

    excess = excess_of(built.law)
    # The high-order fit's log is without the disturbance, so try a design without it too.
    if problem.estimate.steady is not problem.estimate:
        undisturbed = problem.weighed(StateSpace.stack([problem.estimate.steady.system]))
        excess = min(excess, excess_of(undisturbed.optimal_laws()))
    if built.law is not (free := built.regulator if built.plain is built.lqg else built.lqg):
        nominal = loop.problem.nominal
        nominal = nominal._replace(unseen_cost=0.0) if noisy_state else nominal
        asked = nominal.relative_cost(built.law, free)
        excess = min((1 + excess) / asked - 1, excess_of(free))
    if not excess > COSTLY:
        return Judgement(share, excess, 0.0)
    if _predicts_worse(high_order, loop):
        return Judgement(share, 0.0, 0.0)
    # The best controller for the true plant would show about as much as these do.
    drawn = problem.weighed(high_order.draws(_CHANCE_DRAWS, rng), high_order.wiring)
    return Judgement(share, excess, excess_of(drawn.optimal_laws()))


def _predicts_worse(high_order: HighOrderArx, loop: Loop) -> bool:
    """Return whether the high-order fit predicts the log worse than the design's own fit does.

    It does if the plant's predictor outlasts its lags, as with sensor noise alone on a slow or
    lightly damped plant. It then invents process noise, and its costs are no evidence.
    """
    estimate = loop.problem.estimate
    is_same_log = high_order is loop.problem.fit.high_order and not estimate.disturbances
    if not (is_same_log and isinstance(estimate, LearnedEstimate)):
        return False
    own, other = estimate.predictor.covariance, high_order.regression.covariance
    # The high-order fit's covariance allows for its unknowns, and the design's does not.
    return bool(np.linalg.slogdet(other)[1] > np.linalg.slogdet(own)[1] + estimate.complexity)


def loop_concerns(loop: Loop, judgement: Judgement, is_flawed: bool) -> list[Concern]:
    """Return the worst that applies of "unstable", "unconfirmed", "costly" and "uncertain".

    `is_flawed` says that a flaw was found in the log, which puts the design's own fit in doubt.
    """
    structure = loop.problem.fit.structure
    others = () if structure.learned and structure.order is None else (LEARN_THE_STATE,)
    gentler, safer = (
        gentler_designs(loop),
        ()
        if loop.specification.robust or "robust" in loop.specification.law.excludes
        else (BE_ROBUST,),
    )
    if not loop.is_stable:
        return [Concern("unstable", UNSTABLE_ON_FIT, _RECORD_MORE, ({"method": "direct"},))]
    if not judgement.is_stable:
        changes = (*others, *safer, *gentler)
        return [_not_surely_stable(loop, judgement, is_flawed)._replace(changes=changes)]
    if judgement.clear_excess > COSTLY:
        message = (
            "The loop is costly: a fit that assumes nothing of the state puts its cost at "
            f"{1 + judgement.excess:.3g} times the least possible."
        )
        return [Concern("costly", message, _RECORD_MORE, others)]
    if judgement.chance > _UNVERIFIABLE or loop.uncertainty.expected_excess > _UNCERTAIN:
        message = (
            "The plant is uncertain: the data says too little of it, where the loop works, to "
            "tell whether the cost is near the least possible."
        )
        return [Concern("uncertain", message, _RECORD_MORE, gentler)]
    return []


def _not_surely_stable(loop: Loop, judgement: Judgement, is_flawed: bool) -> Concern:
    """Return "unstable" if anything speaks against the loop, and otherwise "unconfirmed".

    Nothing does if the log has no flaw and determines the fitted plant well, and if the loop is
    stable on the high-order fit too. Under inputs as slow as a ramp, that fit is itself a guess at
    the loop's speed, and so is no evidence either. Nor is it if it predicts worse than the design's
    own fit.
    """
    shown = share_text(share := judgement.stable_share)
    is_known = not is_flawed and loop.uncertainty.expected_excess <= _UNCERTAIN
    is_refuted = not (judgement.holds_on_fit or _predicts_worse(loop.data.high_order, loop))
    if is_known and (not is_refuted or loop.data.excitation.min() < LOW_EXCITATION):
        message = (
            "This log cannot confirm the loop. It is stable on the fitted plant, but the log says "
            f"too little at this speed to rule out other plants, of which it stabilises {shown}."
        )
        remedy = "Record more, with an input that steps up and down at random times."
        return Concern("unconfirmed", message, remedy)
    is_likely = share < 0.5 and is_refuted
    message = (
        f"The loop {'is likely' if is_likely else 'may be'} unstable: the controller stabilises "
        f"only {shown} of the plants that fit the data, when nothing is assumed of their state or "
        "delay."
    )
    return Concern("unstable", message, _RECORD_MORE)


def ignored_disturbance(loop: Loop) -> list[Concern]:
    """Find a wandering disturbance that is costly for the controller to ignore.

    A recorded state has no room for one, and the log of the high-order fit is without it.
    """
    disturbed, wanted = loop.problem.estimate.disturbed, loop.specification
    if disturbed is None or wanted.tracked:
        return []
    plant = loop.problem.weighed(StateSpace.stack([disturbed.system]), disturbed.wiring)
    ratio = float(plant.cost(loop.built.regulator)[0] / plant.cost(plant.optimal_laws())[0])
    if not ratio > 1 + COSTLY:
        return []
    message = (
        "The state is incomplete without the disturbance that wanders: a controller that does not "
        f"follow it costs {ratio:.3g} times the least possible."
    )
    remedy = "Record the disturbance too, or give set points with track= (--track)."
    return [Concern("incomplete-state", message, remedy, (LEARN_THE_STATE,))]


def gentler_designs(loop: Loop) -> tuple[Change, ...]:
    """Return changes that slow the loop, rounded so that what is printed is what was tried."""
    if settle := loop.specification.settle:
        time = max(settle, loop.built.settling) * loop.problem.fit.view.step
        return tuple({"settle": float(f"{factor * time:.2g}")} for factor in _SLOWER)
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"))
    return tuple({"R": rounded(factor * loop.specification.weights.R)} for factor in _GENTLER)


def share_text(share: float) -> str:
    """Format a share of stable plants, rounded down so that 97.6% does not read as enough."""
    return f"{math.floor(100 * share + 1e-9)}%"
