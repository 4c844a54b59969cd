"""A plant, and optionally its weights, from a JSON, .npz or .mat file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .._files import reading
from .._types import FilePath
from ..errors import FileFormatError
from ..model.plant import PLANT_FIELDS
from .load import read_variables

_KEYS = (*PLANT_FIELDS, "Q", "R")


def read_plant_fields(path: FilePath) -> dict[str, Any]:
    found: dict[str, Any]
    if Path(path).suffix.lower() == ".json":
        with reading(path, "a plant in JSON"):
            found = dict(json.loads(Path(path).read_bytes()))
    else:
        found = dict(read_variables(path))
        # MATLAB has no scalars or vectors, only matrices.
        for key in set(found) - {"A", "B", "C"}:
            found[key] = found[key].item() if found[key].size == 1 else found[key].squeeze()
    if missing := [key for key in "ABC" if key not in found]:
        raise FileFormatError(f"{path} is not a plant: it lacks {', '.join(missing)}.")
    if found.get("D") is not None and np.any(found["D"]):
        raise FileFormatError(f"The plant in {path} has direct feedthrough (D is not zero).")
    return {key: found[key] for key in _KEYS if found.get(key) is not None}
