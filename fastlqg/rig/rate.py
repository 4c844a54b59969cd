"""Choose the rate of a design whose logs were decimated automatically.

`decimate="auto"` sees one log and knows nothing of the design. Here its factor is lowered so that
the wanted settling time has enough samples, and so that all units have one rate. A factor that the
user gave is never changed.
"""

import numpy as np

from .._support import checks
from ..data.decimation import UNDER_FEEDBACK, decimated_by, is_on_decimation
from ..errors import DataError
from ..fitting.views import DataView, SourceView
from ..laws.specification import LawOptions
from .verdict.advice import raw_logs

# The block mean and the hold delay the loop by a sample, which is then 5% of its settling time.
_SAMPLES_TO_SETTLE = 20

Similar = dict[str, DataView]


def at_one_rate(
    units: list[DataView], similar: list[Similar], wanted: LawOptions | None = None
) -> tuple[list[DataView], list[Similar]]:
    """Return the units, and each one's similar units, at the rate for this design.

    That rate is the one of any log with a given factor, and otherwise the highest that a unit or
    the settling time needs. Similar units only lend their data, so they follow. A view that keeps
    its factor is returned as it is, and so is one that cannot take the others' factor.
    """
    others = [one for each in similar for one in each.values()]
    factor = min(one.decimation for one in units)
    reason = "to match the other units"
    if given := [one.decimation for one in (*units, *others) if not _is_automatic(one)]:
        factor = min(factor, *given)
    elif wanted and (needed := _for_settling(units[0], wanted)) < factor:
        factor, reason = needed, "to leave enough samples for the settling time"

    def changed(view: DataView) -> DataView:
        if view.decimation == factor or not _is_automatic(view):
            return view
        chosen = f'decimate="auto" had chosen {view.decimation}'
        return at_factor(view, factor, f"The log was {decimated_by(factor)}, {reason}; {chosen}.")

    lending = {id(one): changed(one) for one in {id(one): one for one in others}.values()}
    return (
        [changed(one) for one in units],
        [{label: lending[id(one)] for label, one in each.items()} for each in similar],
    )


def _is_automatic(view: DataView) -> bool:
    """Return whether the factor may be changed. A log under feedback must stay as it is."""
    raw = getattr(view.samples and view.samples.reader.data, "raw", None)
    is_auto = raw is not None and isinstance(raw.options.get("decimate"), str)
    return is_auto and UNDER_FEEDBACK not in view.notes


def _for_settling(view: DataView, wanted: LawOptions) -> int:
    """Return the largest factor that leaves enough samples for the wanted settling time.

    `u_rate` and `delay` count in samples, so the factor stays where another would change their
    meaning.
    """
    if wanted.settle is None or wanted.u_rate is not None or np.any(wanted.delay):
        return view.decimation
    rows = checks.positive_number("settle", wanted.settle) / view.step * view.decimation
    return int(np.clip(rows / _SAMPLES_TO_SETTLE + 1e-6, 1, view.decimation))


def at_factor(view: DataView, factor: int, note: str = "") -> DataView:
    """Return the view of the same log, decimated by `factor`, with `note` on that choice.

    It keeps the log's options as the user gave them, since advice is added to those.
    """
    if factor == view.decimation:
        return view
    if (raw := raw_logs(view)) is None:
        raise DataError("The log as it was read is not at hand, so it cannot be decimated anew.")
    data = raw.with_options({"decimate": factor}).windows()
    # The notes from reading the files stay, and those of the old windows give way to the new.
    old = raw.with_options({"decimate": view.decimation}).windows().notes
    kept = (one for one in view.notes if one not in old and not is_on_decimation(one))
    data.notes = (*kept, *data.notes, *[note] * bool(note))
    data.raw = data.raw._replace(options=raw.options)
    data.dt_origin, data.run_sources = view.dt_origin, view.run_sources
    return SourceView(data)
