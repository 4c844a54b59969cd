"""LQG controllers for the fitted plant with more weight, or more noise, than it really has."""

import functools
from typing import NamedTuple

import numpy as np

from ..._checks import Weights
from ..._linalg import nonzero
from ..._riccati import NO_REGULATOR, riccati, stein
from ..._types import Array
from ...controllers.controller import control_law
from ...controllers.law import ControlLaw
from ...direct.predictors import FITTED, OneStep, one_step_gain
from ..fitting.fit import Fit
from ..loop import acting, loop_matrix, sensing

_CHANGES = 32
_FAINT = 0.01


class Tuning(NamedTuple):
    """Each adds its term, in decades above a faint trace of it. Zero adds none."""

    caution: float = 0.0  # weight on the states and inputs whose effect the fit is unsure of
    gentleness: float = 0.0  # weight on the inputs
    distrust: float = 0.0  # process noise where the fit is unsure
    input_noise: float = 0.0


STRONGEST = Tuning(7, 7, 7, 8)


def _amount(decades: float) -> float:
    return _FAINT * (10**decades - 1)


class Family:
    """Its methods raise `DataError` where a Riccati equation has no solution."""

    def __init__(self, fit: Fit, plain: ControlLaw) -> None:
        self.fit, self.plain = fit, plain
        self._gain = functools.cache(self._solve_gain)
        self._filter = functools.cache(self._solve_filter)

    def knobs(self, *names: str) -> list[str]:
        """Those of them that do anything."""
        return [
            name for name in names if name in Tuning._fields[: 2 if self.fit.measures_state else 4]
        ]

    def law(self, tuning: Tuning) -> ControlLaw:
        law = self._filter(*tuning[2:]) if any(tuning[2:]) else self.plain
        return law._replace(K=self._gain(*tuning[:2])) if any(tuning[:2]) else law

    def model(self, tuning: Tuning) -> OneStep:
        """As the filter takes it to be."""
        model = self.fit.model
        covariance = model.covariance
        if tuning.distrust:
            covariance = covariance + _amount(tuning.distrust) * self._unsure[1]
        if tuning.input_noise:
            covariance = covariance + _amount(tuning.input_noise) * self._input_noise
        return model._replace(covariance=covariance)

    def _solve_filter(self, distrust: float, input_noise: float) -> ControlLaw:
        model = self.model(Tuning(0, 0, distrust, input_noise))
        return control_law(self.plain.K, model, FITTED, measures_state=False)

    def _solve_gain(self, caution: float, gentleness: float) -> Array:
        n, joint = self.fit.model.n, self.fit.weights.joint()
        if caution:
            joint += _amount(caution) * self._unsure[0]
        joint[n:, n:] += _amount(gentleness) * self._optimal[1]
        return one_step_gain(self.fit.model, Weights(joint[:n, :n], joint[n:, n:], joint[:n, n:]))

    @functools.cached_property
    def _optimal(self) -> tuple[Array, Array]:
        """K, and what it costs to depart from the input that K gives."""
        model, weights = self.fit.model, self.fit.weights
        K, P = riccati(model.A, model.B, *weights, NO_REGULATOR.format(FITTED))
        return K, weights.R + model.B.T @ P @ model.B

    @functools.cached_property
    def _input_noise(self) -> Array:
        """As much as would double the innovations, shared between the inputs as R is."""
        model, shape = self.fit.model, np.linalg.inv(self.fit.weights.R)
        entries = model.coefficients[:, model.n :]
        size = nonzero(np.sum(shape * self.plain.signature_energy()) / len(shape))
        return entries @ shape @ entries.T / size

    @functools.cached_property
    def _unsure(self) -> tuple[Array, Array]:
        """The weight on [x; u] and the process noise that the fit's errors would add, if white.

        For least squares the first is J (ZZ')^-1, the regulariser of Zhao, Chiuso and Dörfler.
        """
        model, n, law = self.fit.model, self.fit.model.n, self.plain._replace(K=self._optimal[0])
        into, out, loop = sensing(law, n), acting(law, n), loop_matrix(law, model.coefficients)
        harm = into.T @ stein(loop.T, out.T @ self.fit.weights.joint() @ out) @ into
        motion = out @ stein(loop, into @ model.covariance @ into.T) @ out.T
        changes = self.fit.changes(_CHANGES, np.random.default_rng(1))
        weight = np.mean(changes.mT @ harm @ changes, axis=0)
        noise = np.mean(changes @ motion @ changes.mT, axis=0)
        # Only what enters through the state: more of all the noise leaves the filter as it is.
        scale = np.sqrt(nonzero(noise.diagonal()[:n]))
        values, vectors = np.linalg.eigh(noise[:n, :n] / scale / scale[:, None])
        root = noise[:, :n] / scale @ vectors / np.sqrt(np.maximum(values, 1e-12))
        return (weight + weight.T) / 2, root @ root.T
