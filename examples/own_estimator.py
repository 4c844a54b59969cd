"""Compare an estimator of your own with ours, and with the limit.

python examples/own_estimator.py [figure.png]
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

import fastlqg as fl

Matrix = NDArray[np.float64]


def least_squares(data: fl.Trajectories, Q: Matrix, R: Matrix) -> Matrix:
    n = data.n
    before = np.concatenate([data.x[:, :-1], data.u], axis=2).reshape(-1, n + data.m)
    after = data.x[:, 1:].reshape(-1, n)
    fit = np.linalg.lstsq(before, after, rcond=None)[0].T
    A, B = fit[:, :n], fit[:, n:]
    P = solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


if __name__ == "__main__":
    plant = fl.plants.laplacian()
    result = fl.study(
        plant,
        plant.Q,
        plant.R,
        N=[20, 200, 2000, 20_000],
        T=6,
        repeats=40,
        methods={"mine": least_squares, "robust": "robust"},
        experiment=fl.Experiment(record="states"),
    )
    print(result)
    for method in result.methods:
        N = result.samples_for(method, excess_cost=0.1, stable_share=0.95)[0]
        print(f"{method} comes within 10% of the optimal cost at N = {N:.0f}")
    if sys.argv[1:]:
        result.plot_methods(sys.argv[1])
