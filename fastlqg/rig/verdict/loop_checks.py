"""Checks of the closed loop.

`judge` closes the loop on the high-order ARX fit, which assumes no order and no state. It asks
whether the loop is stable there, and whether its cost is near the least that this fit allows.

`closed_on_parts` closes it on each part of the data that differs from the whole, and through an
actuator that does not simply follow its command.

The other checks find modes of the fitted plant that the design cannot deal with, and reasons for
doubt that hold whatever the high-order fit says: no error bars, poor predictions, thin margins,
unsuitable limits, a missed time, a level gamma that is lost, noise that a certificate does not
allow for, and a likeness to other units that this one's data cannot confirm.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.loops import SLEW, follow_in_loop
from ...errors import DataError
from ...fitting.arx import NOISE_FLOOR
from ...fitting.learned import LearnedEstimate
from ...fitting.views import FEWEST_RUNS
from ...laws.hinf import hinf_norm, lost_level
from ...lti.hinf import SLACK
from ...lti.linalg import column_norms, orthonormal_basis, spectral_radius, square_root
from ...lti.lqg import FITTED, ControlLaw, LqgProblem
from ...lti.margins import COARSE, disk_margin
from ...lti.riccati import dlyap
from ...lti.system import ClosedLoop, StateSpace, optimal_feedback
from ..borrowing import ViewWithPrior
from ..disturbances import estimates_from_log
from ..high_order_arx import SURELY_STABLE, HighOrderArx
from .dataset import BE_ROBUST, LEARN_THE_STATE, Actuator, Change, Concern, Erratic, Part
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

# The steps simulated through a faulty actuator, of which the second half is judged, and the steps
# at the start during which a load acts.
_STEPS, _PUSHED = 4000, 20
# A loop cycles or sticks if it costs this many times as much as with a sound actuator.
_CYCLING = 3.0
_MOST = 0.5  # the share of a loop's noise past which an erratic input does harm

_UNSETTLED = 0.05  # the share of a transient that may be left at the end of the paper's horizon
_SLOW_MODE = 0.995  # a mode within this radius fades well enough without feedback

# A prediction error over that of holding the last value, which chance does not reach even on a
# short held-out part.
_WORSE_THAN_HOLDING = 1.25
_FALSE_TAILS = 1e-3  # the chance of finding heavy tails in Gaussian noise
# The kurtosis up to which noise is about Gaussian. The risk on Qw's bound is then at most doubled.
_HEAVIEST = 3.5
_OWN_DRAWS = 200  # plants drawn from a unit's own data, of which `SURELY_STABLE` lets four fail
_RANGE = 3.0  # a summary's inputs are taken to lie within so many standard deviations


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
    the loop's speed, and so is no evidence either.
    """
    share = judgement.stable_share
    # Rounded down, since 97.6% would print as the 98% that is enough.
    shown = f"{math.floor(100 * share)}%"
    is_known = not is_flawed and loop.uncertainty.expected_excess <= _UNCERTAIN
    if is_known and (judgement.holds_on_fit or loop.data.excitation.min() < LOW_EXCITATION):
        message = (
            "This log cannot confirm the loop. It is stable on the fitted plant, but the log says "
            f"too little at this speed to rule out other plants, of which it stabilises {shown}."
        )
        remedy = "Record more, with an input that steps up and down at random times."
        return Concern("unconfirmed", message, remedy)
    is_likely = share < 0.5 and not judgement.holds_on_fit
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


def harm_through(loop: Loop, actuator: Actuator | Erratic) -> str:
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
        return f"will cycle or stick, at {ratio:.2g} times the cost with a sound one"
    unseen, asked = plant.unseen_cost, loop.problem.nominal.relative_cost(law, loop.built.lqg)
    least = _simulated(plant, plants.optimal_laws().chosen(0), actuator, load)
    if (ratio := (cost + unseen) / (least + unseen)) > (1 + COSTLY) * asked:
        return f"costs {ratio:.2g} times as much as one that is designed for the plant alone"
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


