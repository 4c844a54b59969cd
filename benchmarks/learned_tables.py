"""Print, in Markdown, how a learned state does beside subspace identification.

    python -m benchmarks.learned_tables plants [PLANT...] [--seeds 5]
    python -m benchmarks.learned_tables logs --log FILE INPUTS OUTPUTS [--log ...]

Peers that are not installed are left out.
"""

import argparse
import contextlib
import warnings
from pathlib import Path

import numpy as np

import fastlqg as fl

from . import subspace_peers
from .table_plants import add_plants, plant_of

SAMPLES, HORIZONS = 5000, (10, 15, 20, 30)
LOG_ROWS, LOG_ORDERS, AHEAD = 6000, (2, 4, 8), 10


def record(plant, optimal, seed):
    """One log. A plant that would drift away is recorded under its optimal controller."""
    if np.abs(np.linalg.eigvals(plant.A)).max() > 0.999:
        run = fl.rollout(plant, optimal, 1, SAMPLES, seed=seed, Sigma_u=1)
    else:
        run = fl.simulate(plant, 1, SAMPLES, seed=seed)
    return run.u[0], run.y[0, :-1]


def plant_row(plant, seeds, peers):
    """Median excess costs; then, of our loops, how many were ok, unstable, and both."""
    Q = plant.C.T @ plant.C
    optimal = fl.model.design(plant, Q, 1)

    def excess(controller):
        return fl.model.cost(plant, controller, Q, 1) / fl.model.cost(plant, optimal, Q, 1) - 1

    ours, ok, theirs = np.empty(seeds), np.empty(seeds, bool), {}
    settings = [(plant.n, horizon) for horizon in HORIZONS if horizon > plant.n]
    for seed in range(seeds):
        u, y = record(plant, optimal, seed)
        controller = fl.design(fl.Trajectories.from_logs([(u, None, y)]), 1, 1)
        ours[seed], ok[seed] = excess(controller), controller.report.ok
        for name, identify in peers.items():
            found = theirs.setdefault(name, {pair: np.full(seeds, np.inf) for pair in settings})
            for pair, model in identify(u, y, settings).items():
                with contextlib.suppress(ValueError):  # no controller exists for that model
                    weights = np.eye(plant.p), np.eye(plant.m)
                    found[pair][seed] = excess(subspace_peers.lqg_controller(model, *weights))
    best = [min(map(np.median, found.values())) for found in theirs.values()]
    return [np.median(ours), *best], ok.sum(), np.isinf(ours).sum(), (np.isinf(ours) & ok).sum()


def plants(arguments, peers):
    ours = f"Excess cost: fastlqg (ok reports, of {arguments.seeds})"
    _print_head("Plant", "States, inputs, outputs", ours, *peers)
    unstable = misjudged = 0
    for name, plant, _, _ in map(plant_of, arguments.plants):
        medians, ok, *counts = plant_row(plant, arguments.seeds, peers)
        unstable, misjudged = unstable + counts[0], misjudged + counts[1]
        first, *others = (f"{value:.2g}" if np.isfinite(value) else "unstable" for value in medians)
        _print_row(name, f"{plant.n}, {plant.m}, {plant.p}", f"{first} ({ok})", *others)
    print(f"\nMedian excess cost of {arguments.seeds} seeds; in brackets, how many were ok.")
    print(f"Unstable loops of fastlqg: {unstable}. Of those, reported ok: {misjudged}.")


def log_row(u, y, peers):
    """Our order, then errors over that of holding the last value: ours, and each peer's best."""
    cut = int(0.7 * len(y))

    def ratio(predicted):
        wanted = y[cut + AHEAD :]
        errors = (np.linalg.norm(guess - wanted) for guess in (predicted[cut:], y[cut:-AHEAD]))
        return np.nan_to_num(np.divide(*errors), nan=np.inf)

    # A log's last input is not kept, and feedthrough needs it: hence one more row.
    records = (u[:cut], None, y[:cut]), (u, None, np.vstack([y, y[-1]]))
    training, whole = (fl.Trajectories.from_logs([record]) for record in records)
    plant = fl.design(training, 1, 1, report=False).fitted
    ratios = [ratio(plant.predict(whole, AHEAD)[AHEAD:-1])]
    for identify in peers.values():
        models = identify(u[:cut], y[:cut], [(order, HORIZONS[0]) for order in LOG_ORDERS])
        with np.errstate(all="ignore"):
            found = [ratio(subspace_peers.predict(one, u, y, AHEAD)) for one in models.values()]
        ratios.append(min(found, default=np.inf))
    return plant.order, ratios


def logs(arguments, peers):
    last = "fastlqg's error / the least of the others"
    _print_head("Log", "Order that fastlqg chose", "Relative error: fastlqg", *peers, last)
    for file, inputs, outputs in arguments.log:
        windows = fl.load(file, u=inputs, x=False, y=outputs, T=1, time=False)
        u, y = (signal[:LOG_ROWS, 0] for signal in (windows.u, windows.y))
        order, ratios = log_row(*((s - s.mean(axis=0)) / s.std(axis=0) for s in (u, y)), peers)
        cells = (f"{value:.3f}" if value < 100 else "fails" for value in ratios)
        _print_row(Path(file).stem, order, *cells, f"{ratios[0] / min(ratios[1:] or [np.nan]):.2f}")


def _print_head(*cells):
    _print_row(*cells)
    print("|---" * len(cells) + "|")


def _print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    tables = parser.add_subparsers(required=True)
    (table := tables.add_parser("plants")).set_defaults(table=plants)
    add_plants(table)
    table.add_argument("--seeds", type=int, default=5)
    (table := tables.add_parser("logs")).set_defaults(table=logs)
    table.add_argument("--log", nargs=3, action="append", required=True)
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore", fl.DesignWarning)
    arguments.table(arguments, subspace_peers.installed())


if __name__ == "__main__":
    main()
