import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import random_plant

import fastlqg as fl


@pytest.mark.parametrize("kind", ["regulator", "tracking"])
def test_step_is_the_state_space_form(designs, kind):
    designed = designs[kind]
    Ac, Bc, Cc, Dc = designed.state_space()
    point = designed.operating_point
    for _ in range(2):
        designed.reset(y=point.y)
        z = np.zeros(len(Ac))
        for y in np.random.default_rng(0).normal(size=(20, 3)):
            assert_allclose(designed.step(y + point.y), point.u + Cc @ z + Dc @ y, atol=1e-12)
            z = Ac @ z + Bc @ y


def test_saturation_and_missing_measurements_follow_the_kalman_equations():
    plant = random_plant(3, 2, 3)
    controller, rng = fl.model.design(plant, 1, 1), np.random.default_rng(0)
    P = control.dlqe(plant.A, np.eye(3), plant.C, plant.Qw, plant.Rv)[1]
    x, applied = np.zeros(3), np.zeros(2)
    for _ in range(60):
        seen, y = rng.random(3) < 0.5, rng.normal(size=3)
        C, x = plant.C[seen], plant.A @ x + plant.B @ applied
        x = x + P @ C.T @ np.linalg.solve(C @ P @ C.T + plant.Rv[seen][:, seen], y[seen] - C @ x)
        u = controller.step(np.where(seen, y, np.nan) if seen.any() else None, u_applied=applied)
        assert_allclose(controller.state_estimate, x, atol=1e-10)
        assert_allclose(u, -controller.K @ x, atol=1e-10)
        applied = np.clip(u, -0.1, 0.1)


def test_the_papers_controllers_take_the_applied_input(example):
    K, kf, K_lqg = (
        fl.model.lqr_gain(example, 5, 1),
        fl.model.kalman_filter(example, 3),
        fl.model.lqg_gain(example, 5, 1),
    )
    history, static = fl.HistoryController(K, kf), fl.StaticController(K_lqg, m=1, p=1)
    for y, applied in [(1, None), (2, 0.1), (3, 0.2), (4, 0.3)]:
        outputs = history.step(y, applied), static.step(y, applied)
    assert_allclose(outputs[0], -K @ kf.gain(3) @ [0.1, 0.2, 0.3, 1, 2, 3, 4])
    assert_allclose(outputs[1], -K_lqg @ [0.2, 0.3, 3, 4])
    with pytest.raises(fl.InputError, match="ends at its horizon"):
        history.step(5)


def test_a_bad_measurement_is_refused_and_changes_nothing(designed):
    first = designed.step([1, 2, 3])
    designed.reset()
    for y in ([1, 2], [1, np.inf, 3], "warm"):
        with pytest.raises(fl.InputError, match="y"):
            designed.step(y, u_applied=[9, 9])
    assert_allclose(designed.step([1, 2, 3]), first, rtol=0)


def test_the_loop_closed_in_python_control_has_the_exact_cost(mimo):
    run = fl.simulate(mimo, 500, 20)
    controller = fl.design(
        fl.Trajectories(run.u, run.x, run.y, dt=0.1, names={"u": ["a.b", "a_b"]}), 2, 3
    )
    system = controller.to_control()
    assert (system.dt, system.input_labels, system.output_labels) == (
        0.1,
        ["y[0]", "y[1]"],
        ["a_b_0", "a_b_1"],
    )
    assert fl.model.cost(mimo, system, 2, 3) == pytest.approx(fl.model.cost(mimo, controller, 2, 3))
    # Inputs [w, v, u] and outputs [x, u, y].
    B = np.hstack([np.eye(3), np.zeros((3, 2)), mimo.B])
    C, D = np.vstack([np.eye(3), np.zeros((2, 3)), mimo.C]), np.zeros((7, 7))
    D[3:5, 5:], D[5:, 3:5] = np.eye(2), np.eye(2)
    loop = control.ss(mimo.A, B, C, D, 0.1).lft(system, 2, 2)
    noise = np.block([[mimo.Qw, np.zeros((3, 2))], [np.zeros((2, 3)), mimo.Rv]])
    states = control.dlyap(loop.A, (loop.B @ noise @ loop.B.T + (loop.B @ noise @ loop.B.T).T) / 2)
    variances = np.diag(loop.C @ states @ loop.C.T + loop.D @ noise @ loop.D.T)
    assert fl.model.cost(mimo, controller, 2, 3) == pytest.approx(
        variances @ [2, 2, 2, 3, 3], rel=1e-10
    )


@pytest.mark.parametrize("name", ["c.npz", "c.json", "c.mat", "no suffix"])
def test_a_saved_controller_comes_back_whole(designed, tmp_path, name):
    designed.save(tmp_path / name)
    loaded = fl.load_controller(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (loaded.names, loaded.dt, loaded.method) == (
        designed.names,
        designed.dt,
        designed.method,
    )
    assert loaded.measures_state == designed.measures_state
    assert loaded.report.to_dict() == designed.report.to_dict()
    assert str(loaded.report) == str(designed.report)
    for key, value in vars(designed.fitted).items():
        np.testing.assert_array_equal(getattr(loaded.fitted, key), value)
    assert loaded.tracked == designed.tracked
    for y in ([1, 2, 3], [np.nan, 0, 1], None, *[[0, 0, 0]] * 20):
        reference = [30, -9] if designed.tracked else None
        assert_allclose(*(c.step(y, reference=reference) for c in (loaded, designed)), rtol=1e-13)
