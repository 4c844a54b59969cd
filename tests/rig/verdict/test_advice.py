"""The verdict on faulty logs, judged on the true plant. benchmarks/gallery has the full version."""

import json
import shlex

import control
import numpy as np
import pytest
from systems import changed, delayed, random_plant

import fastlqg as fl
from benchmarks.gallery.faults import FAULTS
from benchmarks.gallery.rates import rate_table, rates
from benchmarks.gallery.rigs import SETS
from benchmarks.gallery.trial import Case, prepare, run_case
from fastlqg.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::fastlqg.DesignWarning")

RIGS = SETS["development"]
HARMFUL = [
    ("spring", "delay", 2),
    ("motor", "delay", 1),
    ("spring", "fractional delay", 2),
    ("spring", "fast resonance", 2),
    ("pendulum", "late sensor", 2),
    ("servo", "filtered sensor", 2),
    ("spring", "coloured noise", 2),
    ("spring", "clipping", 1),
    ("spring", "dropouts", 1),
    ("spring", "shift", 0),
    ("pendulum", "shift", 1),
    ("servo", "angle wrap", 1),
]


def report_on(plant, fault, strength, learned=False):
    _, log, _, Q, _ = prepare(Case(plant, fault, strength, learned, 0), RIGS[plant])
    return fl.design(
        fl.Trajectories.from_logs([tuple(log)]), Q, RIGS[plant].R, margin=0
    ).report, log


def codes(report):
    return [finding.code for finding in report.findings if finding.harmful]


@pytest.mark.parametrize(("plant", "fault", "strength"), HARMFUL)
def test_a_harmful_fault_is_named_first_and_its_advice_works(plant, fault, strength):
    outcome = run_case(Case(plant, fault, strength, False, 0), RIGS[plant])
    assert outcome.excess > 0.25
    assert outcome.codes[0] in FAULTS[fault].codes
    assert all(outcome.followed)


def test_a_shift_under_feedback_is_found_without_a_state():
    outcome = run_case(Case("servo", "shift", 2, True, 0), RIGS["servo"])
    assert (outcome.excess, outcome.codes[0], outcome.followed) == (np.inf, "shift", (True,))


def test_clean_logs_and_mild_faults_are_ok():
    cases = [Case(plant, "clean", 0, learned, 0) for plant in RIGS for learned in (False, True)]
    cases += [
        Case("tanks", fault, 0, False, 0) for fault in ("late sensor", "quantisation", "friction")
    ]
    found = rates([run_case(case, RIGS[case.plant]) for case in cases])
    alarms, good = found["Controllers within 5% of optimal: not ok"]
    assert alarms == 0 and good >= 12


def test_the_gallery_tells_the_default_verdict_from_a_design_that_accepts_any_margin():
    # A pendulum that is sampled this slowly leaves little margin.
    quick = RIGS["pendulum"]
    rigs = [quick, quick._replace(A=np.linalg.matrix_power(quick.A, 16))]
    found = [run_case(Case("pendulum", "clean", 2, False, 0), rig) for rig in rigs]
    for outcome, rig in zip(found, rigs, strict=True):
        _, log, _, Q, _ = prepare(outcome.case, rig)
        report = fl.design(fl.Trajectories.from_logs([tuple(log)]), Q, rig.R).report
        assert outcome.ok_by_default == report.ok
    assert {outcome.ok_by_default for outcome in found if outcome.ok} == {False, True}
    assert "default settings" in next(rate_table(found))


def test_a_flaw_that_does_no_harm_is_a_note():
    report = report_on("tanks", "fractional delay", 0)[0]
    assert report.ok and [one.code for one in report.findings] == ["incomplete-state"]
    assert report.findings[0].message in report.notes


def test_findings_give_the_channel_and_the_level_or_rows():
    report, (u, _, _) = report_on("spring", "clipping", 1)
    levels = [float(word.strip(",")) for word in report.findings[0].message.split()[6:9:2]]
    assert levels == pytest.approx(np.quantile(np.abs(u), 0.7) * np.array([-1, 1]), rel=0.07)
    report, (_, _, y) = report_on("spring", "dropouts", 1)
    assert f"'y[0]' is -999 in rows {np.flatnonzero(y == -999)[0]}," in report.findings[0].message
    assert report.findings[0].flags == ("--missing=-999",)
    assert "about 10 sample(s)" in report_on("pendulum", "late sensor", 2)[0].warnings[0]
    assert "about 5 sample(s) late" in report_on("spring", "delay", 2)[0].warnings[0]
    assert report_on("spring", "drift", 1)[0].findings[0].code == "drift"


