"""The best predictor found so far of each order, and the ways to find better ones."""

import functools
import math

import numpy as np

from ..._support.types import Array
from ..arx import ArxModels
from ..predictor import Predictor
from .dead_time import DeadTimes, retimed
from .likelihood import Likelihood, Score
from .refine import Refined, best_start, criterion, prices, refine, refined_from
from .subspace import Subspace

PATIENCE = 2
"""Orders past the best, since a pair of poles helps only together."""

_SPARE_WORK = 2e10  # multiply-adds, past which no further starts are tried
_TIME_SCALES = 3  # of a state that is added, one of which is near enough


class Search:
    """`models` are of the log as the likelihood's form has it, less `D` u if it has feedthrough."""

    def __init__(
        self,
        models: ArxModels,
        likelihood: Likelihood,
        orders: range,
        dead_times: DeadTimes,
        D: Array | None = None,
    ) -> None:
        self.models, self.likelihood, self._D = models, likelihood, D
        _, self.latest, self.from_rest = dead_times
        self.price = prices(likelihood.samples)[1]
        # The past that predicts best is often too short to show weak or slow states.
        short = max(models.lags, -(-orders.start // models.q) + 1)
        pasts = {min(lags, models.longest - 1) for lags in (short, 2 * short + 2, 6 * short + 20)}
        self.subspaces = [Subspace(models, lags, orders[-1]) for lags in sorted(pasts)]
        self.most = self.subspaces[-1].most
        self.clear = max(one.clear for one in self.subspaces)
        self.fits: dict[int, Refined] = {}
        self.start = functools.cache(self._start)

    def criterion(self, order: int) -> float:
        return criterion(self.fits.get(order), self.price)

    def best(self) -> int:
        return min(self.fits, key=self.criterion, default=1)

    def _reduced(self, subspace: Subspace, order: int) -> Predictor:
        found = subspace.predictor(order)
        return found if self._D is None else found.with_feedthrough(self._D)

    def _start(self, order: int) -> Score | None:
        predictors = [self._reduced(one, order) for one in self.subspaces if order <= one.most]
        return best_start(self.likelihood, predictors)

    def _keep(self, found: Refined | None) -> Refined | None:
        if found is not None and criterion(found, self.price) < self.criterion(found.order):
            self.fits[found.order] = found
        return found

    def _refine(self, start: Score | None) -> Refined | None:
        return None if start is None else self._keep(refine(self.likelihood, start))

    def fit(self, order: int) -> None:
        if order not in self.fits:
            self._refine(self.start(order))

    def finished(self, order: int) -> Refined:
        self._keep(refined_from(self.likelihood, self.fits[order].form, self.fits[order].predictor))
        return self.fits[order]

    def retime(self, order: int) -> None:
        """From its own dead times, and from those of the order below."""
        if not (self.latest.any() and order in self.fits):
            return
        if (lower := self.fits.get(order - 1)) and lower.form != self.fits[order].form:
            self._keep(refined_from(self.likelihood, lower.form, self.fits[order].predictor))
        self._keep(retimed(self.likelihood, self.fits[order], self.latest, self.price))

    def ascend(self, order: int) -> None:
        """Add states to the best fit below, where the regression on the past misleads."""
        likelihood, lower = self.likelihood, [self.fits[k] for k in self.fits if k < order]
        fit = min(lower, key=lambda fit: fit.deviance, default=None)
        times = np.geomspace(1, likelihood.rows / 10, _TIME_SCALES)
        for time in times if likelihood.work < _SPARE_WORK else times[1:2]:
            predictor = fit.predictor if fit else self._without_states()
            while predictor.order < order:
                predictor = predictor.grown(1 - 1 / (time + order - 1 - predictor.order))
            self._keep(refined_from(likelihood, fit.form if fit else likelihood.form, predictor))

    def _without_states(self) -> Predictor:
        m, q = self.models.m, self.models.q
        none = Predictor(np.zeros((0, m + q + 1)), np.zeros((q, 1)), np.eye(q))
        return none if self._D is None else none.with_feedthrough(self._D)

    def descend(self, fit: Refined | None, lowest: int) -> None:
        """Drop one state at a time. This finds minima that a start at the order itself misses."""
        while fit is not None and fit.order > lowest:
            fit = self._keep(refined_from(self.likelihood, fit.form, fit.truncated()))

    def start_again(self, order: int) -> None:
        """From above, and from each length of the past in turn, for as long as that is cheap."""
        for subspace in reversed(self.subspaces):
            top = min(order + PATIENCE, subspace.most)
            if top >= order and self.likelihood.work < _SPARE_WORK:
                start = best_start(self.likelihood, [self._reduced(subspace, top)])
                self.descend(self._refine(start), order)

    def is_settled(self, order: int) -> bool:
        """Whether every state is clear, and the fit predicts as well as the regression does."""
        fit, likelihood, models = self.fits.get(order), self.likelihood, self.models
        if fit is None or order > self.clear:
            return False
        limit = models.with_lags(models.lags).covariance
        excess = np.linalg.slogdet(np.linalg.solve(limit, fit.predictor.covariance))[1]
        # The two are measured on samples that differ by the first few of each run.
        differing = abs(likelihood.samples - models.samples) + models.lags
        return bool(excess * likelihood.samples < 3 * math.sqrt(2 * models.q * differing))
