"""Checks that the data comes from one plant, with a sound state and enough excitation.

`changed_plant` looks for runs, or stretches of time, in which the errors of the high-order ARX fit
could have been predicted. It finds the change points by dynamic programming, fits each part that
differs on its own, and compares its frequency response with that of the whole.

`late_sensor` and `flawed_state` test whether the recorded state is the whole state, exact and on
time. `no_effect`, `oversampling` and `weak_excitation` test whether the inputs moved enough, and at
a rate that suits the plant.
"""

import contextlib
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._support.types import Array, Indices, Mask
from ...data.decimation import choose_decimation
from ...data.names import Columns
from ...data.reader import Placed
from ...data.summary import Pooled
from ...errors import DataError, FastLQGError
from ...fitting.dynamics import CLEAR_EFFECT, is_step_test, lined_up
from ...fitting.estimate import Estimate
from ...fitting.plant import PAIRS, Responses, standard_error
from ...fitting.regressions import chi_square, dependence, instrumented_one_step, unexplained_share
from ...fitting.views import DataView
from ...lti.linalg import nonzero
from ...lti.system import StateSpace
from ..detrending import FALSE_DIFFERENCE
from ..disturbances import estimates_from_log
from ..high_order_arx import HighOrderArx
from .dataset import LEARN_THE_STATE, Change, Concern, Dataset, Part

# --- Finding the parts that differ
# The most blocks that the sample is cut into, and the most runs that can each be a block.
_BLOCKS, _MOST_RUNS = 24, 40
# The fewest rows in a piece that can show a passing change of gain, and the most such pieces.
_PIECE, _MOST_PIECES = 50, 100
_ROWS_PER_FEATURE = 4  # the fewest rows in a stretch for each feature
_MATERIAL = 0.02  # the least share of the errors' variance that must be predictable
_AS_FAR = 0.5  # runs with this share of the largest change of gain are fitted together
_RIDGE = 1e-9  # ridge on standardised features

# --- Comparing them with the whole
# The most values, and windows, that are sampled: enough for any change that matters.
_SAMPLED_VALUES, _MOST_WINDOWS = 1 << 21, 16_384
_DRAWS = 32  # plants drawn from the fit to each part
_SLIGHT = 0.1  # a change under this share of the response is ignored: no real plant is so constant
_CLEAR = 4.0  # standard errors that make a difference clear
_SAME_SHAPE = 0.4  # a difference is one of gain if rescaling leaves at most this share of it

# --- The recorded state
_FALSE_FLAW = 1e-5  # the chance, in each test, of finding a flaw in a sound state
_NEGLIGIBLE = 1e-3  # the share of the one-step error's variance under which a flaw is ignored
_RECORD_THE_REST = "Record the rest of the state, or record more so that order='auto' can learn it."

# --- Excitation
# An input is weak if under this share of its standard deviation is new at each step. Errors are
# then 7 times those under white noise.
LOW_EXCITATION = 0.15
_NO_SIGN = 1e-3  # a p-value over which there is no sign of a link
_OVERSAMPLED = 3  # the least factor of decimation that gains enough to suggest


class Odd(NamedTuple):
    """Windows of the sample in which the plant may differ from that of the whole data."""

    chosen: Indices  # their places in the sample
    gain: float  # roughly the relative change of the plant's gain in them
    strength: float  # the share of their errors that can be predicted


