"""One figure of a design: held-out fit, poles, and the responses of the plant and of the loop."""

from typing import Any

import numpy as np

from .._support.files import COLOURS, legend, literal, new_figure, save_figure
from .._support.types import FilePath
from ..controllers.report import Report
from ..fitting.display import (
    BAND,
    TRACE,
    Labels,
    plot_frequency_response,
    plot_held_out_errors,
    plot_poles,
    plot_step_response,
    sample_times,
    say_no_held_out,
)
from ..fitting.plant import Predictions
from ..lti.linalg import nonzero
from ..lti.margins import frequency_grid
from ..lti.system import ClosedLoop, free_response, input_sensitivity
from .design import Design
from .running import running_record
from .verdict.steps import StepTrials

_GAINS = 24  # the most entries of K that stay legible in one panel
_OTHERS = " (dotted: the others)"


def plot_design(design: Design, path: FilePath) -> None:
    """Save the figure of a design, which must have a report, to `path`."""
    report, estimate = design.controller.report, design.problem.estimate
    assert report is not None
    count = (9 if report.response else 7) + bool(report.set_points)
    columns = 3 if count == 9 else (count + 1) // 2
    rows = -(-count // columns)
    figure, every = new_figure(rows, columns, (4.4 * columns, 3.8 * rows), shown=False)
    panels = iter(every)
    _plot_held_out_trace(next(panels), report, estimate.held_out)
    plot_held_out_errors(next(panels), report.dt, estimate.held_out)
    if report.response:
        labels = Labels(estimate.names.u, report.names.y, report.dt)
        plot_frequency_response(next(panels), next(panels), labels, report.response)
        plot_step_response(next(panels), labels, *estimate.responses.step(estimate.wiring.sensed))
    else:
        _plot_gains(next(panels), report)
    plot_poles(next(panels), report.poles, "Closed-loop poles")
    _plot_sensitivity(next(panels), report, design)
    if report.set_points:
        trials = StepTrials(running_record(design.problem, design.built))
        _plot_set_points(next(panels), next(panels), report, trials)
        _plot_loads(next(panels), report, trials)
    else:
        _plot_return(next(panels), next(panels), report, design)
    for unused in panels:
        unused.remove()

    verdict = "ok" if report.ok else "NOT TO BE TRUSTED: see the report's warnings"
    m, p = len(report.names.u), len(report.names.y)
    most = max(m, len(report.weighed), len(report.fit_names), m * p if report.learned else 0)
    shown = f" (at most {len(COLOURS)} lines to a panel)" if most > len(COLOURS) else ""
    figure.suptitle(f"{report.method} design: {verdict}{shown}", color="k" if report.ok else "#b00")
    save_figure(figure, path)


def _plot_held_out_trace(panel: Any, report: Report, predictions: Predictions | None) -> None:
    """Plot held-out measurements and their predictions, standardised and one under another."""
    if predictions is None:
        return say_no_held_out(panel)
    recorded, predicted = predictions.recorded[:TRACE, -1], predictions.predicted[:TRACE, -1]
    mean, std = recorded.mean(axis=0), nonzero(recorded.std(axis=0))
    ahead, unit = sample_times(report.dt, predictions.recorded.shape[1])
    labels = [literal(name) for name in predictions.names[: len(COLOURS)]]
    for k, colour in enumerate(COLOURS[: len(labels)]):
        for signal, style in ((recorded, {"alpha": 0.55}), (predicted, {"ls": "--"})):
            panel.plot((signal[:, k] - mean[k]) / std[k] - 5 * k, color=colour, lw=1.1, **style)
    panel.set_yticks(-5 * np.arange(len(labels)), labels)
    panel.set(xlabel="held-out window")
    panel.set_title(f"Recorded, and predicted {ahead[-1]:.3g} {unit} ahead (dashed)")


def _plot_gains(panel: Any, report: Report) -> None:
    """Plot the largest entries of K with their 95% error bars."""
    gains, errors = report.K.ravel(), np.nan_to_num(BAND * report.K_stderr.ravel(), posinf=0)
    chosen = np.sort(np.argsort(-np.abs(gains))[:_GAINS])
    labels = [literal(f"{x} → {u}") for u in report.names.u for x in report.names.x]
    panel.errorbar(gains[chosen], range(len(chosen)), xerr=errors[chosen], fmt="o", ms=4, capsize=3)
    panel.axvline(0, color="0.35", lw=1)
    panel.set_yticks(range(len(chosen)), [labels[k] for k in chosen], fontsize=8)
    panel.set_ylim(len(chosen) - 0.5, -0.5)
    largest = f" (largest {_GAINS})" if len(gains) > _GAINS else ""
    panel.set_title(f"K with 95% error bars{largest}")


def _plot_set_points(outputs: Any, inputs: Any, report: Report, trials: StepTrials) -> None:
    """Plot every measurement and input after a unit step of each set point."""
    unit, band = sample_times(report.dt, 1)[1], report.settling_band
    steps = zip(report.set_points, trials.set_points, trials.channels, COLOURS, strict=False)
    for step, (y, u), k, colour in steps:
        times = sample_times(report.dt, len(y))[0]
        label = (
            f"{step.name}: rises in {step.rise_time:.4g} {unit}, {max(y[:, k].max() - 1, 0):.0%} "
            f"over,\nsettles to {band:.0%} in {step.settling_time:.4g} {unit}"
        )
        outputs.plot(times, y[:, k], c=colour, label=literal(label))
        outputs.plot(times, np.delete(y, k, axis=1), c=colour, ls=":", lw=1)
        j = int(np.abs(step.peak_input).argmax())
        label = f"{report.names.u[j]} for {step.name}: peak {step.peak_input[j]:+.3g}"
        inputs.step(times, u[:, j], c=colour, where="post", label=literal(label))
        inputs.plot(times, np.delete(u, j, axis=1), c=colour, ls=":", lw=1)
    if report.settling:
        wanted = report.settling[0] / (1 if report.dt else report.decimation)
        shaded = [wanted, max(outputs.dataLim.x1, wanted)]
        outputs.fill_between(shaded, 1 - band, 1 + band, color="0.85", lw=0)
    outputs.axhline(1, color="0.35", ls="--", lw=1)
    outputs.set_title("Unit set-point step" + _OTHERS * (len(report.names.y) > 1))
    inputs.set_title("Inputs, without limits" + _OTHERS * (len(report.names.u) > 1))
    for panel in (outputs, inputs):
        panel.set(xlabel=f"time ({unit})", ylabel="change")
        legend(panel)


def _plot_loads(panel: Any, report: Report, trials: StepTrials) -> None:
    """Plot the measurements after a unit load on each input."""
    unit = sample_times(report.dt, 1)[1]
    for load, (y, _), colour in zip(report.loads, trials.loads, COLOURS, strict=False):
        times, k = sample_times(report.dt, len(y))[0], int(np.abs(load.peak_output).argmax())
        label = f"{report.names.y[k]} for {load.name}: peak {load.peak_output[k]:+.3g}"
        panel.plot(times, y[:, k], c=colour, label=literal(label))
        panel.plot(times, np.delete(y, k, axis=1), c=colour, ls=":", lw=1)
    panel.set_title("Unit load on an input" + _OTHERS * (len(report.names.y) > 1))
    panel.set(xlabel=f"time ({unit})", ylabel="change")
    legend(panel)


def _plot_sensitivity(panel: Any, report: Report, design: Design) -> None:
    """Plot the sensitivity S at the plant's inputs, and its complement T = I - S.

    With several inputs each curve is the largest singular value, with every input in units of its
    standard deviation in the data.
    """
    problem = design.problem
    loop = input_sensitivity(problem.plant, design.built.law.system())
    slowest = np.abs(np.log(report.poles[np.abs(report.poles) > 0] + 0j)).min(initial=1)
    lowest = float(np.clip(slowest / 30, 1e-6, 0.01))
    angles = np.union1d(np.geomspace(lowest, np.pi, 300), frequency_grid(report.poles, 0, 9))
    angles = angles[angles >= lowest]
    std = nonzero(problem.fit.view.pooled(1).std()[problem.specification.actuators])
    closed = loop.frequency_response(np.exp(1j * angles)) * std / std[:, None]
    frequencies = angles / (2 * np.pi * (report.dt or 1))
    for name, response, style in (("S", closed + np.eye(len(std)), "-"), ("T", closed, "--")):
        gains = np.linalg.norm(response, 2, axis=(1, 2))
        label = f"{name}: peak {gains.max():.3g}"
        panel.loglog(frequencies, gains, c=COLOURS[0], ls=style, label=label)
    panel.axhline(1, color="0.35", lw=1)
    panel.set_ylim(bottom=max(panel.get_ylim()[0], 1e-3))
    panel.set(xlabel="frequency (Hz)" if report.dt else "frequency (cycles a sample)")
    panel.set_title("Sensitivity S at the inputs, and T = 1 - S")
    legend(panel)


def _plot_return(returning: Any, inputs: Any, report: Report, design: Design) -> None:
    """Plot the loop's return from a state that is one standard deviation away.

    The filter starts without knowing of the displacement, unless the state is measured.
    """
    law, model, plant = design.built.law, design.problem.plant, design.controller.fitted
    assert plant is not None
    loop, n, radius = ClosedLoop.of(model, law.system()), model.n, abs(report.poles[0])
    steps = int(np.clip(-5 / np.log(max(radius, 0.5)), 20, 2000)) if radius < 1 else 30
    start = np.pad(plant.state_spread, (0, n - len(plant.A)))
    start = np.append(start, np.pad(start * design.problem.measures_state, (0, law.K.shape[1] - n)))
    states = free_response(loop.dynamics, start[:, None], steps + 1)[..., 0]
    x, u = np.split(states @ loop.acting.T, [n], axis=1)
    shown = (np.hstack([x, u]) @ model.coefficients[n:].T, report.names.y)
    times, unit = sample_times(report.dt, len(x))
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
