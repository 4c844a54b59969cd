"""Print a `Report` as text: the verdict and its reasons, then tables of figures and the notes."""

from typing import Any

import numpy as np

from .._support.text import labelled, paragraph, percent, printable, table
from .._support.types import Array
from ..fitting.display import delay_text, held_out_table, order_text, pole_text
from .report import SETTLING_BAND

_LISTED_UNITS = 20  # the most units of a fleet that the table shows


def report_text(report: Any) -> str:
    """Return the text that a `Report` prints as. Sections with nothing to show are left out."""
    lines = [
        f"{report.method} design: {'ok' if report.ok else 'NOT TO BE TRUSTED'}",
        *_opening(report),
    ]
    notes = [line for text in report.notes for line in paragraph("note: " + text)]
    first = _channel_table(report) if report.learned else _gain_table(report)
    for section in (
        _unit_table(report),
        first,
        _figures(report),
        _noise_table(report),
        _step_table(report),
        _peak_table(report),
        _load_table(report),
        held_out_table(report.fit_names, report.fit, report.dt),
        notes,
    ):
        lines += ["", *section] if section else []
    return "\n".join(lines)


def _opening(report: Any) -> list[str]:
    """Return the lines that say why and what to do next, and then any further warnings."""
    if report.ok and report.disk_margin is None:  # its file predates these checks
        return []
    if report.ok:
        texts = [
            f"why: The controller stabilises {percent(report.stable_share)} of the plants that "
            "fit the data, and no check found a fault that does harm.",
            "next: Try it on the plant, gently at first.",
        ]
    elif report.findings:
        first, *others = (finding for finding in report.findings if finding.harmful)
        tried = next((finding for finding in (first, *others) if finding.flags), first)
        texts = [f"why: {first.message}", f"next: {tried.remedy}"]
        seen = {tried.remedy}
        for finding in others:
            texts.append(
                f"warning: {finding.message}" + f" {finding.remedy}" * (finding.remedy not in seen)
            )
            seen.add(finding.remedy)
    else:
        texts = [f"warning: {text}" for text in report.warnings]
    return [line for text in texts for line in paragraph(text)]


def _unit_table(report: Any) -> list[str]:
    """Return the table of a fleet's units. A large fleet shows only those that fare worst."""
    ranked = sorted(report.units, key=lambda unit: (unit.ok, -unit.cost_ratio))
    rows = [["unit", "transitions", "cost / its least", "stabilised", "disk margin", ""]]
    for name, size, ratio, share, margin, ok in (
        ranked[:_LISTED_UNITS] if len(ranked) > _LISTED_UNITS else report.units
    ):
        cost, verdict = f"{ratio:.3g}" if ratio < np.inf else "unstable", "ok" if ok else "NOT OK"
        rows.append([name, f"{size:,}", cost, percent(share), f"{margin:.3g} degrees", verdict])
    if len(ranked) > _LISTED_UNITS:
        rows.append([f"and {len(ranked) - _LISTED_UNITS:,} that fare better", *[""] * 5])
    return table(rows) if ranked else []


def _gain_table(report: Any) -> list[str]:
    """Return the table of the gain K, with its standard errors and the operating point."""
    point = report.operating_point
    rows = [["K +/- standard error", *report.names.u, "operating point"]]
    for name, gains, errors, at in zip(
        report.names.x, report.K.T, report.K_stderr.T, point.x, strict=True
    ):
        cells = (f"{k:.5g} +/- {error:.2g}" for k, error in zip(gains, errors, strict=True))
        rows.append([name, *cells, f"{at:.5g}"])
    return table([*rows, ["operating point", *(f"{at:.5g}" for at in point.u), ""]])


def _channel_table(report: Any) -> list[str]:
    """Return the table of operating points and delays, which replaces K for a learned state."""
    learned, rows = report.learned, [["channel", "operating point", "delay"]]
    for name, at, delay in zip(
        report.names.u, report.operating_point.u, learned.delays, strict=True
    ):
        rows.append([name, f"{at:.5g}", delay_text(report.dt, delay)])
    points = dict(zip(learned.channels, learned.channels_point, strict=True))
    return table(rows + [[name, f"{at:.5g}", ""] for name, at in points.items()])


