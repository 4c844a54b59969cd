"""How well a run determines a plant's matrices and noise covariances, at best."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._support.checks import is_definite
from .._support.types import Array
from ..errors import DataError, LimitError
from ..lti.linalg import nonzero, square_root
from .experiment import Setup
from .growth import overflow_error
from .linear import step_of
from .plant import Plant

_MOST_SENSITIVITIES = 1500  # parameters times states; the work grows as its square
_MOST_STEPS, _SETTLED = 5000, 1e-6  # after which each step is taken to add what the last did
_UNSEEN = 1e-11  # of the largest scaled information: a change of basis, which no data shows


class Changes(NamedTuple):
    """Stacks of changes of a plant."""

    A: Array
    B: Array
    C: Array
    Qw: Array
    Rv: Array


def _units(rows: int, columns: int, symmetric: bool = False) -> Array:
    """An orthonormal basis of matrices."""
    units = np.eye(rows * columns).reshape(rows * columns, rows, columns)
    if not symmetric:
        return units
    units = (units + units.mT)[np.tri(rows, dtype=bool).ravel()]
    return units / np.linalg.norm(units, axis=(1, 2), keepdims=True)


def _each_alone(*stacks: Array) -> list[Array]:
    """Every member of each stack, beside zeros for the others."""
    edges = np.cumsum([0, *map(len, stacks)])
    return [
        np.pad(stack, ((start, edges[-1] - start - len(stack)), (0, 0), (0, 0)))
        for stack, start in zip(stacks, edges, strict=False)
    ]


def errors_on_state(plant: Plant, moved: Array, seen: Array, T: int) -> Changes:
    """Independent errors from one run whose state is recorded: those of two regressions.

    `moved` is the sum of E[[x; u] [x; u]'] over its steps, and `seen` that of E[x x'] over its
    samples.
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
    """The same from outputs, and from a state with noise if that is recorded."""
    n, m, p, blurred = plant.n, plant.m, plant.p, plant.n * setup.keeps("x")
    if n * (2 * n * (n + 1) + n * (m + p) + p * (p + 1) // 2) > _MOST_SENSITIVITIES:
        raise LimitError(
            f"Without an exact record of the state, the limit needs a smaller plant than n = {n}, "
            f"m = {m} and p = {p}: about 7 states at most."
        )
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
    """Fisher's, of the Kalman filter's innovations, with the filter's derivatives run beside it."""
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
    # Of [the experiment's state; the prediction], and of the prediction's derivatives.
    known = block_diag(plant.Sigma0, np.zeros((size, size)))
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
        spread = H @ P @ H.T + V
        inverse, half = np.linalg.pinv(spread, 1e-13, hermitian=True), dH @ P @ H.T
        d_spread = half + half.mT + H @ dP @ H.T + dV
        gain = A @ P @ H.T @ inverse
        d_gain = (dA @ P @ H.T + A @ dP @ H.T + A @ P @ dH.mT - gain @ d_spread) @ inverse
        direct = dH @ predicted
        mixed = np.einsum("iab,jab->ij", inverse @ direct, H @ with_base, optimize=True)
        added = np.einsum("iab,jab->ij", inverse @ direct @ base, direct, optimize=True)
        added += mixed + mixed.T + np.einsum("iajb,ab->ij", own, H.T @ inverse @ H)
        added += np.einsum("iab,jba->ij", *[inverse @ d_spread] * 2, optimize=True) / 2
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
