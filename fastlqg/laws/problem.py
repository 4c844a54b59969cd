"""The LQG design problem of a fitted plant, its solution, and detuned versions of that.

`DesignProblem` joins a plant to its cost. The plant is the fitted one, or a stack of others that
fit the data. `lqg_law` gives its LQG controller, u = -K xhat with the Kalman filter's xhat and

    K = (R + B'PB)^-1 (B'PA + S')

for the Riccati equation's P, unless the fit looks several steps ahead. A `Family` holds the LQG
controllers for the same plant with more weight, or more noise, than it really has. The searches for
robustness and for a margin choose among those.

`synthesise` goes from data to a controller in two steps, a fit and a law, with nothing done to the
data.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._support.files import plain
from .._support.lazy import once
from .._support.types import Array, Indices
from ..controllers.controller import Controller
from ..controllers.record import MeasuredLoads, Record
from ..data.names import Names
from ..direct.lqr import cost_root, gain_along, optimal_responses
from ..fitting.arx import Wiring, with_sensor_trace
from ..fitting.estimate import Equilibrium, Estimate, Fit
from ..fitting.plant import slopes
from ..fitting.structure import FitOptions, Structure
from ..fitting.views import DataView
from ..lti.linalg import chosen, diagonal, hstack, matmul, nonzero, vstack
from ..lti.lqg import FITTED, ControlLaw, LqgProblem
from ..lti.margins import FINE, Grid, disk_margin
from ..lti.riccati import NO_REGULATOR, Weights, dlyap, riccati
from ..lti.system import ClosedLoop, StateSpace, optimal_feedback
from .specification import LawOptions, Specification, shaped, with_past_inputs

CHANGES = 32
"""The number of samples of the fit's error in a mean square that only sizes a term or threshold."""


_Fit = TypeVar("_Fit", bound=Fit)

_FAINT = 0.01  # the least multiple of a tuning's term that changes the loop


def _weighing_outputs(
    system: StateSpace, wiring: Wiring, weights: Weights, held: bool = False
) -> LqgProblem:
    """Return the LQG problem of a system whose outputs Q weighs.

    The state ends with whatever a delay or S must remember. If the outputs are `held` in the state,
    their noise is part of the cost and not beside it.
    """
    assert wiring.weighed is not None
    system, (Q, R, S) = wiring.driven(system), weights
    n, states = system.n, np.arange(system.n)
    if held or S.any():  # S pairs u(t) with the channels at t, so the state must hold them
        grown = np.insert(system.coefficients, [n] * len(Q), 0.0, axis=-1)
        system = system._replace(coefficients=grown)
        states = np.append(states, n + wiring.weighed)
        weights, unseen = Weights(np.pad(Q, (n, 0)), R, np.pad(S, ((n, 0), (0, 0)))), 0.0
    else:  # the cost of the channels at t + 1 is charged at t
        weighed = system.with_outputs(wiring.weighed)
        C, D = weighed.C, weighed.D
        weights = Weights(C.mT @ Q @ C, R + D.mT @ Q @ D, C.mT @ Q @ D)
        unseen = np.sum(Q * weighed.covariance[..., n:, n:], axis=(-2, -1))
    return LqgProblem(with_sensor_trace(system.rows(states, n + wiring.sensed)), weights, unseen)


def merits(least: Array, costs: Array) -> Array:
    """Return the merit of each cost: the least cost over it, from 0 (unstable) to 1 (optimal).

    An unstable loop would swamp a mean of costs, but cannot swamp a mean of merits.
    """
    usable = np.isfinite(costs) & (costs > 0)
    return np.fmin(least / np.where(usable, costs, 1.0), 1) * usable