def test_a_dead_zone_is_named():
    rng, x = np.random.default_rng(0), np.zeros(4001)
    u = rng.normal(size=4000)
    for t in range(4000):
        x[t + 1] = 0.95 * x[t] + u[t] - np.clip(u[t], -0.7, 0.7) + 0.1 * rng.normal()
    report = fl.design(fl.Trajectories.from_logs([(u, x)]), 1, 1).report
    assert report.findings[0].code == "nonlinear-input"


@pytest.mark.parametrize(
    ("B", "C", "code"), [([0, 1], [1, 1], "uncontrollable"), ([1, 1], [0, 1], "undetectable")]
)
def test_a_hidden_mode_is_named(B, C, code):
    plant = fl.Plant([[1.02, 0], [0, 0.5]], B, C, 0.1, 0.1)
    report = fl.design(fl.simulate(plant, 300, 20), 1, 1).report
    assert codes(report)[0] == code and "'x[0]'" in report.warnings[0]


def test_slow_steps_cannot_vouch_for_a_fast_loop():
    """The log is alike with and without the delay, which is why both must be doubted."""
    rng, plant = np.random.default_rng(0), fl.Plant(0.97, 3, 1, 9, 1e-4)
    u, y = np.repeat(rng.choice([-0.2, 0.2], 10), 300), np.zeros(3001)
    for t in range(2, 3000):
        y[t + 1] = 0.97 * y[t] + 3 * u[t - 2] + 3 * rng.normal()
    data = fl.Trajectories.from_logs([(u, y, y)])
    controller = fl.design(data, 1, 1)
    assert fl.model.cost(delayed(plant, 2), controller, [1, 0, 0], 1) == np.inf
    assert not controller.report.ok


def test_advice_is_given_only_if_it_helps():
    weak = fl.simulate(fl.Plant(0.9995, 1e-4, 1, 1, 1), 1, 3000)
    for R in (1, 100):
        report = fl.design(weak, 1, R).report
        assert not report.ok and not any(finding.flags for finding in report.findings)


def test_the_report_opens_with_flags_that_work(tmp_path, capsys):
    _, (u, x, y) = report_on("spring", "shift", 1)
    np.savez(tmp_path / "log.npz", u=u, x=x, y=y)
    command = ["design", str(tmp_path / "log.npz"), "--Q", "100,1", "--strict"]
    assert main(command) == 3
    verdict, rest = capsys.readouterr().out.split("\nwhy: ", 1)
    assert verdict.endswith("NOT TO BE TRUSTED") and "\nnext: Use shift=2 (--shift 2)" in rest
    assert main([*command, *shlex.split("--shift 2 --json")]) == 0
    assert json.loads(capsys.readouterr().out)["findings"] == []


def test_a_summary_says_which_checks_could_not_run(mimo):
    report = fl.design(fl.simulate_summary(mimo, 500, 20), 1, 1).report
    assert report.ok and "could not run: outliers" in report.notes[-1]


def test_a_thin_margin_warns_unless_any_is_accepted():
    plant = fl.Plant([[1.004, 0.02], [0.4, 1.002]], [0.002, 0.2], [1, 0], 1e-4, 1e-4)
    data = fl.simulate(plant, 2000, 20)
    controller = fl.design(data, 5, 1)
    assert codes(controller.report) == ["thin-margin"]
    assert fl.design(data, 5, 1, margin=0).report.ok
    loop = -controller.to_control() * controller.fitted.to_control()
    expected = control.disk_margins(loop, np.geomspace(1e-4, np.pi, 5000))[2]
    assert controller.report.disk_margin == pytest.approx(expected, rel=0.1)
    with pytest.raises(fl.InputError, match="margin must be"):
        fl.design(data, 5, 1, margin=-1)


@pytest.mark.parametrize("units", [1, 1e4])
def test_the_disk_margin_is_for_all_inputs_at_once(units):
    plant = random_plant(3, 2, 2, 1.2)
    plant = changed(plant, B=plant.B / [1, units])
    data = fl.simulate_summary(plant, 10**12, 10, sampler="wishart", Sigma_u=[1, units**2])
    controller = fl.design(data, 1, [1, units**-2])
    Ac, Bc, Cc, Dc = controller.state_space()
    turns = np.exp(2j * np.pi * np.arange(36) / 36)

    def survives(degrees):
        """Every pair of gains on the edge of the disk that holds this phase."""
        edge = np.tan(np.radians(degrees) / 2) * turns
        for pair in np.array(np.meshgrid(*[(1 + edge) / (1 - edge)] * 2)).reshape(2, -1).T:
            B = plant.B * pair
            loop = np.block([[plant.A + B @ Dc @ plant.C, B @ Cc], [Bc @ plant.C, Ac]])
            if np.abs(np.linalg.eigvals(loop)).max() >= 1:
                return False
        return True

    margin = controller.report.disk_margin
    assert survives(0.99 * margin) and not survives(1.05 * margin)
    assert margin < controller.report.phase_margin
