"""The estimate with which to take over a plant that is at rest."""

from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array
from ..lti.linalg import column_norms, nonzero
from .law import ControlLaw

_RIDGE = 0.01
"""Of an input's whole effect on the sensors. One with far less of a steady effect explains no y."""


class Takeover(NamedTuple):
    """Maps between deviations from the operating point."""

    from_y: Array  # to [xhat; u], where u is the input that would hold y
    from_y_and_u: Array  # to xhat
    from_x: Array  # to y


def takeover(law: ControlLaw, n: int) -> Takeover:
    """Where the filter would settle on a constant y and u.

    If u does not hold the model at y, a load on the inputs is taken to, so that the estimate agrees
    with y. With integral action the disturbances do that by themselves.
    """
    (size, p), m = law.filter_gain.shape, len(law.K)
    F, G = law.recursion()
    settled: Any = np.linalg.solve(np.eye(size) - F, np.hstack([law.filter_gain, G]))
    predicted = law.output_prediction @ np.vstack([settled, np.eye(m, p + m, p)])
    unexplained = settled[n:] if size > n else law.whitening() @ (np.eye(p, p + m) - predicted)
    by_input, energy = unexplained[:, p:], law.signature_energy()
    scale = np.sqrt(nonzero(energy.diagonal()))
    curvature = (by_input.T @ by_input + _RIDGE * energy) / scale / scale[:, None]
    load = -np.linalg.lstsq(curvature, (by_input / scale).T @ unexplained)[0] / scale[:, None]
    loaded = settled + settled[:, p:] @ load

    predictions = law.state_prediction[:n]
    units = nonzero(column_norms(predictions))
    rows = nonzero(column_norms((predictions / units).T))
    from_x = np.linalg.lstsq((predictions / units).T / rows, (law.output_prediction / units).T)[0].T
    return Takeover(
        np.vstack([loaded, load])[:, :p], settled if size > n else loaded, from_x / rows
    )
