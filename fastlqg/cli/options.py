"""The arguments that several commands share, and the checks on their output files.

Here are the parsers of flags' values, such as matrices, counts and spans, and the groups of flags
that choose a plant, an experiment or a Dask cluster.

Before any work, `check_outputs` makes sure that each output can be written, and that nothing is
lost by it: an existing file is overwritten only if it is of the kind that is being written.
"""

import argparse
import dataclasses
import functools
import glob
import json
import math
import os
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import plants
from .._kernels.random import SHAPES
from .._support import checks
from .._support.checks import require
from .._support.files import is_stream, stored_kind
from .._support.text import printable
from ..controllers.controller import load_controller
from ..errors import FastLQGError, InputError
from ..model import truth
from ..model.experiment import RECORDS, Experiment
from ..model.plant import Plant, plant_fields
from ..rig.io.load import open_source, read_plant_fields

_DEFAULT_NOISE = 0.01  # the variance used for Qw or Rv if a plant's file lacks it
MATRIX_HELP = "a scalar, a diagonal '1,2' or a matrix '2,1;1,2'"

# The first bytes of PNG, PDF, PS and JPEG.
_FIGURES = (b"\x89PNG", b"%PDF", b"%!PS", b"\xff\xd8\xff")


def matrix(text: str) -> Any:
    """Parse a scalar "5", a vector "1,2" or a matrix "2,1;1,2", also in JSON or MATLAB brackets."""
    try:
        if text.lstrip().startswith("[["):
            return json.loads(text)
        rows = [
            [float(v) for v in row.replace(",", " ").split()]
            for row in text.strip("[] ").split(";")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {MATRIX_HELP}") from None
    return rows if len(rows) > 1 else rows[0]


def count(text: str) -> int:
    """Parse a whole number, which may be written as 1e6."""
    try:
        return int(text)
    except ValueError:
        pass
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Return a parser that accepts "auto" as well as whatever `parse` accepts."""
    return lambda text: "auto" if text == "auto" else parse(text)


def counts(text: str) -> list[int]:
    """Parse a list of whole numbers, "1e3,2e3", or a range by decades, "1e3:1e6"."""
    if ":" not in text:
        return [count(part) for part in text.split(",")]
    low, high = map(count, text.split(":", 1))
    if not 0 < low <= high:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rising range")
    return [low * 10**k for k in range(int(math.log10(high / low) + 1e-9) + 1)]


def names(text: str) -> list[str]:
    """Parse a comma-separated list of names."""
    return [name.strip() for name in text.split(",") if name.strip()]


def periods(text: str) -> dict[str, float | None]:
    """Parse the channels to unwrap, each with an optional period: "angle" or "angle=4096,other"."""
    try:
        pairs = (name.partition("=") for name in names(text))
        return {name.strip(): float(period) if period else None for name, _, period in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME or NAME=PERIOD") from None


def span(text: str) -> tuple[float | None, float | None]:
    """Parse a span, of which either end may be left open: "30:900", "30:" or ":900"."""
    try:
        start, stop = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP") from None
    return start, stop


def with_wildcards_expanded(paths: Iterable[str]) -> list[str]:
    """Replace each pattern such as *.csv by its files, as the shells of Windows do not.

    No file on Windows has * or ? in its name, but one may have brackets, so those are no pattern.
    A pattern without a match is kept, so that the error names it.
    """
    return flatten(
        sorted(glob.glob(path.replace("[", "[[]")), key=str.casefold) or [path]
        if set(path) & set("*?")
        else [path]
        for path in paths
    )


class Command(NamedTuple):
    """A subcommand of `fastlqg`."""

    summary: str
    example: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], int | None]


def flatten(groups: Iterable[Iterable[Any]]) -> list[Any]:
    return [item for group in groups for item in group]


def add_plant(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose a plant, its noise and the seed."""
    parser.add_argument(
        "--plant",
        default="example",
        help=f"{', '.join(plants.__all__)}; or a .json, .npz or .mat file with A, B and C "
        "(default: example)",
    )
    for name, what in (("Qw", "process noise"), ("Rv", "sensor noise"), ("Sigma0", "x(0)")):
        parser.add_argument(
            f"--{name}", type=matrix, help=f"covariance of {what}; overrides the plant's"
        )
    parser.add_argument("--Qwv", type=matrix, help="cross covariance of process and sensor noise")
    parser.add_argument("--seed", type=count, default=0)


def add_experiment(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how the data is recorded."""
    add = parser.add_argument_group("experiment").add_argument
    add("--Sigma-u", type=matrix, help="covariance of the excitation (default: 1)")
    add("--feedback", help="record under a gain K, a saved controller, or 'optimal'")
    add("--hold", type=count, metavar="STEPS", help="hold each value of the excitation")
    add("--correlation", type=float, help="of successive values of the excitation (default: 0)")
    add("--input", dest="u", type=matrix, help="an input under the excitation, a row for each step")
    add("--state-noise", type=matrix, help="covariance of sensor noise on the recorded state")
    add("--record", choices=RECORDS, help="what is recorded besides the inputs (default: both)")
    add("--noise", choices=SHAPES, help="distribution of the noise (default: gaussian)")
    add("--degrees", type=float, help="degrees of freedom of student-t noise (default: 5)")


def chosen_experiment(
    arguments: argparse.Namespace, plant: Plant | None, Q: Any, R: Any
) -> Experiment | None:
    """Return the experiment that the flags describe, or None if they leave it at the default.

    The plant, Q and R are needed only for `--feedback optimal`.
    """
    keys = (field.name for field in dataclasses.fields(Experiment) if field.name != "Sigma_u")
    given = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if (feedback := given.get("feedback")) == "optimal":
        assert plant is not None
        design = truth.lqr_gain if given.get("record") == "states" else truth.design
        on_y = given.get("record") == "outputs" and np.shape(Q)[:1] != (plant.n,)
        on_x = plant.C.T @ checks.semidefinite("Q", Q, plant.p) @ plant.C if on_y else Q
        given["feedback"] = design(plant, on_x, R)
    elif feedback is not None:
        try:
            given["feedback"] = matrix(feedback)
        except argparse.ArgumentTypeError:
            given["feedback"] = load_controller(feedback)
    return Experiment(**given) if given else None


def chosen_plant(arguments: argparse.Namespace) -> tuple[Plant, Any, Any]:
    """Return the plant that the flags choose, with its weights Q and R."""
    fields: dict[str, Any]
    if arguments.plant == "example" or (
        arguments.plant in plants.__all__ and not os.path.isfile(arguments.plant)
    ):
        built_in = getattr(plants, arguments.plant)()
        fields = plant_fields(built_in) | {"Q": built_in.Q, "R": built_in.R}
    else:
        fields, notes = read_plant_fields(arguments.plant)
        for note in notes:
            print(f"fastlqg: {printable(note)}", file=sys.stderr)
    for key in ("Qw", "Rv", "Qwv", "Sigma0", "Q", "R"):
        if (value := getattr(arguments, key, None)) is not None:
            fields[key] = value
        elif key in ("Qw", "Rv") and key not in fields:
            fields[key] = _DEFAULT_NOISE
            print(
                f"fastlqg: the plant has no {key}; using {_DEFAULT_NOISE} (--{key})",
                file=sys.stderr,
            )
    Q, R = fields.pop("Q", 1.0), fields.pop("R", 1.0)
    return Plant(**fields), Q, R


def add_hints(parser: Any) -> None:
    """Add the flags for what a file may leave open: decimal mark, encoding and sheet."""
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="decimal mark, if unclear"
    )
    parser.add_argument("--encoding", help="encoding of a text table, such as cp1251")
    parser.add_argument("--sheet", help="sheet of a workbook: its name, or its index from 0")


def add_gathering(parser: Any) -> None:
    """Add the flags that gather channels from a long table or from several files."""
    add = parser.add_argument
    add("--pivot", metavar="NAMES,VALUES", help="the two columns of a long table")
    add("--join", action="store_const", const=True, help="match the files' channels by time")


def add_long_work(parser: argparse.ArgumentParser) -> None:
    """Add the flags for long computations: a Dask scheduler and a checkpoint."""
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler's address or file, or 'local'"
    )
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="resume from this file, and save to it"
    )


@contextmanager
def dask_client(scheduler: str | None) -> Iterator[Any]:
    """Yield a Dask client for the value of --scheduler, or None if there is none."""
    if scheduler is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    if scheduler == "local":
        options: dict[str, Any] = {
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
    else:
        options = {"scheduler_file" if os.path.isfile(scheduler) else "address": scheduler}
    try:
        client = distributed.Client(timeout=10, **options)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
    with client:
        yield client


def _is_stored(kind: str, path: str, start: bytes) -> bool:
    if start.startswith(b"PK"):
        return stored_kind(path) == kind
    if start.startswith(b"MATLAB"):
        header = f'{{"format": "fastlqg.{kind}"'
        return any(v.text.startswith(header) for v in open_source(path).variables)
    return start.lstrip().startswith(b"{") and f'"fastlqg.{kind}"'.encode() in start


def _is_report(path: str, start: bytes) -> bool:
    keys = set(json.loads(Path(path).read_bytes())) if start.lstrip().startswith(b"{") else set()
    return {"ok", "method", "K"} <= keys or {"ok", "targets", "error_std"} <= keys


def _is_simulated(path: str, start: bytes) -> bool:
    if start.startswith((b"PK", b"MATLAB")):
        shapes = {variable.name: len(variable.shape) for variable in open_source(path).variables}
        shapes.pop("dt", None)
        return set(shapes) <= set("uxy") and set(shapes.values()) == {3}
    return start.startswith((b"run,step,u1,", b"run,time,u1,"))


# Each kind of output, with a test of whether a file is of that kind, given its path and first
# bytes.
KINDS: dict[str, Callable[[str, bytes], bool]] = {
    "a fastlqg controller": functools.partial(_is_stored, "controller"),
    "a fastlqg filter": functools.partial(_is_stored, "filter"),
    "a fastlqg report": _is_report,
    "a fastlqg study": lambda path, _: stored_kind(path) in ("study", "online_study"),
    "a fastlqg checkpoint": lambda path, _: stored_kind(path) == "checkpoint",
    "a table of a study": lambda _, start: start.startswith(
        (b"error,N,T,repeat,", b"method,t,repeat,")
    ),
    "an exported controller": lambda _, start: start.startswith(
        b"/* Controller written by fastlqg"
    ),
    "an exported filter": lambda _, start: start.startswith(b"/* Filter written by fastlqg"),
    "a figure": lambda _, start: start.startswith(_FIGURES) or b"<svg" in start,
    "simulated data": _is_simulated,
}


def check_outputs(outputs: Iterable[tuple[str | None, str]], inputs: Iterable[str] = ()) -> None:
    """Raise `InputError` unless every output can be written without losing another file.

    Each output is a pair of a path, or None, and a key of `KINDS`. `inputs` are the files that the
    command reads.
    """
    taken = list(inputs)
    for path, kind in outputs:
        if not path or is_stream(path):
            continue
        if any(_is_same(path, other) for other in taken):
            raise InputError(f"Writing {path} would overwrite another file of this command.")
        _check_writable(path)
        if os.path.exists(path) and os.path.getsize(path) and not is_of_kind(path, kind):
            raise InputError(
                f"{path} exists and is not {kind}, so it is left alone. Give the output another "
                "name, or remove that file first."
            )
        taken.append(path)


def _is_same(path: str, other: str) -> bool:
    both_exist = os.path.exists(path) and os.path.exists(other)
    return (
        os.path.samefile(path, other)
        if both_exist
        else os.path.realpath(path) == os.path.realpath(other)
    )


def _check_writable(path: str) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir() or not target.parent.is_dir() or path.endswith(os.sep):
        raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    try:
        if target.exists():
            target.open("r+b").close()
        with tempfile.NamedTemporaryFile(dir=target.parent, prefix="."):
            pass
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def is_of_kind(path: str, kind: str) -> bool:
    """Return whether the file is of this kind, which is a key of `KINDS`."""
    try:
        with open(path, "rb") as file:
            return KINDS[kind](path, file.read(512))
    except (FastLQGError, ValueError, ImportError, zipfile.BadZipFile):
        return False
