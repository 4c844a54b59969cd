"""Fit a plant to recorded data, and show its order, poles, gains and delays."""

import argparse

from .._support.figures import check_figure_path
from ..synthesis.identify import identify
from .fit_flags import add_fit_arguments, files_read, fit_options, read_data
from .outputs import check_outputs

EXAMPLE = 'fastlqg identify log.csv --u "Heater 1,Heater 2" --y "T1,T2" --plot plant.png'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--plot", metavar="FILE", help="responses, poles and the prediction of held-out data")


def run(arguments: argparse.Namespace) -> None:
    check_outputs([(arguments.plot, "a figure")], files_read(arguments))
    if arguments.plot:
        check_figure_path(arguments.plot)
    data, similar = read_data(arguments)
    plant = identify(data, similar=similar, **fit_options(arguments)._asdict())
    print(plant)
    if arguments.plot:
        plant.plot(arguments.plot)
