"""Data that is costly to read is read once, and gives the same design."""

import re

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import random_plant

import fastlqg as fl
from fastlqg.data import trajectories
from fastlqg.fitting.views import SourceView

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")


def counted(data, reads):
    def read(block):
        reads.append(len(block))
        return block

    u, x, y = (
        None if s is None else da.from_array(s, (100, -1, -1)) for s in (data.u, data.x, data.y)
    )
    return fl.Trajectories(u.map_blocks(read, meta=np.empty((0, 0, 0))), x, y)


@pytest.mark.parametrize(
    "options", [{}, {"method": "paper"}, {"window": 3}, {"noisy_state": True}, {"report": False}]
)
def test_a_dask_array_is_computed_once(mimo, monkeypatch, options):
    data, reads = fl.simulate(mimo, 700, 12), []
    monkeypatch.setattr(trajectories, "_BATCH_DOUBLES", 200 * data._width())
    ours, theirs = (fl.design(d, 1, 1, **options) for d in (counted(data, reads), data))
    assert sum(reads) == data.N
    assert_allclose(ours.K, theirs.K, atol=1e-10)
    if ours.report:
        assert_allclose(ours.report.K_stderr, theirs.report.K_stderr, rtol=1e-6)
        assert_allclose(ours.report.fit.error, theirs.report.fit.error)


def test_a_state_is_learned_from_a_dask_array_in_one_pass(mimo):
    run, reads = fl.simulate(mimo, 700, 12), []
    data = fl.Trajectories(run.u, None, run.y)
    ours, theirs = (fl.design(d, 1, 1, report=False) for d in (counted(data, reads), data))
    assert sum(reads) == data.N
    assert_allclose(ours.state_space()[3], theirs.state_space()[3], atol=1e-7)


@pytest.mark.parametrize("case", ["plain", "wild", "noisy", "tracking", "long runs", "no state"])
def test_a_large_chunk_of_all_signals_is_computed_at_most_three_times(mimo, monkeypatch, case):
    run = fl.simulate(mimo, *((8, 400) if case == "long runs" else (400, 12)))
    table, reads = np.dstack([np.pad(run.u, ((0, 0), (0, 1), (0, 0))), run.x, run.y]), []
    table[3, 5, 2] += 500 * (case == "wild")
    table[..., 2:5] += np.random.default_rng(0).normal(size=run.x.shape) * (case == "noisy")

    def read(block, block_id):
        reads.append(block_id[0])
        return block

    whole = da.from_array(table, (run.N // 2, -1, -1)).map_blocks(read, meta=np.empty((0, 0, 0)))
    x = None if case in ("long runs", "no state") else whole[..., 2:5]
    monkeypatch.setattr(trajectories, "_BATCH_DOUBLES", table.size // 20)
    options = {"track": True, "robust": True} if case == "tracking" else {}
    fl.design(fl.Trajectories(whole[:, :-1, :2], x, whole[..., 5:]), 1, 1, **options)
    assert 1 <= np.bincount(reads).max() <= 3


def test_the_last_steps_of_windows_keep_their_moments():
    data = fl.simulate(random_plant(3, 2, 2), 200, 4)
    last = SourceView(data).pooled(4).last(2)
    rows = np.hstack([signal[:, 2:].reshape(200, -1) for signal in (data.u, data.x, data.y)])
    assert_allclose(last.mean, rows.mean(axis=0), atol=1e-12)
    assert_allclose(last.factor.T @ last.factor, 199 * np.cov(rows.T), atol=1e-9)


@pytest.mark.parametrize("limits", [(-np.inf, 0.6), (-np.inf, -0.3), (-0.3, np.inf), (-1.2, 0.8)])
def test_clipping_is_found_among_many_channels(limits):
    plant, rng = random_plant(8, 2, 3), np.random.default_rng(0)
    u, x = rng.standard_normal((3000, 2)), np.zeros((3001, 8))
    for t, applied in enumerate(np.column_stack([u[:, 0], np.clip(u[:, 1], *limits)])):
        x[t + 1] = plant.A @ x[t] + plant.B @ applied + 0.1 * rng.standard_normal(8)
    report = fl.design(fl.Trajectories.from_logs([(u, x[:-1], None)]), 1, 1).report
    said = " ".join([*report.warnings, *report.notes])
    levels = re.search(r"clips 'u\[1\]' at about (.+?),", said)[1].split(" and ")
    assert_allclose(np.array(levels, float), np.compress(np.isfinite(limits), limits), atol=0.1)


@pytest.mark.parametrize(
    ("slope", "said"), [(0.97, "not quite linear: its gain varies by 3%"), (0.5, "not linear")]
)
def test_a_curved_gain_is_told_in_figures_that_differ(slope, said):
    rng, x = np.random.default_rng(0), np.zeros(3001)
    u = rng.normal(size=3000)
    for t in range(3000):
        x[t + 1] = 0.8 * x[t] + max(u[t], slope * u[t]) + 0.01 * rng.normal()
    (note,) = fl.identify(fl.Trajectories.from_logs([(u + 1500, x)])).notes
    assert said in note and "e+03" not in note


def test_a_command_that_is_limited_as_advised_shows_no_slew_limit():
    rng, x, moved = np.random.default_rng(0), np.zeros(2001), np.zeros(2001)
    u = np.repeat(rng.normal(size=200), 10)
    for t in range(2000):
        moved[t + 1] = moved[t] + np.clip(u[t] - moved[t], -0.3, 0.3)
        x[t + 1] = 0.9 * x[t] + moved[t + 1] + 0.02 * rng.normal()
    said = " ".join(fl.identify(fl.Trajectories.from_logs([(u, x)])).notes)
    assert "at most about 0.3 a step" in said and "Limit the logged command" in said
    assert not fl.identify(fl.Trajectories.from_logs([(moved[1:], x)])).notes
