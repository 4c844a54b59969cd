"""The log as it would have been without the disturbance, and what that disturbance was."""

import numpy as np

from ..._kernels.predictor import accumulate
from ..._support.types import Array
from ...data.logs import Logs
from ...direct.predictors import FITTED
from ...lti.linalg import spectral_radius
from ...lti.riccati import NO_REGULATOR, riccati
from ..channels import Measured
from ..disturbance import Disturbance
from ..predictor import Predictor
from ..slow_modes import cycle_angle
from .likelihood import Trace
from .parts import plant_part
from .refine import Refined

_SETTLINGS = 10  # within the log, of a plant that needs no feedback to answer a load


def undisturbed_logs(logs: Logs, fit: Refined, trace: Trace, measured: Measured) -> Logs:
    """A plant that would drift off under the load has it taken off its inputs instead."""
    u, z = _effect(plant_part(fit.quadratic.at.predictor, fit.form), trace.states[:, fit.order :])
    table, m = logs.table(), measured.m
    effect = np.full_like(table[:, m:], np.nan)
    effect[trace.rows] = z @ measured.mixing.T
    table[:, m:] -= effect
    for k, delay in enumerate(fit.form.delays or [0] * m):
        within = trace.rows >= delay
        table[trace.rows[within] - delay, k] -= u[within, k] * measured.u_spread[k]
    table[np.array(fit.form.jumps, int) - 1, m:] = np.nan
    return logs.with_table(table)


def _effect(plant: Predictor, d: Array) -> tuple[Array, Array]:
    """On u and z, of the plant's last inputs."""
    n, m = plant.order, plant.m - d.shape[1]
    A, C, (B, E), (D, H) = plant.A, plant.C, np.hsplit(plant.B, [m]), np.hsplit(plant.D, [m])
    K = np.zeros((m, n))
    if spectral_radius(A) > 1 - _SETTLINGS / len(d):
        Q, failure = C.T @ C + 1e-6 * np.eye(n), NO_REGULATOR.format(FITTED)
        K = riccati(A, B, Q, np.eye(m), K.T, failure)[0]
    closed, pushes = A - B @ K, d @ E.T
    x = np.roll(pushes, 1, axis=0)
    x[0] = np.linalg.lstsq(np.eye(n) - closed, pushes[: len(d) // _SETTLINGS].mean(axis=0))[0]
    accumulate(x[:, None], closed.T.copy())
    return -x @ K.T, x @ (C - D @ K).T + d @ H.T


def disturbances_of(fit: Refined, trace: Trace, names: list[str]) -> tuple[Disturbance, ...]:
    """`names` are those of z."""
    at, found = fit.quadratic.at, []
    plant, d = plant_part(at.predictor, fit.form), trace.states[:, fit.order :]
    for mode, block in zip(fit.form.modes, fit.form.blocks(d.shape[1]), strict=True):
        own = np.zeros_like(d)
        own[:, block] = d[:, block]
        shown = np.std(_effect(plant, own)[1], axis=0) / np.sqrt(plant.covariance.diagonal())
        pole = np.linalg.eigvals(at.predictor.A[fit.order :, fit.order :][block, block])[0]
        angle = cycle_angle(pole, len(d))
        found.append(Disturbance.at(names[shown.argmax()], angle, mode.wanders, fit.form.jumps))
    return tuple(dict.fromkeys(found))
