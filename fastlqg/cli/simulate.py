"""Write sample trajectories of a plant."""

import argparse

from ..io.write import check_data_path, write_trajectories
from ..model.simulation import simulate
from .options import add_plant, chosen_experiment, chosen_plant, count
from .outputs import check_outputs

EXAMPLE = "fastlqg simulate --N 1000 --T 50 --out data.npz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--out", required=True, metavar="FILE", help=".npz, .mat or .csv")
    parser.add_argument("--N", type=count, default=1000, help="trajectories (default: 1000)")
    parser.add_argument("--T", type=count, default=50, help="steps in each (default: 50)")
    add_plant(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs([(arguments.out, "simulated data")], [arguments.plant])
    check_data_path(arguments.out)
    plant, Q, R = chosen_plant(arguments)
    experiment = chosen_experiment(arguments, plant, Q, R)
    data = simulate(
        plant, arguments.N, arguments.T, arguments.Sigma_u, arguments.seed, experiment=experiment
    )
    write_trajectories(data, arguments.out)
    print(f"Wrote {data} to {arguments.out}")
