"""The error of A against the number of states, with a random plant for every repeat.

python examples/error_by_dimension.py [figure.png [repeats]]
"""

import sys

import numpy as np

import fastlqg as fl


def random_plant(n: int, rng: np.random.Generator) -> fl.Plant:
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return fl.Plant(0.9 * rotation, rng.standard_normal((n, 2)), np.eye(n), Qw=1, Rv=1)


options = {"errors": ["least_squares_A_error"], "experiment": fl.Experiment(record="states")}
repeats = int(sys.argv[2]) if sys.argv[2:] else 300
result = fl.study(
    random_plant, 1, 1, [100, 1000], 10, repeats, vary={"n": [2, 4, 8, 16, 32]}, **options
)
print(result.at(n=8))
if sys.argv[1:]:
    result.plot(sys.argv[1], against="n")
