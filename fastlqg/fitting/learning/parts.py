"""A predictor's plant and its disturbance, taken apart and put together."""

from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Mask
from ...lti.linalg import above, beside
from ..predictor import Predictor
from ..slow_modes import fading
from .form import Form


def plant_part(predictor: Predictor, form: Form) -> Predictor:
    """To which the disturbance's states are further inputs, after u."""
    if not form.modes:
        return predictor
    n, own, m = predictor.order, predictor.order - form.disturbance_order, predictor.m
    columns = np.r_[:own, n : n + m, own:n, -1]
    moving, output = predictor.moving[:own, columns], predictor.sensing[:, columns]
    return Predictor.of(moving, predictor.L[:own], output, predictor.covariance)


class DisturbancePart(NamedTuple):
    """d(t+1) = A d(t) + L e(t)."""

    A: Array
    L: Array

    @classmethod
    def of(cls, predictor: Predictor, form: Form, samples: float) -> "DisturbancePart":
        A, own = predictor.A, predictor.order - form.disturbance_order
        for block in form.blocks(predictor.order):
            A[block, block] = fading(A[block, block], samples)
        return cls(A[own:, own:], predictor.L[own:])

    def joined(self, plant: Predictor, kept: Mask) -> Predictor:
        """With these of its states. The plant may be a stack, and of any order."""
        if not len(kept):
            return plant
        n, m, count = plant.order, plant.m - len(kept), int(kept.sum())
        columns = np.r_[:n, n + m + np.flatnonzero(kept), n : n + m, -1]
        own = beside(np.zeros((count, n)), self.A[np.ix_(kept, kept)], np.zeros((count, m + 1)))
        moving, L = above(plant.moving[..., columns], own), above(plant.L, self.L[kept])
        return Predictor.of(moving, L, plant.sensing[..., columns], plant.covariance)


def in_basis(predictor: Predictor, T: Array, shift: Array) -> Predictor:
    """In the state T s - shift."""
    back = np.eye(predictor.order + predictor.m + 1)
    back[: len(T), : len(T)] = np.linalg.inv(T)
    back[: len(T), -1] = np.linalg.solve(T, shift)
    moving, read = T @ predictor.moving @ back, [*range(predictor.output.shape[1] - 1), -1]
    moving[:, -1] -= shift
    output = (predictor.sensing @ back)[:, read]
    return Predictor.of(moving, T @ predictor.L, output, predictor.covariance)
