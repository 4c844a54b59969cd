"""Write a saved controller as a C99 header, or in another stored format."""

import argparse
import sys
import warnings
from pathlib import Path

from ..controllers.controller import load_controller
from ..errors import DesignWarning, InputError
from ..io.source import Source
from .outputs import check_outputs

EXAMPLE = "fastlqg export controller.json --out rig.h --precision float"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("controller", metavar="FILE", help="from 'fastlqg design --out'")
    parser.add_argument(
        "-o", "--out", metavar="FILE", help=".h, .mat, .json or .npz (default: FILE with .h)"
    )
    parser.add_argument("--name", help="prefix of the C identifiers (default: the header's name)")
    parser.add_argument("--precision", choices=["double", "float"], default="double")


def run(arguments: argparse.Namespace) -> None:
    controller = load_controller(Source(arguments.controller))
    out = arguments.out or str(Path(arguments.controller).with_suffix(".h"))
    suffix = Path(out).suffix.lower()
    kind = "an exported controller" if suffix == ".h" else "a fastlqg controller"
    check_outputs([(out, kind)], [arguments.controller])
    reasons = list(controller.report.warnings if controller.report else ())
    if suffix == ".h":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DesignWarning)
            controller.export_c(out, arguments.name, arguments.precision)
        reasons += [str(one.message) for one in caught]
    elif suffix in (".mat", ".json", ".npz"):
        controller.save(out)
    else:
        raise InputError(f"--out must end in .h, .mat, .json or .npz; found {out}.")
    for warning in reasons:
        print(f"fastlqg: warning: {warning}", file=sys.stderr)
    print(f"Wrote {out}")
