"""Many data sets of one size, as one piece of evidence whose moments are stacks."""

import functools
from collections.abc import Callable

from .._support.types import Array
from ..data.columns import Columns
from ..data.names import Names
from ..data.pooling import Pooled
from ..errors import DataError
from ..lti.linalg import safe_cholesky
from .evidence import Evidence
from .fit import Fit
from .outliers import Cleaned
from .recorded import RecordedEstimate
from .refusals import fewest_samples
from .structure import FitOptions, Structure


class StackedEvidence(Evidence):
    """`grams(steps)` is the stack of Gram matrices of [1 | window], over all such windows."""

    def __init__(self, N: int, T: int, names: Names, grams: Callable[[int], Array]) -> None:
        self.N, self.T, self.names, self.effective_N = N, T, names, float(N)
        self.m, self.n, self.p = map(len, names)
        self.samples, self.transitions = None, N * T
        self.grams, self._pooled = functools.cache(grams), {}

    def count(self, steps: int) -> int:
        return self.N * max(self.T + 1 - steps, 0)

    def without_outputs(self) -> "StackedEvidence":
        def grams(steps: int) -> Array:
            width = 1 + Columns.of(steps, self.m, self.n, 0).ends[2]
            return self.grams(steps)[:, :width, :width]

        return StackedEvidence(self.N, self.T, self.names._replace(y=()), grams)

    def pooled(self, steps: int, most: int | None = None) -> Pooled:
        """NaN for a data set whose Gram matrix has lost digits."""
        if (steps, None) not in self._pooled:
            R = safe_cholesky(self.grams(steps))
            assert R is not None
            mean, columns = R[:, 0, 1:] / R[:, 0, :1], Columns.of(steps, self.m, self.n, self.p)
            samples = float(self.count(steps))
            self._pooled[steps, None] = Pooled(R[:, 1:, 1:], mean, samples, columns, self.names)
        return self._pooled[steps, None]


def stacked_structure(evidence: StackedEvidence, options: FitOptions) -> Structure | None:
    """None if no data set of this size could be fitted in a stack."""
    try:
        structure = Structure.of(options, evidence)
    except DataError:
        return None
    sizes, lags = (evidence.m, evidence.n, evidence.p), structure.lags
    if structure.learned or evidence.count(lags + 1) < fewest_samples(*sizes, lags, simulated=True):
        return None
    has_rank = evidence.count(structure.steps) > Columns.of(structure.steps, *sizes).ends[2]
    return structure if has_rank else None


def stacked_fit(evidence: StackedEvidence, structure: Structure) -> Fit:
    """Without refusals, since well-conditioned moments pass every check of excitation."""
    estimate = RecordedEstimate(evidence, structure)
    return Fit(FitOptions(), structure, Cleaned(evidence, evidence, None), [estimate])
