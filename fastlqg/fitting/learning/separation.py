"""Give each disturbance states of its own, where the evidence prefers that to shared ones.

A disturbance is first fitted as wandering, since that forgives a rough start. Its steps are then
cut out, and it is tried without noise of its own.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ..._support.types import Array
from ...direct.dependence import chi_square
from ...lti.linalg import above, beside, spectral_radius, square_root
from ...lti.system import free_response
from ..predictor import Predictor
from ..responses import PAIRS, standard_error
from ..slow_modes import (
    CLEAR_EFFECT,
    NO_EFFECT,
    cycle_angle,
    is_slow,
    is_the_inputs_own,
    mode_rows,
    strongest_line,
)
from .form import Form, Mode
from .jumps import placed, with_jumps
from .likelihood import Likelihood, Trace
from .parts import in_basis
from .refine import Refined, attainable, best_start, criterion, refined_from, trace_of
from .search import Search
from .spread import Spread

_MOST_TRIALS, _MOST_FAILURES = 6, 2  # each takes as long as a few orders do
_FIRST_GAINS = (0.003, 0.02, 0.1, 0.4)  # of a new mode's filter, one of which is near enough
_SPLIT = 0.07  # by which a double pole parts: the square root of a single one's error
_AVERAGED = 32  # samples, over which a mode stands out of the errors
_WANDERING_GAIN = 10.0  # of the criterion, which chance gives noise on a mode that has none


def separated(search: Search, fit: Refined) -> Refined:
    """The fit itself, if it shows no disturbance."""
    likelihood, price, failed = search.likelihood, search.price, list[float]()
    resolution = 4 * math.pi / likelihood.samples
    for _ in range(_MOST_TRIALS):
        untried = (
            one
            for one in _starts(search, fit)
            if all(abs(one[0] - angle) > resolution for angle in failed)
        )
        if len(failed) == _MOST_FAILURES or (start := next(untried, None)) is None:
            break
        angle, form, predictors = start
        # A shared state may gain by chance what this one is denied. A new one must earn its place,
        # and so must any in a step test, which can hardly show that an input moves a slow mode.
        size, chance = predictors[0].order, _chance(fit, form)
        allowed = -chance if search.from_rest else chance
        own = criterion(fit, price) + (allowed if fit.predictor.order == size else -chance)
        bar = min(own, search.criterion(size) + allowed)
        found = refined_from(likelihood, form, *predictors)
        # Jumps would take up any heavy tail, so a level must come near the bar without them.
        if found and criterion(found, price) < bar + chance and not search.from_rest:
            found = with_jumps(likelihood, found)
        found = found and _settled(search, found)
        if found and criterion(found, price) < bar and _is_disturbance(likelihood, found):
            fit = found
        else:
            failed.append(angle)
    return fit


def _chance(fit: Refined, form: Form) -> float:
    """The most that a path from the inputs to the last mode gains by chance."""
    return float(chi_square(fit.predictor.m * form.modes[-1].size, NO_EFFECT))


def _is_disturbance(likelihood: Likelihood, fit: Refined) -> bool:
    """Whether every mode lasts, and a path from the inputs would gain nothing clear."""
    A, held = fit.predictor.A, likelihood.under(fit.form)
    radii = (spectral_radius(A[block, block]) for block in fit.form.blocks(len(A)))
    if not all(is_slow(radius, likelihood.samples) for radius in radii):
        return False
    gain = attainable(held.quadratic(fit.quadratic.at, reached=True)) - attainable(fit.quadratic)
    return gain < len(fit.form.modes) * _chance(fit, fit.form)


def _starts(search: Search, fit: Refined) -> Iterator[tuple[float, Form, list[Predictor]]]:
    """With one more mode, at an angle: one of the plant's own, or a line in the errors."""
    samples = search.likelihood.samples
    poles = _unmoved_poles(fit, samples)
    if not (poles or _may_have_line(search.likelihood, fit)):
        return
    trace = trace_of(search.likelihood, fit)
    for pole in poles:
        angle, W = (
            cycle_angle(pole, samples),
            mode_rows(fit.predictor.A[: fit.order, : fit.order], pole, samples),
        )
        if len(W) < fit.order and not is_the_inputs_own(
            angle, trace.inputs, trace.states[:, : fit.order] @ W.T
        ):
            form = fit.form._replace(modes=(*fit.form.modes, Mode(len(W), True)))
            yield angle, form, form.imposed(_set_apart(fit, W)).with_stable_gains()
    line = strongest_line(trace.errors)
    if line is not None and not is_the_inputs_own(line, trace.inputs, trace.errors):
        form = fit.form._replace(modes=(*fit.form.modes, Mode(1 + (0 < line < math.pi), True)))
        yield line, form, [attached(fit.predictor, trace, line, gain) for gain in _FIRST_GAINS]


