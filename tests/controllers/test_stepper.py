"""The controller as it runs: its cold start, its gate, and where its spare inputs rest."""

import copy
import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import fastlqg as fl
from benchmarks import cold_starts

ROOM, SPIKE = 20.0, -127.0
# A cabinet with a heater and a cooler. Its state is their two powers, and its temperature.
A = np.array([[0.85, 0, 0], [0, 0.92, 0], [0.02, -0.02, 0.98]])
B = np.array([[0.06, 0], [0, 0.016], [0, 0]])
LIMITS = {"u_min": 0, "u_max": 100}


@functools.cache
def cabinet_log(spikes):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform([50, 10], [100, 60], (60, 2)), 25, axis=0)
    x, y = np.linalg.solve(np.eye(3) - A, B @ [75, 35]), []
    for row in u:
        y.append(SPIKE if rng.random() < spikes else ROOM + x[2] + 0.02 * rng.normal())
        x = A @ x + B @ row
    return {"heat": u[:, 0], "cool": u[:, 1], "T": np.array(y)}


@functools.cache
def _cabinet(spikes, missing, options):
    data = fl.load(cabinet_log(spikes), u="heat,cool", y="T", dt=1, missing=missing)
    return fl.design(data, 1, 1, track=True, settle=80, order=3, **LIMITS, **dict(options))


def cabinet(spikes=0.0, missing=None, **options):
    controller = _cabinet(spikes, missing, tuple(options.items()))
    controller.reset()
    return controller


def holding(controller):
    """The controller, after it has taken over the cold cabinet."""
    controller.reset(y=ROOM, u=[0, 0])
    return controller


def run(controller, target, steps=600, held=(0, 0), read=lambda t, y: y):
    """The true temperatures and the inputs, from rest under the inputs `held`."""
    x, rows = np.linalg.solve(np.eye(3) - A, B @ held), []
    for t in range(steps):
        u = controller.step(read(t, ROOM + x[2]), reference=target)
        rows.append([ROOM + x[2], *u])
        x = A @ x + B @ u
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


@pytest.mark.parametrize("target", [ROOM, 25, 35])
def test_a_cold_start_does_not_take_the_cold_rig_for_a_load(target):
    controller = cabinet(u_rest=(0, 0))
    assert controller.operating_point.y > 40
    assert run(controller, target)[0].max() < target + 0.2
    controller.reset(y=controller.operating_point.y)
    assert run(controller, ROOM)[0].max() > ROOM + 1


@pytest.mark.parametrize("given", [None, "reset", "step"])
def test_the_first_step_is_that_after_a_reset_to_its_measurement(designs, given):
    cold, point = designs["all"], designs["all"].operating_point
    told, y, u = copy.deepcopy(cold), point.y + np.array([1, -2, 0.5]), np.array([4.5, 5.5])
    cold.reset(u=u if given == "reset" else None)
    told.reset(y=y, u=u if given else None)
    expected = [told.step(y + 0.1 * t, reference=[1, 2]) for t in range(5)]
    applied = [u if given == "step" else None, *[None] * 4]
    found = [cold.step(y + 0.1 * t, applied[t], reference=[1, 2]) for t in range(5)]
    assert_allclose(found, expected, atol=1e-7)


def test_a_ramp_begins_where_the_plant_is():
    plant = fl.Plant([[1.0, 0.1], [0, 1.03]], [0, 0.1], [1, 0], 1e-6, 1e-6)
    log = fl.rollout(plant, fl.model.design(plant, 1, 1), 1, 1500, Sigma_u=1)
    data = fl.Trajectories(log.u, log.x + np.array([100, 0]), log.y + 100)
    controller = fl.design(data, 1, 1, track=True, u_min=-3, u_max=3, report=False)
    assert controller._record.governor
    found = controller.simulate(300, reference=60, start=60, noise=False)
    assert np.abs(found.y - 60).max() < 0.05


def test_a_sensor_that_is_read_late_starts_from_its_first_reading():
    y = run(cabinet(u_rest=(0, 0)), 25, read=lambda t, y: None if t < 3 else y)[0]
    assert y.max() < 25.3


@pytest.mark.parametrize("missing", [None, SPIKE])
@pytest.mark.parametrize("rows", [(1,), (40, 41, 42), (200, 203, 204, 400)])
def test_spikes_like_the_logs_are_missing_readings(missing, rows):
    spiked, blank = (
        run(holding(cabinet(0.01, missing)), 30, read=lambda t, y, z=z: z if t in rows else y)[1]
        for z in (SPIKE, np.nan)
    )
    assert_array_equal(spiked, blank)
    assert "The controller skips" in str(cabinet(0.01, missing).report)


