"""How much of a controller's action is lost to rounding in an exported precision."""

import numpy as np

from ..fitting.estimate import OperatingPoint
from ..lti.linalg import nonzero, square_root
from .record import Record
from .stepper import Stepper

_STEPS = 300  # of the trial, over which round-off builds up
_LEAST_MOTION = 1e-3  # of the state's spread in the data, for plants with hardly any noise


def rounding_error(record: Record, precision: str) -> float:
    """The largest error of an input, over that input's motion, in a noisy loop with its own model.

    The exact controller runs in doubles about the origin, so the operating point costs it nothing.
    """
    origin = OperatingPoint(*(np.zeros_like(part) for part in record.operating_point))
    free = record._replace(
        law=record.feedback, limits=None, governor=None, tracking=None, measured=None
    )
    dtype = np.float32 if precision == "float" else np.float64
    with np.errstate(all="ignore"):
        exact = _inputs(free._replace(operating_point=origin), np.float64)
        errors = np.linalg.norm(_inputs(free, dtype) - exact, axis=0)
        worst = float(np.max(errors / nonzero(np.linalg.norm(exact, axis=0))))
    return worst if np.isfinite(worst) else np.inf


def _inputs(record: Record, dtype: type) -> np.ndarray:
    law, point, n = record.law, record.operating_point, len(record.names.x)
    rng, stepper = np.random.default_rng(0), Stepper(record, dtype)
    noise = square_root(law.innovation_covariance)
    spread = record.fitted.state_spread if record.fitted else np.zeros(0)
    known, inputs = np.zeros(law.state_prediction.shape[1]), np.full((_STEPS, len(law.K)), np.inf)
    for row in inputs:
        known[: len(spread)] += _LEAST_MOTION * spread * rng.standard_normal(len(spread))
        innovation = noise @ rng.standard_normal(len(noise))
        y = point.y + law.output_prediction @ known + innovation
        known[:n] = (law.state_prediction @ known + law.filter_gain @ innovation)[:n]
        if (u := stepper.step(y.astype(dtype), None, None)) is None:
            break
        known[-len(u) :] = row[:] = u - point.u
    return inputs
