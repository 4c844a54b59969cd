import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from systems import changed, covariance, pendulum, random_plant, without_state

import fastlqg as fl
from examples import tclab_tracking
from fastlqg.cli.main import main
from fastlqg.controllers.stepper import multipliers

FIRST_POLES = {"stable": 0.9, "integrating": 1.0, "unstable": 1.04}


@functools.cache
def rig(kind):
    A = [[FIRST_POLES[kind], 0.1, 0], [0, 0.8, 0.1], [0, 0, 0.6]]
    plant = fl.Plant(
        A, [[0.2, 0.1], [-0.1, 0.2], [0.1, 0.2]], [[1, 0, 0.2], [0.3, 1, 0]], 1e-4, 1e-4
    )
    return plant, fl.rollout(plant, fl.model.design(plant, 1, 1), 1, 2000, Sigma_u=1)


def run(plant, controller, references, gain=1.0, load=0.0, x=None):
    """Without noise. Returns the measurements, the inputs and the last state."""
    x, ys, us = np.zeros(plant.n) if x is None else x, [], []
    for reference in references:
        ys.append(x if controller.measures_state else plant.C @ x)
        us.append(controller.step(ys[-1], reference=reference))
        x = plant.A @ x + plant.B @ (gain * us[-1] + load)
    return np.array(ys), np.array(us), x


@pytest.mark.parametrize("kind", FIRST_POLES)
@pytest.mark.parametrize("feedback", ["state", "output", "noisy", "learned", "one output"])
def test_a_load_leaves_no_offset_though_the_gain_is_off(kind, feedback):
    plant, data = rig(kind)
    data = {"state": fl.Trajectories(data.u, data.x), "learned": without_state(data)}.get(
        feedback, data
    )
    track = [0] if feedback == "one output" else [1, 0]
    controller = fl.design(data, 1, 1, noisy_state=feedback == "noisy", track=track, report=False)
    wanted = [2.0, -1.0][: len(track)]
    for gain in (0.7, 1.3):
        controller.reset()
        y = run(plant, controller, [wanted, *[None] * 600], gain, [0.5, -0.3])[0]
        assert_allclose(y[-1, track], wanted, atol=1e-6)
        assert_allclose(controller.reference, wanted)


@pytest.mark.parametrize("kind", FIRST_POLES)
def test_limits_hold_and_nothing_winds_up(kind):
    plant, data = rig(kind)
    controller = fl.design(data, 1, 1, track=True, u_min=[-1, -2], u_max=1, u_rate=0.5)
    assert any("limited inputs" in note for note in controller.report.notes) == (kind == "unstable")
    recoveries = []
    for steps in (200, 1000):
        controller.reset()
        y, u, _ = run(plant, controller, [[0, 9]] * steps + [[0, 0]] * 200)
        assert np.all((u >= [-1, -2]) & (u <= 1)) and np.abs(np.diff(u, axis=0)).max() < 0.5 + 1e-12
        assert 1 < y[steps - 1, 1] < 5 and np.abs(y[-1]).max() < 1e-4
        recoveries.append(y[steps:])
    assert_allclose(*recoveries, atol=1e-3)


@pytest.mark.parametrize("wanted", [[30, 0], [-5, 20], [8, -8], [1, 0.5]])
def test_an_unreachable_set_point_settles_at_the_closest_point(wanted):
    plant, data = rig("stable")
    controller = fl.design(
        without_state(data), [1, 9], 1, track=True, u_min=-1, u_max=1, report=False
    )
    gain, scale = plant.C @ np.linalg.solve(np.eye(3) - plant.A, plant.B), np.array([1, 3])
    closest = gain @ lsq_linear(scale[:, None] * gain, scale * wanted, (-1, 1), "bvls").x
    assert_allclose(run(plant, controller, [wanted] * 300)[0][-1], closest, atol=0.1)


def test_a_spare_input_takes_over_from_one_at_its_limit():
    plant, data = rig("stable")
    controller = fl.design(data, 1, 1, track=0, u_max=[0.1, None], report=False)
    y, u, _ = run(plant, controller, [5] * 300)
    assert (y[-1, 0], u[-1, 0]) == pytest.approx((5, 0.1), abs=2e-3)