class Errors:
    """The errors of the high-order ARX fit on a sample of windows, with a few features of each.

    The features are what each channel adds to the prediction, and the same a step earlier. Where
    they predict the errors, the plant differs from the fit.
    """

    def __init__(self, high_order: HighOrderArx, sample: Placed, columns: Columns) -> None:
        (kept, _, std), m = high_order.measured.channels, high_order.m
        z = np.hstack([columns.x, columns.y])[:, kept]
        past, by_lag = np.hstack([columns.u, z[:-1]])[::-1], high_order.regression.by_lag(m)
        white = np.linalg.inv(np.linalg.cholesky(high_order.regression.covariance))
        shapes = np.linalg.svd((white @ by_lag).transpose(2, 0, 1), full_matrices=False)[0][..., 0]
        (count, lags), self.q = shapes.shape, len(white)
        maps = np.zeros((columns.ends[2], 2 * (count + self.q)))
        for late in range(min(2, lags)):
            maps[past[late:], late * count + np.arange(count)] = shapes.T[: lags - late] / std
        answers = (white @ by_lag / std).transpose(0, 2, 1)
        maps[past[:, :m], -self.q :] = answers[:, :m]
        maps[past, 2 * count : -self.q] = -answers
        maps[z[-1], 2 * count : -self.q] = (white / std[m:]).T
        values = sample.windows @ maps
        values -= values.mean(axis=0)
        self.runs, self.driven, self.features = sample.runs, values[:, -self.q :], 2 * count
        self.values = np.insert(
            values[:, : -self.q] / nonzero(values[:, : -self.q].std(axis=0)), 0, 1, 1
        )
        self.errors = values[:, 2 * count : -self.q]

    def _grams(self, edges: Indices) -> Array:
        return np.array([self.values[a:b].T @ self.values[a:b] for a, b in pairwise(edges)])

    def _log_sizes(self, grams: Array) -> tuple[Array, Array]:
        """Return log det of the errors' covariance: about their mean, and given the features."""
        counts, size, own = grams[:, :1, :1], grams.shape[-1], np.r_[0, -self.q : 0]
        grams = grams / counts + _RIDGE * np.eye(size)
        before, after = (
            2 * np.log(np.linalg.cholesky(one).diagonal(0, 1, 2)[:, -self.q :]).sum(axis=1)
            for one in (grams[:, own[:, None], own], grams)
        )
        # Each channel also loses a degree of freedom to every one before it.
        lost, rows = 2 + np.arange(self.q), counts[:, 0]
        biases = (np.log1p(-(lost + more) / rows).sum(axis=1) for more in (0, self.features))
        return before - next(biases), after - next(biases)

    def _odd(self, chosen: Indices) -> Odd:
        before, after = self._log_sizes((self.values[chosen].T @ self.values[chosen])[None])
        driven = self.driven[chosen] - self.driven[chosen].mean(axis=0)
        gain = np.sum(driven * self.errors[chosen]) / nonzero(np.sum(driven**2))
        return Odd(chosen, gain, float(before[0] - after[0]))

    def odd_stretches(self) -> list[Odd]:
        """Return the stretches of the likeliest segmentation; none if that is the whole sample.

        It is found by dynamic programming over blocks, with a penalty for each stretch.
        """
        count, least = len(self.values), _ROWS_PER_FEATURE * self.features
        starts = np.flatnonzero(np.diff(self.runs, prepend=-1))
        edges = np.linspace(0, count, max(min(_BLOCKS, count // least), 1) + 1).astype(int)
        if len(starts) > 1:  # an edge near the start of a run moves there
            nearest = starts[np.abs(edges[:, None] - starts).argmin(axis=1)]
            edges = np.where(np.abs(nearest - edges) < edges[1] / 2, nearest, edges)
        edges = np.unique(np.r_[edges, count, starts[: len(starts) * (len(starts) <= _MOST_RUNS)]])
        sums = np.cumsum(np.insert(self._grams(edges), 0, 0.0, axis=0), axis=0)
        lengths, costs = edges - edges[:, None], np.full((len(edges),) * 2, np.inf)
        first, last = np.nonzero(lengths >= least)
        unknowns = self.q * (self.features + self.q)
        costs[first, last] = lengths[first, last] * self._log_sizes(sums[last] - sums[first])[1]
        costs += chi_square(unknowns, FALSE_DIFFERENCE) - unknowns
        best, previous = np.zeros(len(edges)), np.zeros(len(edges), int)
        for k in range(1, len(edges)):
            previous[k] = np.argmin(totals := best[:k] + costs[:k, k])
            best[k] = totals[previous[k]]
        cuts = [len(edges) - 1]
        while cuts[0]:
            cuts.insert(0, previous[cuts[0]])
        ends = edges[cuts]
        for k in range(1, len(ends) - 1):
            if ends[k] not in starts or len(starts) > _MOST_RUNS:
                ends[k] = self._sharpened(ends[k - 1], ends[k], ends[k + 1], starts)
        # Keep a stretch even if only its errors' size differs: the features can miss a new delay.
        return [self._odd(np.arange(a, b)) for a, b in pairwise(ends) if b - a < count]

    def _sharpened(self, start: int, cut: int, stop: int, starts: Indices) -> int:
        """Return the row near a cut at which the later regression takes over from the earlier."""
        least, reach = _ROWS_PER_FEATURE * self.features // 2, len(self.values) // _BLOCKS
        near = np.arange(max(cut - reach, start + least), min(cut + reach, stop - least) + 1)
        misfits = []
        for rows in (self.values[start:cut], self.values[cut:stop]):
            root = np.linalg.cholesky(rows.T @ rows / len(rows) + _RIDGE * np.eye(rows.shape[1]))
            errors = np.linalg.solve(root, self.values[near[:-1]].T)[-self.q :]
            misfits.append(np.sum(errors**2, axis=0) + 2 * np.log(root.diagonal()[-self.q :]).sum())
        deviances = np.append(0, np.cumsum(misfits[0] - misfits[1]))
        # A plant seldom changes within a run, so that needs clear evidence.
        deviances -= chi_square(1, FALSE_DIFFERENCE) * np.isin(near, starts)
        return int(near[np.argmin(deviances)]) if len(near) else cut

    def odd_pieces(self) -> list[Odd]:
        """Return the groups of pieces whose gain is clearly the highest, and the lowest.

        The pieces are the runs if there are many, and otherwise short blocks.
        """
        first = np.flatnonzero(np.diff(self.runs, prepend=-1))
        if len(first) <= _MOST_RUNS:
            first = np.arange(0, len(self.runs), max(_PIECE, len(self.runs) // _MOST_PIECES))
        counts = np.diff(first, append=len(self.runs))
        products, sizes, squares = (
            np.add.reduceat(np.sum(a * b, axis=1), first)
            for a, b in ((self.driven, self.errors), (self.driven,) * 2, (self.errors,) * 2)
        )
        gains, degrees = products / nonzero(sizes), counts * self.q - 1
        shown = -degrees * np.log(np.maximum(1 - gains * products / nonzero(squares), 1e-12))
        clear = gains * (shown > chi_square(1, FALSE_DIFFERENCE**0.5 / len(first)))
        groups = (sign * clear > _AS_FAR * np.max(sign * clear, initial=0) for sign in (1, -1))
        chosen = (np.flatnonzero(group.repeat(counts)) for group in groups)
        found = (self._odd(one) for one in chosen if len(one) >= _ROWS_PER_FEATURE * self.features)
        return [one for one in found if one.strength > self._by_chance(len(one.chosen))]

    def _by_chance(self, rows: int) -> float:
        """Return the strength that so many rows must pass to be both significant and material."""
        unknowns = self.q * self.features
        return max(
            (chi_square(unknowns, FALSE_DIFFERENCE / _BLOCKS**2) - unknowns) / rows, _MATERIAL
        )


def changed_plant(data: Dataset) -> list[Concern]:
    """Find runs, or stretches of time, whose plant differs from that of the whole data.

    A step test is not checked, since it has too little in any part to fit.
    """
    if data.view.samples is None or not data.view.m or is_step_test(data.view):
        return []
    high_order, whole = data.high_order, data.view
    moved, columns = (
        lined_up(whole, high_order.shifts),
        Columns.of(high_order.lags, whole.m, whole.n, whole.p),
    )
    assert moved.samples is not None
    sample = moved.samples.placed(
        high_order.lags, min(_MOST_WINDOWS, _SAMPLED_VALUES // columns.ends[2])
    )
    if sample is None or high_order.noise_free:
        return []
    errors = Errors(high_order, sample, columns)
    found, source = _extremes(errors.odd_stretches()), (data.disturbed or whole).samples
    stretches, found = len(found), found + errors.odd_pieces()
    if not found or source is None or not (logs := source.logs()):
        return []
    runs, parts, texts, by_run, known = logs.record_numbers(), [], [], True, list[Mask]()

    def responses(estimate: Estimate) -> Responses:
        return Responses(estimate.system, estimate.nearby(PAIRS, 0), whole.transitions)

    def refitted(view: DataView) -> Estimate:
        return estimates_from_log(view, data.structure_of_parts)[0].steady

    # A repair may have changed the inputs' scale, so like is compared with like.
    base = data.estimate.steady
    with contextlib.suppress(FastLQGError):
        base = refitted(whole) if data.is_repaired else base
    of_whole = responses(base)
    for k, odd in enumerate(found):
        rows, is_whole = _rows_of(odd.chosen, sample.rows, runs)
        if k >= stretches and any(np.mean(one[rows]) > 0.5 for one in known):
            continue
        where = _in_words(data, rows, runs, is_whole)
        try:
            own = whole.of_logs(logs.with_table(np.where(rows[:, None], logs.table(), np.nan)))
            estimate = refitted(own)
        except FastLQGError:
            continue
        if difference := _difference(responses(estimate), of_whole, own.transitions):
            drawn = estimate.draws(_DRAWS, np.random.default_rng(0))
            parts.append(Part(where, StateSpace.stack([estimate.system, drawn]), estimate.wiring))
            texts.append(f"{where} {difference}")
            by_run &= is_whole
            known.append(rows)
    if not parts:
        return []
    if by_run:
        message = f"The runs are not of one plant. Against the whole data's, {'; '.join(texts)}."
        remedy = "Leave out the odd runs, or give each plant as a unit of a fleet (--fleet)."
        return [Concern("unlike-runs", message, remedy, parts=tuple(parts))]
    message = f"The plant changed during the log. Against the whole log's, {'; '.join(texts)}."
    remedy = (
        "Design from the rows in which the plant is as it will be, with span= (--span). If it may "
        "change back, give each stretch as a unit of a fleet."
    )
    edges = np.r_[0, np.flatnonzero(np.diff(known, axis=1).any(axis=0)) + 1, len(runs)]
    alike = np.column_stack([edges[:-1], edges[1:] - 1])
    # The last is the plant of today, unless it is too short to design from.
    sound = tuple(alike[k] for k in dict.fromkeys([len(alike) - 1, int(np.diff(edges).argmax())]))
    return [Concern("plant-changed", message, remedy, parts=tuple(parts), sound=sound)]


def _extremes(stretches: list[Odd]) -> list[Odd]:
    """Return the stretches of least and most gain, the strongest, and the last.

    The first three bound the rest, and the last may be the plant as it is now.
    """
    if not stretches:
        return []
    gains, strengths = [one.gain for one in stretches], [one.strength for one in stretches]
    picks = [np.argmin(gains), np.argmax(gains), np.argmax(strengths), len(stretches) - 1]
    return [stretches[k] for k in np.unique(np.array(picks))]


def _rows_of(chosen: Indices, sampled: Indices, runs: Indices) -> tuple[Mask, bool]:
    """Return a mask of the log's rows for the chosen windows, and whether they are whole runs."""
    is_chosen, own = np.isin(np.arange(len(sampled)), chosen), np.unique(runs[sampled[chosen]])
    if not np.isin(own, runs[sampled[~is_chosen]]).any():
        return np.isin(runs, own), True
    ending = np.minimum(np.searchsorted(sampled, np.arange(len(runs))), len(sampled) - 1)
    return is_chosen[ending], False


def _in_words(data: Dataset, rows: Mask, runs: Indices, is_whole: bool) -> str:
    """Return where these rows are, as in "from row 1400"."""
    view, (first, last) = data.view, np.flatnonzero(rows)[[0, -1]]
    if is_whole:
        return f"in {view.runs_text(np.unique(runs[rows]).tolist())}"

    def place(row: int) -> str:
        within = (row - np.searchsorted(runs, runs[row])) * view.decimation
        if view.added:
            within = max(within - view.added.counts[runs[row]], 0)
        return f"row {within}" + (f" of {view.runs_text([runs[row]])}" if runs[-1] else "")

    if len(starts := np.flatnonzero(np.diff(rows.astype(int), prepend=0) > 0)) > 1:
        return f"in {len(starts)} stretches, the first from {place(first)},"
    if not first:
        return f"up to {place(last)}"
    return f"from {place(first)}" + ("" if rows[-1] else f" to {place(last)}")


def _difference(part: Responses, whole: Responses, rows: int) -> str:
    """Return in words how a part's response differs from the whole's; empty if slight or unsure.

    The two are compared over the frequencies at which both are known.
    """
    spanned = part.angles >= min(2 * np.pi / rows, np.pi)  # slower ones are only extrapolated
    own, nearby, base, others = (one[..., spanned, :, :] for one in (*part.gains, *whole.gains))
    errors = standard_error(nearby)
    weights = 1 / (errors**2 + standard_error(others) ** 2 + np.abs(_SLIGHT * base) ** 2 + 1e-300)
    size = np.sum(weights * np.abs(base) ** 2)
    gain = np.sum(weights * (own * base.conj()).real) / size
    apart, left = (np.sqrt(np.sum(weights * np.abs(own - k * base) ** 2) / size) for k in (1, gain))
    if not np.any(np.abs(own - base) > np.maximum(_CLEAR * errors, 2 * _SLIGHT * np.abs(base))):
        return ""
    if apart < _SLIGHT:
        return ""
    if left < _SAME_SHAPE * apart:
        return f"the gain is {gain:.2g} times as large"
    return f"the response differs by {apart:.0%}"


def late_sensor(data: Dataset) -> list[Concern]:
    """Find outputs that follow an earlier state more closely than the present one."""
    pooled = data.distant
    _, x, y = pooled.columns
    if not y.size:
        return []
    shares = np.array([unexplained_share(pooled.take(y[-1]), pooled.take(at)) for at in x[::-1]])
    gains = 2 * pooled.samples * np.log((shares[0] + 1e-9) / (shares.min(axis=0) + 1e-9))
    return [
        Concern(
            "late-sensor",
            f"The sensor {name!r} is late or filtered: it follows the state of about {lag} "
            "sample(s) before.",
            "Remove the sensor's filter, or record its inner state too.",
            (LEARN_THE_STATE,),
        )
        for name, lag, gain in zip(data.names.y, shares.argmin(axis=0), gains, strict=True)
        if gain > 10 * math.sqrt(pooled.samples)
    ]


def flawed_state(data: Dataset) -> list[Concern]:
    """Find a recorded state that is incomplete or noisy, or an input that acts late.

    In a sound state, x(t + 1) does not depend on the past once x(t) and u(t) are given.
    """
    pooled = data.recent
    u, x, _ = pooled.columns
    t, n = len(u) - 1, x.shape[1]
    past, now, following = pooled.past(t), pooled.take(x[t], u[t]), pooled.take(x[t + 1])
    memory = dependence(following, past, now, pooled.samples)
    if memory.p_value > _FALSE_FLAW or memory.strength < _NEGLIGIBLE:
        return _input_delay(data)
    # The past matters. If white sensor noise is all the reason, the errors of the instrumented fit
    # are unrelated to the past (Sargan's test).
    try:
        errors = following - now @ instrumented_one_step(pooled).model.coefficients[:n].T
        left = dependence(errors, past, past[:, :0], pooled.samples, inflation=2.0)
    except DataError:
        left = memory
    if left.p_value < _FALSE_FLAW and left.strength > _NEGLIGIBLE:
        message = (
            f"The state looks incomplete: earlier samples explain {min(left.strength, 1):.1%} of "
            "what it leaves unpredicted, more than sensor noise can. The plant has further "
            "states, a delay, a nonlinearity or coloured noise."
        )
        incomplete = Concern("incomplete-state", message, _RECORD_THE_REST, (LEARN_THE_STATE,))
        return _input_delay(data) or [incomplete]
    if data.structure.lags or np.all(unexplained_share(following, now) < 1e-5):  # as from rounding
        return _input_delay(data)
    message = (
        "There is noise on the recorded state, which biases the gain however much data there is."
    )
    changes = ({"noisy_state": True}, LEARN_THE_STATE)
    return _input_delay(data) or [Concern("noisy-state", message, "Use better sensors.", changes)]


def _input_delay(data: Dataset) -> list[Concern]:
    """Find inputs of which an earlier sample explains the next state better than the latest."""
    pooled, found = data.distant, []
    u, x, _ = pooled.columns
    for k, name in enumerate(data.names.u):
        given = pooled.take(x[-2], np.delete(u[-1], k))
        fits = [_explained(pooled, x[-1], u[[t], k], given) for t in reversed(range(len(u)))]
        if (lag := int(np.argmax(fits))) and fits[lag] - fits[0] > -2 * math.log(_FALSE_FLAW):
            message = (
                f"The input {name!r} acts about {lag} sample(s) late, so the state is incomplete "
                "without the inputs that are under way."
            )
            remedy = (
                "Record more, with an input that changes faster, so that the delay can be learned."
            )
            found.append(Concern("delay", message, remedy, (LEARN_THE_STATE,)))
    return found


def _explained(pooled: Pooled, targets: np.ndarray, by: np.ndarray, given: np.ndarray) -> float:
    """Return the fall in -2 log likelihood from adding the columns `by` to the regressors."""
    strength = dependence(pooled.take(targets), pooled.take(by), given, pooled.samples).strength
    return -pooled.samples * math.log(max(1 - strength, 1e-12))


def unchecked(data: Dataset) -> list[Concern]:
    """Warn if the data is too short for the checks of the state."""
    if len(data.recent.columns.u) > 1:
        return []
    message = (
        "The horizon is too short, or the data too little, to check that the state is complete "
        "and free of noise."
    )
    return [Concern("unchecked", message, "Record longer runs.")]


def no_effect(data: Dataset) -> list[Concern]:
    """Warn if no input has a clear effect on the measurements."""
    high_order = data.high_order
    if not data.view.m:
        return []
    if high_order.inputs_matter():
        return _only_echoes(data)
    message = (
        "Weak excitation: no input has a clear effect on the measurements within "
        f"{high_order.models.longest} samples."
    )
    remedy = (
        "Check which channels are inputs; use a larger input; or, if the plant is slow or its "
        "delay long, decimate the log."
    )
    return [Concern("no-effect", message, remedy)]


def _only_echoes(data: Dataset) -> list[Concern]:
    """Warn if the inputs seem to be sensors too, by a test of time reversibility.

    One sensor predicts another of the same thing, but just as well backwards in time.
    """
    pooled = data.lined_up.distant
    u, x, y = pooled.columns
    if not (pairs := min(len(u), data.high_order.models.lags + 2) // 2):
        return []
    z, count = np.hstack([x, y]), pooled.samples
    inputs, sensed = (pooled.factor[:, one[: 2 * pairs]] for one in (u, z))
    own, earlier = (one[:, :-1].reshape(len(one), -1) for one in (inputs, sensed))
    if dependence(inputs[:, -1], earlier, own, count).p_value > _NO_SIGN:
        return []  # nothing drives the inputs, so they are no sensors
    # Backwards in time, the sum of a window and its mirror image stays and their difference turns.
    (even_u, odd_u), (even_z, odd_z) = (
        [(one + sign * one[:, ::-1])[:, :pairs].reshape(len(one), -1) for sign in (1, -1)]
        for one in (inputs, sensed)
    )
    tests = (
        dependence(odd_z, even_u, even_z, count, 2.0),
        dependence(odd_u, even_z, even_u, count, 2.0),
    )
    if min(test.p_value for test in tests) < _NO_SIGN:
        return []
    message = (
        "No input has a clear effect: the inputs follow the measurements just as the measurements "
        "follow them, as if all were sensors of something else."
    )
    return [Concern("no-effect", message, "Check which channels are inputs.")]


def oversampling(data: Dataset) -> list[Concern]:
    """Find a log that is sampled much faster than the plant moves."""
    if (logs := data.logs) is None:
        return []
    if (factor := choose_decimation(logs)[0]) < _OVERSAMPLED:
        return []
    message = (
        f"The log is oversampled about {factor} times: little happens from one sample to the next."
    )
    total = factor * logs.decimation
    changes: tuple[Change, ...] = (
        {"decimate": total},
        {"decimate": total, "order": "auto"},
    )
    return [Concern("oversampled", message, "Record for longer, at a lower rate.", changes)]


def weak_excitation(data: Dataset) -> list[Concern]:
    """Find inputs that are nearly predictable, or whose effect barely stands out of the noise."""
    pooled, found = data.recent, []
    u, x, y = pooled.columns
    for k, (name, share) in enumerate(zip(pooled.names.u, data.excitation, strict=True)):
        others = pooled.take(x[:-1], y[:-1], np.delete(u, k, axis=1))
        effect = dependence(pooled.take(x[-1], y[-1]), pooled.take(u[:, k]), others, pooled.samples)
        if share < LOW_EXCITATION:
            message = (
                f"Weak excitation: only {share:.2%} of the input {name!r} is new at each step; the "
                "rest follows from earlier samples."
            )
            remedy = "Record again with a random signal added to it that changes every few samples."
            found.append(Concern("weak-excitation", message, remedy))
        elif effect.strength * pooled.samples < CLEAR_EFFECT**2:
            message = (
                f"Weak excitation: the effect of the input {name!r} barely stands out of the noise."
            )
            found.append(
                Concern(
                    "weak-excitation", message, "Record again with a larger signal, or for longer."
                )
            )
    return found
