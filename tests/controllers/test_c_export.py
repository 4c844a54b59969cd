import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import AWKWARD, changed, pendulum, random_plant

import fastlqg as fl
from fastlqg.cli.main import main

MARK = -999.9
STRICT = [
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wshadow",
    "-Wdouble-promotion",
    "-Werror",
]
C99, CPP = ["gcc", "-std=c99", *STRICT], ["g++", "-x", "c++", "-std=c++11", *STRICT]
DRIVER = """
#include <stdio.h>
#include "rig.h"
#include "rig.h"
static const rig_real *optional(rig_real *values, int count) {
    double value = 0;
    if (scanf("%lf", &value) != 1 || value == 0) return 0;
    for (int i = 0; i < count && scanf("%lf", &value) == 1; ++i) values[i] = (rig_real)value;
    return values;
}
int main(void) {
    rig_state state;
    rig_real a[8], b[8], c[8], u[RIG_M];
#ifdef RIG_D
    rig_real d[RIG_D];
#endif
    char command;
    rig_init(&state);
    fputs(rig_u_name(0), stderr);
    fputs(rig_y_name(0), stderr);
    while (scanf(" %c", &command) == 1) {
        const rig_real *y = optional(a, RIG_P), *given = optional(b, RIG_M);
        if (command == 'r') {
            const rig_real *x = optional(c, RIG_N);
#ifdef RIG_D
            rig_reset(&state, x, y, given, optional(d, RIG_D));
#else
            rig_reset(&state, x, y, given);
#endif
            continue;
        }
        if (command == 'i') {
            rig_init(&state);
            continue;
        }
#ifdef RIG_R
        rig_set_reference(&state, optional(c, RIG_R));
#else
        optional(c, 0);
#endif
#ifdef RIG_D
        rig_set_disturbance(&state, optional(d, RIG_D));
#endif
        rig_step(&state, y, given, u);
        for (int i = 0; i < RIG_M; ++i) printf("%.17g ", (double)u[i]);
    }
    return 0;
}
"""


def compiled(controller, folder, precision="double"):
    """Runs commands ("s", y, u_applied, reference) and ("r", y, u, x), and returns the inputs.

    Each ends with d if the controller measures any. ("i", None, None) is the C's init.
    """
    controller.export_c(folder / "rig.h", precision=precision)
    (folder / "main.c").write_text(DRIVER)
    subprocess.run([*C99, "-O1", "main.c", "-o", "main"], cwd=folder, check=True)
    subprocess.run([*CPP, "-fsyntax-only", "main.c"], cwd=folder, check=True)

    def words(part):
        return "0" if part is None else " ".join(map(str, [1, *np.ravel(part).tolist()]))

    def run(commands):
        text = "\n".join(" ".join([kind, *map(words, parts)]) for kind, *parts in commands)
        done = subprocess.run([folder / "main"], input=text, capture_output=True, text=True)
        assert done.stderr == controller.names.u[0] + controller.names.y[0]
        return np.array(done.stdout.split(), float).reshape(-1, controller.m)

    return run


def closed_loop(controller, steps):
    """Commands that hold the fitted plant, and the inputs that Python gives for them."""
    rng, plant, point = np.random.default_rng(0), controller.fitted, controller.operating_point
    x, commands, inputs = np.zeros(len(plant.A)), [], []
    controller.reset()

    def maybe(chance, value):
        return value if rng.random() < chance else None

    for _ in range(steps):
        y, u = point.y + plant.C @ x + rng.normal(size=3), point.u + rng.normal(size=2)
        if rng.random() < 0.03:
            state = maybe(0.5 * (controller.method != "learned"), point.x[: len(x)] + x)
            commands.append(("r", maybe(0.6, y.copy()), maybe(0.6, u), state))
            controller.reset(state, y=commands[-1][1], u=commands[-1][2])
        y[rng.random(3) < 0.2] = np.nan
        count = len(controller.tracked)
        reference = maybe(0.1 * count, 2 + rng.choice([1, 20]) * rng.normal(size=count))
        commands.append(("s", maybe(0.9, y), maybe(0.3, u), reference))
        inputs.append(controller.step(*commands[-1][1:3], reference=reference))
        x = plant.A @ x + plant.B @ (inputs[-1] - point.u)
    return commands, np.array(inputs)


