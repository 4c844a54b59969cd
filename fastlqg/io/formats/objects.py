"""Data that is already in memory: DataFrames, time responses and mappings of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import real_array
from ..errors import InputError
from .cells import parse_column
from .variables import Contents, Variable, array_variable


def read_object(source: Any) -> Contents:
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _data_frame(source)
    if all(hasattr(source, field) for field in ("t", "u", "x", "y", "state_labels")):
        return _time_response(source)
    if isinstance(source, np.ndarray):
        source = {"data": source}
    if isinstance(source, Mapping):
        variables = [_array(str(name), value) for name, value in source.items()]
        return Contents("the mapping", variables)
    raise InputError(
        "source must be a path, a DataFrame, a TimeResponseData, a mapping of arrays, or a list "
        f"of these; found {type(source).__name__}."
    )


def _array(name: str, value: Any) -> Variable:
    try:
        return array_variable(name, real_array(name, value))
    except InputError:
        return Variable(name, (), problem="it is not a rectangular array of real numbers")


def _data_frame(frame: Any) -> Contents:
    variables = [_column(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "fMm":
            variables.append(_column("time" if name is None else str(name), index.to_series()))
    return Contents("the DataFrame", variables, is_table=True)


def _column(name: str, series: Any) -> Variable:
    kind = series.dtype.kind
    if kind in "Mm":
        seconds = (series - series.min()).dt.total_seconds().to_numpy(float, na_value=np.nan)
        return Variable(name, seconds.shape, seconds, is_timestamp=True)
    if kind in "biuf":
        return array_variable(name, series.to_numpy(float, na_value=np.nan))
    cells = ["" if blank else str(cell) for cell, blank in zip(series, series.isna(), strict=True)]
    return parse_column(name, cells)


def _time_response(response: Any) -> Contents:
    """python-control stores (channel, time), or (channel, trace, time)."""
    variables, times = [], np.asarray(response.t, float)
    labels = {"u": "input_labels", "x": "state_labels", "y": "output_labels"}
    for signal, field in labels.items():
        if (values := getattr(response, signal)) is None or not np.size(values):
            continue
        values = np.asarray(values, float)
        by_trace = values.reshape(len(values), -1, len(times)).transpose(1, 2, 0)
        for k, trace in enumerate(by_trace, 1):
            variable = array_variable(signal if len(by_trace) == 1 else f"{signal}{{{k}}}", trace)
            variable.channel_names = getattr(response, field) or ()
            variables.append(variable)
    return Contents("the time response", [*variables, array_variable("time", times)])
