"""Cramer-Rao limits: the least error that an unbiased estimate can have, and what it costs.

The Fisher information I of one run says how well it determines the plant's matrices and noise
covariances. After N runs their covariance is at least I^-1 / N. If the relative excess cost is e'He
to second order in the error e, its mean is at least trace(H I^-1) / N.

For state feedback the error is carried to the gain K by the derivative of the Riccati equation,
whose Lyapunov equation is solved once for all errors. For output feedback I^-1 is split into
independent errors of the plant, and the excess cost of each is found by central differences. If the
state is recorded exactly, I is that of two regressions. Otherwise it comes from the Kalman filter's
innovations and their derivatives.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .._support import checks
from .._support.checks import is_definite
from .._support.resources import check_memory, serial_blas
from .._support.types import Array
from ..errors import DataError, InputError, LimitError
from ..lti.linalg import nonzero, square_root
from ..lti.riccati import Weights, checked_weights, dlyap
from .experiment import (
    Experiment,
    Feedback,
    Setup,
    initial_covariance,
    mean_runs,
    on_state,
    recorded_weights,
    step_of,
)
from .plant import Plant, overflow_error
from .simulation import check_experiment
from .truth import FEEDBACKS, ExcessCost, optimal, regulator

_MOST_SENSITIVITIES = 1500  # the limit on parameters times states; the work grows as its square
# After this many steps, or once the information per step changes by less than this share, every
# further step is taken to add what the last one did.
_MOST_STEPS, _SETTLED = 5000, 1e-6
# An eigenvalue of the scaled information below this share of the largest belongs to a change of
# the state's basis, which no data shows.
_UNSEEN = 1e-11

_LARGEST = 30  # the most states for output feedback; the work grows as their fifth power
# A finite difference aims at this excess cost, which is clear of round-off, but changes no matrix
# by more than this share.
_MEASURED, _LONGEST_STEP = 1e-10, 1e-2
_QUADRATIC = 0.01  # the share by which the limit may change when those steps are halved
# A sum over powers of the loop's matrix stops at one this small, and then lacks only its square.
_NEGLIGIBLE_POWER, _MOST_DOUBLINGS = 1e-12, 64


class Changes(NamedTuple):
    """Perturbations of a plant's matrices, stacked along a leading axis."""

    A: Array
    B: Array
    C: Array
    Qw: Array
    Rv: Array

    @property
    def m(self) -> int:
        return self.B.shape[-1]

    @property
    def is_correlated(self) -> bool:
        """False, since the correlation of w and v is not among the perturbed matrices."""
        return False


def _units(rows: int, columns: int, symmetric: bool = False) -> Array:
    """Return an orthonormal basis of all matrices of this shape, or of the symmetric ones."""
    units = np.eye(rows * columns).reshape(rows * columns, rows, columns)
    if not symmetric:
        return units
    units = (units + units.mT)[np.tri(rows, dtype=bool).ravel()]
    return units / np.linalg.norm(units, axis=(1, 2), keepdims=True)


def _each_alone(*stacks: Array) -> list[Array]:
    """Pad the stacks with zeros to one length, so that each index perturbs only one matrix."""
    edges = np.cumsum([0, *map(len, stacks)])
    return [
        np.pad(stack, ((start, edges[-1] - start - len(stack)), (0, 0), (0, 0)))
        for stack, start in zip(stacks, edges, strict=False)
    ]


def errors_on_state(plant: Plant, moved: Array, seen: Array, T: int) -> Changes:
    """Return independent errors of the plant, from one run whose state is recorded exactly.

    Each is one standard deviation long, so their outer products sum to the Cramer-Rao covariance.
    They are the errors of two regressions: x(t+1) on [x; u], and y on x. `moved` is the sum of
    E[[x; u] [x; u]'] over the run's steps, and `seen` is that of E[x x'] over its samples.
    """
    n, process, sensor = plant.n, square_root(plant.Qw), square_root(plant.Rv)
    AB, C, Qw, Rv = _each_alone(
        process @ _units(n, n + plant.m) @ np.linalg.inv(square_root(moved)),
        sensor @ _units(plant.p, n) @ np.linalg.inv(square_root(seen)),
        process @ _units(n, n, True) @ process.T * np.sqrt(2 / T),
        sensor @ _units(plant.p, plant.p, True) @ sensor.T * np.sqrt(2 / (T + 1)),
    )
    return Changes(AB[..., :n], AB[..., n:], C, Qw, Rv)


