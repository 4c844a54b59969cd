"""The methods that a study compares: ours by name, and the user's own."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._support import checks
from ..data.summary import Summary
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..fitting.methods import METHODS
from ..fitting.structure import FitOptions
from ..laws.specification import LawOptions
from ..lti.weights import Weights
from ..model.experiment import Setup
from ..synthesis.design import run_design
from .baselines import BASELINES, Baseline
from .fingerprint import Fingerprint

BUILT_IN = {name: FitOptions(method=name) for name in METHODS} | {
    "robust": FitOptions(),
    "noisy_state": FitOptions(noisy_state=True),
    "learned": FitOptions(order="auto"),
    "hinf": FitOptions(),
    "certified": FitOptions(),
}
_LAWS: dict[str, dict[str, Any]] = {
    "robust": {"robust": True},
    "hinf": {"objective": "hinf"},
    "certified": {"certify": 0.95},
}


BUILT_IN_NAMES = (*BUILT_IN, *BASELINES)


class BuiltIn:
    def __init__(self, name: str) -> None:
        self.description = checks.choice("Each of methods", name, BUILT_IN_NAMES)

    def options(self, weights: Weights) -> tuple[FitOptions, LawOptions]:
        return BUILT_IN[self.description], LawOptions(*weights, **_LAWS.get(self.description, {}))

    def __call__(self, data: Trajectories | Summary, weights: Weights) -> Any:
        return run_design(data, *self.options(weights), report=False, simulated=True).controller


class NotTheSameError(Exception):
    """A user's function cannot be shown to run elsewhere as it does in the caller's process."""


class Own:
    """A user's function, with its `Fingerprint` as the study began."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.description = function, described(function)
        self.digest = Fingerprint(function).digest
        self._packed = b""

    def __call__(self, data: Trajectories | Summary, weights: Weights) -> Any:
        Q, R, S = (one.copy() for one in weights)
        return self.function(data, Q, R, **({"S": S} if S.any() else {}))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "function"}

    def pack(self) -> None:
        """For workers: the user's modules by value, since a worker would import them afresh."""
        import cloudpickle

        now = Fingerprint(self.function)
        if now.digest is None or now.digest != self.digest:
            raise NotTheSameError("it changes its own state as it runs")
        names = (now.modules & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value()
        for by_value in ([sys.modules[name] for name in names], []):
            with contextlib.ExitStack() as stack, contextlib.suppress(Exception):
                for module in by_value:
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
                self._packed = cloudpickle.dumps(self.function)
                return
        raise NotTheSameError("it cannot be pickled")

    def unpack(self) -> None:
        import cloudpickle

        try:
            self.function = cloudpickle.loads(self._packed)
        except Exception as error:
            raise NotTheSameError(f"a worker cannot load it ({error!r})") from None
        if Fingerprint(self.function).digest != self.digest:
            raise NotTheSameError("a worker has other code or values behind it")


Method = BuiltIn | Baseline | Own


def measures_state(method: Method, setup: Setup) -> bool:
    """As far as is known before it runs."""
    is_static = isinstance(method, Baseline) or method.description == "certified"
    return is_static or not setup.keeps("y")


def built_in(name: str) -> Method:
    return Baseline.named(name) or BuiltIn(name)


def described(function: Any) -> str:
    """Its name and a digest of its source, as released checkpoints hold it."""
    if isinstance(function, functools.partial):
        values = [*enumerate(function.args), *function.keywords.items()]
        given = ", ".join(
            f"{key}={value!r}" for key, value in values if " at 0x" not in repr(value)
        )
        return f"{described(function.func)} with {given}"
    named = function if hasattr(function, "__qualname__") else type(function)
    try:
        source = inspect.getsource(named).strip().encode()
    except (OSError, TypeError):
        source = getattr(getattr(named, "__code__", None), "co_code", b"")
    return f"{named.__qualname__} ({hashlib.sha256(source).hexdigest()[:8]})"


def chosen_methods(given: Any) -> dict[str, Method]:
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
        if odd := [one for one in listed if not (isinstance(one, str) or callable(one))]:
            raise InputError(f"methods must be a list of names or functions; found {odd[0]!r}.")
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
    return {name: Own(one) if callable(one) else built_in(one) for name, one in given.items()}
