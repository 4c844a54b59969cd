"""One figure of a design: held-out fit, poles, response and gains."""

from typing import Any

import numpy as np

from ..._figures import COLOURS, literal, new_figure, save_figure
from ..._linalg import nonzero
from ..._types import FilePath
from ...controllers.controller import Controller
from ...controllers.law import ControlLaw
from ...controllers.report import Report
from ..fitting.fit import Predictions
from .loop import loop_matrix

_CHANNELS = len(COLOURS)
_TRACE = 80
_GAINS = 24


def plot_design(
    controller: Controller, law: ControlLaw, predictions: Predictions | None, path: FilePath
) -> None:
    report = controller.report
    assert report is not None
    figure, (trace, fit, gains, poles, states, inputs) = new_figure(2, 3, (14, 7.6), shown=False)
    step, unit = (report.dt, "s") if report.dt else (1.0, "steps")
    names = [literal(name) for name in report.names.x]

    if predictions is None or report.fit is None:
        for panel in (trace, fit):
            panel.text(0.5, 0.5, "no held-out data", ha="center", transform=panel.transAxes)
            panel.set_axis_off()
    else:
        recorded, predicted = (part[:_TRACE, -1] for part in predictions[1:])
        ahead = step * np.arange(1, len(report.fit.error) + 1)
        ratio = report.fit.error / nonzero(report.fit.hold_error)
        for k, (name, colour) in enumerate(zip(names, COLOURS, strict=False)):
            trace.plot(recorded[:, k], color=colour, lw=1)
            trace.plot(predicted[:, k], "--", color=colour, lw=1.4)
            fit.plot(ahead, ratio[:, k], "o-", color=colour, ms=3, label=name)
        trace.set(xlabel="held-out window", ylabel="state")
        trace.set_title(f"Recorded, and predicted {ahead[-1]:.3g} {unit} ahead (dashed)")
        fit.axhline(1, color="0.35", ls="--", lw=1)
        fit.set(xlabel=f"{unit} ahead", ylabel="error / error of holding the last value")
        fit.set(title="Held-out prediction error", ylim=(0, None))
        _legend(fit)

    _plot_gains(gains, report)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    poles.plot(circle.real, circle.imag, color="0.35", lw=1)
    poles.plot(report.poles.real, report.poles.imag, "x", color=COLOURS[1], ms=7, mew=1.6)
    poles.set(title="Closed-loop poles", xlabel="real", ylabel="imaginary")
    poles.set_aspect("equal", adjustable="datalim")

    x, u = _response(controller, law, predictions)
    for panel, signal, labels in ((states, x, report.names.x), (inputs, u, report.names.u)):
        for k, (label, colour) in enumerate(zip(labels, COLOURS, strict=False)):
            panel.plot(step * np.arange(len(signal)), signal[:, k], c=colour, label=literal(label))
        panel.set(xlabel=f"time ({unit})", ylabel="deviation from the operating point")
        _legend(panel)
    states.set_title("Predicted return from a displaced state")
    inputs.set_title("Inputs during that return")

    verdict = "ok" if report.ok else "NOT TO BE TRUSTED: see the report's warnings"
    shown = (
        f" (first {_CHANNELS} channels drawn)"
        if max(controller.n, controller.m) > _CHANNELS
        else ""
    )
    figure.suptitle(f"{report.method} design: {verdict}{shown}", color="k" if report.ok else "#b00")
    save_figure(figure, path)


def _legend(panel: Any) -> None:
    # Passed by hand, because matplotlib hides labels that begin with an underscore.
    lines = [line for line in panel.lines if not line.get_label().startswith("_child")]
    panel.legend(lines, [line.get_label() for line in lines], frameon=False, fontsize=9)


def _plot_gains(panel: Any, report: Report) -> None:
    gains, errors = report.K.ravel(), np.nan_to_num(1.96 * report.K_stderr.ravel(), posinf=0)
    chosen = np.sort(np.argsort(-np.abs(gains))[:_GAINS])
    labels = [literal(f"{x} → {u}") for u in report.names.u for x in report.names.x]
    panel.errorbar(gains[chosen], range(len(chosen)), xerr=errors[chosen], fmt="o", ms=4, capsize=3)
    panel.axvline(0, color="0.35", lw=1)
    panel.set_yticks(range(len(chosen)), [labels[k] for k in chosen], fontsize=8)
    panel.set_ylim(len(chosen) - 0.5, -0.5)
    largest = f" (largest {_GAINS})" if len(gains) > _GAINS else ""
    panel.set_title(f"K with 95% error bars{largest}")


def _response(
    controller: Controller, law: ControlLaw, predictions: Predictions | None
) -> tuple[Any, Any]:
    """From a state one held-out spread away, which the estimate does not know of."""
    n = controller.n
    loop = loop_matrix(law, np.vstack([law.state_prediction, law.output_prediction]))
    radius = np.abs(np.linalg.eigvals(loop)).max()
    steps = int(np.clip(-5 / np.log(max(radius, 0.5)), 20, 2000)) if radius < 1 else 30
    start = np.ones(n) if predictions is None else predictions.recorded.std(axis=(0, 1))
    history = [np.append(start, start * controller.measures_state)]
    for _ in range(steps):
        history.append(loop @ history[-1])
    return np.array(history)[:, :n], -np.array(history)[:, n:] @ law.K.T
