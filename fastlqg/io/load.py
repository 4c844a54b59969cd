"""From files, DataFrames and time responses to `Trajectories` or a `Summary`."""

import os
import re
from typing import Any

from .._support import checks
from .._support.files import stored_kind
from .._support.types import Array
from ..data.names import fold
from ..data.rate import SAME_RATE
from ..data.summarize import summarize_chunks
from ..data.summary import Summary, load_summary
from ..data.trajectories import Trajectories
from ..errors import FileFormatError, InputError
from .arrange import parse_axes
from .formats.table import open_source
from .recording import ReadOptions, Recording, read_recording, records_of
from .source import Hints, Source, as_source
from .timing import DT_OVERRIDES
from .variables import Contents

_PLACEHOLDER = re.compile(r".*\[\d+\]|column\d+")  # folded names of channels that have none


def load(
    source: Any,
    u: Any = None,
    x: Any = None,
    y: Any = None,
    *,
    T: int | None = None,
    decimate: int | str = 1,
    shift: int = 0,
    unwrap: Any = None,
    missing: Any = None,
    dt: float | None = None,
    time: Any = None,
    run: Any = None,
    axes: str | None = None,
    stacked: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Trajectories:
    """Read trajectories or logs. What was skipped or decided is in the result's `notes`.

    Parameters
    ----------
    source : path, stream, table, TimeResponseData, mapping of arrays, or a list of these
        A text table, a serial capture, a workbook, .npz, .npy, .mat, HDF5, Parquet, TDMS or .lvm;
        "-" for the standard input; a pandas, polars or Arrow table, or a structured array. A list
        is one or more runs to an entry.
    u, x, y : str, int or list of these, optional
        Channels by name ("Heater 1,Heater 2"), by index from 0 ("0:2"), or as columns of a matrix
        ("data[2:4]"). By default the variables u, x and y, or the channels u1, u2, ... y is left
        out if u and x are both given and it is not. x is optional; False leaves out one that
        would be found by name. u=False is for data without inputs.
    T : int, optional
        Steps in a window of a log, or in the paper's stacked matrices.
    decimate : int or "auto"
        Average and keep one sample in this many. "auto" chooses for an oversampled log.
    shift : int
        Take each input from this many rows later, for inputs that were logged late.
    unwrap : str, list or mapping, optional
        Names of angles that wrap around, in radians or degrees; or a mapping from names to periods.
    missing : number or list, optional
        Values that mark a missing sample, such as -999.
    dt : float, optional
        Sample time before decimation; by default from the time column, or a variable dt or Ts.
    time, run : str, int or False, optional
        The time column and the run column. By default found by name; False for none. Without a
        time column, a counter of the samples still shows where some are missing.
    axes : str, optional
        The arrays' axis order, if not "run,time,channel" or "time,channel".
    stacked : bool, optional
        Whether the arrays are the paper's matrices. By default if they are named U and X, and T
        is given here or in the file.
    decimal : {".", ","}, optional
        The decimal mark of a text table, where the table does not show it.
    encoding : str, optional
        Of a text table; by default from its byte-order mark, else UTF-8, else Windows-1252.
    sheet : str or int, optional
        Of a workbook, by name or by index from 0. By default the one that holds a long table.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("source is an empty list.")
    T = None if T is None else checks.whole_number("T", T)
    options = ReadOptions({"u": u, "x": x, "y": y}, T, time, run, parse_axes(axes), stacked)
    hints, recordings, files = Hints(encoding, decimal, sheet), [], list[str]()
    for one in sources:
        contents = _open_data(opened := as_source(one), hints)
        recordings.append(read_recording(contents, options))
        _check_alike(recordings[0], recordings[-1], contents.label)
        if isinstance(opened, Source):
            files += [os.path.basename(opened.label)] * recordings[-1].runs
    first = recordings[0]
    dt, origin = (first.dt, first.dt_origin) if dt is None else (dt, "as given")

    edits: dict[str, Any] = {
        "decimate": decimate,
        "shift": shift,
        "unwrap": unwrap,
        "missing": missing,
    }
    untouched = (decimate, shift) == (1, 0) and unwrap is None and missing is None
    batch = first.batch if len(recordings) == 1 and untouched else None
    if batch is not None and T in (None, next(s.shape[1] - 1 for s in batch[1:] if s is not None)):
        data = Trajectories(*batch, dt=dt, names=first.names)
    else:
        records = [record for recording in recordings for record in records_of(recording)]
        data = Trajectories.from_logs(records, T, dt=dt, names=first.names, **edits)
    notes = dict.fromkeys(note for recording in recordings for note in recording.notes)
    settled = [note for note in notes if origin == "as given" and note.endswith(DT_OVERRIDES)]
    data.notes = (*(note for note in notes if note not in settled), *data.notes)
    data.dt_origin = origin
    data.run_sources = tuple(files) if len(files) == sum(one.runs for one in recordings) else ()
    return data


def summarize(
    data: Any, *, client: Any = None, progress: bool = True, **load_options: Any
) -> Summary:
    """Reduce data to a `Summary` in one pass, holding one chunk at a time.

    Parameters
    ----------
    data : Trajectories, (u, x, y), path, or an iterable of these or of summaries
        Arrays may be memory maps, HDF5 datasets or Dask arrays.
    client : dask.distributed.Client, optional
        Workers read the files or compute the Dask chunks, and send back only summaries.
    progress : bool
        Show a bar once the work has taken two seconds.
    **load_options
        Passed to `load` for each file.
    """
    return summarize_chunks(data, client, progress, _load_chunk, load_options)


def read_variables(source: Any) -> dict[str, Array]:
    """Every numeric array or column of a source, in float64, with the shape that it was saved in.

    Fields are named "s.field", elements of MATLAB cells "c{1}", and of struct arrays "s(1).field".

    Parameters
    ----------
    source : path, stream, table or TimeResponseData
    """
    usable = (variable for variable in open_source(source).variables if not variable.problem)
    return {name: v.read() for v in usable for name in (v.name, *v.aliases[:1])}


def is_stored_object(source: Any) -> bool:
    """Whether this `Source` is one of fastlqg's own .npz files."""
    if not (isinstance(source, Source) and source.start.startswith(b"PK")):
        return False
    return stored_kind(source) is not None


def _load_chunk(given: Any, **options: Any) -> Trajectories | Summary:
    source = as_source(given)
    return load_summary(source) if is_stored_object(source) else load(source, **options)


def _open_data(source: Any, hints: Hints) -> Contents:
    if is_stored_object(source):
        raise FileFormatError(
            f"{source} was saved by fastlqg and holds no trajectories. Read it with load_summary, "
            "load_controller or load_study."
        )
    return open_source(source, hints)


def _check_alike(first: Recording, other: Recording, label: Any) -> None:
    counts = [{signal: len(names) for signal, names in one.names.items()} for one in (first, other)]
    if counts[0] != counts[1]:
        raise InputError(
            f"{label} has the channels {other.names}, but the first has {first.names}."
        )
    for signal, names in first.names.items() if first.names != other.names else ():
        ours, theirs = list(map(fold, names)), list(map(fold, other.names[signal]))
        if any(
            name != own
            and (
                name in ours
                or (not _PLACEHOLDER.fullmatch(name) and not _PLACEHOLDER.fullmatch(own))
            )
            for name, own in zip(theirs, ours, strict=True)
        ):
            raise InputError(
                f"{signal} is {other.names[signal]} in {label}, but {names} in the first source. "
                "Choose channels by name."
            )
    if first.dt and other.dt and abs(other.dt / first.dt - 1) > SAME_RATE:
        raise InputError(
            f"{label} has the sample time {other.dt:g}, but the first has {first.dt:g}."
        )
