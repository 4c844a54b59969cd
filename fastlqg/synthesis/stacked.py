"""The law that `design` gives on a recorded state, for many data sets of one size at once.

The regressions, gains and the robust search are `design`'s own, on stacks. A data set that `design`
might refuse, clean or look at more closely gets NaN here, and is for `design` itself.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._types import Array, Mask
from ..controllers.controller import control_law
from ..controllers.law import ControlLaw
from ..data.columns import Columns
from ..data.names import Names
from ..data.pooling import Pooled
from ..direct.predictors import FITTED
from ..errors import DataError
from ..lti.linalg import safe_cholesky
from .evidence import Evidence
from .fitting.equilibrium import Equilibria
from .fitting.methods import GainProblem
from .fitting.recorded import RecordedFit, regress_step
from .fitting.refusals import fewest_samples, shows_feedback
from .fitting.rich import may_hide_delay
from .recipe import Options, Recipe, make_recipe
from .shaping.family import Family
from .shaping.robust import Merit, robust_tunings


class StackedEvidence(Evidence):
    """`grams(steps)` is the stack of Gram matrices of [1 | window], over all such windows."""

    def __init__(self, N: int, T: int, names: Names, grams: Callable[[int], Array]) -> None:
        self.N, self.T, self.names, self.effective_N = N, T, names, float(N)
        self.m, self.n, self.p = map(len, names)
        self.samples, self.transitions = None, N * T
        self._grams, self._pooled = grams, {}

    def count(self, steps: int) -> int:
        return self.N * max(self.T + 1 - steps, 0)

    def pooled(self, steps: int, most: int | None = None) -> Pooled:
        """NaN for a data set whose Gram matrix has lost digits."""
        if (steps, None) not in self._pooled:
            R = safe_cholesky(self._grams(steps))
            assert R is not None
            mean, columns = R[:, 0, 1:] / R[:, 0, :1], Columns.of(steps, self.m, self.n, self.p)
            samples = float(self.count(steps))
            self._pooled[steps, None] = Pooled(R[:, 1:, 1:], mean, samples, columns, self.names)
        return self._pooled[steps, None]


class _StackedFit(RecordedFit):
    """Well-conditioned moments pass every check of excitation."""

    def __init__(self, evidence: Evidence, recipe: Recipe) -> None:
        self.evidence, self.recipe, self.weights = evidence, recipe, recipe.weights
        self.pooled, self.measures_state = evidence.pooled(recipe.lags + 1), not evidence.p
        self.model, self._predicted_state, _, _ = regress_step(self.pooled, recipe)
        self.unseen_cost, about_origin = 0.0, np.zeros((), bool)
        if recipe.method.whole_runs:
            equilibria = Equilibria(self.pooled, self.model)
            about_origin = equilibria.centred_on_origin(evidence.effective_N, evidence.T)
        self._problem = GainProblem(self.weights, recipe.window, recipe.lags, about_origin)


def stacked_recipe(evidence: StackedEvidence, options: Options) -> Recipe | None:
    """None if no data set of this size could be designed for here."""
    try:
        recipe = make_recipe(evidence, options)
    except DataError:
        return None
    sizes, longest = (evidence.m, evidence.n, evidence.p), recipe.lags + recipe.window
    if recipe.learns_state or evidence.count(recipe.lags + 1) < fewest_samples(*sizes, recipe.lags):
        return None
    return recipe if evidence.count(longest) > Columns.of(longest, *sizes).ends[2] else None


def stacked_laws(evidence: StackedEvidence, recipe: Recipe) -> ControlLaw:
    fit = _StackedFit(evidence, recipe)
    laws = control_law(fit.gain(), fit.model, FITTED, measures_state=fit.measures_state)
    left: Mask = np.zeros(len(laws.K), bool)
    if recipe.window > 1:
        left |= shows_feedback(evidence, recipe.lags)
    if recipe.demands.robust and not (left := left | may_hide_delay(evidence)).all():
        family = Family(fit, laws)
        tunings = robust_tunings(family, functools.cache(lambda: Merit.of(fit)), None)
        laws = family.laws(np.arange(len(tunings)), tunings)
    laws.K[left] = np.nan
    return laws
