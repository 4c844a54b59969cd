"""The commands `fastlqg design`, `identify`, `filter` and `export`.

- `design` designs a controller from recorded data, and reports how far to trust it.
- `identify` fits a plant to recorded data, and shows its order, poles, gains and delays.
- `filter` learns a Kalman filter, or soft sensor, for targets that are known in some rows.
- `export` writes a saved controller or filter as a C99 header, or in another stored format.

The first three share the flags that say which data to read.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._support.files import check_figure_path, write_text
from .._support.text import table
from ..controllers.controller import Controller, load_controller
from ..controllers.filter import Filter, load_filter
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import DesignWarning, InputError
from ..fitting.structure import METHODS, FitOptions
from ..laws.specification import LawOptions, objectives
from ..rig.design import identify, run_design
from ..rig.filter import filter_from
from ..rig.io.load import RESAMPLED, is_stored_object, load, summarize
from ..rig.io.variables import Source
from ..rig.plot import plot_design
from .options import (
    MATRIX_HELP,
    Command,
    add_gathering,
    add_hints,
    check_outputs,
    count,
    is_of_kind,
    matrix,
    names,
    or_auto,
    periods,
    span,
)

# The flags that are passed on to `load`.
_OPTIONS_OF_DATA = (
    "u",
    "x",
    "y",
    "T",
    "decimate",
    "shift",
    "unwrap",
    "missing",
    "rest",
    "dt",
    "time",
    "run",
    "axes",
    "stacked",
    "decimal",
    "encoding",
    "sheet",
    "span",
    "resample",
    "pivot",
    "join",
)

_NOT_TRUSTED = 3  # the exit status under --strict if the report warns


def _add_data_arguments(parser: argparse.ArgumentParser, of_filter: bool = False) -> None:
    """Add the files, and the flags that say what to read from them."""
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="logs, arrays or saved summaries; - is the standard input",
    )

    add = (data := parser.add_argument_group("data")).add_argument
    add("--u", metavar="CHANNELS", help="inputs: names, indices from 0, or name[0:2]")
    add("--no-u", dest="u", action="store_const", const=False, help="the data has no inputs")
    if of_filter:
        add("--x", metavar="CHANNELS", help="targets to estimate; they may be blank in most rows")
        add("--y", metavar="CHANNELS", help="measurements")
    else:
        add(
            "--x",
            metavar="CHANNELS",
            help="states, if they were recorded; without them one is learned",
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
    add(
        "--rest",
        type=matrix,
        metavar="VALUES",
        help="the plant was at rest under this input before each run; nan keeps an input's first",
    )
    add("--span", type=span, metavar="START:STOP", help="seconds to keep, or rows without a time")
    add(
        "--resample", type=or_auto(float), metavar="DT", help="the step of one even grid, or 'auto'"
    )
    add("--dt", type=float, help="sample time, before decimation")
    for column in ("time", "run"):
        add(f"--{column}", metavar="COLUMN", help=f"the {column} column (default: found by name)")
        add(
            f"--no-{column}",
            dest=column,
            action="store_const",
            const=False,
            help=f"use no {column} column",
        )
    add("--axes", help="axis order of arrays, such as time,channel,run")
    add("--stacked", action="store_const", const=True, help="arrays are the paper's matrices")
    add_hints(data)
    add_gathering(data)


def _data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `load` that were given."""
    return {
        key: value for key in _OPTIONS_OF_DATA if (value := getattr(arguments, key)) is not None
    }


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `identify` and `design` share: which data, and how to fit it."""
    _add_data_arguments(parser)
    add = parser.add_argument_group("fit").add_argument
    add("--order", type=or_auto(count), help="learn a state of this size, or 'auto', even with --x")
    add("--method", choices=METHODS, default="direct", help="how to fit (default: direct)")
    add("--noisy-state", action="store_true", help="the recorded state has sensor noise")
    add("--window", type=count, help="steps in the direct method's regression (default: 1)")
    add("--similar", nargs="+", metavar="FILE", help="data of similar units, used as a prior")
    add("--lags", type=count, help="earlier samples that --noisy-state uses")


def fit_options(arguments: argparse.Namespace) -> FitOptions:
    return FitOptions(*(getattr(arguments, key) for key in FitOptions._fields))


def read_data(arguments: argparse.Namespace) -> tuple[Any, list[Trajectories | Summary]]:
    """Return the data, which for a fleet is a list, and a list of the similar units' data."""
    options = _data_options(arguments)
    if (measured := getattr(arguments, "disturbances", None)) and isinstance(options.get("u"), str):
        listed = names(options["u"])
        options["u"] = ",".join(
            [options["u"], *(one for one in names(measured) if one not in listed)]
        )
    if measured and len(options.get("rest", ())) == 1:
        raise InputError(
            "With --d, --rest needs a value for each input and then for each disturbance, as in "
            "--rest 0,nan. There, nan keeps the first value that was logged."
        )
    is_fleet, files = getattr(arguments, "fleet", False), arguments.files
    if arguments.join and (is_fleet or arguments.similar):
        raise InputError("--join makes one run of all the files, so they cannot be several units.")
    first = _read(files[:1] if is_fleet else files, options)
    if getattr(first, "dt_origin", "") == RESAMPLED and first.dt and "dt" not in options:
        options["resample"] = first.dt / first.decimation
    others = [_read([file], options) for file in files[1:] if is_fleet]
    similar = [_read([file], options) for file in arguments.similar or ()]
    return [first, *others] if is_fleet else first, similar


