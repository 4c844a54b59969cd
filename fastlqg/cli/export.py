"""Write a saved controller as a C99 header, or in another stored format."""

import argparse
import sys
from pathlib import Path

from ..controllers.controller import load_controller
from ..errors import InputError
from .options import check_outputs

EXAMPLE = "fastlqg export controller.json --out rig.h --precision float"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("controller", metavar="FILE", help="from 'fastlqg design --out'")
    parser.add_argument(
        "-o", "--out", metavar="FILE", help=".h, .mat, .json or .npz (default: FILE with .h)"
    )
    parser.add_argument("--name", help="prefix of the C identifiers (default: the header's name)")
    parser.add_argument("--precision", choices=["double", "float"], default="double")


def run(arguments: argparse.Namespace) -> None:
    controller = load_controller(arguments.controller)
    out = arguments.out or str(Path(arguments.controller).with_suffix(".h"))
    check_outputs([out], [arguments.controller])
    suffix = Path(out).suffix.lower()
    if suffix == ".h":
        controller.export_c(out, arguments.name, arguments.precision)
    elif suffix in (".mat", ".json", ".npz"):
        controller.save(out)
    else:
        raise InputError(f"--out must end in .h, .mat, .json or .npz; found {out}.")
    for warning in controller.report.warnings if controller.report else ():
        print(f"fastlqg: warning: {warning}", file=sys.stderr)
    print(f"Wrote {out}")
