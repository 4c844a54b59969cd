"""Every ordinary Arrow type is read, from a table, a file, polars or pandas."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import fastlqg as fl

ROWS = 40
U, Y = np.random.default_rng(0).normal(size=(2, ROWS))
COUNTS = [None if k == 3 else k % 7 for k in range(ROWS)]
WORDS = [None if k is None else f"mode {k}" for k in COUNTS]
LISTS = [None if k is None else [k, k] for k in COUNTS]
MINUTES = np.arange(ROWS) * 60

NUMBERS = {
    **{kind: pa.array(COUNTS, kind) for kind in ("int8", "uint64", "float32")},
    "half": pa.array(np.array(COUNTS, float).astype(np.float16)),
    "decimal": pa.array([k and decimal.Decimal(k) for k in COUNTS], pa.decimal128(9, 3)),
    "decimal256": pa.array([k and decimal.Decimal(k) for k in COUNTS], pa.decimal256(50, 3)),
    "digits": pa.array(COUNTS).cast(pa.string()),
    "dictionary": pa.array(COUNTS).dictionary_encode(),
    "run ends": pc.run_end_encode(pa.array(COUNTS)),
    "chunks": pa.chunked_array([COUNTS[:9], COUNTS[9:]]),
}
CLOCKS = {
    "timestamp": pa.array(MINUTES + 1_700_000_000, pa.timestamp("s")),
    "zoned": pa.array(1000 * MINUTES, pa.timestamp("ms", "Asia/Kolkata")),
    "duration": pa.array(MINUTES * 10**6, pa.duration("us")),
    "time32": pa.array((MINUTES + 86_000) % 86_400, pa.int32()).cast(pa.time32("s")),
    "time64": pa.array(MINUTES * 10**9, pa.time64("ns")),
    "date32": pa.array([datetime.date(2025, 1, 1) + datetime.timedelta(k) for k in range(ROWS)]),
    "date64": pa.array(MINUTES * 1_440_000, pa.date64()),
}
SPARE = {
    "null": pa.nulls(ROWS),
    "bool": pa.array([None if k is None else k > 3 for k in COUNTS]),
    **{str(kind): pa.array(WORDS, kind) for kind in (pa.large_string(), pa.string_view())},
    "bytes": pa.array([b"\xff\0"] * ROWS, pa.binary(2)),
    "views": pa.DictionaryArray.from_arrays(COUNTS, pa.array(list("abcdefg"), pa.string_view())),
    "list": pa.array(LISTS),
    "list view": pa.array(LISTS, pa.list_view(pa.int64())),
    "fixed list": pa.array([[1.0, 2.0]] * ROWS, pa.list_(pa.float64(), 2)),
    "ragged": pa.array([[1] * (k % 3) for k in range(ROWS)]),
    "nested": pa.array([[{"a": 1}]] * ROWS),
    "lists of words": pa.array([["a"]] * ROWS),
    "struct": pa.array([{"a": {"b": k}, "c": "d"} for k in COUNTS]),
    "map": pa.array([[("a", 1)]] * ROWS, pa.map_(pa.string(), pa.int64())),
    "interval": pa.array([(1, 2, 3)] * ROWS, pa.month_day_nano_interval()),
    "union": pa.UnionArray.from_sparse(
        pa.array([0, 1] * (ROWS // 2), pa.int8()), [pa.array(COUNTS), pa.array(WORDS)]
    ),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((ROWS, 2, 2))),
}


def sources(folder, column):
    """Yield the table in each form that can hold this column."""
    yield (table := pa.table({"u": U, "y": Y, "extra": column}))
    with pa.ipc.new_file(str(path := folder / "log.arrow"), table.schema) as file:
        file.write_table(table)
    yield path
    forms = (
        lambda: pq.write_table(table, path) or path,
        lambda: table.to_pandas(types_mapper=pd.ArrowDtype),
        lambda: pl.from_arrow(table),
    )
    for make in forms:
        try:
            source = make()
        except (Exception, pl.exceptions.PanicException):
            continue
        yield source


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers(tmp_path, kind):
    for source in sources(tmp_path, NUMBERS[kind]):
        assert_array_equal(fl.read_variables(source)["extra"], np.array(COUNTS, float))


@pytest.mark.parametrize("kind", CLOCKS)
def test_clocks(tmp_path, kind):
    for source in sources(tmp_path, CLOCKS[kind]):
        data = fl.load(source)
        assert (data.dt, data.N) == (86_400 if "date" in kind else 60, ROWS - 20)


@pytest.mark.parametrize("kind", SPARE)
def test_no_unused_column_refuses_a_table(tmp_path, kind):
    for source in sources(tmp_path, SPARE[kind]):
        assert_array_equal(fl.load(source, T=ROWS - 1).y.ravel(), Y)


@pytest.mark.parametrize(("frequency", "dt"), [("ms", 1e-3), ("min", 60), ("W", 604_800)])
@pytest.mark.parametrize("name", [None, "when"])
def test_periods_in_parquet(tmp_path, frequency, dt, name):
    index = pd.period_range("2025-01-01", periods=ROWS, freq=frequency, name=name)
    pd.DataFrame({"u": U, "y": Y}, index).to_parquet(tmp_path / "log")
    assert fl.load(tmp_path / "log").dt == pytest.approx(dt)


def test_a_zone_is_seen_in_every_form(tmp_path):
    local = pa.table({"time": CLOCKS["zoned"].cast(pa.timestamp("ms")), "valve": U})
    for source in sources(tmp_path, CLOCKS["zoned"]):
        with pytest.raises(fl.DataError, match="time zone"):
            fl.load([local, source], u="valve", y="y", join=True)