def test_an_integrator_that_cannot_be_held_gets_all_the_input_there_is():
    plant = fl.Plant([[1.0]], [[0.1]], [[1.0]], 1e-4, 1e-4)
    for seed in range(4):  # its fitted pole falls on either side of 1
        controller = fl.design(
            fl.simulate(plant, 200, 20, seed=seed), 1, 1, track=True, u_min=0, u_max=1, report=False
        )
        assert run(plant, controller, [0] * 200, load=0.3)[1][20:].max() == 0
        controller.reset()
        assert run(plant, controller, [3] * 200)[0][-1] == pytest.approx(3, abs=0.05)


@given(m=st.integers(1, 6), seed=st.integers(0, 1000))
def test_multipliers_give_the_shortest_move_into_the_box(m, seed):
    rng = np.random.default_rng(seed)
    leverage, centre = covariance(m, rng) - 0.29 * np.eye(m), 2 * rng.normal(size=m)
    root = np.linalg.inv(np.linalg.cholesky(leverage))
    expected = lsq_linear(root, np.zeros(m), (centre - 1, centre + 1), "bvls", tol=1e-14).x
    assert_allclose(-leverage @ multipliers(leverage, centre - 1, centre + 1), expected, atol=1e-8)


@pytest.mark.parametrize("track", [True, [1]])
@pytest.mark.parametrize("learned", [False, True])
def test_taking_over_causes_no_bump(track, learned):
    plant, data = rig("stable")
    data = without_state(data) if learned else data
    controller = fl.design(data, 1, 1, track=track, u_min=-9, u_max=9, u_rate=1, report=False)
    held, load = np.array([4.0, -2.0]), np.array([0.5, 1.0])
    x = np.linalg.solve(np.eye(3) - plant.A, plant.B @ (1.2 * held + load))
    controller.reset(y=plant.C @ x, u=held)
    assert_allclose(run(plant, controller, [None] * 30, 1.2, load, x)[1], [held] * 30, atol=1e-8)


@pytest.mark.parametrize("given", [{"x": [0.5, 0]}, {"y": 0.5}, {"y": 0.5, "u": 0}])
def test_a_far_start_costs_what_it_would_with_the_state_known(given):
    plant = pendulum([1e-6, 4e-4], 0.005**2)
    controller = fl.design(fl.simulate(plant, 2000, 20), [100, 1], 1, report=False)

    def cost(law):
        x, total = np.array([0.5, 0]), 0
        for _ in range(200):
            u = law(x)
            x, total = plant.A @ x + plant.B @ u, total + x**2 @ [100, 1] + u @ u
        return total

    least = cost(lambda x: -controller.K @ x)
    assert cost(lambda x: controller.step(x[0])) > 1.5 * least
    controller.reset(**given)
    assert_allclose(controller.state_estimate, [0.5, 0], atol=0.03)
    assert cost(lambda x: controller.step(x[0])) < 1.01 * least


def test_the_report_is_of_the_loop_that_runs():
    plant, data = rig("unstable")
    data = fl.Trajectories(data.u, data.x, data.y, dt=0.5)
    controller, fast = (fl.design(data, 1, 1, track=True, track_speed=k) for k in (0.2, 1))
    report = controller.report
    assert report.ok and len(report.poles) == 8 and "unit set-point step" in str(report)
    assert abs(report.poles[0]) > abs(fast.report.poles[0])
    Ac, Bc, Cc, Dc = controller.state_space()
    loop = np.block([[plant.A + plant.B @ Dc @ plant.C, plant.B @ Cc], [Bc @ plant.C, Ac]])
    assert np.abs(np.linalg.eigvals(loop)).max() == pytest.approx(abs(report.poles[0]), abs=2e-3)
    for k, step in enumerate(report.set_points):
        controller.reset()
        y, u, _ = run(plant, controller, [controller.operating_point.y + np.eye(2)[k]] * 200)
        y = y[:, k]
        assert step.name == controller.tracked[k]
        assert step.rise_time == pytest.approx(
            0.5 * (np.argmax(y > 0.9) - np.argmax(y > 0.1)), abs=0.6
        )
        assert step.overshoot == pytest.approx(y.max() - 1, abs=0.02)
        assert step.settling_time == pytest.approx(
            0.5 * np.flatnonzero(abs(y - 1) > 0.05)[-1] + 0.25, abs=0.5
        )
        assert_allclose(abs(step.peak_input), abs(u).max(axis=0), atol=0.03)


