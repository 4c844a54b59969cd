"""Open any supported source. A file's type comes from its first bytes, not from its name."""

import os
from pathlib import Path
from typing import Any

from .. import _checks
from ..errors import FileFormatError
from .binary import read_hdf5, read_mat, read_npy, read_npz
from .objects import read_object
from .text import read_text
from .variables import Contents

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; decompress it",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"PAR1": "a Parquet file; pass pandas.read_parquet(path) to load()",
    b"\x80\x04\x95": "a pickle, which is never loaded",
    b"\x80\x05\x95": "a pickle, which is never loaded",
}
_BINARY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")


def open_source(source: Any, encoding: str | None = None, decimal: str | None = None) -> Contents:
    if decimal is not None:
        _checks.choice("decimal", decimal, (".", ","))
    if not isinstance(source, str | os.PathLike):
        return read_object(source)
    with open(source, "rb") as file:
        start = file.read(520)
    suffix = Path(source).suffix.lower()
    if not start:
        raise FileFormatError(f"{source} is empty.")
    if start.startswith(b"PK"):
        variables = read_npz(source)
    elif start.startswith(b"\x93NUMPY"):
        variables = read_npy(source)
    elif _HDF5 in (start[:8], start[512:]) or start.startswith(b"MATLAB 7.3"):
        variables = read_hdf5(source, matlab=start.startswith(b"MATLAB"))
    elif start.startswith(b"MATLAB 5") or (suffix == ".mat" and 0 in start[:4]):
        variables = read_mat(source)
    else:
        for magic, what in _FOREIGN.items():
            if start.startswith(magic):
                raise FileFormatError(f"{source} is {what}.")
        if suffix in _BINARY_SUFFIXES:
            raise FileFormatError(
                f"{source} is not a {suffix} file, despite its name: it is truncated, damaged or "
                "of another type. If it is a text table, rename it to .txt."
            )
        return read_text(source, encoding, decimal)
    return Contents(os.fspath(source), variables)
