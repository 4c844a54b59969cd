"""Count the gallery's outcomes."""

import numpy as np

from .faults import FAULTS

NEAR_OPTIMAL, HARMFUL = 0.05, 0.25


def _count(outcomes, among, holds):
    chosen = [outcome for outcome in outcomes if among(outcome)]
    return sum(map(holds, chosen)), len(chosen)


def _is_named(outcome):
    return bool(outcome.codes) and outcome.codes[0] in FAULTS[outcome.case.fault].codes


def _is_harmed(outcome):
    return outcome.case.fault != "clean" and outcome.excess > HARMFUL


def verdict_rates(outcomes, is_ok):
    """Return how often a verdict is wrong, each rate as (count, out of)."""
    fine = [outcome for outcome in outcomes if outcome.excess < NEAR_OPTIMAL]
    return {
        "Unstable loops: ok": _count(outcomes, lambda o: np.isinf(o.excess), is_ok),
        "All designs: ok at over twice the optimal cost": _count(
            outcomes, lambda o: True, lambda o: is_ok(o) and o.excess > 1
        ),
        "Controllers over 25% above the optimal cost, or unstable: ok": _count(
            outcomes, lambda o: o.excess > HARMFUL, is_ok
        ),
        "Controllers within 5% of optimal: not ok": _count(
            fine, lambda o: True, lambda o: not is_ok(o)
        ),
        "Controllers within 5% of optimal, from clean logs: not ok": _count(
            fine, lambda o: o.case.fault == "clean", lambda o: not is_ok(o)
        ),
    }


def rates(outcomes):
    """Return the rates with margin=0, each as (count, out of)."""
    followed = [cleared for outcome in outcomes for cleared in outcome.followed]
    return verdict_rates(outcomes, lambda o: o.ok) | {
        "Faults that cost over 25%: named by the first finding": _count(
            outcomes, _is_harmed, _is_named
        ),
        "Logs with 0.5% outliers: within 5% of the clean log's cost": _count(
            outcomes, lambda o: o.case.fault == "wild samples", lambda o: o.over_clean < 1.05
        ),
        "Printed flags: cleared their finding": (sum(followed), len(followed)),
    }


def rate_table(outcomes):
    """Yield the rates side by side. Those that are not of the verdict are measured only once."""

    def cell(count, total):
        return f"{count / max(total, 1):.1%} ({count} of {total})"

    by_default = verdict_rates(outcomes, lambda o: o.ok_by_default)
    yield "| Designs: outcome | At the default settings | With any margin accepted (`margin=0`) |"
    yield "|---" * 3 + "|"
    for name, rate in rates(outcomes).items():
        default = cell(*by_default[name]) if name in by_default else "not measured"
        yield f"| {name} | {default} | {cell(*rate)} |"


def fault_table(outcomes):
    yield (
        "| Fault | Designs | Over 25% above optimal | Of those, ok by default "
        "| Of those, ok with `margin=0` | Of those, fault named first | Within 5% of optimal "
        "| Of those, not ok by default | Of those, not ok with `margin=0` |"
    )
    yield "|---" * 9 + "|"
    for fault in dict.fromkeys(outcome.case.fault for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.case.fault == fault]
        harmed = [outcome for outcome in own if outcome.excess > HARMFUL]
        fine = [outcome for outcome in own if outcome.excess < NEAR_OPTIMAL]
        cells = (
            *(fault, len(own), len(harmed)),
            *(sum(o.ok_by_default for o in harmed), sum(o.ok for o in harmed)),
            *(_count(own, _is_harmed, _is_named)[0], len(fine)),
            *(sum(not o.ok_by_default for o in fine), sum(not o.ok for o in fine)),
        )
        yield "| " + " | ".join(map(str, cells)) + " |"
