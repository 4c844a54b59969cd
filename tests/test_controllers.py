import subprocess

import control
import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import random_plant

import fastlqg as fl

AWKWARD = {"u": ['*/ #x"', "a.b"], "y": ["??/\n\\", "température $", "a.b"]}
GCC = ["gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
DRIVER = """
#include <stdio.h>
#include "rig.h"
#include "rig.h"
int main(void) {
    rig_state state;
    rig_real y[RIG_P], applied[RIG_M], u[RIG_M];
    double flags[2], value;
    rig_init(&state);
    fputs(rig_u_name(0), stderr);
    fputs(rig_y_name(0), stderr);
    while (scanf("%lf %lf", flags, flags + 1) == 2) {
        for (int i = 0; i < RIG_P + RIG_M; ++i) {
            if (scanf("%lf", &value) != 1) return 1;
            *(i < RIG_P ? y + i : applied + i - RIG_P) = (rig_real)value;
        }
        rig_step(&state, flags[0] > 0 ? y : 0, flags[1] > 0 ? applied : 0, u);
        for (int i = 0; i < RIG_M; ++i) printf("%.17g ", (double)u[i]);
    }
    return 0;
}
"""


@pytest.fixture(params=["output feedback", "state feedback", "learned state"])
def designed(request):
    u, x, y = naive.simulate(random_plant(3, 2, 3), 500, 20)
    if request.param == "state feedback":
        data = fl.Trajectories(u + 5, x - 3, names={"u": AWKWARD["u"], "x": AWKWARD["y"]})
    elif request.param == "learned state":
        data = fl.Trajectories(u + 5, None, y + 2, names={key: AWKWARD[key] for key in "uy"})
    else:
        data = fl.Trajectories(u + 5, x - 3, y + 2, dt=0.25, names=AWKWARD)
    return fl.design(data, 1, 1)


def test_step_is_the_state_space_form(designed):
    Ac, Bc, Cc, Dc = designed.state_space()
    point = designed.operating_point
    for _ in range(2):
        z = np.zeros(len(Ac))
        for y in np.random.default_rng(0).normal(size=(20, 3)):
            assert_allclose(designed.step(y + point.y), point.u + Cc @ z + Dc @ y, atol=1e-12)
            z = Ac @ z + Bc @ y
        designed.reset()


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


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("float", 1e-4)])
def test_exported_c_matches_step(designed, tmp_path, precision, tolerance):
    designed.export_c(tmp_path / "rig.h", precision=precision)
    (tmp_path / "main.c").write_text(DRIVER)
    subprocess.run(
        [*GCC, "-Wdouble-promotion", "-O2", "main.c", "-o", "main"], cwd=tmp_path, check=True
    )
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.random((1000, 2)) < [0.9, 0.3], rng.normal(size=(1000, 5))])
    rows[:, 2:5][rng.random((1000, 3)) < 0.2] = np.nan
    text = " ".join(map(repr, rows.ravel().tolist()))
    done = subprocess.run(
        [tmp_path / "main"], input=text, capture_output=True, text=True, check=True
    )
    expected = [designed.step(r[2:5] if r[0] else None, r[5:] if r[1] else None) for r in rows]
    assert_allclose(
        np.array(done.stdout.split(), float), np.ravel(expected), rtol=0, atol=tolerance
    )
    assert done.stderr == AWKWARD["u"][0] + AWKWARD["y"][0]


def test_headers_live_together_and_may_go_unused(example, tmp_path):
    for name in ("2 tanks", "other"):
        fl.model.design(example, 1, 1).export_c(tmp_path / f"{name}.h")
    (tmp_path / "main.c").write_text(
        '#include "2 tanks.h"\n#include "other.h"\nlqg_2_tanks_state a;\nother_state b;\n'
    )
    subprocess.run([*GCC, "-c", "main.c"], cwd=tmp_path, check=True)
    with pytest.raises(fl.InputError, match="C identifier"):
        fl.model.design(example, 1, 1).export_c(tmp_path / "bad.h", name="x; int y")
    assert not (tmp_path / "bad.h").exists()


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
    for y in ([1, 2, 3], [np.nan, 0, 1], None):
        assert_allclose(loaded.step(y), designed.step(y), rtol=1e-14)
