"""Give each run its own offsets and noise level, by moving and scaling it to match the others.

A linear plant is the same about any point and at any scale. So least squares on the levelled log
is least squares with an intercept and a weight for each run, and every estimator can use it.
"""

from typing import NamedTuple

import numpy as np

from .._support.types import Array, Indices
from ..data.logs import Logs
from .arx import ArxModels, longest_past
from .channels import Measured, measured_channels
from .evidence import Evidence
from .outliers import can_regress, screened_lags
from .residuals import Residuals
from .short_runs import by_run, without_bias
from .structure import Structure
from .unlike_runs import may_differ, noise_differs, offsets_gain_more_than_chance

_SCREENED_WINDOWS, _SCREENED_SHARE = 1024, 100  # at least; and one in so many
_LONGEST_PAST = {True: 30, False: 8}  # for a learned state, and for a recorded one
_ROUNDS = 3  # each leaves a tenth or less of the last one's error
# Past so many runs, and so many for each sample of one, the intercepts' bias rivals chance.
_FEWEST_UNBIASED, _MANY_RUNS = 8, 0.1
_PRIOR_ERRORS = 6  # of the usual size, added to each run's so that a short one cannot dominate
_QUIETEST = 1e-4  # variance, over the mean


class Levels(NamedTuple):
    """Of each run. Its rows become centre + weight (row - level)."""

    levels: Array
    weights: Array
    centre: Array
    offsets: bool  # whether the levels differ

    def applied(self, table: Array, runs: Indices) -> Array:
        return self.centre + self.weights[runs, None] * (table - self.levels[runs])

    def undone(self, table: Array, runs: Indices) -> Array:
        return self.levels[runs] + (table - self.centre) / self.weights[runs, None]


def levelled(evidence: Evidence, structure: Structure) -> tuple[Evidence, Levels | None]:
    """The evidence itself, if its runs are alike."""
    samples, lags = evidence.samples, screened_lags(evidence, structure)
    if samples is None or evidence.simulated or len(samples.reader.run_lengths) < 2:
        return evidence, None
    count = max(_SCREENED_WINDOWS, evidence.transitions // _SCREENED_SHARE)
    if not can_regress(evidence, lags) or (sample := samples.placed(lags, count)) is None:
        return evidence, None
    offsets, noise = may_differ(evidence.pooled(lags), sample)
    # In a short run, a slow state that was not recorded would pass for an offset.
    offsets &= evidence.has_long_runs or not (structure.learned or structure.lags)
    if not (offsets or noise) or (logs := samples.logs()) is None:
        return evidence, None
    log = _Log(evidence, logs, structure)
    found = (offsets and log.levelled(offsets=True)) or (noise and log.levelled(offsets=False))
    return found or (evidence, None)


class _Log:
    def __init__(self, evidence: Evidence, logs: Logs, structure: Structure) -> None:
        self.evidence, self.logs, self.table = evidence, logs, logs.table()
        self.runs, self.count = logs.record_numbers(), len(logs.record_lengths)
        self.steps = max(longest_past(evidence, _LONGEST_PAST[structure.learned]), 1)
        self.is_exact = not (structure.learned or structure.lags)

    def _of(self, table: Array) -> Evidence:
        return self.evidence.of_logs(self.logs.with_table(table))

    def levelled(self, *, offsets: bool) -> tuple[Evidence, Levels] | None:
        """By turns, a regression on the levelled log, and the levels that its errors ask for."""
        centre, lengths = np.nanmean(self.table, axis=0), self.logs.record_lengths
        own = by_run(self.table, self.runs, self.count)
        levels = Levels(own if offsets else 0 * own + centre, np.ones(self.count), centre, offsets)
        steps = 1 if self.is_exact and not self.evidence.has_long_runs else self.steps
        evidence, weighs = self._of(table := levels.applied(self.table, self.runs)), False
        if evidence.pooled(1).constant().any():  # a channel differs only between the runs
            return None
        for _ in range(_ROUNDS):
            measured = measured_channels(evidence.pooled(1))
            models = ArxModels(evidence.pooled(steps), measured.channels)
            residuals = Residuals(
                self.logs.with_table(table), models, measured.channels, models.lags
            )
            levels, weighs = self._corrected(levels, residuals, measured, weighs)
            evidence = self._of(table := levels.applied(self.table, self.runs))
        if not offsets:
            return (evidence, levels) if weighs else None
        is_many = self.count > max(_MANY_RUNS * np.median(lengths), _FEWEST_UNBIASED)
        if unbiased := bool(is_many and self.is_exact and evidence.m):
            evidence = self._of(without_bias(table, lengths, evidence.m))
        helps = self._offsets_help(evidence, levels, models.lags, unbiased)
        return (evidence, levels) if helps else None

    def _corrected(
        self, levels: Levels, residuals: Residuals, measured: Measured, weighs: bool
    ) -> tuple[Levels, bool]:
        """With no mean left in the errors and, once that is asked for, one size."""
        errors, valid, weights = residuals.errors, residuals.valid, levels.weights
        counts = np.bincount(self.runs, valid, self.count)
        means = by_run(errors[valid], self.runs[valid], self.count)
        if not levels.offsets:
            means = np.outer(weights, (counts * weights) @ means / (counts @ weights**2))
        inputs, sensed = np.hsplit(
            means @ np.linalg.pinv(residuals.signature.sum(axis=0), 1e-9).T, [measured.m]
        )
        moves = np.hstack([inputs * measured.u_spread, sensed @ measured.mixing.T])
        levels = levels._replace(levels=levels.levels + moves / weights[:, None])
        squares = np.sum((errors - means[self.runs]) ** 2, axis=1) / weights[self.runs] ** 2
        if not (weighs or noise_differs(squares[valid], self.runs[valid])):
            return levels, False
        noise = by_run(squares[valid, None], self.runs[valid], self.count)[:, 0]
        usual = np.median(squares[valid])
        prior = _PRIOR_ERRORS / errors.shape[1] * (counts < 10 * _PRIOR_ERRORS)
        noise = (counts * noise + prior * usual) / (counts + prior)
        weights = (noise + _QUIETEST * noise.mean()) ** -0.5
        # The signals keep their spread, and so "auto" weights keep their meaning.
        energy = np.bincount(self.runs, np.sum(residuals.signals**2, axis=1)) / levels.weights**2
        return levels._replace(
            weights=weights * np.sqrt(energy.sum() / (energy @ weights**2))
        ), True

    def _offsets_help(self, apart: Evidence, levels: Levels, lags: int, unbiased: bool) -> bool:
        """More than chance lets them, and more than a longer past would."""
        mean = np.average(levels.levels, 0, self.logs.record_lengths * levels.weights**2)
        together = self._of(
            levels._replace(levels=0 * levels.levels + mean).applied(self.table, self.runs)
        )
        channels = measured_channels(apart.pooled(1)).channels
        own, shared, longer = (
            ArxModels(one.pooled(steps), channels)
            for one, steps in ((apart, lags), (together, lags), (together, self.steps))
        )
        q, samples = own.q, own.samples
        sizes = [
            np.linalg.slogdet(models.with_lags(past).covariance)[1]
            for models, past in ((own, lags), (shared, lags), (longer, longer.lags))
        ]
        fitted = 0.0 if unbiased else -q * np.log(max(1 - self.count / samples, 1e-9))
        return bool(
            offsets_gain_more_than_chance(samples * (sizes[1] - sizes[0]), self.count, q, unbiased)
            and (self.evidence.has_long_runs or sizes[0] + fitted < sizes[2])
        )
