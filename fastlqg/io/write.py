"""Write trajectories as plain arrays or a table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.files import atomic_write
from .._support.types import FilePath
from ..data.trajectories import Trajectories
from ..errors import InputError

_SUFFIXES = (".npz", ".mat", ".csv")


def check_data_path(path: FilePath) -> str:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"The output's name must end in {', '.join(_SUFFIXES)}; found {path}.")
    return suffix


def write_trajectories(data: Trajectories, path: FilePath) -> None:
    suffix = check_data_path(path)
    arrays: dict = {
        key: value for key in ("u", "x", "y", "dt") if (value := getattr(data, key)) is not None
    }
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays)
        else:
            for text in _table(data):
                file.write(text.encode())


def _table(data: Trajectories) -> Iterator[str]:
    """A row to a sample. The last row of a run has no input."""
    sizes = {"u": data.m, "x": data.n, "y": data.p}
    channels = [f"{signal}{k + 1}" for signal, size in sizes.items() for k in range(size)]
    yield ",".join(["run", "time" if data.dt else "step", *channels]) + "\n"
    recorded = [signal for signal in (data.x, data.y) if signal is not None]
    for run, (u, *signals) in enumerate(zip(data.u, *recorded, strict=True), 1):
        inputs = [*u.tolist(), [""] * data.m]
        for t, (applied, sampled) in enumerate(
            zip(inputs, np.hstack(signals).tolist(), strict=True)
        ):
            cells = [run, f"{t * (data.dt or 1):.12g}", *applied, *sampled]
            yield ",".join(map(str, cells)) + "\n"
