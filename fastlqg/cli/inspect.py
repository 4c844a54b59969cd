"""List what a data file holds, and suggest the command that designs from it."""

import argparse
import math
import os
import shlex

import numpy as np

from .._support.figures import check_figure_path
from .._support.text import printable, table
from ..io.clocks import find_clocks
from ..io.formats.table import open_source
from ..io.formats.workbook import SeveralSheets
from ..io.gather import joined, pivoted
from ..io.load import is_stored_object
from ..io.pairing import paired
from ..io.source import Hints, Source
from ..io.suggest import suggest
from ..io.survey import long_table
from ..io.variables import Contents, Variable
from .channel_plot import plot_channels
from .options import add_gathering, add_hints
from .outputs import check_outputs

EXAMPLE = "fastlqg inspect log.csv"
_MOST_ROWS = 60
_MOST_VALUES = 10**7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="logs; - is the standard input")
    parser.add_argument("--plot", metavar="FILE", help="the channels, with gaps and wild samples")
    add_hints(parser)
    add_gathering(parser)
    parser.add_argument("--time", metavar="COLUMN", help="the time column for --pivot and --join")


def run(arguments: argparse.Namespace) -> None:
    check_outputs([(arguments.plot, "a figure")], arguments.files)
    if arguments.plot:
        check_figure_path(arguments.plot)
    hints = Hints(*(getattr(arguments, key) for key in Hints._fields))
    sources, pivot, files = list(map(Source, arguments.files)), arguments.pivot, list[Contents]()
    for source in sources:
        try:
            contents = open_source(source, hints)
        except SeveralSheets as error:
            contents = open_source(source, hints := hints._replace(sheet=error.first))
            contents.notes.append(f"{error} This is {error.first!r}.")
        if not files or _names(contents) != _names(files[0]) or arguments.join:
            _print_listing(contents, titled=len(sources) > 1)
        if is_stored_object(source):
            print("\nThis file was saved by fastlqg, and holds no trajectories.")
            return
        files.append(paired(contents))
    if pivot := pivot or long_table(files[0]):
        files = [pivoted(contents, pivot, arguments.time) for contents in files]
        print("\nAs a long table, with a row for each sample of each channel, it holds:")
        _print_listing(files[0], titled=False)
    # Files with the same channels are runs.
    channels = (_names(one) - _clocks(one) for one in files)
    joins = len(files) > 1 and (arguments.join or not set.intersection(*channels))
    contents = joined(files, None if pivot else arguments.time) if joins else files[0]
    found = suggest(contents, resampled=bool(joins or pivot))
    print("", *map(printable, [*contents.notes, *found.notes]), sep="\n")
    if found.flags is not None:
        given = hints._asdict() | {"pivot": pivot, "time": arguments.time}
        flags = [f"--{key}={value}" for key, value in given.items() if value is not None]
        paths = [f"./{one}" if one[:1] == "-" and one != "-" else one for one in arguments.files]
        words = ["fastlqg", "design", *paths, *flags, *["--join"] * joins, *found.flags]
        print(" ", *map(_typed, words))
    if arguments.plot:
        plot_channels(found, contents.label, arguments.plot)


def _names(contents: Contents) -> set[str]:
    return {variable.name for variable in contents.variables}


def _clocks(contents: Contents) -> set[str]:
    return {clock.name for clock in find_clocks(contents, [])}


def _print_listing(contents: Contents, titled: bool) -> None:
    if titled:
        print(printable(f"{contents.label}:"))
    rows = [["index" if contents.is_table else "", "name", "shape", "values"]]
    for k, variable in enumerate(contents.variables[:_MOST_ROWS]):
        shape = "x".join(map(str, variable.shape)) or "1"
        rows.append([str(k) if contents.is_table else "", variable.name, shape, _values(variable)])
    print(*table([row if contents.is_table else row[1:] for row in rows]), sep="\n")
    if len(contents.variables) > _MOST_ROWS:
        print(f"... and {len(contents.variables) - _MOST_ROWS} more")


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