def _may_have_line(likelihood: Likelihood, fit: Refined) -> bool:
    """In a long log, one that its first part does not show is too weak to matter."""
    if (scout := likelihood.under(fit.form).scout) is None:
        return True
    at = scout.filtered(fit.predictor, None, refit=True)
    return at is None or strongest_line(scout.trace(at).errors) is not None


def _unmoved_poles(fit: Refined, samples: float) -> list[complex]:
    """The plant's slow ones whose residue is not clear, the least clear first."""
    poles = np.linalg.eigvals(fit.predictor.A[: fit.order, : fit.order]).astype(complex)
    slow = [pole for pole in poles.tolist() if pole.imag >= 0 and is_slow(pole, samples)]
    if not slow:
        return []
    nearby = Spread(fit, samples).nearby(PAIRS, np.random.default_rng(0))
    pulses = nearby.C @ free_response(nearby.A, nearby.B[..., : fit.predictor.m], _AVERAGED)
    steps = np.cumsum(pulses, axis=0).swapaxes(0, 1)
    if not np.any(np.abs(steps.mean(axis=0)) > CLEAR_EFFECT * standard_error(steps)):
        return []  # inputs that clearly move nothing cannot show what they do not move
    values, right = np.linalg.eig(nearby.A)
    reach, sight = np.linalg.pinv(right) @ nearby.B[..., : fit.predictor.m], (nearby.C @ right).mT
    clarity = {}
    for pole in slow:
        nearest = np.arange(len(values)), np.abs(values - pole).argmin(axis=1)
        residues = sight[nearest][:, :, None] * reach[nearest][:, None]
        errors = standard_error(residues) + 1e-300
        clarity[pole] = np.max(np.abs(residues.mean(axis=0)) / errors)
    unclear = sorted(
        (pole for pole in slow if clarity[pole] < CLEAR_EFFECT), key=clarity.__getitem__
    )
    # A load on an integrator makes a double pole, and the inputs move both of its halves.
    levels = sum(is_slow(pole, samples) and abs(1 - pole) < _SPLIT for pole in poles)
    return [1 + 0j, *unclear] if levels > 1 else unclear


def _set_apart(fit: Refined, W: Array) -> Predictor:
    """With the combinations W of the plant's states as the last ones."""
    n, own = fit.predictor.order, fit.order
    rows = linalg.block_diag(np.vstack([linalg.null_space(W).T, W]), np.eye(n - own))
    return in_basis(
        fit.predictor, rows[np.r_[: own - len(W), own:n, own - len(W) : own]], np.zeros(n)
    )


def attached(predictor: Predictor, trace: Trace, angle: float, gain: float) -> Predictor:
    """With a mode that follows what the errors hold at this angle, and takes it out of them."""
    size, count = 1 + (0 < angle < math.pi), len(trace.errors) // _AVERAGED
    turned = trace.errors * np.exp(-1j * angle * trace.rows)[:, None]
    means = turned[: count * _AVERAGED].reshape(count, _AVERAGED, -1).mean(axis=1)
    v = np.linalg.svd(means if size == 2 else means.real, full_matrices=False)[2][0]
    V, A = np.column_stack([v.real, -v.imag])[:, :size], _rotation(angle)[:size, :size]
    root, n = np.linalg.cholesky(predictor.covariance), predictor.order
    # Scaled so that the new states, like the others, spread by about 1.
    scale = max(np.linalg.norm(means @ v.conj()) / math.sqrt(count), 1.0)
    bias, L = scale * root @ V, size * gain / scale * A @ np.linalg.solve(root.T, V).T
    moving, output = predictor.moving, predictor.output
    moving = above(
        beside(moving[:, :n], predictor.L @ bias, moving[:, n:]),
        np.pad(A, ((0, 0), (n, predictor.m + 1))),
    )
    output = beside(output[:, :n], bias, output[:, n:])
    return Predictor.of(moving, above(predictor.L, L), output, predictor.covariance)


