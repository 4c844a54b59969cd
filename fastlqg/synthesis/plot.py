"""One figure of a design: held-out fit, poles, and the responses of the plant and of the loop."""

from typing import Any

import numpy as np

from .._figures import COLOURS, legend, literal, new_figure, save_figure
from .._types import Array, FilePath
from ..controllers.report import FrequencyResponse, Report
from ..lti.linalg import nonzero
from .design import Design
from .fitting.fit import Predictions
from .loop import loop_matrix
from .verdict.learned_case import LearnedCase

_CHANNELS = len(COLOURS)
_TRACE = 300
_GAINS = 24
_BAND = 1.96


def plot_design(design: Design, path: FilePath) -> None:
    report, case, predictions = design.controller.report, design.case, design.fit.held_out
    assert report is not None
    columns = 4 if report.learned else 3
    figure, panels = new_figure(2, columns, (4.6 * columns, 7.6), shown=False)
    if isinstance(case, LearnedCase):
        trace, fit, gain, phase, step, poles, returning, inputs = panels
        _plot_frequency_response(gain, phase, report, case.response)
        _plot_step_response(step, report, *case.step_response())
    else:
        trace, fit, gains, poles, returning, inputs = panels
        _plot_gains(gains, report)
    _plot_held_out(trace, fit, report, predictions)
    _plot_poles(poles, report)
    if report.set_points:
        _plot_set_points(returning, inputs, report, design)
    else:
        _plot_return(returning, inputs, report, design)

    verdict = "ok" if report.ok else "NOT TO BE TRUSTED: see the report's warnings"
    m, p = len(report.names.u), len(report.names.y)
    most = max(m, len(report.weighed), len(report.fit_names), m * p if report.learned else 0)
    shown = f" (at most {_CHANNELS} lines to a panel)" * (most > _CHANNELS)
    figure.suptitle(f"{report.method} design: {verdict}{shown}", color="k" if report.ok else "#b00")
    save_figure(figure, path)


def _times(report: Report, count: int) -> tuple[Array, str]:
    return (report.dt or 1.0) * np.arange(count, dtype=float), "s" if report.dt else "steps"


def _plot_held_out(trace: Any, fit: Any, report: Report, predictions: Predictions | None) -> None:
    if predictions is None or report.fit is None:
        for panel in (trace, fit):
            panel.text(0.5, 0.5, "no held-out data", ha="center", transform=panel.transAxes)
            panel.set_axis_off()
        return
    recorded, predicted = predictions.recorded[:_TRACE, -1], predictions.predicted[:_TRACE, -1]
    mean, spread = recorded.mean(axis=0), nonzero(recorded.std(axis=0))
    ahead, unit = _times(report, len(report.fit.error) + 1)
    ratio = report.fit.error / nonzero(report.fit.hold_error)
    for k, (name, colour) in enumerate(zip(predictions.names, COLOURS, strict=False)):
        for signal, style in ((recorded, {"alpha": 0.55}), (predicted, {"ls": "--"})):
            trace.plot((signal[:, k] - mean[k]) / spread[k] - 5 * k, color=colour, lw=1.1, **style)
        fit.plot(ahead[1:], ratio[:, k], "o-", color=colour, ms=3, label=literal(name))
    labels = [literal(name) for name in predictions.names[:_CHANNELS]]
    trace.set_yticks(-5 * np.arange(len(labels)), labels)
    trace.set(xlabel="held-out window")
    trace.set_title(f"Recorded, and predicted {ahead[-1]:.3g} {unit} ahead (dashed)")
    fit.axhline(1, color="0.35", ls="--", lw=1)
    fit.set(xlabel=f"{unit} ahead", ylabel="error / error of holding the last value")
    fit.set(title="Held-out prediction error", ylim=(0, None))
    legend(fit)


def _plot_poles(panel: Any, report: Report) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    panel.plot(circle.real, circle.imag, color="0.35", lw=1)
    panel.plot(report.poles.real, report.poles.imag, "x", color=COLOURS[1], ms=7, mew=1.6)
    panel.set(title="Closed-loop poles", xlabel="real", ylabel="imaginary")
    panel.set_aspect("equal", adjustable="datalim")


def _plot_bands(panel: Any, report: Report, x: Array, line: Array, low: Array, high: Array) -> None:
    """The last three are indexed [x, output, input]."""
    names = report.names
    for (i, j), colour in zip(np.ndindex(line.shape[1:]), COLOURS, strict=False):
        panel.plot(x, line[:, i, j], color=colour, label=literal(f"{names.u[j]} → {names.y[i]}"))
    panel.margins(y=0.2)
    panel.set_ylim(panel.get_ylim())  # a band can be far wider than what it surrounds
    for (i, j), colour in zip(np.ndindex(line.shape[1:]), COLOURS, strict=False):
        panel.fill_between(x, low[:, i, j], high[:, i, j], color=colour, alpha=0.2, lw=0)


