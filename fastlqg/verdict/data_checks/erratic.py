"""Find noise that an input makes itself: errors whose size follows its moves, or its level."""

import numpy as np

from ..._support.types import Array, Indices
from ...direct.dependence import chi_square
from ..concern import Concern
from ..dataset import Dataset
from ..part import Erratic
from .curves import FALSE_CURVE

_SLIGHT = 0.1  # of a move, within which a real plant never answers the same twice
_LARGEST, _CALMEST = 0.02, 0.3  # shares of the rows: by their errors, and by what would cause them
_ROWS = 8000  # enough for any such noise that matters
_RECENT = 4  # samples over which a move may count


def erratic_input(data: Dataset) -> list[Concern]:
    """As from lost commands, jitter, or any flaw in the actuator that no other check names."""
    found = []
    for k, name in enumerate(data.names.u if data.logs is not None else ()):
        if (noise := _noise_of(data, k)) and noise.share > _SLIGHT**2:
            message = (
                f"The plant's answer to each {'move' if noise.of_moves else 'value'} of {name!r} "
                f"is off by some {noise.share**0.5:.0%} at random, as with lost commands or jitter."
            )
            remedy = "Check the timing and the actuator, or record with a smaller, slower input."
            found.append(Concern("erratic-input", message, remedy, parts=(noise,)))
    return found


def _noise_of(data: Dataset, k: int) -> Erratic | None:
    residuals = data.residuals
    errors, signature = residuals.reached_by(k)
    u, valid, answer = residuals.signals[:_ROWS, k], residuals.valid[:_ROWS], signature[:, :, 0]
    rows = np.flatnonzero(valid & np.roll(valid, 1 - len(answer)))
    rows = rows[rows < len(u) - len(answer)]
    if len(rows) * _LARGEST < 10 or not answer.any():
        return None
    # The errors are white, so this is their part along the answer to the input of each row.
    squares = np.sum([errors[rows + lag] @ one for lag, one in enumerate(answer)], axis=0) ** 2
    overlaps = np.sum([np.correlate(one, one, "full") for one in answer.T], axis=0) ** 2
    moves = [(u - np.roll(u, lag)) ** 2 / 2**lag for lag in range(1, _RECENT + 1)]
    causes = [u**2, 2 * moves[0], np.sum(moves, axis=0)]
    felt = [np.convolve(one, overlaps, "same")[rows] for one in causes]
    evidence = [_evidence(one, squares, rows) for one in felt]
    if max(evidence) < chi_square(1, FALSE_CURVE):
        return None
    best = int(np.argmax(evidence))
    calm = (cause := felt[best]) <= np.quantile(cause, _CALMEST)
    share = float((squares.mean() - squares[calm].mean()) / (cause.mean() - cause[calm].mean()))
    variance = share * causes[best][rows].mean() * data.rich.measured.u_spread[k] ** 2
    return Erratic(k, share, best > 0, variance)


def _evidence(causes: Array, squares: Array, rows: Indices) -> float:
    """A chi-square of whether the largest errors come with large causes. No tail upsets ranks."""
    ordered, largest = np.sort(causes), np.flatnonzero(squares > np.quantile(squares, 1 - _LARGEST))
    ranks = sum(np.searchsorted(ordered, causes[largest], side) for side in ("left", "right"))
    # Errors that follow each other closely count as one.
    bursts = np.cumsum(np.diff(rows[largest], prepend=0) > _RECENT)
    sizes = np.bincount(bursts)
    means = (np.bincount(bursts, ranks / len(rows) - 1) / np.maximum(sizes, 1))[sizes > 0]
    return float(3 * max(means.sum(), 0) ** 2 / max(len(means), 1))
