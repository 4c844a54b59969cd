"""The data of many repeats at one N and T, in each form that an estimator may read.

`BatchData` simulates or draws each form once, for all the methods of a study, and `GeneratedData`
makes the same forms from a user's own runs. `RoundOff` says which repeats have lost their noise to
rounding.
"""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels.simulate import OVERFLOW
from .._support.lazy import once
from .._support.resources import check_memory, check_width, serial_blas, stacked_width
from .._support.types import Array, Indices, Mask
from ..data.moments import all_blocks, blocks_for, panel_count, products_in
from ..data.names import Columns
from ..data.summary import Summary, as_summary, pool_summary
from ..data.trajectories import Trajectories
from ..direct.regression import Products, Request, needed_panels
from ..errors import DataError, LimitError, SampleSizeError
from ..lti.linalg import (
    GRAM_CONDITION_LIMIT,
    chosen,
    column_norms,
    diagonal,
    independent_shares,
    nonzero,
    safe_cholesky,
    solve_upper,
    triangular,
    vstack,
)
from ..model.experiment import Setup
from ..model.plant import Plant, Plants
from ..model.repeats import repeat_seeds
from ..model.summaries import Sampler, draw_blocks, draw_window_grams

BATCH_DOUBLES = 1 << 24
"""The memory that a batch is sized for."""

FAILURES = (DataError, LimitError, np.linalg.LinAlgError)
"""What fails a repeat, and not the study."""

_FILLS_LANES = 256  # trajectories, from which one repeat is simulated faster on its own
_ROUND_OFF = 64 * np.finfo(float).eps  # of a column's norm, that QR leaves of a dependent one
_COPIES = {"gram": 4, "trajectories": 8}  # for what an estimator makes of its data
_WINDOWS_AT_ONCE = 1 << 15  # of each repeat, that are copied out of its runs
_TILE = 24  # the fewest windows that a kernel adds to its running total at once

_EPS = float(np.finfo(float).eps)
# The share of an error that may be round-off: typically, and by a bound on the worst case.
_TYPICAL_SHARE, _WORST_SHARE = 0.01, 0.1
_EXACT_SHARE = 1e-4  # the share of the excitation that rounding may be, without any noise
# Single precision moves A by 3e-8, on states of up to 30 times their noise. That is a tenth of the
# error from this many samples.
_SINGLE_SAMPLES = 10**10
_PILOT_MARGIN = 1e8  # by which the squares of other runs may pass those of one that was tried

Reasons = dict[int, str]
"""Why each failed repeat failed, by its place in the batch."""

_Result = TypeVar("_Result")


