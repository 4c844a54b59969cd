"""Say what the fit has set apart as a disturbance."""

import numpy as np

from ...fitting.disturbance import Disturbance
from ..concern import Concern
from ..dataset import Dataset
from .faults import rows_text

_REJECTED = "Set points (track=, --track) reject such a load."


def disturbance(data: Dataset, found: Disturbance) -> Concern:
    dt, code, remedy = data.evidence.dt, "disturbance", _REJECTED
    if found.period:
        seconds = f" ({found.period * dt:.4g} s, {1 / (found.period * dt):.4g} Hz)" if dt else ""
        kind = "rough" if found.wanders else "steady"
        doing = f"a {kind} cycle with a period of {found.period:.3g} samples{seconds}"
        remedy = "If it is hum in the sensor, shield or filter that."
    elif found.jumps:
        doing = f"a load that steps near {rows_text(data, np.array(found.jumps))}"
    elif found.wanders:
        doing = "a load that wanders slowly"
    else:
        code, doing = "drift", "a slow drift"
        remedy = "Let the rig and the sensor warm up."
    message = (
        f"A disturbance shows in {found.channel!r}: {doing}. No input moves it, so it was fitted "
        "apart from the plant."
    )
    return Concern(code, message, remedy)
