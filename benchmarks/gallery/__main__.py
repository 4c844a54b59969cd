"""Print, in Markdown, how often the verdict is right over the gallery.

python -m benchmarks.gallery [--set confirmation] [--seeds 2 3] [--faults delay drift]
python -m benchmarks.gallery --upsets [hum ramp] [--set process]
python -m benchmarks.gallery --unlike [wear backlash]
python -m benchmarks.gallery --inputs
"""

import argparse
import itertools
import multiprocessing

from .faults import FAULTS
from .inputs import EXCITATIONS, Logged, inputs_table, run_inputs
from .rates import fault_table, rate_table
from .rigs import SETS
from .trial import Case, run_case
from .unlike import UNLIKE, run_unlike, unlike_table
from .upsets import UPSETS, Upset, run_upset, upset_table


def _run(function, cases, plants):
    with multiprocessing.get_context("spawn").Pool() as pool:
        found = pool.starmap(function, [(case, plants[case.plant]) for case in cases], 2)
    return [outcome for outcome in found if outcome is not None]


def outcomes(plants, faults, seeds, trial=run_case):
    crossed = itertools.product(plants, faults, range(3), (False, True), seeds)
    return _run(trial, itertools.starmap(Case, crossed), plants)


def tracked(plants, kinds, seeds):
    crossed = itertools.product(plants, kinds, (False, True), seeds)
    return _run(run_upset, itertools.starmap(Upset, crossed), plants)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=SETS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--upsets", nargs="*", choices=UPSETS)
    parser.add_argument("--unlike", nargs="*", choices=UNLIKE)
    parser.add_argument("--inputs", action="store_true")
    arguments = parser.parse_args()
    if arguments.inputs:
        plants = SETS[arguments.set or "confirmation"]
        crossed = itertools.product(plants, EXCITATIONS, (False, True), arguments.seeds)
        found = _run(run_inputs, itertools.starmap(Logged, crossed), plants)
        print(*inputs_table([*itertools.chain(*found)]), sep="\n")
        return
    if arguments.unlike is not None:
        plants = SETS[arguments.set or "confirmation"]
        found = outcomes(plants, arguments.unlike or UNLIKE, arguments.seeds, run_unlike)
        print(*unlike_table(found), sep="\n")
        return
    if arguments.upsets is not None:
        found = tracked(
            SETS[arguments.set or "process"], arguments.upsets or UPSETS, arguments.seeds
        )
        print(*upset_table(found), sep="\n")
        return
    found = outcomes(SETS[arguments.set or "confirmation"], arguments.faults, arguments.seeds)
    print(f"{len(found)} designs.", "", *rate_table(found), "", *fault_table(found), sep="\n")


if __name__ == "__main__":
    main()
