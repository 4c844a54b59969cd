"""Build a control law, and tune it for a disk margin or a settling time.

`build_law` takes a regulator from `LAWS`. It adds integral action, a margin, feedforward and set
points, as far as they were asked for.

`margin_tuning` finds the cheapest controller of a family that has a wanted disk margin. Its knobs
are extra weight on the inputs, and fictitious noise at the inputs as in loop transfer recovery. It
searches a grid of them, and refines the best point by SLSQP.

`settled` finds the weights with which each set point settles in a wanted time, by bisection on the
logarithm of each tracked output's weight.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.tasks import tick
from .._support.types import Array
from ..controllers.record import Governor, Tracking
from ..errors import DataError
from ..laws.problem import CHANGES, STRONGEST, DesignProblem, Family, Tuning
from ..laws.robust import merit_of
from ..laws.specification import DEFAULT_MARGIN, Shaping, Specification
from ..lti.linalg import nonzero
from ..lti.lqg import FITTED, ControlLaw
from ..lti.margins import COARSE, FINE, GLANCE
from ..lti.system import StateSpace, optimal_feedback
from .tracking import (
    Targets,
    default_rate,
    governor,
    is_unstable,
    settling_times,
    with_feedforward,
    with_integral_action,
)

# --- The margin
_AIM = 0.05  # degrees past the wanted margin, so that round-off leaves the result on the right side
_AS_GOOD = 0.97  # the share of the best margin to aim for, if the wanted one is out of reach
_ENOUGH = 2  # the scan of the grid, cheapest first, stops when so many tunings have the margin
_SAME_GAIN = 0.01  # gains this close, relatively, differ in margin by about half a degree at most
_FAILED = 50.0  # the logarithm of a relative cost that no working loop has

# Divisors of the rate of integral action, which is slowed only if nothing else gives the margin.
_SLOWER = (1, 4, 16)

# --- The settling time
ON_TIME = 1.1
"""The largest ratio between the wanted settling time and the fitted plant's that is accepted."""

# The range of an output's weight, in decades about the weight that balances the input's cost, and
# the halvings that refine it.
_DECADES, _HALVINGS = (-4.0, 8.0), 7
_FAINT = 1e-3  # the share that the given Q keeps, so that no mode is left without weight
# Time constants as shares of the wanted time: of the weight on an output's change, which keeps
# overshoot in the band, and of the weight on the input's change, which slows a quick plant.
_DAMPING, _SMOOTHING = 1 / 8, 1 / 2
_CORRECTIONS = 3  # further searches, to correct for what robustness and a margin do to the time
_MOST_CORRECTION = 3.0  # the largest factor between the time that is aimed at and the wanted one
# Times within this ratio count as equal. An unreachable time is replaced by this multiple of the
# best, since the last few percent take any amount of gain.
_NEARLY = 1.05
_UNDERSHOOT = 0.1  # the share of a step past which undershoot counts as an inverse response


class _Tried(NamedTuple):
    margin: float
    log_cost: float


