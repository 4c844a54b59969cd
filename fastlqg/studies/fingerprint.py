"""A digest of a user's function, and of the code and values that it can reach.

It is the same in any process, and after pickling. Installed packages count only by name, and by the
plain values read from them; fastlqg's own functions count by their public names. It cannot see
files, the environment or what compiled code holds.
"""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._support.lazy import FUNCTION_MODULES
from ..controllers.record import Record
from ..controllers.report import Report
from ..controllers.stepper import Stepper

_ATOMS = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_PLAIN = (*_ATOMS, tuple, list, dict, np.ndarray, FunctionType)
_MOST_KEYS, _DEEPEST_NAME = 100, 2  # of a dict whose entries are named; dots in such a name
_ANNOTATIONS = ("__annotate__", "__annotate_func__")  # from Python 3.14 on, which never run
_PUBLIC_MODULES = ("fastlqg", "fastlqg.model", "fastlqg.plants", "fastlqg.stacked")
_RELEASED_STEPPER = (
    *("law", "limits", "tracking", "governor", "point", "dtype", "load_point", "estimate", "input"),
    *("reference", "bias", "steady_bias", "forward", "first_y", "transfer"),
)


@functools.cache
def _is_installed(file: str) -> bool:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    return file.startswith("<frozen") or any(Path(file).is_relative_to(one) for one in folders)


def _package(name: Any) -> str:
    return str(name).partition(".")[0]


def _public_name(function: FunctionType) -> str | None:
    """Return the name under which users call one of our functions, such as "model.cost"."""
    for name in _PUBLIC_MODULES if _package(function.__module__) == "fastlqg" else ():
        module = importlib.import_module(name)
        if function.__name__ in module.__all__ and getattr(module, function.__name__) is function:
            return f"{name}.{function.__name__}".removeprefix("fastlqg.")
    return None


class _Named(NamedTuple):
    """A value that code reads by name. It has its own digest, so that a change can be named."""

    name: str
    value: Any


