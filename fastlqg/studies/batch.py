"""The errors of many repeats at once. Those that need a closer look are left as NaN."""

import contextlib

import numpy as np

from .._kernels.random import REPEAT_LANES
from .._support.blas import serial_blas
from .._support.limits import SLICE_WORK, stacked_width
from .._support.memory import keep_freed_pages
from .._support.types import Array, Mask
from ..controllers.law import ControlLaw
from ..direct.kalman import last_filter_request
from ..direct.lqr import gain_along, optimal_responses, response_request, with_initial_state
from ..direct.regression import EXCITATION_TOLERANCE, Request, by_cholesky
from ..errors import DataError
from ..fitting.refusals import feedback_lags
from ..fitting.stacked import StackedEvidence, stacked_structure
from ..fitting.structure import Structure
from ..laws.specification import Specification
from ..lti.linalg import spectral_norm
from ..model.loop import Feedback
from ..model.repeats import lanes_for
from ..model.stack import PlantStack
from ..synthesis.stacked import stacked_laws
from .baselines import Baseline
from .batch_data import BATCH_DOUBLES, BatchData
from .measures import FAILURES
from .methods import BuiltIn
from .models import MODEL_MEASURES
from .problem import CLOSED_LOOP_ERRORS, PAPER_ERRORS, Truth

_MOST_REPEATS = 8192
_SEARCH_WORK, _SEARCH_DOUBLES = 200_000, 1500  # of a robust design, for n^3 and for n^2
_GAME_WORK, _GAME_DOUBLES = 5000, 60  # likewise, of a search for a level
_SCREENED_DOUBLES = 1 << 15  # for each channel


