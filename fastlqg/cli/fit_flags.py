"""The flags that `identify` and `design` share: which data, and how to fit it."""

import argparse
from typing import Any

from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..fitting.methods import METHODS
from ..fitting.structure import FitOptions
from ..io.load import RESAMPLED, is_stored_object, load, summarize
from ..io.source import Source
from .options import add_gathering, add_hints, count, matrix, names, or_auto, periods, span

_OPTIONS_OF_DATA = (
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
    "span",
    "resample",
    "pivot",
    "join",
)


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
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
    add("--no-u", dest="u", action="store_const", const=False, help="the data has no inputs")
    add("--no-x", dest="x", action="store_const", const=False, help="ignore channels named x")
    add("--y", metavar="CHANNELS", help="outputs; without them the result is state feedback")
    add("--T", type=count, help="steps in a window of a log, or in stacked matrices")
    add(
        "--decimate", type=or_auto(count), metavar="K", help="average K samples into one, or 'auto'"
    )
    add("--shift", type=count, metavar="ROWS", help="take each input from so many rows later")
    add("--unwrap", type=periods, metavar="CHANNELS", help="angles that wrap: NAME or NAME=PERIOD")
    add("--missing", type=matrix, metavar="VALUES", help="marks for a missing sample, such as -999")
    add("--span", type=span, metavar="START:STOP", help="seconds to keep, or rows without a time")
    add("--resample", type=or_auto(float), metavar="DT", help="onto one even grid, or 'auto'")
    add("--dt", type=float, help="sample time, before decimation")
    for column in ("time", "run"):
        add(f"--{column}", metavar="COLUMN", help=f"the {column} column (default: found by name)")
        add(f"--no-{column}", dest=column, action="store_const", const=False, help="use none")
    add("--axes", help="axis order of arrays, such as time,channel,run")
    add("--stacked", action="store_const", const=True, help="arrays are the paper's matrices")
    add_hints(data)
    add_gathering(data)

    add = parser.add_argument_group("fit").add_argument
    add("--order", type=or_auto(count), help="learn a state of this size, or 'auto', even with --x")
    add("--method", choices=METHODS, default="direct", help="(default: direct)")
    add("--noisy-state", action="store_true", help="the recorded state has sensor noise")
    add("--window", type=count, help="steps in the direct method's regression (default: 1)")
    add("--similar", nargs="+", metavar="FILE", help="other units' data, to borrow from")
    add("--lags", type=count, help="earlier samples that --noisy-state uses")


def fit_options(arguments: argparse.Namespace) -> FitOptions:
    return FitOptions(*(getattr(arguments, key) for key in FitOptions._fields))


def read_data(arguments: argparse.Namespace) -> tuple[Any, list[Trajectories | Summary]]:
    """The data, which for a fleet is a list; and that of the similar units."""
    options = {
        key: value for key in _OPTIONS_OF_DATA if (value := getattr(arguments, key)) is not None
    }
    if (measured := getattr(arguments, "disturbances", None)) and isinstance(options.get("u"), str):
        listed = names(options["u"])
        options["u"] = ",".join(
            [options["u"], *(one for one in names(measured) if one not in listed)]
        )
    is_fleet, files = getattr(arguments, "fleet", False), arguments.files
    if arguments.join and (is_fleet or arguments.similar):
        raise InputError("--join makes one run of all the files, so they cannot be several units.")
    first = _read(files[:1] if is_fleet else files, options)
    if options.get("decimate") == "auto":  # the units must agree
        options["decimate"] = first.decimation
    if getattr(first, "dt_origin", "") == RESAMPLED and first.dt and "dt" not in options:
        options["resample"] = first.dt / first.decimation
    others = [_read([file], options) for file in files[1:] if is_fleet]
    similar = [_read([file], options) for file in arguments.similar or ()]
    return [first, *others] if is_fleet else first, similar


def _read(files: list[str], options: dict[str, Any]) -> Trajectories | Summary:
    sources = list(map(Source, files))
    if not all(map(is_stored_object, sources)):
        return load(sources, **options)
    if options:
        raise InputError(f"--{next(iter(options))} does not apply to a saved summary.")
    return summarize(sources)


def files_read(arguments: argparse.Namespace) -> list[str]:
    return [*arguments.files, *(arguments.similar or ())]