@pytest.mark.parametrize(
    ("kind", "precision", "tolerance"),
    [
        *(
            (kind, "double", 1e-12)
            for kind in ("regulator", "limited", "tracking", "spare input", "all")
        ),
        *((kind, "float", 1e-3) for kind in ("regulator", "all")),
    ],
)
def test_the_c_matches_step(designs, tmp_path, kind, precision, tolerance):
    controller = designs[kind]
    commands, expected = closed_loop(controller, 1000)
    found = compiled(controller, tmp_path, precision)(commands)
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    assert controller.names.y[0] == AWKWARD["y"][0]
    if controller.limits:
        low, high, _ = controller.limits
        assert np.all((found >= low) & (found <= high))
        assert np.mean(np.isclose(found, high)) > 0.005


def drawn_controller(rng):
    """A controller with a random choice of every option that changes how it steps."""
    m, p, measured = rng.integers(1, 4), rng.integers(1, 4), rng.integers(2)
    plant = random_plant(3, m + measured, p, rng.choice([0.8, 1.02]), rng.integers(1000))
    plant = changed(plant, Qw=1e-3, Rv=1e-3)
    run = fl.rollout(plant, fl.model.design(plant, 1, 1), 1, 600, Sigma_u=1, seed=1)
    log = {"u": np.vstack([run.u[0], run.u[0, -1:]]) + 5, "x": run.x[0] - 3, "y": run.y[0] + 2}
    log["u"][[100, 300], -1] += 300 * measured * rng.integers(2)  # outliers of the disturbance
    for signal in "xy" * rng.integers(2):
        log[signal][[150, 250, 450], 0] = -40.0  # a sensor that fails to one value
    log.pop(rng.choice(["x", "y", "neither"]), None)
    tracked = list(range(rng.integers(min(m, p) + 1)))
    options = {"u_min": 3, "u_max": 6, "u_rate": 0.3, "delay": 1, "gate": True}
    options |= {"u_rest": [4, None, 6][:m]} if tracked else {}
    options = {key: value for key, value in options.items() if rng.random() < 0.5}
    options |= {"disturbances": [m]} if measured else {}
    options |= {"order": 3} if "x" not in log else {}
    data = fl.load(log, missing=rng.choice([None, MARK]))
    try:
        return fl.design(data, 1, 1, track=tracked or None, robust=False, report=False, **options)
    except fl.DataError as error:
        assert "Cannot track" in str(error)  # a random plant's steady gain may be nearly singular
        return drawn_controller(rng)


def drawn_commands(controller, rng):
    """Random resets and steps with bad values, and the inputs that Python gives for them."""
    point, record, plant = controller.operating_point, controller._record, controller.fitted
    marks = [MARK] if record.gate and len(record.gate.marks) else []
    x, commands, inputs = np.zeros(len(plant.A)), [], []
    u, d = point.u, record.loads.point

    def maybe(chance, value):
        return value if rng.random() < chance and np.size(value) else None

    def spoilt(values, bad):
        values = values.copy()
        for k in np.flatnonzero(rng.random(len(values)) < 0.2) if bad else ():
            values[k] = rng.choice(bad)
        return values

    for _ in range(600):
        y = point.y + plant.C @ x + 0.03 * rng.normal(size=controller.p)
        d = d + (rng.random(len(d)) < 0.05) * 20 * rng.normal(size=len(d))
        own = [maybe(0.7, spoilt(d, [np.nan, 900.0, *marks]))] * bool(len(d))
        if (roll := rng.random()) < 0.02:
            commands.append(("i", None, None))
            controller.reset()
        elif roll < 0.1:
            state = None if record.has_own_state else maybe(0.3, point.x + x)
            commands.append(("r", maybe(0.4, y), maybe(0.5, u), state, *own))
            controller.reset(state, y=commands[-1][1], u=commands[-1][2], d=(*own, None)[0])
        reference = maybe(0.1, 2 + 3 * rng.normal(size=len(controller.tracked)))
        read = maybe(0.9, spoilt(y, [np.nan, 30.0, -40.0, *marks]))
        commands.append(("s", read, maybe(0.3, u + 0.1), reference, *own))
        u = controller.step(*commands[-1][1:3], reference=reference, d=(*own, None)[0])
        inputs.append(u)
        x = np.clip(plant.A @ x + plant.B @ np.append(u - point.u, d - record.loads.point), -9, 9)
    return commands, np.array(inputs)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 80))]
)
def test_the_c_equals_python_for_any_options_resets_and_bad_readings(tmp_path, seed):
    controller = drawn_controller(rng := np.random.default_rng(seed))
    commands, expected = drawn_commands(controller, rng)
    found = compiled(controller, tmp_path)(commands)
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max())


