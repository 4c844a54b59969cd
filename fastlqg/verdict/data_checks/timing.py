"""Find inputs that were logged late, so that the plant seems to answer before it is asked."""

import math

import numpy as np

from ...data.pooling import Pooled
from ...data.repairs import shifted
from ...direct.dependence import Dependence, dependence, unexplained_share
from ...lti.linalg import orthonormal_basis
from ..concern import Concern
from ..dataset import Dataset

_MOST_SHIFT = 4  # rows, as from a logger's buffer
_PAST, _SPAN = 4, 8  # samples that foretell an input; and that show the states, on each side
_CERTAIN, _UNLINKED = 1e-8, 1e-3  # p-values: under the first a link is sure, over the second absent
_BARE_FEEDBACK = 0.15  # of an input's spread, if the measurements leave no more unexplained
_FEWER_STATES, _AS_FEW = math.log(2.5), math.log(1.5)  # in evidence: a clear saving, and a tie


def shifted_inputs(data: Dataset) -> Concern | None:
    assert data.logs is not None
    pooled = data.distant
    if not data.evidence.m or (most := min(_MOST_SHIFT, len(pooled.columns.u) - 2)) < 1:
        return None
    tests = [_foretold] + [_drives_the_state] * bool(data.evidence.n)
    t = len(pooled.columns.u) - 1 - most
    u, x, y = pooled.columns
    if unexplained_share(pooled.take(u[t]), pooled.take(x[t], y[t])).min() < _BARE_FEEDBACK:
        return None  # a later input then only echoes the next measurement
    found = (k for test in tests for k in range(1, most + 1) if test(pooled, t, k))
    rows = next(found, 0)
    # Shifting a long delay out of the window would save states too, so it must stay within.
    delays = [delay for delay in data.rich.delays if delay is not None]
    if not rows and delays and max(delays) + most < _SPAN:
        rows = _simplest(pooled, most)
    if not rows:
        return None
    message = (
        f"The inputs look shifted: the measurements answer them {rows} row(s) sooner than they "
        "can. The inputs are logged late, or the plant has direct feedthrough; but feedback with "
        "little excitation can look the same."
    )
    change = {"shift": data.logs.shift + rows * data.logs.decimation}
    remedy = "Log each measurement, and then the input that follows it."
    return Concern("shift", message, remedy, (change,), shifted(data.logs, rows), doubtful=True)


def _drives_the_state(pooled: Pooled, t: int, k: int) -> bool:
    """Whether the input k rows on explains the next state, and no earlier one adds to it."""
    u, x, _ = pooled.columns
    following, late, earlier = pooled.take(x[t + 1]), u[t + k], u[: t + k]
    own = dependence(following, pooled.take(late), pooled.take(x[t], earlier), pooled.samples)
    rest = dependence(following, pooled.take(earlier), pooled.take(x[t], late), pooled.samples)
    return own.p_value < _CERTAIN and rest.p_value > _UNLINKED


def _foretold(pooled: Pooled, t: int, k: int) -> bool:
    """In open loop: whether measurements foretell the input k - 1 rows on, but not the next."""
    u, x, y = pooled.columns
    recent = slice(max(t - _PAST, 0), t + 1)
    sensed = pooled.take((x if x.size else y)[recent])  # y alone would be feedthrough, not a shift

    def link(ahead: int) -> Dependence:
        inputs, earlier = pooled.take(u[t + ahead]), pooled.take(u[: t + ahead])
        return dependence(inputs, sensed, earlier, pooled.samples)

    if (before := link(k - 1)).p_value > _CERTAIN:
        return False
    after = link(k)
    return after.p_value > _UNLINKED and before.strength > 10 * after.strength


def _simplest(pooled: Pooled, most: int) -> int:
    """The shift that leaves inputs and measurements together with clearly fewer states, or 0.

    Under feedback either order in time fits, but one that runs backwards needs a state a row.
    States show as canonical correlations between the past and the future. One row cannot be seen.
    """
    u, x, y = pooled.columns
    span = min(_SPAN, (len(u) - most) // 2)
    if span < _PAST or x.size:
        return 0
    sizes = []
    for k in range(most + 1):
        past, future = (
            orthonormal_basis(pooled.take(u[t + k : t + k + span], y[t : t + span]))
            for t in (0, span)
        )
        correlations = np.linalg.svd(past.T @ future, compute_uv=False)
        evidence = -pooled.samples * np.log(np.maximum(1 - correlations**2, 1e-12))
        sizes.append(np.sum(np.log(np.maximum(evidence / (4 * len(evidence)), 1))))
    fewest = np.flatnonzero(sizes < min(sizes) + _AS_FEW)
    # The true order in time ties with the one a row before it, so a lone dip is chance.
    if sizes[0] < min(sizes) + _FEWER_STATES or (len(fewest) < 2 and fewest[0] < most):
        return 0
    return int(fewest[:2].max())