@pytest.mark.parametrize("learned", [False, True])
def test_what_cannot_be_tracked_is_refused_by_name(learned):
    rate = fl.Plant([[0.95, 0.1], [-0.2, 0.85]], [[0], [0.1]], [[-0.5, 1]], 1e-4, 1e-4)
    twins = changed(rig("stable")[0], B=np.outer([1, 0.5, 0.2], [0.2, 0.1]))
    for plant, message in (
        (rate, r"track 'y\[0\]': the plant has a zero at 1"),
        (twins, "at separate levels"),
        (random_plant(3, 1, 2), r"more tracked outputs than inputs.*'y\[1\]'"),
    ):
        data = fl.simulate(plant, 1, 1000)
        with pytest.raises(fl.FastLQGError, match=message):
            fl.design(without_state(data) if learned else data, 1, 1, track=True, report=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"track": "x[0]"}, "channels that the controller measures"),
        ({"track": "y[0],0"}, "once"),
        ({"track": 2}, "must name"),
        ({"track": []}, "names no channel"),
        ({"track_speed": 2}, "only with track"),
        ({"track": True, "track_speed": 0}, "positive"),
        ({"u_min": 1, "u_max": [2, 1]}, r"below u_max.*'u\[1\]'"),
        ({"u_rate": 0}, "positive"),
        ({"u_max": [1, 2, 3]}, "one number, or 2"),
        ({"u_max": np.nan}, "one number"),
        ({"robust": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fl.InputError, match=message):
        fl.design(rig("stable")[1], 1, 1, **options)


def test_a_regulator_says_what_it_cannot_do():
    data = rig("stable")[1]
    with pytest.warns(fl.DesignWarning, match=r"needs 'u\[1\]' at .* outside its limits"):
        controller = fl.design(data, 1, 1, u_min=[None, 1])
    with pytest.raises(fl.InputError, match="track="):
        controller.step([0, 0], reference=[1, 1])
    with pytest.raises(fl.InputError, match="learned"):
        fl.design(without_state(data), 1, 1, order=3, report=False).reset(x=[0, 0, 0])


def test_every_option_has_a_flag_and_is_stored(tmp_path):
    data = rig("stable")[1]
    np.savez(tmp_path / "log.npz", u=data.u, x=data.x, y=data.y)
    flags = "--robust --margin 20 --track y[1] --track-speed 2 --u-min=-1,-inf --u-max 2 --u-rate 3"
    flags += " --u-rest 0,1 --gate"
    files = ["--out", str(tmp_path / "c.json"), "--plot", str(tmp_path / "c.png")]
    assert main(["design", str(tmp_path / "log.npz"), *flags.split(), *files]) == 0
    record = fl.load_controller(tmp_path / "c.json")._record
    stored = [20, True, "y[1]", 2, [-1, None], [2], [3], [0, 1], True]
    assert list(record.options.values())[-9:] == stored and record.gate and record.rest
    assert_allclose(record.limits, [[-1, -np.inf], [2, 2], [3, 3]])
    assert record.tracking.channels.tolist() == [1]


def test_the_temperature_lab_is_held_as_well_as_by_tuned_pi_loops():
    controller, scores = tclab_tracking.compare()
    best = min((s for name, s in scores.items() if "PI" in name), key=lambda s: s.summed_error)
    assert controller.report.ok
    for ours in (scores["fastlqg"], scores["fastlqg, after reset"]):
        assert ours.offset < 0.1 and ours.overshoot < 2 and ours.movement < best.movement / 2
        assert ours.summed_error < 1.1 * best.summed_error
