"""Checks for a nonlinear actuator or plant, from the residuals of an ARX fit.

`nonlinear_input` finds an input whose effect depends on its level, or on how it moves. For the
level, it regresses the residuals on piecewise linear functions of the input, passed through the fit
(a Hammerstein model). For the moves, it fits an actuator with a slew limit, backlash or stiction.

`erratic_input` finds noise that an input makes itself: errors whose size follows its moves or its
level. `nonlinear_plant` finds a plant that is not linear in what it measures.
"""

import itertools
import math

import numpy as np

from ..._kernels.loops import BACKLASH, SLEW, STICTION, follow
from ..._support.text import percent
from ..._support.types import Array, Indices
from ...fitting.regressions import chi_square
from ...lti.linalg import orthonormal_basis
from ...lti.system import StateSpace
from ..detrending import by_run
from .dataset import Actuator, Concern, Dataset, Erratic, Part

# --- Static nonlinearities
# The quantiles of the input at which a curve may bend. They are closer where limits tend to lie.
_KNOTS = (0.03, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.97)
_LEVELS = 24  # levels of clipping that are tried in each pass over both sides
FALSE_CURVE = 1e-7  # the chance of a false alarm in each of some dozens of tests
MATERIAL = 0.005  # the least share of the errors' variance that a nonlinearity must explain
_FLAT = 0.1  # an input clips if its slope beyond the limit is under this share of that within

# --- Actuators with memory
_KINDS = (SLEW, BACKLASH, STICTION)
# Sizes for the screen, in standard deviations of the input. One is near enough to show any fault.
_SCREENED = (0.2, 0.7)
# The grid of sizes that are fitted, and the factors that refine the best one.
_SIZES, _FINER = np.geomspace(0.01, 3, 15), (1.2, 1.1, 1.04, 1.02, 1.01)
_FITTED_ROWS = 4000  # rows that are fitted, enough for any size that matters
# An actuator has memory if it departs from every static curve by this share of its size.
_REMEMBERED = 0.03
_RIDGE = 1e-12  # ridge on standardised signals

# --- Naming the fault
_MOSTLY = 0.8  # clipping is named if it explains this share of what any curve does
_LEAST_SLOPE = 0.05  # the floor on the slope that scales a repaired input; a dead zone has none
_SMALLER_SIGNAL = "Record with a smaller signal about the operating point, or mend the actuator."

# --- Erratic inputs
# Noise under this share of a move is ignored, and a gain that varies by less is called nearly
# linear. No real plant repeats itself so well.
_SLIGHT = 0.1
# The share of rows that count as having large errors, and the share that count as having a calm
# input.
_LARGEST, _CALMEST = 0.02, 0.3
_ROWS = 8000  # rows that are examined, enough for any such noise that matters
_RECENT = 4  # samples over which a move may count

# --- A nonlinear plant
_MOST_STATES = 12  # the most measurements that are tested, to keep a wide plant quick


