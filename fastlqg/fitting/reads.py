"""Read files and Dask arrays in one pass. What is not foreseen here is read when it is wanted."""

from .._support.limits import check_width
from .arx import compacts, past_for
from .estimate import HELD_OUT_STEPS
from .evidence import (
    FIRST_ROWS,
    REPLICAS,
    TRAINING_SHARE,
    Evidence,
    block_stretches,
    screened_stretches,
    spread_stretches,
    whole_stretch,
)
from .outliers import screened_lags
from .recorded import affordable_replicas
from .refusals import feedback_lags, open_loop_steps
from .rich import rich_steps
from .structure import SAMPLES_PER_INSTRUMENT, Structure

_EXCERPT_ROWS, _EXCERPT_VALUES = 50_000, 150_000  # the checks of single samples stay under a second
_RECENT_LAGS = 4  # enough to show that the past matters
_NEARLY_ALL = 0.95  # of the windows


def excerpt_rows(evidence: Evidence) -> int:
    """Samples from the start of the data that are examined one by one."""
    return min(_EXCERPT_ROWS, _EXCERPT_VALUES // (evidence.n + evidence.p))


def recent_steps(evidence: Evidence, structure: Structure) -> tuple[int, int]:
    """Of windows with a short past, and of those to read: the rich fit's, if they lose little."""
    channels = evidence.m + evidence.n + evidence.p
    affordable = evidence.transitions // (SAMPLES_PER_INSTRUMENT * channels)
    steps = max(structure.lags, min(_RECENT_LAGS, evidence.T // 2, affordable)) + 1
    longer = rich_steps(evidence, structure.learned)
    serves = steps < longer and evidence.count(longer) > _NEARLY_ALL * evidence.count(steps)
    return steps, longer if serves else steps


def read_ahead(evidence: Evidence, structure: Structure, *, drawn: bool, checked: bool) -> None:
    """For the fit; for other plants that fit, if they are `drawn`; and for the report's checks."""
    if evidence.samples is None:
        return
    reader, T, is_compact = evidence.samples.reader, evidence.T, compacts(evidence)
    if structure.learned and not is_compact:
        reader.keep_whole()
    if not reader.costly:
        return
    lags, step, longest = screened_lags(evidence, structure), structure.lags + 1, structure.steps
    pooled, blocks = [lags], []
    if structure.learned:
        pooled += [T] if is_compact else [1, past_for(evidence, structure.order) + 1]
    else:
        pooled += [step, min(longest, T), max(feedback_lags(evidence), 0) + 1]
        if structure.window > 1:
            pooled.append(open_loop_steps(evidence, structure.lags))
        if drawn and structure.lags:
            blocks.append((step, step, affordable_replicas(evidence, structure.lags)))
        if checked and not structure.method.whole_runs:
            blocks += [(steps, longest, REPLICAS) for steps in (step, longest)]
    if checked or (drawn and not structure.learned):
        pooled.append(min(2, T))
        pooled += [T] if is_compact else [1, rich_steps(evidence, structure.learned)]
    if checked and not is_compact:
        pooled.append(recent_steps(evidence, structure)[1])
    check_width(max(pooled), evidence.m, evidence.n, evidence.p)
    stretches = [whole_stretch(reader, steps) for steps in pooled]
    stretches += screened_stretches(reader.windows(lags), lags)
    stretches += [one for cut in blocks for one in block_stretches(reader, *cut)]
    stretches.append(reader.first_runs(FIRST_ROWS))
    if checked:
        stretches.append(reader.first_runs(excerpt_rows(evidence)))
    if checked and reader.splits_by_run:
        (training, rest), ahead = reader.split(TRAINING_SHARE), min(HELD_OUT_STEPS, T)
        if not structure.learned:
            stretches.append(whole_stretch(training, step))
            stretches += spread_stretches(rest.windows(ahead), ahead)
        elif is_compact:
            stretches.append(whole_stretch(training, T))
    reader.read_ahead(stretches)