def compiles(folder, *flags, before=""):
    (folder / "use.c").write_text(f'{before}\n#include "rig.h"\nrig_state state;\n')
    command = ["gcc", "-std=c99", "-fsyntax-only", *flags, "use.c"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("kind", ["controller", "filter"])
@pytest.mark.parametrize("offset", [0, 1e8])
def test_the_header_refuses_a_target_that_would_spoil_it(example, tmp_path, kind, offset):
    run = fl.simulate(example, 200, 10)
    data = fl.Trajectories(run.u, run.x, run.y + offset)
    made = fl.design_filter(data) if kind == "filter" else fl.design(data, 1, 1, report=False)
    made.export_c(tmp_path / "rig.h")
    assert not compiles(tmp_path, "-O2").returncode
    for flag in ("-Ofast", "-ffast-math", "-ffinite-math-only"):
        assert "without -ffast-math" in compiles(tmp_path, flag).stderr
    short = compiles(tmp_path, before="#define double float")
    assert bool(short.returncode) == ("needs_a_double_of_64_bits" in short.stderr) == bool(offset)


def test_the_c_recovers_from_values_that_are_not_finite(designed, tmp_path):
    run, y = compiled(designed, tmp_path), designed.operating_point.y + 0.1
    inf, nan, count = np.inf, np.nan, len(designed.tracked)
    bad = [
        ("s", np.add(y, [0, -inf, 0]), [nan, inf], [nan] * count),
        ("r", [inf] * 3, [nan, 1], None),
    ]
    clean = [("s", np.add(y, [0, nan, 0]), None, None), ("r", None, None, None)]
    usual = [("s", y, None, None)] * 3
    for one, other in zip(bad, clean, strict=True):
        assert_allclose(run([*usual, one, *usual]), run([*usual, other, *usual]), rtol=1e-15)
    huge = [("s", [sign * 1.7e308, 1.7e308, -1.7e308], [1.7e308] * 2, None) for sign in (1, -1, 1)]
    assert np.isfinite(run([*usual, *huge, *usual * 100])).all()
    with pytest.raises(fl.InputError, match="overflowed"):
        for _, *arguments, _ in huge:
            designed.step(*arguments)


@pytest.mark.parametrize(("offset", "precision"), [(2e7, "float"), (1e14, "double")])
def test_a_precision_that_does_not_serve_is_a_warning(tmp_path, capsys, offset, precision):
    near = fl.model.design(pendulum(), 1, 1)
    near.export_c(tmp_path / "near.h", precision=precision)
    assert "WARNING" not in (tmp_path / "near.h").read_text()
    far = fl.Controller(
        near._record._replace(operating_point=near.operating_point._replace(y=np.array([offset])))
    )
    with pytest.warns(fl.DesignWarning, match=f"Rounding to {precision}"):
        far.export_c(tmp_path / "far.h", precision=precision)
    assert "WARNING: rounding" in (tmp_path / "far.h").read_text()
    far.save(tmp_path / "far.json")
    assert main(["export", str(tmp_path / "far.json"), "--precision", precision]) == 0
    assert "fastlqg: warning: Rounding" in capsys.readouterr().err


def test_headers_live_together_and_may_go_unused(example, tmp_path):
    for name in ("2 tanks", "other"):
        fl.model.design(example, 1, 1).export_c(tmp_path / f"{name}.h")
    (tmp_path / "main.c").write_text(
        '#include "2 tanks.h"\n#include "other.h"\nlqg_2_tanks_state a;\nother_state b;\n'
    )
    subprocess.run([*C99, "-c", "main.c"], cwd=tmp_path, check=True)
    with pytest.raises(fl.InputError, match="C identifier"):
        fl.model.design(example, 1, 1).export_c(tmp_path / "bad.h", name="x; int y")
    assert not (tmp_path / "bad.h").exists()
