"""Find the variables and columns that a user names."""

import csv
import difflib
import functools
import re
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple

from ..data.names import fold, matching, without_unit
from ..errors import InputError
from .variables import Contents, Variable, natural_key

_ELEMENT = re.compile(r"\{\d+\}|(?<=\w)\(\d+\)")
_INDEXED = re.compile(r"(?P<name>.*?)(?:^|\[)(?P<start>-?\d+)?(?P<colon>:)?(?P<stop>\d+)?\]?")
_SHOWN = 24


class Pick(NamedTuple):
    """Channels of one variable."""

    runs: list[Variable]  # one for each run, if the file stores its runs apart
    columns: list[int] | None = None

    @property
    def name(self) -> str:
        name = self.runs[0].name
        return name if len(self.runs) == 1 else _ELEMENT.sub("", name).rpartition(".")[2]


def find(contents: Contents, name: str) -> list[Variable]:
    """The variable of that name, or one for each run; from the strictest reading to the loosest."""
    if len(exact := [v for v in contents.variables if v.name == name]) == 1:
        return exact
    readings: list[Callable[[str], str]] = [str.strip]
    if not contents.is_table:
        readings += [
            lambda s: _ELEMENT.sub("", s),
            lambda s: _ELEMENT.sub("", s).rpartition(".")[2],
        ]
    loosenings: list[Callable[[str], str]] = [
        str,
        fold,
        lambda s: fold(without_unit(s)).replace("_", ""),
    ]
    for k, loosen in enumerate(loosenings):
        wanted = loosen(name.strip()) if k < 2 else fold(name).replace("_", "")
        for read in readings:
            found = [v for v in contents.variables if loosen(read(v.name)) == wanted.lstrip(".")]
            if not found and read is readings[-1]:
                found = [v for v in contents.variables if wanted in map(loosen, v.aliases)]
            if len(found) > 1 and not _are_runs(found, contents):
                raise InputError(
                    f"{name!r} is ambiguous in {contents.label}: it matches "
                    f"{_listing(found)}. Give the full name, or a column's index."
                )
            if found:
                return sorted(found, key=lambda variable: natural_key(variable.name))
    return []


def _are_runs(variables: list[Variable], contents: Contents) -> bool:
    patterns = {re.sub(r"\d+", "#", variable.name) for variable in variables}
    return not contents.is_table and len(patterns) == 1


def siblings(contents: Contents, variable: Variable) -> list[Variable]:
    """The variable in every run that the file stores apart."""
    if contents.is_table:
        return [variable]
    return [v for v in contents.variables if v is variable or _are_runs([v, variable], contents)]


def choose(contents: Contents, selector: Any, argument: str) -> list[Pick]:
    items: list[Any]
    if isinstance(selector, str) and "," in selector and not _is_one_name(contents, selector):
        items = next(csv.reader([selector.replace("\n", " ")], skipinitialspace=True))
    elif isinstance(selector, str) and selector.startswith('"') and not find(contents, selector):
        items = next(csv.reader([selector.replace("\n", " ")]))
    elif isinstance(selector, str | Integral):
        items = [selector]
    elif isinstance(selector, Iterable):
        items = list(selector)
    else:
        items = []
    if not items or not all(isinstance(item, str | Integral) for item in items):
        raise InputError(f"{argument} must be names or indices of channels; found {selector!r}.")
    return [pick for item in items for pick in _choose_one(contents, item, argument)]


def _is_one_name(contents: Contents, selector: str) -> bool:
    """As "level, left" may be, though it has a comma."""
    names = (name for v in contents.variables for name in (v.name, *v.aliases))
    return any("," in name for name in names) and bool(find(contents, selector))


