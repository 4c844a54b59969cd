"""Parquet and Arrow files."""

from ..._support.extras import require
from ..._support.files import reading
from ..._support.limits import check_memory
from ..source import Hints, Source
from ..variables import Contents
from .objects import column_table


def read_arrow(source: Source, _: Hints) -> Contents:
    purpose = "Reading Parquet and Arrow files"
    with reading(source, "a Parquet or Arrow table"), open(source, "rb") as file:
        if source.start.startswith(b"ARROW1"):
            table = require("pyarrow.ipc", "parquet", purpose).open_file(file).read_all()
        else:
            stored = require("pyarrow.parquet", "parquet", purpose).ParquetFile(
                file, page_checksum_verification=True
            )
            cells = stored.metadata.num_rows * stored.metadata.num_columns
            check_memory(f"The table in {source}", 2 * cells, "Split the file.")
            table = stored.read()
        table.validate(full=True)
        return column_table(str(source), table)