def _rotation(angle: float) -> Array:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _settled(search: Search, fit: Refined) -> Refined:
    """With noise only on the modes that need it."""
    likelihood, price = search.likelihood, search.price
    for k, block in enumerate(fit.form.blocks(fit.predictor.order)):
        if not (modes := fit.form.modes)[k].wanders:
            continue
        form = fit.form._replace(
            modes=(*modes[:k], modes[k]._replace(wanders=False), *modes[k + 1 :])
        )
        start = form.imposed(_undamped(fit, trace_of(likelihood, fit), block))
        found = refined_from(likelihood, form, *start.with_stable_gains(form.driven(start.order)))
        found = found and placed(likelihood, found)
        if found and criterion(found, price) < criterion(fit, price) + _WANDERING_GAIN:
            fit = found
    return fit


def _undamped(fit: Refined, trace: Trace, block: slice) -> Predictor:
    """With that mode on the unit circle and, if it is a cycle, at the peak of its spectrum."""
    predictor, moving = fit.predictor, fit.predictor.moving
    poles, right = np.linalg.eig(moving[block, block])
    if poles.imag.any():
        longest = np.diff(trace.first).argmax()
        states = trace.states[slice(*trace.first[longest : longest + 2]), block]
        power = np.abs(np.fft.rfft(states - states.mean(axis=0), 16 * len(states), axis=0)) ** 2
        poles = np.exp(
            2j * np.pi * np.sign(poles.imag) * power.sum(axis=1).argmax() / (16 * len(states))
        )
    moving[block, block] = (right * (poles / np.abs(poles)) @ np.linalg.pinv(right)).real
    return Predictor.of(moving, predictor.L, predictor.output, predictor.covariance)


def with_disturbance_of(likelihood: Likelihood, plant: Refined, other: Refined) -> Refined | None:
    """A plant that was fitted to the undisturbed log, fitted again with the other's disturbance."""
    predictor, A = plant.predictor, other.predictor.A
    form = plant.form._replace(jumps=other.form.jumps)
    starts = [predictor]
    for mode, block in zip(other.form.modes, other.form.blocks(len(A)), strict=True):
        held = likelihood.under(form)
        if (start := best_start(held, starts)) is None:
            return None
        at = held.filtered(start.predictor, None, refit=True)
        assert at is not None
        angle = float(np.abs(np.angle(np.linalg.eigvals(A[block, block]))).max())
        form = form._replace(modes=(*form.modes, mode))
        gains, trace = _FIRST_GAINS if mode.wanders else (0.0,), held.trace(at)
        starts = [form.imposed(attached(at.predictor, trace, angle, gain)) for gain in gains]
    return refined_from(likelihood, form, *starts)


def normalised(likelihood: Likelihood, fit: Refined, state_is_recorded: bool) -> Refined:
    """With the disturbance about its mean, and entering through the plant as far as it can.

    What is left of the noise without it is then what the plant has of its own. A recorded state is
    left as exact as it was, with a predictor that needs no past.
    """
    trace, predictor, own = trace_of(likelihood, fit), fit.predictor, fit.order
    root = square_root(np.atleast_2d(np.cov(trace.states[:, :own].T)))
    C, F, T = fit.quadratic.at.whitening @ predictor.C, predictor.F, np.eye(predictor.order)
    if state_is_recorded:
        T[:own, own:] = -np.linalg.lstsq(
            (F[own:, :own] @ root).T, (F[:own, :own] @ root).T, rcond=1e-6
        )[0].T
    else:
        T[:own, own:] = root @ np.linalg.lstsq(C[:, :own] @ root, C[:, own:], rcond=0.01)[0]
    shift = trace.states.mean(axis=0) * (np.arange(len(T)) >= own)
    held = likelihood.under(fit.form)
    at = held.filtered(in_basis(predictor, T, shift), None, refit=True)
    return fit if at is None else fit._replace(predictor=at.predictor, quadratic=held.quadratic(at))