class DesignProblem(Generic[_Fit]):
    """A fit and a specification, from which every law starts.

    `estimate` is the one of the fit's plausible orders that is designed on. `nominal` is its LQG
    problem, and `with_disturbances` is that with the measured disturbances kept as inputs.
    """

    def __init__(self, fit: _Fit, specification: Specification) -> None:
        self.fit, self.specification = fit, specification
        self.estimates = fit.plausible(bool(specification.tracked))
        self.estimate = self.estimates[0]
        if len(fit.estimates) > 1:
            self.estimate = self._best_estimate()
        self._weigh()

    def _weigh(self) -> None:
        self.with_disturbances = self._with_every_input(self.estimate.system, self.estimate.wiring)
        self.nominal = self._with_actuators(self.with_disturbances)
        self.plant, self.weights, _, self.measures_state = self.nominal
        self._margins: dict[tuple[bytes, Grid], float] = {}

    def reweighed(self, specification: Specification) -> "DesignProblem":
        """Return a plain `DesignProblem` with another specification, on this same estimate."""
        other: DesignProblem = DesignProblem.__new__(DesignProblem)
        other.fit, other.estimates, other.estimate = self.fit, self.estimates, self.estimate
        other.specification = specification
        other._weigh()
        return other

    def with_specification(self, specification: Specification) -> "DesignProblem":
        """Return a problem of the same kind with another specification."""
        return self.reweighed(specification)

    def weighed(self, system: StateSpace, wiring: Wiring | None = None) -> LqgProblem:
        """Return a system's LQG problem, from the controller's commands to what it senses."""
        return self._with_actuators(self._with_every_input(system, wiring or self.estimate.wiring))

    def _with_every_input(self, system: StateSpace, wiring: Wiring) -> LqgProblem:
        """Return a system's LQG problem, with shaping, delay and the measured disturbances."""
        estimate, wanted = self.estimate, self.specification
        Q, R, S = weights = wanted.weights
        if len(wanted.disturbances):
            placed = np.eye(system.B.shape[-1])[wanted.actuators]
            weights = Weights(Q, placed.T @ R @ placed, S @ placed)
        if wiring.weighed is not None:
            problem = _weighing_outputs(system, wiring, weights, wanted.law.holds_outputs)
        else:
            unseen = np.maximum(np.sum(Q * estimate.hidden_covariance, axis=(-2, -1)), 0.0)
            if unseen.ndim and system is not estimate.system:
                unseen = unseen[:, None]  # each fit of a stack has its own draws
            problem = LqgProblem(system, weights, unseen, estimate.measures_state)
        plant, weights, smoothing = problem.plant, problem.weights, 0.0
        if wanted.shaping:
            weights = shaped(plant, weights, wanted.tracked, wanted.shaping)
            noise = diagonal(plant.covariance)[..., plant.n + np.array(wanted.tracked)]
            unseen = problem.unseen_cost + noise @ wanted.shaping.weights * (
                not problem.measures_state
            )
            problem, smoothing = problem._replace(unseen_cost=unseen), wanted.shaping.smoothing
        if not (wanted.delay or smoothing):
            return problem._replace(weights=weights)
        plant, weights = with_past_inputs(
            plant, weights, R, wanted.actuators, wanted.delay, smoothing
        )
        return LqgProblem(plant, weights, problem.unseen_cost)

    def _with_actuators(self, problem: LqgProblem) -> LqgProblem:
        """Return the problem without the inputs that are measured disturbances."""
        if not len(self.specification.disturbances):
            return problem
        plant = problem.plant
        kept = np.append(np.arange(plant.n), plant.n + self.specification.actuators)
        return problem._replace(
            plant=plant._replace(coefficients=plant.coefficients[..., kept]),
            weights=Weights.of(problem.weights.joint()[..., kept[:, None], kept], plant.n),
        )

    def as_logged(self, law: ControlLaw) -> StateSpace:
        """Return the controller from what is sensed to every logged input, with its delay."""
        controller, wanted = law.system(), self.specification
        if not (wanted.delay or len(wanted.disturbances)):
            return controller
        A, B, C, m = controller.A, controller.B, controller.C, len(law.K)
        for _ in range(wanted.delay):
            A, B = np.pad(np.vstack([A, C]), ((0, 0), (0, m))), np.pad(B, ((0, m), (0, 0)))
            C = np.eye(m, len(A), len(A) - m)
        return StateSpace.of(A, B, np.eye(self.fit.view.m)[:, wanted.actuators] @ C)

    def _best_estimate(self) -> Estimate:
        """Return the estimate whose controller does best over them all, weighted by support."""
        estimates = self.estimates
        plants = self.weighed(StateSpace.stack([one.system for one in estimates]))
        costs = plants.cost(plants.optimal_laws().chosen(np.s_[:, None]), exact=True)
        means = merits(costs.min(axis=0), costs) @ np.array([one.support for one in estimates])
        # Each unknown costs about 1 / samples of merit, which trials on the same data cannot show.
        return estimates[int(np.argmax(means * [math.exp(-one.complexity) for one in estimates]))]

    def draws(self, count: int, seed: int) -> LqgProblem:
        """Return the LQG problems of a stack of plants drawn from the fit."""
        return self.weighed(self.fit.draws(count, seed, bool(self.specification.tracked)))

    def over_draws(self, merits: Array) -> Array:
        """Combine the merits on drawn plants into one figure, here their mean."""
        return merits.mean(axis=-1)

    def cost(self, law: ControlLaw) -> float:
        """Return the law's cost on the fitted plant, which a search for a margin keeps low."""
        return float(self.nominal.cost(law))

    def margin(self, law: ControlLaw, grid: Grid = FINE) -> float:
        """Return the law's disk margin on the fitted plant, in degrees."""
        system = law.system()
        if (key := (system.coefficients.tobytes(), grid)) not in self._margins:
            self._margins[key] = disk_margin(self.plant, system, grid)
        return self._margins[key]

    def changes(self, count: int, seed: int) -> Array:
        """Return a stack of samples of the error in the plant's coefficients, to first order."""
        return slopes(self.weighed(self.estimate.nearby(count, seed)).plant.coefficients, -3)

    @functools.cached_property
    def equilibrium(self) -> Equilibrium:
        """The operating point, in the design's own states and actuators."""
        found = self.estimate.equilibrium(self.specification.fixed)
        x = np.append(found.point.x, np.zeros(self.plant.n - len(found.point.x)))
        u = found.point.u[self.specification.actuators]
        return found._replace(point=found.point._replace(u=u, x=x))

    @property
    def measured(self) -> MeasuredLoads | None:
        """The measured disturbances' names and values at the operating point, or None."""
        if not len(columns := self.specification.disturbances):
            return None
        point = self.estimate.equilibrium(self.specification.fixed).point.u[columns]
        return MeasuredLoads(tuple(self.estimate.names.u[k] for k in columns), point)

    @property
    def names(self) -> Names:
        names = self.estimate.names
        added = (f"state {k + 1}" for k in range(len(names.x), self.plant.n))
        inputs = tuple(names.u[k] for k in self.specification.actuators)
        return names._replace(u=inputs, x=(*names.x, *added))


