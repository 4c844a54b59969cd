"""What a vectorised method sees of a study's data.

A `Batch` is one method's view of the `BatchData` that all methods share. It hands out copies,
counts that method's draws and rollouts, and records which repeats failed. The decorator
`vectorized` marks a function that takes one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.resources import check_memory
from .._support.types import Array, Indices
from ..direct.regression import Products
from ..errors import InputError, LimitError
from ..lti.linalg import (
    diagonal,
)
from ..lti.riccati import Weights
from ..model.experiment import on_state
from ..model.repeats import GainTrials, normals, repeat_seeds
from .batch_data import BatchData, Reasons, submatrices

_MARK = "_fastlqg_vectorized"
_ASKED_COPIES = 8  # of the draws or gains that a method asks for, which it is taken to hold

_Function = TypeVar("_Function", bound=Callable[..., Any])


def vectorized(function: _Function) -> _Function:
    """Mark a method or a metric of `study` as one that takes thousands of repeats at once.

    A method f(batch, Q, R) gets a `Batch`. It returns what a plain method may, with a leading axis
    of repeats, and a repeat that holds NaN has failed. A metric g(answer, plant) gets such an
    answer, and returns a number for each repeat. If plants are drawn afresh, the matrices of
    `plant` have that axis too.

    No repeat's result may depend on the others in its batch. If the function raises, it is called
    again on halves of the batch, until the repeats that fail are alone.

    Parameters
    ----------
    function : callable
    """
    if not callable(function):
        raise InputError(f"vectorized takes a function; found {type(function).__name__}.")
    marked: Any = function
    if not isinstance(function, type):  # a wrapper, so that the function itself stays plain

        @functools.wraps(function, updated=())
        def marked(*arguments: Any, **named: Any) -> Any:
            return function(*arguments, **named)

    setattr(marked, _MARK, True)
    return cast(_Function, marked)


def is_vectorized(function: Any) -> bool:
    if isinstance(function, functools.partial):
        return is_vectorized(function.func)
    return any(getattr(one, _MARK, False) is True for one in (function, type(function).__call__))


class UsageError(InputError):
    """A method asked a batch for what it cannot give, so every repeat of it fails alike."""


class Batch:
    """The data of many repeats of a study, as a `vectorized` method gets it.

    Each array is computed only if it is read, has a leading axis of repeats, and is the method's
    own to change. It is of the same data that a plain method gets under the same seed.

    Attributes
    ----------
    repeats : int
        How many this batch holds.
    N, T, m, n, p : int
        Sizes, as in `Trajectories`: n or p is 0 for a signal that is not recorded.
    """

    def __init__(self, data: BatchData, weights: Weights) -> None:
        self._data, self._weights = data, weights
        self.repeats, self.N, self.T = len(data), data.N, data.T
        self.m, self.n, self.p = data.m, data.n, data.p
        self._reasons: Reasons = {}
        self._draws = self._runs = 0
        self._samples: Any = data.N * data.T  # of each repeat; an array in the loop

    def __repr__(self) -> str:
        sizes = (f"{name}={getattr(self, name)}" for name in ("repeats", "N", "T", "m", "n", "p"))
        return f"Batch({', '.join(sizes)})"

    def _gram(self, steps: int, outputs: bool = True, from_runs: bool = False) -> Array:
        """Return `BatchData.gram`, and fail the repeats for which it is of no use."""
        gram = self._data.gram(steps, outputs, from_runs)
        self._reasons |= self._data.unusable(diagonal(gram)[:, 1:], steps)
        return gram

    def _run_products(self) -> Products:
        """Return `BatchData.products`, and fail the repeats for which they are of no use."""
        products = self._data.products()
        self._reasons |= self._data.unusable_products()
        return products

    def _step_columns(self, name: str) -> Indices:
        """Return the places of [x(t); u(t); x(t+1)] in [1 | u(t) | x(t) | x(t+1)]."""
        if not self.n:
            raise UsageError(
                f"batch.{name} needs the states, but the experiment records only outputs. Read "
                "run_gram, or u and y."
            )
        u, before, after = np.split(1 + np.arange(self.m + 2 * self.n), [self.m, self.m + self.n])
        return np.concatenate([before, u, after])

    @functools.cached_property
    def step_gram(self) -> Array:
        """The sum of z z' over runs and time for z = [x(t); u(t); x(t+1)], each 2n + m square."""
        columns = self._step_columns("step_gram")
        gram = self._gram(1, outputs=False)
        self._reasons = self._data.unusable_grams(diagonal(gram)[:, 1:], 1) | self._reasons
        return submatrices(gram, columns)

    @functools.cached_property
    def step_factor(self) -> Array:
        """The upper triangular F with F'F = `step_gram`.

        Where that Gram matrix has lost digits, as on a long run of an unstable plant, F comes from
        QR of the data. A column that depends on earlier ones has a zero on the diagonal.
        """
        columns = self._step_columns("step_factor")
        self._gram(1, outputs=False)
        return self._data.factor(1, False, columns).copy("K")

    @functools.cached_property
    def run_gram(self) -> Array:
        """The sum of z z' over runs, for the whole trajectory z = [u; x; y] as in `Summary`."""
        columns = np.arange(self._data.source.width)
        gram = self._run_products()(columns[:, None], columns)
        self._reasons = self._data.unusable_grams(diagonal(gram), self.T) | self._reasons
        return gram

    def _signal(self, name: str) -> Array:
        """Return a copy of u, x or y, and fail the repeats for which it is of no use."""
        source = self._data.source
        if source.sampler == "wishart":
            raise UsageError(
                f"The Wishart sampler draws no trajectories, so there is no batch.{name}. Read "
                "step_gram, step_factor or run_gram, or use sampler='rollout'."
            )
        if not source.setup.keeps(name):
            raise UsageError(f"There is no batch.{name} with record={source.setup.record!r}.")
        self._reasons |= self._data.unusable_runs()
        return self._data.trajectories()["uxy".index(name)].copy()

    @functools.cached_property
    def u(self) -> Array:
        """The inputs, (repeats, N, T, m). The Wishart sampler has no trajectories."""
        return self._signal("u")

    @functools.cached_property
    def x(self) -> Array:
        """The recorded states, (repeats, N, T + 1, n)."""
        return self._signal("x")

    @functools.cached_property
    def y(self) -> Array:
        """The outputs, (repeats, N, T + 1, p)."""
        return self._signal("y")

    def normal(self, *shape: int) -> Array:
        """Return standard normal draws, (repeats, *shape), which are independent of the data.

        Each call gives new ones, which depend only on the seed, the repeat and the count of calls.

        Parameters
        ----------
        *shape : int
        """
        given = shape[0] if len(shape) == 1 and isinstance(shape[0], tuple | list) else shape
        try:
            shape = tuple(checks.whole_number("Each size of normal()", one, 0) for one in given)
            check_memory(f"Draws of shape {shape}", size := math.prod(shape), "Ask for fewer.")
        except (InputError, LimitError) as error:
            raise UsageError(str(error)) from None
        self._data.reserve("draws", _ASKED_COPIES * size)
        self._draws += 1
        return normals(self._own_seeds, self._draws - 1, size).reshape(self.repeats, *shape)

    @functools.cached_property
    def _own_seeds(self) -> np.ndarray:
        """The seeds of `normal`. No data has N = 0, and drawn plants take N = T = 0."""
        return repeat_seeds(self._data.seed, 0, 1, self._data.numbers)

    def rollout_cost(self, K: ArrayLike, same_noise: bool = False) -> Array:
        """Return, for each gain, the mean stage cost over one fresh run of T steps under u = -Kx.

        The runs are of the true plant and its true state, with the experiment's kind of process
        noise and no excitation. That noise is Gaussian if the study has `data` of its own. A run
        that overflows costs inf. Each gain spends one run, and a repeat may spend N in all.

        Parameters
        ----------
        K : (repeats, ..., m, n) array
            The result is (repeats, ...).
        same_noise : bool
            Let a repeat's gains in this call share their initial state and their noise.
        """
        data, source = self._data, self._data.source
        gains, m, n = checks.real_array("K", K), self.m, source.plant.n
        if gains.ndim < 3 or (len(gains), *gains.shape[-2:]) != (self.repeats, m, n):
            raise UsageError(
                f"rollout_cost takes gains of shape (repeats, ..., {m}, {n}); found "
                f"{shape_text(gains.shape, self.repeats)}."
            )
        first, count = self._runs, math.prod(gains.shape[1:-2])
        if first + count > self.N:
            raise UsageError(
                f"rollout_cost may spend N = {self.N:,} runs in each repeat, one for each gain. "
                f"{first:,} are spent, and this call asks for {count:,} more."
            )
        data.reserve("gains", _ASKED_COPIES * count * m * n)
        self._runs += count
        if not count:
            return np.empty(gains.shape[:-2])
        flat = gains.reshape(self.repeats, count, m, n)
        return self._trials.costs(flat, first, bool(same_noise)).reshape(gains.shape[:-2])

    @functools.cached_property
    def _trials(self) -> GainTrials:
        source = self._data.source
        plant = source.plants or source.plant
        weights = on_state(plant, source.setup, self._weights)
        return GainTrials(plant, source.setup, weights, self.T, self._data.seeds)


def shape_text(shape: tuple[int, ...], repeats: int | None) -> str:
    """Write a shape in the same words for a batch of any size, so that failures count as one."""
    if len(shape) != 2 and shape[:1] == (repeats,):
        return str(("repeats", *shape[1:])).replace("'", "")
    return str(shape)
