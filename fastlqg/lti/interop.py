"""Hand state-space matrices to python-control."""

from collections import Counter
from typing import Any

from .._support.extras import require
from .._support.types import Array


def control_system(
    matrices: tuple[Array, ...], dt: float | None, inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> Any:
    control = require("control", "control", "to_control()")
    return control.ss(*matrices, dt or True, inputs=_labels(inputs), outputs=_labels(outputs))


def _labels(names: tuple[str, ...]) -> list[str]:
    """python-control reserves the dot, and merges signals of one name."""
    labels = [name.replace(".", "_") for name in names]
    counts = Counter(labels)
    return [f"{label}_{k}" if counts[label] > 1 else label for k, label in enumerate(labels)]
