"""The plants behind the docs' tables: built in, or from a JSON file with A, B, C, Q and R."""

import json
from pathlib import Path

import fastlqg as fl

NOISE = 0.01
PUBLISHED = [name for name in fl.plants.__all__ if name != "example"]


def add_plants(parser):
    parser.add_argument("plants", nargs="*", default=PUBLISHED, help="names, or .json files")


def plant_of(name):
    """Its label, the plant with the tables' noise, Q and R."""
    if name in fl.plants.__all__:
        built_in = getattr(fl.plants, name)()
        A, B, C, Q, R = (getattr(built_in, key) for key in "ABCQR")
    else:
        A, B, C, Q, R = map(json.loads(Path(name).read_text()).__getitem__, "ABCQR")
    return Path(name).stem, fl.Plant(A, B, C, NOISE, NOISE), Q, R