def margin_tuning(
    family: Family,
    start: Tuning,
    knobs: Sequence[str],
    wanted: float,
    law_of: Callable[[Tuning], ControlLaw],
    cost_of: Callable[[ControlLaw], float],
) -> Tuning:
    """Return the cheapest tuning found whose law has the `wanted` disk margin, in degrees.

    Only the `knobs` of `start` are varied. If no tuning has that margin, return the cheapest that
    comes near the best margin found.
    """
    from scipy import optimize  # slow to import

    problem = family.problem
    tried: dict[Tuning, _Tried] = {}
    bounds = [(0, getattr(STRONGEST, knob)) for knob in knobs]

    def tuned(values: Array) -> Tuning:
        return start._replace(**dict(zip(knobs, map(float, values), strict=True)))

    @functools.cache
    def cost_and_law(tuning: Tuning) -> tuple[float, ControlLaw | None]:
        try:
            law = law_of(tuning)
            return min(math.log(max(cost_of(law), 1e-300) / unit), _FAILED), law
        except DataError:
            return _FAILED, None

    @functools.cache
    def glance(tuning: Tuning) -> float:
        return problem.margin(law, GLANCE) if (law := cost_and_law(tuning)[1]) else 0.0

    def outcome(values: Array) -> _Tried:
        if (tuning := tuned(values)) not in tried:
            log_cost, law = cost_and_law(tuning)
            tried[tuning] = _Tried(problem.margin(law, COARSE) if law else 0.0, log_cost)
        return tried[tuning]

    def cheapest(least: float) -> list[Tuning]:
        able = (tuning for tuning, found in tried.items() if found.margin >= least)
        return sorted(able, key=lambda tuning: tried[tuning].log_cost)

    def polish(objective: Callable[[Array], float], at: Tuning, *constraints: dict) -> None:
        values = [getattr(at, knob) for knob in knobs]
        options = {"eps": 2e-2, "ftol": 1e-4, "maxiter": 15}  # a margin is good to about 1e-3
        optimize.minimize(
            objective,
            values,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        )

    unit = float(np.clip(cost_of(family.plain), 1e-300, 1e300))
    grid = list(map(np.array, itertools.product(*(range(int(most) + 1) for _, most in bounds))))
    grid.sort(key=lambda values: cost_and_law(tuned(values))[0])
    grid = [grid[k] for k in _distinct([cost_and_law(tuned(values))[1] for values in grid])]
    for values in grid:
        if glance(tuned(values)) >= wanted:
            outcome(values)
        if len(cheapest(wanted + _AIM)) == _ENOUGH:
            break
    if not grid:
        return start
    if not cheapest(wanted + _AIM):
        # The coarsest grid overestimates a margin, so stop once it is under the best so far.
        for values in sorted(grid, key=lambda values: -glance(tuned(values))):
            if tried and glance(tuned(values)) <= max(tried.values()).margin:
                break
            outcome(values)
        polish(lambda values: -outcome(values).margin, max(tried, key=tried.__getitem__))
    widest = max(tried, key=tried.__getitem__)
    if not (most := tried[widest].margin):
        return start
    aim, target = wanted, wanted + _AIM
    if most < target:
        aim = _AS_GOOD * (exact := problem.margin(law_of(widest)))
        target = aim + _AIM + most - exact
    best = None
    for _ in range(3):  # the coarse grid of frequencies can miss a little of the peak
        if not (able := cheapest(target - _AIM / 2)):
            break
        slack = {"type": "ineq", "fun": lambda v, t=target: (outcome(v).margin - t) / max(t, 1)}
        polish(lambda values: outcome(values).log_cost, best or able[0], slack)
        if (exact := problem.margin(law_of(best := cheapest(target - _AIM / 2)[0]))) >= aim:
            return best
        target += aim + _AIM - exact
    return max(tried, key=tried.__getitem__)


def _distinct(laws: list[ControlLaw | None]) -> Iterator[int]:
    """Yield the index of each law that differs from all those before it.

    A knob at either end of its range changes nothing, so many tunings give one law.
    """
    seen: list[tuple[Array, Array]] = []
    for k, law in enumerate(laws):
        if law and not any(_alike(law.K, K) and _alike(law.filter_gain, L) for K, L in seen):
            seen.append((law.K, law.filter_gain))
            yield k


def _alike(one: Array, other: Array) -> bool:
    """Return whether two gains agree to `_SAME_GAIN`.

    They are compared column by column and row by row, since the channels have units of their own.
    """
    apart, size = np.abs(one - other), np.abs(other)
    return all(np.all(apart.sum(axis) <= _SAME_GAIN * size.sum(axis)) for axis in (0, 1))


class BuiltLaw(NamedTuple):
    """The law after each stage of `build_law`. A stage that does nothing keeps the object."""

    lqg: ControlLaw  # the LQG law on the fitted plant
    plain: ControlLaw  # the same, unless another objective was asked for
    regulator: ControlLaw  # tuned for robustness, if that was asked for
    integrating: ControlLaw  # with integral action
    law: ControlLaw  # with the margin: the feedback that runs
    figures: dict[str, Any]  # what the objective adds to the report, such as gamma
    gains_for: Callable[[StateSpace], Array] | None = None
    targets: Targets | None = None
    tracking: Tracking | None = None
    governor: Governor | None = None
    fed_forward: ControlLaw | None = None  # the whole law, if disturbances are measured
    settling: float = 0.0  # with `settle`: the steps that the slowest set point takes
    obstacle: str = ""  # what kept it from settling in time, in words


