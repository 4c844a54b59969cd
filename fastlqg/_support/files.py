"""Atomic writes, and the versioned .npz container of everything that fastlqg stores."""

import errno
import json
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileFormatError, LimitError
from .text import printable
from .types import FilePath

_NOT_DAMAGE = (
    *(FileFormatError, LimitError, ImportError, KeyboardInterrupt, SystemExit, GeneratorExit),
    *(FileNotFoundError, PermissionError, IsADirectoryError),
)


def is_stream(path: FilePath) -> bool:
    """A pipe, a device or an open descriptor, which must be written to and never replaced."""
    named = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/"))
    return named or (os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)))


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A file that appears at `path` whole or not at all, with the mode of any that it replaces."""
    try:
        with _buffered(path) if is_stream(path) else _beside(Path(os.path.realpath(path))) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


@contextmanager
def _buffered(path: FilePath) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile() as file:
        yield file
        file.seek(0)
        with open(path, "ab") as stream:
            shutil.copyfileobj(file, stream)


@contextmanager
def _beside(target: Path) -> Iterator[BinaryIO]:
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    old = target.stat() if target.exists() else None
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    try:
        with open(partial, "x+b") as file:
            if old:  # before anything is written, since the file may be private
                with suppress(OSError, AttributeError):
                    os.chown(partial, old.st_uid, old.st_gid)
                with suppress(OSError):
                    partial.chmod(stat.S_IMODE(old.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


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
    except _NOT_DAMAGE:
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        detail = " ".join(str(error).split())[:200]
        raise FileFormatError(
            f"{path} cannot be read as {what}: it is truncated, damaged or of another type "
            f"({type(error).__name__}: {printable(detail)})."
        ) from error


@contextmanager
def open_archive(path: FilePath, kind: str, newest: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """The header and arrays of a stored object."""
    with reading(path, f"a fastlqg {kind}"), open(path, "rb") as file:
        arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
        header = json.loads(arrays["header"].item())
        check_format(path, header, kind, newest)
        yield header, arrays


def stored_kind(path: FilePath) -> str | None:
    """Of one of fastlqg's own .npz files, such as "summary"; None for any other file."""
    with suppress(FileFormatError), reading(path, ""), open(path, "rb") as file:
        header = json.loads(np.lib.npyio.NpzFile(file, allow_pickle=False)["header"].item())
        owner, _, kind = header["format"].partition(".")
        return kind if owner == "fastlqg" else None
    return None
