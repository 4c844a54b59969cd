"""Show a fitted plant as text or as a figure, in the user's names and units.

The text has tables of the poles, the steady gains and the errors on held-out data. The figure has
the step and frequency responses with 95% bands, the poles, and predictions of held-out data. Each
`plot_` function draws on the matplotlib axes that it is given, so other figures can use it too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.files import COLOURS, legend, literal, new_figure
from .._support.text import labelled, paragraph, percent, printable, table, told_apart
from .._support.types import Array
from ..lti.linalg import nonzero
from .plant import FrequencyResponse, HeldOutFit, Predictions

_LISTED_POLES = 8  # poles in the table; the slowest are listed, since they shape the response

BAND = 1.96  # the half-width of a 95% band, in standard errors
TRACE = 300  # the number of samples that can be told apart in one panel


def plant_text(plant: Any) -> str:
    """Return the text that a `FittedPlant` prints as."""
    found = plant.identification
    lines = [f"Fitted plant: {len(plant.inputs)} input(s), {len(plant.outputs)} output(s)"]
    lines += labelled(_figures(plant))
    sections = [_pole_table(plant), _gain_table(plant)]
    if found:
        names = found.predictions.names if found.predictions else ()
        notes = [line for text in found.notes for line in paragraph(printable(f"note: {text}"))]
        sections += [held_out_table(names, plant.held_out, plant.dt), notes]
    for section in sections:
        lines += ["", *section] if section else []
    return "\n".join(lines)


def _figures(plant: Any) -> dict[str, Any]:
    """Return the rows at the head of the text, by their labels."""
    found, sampling = plant.identification, f"dt = {plant.dt:.4g} s" if plant.dt else ""
    if not found:
        return {"order": plant.order, "sample time": sampling}
    return {
        "data": ", ".join(filter(None, [f"{found.transitions:,} transitions", sampling])),
        "decimation": found.decimation > 1
        and f"each step is {found.decimation} samples of the log",
        "order": order_text(found.orders) if found.learned else f"{plant.order}, as recorded",
    }


def order_text(orders: Sequence[tuple[int, float | None]]) -> str:
    """Describe the chosen order, which comes first, and the runners-up, each with its support."""
    (order, support), *runners_up = orders
    if support is None:
        return f"{order}, as given"
    others = ", ".join(f"{other} ({percent(share or 0)})" for other, share in runners_up[:4])
    if any((share or 0) > support for _, share in runners_up):
        return f"{order}, whose controller serves the likelier orders too: {others}"
    return f"{order} (support {percent(support)}); runners-up: {others or 'none'}"


def pole_text(pole: complex) -> str:
    """Format a real pole, or a conjugate pair as a+/-bj."""
    # A slow pole must not read as 1, beside its time constant or a verdict of "stable".
    return told_apart(pole.real, 1, 4) + (f"+/-{pole.imag:.3g}j" if pole.imag else "")


def span(dt: float | None, steps: int) -> str:
    """Format a number of steps, with the time in seconds if dt is known."""
    seconds = f" ({steps * dt:.4g} s)" if dt and steps else ""
    return f"{steps} step{'s' * (steps != 1)}{seconds}"


def _pole_table(plant: Any) -> list[str]:
    step, unit = plant.dt or 1.0, "s" if plant.dt else "steps"
    rows, poles = [["pole", "time constant", "period"]], plant.poles[plant.poles.imag >= 0]
    for pole in poles[:_LISTED_POLES]:
        decay, angle = -math.log(max(abs(pole), 1e-300)), abs(np.angle(pole))
        time = f"{step / abs(decay):.4g} {unit}" if decay else "none"
        period = f"{2 * math.pi * step / angle:.4g} {unit}" if angle else ""
        rows.append([pole_text(pole), f"{time}, growing" if decay < 0 else time, period])
    if len(poles) > _LISTED_POLES:
        rows.append([f"and {len(poles) - _LISTED_POLES} faster", "", ""])
    return table(rows)


def _gain_table(plant: Any) -> list[str]:
    if not plant.inputs:
        return []
    errors, delays = plant.steady_gain_stderr, plant.delays
    rows = [["steady gain" if errors is None else "steady gain +/- standard error", *plant.inputs]]
    for i, (name, gains) in enumerate(zip(plant.outputs, plant.steady_gain, strict=True)):
        cells = [f"{gain:.4g}" for gain in gains]
        if errors is not None:
            cells = [
                f"{cell} +/- {error:.2g}" for cell, error in zip(cells, errors[i], strict=True)
            ]
        rows.append([name, *cells])
    if delays is not None:
        rows.append(["delay", *(delay_text(plant.dt, delay) for delay in delays)])
    unstable = "The plant is not stable as fitted, so it rests at these gains only under feedback."
    return table(rows) if abs(plant.poles[0]) < 1 else [*table(rows), unstable]


def delay_text(dt: float | None, delay: int | None) -> str:
    """Format an input's dead time, where None means that the input has no clear effect."""
    return "no clear effect" if delay is None else span(dt, delay)


