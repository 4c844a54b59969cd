"""Fit the orders that the data might have, and weigh its support for each.

Where a few states explain the data, the likelihood says how many. On a plant that is not quite
linear every further state is likelier, and the held-out prediction decides.
"""

import math
from collections.abc import Iterable

import numpy as np

from ...errors import DataError
from .ahead import held_out_error
from .refine import Refined, criterion, prices
from .search import PATIENCE, Search

_FEW_STATES = 10  # up to which the likelihood is believed, if it stops of itself
_MOST_WORK = 1e11  # multiply-adds, past which an order that does not help ends the search
_LEAST_SUPPORT = 1e-3  # of an order that takes part in the choice
_AS_WELL = 1.1  # times the least held-out error
_STALLED = 4  # further states, within which the prediction must improve

Plausible = list[tuple[Refined, float | None]]
"""Each with its support, the likeliest first. An order that was given has none."""


def given_order(search: Search, order: int) -> Plausible:
    search.fit(order)
    if not search.is_settled(order):
        search.start_again(order)
    if search.from_rest:
        _climb(search, order)
    search.retime(order)
    if order not in search.fits:
        raise _no_fit()
    return [(search.fits[order], None)]


def plausible_orders(search: Search) -> Plausible:
    has_runs = search.likelihood.given.level.all()  # a summary has nothing to hold out
    most = _FEW_STATES + PATIENCE if has_runs else search.most
    guess = _first_guess(search, min(most, search.most))
    if not has_runs or (guess <= _FEW_STATES and not search.from_rest):
        _by_likelihood(search, guess, min(most, search.most))
    if has_runs and not (search.fits and search.best() <= _FEW_STATES):
        search.likelihood.rough = not search.from_rest
        order = _climb(search, search.most)
        search.likelihood.rough = False
        settled = search.from_rest and search.best() <= max(search.fits, default=0) - PATIENCE
        if order in search.fits and not settled:
            return [(search.finished(order), 1.0)]
    if not search.fits:
        raise _no_fit()
    return supported(search.fits.values(), search.likelihood.samples)


def _first_guess(search: Search, most: int) -> int:
    """The best order before refinement. A late sensor shows no gain until its states are there."""
    best = 1
    for order in range(2, most + 1):
        if order > max(best, search.clear) + 2 * PATIENCE:
            break
        best = min(best, order, key=lambda k: criterion(search.start(k), search.price))
    return best


def _by_likelihood(search: Search, guess: int, most: int) -> None:
    search.fit(guess)
    _surround(search, most)
    # In a long log a weak mode would show, and further starts are dear.
    if search.likelihood.scout is None or not search.is_settled(search.best()):
        search.start_again(search.best())
        _surround(search, most)
    for order in range(max(search.best() - PATIENCE, 1), search.best() + 2):
        search.retime(order)


def _surround(search: Search, most: int) -> None:
    """Fit further orders until the best lies well within those that were tried."""
    order = max(search.fits, default=0)
    while order < min(most, search.best() + PATIENCE):
        if search.likelihood.work > _MOST_WORK and order > search.best():
            break
        order += 1
        search.fit(order)
    order = min(search.fits, default=1)
    while order > max(1, search.best() - PATIENCE):
        if search.criterion(order) > _hopeless(search):
            break
        if search.likelihood.work > _MOST_WORK and order < search.best():
            break
        order -= 1
        search.descend(search.fits.get(order + 1), order)
        search.fit(order)


def _hopeless(search: Search) -> float:
    """Past this criterion, dropping further states cannot win back what has been lost."""
    best = search.fits.get(search.best())
    return search.criterion(search.best()) + (search.price * best.predictor.unknowns if best else 0)


def _climb(search: Search, most: int) -> int:
    """Until more states stop helping; the fewest that predict about as well as any."""
    errors: dict[int, float] = {}
    order = 0

    def fewest() -> int:
        least = min(errors.values(), default=math.inf)
        return min((k for k in errors if errors[k] <= _AS_WELL * least), default=1)

    while order < min(most, fewest() + _STALLED):
        order = min(order + 1 + order // 8, most)
        lower = min((search.criterion(k) for k in search.fits if k < order), default=math.inf)
        search.fit(order)
        if order <= PATIENCE or (order <= _FEW_STATES and not search.criterion(order) < lower):
            search.ascend(order)
        if search.criterion(order) < lower:
            search.retime(order)
            errors[order] = held_out_error(search.likelihood, search.fits[order])
    return fewest()


def supported(fits: Iterable[Refined], samples: float) -> Plausible:
    """By the mean of the criteria's weights, since each errs its own way."""
    fits = sorted(fits, key=lambda fit: fit.order)
    scores = np.array([[criterion(fit, price) for fit in fits] for price in prices(samples)])
    weights = np.exp((scores.min(axis=1, keepdims=True) - scores) / 2)
    shares = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
    kept = [k for k in np.argsort(-shares) if shares[k] >= _LEAST_SUPPORT]
    return [(fits[k], float(shares[k] / shares[kept].sum())) for k in kept]


def _no_fit() -> DataError:
    return DataError(
        "No stable predictor of the outputs could be fitted. The plant may be far from linear, or "
        "have grown until round-off hides the inputs."
    )
