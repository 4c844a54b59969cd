"""Zhao, Chiuso and Dörfler's regulariser against the noise level, from one run of 20 steps.

python examples/regularisation.py [figure.png [repeats]]
"""

import sys

import fastlqg as fl

laplacian = fl.plants.laplacian()
result = fl.study(
    lambda noise: fl.Plant(laplacian.A, laplacian.B, laplacian.C, Qw=noise**2, Rv=1),
    Q=1,
    R=1e-3,
    N=1,
    T=20,
    repeats=int(sys.argv[2]) if sys.argv[2:] else 2000,
    vary={"noise": [0.1, 0.3, 0.7, 1, 2]},
    methods=["least_squares", "regularised(0.1)", "regularised(1)"],
    experiment=fl.Experiment(record="states"),
)
print(result)
if sys.argv[1:]:
    result.plot_methods(sys.argv[1])