class Tuning(NamedTuple):
    """The sizes of the four terms that detune an LQG design.

    A value d adds 0.01 (10^d - 1) times its term, so it counts in decades, and zero adds nothing.
    """

    # Weight on the states and inputs whose effect the fit is unsure of.
    uncertainty_weight: float = 0.0
    input_weight: float = 0.0  # weight on the inputs
    process_noise: float = 0.0  # process noise where the fit is unsure
    input_noise: float = 0.0  # noise at the plant's inputs, as in loop transfer recovery


# The largest tuning. By then each term has swamped the rest, and the law is settled.
STRONGEST = Tuning(7, 7, 7, 8)


def _amount(decades: Any) -> Array:
    return _FAINT * (10 ** np.asarray(decades)[..., None, None] - 1)


class Family:
    """The LQG laws that each `Tuning` gives, for one fit or a stack.

    `plain` is the untuned law, and `solved` is the problem for which it is optimal, if that is not
    the nominal one. For a single fit, a tuning that has no controller raises `DataError`.
    """

    def __init__(
        self, problem: DesignProblem, plain: ControlLaw, solved: LqgProblem | None = None
    ) -> None:
        self.problem, self.plain = problem, plain
        self._plant, self._weights, *_ = solved or problem.nominal

    @classmethod
    def around(cls, problem: DesignProblem, law: ControlLaw) -> "Family":
        """Return the family of the weights and noise for which `law` is the LQG law.

        The law's observer must be on the fitted model.
        """
        plant, weights = problem.plant, problem.weights
        P = optimal_feedback(plant, weights, FITTED)[1]
        departure = hstack(law.K, np.eye(len(law.K)))
        joint = departure.T @ (weights.R + plant.B.T @ P @ plant.B) @ departure
        if not problem.measures_state:
            entering = vstack(law.filter_gain, np.eye(law.filter_gain.shape[1]))
            covariance = entering @ law.innovation_covariance @ entering.T
            plant = with_sensor_trace(plant._replace(covariance=covariance))
        return cls(problem, law, LqgProblem(plant, Weights.of(joint, plant.n), 0.0))

    def knobs(self, *names: str) -> list[str]:
        """Return those of these `Tuning` fields that have an effect.

        Noise matters only to a filter.
        """
        return [
            name
            for name in names
            if name in Tuning._fields[: 2 if self.problem.measures_state else 4]
        ]

    def law(self, tuning: Tuning) -> ControlLaw:
        """Return the law of one tuning, for a single fit."""
        law = self._filter(*tuning[2:]) if any(tuning[2:]) else self.plain
        return law._replace(K=self._gain(*tuning[:2])) if any(tuning[:2]) else law

    def laws(self, fits: Indices, tunings: Array) -> ControlLaw:
        """Return a stack of laws, one for each fit's row of `tunings`. One fit gets one law."""
        if self.plain.K.ndim == 2:
            return self.law(Tuning(*tunings[0].tolist()))
        laws = self.plain.chosen(fits)
        if (tuned := tunings[:, :2].any(axis=1)).any():
            uncertainty_weight, input_weight = tunings[tuned, :2].T
            laws.K[tuned] = self._solve_gain(uncertainty_weight, input_weight, fits[tuned])
        if (tuned := tunings[:, 2:].any(axis=1)).any():
            process_noise, input_noise = tunings[tuned, 2:].T
            other = self._solve_filter(process_noise, input_noise, fits[tuned])
            laws.filter_gain[tuned] = other.filter_gain
            laws.innovation_covariance[tuned] = other.innovation_covariance
        return laws

    def model(self, tuning: Tuning, fits: Any = ...) -> StateSpace:
        """Return the plant with the tuning's added noise, as the filter takes it to be."""
        model = self._plant
        covariance = chosen(model.covariance, fits)
        if np.any(tuning.process_noise):
            covariance = covariance + _amount(tuning.process_noise) * chosen(
                self._uncertain_noise, fits
            )
        if np.any(tuning.input_noise):
            covariance = covariance + _amount(tuning.input_noise) * chosen(self._input_noise, fits)
        return StateSpace(chosen(model.coefficients, fits), covariance, model.n)

    @once
    def _filter(self, process_noise: float, input_noise: float) -> ControlLaw:
        return self._solve_filter(process_noise, input_noise)

    @once
    def _gain(self, uncertainty_weight: float, input_weight: float) -> Array:
        return self._solve_gain(uncertainty_weight, input_weight)

    def _solve_filter(self, process_noise: Any, input_noise: Any, fits: Any = ...) -> ControlLaw:
        model = self.model(Tuning(0, 0, process_noise, input_noise), fits)
        return ControlLaw.of(
            chosen(self.plain.K, fits), model, FITTED, measures_state=False, one_of_many=True
        )

    def _solve_gain(self, uncertainty_weight: Any, input_weight: Any, fits: Any = ...) -> Array:
        joint = self._weights.joint()
        if np.any(uncertainty_weight):
            joint = joint + _amount(uncertainty_weight) * chosen(self._uncertain_weight, fits)
        joint = joint + _amount(input_weight) * chosen(self._input_weight, fits)
        plant = self.problem.plant.chosen(fits)
        return optimal_feedback(plant, Weights.of(joint, plant.n), FITTED, one_of_many=True)[0]

    @functools.cached_property
    def _input_weight(self) -> Array:
        """The weight R + B'PB on [x; u]: on the inputs or, if they are smoothed, on their change.

        More weight on a smoothed input's level would undo the smoothing, and speed the loop up.
        """
        wanted, (n, m) = self.problem.specification, self.problem.plant.B.shape[-2:]
        weighed = np.eye(m, n + m, n)
        if wanted.shaping and wanted.shaping.smoothing:
            weighed -= np.eye(m, n + m, n - max(wanted.delay, 1) * m)
        return matmul(weighed.T, self._optimal[1], weighed)

    @functools.cached_property
    def _optimal(self) -> tuple[Array, Array]:
        """The optimal K, and the weight R + B'PB on a departure from the input that K gives."""
        model, weights = self._plant, self._weights
        K, P = optimal_feedback(model, weights, FITTED)
        return K, weights.R + matmul(model.B.mT, P, model.B)

    @functools.cached_property
    def _input_noise(self) -> Array:
        """The covariance that input noise, shaped as R^-1, adds if it doubles the innovations."""
        model, shape = self.problem.plant, np.linalg.inv(self.problem.weights.R)
        entries = model.coefficients[..., model.n :]
        energy = np.sum(shape * self.plain.signature_energy(), axis=(-2, -1), keepdims=True)
        return matmul(entries, np.asarray(shape, float), entries.mT) / nonzero(energy / len(shape))

    @functools.cached_property
    def _optimal_loop(self) -> tuple[ClosedLoop, Array]:
        """The optimal loop, and samples of the fit's error."""
        controller = self.plain._replace(K=self._optimal[0]).system()
        return ClosedLoop.of(self.problem.plant, controller), self.problem.changes(CHANGES, 1)

    @functools.cached_property
    def _uncertain_weight(self) -> Array:
        """The weight on [x; u] that the fit's errors would add if they were white.

        For least squares it is J (ZZ')^-1, the regulariser of Zhao, Chiuso and Dörfler.
        """
        loop, changes = self._optimal_loop
        cost_to_go = dlyap(loop.dynamics.mT, loop.weight(self.problem.weights))
        harm = matmul(loop.entering.mT, cost_to_go, loop.entering)
        weight = matmul(changes.mT, harm[..., None, :, :], changes).mean(axis=-3)
        return (weight + weight.mT) / 2

    @functools.cached_property
    def _uncertain_noise(self) -> Array:
        """The noise covariance that the fit's errors would add if they were white."""
        (loop, changes), n = self._optimal_loop, self.problem.plant.n
        states = dlyap(loop.dynamics, loop.noise(self.problem.plant))
        motion = matmul(loop.acting, states, loop.acting.mT)
        noise = matmul(changes, motion[..., None, :, :], changes.mT).mean(axis=-3)
        # Keep only what enters through the state, since scaling all the noise leaves the filter as
        # it is.
        scale = np.sqrt(nonzero(diagonal(noise)[..., None, :n]))
        values, vectors = np.linalg.eigh(np.nan_to_num(noise[..., :n, :n] / scale / scale.mT))
        root = matmul(noise[..., :n] / scale, vectors) / np.sqrt(
            np.maximum(values[..., None, :], 1e-12)
        )
        return matmul(root, root.mT)


