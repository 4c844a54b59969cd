"""Guess the flags that would design from a file. A guess is shown to the user, never acted on."""

import re

from ..errors import FastLQGError
from .channels import by_convention, fold
from .timing import find_run, find_time, seconds, split_at_gaps
from .variables import Contents, Variable

_INPUT_NAME = re.compile(
    r"u(?![a-z])|input|heater|cmd|command|volt|pwm|duty|valve|pump|force|torque|throttle|control"
)
_COUNTER_NAME = re.compile(r"step|index|sample|k|n|#|column0|unnamed:0")
_FEWEST_SAMPLES = 8


def suggest(contents: Contents) -> tuple[list[str] | None, list[str]]:
    """Flags, or None if nothing looks like a signal; and the lines to print above them."""
    time, run = find_time(contents, []), find_run(contents, [])
    notes = [f"Runs are told apart by {run.name!r}."] if run else []
    try:
        if time:
            timing = split_at_gaps([seconds(time)], time.name)
            notes += [
                f"Sample time {timing.dt:.4g}, from {time.name!r}.",
                *timing.notes * (not run),
            ]
    except FastLQGError as error:
        notes.append(str(error))
    try:
        for signal in "xy" if by_convention(contents, "u") else "":
            if by_convention(contents, signal):
                return [], [*notes, f"The channels u and {signal} are found by name. Try:"]
    except FastLQGError as error:
        notes.append(str(error))

    signals = [
        variable
        for variable in contents.variables
        if variable is not time and variable is not run and _could_be_signal(variable, contents)
    ]
    inputs, states = _roles(signals)
    if not inputs or not states:
        return None, [*notes, "Nothing here looks like recorded inputs and states."]
    u, x = (
        ",".join(f'"{name}"' if "," in name else name for name in names)
        for names in (inputs, states)
    )
    flags = [f"--u={u}", f"--x={x}", f"--y={x}", "--noisy-state"]
    return flags, [*notes, "Which channels are inputs and states is a guess. Check it, then try:"]


def _could_be_signal(variable: Variable, contents: Contents) -> bool:
    named = any(not v.name.startswith("column ") for v in contents.variables)
    if named and _COUNTER_NAME.fullmatch(fold(variable.name)):
        return False
    long_enough = max(variable.shape, default=0) >= _FEWEST_SAMPLES
    return long_enough and not variable.problem and not variable.is_timestamp


def _roles(signals: list[Variable]) -> tuple[list[str], list[str]]:
    names = list(dict.fromkeys(re.sub(r"\{\d+\}|\(\d+\)(?=\.)", "", v.name) for v in signals))
    if len(names) == 1 and len(signals[0].shape) > 1:
        width = signals[0].shape[-1]
        return (
            ([f"{names[0]}[0:{width // 2}]"], [f"{names[0]}[{width // 2}:{width}]"])
            if width > 1
            else ([], [])
        )
    inputs = [name for name in names if _INPUT_NAME.match(fold(name).rpartition(".")[2])]
    inputs = inputs or names[:1]
    return inputs, [name for name in names if name not in inputs]
