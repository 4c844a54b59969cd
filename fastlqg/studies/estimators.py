"""The built-in methods of a study that return a controller or a filter.

`Designed` runs the estimators and laws of `design`. A study's method is the estimator itself: it
looks for no outliers, disturbances or dead time, which simulated data does not have, so it is the
same estimator at every N and T.

`Baseline` is the literature's state feedback from least squares without an intercept. Zhao, Chiuso
and Dörfler's regulariser adds its weight times the inverse of the sample covariance of [x; u] to
the stage weights. At a weight of 0 that is certainty equivalence. For a plant without inputs there
is no controller, and `Autoregression` stands in for least squares.

`LearnedFilter` is the fit of `design_filter`, likewise without its search for outliers.
"""

import re
from typing import Any

import numpy as np

from .._support.types import Array
from ..controllers.controller import Controller
from ..controllers.filter import Filter, FilterRecord
from ..controllers.record import Record
from ..data.summary import Summary, without_states
from ..data.trajectories import Trajectories
from ..direct.regression import RANK_TOLERANCE
from ..errors import SampleSizeError
from ..fitting.estimate import Fit
from ..fitting.filter import Rows, fit_filter
from ..fitting.plant import FittedPlant
from ..fitting.recorded import RecordedEstimate
from ..fitting.structure import (
    RECORDED_METHODS,
    FitOptions,
    Structure,
    fewest_samples,
    is_excited,
    shows_feedback,
    too_few_samples,
)
from ..fitting.views import SourceView, StackedView
from ..laws.problem import DesignProblem, synthesise
from ..laws.specification import LawOptions, Specification
from ..lti.linalg import independent_shares, is_finite, matmul, safe_cholesky, solve_upper
from ..lti.lqg import FITTED, ControlLaw, OperatingPoint
from ..lti.riccati import NO_REGULATOR, Weights, riccati
from ..lti.system import StateSpace
from ..model.summaries import Sampler
from .answers import FILTER_MEASURE, Controllers, Model
from .batch import Batch
from .batch_data import Footprint

DESIGNS: dict[str, tuple[FitOptions, dict[str, Any]]] = {
    **{name: (FitOptions(method=name), {}) for name in RECORDED_METHODS},
    "robust": (FitOptions(), {"robust": True}),
    "noisy_state": (FitOptions(noisy_state=True), {}),
    "learned": (FitOptions(order="auto"), {}),
    "hinf": (FitOptions(), {"objective": "hinf"}),
    "certified": (FitOptions(), {"certify": 0.95}),
}
"""Each method's options of the fit, and of the law."""

# What a law's search takes for each repeat, over the cube and the square of the loop's order.
_SEARCHES = {
    "robust": Footprint(200_000, 1500),
    "hinf": Footprint(5000, 60),
    "certified": Footprint(5000, 60),
}
_MOST_STEPS = 9  # in a window of "noisy_state"


def search_footprint(name: str, source: Sampler) -> Footprint:
    """Return what a law's search costs for one repeat; nothing for a law without one."""
    (work, doubles), plant = _SEARCHES.get(name, Footprint()), source.plant
    order = plant.n * (2 if source.setup.keeps("y") else 1)
    return Footprint(work * max(order, 4) ** 3, doubles * (order + plant.m) ** 2)


