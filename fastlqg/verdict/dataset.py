"""The data as the checks see it: as it was recorded, or with some faults repaired."""

import functools

import numpy as np

from .._support.types import Array
from ..data.logs import Logs
from ..data.pooling import Pooled
from ..errors import DataError
from ..fitting.arx import compact
from ..fitting.evidence import Evidence
from ..fitting.reads import excerpt_rows, recent_steps
from ..fitting.refusals import check_varied
from ..fitting.residuals import Residuals
from ..fitting.rich import RichFit, rich_fit, rich_steps
from ..fitting.structure import Structure
from ..lti.linalg import column_norms, nonzero, orthonormal_basis, remove_span


class Dataset:
    def __init__(self, evidence: Evidence, structure: Structure) -> None:
        self.evidence, self.structure = evidence, structure
        self.names = self.evidence.names
        self.labels = sum(self.names, ())  # of the columns of `table`

    def of_logs(self, logs: Logs) -> "Dataset":
        """Raises `DataError` if too little of the log is left to judge a loop on."""
        evidence = self.evidence.of_logs(logs)
        if evidence.count(2) < 2 * (evidence.m + evidence.n + evidence.p) * 3:
            raise DataError("Too little of the log is left.")
        check_varied(evidence.pooled(1), 0)
        return Dataset(evidence, self.structure)

    @functools.cached_property
    def logs(self) -> Logs | None:
        return (
            None
            if self.evidence.samples is None
            else self.evidence.samples.logs(excerpt_rows(self.evidence))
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
        steps, read = recent_steps(self.evidence, self.structure)
        pooled = self._moments.pooled(read)
        return pooled if steps == read else pooled.last(steps)

    @functools.cached_property
    def distant(self) -> Pooled:
        """Windows with as long a past as is worth trying."""
        return self._moments.pooled(rich_steps(self.evidence, self.structure.learned))

    @property
    def rich(self) -> RichFit:
        return rich_fit(self.evidence, self.structure.learned)

    @functools.cached_property
    def residuals(self) -> Residuals:
        models, channels = self.rich.models, self.rich.measured.channels
        return Residuals(self.table, models, channels, models.lags)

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
