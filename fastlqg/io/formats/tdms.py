"""National Instruments' TDMS files."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._support.extras import require
from ..._support.files import reading
from ..._support.limits import check_memory
from ..source import Hints, Source
from ..variables import Contents, Variable, array_variable, even_clock
from .objects import column

_UNDATED = np.datetime64("1971")  # relative times count from 1904, or from 1970


def read_tdms(source: Source, _: Hints) -> Contents:
    """Channels are named "group.channel" or, if there is one group, by their own name."""
    nptdms = require("nptdms", "tdms", "Reading TDMS files")
    with reading(source, "a TDMS file"), open(source, "rb") as binary, _complaints() as found:
        file = nptdms.TdmsFile.open(binary)
        groups = [group.channels() for group in file.groups() if any(map(len, group.channels()))]
        if not groups:
            raise ValueError("it has no samples")
        count = sum(len(channel) for group in groups for channel in group)
        check_memory(f"The channels of {source}", count, "Split the file.")
        variables = [one for group in groups for one in _variables(group, len(groups) > 1)]
        is_cut = bool(file.file_status.incomplete_final_segment)
        notes = {_note(complaint, is_cut) for complaint in found}
    return Contents(str(source), variables, len(groups) == 1, sorted(notes), is_cut=is_cut)


def _note(complaint: str, is_cut: bool) -> str:
    """Or an error, if the values may be wrong."""
    if complaint.startswith("Error decoding string"):
        return "Some of the file's text is not UTF-8, so a name or a unit may look wrong."
    if complaint.startswith("Last segment") or (is_cut and complaint.startswith("Data size")):
        return "The file ends within a segment, as after a power cut. It was read that far."
    raise ValueError(complaint)


def _variables(channels: list[Any], grouped: bool) -> Iterator[Variable]:
    starts = [channel.properties.get("wf_start_time") for channel in channels]
    is_dated = all(isinstance(start, np.datetime64) and start > _UNDATED for start in starts)
    for channel, start in zip(channels, starts, strict=True):
        full, properties = f"{channel.group_name}.{channel.name}", channel.properties
        variable = column(full if grouped else channel.name, channel[:])
        variable.unit = str(properties.get("unit_string", ""))
        variable.aliases = () if grouped else (full,)
        if (step := properties.get("wf_increment", 0)) > 0:
            offset = properties.get("wf_start_offset", 0.0)
            unit = str(properties.get("wf_xunit_string", "s"))
            variable.clock = clock = even_clock("wf_increment", offset, step, len(channel), unit)
            clock.origin = array_variable("", np.array([start])).origin if is_dated else 0.0
            clock.is_default = step == 1  # which LabVIEW writes for any plain array
        yield variable


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """npTDMS logs what it finds wrong, and reads on."""
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return False

    loggers = [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.startswith("nptdms.")
    ]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield found
    finally:
        for logger in loggers:
            logger.removeFilter(keep)
