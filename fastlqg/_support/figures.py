"""What every plot shares."""

from pathlib import Path
from typing import Any

from ..errors import InputError
from .extras import require
from .files import atomic_write
from .types import FilePath

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which readers with colour blindness can tell apart."""

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def check_figure_path(path: FilePath) -> str:
    """The file's format. Cheap enough to call before long work."""
    require("matplotlib", "plot", "Plotting")
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"A figure's name must end in one of {', '.join(_FORMATS)}; found {path}.")
    return kind


def new_figure(rows: int, columns: int, size: tuple[float, float], shown: bool) -> tuple[Any, Any]:
    """Through pyplot only if the caller may want to show it, since that needs a backend."""
    module = require("matplotlib.pyplot" if shown else "matplotlib.figure", "plot", "Plotting")
    figure = (module.figure if shown else module.Figure)(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def save_figure(figure: Any, path: FilePath | None) -> Any:
    if path is not None:
        kind = check_figure_path(path)
        with atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=110)
    return figure


def literal(text: str) -> str:
    """A user's text, kept out of matplotlib's maths mode."""
    return text.replace("$", r"\$")


def legend(panel: Any) -> None:
    # Passed by hand, because matplotlib hides labels that begin with an underscore.
    lines = [line for line in panel.lines if not line.get_label().startswith("_child")]
    panel.legend(lines, [line.get_label() for line in lines], edgecolor="none", fontsize=9)
