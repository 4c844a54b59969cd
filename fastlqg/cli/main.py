"""The entry point of the `fastlqg` command, and `fastlqg demo`.

`main` runs a subcommand, and turns its errors into a message and an exit status. The demo learns
the gains of the paper's example from simulated data, and compares them with the true gains.
"""

import argparse
import gc
import os
import sys
from collections.abc import Sequence

import numpy as np

from .. import __version__, model, plants
from .._support.text import printable, table
from .._support.types import Array
from ..direct.lqg import HistoryController, StaticController, lqg_gain, lqr_and_filter
from ..errors import FastLQGError
from ..model.simulation import rollout, simulate
from ..rig.design import design
from .design import DESIGN, EXPORT, FILTER, IDENTIFY
from .inspect import INSPECT
from .options import Command, count, with_wildcards_expanded
from .study import REPRODUCE, SIMULATE, STUDY, STUDY_ONLINE


def _add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--N", type=count, default=100_000, help="trajectories (default: 1e5)")
    parser.add_argument("--T", type=count, default=50, help="steps in each (default: 50)")
    parser.add_argument("--seed", type=count, default=0)


def _run_demo(arguments: argparse.Namespace) -> None:
    plant, Q, R, T = plants.example(), 5.0, 1.0, arguments.T
    data = simulate(plant, arguments.N, T, seed=arguments.seed)
    K, kf = lqr_and_filter(data, Q, R)
    K_lqg = lqg_gain(K, kf, rollout(plant, HistoryController(K, kf), 1000, T, arguments.seed))
    designed, optimal = design(data, Q, R, report=False), model.design(plant, Q, R)

    gains = [
        ("LQR gain (Theorem 3.1)", K, optimal.K),
        (
            "L_T on y(T) (Theorem 3.2)",
            kf.gain(T)[:, -1:],
            model.kalman_filter(plant, T).gain(T)[:, -1:],
        ),
        ("LQG gain (Theorem 3.3)", K_lqg, model.lqg_gain(plant, Q, R)),
        ("LQR gain of design()", designed.K, optimal.K),
        ("filter gain of design()", designed.filter_gain, optimal.filter_gain),
    ]
    rows = [
        [name, _row(ours), _row(true), f"{np.linalg.norm(ours - true, 2):.1e}"]
        for name, ours, true in gains
    ]
    controllers = {
        "optimal": optimal,
        "Theorem 3.3": StaticController(K_lqg, plant.m, plant.p),
        "design()": designed,
    }
    costs = [[name, f"{model.cost(plant, one, Q, R):.5f}"] for name, one in controllers.items()]
    print(
        f"The paper's example, from N = {arguments.N:,} trajectories of T = {T} steps (u = -K ...)"
    )
    print("", *table([["", "learned", "true", "error"], *rows]), sep="\n")
    print("", *table([["controller", "exact LQG cost"], *costs]), sep="\n")


def _row(gain: Array) -> str:
    return "[" + " ".join(f"{value:.4f}" for value in gain.ravel()) + "]"


DEMO = Command(
    "Learn the paper's example from data, and compare with the true gains.",
    ("fastlqg demo --N 1e4"),
    _add_demo_arguments,
    _run_demo,
)


_COMMANDS = {
    "demo": DEMO,
    "inspect": INSPECT,
    "identify": IDENTIFY,
    "design": DESIGN,
    "filter": FILTER,
    "export": EXPORT,
    "simulate": SIMULATE,
    "study": STUDY,
    "study-online": STUDY_ONLINE,
    "reproduce": REPRODUCE,
}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line, with a subparser for each command."""
    parser = argparse.ArgumentParser(
        prog="fastlqg",
        description="LQR gains, Kalman filters and LQG controllers, directly from data.",
        epilog="example: fastlqg demo",
    )
    parser.add_argument("--version", action="version", version=f"fastlqg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, row in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=row.summary,
            description=row.summary,
            epilog=f"example:\n  {row.example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new flag must never break an abbreviation in someone's script
        )
        row.add_arguments(command)
        command.set_defaults(command=row.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status.

    The status is 0 on success, 1 after an error, 3 if `--strict` meets a warning, and 130 after an
    interrupt. Invalid arguments make argparse exit with 2.
    """
    if argv is None:
        gc.freeze()  # spares the collector, and the exit, from walking every imported module
    arguments = build_parser().parse_args(argv)
    for key in ("files", "similar") if sys.platform == "win32" else ():
        if paths := getattr(arguments, key, None):
            setattr(arguments, key, with_wildcards_expanded(paths))
    if hasattr(sys.stdout, "reconfigure"):
        # Channels' names may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.command(arguments) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("fastlqg: interrupted", file=sys.stderr)
        return 130
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        message = "Out of memory. Use less data or a shorter T."
    except (FastLQGError, ImportError) as error:
        message = str(error)
    print(f"fastlqg: error: {printable(message)}", file=sys.stderr)
    return 1