class Footprint(NamedTuple):
    """The cost of one repeat, in multiply-adds and in doubles of memory."""

    work: int = 0
    doubles: int = 0

    @classmethod
    def total(cls, parts: Iterable["Footprint"]) -> "Footprint":
        return cls(*map(sum, zip(*parts, strict=True)))

    @classmethod
    def of_windows(cls, source: Sampler, N: int, steps: int) -> "Footprint":
        """Return that of the Gram matrix of windows, which may be read from that of whole runs."""
        is_whole = source.sampler == "wishart" and not source.draws_windows
        steps = source.T if is_whole else min(steps, source.T)
        width = stacked_width(steps, *source.setup.sizes(source.plant))
        rolled = N * source.simulator.work(width**2 // 2 * (source.T + 1 - steps))
        work = rolled if source.sampler == "rollout" else source.width**3
        return cls(work + 10 * width**3, _COPIES["gram"] * width**2)

    @classmethod
    def of_trajectories(cls, source: Sampler, N: int) -> "Footprint":
        if source.sampler == "wishart":
            return cls()
        return cls(N * source.simulator.work(), _COPIES["trajectories"] * N * source.width)


class RoundOff:
    """The rounding in each recorded state's update, against the noise that it must not hide.

    In x_i(t+1) = sum of A_ij x_j(t) + ..., every term is rounded by about eps times its size. So
    the state gets a further noise d_i, of mean square eps^2 (E x_i^2 + sum of A_ij^2 E x_j^2). A
    regression takes that in just as it does the true noise, of deviation s_i, so d_i / s_i is the
    share of its error that is round-off. Without a record of the states, the outputs take their
    place.

    A state with little or no noise of its own may be rounded by as much as leaves the noisiest
    state in charge of the error. That must hold in the user's units, and also in units of each
    state's excitation, so that no choice of units hides a loss. A plant without any noise has
    nothing but round-off for an error, and its excitation must keep four digits.
    """

    def __init__(self, source: Sampler) -> None:
        plant, setup = source.plants or source.plant, source.setup
        noise, excitation = _noise_and_excitation(plant, setup)
        loudest = noise.max(axis=-1, keepdims=True)
        share = (noise / nonzero(excitation)).max(axis=-1, keepdims=True)
        self.is_noisy = loudest[..., 0] > 0
        allowed = np.where(
            loudest > 0,
            _TYPICAL_SHARE**2
            * np.where(excitation, np.minimum(share * excitation, loudest), loudest),
            _EXACT_SHARE**2 * np.where(excitation, excitation, np.inf),
        )
        self.allowed = allowed[..., None, :]  # the most for each d_i^2, as a row for each plant
        self.of_states = np.eye(plant.n) + plant.A**2 if setup.keeps("x") else 2 * np.eye(plant.p)
        self.of_inputs, self.excitation = plant.B**2, nonzero(excitation)[..., None, :]
        self._safe = float((allowed / self.of_states.sum(axis=-1)).min()) / _EPS**2

    def is_harmless(self, total: Any) -> bool:
        """Return whether data is sure to pass if no repeat's sum of squares is over `total`."""
        return bool(total < min(self._safe, OVERFLOW**2))

    def share(self, mean_squares: Array, index: Indices) -> Array:
        """Return the largest d_i / s_i, from a row of E x^2 for each of these repeats."""
        rounding = _applied(chosen(self.of_states, index), _EPS**2 * mean_squares)
        return _TYPICAL_SHARE * np.sqrt(
            (rounding / chosen(self.allowed, index)[..., 0, :]).max(axis=-1)
        )

    def resolves(self, factor: Array, shares: Array, T: int, index: Indices) -> Mask:
        """Return a mask of the repeats in which least squares can keep to these small `shares`.

        `factor` is that of [1 | u(t) | x(t) | ...]. Its diagonal says how much data there is on
        each column of [B A], whose standard error is the noise over that. Those errors must be
        over the rounding of A and B themselves. And if even the weakest state is smooth, having
        added up its excitation over many steps, then rounding counts the root of that many times.
        """
        (n, m), allowed = self.of_inputs.shape[-2:], chosen(self.allowed, index)[..., 0, :]
        count, u, x = np.split(diagonal(factor)[:, : 1 + m + n] ** 2, [1, 1 + m], axis=1)
        smooth = (x / count / chosen(self.excitation, index)[..., 0, :]).min(axis=1)
        return np.asarray(
            (_EPS**2 * x < allowed).any(axis=1)
            & (_EPS**2 * _applied(chosen(self.of_inputs, index), u) < allowed).all(axis=1)
            & (shares * np.sqrt(np.minimum(smooth, T)) < _TYPICAL_SHARE)
        )


def _noise_and_excitation(plant: Plants, setup: Setup) -> tuple[Array, Array]:
    """Return the variance of each recorded channel's noise, and that of all that drives it.

    The second adds the inputs and the initial state. A state that gets next to nothing of its own
    has what reaches it from the others.
    """
    noise = diagonal(plant.Qw)
    if setup.keeps("x") and setup.state_noise is not None:
        noise = noise + diagonal(setup.state_noise)
    inputs = np.zeros(plant.m) if setup.Sigma_u is None else diagonal(setup.Sigma_u)
    if setup.u is not None:
        inputs = inputs + np.mean(setup.u**2, axis=0)
    excitation = noise + diagonal(plant.Sigma0) + _applied(plant.B**2, inputs)
    coupling = plant.A**2 * (1 - np.eye(plant.n))
    for _ in range(plant.n):
        passed = _applied(coupling, excitation)
        if not (is_weak := excitation < _TYPICAL_SHARE**2 * passed).any():
            break
        excitation = np.where(is_weak, passed, excitation)
    if setup.keeps("x"):
        return noise, excitation
    sensing, sensor = plant.C**2, diagonal(plant.Rv)
    return _applied(sensing, noise) + sensor, _applied(sensing, excitation) + sensor


def _applied(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)


@once
def _round_off(source: Sampler) -> RoundOff:
    with np.errstate(over="ignore", invalid="ignore"):
        return RoundOff(source)


class BatchData:
    """The moments and trajectories of a batch, which all its methods share.

    Each form is computed when it is first read, and must not be changed. `summary` is given for a
    repeat so large that its runs are spread out and checkpointed. The arrays of a repeat that
    overflowed hold NaN or huge numbers. `unusable` finds such repeats, and those that are lost to
    round-off; `summary` and `runs` raise for them.
    """

    def __init__(
        self,
        source: Sampler,
        N: int,
        seed: int,
        numbers: Indices,
        summary: Callable[[int], Summary] | None = None,
    ) -> None:
        self.source, self.N, self.T, self.seed, self.numbers = source, N, source.T, seed, numbers
        self.m, self.n, self.p = source.setup.sizes(source.plant)
        self.doubles: dict[Any, int] = {}  # for one repeat, of each form that was read
        self._given_summary, self._last_summary = summary, dict[int, Summary]()
        self._kept: dict[Any, Any] = {}
        self._unusable_runs: Reasons | None = None
        self._unusable_products: dict[int, str] = {}  # by seed, since all parts add to it

    @functools.cached_property
    def seeds(self) -> np.ndarray:
        return repeat_seeds(self.seed, self.N, self.T, self.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def part(self, index: Indices) -> "BatchData":
        """Return the repeats at these rising places, with what has been computed of them."""
        if len(index) == len(self):
            return self
        other = copy.copy(self)
        other.source, other._unusable_runs = self.source.chosen(index), None
        other.seeds, other.numbers = self.seeds[index], self.numbers[index]
        other._kept = {
            key: tuple(one[index] for one in kept) if isinstance(kept, tuple) else kept[index]
            for key, kept in self._kept.items()
        }
        return other

    def alone(self, k: int) -> "BatchData":
        """Return one repeat, as if its plant were that of the whole study."""
        other = copy.copy(self.part(np.array([k])))
        other.source = self.source.of_repeat(k)
        return other

    def reserve(self, key: Any, doubles: int) -> None:
        """Note the memory that each repeat needs, from which the next batch is sized."""
        self.doubles[key] = max(doubles, self.doubles.get(key, 0))
        if len(self) > 1 and len(self) * doubles > 4 * BATCH_DOUBLES:
            raise LimitError("The batch is too large for this; it is tried again in halves.")

    def _once(self, key: Any, doubles: int, compute: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self.reserve(key, doubles)
            self._kept[key] = compute()
        return self._kept[key]

    @property
    def _is_rolled(self) -> bool:
        """True if the kernels simulate the batch, and False if its moments come from summaries."""
        return self.source.sampler == "rollout" and not self._given_summary

    def _in_single(self, steps: int) -> bool:
        return self.N * self.T <= _SINGLE_SAMPLES and self.source.in_single(self.N, steps)

    def trajectories(self) -> tuple[Array, ...]:
        """Return u, x and y, each with a leading axis of repeats."""
        size = self.N * self.source.width
        check_memory(f"{self.N:,} trajectories and a copy", 2 * size, "Read their moments instead.")
        return self._once(
            "runs",
            _COPIES["trajectories"] * size,
            lambda: self.source.simulator.trajectories(self.seeds, self.N),
        )

    def products(self, requests: Sequence[Request] | None = None) -> Products:
        """Return the Gram matrices of [trajectory | 1], or the entries that the requests read.

        The repeats for which they are of no use are then in `unusable_products`.
        """
        check_width(self.T, self.m, self.n, self.p)
        products, columns = self._products(requests), np.arange(self.source.width)
        found = self.unusable(products(columns, columns), self.T)
        self._unusable_products |= {int(self.seeds[k]): why for k, why in found.items()}
        return products

    def unusable_products(self) -> Reasons:
        """Return the reasons of the repeats whose `products` were read, and are of no use."""
        if not (found := self._unusable_products):
            return {}
        return {k: found[seed] for k, seed in enumerate(self.seeds.tolist()) if seed in found}

    def _products(self, requests: Sequence[Request] | None) -> Products:
        source, width = self.source, self.source.width
        doubles = _COPIES["gram"] * width**2
        if self._given_summary or (source.plants and not self._is_rolled):
            return _entries(self._once("summaries", doubles, self._grams_of_summaries))
        blocks = all_blocks(width)
        if requests and blocks.tobytes() not in self._kept:
            blocks = blocks_for(
                needed_panels(width, requests) | np.eye(panel_count(width), dtype=bool)
            )
        return products_in(blocks, self._once(blocks.tobytes(), doubles, lambda: self._in(blocks)))

    def _in(self, blocks: Indices) -> Array:
        """Return each repeat's products of whole runs, in these blocks of the Gram kernel."""
        source, N = self.source, self.N
        if self._is_rolled:
            return source.simulator.wide(self.seeds, N, blocks, self._in_single(self.T))
        return draw_blocks(source.law_or_nan, N, self.seeds, blocks)

    def _grams_of_summaries(self) -> Array:
        grams = np.full((len(self), self.source.width + 1, self.source.width + 1), np.nan)
        for k, summary in self.each(self._summary, range(len(self)), {}):
            rows = _rows(summary.N, summary.mean, summary.factor)
            grams[k] = np.roll(rows.T @ rows, -1, (0, 1))
        return grams

    def gram(self, steps: int, outputs: bool = True, from_runs: bool = False) -> Array:
        """Return the Gram matrices of [1 | u | x | y], summed over all windows of so many steps.

        Without `outputs` y is left out, and is not simulated. `from_runs` adds the windows up from
        the products of whole runs, which is quicker for an estimator that reads those anyway.
        """
        from_runs, p = from_runs or not self._is_rolled, self.p * outputs
        width = stacked_width(steps, self.m, self.n, p) + 1
        if (wider := self._kept.get(("gram", steps, self.p, from_runs))) is not None:
            return wider[:, :width, :width]

        def pooled() -> Array:
            source, runs = self.source, Columns.of(self.T, self.m, self.n, self.p)
            windows = np.array(
                [np.append(source.width, runs.window(t, steps)) for t in range(self.T + 1 - steps)]
            )[:, :width]
            if source.draws_windows:
                return draw_window_grams(source.law_or_nan, self.N, self.seeds, windows)
            products = self.products()
            return functools.reduce(np.add, (products(one[:, None], one) for one in windows))

        key, doubles = ("gram", steps, p, from_runs), _COPIES["gram"] * width**2
        return self._once(key, doubles, pooled if from_runs else lambda: self._gram(steps, outputs))

    def _gram(self, steps: int, outputs: bool) -> Array:
        simulator = self.source.simulator if outputs else self.source.state_simulator
        return simulator.grams(self.seeds, self.N, steps, self._in_single(steps))

    def factor(self, steps: int, outputs: bool = True, columns: Indices | None = None) -> Array:
        """Return the triangular factors of `gram`, or of these columns of it.

        Where a Gram matrix has lost digits, the factor comes from QR of the windows themselves.
        A column that depends on earlier ones then has a diagonal entry of exactly zero.
        """
        gram = self.gram(steps, outputs)
        columns = np.arange(gram.shape[-1]) if columns is None else columns

        def computed() -> Array:
            R = safe_cholesky(submatrices(gram, columns))
            assert R is not None
            samples = self.N * (self.T + 1 - steps)
            # Cholesky's error is eps times the Gram matrix's condition number, at any N.
            least = _EPS * self._accumulation(steps) * samples**0.5 / _WORST_SHARE
            if least * GRAM_CONDITION_LIMIT > 1:
                R[least * _condition(R) ** 2 > 1] = np.nan
            if len(lost := np.flatnonzero(np.isnan(R[:, 0, 0]) & ~overflowed(diagonal(gram)))):
                exact = triangular(self.part(lost)._factor_by_qr(steps, outputs)[..., columns])
                R[lost] = without_round_off(exact, samples)
            return R

        return self._once(("factor", steps, self.p * outputs, columns.tobytes()), 0, computed)

    def _factor_by_qr(self, steps: int, outputs: bool) -> Array:
        if not self._is_rolled:
            each = (pool_summary(self._summary(k), steps) for k in range(len(self)))
            return np.array([_rows(one.samples, one.mean, one.factor) for one in each])
        simulator = self.source.simulator if outputs else self.source.state_simulator
        R = simulator.factors(self.seeds, self.N, steps)
        # The kernel rounds its whole factor again with every tile, which adds up in a long run.
        squares, tiles = column_norms(R)[:, 1:] ** 2, self.N * self.T / _TILE
        if not _round_off(self.source).is_harmless(float(squares.max()) * (steps + 1) * tiles):
            with np.errstate(all="ignore"):
                typical, worst = self._shares(self._by_time(squares, steps), np.arange(len(self)))
            is_rough = (worst * tiles**0.5 > _TYPICAL_SHARE) & (typical <= _TYPICAL_SHARE)
            for k in np.flatnonzero(is_rough).tolist():
                R[k] = _factor_by_tree(self._pieces(k), steps, outputs)[0]
        return R

    def _pieces(self, k: int) -> Iterator[list[Array]]:
        """Yield one repeat's u, x and y, a few runs at a time, each with a leading axis of one."""
        source, seed = self.source.of_repeat(k), int(self.seeds[k])
        size = max(BATCH_DOUBLES // _COPIES["trajectories"] // source.width, 1)
        check_memory("Keeping a run's noise from round-off", 2 * source.width, "Use a shorter T.")
        for start in range(0, self.N, size):
            runs = source.trajectories(min(size, self.N - start), seed, start)
            yield [np.empty(0) if one is None else one[None] for one in (runs.u, runs.x, runs.y)]

    def _accumulation(self, steps: int) -> float:
        """Return the rounding of a Gram matrix's entries, in units of eps.

        A running sum of k tiles is rounded k times, which comes to about eps root(k) / 9.
        """
        return max((self._is_rolled * self.N * (self.T + 1 - steps) / _TILE) ** 0.5 / 9, 1.0)

    def summary(self, k: int) -> Summary:
        """Return one repeat's summary."""
        found = self._summary(k)
        squares = np.einsum("ij,ij->j", found.factor, found.factor) + found.N * found.mean**2
        if reasons := self.unusable(squares[None], self.T, np.array([k])):
            raise DataError(reasons[k])
        return found

    def _summary(self, k: int) -> Summary:
        if (seed := int(self.seeds[k])) not in self._last_summary:
            self._last_summary.clear()
            self._last_summary[seed] = (
                self._given_summary(seed) if self._given_summary else self._new_summary(k)
            )
        return self._last_summary[seed]

    def _new_summary(self, k: int) -> Summary:
        return self.source.of_repeat(k).summary(self.N, int(self.seeds[k]))

    def runs(self, k: int) -> Trajectories:
        """Return a fresh copy of one repeat's trajectories."""
        source = self.source
        if self._holds_runs:
            if why := self.unusable_runs().get(k):
                raise DataError(why)
            u, x, y = (one[k].copy() for one in self.trajectories())
            sampled = x if self.n else None, y if self.p else None
            return Trajectories(u, *sampled, dt=source.plant.dt, names=source.names)
        own = source.of_repeat(k).trajectories(self.N, int(self.seeds[k]))
        signal = own.x if self.n else own.y
        if found := self._unusable_signal(signal[None], np.array([k])):
            raise DataError(found[k])
        return own

    @property
    def _holds_runs(self) -> bool:
        """True if a plain method's runs are best simulated for the whole batch at once."""
        return self.N < _FILLS_LANES and len(self) * self.N * self.source.width < BATCH_DOUBLES // 2

    def unusable(self, squares: Array, steps: int, places: Indices | None = None) -> Reasons:
        """Return why repeats have overflowed, or have lost their noise to round-off.

        `squares` is the diagonal of the Gram matrix of windows [u | x | y] of so many steps, for
        each repeat or for those at `places`.
        """
        total = float(squares.max()) * (steps + 1) * self._accumulation(steps) ** 2
        if _round_off(self.source).is_harmless(total):
            return {}
        return self._judged(self._by_time(squares, steps), overflowed(squares), steps, places)

    def unusable_runs(self) -> Reasons:
        """Do as `unusable`, for the batch's `trajectories`."""
        if self._unusable_runs is None:
            self._unusable_runs = self._unusable_signal(self.trajectories()[1 if self.n else 2])
        return self._unusable_runs

    def _unusable_signal(self, signal: Array, places: Indices | None = None) -> Reasons:
        with np.errstate(over="ignore", invalid="ignore"):
            if _round_off(self.source).is_harmless(np.vdot(signal, signal)):
                return {}
            by_time = np.einsum("rktj,rktj->rtj", signal, signal)
        return self._judged(by_time, overflowed(by_time.max(axis=1)), 1, places)

    def unusable_grams(self, squares: Array, steps: int) -> Reasons:
        """Return the repeats whose Gram matrices have lost the noise, though their data may not.

        The normal equations magnify rounding by the condition number of the regressors. That is at
        most the states' size over their noise, and the factor shows whether it is less.
        """
        rounding = self._accumulation(steps)
        margin = _EPS * (self.N * self.T) ** 0.5 / _TYPICAL_SHARE / rounding
        if _round_off(self.source).is_harmless(float(squares.max()) * (steps + 1) / margin):
            return {}
        with np.errstate(all="ignore"):
            typical, worst = self._shares(self._by_time(squares, steps), np.arange(len(self)))
            share = rounding * np.maximum(typical / _TYPICAL_SHARE, worst / _WORST_SHARE)
            lost = np.flatnonzero((share * typical / _EPS > 1) & ~overflowed(squares))
            if len(lost) and self.n:
                factor = self.part(lost).factor(1, False, 1 + np.arange(self.m + self.n))
                lost = lost[~(share[lost] * _condition(factor) <= 1)]
        return dict.fromkeys(
            lost.tolist(),
            "The noise is lost in the round-off of the Gram matrix, which squares the signals. "
            "Read step_factor, or u, x and y, which keep twice the digits; or use a shorter T.",
        )

    def may_lose_noise(self, N: int) -> bool:
        """Return whether N runs like these could fail for round-off, with a wide margin."""
        squares = diagonal(self.gram(1))[:, 1:].max()
        return not _round_off(self.source).is_harmless(float(squares) * N / self.N * _PILOT_MARGIN)

    def _by_time(self, squares: Array, steps: int) -> Array:
        columns = Columns.of(steps, self.m, self.n, self.p)
        return squares[:, columns.x if self.n else columns.y]

    def _shares(self, squares: Array, places: Indices) -> tuple[Array, Array]:
        """Return round-off's share of the error, typical and worst, from [repeat, time, channel].

        Single steps are rounded independently, so their rounding averages out as the noise does.
        That of sums over many steps need not, and may count the root of N T times as much.
        """
        round_off, steps = _round_off(self.source), squares.shape[1] - 1
        # Every form of the data can give the mean over both ends of each step.
        total = squares.sum(axis=1) - (squares[:, 0] + squares[:, -1]) / 2
        typical = round_off.share(total / (self.N * steps * (self.T + 1 - steps)), places)
        is_noisy = np.broadcast_to(round_off.is_noisy, len(self))[places]
        return typical, typical * is_noisy * (self.N * self.T) ** 0.5

    def _judged(self, squares: Array, is_huge: Mask, steps: int, places: Indices | None) -> Reasons:
        """Return the reasons of the repeats that fail.

        For runs that are read step by step, `RoundOff.resolves` takes the place of the worst case.
        """
        places = np.arange(len(self)) if places is None else places
        round_off = _round_off(self.source)
        with np.errstate(all="ignore"):
            typical, worst = self._shares(squares, places)
            is_lost = typical > _TYPICAL_SHARE
            if not (steps == 1 and self._is_rolled and self.n):
                is_lost |= worst * self._accumulation(steps) > _WORST_SHARE
            elif (is_doubtful := (worst > _TYPICAL_SHARE) & ~is_lost & ~is_huge).any():
                own = places[is_doubtful]
                factor = self.part(own).factor(1, outputs=False)
                is_lost[is_doubtful] = ~round_off.resolves(
                    factor, typical[is_doubtful], self.T, own
                )
        rounded = (
            f"The noise is lost in round-off: within T = {self.T} steps the signals are so large "
            "against it that their rounding would show in the error. Use a shorter T, a smaller N "
            "or more noise, or record under feedback."
        )
        return dict.fromkeys(places[is_lost].tolist(), rounded) | self._overflows(places[is_huge])

    def _overflows(self, places: Indices) -> Reasons:
        reason = functools.cache(lambda own: str(own.overflow_error()))
        return {k: reason(self.source.of_repeat(k)) for k in places.tolist()}

    def compact(self, k: int) -> Trajectories | Summary:
        """Return one repeat's summary, or its trajectories if they are few and long."""
        return self.runs(k) if self.source.is_long(self.N) else self.summary(k)

    def each(
        self, function: Callable[[int], _Result], places: Iterable[int], reasons: Reasons
    ) -> Iterator[tuple[int, _Result]]:
        """Yield each place with its result, and add those that fail to `reasons`.

        Too few samples are refused once, for all. Only noise-free data may do with fewer.
        """
        for k in (k for k in places if k not in reasons):
            try:
                yield k, function(k)
            except FAILURES as error:
                reasons[k] = str(error)
                is_alike = self.source.plants is None or self.source.is_noisy
                if is_alike and isinstance(error, SampleSizeError):
                    reasons |= dict.fromkeys(range(k, len(self)), str(error)) | reasons


class GeneratedData(BatchData):
    """A batch whose runs come from a user's function, `make(plant, N, T, seed)`, as u, x and y.

    That is called once for each repeat, and every other form comes from those runs. So all methods
    see the same data, whatever the function does. A repeat for which it fails holds NaN.
    """

    def __init__(
        self,
        source: Sampler,
        N: int,
        seed: int,
        numbers: Indices,
        make: Callable[[Plant, int, int, int], Sequence[Array | None]],
    ) -> None:
        super().__init__(source, N, seed, numbers)
        shapes = (self.T, self.m), (self.T + 1, self.n), (self.T + 1, self.p)
        signals = self._kept["runs"] = tuple(
            np.full((len(self), N, *one), np.nan) for one in shapes
        )
        self.doubles["runs"], self._failed = _COPIES["trajectories"] * N * source.width, {}
        plants = source.plants.each if source.plants else [source.plant] * len(self)
        with serial_blas():  # as on a worker
            for k, own in enumerate(self.seeds.tolist()):
                try:
                    for signal, made in zip(signals, make(plants[k], N, self.T, own), strict=True):
                        if signal.size:
                            signal[k] = made
                except DataError as error:
                    self._failed[own] = str(error)

    @property
    def _holds_runs(self) -> bool:
        return True

    def _new_summary(self, k: int) -> Summary:
        return as_summary(self.runs(k))

    def _products(self, requests: Sequence[Request] | None) -> Products:
        doubles = _COPIES["gram"] * self.source.width**2
        return _entries(
            self._once("whole", doubles, lambda: np.roll(self._gram(self.T, True), -1, (1, 2)))
        )

    def _gram(self, steps: int, outputs: bool) -> Array:
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            windows = _windows(self._kept["runs"], steps, outputs)
            return functools.reduce(np.add, (z.mT @ z for z in windows))

    def _factor_by_qr(self, steps: int, outputs: bool) -> Array:
        return _factor_by_tree([self._kept["runs"]], steps, outputs)

    def _overflows(self, places: Indices) -> Reasons:
        huge = f"data gave numbers whose squares add up to over {OVERFLOW**2:g}. Rescale them."
        return {k: self._failed.get(int(self.seeds[k]), huge) for k in places.tolist()}


def _windows(signals: Sequence[Array], steps: int, outputs: bool) -> Iterator[Array]:
    """Yield stacks of rows [1 | u | x | y], in pieces that do not depend on the stack's length.

    The signals are as in `BatchData.trajectories`. Without `outputs` y is left out.
    """
    (repeats, N, T, m), n, p = signals[0].shape, signals[1].shape[-1], signals[2].shape[-1]
    columns, each = Columns.of(steps, m, n, p * outputs), T + 1 - steps
    for first in range(0, N * each, _WINDOWS_AT_ONCE):
        numbers = np.arange(first, min(first + _WINDOWS_AT_ONCE, N * each))
        run, start = np.divmod(numbers[:, None], each)
        rows = np.ones((repeats, len(numbers), 1 + columns.ends[2]))
        for signal, own in zip(signals, columns, strict=True):
            if own.size:
                samples = signal[:, run, start + np.arange(len(own))]
                rows[..., 1 + own.min() : 2 + own.max()] = samples.reshape(*rows.shape[:2], -1)
        yield rows


def _factor_by_tree(pieces: Iterable[Sequence[Array]], steps: int, outputs: bool) -> Array:
    """Return the factors of the windows in these pieces of the runs, with few roundings.

    Small blocks of rows are factored, and then blocks of their factors, and so on.
    """

    def factor(rows: Array) -> Array:
        repeats, _, width = rows.shape
        while rows.shape[1] > (size := 8 * width):
            rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % size), (0, 0)))
            rows = triangular(rows.reshape(-1, size, width)).reshape(repeats, -1, width)
        return triangular(rows)

    return factor(vstack(*(factor(z) for one in pieces for z in _windows(one, steps, outputs))))


def _entries(grams: Array) -> Products:
    flat, width = grams.reshape(len(grams), -1), grams.shape[-1]
    return lambda rows, columns: flat.take(rows * width + columns, axis=1)


def submatrices(grams: Array, columns: Indices) -> Array:
    """Return a copy of these rows and columns, with the stack innermost, as the kernels like it."""
    return grams.transpose(1, 2, 0)[columns[:, None], columns].transpose(2, 0, 1)


def overflowed(squares: Array) -> Mask:
    """Return a mask of the repeats that overflowed, from each column's sum of squares."""
    return ~(squares.max(axis=-1) < OVERFLOW**2)


def _rows(count: float, mean: Array, factor: Array) -> Array:
    """Return a triangular factor of [1 | samples], from that of the samples less their mean."""
    return np.vstack([np.sqrt(count) * np.append(1.0, mean), np.pad(factor, ((0, 0), (1, 0)))])


def _condition(R: Array) -> Array:
    """Return about the condition number of each triangular factor, with columns of unit norm."""
    with np.errstate(all="ignore"):
        inverse = solve_upper(R / column_norms(R)[:, None], np.eye(R.shape[-1]))
        return column_norms(inverse.mT).max(axis=-1)


def without_round_off(R: Array, rank: Any) -> Array:
    """Zero the diagonal where a column is dependent, and the rows past the most that can count."""
    is_new, each = independent_shares(R) > _ROUND_OFF, np.arange(R.shape[-1])
    R[:, each, each] *= is_new
    R[np.cumsum(is_new, axis=-1) > rank] = 0.0
    return R