def test_a_mark_is_skipped_for_however_long_and_in_single_precision():
    mark = float(np.float32(-999.9))
    data = fl.load(cabinet_log(0), u="heat,cool", y="T", missing=-999.9)
    controller = fl.design(data, 1, 1, track=True, order=3, report=False)
    marked, blank = (
        run(holding(controller), 30, read=lambda t, y, z=z: z if 100 <= t < 300 else y)[1]
        for z in (mark, np.nan)
    )
    assert_array_equal(marked, blank)
    with pytest.raises(fl.InputError, match="marks a missing reading"):
        controller.reset(y=-999.9, u=[0, 0])


def test_a_mark_of_zero_does_not_keep_an_input_from_being_off():
    data = fl.load(cabinet_log(0), u="heat,cool", y="T", missing=0)
    controller = holding(fl.design(data, 1, 1, track=True, order=3, report=False))
    assert_allclose([controller.step(ROOM, [0, 0]) for _ in range(5)], 0, atol=1e-6)


@pytest.mark.parametrize("rows", [(0,), (0, 1, 2), (1, 2), range(200, 209)])
def test_the_value_of_the_logs_spikes_is_missing_even_at_first_and_for_three_bursts(rows):
    spiked, blank = (
        run(cabinet(0.01, u_rest=(0, 0)), 25, read=lambda t, y, z=z: z if t in rows else y)
        for z in (SPIKE, np.nan)
    )
    assert_array_equal(spiked[1], blank[1])
    assert spiked[0].max() < 25.3
    assert "If they read -127" in " ".join(cabinet(0.01, u_rest=(0, 0)).report.notes)


def test_a_sensor_that_stays_at_the_value_of_the_logs_spikes_is_believed_in_the_end():
    u = run(holding(cabinet(0.01)), 25, read=lambda t, y: y if t < 300 else SPIKE)[1]
    assert u[308, 0] < 50 and u[309, 0] == 100


@pytest.mark.parametrize("spike", [-300, 999])
@pytest.mark.parametrize("rows", [(0,), (0, 1), (0, 1, 2), (1, 2), (1, 2, 3), (0, 3), (2, 3, 4)])
def test_unknown_spikes_among_the_first_readings_are_outvoted(rows, spike):
    """Such spikes must never be taken for the plant, and the true readings then for a huge load."""
    controller = cabinet(gate=True, u_rest=(0, 0))
    y = run(controller, 30, read=lambda t, y: spike if t in rows else y)[0]
    assert y.max() < 30.5 and y.min() > ROOM - 2
    assert y[-1] == pytest.approx(30, abs=0.01)


def test_a_new_start_allows_for_the_inputs_that_answered_the_wrong_one():
    """The plant is a lag behind a dead time, so those inputs show only after the new start."""
    u = np.repeat(np.random.default_rng(0).uniform(40, 80, 150), 12)
    y = 20 + lfilter([0, 0, 0, 0, 0.05], [1, -0.95], u)
    log = {"u": u, "y": y + 0.01 * np.random.default_rng(1).normal(size=len(u))}
    c = fl.design(fl.load(log), 1, 1, track=True, settle=25, gate=True, report=False, **LIMITS)
    inputs, y = [0.0] * 3, [20.0]
    for t in range(150):
        inputs.append(c.step(y[-1] if t else -200, reference=40)[0])
        y.append(20 + 0.95 * (y[-1] - 20) + 0.05 * inputs[t])
    assert inputs[3:5] == [100, 100]
    assert max(y) < 40.3


def test_a_controller_that_has_read_nothing_gives_the_steady_input_of_its_set_point():
    y, u = run(cabinet(u_rest=(0, 0)), 30, read=lambda t, y: None)
    assert_allclose(u[-1], [25, 0], atol=0.3)
    assert y.min() == ROOM and y.max() < 30.2


@pytest.mark.parametrize("size", [0.5, 8])
def test_a_real_step_gets_through_after_three_readings(size):
    def stepped(t, y):
        return y + size * (t >= 300)

    gated, late = (
        run(holding(cabinet(gate=gate)), 40, 900, read=read)
        for gate, read in (
            (True, stepped),
            (False, lambda t, y: np.nan if 300 <= t < 303 else stepped(t, y)),
        )
    )
    assert_allclose(gated[1], late[1], atol=1e-9)
    assert gated[0][-1] == pytest.approx(40 - size, abs=0.01)


def test_a_spike_after_three_skipped_readings_is_not_taken_for_their_step():
    spiked, blank = (
        run(
            holding(cabinet(gate=True)), 40, read=lambda t, y, z=z: z if t == 303 else y + (t > 299)
        )
        for z in (SPIKE, np.nan)
    )
    assert_array_equal(spiked[1][:304], blank[1][:304])
    assert spiked[0][-1] == pytest.approx(39, abs=0.01)


def test_the_gate_is_on_only_for_a_log_that_needs_it_unless_it_is_told():
    assert not cabinet()._record.gate and cabinet(0.01)._record.gate
    assert not (without := cabinet(0.01, gate=False))._record.gate
    assert "Pass NaN" in str(without.report)
    with pytest.raises(fl.InputError, match="gate must be True or False"):
        cabinet(gate=3)


