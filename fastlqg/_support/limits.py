"""Size limits, checked before anything is allocated."""

from ..errors import LimitError
from .host import usable_memory

MAX_WIDTH = 8192
"""Numbers in one stacked window, mT + (n + p)(T + 1). Its Gram matrix then takes 0.5 GB."""

MAX_MAP = 2 * MAX_WIDTH**2
"""Entries of the map from a trajectory's draws to what is recorded of it."""

MAX_TRAJECTORIES = 10**15
"""Counts stay exact in a double."""

MAX_HORIZON = 10**8

MAX_ORDER = 64
"""States that can be learned."""

MAX_UNKNOWNS = 2400
"""Of a learned plant: order (m + 3 measured channels + 1). Work grows as its square."""

MAX_UNITS = 2000
"""Of a fleet, each of which keeps its fit and its draws in memory."""

MAX_POINTS = 10_000
"""Of a sweep, each of which has a plant to set up and to store."""

MAX_DELAYED = 64
"""Commands that a controller remembers for `delay`: that times its inputs."""

SLICE_WORK = 4 * 10**9
"""Multiply-adds of dense algebra for one thread, between chances to see Ctrl-C or to save."""

MAX_WORKBOOK_BYTES, MAX_SHEET_CELLS = 400_000_000, 30_000_000
"""Of a workbook once it is unpacked; of a sheet, up to its last filled row and column."""


def memory_limit() -> int:
    """Bytes that one result may take."""
    return usable_memory() // 2


def fits_memory(doubles: int) -> bool:
    return 8 * doubles <= memory_limit()


def check_memory(what: str, doubles: int, advice: str) -> None:
    if not fits_memory(doubles):
        raise LimitError(
            f"{what} would take {8 * doubles / 1e9:,.1f} GB, past the limit of half this "
            f"process's memory ({memory_limit() / 1e9:.1f} GB). {advice}"
        )


def stacked_width(T: int, m: int, n: int, p: int) -> int:
    return m * T + (n + p) * (T + 1)


def check_width(T: int, m: int, n: int, p: int) -> None:
    width = stacked_width(T, m, n, p)
    if width > MAX_WIDTH:
        raise LimitError(
            f"A horizon of T = {T} stacks {width:,} numbers per trajectory, past the limit of "
            f"{MAX_WIDTH}. Use T <= {(MAX_WIDTH - n - p) // (m + n + p)}; design() with its "
            "default method takes trajectories of any length."
        )
