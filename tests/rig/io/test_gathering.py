"""Long and joined tables: runs go by labels, clocks by their calendars, and inputs hold."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fastlqg as fl

ROLES, PIVOT = {"u": "valve", "y": "level"}, {"pivot": ("tag", "reading")}
ZONE, FALL_BACK = "America/Chicago", pd.Timestamp("2024-11-03 07:00", tz="UTC")
STAMPS = {
    "seconds": lambda at: (at - FALL_BACK).dt.total_seconds() + 1e6,
    "since 1970": lambda at: (at - pd.Timestamp(0, tz="UTC")).dt.total_seconds(),
    "utc": lambda at: at.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "zoned": lambda at: at.dt.tz_convert(ZONE),
    "local": lambda at: at.dt.tz_convert(ZONE).dt.tz_localize(None),
    "of day": lambda at: at.dt.strftime("%H:%M:%S"),
}
ABSOLUTE = {"since 1970", "utc", "zoned"}


def record(holds, seed=0, start=FALL_BACK, step=60, **more):
    """Return a log whose input holds for these numbers of rows."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(1, 9, len(holds)), holds).round(6)
    y = (lfilter([0, 0.3], [1, -0.85], u) + 0.01 * rng.normal(size=len(u))).round(6)
    at = start + pd.to_timedelta(step * np.arange(len(u)), "s")
    changed = np.diff(u, prepend=0) != 0
    return pd.DataFrame({"at": at, **more, "valve": u, "level": y, "changed": changed})


def text(frame, stamps="seconds"):
    frame = frame.assign(time_s=STAMPS[stamps](frame["at"])).drop(columns=["at", "changed"])
    return io.StringIO(frame.to_csv(index=False))


def inputs(log):
    return log[log.changed].drop(columns="level")


def outputs(log):
    return log.drop(columns="valve")


def long(log):
    parts = (("valve", inputs(log)), ("level", outputs(log)))
    return pd.concat(one.rename(columns={tag: "reading"}).assign(tag=tag) for tag, one in parts)


def by_time(frame):
    return frame.sort_values("at", kind="stable")


def assert_holds(data, runs):
    """Assert that the data is these runs, in any order, without a row lost."""
    tables = np.split(data._logs.table(), np.cumsum(data.record_lengths)[:-1])
    assert len(tables) == len(runs)
    ordered = sorted(tables, key=lambda t: t[0, 0]), sorted(runs, key=lambda r: r.valve.iloc[0])
    for table, run in zip(*ordered, strict=True):
        assert_allclose(table[:-1, 0], run.valve[:-1], atol=1e-8)
        assert_allclose(table[:, 1], run.level, atol=1e-8)


UNNAMED = {
    "s": lambda at: STAMPS["since 1970"](at),
    "ms": lambda at: 1000 * STAMPS["since 1970"](at),
    "days": lambda at: STAMPS["since 1970"](at) / 86400 + 25569,
    "utc": STAMPS["utc"],
}


@pytest.mark.parametrize(
    ("of_input", "of_output", "step"),
    [
        *((one, one, 60) for one in ("s", "ms", "days")),
        *(("s", "ms", 60), ("ms", "s", 60), ("s", "utc", 60), ("utc", "s", 3600)),
    ],
)
def test_a_clock_without_a_unit_is_read_alike_however_seldom_it_stamps(of_input, of_output, step):
    log = record([19, 23, 31, 47] * 5, step=step)
    files = [
        io.StringIO(one.assign(time=UNNAMED[form](one["at"])).iloc[:, [3, 1]].to_csv(index=False))
        for one, form in ((inputs(log), of_input), (outputs(log), of_output))
    ]
    data = fl.load(files, join=True, T=1, **ROLES)
    assert data.dt == pytest.approx(step)
    assert_holds(data, [log])


