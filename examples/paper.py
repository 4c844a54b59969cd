"""The paper's three theorems on its own example, and its Figure 1.

python examples/paper.py [figure.png]
"""

import sys

import numpy as np

import fastlqg as fl

plant = fl.plants.example()
data = fl.simulate(plant, N=100_000, T=50)

K, kf = fl.lqr_and_filter(data, plant.Q, plant.R)  # Theorems 3.1 and 3.2
print("K from data:", K, "and from the model:", fl.model.lqr_gain(plant, plant.Q, plant.R))

runs = fl.rollout(plant, fl.HistoryController(K, kf), M=1000, T=50)
static = fl.StaticController(fl.lqg_gain(K, kf, runs), plant.m, plant.p)  # Theorem 3.3
optimal = fl.model.design(plant, plant.Q, plant.R)
ours, least = (fl.model.cost(plant, one, plant.Q, plant.R) for one in (static, optimal))
print(f"LQG cost over the optimal one: {ours / least:.4f}")

N = np.logspace(4, 12, 5)
result = fl.study(plant, plant.Q, plant.R, N, T=50, repeats=20, sampler="wishart")
print(result)
if sys.argv[1:]:
    result.plot(sys.argv[1])
