"""Atomic writes, and the versioned .npz container of everything that fastlqg stores."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ._types import FilePath
from .errors import FileFormatError

DAMAGE = (ValueError, EOFError, KeyError, TypeError, IndexError, zipfile.BadZipFile, zlib.error)
"""What readers raise on a truncated or foreign file."""


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A file that appears at `path` whole or not at all."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def save_archive(
    path: FilePath, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json.dumps({"format": f"fastlqg.{kind}", "version": version, **header})
    with atomic_write(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def check_format(path: FilePath, header: Mapping[str, Any], kind: str, newest: int) -> None:
    if header["format"] != f"fastlqg.{kind}":
        raise FileFormatError(f"{path} holds a {header['format']}, not a fastlqg.{kind}.")
    if not 1 <= header["version"] <= newest:
        raise FileFormatError(
            f"{path} has {kind} format version {header['version']}; this fastlqg reads up to "
            f"version {newest}. Upgrade fastlqg."
        )


@contextmanager
def reading(path: FilePath, what: str) -> Iterator[None]:
    """Turn the low-level errors of a reader into one that names the file."""
    try:
        yield
    except (FileFormatError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except (*DAMAGE, OSError) as error:
        raise FileFormatError(
            f"{path} cannot be read as {what}: it is truncated, damaged or of another type "
            f"({type(error).__name__}: {error})."
        ) from error


@contextmanager
def open_archive(path: FilePath, kind: str, newest: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """The header and arrays of a stored object."""
    with reading(path, f"a fastlqg {kind}"), open(path, "rb") as file:
        arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
        header = json.loads(arrays["header"].item())
        check_format(path, header, kind, newest)
        yield header, arrays
