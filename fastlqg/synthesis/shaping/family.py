"""LQG controllers for the fitted plant with more weight, or more noise, than it really has."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Weights
from ..._types import Array, Indices
from ...controllers.controller import control_law
from ...controllers.law import ControlLaw
from ...direct.predictors import FITTED, OneStep, one_step_gain
from ...lti.linalg import diagonal, nonzero, times
from ...lti.lyapunov import stein
from ...lti.riccati import NO_REGULATOR, riccati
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


def _amount(decades: Any) -> Array:
    return _FAINT * (10 ** np.asarray(decades)[..., None, None] - 1)


def chosen(matrices: Array, fits: Any) -> Array:
    """Those of some fits in a stack. A single matrix serves them all."""
    return matrices[fits] if matrices.ndim > 2 else matrices


class Family:
    """Of one fit, or of a stack. For one, it raises `DataError` where there is no controller."""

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

    def laws(self, fits: Indices, tunings: Array) -> ControlLaw:
        """A stack, with a row of `tunings` for each of these fits."""
        if self.plain.K.ndim == 2:
            return ControlLaw(*(one[None] for one in self.law(Tuning(*tunings[0].tolist()))))
        laws = ControlLaw(*(chosen(one, fits) for one in self.plain))
        if (tuned := tunings[:, :2].any(axis=1)).any():
            caution, gentleness = tunings[tuned, :2].T
            laws.K[tuned] = self._solve_gain(caution, gentleness, fits[tuned])
        if (tuned := tunings[:, 2:].any(axis=1)).any():
            distrust, input_noise = tunings[tuned, 2:].T
            other = self._solve_filter(distrust, input_noise, fits[tuned])
            laws.filter_gain[tuned] = other.filter_gain
            laws.innovation_covariance[tuned] = other.innovation_covariance
        return laws

    def model(self, tuning: Tuning, fits: Any = ...) -> OneStep:
        """As the filter takes it to be."""
        model = self.fit.model
        covariance = chosen(model.covariance, fits)
        if np.any(tuning.distrust):
            covariance = covariance + _amount(tuning.distrust) * chosen(self._process_noise, fits)
        if np.any(tuning.input_noise):
            covariance = covariance + _amount(tuning.input_noise) * chosen(self._input_noise, fits)
        return OneStep(chosen(model.coefficients, fits), covariance, model.n)

    def _solve_filter(self, distrust: Any, input_noise: Any, fits: Any = ...) -> ControlLaw:
        model = self.model(Tuning(0, 0, distrust, input_noise), fits)
        return control_law(chosen(self.plain.K, fits), model, FITTED, measures_state=False)

    def _solve_gain(self, caution: Any, gentleness: Any, fits: Any = ...) -> Array:
        joint = self.fit.weights.joint()
        if np.any(caution):
            joint = joint + _amount(caution) * chosen(self._unsure_weight, fits)
        weights = Weights.of(joint, self.fit.model.n)
        R = weights.R + _amount(gentleness) * chosen(self._optimal[1], fits)
        return one_step_gain(self.model(Tuning(), fits), weights._replace(R=R))

    @functools.cached_property
    def _optimal(self) -> tuple[Array, Array]:
        """K, and what it costs to depart from the input that K gives."""
        model, weights = self.fit.model, self.fit.weights
        K, P = riccati(model.A, model.B, *weights, NO_REGULATOR.format(FITTED))
        return K, weights.R + times(model.B.mT, P, model.B)

    @functools.cached_property
    def _input_noise(self) -> Array:
        """As much as would double the innovations, shared between the inputs as R is."""
        model, shape = self.fit.model, np.linalg.inv(self.fit.weights.R)
        entries = model.coefficients[..., model.n :]
        energy = np.sum(shape * self.plain.signature_energy(), axis=(-2, -1), keepdims=True)
        return times(entries, np.asarray(shape, float), entries.mT) / nonzero(energy / len(shape))

    @functools.cached_property
    def _optimal_loop(self) -> tuple[Array, Array, Array, Array]:
        """`sensing`, `loop_matrix` and `acting`, and errors that the fit may have."""
        model, law = self.fit.model, self.plain._replace(K=self._optimal[0])
        changes = self.fit.changes(_CHANGES, np.random.default_rng(1))
        loop = loop_matrix(law, model.coefficients)
        return sensing(law, model.n), loop, acting(law, model.n), changes

    @functools.cached_property
    def _unsure_weight(self) -> Array:
        """On [x; u], which the fit's errors would add if they were white.

        For least squares it is J (ZZ')^-1, the regulariser of Zhao, Chiuso and Dörfler.
        """
        into, loop, out, changes = self._optimal_loop
        harm = times(into.mT, stein(loop.mT, times(out.mT, self.fit.weights.joint(), out)), into)
        weight = times(changes.mT, harm[..., None, :, :], changes).mean(axis=-3)
        return (weight + weight.mT) / 2

    @functools.cached_property
    def _process_noise(self) -> Array:
        """Likewise."""
        (into, loop, out, changes), n = self._optimal_loop, self.fit.model.n
        motion = times(out, stein(loop, times(into, self.fit.model.covariance, into.mT)), out.mT)
        noise = times(changes, motion[..., None, :, :], changes.mT).mean(axis=-3)
        # Only what enters through the state: more of all the noise leaves the filter as it is.
        scale = np.sqrt(nonzero(diagonal(noise)[..., None, :n]))
        values, vectors = np.linalg.eigh(np.nan_to_num(noise[..., :n, :n] / scale / scale.mT))
        root = times(noise[..., :n] / scale, vectors) / np.sqrt(
            np.maximum(values[..., None, :], 1e-12)
        )
        return times(root, root.mT)
