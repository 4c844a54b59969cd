"""Block-Toeplitz response matrices."""

from .._support.types import Array
from .jit import kernel


@kernel
def toeplitz_part(part: int, stride: int, last_row: Array, out: Array, first_column: int) -> None:
    """Block row t of `out` is the last t blocks of last_row = [A^(T-1) B, ..., A B, B].

    Parts take every `stride`-th block row, which evens out the long and the short ones.
    """
    n, columns = last_row.shape
    T = len(out) // n - 1
    for t in range(part + 1, T + 1, stride):
        length = t * (columns // T)
        for i in range(n):
            source, target = last_row[i, columns - length :], out[t * n + i, first_column:]
            for j in range(length):
                target[j] = source[j]
