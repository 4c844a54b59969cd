"""Logs whose input is not what the plant got: a noisy reading of it, or a relay's state."""

import warnings
import zlib
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import fastlqg as fl

from .faults import SAMPLES, Truth
from .trial import record, true_cost, weights


def _held(samples):
    return lambda draws: np.repeat(draws, samples, axis=0)[:SAMPLES]


# Each turns white, uniform draws of unit variance into an excitation of about the same variance.
EXCITATIONS = {
    "held 4": _held(4),
    "held 20": _held(20),
    "filtered": lambda draws: lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], draws, axis=0),
    "switching": lambda draws: np.cumprod(np.where(draws > 1.4, -1.0, 1.0), axis=0),
    "white": _held(1),
}


def _noisy(share):
    """The noise has this share of the logged input's standard deviation."""
    size = share / np.sqrt(1 - share**2)
    return lambda u, rng: u + size * u.std(axis=0) * rng.standard_normal(u.shape)


def _relay(turns):
    """The plant gets the duty cycle. The carrier makes so many turns a sample, or else jitters."""

    def state(u, rng):
        low, span = u.min(axis=0) - np.ptp(u, axis=0) / 8, 1.25 * np.ptp(u, axis=0)
        phase = rng.random(u.shape)
        if turns:
            phase = (phase[0] + turns * np.arange(len(u))[:, None]) % 1
        return low + span * (phase < (u - low) / span)

    return state


INPUTS = {
    "clean": lambda u, _: u,
    "20% noise": _noisy(0.2),
    "45% noise": _noisy(0.45),
    "83% noise": _noisy(0.83),
    "relay, jittering": _relay(None),
    "relay, steady": _relay(7.382),
}


class Logged(NamedTuple):
    plant: str
    excitation: str
    learned: bool
    seed: int


class Outcome(NamedTuple):
    case: Logged
    fault: str
    over_clean: float  # the true cost over that of the design from the clean log
    codes: tuple[str, ...]  # of the warnings
    noted: bool  # whether the report speaks of a noisy input, in a warning or a note


def run_inputs(case, rig, faults=tuple(INPUTS)):
    """The outcome of each way of logging one experiment. A refusal counts as a warning."""
    seed, truth = zlib.crc32(repr(case).encode()), Truth.of(rig)
    rng = np.random.default_rng(seed)
    draws = rng.uniform(-np.sqrt(3), np.sqrt(3), (SAMPLES, rig.B.shape[1]))
    u, x, y = record(truth, rig, seed + 1, excitation=EXCITATIONS[case.excitation](draws))
    (Q, true_Q), found, costs = weights(truth, rig, case.learned), [], []
    for fault in faults:
        log = fl.Trajectories.from_logs([(INPUTS[fault](u, rng), None if case.learned else x, y)])
        try:
            with warnings.catch_warnings(action="ignore", category=fl.DesignWarning):
                controller = fl.design(log, Q, rig.R, margin=0)
        except fl.DataError:
            if not costs:
                return None
            found.append(Outcome(case, fault, np.inf, ("refused",), False))
            continue
        costs.append(true_cost(truth, controller, true_Q, rig.R))
        findings = controller.report.findings
        codes = tuple(one.code for one in findings if one.harmful)
        noted = any(one.code == "noisy-input" for one in findings)
        found.append(Outcome(case, fault, costs[-1] / costs[0], codes, noted))
    return found


def inputs_table(outcomes):
    yield (
        "| Logged input | Excitation | Designs | Over twice the clean log's cost "
        "| Over twice the cost, but ok | Within 5% of the clean log's cost "
        "| Within 5%, but warned of a noisy input |"
    )
    yield "|---" * 7 + "|"
    for is_white in (False, True):
        for fault in INPUTS:
            own = [
                one
                for one in outcomes
                if one.fault == fault and (one.case.excitation == "white") == is_white
            ]
            dear = [not one.codes for one in own if one.over_clean > 2]
            fine = ["noisy-input" in one.codes for one in own if one.over_clean < 1.05]
            cells = len(own), len(dear), sum(dear), len(fine), sum(fine)
            kind = "white" if is_white else "coloured"
            yield f"| {fault} | {kind} | " + " | ".join(map(str, cells)) + " |"