class Regulator(NamedTuple):
    """The result of a row of `LAWS`: a family of laws, and the tuning chosen in it.

    A margin and integral action are then found in that family.
    """

    family: Family
    tunings: Array  # a `Tuning`, or one for each fit of a stack
    lqg: ControlLaw | None = None  # the LQG law, if another objective was asked for
    # It gives the law's K for a stack of other plants.
    gains_for: Callable[[StateSpace], Array] | None = None
    figures: dict[str, Any] | None = None  # further figures for the report

    @classmethod
    def of(cls, family: Family, *more: Any) -> "Regulator":
        """Return the regulator whose law is the family's untuned one."""
        return cls(family, np.zeros((*family.plain.K.shape[:-2], len(Tuning._fields))), *more)

    def law(self) -> ControlLaw:
        """Return the family's law at the chosen tuning."""
        if not self.tunings.any():
            return self.family.plain
        tunings = np.atleast_2d(self.tunings)
        return self.family.laws(np.arange(len(tunings)), tunings)


def closed_horizon_gain(M: Array, weights: Weights) -> Array:
    """Return the gain of the first move over a window whose terminal cost is its own cost-to-go.

    That is the LQR problem of the lifted plant, which takes a whole window in one step.
    """
    n, m = weights.S.shape
    root = cost_root(M, weights)
    P = root.T @ root
    failure = NO_REGULATOR.format(FITTED)
    return riccati(M[-1, :, :n], M[-1, :, n:], *Weights.of(P, n), failure)[0][:m]