HOLDS = st.one_of(
    st.lists(st.integers(1, 30), min_size=12, max_size=25),
    st.builds(lambda hold, rest: [hold] * 30 + [rest], st.integers(1, 6), st.integers(1, 150)),
    st.builds(
        lambda burst, rest: ([1] * burst + [rest]) * 4, st.integers(2, 30), st.integers(9, 60)
    ),
    st.lists(st.integers(40, 90), min_size=2, max_size=3),
)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_wide_long_and_joined_tables_give_the_same_data(case):
    draw, forms = case.draw, st.sampled_from(sorted(STAMPS))
    labels = draw(st.sampled_from([[1], [2, 1], ["b", "A", "c"], [10, 2.5]]))
    step, apart = draw(st.sampled_from([10, 60, 300])), draw(st.sampled_from([0, 3, 200_000]))
    start = FALL_BACK + pd.Timedelta(seconds=draw(st.sampled_from([-25_500, -4500, 90_000])))
    runs = [
        record(draw(HOLDS), k, start + pd.Timedelta(seconds=k * apart), step, run=label)
        for k, label in enumerate(labels)
    ]
    log, other = pd.concat(runs, ignore_index=True), pd.concat(runs[::-1], ignore_index=True)
    stamps = draw(forms)
    second = draw(st.sampled_from([stamps, stamps, draw(forms)]))
    sparse = log.assign(valve=log.valve.where(log.changed))
    layouts = {
        "wide": (text(log, stamps), {}),
        "on change": (text(by_time(sparse), stamps), {"resample": "auto"}),
        "long by time": (text(by_time(long(log)), stamps), PIVOT),
        "long by name": (text(long(log), stamps), PIVOT),
        "joined": ([text(inputs(log), stamps), text(outputs(other), second)], {"join": True}),
    }
    for layout, (source, options) in layouts.items():
        if layout == "joined" and stamps != second and not {stamps, second} <= ABSOLUTE:
            with pytest.raises(fl.DataError, match="cannot be matched by time"):
                fl.load(source, T=1, **ROLES, **options)
            continue
        data = fl.load(source, T=1, **ROLES, **options)
        assert data.dt == step
        if not any("either pass" in note or "certain time" in note for note in data.notes):
            assert_holds(data, runs)
            continue
        # Only the repeated hour may be lost, and each step that is left is one of the log's.
        assert stamps == "local"
        assert sum(len(run) - 1 - 7200 / step - 2 for run in runs) <= data.N
        true = np.column_stack([log.valve, log.level, log.level.shift(-1)])
        found = np.column_stack([data.u[:, 0], data.y[:, :, 0]])
        assert (np.abs(found[:, None] - true).max(axis=2) < 1e-8).any(axis=1).all()


RUNS = [record([7, 12, 3, 20] * 5, k, run=k + 1) for k in range(3)]
LOG = pd.concat(RUNS, ignore_index=True)


def test_a_run_that_one_file_lacks_is_left_out_with_a_note():
    files = [text(inputs(LOG)), text(outputs(LOG[LOG.run != 1]).astype({"run": float}))]
    data = fl.load(files, join=True, **ROLES)
    assert_holds(data, RUNS[1:])
    assert "'level' has no sample in run(s) '1'" in data.notes[0]


@pytest.mark.parametrize(
    ("second", "said"),
    [
        (outputs(LOG).assign(run=LOG.run + 5), "No run has all"),
        (outputs(LOG).drop(columns="run"), "'level' has no run column"),
    ],
)
def test_runs_that_cannot_be_matched_are_refused(second, said):
    with pytest.raises(fl.DataError, match=said):
        fl.load([text(inputs(LOG)), text(second)], join=True, **ROLES)


