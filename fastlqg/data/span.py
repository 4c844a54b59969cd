"""The part of a log that is wanted, in its own seconds or rows."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array, Mask
from ..errors import DataError, InputError


class Span(NamedTuple):
    start: float = -math.inf
    stop: float = math.inf

    @classmethod
    def of(cls, given: Any) -> "Span":
        ends = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
        if len(ends) == 2 and all(isinstance(end, Real | None) for end in ends):
            span = cls(*(o if e is None else float(e) for e, o in zip(ends, cls(), strict=True)))
            if span.start < span.stop:
                return span
        raise InputError(
            f"span must be (start, stop), rising, with None for an open end; found {given!r}."
        )


class Places(NamedTuple):
    """What `span` calls each row."""

    values: Array
    are_rows: bool

    def within(self, span: Span) -> Mask:
        """Rows end before the stop, as in a slice. One without a time goes with that before."""
        known = np.maximum.accumulate(np.arange(len(self.values)) * ~np.isnan(self.values))
        at = self.values[known]
        if self.are_rows:
            return (at >= span.start) & (at < span.stop)
        # With slack, as 300 ms is not quite 0.3 s.
        return (at >= span.start - 1e-9 * abs(span.start)) & (
            at <= span.stop + 1e-9 * abs(span.stop)
        )

    def outside(self, span: Span) -> DataError:
        return DataError(
            f"span=({span.start:g}, {span.stop:g}) leaves no samples: the log runs from "
            f"{np.nanmin(self.values):g} to {np.nanmax(self.values):g} "
            + ("in rows, since it has no time column." if self.are_rows else "seconds.")
        )

    def span_of(self, first: int, last: int, is_cut: bool) -> tuple[float | None, ...] | None:
        """An end of the whole log is left open. None if the clock restarts."""
        ends = self.values[first], self.values[last] + self.are_rows
        if np.isnan(ends).any() or np.any(np.diff(self.values[~np.isnan(self.values)]) <= 0):
            return None
        inner = is_cut or first > 0, is_cut or last + 1 < len(self.values)
        return tuple(float(f"{e:.9g}") if i else None for e, i in zip(ends, inner, strict=True))
