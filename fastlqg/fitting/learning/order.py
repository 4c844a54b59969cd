"""Fit the orders that the data might have, and weigh its support for each."""

import math

import numpy as np

from ...errors import DataError
from ..arx import ArxModels
from .likelihood import Likelihood, Score
from .refine import Refined, best_start, refine
from .subspace import Subspace

_PATIENCE = 2  # orders past the best, since a pair of poles helps only together
_SPARE_WORK = 2e10  # multiply-adds, past which no further starts are tried
_MOST_WORK = 1e11  # and past which an order that does not help ends the search
_LEAST_SUPPORT = 1e-3  # of an order that takes part in the choice


class Search:
    """The best predictor found so far of each order."""

    def __init__(self, models: ArxModels, likelihood: Likelihood, least: int, most: int) -> None:
        self.likelihood = likelihood
        # The past that predicts best is often too short to show weak or slow states.
        short = max(models.lags, -(-least // models.q) + 1)
        pasts = {min(lags, models.longest - 1) for lags in (short, 2 * short + 2, 6 * short + 20)}
        self.subspaces = [Subspace(models, lags, most) for lags in sorted(pasts)]
        self.most = self.subspaces[-1].most
        self.clear = max(one.clear for one in self.subspaces)
        self.fits: dict[int, Refined] = {}
        self._starts: dict[int, Score | None] = {}

    def criterion(self, fit: Score | Refined | None, price: float) -> float:
        """The deviance, plus a price for each unknown that rises as they near the data's size."""
        if fit is None:
            return math.inf
        predictor, likelihood = fit.predictor, self.likelihood
        unknowns = predictor.unknowns + likelihood.start_unknowns(predictor.order)
        values = likelihood.samples * len(predictor.output)
        return fit.deviance + price * unknowns * values / max(values - unknowns - 1, 1)

    def best(self, price: float) -> int:
        return min(self.fits, key=lambda order: self.criterion(self.fits[order], price), default=1)

    def start(self, order: int) -> Score | None:
        if order not in self._starts:
            predictors = [one.predictor(order) for one in self.subspaces if order <= one.most]
            self._starts[order] = best_start(self.likelihood, predictors)
        return self._starts[order]

    def _refine(self, start: Score | None) -> Refined | None:
        if start is None or (found := refine(self.likelihood, start)) is None:
            return None
        known = self.fits.get(found.predictor.order)
        if known is None or found.deviance < known.deviance:
            self.fits[found.predictor.order] = found
        return found

    def fit(self, order: int) -> None:
        if order not in self.fits:
            self._refine(self.start(order))

    def descend(self, fit: Refined | None, lowest: int) -> None:
        """Drop one state at a time. This finds minima that a start at the order itself misses."""
        while fit is not None and fit.predictor.order > lowest:
            fit = self._refine(best_start(self.likelihood, [fit.truncated()]))

    def start_again(self, order: int) -> None:
        """From above, and from each length of the past in turn, for as long as that is cheap."""
        for subspace in reversed(self.subspaces):
            top = min(order + _PATIENCE, subspace.most)
            if top >= order and self.likelihood.work < _SPARE_WORK:
                start = best_start(self.likelihood, [subspace.predictor(top)])
                self.descend(self._refine(start), order)


def fit_order(models: ArxModels, likelihood: Likelihood, order: int) -> Refined:
    search = Search(models, likelihood, order, order + _PATIENCE)
    search.fit(order)
    if not _is_settled(search, order, models):
        search.start_again(order)
    if order not in search.fits:
        raise _no_fit()
    return search.fits[order]


def _is_settled(search: Search, order: int, models: ArxModels) -> bool:
    """Whether every state is clear, and the fit predicts as well as the regression on the past."""
    fit, likelihood = search.fits.get(order), search.likelihood
    if fit is None or order > search.clear:
        return False
    limit = models.with_lags(models.lags).covariance
    excess = np.linalg.slogdet(np.linalg.solve(limit, fit.predictor.covariance))[1]
    # The two are measured on samples that differ by the first few of each run.
    differing = abs(likelihood.samples - models.samples) + models.lags
    return bool(excess * likelihood.samples < 3 * math.sqrt(2 * models.q * differing))


def plausible_orders(
    models: ArxModels, likelihood: Likelihood, most: int
) -> list[tuple[Refined, float]]:
    search = Search(models, likelihood, 1, most)
    prices = _prices(likelihood.samples)
    search.fit(_first_guess(search, prices[1]))
    _surround(search, prices[1])
    # In a long log a weak mode would show, and further starts are dear.
    best = search.best(prices[1])
    if likelihood.scout is None or not _is_settled(search, best, models):
        search.start_again(best)
        _surround(search, prices[1])
    if not search.fits:
        raise _no_fit()
    return [(search.fits[k], share) for k, share in _support(search, prices).items()]


def _surround(search: Search, price: float) -> None:
    """Fit further orders until the best lies well within those that were tried."""
    order = max(search.fits, default=0)
    while order < min(search.most, search.best(price) + _PATIENCE):
        if search.likelihood.work > _MOST_WORK and order > search.best(price):
            break
        order += 1
        search.fit(order)
    order = min(search.fits, default=1)
    while order > max(1, search.best(price) - _PATIENCE):
        if search.criterion(search.fits.get(order), price) > _hopeless(search, price):
            break
        if search.likelihood.work > _MOST_WORK and order < search.best(price):
            break
        order -= 1
        search.descend(search.fits.get(order + 1), order)
        search.fit(order)


def _hopeless(search: Search, price: float) -> float:
    """Past this criterion, dropping further states cannot win back what has been lost."""
    best = search.fits.get(search.best(price))
    return search.criterion(best, price) + (price * best.predictor.unknowns if best else 0.0)


def _prices(samples: float) -> tuple[float, float]:
    """Of one unknown: Akaike's, which adds states, and Hannan and Quinn's, which drops some."""
    return 2.0, max(2.0, 2 * math.log(math.log(samples)))


def _first_guess(search: Search, price: float) -> int:
    """The best order before refinement. A delay shows no gain until all its states are there."""
    best = 1
    for order in range(2, search.most + 1):
        if order > max(best, search.clear) + 2 * _PATIENCE:
            break
        best = min(best, order, key=lambda k: search.criterion(search.start(k), price))
    return best


def _support(search: Search, prices: tuple[float, ...]) -> dict[int, float]:
    """The mean of the criteria's weights, since each errs its own way. The best order is first."""
    orders = sorted(search.fits)
    scores = np.array(
        [[search.criterion(search.fits[k], price) for k in orders] for price in prices]
    )
    weights = np.exp((scores.min(axis=1, keepdims=True) - scores) / 2)
    shares = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
    kept = [k for k in np.argsort(-shares) if shares[k] >= _LEAST_SUPPORT]
    return {orders[k]: float(shares[k] / shares[kept].sum()) for k in kept}


def _no_fit() -> DataError:
    return DataError(
        "No stable predictor of the outputs could be fitted. The plant may be far from linear, or "
        "have grown until round-off hides the inputs."
    )
