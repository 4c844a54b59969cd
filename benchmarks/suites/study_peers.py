"""A study of least squares on a recorded state, in NumPy that is vectorised over the repeats.

Nothing here calls fastlqg. Runs are held as [x; u] of shape (T + 1, n + m, repeats, N).
"""

import numpy as np
from scipy import linalg

_CACHED_DOUBLES = 1 << 17  # of the runs that are simulated at once
_SOLVED_AT_ONCE = 1000
_DOUBLINGS = 40


def simulate(plant, N, T, repeats, rng):
    n, root_0, root_w = plant.n, *map(np.linalg.cholesky, (plant.Sigma0, plant.Qw))
    runs, AB = np.empty((T + 1, n + plant.m, repeats * N)), np.hstack([plant.A, plant.B])
    rng.standard_normal(out=runs[:T])
    rng.standard_normal(out=runs[T, :n])
    runs[0, :n], runs[T, n:] = root_0 @ runs[0, :n], 0
    is_white = np.array_equal(root_w, np.eye(n))
    for t in range(T):
        if not is_white:
            runs[t + 1, :n] = root_w @ runs[t + 1, :n]
        runs[t + 1, :n] += AB @ runs[t]
    return runs.reshape(T + 1, -1, repeats, N)


def moments(runs, n):
    """Of [x; u] with [x; u; next x], about their means, for each repeat."""
    steps, width, repeats, N = runs.shape
    rows = np.empty((repeats, width + n + 1, steps - 1, N))
    rows[:, :width] = runs[:-1].transpose(2, 1, 0, 3)
    rows[:, width:-1] = runs[1:, :n].transpose(2, 1, 0, 3)
    rows[:, -1] = 1
    rows = rows.reshape(repeats, width + n + 1, -1)
    products = rows[:, :-1] @ rows.mT
    sums = products[..., -1:]
    return products[:, :width, :-1] - sums[:, :width] * sums.mT / rows.shape[2]


def riccati_gains(A, B, Q, R):
    n, F, P = len(Q), A, np.broadcast_to(Q, A.shape)
    G = B @ (np.linalg.inv(R) @ B.mT)
    for _ in range(_DOUBLINGS):
        solved = np.linalg.solve(np.eye(n) + G @ P, np.concatenate([F, G], axis=2))
        moved, transposed = F @ solved, np.ascontiguousarray(F.mT)
        P, G = P + transposed @ P @ solved[..., :n], G + moved[..., n:] @ transposed
        F = moved[..., :n]
        if np.abs(F).max() < 1e-9:
            break
    BP = B.mT @ P
    return np.linalg.solve(R + BP @ B, BP @ A)


def costs(plant, K, Q, R):
    """inf where the loop is unstable. Loops that have settled, or blown up, leave the stack."""
    F, X = plant.A - plant.B @ K, Q + K.mT @ R @ K
    found, left = np.full(len(K), np.inf), np.arange(len(K))
    for _ in range(_DOUBLINGS):
        X, F = X + np.ascontiguousarray(F.mT) @ X @ F, F @ F
        size = np.einsum("rij,rij->r", F, F)
        if not (going := (size > 1e-18) & (size < 1e100)).all():
            found[left[size <= 1e-18]] = np.einsum("rij,ij->r", X[size <= 1e-18], plant.Qw)
            if not going.any():
                break
            F, X, left = F[going], X[going], left[going]
    return found


def errors(plant, Q, R, products):
    """The error of K and the excess cost of each repeat, from its `moments`."""
    n, width = plant.n, plant.n + plant.m
    P = linalg.solve_discrete_are(plant.A, plant.B, Q, R)
    optimal = np.linalg.solve(R + plant.B.T @ P @ plant.B, plant.B.T @ P @ plant.A)
    fit = np.linalg.solve(products[..., :width], products[..., width:]).mT
    K = riccati_gains(fit[..., :n].copy(), fit[..., n:].copy(), Q, R)
    gain_errors = np.sqrt(np.linalg.eigvalsh((K - optimal) @ (K - optimal).mT)[:, -1])
    return gain_errors, costs(plant, K, Q, R) / np.sum(P * plant.Qw) - 1


def study(plant, Q, R, N, T, repeats, seed=0):
    rng, found = np.random.default_rng(seed), []
    step = max(_CACHED_DOUBLES // (N * (T + 1) * (plant.n + plant.m)), 1)
    for first in range(0, repeats, _SOLVED_AT_ONCE):
        count = min(_SOLVED_AT_ONCE, repeats - first)
        products = [
            moments(simulate(plant, N, T, min(step, count - k), rng), plant.n)
            for k in range(0, count, step)
        ]
        found.append(errors(plant, Q, R, np.concatenate(products)))
    return np.concatenate(found, axis=1)
