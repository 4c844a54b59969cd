"""Design a controller from recorded data, and report how far to trust it."""

import argparse
import sys
from typing import Any

from .._figures import check_figure_path
from .._files import write_text
from .._text import table
from ..controllers.controller import Controller
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..io.load import is_stored_object, load, summarize
from ..io.source import Source
from ..synthesis.design import run_stages
from ..synthesis.fitting.methods import METHODS
from ..synthesis.plot import plot_design
from ..synthesis.recipe import Options
from .options import MATRIX_HELP, add_hints, count, matrix, or_auto, periods
from .outputs import check_outputs

EXAMPLE = (
    'fastlqg design log.csv --u "Heater 1,Heater 2" --y "T1,T2" \\\n'
    "      --Q auto --R auto --decimate auto --out controller.json"
)
_READING = (
    "u",
    "x",
    "y",
    "T",
    "decimate",
    "shift",
    "unwrap",
    "missing",
    "dt",
    "time",
    "run",
    "axes",
    "stacked",
    "decimal",
    "encoding",
    "sheet",
)
_NOT_TRUSTED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="logs, arrays or saved summaries; - is the standard input",
    )

    add = (data := parser.add_argument_group("data")).add_argument
    add("--u", metavar="CHANNELS", help="inputs: names, indices from 0, or name[0:2]")
    add(
        "--x", metavar="CHANNELS", help="states, if they were recorded; without them one is learned"
    )
    add("--no-x", dest="x", action="store_const", const=False, help="ignore channels named x")
    add("--y", metavar="CHANNELS", help="outputs; without them the result is state feedback")
    add("--T", type=count, help="steps in a window of a log, or in stacked matrices")
    add(
        "--decimate", type=or_auto(count), metavar="K", help="average K samples into one, or 'auto'"
    )
    add("--shift", type=count, metavar="ROWS", help="take each input from so many rows later")
    add("--unwrap", type=periods, metavar="CHANNELS", help="angles that wrap: NAME or NAME=PERIOD")
    add("--missing", type=matrix, metavar="VALUES", help="marks for a missing sample, such as -999")
    add("--dt", type=float, help="sample time, before decimation")
    for column in ("time", "run"):
        add(f"--{column}", metavar="COLUMN", help=f"the {column} column (default: found by name)")
        add(f"--no-{column}", dest=column, action="store_const", const=False, help="use none")
    add("--axes", help="axis order of arrays, such as time,channel,run")
    add("--stacked", action="store_const", const=True, help="arrays are the paper's matrices")
    add_hints(data)

    add = parser.add_argument_group("design").add_argument
    weight = or_auto(matrix)
    add(
        "--Q",
        type=weight,
        default=1.0,
        help=f"weight of x, or else y: 'auto', {MATRIX_HELP} (default: 1)",
    )
    add("--R", type=weight, default=1.0, help="input weight, likewise (default: 1)")
    add("--S", type=matrix, help="cross weight, n x m")
    add("--order", type=or_auto(count), help="learn a state of this size, or 'auto', even with --x")
    add("--method", choices=METHODS, default="direct", help="(default: direct)")
    add("--noisy-state", action="store_true", help="the recorded state has sensor noise")
    add("--window", type=count, help="steps in the direct method's regression (default: 1)")
    add("--lags", type=count, help="earlier samples that --noisy-state uses")
    for signal in "uxy":
        add(f"--{signal}0", type=matrix, metavar="VALUES", help=f"{signal} at the operating point")

    add = parser.add_argument_group("for a rig").add_argument
    add(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="do best over the plants that fit the data (default: if the state is learned)",
    )
    add(
        "--margin", type=float, metavar="DEGREES", help="design for this disk margin; 0 accepts any"
    )
    add(
        "--track",
        nargs="?",
        const=True,
        metavar="CHANNELS",
        help="follow set points: all, or these",
    )
    add("--track-speed", type=float, metavar="FACTOR", help="of disturbance rejection (default: 1)")
    for flag, what in (("min", "least"), ("max", "largest"), ("rate", "largest change a step of")):
        add(
            f"--u-{flag}",
            type=matrix,
            metavar="VALUES",
            help=f"{what} input: one value, or one each",
        )

    add = parser.add_argument_group("output").add_argument
    add("-o", "--out", metavar="FILE", help="save the controller as .json, .mat or .npz")
    add("--json", nargs="?", const="-", metavar="FILE", help="the report as JSON, here or to FILE")
    add("--plot", metavar="FILE", help="held-out fit, poles, responses and gains")
    add("--strict", action="store_true", help=f"exit with {_NOT_TRUSTED} if the report warns")


def run(arguments: argparse.Namespace) -> int:
    json_file = None if arguments.json == "-" else arguments.json
    outputs = [
        (arguments.out, "a fastlqg controller"),
        (json_file, "a fastlqg report"),
        (arguments.plot, "a figure"),
    ]
    check_outputs(outputs, arguments.files)
    if arguments.plot:
        check_figure_path(arguments.plot)
    point = {s: value for s in "uxy" if (value := getattr(arguments, f"{s}0")) is not None}
    given: dict[str, Any] = vars(arguments) | {"operating_point": point}
    options = Options(**{key: given[key] for key in Options._fields})
    result = run_stages(_read(arguments), options, report=True)
    controller, warnings = result.controller, result.warnings
    assert controller.report is not None

    if arguments.json == "-":
        print(controller.report.to_json())
        for warning in warnings:
            print(f"fastlqg: warning: {warning}", file=sys.stderr)
    else:
        print(controller.report, *_filter_table(controller), sep="\n")
    if arguments.out:
        controller.save(arguments.out)
    if json_file:
        write_text(json_file, controller.report.to_json() + "\n")
    if arguments.plot:
        plot_design(result, arguments.plot)
    return _NOT_TRUSTED if arguments.strict and warnings else 0


def _read(arguments: argparse.Namespace) -> Trajectories | Summary:
    options = {key: value for key in _READING if (value := getattr(arguments, key)) is not None}
    sources = list(map(Source, arguments.files))
    if not all(map(is_stored_object, sources)):
        return load(sources, **options)
    if options:
        raise InputError(f"--{next(iter(options))} does not apply to a saved summary.")
    return summarize(sources)


def _filter_table(controller: Controller) -> list[str]:
    if controller.measures_state:
        return ["", "No outputs were given, so this is state feedback, without a filter."]
    if controller.report and controller.report.learned:
        return []
    names = controller.names
    labelled = zip(
        [*names.x, "operating point"],
        [*controller.filter_gain, controller.operating_point.y],
        strict=True,
    )
    rows = [[name, *(f"{value:.5g}" for value in values)] for name, values in labelled]
    return ["", *table([["filter gain", *names.y], *rows])]