def lqg_law(problem: DesignProblem) -> Regulator:
    """Return the certainty-equivalent LQG regulator of the fitted plant."""
    K = optimal_gain(problem, problem.estimate)
    plain = ControlLaw.of(K, problem.plant, FITTED, measures_state=problem.measures_state)
    return Regulator.of(Family(problem, plain))


def optimal_gain(problem: DesignProblem, estimate: Estimate) -> Array:
    """Return the LQR gain, from the Riccati equation or from the estimate's multi-step map.

    The estimate is the problem's own or, if that looks several steps ahead, may be one from
    resampled data.
    """
    if (M := estimate.multi_step(problem.specification.fixed)) is None:
        return optimal_feedback(problem.plant, problem.weights, FITTED)[0]
    if problem.fit.structure.method.whole_runs:
        return gain_along(*optimal_responses(M, problem.weights), None)
    return closed_horizon_gain(M, problem.weights)


def synthesise(view: DataView, fitting: FitOptions, wanted: LawOptions) -> Controller:
    """Return the regulator of one law on one estimator's fit, without a report."""
    structure = Structure.of(fitting, view)
    specification = Specification.of(wanted, structure, view)
    fit = Fit(fitting, structure, view, structure.method.estimator(view, structure))
    problem = DesignProblem(fit, specification)
    regulator = specification.law.regulator(problem)
    lqg = regulator.lqg or regulator.family.plain
    record = record_of(problem, regulator.law(), lqg)
    return Controller(record._replace(options=stored_options(problem.fit.options, wanted)))


def stored_options(fitting: FitOptions, wanted: LawOptions) -> dict[str, Any]:
    """Return the options of a design as plain values, as a controller stores them."""
    fitting = fitting._replace(noisy_state=bool(fitting.noisy_state))
    options: dict[str, Any] = plain(fitting._asdict() | wanted._asdict())
    return options


def record_of(problem: DesignProblem, law: ControlLaw, lqg: ControlLaw) -> Record:
    """Return a law as a controller stores it. The fitted plant takes its filter from `lqg`."""
    fit, estimate = problem.fit, problem.estimate
    return Record(
        law=law,
        measures_state=estimate.measures_state,
        operating_point=problem.equilibrium.point,
        method=fit.structure.name,
        dt=fit.view.dt,
        names=problem.names,
        report=None,
        fitted=estimate.plant(lqg.filter_gain[: estimate.system.n], lqg.innovation_covariance),
        decimation=fit.view.decimation,
        limits=problem.specification.limits,
        measured=problem.measured,
    )
