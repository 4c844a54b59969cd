"""The seed of every repeat, in bulk."""

from typing import Any

import numpy as np

from .._support.types import Indices

_WORD = 0xFFFFFFFF
_POOL = 4
_ABSORBING, _EMITTING = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_LEFT, _RIGHT = 0xCA01F9DD, 0x4973F715


class _Hash:
    def __init__(self, start: int, factor: int) -> None:
        self.constant, self.factor = start, factor

    def __call__(self, word: Any) -> Any:
        word = word ^ self.constant
        self.constant = self.constant * self.factor & _WORD
        word = word * self.constant & _WORD
        return word ^ word >> 16


def _mixed(left: Any, right: Any) -> Any:
    word = ((_LEFT * left & _WORD) - (_RIGHT * right & _WORD)) & _WORD
    return word ^ word >> 16


def _spawned(numbers: tuple[Any, ...], count: int) -> list[np.ndarray]:
    """The first 64-bit words that NumPy's `SeedSequence` makes of these, but for arrays of them.

    Each number is two 32-bit words, so that no two keys spell the same entropy.
    """
    words = [word for number in numbers for word in (number & _WORD, number >> 32)]
    absorb, emit = _Hash(*_ABSORBING), _Hash(*_EMITTING)
    pool = [absorb(word) for word in words[:_POOL]]
    for k in range(len(words)):
        for target in range(_POOL):
            if target != k:
                pool[target] = _mixed(pool[target], absorb(pool[k] if k < _POOL else words[k]))
    return [emit(pool[2 * k % _POOL]) | emit(pool[2 * k % _POOL + 1]) << 32 for k in range(count)]


def repeat_seeds(seed: int, N: int, T: int, repeats: Indices) -> np.ndarray:
    return _spawned((seed, N, T, repeats.astype(np.uint64)), 1)[0]


def generator_seeds(seeds: np.ndarray) -> np.ndarray:
    """What `default_rng` seeds PCG64 with: its start and its sequence, each the high half first."""
    return np.column_stack(_spawned((seeds, 0), 4))
