"""Learn the paper's example from data, and compare with the true gains."""

import argparse

import numpy as np

from .. import model, plants
from .._support.text import table
from .._support.types import Array
from ..controllers.history import HistoryController
from ..controllers.static import StaticController
from ..direct.lqg import lqg_gain, lqr_and_filter
from ..model.simulation import rollout, simulate
from ..synthesis.design import design
from .options import count

EXAMPLE = "fastlqg demo --N 1e4"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--N", type=count, default=100_000, help="trajectories (default: 1e5)")
    parser.add_argument("--T", type=count, default=50, help="steps in each (default: 50)")
    parser.add_argument("--seed", type=count, default=0)


def run(arguments: argparse.Namespace) -> None:
    plant, Q, R, T = plants.example(), 5.0, 1.0, arguments.T
    data = simulate(plant, arguments.N, T, seed=arguments.seed)
    K, kf = lqr_and_filter(data, Q, R)
    K_lqg = lqg_gain(K, kf, rollout(plant, HistoryController(K, kf), 1000, T, arguments.seed))
    designed, optimal = design(data, Q, R, report=False), model.design(plant, Q, R)

    gains = [
        ("LQR gain (Theorem 3.1)", K, optimal.K),
        (
            "L_T on y(T) (Theorem 3.2)",
            kf.gain(T)[:, -1:],
            model.kalman_filter(plant, T).gain(T)[:, -1:],
        ),
        ("LQG gain (Theorem 3.3)", K_lqg, model.lqg_gain(plant, Q, R)),
        ("LQR gain of design()", designed.K, optimal.K),
        ("filter gain of design()", designed.filter_gain, optimal.filter_gain),
    ]
    rows = [
        [name, _row(ours), _row(true), f"{np.linalg.norm(ours - true, 2):.1e}"]
        for name, ours, true in gains
    ]
    controllers = {
        "optimal": optimal,
        "Theorem 3.3": StaticController(K_lqg, plant.m, plant.p),
        "design()": designed,
    }
    costs = [[name, f"{model.cost(plant, one, Q, R):.5f}"] for name, one in controllers.items()]
    print(
        f"The paper's example, from N = {arguments.N:,} trajectories of T = {T} steps (u = -K ...)"
    )
    print("", *table([["", "learned", "true", "error"], *rows]), sep="\n")
    print("", *table([["controller", "exact LQG cost"], *costs]), sep="\n")


def _row(gain: Array) -> str:
    return "[" + " ".join(f"{value:.4f}" for value in gain.ravel()) + "]"
