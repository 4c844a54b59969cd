"""The check for a step test that begins at its step, or too shortly before it.

The state at the start of a run is unknown to the fit. After a step at the start, the response to
that state cannot be told from the response to the step, so only the rows before the step determine
the gain. With few of them the fit can follow the log closely, with a gain that is many times wrong.

The check trusts the gain if its standard error is small. Failing that, the rows before the step
must be enough to show a plant at rest, and the gain must agree with that of a fit which assumes so.
The finding is then only a note, unless the loop fails.
"""

import numpy as np

from ..._support.text import named
from ..._support.types import Array, Indices, Mask
from ...data.logs import Logs
from ...data.preparation import RawLogs
from ...errors import FastLQGError
from ...fitting.dynamics import may_be_step_test
from ...fitting.estimate import Estimate
from ...fitting.plant import PAIRS, standard_error
from ...fitting.views import SourceView
from ...lti.system import StateSpace
from ..disturbances import estimates_from_log
from ..fit import LogFit
from .advice import raw_logs
from .dataset import Concern

_MOVED = 0.1  # the share of its range by which an input must move for that to count
_EARLY = 0.25  # an input that still moves after this share of a run has enough rows before it
_KNOWN = 0.1  # a gain is determined if two standard errors, or two fits, are within this share
# Decimation blurs the step into the rows beside it. With fewer steps than this before it, the fit
# rests on those rows, and its standard errors mean nothing.
_FEWEST_STEPS = 3
_AT_REST = 10  # the fewest logged rows that can show a plant at rest
_LONGEST = 5000  # the most steps for which a response is followed


def missing_rest(fit: LogFit) -> list[Concern]:
    """Warn of inputs that move only so early in the log that their gain is not determined."""
    view = fit.cleaned.recorded
    if not view.m or not may_be_step_test(view) or (raw := raw_logs(view)) is None:
        return []
    if raw.options.get("rest") is not None or not np.isfinite(first := _first_inputs(raw)).all():
        return []
    before, length = _rows_before_last_move(raw.logs), raw.logs.record_lengths.max()
    if not (unsure := before < _EARLY * length).any():
        return []
    steps, estimate = min(length // view.decimation, _LONGEST), fit.estimates[0].steady
    gains = _gains(fit, estimate.system, estimate, steps)
    errors = standard_error(_gains(fit, estimate.nearby(PAIRS, 0), estimate, steps))
    unsure &= ~(_is_small(2 * errors, gains) & (before >= _FEWEST_STEPS * view.decimation))
    if not unsure.any():
        return []
    fewest, is_borne_out = before[unsure].min(), False
    if fewest >= _AT_REST and (other := _fit_from_rest(fit, raw, first)):
        apart = _gains(fit, other.system, other, steps) - gains
        is_borne_out = bool(_is_small(apart, gains)[unsure].all())
    names = named([repr(name) for name, one in zip(view.names.u, unsure, strict=True) if one])
    message = (
        f"Rows before the step are missing: the log has only {fewest} before that of {names}, too "
        "few to tell the response from the plant's starting state. So the gain is "
        f"{'right only if' if is_borne_out else 'not determined, unless'} the plant was at rest "
        "before the log."
    )
    remedy = (
        "If it was, give the input that it rested under with rest= (--rest). If not, record again "
        "from well before the step."
    )
    change = {"rest": first.tolist() if view.m > 1 else float(first[0])}
    return [Concern("missing-rest", message, remedy, (change,), recurs=not is_borne_out)]


def _first_inputs(raw: RawLogs) -> Array:
    """Return each input's first logged value."""
    u = raw.logs.signals[0]
    return u[np.isfinite(u).argmax(axis=0), np.arange(u.shape[1])]


def _rows_before_last_move(logs: Logs) -> Indices:
    """Return for each input the most rows of a run that pass before it stays at its last level."""
    u, lengths = logs.signals[0], logs.record_lengths
    last = u[len(u) - 1 - np.isfinite(u[::-1]).argmax(axis=0), np.arange(u.shape[1])]
    is_away = np.abs(u - last) > _MOVED * (np.nanmax(u, axis=0) - np.nanmin(u, axis=0))
    rows = 1 + np.arange(len(u)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.asarray(np.max(rows[:, None] * is_away, axis=0), np.int64)


def _gains(fit: LogFit, plants: StateSpace, estimate: Estimate, steps: int) -> Array:
    """Return the step response after so many steps, in standard deviations of the measurements.

    That is the steady gain as far as the log can show it, and an integrator has one too.
    """
    sensing = estimate.wiring.seen(plants)
    _, x, y = (pooled := fit.view.pooled(1)).columns
    with np.errstate(over="ignore", invalid="ignore"):
        return sensing.step_response(steps)[-1] / pooled.std()[(y if y.size else x)[-1], None]


def _is_small(errors: Array, gains: Array) -> Mask:
    """Return for each input whether these errors leave its gains determined."""
    return np.linalg.norm(errors, axis=0) < _KNOWN * np.linalg.norm(gains, axis=0)


def _fit_from_rest(fit: LogFit, raw: RawLogs, first: Array) -> Estimate | None:
    """Return the fit that takes the plant to have rested under its first inputs, or None."""
    try:
        rested = raw.with_options({"rest": first.tolist(), "decimate": fit.view.decimation})
        return estimates_from_log(SourceView(rested.windows()), fit.structure)[0].steady
    except FastLQGError:
        return None
