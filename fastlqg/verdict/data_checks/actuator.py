"""Find an input whose effect depends on its level, or on how fast it moves."""

import numpy as np

from ..._kernels.actuator import BACKLASH, SLEW
from ..._support.types import Array
from ...lti.system import StateSpace
from ..concern import Concern
from ..dataset import Dataset
from ..part import Actuator, Part
from .curves import Curve
from .following import Refit, may_lag, positions

_MOSTLY = 0.8  # of what any curve explains, that clipping must explain
_LEAST_SLOPE = 0.05  # inside a dead zone there is none to scale by
_SMALLER_SIGNAL = "Record with a smaller signal about the operating point, or mend the actuator."


def nonlinear_input(data: Dataset) -> Concern | None:
    """The repaired log holds the inputs as they reached the plant."""
    assert data.logs is not None
    table, found = data.table.copy(), list[Concern]()
    for k in range(data.evidence.m):
        curve = Curve(data, k)
        hinges = curve.hinges()
        concern, values = (None, curve.u) if hinges is None else _by_level(data, k, curve, hinges)
        if (concern or may_lag(curve)) and (best := Refit(curve).best_actuator([curve.u, values])):
            concern = _by_moves(data, Actuator(k, best[0], best[1] * float(curve.spread)))
            values = positions(curve, *best)
        if concern:
            found.append(concern)
            table[:, k] = np.where(np.isnan(table[:, k]), np.nan, curve.in_table(values))
    if not found:
        return None
    return found[0]._replace(
        message=" ".join(one.message for one in found),
        repaired=data.logs.with_table(table),
        parts=sum((one.parts for one in found), ()),
    )


def _part(data: Dataset, k: int, where: str, gain: float, share: float) -> Part:
    plant = StateSpace.stack([data.rich.system])
    plant.coefficients[..., plant.n + k] *= gain
    return Part(where, plant, data.rich.wiring, share)


def _by_level(data: Dataset, k: int, curve: Curve, hinges: list[Array]) -> tuple[Concern, Array]:
    """And the input as it reached the plant."""
    name, centre, spread = data.names.u[k], curve.centre, curve.spread
    low, high, explained = curve.best_limits()
    if explained > _MOSTLY * curve.explained(hinges):
        levels = centre + spread * np.array([low, high])
        shown = " and ".join(f"{level:.3g}" for level in levels[np.isfinite(levels)])
        message = f"The actuator clips {name!r} at about {shown}, and the log holds the command."
        remedy = "Clip the logged input at that level, or record within it."
        return Concern("clipping", message, remedy), np.clip(curve.u, low, high)
    values, parts, texts = curve.fitted(hinges), [], []
    for low, high, slope in curve.extremes(values):
        low, high, share = centre + spread * low, centre + spread * high, curve.share(low, high)
        where = f"when {name!r} is {_range_text(low, high)}"
        parts.append(_part(data, k, where, slope, share))
        texts.append(f"{slope:.2g} times the fitted one {where}")
    message = f"The plant's answer to {name!r} is not linear: its gain is {', and '.join(texts)}."
    # The slope is one at the middle of the data, where the loop works.
    middle = curve.slopes(values, np.median(curve.logged) + np.array([-0.1, 0.1]))[0]
    concern = Concern("nonlinear-input", message, _SMALLER_SIGNAL, parts=tuple(parts))
    return concern, values / max(middle, _LEAST_SLOPE)


def _range_text(low: float, high: float) -> str:
    if np.isinf(low):
        return f"below {high:.3g}"
    return f"above {low:.3g}" if np.isinf(high) else f"from {low:.3g} to {high:.3g}"


def _by_moves(data: Dataset, actuator: Actuator) -> Concern:
    name, size, remedy = data.names.u[actuator.k], actuator.size, "Mend the actuator."
    if actuator.kind == SLEW:
        fault = f"a slew limit: it moves by at most about {size:.2g} a step"
        remedy = "Record with an input that moves no faster, and give that as u_rate (--u-rate)."
    elif actuator.kind == BACKLASH:
        fault = f"backlash: it takes up about {2 * size:.2g} at each reversal"
    else:
        fault = f"stiction: it stays put until it is about {size:.2g} from its command"
    message = f"The actuator of {name!r} has {fault}, and the log holds the command."
    return Concern("nonlinear-input", message, remedy, parts=(actuator,))
