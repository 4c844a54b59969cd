"""Other predictors that fit the data, from the curvature of the likelihood."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ..._support.types import Array
from ...errors import DataError
from ...lti.linalg import bartlett, beside, spectral_radius, square_root
from ...lti.riccati import riccati
from ..predictor import Predictor
from ..responses import SHRINK
from .parts import plant_part
from .refine import Refined

_MEMORIES = 10  # times that a drawn predictor must forget its start within the record
_BASIS_RIDGE = 0.1  # keeps the draws out of the directions that only change the basis


class Spread:
    """Of the plant's part. A disturbance's own dynamics are taken as known."""

    def __init__(self, refined: Refined, samples: float) -> None:
        self.form, self.quadratic = refined.form, refined.quadratic
        self.predictor = plant_part(refined.predictor, self.form)
        self.samples, self.degrees = samples, max(round(samples), len(self.predictor.covariance))

    @functools.cached_property
    def _roots(self) -> tuple[Array, Array]:
        curvature = self.quadratic.curvature
        if self.form.modes:  # what their starts absorb is left as round-off, of either sign
            scale = np.sqrt(np.maximum(curvature.diagonal(), np.median(curvature.diagonal())))
            values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
            curvature = (scale[:, None] * vectors * np.abs(values)) @ (scale[:, None] * vectors).T
        curvature = curvature + np.diag(1e-12 * curvature.diagonal() + 1e-9 * _BASIS_RIDGE)
        return square_root(curvature), square_root(
            curvature + _BASIS_RIDGE * np.eye(len(curvature))
        )

    def _changes(self, count: int, rng: np.random.Generator) -> Iterator[Predictor]:
        (root, ridged), at = self._roots, plant_part(self.quadratic.at.predictor, self.form)
        white = rng.standard_normal((len(root), count))
        covariance = self.predictor.covariance
        noise = np.linalg.cholesky(covariance)
        for step in linalg.cho_solve((ridged, True), root @ white, check_finite=False).T:
            moved = plant_part(self.quadratic.moved(step), self.form)
            other = noise @ bartlett(len(noise), self.degrees, rng).T
            yield Predictor(
                moved.dynamics - at.dynamics,
                moved.output - at.output,
                other @ other.T / self.degrees - covariance,
            )

    def nearby(self, pairs: int, rng: np.random.Generator) -> Predictor:
        """In opposite pairs, for `slopes`."""
        return Predictor.stack(
            Predictor(*(own + size * one for own, one in zip(self.predictor, change, strict=True)))
            for change in self._changes(pairs, rng)
            for size in (SHRINK, -SHRINK)
        )

    def drawn(self, count: int, rng: np.random.Generator) -> Predictor:
        """At full size. Each adds the predictions' first-order change, in as many states again.

        So each predicts the data only as much worse as chance allows, whatever nearly cancels.
        """
        own, n = self.predictor, self.predictor.order
        change = Predictor.stack(self._changes(count, rng))
        dynamics = np.zeros((count, 2 * n, n + own.dynamics.shape[1]))
        dynamics[:, :n, :n], dynamics[:, :n, n:] = own.F, change.dynamics
        dynamics[:, n:, n:] = own.dynamics
        # Hands the slow part of the change to the other half, which alters only its square.
        handed = self._damping @ beside(own.C, change.output[..., :-1])
        dynamics[:, :n, : handed.shape[-1]] -= handed
        dynamics[:, n:, : handed.shape[-1]] += handed
        output = beside(own.C, own.output + change.output)
        return Predictor(dynamics, output, own.covariance + change.covariance)

    @functools.cached_property
    def _damping(self) -> Array:
        """A further gain on the errors, with which the predictor forgets well within the record.

        A first-order change of a slower mode would grow far past what the record could show.
        """
        own, radius = self.predictor, max(1 - _MEMORIES / self.degrees, 0.5)
        none = np.zeros_like(own.L)
        if spectral_radius(own.F) > radius:
            with contextlib.suppress(DataError):
                gain = riccati(own.F.T / radius, own.C.T, 0 * own.F, own.covariance, none, "")[0]
                return radius * gain.T
        return none
