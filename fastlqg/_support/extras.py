"""Optional dependencies."""

import importlib
from typing import Any

_PACKAGES = {
    "distributed": '"dask[array,distributed]"',
    "matio": "mat-io",
    "nptdms": "npTDMS",
    "python_calamine": "python-calamine",
}
"""What pip calls those that it does not call by their module."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {top}, from fastlqg's '{extra}' extra. Install it with: "
            f"pip install {_PACKAGES.get(top, top)}"
        ) from error
