"""Print, in Markdown, how often the verdict is right over the gallery of faults.

python -m benchmarks.gallery [--set confirmation] [--seeds 2 3] [--faults delay drift]
"""

import argparse
import itertools
import multiprocessing

from .faults import FAULTS
from .rates import fault_table, rates
from .rigs import SETS
from .trial import Case, run_case


def outcomes(plants, faults, seeds):
    crossed = itertools.product(plants, faults, range(3), (False, True), seeds)
    with multiprocessing.get_context("spawn").Pool() as pool:
        found = pool.starmap(run_case, [(Case(*one), plants[one[0]]) for one in crossed], 2)
    return [outcome for outcome in found if outcome is not None]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=SETS, default="confirmation")
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=list(FAULTS))
    arguments = parser.parse_args()
    found = outcomes(SETS[arguments.set], arguments.faults, arguments.seeds)
    print(f"{len(found)} designs.\n\n| Of | Share | Count |\n|---|---|---|")
    for name, (count, total) in rates(found).items():
        print(f"| {name} | {count / max(total, 1):.1%} | {count} of {total} |")
    print("", *fault_table(found), sep="\n")


if __name__ == "__main__":
    main()