def build_law(problem: DesignProblem) -> BuiltLaw:
    """Build the regulator, and add the integral action, margin and set points that are wanted."""
    wanted = problem.specification
    family, tunings, lqg, gains_for, figures = wanted.law.regulator(problem)
    tuning, rate = Tuning(*tunings.tolist()), 0.0
    regulator = family.law(tuning)
    if wanted.tracked:
        changes = problem.changes(2 * CHANGES, 5)
        rate = wanted.track_speed * default_rate(family, tuning, changes)
    law = integrating = with_integral_action(family, tuning, rate) if rate else regulator
    if wanted.margin and any(problem.margin(law, grid) < wanted.margin for grid in (GLANCE, FINE)):
        law = _with_margin(family, tuning, rate, wanted.margin)
    steps = (lqg or family.plain, family.plain, regulator, integrating, law)
    built = BuiltLaw(*steps, figures or {}, gains_for)
    if len(wanted.disturbances):
        built = built._replace(fed_forward=(law := with_feedforward(problem, law)))
    if not wanted.tracked:
        return built
    targets = Targets(problem, law.K[:, : problem.plant.n])
    ramps = wanted.limits and governor(targets, law, changes, wanted.limits)
    tracking = targets.tracking(law, changes, wanted.limits, ramped=bool(ramps))
    return built._replace(targets=targets, tracking=tracking, governor=ramps)


def _with_margin(family: Family, start: Tuning, rate: float, wanted: float) -> ControlLaw:
    """Return the cheapest law found with the wanted margin, or else the one with the widest."""
    problem, found = family.problem, []

    def cost_of(law: ControlLaw) -> float:
        if problem.specification.robust:
            return 1 / max(float(merit_of(problem)(law)), 1e-12)
        return problem.cost(law)

    choices = [family.knobs("input_weight", "input_noise")]
    if problem.specification.settle:  # the filter's knob leaves a set point's response alone
        choices.insert(0, family.knobs("input_noise"))
    for knobs, slower in itertools.product(choices, _SLOWER if rate else _SLOWER[:1]):
        law_of = functools.partial(with_integral_action, family, rate=rate / slower)
        law = law_of(
            margin_tuning(family, start, knobs, wanted, law_of, cost_of) if knobs else start
        )
        found.append((problem.margin(law), law))
        if found[-1][0] >= wanted:
            break
    return max(found, key=lambda one: one[0])[1]


class Settled(NamedTuple):
    """A problem with the weights that were found for a settling time, and its law."""

    problem: DesignProblem
    built: BuiltLaw


