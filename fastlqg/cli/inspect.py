"""List what a data file holds, and suggest the command that designs from it."""

import argparse
import math
import shlex

import numpy as np

from .._text import printable, table
from ..io.load import is_stored_object
from ..io.sources import open_source
from ..io.suggest import suggest
from ..io.variables import Variable
from .options import add_text_options

EXAMPLE = "fastlqg inspect log.csv"
_MOST_ROWS = 60
_MOST_VALUES = 10**7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    add_text_options(parser)


def run(arguments: argparse.Namespace) -> None:
    contents = open_source(arguments.file, arguments.encoding, arguments.decimal)
    rows = [["index" if contents.is_table else "", "name", "shape", "values"]]
    for k, variable in enumerate(contents.variables[:_MOST_ROWS]):
        shape = "x".join(map(str, variable.shape)) or "1"
        rows.append([str(k) if contents.is_table else "", variable.name, shape, _values(variable)])
    print(*table([row if contents.is_table else row[1:] for row in rows]), sep="\n")
    if len(contents.variables) > _MOST_ROWS:
        print(f"... and {len(contents.variables) - _MOST_ROWS} more")
    if is_stored_object(arguments.file):
        print("\nThis file was saved by fastlqg, and holds no trajectories.")
        return
    flags, notes = suggest(contents)
    print("", *contents.notes, *notes, sep="\n")
    if flags is not None:
        given = [
            f"--{key}={value}"
            for key in ("encoding", "decimal")
            if (value := getattr(arguments, key))
        ]
        file = f"./{arguments.file}" if arguments.file.startswith("-") else arguments.file
        command = ["fastlqg", "design", file, *given, *flags, "--Q", "1", "--R", "1"]
        print(" ", printable(shlex.join(command)))


def _values(variable: Variable) -> str:
    if variable.problem or not 0 < math.prod(variable.shape) <= _MOST_VALUES:
        return variable.problem
    values = variable.read()
    blank = np.isnan(values)
    if blank.all():
        return "blank"
    if values.size <= 6:
        return " ".join(f"{value:.6g}" for value in values.ravel())
    span = f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g}"
    if variable.is_timestamp:
        span = f"times, over {np.nanmax(values) - np.nanmin(values):.6g} s"
    return span + (f", {blank.sum()} blank" if blank.any() else "")