class Curve:
    """The regression of the ARX errors on functions of input k, passed through the fit.

    `u` is that input as it was logged, less `centre` and over its standard deviation, `std`.
    """

    def __init__(self, data: Dataset, k: int) -> None:
        assert data.logs is not None
        self.residuals = residuals = data.residuals
        self.centre, self.std = (one[k] for one in data.regressions[0].channels[1:])
        self.u, self.levels = residuals.signals[:, k], data.levels
        self.k, self.runs = k, data.logs.record_numbers()
        if self.levels:  # an actuator bends the input as it was logged
            logged = self.levels.undone(data.table, self.runs)[:, k]
            self.u = np.nan_to_num((logged - self.centre) / self.std)
        self.load = np.zeros(len(self.u))  # what removing a disturbance added to the input
        samples = data.disturbed and data.disturbed.samples
        if samples and (logs := samples.logs(len(self.u))) and len(logs.signals[0]) == len(self.u):
            self.load = np.nan_to_num((data.table[:, k] - logs.signals[0][:, k]) / self.std)
            self.u = np.round(self.u - self.load, 12)
        self.known = residuals.known[:, k]
        self.logged, self.u = self.u[self.known], np.ascontiguousarray(self.u)
        self.fresh = ~np.roll(self.known, 1) | (self.runs != np.roll(self.runs, 1))
        errors, self.signature = residuals.reached_by(k)
        self.errors, self.total = errors.reshape(-1, 1), np.sum(residuals.errors**2)
        self.linear = self._effects([self.u, np.ones_like(self.u)])
        self.basis = np.linalg.qr(self.linear)[0]

    def detrended(self, values: Array) -> Array:
        """Return a function of the logged input, detrended in the same way as the log was."""
        if self.levels is None or not np.ptp(values):
            return values
        if self.levels.offsets:
            known = np.where(self.known, values, np.nan)[:, None]
            values = values - by_run(known, self.runs, len(self.levels.weights))[self.runs, 0]
        return values * self.levels.weights[self.runs]

    def in_table(self, values: Array) -> Array:
        """Return standardised values of the input as a column of the data set's table."""
        return self.centre + self.std * (self.detrended(values) + self.load)

    def _effects(self, functions: list[Array]) -> Array:
        """Return the effect of each function of the input on the errors, as a column."""
        detrended = (self.detrended(f)[:, None] for f in functions)
        effects = (self.residuals.effect(f, self.signature) for f in detrended)
        return np.column_stack([effect.ravel() for effect in effects])

    def _unexplained(self, functions: list[Array]) -> Array:
        """Return those effects less the part that the input itself and a constant explain."""
        effects = self._effects(functions)
        return effects - self.basis @ (self.basis.T @ effects)

    def explained(self, functions: list[Array]) -> float:
        """Return the sum of squared errors that these functions of the input explain."""
        effects = self._unexplained(functions)
        return float(np.sum((effects @ np.linalg.lstsq(effects, self.errors, rcond=1e-8)[0]) ** 2))

    def matter(self, functions: list[Array]) -> bool:
        """Return whether these functions of the input explain a significant part of the errors."""
        return is_significant(self._unexplained(functions), self.errors, self.total)

    def hinges(self) -> list[Array] | None:
        """Return the basis max(u - knot, 0) if the errors depend on it, and otherwise None.

        An input with only two levels can show no curve.
        """
        knots = np.unique(np.quantile(self.logged, _KNOTS))
        knots = knots[(self.logged.min() < knots) & (knots < self.logged.max())]
        if not len(knots):
            return None
        hinges = [np.maximum(self.u - knot, 0) for knot in knots]
        return hinges if self.matter(hinges) else None

    def nearest_curve(self, values: Array) -> Array:
        """Return the least-squares fit to `values` among functions of the input's level alone."""
        knots = np.unique(np.quantile(self.logged, np.linspace(0, 1, _LEVELS)))
        basis = np.column_stack([np.interp(self.u, knots, peak) for peak in np.eye(len(knots))])
        return basis @ np.linalg.lstsq(basis, values)[0]

    def best_limits(self) -> tuple[float, float, float]:
        """Return the lower and upper clipping levels that fit best, and what they explain.

        One bend fits a limit on either side, so only limits beyond which the curve is flat count.
        """
        flat = (one for one in map(self._limits_from, (0, 1)) if self._flattens(*one[:2]))
        return max(flat, key=lambda one: one[2], default=(-np.inf, np.inf, 0.0))

    def _limits_from(self, first: int) -> tuple[float, float, float]:
        """Search for the limits one side at a time, from side `first`, and then more finely."""
        middle, limits = np.median(self.logged), [-np.inf, np.inf]
        ranges = [(self.logged.min(), middle), (middle, self.logged.max())]
        best = 0.0
        for side in (first, 1 - first) * 3:
            levels = np.linspace(*ranges[side], _LEVELS // 2)
            for level in levels:
                trial = [level, limits[1]] if side == 0 else [limits[0], level]
                if (explained := self.explained([np.clip(self.u, trial[0], trial[1])])) > best + 10:
                    best, limits = explained, trial
            if np.isfinite(limits[side]):
                step = 2 * (levels[1] - levels[0])
                ranges[side] = (limits[side] - step, limits[side] + step)
        return limits[0], limits[1], best

    def _coefficients(self, functions: list[Array]) -> Array:
        """Return the coefficients of u, a constant and these functions in the effective input."""
        effects = np.hstack([self.linear, self._effects(functions)])
        return (
            np.eye(1, effects.shape[1])[0]
            - np.linalg.lstsq(effects, self.errors[:, 0], rcond=1e-8)[0]
        )

    def _flattens(self, low: float, high: float) -> bool:
        """Return whether the input has almost no further effect beyond these limits.

        A dead zone and an uneven actuator bend too, but do not stop.
        """
        beyond, _, clipped = self._coefficients([np.clip(self.u, low, high)])
        return bool(abs(beyond) < _FLAT * abs(beyond + clipped))

    def fitted(self, hinges: list[Array]) -> Array:
        """Return the effective input: the fitted curve's value in each row."""
        slope, _, *others = self._coefficients(hinges)
        return slope * self.u + np.tensordot(others, hinges, 1)

    def slopes(self, values: Array, levels: Array) -> Array:
        """Return the mean slope of a curve between each two successive levels of the input."""
        order = np.argsort(self.u)
        return np.diff(np.interp(levels, self.u[order], values[order])) / np.diff(levels)

    def share(self, low: float, high: float) -> float:
        """Return the share of the rows in which the input lies in this range."""
        return float(np.mean((low <= self.logged) & (self.logged <= high)))

    def extremes(self, values: Array) -> list[tuple[float, float, float]]:
        """Return (low, high, slope) for the ranges of the input of least and of largest slope."""
        levels = np.unique(np.quantile(self.logged, [0.03, 0.25, 0.4, 0.5, 0.6, 0.75, 0.97]))
        slopes, found = self.slopes(values, levels), []
        bounds = np.r_[-np.inf, levels[1:-1], np.inf]
        for k in dict.fromkeys((slopes.argmin(), slopes.argmax())):
            apart = np.flatnonzero(np.abs(slopes - slopes[k]) > np.ptp(slopes) / 4)
            low, high = (
                apart[apart < k].max(initial=-1) + 1,
                apart[apart > k].min(initial=len(slopes)),
            )
            slope = np.average(slopes[low:high], weights=np.diff(levels)[low:high])
            found.append((bounds[low], bounds[high], float(slope)))
        return found


def is_significant(regressors: Array, errors: Array, totals: Array) -> bool:
    """Return whether the regressors explain a material and significant part of any error column.

    The test is a score test that is robust to heteroscedasticity. `totals` are the sums of squares
    against which a part is material.
    """
    from scipy.special import chdtrc  # slow to import

    basis = orthonormal_basis(regressors, tolerance=1e-7)
    k, scores = basis.shape[1], errors.T @ basis
    if not (material := np.sum(scores**2, axis=1) > MATERIAL * totals).any():
        return False
    variances = (errors.T**2 @ (basis[:, :, None] * basis[:, None]).reshape(-1, k * k)).reshape(
        -1, k, k
    )
    statistics = np.einsum(
        "ci,cij,cj->c", scores, np.linalg.pinv(variances, hermitian=True), scores
    )
    return bool(chdtrc(k, statistics.max(initial=0.0, where=material)) < FALSE_CURVE)


def positions(curve: Curve, kind: int, size: float) -> Array:
    """Return the positions of an actuator of this kind and size under the logged command."""
    follow(kind, size, curve.u, curve.fresh, found := np.empty(len(curve.u)))
    return found


def may_lag(curve: Curve) -> bool:
    """Return whether a quick screen hints at a slew limit, backlash or stiction."""
    trials = itertools.product(_KINDS, _SCREENED)
    return curve.matter([positions(curve, kind, size) for kind, size in trials])


class Refit:
    """The ARX regression, fitted again with other values for one input.

    An actuator with memory distorts the fitted response too much for a correction to first order.
    """

    def __init__(self, curve: Curve) -> None:
        residuals, self.curve = curve.residuals, curve
        rows = np.flatnonzero(residuals.valid)[:_FITTED_ROWS]
        self.past = rows[:, None] - np.arange(1, len(residuals.signature))
        others = np.delete(residuals.signals, curve.k, 1)[self.past].reshape(len(rows), -1)
        self.basis = np.linalg.qr(np.insert(others, 0, 1.0, axis=1))[0]
        self.targets = self._unexplained(residuals.signals[rows, -residuals.errors.shape[1] :])

    def _unexplained(self, signals: Array) -> Array:
        return signals - self.basis @ (self.basis.T @ signals)

    def _errors(self, values: Array) -> Array:
        past = self._unexplained((self.curve.detrended(values) + self.curve.load)[self.past])
        gram = past.T @ past + _RIDGE * len(past) * np.eye(past.shape[1])
        return self.targets - past @ np.linalg.solve(gram, past.T @ self.targets)

    def misfit(self, values: Array) -> float:
        """Return the log determinant of the errors' covariance with these values as the input."""
        errors = self._errors(values)
        return np.linalg.slogdet(
            errors.T @ errors / len(errors) + _RIDGE * np.eye(errors.shape[1])
        )[1]

    def best_actuator(self, rivals: list[Array]) -> tuple[int, float] | None:
        """Return the kind and size of the actuator that fits best.

        Return None unless it clearly beats the `rivals`, which are other values for the input.
        """

        def misfit(kind: int, size: float) -> tuple[float, int, float]:
            return self.misfit(positions(self.curve, kind, size)), kind, size

        found = []
        for kind in _KINDS:
            best = min(misfit(kind, size) for size in _SIZES)
            for step in _FINER:
                best = min(best, misfit(kind, best[2] * step), misfit(kind, best[2] / step))
            found.append(best)
        _, kind, size = min(found)
        values = positions(self.curve, kind, size)
        # If every move is a reversal, backlash cannot be told from a dead zone.
        static = self.curve.nearest_curve(values)
        if np.std((values - static)[self.past[:, 0]]) < _REMEMBERED * size:
            return None
        rival = min([*rivals, static], key=self.misfit)
        return (kind, size) if self._beats(values, rival) else None

    def _beats(self, values: Array, rival: Array) -> bool:
        """Return whether `values` fit materially better than `rival`, and in many rows."""
        own, other = (self._errors(one) for one in (values, rival))
        covariance = other.T @ other / len(other) + _RIDGE * np.eye(other.shape[1])
        gains = np.sum((other - own) @ np.linalg.inv(covariance) * (other + own), axis=1)
        is_clear = gains.sum() ** 2 > chi_square(1, FALSE_CURVE**0.5) * np.sum(gains**2)
        return bool(is_clear and gains.mean() > MATERIAL)


def nonlinear_input(data: Dataset) -> Concern | None:
    """Find inputs that clip, have a curved gain, or have a slew limit, backlash or stiction.

    The repaired log holds the inputs as they reached the plant.
    """
    assert data.logs is not None
    table, found = data.table.copy(), list[Concern]()
    for k in range(data.view.m):
        curve = Curve(data, k)
        hinges = curve.hinges()
        concern, values = (None, curve.u) if hinges is None else _by_level(data, k, curve, hinges)
        if (concern or may_lag(curve)) and (best := Refit(curve).best_actuator([curve.u, values])):
            concern = _by_moves(data, Actuator(k, best[0], best[1] * float(curve.std)))
            values = positions(curve, *best)
        if concern:
            found.append(concern)
            table[:, k] = np.where(np.isnan(table[:, k]), np.nan, curve.in_table(values))
    if not found:
        return None
    return found[0]._replace(
        message=" ".join(one.message for one in found),
        repaired=data.logs.with_table(table),
        parts=sum((one.parts for one in found), ()),
    )


def _part(data: Dataset, k: int, where: str, gain: float, share: float) -> Part:
    """Return the high-order ARX plant with input k scaled by `gain`, as a `Part`."""
    plant = StateSpace.stack([data.high_order.system])
    plant.coefficients[..., plant.n + k] *= gain
    return Part(where, plant, data.high_order.wiring, share)


def _by_level(data: Dataset, k: int, curve: Curve, hinges: list[Array]) -> tuple[Concern, Array]:
    """Return the concern for clipping or a curved gain, and the input as it reached the plant."""
    name, centre, std = data.names.u[k], curve.centre, curve.std
    low, high, explained = curve.best_limits()
    if explained > _MOSTLY * curve.explained(hinges):
        levels = centre + std * np.array([low, high])
        shown = " and ".join(_level_text(level, std) for level in levels[np.isfinite(levels)])
        message = f"The actuator clips {name!r} at about {shown}, and the log holds the command."
        remedy = "Clip the logged input at that level, or record within it."
        return Concern("clipping", message, remedy), np.clip(curve.u, low, high)
    values, parts, slopes = curve.fitted(hinges), [], {}
    for low, high, slope in curve.extremes(values):
        low, high, share = centre + std * low, centre + std * high, curve.share(low, high)
        where = f"when {name!r} is {_range_text(low, high, std)}"
        parts.append(_part(data, k, where, slope, share))
        slopes[where] = slope
    message = f"The plant's response to {name!r} is {_curve_text(slopes)}."
    # The slope is one at the middle of the data, where the loop works.
    middle = curve.slopes(values, np.median(curve.logged) + np.array([-0.1, 0.1]))[0]
    concern = Concern("nonlinear-input", message, _SMALLER_SIGNAL, parts=tuple(parts))
    return concern, values / max(middle, _LEAST_SLOPE)


def _curve_text(slopes: dict[str, float]) -> str:
    """Describe a curve by its least and largest slope, each given with the range that has it."""
    if (spread := max(slopes.values()) - min(slopes.values())) < _SLIGHT:
        return (
            f"not quite linear: its gain varies by {percent(max(spread, 1e-9))} over most of the "
            "input's range, and may vary more at its ends"
        )
    gains = (f"{slope:.0%} of the fitted one {where}" for where, slope in slopes.items())
    return f"not linear: its gain is {', and '.join(gains)}"


def _level_text(level: float, std: float) -> str:
    """Format a level of an input to about a hundredth of its standard deviation."""
    return f"{round(float(level), 2 - math.floor(math.log10(std))):.12g}"


def _range_text(low: float, high: float, std: float) -> str:
    if np.isinf(low):
        return f"below {_level_text(high, std)}"
    start = _level_text(low, std)
    return f"above {start}" if np.isinf(high) else f"from {start} to {_level_text(high, std)}"


def _by_moves(data: Dataset, actuator: Actuator) -> Concern:
    """Return the concern for a slew limit, backlash or stiction."""
    name, size, remedy = data.names.u[actuator.k], actuator.size, "Mend the actuator."
    if actuator.kind == SLEW:
        fault = f"a slew limit: it moves by at most about {size:.2g} a step"
        remedy = (
            "Limit the logged command to that rate, so that it is what the plant got, or record "
            "with an input that moves no faster. Design with that rate as u_rate (--u-rate)."
        )
    elif actuator.kind == BACKLASH:
        fault = f"backlash: it takes up about {2 * size:.2g} at each reversal"
    else:
        fault = f"stiction: it stays put until it is about {size:.2g} from its command"
    message = f"The actuator of {name!r} has {fault}, and the log holds the command."
    return Concern("nonlinear-input", message, remedy, parts=(actuator,))


def erratic_input(data: Dataset) -> list[Concern]:
    """Find inputs whose effect varies at random.

    The cause may be lost commands, jitter, or any flaw in the actuator that no other check names.
    """
    found = []
    for k, name in enumerate(data.names.u if data.logs is not None else ()):
        if (noise := _noise_of(data, k)) and noise.share > _SLIGHT**2:
            message = (
                f"The plant's response to each {'move' if noise.of_moves else 'value'} of {name!r} "
                f"is off by some {noise.share**0.5:.0%} at random, as with lost commands or jitter."
            )
            remedy = "Check the timing and the actuator, or record with a smaller, slower input."
            found.append(Concern("erratic-input", message, remedy, parts=(noise,)))
    return found


def _noise_of(data: Dataset, k: int) -> Erratic | None:
    """Return the noise that follows the value or the moves of input k, or None if none is clear."""
    residuals = data.residuals
    errors, signature = residuals.reached_by(k)
    u, valid, answer = residuals.signals[:_ROWS, k], residuals.valid[:_ROWS], signature[:, :, 0]
    rows = np.flatnonzero(valid & np.roll(valid, 1 - len(answer)))
    rows = rows[rows < len(u) - len(answer)]
    if len(rows) * _LARGEST < 10 or not answer.any():
        return None
    # The errors are white, so this is their part along the response to the input of each row.
    squares = np.sum([errors[rows + lag] @ one for lag, one in enumerate(answer)], axis=0) ** 2
    overlaps = np.sum([np.correlate(one, one, "full") for one in answer.T], axis=0) ** 2
    moves = [(u - np.roll(u, lag)) ** 2 / 2**lag for lag in range(1, _RECENT + 1)]
    causes = [u**2, 2 * moves[0], np.sum(moves, axis=0)]
    felt = [np.convolve(one, overlaps, "same")[rows] for one in causes]
    statistics = [_rank_statistic(one, squares, rows) for one in felt]
    if max(statistics) < chi_square(1, FALSE_CURVE):
        return None
    best = int(np.argmax(statistics))
    calm = (cause := felt[best]) <= np.quantile(cause, _CALMEST)
    share = float((squares.mean() - squares[calm].mean()) / (cause.mean() - cause[calm].mean()))
    variance = share * causes[best][rows].mean() * data.high_order.measured.u_std[k] ** 2
    return Erratic(k, share, best > 0, variance)


def _rank_statistic(causes: Array, squares: Array, rows: Indices) -> float:
    """Return a chi-square statistic for whether the largest errors come with large causes.

    It uses ranks, which heavy tails do not upset.
    """
    ordered, largest = np.sort(causes), np.flatnonzero(squares > np.quantile(squares, 1 - _LARGEST))
    ranks = sum(np.searchsorted(ordered, causes[largest], side) for side in ("left", "right"))
    # Errors that follow each other closely count as one.
    bursts = np.cumsum(np.diff(rows[largest], prepend=0) > _RECENT)
    sizes = np.bincount(bursts)
    means = (np.bincount(bursts, ranks / len(rows) - 1) / np.maximum(sizes, 1))[sizes > 0]
    return float(3 * max(means.sum(), 0) ** 2 / max(len(means), 1))


def nonlinear_plant(data: Dataset) -> list[Concern]:
    """Find errors that follow the sign or size of a measurement, or of its change."""
    if data.logs is None:
        return []
    residuals, m = data.lined_up.residuals, data.view.m
    rows = np.flatnonzero(residuals.valid)
    errors = residuals.errors[rows]
    totals = np.sum(errors**2, axis=0)
    for column, signal in list(zip(residuals.columns, residuals.signals.T, strict=True))[m:][
        :_MOST_STATES
    ]:
        for values in (signal[rows - 1], signal[rows - 1] - signal[rows - 2]):
            linear = np.column_stack([np.ones_like(values), values])
            bent = np.column_stack([np.sign(values), np.abs(values), values * np.abs(values)])
            bent -= linear @ np.linalg.lstsq(linear, bent)[0]
            if np.abs(bent).max() > 1e-9 and is_significant(bent, errors, totals):
                message = f"The plant is not linear in {data.labels[column]!r}, as with friction."
                remedy = "Record near one operating point, with motion like that under control."
                return [Concern("nonlinear-plant", message, remedy)]
    return []
