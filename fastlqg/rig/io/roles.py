"""Tell a log's inputs from its outputs, by their names and by what drives what.

In doubt, a channel gets neither role.

What drives what is measured by conditional Granger causality (Granger, 1969; Geweke, 1984). Each
channel is regressed on the past of all channels, and the influence of channel i on channel j is

    log(variance of j's residual without i / variance of j's residual with i),

after what chance alone would give has been taken off the ratio.
"""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Mask
from ...data.names import without_unit
from ...lti.linalg import column_norms, solve_upper, triangular

# The most lags in the regression, the fewest rows for each coefficient, and the most rows used.
_LAGS, _ROWS_PER_TESTED_LAG, _MOST_ROWS = 6, 8, 20_000
_EXACT = 1e-7  # the share of a variance that rounding to five digits leaves unexplained

# Words in the names of inputs, outputs, signals outside the plant, and measured disturbances.
_INPUT = re.compile(
    r"u|in|inputs?|heaters?|cmd|command|volts?|voltage|pwm|duty|valve|pumps?|force|torque|throttle"
    r"|dac|drive|actuator|action|mv|op|cv"
)
_OUTPUT = re.compile(
    r"y|x|outputs?|temp|temperature|level|height|angle|theta|alpha|phi|pos|position|speed|rpm"
    r"|velocity|omega|adc|sensor|pressure|encoder|pv|measured|observation"
)
_NOT_OF_PLANT = re.compile(
    r"ref|refere?n[cz]\w*|setpoint|sp|soll\w*|consigne|target|desired|error|err|integral"
    r"|feedforward|saturation|saturated|status|flag|mode|filtered|filt|smoothed|controller|control"
    r"|sum"
)
_LOAD = re.compile(r"amb|ambient|ext|external|outdoor|outside|dist|disturbance|load")
DETECTABLE = 0.02  # the least influence that counts: less is within a linear fit's error
STRONG = 0.2  # an influence that takes a tenth off the residual's standard deviation
_ONE_WAY = 5.0  # the ratio of the influences in two directions at which a link is one-way


class Influence(NamedTuple):
    """The influence of each channel on each other one, as matrices indexed [from, to].

    An entry is the log of the factor by which the residual variance of `to` grows without `from`.
    """

    later: Array  # the influence of a channel's past
    at_once: Array  # the influence of its value in the same row
    computed_from: list[int | None]  # an earlier column that each is a multiple or difference of


