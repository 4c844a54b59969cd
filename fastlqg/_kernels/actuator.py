"""An actuator that follows its command with a slew limit, backlash or stiction of some size."""

from .._support.types import Array, Mask
from .jit import inlined, kernel

SLEW, BACKLASH, STICTION = range(3)


@inlined
def _position(kind: int, size: float, command: float, before: float) -> float:
    if kind == SLEW:
        return min(max(command, before - size), before + size)
    if kind == BACKLASH:
        return min(max(before, command - size), command + size)
    return command if abs(command - before) > size else before


@kernel
def follow(kind: int, size: float, commands: Array, fresh: Mask, positions: Array) -> None:
    """It starts at its command, and again wherever `fresh` is true."""
    for t in range(len(commands)):
        before = commands[t] if t == 0 or fresh[t] else positions[t - 1]
        positions[t] = _position(kind, size, commands[t], before)


@kernel
def follow_in_loop(kind: int, size: float, loop: Array, states: Array) -> None:
    """`loop` is [[dynamics, the effect of position - command], [command, unused]].

    Each row of `states` starts as what is added to the state at that time.
    """
    n, position = states.shape[1], 0.0
    for t in range(1, len(states)):
        command = 0.0
        for j in range(n):
            command += loop[n, j] * states[t - 1, j]
        position = _position(kind, size, command, position)
        for i in range(n):
            total = loop[i, n] * (position - command)
            for j in range(n):
                total += loop[i, j] * states[t - 1, j]
            states[t, i] += total