def _figures(report: Any) -> list[str]:
    """Return the labelled figures, less those that do not apply to this design."""
    slowest = sorted((p for p in report.poles if p.imag >= 0), key=abs, reverse=True)
    poles = map(pole_text, slowest[:4])
    data = f"N = {report.N:,}, T = {report.T}, {report.transitions:,} transitions"
    error = f"{report.relative_error:.2%}; 1% takes N = {report.trajectories_for(0.01):,}"
    learned, cost = report.learned, f"{report.predicted_cost:.6g}"
    figures = {
        "data": data + (f", dt = {report.dt:.4g}" if report.dt else ""),
        "sample time": report.dt and printable(report.dt_origin),
        "decimation": report.decimation > 1
        and f"give the controller the mean of every {report.decimation} samples of the log",
        "weights": report.Q is not None and _weights(report),
        "settling": report.settling and _settling(report),
        "fed forward": ", ".join(map(printable, report.disturbances)),
        "order": learned and order_text([(learned.order, learned.support), *learned.runners_up]),
        "excitation": ", ".join(f"{share:.2g}" for share in report.excitation),
        "condition number": f"{report.condition_number:.3g}",
        "response error" if learned else "gain error": error,
        "predicted cost": cost + (f" +/- {learned.cost_stderr:.2g}" if learned else ""),
        "over the optimum": learned and f"about {float(f'{100 * learned.excess_cost:.2g}'):g}%",
        "guaranteed cost": report.certificate and _guarantee(report.certificate),
        "gamma": report.gamma is not None
        and f"{report.gamma:.5g}; the least is {report.least_gamma:.5g} +/- "
        f"{report.least_gamma_stderr:.2g}, and the loop's norm {report.hinf_norm:.5g}",
        "relative LQG cost": report.lqg_price and f"{report.lqg_price:.3g} times the least",
        "slowest poles": ", ".join(poles),
        "gain margin": "x {:.3g} to x {:.3g}".format(*report.gain_margin),
        "phase margin": f"{report.phase_margin:.3g} degrees",
        "disk margin": report.disk_margin is not None
        and f"{report.disk_margin:.3g} degrees, at all inputs at once",
        "delay margin": report.delay_margin is not None and _delay_margin(report),
        "cost of margin": report.margin_price and f"{report.margin_price:.3g} times the cost",
        "stabilises": f"{percent(report.stable_share)} of the plants that fit the data",
        "robust": report.robust_price and _robustness(report),
        "input limits": report.limits and _limits(report),
    }
    return labelled(figures)


def _weights(report: Any) -> str:
    Q = "from settle" if report.settling else f"= {_matrix(report.Q)}"
    return f"Q {Q}; R = {_matrix(report.R)}"


def _settling(report: Any) -> str:
    (wanted, reached), unit = report.settling, "s" if report.dt else "samples"
    return f"{reached:.4g} {unit} to within {SETTLING_BAND:.0%}, for {wanted:.4g} wanted"


def _delay_margin(report: Any) -> str:
    if report.delay_margin == np.inf:
        return "any"
    beyond = f" beyond the {report.delay} designed for" if report.delay else ""
    risk = "" if report.delay_margin else ": one more would make the loop unstable"
    return f"{report.delay_margin:g} sample(s){beyond}{risk}"


def _noise_table(report: Any) -> list[str]:
    if report.noise_gain is None:
        return []
    rows = [["gain from noise on", *report.names.u]]
    labels = *report.names.y, "std at rest"
    for name, gains in zip(labels, [*report.noise_gain.T, report.input_spread], strict=True):
        rows.append([name, *(f"{gain:.3g}" for gain in gains)])
    return table(rows)


def _guarantee(certificate: Any) -> str:
    bound, confidence = certificate[:2]
    return f"at most {bound:.6g}" + (
        f", with {100 * confidence:.6g}% confidence" if confidence else ""
    )


def _robustness(report: Any) -> str:
    if report.plain_stable_share is None:
        return "the plain design is as good as any found"
    return (
        f"{report.robust_price:.3f} times the plain design's predicted cost; that one stabilises "
        f"{percent(report.plain_stable_share)}"
    )


def _limits(report: Any) -> str:
    return "; ".join(
        f"{name} {low:g} to {high:g}" + f", by {rate:g} a step" * bool(np.isfinite(rate))
        for name, low, high, rate in zip(report.names.u, *report.limits, strict=True)
    )


def _step_table(report: Any) -> list[str]:
    unit, band = "s" if report.dt else "steps", f"settles to {report.settling_band:.0%}"
    rows = [["unit set-point step", "rise time", "overshoot", band]]
    for name, rise, overshoot, settling, _ in report.set_points:
        rows.append([name, f"{rise:.4g} {unit}", f"{overshoot:.1%}", f"{settling:.4g} {unit}"])
    return table(rows) if report.set_points else []


def _load_table(report: Any) -> list[str]:
    unit, band = "s" if report.dt else "steps", f"back to {report.settling_band:.0%} of its peak"
    rows = [["unit load on", band, *(f"peak of {name}" for name in report.names.y)]]
    for name, recovery, peaks in report.loads:
        rows.append([name, f"{recovery:.4g} {unit}", *(f"{peak:+.3g}" for peak in peaks)])
    return table(rows) if report.loads else []


def _peak_table(report: Any) -> list[str]:
    """Return the table of each channel's largest change, with a column for each set point."""
    if not report.set_points:
        return []
    names, peaks = report.names.u, np.array([step.peak_input for step in report.set_points])
    if report.peak_outputs is not None:
        names, peaks = (*report.names.y, *names), np.hstack([report.peak_outputs, peaks])
    rows = [["peak of", *(f"unit step of {step.name}" for step in report.set_points)]]
    return table(
        rows + [[a, *(f"{x:+.3g}" for x in b)] for a, b in zip(names, peaks.T, strict=True)]
    )


def _matrix(weight: Array) -> str:
    """Return a weight as the command line takes it: its diagonal, or rows between semicolons."""
    diagonal = weight.diagonal()
    rows = [diagonal] if np.array_equal(weight, np.diag(diagonal)) else weight
    return ";".join(",".join(f"{value:.4g}" for value in row) for row in rows)
