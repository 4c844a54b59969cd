"""Say what the fit has set apart as a disturbance, or as a run's own."""

import numpy as np

from ...fitting.disturbance import Disturbance
from ...fitting.levelling import Levels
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


def run_levels(data: Dataset, found: Levels) -> list[Concern]:
    evidence, concerns = data.evidence, []
    if found.offsets:
        _, x, y = (pooled := evidence.pooled(1)).columns
        gaps = np.ptp(found.levels, axis=0)
        k = evidence.m + int(np.argmax(gaps[evidence.m :] / pooled.spread()[np.append(x[0], y[0])]))
        ends = (
            evidence.runs_text([int(pick(found.levels[:, k]))]) for pick in (np.argmin, np.argmax)
        )
        message = (
            "The runs have offsets of their own, as from a load or a sensor's zero, so each got "
            f"its own. The level of {data.labels[k]!r} differs by {gaps[k]:.3g} between "
            f"{' and '.join(ends)}. The operating point is their mean."
        )
        concerns.append(Concern("run-offsets", message, _REJECTED))
    if (ratio := found.weights.max() / found.weights.min()) > 1:
        message = (
            f"The runs differ in noise, so each was weighed by its own. It is {ratio:.2g} times as "
            f"large in {evidence.runs_text([int(found.weights.argmin())])} as in "
            f"{evidence.runs_text([int(found.weights.argmax())])}."
        )
        concerns.append(Concern("run-noise", message, "Check what differed."))
    return concerns
