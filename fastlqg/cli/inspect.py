"""The command `fastlqg inspect`.

It lists what a data file holds, and suggests the command that designs from it. With --plot, it also
draws a log's channels against time, with gaps and outliers marked.
"""

import argparse
import contextlib
import math

import numpy as np

from .._support.files import COLOURS, check_figure_path, literal, new_figure, save_figure
from .._support.text import printable, shell_command, table
from .._support.types import FilePath, Mask
from ..data.trajectories import Trajectories
from ..errors import DataError, FastLQGError, InputError
from ..fitting.structure import FitOptions, Structure
from ..fitting.views import SourceView
from ..rig.io.calendars import unfold_repeated_hours
from ..rig.io.clocks import find_clocks, find_run, paired
from ..rig.io.gathering import joined, pivoted
from ..rig.io.load import is_stored_object, open_source
from ..rig.io.suggest import Suggestion, long_table, suggest
from ..rig.io.tables import SeveralSheets
from ..rig.io.variables import Contents, Hints, Source, Variable
from ..rig.outliers import without_outliers
from .options import Command, add_gathering, add_hints, check_outputs

_MOST_PANELS, _MOST_MARKS = 16, 500  # the most channels plotted, and the most gaps shaded
_STYLES = {"input": COLOURS[2], "output": COLOURS[0], "unsure": COLOURS[3], "left out": "0.55"}

_MOST_ROWS = 60  # the most variables that are listed
_MOST_VALUES = 10**7  # a larger variable is listed without reading its values


def plot_channels(found: Suggestion, title: str, path: FilePath) -> None:
    """Save a figure with a panel for each channel, which marks gaps, blanks and outliers."""
    groups = zip(_STYLES, (found.inputs, found.outputs, found.unsure, found.others), strict=True)
    shown = [(role, channel) for role, channels in groups for channel in channels][:_MOST_PANELS]
    if not shown:
        raise InputError(f"{title} has no channel to plot.")
    length = min(
        len(channel.values) for role, channel in shown if role != "left out" or not found.inputs
    )
    shown = [(role, channel) for role, channel in shown if len(channel.values) >= length]
    times = np.arange(length) if found.times is None else found.times[:length]
    gaps, is_outlier = (
        np.array([row for row in found.gaps if row < length], int),
        _outlier_mask(found, length),
    )
    figure, panels = new_figure(len(shown), 1, (12, 0.9 + 1.25 * len(shown)), shown=False)
    for k, (panel, (role, channel)) in enumerate(zip(panels, shown, strict=True)):
        values = channel.values[:length]
        panel.plot(
            *(np.insert(s * 1.0, gaps, np.nan) for s in (times, values)), c=_STYLES[role], lw=0.8
        )
        for row in gaps[:_MOST_MARKS]:
            panel.axvspan(times[row - 1], times[row], color=COLOURS[4], alpha=0.5, lw=1)
        if not (blank := np.isnan(values)).all():
            place = panel.get_xaxis_transform()
            panel.plot(times[blank], np.full(blank.sum(), 0.05), "|", c=COLOURS[4], transform=place)
        if k < is_outlier.shape[1]:
            panel.plot(
                times[is_outlier[:, k]],
                values[is_outlier[:, k]],
                "o",
                mfc="none",
                c=COLOURS[1],
                ms=8,
            )
        panel.set_title(
            literal(printable(f"{channel.name} ({role})")), loc="left", fontsize=10, pad=2
        )
        panel.set_xlim(times[0], times[-1])
        panel.tick_params(labelbottom=k == len(shown) - 1)
    panels[-1].set_xlabel("row" if found.times is None else "time (s)")
    marks = f"{len(gaps)} gap(s), shaded; blanks, ticked; {is_outlier.sum()} outlier(s), circled"
    figure.suptitle(literal(printable(f"{title}: {marks}")))
    save_figure(figure, path)


def _outlier_mask(found: Suggestion, length: int) -> Mask:
    """Return a (row, channel) mask of the samples of u and y that `design` would leave out.

    It has no columns if the roles are unknown or the search gives no mask.
    """
    with contextlib.suppress(FastLQGError):
        if found.inputs and found.outputs:
            u, y = (
                np.column_stack([c.values[:length] for c in group])
                for group in (found.inputs, found.outputs)
            )
            u[[row - 1 for row in found.gaps if row < length]] = np.nan
            view = SourceView(Trajectories.from_logs([(u, None, y)]))
            is_outlier = without_outliers(view, Structure.of(FitOptions(), view)).is_outlier
            if is_outlier is not None:
                return is_outlier
    return np.zeros((length, 0), bool)


def _add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="logs; - is the standard input")
    parser.add_argument("--plot", metavar="FILE", help="plot the channels, with gaps and outliers")
    add_hints(parser)
    add_gathering(parser)
    parser.add_argument("--time", metavar="COLUMN", help="the time column for --pivot and --join")


def _run_inspect(arguments: argparse.Namespace) -> None:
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
    with contextlib.suppress(DataError):  # files that are separate runs may differ in their zones
        unfold_repeated_hours(files)
    if pivot := pivot or long_table(files[0]):
        files = [pivoted(contents, pivot, arguments.time) for contents in files]
        print("\nAs a long table, with a row for each sample of each channel, it holds:")
        _print_listing(files[0], titled=False)
    # Files that share a channel are runs. Files that share none are channels of one run.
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
        print(" ", shell_command(words))
    if arguments.plot:
        plot_channels(found, contents.label, arguments.plot)


def _names(contents: Contents) -> set[str]:
    return {variable.name for variable in contents.variables}


def _clocks(contents: Contents) -> set[str]:
    return {one.name for one in (*find_clocks(contents, []), find_run(contents, [])) if one}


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


def _values(variable: Variable) -> str:
    """Describe a variable's values for the listing: the values, their range, or their problem."""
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


INSPECT = Command(
    "List what a data file holds, and suggest the command that designs from it.",
    ("fastlqg inspect log.csv"),
    _add_inspect_arguments,
    _run_inspect,
)
