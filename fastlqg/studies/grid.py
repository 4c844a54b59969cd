"""The points of a sweep: what the plant, weights and experiment are at each."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support.limits import MAX_POINTS
from .._support.types import Indices
from ..controllers.report import plain
from ..errors import InputError, LimitError
from ..model.plant import Plant
from ..model.seeds import generator_seeds, repeat_seeds
from ..model.stack import PlantStack
from .problem import StudyDefinition


class Grid:
    """`given` are the arguments that may be functions of the names in `vary`."""

    def __init__(self, vary: Any, given: dict[str, Any]) -> None:
        self.axes, self.given = _axes(vary), given
        self.size = math.prod(map(len, self.axes.values()))
        if self.size > MAX_POINTS:
            raise LimitError(f"vary has {self.size:,} points; the limit is {MAX_POINTS:,}.")
        self._takes = {
            name: _parameters(name, one, self.axes) for name, one in given.items() if callable(one)
        }
        if idle := [name for name in self.axes if not any(name in p for p in self._takes.values())]:
            raise InputError(
                f"Nothing depends on vary[{idle[0]!r}]. Give the plant, Q, R, S or the experiment "
                "as a function with a parameter of that name."
            )

    def points(self) -> list[dict[str, Any]]:
        rows = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, row, strict=True)) for row in rows]

    def at(self, name: str, point: dict[str, Any]) -> Any:
        if name not in self._takes:
            return self.given[name]
        return self.given[name](**{key: point[key] for key in self._takes[name]})

    def draws(self, point: dict[str, Any], seed: int) -> "PlantDraws | None":
        """None if every repeat has the same plant."""
        if "rng" not in (taken := self._takes.get("plant", ())):
            return None
        return PlantDraws(self.given["plant"], {k: point[k] for k in taken if k != "rng"}, seed)


def _axes(vary: Any) -> dict[str, list[Any]]:
    if not isinstance(vary := {} if vary is None else vary, Mapping):
        raise InputError(f"vary must map names to lists of values; found {type(vary).__name__}.")
    axes = {}
    for name, given in vary.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in ("N", "T", "rng"):
            raise InputError(
                f"vary needs names of parameters, but not N, T or rng; found {name!r}."
            )
        is_listed = isinstance(given, list | tuple | range) or np.ndim(given) > 0
        values = axes[name] = [
            one.item() if isinstance(one, np.generic) else one
            for one in (given if is_listed else ())
        ]
        if not (values and all(map(_is_plain, values))):
            raise InputError(
                f"vary[{name!r}] must be a list of finite numbers, words or arrays; found "
                f"{given!r}. To sweep other objects, vary their names."
            )
        if len({repr(plain(one)) for one in values}) < len(values):
            raise InputError(f"vary[{name!r}] must hold different values; found {given!r}.")
    return axes


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray):
        return all(map(_is_plain, value.tolist() if isinstance(value, np.ndarray) else value))
    return (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and math.isfinite(value))
    )


def _parameters(name: str, function: Callable[..., Any], axes: Mapping[str, Any]) -> list[str]:
    parameters = inspect.signature(function).parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    taken = [key for key in axes if takes_all or key in parameters]
    taken += ["rng"] if name == "plant" and "rng" in parameters else []
    try:
        inspect.signature(function).bind(**dict.fromkeys(taken))
    except TypeError as error:
        raise InputError(f"{name} is a function that vary cannot call: {error}.") from None
    return taken


class PlantDraws:
    """A plant for each repeat, drawn in the caller's process. It is the same for every N and T."""

    def __init__(self, function: Callable[..., Any], values: dict[str, Any], seed: int) -> None:
        self.function, self.values, self.seed = function, values, seed
        self._bits = np.random.PCG64(0)
        self._rng = np.random.Generator(self._bits)
        self.first: Plant = self._drawn(np.zeros(1, np.int64))[0]

    def __call__(self, repeats: Indices) -> PlantStack:
        plants, first = self._drawn(repeats), self.first
        sizes = first.n, first.m, first.p
        for repeat, one in zip(repeats.tolist(), plants, strict=True):
            if not (isinstance(one, Plant) and (one.n, one.m, one.p) == sizes):
                raise InputError(
                    f"Repeat {repeat} drew {one!r}, but the first drew {first!r}. Each must be a "
                    "Plant of the same sizes; sweep those with vary."
                )
        return PlantStack(plants)

    def _drawn(self, repeats: Indices) -> list[Plant]:
        """One generator is set afresh, since making a new one takes longer than a repeat."""
        words = generator_seeds(repeat_seeds(self.seed, 0, 0, repeats)).tolist()
        state: Any = self._bits.state | {"has_uint32": 0}
        own, plants = state["state"], []
        for a, b, c, d in words:
            own["state"], own["inc"] = a << 64 | b, c << 64 | d | 1
            self._bits.state = state
            plants.append(self.function(rng=self._rng, **self.values))
        return plants


class Point(NamedTuple):
    problem: StudyDefinition
    draws: PlantDraws | None
