"""What a check hands in, before it is known whether that does harm or what would help."""

from typing import Any, NamedTuple

from .._support.types import Indices
from ..data.logs import Logs
from .part import Actuator, Erratic, Part

Change = dict[str, Any]
"""Options worth trying, of `design` or of `load`."""


class Concern(NamedTuple):
    code: str
    message: str
    remedy: str  # for when no change helps
    changes: tuple[Change, ...] = ()  # in the order in which to try them
    repaired: Logs | None = None  # the log without this fault, on which to judge the loop
    doubtful: bool = False  # the log as it is may be right after all
    recurs: bool = False  # it will harm the running loop, however good the design
    parts: tuple[Part | Actuator | Erratic, ...] = ()  # on each of which the loop is closed too
    sound: tuple[Indices, ...] = ()  # the first and last row of stretches that lack this fault


LEARN_THE_STATE = {"order": "auto"}
BE_ROBUST = {"robust": True}
