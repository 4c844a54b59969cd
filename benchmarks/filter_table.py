"""The table in docs/filter.md: learned filters against the Kalman filter, on random plants.

python -m benchmarks.filter_table
"""

import warnings

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

import fastlqg as fl

SEEDS, ROWS = range(5000, 5020), 8000


def drawn(seed, hidden):
    """Return a plant, and the weights of its states in the target."""
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(2, 7), rng.integers(1, 3), rng.integers(1, 4)

    def stable(size):
        A = rng.standard_normal((size, size))
        return A * rng.uniform(0.6, 0.97) / np.abs(np.linalg.eigvals(A)).max()

    A, C, target = stable(n), rng.standard_normal((p, n)), rng.standard_normal(n)
    if hidden:
        k = rng.integers(1, 3)
        A = block_diag(A, stable(k) if k > 1 else rng.uniform(0.5, 0.98))
        A[n:, :n] = rng.standard_normal((k, n)) * 0.3 * (seed % 2)
        C = np.pad(C, ((0, 0), (0, k)))
        target = np.append(target * (seed % 3 == 0), rng.standard_normal(k))
    B = rng.standard_normal((len(A), m))
    return fl.Plant(A, B, C, 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(-2, 0)), target


def kalman_estimates(plant, u, y):
    P = solve_discrete_are(plant.A.T, plant.C.T, plant.Qw, plant.Rv)
    L = P @ plant.C.T @ np.linalg.inv(plant.C @ P @ plant.C.T + plant.Rv)
    found, predicted = np.zeros((len(y), plant.n)), np.zeros(plant.n)
    for t in range(len(y)):
        predicted = plant.A @ found[t - 1] + plant.B @ u[t - 1] if t else predicted
        found[t] = predicted + L @ (y[t] - plant.C @ predicted)
    return found


def trial(seed, hidden, every):
    """Return the error over the Kalman filter's, and `error_std` over the error."""
    plant, target = drawn(seed, hidden)
    log = fl.simulate(plant, 1, ROWS - 1, seed=seed)
    x = np.where(np.arange(ROWS) % every == every // 2, log.x[0] @ target, np.nan)
    with warnings.catch_warnings(action="ignore", category=fl.DesignWarning):
        learned = fl.design_filter({"u": log.u[0], "x": x, "y": log.y[0]})
    fresh = fl.simulate(plant, 1, 20_000, seed=seed + 10**6)
    u, y = fresh.u[0], fresh.y[0]
    own, best = (
        np.sqrt(np.mean((one - fresh.x[0] @ target)[300:] ** 2))
        for one in (learned.estimate(u, y)[:, 0], kalman_estimates(plant, u, y) @ target)
    )
    return own / best, learned.error_std[0] / own


if __name__ == "__main__":
    print(
        "| Kind of target | Rows for each known value "
        "| Error over the true Kalman filter's, median "
        "| Error over the true Kalman filter's, worst | `error_std` over the true error |"
    )
    print("|---|---|---|---|---|")
    for hidden in (False, True):
        for every in (1, 50):
            ratios, claims = np.transpose([trial(seed, hidden, every) for seed in SEEDS])
            print(
                f"| {'Hidden' if hidden else 'Shown in y'} | {every} | {np.median(ratios):.3f} "
                f"| {ratios.max():.3f} | {claims.min():.2f} to {claims.max():.2f} |"
            )
