"""Find the rows at which a load steps. As noise, a few steps would swamp all the rest."""

import functools
from itertools import pairwise

import numpy as np

from ..._support.types import Array
from ...direct.dependence import chi_square
from .likelihood import Filtered, Likelihood, Trace
from .refine import Refined, best_start, criterion, prices, refined_from, trace_of

_MOST_JUMPS, _ROUNDS = 30, 5  # more are as well fitted by a random walk
_MOVES_PER_JUMP = 10  # of the inputs; with fewer, jumps could stand in for the plant's answers
_FALSE_JUMP = 1e-3  # in a whole log
_RIVAL_SHARE = 0.2  # of the largest gain, since a large jump hides the true size of the noise
_APART = 20  # rows between jumps that are taken in one round
_ANSWER = 6  # rows
_MOVES = (8, 4, 2, 1)  # in rows


def with_jumps(likelihood: Likelihood, fit: Refined) -> Refined:
    if all(mode.size > 1 for mode in fit.form.modes):
        return fit
    price, clear = (
        prices(likelihood.samples)[1],
        chi_square(fit.predictor.order, _FALSE_JUMP / likelihood.rows),
    )
    for _ in range(_ROUNDS):
        trace = trace_of(likelihood, fit)
        moved = np.abs(np.diff(trace.inputs, axis=0, prepend=trace.inputs[:1])).sum(axis=1) > 0
        room = min(_MOST_JUMPS, moved.sum() // _MOVES_PER_JUMP)
        gains, rows = _restart_gains(fit.quadratic.at, trace), list(fit.form.jumps)
        # What follows a rare move of an input is more likely the plant's own answer to it.
        answering = np.convolve(moved, np.ones(_ANSWER + 2))[2 : 2 + len(moved)] > 0
        gains[answering & (answering.mean() < 0.8)] = 0.0
        least = max(clear, _RIVAL_SHARE * gains.max())
        while len(rows) < room and gains[k := int(gains.argmax())] > least:
            rows.append(int(trace.rows[k]))
            gains[max(k - _APART, 0) : k + _APART] = 0.0
        if (form := fit.form._replace(jumps=tuple(sorted(set(rows))))) == fit.form:
            break
        found = refined_from(likelihood, form, fit.predictor)
        if found is None or criterion(found, price) > criterion(fit, price):
            break
        fit = placed(likelihood, found)
    return fit


def placed(likelihood: Likelihood, fit: Refined) -> Refined:
    """With each jump moved to its best row nearby, or dropped. A rough fit blurs their times."""
    price, jumps = prices(likelihood.samples)[1], set(fit.form.jumps)

    @functools.cache
    def cost(rows: frozenset[int]) -> float:
        held = likelihood.under(fit.form._replace(jumps=tuple(sorted(rows))))
        return criterion(best_start(held, [fit.predictor]), price)

    for row in fit.form.jumps:
        others = frozenset(jumps - {row})
        for step in _MOVES:
            row = min((row, row - step, row + step), key=lambda at: cost(others | {at}))
        jumps = set(others if cost(others) <= cost(others | {row}) else others | {row})
    if (form := fit.form._replace(jumps=tuple(sorted(jumps)))) == fit.form:
        return fit
    return refined_from(likelihood, form, fit.predictor) or fit


def _restart_gains(at: Filtered, trace: Trace) -> Array:
    """The fall in the misfit if the state were free at each sample; 0 but at its local peaks."""
    driven = at.form.driven(at.predictor.order)
    response, gains = at.recursion.response[:, :, driven], np.zeros(len(trace.errors))
    values, vectors = np.linalg.eigh(at.seen.gramians[-1][np.ix_(driven, driven)])
    response = response @ (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])))
    for start, stop in pairwise(trace.first):
        size = 1 << int(2 * (stop - start)).bit_length()
        errors = np.fft.rfft(trace.errors[start:stop], size, axis=0)
        weights = np.fft.rfft(response[: stop - start], size, axis=0).conj()
        pulls = np.fft.irfft(np.einsum("fo,foi->fi", errors, weights), size, axis=0)
        gains[start + 2 : stop - 2] = np.sum(pulls**2, axis=1)[: stop - start][2:-2]
    padded = np.pad(gains, 1)
    return gains * (gains >= np.maximum(padded[:-2], padded[2:]))
