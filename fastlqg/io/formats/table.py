"""Which reader a source gets. A file's format comes from its content, not from its name."""

import re
import zipfile
from collections.abc import Callable
from typing import Any

from ..._support import checks
from ...errors import FileFormatError, InputError
from ..source import Hints, Source, as_source
from ..variables import Contents
from .arrays import read_npy, read_npz
from .arrow import read_arrow
from .hdf5 import is_hdf5, read_hdf5
from .lvm import is_lvm, read_lvm
from .matlab import read_mat
from .objects import read_object
from .serial import is_serial, read_serial
from .tdms import read_tdms
from .text import read_text
from .workbook import read_workbook

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods")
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
"""The first that matches. What none does is a text table."""


def open_source(given: Any, hints: Hints = Hints()) -> Contents:  # noqa: B008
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
        raise InputError(f"sheet is for workbooks, and {source} is none.")
    try:
        return read(source, hints)
    except FileFormatError:
        if not _JSON.match(source.start):
            raise
    raise FileFormatError(
        f"{source} is JSON, which is read only with one flat object to a line. Save it as CSV, "
        "Parquet, .mat, .npz or HDF5, or pass its arrays to load() as a mapping."
    )
