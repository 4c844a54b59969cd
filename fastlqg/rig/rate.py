"""Choose the rate of a design whose logs were decimated automatically.

`decimate="auto"` sees one log and knows nothing of the design. Here its factor is lowered so that
the wanted settling time has enough samples, so that few block means hold a bad reading, and so that
all units have one rate. A factor that the user gave is never changed.
"""

import math

import numpy as np

from .._support import checks
from ..data.decimation import UNDER_FEEDBACK, decimated_by, is_on_decimation
from ..data.logs import stretches
from ..errors import DataError
from ..fitting.structure import FitOptions, Structure
from ..fitting.views import DataView, SourceView
from ..laws.specification import LawOptions
from .outliers import without_outliers
from .verdict.advice import raw_logs

# The block mean and the hold delay the loop by a sample, which is then 5% of its settling time.
_SAMPLES_TO_SETTLE = 20
# The share of block means that may hold a bad reading. A cold start then meets two in a row, which
# the gate cannot tell from the truth, about once in 500 times.
_SPOILT_BLOCKS = 0.025
_MOST_TO_SETTLE = 200  # bad readings do not raise the rate past this, where a fit begins to suffer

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
    elif wanted and (rows := _settling_rows(units[0], wanted)):
        if (needed := max(int(rows / _SAMPLES_TO_SETTLE), 1)) < factor:
            factor, reason = needed, "to leave enough samples for the settling time"
        if wanted.gate is not False and (least := math.ceil(rows / _MOST_TO_SETTLE)) < factor:
            share = max(map(_bad_share, units))
            if share * factor > _SPOILT_BLOCKS:
                factor = max(int(_SPOILT_BLOCKS / share), least)
                reason = "so that few of its means hold a bad reading"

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


def _settling_rows(view: DataView, wanted: LawOptions) -> float | None:
    """Return the wanted settling time in rows of the log, if the factor may be fitted to it.

    `u_rate` and `delay` count in samples, so the factor stays where another would change their
    meaning.
    """
    if wanted.settle is None or wanted.u_rate is not None or np.any(wanted.delay):
        return None
    rows = checks.positive_number("settle", wanted.settle) / view.step * view.decimation
    return rows * (1 + 1e-9)  # so that round-off does not cost a whole step of the factor


def _bad_share(view: DataView) -> float:
    """Return how often a burst of outliers or of marks begins, for each row of the log."""
    if (raw := raw_logs(view)) is None:
        return 0.0
    fine = SourceView(raw.with_options({"decimate": 1}).windows())
    if fine.samples is None or (logs := fine.samples.logs()) is None:
        return 0.0
    is_bad = np.isnan(logs.table()) & (raw.options.get("missing") is not None)
    found = without_outliers(fine, Structure.of(FitOptions(), fine)).is_outlier
    is_bad = is_bad if found is None else is_bad | found
    return len(stretches(is_bad[:, view.m :].sum(axis=1) > 0)) / len(is_bad)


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