def influence(table: Array) -> Influence:
    """Return the influences among the columns of a (time, channel) table.

    An oversampled log shows them only at a lower rate, so those at three rates are added up.
    """
    channels = table.shape[1]
    later, at_once = np.zeros((2, channels, channels))
    for stride in (1, 4, 16):
        rows = table[::stride][:_MOST_ROWS]
        lags = min(_LAGS, len(rows) // (_ROWS_PER_TESTED_LAG * channels))
        if lags >= (1 if stride == 1 else _LAGS) and (found := _granger(_windows(rows, lags))):
            later += found[0] / stride**0.5
            at_once += found[1] * (stride == 1)
    return Influence(later, at_once, _computed_from(_windows(table[:_MOST_ROWS], 1)))


def _windows(rows: Array, lags: int) -> Array:
    """Return the windows without blanks as [window, channel, time], centred and of unit norm."""
    if len(rows) <= lags:
        return np.zeros((0, rows.shape[1], lags + 1))
    windows = np.lib.stride_tricks.sliding_window_view(rows, lags + 1, axis=0)
    if not len(windows := windows[np.isfinite(windows).all(axis=(1, 2))]):
        return windows
    windows = windows / (np.abs(windows).max(axis=0) + 1e-300)
    return (windows - windows.mean(axis=0)) / (windows.std(axis=0) * len(windows) ** 0.5 + 1e-300)


def _granger(windows: Array) -> tuple[Array, Array] | None:
    """Return the lagged and the instantaneous influences, or None if the windows are too few.

    The first come from one QR factorisation, the second from the residuals' partial correlations.
    """
    count, channels, lags = *windows.shape[:2], windows.shape[2] - 1
    if count < 2 * (lags + 1) * channels:
        return None
    stacked = np.hstack([windows[..., :-1].reshape(count, -1), windows[..., -1]])
    R, size = triangular(np.vstack([stacked, 1e-6 * np.eye(stacked.shape[1])])), lags * channels
    roots = solve_upper(R[:size, :size], np.eye(size)).reshape(channels, lags, size)
    gained = [column_norms(np.linalg.qr(root.T)[0].T @ R[:size, size:]) ** 2 for root in roots]
    inverse = solve_upper(R[size:, size:], np.eye(channels))
    inverse /= column_norms(inverse.T)[:, None]
    partial = np.minimum((inverse @ inverse.T) ** 2, 1 - 1e-12)

    def beyond_chance(ratios: Array, degrees: int) -> Array:
        chance = (degrees + 3 * (2 * degrees) ** 0.5) / (count - size)
        return np.log1p(np.maximum(ratios - chance, 0)) * (1 - np.eye(channels))

    ratios = np.array(gained) / column_norms(R[size:, size:]) ** 2
    return beyond_chance(ratios, lags), beyond_chance(partial / (1 - partial), 1)


def _computed_from(windows: Array) -> list[int | None]:
    """Return, for each channel, an earlier one whose last two samples give it exactly, or None."""
    found: list[int | None] = [None] * windows.shape[1]
    if len(windows) < 2 * _ROWS_PER_TESTED_LAG:
        return found
    for earlier, k in combinations(range(windows.shape[1]), 2):
        left = np.linalg.lstsq(windows[:, earlier], windows[:, k, 1])[1]
        if found[k] is None and len(left) and left[0] < _EXACT:
            found[k] = earlier
    return found


class Roles(NamedTuple):
    """The indices of the channels in each role, with notes for the user."""

    inputs: list[int]
    outputs: list[int]
    disturbances: list[int]
    open: list[int]  # channels whose role is for the user to say
    notes: list[str]


def words(name: str) -> list[str]:
    """Split a name into lower-case words, without its unit."""
    found = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", without_unit(name))
    return [word.lower() for word in found]


def is_aside(name: str, others: list[str]) -> bool:
    """Return whether a name is that of a set point, a controller's signal or a filtered copy.

    Such a channel is no input or output of the plant. `others` are the log's names.
    """
    own = words(name)
    if own[-1:] == ["f"] and len(name) > 1:
        return any(other != name and other.startswith(name[:-1]) for other in others)
    if "control" in own and not any(by_name(other) > 0 for other in others if other != name):
        return False
    return any(map(_NOT_OF_PLANT.fullmatch, own)) or "setpoint" in "".join(own)


def by_name(name: str) -> int:
    """Return 1 for an input's name, -1 for an output's, and 0 if the name does not tell.

    The last telling word counts, so "pump speed" is an output.
    """
    own = words(re.sub(r"/(?:Out|In)\d+$", "", name))
    signs = [bool(_INPUT.fullmatch(word)) - bool(_OUTPUT.fullmatch(word)) for word in own]
    return 1 if "control" in own else next((sign for sign in reversed(signs) if sign), 0)


def find_roles(table: Array, names: list[str]) -> Roles:
    """Sort the columns of a (time, channel) table into inputs, outputs and disturbances."""
    found, kept = Roles([], [], [], [], []), list(range(len(names)))
    seen = influence(table)
    while len(kept) > 2 and (aside := _first_to_exclude(seen, [names[k] for k in kept])):
        found.notes.append(f"{names[kept.pop(aside[0])]!r} is left out: {aside[1]}.")
        seen = influence(table[:, kept])
    signs = _signs(seen, np.array([by_name(names[k]) for k in kept]))
    is_idle = (seen.later + seen.later.T + seen.at_once).sum(axis=1) < DETECTABLE
    for k, sign, idle, own in zip(kept, signs, is_idle, _sources(seen), strict=True):
        if is_named_as_load(names[k]) and own and by_name(names[k]) < 1:
            found.disturbances.append(k)
            found.notes.append(f"{names[k]!r} is taken as a measured disturbance.")
        elif sign:
            (found.inputs if sign > 0 else found.outputs).append(k)
        elif idle and {1, -1} <= set(signs):
            found.notes.append(
                f"Unsure: {names[k]!r} is left out, as no other channel bears on it."
            )
        else:
            found.open.append(k)
            hint = "drives others" if own else "shows no link" if idle else "is driven by others"
            found.notes.append(f"Unsure: {names[k]!r} {hint}, but that does not settle its role.")
    return found


def _sources(seen: Influence) -> Mask:
    """Return a mask of the channels that drive others, and that no other drives."""
    given, taken = seen.later.sum(axis=1), seen.later.sum(axis=0)
    return (given > DETECTABLE) & (taken < DETECTABLE * (1 + given))


def _signs(seen: Influence, named: Array) -> Array:
    """Return 1 for each input, -1 for each output, and 0 for each channel in doubt.

    The role in `named` stands unless the data is against it. Under feedback, influence runs both
    ways and the data says nothing.
    """
    sources, flows = _sources(seen), seen.later
    sinks = (flows.sum(axis=0) > DETECTABLE) & (_ONE_WAY * flows.sum(axis=1) < flows.sum(axis=0))
    # A channel that moves a strong driver in the same row may be its set point, or a copy of it.
    is_plain = not np.any(seen.at_once[sources][:, flows.sum(axis=1) > STRONG] > STRONG)
    inputs = np.where(named > 0, ~sinks | ~sources.any(), sources & (named == 0) & is_plain)
    driven = flows[inputs].sum(axis=0) > np.maximum(
        DETECTABLE, _ONE_WAY * flows[:, inputs].sum(axis=1)
    )
    driven |= sinks & inputs.any()
    outputs = np.where(named < 0, ~sources, driven & (named == 0) & ~inputs)
    return (inputs & ((named > 0) | outputs.any())).astype(int) - outputs


def _first_to_exclude(seen: Influence, names: list[str]) -> tuple[int, str] | None:
    """Return the first channel that is computed from another or acts as a set point, and why."""
    named = np.array([by_name(name) for name in names])
    for k, source in enumerate(seen.computed_from):
        if source is not None and named[k] <= 0:
            return k, f"it is computed from {names[source]!r}"
    for k in np.flatnonzero(named <= 0).tolist() if (named > 0).any() else ():
        moves = seen.later[k] + seen.at_once[k]
        is_free = (
            seen.later[:, k].sum() < DETECTABLE or _ONE_WAY * seen.later[:, k].sum() < moves.sum()
        )
        if is_free and moves[named > 0].sum() > max(_ONE_WAY * moves[named <= 0].sum(), STRONG):
            return k, "it moves only the inputs, as a set point does"
    return None


def is_named_as_load(name: str) -> bool:
    return any(map(_LOAD.fullmatch, words(name)))
