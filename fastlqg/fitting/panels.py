"""Panels that show a fitted plant, in the user's names and units."""

from typing import Any, NamedTuple

import numpy as np

from .._support.figures import COLOURS, legend, literal, new_figure
from .._support.text import printable
from .._support.types import Array
from ..lti.linalg import nonzero
from .responses import FrequencyResponse, Predictions

BAND = 1.96  # standard errors, for 95%
TRACE = 300  # samples, as many as stay apart in one panel


class Labels(NamedTuple):
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None


def sample_times(dt: float | None, count: int) -> tuple[Array, str]:
    return (dt or 1.0) * np.arange(count, dtype=float), "s" if dt else "steps"


def say_no_held_out(panel: Any) -> None:
    panel.text(0.5, 0.5, "no held-out data", ha="center", transform=panel.transAxes)
    panel.set_axis_off()


def plot_held_out_errors(panel: Any, dt: float | None, predictions: Predictions | None) -> None:
    if predictions is None:
        return say_no_held_out(panel)
    error, hold_error = predictions.errors()
    (ahead, unit), ratio = sample_times(dt, len(error) + 1), error / nonzero(hold_error)
    for k, (name, colour) in enumerate(zip(predictions.names, COLOURS, strict=False)):
        panel.plot(ahead[1:], ratio[:, k], "o-", color=colour, ms=3, label=literal(name))
    panel.axhline(1, color="0.35", ls="--", lw=1)
    panel.set(xlabel=f"{unit} ahead", ylabel="error / error of holding the last value")
    panel.set(title="Held-out prediction error", ylim=(0, None))
    legend(panel)


def plot_prediction(panel: Any, dt: float | None, predictions: Predictions, k: int) -> None:
    """Of one channel. Where the data is several runs, they lie end to end."""
    recorded, predicted = (one[: 2 * TRACE, -1, k] for one in predictions[1:])
    (times, unit), ahead = sample_times(dt, len(recorded)), predictions.recorded.shape[1] - 1
    panel.plot(times, recorded, color="0.55", lw=1.3, label="recorded")
    label = f"predicted {ahead * (dt or 1):.3g} {unit} ahead"
    panel.plot(times, predicted, color=COLOURS[k], lw=1, label=label)
    panel.set(xlabel=f"held-out time ({unit})", title=literal(printable(predictions.names[k])))
    panel.margins(x=0, y=0.2)
    legend(panel)


def plot_poles(panel: Any, poles: np.ndarray, title: str) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    panel.plot(circle.real, circle.imag, color="0.35", lw=1)
    panel.plot(poles.real, poles.imag, "x", color=COLOURS[1], ms=7, mew=1.6)
    panel.set(title=title, xlabel="real", ylabel="imaginary")
    panel.set_aspect("equal", adjustable="datalim")


def _plot_bands(panel: Any, labels: Labels, x: Array, line: Array, low: Array, high: Array) -> None:
    """The last three are indexed [x, output, input]."""
    for (i, j), colour in zip(np.ndindex(line.shape[1:]), COLOURS, strict=False):
        label = literal(printable(f"{labels.inputs[j]} → {labels.outputs[i]}"))
        panel.plot(x, line[:, i, j], color=colour, label=label)
    panel.margins(y=0.2)
    panel.set_ylim(panel.get_ylim())  # a band can be far wider than what it surrounds
    for (i, j), colour in zip(np.ndindex(line.shape[1:]), COLOURS, strict=False):
        panel.fill_between(x, low[:, i, j], high[:, i, j], color=colour, alpha=0.2, lw=0)


def _title(text: str, stderr: Array) -> str:
    return f"{text}, with 95% bands" if stderr.any() else text


def plot_frequency_response(
    gain: Any, phase: Any, labels: Labels, response: FrequencyResponse
) -> None:
    frequencies, size, angle, stderr = response
    radius, angle = BAND * stderr, np.degrees(np.unwrap(angle, axis=0))
    turn = np.where(
        radius < size, np.degrees(np.arcsin(np.minimum(radius / nonzero(size), 1))), 180
    )
    label = "frequency (Hz)" if labels.dt else "frequency (cycles a sample)"
    gain.set(xscale="log", yscale="log", xlabel=label, title=_title("Plant's gain", stderr))
    phase.set(xscale="log", xlabel=label, title="Plant's phase (degrees)")
    _plot_bands(
        gain, labels, frequencies, size, np.maximum(size - radius, 1e-9 * size), size + radius
    )
    _plot_bands(phase, labels, frequencies, angle, angle - turn, angle + turn)
    legend(gain)


def plot_step_response(panel: Any, labels: Labels, steps: Array, stderr: Array) -> None:
    times, unit = sample_times(labels.dt, len(steps))
    _plot_bands(panel, labels, times, steps, steps - BAND * stderr, steps + BAND * stderr)
    panel.set(xlabel=f"time ({unit})", title=_title("Plant's unit step response", stderr))
    legend(panel)


def plant_figure(
    labels: Labels,
    poles: np.ndarray,
    responses: tuple[FrequencyResponse, tuple[Array, Array]],
    predictions: Predictions | None,
    shown: bool,
) -> Any:
    """A row of responses; then the poles, and each channel's held-out prediction."""
    channels = min(len(predictions.names), len(COLOURS)) if predictions else 0
    first = 3 * bool(labels.inputs)
    count = first + 1 + (channels + 1 if channels else 0)
    columns = 4 if count in (7, 8) else 3 if channels else 2
    rows = -(-count // columns)
    figure, panels = new_figure(rows, columns, (4.8 * columns, 3.5 * rows), shown)
    if labels.inputs:
        plot_step_response(panels[0], labels, *responses[1])
        plot_frequency_response(panels[1], panels[2], labels, responses[0])
    plot_poles(panels[first], poles, "Plant's poles")
    if predictions:
        plot_held_out_errors(panels[first + 1], labels.dt, predictions)
        for k in range(channels):
            plot_prediction(panels[first + 2 + k], labels.dt, predictions, k)
    for panel in panels[count:]:
        panel.set_axis_off()
    most = max(
        len(labels.inputs) * len(labels.outputs), len(predictions.names) if predictions else 0
    )
    cut = f" (the first {len(COLOURS)} channels or pairs)" if most > len(COLOURS) else ""
    figure.suptitle(f"Fitted plant of order {len(poles)}{cut}")
    return figure
