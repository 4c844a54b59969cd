"""The methods that a study compares: ours by name, and the user's own."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..synthesis.design import run_stages
from ..synthesis.fitting.methods import METHODS
from ..synthesis.recipe import Options

BUILT_IN: dict[str, dict[str, Any]] = {name: {"method": name} for name in METHODS} | {
    "robust": {"robust": True},
    "noisy_state": {"noisy_state": True},
    "learned": {"order": "auto"},
}


class BuiltIn:
    def __init__(self, name: str) -> None:
        self.description = _checks.choice("Each of methods", name, BUILT_IN)

    def __call__(self, data: Trajectories | Summary, Q: Array, R: Array) -> Any:
        return run_stages(
            data, Options(Q, R, **BUILT_IN[self.description]), report=False
        ).controller


class Own:
    """A user's function. It travels by value if a worker could not import it."""

    def __init__(self, function: Callable[..., Any], description: str | None = None) -> None:
        self.function, self.description = function, description or _describe(function)

    def __call__(self, data: Trajectories | Summary, Q: Array, R: Array) -> Any:
        return self.function(data, Q.copy(), R.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _arrived, (cloudpickle.dumps(self.function), self.description)


def _arrived(sent: bytes, description: str) -> Own:
    import cloudpickle

    return Own(cloudpickle.loads(sent), description)


Method = BuiltIn | Own


def _describe(function: Any) -> str:
    """Its name and a digest of its source, so that a checkpoint can tell that it has changed."""
    if isinstance(function, functools.partial):
        values = [*enumerate(function.args), *function.keywords.items()]
        given = ", ".join(
            f"{key}={value!r}" for key, value in values if " at 0x" not in repr(value)
        )
        return f"{_describe(function.func)} with {given}"
    named = function if hasattr(function, "__qualname__") else type(function)
    try:
        source = inspect.getsource(named).strip().encode()
    except (OSError, TypeError):
        source = getattr(getattr(named, "__code__", None), "co_code", b"")
    return f"{named.__qualname__} ({hashlib.sha256(source).hexdigest()[:8]})"


def chosen_methods(given: Any) -> dict[str, Method]:
    if not isinstance(given, Mapping):
        listed = [given] if np.ndim(given) == 0 else given
        given = {
            getattr(one, "__name__", "method") if callable(one) else one: one for one in listed
        }
        if sum(map(callable, listed)) > sum(map(callable, given.values())):
            raise InputError(
                "Two of methods have the same name. Give a mapping from names to them."
            )
    for name in given:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise InputError(f"The names of methods must be text; found {name!r}.")
    return {name: Own(one) if callable(one) else BuiltIn(one) for name, one in given.items()}
