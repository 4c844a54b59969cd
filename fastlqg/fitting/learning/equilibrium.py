"""The operating point of a learned plant."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from ..._support.types import Array, Indices
from ..channels import Measured
from ..estimate import MISSED_EQUILIBRIUM
from ..predictor import Predictor


def nearest_equilibrium(
    predictor: Predictor,
    measured: Measured,
    fixed: Mapping[str, Array],
    places: Mapping[str, Indices],
) -> tuple[Array, Array, bool]:
    """u and [x, y] at the equilibrium nearest the data's mean that has the `fixed` parts.

    `places` says where "x" and "y" are in [x, y]. The last result is whether there is such a point.
    """
    n, m = predictor.order, measured.m
    balance = np.hstack([predictor.A - np.eye(n), predictor.B])
    one, free = np.linalg.lstsq(balance, -predictor.drift)[0], linalg.null_space(balance)
    # Rows give [u, x, y] from [s, u], in units of each channel's spread.
    spread = np.append(measured.u_spread, np.abs(measured.mixing).sum(axis=1))
    mixing = measured.mixing / spread[m:, None]
    rows = np.vstack([np.eye(m, n + m, n), mixing @ predictor.sensing[:, :-1]])
    point = rows @ one + np.append(np.zeros(m), mixing @ predictor.output[:, -1])
    moves, mean = rows @ free, np.append(measured.u_mean, measured.mean)
    wanted, exists = np.full(len(mean), np.nan), True
    for key, values in fixed.items():
        wanted[np.arange(m) if key == "u" else m + places[key]] = values
    if (given := ~np.isnan(wanted)).any():
        target = (wanted - mean)[given] / spread[given]
        point += moves @ np.linalg.lstsq(moves[given], target - point[given], rcond=1e-9)[0]
        exists = bool(np.abs(point[given] - target).max() < MISSED_EQUILIBRIUM)
        moves = moves @ linalg.null_space(moves[given], rcond=1e-9)
    point -= moves @ np.linalg.lstsq(moves, point)[0]
    point = np.where(given, wanted, mean + spread * point)
    return point[:m], point[m:], exists
