"""The data as the checks see it: as it was recorded, or with some faults repaired."""

import functools

import numpy as np

from ..._types import Array
from ...data.logs import Logs
from ...data.pooling import Pooled
from ...errors import DataError
from ...lti.linalg import column_norms, nonzero, orthonormal_basis, remove_span
from ..evidence import Evidence
from ..fitting.fit import Fit
from ..fitting.learning.history import compact
from ..fitting.refusals import check_varied
from ..fitting.rich import RichFit, rich_fit, rich_steps
from ..recipe import Recipe
from ..residuals import Residuals

_EXCERPT_ROWS, _EXCERPT_VALUES = 50_000, 150_000
_LAGS, _NEARLY_ALL = 4, 0.95


class Scene:
    def __init__(self, fit: Fit, evidence: Evidence | None = None) -> None:
        self.fit, self.evidence = fit, evidence or fit.evidence
        self.names = self.evidence.names
        self.labels = sum(self.names, ())  # of the columns of `table`

    def of_logs(self, logs: Logs) -> "Scene":
        """Raises `DataError` if too little of the log is left to judge a loop on."""
        evidence = self.evidence.of_logs(logs)
        if evidence.count(2) < 2 * (evidence.m + evidence.n + evidence.p) * 3:
            raise DataError("Too little of the log is left.")
        check_varied(evidence.pooled(1), 0)
        return Scene(self.fit, evidence)

    @functools.cached_property
    def logs(self) -> Logs | None:
        return (
            None
            if self.evidence.samples is None
            else self.evidence.samples.logs(excerpt(self.evidence))
        )

    @functools.cached_property
    def table(self) -> Array:
        assert self.logs is not None
        return self.logs.table()

    @functools.cached_property
    def _moments(self) -> Evidence:
        return compact(self.evidence)

    @functools.cached_property
    def recent(self) -> Pooled:
        """Windows with a few samples of the past."""
        steps, read = recent_steps(self.evidence, self.fit.recipe)
        pooled = self._moments.pooled(read)
        return pooled if steps == read else pooled.last(steps)

    @functools.cached_property
    def distant(self) -> Pooled:
        """Windows with as long a past as is worth trying."""
        return self._moments.pooled(rich_steps(self.evidence, self.fit.recipe.learns_state))

    @functools.cached_property
    def rich(self) -> RichFit:
        return rich_fit(self.evidence, self.fit.recipe)

    @functools.cached_property
    def residuals(self) -> Residuals:
        history, channels = self.rich.history, self.rich.task.measured.channels
        return Residuals(self.table, history, channels, history.lags)

    @functools.cached_property
    def excitation(self) -> Array:
        """Of each input's spread, what nothing known by then predicts."""
        pooled = self.recent
        u, x, y = pooled.columns
        t = len(u) - 1
        inputs, known = pooled.take(u[t]), np.hstack([pooled.past(t), pooled.take(x[t], y[t])])
        fresh, sizes = remove_span(inputs, orthonormal_basis(known)), column_norms(inputs)
        own = [
            remove_span(column, orthonormal_basis(np.delete(fresh, k, 1), np.delete(sizes, k)))
            for k, column in enumerate(fresh.T)
        ]
        return np.linalg.norm(own, axis=1) / nonzero(sizes)


def excerpt(evidence: Evidence) -> int:
    """Samples from the start of the data that are examined one by one."""
    return min(_EXCERPT_ROWS, _EXCERPT_VALUES // (evidence.n + evidence.p))


def recent_steps(evidence: Evidence, recipe: Recipe) -> tuple[int, int]:
    """Of the recent windows, and of those to read: the distant ones serve if they lose little."""
    affordable = evidence.transitions // (10 * (evidence.m + evidence.n + evidence.p))
    steps = max(recipe.lags, min(_LAGS, evidence.T // 2, affordable)) + 1
    longer = rich_steps(evidence, recipe.learns_state)
    serves = steps < longer and evidence.count(longer) > _NEARLY_ALL * evidence.count(steps)
    return steps, longer if serves else steps
