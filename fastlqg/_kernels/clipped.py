"""State feedback through an input that is limited in size and in rate."""

from .._support.types import Array, Indices
from .jit import kernel


@kernel
def clipped_part(
    part: int, loop: Array, bounds: Array, spans: Indices, runs: Array, rested: Indices
) -> None:
    """Whether run `part` goes spans[part, 0] steps on end without clipping, within spans[part, 1].

    `loop` is [[A, B], [-K, 0]], and bounds[part] has the rows low, high and rate. runs[part, 0]
    starts as [x; previous u], and runs[part, 1] is scratch.
    """
    now, later, m = runs[part, 0], runs[part, 1], bounds.shape[2]
    n, free = len(now) - m, 0
    for _ in range(spans[part, 1]):
        free += 1
        for i in range(m):
            low, high, rate = bounds[part, 0, i], bounds[part, 1, i], bounds[part, 2, i]
            wanted = 0.0
            for j in range(n):
                wanted += loop[n + i, j] * now[j]
            now[n + i] = min(max(wanted, now[n + i] - rate, low), now[n + i] + rate, high)
            if now[n + i] != wanted:
                free = 0
        if free >= spans[part, 0]:
            break
        for i in range(n):
            total = 0.0
            for j in range(n + m):
                total += loop[i, j] * now[j]
            later[i] = total
        for i in range(n):
            now[i] = later[i]
    rested[part] = free >= spans[part, 0]