class Fingerprint:
    """The digests of one function.

    Attributes
    ----------
    parts : dict
        A digest for each variable that it reaches, such as "START" or "args.weight". The function's
        own code is under `name`.
    digest : str or None
        That of all the parts; None for what is nested too deeply.
    modules : set of str
        The user's own modules that it met.
    reads_random : bool
        Whether it reaches the standard library's global generator.
    """

    _class_name = "__name__"  # since cloudpickle drops the qualified name of a local class

    def __init__(self, function: Any, name: str = "") -> None:
        self.modules: set[str] = set()
        self.parts: dict[str, str] = {}
        self.reads_random, self._variable = False, name
        self._known: dict[int, tuple[Any, bytes]] = {}
        self._met: dict[str, ModuleType] = {}
        self._names: set[str] = set()  # of every attribute that the code may read
        inner = function
        while isinstance(inner, functools.partial):
            inner = inner.func
        self._home = {_package(getattr(inner, "__module__", ""))} - {
            _package(__name__),
            *sys.stdlib_module_names,
        }
        try:
            self.digest: str | None = self._whole(function, name).hex()
        except RecursionError:
            self.digest, self.parts = None, {}

    def _whole(self, function: Any, name: str) -> bytes:
        self._of(_Named(name, function))
        for module, key, value in self._attributes():
            self._of(_Named(f"{module}.{key}", value))
        return self._of(sorted(self.parts.items()))

    def _attributes(self) -> Iterator[tuple[str, str, Any]]:
        """Yield the attributes of modules that the code names. Each may lead to more."""
        seen: set[tuple[str, str]] = set()
        while left := sorted(
            (name, key)
            for name, module in self._met.items()
            for key in self._names & self._keys(module)
            if (name, key) not in seen
        ):
            seen.update(left)
            for name, key in left:
                module = self._met[name]
                value = vars(module)[key] if key in vars(module) else getattr(module, key)
                is_followed = self._is_followed(name, vars(module).get("__file__"))
                if (is_followed or isinstance(value, _PLAIN)) and not key.startswith("__"):
                    yield name, key, value

    def _keys(self, module: ModuleType) -> set[str]:
        """Return the names that code could read from a module.

        Our own public names count as part of the code that spells them, so they need not be loaded.
        """
        return set() if module.__name__ in _PUBLIC_MODULES else set(vars(module))

    def _is_followed(self, module: str, file: str | None) -> bool:
        """Return whether a module's code counts: the user's own, or the function's package."""
        is_standard = _package(module) in sys.stdlib_module_names - {"__main__"}
        if _is_installed(file) if file else is_standard:
            return _package(module) in self._home
        self.modules.add(module)
        return True

    def _of(self, value: Any) -> bytes:
        """Return the digest of any value. An object that is met again is not read again."""
        if type(value) is _Named:
            return self._of_variable(*value)
        if type(value) in _ATOMS:
            text = hex(value) if type(value) is int else repr(value)
            return hashlib.sha256(text.encode(errors="backslashreplace")).digest()
        if id(value) not in self._known:
            self._known[id(value)] = value, b"cycle"
            digest = hashlib.sha256(getattr(type(value), self._class_name).encode())
            for part in self._parts(value):
                digest.update(part if isinstance(part, memoryview) else self._of(part))
            self._known[id(value)] = value, digest.digest()
        return self._known[id(value)][1]

    def _of_variable(self, name: str, value: Any) -> bytes:
        """Add the value to the part of that name. What reads it then depends on the name alone."""
        outer, self._variable = self._variable, name
        digest = self._of(value)
        self._variable = outer
        self.parts[name] = hashlib.sha256(self.parts.get(name, "").encode() + digest).hexdigest()[
            :32
        ]
        return self._of(name)

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield the values on which this one's digest depends."""
        if type(value) in (tuple, list):
            yield from value
        elif type(value) is dict:
            yield from self._entries(value)
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self._of, value))
        elif isinstance(value, np.memmap) and value.filename:
            yield from (str(value.filename), value.shape)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield from (str(value.dtype), value.shape, memoryview(value.tobytes()))
        elif isinstance(value, CodeType):
            self._names.update(
                value.co_names, (one for one in value.co_consts if isinstance(one, str))
            )
            yield from self._code(value)
        elif isinstance(value, FunctionType):
            yield from self._function(value)
        elif isinstance(value, ModuleType):
            if _package(value.__name__) not in sys.stdlib_module_names - {"__main__"}:
                self._met[value.__name__] = value
            self.reads_random |= value.__name__ == "random"
            yield value.__name__
        elif isinstance(value, type):
            yield from self._class(value)
        else:
            yield from self._instance(value)

    def _entries(self, entries: dict[Any, Any]) -> Iterable[Any]:
        """Return a dict's entries. Those of a small one, such as attributes, get names."""
        prefix = self._variable
        if len(entries) > _MOST_KEYS or prefix.count(".") >= _DEEPEST_NAME:
            return entries.items()
        return (
            _Named(f"{prefix}.{key}", value)
            if type(key) is str and key[:1] != "_"
            else (key, value)
            for key, value in entries.items()
        )

    def _code(self, code: CodeType) -> Iterator[Any]:
        """Yield the instructions, without the line number that a class body stores."""
        steps = list(dis.get_instructions(code))
        for step, following in zip(steps, [*steps[1:], steps[0]], strict=True):
            if following.argval != "__firstlineno__":
                yield from (step.opname, step.argval)

    def _name(self, function: FunctionType) -> Any:
        """Return what stands for a function that is not followed."""
        if _package(function.__globals__.get("__name__")) == "fastlqg":
            return _public_name(function) or function.__code__.co_name
        return function.__module__, function.__code__.co_qualname

    def _function(self, function: FunctionType) -> Iterator[Any]:
        """Yield a function's code, defaults, closure and globals, as far as it is followed."""
        code, names = function.__code__, function.__globals__
        # cloudpickle hides the file of a function that it sends by value, such as a wrapper.
        file = names.get("__file__") if code.co_filename == "<dynamic-code>" else code.co_filename
        is_followed = self._is_followed(names.get("__name__", ""), file)
        yield code if is_followed else self._name(function)
        if is_followed or "<locals>" in code.co_qualname:  # as a decorator makes
            yield from (function.__defaults__, function.__kwdefaults__, vars(function))
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # not assigned yet
                    yield _Named(name, cell.cell_contents) if is_followed else cell.cell_contents
        if is_followed:
            self.reads_random |= any(
                one.opname == "IMPORT_NAME" and one.argval == "random"
                for one in dis.get_instructions(code)
            )
            yield from _reads(code, names)

    def _class(self, kind: type) -> Iterator[Any]:
        yield kind.__name__
        file = getattr(sys.modules.get(kind.__module__), "__file__", None)
        if self._is_followed(kind.__module__, file):
            yield kind.__bases__
            yield from self._members(kind)

    def _members(self, kind: type) -> Iterator[Any]:
        """Yield a class's attributes, but not the methods that were generated from its fields."""
        fields = getattr(kind, "__dataclass_fields__", None) or getattr(kind, "_fields", ())
        yield list(fields)
        for key, member in sorted(vars(kind).items()):
            is_slot = isinstance(member, MemberDescriptorType)  # which cloudpickle does not keep
            if is_slot or key in _ANNOTATIONS or (fields and _is_generated(member, kind)):
                continue
            if isinstance(member, FunctionType) or not key.startswith(("__", "_abc_")):
                yield key, member

    def _instance(self, value: Any) -> Iterator[Any]:
        """Yield an object's class and its state, as pickling would find it."""
        yield type(value)
        if isinstance(value, property):
            yield value.fget
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, staticmethod | classmethod) or (
            "__wrapped__" in getattr(value, "__dict__", ())
            and type(value).__module__ not in self.modules
        ):
            yield value.__wrapped__  # and not what a cache or a compiler has stored
        else:
            try:
                state = self._reduced(value)
            except Exception:  # such as an open file
                return
            if isinstance(state, str):
                yield state
            else:
                yield from (list(part) if isinstance(part, Iterator) else part for part in state)

    def _reduced(self, value: Any) -> Any:
        return value.__reduce_ex__(4)