def _plot_frequency_response(
    gain: Any, phase: Any, report: Report, response: FrequencyResponse
) -> None:
    frequencies, size, angle, stderr = response
    radius, angle = _BAND * stderr, np.degrees(np.unwrap(angle, axis=0))
    turn = np.where(
        radius < size, np.degrees(np.arcsin(np.minimum(radius / nonzero(size), 1))), 180
    )
    label = "frequency (Hz)" if report.dt else "frequency (cycles a sample)"
    gain.set(xscale="log", yscale="log", xlabel=label, title="Plant's gain, with 95% bands")
    phase.set(xscale="log", xlabel=label, title="Plant's phase (degrees)")
    _plot_bands(
        gain, report, frequencies, size, np.maximum(size - radius, 1e-9 * size), size + radius
    )
    _plot_bands(phase, report, frequencies, angle, angle - turn, angle + turn)
    legend(gain)


def _plot_step_response(panel: Any, report: Report, steps: Array, stderr: Array) -> None:
    times, unit = _times(report, len(steps))
    _plot_bands(panel, report, times, steps, steps - _BAND * stderr, steps + _BAND * stderr)
    panel.set(xlabel=f"time ({unit})", title="Plant's unit step response, with 95% bands")
    legend(panel)


def _plot_gains(panel: Any, report: Report) -> None:
    gains, errors = report.K.ravel(), np.nan_to_num(_BAND * report.K_stderr.ravel(), posinf=0)
    chosen = np.sort(np.argsort(-np.abs(gains))[:_GAINS])
    labels = [literal(f"{x} → {u}") for u in report.names.u for x in report.names.x]
    panel.errorbar(gains[chosen], range(len(chosen)), xerr=errors[chosen], fmt="o", ms=4, capsize=3)
    panel.axvline(0, color="0.35", lw=1)
    panel.set_yticks(range(len(chosen)), [labels[k] for k in chosen], fontsize=8)
    panel.set_ylim(len(chosen) - 0.5, -0.5)
    largest = f" (largest {_GAINS})" if len(gains) > _GAINS else ""
    panel.set_title(f"K with 95% error bars{largest}")


def _plot_set_points(outputs: Any, inputs: Any, report: Report, design: Design) -> None:
    assert design.case is not None and design.case.shaped.targets is not None
    y, u = design.case.shaped.targets.step_responses()
    times, unit = _times(report, len(y))
    shown = times <= 1.5 * max(step.settling_time for step in report.set_points) + 5 * times[1]
    for k, (step, colour) in enumerate(zip(report.set_points, COLOURS, strict=False)):
        label = (
            f"{step.name}: rises in {step.rise_time:.3g} {unit}, {step.overshoot:.0%} over,\n"
            f"settles in {step.settling_time:.3g} {unit}"
        )
        outputs.plot(times[shown], y[shown, k, k], c=colour, label=literal(label))
        outputs.plot(times[shown], np.delete(y[shown, :, k], k, axis=1), c=colour, ls=":", lw=1)
        j = int(np.abs(step.peak_input).argmax())
        label = f"{report.names.u[j]} for {step.name}: peak {step.peak_input[j]:+.3g}"
        inputs.step(times[shown], u[shown, j, k], c=colour, where="post", label=literal(label))
        inputs.plot(times[shown], np.delete(u[shown, :, k], j, axis=1), c=colour, ls=":", lw=1)
    outputs.axhline(1, color="0.35", ls="--", lw=1)
    others = " (dotted: the others)"
    outputs.set_title("Unit set-point step" + others * (y.shape[1] > 1))
    inputs.set_title("Inputs, without limits" + others * (u.shape[1] > 1))
    for panel in (outputs, inputs):
        panel.set(xlabel=f"time ({unit})", ylabel="change")
        legend(panel)


def _plot_return(returning: Any, inputs: Any, report: Report, design: Design) -> None:
    """From a state one spread away, which the estimate does not know of."""
    law, model, plant = design.law, design.fit.model, design.controller.fitted
    assert plant is not None
    loop, n, radius = loop_matrix(law, model.coefficients), model.n, abs(report.poles[0])
    steps = int(np.clip(-5 / np.log(max(radius, 0.5)), 20, 2000)) if radius < 1 else 30
    start = np.pad(plant.state_spread, (0, n - len(plant.A)))
    history = [np.append(start, start * design.fit.measures_state)]
    for _ in range(steps):
        history.append(loop @ history[-1])
    x, u = np.array(history)[:, :n], -np.array(history)[:, n:] @ law.K.T
    shown = (np.hstack([x, u]) @ model.coefficients[n:].T, report.names.y)
    times, unit = _times(report, len(x))
    for panel, (signal, labels) in (
        (returning, shown if report.learned else (x, report.names.x)),
        (inputs, (u, report.names.u)),
    ):
        for k, (label, colour) in enumerate(zip(labels, COLOURS, strict=False)):
            panel.plot(times, signal[:, k], c=colour, label=literal(label))
        panel.set(xlabel=f"time ({unit})", ylabel="deviation from the operating point")
        legend(panel)
    returning.set_title("Predicted return from a displaced state")
    inputs.set_title("Inputs during that return")
