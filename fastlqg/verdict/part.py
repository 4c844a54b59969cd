"""What the loop is closed on beside the whole data's plant: a part's own, or an actuator."""

from typing import NamedTuple

from ..fitting.channels import Wiring
from ..lti.system import StateSpace


class Part(NamedTuple):
    where: str  # as in "from row 1400"
    plants: StateSpace  # the likeliest, and then any draws
    wiring: Wiring
    share: float = 1.0  # of its time that the loop may spend there


class Actuator(NamedTuple):
    k: int  # its input
    kind: int  # SLEW, BACKLASH or STICTION
    size: float  # in the input's units


class Erratic(NamedTuple):
    """Noise on an input, which that input makes itself."""

    k: int
    share: float  # its variance over the square of its cause
    of_moves: bool  # that cause is the input's move, and not its value
    variance: float  # in the log, on average
