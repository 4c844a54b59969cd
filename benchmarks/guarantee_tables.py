"""Print, in Markdown, the tables of docs/guarantees.md.

python -m benchmarks.guarantee_tables [PLANT.json ...]
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import fastlqg as fl
from fastlqg.fitting.structure import FitOptions
from fastlqg.laws.specification import LawOptions
from fastlqg.rig.design import run_design

from .guarantee_peers import slicot_least_gamma

STATES = fl.Experiment(record="states")


def random_plants(count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        n, m, p = rng.integers(1, 9), *rng.integers(1, 4, 2)
        A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n)))
        A *= rng.uniform(0.3, 1.3) / np.abs(np.linalg.eigvals(A)).max()
        yield (
            fl.Plant(A, B, C, *10 ** rng.uniform(-2, 1, 2)),
            np.eye(n),
            10 ** rng.uniform(-2, 1) * np.eye(m),
        )


def published_plants(paths):
    for path in paths:
        A, B, C, Q, R = (np.array(json.loads(Path(path).read_text())[key]) for key in "ABCQR")
        yield fl.Plant(A, B, C, 0.01, 0.01), Q, R


def against_slicot(plants):
    """Our least gamma over its own, and our sharp controller's norm over our least gamma."""
    for plant, Q, R in plants:
        least = fl.model.least_gamma(plant, Q, R)
        sharp = fl.model.design(plant, Q, R, objective="hinf", gamma=1.0005 * least)
        theirs = slicot_least_gamma(plant, Q, R, 2 * least)
        yield least / theirs, fl.model.hinf_norm(plant, sharp, Q, R) / least


def least_gamma_table(paths):
    yield "| Plants | SB10DD solves | Our least gamma over its own | Our norm over ours, at most |"
    yield "|---" * 4 + "|"
    for name, plants in (("Random", random_plants(100)), ("Given", published_plants(paths))):
        if found := list(against_slicot(plants)):
            ratios, norms = np.transpose(found)
            span = f"{ratios[ratios > 0].min():.5f} to {ratios.max():.5f}"
            yield f"| {name} | {np.sum(ratios > 0)} of {len(ratios)} | {span} | {norms.max():.5f} |"


def true_norm_table():
    yield "| Plant | Excess norm under state feedback | Excess norm under output feedback |"
    yield "|---" * 3 + "|"
    for name in ("example", "laplacian", "double_integrator", "satellite", "quadruple_tank"):
        plant, cells = getattr(fl.plants, name)(), []
        for record in ("states", "both"):
            options = {"errors": ["hinf_excess_norm"], "experiment": fl.Experiment(record=record)}
            result = fl.study(plant, plant.Q, plant.R, 20_000, 20, 20, progress=False, **options)
            cells.append(f"{np.max(result.errors['hinf_excess_norm']):.1%}")
        yield f"| {name} | {' | '.join(cells)} |"


def certified(data, Q, R, confidence=0.95):
    """The controller and its certificate, or None. The report would take 50 times as long."""
    try:
        found = run_design(data, FitOptions(), LawOptions(Q, R, certify=confidence), False)
    except fl.DataError:
        return None
    return found.controller, found.built.figures["certificate"]


def coverage(plant, Q, R, N, repeats, confidence=0.95):
    """How many were certified, how many of those held, and the median bound over the true cost."""
    slack = []
    for seed in range(repeats):
        data = fl.simulate(plant, N, 6, seed=seed, experiment=STATES)
        if found := certified(data, Q, R, confidence):
            slack.append(found[1].cost_bound / fl.model.cost(plant, found[0], Q, R))
    return len(slack), int(np.sum(np.array(slack) >= 1)), np.median(slack)


def coverage_table():
    yield (
        "| Plant | N | Data sets that got a certificate, of 1000 | Certificates whose bound held "
        "| Median of the bound over the true cost |"
    )
    yield "|---" * 5 + "|"
    for name, sizes in (
        ("laplacian", (10, 60, 3000)),
        ("example", (20, 3000)),
        ("batch_reactor", (20, 3000)),
    ):
        plant = getattr(fl.plants, name)()
        for N in sizes:
            yield "| {} | {} | {} | {} | {:.3g} |".format(
                name, N, *coverage(plant, plant.Q, plant.R, N, 1000)
            )


# A, B, the gain of the feedback under which the run is recorded, and the samples that each input
# is held for.
SLOW = {
    "Pole 0.99": (0.99, 0.3, 0, 1),
    "Pole 1": (1, 0.3, 0, 1),
    "Pole 1.003": (1.003, 0.3, 0, 1),
    "Pole 1, with three steps of the input": (1, 0.3, 0, 100),
    "Three integrators": (np.eye(3), 0.5 * np.eye(3), 0, 1),
    "Three integrators in a chain": (np.eye(3) + 0.1 * np.eye(3, k=1), [[0], [0], [1]], 0, 1),
    "Pole 1.025, held at 0.995 by feedback": (1.025, 0.3, 0.1, 1),
}


def one_run_coverage(name, repeats, T=300, R=1e4):
    """How many got a certificate; of those, in how many the set missed, and the bound failed.

    Dear inputs make the controller lean on the fitted pole, which is where the fit errs.
    """
    A, B, K, hold = SLOW[name]
    plant, rng = fl.Plant(A, B, np.eye(len(np.atleast_1d(A))), 1, 1), np.random.default_rng(0)
    u = rng.standard_normal((repeats, T // hold, plant.m)).repeat(hold, axis=1)
    x = np.insert(rng.standard_normal((repeats, T, plant.n)), 0, 0, axis=1)
    for t in range(T):
        u[:, t] -= K * x[:, t, : plant.m]
        x[:, t + 1] += x[:, t] @ plant.A.T + u[:, t] @ plant.B.T
    counts = np.zeros(3, int)
    for run in zip(u[:, None], x[:, None], strict=True):
        if found := certified(fl.Trajectories(*run), 1, R):
            controller, (bound, _, gram, reach, _) = found
            error = np.hstack([plant.A - controller.fitted.A, plant.B - controller.fitted.B])
            missed = np.linalg.eigvalsh(reach - error @ gram @ error.T)[0] < 0
            counts += [1, missed, fl.model.cost(plant, controller.K, 1, R) > bound]
    return counts


def one_run_table():
    yield (
        "| Plant | Data sets that got a certificate, of 2000 "
        "| Certificates whose set missed the true plant | Certificates whose bound was broken |"
    )
    yield "|---" * 4 + "|"
    for name in SLOW:
        yield "| {} | {} | {} | {} |".format(name, *one_run_coverage(name, 2000))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fl.DesignWarning)
    for table in (
        least_gamma_table(sys.argv[1:]),
        true_norm_table(),
        coverage_table(),
        one_run_table(),
    ):
        print(*table, "", sep="\n", flush=True)