def closed_on_parts(loop: Loop, concern: Concern) -> Concern:
    """Return the concern with the worst harm that any of its parts does to the loop added.

    A concern that does such harm is marked as recurring, which makes it a warning.
    """
    harms = [(*_harm(loop, one), one.where) for one in concern.parts if isinstance(one, Part)]
    through = (harm_through(loop, one) for one in concern.parts if not isinstance(one, Part))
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
        return 1e6 / (1 + margin), f"has a margin of only {margin:.2g} degrees, so it will ring"
    known = (least > 0) & np.isfinite(least)
    ratio = float(np.median(costs[known] / least[known])) if known[0] else 1.0
    asked = problem.nominal._replace(unseen_cost=0.0).relative_cost(law, loop.built.lqg)
    if part.share * (ratio / asked - 1) > COSTLY:
        return min(ratio, 1e3), f"costs {ratio:.2g} times the least possible"
    return 0.0, ""


def short_horizon(loop: Loop) -> list[Concern]:
    """Find a horizon that is too short for the optimal loop to settle in.

    The other methods close the horizon, so only the paper's can be cut short.
    """
    plant, structure = loop.problem.plant, loop.problem.fit.structure
    if not structure.method.whole_runs:
        return []
    try:
        best = optimal_feedback(plant, loop.problem.weights, FITTED)[0]
    except DataError:
        return []
    radius, steps = spectral_radius(plant.A - plant.B @ best), structure.window - structure.lags
    if radius**steps < _UNSETTLED:
        return []
    message = (
        "The horizon is too short for the paper's method: the optimal loop takes about "
        f"{math.log(_UNSETTLED) / math.log(radius):,.0f} steps to settle, and the data gives "
        f"{steps}."
    )
    return [Concern("short-horizon", message, "Record longer runs.", ({"method": "direct"},))]


def hidden_modes(loop: Loop) -> list[Concern]:
    """Find slow or unstable modes that the data does not show to be controllable or observable.

    A mode with the left and right eigenvectors w and v fails if w B, or C v, is within three
    standard errors of zero.
    """
    estimate = loop.problem.estimate
    plant, changes = estimate.deviations()
    poles, right = np.linalg.eig(plant.A)
    if not len(changes.coefficients) or np.linalg.cond(right) > 1e8:
        return []
    left, found = np.linalg.inv(right), {}
    mixing = np.linalg.norm(left @ changes.A @ right, axis=0)
    for k in np.flatnonzero((np.abs(poles) > _SLOW_MODE) & (poles.imag >= 0)):
        gaps = np.where(np.arange(plant.n) == k, np.inf, poles[k] - poles)
        # Modes nearer than their errors mix freely, which says nothing of what reaches them all.
        gaps[np.abs(gaps) ** 2 < 9 * mixing[k] * mixing[:, k]] = np.inf
        others = right / gaps @ left  # turns a change of A into one of the mode's vectors
        w, v = left[k], right[:, k]
        reach = w @ (changes.B + changes.A @ others @ plant.B)
        sight = (changes.C + plant.C @ others @ changes.A) @ v
        for code, value, errors, fault, remedy in (
            (
                "uncontrollable",
                w @ plant.B,
                reach,
                "answer any input",
                "add an actuator that moves it",
            ),
            ("undetectable", plant.C @ v, sight, "show in any sensor", "add a sensor that sees it"),
        ):
            if np.all(np.abs(value) <= 3 * column_norms(np.abs(errors))):
                mode = f"A mode of magnitude {abs(poles[k]):.4g}{estimate.locate(v)}"
                message = f"{mode} does not clearly {fault}."
                found[code] = Concern(
                    code, message, f"Record for longer; if it stays so, {remedy}."
                )
    if estimate.sees_every_mode:
        found.pop("undetectable", None)
    return list(found.values())


def no_error_bars(loop: Loop) -> list[Concern]:
    """Warn if the design fails on resampled data, or if there are too few runs to resample."""
    if failures := loop.uncertainty.failures:
        message = (
            f"The loop may be unstable: the design fails on {failures} resampled data set(s), so "
            "it rests on a small part of the data."
        )
        return [Concern("fragile", message, "Record more.")]
    if loop.uncertainty.is_known:
        return []
    message = (
        "There are no error bars, and the loop may be unstable: a summary, or the paper's method, "
        f"needs {FEWEST_RUNS} independent runs for them."
    )
    return [Concern("no-error-bars", message, "Use the trajectories with the direct method.")]