def errors_on_measurements(plant: Plant, setup: Setup, T: int) -> Changes:
    """Return independent errors of the plant, from one run without an exact state.

    The run records the outputs, and perhaps the state with noise. The errors are scaled as in
    `errors_on_state`, and leave out the directions that no data shows.
    """
    n, m, p, blurred = plant.n, plant.m, plant.p, plant.n * setup.keeps("x")
    if n * (2 * n * (n + 1) + n * (m + p) + p * (p + 1) // 2) > _MOST_SENSITIVITIES:
        raise LimitError(
            f"Without an exact record of the state, the limit needs a smaller plant than n = {n}, "
            f"m = {m} and p = {p}: about 7 states at most."
        )
    if setup.u is not None:
        raise InputError("Without an exact record of the state, the limit takes no given input u.")
    assert setup.Sigma_u is not None
    if (2 if blurred else 2 * n) > T or not is_definite(setup.Sigma_u):
        raise DataError(
            f"The experiment does not determine the plant, so there is no limit: it needs runs of "
            f"{2 if blurred else 2 * n} steps, with every input excited."
        )
    shapes = (n, n), (n, m), (p, n), (n, n, True), (p, p, True), (n, n, True)
    bases = [_units(*shape) for shape in shapes] + [_units(blurred, blurred, True)] * bool(blurred)
    units = _each_alone(*bases)
    with np.errstate(over="ignore", invalid="ignore"):
        information = _information(plant, setup, T, units)
    if not np.isfinite(information).all():
        raise overflow_error(None if setup.feedback else plant.A, T)
    scale = np.sqrt(nonzero(information.diagonal()))
    sizes, vectors = np.linalg.eigh(information / scale / scale[:, None])
    seen = sizes > _UNSEEN * sizes[-1]
    errors = (vectors[:, seen] / np.sqrt(sizes[seen]) / scale[:, None]).T
    return Changes(*(np.tensordot(errors, one, 1) for one in units[:5]))


def _information(plant: Plant, setup: Setup, T: int, units: list[Array]) -> Array:
    """Return the Fisher information of one run, for the perturbations in `units`.

    With the Kalman filter's innovations e and their covariance S, entry (i, j) is the sum over time
    of

        E[de_i' S^-1 de_j] + trace(S^-1 dS_i S^-1 dS_j) / 2.

    The derivatives of the filter are run beside it.
    """
    dA, dB, dC, dW, dV, dP, *blur = units
    A, B, H, V, P, dH, n, k = (
        plant.A,
        plant.B,
        plant.C,
        plant.Rv,
        plant.Sigma0,
        dC,
        plant.n,
        len(dA),
    )
    if blur:
        H, V = np.vstack([np.eye(n), H]), block_diag(setup.state_noise, V)
        dH = np.pad(dC, ((0, 0), (n, 0), (0, 0)))
        dV = np.array([block_diag(*pair) for pair in zip(blur[0], dV, strict=True)])
    steps = [step_of(plant, setup, fresh) for fresh in (False, True)]
    size, width = steps[0].following.shape
    # `known` is the covariance of [the experiment's state; the prediction], `own` is that of the
    # prediction's derivatives, and `crossed` is the covariance between the two.
    known = block_diag(initial_covariance(plant, setup), np.zeros((n, n)))
    crossed, own = np.zeros((k, n, size + n)), np.zeros((k, n, k, n))
    totals = [np.zeros((k, k))]
    for t in range(T + 1):
        step = steps[t % setup.hold == 0]
        # Each signal is a map from [the experiment's state; the prediction; fresh draws].
        z, u, following = (
            np.insert(one, [size] * n, 0.0, axis=1)
            for one in (np.vstack([step.x[: n * len(blur)], step.y]), step.u, step.following)
        )
        predicted, base = np.eye(n, width + n, size), block_diag(known, np.eye(width - size))
        with_base, innovation = (
            np.pad(crossed, ((0, 0), (0, 0), (0, width - size))),
            z - H @ predicted,
        )
        S = H @ P @ H.T + V
        inverse, half = np.linalg.pinv(S, 1e-13, hermitian=True), dH @ P @ H.T
        dS = half + half.mT + H @ dP @ H.T + dV
        gain = A @ P @ H.T @ inverse
        d_gain = (dA @ P @ H.T + A @ dP @ H.T + A @ P @ dH.mT - gain @ dS) @ inverse
        direct = dH @ predicted
        mixed = np.einsum("iab,jab->ij", inverse @ direct, H @ with_base, optimize=True)
        added = np.einsum("iab,jab->ij", inverse @ direct @ base, direct, optimize=True)
        added += mixed + mixed.T + np.einsum("iajb,ab->ij", own, H.T @ inverse @ H)
        added += np.einsum("iab,jba->ij", *[inverse @ dS] * 2, optimize=True) / 2
        totals = [*totals[-2 * setup.hold :], totals[-1] + added]
        if len(totals) > 2 * setup.hold and t < T:
            last, before = (totals[j] - totals[j - setup.hold] for j in (-1, -1 - setup.hold))
            gap = np.abs(last - before).diagonal() - _SETTLED * last.diagonal()
            if gap.max() <= 1e-14 * last.max() or t > _MOST_STEPS:
                return totals[-1] + last * (T - t) / setup.hold
        loop, moved = (
            A - gain @ H,
            np.vstack([following, A @ predicted + B @ u + gain @ innovation]),
        )
        driven = (dA - gain @ dH) @ predicted + dB @ u + d_gain @ innovation
        carried, flat = loop @ with_base, driven.reshape(k * n, -1)
        both = (carried + driven @ base / 2).reshape(k * n, -1) @ flat.T
        own = (loop @ (own @ loop.T).reshape(k, n, -1)).reshape(k * n, -1) + both + both.T
        own = own.reshape(k, n, k, n)
        known, crossed = moved @ base @ moved.T, (carried + driven @ base) @ moved.T
        half = (dA - gain @ dH) @ P @ loop.T
        dP = loop @ dP @ loop.T + half + half.mT + dW + gain @ dV @ gain.T
        P = loop @ P @ loop.T + plant.Qw + gain @ V @ gain.T
    return totals[-1]


def cramer_rao(
    plant: Plant, Q: ArrayLike, R: ArrayLike, N: int, T: int, Sigma_u: ArrayLike | None = None
) -> Array:
    """Return the Cramer-Rao covariance of K.ravel(), (mn, mn), for the runs of `simulate`.

    The Fisher information of [A, B] is Qw^-1 times the sum of E[z z'] over every z = [x; u]. It is
    carried to K by the derivative of the Riccati equation.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
    N, T : int
    Sigma_u : scalar, diagonal or matrix, optional
    """
    N, T = check_experiment(plant, N, T)
    weights = checked_weights(Q, R, None, plant.n, plant.m)
    _check_limit(plant, setup := Setup.of(plant, None, Sigma_u))
    with serial_blas(plant.n):
        derivative = _GainDerivative(plant, weights)
        return derivative.covariance(_regressor_moments(plant, setup, T)) / N


def excess_cost_limit(
    plant: Plant,
    Q: ArrayLike,
    R: ArrayLike,
    N: int,
    T: int,
    Sigma_u: ArrayLike | None = None,
    *,
    experiment: Experiment | None = None,
    feedback: str = "state",
    S: ArrayLike | None = None,
) -> float:
    """Return the least mean of cost / optimal cost - 1 that holds as the data grows.

    It is the Cramer-Rao covariance of the plant's parameters, carried through the cost's Hessian.

    Parameters
    ----------
    plant : Plant
    Q, R : scalar, diagonal or matrix
    N, T : int
    Sigma_u : scalar, diagonal or matrix, optional
    experiment : Experiment, optional
        Its noise must be Gaussian.
    feedback : {"state", "output"}
        For state feedback the limit is that for an exact record of the state, whatever the
        experiment. For output feedback, which is LQG, it is that for what the experiment records,
        with A, B, C and the noises' covariances all unknown. With outputs only, Q then weighs y.
    S : (n, m) array, optional
    """
    (N, T), setup = check_experiment(plant, N, T), Setup.of(plant, experiment, Sigma_u)
    setup.inputs(T)  # refuses too short an input
    if checks.choice("feedback", feedback, FEEDBACKS) == "output":
        weights = recorded_weights(plant, setup, Q, R, S)
    else:
        weights = checked_weights(Q, R, S, plant.n, plant.m)
    return cost_limit(plant, weights, setup, feedback)(T) / N


def cost_limit(
    plant: Plant, weights: Weights, setup: Setup, feedback: str
) -> Callable[[int], float]:
    """Return `excess_cost_limit` for one trajectory as a function of T, from checked arguments.

    What does not depend on T is computed here, once.
    """
    _check_limit(plant, setup)
    if feedback == "state":
        with serial_blas(plant.n):
            H = _GainDerivative(plant, weights).cost_weight()
        return functools.partial(_state_limit, plant, H, setup)
    if not setup.keeps("y"):
        raise InputError("The limit for output feedback needs the outputs to be recorded.")
    if plant.n > _LARGEST:
        raise LimitError(f"The limit for output feedback takes up to {_LARGEST} states.")
    return functools.partial(_output_limit, plant, weights, setup)


def _check_limit(plant: Plant, setup: Setup) -> None:
    """Refuse an experiment whose Fisher information is not the one computed here."""
    if setup.noise != "gaussian":
        raise InputError(f"The limit is for Gaussian noise; found noise={setup.noise!r}.")
    uses_y = setup.keeps("y") or (setup.feedback and not setup.feedback.on_state)
    if plant.is_correlated and uses_y:
        raise InputError(
            "The limit is for independent w and v: with a Qwv, y tells of the process noise. It "
            "holds if only states are recorded and fed back."
        )


def _state_limit(plant: Plant, H: Array, setup: Setup, T: int) -> float:
    with serial_blas(plant.n):
        return float(np.trace(np.linalg.solve(_regressor_moments(plant, setup, T), H)))


def _output_limit(plant: Plant, weights: Weights, setup: Setup, T: int) -> float:
    with serial_blas(plant.n):
        if setup.keeps("x") and setup.state_noise is None:
            moved, seen = (_regressor_moments(plant, setup, steps) for steps in (T, T + 1))
            errors = errors_on_state(plant, moved, seen[: plant.n, : plant.n], T)
        else:
            errors = errors_on_measurements(plant, setup, T)
        return _summed_excess(plant, setup, weights, errors)


def _summed_excess(plant: Plant, setup: Setup, weights: Weights, errors: Changes) -> float:
    """Sum the relative excess costs of the LQG laws for plants that are each off by one error.

    Each is taken to second order, by a central difference whose step is adapted to it. A mode that
    the data hardly shows has a vast error, and so a tiny step, in which a difference of two costs
    would be all round-off. `ExcessCost` completes the square instead.
    """
    true_weights = on_state(plant, setup, weights)
    true, best = optimal(plant, true_weights, False)
    least, excess_of = true.cost(best), ExcessCost(plant, true_weights, best, False)

    def excess(steps: Array) -> Array:
        both = np.multiply.outer([1, -1], steps)[..., None, None]
        off = Changes(
            *(np.concatenate(getattr(plant, k) + both * one) for k, one in errors._asdict().items())
        )
        drawn = cast(Plant, off)  # of which only the matrices are read
        laws = optimal(drawn, on_state(drawn, setup, weights), False)[1]
        found = excess_of(Feedback(*laws.state_space(False), False))
        return np.mean(found.reshape(2, -1), axis=0) / least

    sizes = (
        np.abs(one).max(axis=(1, 2)) / (np.abs(getattr(plant, name)).max() or 1.0)
        for name, one in errors._asdict().items()
    )
    longest = _LONGEST_STEP / nonzero(np.max(list(sizes), axis=0))
    steps = longest / 100
    for _ in range(2):
        found = np.nan_to_num(excess(steps), nan=1.0, posinf=1.0)
        steps = np.minimum(steps * np.sqrt(_MEASURED / np.maximum(found, 1e-300)), longest)
    total, finer = (np.sum(excess(one) / one**2) for one in (steps, steps / 2))
    if not (least > 0 and np.isfinite(total)):
        raise DataError("The optimal cost is not smooth at this plant, so there is no limit.")
    if not math.isclose(total, finer, rel_tol=_QUADRATIC, abs_tol=_MEASURED):
        raise DataError(
            "The experiment shows a mode of this plant so faintly that the excess cost is not "
            "quadratic in the error, so the limit cannot be computed."
        )
    return float(total)


def _covariances(F: Array, W: Array, start: Array, count: int) -> tuple[Array, Array]:
    """Return the sum of the first `count` terms of S+ = F S F' + W, and the next term.

    The recursion begins at `start`, and is run by doubling.
    """
    power, added, total, done = np.eye(len(F)), 0 * W, 0 * W, 0
    for bit in f"{count:b}":
        total = total + done * added + power @ total @ power.T
        power, added, done = power @ power, added + power @ added @ power.T, 2 * done
        if bit == "1":
            total = total + added + power @ start @ power.T
            power, added, done = F @ power, W + F @ added @ F.T, done + 1
    return total, added + power @ start @ power.T


def _regressor_moments(plant: Plant, setup: Setup, T: int) -> Array:
    """Return the sum of E[z z'] over the T steps of a run, with z = [x; u]."""
    held, fresh = (step_of(plant, setup, fresh) for fresh in (False, True))
    size, width = held.following.shape
    period, total = [fresh, *[held] * (min(setup.hold, T) - 1)], np.zeros((plant.n + plant.m,) * 2)
    F, W, (whole, rest) = np.eye(size), np.zeros((size, size)), divmod(T, len(period))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in period:
            carried, drawn = np.hsplit(step.following, [size])
            F, W = carried @ F, carried @ W @ carried.T + drawn @ drawn.T
        summed, last = _covariances(F, W, initial_covariance(plant, setup), whole)
        for states, count, steps in ((summed, whole, period), (last, 1, period[:rest])):
            known = count * np.eye(width)
            for step in steps:
                known[:size, :size], z = states, np.vstack([np.eye(plant.n, width), step.u])
                total, states = total + z @ known @ z.T, step.following @ known @ step.following.T
        if setup.u is not None:
            u, x, _ = mean_runs(plant, setup, min(T, len(setup.u)))
            total = total + (means := np.hstack([x, u])[:T]).T @ means
    if not np.isfinite(total).all():
        raise overflow_error(None if setup.feedback else plant.A, T)
    if not checks.is_definite(total):
        raise DataError("The experiment does not excite every state and input, so K has no limit.")
    return total


class _GainDerivative:
    """The derivative of the LQR gain with respect to [A B].

    With the loop L = A - BK, G = R + B'PB and F = [I; -K], an error E of [A B] changes the gain by

        dK = G^-1 ([0 I] E' P L + sum over k >= 0 of B' L'^k (P E F + F' E' P L^2) L^k).

    The sum solves the Lyapunov equation for dP. `_finite_powers` cuts it to about n terms, which
    serve every E, so that dK = sum of a E b + sum of c E' d over four short stacks of matrices.
    """

    def __init__(self, plant: Plant, weights: Weights) -> None:
        A, B, n, m = plant.A, plant.B, plant.n, plant.m
        check_memory(f"The limit for {n} states", 8 * n * n * (n + m), "Use a smaller plant.")
        K, self.P = regulator(plant, weights)
        self.loop, self.curvature = A - B @ K, weights.R + B.T @ self.P @ B
        self.Qw, self.F = plant.Qw, np.vstack([np.eye(n), -K])
        self.powers = _finite_powers(self.loop)
        inverse = np.linalg.inv(self.curvature)
        self.left = inverse @ B.T  # so that a = left L'^k P, and b = F L^k
        carried, moved = self.left @ self.powers.mT, self.P @ self.loop
        self.a = carried @ self.P
        self.c = np.concatenate([carried @ self.F.T, [np.pad(inverse, ((0, 0), (n, 0)))]])
        self.d = np.concatenate([moved @ self.loop @ self.powers, [moved]])

    def covariance(self, moments: Array) -> Array:
        """Return the covariance of dK.ravel(), if that of E.ravel() is kron(Qw, moments^-1)."""
        jacobian = np.einsum("kip,kqj->ijpq", self.a, self.F @ self.powers, optimize=True)
        jacobian += np.einsum("kiq,kpj->ijpq", self.c, self.d, optimize=True)
        weighted, size = self.Qw @ jacobian @ np.linalg.inv(moments), self.left.size
        return jacobian.reshape(size, -1) @ weighted.reshape(size, -1).T

    def cost_weight(self) -> Array:
        """Return the H for which errors of covariance kron(Qw, V) cost trace(H V) in the mean.

        The relative excess cost is trace(dK' G dK X) / trace(P Qw), where X = L X L' + Qw. Its mean
        follows from E[E M E'] = trace(M V) Qw, E[E' M E] = trace(M Qw) V and E[E M E] = Qw M' V.
        The work grows as n^4, where the covariance of K would take m^2 n^4.
        """
        a, c, d, G, powers = self.a, self.c, self.d, self.curvature, self.powers
        X, entries, rows = dlyap(self.loop, self.Qw), ((1, 2), (1, 2)), ((0, 1), (0, 1))
        # The square of the sum in E, and that of the sum in E'.
        mixed = np.tensordot(np.tensordot(G @ a @ self.Qw, a, entries), powers.mT, 1)
        H = self.F @ np.tensordot(X @ powers.mT, mixed, rows) @ self.F.T
        noisy, weighted = self.Qw @ d @ X, G @ c
        H += np.tensordot(weighted, np.tensordot(np.tensordot(noisy, d, entries), c, 1), rows)
        # Their product needs the sum of L'^j M L'^j over j for M = P Qw d X, by doubling.
        summed, power = self.P @ noisy, self.loop.T
        for _ in range(_MOST_DOUBLINGS):
            if np.abs(power).max() < _NEGLIGIBLE_POWER:
                break
            summed, power = summed + power @ summed @ power, power @ power
        crossed = np.tensordot(weighted, self.left @ summed, rows) @ self.F.T
        return (H + crossed + crossed.T) / (np.sum(self.P * self.Qw) or 1.0)


def _finite_powers(L: Array) -> Array:
    """Return about n matrices Z for which, with any M, the sum of Z' M Z is that of L'^k M L^k.

    They are the orthonormal Kautz functions of a stable L, with poles at its own eigenvalues. Each
    pair (p, q) of those gives two,

        sqrt((1 - pq) (1 -+ p) (1 -+ q) / 2) (I +- L) (I - pL)^-1 (I - qL)^-1 rest,

    and multiplies `rest` by the all-pass factor (L - p) (L - q) (I - pL)^-1 (I - qL)^-1. The last
    `rest` is zero by the Cayley-Hamilton theorem. This is the ADI iteration with exact shifts. It
    needs no eigenvectors, so it holds for a defective L too, such as that of a delay.
    """
    poles, identity = np.linalg.eigvals(L), np.eye(len(L))
    upper, real = poles[poles.imag > 0], np.append(poles[poles.imag == 0].real, [0] * (len(L) % 2))
    found, rest = [], identity
    for p, q in [*zip(upper, upper.conj(), strict=True), *real.reshape(-1, 2)]:
        # Each product is formed from its factors, which keeps the digits of slow poles.
        solved = np.linalg.solve(((identity - p * L) @ (identity - q * L)).real, rest)
        for sign in (1, -1):
            gain = ((1 - p * q) * (1 - sign * p) * (1 - sign * q)).real / 2
            found.append(np.sqrt(gain) * (identity + sign * L) @ solved)
        rest = ((L - p * identity) @ (L - q * identity)).real @ solved
    return np.array(found)
