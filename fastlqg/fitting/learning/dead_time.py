"""Find each input's dead time, as one unknown however long it is."""

from typing import NamedTuple

import numpy as np

from ..._kernels.predictor import Channels
from ..._support.types import Array, Indices
from ...direct.dependence import chi_square
from ...lti.linalg import column_norms, nonzero
from ..arx import FALSE_EFFECT, ArxModels, longest_past
from ..evidence import Evidence
from ..timing import is_step_test, lined_up
from .likelihood import Likelihood, Trace
from .refine import Refined, criterion, refined_from

_LONGEST_SHARE = 0.4  # of a run, which must still show the response
_SHORT_PAST = 8  # samples; it need only whiten the measurements


class DeadTimes(NamedTuple):
    """Of each input."""

    guess: Indices
    latest: Indices
    from_rest: bool = False

    @property
    def skipped(self) -> int:
        return 0 if self.from_rest else int(np.max([self.guess, self.latest], initial=0))


def rough_dead_times(evidence: Evidence, models: ArxModels, likelihood: Likelihood) -> DeadTimes:
    """None is longer than it takes an input to show. A step test shows too little to say."""
    m, longest = models.m, int(_LONGEST_SHARE * np.diff(likelihood.given.first_sample).max())
    if is_step_test(evidence):
        return DeadTimes(np.zeros(m, np.int64), np.full(m, longest), from_rest=True)
    first = models.with_lags(models.lags).first_effects(m)
    if None in first:
        regression = models.with_lags(min(models.lags, _SHORT_PAST)).as_predictor(m)
        at = likelihood.filtered(regression, None, refit=True)
        assert at is not None
        peaks = _distant_effects(likelihood.trace(at), longest)
        shifts = np.maximum(peaks - models.longest // 2, 0) * [lag is None for lag in first]
        moved = regressions(evidence, tuple(shifts.tolist()), likelihood.channels, models.longest)
        later = zip(moved.with_lags(moved.lags).first_effects(m), shifts, strict=True)
        first = [None if lag is None else lag + shift for lag, shift in later]
    delays = np.minimum([lag or 0 for lag in first], longest)
    return DeadTimes(delays, delays)


def regressions(
    evidence: Evidence, delays: tuple[int, ...], channels: Channels, most: int
) -> ArxModels:
    """With the inputs delayed, on windows of at most so many steps."""
    moved = lined_up(evidence, delays if any(delays) else ())
    return ArxModels(moved.pooled(min(most, max(longest_past(moved), 2) + 1)), channels)


def retimed(likelihood: Likelihood, fit: Refined, latest: Indices, price: float) -> Refined:
    """With the best delays near its own, by steps that double while they help and then halve."""
    tried = {fit.form}
    for k in np.flatnonzero(latest):
        delays, longest = np.array(fit.form.delays or [0] * len(latest)), latest[k]
        step, growing = 1 + (delays[k] or longest // 2) // 8, True
        while step:
            for move in (step, -step):
                trial = delays.copy()
                trial[k] = np.clip(trial[k] + move, 0, longest)
                if (form := fit.form.with_delays(trial)) in tried:
                    continue
                tried.add(form)
                found = refined_from(likelihood, form, fit.predictor)
                if found is not None and criterion(found, price) < criterion(fit, price):
                    fit, delays, step = found, trial, step * (1 + growing)
                    break
            else:
                step, growing = step // 2, False
    return fit


def _distant_effects(trace: Trace, longest: int) -> Indices:
    """For each input, the lag at which its changes best match the errors; 0 if none clearly do."""
    changes = np.diff(trace.inputs, axis=0, prepend=trace.inputs[:1])
    errors = np.diff(trace.errors, axis=0, prepend=trace.errors[:1])
    found, size, q = [], len(errors) + longest, errors.shape[1]
    spectrum = np.fft.rfft(errors / nonzero(column_norms(errors)), size, axis=0)
    for change in changes.T:
        products = spectrum * np.fft.rfft(change, size).conj()[:, None]
        matches: Array = np.sum(np.fft.irfft(products, size, axis=0)[1:longest] ** 2, axis=1)
        clear = matches.max() * q > chi_square(q, FALSE_EFFECT / longest) * matches.mean()
        found.append(int(matches.argmax()) * clear)
    return np.array(found)