def test_a_file_without_runs_serves_runs_that_follow_each_other():
    log = record([7, 12, 3, 20] * 5).assign(run=np.arange(210) // 100)
    files = [text(inputs(log).drop(columns="run")), text(outputs(log))]
    assert_holds(fl.load(files, join=True, T=1, **ROLES), [run for _, run in log.groupby("run")])


def test_a_run_column_of_another_name():
    late = RUNS[1].assign(at=RUNS[1]["at"] + pd.Timedelta(seconds=25))
    table = by_time(long(pd.concat([RUNS[0], late]))).rename(columns={"run": "rig"})
    assert_holds(fl.load(text(table), run="rig", **PIVOT, **ROLES), RUNS[:2])
    assert "values of 'rig'" in " ".join(fl.load(text(table), **PIVOT, **ROLES).notes)
    with pytest.raises(fl.InputError, match="no channel 'batch'"):
        fl.load(text(table), run="batch", **PIVOT, **ROLES)


def test_times_of_day_are_matched_over_midnight_or_refused():
    log = record([7, 12, 3, 20] * 15, start=pd.Timestamp("2024-05-01 23:30", tz="UTC"), step=300)
    data = fl.load(
        [text(inputs(log), "of day"), text(outputs(log)[9:], "of day")], join=True, **ROLES
    )
    assert_holds(data, [log[9:]])
    assert "have no date" in data.notes[0]
    files = [text(inputs(log), "of day"), text(outputs(log)[100:200], "of day")]
    with pytest.raises(fl.DataError, match="another day"):
        fl.load(files, join=True, **ROLES)


NIGHT = record([7, 12, 3, 20] * 10, start=FALL_BACK - pd.Timedelta(hours=3))


@pytest.mark.parametrize("options", [{}, {"resample": "auto"}])
def test_the_repeated_hour_is_unfolded_or_else_left_out(options):
    for rows in (slice(None), slice(None, None, -1)):
        data = fl.load(text(NIGHT[rows], "local"), **ROLES, **options)
        assert_holds(data, [NIGHT])
        assert "2024-11-03 01:00 comes twice" in data.notes[0]
    mixed = NIGHT.iloc[np.argsort(STAMPS["local"](NIGHT["at"]).to_numpy(), kind="stable")]
    data = fl.load(text(mixed, "local"), T=1, **ROLES, **options)
    assert len(NIGHT) - 123 <= data.N <= len(NIGHT) - 120


def test_a_clock_that_ignores_daylight_saving_is_not_joined_to_one_that_follows_it():
    steady = outputs(NIGHT).assign(time=NIGHT["at"].dt.tz_localize(None) - pd.Timedelta(hours=5))
    with pytest.raises(fl.DataError, match="different time zones"):
        fl.load(
            [text(NIGHT.drop(columns="level"), "local"), steady[["time", "level"]]],
            join=True,
            **ROLES,
        )


def test_a_column_in_which_only_some_times_have_a_zone_is_refused():
    stamps = STAMPS["local"](NIGHT["at"]).astype(str) + np.where(NIGHT.index < 99, "-05:00", "")
    with pytest.raises(fl.FileFormatError, match="only some of its times have a time zone"):
        fl.load(NIGHT[["valve", "level"]].assign(time=stamps), **ROLES)


@pytest.mark.parametrize("hold", [1, 4])
def test_the_measurements_tell_an_outage_from_a_pause(hold):
    log = record([hold] * 200 + [100] + [hold] * 200)
    data = fl.load(text(long(log)), **PIVOT, **ROLES)
    assert_holds(data, [log])
    assert "held through pauses of 99 rows" in data.notes[1]
    data = fl.load(
        text(long(log.assign(changed=log.changed & (log.index // 60 != 1)))), **PIVOT, **ROLES
    )
    assert np.isnan(data._logs.signals[0][60:120]).all()
    assert f"{59 + hold} in pauses of 'valve', in which the measurements show" in data.notes[1]


def test_an_input_is_not_held_over_a_damaged_cell():
    log = record([5] * 150)
    valve = inputs(log).astype({"valve": str})
    valve.loc[100, "valve"] = "4.2x"
    u = fl.load([text(valve), text(outputs(log))], join=True, **ROLES)._logs.signals[0]
    assert np.flatnonzero(np.isnan(u[:-1])).tolist() == [100, 101, 102, 103, 104]


def test_inputs_that_are_logged_together_on_change_are_held():
    log = record([6] * 30 + [150]).assign(fan=np.minimum((np.arange(330) + 3) // 6, 30) % 4)
    log.changed |= log.fan.diff() != 0
    files = [text(inputs(log)), text(outputs(log).drop(columns="fan"))]
    assert fl.load(files, join=True, u="valve,fan", y="level").N == 310


def test_each_lost_row_is_counted_with_its_cause():
    log = RUNS[0].drop(columns="run")
    valve = log.drop(columns="level").drop([*range(5), *range(50, 70)])
    level = outputs(log).assign(level=log.level.mask(log.index == 150, -99)).drop(range(100, 130))
    level = pd.concat([level[:-8], level[20:21], level[30:32].assign(at=pd.NaT)]).astype(
        level.dtypes
    )
    data = fl.load([text(valve), text(by_time(level))], join=True, missing=-99, **ROLES)
    assert data.notes[0] == "2 sample(s) of 'level' have no time, and were left out."
    assert data.notes[2:] == (
        "Rows that were lost: 30 in gaps of 'level'; 20 in gaps of 'valve'; 8 after the last "
        "sample of 'level'; 5 before the first sample of 'valve'; 1 where 'level' is blank or "
        "marked as missing.",
        "1 sample(s) of 'level' were left out, as their times repeat.",
    )


@pytest.mark.parametrize("span", [None, (31, 160), (40, None)])
def test_even_and_resampled_logs_take_span_missing_and_unwrap_alike(span):
    angle = np.where(np.arange(210) == 60, -99, (0.21 * np.arange(210)) % (2 * np.pi))
    log = pd.DataFrame({"t": np.arange(210), "u": RUNS[0].valve, "y": angle}).drop(range(85, 95))
    options = {"span": span, "missing": -99, "unwrap": "y"}
    even = fl.load(log, **options)
    assert np.nanmax(np.abs(np.diff(even._logs.signals[2][:, 0]))) < np.pi
    assert even._logs.signals[2][0, 0] == angle[span[0] if span else 0]
    for other in (
        fl.load(log, resample="auto", **options),
        fl.load(log).raw.with_options(options).windows(),
        fl.load(log, resample="auto").raw.with_options(options).windows(),
    ):
        assert_allclose(other._logs.table(), even._logs.table())
        assert other.raw.options["missing"] == -99
