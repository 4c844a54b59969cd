"""A fitted plant as text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.text import labelled, paragraph, printable, table
from .responses import HeldOutFit

_LISTED_POLES = 8  # the slowest, which shape the response


def plant_text(plant: Any) -> str:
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
    """Each with its support, the chosen one first."""
    (order, support), *runners_up = orders
    if support is None:
        return f"{order}, as given"
    others = ", ".join(f"{other} ({share:.0%})" for other, share in runners_up[:4])
    return f"{order} (support {support:.0%}); runners-up: {others or 'none'}"


def pole_text(pole: complex) -> str:
    return f"{pole.real:.4g}" + (f"+/-{pole.imag:.3g}j" if pole.imag else "")


def span(dt: float | None, steps: int) -> str:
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
    return "no clear effect" if delay is None else span(dt, delay)


def held_out_table(names: tuple[str, ...], fit: HeldOutFit | None, dt: float | None) -> list[str]:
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