class Designed:
    """One row of `DESIGNS`. On a recorded state it fits and designs for the whole batch at once."""

    measures = ("gain", "excess_cost", "stable")

    def __init__(self, name: str) -> None:
        self.description, (self.fitting, self.law) = name, DESIGNS[name]
        # Only the built-in estimators of a recorded state take stacks of moments.
        self.is_vectorized = self.fitting.order is None and self.fitting.method in RECORDED_METHODS
        self.reads_outputs = "certify" not in self.law
        self.needs_states = name not in ("direct", "robust", "learned", "hinf")

    def on_outputs_alone(self) -> "Designed":
        """Return the method for data without states, where each repeat learns one on its own."""
        other = Designed(self.description)
        other.is_vectorized = False
        return other

    def footprint(self, source: Sampler, N: int) -> Footprint:
        steps = {"paper": source.T, "noisy_state": _MOST_STEPS}.get(self.description, 1)
        data = Footprint.of_windows(source, N, steps)
        return Footprint.total([data, search_footprint(self.description, source)])

    def __call__(self, data: Batch | Trajectories | Summary, weights: Weights) -> Any:
        wanted = LawOptions(*weights, **self.law)
        if isinstance(data, Batch):
            return self._for_batch(data, wanted)
        return self._for_one(data, wanted)

    def _for_one(self, data: Trajectories | Summary, wanted: LawOptions) -> Controller:
        view = SourceView(data, simulated=True)
        seen = view if self.reads_outputs or not view.p else view.without_outputs()
        return synthesise(seen, self.fitting, wanted)

    def _for_batch(self, batch: Batch, wanted: LawOptions) -> Controllers:
        """Design for the whole batch in a stack.

        The repeats that the stack leaves as NaN go singly, which gives an answer or the reason.
        """
        data, n, m = batch._data, batch.n, batch.m
        p = batch.p * self.reads_outputs

        def single(k: int) -> Controller:
            return self._for_one(data.compact(k), wanted)

        order, sensed = (n, p) if p else (0, n)
        shapes = (m, n), (n, sensed), (order, order), (order, sensed), (m, order), (m, sensed)
        if problem := self._stacked_problem(batch, wanted):
            law = problem.specification.law.regulator(problem).law()
            found = [law.K, law.filter_gain, *law.state_space(not p)]
        else:
            found = [np.full(shape, np.nan) for shape in shapes]
        stacks = [np.broadcast_to(one, (batch.repeats, *one.shape[-2:])).copy("K") for one in found]
        fits = {}
        for k, one in data.each(
            single, np.flatnonzero(~is_finite(*stacks)).tolist(), batch._reasons
        ):
            for stack, own in zip(
                stacks, (one.K, one.filter_gain, *one.state_space()), strict=True
            ):
                stack[k] = own
            fits[k] = one.fitted

        def fit() -> Model:
            A, B, C = (
                np.full((batch.repeats, *one), np.nan) for one in ((n, n), (n, m), (sensed, n))
            )
            if problem:
                estimate = problem.estimate
                assert isinstance(estimate, RecordedEstimate)
                A[:], B[:], C[:] = estimate.system.A, estimate.system.B, estimate.output_matrix()
            for k, own in fits.items():
                assert own is not None
                A[k], B[k], C[k] = own.A, own.B, own.C
            return Model(A, B, C if p else None)

        return Controllers(stacks[0], stacks[1], not p, stacks[2:], fit, single)

    def _stacked_problem(self, batch: Batch, wanted: LawOptions) -> DesignProblem | None:
        """Return None if no repeat can be fitted in a stack. Those that cannot hold NaN."""
        names = batch._data.source.names
        names = names if self.reads_outputs else names._replace(y=())
        view = StackedView(batch.N, batch.T, names, lambda steps: factor(steps))
        structure = Structure.of(self.fitting, view)
        sizes, lags = (view.m, view.n, view.p), structure.lags
        if (count := view.count(lags + 1)) < (needed := fewest_samples(*sizes, lags, True)):
            if batch._data.source.is_noisy:
                raise too_few_samples(*sizes, needed, count)
            return None

        def factor(steps: int) -> Array:
            gram = batch._gram(steps, self.reads_outputs, structure.method.whole_runs)
            if structure.looks_ahead or lags:  # their stacked projections need well-spread columns
                return safe_cholesky(gram)  # type: ignore[return-value]
            return batch._data.factor(steps, self.reads_outputs).copy("K")

        longest = view.pooled(structure.steps)
        is_usable = is_excited(view.pooled(lags + 1), lags) & ~np.isnan(longest.mean[:, 0])
        if structure.window > 1:
            is_usable &= ~shows_feedback(view, lags)
        if not is_usable.any():
            return None
        view.pooled(lags + 1).factor[~is_usable] = longest.factor[~is_usable] = np.nan
        estimate = RecordedEstimate(view, structure)
        fit = Fit(self.fitting, structure, view, [estimate])
        return DesignProblem(fit, Specification.of(wanted, structure, view))


BASELINES = ("least_squares", "regularised")

_WITH_WEIGHT = re.compile(r"regularised\(((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?)\)")