def _read(files: list[str], options: dict[str, Any]) -> Trajectories | Summary:
    """Load data files or, if all of the files are saved summaries, merge those."""
    sources = list(map(Source, files))
    if not all(map(is_stored_object, sources)):
        return load(sources, **options)
    if options:
        raise InputError(f"--{next(iter(options))} does not apply to a saved summary.")
    return summarize(sources)


def files_read(arguments: argparse.Namespace) -> list[str]:
    """Return the paths of the command's input files, which no output may overwrite."""
    return [*arguments.files, *(arguments.similar or ())]


def _add_design_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser)
    add = parser.add_argument_group("design").add_argument
    weight = or_auto(matrix)
    add(
        "--Q",
        type=weight,
        default=1.0,
        help=f"weight of x, or else y: 'auto', {MATRIX_HELP} (default: 1)",
    )
    add("--R", type=weight, default=1.0, help="weight of u, in the same forms as --Q (default: 1)")
    add("--S", type=matrix, help="cross weight, n x m")
    add("--fleet", action="store_true", help="each file is a unit, and all get one controller")
    for signal in "uxy":
        add(f"--{signal}0", type=matrix, metavar="VALUES", help=f"{signal} at the operating point")

    add = parser.add_argument_group("guarantees").add_argument
    add(
        "--objective",
        choices=objectives(),
        default="lqg",
        help="minimise the mean cost, or bound the H-infinity norm",
    )
    add("--gamma", type=float, help="bound on the H-infinity norm (default: 5%% over the least)")
    add(
        "--certify",
        type=float,
        metavar="CONFIDENCE",
        help="minimise the cost that is guaranteed with this confidence, such as 0.95",
    )
    add(
        "--noise-bound",
        type=matrix,
        help="minimise the cost that is guaranteed if the sum of w w' is at most this",
    )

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
        help="follow set points: on all measurements, or on these",
    )
    add(
        "--settle",
        type=float,
        metavar="TIME",
        help="settling time of a set point, to within 5%%; it replaces Q",
    )
    add(
        "--delay",
        type=count,
        metavar="SAMPLES",
        help="delay from reading y to applying u, beyond that in the log",
    )
    add(
        "--d",
        dest="disturbances",
        metavar="CHANNELS",
        help="measured inputs that cannot be set, by name",
    )
    add(
        "--track-speed",
        type=float,
        metavar="FACTOR",
        help="relative speed of disturbance rejection (default: 1)",
    )
    for flag, what in (
        ("min", "least"),
        ("max", "largest"),
        ("rate", "largest change per step of an"),
    ):
        add(
            f"--u-{flag}",
            type=matrix,
            metavar="VALUES",
            help=f"{what} input: one value, or one each",
        )
    add("--u-rest", type=matrix, metavar="VALUES", help="where spare inputs return to")
    add(
        "--gate",
        action=argparse.BooleanOptionalAction,
        help="skip missing marks and brief outliers (default: if the log had any)",
    )

    add = _add_output_arguments(parser, "controller")
    add("--plot", metavar="FILE", help="plot the held-out fit, poles, responses and gains")


def _add_output_arguments(parser: argparse.ArgumentParser, noun: str) -> Any:
    """Add the flags for a result and its report. Return the group's `add_argument`."""
    add = parser.add_argument_group("output").add_argument
    add("-o", "--out", metavar="FILE", help=f"save the {noun} as .json, .mat or .npz")
    add(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="print the report as JSON, or write it to FILE",
    )
    add("--strict", action="store_true", help=f"exit with {_NOT_TRUSTED} if the report warns")
    return add


def _outputs(arguments: argparse.Namespace, noun: str) -> list[tuple[str | None, str]]:
    """Return the files of --out and --json, each with its kind."""
    json_file = None if arguments.json == "-" else arguments.json
    return [(arguments.out, f"a fastlqg {noun}"), (json_file, "a fastlqg report")]


def _deliver(arguments: argparse.Namespace, result: Any, more: Sequence[str] = ()) -> int:
    """Print the report of a controller or a filter, write the files, and return the exit status."""
    report = result.report
    if arguments.json == "-":
        print(report.to_json())
        for warning in report.warnings:
            print(f"fastlqg: warning: {warning}", file=sys.stderr)
    else:
        print(report, *more, sep="\n")
    if arguments.out:
        result.save(arguments.out)
    if arguments.json not in (None, "", "-"):
        write_text(arguments.json, report.to_json() + "\n")
    return _NOT_TRUSTED if arguments.strict and report.warnings else 0


