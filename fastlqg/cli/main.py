"""Entry point of the `fastlqg` command."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence

from .._support.text import printable
from .._version import __version__
from ..errors import FastLQGError
from . import demo, design, export, identify, inspect, reproduce, simulate, study

_COMMANDS = {
    "demo": demo,
    "inspect": inspect,
    "identify": identify,
    "design": design,
    "export": export,
    "simulate": simulate,
    "study": study,
    "reproduce": reproduce,
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastlqg",
        description="LQR gains, Kalman filters and LQG controllers, directly from data.",
        epilog="example: fastlqg demo",
    )
    parser.add_argument("--version", action="version", version=f"fastlqg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new flag must never break an abbreviation in someone's script
        )
        module.add_arguments(command)
        command.set_defaults(command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        gc.freeze()  # spares the collector, and the exit, from walking every imported module
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # names may not fit the terminal's encoding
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
