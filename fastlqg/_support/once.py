"""Results that are kept on the object that they were computed from, and live no longer."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def once(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Calls with the same further arguments share one result, so it must not be changed."""

    @functools.wraps(function)
    def remembered(owner: Any, *arguments: Any) -> _Result:
        known, key = vars(owner).setdefault("_known", {}), (function.__qualname__, *arguments)
        if key not in known:
            known[key] = function(owner, *arguments)
        return known[key]

    return remembered
