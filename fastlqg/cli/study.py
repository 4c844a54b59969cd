"""Measure how errors fall with the number and length of trajectories."""

import argparse

from .._figures import check_figure_path
from ..model.draws import PRECISIONS
from ..studies.reduction import SAMPLERS
from ..studies.sweep import study
from . import options
from .options import MATRIX_HELP, count, counts, flatten, matrix, names
from .outputs import check_outputs

EXAMPLE = "fastlqg study --N 1e3:1e12 --T 50 --sampler wishart --csv errors.csv --plot errors.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--N",
        type=counts,
        nargs="+",
        default=[[10**3, 10**4, 10**5]],
        help="as 1e3,2e3 or, by decades, 1e3:1e6 (default: 1e3:1e5)",
    )
    add("--T", type=counts, nargs="+", default=[[50]], help="horizons (default: 50)")
    add("--repeats", type=count, default=100, help="(default: 100)")
    add("--sampler", choices=SAMPLERS, default="rollout", help="(default: rollout)")
    add("--precision", choices=PRECISIONS, default="double", help="of rollouts (default: double)")
    add(
        "--errors",
        type=names,
        nargs="+",
        help="such as lqr_gain,kalman_gain (default: the paper's five)",
    )
    add(
        "--methods",
        type=names,
        nargs="+",
        default=[],
        help="also measure direct, paper or identify",
    )
    add("--Q", type=matrix, help=f"state weight: {MATRIX_HELP} (default: the plant's)")
    add("--R", type=matrix, help="input weight")
    add("--closed-loop-runs", type=count, default=1000, metavar="M", help="(default: 1000)")
    options.add_plant(parser)
    options.add_long_work(parser)
    add("-o", "--out", metavar="FILE", help="save the result, for load_study")
    add("--csv", metavar="FILE", help="every repeat, as tidy CSV")
    add("--plot", metavar="FILE")
    add("--bounds", action="store_true", help="overlay the paper's bounds on the plot")


def run(arguments: argparse.Namespace) -> None:
    outputs = [
        (arguments.out, "a fastlqg study"),
        (arguments.csv, "a table of a study"),
        (arguments.plot, "a figure"),
        (arguments.checkpoint, "a fastlqg checkpoint"),
    ]
    check_outputs(outputs, [arguments.plant])
    if arguments.plot:
        check_figure_path(arguments.plot)
    keys = ("repeats", "seed", "sampler", "precision", "Sigma_u", "closed_loop_runs", "checkpoint")
    problem = options.chosen_plant(arguments)
    with options.dask_client(arguments.scheduler) as client:
        result = study(
            *problem,
            flatten(arguments.N),
            flatten(arguments.T),
            client=client,
            errors=arguments.errors and flatten(arguments.errors),
            methods=flatten(arguments.methods),
            **{key: getattr(arguments, key) for key in keys},
        )
    print(result)  # first, in case the disk has filled up meanwhile
    if arguments.out:
        result.save(arguments.out)
    if arguments.csv:
        result.to_csv(arguments.csv)
    if arguments.plot:
        result.plot(arguments.plot, bounds=arguments.bounds)
