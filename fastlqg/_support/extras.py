"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, from fastlqg's '{extra}' extra. "
            f'Install it by running pip install ".[{extra}]" in a clone of fastlqg.'
        ) from error
