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

    from_y: Array  # from [y; u; d], whatever u is, to [xhat; the input that would hold y]
    from_y_and_u: Array  # from [y; u; d] to xhat
    from_x: Array  # to y


def takeover(whole: ControlLaw, n: int, measured: int) -> Takeover:
    """Where the filter would settle on a constant y, u and so many measured disturbances.

    If u does not hold the model at y, a load on the inputs is taken to, so that the estimate agrees
    with y. With integral action the disturbances do that by themselves.
    """
    law = whole.without_last(measured)
    (size, p), m, (F, G) = law.filter_gain.shape, len(law.K), whole.recursion()
    entering = np.hstack([law.filter_gain, G[:size], F[:size, size:]])
    y, u, d = np.split(np.eye(p + m + measured), [p, p + m])
    settled: Any = np.vstack([np.linalg.solve(np.eye(size) - F[:size, :size], entering), d])
    predicted, inputs = whole.output_prediction @ np.vstack([settled, u]), slice(p, p + m)
    unexplained = settled[n:size] if size > n else law.whitening() @ (y - predicted)
    by_input, energy = unexplained[:, inputs], law.signature_energy()
    scale = np.sqrt(nonzero(energy.diagonal()))
    curvature = (by_input.T @ by_input + _RIDGE * energy) / scale / scale[:, None]
    load = -np.linalg.lstsq(curvature, (by_input / scale).T @ unexplained)[0] / scale[:, None]
    loaded = settled + settled[:, inputs] @ load
    from_y = np.vstack([loaded, load])
    from_y[:, inputs] = 0.0

    predictions = law.state_prediction[:n]
    units = nonzero(column_norms(predictions))
    rows = nonzero(column_norms((predictions / units).T))
    from_x = np.linalg.lstsq((predictions / units).T / rows, (law.output_prediction / units).T)[0].T
    return Takeover(from_y, settled if size > n else loaded, from_x / rows)
