"""A plant, and optionally its weights, from a JSON, .npz or .mat file."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks
from .._support.files import reading
from .._support.types import FilePath
from ..errors import FileFormatError
from ..model.plant import PLANT_FIELDS
from .formats.dialect import decoded_start, encodings_to_try
from .load import read_variables
from .source import Source

_KEYS = (*PLANT_FIELDS, "Q", "R", "D")
_SPELLINGS = {key.casefold(): key for key in _KEYS} | {"ts": "dt"}
_DESCRIPTIONS = {"name", "title", "source", "notes", "description", "comment"}


def read_plant_fields(path: FilePath) -> tuple[dict[str, Any], list[str]]:
    """And notes on every key that was not taken as it stands."""
    source = Source(path)
    is_json = source.suffix == ".json" or decoded_start(source.start).lstrip().startswith("{")
    found = _from_json(source) if is_json else dict(read_variables(source))
    fields, notes, unknown = {}, [], []
    for given, value in found.items():
        key = given if given in _KEYS else _SPELLINGS.get(given.strip().replace("_", "").casefold())
        if key is None or (key != given and (key in found or key in fields)):
            unknown += [repr(given)] * (given.casefold() not in _DESCRIPTIONS)
        elif value is not None:
            notes += [f"{given!r} in {source} is taken as {key}"] * (key != given)
            # MATLAB has no scalars or vectors, only matrices.
            fields[key] = value if is_json or key in "ABC" else value.squeeze()[()]
    if missing := [key for key in "ABC" if key not in fields]:
        raise FileFormatError(f"{source} is not a plant: it lacks {', '.join(missing)}.")
    if np.any(checks.real_array("D", fields.pop("D", 0))):
        raise FileFormatError(f"The plant in {source} has direct feedthrough (D is not zero).")
    if unknown:
        notes.append(
            f"{source} has keys that are not used: {', '.join(unknown)}; "
            f"known are {', '.join(_KEYS)}"
        )
    return fields, notes


def _from_json(source: Source) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise FileFormatError(f"{source} gives {key!r} {count} times.")
        return dict(pairs)

    with reading(source, "a plant in JSON"):
        # Only descriptions can hold letters that depend on the code page.
        text = Path(source).read_bytes().decode(encodings_to_try(source.start)[0], "replace")
        found = json.loads(text, object_pairs_hook=once_each)
    if not isinstance(found, dict):
        raise FileFormatError(
            f"{source} is not a plant: it must be one JSON object with A, B and C."
        )
    return found
