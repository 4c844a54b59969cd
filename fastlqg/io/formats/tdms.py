"""National Instruments' TDMS files."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from ..._support.extras import require
from ..._support.files import reading
from ..._support.limits import check_memory
from ..source import Hints, Source
from ..variables import Contents, Variable, even_clock
from .objects import column


def read_tdms(source: Source, _: Hints) -> Contents:
    """Channels are named "group.channel" or, if there is one group, by their own name."""
    nptdms = require("nptdms", "tdms", "Reading TDMS files")
    with reading(source, "a TDMS file"), open(source, "rb") as binary, _complaints() as found:
        file = nptdms.TdmsFile.open(binary)
        groups = [group for group in file.groups() if group.channels()]
        if not groups or file.file_status.incomplete_final_segment:
            raise ValueError("its last segment is incomplete" if groups else "it has no channels")
        channels = [channel for group in groups for channel in group.channels()]
        check_memory(f"The channels of {source}", sum(map(len, channels)), "Split the file.")
        variables = [_variable(channel, len(groups) > 1) for channel in channels]
        if found:
            raise ValueError(found[0])
    return Contents(str(source), variables, is_table=len(groups) == 1)


def _variable(channel: Any, grouped: bool) -> Variable:
    full, properties = f"{channel.group_name}.{channel.name}", channel.properties
    variable = column(full if grouped else channel.name, channel[:])
    variable.unit = str(properties.get("unit_string", ""))
    variable.aliases = () if grouped else (full,)
    if (step := properties.get("wf_increment", 0)) > 0:
        start, unit = properties.get("wf_start_offset", 0.0), properties.get("wf_xunit_string", "s")
        variable.clock = even_clock("wf_increment", start, step, len(channel), str(unit))
    return variable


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
