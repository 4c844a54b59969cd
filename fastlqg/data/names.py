"""Channel names."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from ..errors import InputError


class Names(NamedTuple):
    """Names of the inputs, states and outputs."""

    u: tuple[str, ...]
    x: tuple[str, ...]
    y: tuple[str, ...]


NamesLike: TypeAlias = Names | Mapping[str, Sequence[str]] | None


def channel_names(given: NamesLike, m: int, n: int, p: int) -> Names:
    """The given names, with u[0], x[0], ... for signals that have none."""
    named = given._asdict() if isinstance(given, Names) else given or {}
    if not isinstance(named, Mapping) or set(named) - set(Names._fields):
        raise InputError(f"names must map 'u', 'x' or 'y' to lists of names; found {given!r}.")
    groups = []
    for signal, count in zip(Names._fields, (m, n, p), strict=True):
        names = named.get(signal) or [f"{signal}[{k}]" for k in range(count)]
        names = [names] if isinstance(names, str) else names
        if len(names) != count:
            raise InputError(f"{signal} has {count} channel(s), but {len(names)} name(s).")
        groups.append(tuple(str(name) for name in names))
    return Names(*groups)
