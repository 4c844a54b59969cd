import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import changed, correlated, random_plant, without_state

import fastlqg as fl

LAG = fl.Plant([[0.97, 0.03], [0, 0.9]], [[0, 0], [0.1, 0.05]], [1, 0], 1e-8, 1e-4, dt=0.1)


@functools.cache
def lag_log(decimate=1):
    rng = np.random.default_rng(0)
    u = np.column_stack([np.repeat(rng.normal(size=4800 // k), k) for k in (24, 40)])
    x, y = np.zeros(2), []
    for row in u:
        y.append(x[0] + 0.01 * rng.normal())
        x = LAG.A @ x + LAG.B @ row
    table = {"valve": u[:, 0], "feed": u[:, 1], "level": np.array(y)}
    return fl.load(table, u="valve,feed", y="level", dt=0.1, decimate=decimate)


@functools.cache
def lag_controller(decimate=1, delay=0):
    options = {"disturbances": "feed", "delay": delay, "u_max": 1.5, "u_rate": 0.5, "order": 2}
    return fl.design(lag_log(decimate), 10, 1, track=True, **options)


@pytest.mark.parametrize(("decimate", "delay"), [(1, 0), (1, 2), (4, 0), (4, 1)])
def test_the_run_is_that_of_step_on_the_plant_at_its_own_rate(decimate, delay):
    controller, t = lag_controller(decimate, delay), np.arange(60)
    reference, load, d = 1.0 + (t > 30), 0.3 * (t > 20), -0.5 * (t > 45)
    controller.reset(y=[5])
    before = controller.state_estimate
    found = controller.simulate(60, reference, load=load, d=d, plant=LAG, noise=False)
    assert_array_equal(controller.state_estimate, before)
    controller.reset()
    x, seen, waiting = np.zeros(2), [0.0], [0.0] * delay
    for k in t:
        waiting.append(controller.step(np.mean(seen), reference=reference[k], d=d[k])[0])
        assert_allclose([*found.y[k], *found.u[k]], [np.mean(seen), waiting[-1]], atol=1e-9)
        inputs, seen = [waiting.pop(0) + load[k], d[k]], []
        for _ in range(decimate):
            x = LAG.A @ x + LAG.B @ inputs
            seen.append(x[0])
    assert_array_equal(found.reference[:, 0], reference)
    assert found.u.max() == 1.5
    fitted = controller.simulate(60, reference, start=0, load=load, d=d, noise=False)
    assert_allclose(fitted.y, found.y, atol=0.04)


def test_the_plant_starts_at_rest_at_the_given_measurement(designs):
    controller = designs["tracking"]
    point, fitted = controller.operating_point, controller.fitted
    start = point.y + fitted.steady_gain @ [2, -1]
    found = controller.simulate(50, reference=start[[2, 0]], start=start, noise=False)
    assert_allclose(found.y[0], start)
    # The transfer's ridge takes a little of the distance for a load.
    assert np.abs(found.y - start).max() < 0.05 * np.abs(start - point.y).max()
    assert_allclose(found.u[-1], point.u + np.array([2, -1]), atol=1e-3)
    assert_allclose(controller.simulate(1, start=[7, 8, 9]).y, [[7, 8, 9]])


def test_a_point_that_is_no_equilibrium_is_not_held(example):
    data = fl.simulate(example, 3000, 10)
    point = {"u": [1.0], "x": [0.0, 0.0], "y": [0.0]}
    controller = fl.design(data, 1, 1, operating_point=point, report=False)
    fitted, true = (controller.simulate(200, plant=one, noise=False) for one in (None, example))
    assert abs(true.y[-1]) > 0.5
    assert_allclose(fitted.y[-1], true.y[-1], rtol=0.1)


@pytest.mark.parametrize("kind", ["correlated", "fitted", "learned", "state"])
def test_the_noise_is_the_plants_own(kind):
    plant = random_plant(3, 2, 2)
    plant = correlated(plant) if kind == "correlated" else plant
    data = fl.simulate(plant, 1, 20_000)
    data = {"learned": without_state(data), "state": fl.Trajectories(data.u, data.x)}.get(
        kind, data
    )
    if kind == "correlated":
        controller = fl.model.design(plant, 1, 1)
    else:
        controller = fl.design(data, 1, 1, order=3 if kind == "learned" else None, report=False)
    found = controller.simulate(15_000, plant=plant if kind in ("correlated", "state") else None)
    expected = fl.rollout(plant, controller, 1, 200_000)
    sensed = expected.x if kind == "state" else expected.y
    assert_allclose(found.y.std(axis=0), sensed[0].std(axis=0), rtol=0.04)
    assert_allclose(found.u.std(axis=0), expected.u[0].std(axis=0), rtol=0.04)


def test_a_block_mean_has_less_noise_and_a_seed_its_own():
    controller = lag_controller(4)
    first, again, other = (controller.simulate(3000, plant=LAG, seed=k).y for k in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert np.diff(first, axis=0).std() == pytest.approx(0.01 * np.sqrt(2 / 4), rel=0.06)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_reports_figures_are_those_of_its_runs(delay):
    plant = changed(random_plant(3, 2, 3), Qw=1e-3, Rv=1e-3, dt=0.5)
    controller = fl.design(fl.simulate(plant, 200, 20), 1, 1, track=[2, 0], delay=delay)
    report, (u0, _, y0) = controller.report, controller.operating_point

    def peaks(signals):
        return [column[np.abs(column).argmax()] for column in signals.T]

    def last_outside(errors):
        return 0.5 * np.flatnonzero(np.abs(errors) > 0.05)[-1]

    assert report.settling_band == 0.05 and "settles to 5%" in str(report)
    for k, channel in enumerate([2, 0]):
        found = controller.simulate(300, y0[[2, 0]] + np.eye(2)[k], noise=False)
        y, step = found.y - y0, report.set_points[k]
        assert step.overshoot == pytest.approx(y[:, channel].max() - 1, abs=5e-3)
        assert 0 <= step.settling_time - last_outside(y[:, channel] - 1) <= 0.5
        assert_allclose(step.peak_input, peaks(found.u - u0), rtol=0.01)
        assert_allclose(report.peak_outputs[k], peaks(y), rtol=0.01)
        y = controller.simulate(300, load=np.eye(2)[k], noise=False).y - y0
        assert_allclose(report.loads[k].peak_output, peaks(y), rtol=0.01)
        slowest = max(last_outside(one / np.abs(one).max()) for one in y.T[[2, 0]])
        assert 0 <= report.loads[k].recovery_time - slowest <= 0.5


def test_the_overshoot_is_that_of_a_large_step_if_the_limits_add_to_it():
    plant = fl.Plant([[1, 0.1], [0, 0.99]], [0, 0.1], [1, 0], 1e-6, 1e-6)
    data = fl.simulate(plant, 1, 3000)
    free, limited = (
        fl.design(data, [10, 0], 1, track=True, **given)
        for given in ({}, {"u_min": -2, "u_max": 2})
    )
    small, large = (one.report.set_points[0] for one in (free, limited))
    assert large.overshoot > small.overshoot + 0.1 and large.rise_time == small.rise_time
    y0, found = limited.operating_point.y[0], []
    for size in np.geomspace(0.1, 4 * data.y.std(), 12):
        y = limited.simulate(600, y0 + size, y0, plant=plant, noise=False).y
        found.append((y.max() - y0) / size - 1)
    assert large.overshoot == pytest.approx(max(found), abs=0.05)
    assert any("Under the input limits" in note for note in limited.report.notes)


def test_a_run_is_plotted_with_its_names_as_text(designs, tmp_path):
    figure = designs["all"].simulate(20, reference=[1, 2]).plot(tmp_path / "run.png")
    outputs, inputs = figure.axes
    assert (len(outputs.lines), len(inputs.lines)) == (5, 2)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"steps": 10**9}, fl.LimitError, "steps"),
        ({"reference": [1, 2]}, fl.InputError, "reference must hold 1"),
        ({"load": np.nan}, fl.InputError, "load is NaN"),
        ({"start": [1, 2]}, fl.InputError, "start must hold 1"),
        ({"noise": 0.1}, fl.InputError, "True or False"),
        ({"plant": "rig"}, fl.InputError, "must be a Plant"),
        ({"plant": random_plant(3, 1, 1)}, fl.InputError, "2 input"),
        ({"plant": changed(LAG, dt=0.25)}, fl.InputError, "dt = 0.25"),
        ({"plant": changed(LAG, A=3 * np.eye(2)), "steps": 999}, fl.DataError, "unstable"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lag_controller().simulate(**{"steps": 10} | arguments)


def test_a_regulator_takes_no_set_point_and_a_model_based_one_needs_its_plant(example):
    controller = fl.model.design(example, 1, 1)
    assert controller.simulate(5, plant=example).reference.shape == (5, 0)
    for given, message in (({}, "plant="), ({"reference": 1}, "track="), ({"d": 1}, "load=")):
        with pytest.raises(fl.InputError, match=message):
            controller.simulate(5, **given)