def settled(problem: DesignProblem) -> Settled:
    """Return the design whose slowest set point settles nearest to the wanted time.

    If it is too slow or too fast, its `obstacle` says why.
    """
    wanted, search, found = problem.specification, _WeightSearch(problem), list[Settled]()
    assert wanted.settle is not None
    aim, (specification, reached) = wanted.settle, search.specification(wanted.settle)
    if reached > ON_TIME * aim:
        specification, _ = search.specification(aim := _NEARLY * reached)
    goal = aim
    for _ in range(1 + _CORRECTIONS):
        found.append(one := _built(problem, specification))
        if abs(math.log(one.built.settling / goal)) < math.log(_NEARLY):
            break
        aim = goal * float(
            np.clip(aim / one.built.settling, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        )
        specification, _ = search.specification(aim)
    best = min(found, key=lambda one: abs(math.log(one.built.settling / goal)))
    if _is_on_time(best.built.settling, wanted.settle):
        return best
    obstacle = search.obstacle(best, is_tuned=not _is_on_time(best.built.settling, reached))
    return best._replace(built=best.built._replace(obstacle=obstacle))


def _is_on_time(steps: float, wanted: float) -> bool:
    return wanted / ON_TIME <= steps <= wanted * ON_TIME


def _built(problem: DesignProblem, specification: Specification) -> Settled:
    """Build the law for these weights, and measure its settling time.

    The user did not choose the weights, so the default margin is enforced if none was given.
    """
    built = build_law(problem := problem.with_specification(specification))
    is_free = specification.margin is None and "margin" not in specification.law.excludes
    if is_free and problem.margin(built.law) < DEFAULT_MARGIN:
        return _built(problem, specification._replace(margin=DEFAULT_MARGIN))
    assert built.targets is not None
    slowest = float(settling_times(built.targets).max())
    return Settled(problem, built._replace(settling=slowest))


class _WeightSearch:
    """The search for the weights of the tracked outputs that give a settling time.

    It uses the LQR gain alone, since a set point's response does not pass through the filter.
    """

    def __init__(self, problem: DesignProblem) -> None:
        self.problem, wanted = problem, problem.specification
        delays = problem.fit.delays(problem.estimate)
        self.dead = wanted.delay + min(delays[k] or 0 for k in wanted.actuators)
        targets, R = self._targets(wanted), wanted.weights.R
        final, u = targets.moves @ targets.reference_gain, targets.step_responses()[1]
        self.effort = np.einsum("tik,ij,tjk->tk", u, R, u).max(axis=0)
        self.given = np.einsum("ik,ij,jk->k", final, targets.problem.weights.joint(), final)

    def _targets(self, specification: Specification) -> Targets:
        tick()
        problem = self.problem.reweighed(specification)
        K = optimal_feedback(problem.plant, problem.weights, FITTED, one_of_many=True)[0]
        return Targets(problem, K)

    def _at(self, decades: Array, damping: Array, smoothing: float) -> tuple[Specification, Array]:
        """Return the specification with these weights, and each output's settling time under it."""
        wanted, weights = self.problem.specification, self.effort * 10**decades
        (Q, _, S), share = wanted.weights, min(_FAINT * (weights / nonzero(self.given)).min(), 1.0)
        shaping = Shaping(weights, damping, smoothing)
        found = wanted._replace(
            weights=wanted.weights._replace(Q=share * Q, S=share * S), shaping=shaping
        )
        try:
            return found, settling_times(self._targets(found))
        except DataError:
            return found, np.full(len(weights), math.inf)

    @functools.cached_property
    def _own_times(self) -> Array:
        """Each output's settling time under the least weight, which is nearly the plant's own."""
        none = np.zeros(len(self.effort))
        return self._at(none + _DECADES[0], none, 0.0)[1]

    def specification(self, steps: float) -> tuple[Specification, float]:
        """Return the specification that settles nearest to `steps`, and its slowest time.

        The damping weighs the change that the state alone would make in an output. Where coupled
        outputs follow the inputs at once, that can itself slow the loop, so less of it is tried.
        """
        found = (self._search(steps, share * _DAMPING) for share in (1, 1 / 4, 0))
        first = next(found)
        on_time = (one for one in itertools.chain([first], found) if _is_on_time(one[1], steps))
        return next(on_time, first)

    def _search(self, steps: float, damped: float) -> tuple[Specification, float]:
        """Search the outputs' weights, with a damping time of this share of their settling time."""
        decades = np.full(len(self.effort), _DECADES[0])
        # The law meets a weight on a quick output's change by positive feedback, which leaves no
        # margin. So that weight looks no further ahead than the output's own settling time.
        damping = damped * np.maximum(np.minimum(steps, self._own_times) - self.dead, 0)
        # A gain cannot slow a plant that settles sooner by itself, but a smoother input can.
        is_quick = self._at(decades, damping, 0.0)[1].min() < steps / _NEARLY
        smoothing = _SMOOTHING * steps * bool(is_quick)
        tried = [self._at(decades, damping, smoothing)]
        while (slow := (tried[-1][1] > steps) & (decades < _DECADES[1])).any():
            tried.append(self._at(decades := decades + slow / 2, damping, smoothing))
        for move in np.repeat(0.5 ** np.arange(2, 1 + _HALVINGS), 1 + (len(decades) > 1)):
            decades = np.clip(decades + np.where(tried[-1][1] > steps, move, -move), *_DECADES)
            tried.append(self._at(decades, damping, smoothing))
        misses = [np.abs(np.log(times / steps)).max() for _, times in tried]
        best, times = tried[int(np.argmax(np.array(misses) <= min(misses) + 0.01))]
        return best, float(times.max())

    def obstacle(self, best: Settled, is_tuned: bool) -> str:
        """Return, in words, what keeps the loop from settling in time.

        `is_tuned` says that the finished law's time is not that of the LQR gain alone.
        """
        built, wanted = best.built, best.problem.specification
        assert built.targets is not None and wanted.settle is not None
        is_cautious = is_tuned and built.regulator is not built.plain
        if is_tuned and built.law is not built.integrating:
            return "the margin"
        coupling = ", or the coupling between the outputs" * (len(wanted.tracked) > 1)
        if built.settling < wanted.settle:
            if is_cautious:
                return "the plant's uncertainty"
            is_unsafe = is_unstable(best.problem, built.law)
            return "an unstable mode" if is_unsafe else f"the shape of the response{coupling}"
        if built.targets.step_responses()[0].diagonal(0, 1, 2).min() < -_UNDERSHOOT:
            return "an inverse response"
        if self.dead > built.settling / 4:
            return "dead time"
        if is_cautious:
            return "the plant's uncertainty"
        # With enough gain, only a zero that feedback cannot cancel takes more than n steps.
        is_deadbeat = built.settling <= best.problem.plant.n + 1
        return "the sample time" if is_deadbeat else f"a zero that feedback cannot cancel{coupling}"
