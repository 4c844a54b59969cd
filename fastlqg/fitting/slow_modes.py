"""Signs of a disturbance: a slow mode that the inputs do not clearly move, or a spectral line."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._support.types import Array
from ..data.pooling import Pooled
from ..direct.dependence import chi_square
from ..lti.linalg import least_squares, orthonormal_basis, spectral_radius
from ..lti.system import StateSpace

CLEAR_EFFECT = 10.0
"""Standard errors, at which an input's effect is known to a tenth."""

NO_EFFECT = 1e-5
"""The p-value over which an input is taken not to move a slow mode."""

_LASTING_SHARE, _LASTING_SAMPLES = 0.01, 50  # on a faster mode, chance feigns under a tenth
_FEWEST_CYCLES = 3  # in the record; anything slower is a moving level
_BAND = 64  # frequencies, over which the noise is taken to be flat
_FINER = (
    8  # than the frequencies of the record, for a fundamental whose error its harmonics multiply
)
_FALSE_LINE = 1e-6  # as if the noise's level were known; it is not, so the true chance is higher


def is_slow(pole: complex, samples: float) -> bool:
    return abs(pole) > 1 - 1 / max(_LASTING_SHARE * samples, _LASTING_SAMPLES)


def cycle_angle(pole: complex, samples: float) -> float:
    """In radians a sample; 0 for a level."""
    angle = abs(float(np.angle(pole)))
    return angle * (angle * samples > 2 * math.pi * _FEWEST_CYCLES)


def mode_rows(A: Array, pole: complex, samples: float) -> Array:
    """Orthonormal W for which W A is within W's span, or nearly if a double pole has split."""
    is_cycle = bool(pole.imag and cycle_angle(pole, samples))
    point = pole if is_cycle else pole.real
    w = np.linalg.svd(A - point * np.eye(len(A)))[0][:, -1]
    return np.linalg.qr(np.column_stack([w.real, w.imag][: 1 + is_cycle]))[0].T


@dataclasses.dataclass(frozen=True, eq=False)
class LastingModes:
    """Combinations of a recorded state that no input moves: W x(t+1) = A W x(t) + noise."""

    W: Array
    A: Array

    def imposed(self, coefficients: Array, covariance: Array, first: int = 0) -> Array:
        """The likeliest such regression. The state leads its rows; its columns start at `first`."""
        W = np.pad(self.W, ((0, 0), (0, len(covariance) - self.W.shape[1])))
        wanted = np.zeros((len(W), coefficients.shape[-1]))
        wanted[:, first : first + self.W.shape[1]] = self.A @ self.W
        return coefficients - self._spreading(W, covariance) @ (W @ coefficients - wanted)

    def projection(self, covariance: Array) -> Array:
        """Of the errors that such a regression may have."""
        W = np.pad(self.W, ((0, 0), (0, len(covariance) - self.W.shape[1])))
        return np.eye(len(covariance)) - self._spreading(W, covariance) @ W

    @staticmethod
    def _spreading(W: Array, covariance: Array) -> Array:
        return np.asarray(np.linalg.solve(W @ covariance @ W.T, W @ covariance).T, float)


def lasting_modes(
    plant: StateSpace, errors: Callable[[], Array], pooled: Pooled
) -> LastingModes | None:
    """`errors` draws some that the plant's coefficients may have."""
    x, n, samples = pooled.columns.x, plant.n, pooled.samples
    spread, rows = pooled.spread()[x[-1]], []
    A, B = plant.A * spread / spread[:, None], plant.B / spread[:, None]
    for pole in np.linalg.eigvals(A).astype(complex).tolist():
        if pole.imag < 0 or not is_slow(pole, samples):
            continue
        left, values, right = np.linalg.svd(pole * np.eye(n) - A)
        answer = right[:-1].conj().T / values[:-1] @ left[:, :-1].conj().T @ B  # of the other modes
        w = left[:, -1].conj()
        chance = (
            w / spread @ errors()[:, :n] @ np.vstack([spread[:, None] * answer, np.eye(B.shape[1])])
        )
        score = np.sum(np.abs(w @ B) ** 2 / np.mean(np.abs(chance) ** 2, axis=0))
        if score < chi_square(B.shape[1], NO_EFFECT):
            rows.append(mode_rows(A, pole, samples))
    if not rows or len(W := orthonormal_basis(np.vstack(rows).T, tolerance=0.1).T / spread) == n:
        return None
    # A mode that feedback holds still is no disturbance, and is not slow in the data.
    own = least_squares(pooled.take(x[-2]) @ W.T, pooled.take(x[-1]) @ W.T)
    if not all(is_slow(pole, samples) for pole in np.linalg.eigvals(own)):
        return None
    return LastingModes(W, fading(own, samples))


def fading(A: Array, samples: float) -> Array:
    """Over the length of the record, which cannot show that a disturbance lasts any longer."""
    return A / max(spectral_radius(A) * (1 + 1 / samples), 1)


def prominence(signals: Array) -> Array:
    """The power at each frequency, over its usual size nearby. For white noise it is about 1."""
    spectrum = np.fft.rfft(signals - signals.mean(axis=0), axis=0)
    power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
    bands = np.pad(power, (0, -len(power) % _BAND), mode="reflect").reshape(-1, _BAND)
    usual = np.pad(np.median(bands, axis=1), 1, mode="edge")
    usual = np.maximum(usual[1:-1], (usual[:-2] + usual[2:]) / 2) / (1 - 0.31 / signals.shape[1])
    return power / np.repeat(usual + 1e-300, _BAND)[: len(power)]


def is_the_inputs_own(angle: float, inputs: Array, unexplained: Array) -> bool:
    """Whether a cycle comes from periodic inputs, and is no disturbance that feedback passed on.

    The inputs then stand out at it more than what they leave unexplained, or it is their harmonic.
    """
    if not angle:
        return False
    standing, cycles = prominence(inputs), angle * len(inputs) / (2 * math.pi)
    near = slice(max(round(cycles) - 1, 0), round(cycles) + 2)
    if standing[near].max() > 2 * prominence(unexplained)[near].max():
        return True
    finer = np.abs(np.fft.rfft(inputs - inputs.mean(axis=0), _FINER * len(inputs), axis=0))
    fundamental = np.sum(finer**2, axis=1).argmax() / _FINER
    if fundamental < _FEWEST_CYCLES or standing[round(fundamental)] < CLEAR_EFFECT**2:
        return False
    harmonic = round(cycles / fundamental)
    return bool(harmonic > 1 and abs(cycles - harmonic * fundamental) < 1 + harmonic / _FINER)


def strongest_line(errors: Array) -> float | None:
    """In whitened errors: its angle, or 0 for a moving level."""
    found, degrees = prominence(errors), 2 * errors.shape[1]
    clear = found > chi_square(degrees, _FALSE_LINE / len(found)) / degrees
    if clear[: _FEWEST_CYCLES + 1].any():
        return 0.0
    return 2 * math.pi * int(found.argmax()) / len(errors) if clear.any() else None