class Baseline:
    """Least squares and a Riccati equation, with a regulariser of this weight."""

    measures = ("gain", "excess_cost", "stable")
    is_vectorized, reads_outputs, needs_states = True, False, True

    def __init__(self, description: str, weight: float | None) -> None:
        """Keep the weight. None stands for one over the root of the number of transitions."""
        self.description, self.weight = description, weight

    @classmethod
    def named(cls, name: object) -> "Baseline | None":
        """Return the baseline of this name, such as "regularised(0.1)", or else None."""
        if not isinstance(name, str):
            return None
        if match := _WITH_WEIGHT.fullmatch(name):
            return cls(name, float(match[1]))
        return cls(name, 0.0 if name == BASELINES[0] else None) if name in BASELINES else None

    def footprint(self, source: Sampler, N: int) -> Footprint:
        return Footprint.of_windows(source, N, 1)

    def __call__(self, batch: Batch, weights: Weights) -> Controllers:
        n, m, k, samples = batch.n, batch.m, batch.n + batch.m, batch._samples
        too_few = (
            f"Least squares needs {k} transitions in which the states and inputs vary "
            f"independently; found {np.max(samples)} in all."
        )
        if np.max(samples) < k:
            raise SampleSizeError(too_few)
        F = batch.step_factor
        A, B = np.split(fitted_map(F, k).mT, [n], axis=-1)
        is_dependent = ~is_finite(A)
        if self.weight != 0:
            root = solve_upper(F[:, :k, :k], np.eye(k))
            weight = np.sqrt(samples) if self.weight is None else self.weight * samples
            penalty = np.reshape(weight, (-1, 1, 1)) * matmul(root, root.mT)
            weights = Weights.of(weights.joint() + penalty, n)
        K = riccati(A, B, *weights)[0]
        for place in np.flatnonzero(~is_finite(K)).tolist():
            reason = too_few if is_dependent[place] else NO_REGULATOR.format(FITTED)
            batch._reasons.setdefault(place, reason)
        matrices = np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), -K

        def single(place: int) -> Controller:
            return self._controller(batch, place, K[place], A[place], B[place])

        identity = np.broadcast_to(np.eye(n), A.shape)
        return Controllers(K, identity, True, matrices, lambda: Model(A, B, None), single)

    def _controller(self, batch: Batch, place: int, K: Array, A: Array, B: Array) -> Controller:
        """Return one repeat's answer as a plain metric gets it."""
        n, m, source, zeros = batch.n, batch.m, batch._data.source, np.zeros(batch.n)
        gram, errors = batch._data.gram(1, False)[place], batch.step_factor[place, -n:, -n:]
        samples, states = gram[0, 0], slice(1 + m, 1 + m + n)
        variances = gram.diagonal()[states] / samples - (gram[0, states] / samples) ** 2
        fitted = FittedPlant(
            A=A.copy(),
            B=B.copy(),
            C=np.eye(n),
            L=A.copy(),
            innovation_covariance=errors.T @ errors / max(samples - n - m, 1),
            drift=zeros,
            u_mean=np.zeros(m),
            y_mean=zeros,
            state_spread=np.sqrt(np.maximum(variances, 0)),
            dt=source.plant.dt,
            inputs=source.names.u,
            outputs=source.names.x,
        )
        fit = StateSpace(np.hstack([A, B]), np.eye(n), n).measuring_state()
        law = ControlLaw.of(K.copy(), fit, FITTED, measures_state=True)
        origin, names = (
            OperatingPoint(np.zeros(m), zeros, zeros),
            source.names._replace(y=source.names.x),
        )
        return Controller(
            Record(law, True, origin, self.description, source.plant.dt, names, None, fitted)
        )


class Autoregression:
    """Least squares on x(t+1) = A x(t) + w, which is all that it can do without inputs.

    "identify" and "direct" fit an intercept too, as they do with inputs.
    """

    NAMES = ("least_squares", "identify", "direct")
    measures = ("A_error",)
    is_vectorized, reads_outputs, needs_states = True, False, True

    def __init__(self, description: str) -> None:
        self.description = description

    def footprint(self, source: Sampler, N: int) -> Footprint:
        return Footprint.of_windows(source, N, 1)

    def __call__(self, batch: Batch, weights: Weights) -> tuple[Array, None]:
        F, n = batch.step_factor, batch.n
        F = F if self.description == "least_squares" else batch._data.factor(1, False)
        if (k := F.shape[-1] - n) > batch.N * batch.T:
            raise SampleSizeError(
                f"Least squares needs {k} transitions; found {batch.N * batch.T}."
            )
        A = fitted_map(F, k)[:, -n:].mT
        reason = "The states do not vary in every direction, so they do not determine A."
        batch._reasons = (
            dict.fromkeys(np.flatnonzero(~is_finite(A)).tolist(), reason) | batch._reasons
        )
        return A, None


class LearnedFilter:
    """The steady filter of the whole state, on a state that is learned from u and y."""

    description, measures = "filter", (FILTER_MEASURE,)
    is_vectorized, reads_outputs, needs_states = False, True, True

    def footprint(self, source: Sampler, N: int) -> Footprint:
        return Footprint.of_windows(source, N, 1)

    def __call__(self, data: Trajectories | Summary, weights: Weights) -> Filter:
        sensors = SourceView(without_states(data), simulated=True)
        observer, fits = fit_filter(sensors, Rows.of_runs(data), data.names.x)
        errors = np.array([fit.regression.std * fit.error for fit in fits])
        return Filter(FilterRecord(observer, data.dt, data.names, 1, errors, None))


def fitted_map(F: Array, k: int) -> Array:
    """Regress each factor's later columns on its first k. It is NaN where those are dependent."""
    found = solve_upper(F[:, :k, :k], F[:, :k, k:])
    found[~(independent_shares(F[:, :k, :k]).min(axis=1) >= RANK_TOLERANCE)] = np.nan
    return found
