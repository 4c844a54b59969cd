"""NumPy, MATLAB and HDF5 files. Nothing here unpickles."""

import functools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._extras import require
from .._files import reading
from .._types import FilePath
from ..data.deferred import Deferred
from ..errors import FileFormatError
from .variables import Variable, array_variable, natural_key

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MATLAB_OBJECT = "it is a MATLAB table or other object; save its columns as arrays (table2struct)"
_DEEPEST = 16


def read_npy(path: FilePath) -> list[Variable]:
    with reading(path, "a .npy array"):
        return list(_with_fields("data", np.load(path, mmap_mode="r", allow_pickle=False)))


def read_npz(path: FilePath) -> list[Variable]:
    variables: list[Variable] = []
    with reading(path, "a .npz archive"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise FileFormatError(
                f"{path} is a zip archive without NumPy arrays. If it is a spreadsheet, save it "
                "as CSV."
            )
        for member in members:
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                reader = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = reader(file)
            name, read = member.removesuffix(".npy"), functools.partial(_npz_member, path, member)
            if dtype.hasobject:
                problem = "it holds pickled objects, which are never loaded; save numeric arrays"
                variables.append(Variable(name, shape, problem=problem))
            elif dtype.kind in "biuf":
                variables.append(Variable(name, shape, Deferred(shape, read)))
            else:
                variables.extend(_with_fields(name, read(...)))
    return variables


def _npz_member(path: FilePath, member: str, index: Any) -> Any:
    with reading(path, "a .npz archive"), zipfile.ZipFile(path) as archive:
        return np.lib.format.read_array(archive.open(member), allow_pickle=False)[index]


def _with_fields(name: str, array: Any) -> Iterator[Variable]:
    if array.dtype.names:
        yield from (array_variable(f"{name}.{key}", array[key]) for key in array.dtype.names)
    else:
        yield array_variable(name, array)


def read_mat(path: FilePath) -> list[Variable]:
    """Versions 4 to 7."""
    from scipy.io import loadmat, matlab

    with reading(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several tables share the placeholder name 'None'
        try:
            contents = loadmat(path, appendmat=False)
        except matlab.MatReadError as error:
            raise ValueError(error) from error
    named = ((name, value) for name, value in contents.items() if not name.startswith("__"))
    return [variable for name, value in named for variable in _flatten_mat(name, value)]


def _flatten_mat(name: str, value: Any) -> Iterator[Variable]:
    if type(value).__name__.startswith("Matlab"):
        if name == "None" and value.size:  # the real name is the object's first field
            first = value.flat[0][0]
            name = first.decode(errors="replace") if isinstance(first, bytes) else str(first)
        yield Variable(name, (), problem=_MATLAB_OBJECT)
    elif not isinstance(value, np.ndarray):
        yield Variable(name, getattr(value, "shape", ()), problem="it is sparse or unreadable")
    elif value.dtype.names:
        for k, element in enumerate(value.ravel(order="F"), 1):
            parent = name if value.size == 1 else f"{name}({k})"
            for key in value.dtype.names:
                yield from _flatten_mat(f"{parent}.{key}", element[key])
    elif value.dtype == object:
        for k, element in enumerate(value.ravel(order="F"), 1):
            yield from _flatten_mat(f"{name}{{{k}}}", element)
    else:
        yield array_variable(name, value)


def read_hdf5(path: FilePath, *, matlab: bool) -> list[Variable]:
    """The file stays open for as long as one of its datasets is in use."""
    h5py = require("h5py", "hdf5", "Reading HDF5 and MATLAB v7.3 files")
    with reading(path, "an HDF5 file"):
        file = h5py.File(path, "r")
        walk = _Hdf5Walk(h5py, path, matlab)
        return [found for key in walk.keys(file) for found in walk.visit(key, file[key], 0)]


class _Hdf5Walk:
    def __init__(self, h5py: Any, path: FilePath, matlab: bool) -> None:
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
            yield from _with_fields(name, node if node.dtype.names else self._guarded(node))
        elif node.attrs.get("MATLAB_empty"):
            yield Variable(name, (0, 0), np.empty((0, 0)))
        elif self._holds_references(node):
            for k, element in self._elements(node):
                yield from self.visit(f"{name}{{{k}}}", element, depth + 1)
        elif kind in _MATLAB_NUMBERS and not node.dtype.names:
            yield array_variable(name, self._guarded(node))
        else:
            other = "it is text" if kind == "char" else _MATLAB_OBJECT
            yield Variable(
                name, node.shape[::-1], problem="it is complex" if node.dtype.names else other
            )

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
