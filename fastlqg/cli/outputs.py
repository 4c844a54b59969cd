"""Before any work, make sure that each output can be written, and that nothing is lost by it."""

import json
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from .._support.files import is_stream, stored_kind
from ..errors import FastLQGError, InputError
from ..io.formats.table import open_source

_FIGURES = (b"\x89PNG", b"%PDF", b"%!PS", b"\xff\xd8\xff")


def _is_controller(path: str, start: bytes) -> bool:
    if start.startswith(b"PK"):
        return stored_kind(path) == "controller"
    if start.startswith(b"MATLAB"):
        return any(
            v.text.startswith('{"format": "fastlqg.controller"')
            for v in open_source(path).variables
        )
    return start.lstrip().startswith(b"{") and b'"fastlqg.controller"' in start


def _is_report(path: str, start: bytes) -> bool:
    return start.lstrip().startswith(b"{") and {"ok", "method", "K"} <= set(
        json.loads(Path(path).read_bytes())
    )


def _is_simulated(path: str, start: bytes) -> bool:
    if start.startswith((b"PK", b"MATLAB")):
        shapes = {variable.name: len(variable.shape) for variable in open_source(path).variables}
        shapes.pop("dt", None)
        return set(shapes) <= set("uxy") and set(shapes.values()) == {3}
    return start.startswith((b"run,step,u1,", b"run,time,u1,"))


KINDS: dict[str, Callable[[str, bytes], bool]] = {
    "a fastlqg controller": _is_controller,
    "a fastlqg report": _is_report,
    "a fastlqg study": lambda path, _: stored_kind(path) == "study",
    "a fastlqg checkpoint": lambda path, _: stored_kind(path) == "checkpoint",
    "a table of a study": lambda _, start: start.startswith(b"error,N,T,repeat,"),
    "an exported controller": lambda _, start: start.startswith(
        b"/* Controller written by fastlqg"
    ),
    "a figure": lambda _, start: start.startswith(_FIGURES) or b"<svg" in start,
    "simulated data": _is_simulated,
}


def check_outputs(outputs: Iterable[tuple[str | None, str]], inputs: Iterable[str] = ()) -> None:
    """Each output is a path, or None, and one of `KINDS`."""
    taken = list(inputs)
    for path, kind in outputs:
        if not path or is_stream(path):
            continue
        if any(_is_same(path, other) for other in taken):
            raise InputError(f"Writing {path} would overwrite another file of this command.")
        _check_writable(path)
        if os.path.exists(path) and os.path.getsize(path) and not _is_of_kind(path, kind):
            raise InputError(
                f"{path} exists and is not {kind}, so it is left alone. Give the output another "
                "name, or remove that file first."
            )
        taken.append(path)


def _is_same(path: str, other: str) -> bool:
    both_exist = os.path.exists(path) and os.path.exists(other)
    return (
        os.path.samefile(path, other)
        if both_exist
        else os.path.realpath(path) == os.path.realpath(other)
    )


def _check_writable(path: str) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir() or not target.parent.is_dir() or path.endswith(os.sep):
        raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    try:
        if target.exists():
            target.open("r+b").close()
        with tempfile.NamedTemporaryFile(dir=target.parent, prefix="."):
            pass
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _is_of_kind(path: str, kind: str) -> bool:
    try:
        with open(path, "rb") as file:
            return KINDS[kind](path, file.read(512))
    except (FastLQGError, ValueError, ImportError, zipfile.BadZipFile):
        return False
