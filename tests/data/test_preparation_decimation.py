import numpy as np
import pytest
from scipy import signal

import fastlqg as fl


def response(denominator, noise=0.02, hold=50, samples=30_000):
    rng = np.random.default_rng(0)
    b, a, _ = signal.cont2discrete(([1], denominator), 1)
    u = np.repeat(rng.normal(size=samples // hold), hold)
    return u, None, signal.lfilter(b[0], a, u) + noise * rng.normal(size=samples)


@pytest.mark.parametrize("hold", [1, 50, 1000])
@pytest.mark.parametrize(
    ("denominator", "least", "most"),
    [([3, 1], 1, 1), ([4, 0.2, 1], 1, 1), ([100, 1], 5, 20), ([1e4, 20, 1], 5, 30)],
)
def test_the_factor_follows_the_plant_and_not_the_input(denominator, least, most, hold):
    data = fl.Trajectories.from_logs([response(denominator, hold=hold)], decimate="auto", dt=0.1)
    assert least <= data.decimation <= most
    assert data.dt == pytest.approx(0.1 * data.decimation)
    assert "decimated" in data.notes[0]


def with_mode(period, peak, denominator=(1000, 1), hum=0.0):
    """A slow plant, whose sensor also reads the speed of a mode with a damping ratio of 1%."""
    u, _, y = response(list(denominator), hold=437, samples=70 * 437)
    w = 2 * np.pi / period
    b, a, _ = signal.cont2discrete(([0.02 * w * peak or 1e-9, 0], [1, 0.02 * w, w * w]), 1)
    return u, None, y + signal.lfilter(b[0], a, u) + hum * np.sin(w * np.arange(len(u)))


def automatic(*logs):
    return fl.Trajectories.from_logs(list(logs), decimate="auto")


@pytest.mark.parametrize("denominator", [(1000, 1), (1e6, 1000, 0)])
@pytest.mark.parametrize("period", [31, 83])
def test_a_resonance_is_kept(period, denominator):
    data = automatic(with_mode(period, 1, denominator))
    assert period / 7 < data.decimation <= period / 4.5
    assert "to keep a resonance" in data.notes[0]


def test_spikes_do_not_change_the_factor():
    u, _, y = with_mode(83, 1)
    spiky = y + 300 * (np.random.default_rng(0).random(len(y)) < 1e-3)
    assert automatic((u, None, spiky)).decimation == automatic((u, None, y)).decimation > 10


def test_hum_is_no_resonance():
    data = automatic(with_mode(47, 0, hum=0.2))
    assert data.decimation > 20 and "resonance" not in data.notes[0]


def test_a_resonance_too_quick_to_keep_hides_no_slower_one():
    u, _, quick = with_mode(7, 1)
    assert automatic((u, None, quick)).decimation > 20
    assert 14 <= automatic((u, None, quick + with_mode(83, 2)[2])).decimation <= 18


def test_enough_samples_are_left_to_fit():
    long, short = (automatic(response([400, 1], samples=rows)) for rows in (100_000, 14_000))
    assert long.decimation > 25 and short.decimation == 20


def test_a_log_under_feedback_is_left_alone():
    plant = fl.Plant(0.99, 0.01, 1, 1e-4, 1e-2)
    run = fl.rollout(plant, (*np.zeros((3, 1, 1)), np.array([[-5.0]])), 1, 20_000, Sigma_u=0.1)
    data = fl.Trajectories.from_logs([(run.u[0], None, run.y[0])], decimate="auto")
    assert data.decimation == 1 and "under feedback" in data.notes[0]


def test_the_design_is_for_the_loop_that_runs_on_block_means(tmp_path):
    factor, pole, rng = 10, 0.98, np.random.default_rng(0)

    def run(choose, blocks):
        x, u, inputs, outputs = 0.0, 0.0, [], []
        for t in range(blocks * factor):
            outputs.append(x + 0.02 * rng.normal())
            u = choose(np.mean(outputs[-factor:])) if t % factor == factor - 1 else u
            inputs.append(u)
            x = pole * x + (1 - pole) * u + 0.02 * rng.normal()
        return np.array(inputs), np.array(outputs)

    u, y = run(lambda _: rng.normal(), 6000)
    controller = fl.design(fl.Trajectories.from_logs([(u, None, y)], decimate=factor), 1, 0.01)
    u, y = run(lambda mean: controller.step(mean)[0], 6000)
    cost = y.reshape(-1, factor).mean(axis=1).var() + 0.01 * u.var()
    assert controller.report.predicted_cost == pytest.approx(cost, rel=0.1)
    controller.export_c(tmp_path / "c.h")
    assert "mean of the last 10 samples" in (tmp_path / "c.h").read_text()
    assert "mean of every 10 samples" in str(controller.report)