def poor_prediction(loop: Loop) -> list[Concern]:
    """Warn if the fit predicts held-out data worse than holding the last value does."""
    if (held_out := loop.problem.estimate.steady.held_out) is None:
        return []
    fit = held_out.errors()
    # At every horizon: an unstable plant under feedback is rightly hard to predict far ahead.
    if np.all(fit.error > _WORSE_THAN_HOLDING * fit.hold_error, axis=0).mean() < 0.5:
        return []
    message = "On held-out data the fitted plant predicts worse than holding the last value."
    remedy = "Record more, with the plant warmed up and near one operating point."
    return [Concern("poor-prediction", message, remedy)]


def thin_margin(loop: Loop) -> list[Concern]:
    """Warn if the disk margin is under the wanted one, or the default."""
    specification, margin = loop.specification, loop.disk_margin
    if not loop.is_stable or margin >= (wanted := specification.least_margin):
        return []
    if specification.margin is not None:
        message = (
            f"The margin is out of reach: {wanted:g} degrees are wanted, and about {margin:.3g} "
            "are the most that could be found for this plant and these sensors."
        )
        remedy = f"Add or improve a sensor, or ask for less with --margin {math.floor(margin)}."
        return [Concern("thin-margin", message, remedy)]
    message = (
        f"The margin is thin: the loop tolerates only {margin:.3g} degrees of phase "
        f"error at its inputs, or the like in gain, and {wanted:g} are wanted."
    )
    remedy = "Add or improve a sensor, or accept any margin with margin=0 (--margin 0)."
    return [Concern("thin-margin", message, remedy, ({"margin": round(wanted)},))]


def outside_limits(loop: Loop) -> list[Concern]:
    """Warn of input limits that exclude the operating point, or the whole log.

    With set points the operating point is only where the controller starts, so it may lie outside.
    """
    wanted, u, found = loop.specification, loop.problem.equilibrium.point.u, []
    if wanted.limits is None:
        return []
    pooled = loop.recorded.view.pooled(1)
    logged = pooled.mean + _RANGE * np.outer([-1, 1], pooled.std())
    logged = (logged if loop.recorded.logs is None else loop.recorded.table)[:, wanted.actuators]
    for name, at, low, high, values in zip(
        loop.problem.names.u, u, *wanted.limits[:2], logged.T, strict=True
    ):
        least, most = np.nanmin(values), np.nanmax(values)
        if not (wanted.tracked or low <= at <= high):
            message = f"The operating point needs {name!r} at {at:.5g}, outside its limits."
            remedy = "Give another operating_point (--u0), or set points with track= (--track)."
            found.append(Concern("outside-limits", message, remedy))
        elif high < least or low > most:
            message = (
                f"The limits of {name!r}, {low:g} to {high:g}, exclude all of the log, which has "
                f"it from {least:.4g} to {most:.4g}."
            )
            found.append(Concern("outside-limits", message, "Give limits in the log's units."))
    return found


def no_delay_margin(loop: Loop) -> list[Concern]:
    """Warn if one more sample of delay would make the loop unstable.

    This applies only with set points and a sample time. They mean a rig, where computing takes
    time.
    """
    wanted = loop.specification
    is_for_a_rig = wanted.tracked and loop.problem.fit.view.dt
    if (
        loop.delay_margin
        or wanted.knows_delay
        or not (is_for_a_rig and loop.is_stable and wanted.least_margin)
    ):
        return []
    message = (
        "The loop has no delay margin: it is unstable if u is applied one sample later than in "
        "the log. If it is not, say so with delay=0 (--delay 0)."
    )
    return [Concern("no-delay-margin", message, "Sample faster.", ({"delay": 1},))]


