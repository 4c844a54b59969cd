"""A file, a pipe or an open stream, as something that can be read more than once."""

import contextlib
import functools
import os
import shutil
import stat
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError

_START = 4096


class Source:
    """It serves as a path, and prints as the user named it. A stream is copied to a file, once."""

    def __init__(self, given: Any) -> None:
        self.path = self.label = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
        if not self.path:
            self.label = str(getattr(given, "name", "the stream"))
        elif given == "-":
            self.label, given = "the standard input", getattr(sys.stdin, "buffer", sys.stdin)
        if self.path and os.path.isdir(self.path) and self.path != "-":
            raise InputError(f"{self.path} is a folder. Give its files, as in {self.path}/*.csv.")
        with contextlib.ExitStack() as stack:
            if isinstance(given, str | os.PathLike):
                given = stack.enter_context(open(given, "rb", buffering=0))
                if stat.S_ISREG((status := os.fstat(given.fileno())).st_mode):
                    self.start, self.size = given.read(_START), status.st_size
                    return
            self._copy(given)

    def _copy(self, stream: Any) -> None:
        handle, self.path = tempfile.mkstemp(prefix="fastlqg-")
        weakref.finalize(self, _remove, self.path)
        with open(handle, "wb") as copy:
            first = stream.read(_START)
            copy.write(first.encode() if isinstance(first, str) else first)
            if isinstance(first, str):
                copy.write(stream.read().encode())
            else:
                shutil.copyfileobj(stream, copy)
        with open(self.path, "rb") as file:
            self.start, self.size = file.read(_START), os.path.getsize(self.path)

    @functools.cached_property
    def suffix(self) -> str:
        return os.path.splitext(self.label)[1].lower()

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.label


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        Path(path).unlink()


def as_source(given: Any) -> Any:
    """A `Source` for a path or a stream. Anything else is data already."""
    is_file = isinstance(given, str | os.PathLike) or hasattr(type(given), "read")
    return Source(given) if is_file and not isinstance(given, Source) else given


class Hints(NamedTuple):
    """What a file may leave open."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
