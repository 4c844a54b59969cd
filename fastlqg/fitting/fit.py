"""Data to its plausible plants: read it, leave out wild samples, and run an estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.once import once
from .._support.progress import stage
from ..lti.system import StateSpace
from .derived import with_noise_on_derived
from .estimate import Estimate
from .evidence import Evidence
from .learned import fit_learned
from .outliers import Cleaned, screened_lags, without_wild_samples
from .reads import read_ahead
from .recorded import fit_recorded
from .rich import RichFit, rich_fit
from .structure import FitOptions, Structure

ESTIMATORS: dict[str, Callable[[Evidence, Structure], list[Estimate]]] = {
    "recorded": fit_recorded,
    "learned": fit_learned,
}


@dataclasses.dataclass(eq=False)
class Fit:
    options: FitOptions
    structure: Structure
    cleaned: Cleaned
    estimates: list[Estimate]  # the likeliest first

    @classmethod
    def of(cls, evidence: Evidence, options: FitOptions, *, drawn: bool, checked: bool) -> "Fit":
        """The last two only say what to read ahead."""
        structure = Structure.of(options, evidence)
        read_ahead(evidence, structure, drawn=drawn, checked=checked)
        cleaned = without_wild_samples(evidence, structure)
        if cleaned.wild is not None:
            structure = Structure.of(options, cleaned.evidence)
        if structure.learned:
            steps = screened_lags(cleaned.evidence, structure)
            cleaned = cleaned._replace(evidence=with_noise_on_derived(cleaned.evidence, steps))
        with stage("fitting the plant"):
            estimates = ESTIMATORS[structure.estimator](cleaned.evidence, structure)
        return cls(options, structure, cleaned, estimates)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what `once` has kept on it."""
        return Fit, (self.options, self.structure, self.cleaned, self.estimates)

    @property
    def evidence(self) -> Evidence:
        return self.cleaned.evidence

    @property
    def rich(self) -> RichFit:
        best = self.estimates[0]
        return rich_fit(best.evidence, self.structure.learned, best.timing, best.lasting)

    def delays(self, estimate: Estimate) -> tuple[int | None, ...]:
        """The fitted dead times if they were sought, and else how long each input takes to show."""
        shown, fitted = self.rich.delays, estimate.timing.delays or (0,) * self.evidence.m
        if not (self.structure.learned and self.evidence.samples and self.evidence.has_long_runs):
            return shown
        return tuple(
            None if lag is None else delay for lag, delay in zip(shown, fitted, strict=True)
        )

    def notes(self, estimate: Estimate) -> tuple[str, ...]:
        return (*self.cleaned.recorded.notes, *estimate.notes)

    def plausible(self, steady: bool) -> list[Estimate]:
        return [one.steady if steady else one for one in self.estimates]

    @once
    def draws(self, count: int, seed: int, steady: bool) -> StateSpace:
        """Of every plausible order, in proportion to its support."""
        rng, estimates = np.random.default_rng(seed), self.plausible(steady)
        if len(estimates) == 1:
            return estimates[0].draws(count, rng)
        support = np.cumsum([one.support or 0.0 for one in self.estimates])
        counts = np.diff(np.round(count * support / support[-1]).astype(int), prepend=0)
        shares = zip(estimates, counts, strict=True)
        return StateSpace.stack([one.draws(share, rng) for one, share in shares if share])
