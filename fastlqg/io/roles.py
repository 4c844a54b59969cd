"""Tell inputs from outputs, by their names and by what drives what. In doubt, tell neither."""

import re
from typing import NamedTuple

import numpy as np

from .._support.types import Array, Mask
from ..data.names import without_unit
from .influence import Influence, influence

_INPUT = re.compile(
    r"u|in|inputs?|heaters?|cmd|command|volts?|voltage|pwm|duty|valve|pumps?|force|torque|throttle"
    r"|dac|drive|actuator|action|mv|op|cv"
)
_OUTPUT = re.compile(
    r"y|x|outputs?|temp|temperature|level|height|angle|theta|alpha|phi|pos|position|speed|rpm"
    r"|velocity|omega|adc|sensor|pressure|encoder|pv|measured|observation"
)
_ASIDE = re.compile(
    r"ref|refere?n[cz]\w*|setpoint|sp|soll\w*|consigne|target|desired|error|err|integral"
    r"|feedforward|saturation|saturated|status|flag|mode|filtered|filt|smoothed|controller|control"
    r"|sum"
)
_LOAD = re.compile(r"amb|ambient|ext|external|outdoor|outside|dist|disturbance|load")
_SHOWS = 0.02  # of the log of an error's variance: less is within what a linear fit gets wrong
_STRONG = 0.2  # it takes a tenth off that error's spread
_ONE_WAY = 5.0  # times as much influence in one direction as in the other


class Roles(NamedTuple):
    inputs: list[int]
    outputs: list[int]
    disturbances: list[int]
    open: list[int]  # that take part, but whose role is for the user to say
    notes: list[str]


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
    found, kept = Roles([], [], [], [], []), list(range(len(names)))
    seen = influence(table)
    while len(kept) > 2 and (aside := _no_part(seen, [names[k] for k in kept])):
        found.notes.append(f"{names[kept.pop(aside[0])]!r} is left out: {aside[1]}.")
        seen = influence(table[:, kept])
    signs = _signs(seen, np.array([by_name(names[k]) for k in kept]))
    is_idle = (seen.later + seen.later.T + seen.at_once).sum(axis=1) < _SHOWS
    for k, sign, idle, own in zip(kept, signs, is_idle, _sources(seen), strict=True):
        if any(map(_LOAD.fullmatch, words(names[k]))) and own and by_name(names[k]) < 1:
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
    """Those that drive others, and that no other drives."""
    given, taken = seen.later.sum(axis=1), seen.later.sum(axis=0)
    return (given > _SHOWS) & (taken < _SHOWS * (1 + given))


def _signs(seen: Influence, named: Array) -> Array:
    """A name stands unless the data is against it. Under feedback the data says nothing."""
    sources, flows = _sources(seen), seen.later
    sinks = (flows.sum(axis=0) > _SHOWS) & (_ONE_WAY * flows.sum(axis=1) < flows.sum(axis=0))
    # What moves a driver in the same row may be its set point, or a copy of it.
    is_plain = not np.any(seen.at_once[sources][:, flows.sum(axis=1) > _STRONG] > _STRONG)
    inputs = np.where(named > 0, ~sinks | ~sources.any(), sources & (named == 0) & is_plain)
    driven = flows[inputs].sum(axis=0) > np.maximum(_SHOWS, _ONE_WAY * flows[:, inputs].sum(axis=1))
    driven |= sinks & inputs.any()
    outputs = np.where(named < 0, ~sources, driven & (named == 0) & ~inputs)
    return (inputs & ((named > 0) | outputs.any())).astype(int) - outputs


def _no_part(seen: Influence, names: list[str]) -> tuple[int, str] | None:
    """The first that is computed from another, or that sets a loop's target; and why."""
    named = np.array([by_name(name) for name in names])
    for k, source in enumerate(seen.computed_from):
        if source is not None and named[k] <= 0:
            return k, f"it is computed from {names[source]!r}"
    for k in np.flatnonzero(named <= 0).tolist() if (named > 0).any() else ():
        moves = seen.later[k] + seen.at_once[k]
        is_free = seen.later[:, k].sum() < _SHOWS or _ONE_WAY * seen.later[:, k].sum() < moves.sum()
        if is_free and moves[named > 0].sum() > max(_ONE_WAY * moves[named <= 0].sum(), _STRONG):
            return k, "it moves only the inputs, as a set point does"
    return None