def held_out_table(names: tuple[str, ...], fit: HeldOutFit | None, dt: float | None) -> list[str]:
    """Return the lines of a table of each channel's held-out error, at the longest horizon."""
    if fit is None:
        return []
    rows = [
        [
            f"held-out error, {span(dt, len(fit.error))} ahead",
            "prediction",
            "holding the last value",
        ]
    ]
    for name, *errors in zip(names, *(part[-1] for part in fit), strict=True):
        rows.append([name, *(f"{error:.3g}" for error in errors)])
    return table(rows)


class Labels(NamedTuple):
    """The signal names and the sample time that label a plot."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None


def sample_times(dt: float | None, count: int) -> tuple[Array, str]:
    """Return the times of `count` samples, and the name of their unit."""
    return (dt or 1.0) * np.arange(count, dtype=float), "s" if dt else "steps"


def say_no_held_out(panel: Any) -> None:
    """Fill a panel with the remark that there is no held-out data."""
    panel.text(0.5, 0.5, "no held-out data", ha="center", transform=panel.transAxes)
    panel.set_axis_off()


def plot_held_out_errors(panel: Any, dt: float | None, predictions: Predictions | None) -> None:
    """Plot the prediction error over that of holding the last value, against the horizon."""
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
    """Plot channel k's held-out samples and their prediction. Several runs lie end to end."""
    recorded, predicted = (one[: 2 * TRACE, -1, k] for one in predictions[1:])
    (times, unit), ahead = sample_times(dt, len(recorded)), predictions.recorded.shape[1] - 1
    panel.plot(times, recorded, color="0.55", lw=1.3, label="recorded")
    label = f"predicted {ahead * (dt or 1):.3g} {unit} ahead"
    panel.plot(times, predicted, color=COLOURS[k], lw=1, label=label)
    panel.set(xlabel=f"held-out time ({unit})", title=literal(printable(predictions.names[k])))
    panel.margins(x=0, y=0.2)
    legend(panel)


def plot_poles(panel: Any, poles: np.ndarray, title: str) -> None:
    """Plot poles with the unit circle."""
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    panel.plot(circle.real, circle.imag, color="0.35", lw=1)
    panel.plot(poles.real, poles.imag, "x", color=COLOURS[1], ms=7, mew=1.6)
    panel.set(title=title, xlabel="real", ylabel="imaginary")
    panel.set_aspect("equal", adjustable="datalim")


def _plot_bands(panel: Any, labels: Labels, x: Array, line: Array, low: Array, high: Array) -> None:
    """Plot a line and a band for each input and output. The curves are [x, output, input]."""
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
    """Draw a Bode plot with 95% bands, on the panels `gain` and `phase`."""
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
    """Plot the unit step responses with 95% bands."""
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
    """Return a figure of the responses, the poles and each channel's held-out prediction."""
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
