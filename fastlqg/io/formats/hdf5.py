"""HDF5 files, and MATLAB's of version 7.3."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._support.extras import require
from ..._support.files import reading
from ...data.deferred import Deferred
from ..source import Hints, Source
from ..variables import Contents, Variable, array_variable, natural_key, with_fields
from .matlab import OBJECT, matlab_contents

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST = 16
_LONGEST_TEXT = 1000


def is_hdf5(source: Source) -> bool:
    """The signature follows a user block of 512 bytes times any power of two, or none."""
    start = source.start
    if start.startswith(b"MATLAB 7.3") or any(
        start.startswith(_SIGNATURE, k) for k in (0, 512, 1024, 2048)
    ):
        return True
    if source.size <= (offset := len(start)):
        return False
    with open(source, "rb", buffering=0) as file:
        while offset < source.size and file.seek(offset) and file.read(8) != _SIGNATURE:
            offset *= 2
    return offset < source.size


def read_hdf5(source: Source, _: Hints) -> Contents:
    """The file stays open for as long as one of its datasets is in use."""
    h5py = require("h5py", "hdf5", "Reading HDF5 and MATLAB v7.3 files")
    with reading(source, "an HDF5 file"):
        file = h5py.File(source.path, "r")
        walk = _Hdf5Walk(h5py, source, source.start.startswith(b"MATLAB"))
        variables = [found for key in walk.keys(file) for found in walk.visit(key, file[key], 0)]
    if walk.matlab:
        return matlab_contents(source, variables, whole=False)
    return Contents(str(source), variables)


class _Hdf5Walk:
    def __init__(self, h5py: Any, path: Source, matlab: bool) -> None:
        self.h5py, self.path, self.matlab = h5py, path, matlab

    def keys(self, group: Any) -> list[str]:
        """Links are not followed: they can lead in circles, or into other files."""
        own = (key for key in group if isinstance(group.get(key, getlink=True), self.h5py.HardLink))
        return sorted((key for key in own if not (self.matlab and key[0] == "#")), key=natural_key)

    def visit(self, name: str, node: Any, depth: int) -> Iterator[Variable]:
        kind = _matlab_class(node)
        if depth > _DEEPEST or "MATLAB_sparse" in node.attrs:
            yield Variable(name, (), problem="it is sparse, or nested too deeply")
        elif isinstance(node, self.h5py.Group):
            for key in self.keys(node):
                child = node[key]
                if self.matlab and not _matlab_class(child) and self._holds_references(child):
                    for k, element in self._elements(child):  # a field of a struct array
                        yield from self.visit(f"{name}({k}).{key}", element, depth + 1)
                else:
                    yield from self.visit(f"{name}.{key}", child, depth + 1)
        elif not isinstance(node, self.h5py.Dataset) or node.shape is None:
            return
        elif not self.matlab:
            yield from with_fields(name, node if node.dtype.names else self._guarded(node))
        elif node.attrs.get("MATLAB_empty"):
            yield Variable(name, (0, 0), np.empty((0, 0)))
        elif self._holds_references(node):
            for k, element in self._elements(node):
                yield from self.visit(f"{name}{{{k}}}", element, depth + 1)
        elif kind in _MATLAB_NUMBERS and not node.dtype.names:
            yield array_variable(name, self._guarded(node))
        elif kind == "char":
            codes = node[()].ravel() if node.size <= _LONGEST_TEXT else []
            yield Variable(
                name, node.shape[::-1], problem="it is text", text="".join(map(chr, codes))
            )
        else:
            problem = "it is complex" if node.dtype.names else OBJECT
            yield Variable(name, node.shape[::-1], problem=problem)

    def _holds_references(self, node: Any) -> bool:
        return isinstance(node, self.h5py.Dataset) and bool(self.h5py.check_ref_dtype(node.dtype))

    def _elements(self, node: Any) -> Iterator[tuple[int, Any]]:
        return ((k, node.file[reference]) for k, reference in enumerate(node[()].ravel(), 1))

    def _guarded(self, node: Any) -> Any:
        """With read errors named, and with MATLAB's axes, which the file stores reversed."""
        if node.dtype.kind not in "biuf":
            return node

        def read(index: Any) -> Any:
            with reading(self.path, "an HDF5 file"):
                if self.matlab and index is not ...:
                    return node[index[::-1]].T
                return node[index].T if self.matlab else node[index]

        return Deferred(node.shape[::-1] if self.matlab else node.shape, read, in_pieces=True)


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", b"")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
