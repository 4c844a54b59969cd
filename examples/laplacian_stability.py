"""How often least squares stabilises the Laplacian of Dean, Mania, Matni, Recht and Tu.

python examples/laplacian_stability.py [figure.png [repeats]]
"""

import sys

import fastlqg as fl

published = fl.plants.laplacian()
from_rest = fl.Plant(published.A, published.B, published.C, Qw=1, Rv=1, Sigma0=0)
result = fl.study(
    from_rest,
    published.Q,
    published.R,
    N=[10, 20, 40, 60, 100, 200, 500],
    T=6,
    repeats=int(sys.argv[2]) if sys.argv[2:] else 2000,
    methods=["least_squares"],
    experiment=fl.Experiment(record="states"),
)
print(result)
if sys.argv[1:]:
    result.plot_methods(sys.argv[1])
