"""Data that is costly to read is read once, and gives the same design."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastlqg as fl
from fastlqg.data import trajectories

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
