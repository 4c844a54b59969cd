"""Load trajectories from files and from data in memory, and write them out.

`load` turns files, DataFrames and time responses into `Trajectories`, and `summarize` into a
`Summary`. Loading has three steps:

- `open_source` picks a reader by the file's content, not by its name, and lists its variables;
- `read_recording` takes the chosen channels, with their clocks, and cuts them into runs;
- the runs of all sources are joined, resampled if that was asked for, and cut into windows.

`read_plant_fields` reads a plant, and optionally its weights, from a JSON, .npz or .mat file.
`write_trajectories` writes trajectories as plain arrays or as a table.
"""

import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..._support import checks
from ..._support.files import atomic_write, reading, stored_kind
from ..._support.types import Array, FilePath
from ...data.logs import checked_records, join_records
from ...data.names import channel_names, fold
from ...data.preparation import SAME_RATE, RawLogs, Span
from ...data.summary import Summary, load_summary, summarize_chunks
from ...data.trajectories import Trajectories
from ...errors import FileFormatError, InputError
from ...model.plant import PLANT_FIELDS
from .arrays import is_hdf5, read_hdf5, read_mat, read_npy, read_npz
from .calendars import unfold_repeated_hours
from .cells import decoded_start, encodings_to_try
from .channels import parse_axes
from .clocks import DT_OVERRIDES, paired
from .gathering import joined, pivoted
from .recording import (
    ReadOptions,
    Recording,
    SparseTargets,
    read_recording,
    records_of,
)
from .resample import Gridded, gridded
from .tables import read_arrow, read_object, read_tdms, read_workbook
from .text import is_lvm, is_serial, read_lvm, read_serial, read_text
from .variables import Contents, Hints, Source, as_source

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods")
# A file with one of these suffixes is never read as a text table.
_BINARY_SUFFIXES = (
    ".npz",
    ".npy",
    ".mat",
    ".h5",
    ".hdf5",
    ".parquet",
    ".tdms",
    *_WORKBOOK_SUFFIXES,
)
# The first bytes of files that hold no readable data, and what to tell the user that each is.
_FOREIGN = {
    rb"\x1f\x8b": "compressed with gzip; decompress it",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"\x80[\x04\x05]\x95": "a pickle, which is never loaded",
    rb"TDSh": "the index of a TDMS file; give the .tdms file itself",
    rb"version \S+\s+oid ": "a Git LFS pointer, not the data; fetch that with 'git lfs pull'",
    rb"(?:\.\./)*(?:\.git|)/annex/objects/": "a git-annex pointer; fetch it with 'git annex get'",
    rb"\s*<(?i:!doctype html|html)": "a web page, not the data; download the raw file",
}
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\{\s*"|\[\s*[\[{])')
_ANY_FOREIGN = re.compile(b"|".join(b"(%s)" % mark for mark in _FOREIGN))

RESAMPLED = "by resampling"  # the `dt_origin` of resampled data
_PLACEHOLDER = re.compile(r".*\[\d+\]|column\d+")  # the `fold`ed name of an unnamed channel

_KEYS = (*PLANT_FIELDS, "Q", "R", "D")  # the keys of a plant's file
_SPELLINGS = {key.casefold(): key for key in _KEYS} | {"ts": "dt"}
# Keys that only describe a plant, and are ignored without a note.
_DESCRIPTIONS = {"name", "title", "source", "notes", "description", "comment"}

_SUFFIXES = (".npz", ".mat", ".csv")  # the formats that `write_trajectories` writes


def _starts(*marks: bytes) -> Callable[[Source], bool]:
    return lambda source: source.start.startswith(marks)


def _is_workbook(source: Source) -> bool:
    if not source.start.startswith(b"PK"):
        return source.start.startswith(b"\xd0\xcf\x11\xe0")
    try:
        with zipfile.ZipFile(source) as archive:
            return any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return source.suffix in _WORKBOOK_SUFFIXES


def _is_mat(source: Source) -> bool:
    return source.start.startswith(b"MATLAB 5") or (
        source.suffix == ".mat" and 0 in source.start[:4]
    )


# Each format's test and reader. The first match counts, and a file with none is a text table.
_FORMATS: tuple[tuple[Callable[[Source], bool], Callable[[Source, Hints], Contents]], ...] = (
    (_is_workbook, read_workbook),
    (_starts(b"PK\x03\x04", b"PK\x05\x06"), read_npz),
    (_starts(b"\x93NUMPY"), read_npy),
    (_starts(b"PAR1", b"ARROW1"), read_arrow),
    (_starts(b"TDSm"), read_tdms),
    (is_hdf5, read_hdf5),
    (_is_mat, read_mat),
    (is_lvm, read_lvm),
    (is_serial, read_serial),
)


def open_source(given: Any, hints: Hints = Hints()) -> Contents:  # noqa: B008
    """Return the variables of a path, a stream or data in memory, whatever its format."""
    if hints.decimal is not None:
        checks.choice("decimal", hints.decimal, (".", ","))
    if not isinstance(source := as_source(given), Source):
        return read_object(source)
    if not source.start:
        raise FileFormatError(f"{source} is empty.")
    if foreign := _ANY_FOREIGN.match(source.start):
        raise FileFormatError(
            f"{source} is {list(_FOREIGN.values())[(foreign.lastindex or 1) - 1]}."
        )
    read = next((reader for matches, reader in _FORMATS if matches(source)), read_text)
    if read is read_text and source.suffix in _BINARY_SUFFIXES:
        raise FileFormatError(
            f"{source} is not a {source.suffix} file, despite its name: it is truncated, damaged "
            "or of another type. If it is a text table, rename it to .txt."
        )
    if hints.sheet is not None and read is not read_workbook:
        raise InputError(f"sheet is for workbooks, and {source} is not a workbook.")
    try:
        return read(source, hints)
    except FileFormatError:
        if not _JSON.match(source.start):
            raise
    raise FileFormatError(
        f"{source} is JSON, which is read only with one flat object to a line. Save it as CSV, "
        "Parquet, .mat, .npz or HDF5, or pass its arrays to load() as a mapping."
    )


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
    rest: Any = None,
    dt: float | None = None,
    time: Any = None,
    run: Any = None,
    axes: str | None = None,
    stacked: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    span: tuple[float | None, float | None] | None = None,
    resample: float | str | None = None,
    pivot: tuple[str, str] | None = None,
    join: bool = False,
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
    rest : number or list, optional
        The input under which the plant was at rest before each run: one value, or one for each
        input, where None keeps that input's first value. It supplies the past of a step test whose
        log begins at the step.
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
        A text table's encoding; by default from its byte-order mark, else UTF-8, else Windows-1252.
    sheet : str or int, optional
        A workbook's sheet, by name or by index from 0. By default the one that holds a long table.
    span : (start, stop), optional
        The part to keep, in the time column's seconds, which for dates count from the first; or
        else in rows, as in a slice. None leaves an end open.
    resample : float or "auto", optional
        The sample time of one grid, for channels that are uneven, at several rates or logged on
        change. "auto" is that of the slowest sensor. Inputs are held; no long gap is bridged.
    pivot : (names, values), optional
        The two columns of a long table, which has a row for each sample of each channel.
    join : bool
        The sources hold different channels, to be matched by time and by the labels of any run
        column. As with `pivot`, they are resampled.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("source is an empty list.")
    checks.instance("join", join, bool)
    T, dt = None if T is None else checks.whole_number("T", T), checks.sample_time(dt)
    if pivot is not None or join:
        resample = "auto" if resample is None else resample
    options = ReadOptions(
        selectors={"u": u, "x": x.selector if isinstance(x, SparseTargets) else x, "y": y},
        T=T,
        time=None if pivot is not None or join else time,
        run=run,
        axes=parse_axes(axes),
        stacked=stacked,
        span=None if span is None else Span.of(span),
        resamples=resample is not None,
        is_alone=len(sources) == 1,
        targets=isinstance(x, SparseTargets),
    )
    recordings, files = [], list[str]()
    for contents, name in _opened(sources, Hints(encoding, decimal, sheet), pivot, join, time, run):
        recordings.append(read_recording(contents, options))
        _check_alike(recordings[0], recordings[-1], contents.label)
        files += [name] * recordings[-1].runs if name else []
    files = files if len(files) == sum(one.runs for one in recordings) else []
    edits: dict[str, Any] = {"decimate": decimate, "shift": shift, "unwrap": unwrap}
    edits |= {"missing": missing, "span": options.span, "resample": resample, "rest": rest}
    edits |= {"targets": True} if options.targets else {}
    notes = [note for recording in recordings for note in recording.notes]
    if resample is None:
        data = _from_records(recordings, T, dt or recordings[0].dt, edits)
    else:
        raw, runs, more = _from_series(recordings, T, dt, edits)
        data, notes, files = raw.windows(), notes + more, files and [files[k] for k in runs]
    kept = (note for note in dict.fromkeys(notes) if not (dt and note.endswith(DT_OVERRIDES)))
    data.notes, data.run_sources = (*kept, *data.notes), tuple(files)
    data.dt_origin = RESAMPLED if resample else "as given" if dt else recordings[0].dt_origin
    return data


def _opened(
    sources: Sequence[Any], hints: Hints, pivot: Any, join: bool, time: Any, run: Any
) -> Iterator[tuple[Contents, str]]:
    """Open the sources one at a time, and give each one's contents with its file's name.

    With `join` they are merged into one, whose name is empty.
    """
    for group in [sources] if join else ([one] for one in sources):
        files, names = zip(*(_open_data(as_source(one), hints) for one in group), strict=True)
        unfold_repeated_hours(files)
        wide = [one if pivot is None else pivoted(one, pivot, time, run) for one in files]
        yield (joined(wide, time, run), "") if join else (wide[0], names[0])


def _from_records(
    recordings: list[Recording], T: int | None, dt: float | None, edits: dict[str, Any]
) -> Trajectories:
    """Return the trajectories of recordings that need no resampling.

    A single batch of equal runs is used as it is, unless `edits` or T ask for a change.
    """
    first, alone = recordings[0], len(recordings) == 1
    plain = {"decimate": 1, "shift": 0}
    untouched = all(isinstance(v, Real | None) and v == plain.get(k) for k, v in edits.items())
    batch = first.batch if alone and untouched else None
    if batch is not None and T in (None, next(s.shape[1] - 1 for s in batch[1:] if s is not None)):
        return Trajectories(*batch, dt=dt, names=first.names)
    logs = join_records(checked_records(one for each in recordings for one in records_of(each)))
    names = channel_names(first.names, *logs.channels)
    begins = np.concatenate([one.begins or [True] * one.runs for one in recordings])
    places = first.places if alone else None
    runs = np.cumsum(np.concatenate([one.restarts or [True] * one.runs for one in recordings]))
    return RawLogs(logs, T, dt, names, {}, places, begins=begins).prepared(edits, runs).windows()


def _from_series(
    recordings: list[Recording], T: int | None, dt: float | None, edits: dict[str, Any]
) -> Gridded:
    """Resample the recordings onto one even grid."""
    first, runs = recordings[0], [run for one in recordings for run in one.series]
    if any(one.is_timed != first.is_timed for one in recordings):
        raise InputError("Only some of the sources have a time column to resample by.")
    if first.is_timed and dt and not isinstance(edits["resample"], str):
        raise InputError("dt and resample both give the sample time. Leave dt out.")
    names = channel_names(first.names, *(len(first.names.get(signal, ())) for signal in "uxy"))
    return gridded(runs, T, names, first.is_timed, dt if first.is_timed else dt or first.dt, edits)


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
    """Return every numeric array or column of a source, in float64 and in its saved shape.

    Fields are named "s.field", elements of MATLAB cells "c{1}", and of struct arrays "s(1).field".

    Parameters
    ----------
    source : path, stream, table or TimeResponseData
        One source, in any format that `load` reads.
    """
    usable = (variable for variable in open_source(source).variables if not variable.problem)
    return {name: v.read() for v in usable for name in (v.name, *v.aliases[:1])}


def is_stored_object(source: Any) -> bool:
    """Return whether `source` is a `Source` for one of fastlqg's own .npz files."""
    if not (isinstance(source, Source) and source.start.startswith(b"PK")):
        return False
    return stored_kind(source) is not None


def _load_chunk(given: Any, **options: Any) -> Trajectories | Summary:
    source = as_source(given)
    return load_summary(source) if is_stored_object(source) else load(source, **options)


def _open_data(source: Any, hints: Hints) -> tuple[Contents, str]:
    """Return a source's contents, and its file's name."""
    if is_stored_object(source):
        raise FileFormatError(
            f"{source} was saved by fastlqg and holds no trajectories. Read it with load_summary, "
            "load_controller, load_filter or load_study."
        )
    contents = paired(open_source(source, hints))
    name = os.path.basename(source.label) if isinstance(source, Source) else ""
    return contents, name


def _check_alike(first: Recording, other: Recording, label: Any) -> None:
    """Raise `InputError` unless two recordings have the same channels and sample time."""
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


def read_plant_fields(path: FilePath) -> tuple[dict[str, Any], list[str]]:
    """Return the matrices and other fields in a plant's file, and notes for the user.

    There is a note for every key that was respelt or not used. A, B and C are required, and any D
    must be zero.
    """
    source = Source(path)
    is_json = source.suffix == ".json" or decoded_start(source.start).lstrip().startswith("{")
    found = _from_json(source) if is_json else dict(read_variables(source))
    fields, notes, unknown = {}, [], []
    for given, value in found.items():
        key = given if given in _KEYS else _SPELLINGS.get(given.strip().replace("_", "").casefold())
        if key is None or (key != given and (key in found or key in fields)):
            unknown += [repr(given)] * (given.casefold() not in _DESCRIPTIONS)
        elif value is not None:
            notes += [f"{given!r} in {source} is taken as {key}"] * (key != given)
            # MATLAB has no scalars or vectors, only matrices.
            fields[key] = value if is_json or key in "ABC" else value.squeeze()[()]
    if missing := [key for key in "ABC" if key not in fields]:
        raise FileFormatError(f"{source} is not a plant: it lacks {', '.join(missing)}.")
    if np.any(checks.real_array("D", fields.pop("D", 0))):
        raise FileFormatError(f"The plant in {source} has direct feedthrough (D is not zero).")
    if unknown:
        notes.append(
            f"{source} has keys that are not used: {', '.join(unknown)}; "
            f"known are {', '.join(_KEYS)}"
        )
    return fields, notes


def _from_json(source: Source) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise FileFormatError(f"{source} gives {key!r} {count} times.")
        return dict(pairs)

    with reading(source, "a plant in JSON"):
        # Only descriptions can hold letters that depend on the code page.
        text = Path(source).read_bytes().decode(encodings_to_try(source.start)[0], "replace")
        found = json.loads(text, object_pairs_hook=once_each)
    if not isinstance(found, dict):
        raise FileFormatError(
            f"{source} is not a plant: it must be one JSON object with A, B and C."
        )
    return found


def check_data_path(path: FilePath) -> str:
    """Return the suffix of an output path, or raise if trajectories cannot be written in it."""
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"The output's name must end in {', '.join(_SUFFIXES)}; found {path}.")
    return suffix


def write_trajectories(data: Trajectories, path: FilePath) -> None:
    """Write trajectories as .npz, .mat or .csv, according to the path's suffix."""
    suffix = check_data_path(path)
    arrays: dict = {
        key: value for key in ("u", "x", "y", "dt") if (value := getattr(data, key)) is not None
    }
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays)
        else:
            for text in _table(data):
                file.write(text.encode())


def _table(data: Trajectories) -> Iterator[str]:
    """Yield the lines of a CSV table with a row for each sample. A run's last row has no input."""
    sizes = {"u": data.m, "x": data.n, "y": data.p}
    channels = [f"{signal}{k + 1}" for signal, size in sizes.items() for k in range(size)]
    yield ",".join(["run", "time" if data.dt else "step", *channels]) + "\n"
    recorded = [signal for signal in (data.x, data.y) if signal is not None]
    for run, (u, *signals) in enumerate(zip(data.u, *recorded, strict=True), 1):
        inputs = [*u.tolist(), [""] * data.m]
        for t, (applied, sampled) in enumerate(
            zip(inputs, np.hstack(signals).tolist(), strict=True)
        ):
            cells = [run, f"{t * (data.dt or 1):.12g}", *applied, *sampled]
            yield ",".join(map(str, cells)) + "\n"
