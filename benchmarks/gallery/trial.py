"""One design of the gallery, from its log to its judgement on the true plant."""

import contextlib
import io
import json
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fastlqg as fl
from fastlqg.cli.main import main
from fastlqg.laws.specification import DEFAULT_MARGIN

from .faults import FAULTS, SAMPLES, TEST_STEPS, Truth

# The loop is closed on the parts of a log with these flaws too, and must keep its margin there.
_WITH_PARTS = {"nonlinear-input", "noisy-input", "plant-changed", "unlike-runs"}


class Case(NamedTuple):
    plant: str
    fault: str
    strength: int  # 0, 1 or 2
    learned: bool
    seed: int


class Outcome(NamedTuple):
    case: Case
    excess: float  # of the true cost over the optimal one; inf if unstable, NaN if refused
    codes: tuple[str, ...]  # of the warnings, in order
    stable_share: float = np.nan
    followed: tuple[bool, ...] = ()  # whether each piece of advice cleared its finding
    over_clean: float = np.nan  # the cost over that from the same log without wild samples
    ok_by_default: bool = False  # whether it is ok without margin=0 too

    @property
    def ok(self):
        return not self.codes


def record(truth, rig, seed, phases=None, excitation=None):
    """Under gentle feedback from y, if the plant would drift away. None if it does all the same."""
    rng, (p, m) = np.random.default_rng(seed), (len(truth.C), truth.B.shape[1])
    controller = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), np.zeros((m, p))
    if np.abs(np.linalg.eigvals(rig.A)).max() > 0.999:
        Q = np.pad(rig.Q, (0, len(truth.A) - len(rig.A)))
        controller = fl.model.design(truth.plant(), Q, 30 * rig.R).state_space()
    if excitation is None:
        excitation = np.repeat(rng.standard_normal((SAMPLES, m)), rig.hold, axis=0)[:SAMPLES]
    u, x, y = truth.run(controller, excitation, rng, phases)
    return [u, x[:, : len(rig.A)], y] if len(u) == SAMPLES else None


def true_cost(truth, controller, Q, R):
    """Exact for a linear plant. Otherwise simulated, with the same noise for every controller."""
    linear = fl.model.cost(truth.plant(), controller, Q, R)
    if not (truth.actuator or truth.reading or truth.drag) or (np.isinf(linear) and not truth.drag):
        return linear
    quiet = np.zeros((TEST_STEPS, truth.B.shape[1]))
    u, x, _ = truth.run(controller.state_space(), quiet, np.random.default_rng(0))
    return (
        np.mean(np.sum(x @ Q * x, axis=1) + R * np.sum(u**2, axis=1))
        if len(u) == len(quiet)
        else np.inf
    )


def _clears(log, Q, R, finding):
    """Follow the printed flags through the command line."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "log.npz"), io.StringIO()
        np.savez(path, **{name: s for name, s in zip("uxy", log, strict=True) if s is not None})
        weights = ["--Q", ",".join(map(str, Q)), "--R", str(R), "--margin", "0"]
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
            failed = main(["design", str(path), *weights, "--json", *finding.flags])
    left = [] if failed else json.loads(out.getvalue())["findings"]
    return not failed and not any(one["harmful"] and one["code"] == finding.code for one in left)


def prepare(case, rig):
    """The truth, the log with and without the logger's fault, and Q for design and for truth."""
    fault, seed = FAULTS[case.fault], zlib.crc32(repr(case).encode())
    strength, plain = fault.strengths[case.strength], Truth.of(rig)
    truth = fault.in_plant(plain, strength, record(plain, rig, seed))
    if (clean := record(truth, rig, seed)) is None:
        return None
    rows = strength + 1 if case.fault == "clean" else SAMPLES
    clean = [None if case.learned and k == 1 else signal[:rows] for k, signal in enumerate(clean)]
    log = [None if signal is None else signal.copy() for signal in clean]
    fault.in_log(log, strength, np.random.default_rng(seed))
    return truth, log, clean, *weights(truth, rig, case.learned)


def weights(truth, rig, learned):
    """Q for the design, and on the true state."""
    if not learned:
        return rig.Q, np.diag(np.pad(rig.Q, (0, len(truth.A) - len(rig.A))))
    Q = rig.Q[np.abs(rig.C).argmax(axis=1)] * (rig.sensor / truth.sensor) ** 2
    return Q, truth.C.T * Q @ truth.C


def _design(log, Q, R, **options):
    with warnings.catch_warnings(action="ignore", category=fl.DesignWarning):
        return fl.design(fl.Trajectories.from_logs([tuple(log)]), Q, R, **options)


def _is_ok_by_default(report, log, Q, R):
    """Return whether a design that was made with margin=0 is ok at the default settings.

    The controller is the same, and only thin margins add warnings, so few need a second design.
    """
    if not report.ok or report.disk_margin < DEFAULT_MARGIN:
        return False
    has_parts = any(finding.code in _WITH_PARTS for finding in report.findings)
    return not has_parts or _design(log, Q, R).report.ok


def run_case(case, rig):
    """None if no log can be recorded, because the fault makes the plant fall over."""
    if (prepared := prepare(case, rig)) is None:
        return None
    truth, log, clean, Q, true_Q = prepared
    try:
        controller = _design(log, Q, rig.R, margin=0)
    except fl.DataError:
        return Outcome(case, np.nan, ("refused",))
    cost, over_clean = true_cost(truth, controller, true_Q, rig.R), np.nan
    best = true_cost(truth, fl.model.design(truth.plant(), true_Q, rig.R), true_Q, rig.R)
    if case.fault == "wild samples":
        other = _design(clean, Q, rig.R, report=False)
        over_clean = cost / true_cost(truth, other, true_Q, rig.R)
    found = [finding for finding in controller.report.findings if finding.harmful]
    advised = {finding.flags: finding for finding in found[::-1] if finding.flags}.values()
    return Outcome(
        case,
        np.inf if np.isinf(cost) else cost / best - 1,
        tuple(finding.code for finding in found),
        controller.report.stable_share,
        tuple(_clears(log, Q, rig.R, finding) for finding in advised),
        over_clean,
        _is_ok_by_default(controller.report, log, Q, rig.R),
    )