def _choose_one(contents: Contents, item: Any, argument: str) -> list[Pick]:
    text = str(item).strip()
    if isinstance(item, str) and (
        found := find(contents, text) or _by_label(contents, text, argument)
    ):
        return [found if isinstance(found, Pick) else Pick(found)]
    parts = _INDEXED.fullmatch(text)
    if parts and (parts["start"] or parts["colon"]):
        if contents.is_table and not parts["name"]:
            indices = _indices(parts, len(contents.variables), contents.label)
            return [Pick([contents.variables[k]]) for k in indices]
        runs = find(contents, parts["name"]) if parts["name"] else _sole_matrix(contents)
        if runs:
            return [Pick(runs, _indices(parts, None, contents.label))]
    close = difflib.get_close_matches(text, [v.name for v in contents.variables], 1)
    raise InputError(
        f"{argument}: {contents.label} has no channel {text!r}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + _holdings(contents)
    )


def _by_label(contents: Contents, label: str, argument: str) -> Pick | None:
    """A state and an output may share a label, so the signal that is asked for goes first."""
    ranked = sorted(contents.variables, key=lambda v: _ELEMENT.sub("", v.name)[-1:] != argument)
    for variable in ranked:
        if places := matching(label, variable.channel_names):
            return Pick(siblings(contents, variable), places[:1])
    return None


def _indices(parts: re.Match[str], count: int | None, label: str) -> list[int]:
    start = int(parts["start"] or 0)
    stop = start + 1 if not parts["colon"] else int(parts["stop"] or count or start)
    if stop <= start or (count is not None and (start < -count or stop > count)):
        within = (
            f"; {label} has columns 0 to {count - 1}" if count else "; give a range as start:stop"
        )
        raise InputError(f"The index {parts[0]!r} is out of range{within}.")
    return list(range(start, min(stop, start + 10_000)))


def _sole_matrix(contents: Contents) -> list[Variable]:
    matrices = [v for v in contents.variables if not v.problem and sum(k > 1 for k in v.shape) > 1]
    if len(matrices) == 1 or (
        matrices
        and all(_ELEMENT.search(v.name) for v in matrices)
        and _are_runs(matrices, contents)
    ):
        return matrices
    raise InputError(
        f"A bare index needs a file with one matrix, but {contents.label} holds "
        f"{_listing(contents.variables)}. Write name[index]."
    )


def by_convention(contents: Contents, signal: str) -> list[Pick]:
    """A variable called u, or else the channels u1, u2, ... (or u_1, u[1], ...)."""
    if contents.is_table:
        names = tuple(variable.name for variable in contents.variables)
        return [Pick([contents.variables[k]]) for k in _conventional_columns(names, signal)]
    return _by_convention(contents, signal)


@functools.lru_cache(maxsize=16)
def _conventional_columns(names: tuple[str, ...], signal: str) -> list[int]:
    """Remembered, since many files share one header."""
    table = Contents("the table", [Variable(name, ()) for name in names], is_table=True)
    return [table.variables.index(pick.runs[0]) for pick in _by_convention(table, signal)]


def _by_convention(contents: Contents, signal: str) -> list[Pick]:
    if found := find(contents, signal):
        return [Pick(found)]
    pattern = re.compile(rf"{signal}[_\[(]?\d+[\])]?")
    numbered = [v for v in contents.variables if pattern.fullmatch(fold(without_unit(v.name)))]
    numbered.sort(key=lambda variable: natural_key(fold(variable.name)))
    return [Pick(find(contents, variable.name)) for variable in numbered]


def missing_signal(contents: Contents, signal: str) -> InputError:
    return InputError(
        f"Say which channels are {signal}, with {signal}= (--{signal}): {contents.label} has none "
        f"of that name. {_holdings(contents)}"
    )


def _holdings(contents: Contents) -> str:
    unread = [v for v in contents.variables if v.problem and not v.shape]
    why = f" {unread[0].name!r} was not read: {unread[0].problem}." if unread else ""
    return f"It holds {_listing(contents.variables)}.{why}"


def _listing(variables: list[Variable]) -> str:
    names = ", ".join(repr(variable.name) for variable in variables[:_SHOWN]) or "nothing"
    return names + (f" and {len(variables) - _SHOWN} more" if len(variables) > _SHOWN else "")
