"""MATLAB files of versions 4 to 7, and the objects in those of any version."""

import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._support.extras import require
from ..._support.files import reading
from ..source import Hints, Source
from ..variables import Contents, Variable, array_variable
from .layouts import with_channel_names
from .objects import frame_columns

OBJECT = "it is a MATLAB table or other object"
_DEEPEST = 16
_MATRIX, _COMPRESSED, _ELEMENT_TYPES = 14, 15, {*range(1, 19)} - {8, 10, 11}


def read_mat(source: Source, _: Hints) -> Contents:
    from scipy.io import loadmat

    with reading(source, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several tables share the placeholder name 'None'
        if source.start[126:128] in (b"IM", b"MI"):
            _check_tags(source)
        variables = _flatten_all(loadmat(source.path, appendmat=False))
    return matlab_contents(source, variables, whole=True)


def _check_tags(source: Source) -> None:
    """SciPy trusts each element's type, and crashes on a damaged one."""
    tag, end = struct.Struct("<II" if source.start[126] == ord("I") else ">II"), 128
    with open(source, "rb") as file:
        while file.seek(end) and len(words := file.read(8)) == 8:
            kind, size = tag.unpack(words)
            if kind & 0xFFFF not in _ELEMENT_TYPES:
                raise ValueError(f"no element starts at byte {end}")
            holds_others = kind == _MATRIX or kind >> 16  # or is so small that it is in its tag
            end += 8 + (0 if holds_others else size + -size % 8 * (kind != _COMPRESSED))


def matlab_contents(source: Source, variables: list[Variable], *, whole: bool) -> Contents:
    """mat-io reads the objects. SciPy may have lost their names, and then it reads the `whole`."""
    unread = [variable for variable in variables if variable.problem == OBJECT]
    tops = {_top(variable) for variable in unread}
    try:
        if unread:
            matio = require("matio", "matlab", "reading it")
            with reading(source, "a MATLAB file with objects"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = matio.load_from_mat(source.path, variable_names=None if whole else [*tops])
                plain = {_top(v) for v in variables} - tops
                # An object that mat-io cannot resolve comes back as its bare reference numbers.
                found = {k: v for k, v in found.items() if k not in plain and not _is_reference(v)}
                variables = [v for v in variables if _top(v) not in found] + _flatten_all(found)
    except (ImportError, ValueError) as error:  # the rest of the file is still good
        for variable in unread:
            variable.problem += f", and {str(error).rstrip('.')}"
    return Contents(str(source), with_channel_names(variables))


def _is_reference(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == np.uint32


def _top(variable: Variable) -> str:
    return variable.name.replace("(", ".").replace("{", ".").partition(".")[0]


def _flatten_all(contents: dict[str, Any]) -> list[Variable]:
    named = ((name, value) for name, value in contents.items() if not name.startswith("__"))
    return [variable for name, value in named for variable in _flatten(name, value, 0)]


def _flatten(name: str, value: Any, depth: int) -> Iterator[Variable]:
    kind, depth = type(value).__name__, depth + 1
    if depth > _DEEPEST:
        yield Variable(name, (), problem="it is nested too deeply")
    elif kind == "DataFrame":
        yield from frame_columns(value, f"{name}.")
    elif isinstance(getattr(value, "properties", None), dict):
        for key, item in value.properties.items():
            yield from _flatten(f"{name}.{key}", item, depth)
    elif kind in ("MatlabOpaque", "MatlabFunction"):
        if name == "None" and value.size:  # the real name is the object's first field
            first = value.flat[0][0]
            name = first.decode(errors="replace") if isinstance(first, bytes) else str(first)
        yield Variable(name, (), problem=OBJECT if kind == "MatlabOpaque" else "it is a function")
    elif not isinstance(value, np.ndarray):
        yield Variable(name, getattr(value, "shape", ()), problem="it is sparse or unreadable")
    elif value.dtype.names:
        for k, element in enumerate(np.asarray(value).ravel(order="F"), 1):
            parent = name if value.size == 1 else f"{name}({k})"
            for key in value.dtype.names:
                yield from _flatten(f"{parent}.{key}", element[key], depth)
    elif value.dtype == object:
        for k, element in enumerate(value.ravel(order="F"), 1):
            yield from _flatten(f"{name}{{{k}}}", element, depth)
    else:
        yield array_variable(name, value)
