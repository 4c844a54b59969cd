import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from systems import PRINT_PEAK_MB, gram, run_python

import fastlqg as fl


@given(st.lists(st.integers(1, 300), min_size=1, max_size=4), st.integers(1, 6), st.integers(0, 3))
def test_windows_are_those_that_touch_no_blank(lengths, T, blanks):
    rng, logs, windows = np.random.default_rng(T), [], []
    for length in [40, *lengths]:
        table = rng.normal(size=(length, 6))
        table[rng.integers(length, size=blanks), rng.integers(6, size=blanks)] = np.nan
        u, x, y = table[:, :2], table[:, 2:5], table[:, 5]
        logs.append((u[: max(1, length - length % 2)], x, y))
        for t in range(length - T):
            window = np.concatenate(
                [u[t : t + T].ravel(), x[t : t + T + 1].ravel(), y[t : t + T + 1]]
            )
            windows += [window] * int(np.isfinite(window).all())
    data, windows = fl.Trajectories.from_logs(logs, T=T), np.array(windows)
    assert_array_equal(np.vstack(naive.stacked(data.u, data.x, data.y)).T, windows)
    assert_allclose(gram(fl.summarize(data)), windows.T @ windows, atol=1e-9)


def test_blanks_are_counted():
    u, x = np.random.default_rng(0).normal(size=(2, 100))
    u[20], x[60] = np.nan, np.nan
    data = fl.Trajectories.from_logs([(u, x)], T=5)
    assert data.notes == ("2 blank value(s) cost 11 of 95 windows.",)
    assert data.effective_N == pytest.approx(96 / 5)


def test_decimation_gives_the_gain_of_the_slower_plant():
    def sampled(dt):
        matrices = (
            np.array([[-0.2, 0.3], [0, -0.4]]),
            np.array([[0.0], [1]]),
            np.eye(2),
            np.zeros((2, 1)),
        )
        return signal.cont2discrete(matrices, dt)

    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=1500), 37)  # switches that ignore the blocks' edges
    x = signal.dlsim(sampled(0.02), u)[2] + rng.normal(0, 0.02, (len(u), 2))
    data = fl.Trajectories.from_logs([(u, x)], decimate=25, dt=0.02)
    assert data.dt == 0.5
    K = fl.design(data, 1, 1, noisy_state=True, report=False).K
    assert_allclose(K, naive.dlqr(*sampled(0.5)[:2], np.eye(2), np.eye(1)), atol=0.01)


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        ([], "empty"),
        ((np.ones((9, 1)), np.ones((9, 2))), r"For one record pass \[\(u, x, y\)\]"),
        ([(np.ones((1, 9)), np.ones((2, 9)), np.ones((1, 9)))], r"\(samples, channels\)"),
        ([(np.ones(9), np.ones(9)), (np.ones(9), np.ones((9, 2)))], "channel counts"),
        ([(np.ones(4), np.ones(4))], "longest unbroken run has 4"),
        ([(np.ones(9), np.full(9, np.inf))], "is inf"),
    ],
)
def test_bad_logs_are_refused(logs, message):
    with pytest.raises(fl.FastLQGError, match=message):
        fl.Trajectories.from_logs(logs, T=5)


@pytest.mark.skipif("sys.platform != 'linux'")
def test_a_long_log_designs_in_little_memory(mimo, tmp_path):
    run = fl.simulate(mimo, 1, 400_000)
    table = np.hstack([np.arange(400_000)[:, None], run.u[0], run.x[0, :-1], run.y[0, :-1]])
    np.savetxt(tmp_path / "log.csv", table, "%.9g", ",", header="t,u1,u2,x1,x2,x3,y1,y2")
    code = f"""
import fastlqg as fl
print(*fl.design(fl.load({str(tmp_path / "log.csv")!r}), 1, 1, noisy_state=True).K.ravel())
"""
    *K, peak = map(float, run_python(code + PRINT_PEAK_MB).stdout.split())
    assert_allclose(K, fl.model.lqr_gain(mimo, 1, 1).ravel(), atol=0.01)
    assert peak < 500


def test_decimation_bridges_a_brief_gap_in_a_measurement_but_no_long_one():
    u, y = np.arange(400.0) % 7, 0.5 * np.arange(400.0)
    whole = fl.Trajectories.from_logs([(u, None, y)], decimate=8, T=1)
    y = y.copy()
    y[[17, 95, 96]] = np.nan
    np.testing.assert_allclose(fl.Trajectories.from_logs([(u, None, y)], 1, decimate=8).y, whole.y)
    y[200:203] = np.nan
    assert fl.Trajectories.from_logs([(u, None, y)], decimate=8, T=1).N == whole.N - 2
