"""Where each sample sits in a stacked window."""

from typing import NamedTuple

import numpy as np

from .._support.types import Indices


class Columns(NamedTuple):
    """Columns of [u(0..T-1) | x(0..T) | y(0..T)]; each field is indexed [time, channel]."""

    u: Indices
    x: Indices
    y: Indices

    @classmethod
    def of(cls, T: int, m: int, n: int, p: int) -> "Columns":
        u_end, x_end, y_end = signal_ends(T, m, n, p)
        each = np.arange(y_end)
        u, x, y = each[:u_end], each[u_end:x_end], each[x_end:]
        return cls(u.reshape(T, m), x.reshape(T + 1, n), y.reshape(T + 1, p))

    @property
    def ends(self) -> tuple[int, int, int]:
        return self.u.size, self.u.size + self.x.size, self.u.size + self.x.size + self.y.size

    def window(self, start: int, steps: int) -> Indices:
        """The columns of a shorter window, in that window's own stacked order."""
        stop = start + steps
        parts = self.u[start:stop], self.x[start : stop + 1], self.y[start : stop + 1]
        return np.concatenate([part.ravel() for part in parts])

    def locate(self, column: int) -> tuple[str, int, int]:
        """Signal, time and channel of a column."""
        signal = next(name for name in self._fields if column in getattr(self, name))
        t, channel = np.argwhere(getattr(self, signal) == column)[0]
        return signal, int(t), int(channel)


def signal_ends(T: int, m: int, n: int, p: int) -> tuple[int, int, int]:
    return m * T, m * T + n * (T + 1), m * T + (n + p) * (T + 1)