def _run_design(arguments: argparse.Namespace) -> int:
    outputs = [*_outputs(arguments, "controller"), (arguments.plot, "a figure")]
    check_outputs(outputs, files_read(arguments))
    if arguments.plot:
        check_figure_path(arguments.plot)
    point = {s: value for s in "uxy" if (value := getattr(arguments, f"{s}0")) is not None}
    given: dict[str, Any] = vars(arguments) | {"operating_point": point}
    wanted = LawOptions(**{key: given[key] for key in LawOptions._fields})
    data, similar = read_data(arguments)
    result = run_design(data, fit_options(arguments), wanted, report=True, similar=similar)
    status = _deliver(arguments, result.controller, _filter_table(result.controller))
    if arguments.plot:
        plot_design(result, arguments.plot)
    return status


def _filter_table(controller: Controller) -> list[str]:
    """Return the lines that show the filter gain. There are none if the state is learned."""
    if controller.measures_state:
        return ["", "No outputs were given, so this is state feedback, without a filter."]
    if controller.report and controller.report.learned:
        return []
    names = controller.names
    named = zip(
        [*names.x, "operating point"],
        [*controller.filter_gain, controller.operating_point.y],
        strict=True,
    )
    rows = [[name, *(f"{value:.5g}" for value in values)] for name, values in named]
    return ["", *table([["filter gain", *names.y], *rows])]


DESIGN = Command(
    "Design a controller from recorded data, and report how far to trust it.",
    (
        'fastlqg design log.csv --u "Heater 1,Heater 2" --y "T1,T2" \\\n'
        "      --Q auto --R auto --decimate auto --out controller.json"
    ),
    _add_design_arguments,
    _run_design,
)


def _add_identify_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--plot", metavar="FILE", help="plot responses, poles and the prediction of held-out data")


def _run_identify(arguments: argparse.Namespace) -> None:
    check_outputs([(arguments.plot, "a figure")], files_read(arguments))
    if arguments.plot:
        check_figure_path(arguments.plot)
    data, similar = read_data(arguments)
    plant = identify(data, similar=similar, **fit_options(arguments)._asdict())
    print(plant)
    if arguments.plot:
        plant.plot(arguments.plot)


IDENTIFY = Command(
    "Fit a plant to recorded data, and show its order, poles, gains and delays.",
    ('fastlqg identify log.csv --u "Heater 1,Heater 2" --y "T1,T2" --plot plant.png'),
    _add_identify_arguments,
    _run_identify,
)


def _add_filter_arguments(parser: argparse.ArgumentParser) -> None:
    _add_data_arguments(parser, of_filter=True)
    add = parser.add_argument_group("fit").add_argument
    add("--order", type=or_auto(count), help="size of the learned state (default: 'auto')")
    _add_output_arguments(parser, "filter")


def _run_filter(arguments: argparse.Namespace) -> int:
    check_outputs(_outputs(arguments, "filter"), arguments.files)
    return _deliver(
        arguments, filter_from(arguments.files, arguments.order, _data_options(arguments))
    )


FILTER = Command(
    "Learn a Kalman filter, or soft sensor, for targets that are known in some rows.",
    "fastlqg filter log.csv --u valve --y T1,T2 --x lab --out filter.json",
    _add_filter_arguments,
    _run_filter,
)


def _add_export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="what 'fastlqg design' or 'fastlqg filter' saved"
    )
    parser.add_argument(
        "-o", "--out", metavar="FILE", help=".h, .mat, .json or .npz (default: FILE with .h)"
    )
    parser.add_argument("--name", help="prefix of the C identifiers (default: the header's name)")
    parser.add_argument("--precision", choices=["double", "float"], default="double")


def _run_export(arguments: argparse.Namespace) -> None:
    source = Source(arguments.file)
    noun = "filter" if is_of_kind(os.fspath(source), "a fastlqg filter") else "controller"
    stored: Controller | Filter = (
        load_filter(source) if noun == "filter" else load_controller(source)
    )
    out = arguments.out or str(Path(arguments.file).with_suffix(".h"))
    suffix = Path(out).suffix.lower()
    kind = f"an exported {noun}" if suffix == ".h" else f"a fastlqg {noun}"
    check_outputs([(out, kind)], [arguments.file])
    reasons = list(stored.report.warnings if stored.report else ())
    if suffix == ".h":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DesignWarning)
            stored.export_c(out, arguments.name, arguments.precision)
        reasons += [str(one.message) for one in caught]
    elif suffix in (".mat", ".json", ".npz"):
        stored.save(out)
    else:
        raise InputError(f"--out must end in .h, .mat, .json or .npz; found {out}.")
    for warning in reasons:
        print(f"fastlqg: warning: {warning}", file=sys.stderr)
    print(f"Wrote {out}")


EXPORT = Command(
    "Write a saved controller or filter as a C99 header, or in another stored format.",
    ("fastlqg export controller.json --out rig.h --precision float"),
    _add_export_arguments,
    _run_export,
)