def test_outliers_of_a_measured_disturbance_are_skipped_and_its_steps_are_not():
    plant = fl.Plant(0.9, [[0.5, 0.5]], 1, 1e-4, 1e-4)
    log = fl.simulate(plant, 1, 2000)
    inputs = log.u.copy()
    inputs[0, 100::400, 1] = 500
    spiked, clean = (
        fl.design(fl.Trajectories(u, log.x), 1, 1, disturbances=[1], gate=True, report=False)
        for u in (inputs, log.u)
    )
    for controller, moved in ((spiked, [0, 0, 0, 0, 1]), (clean, [0, 1, 1, 1, 1])):
        x, d0 = controller.operating_point.x, controller._record.loads.point
        u = [controller.step(None if k else x, d=d0 + 500 * bool(k))[0] for k in range(5)]
        assert (np.abs(u) > 10).tolist() == moved


@pytest.mark.parametrize("is_taken_over", [False, True])
@pytest.mark.parametrize(("target", "expected"), [(ROOM, [0, 0]), (40, [50, 0]), (10, [0, 50])])
def test_a_heater_and_a_cooler_do_not_stay_on_together(is_taken_over, target, expected):
    controller, held = cabinet(u_rest=(0, 0)), [60, 80] if is_taken_over else [0, 0]
    if is_taken_over:
        controller.reset(y=ROOM + 8, u=held)
        assert_allclose(controller.step(ROOM + 8), held, atol=1e-6)
    y, u = run(controller, target, 1500, held)
    assert_allclose(u[-1], expected, atol=0.3)
    assert y[-1] == pytest.approx(target, abs=0.01)


def test_the_output_hardly_feels_spare_inputs_return():
    (controller := cabinet(u_rest=(0, 0))).reset(y=ROOM + 8, u=[60, 80])
    y, u = run(controller, ROOM + 8, 900, [60, 80])
    assert np.abs(y - ROOM - 8).max() < 0.5 and u[-1, 1] < 0.3


def test_an_input_without_a_rest_takes_the_whole_load():
    assert_allclose(run(cabinet(u_rest=(None, 20)), 40, 1500)[1][-1], [60, 20], atol=0.05)


def test_spare_inputs_return_whatever_else_the_cost_weighs(named_data):
    rest = np.array([4.0, 6.0])
    controller = fl.design(named_data, 100, 1, track=[0], u_rest=rest, report=False)
    fitted = controller.fitted
    y = controller.operating_point.y + fitted.steady_gain @ (rest - controller.operating_point.u)
    assert_allclose(controller.simulate(400, y[0], noise=False).u[-1], rest, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"u_rest": (0, 0)}])
def test_the_report_says_where_spare_inputs_will_rest(options):
    controller = cabinet(**options)
    note = next(one for one in controller.report.notes if "will rest" in one)
    said = [float(note.split(f"{name} = ")[1].split()[0].strip(",.")) for name in ("heat", "cool")]
    assert_allclose(run(controller, controller.operating_point.y, 1500)[1][-1], said, atol=0.3)
    assert ("u_rest=" in note) == (not options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u_rest": 0}, "only with track"),
        ({"u_rest": [0, 0, 0], "track": True}, "u_rest must be one number, or 2"),
        ({"u_rest": [None, None], "track": True}, "at least one"),
        ({"u_rest": [0, -1], "track": True, **LIMITS}, "-1 for 'cool', outside its limits"),
    ],
)
def test_a_bad_rest_is_refused(options, message):
    with pytest.raises(fl.InputError, match=message):
        fl.design(fl.load(cabinet_log(0), u="heat,cool", y="T"), 1, 1, **options)


@pytest.mark.parametrize("name", ["c.npz", "c.json", "c.mat", "pickle"])
def test_the_start_the_gate_and_the_rest_are_stored(tmp_path, name):
    controller = cabinet(0.01, SPIKE, u_rest=(0, 0))
    controller.save(tmp_path / name)
    loaded = fl.load_controller(tmp_path / name)
    if name == "pickle":
        loaded = pickle.loads(pickle.dumps(controller))

    def read(t, y):
        return {5: SPIKE, 9: 70.0}.get(t, y)

    assert_allclose(*(run(one, 30, 50, read=read)[1] for one in (loaded, controller)), atol=1e-9)
    assert str(loaded.report) == str(controller.report)


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("fan", "pressure vessel") else pytest.param(name, marks=pytest.mark.slow)
        for name in cold_starts.RIGS
    ],
)
def test_the_true_loop_keeps_the_reports_overshoot_from_cold_and_with_spikes(name):
    found = list(cold_starts.trials(cold_starts.RIGS[name], range(1, 2)))
    trusted = [(c, true) for c, true in found if c and c.report.ok]
    assert trusted
    for controller, true in trusted:
        assert true <= controller.report.set_points[0].overshoot + cold_starts.ALLOWED
