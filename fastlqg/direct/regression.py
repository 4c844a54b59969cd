"""The pseudoinverses of Theorems 3.1 and 3.2, from Gram blocks or a triangular factor."""

from typing import NamedTuple

import numpy as np

from .._kernels.simd import WIDTH
from .._limits import check_width, stacked_width
from .._linalg import column_norms, nonzero, safe_cholesky, serial_blas, solve_upper, triangular
from .._types import Array, Indices
from ..data.columns import Columns
from ..data.gram import blocks_for, panel_count
from ..data.summary import Summary, as_summary
from ..data.trajectories import Trajectories
from ..errors import DataError

RANK_TOLERANCE = 1e-12
"""A column is dependent if the ones before it leave less than this share of its norm."""

EXCITATION_TOLERANCE = 1e-5
"""The same for inputs: wide enough to see through values rounded to single precision."""

_CANCELLATION_LIMIT = 1e-7


class Regression(NamedTuple):
    coefficients: Array  # (groups, targets, regressors), zero past each group's depth
    residual_grams: Array  # (groups, targets, targets)


def regress(
    data: Trajectories | Summary,
    regressors: Indices,
    targets: Indices,
    depths: Indices,
    *,
    accurate_residuals: bool,
) -> Regression:
    """Regress the columns targets[g] on the first depths[g] regressors, for every g at once."""
    with serial_blas(len(regressors)):
        grams = _gram_blocks(data, regressors, targets, depths)
        fit = _by_cholesky(*grams, depths, accurate_residuals)
        if fit is None:
            rows = as_summary(data)._moments.uncentred()
            R = triangular(rows[:, np.concatenate([regressors, targets.ravel()])])
            check_independent(R, regressors, data)
            fit = _by_qr(R, len(regressors), depths)
    return fit


def _gram_blocks(
    data: Trajectories | Summary, regressors: Indices, targets: Indices, depths: Indices
) -> tuple[Array, Array, Array]:
    """Regressors by regressors, regressors by targets, and each group of targets by itself."""
    if isinstance(data, Summary):
        rows = data._moments.uncentred().T
        given, groups = rows[regressors], rows[targets]
        cross = given @ groups.reshape(targets.size, -1).T
        return given @ given.T, cross, groups @ groups.transpose(0, 2, 1)

    check_width(data.T, data.m, data.n, data.p)
    width = stacked_width(data.T, data.m, data.n, data.p)
    wanted = np.zeros((panel_count(width),) * 2, bool)
    left, right = regressors // WIDTH, targets // WIDTH
    wanted[np.ix_(np.unique(left), np.unique(left))] = True
    group, regressor = np.nonzero(np.arange(len(left)) < depths[:, None])
    wanted[left[regressor, None], right[group]] = True
    wanted[right[:, :, None], right[:, None, :]] = True
    np.fill_diagonal(wanted, True)  # so that a NaN shows wherever it is
    gram = data._windows(data.T).gram(np.zeros(width), blocks_for(wanted), 0, data.N)
    top = gram[regressors]
    return top[:, regressors], top[:, targets.ravel()], gram[targets[..., None], targets[:, None]]


def _by_cholesky(
    gram: Array, cross: Array, target_grams: Array, depths: Indices, accurate_residuals: bool
) -> Regression | None:
    R = safe_cholesky(gram)
    if R is None:
        return None
    projected = solve_upper(R, cross, transposed=True)
    explained, _ = _split_by_depth(projected, depths)
    residuals = target_grams - explained @ explained.transpose(0, 2, 1)
    left, whole = (np.diagonal(grams, axis1=1, axis2=2) for grams in (residuals, target_grams))
    if accurate_residuals and not np.all(left >= _CANCELLATION_LIMIT * whole):
        return None
    return Regression(_back_substitute(R, explained), residuals)


def _by_qr(R: Array, count: int, depths: Indices) -> Regression:
    explained, rest = _split_by_depth(R[:, count:], depths)
    coefficients = _back_substitute(R[:count, :count], explained[:, :, :count])
    return Regression(coefficients, rest @ rest.transpose(0, 2, 1))


def _split_by_depth(projected: Array, depths: Indices) -> tuple[Array, Array]:
    grouped = projected.T.reshape(len(depths), -1, len(projected))
    explained = grouped * (np.arange(len(projected)) < depths[:, None, None])
    return explained, grouped - explained


def _back_substitute(R: Array, explained: Array) -> Array:
    return solve_upper(R, explained.reshape(-1, len(R)).T).T.reshape(explained.shape)


def check_enough(data: Trajectories | Summary, needed: int, purpose: str, formula: str) -> None:
    if needed > data.N:
        raise DataError(
            f"Too few trajectories: {purpose} needs at least {formula} = {needed} for T = "
            f"{data.T}; found N = {data.N}. Record more, or use a shorter T."
        )


def check_independent(R: Array, regressors: Indices, data: Trajectories | Summary) -> None:
    """Name the first regressor that the ones before it explain, and the likely cause."""
    count = len(regressors)
    norms = column_norms(R[:count, :count])
    is_input = regressors < data.m * data.T
    fresh = np.abs(np.diag(R)[:count]) / nonzero(norms)
    dependent = fresh < np.where(is_input, EXCITATION_TOLERANCE, RANK_TOLERANCE)
    if not dependent.any():
        return
    first = int(dependent.argmax())
    columns = Columns.of(data.T, data.m, data.n, data.p)
    signal, t, channel = columns.locate(int(regressors[first]))
    name = f"{getattr(data.names, signal)[channel]!r} at t = {t}"
    if signal == "x":
        raise DataError(
            f"The initial states are all alike, or vary in fewer than n = {data.n} directions: "
            f"{name} is zero or follows from the other states. Start the runs from varied "
            "states, or use design(), which also takes runs from rest."
        )
    if signal == "u":
        raise DataError(
            f"The inputs do not excite the plant: {name} is zero or follows from earlier "
            "signals, as with a constant, one signal repeated in every run, or feedback with no "
            "added excitation. Add independent noise to every input in every run."
        )
    sizes = norms[: first + 1][np.isin(regressors[: first + 1], columns.y[:, channel])]
    if sizes.any() and sizes[-1] > 1e6 * sizes[sizes > 0][0]:
        raise DataError(
            f"The outputs grow so fast that round-off hides the noise in {name}: the plant is "
            f"unstable. Use T <= {max(1, 4 * t // 5)}, or record under feedback."
        )
    raise DataError(
        f"The output {name} follows exactly from earlier signals, so the filter is not "
        "determined: the sensor is stuck, duplicated or noise-free. Leave that channel out."
    )