class Plan:
    """Which of a study's errors can be measured in batches at one N, and how many at a time."""

    def __init__(self, exact: Truth, N: int, drawn: bool) -> None:
        self.exact, self.N, problem = exact, N, exact.problem
        data = BatchData(exact.source, N, np.empty(0, np.uint64))
        evidence = data.evidence()
        self.methods: dict[str, tuple[Structure, Specification]] = {}
        # Only rollouts give each lane a plant of its own.
        is_batched = not drawn or exact.source.rolls_in_batches
        self.baselines: dict[str, Baseline] = {}
        for name, method in problem.methods.items() if is_batched else ():
            if isinstance(method, Baseline):
                self.baselines[name] = method
            elif isinstance(method, BuiltIn):
                fitting, wanted = method.options(problem.weights)
                structure = stacked_structure(evidence, fitting)
                if structure and not (structure.method.whole_runs and exact.source.is_long(N)):
                    self.methods[name] = structure, Specification.of(wanted, structure, evidence)
        self.whole = any(structure.method.whole_runs for structure, _ in self.methods.values())
        self.requests: dict[str, Request] = {}
        if not drawn and not set(problem.errors) & set(CLOSED_LOOP_ERRORS):
            for name in set(problem.errors) & set(PAPER_ERRORS):
                with contextlib.suppress(DataError):
                    kind = response_request if name == "lqr_gain" else last_filter_request
                    self.requests["K" if name == "lqr_gain" else "L"] = kind(data)
        self.searches = any(specification.robust for _, specification in self.methods.values())
        self.plays = any(one.law in ("hinf", "certified") for _, one in self.methods.values())
        self.plays |= any(name.endswith("_excess_norm") for name in problem.errors)
        self.is_much_python = self.searches or problem.precision != "double"

    def __bool__(self) -> bool:
        return bool(self.methods or self.baselines or self.requests)

    def batch_size(self, threads: int) -> int:
        source, N, T = self.exact.source, self.N, self.exact.T
        m, n, p = source.setup.sizes(source.plant)
        lags = max((structure.lags for structure, _ in self.methods.values()), default=0)
        is_whole = self.whole or self.requests or not source.rolls_in_batches
        width = source.width if is_whole else stacked_width(lags + 1, m, n, p)
        rolled = N * source.simulator.work(width**2 // 2 * (1 if is_whole else T))
        loop = n * (2 if p else 1)
        work = rolled * (source.sampler == "rollout") + 10 * width**3
        work += self.plays * _GAME_WORK * max(loop, 4) ** 3
        work += self.searches * _SEARCH_WORK * max(loop, 4) ** 3
        doubles = 4 * width**2 + self.plays * _GAME_DOUBLES * (loop + m) ** 2
        doubles += self.searches * _SEARCH_DOUBLES * loop**2
        doubles += source.is_long(N) * min(N * T, _SCREENED_DOUBLES) * (m + n + p)
        doubles += 8 * (m + n + p) ** 2  # for plants that are drawn afresh
        side_by_side = threads * REPEAT_LANES // (REPEAT_LANES if is_whole else lanes_for(N))
        size = max(threads * SLICE_WORK // work // side_by_side, 1) * side_by_side
        return max(min(size, _MOST_REPEATS, BATCH_DOUBLES // doubles), 1)

    def measure(self, exact: Truth, seeds: np.ndarray) -> dict[str, Array]:
        data = BatchData(exact.source, self.N, seeds, self.whole)
        evidence, found = data.evidence(), dict[str, Array]()
        with np.errstate(all="ignore"), serial_blas():
            for name, method in self.methods.items():
                with contextlib.suppress(*FAILURES):
                    found |= self._of_design(exact, name, data, evidence, *method)
            for name, baseline in self.baselines.items():
                with contextlib.suppress(*FAILURES):
                    laws = baseline.stacked_laws(evidence, exact.problem.weights)
                    found |= _errors(exact, name, laws, True, np.zeros((), bool))
        with np.errstate(all="ignore"), contextlib.suppress(*FAILURES):
            found |= self._theorems(data) if self.requests else {}
        return found

    def _of_design(
        self,
        exact: Truth,
        name: str,
        data: BatchData,
        evidence: StackedEvidence,
        structure: Structure,
        specification: Specification,
    ) -> dict[str, Array]:
        left = data.may_be_cleaned(evidence) | ~self._is_excited(evidence)
        if left.all():
            return {}
        if specification.law == "certified" and evidence.p:
            evidence = evidence.without_outputs()
        laws = stacked_laws(evidence, structure, specification)
        return _errors(exact, name, laws, not evidence.p, left)

    def _is_excited(self, evidence: StackedEvidence) -> Mask:
        """Where `design` is sure not to take an input for the output of a controller alone."""
        setup, lags = self.exact.problem.setup, feedback_lags(evidence)
        count, width = evidence.count(lags + 1), stacked_width(lags + 1, *map(len, evidence.names))
        fresh = self.N * len(range(lags + -lags % setup.hold, evidence.T, setup.hold))
        is_open = setup.feedback is None and (setup.hold == 1 or not fresh)
        if lags < 1 or count < 2 * width or is_open:
            return np.ones((), bool)
        assert setup.Sigma_u is not None
        # What is left of the fresh draws once they are regressed on a whole window.
        excitation = np.sqrt(setup.Sigma_u.diagonal() * max(fresh - width, 0) / count)
        spread = evidence.pooled(1).spread()[:, : evidence.m]
        return np.all(excitation > 100 * EXCITATION_TOLERANCE * spread, axis=1)

    def _theorems(self, data: BatchData) -> dict[str, Array]:
        exact, found, products = self.exact, {}, data.products(list(self.requests.values()))
        for gain, request in self.requests.items():
            with serial_blas(len(request.regressors)):
                fit = by_cholesky(products, request)
                assert fit is not None
                if gain == "K":
                    responses = optimal_responses(
                        with_initial_state(fit.coefficients), exact.weights
                    )
                    found["lqr_gain"] = exact.gain_error(gain_along(*responses, None))
                    continue
                if "kalman_gain" in exact.problem.errors:
                    found["kalman_gain"] = exact.filter_error(fit.coefficients[:, 0])
                if "state_estimate" in exact.problem.errors:
                    found["state_estimate"] = exact.estimate_error(fit.coefficients[:, 0])
        return found


def _errors(
    exact: Truth, name: str, laws: ControlLaw, on_state: bool, left: Mask
) -> dict[str, Array]:
    left = left | np.isnan(laws.K[:, 0, 0] + laws.filter_gain[..., 0, 0])
    found = exact.verdicts(name, Feedback(*laws.state_space(on_state), on_state), laws.K)
    if exact.problem.methods[name].description != "hinf":  # whose model is not the fit
        fit = np.split(laws.state_prediction, [exact.plant.n], axis=-1)
        for kind, own, true in zip(
            MODEL_MEASURES, fit, (exact.plant.A, exact.plant.B), strict=False
        ):
            if f"{name}_{kind}" in exact.problem.errors and kind not in exact.problem.metrics:
                found[f"{name}_{kind}"] = spectral_norm(own - true)
    return {error: np.where(left, np.nan, values) for error, values in found.items()}


def plan_for(exact: Truth, N: int, drawn: bool) -> Plan:
    if N not in exact.plans:
        exact.plans[N] = Plan(exact, N, drawn)
    return exact.plans[N]


def measure_batch(exact: Truth, N: int, seeds: np.ndarray, plants: PlantStack | None) -> Array:
    """A row for each of the study's errors."""
    keep_freed_pages()
    found = plan_for(exact, N, plants is not None).measure(exact.of_plants(plants), seeds)
    left = np.full(len(seeds), np.nan)
    return np.array([found.get(name, left) for name in exact.problem.errors])