def missed_settling(loop: Loop) -> list[Concern]:
    """Warn if the wanted settling time is out of reach."""
    if not (obstacle := loop.built.obstacle):
        return []
    view = loop.problem.fit.view
    best = f"{loop.built.settling * view.step:.3g}"
    message = (
        f"The settling time is out of reach, because of {obstacle}. This design has the nearest "
        f"that was found, about {best} {'s' if view.dt else 'samples'}."
    )
    changes = ({"settle": float(best)},)
    if loop.built.settling < (loop.specification.settle or 0):
        return [Concern("fast-settling", message, "Ramp the set point.", changes)]
    return [Concern("slow-settling", message, "Ask for more time.", changes)]


def gamma_exceeded(loop: Loop) -> list[Concern]:
    """Warn if integral action takes an H-infinity law's norm past its gamma."""
    problem, law, gamma = loop.problem, loop.built.law, loop.built.figures.get("gamma")
    if gamma is None or not loop.is_stable or not (message := lost_level(problem, law, gamma)):
        return []
    # A larger gamma gives another law, whose own norm may be larger too.
    norm = hinf_norm(problem, law)
    levels = (float(f"{room * norm:.3g}") for room in (SLACK, 2))
    changes = ({"track_speed": loop.specification.track_speed / 4}, *({"gamma": g} for g in levels))
    remedy = "Take that norm as the bound, or design without set points."
    return [Concern("gamma-exceeded", message, remedy, changes)]


def heavy_tails(loop: Loop) -> list[Concern]:
    """Find noise whose tails are too heavy for the confidence of a certificate.

    It is Anscombe and Glynn's test of kurtosis, on each state's errors and on the whitened errors.
    """
    if loop.specification.certify is None or loop.recorded.logs is None:
        return []
    from scipy import stats  # slow to import

    u, x, _ = loop.recorded.logs.signals
    plant = loop.problem.estimate.system
    errors = x[1:] - x[:-1] @ plant.A.T - u[:-1] @ plant.B.T
    errors = errors[~np.isnan(errors).any(axis=1)]
    if len(errors) < 20 or loop.data.high_order.noise_free:  # the test needs so many samples
        return []
    errors -= errors.mean(axis=0)
    # A state without noise of its own has errors of round-off, which are not Gaussian.
    errors = errors[:, errors.std(axis=0) > NOISE_FLOOR * np.nanstd(x, axis=0)]
    errors = np.hstack([errors, orthonormal_basis(errors, tolerance=NOISE_FLOOR)])
    if not errors.size:
        return []
    is_clear = stats.kurtosistest(errors, alternative="greater").pvalue < _FALSE_TAILS / len(
        errors.T
    )
    if (kurtosis := np.max(stats.kurtosis(errors, fisher=False) * is_clear)) <= _HEAVIEST:
        return []
    message = f"The noise has heavy tails: its kurtosis is {kurtosis:.3g}, and a Gaussian's is 3."
    return [Concern("heavy-tails", message, "noise_bound= certifies for any distribution.")]


def unconfirmed_likeness(loop: Loop) -> list[Concern]:
    """Warn if the loop is stable only because the unit is taken to be like the similar ones.

    The loop is closed on plants drawn from the unit's own data, which can exclude no others.
    """
    data, problem = loop.recorded, loop.problem
    if not isinstance(data.view, ViewWithPrior) or not loop.is_stable:
        return []
    try:
        alone = estimates_from_log(data.view.own, data.structure_of_parts)[0].steady
        plants = problem.weighed(alone.draws(_OWN_DRAWS, np.random.default_rng(0)), alone.wiring)
    except DataError:
        outcome = "its own data is too little to fit any plant to"
    else:
        if (share := np.isfinite(plants.cost(loop.built.law)).mean()) >= SURELY_STABLE:
            return []
        outcome = f"the controller stabilises only {share:.0%} of the plants that fit its own data"
    message = (
        "The loop may be unstable if this unit differs from the similar ones, which could have "
        f"gone unseen: {outcome}."
    )
    remedy = "Record more on this unit, with a larger input."
    return [Concern("unconfirmed-likeness", message, remedy, gentler_designs(loop))]
