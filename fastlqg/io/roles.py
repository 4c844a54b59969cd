"""Guess which channels are inputs, from their names and from which of them lead the others."""

import re
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..data.names import without_unit
from ..lti.linalg import column_norms, solve_upper, triangular

_INPUT = re.compile(
    r"u|in|inputs?|heaters?|cmd|command|volts?|voltage|pwm|duty|valve|pumps?|force|torque|throttle|dac|drive"
    r"|actuator|mv|op"
)
_OUTPUT = re.compile(
    r"y|x|outputs?|temp|temperature|level|height|angle|theta|alpha|phi|pos|position|speed|rpm|velocity"
    r"|omega|adc|sensor|pressure|encoder|pv|measured"
)
_ASIDE = re.compile(
    r"ref|reference|setpoint|sp|target|desired|error|err|integral|feedforward|saturation|saturated"
    r"|status|flag|mode|filtered|filt|smoothed|controller|control"
)
_LAGS, _ROWS_PER_TESTED_LAG, _MOST_ROWS = 6, 8, 20_000
_NAME_WEIGHT, _SURE = 1.0, 0.5


class Roles(NamedTuple):
    inputs: list[int]
    outputs: list[int]
    doubts: list[str]


def words(name: str) -> list[str]:
    found = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", without_unit(name))
    return [word.lower() for word in found]


def is_aside(name: str, others: list[str]) -> bool:
    """A set point, a controller's inner signal, or a filtered copy: no part of the plant."""
    own = words(name)
    if own[-1:] == ["f"]:
        return any(other != name and other.startswith(name[:-1]) for other in others)
    if "control" in own and not any(by_name(other) > 0 for other in others if other != name):
        return False
    return any(map(_ASIDE.fullmatch, own)) or "setpoint" in "".join(own)


def by_name(name: str) -> int:
    """1 for an input's, -1 for an output's. The last telling word counts, as in "pump speed"."""
    own = words(re.sub(r"/(?:Out|In)\d+$", "", name))
    signs = [bool(_INPUT.fullmatch(word)) - bool(_OUTPUT.fullmatch(word)) for word in own]
    return 1 if "control" in own else next((sign for sign in reversed(signs) if sign), 0)


def find_roles(table: Array, names: list[str]) -> Roles:
    """At least one of each."""
    lead, named = _lead(table), np.array([by_name(name) for name in names])
    scores = _NAME_WEIGHT * named + lead
    is_input = scores > 0
    if is_input.all() or not is_input.any():
        is_input = (
            np.arange(len(names)) != scores.argmin()
            if is_input.all()
            else np.arange(len(names)) == scores.argmax()
        )
    doubts = [
        f"{name!r} is taken as an {'input' if role else 'output'}, but "
        + (
            "its name and its numbers disagree."
            if sign * own < 0
            else "neither its name nor its numbers clearly say so."
        )
        for name, role, sign, own, score in zip(names, is_input, named, lead, scores, strict=True)
        if score * (2 * role - 1) < _SURE
    ]
    return Roles(np.flatnonzero(is_input).tolist(), np.flatnonzero(~is_input).tolist(), doubts)


def _lead(table: Array) -> Array:
    """From 1 for a channel whose past only predicts others, to -1 for one that they predict.

    An oversampled log shows this only at a lower rate, so several are tried.
    """
    channels, flows = table.shape[1], np.zeros((table.shape[1],) * 2)
    for stride in (1, 4, 16):
        rows = table[::stride][:_MOST_ROWS]
        if (lags := min(_LAGS, len(rows) // (_ROWS_PER_TESTED_LAG * channels))) >= (
            1 if stride == 1 else _LAGS
        ):
            flows += _flows(rows, lags) / stride**0.5
    given, taken = flows.sum(axis=1), flows.sum(axis=0)
    return (given - taken) / (given + taken + 0.01 + 0.02 * flows.sum() / channels)


def _flows(rows: Array, lags: int) -> Array:
    """[from, to]: the log of how much worse a channel is predicted without another's past."""
    channels = rows.shape[1]
    windows = np.lib.stride_tricks.sliding_window_view(rows, lags + 1, axis=0)
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    if len(windows) < 2 * (lags + 1) * channels:
        return np.zeros((channels, channels))
    stacked = np.hstack([windows[..., :-1].reshape(len(windows), -1), windows[..., -1]])
    stacked = (stacked - stacked.mean(axis=0)) / (
        stacked.std(axis=0) * len(stacked) ** 0.5 + 1e-300
    )
    R, size = triangular(np.vstack([stacked, 1e-6 * np.eye(stacked.shape[1])])), lags * channels
    roots = solve_upper(R[:size, :size], np.eye(size)).reshape(channels, lags, size)
    gained = [column_norms(np.linalg.qr(root.T)[0].T @ R[:size, size:]) ** 2 for root in roots]
    ratios = np.array(gained) / column_norms(R[size:, size:]) ** 2
    chance = (lags + 3 * (2 * lags) ** 0.5) / (len(stacked) - size)
    return np.log1p(np.maximum(ratios - chance, 0)) * (1 - np.eye(channels))
