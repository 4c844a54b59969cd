"""Studies whose errors under release 0.2.0 are in fixtures/errors-0.2.0.npz."""

import numpy as np
from systems import random_plant

import fastlqg as fl

METHODS = ["identify", "direct", "paper", "noisy_state", "robust"]
PLANT = random_plant(3, 2, 2)
THEOREMS = {"errors": ["lqr_gain", "kalman_gain", "state_estimate"], "methods": ()}
STUDIES = {
    "outputs too": {},
    "states": {"experiment": fl.Experiment(record="states"), "N": [2, 20, 300]},
    "feedback": {"experiment": fl.Experiment(feedback=np.full((2, 3), 0.1), noise="laplace")},
    "held": {"experiment": fl.Experiment(hold=2, state_noise=0.1), "methods": METHODS[:4]},
    "wishart": {"sampler": "wishart", "N": [20, 10**7]},
    "long": {"N": 1, "T": 40_001, "methods": ["identify", "noisy_state", "robust"]},
    "theorems": THEOREMS,
    "theorems, wishart": THEOREMS | {"sampler": "wishart"},
    "closed loop": {"errors": ["lqg_input", "lqg_gain"], "methods": (), "T": 20, "N": 300},
}


def errors(name):
    given = {"N": [20, 131], "T": 7, "methods": METHODS, "errors": ()} | STUDIES[name]
    return fl.study(PLANT, 2, 1, repeats=3, seed=11, **given, progress=False).errors