def _is_generated(member: Any, kind: type) -> bool:
    """Return whether it is a method that was not written in the class, as a dataclass has."""
    function = getattr(member, "__func__", member)
    if not isinstance(function, FunctionType):
        return False
    written = (f".{one.__name__}.{function.__code__.co_name}" for one in kind.__mro__)
    is_special = function.__name__.startswith("_") and function.__name__ != "__call__"
    return is_special and not f".{function.__code__.co_qualname}".endswith(tuple(written))


def _reads(code: CodeType, names: dict[str, Any]) -> Iterator[_Named]:
    """Yield the globals that the code loads, and the user's own modules that it imports."""
    constants: list[Any] = [0, 0]
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in names:
            yield _Named(step.argval, names[step.argval])
        elif step.opname == "IMPORT_NAME":
            with contextlib.suppress(Exception):
                name = importlib.util.resolve_name(
                    "." * constants[-2] + step.argval, names.get("__package__")
                )
                spec = importlib.util.find_spec(_package(name))
                if (
                    spec
                    and spec.origin not in ("built-in", "frozen")
                    and not _is_installed(spec.origin or "")
                ):
                    yield _Named(name, importlib.import_module(name))
        elif step.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            constants.append(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _reads(inner, names)


def _without(entries: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if key not in keys}


class ReleasedFingerprint(Fingerprint):
    """The one digest that checkpoints of version 3 hold, which counted our functions by module."""

    _class_name = "__qualname__"

    def _reduced(self, value: Any) -> Any:
        """Return an object's state. The parts of a controller have only their fields of then."""
        state = super()._reduced(value)
        if isinstance(value, Record) and not (value.starts_cold or value.gate):
            options = value.options and _without(value.options, ("u_rest", "gate"))
            fields = value._replace(options=options)[: Record._fields.index("starts_cold")]
            return state[0], (Record, *fields), *state[2:]
        if isinstance(value, Stepper):
            kept = {key: state[2][key] for key in _RELEASED_STEPPER if key in state[2]}
            return *state[:2], kept, *state[3:]
        if isinstance(value, Report):
            kept = _without(state[2], ("peak_outputs", "loads", "settling_band"))
            return *state[:2], kept, *state[3:]
        return state

    def _whole(self, function: Any, name: str) -> bytes:
        self._of(function)
        found = [((module, key), self._of(value)) for module, key, value in self._attributes()]
        return self._of([function, sorted(found)])

    def _keys(self, module: ModuleType) -> set[str]:
        if module.__name__ not in ("fastlqg", "fastlqg.model"):
            return set(vars(module))
        names = (f"fastlqg.{name}".rpartition(".") for name in FUNCTION_MODULES)
        return {name for package, _, name in names if package == module.__name__}

    def _of_variable(self, name: str, value: Any) -> bytes:
        return self._of(value)

    def _entries(self, entries: dict[Any, Any]) -> Iterable[Any]:
        return entries.items()

    def _code(self, code: CodeType) -> Iterator[Any]:
        yield from (code.co_code, code.co_consts, code.co_names, code.co_varnames)

    def _name(self, function: FunctionType) -> Any:
        module = FUNCTION_MODULES.get(_public_name(function) or "")
        return f"fastlqg.{module}" if module else function.__module__, function.__code__.co_qualname

    def _members(self, kind: type) -> Iterator[Any]:
        for key, member in sorted(vars(kind).items()):
            if isinstance(member, FunctionType) or not key.startswith(("__", "_abc_")):
                yield key, member
