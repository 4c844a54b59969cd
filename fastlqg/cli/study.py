"""Measure how errors fall with the number and length of trajectories."""

import argparse
import importlib
import os
import sys
from pathlib import Path
from typing import Any

from .._support.figures import check_figure_path
from ..errors import InputError
from ..model.draws import PRECISIONS
from ..studies.methods import BUILT_IN
from ..studies.reduction import SAMPLERS
from ..studies.study import study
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
        help=f"any of {', '.join(BUILT_IN)}; or your own, as [name=]module:function",
    )
    add("--Q", type=matrix, help=f"state weight: {MATRIX_HELP} (default: the plant's)")
    add("--R", type=matrix, help="input weight")
    add("--closed-loop-runs", type=count, default=1000, metavar="M", help="(default: 1000)")
    options.add_plant(parser)
    options.add_long_work(parser)
    add("-o", "--out", metavar="FILE", help="save the result, for load_study")
    add("--csv", metavar="FILE", help="every repeat, as tidy CSV")
    add("--plot", metavar="FILE")
    add("--compare", metavar="FILE", help="plot the methods' stable shares and excess costs")
    add("--bounds", action="store_true", help="overlay the paper's bounds on the plot")


def run(arguments: argparse.Namespace) -> None:
    outputs = [
        (arguments.out, "a fastlqg study"),
        (arguments.csv, "a table of a study"),
        (arguments.plot, "a figure"),
        (arguments.compare, "a figure"),
        (arguments.checkpoint, "a fastlqg checkpoint"),
    ]
    check_outputs(outputs, [arguments.plant])
    for path in filter(None, (arguments.plot, arguments.compare)):
        check_figure_path(path)
    methods = _methods(flatten(arguments.methods))
    if arguments.compare and not methods:
        raise InputError("--compare needs --methods.")
    keys = ("repeats", "seed", "sampler", "precision", "Sigma_u", "closed_loop_runs", "checkpoint")
    problem = options.chosen_plant(arguments)
    experiment = options.chosen_experiment(arguments, *problem)
    if arguments.bounds and experiment:
        raise InputError("--bounds: the paper's bounds hold only for its own experiment.")
    with options.dask_client(arguments.scheduler) as client:
        result = study(
            *problem,
            flatten(arguments.N),
            flatten(arguments.T),
            client=client,
            errors=arguments.errors and flatten(arguments.errors),
            methods=methods,
            experiment=experiment,
            **{key: getattr(arguments, key) for key in keys},
        )
    print(result)  # first, in case the disk has filled up meanwhile
    if arguments.out:
        result.save(arguments.out)
    if arguments.csv:
        result.to_csv(arguments.csv)
    if arguments.plot:
        result.plot(arguments.plot, bounds=arguments.bounds)
    if arguments.compare:
        result.plot_methods(arguments.compare)


def _methods(words: list[str]) -> Any:
    if not any(":" in word or "=" in word for word in words):
        return words
    methods = {}
    for word in words:
        name, _, target = word.rpartition("=")
        if (name := name or target.rpartition(":")[2]) in methods:
            raise InputError(f"--methods has two named {name!r}. Write name=module:function.")
        methods[name] = _function(target) if ":" in target else target
    return methods


def _function(target: str) -> Any:
    """From a module that is installed, in this folder, or given as a file."""
    where, _, name = target.rpartition(":")
    file = Path(where) if where.endswith(".py") else None
    sys.path.insert(0, str(file.parent.absolute()) if file else os.getcwd())
    try:
        module = importlib.import_module(file.stem if file else where)
        if not callable(function := getattr(module, name)):
            raise TypeError(f"{name!r} is not a function")
    except Exception as error:
        raise InputError(f"--methods {target}: {type(error).__name__}: {error}") from None
    return function
