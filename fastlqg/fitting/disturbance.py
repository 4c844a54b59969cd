"""Something that moved during the log, and that no input can move."""

import math
from typing import NamedTuple


class Disturbance(NamedTuple):
    channel: str  # where it shows most
    period: float | None  # in samples; None for a level
    wanders: bool  # at random; otherwise it is a steady cycle, a trend or only its jumps
    jumps: tuple[int, ...] = ()  # rows

    @classmethod
    def at(
        cls, channel: str, angle: float, wanders: bool, jumps: tuple[int, ...] = ()
    ) -> "Disturbance":
        """`angle` is in radians a sample."""
        return (
            cls(channel, 2 * math.pi / angle, wanders)
            if angle
            else cls(channel, None, wanders, jumps)
        )
