"""List what a data file holds, and suggest the command that designs from it."""

import argparse
import math
import os
import shlex

import numpy as np

from .._support.figures import check_figure_path
from .._support.text import printable, table
from ..io.formats.table import open_source
from ..io.formats.workbook import SeveralSheets
from ..io.load import is_stored_object
from ..io.source import Hints, Source
from ..io.suggest import suggest
from ..io.variables import Variable
from .channel_plot import plot_channels
from .options import add_hints
from .outputs import check_outputs

EXAMPLE = "fastlqg inspect log.csv"
_MOST_ROWS = 60
_MOST_VALUES = 10**7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a log; - is the standard input")
    parser.add_argument("--plot", metavar="FILE", help="the channels, with gaps and wild samples")
    add_hints(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs([(arguments.plot, "a figure")], [arguments.file])
    if arguments.plot:
        check_figure_path(arguments.plot)
    source = Source(arguments.file)
    hints = Hints(*(getattr(arguments, key) for key in Hints._fields))
    try:
        contents = open_source(source, hints)
    except SeveralSheets as error:
        contents = open_source(source, hints := hints._replace(sheet=error.first))
        contents.notes.append(f"{error} This is {error.first!r}.")
    rows = [["index" if contents.is_table else "", "name", "shape", "values"]]
    for k, variable in enumerate(contents.variables[:_MOST_ROWS]):
        shape = "x".join(map(str, variable.shape)) or "1"
        rows.append([str(k) if contents.is_table else "", variable.name, shape, _values(variable)])
    print(*table([row if contents.is_table else row[1:] for row in rows]), sep="\n")
    if len(contents.variables) > _MOST_ROWS:
        print(f"... and {len(contents.variables) - _MOST_ROWS} more")
    if is_stored_object(source):
        print("\nThis file was saved by fastlqg, and holds no trajectories.")
        return
    found = suggest(contents)
    print("", *map(printable, [*contents.notes, *found.notes]), sep="\n")
    if found.flags is not None:
        given = [f"--{key}={value}" for key, value in hints._asdict().items() if value is not None]
        file = (
            f"./{arguments.file}"
            if arguments.file.startswith("-") and arguments.file != "-"
            else arguments.file
        )
        print(" ", *map(_typed, ["fastlqg", "design", file, *given, *found.flags]))
    if arguments.plot:
        plot_channels(found, str(source), arguments.plot)


def _typed(word: str) -> str:
    """For a shell. What a terminal would not show, or would obey, is spelt out in octal."""
    if word.isprintable():
        return shlex.quote(word)
    spelt = "".join(
        chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in os.fsencode(word)
    )
    return f"\"$(printf -- '{spelt}')\""


def _values(variable: Variable) -> str:
    if variable.problem or not 0 < math.prod(variable.shape) <= _MOST_VALUES:
        return variable.text[:60] or variable.problem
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
