"""NumPy's files. Nothing here unpickles."""

import functools
import zipfile
from typing import Any

import numpy as np

from ..._support.files import reading
from ...data.deferred import Deferred
from ...errors import FileFormatError
from ..source import Hints, Source
from ..variables import Contents, Variable, with_fields


def read_npy(path: Source, _: Hints) -> Contents:
    with reading(path, "a .npy array"):
        array = np.load(path.path, mmap_mode="r", allow_pickle=False)
        return Contents(str(path), list(with_fields("data", array)))


def read_npz(path: Source, _: Hints) -> Contents:
    variables: list[Variable] = []
    with reading(path, "a .npz archive"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise FileFormatError(f"{path} is a zip archive without NumPy arrays. Unpack it.")
        for member in members:
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                reader = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _order, dtype = reader(file)
            name, read = member.removesuffix(".npy"), functools.partial(_npz_member, path, member)
            if dtype.hasobject:
                problem = "it holds pickled objects, which are never loaded; save numeric arrays"
                variables.append(Variable(name, shape, problem=problem))
            elif dtype.kind in "biuf":
                variables.append(Variable(name, shape, Deferred(shape, read)))
            else:
                variables.extend(with_fields(name, read(...)))
    return Contents(str(path), variables)


def _npz_member(path: Source, member: str, index: Any) -> Any:
    with reading(path, "a .npz archive"), zipfile.ZipFile(path) as archive:
        return np.lib.format.read_array(archive.open(member), allow_pickle=False)[index]
