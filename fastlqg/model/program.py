"""Translate a plant and its controller into the simulation kernel's `Program`."""

import numpy as np

from .._kernels.random import LANES, SERIES, round_keys
from .._kernels.simulate import Program
from .._linalg import square_root
from .._types import Array, Indices
from ..controllers.history import HistoryController
from ..direct.kalman import padded_gains
from .loop import Feedback
from .plant import Plant

# Each takes two Philox streams, so closed-loop runs never reuse the noise of the training data.
OPEN_LOOP_STREAM = 0
_CLOSED_LOOP_STREAM = 2

_CHUNK_DOUBLES = 1 << 15


def build_program(
    plant: Plant,
    controller: Feedback | HistoryController | None,
    Sigma_u: Array | None,
    T: int,
    seed: int,
) -> Program:
    n, m, p = plant.n, plant.m, plant.p
    order = len(controller.Ac) if isinstance(controller, Feedback) else 0
    carried, count = n + order, n + order + p + m
    x, z, y, u = slice(n), slice(n, carried), slice(carried, carried + p), slice(carried + p, count)
    # The spare cache line keeps one signal's slots in successive frames in different cache sets.
    frame = count * LANES + 8
    here = np.arange(count) * LANES
    slots = np.concatenate([here, frame + here[:carried]])
    next_x, next_z = slice(count, count + n), slice(count + n, None)

    step = np.zeros((len(slots), len(slots)))
    step[y, x], step[y, y] = plant.C, square_root(plant.Rv)
    step[next_x, x], step[next_x, u], step[next_x, next_x] = plant.A, plant.B, square_root(plant.Qw)
    noisy = [slots[y], slots[next_x]]
    if Sigma_u is not None:
        step[u, u] = square_root(Sigma_u)
        noisy.insert(1, slots[u])
    if isinstance(controller, Feedback):
        sensed = x if controller.on_state else y
        step[next_z, z], step[next_z, sensed], step[u, z], step[u, sensed] = controller[:4]
    # Roots are lower triangular, so going backwards no row overwrites a draw that another needs.
    rows = np.concatenate([np.arange(len(slots))[part][::-1] for part in (y, u, next_x, next_z)])
    step, targets = step[rows], slots[rows]

    start = np.zeros((carried, n))
    start[x] = square_root(plant.Sigma0)
    stages = [_sparse(here[:carried][::-1], start[::-1], here[x])]
    chunk = -(-(T + 1) // 8) * 8
    if isinstance(controller, HistoryController):
        stages.append(_with_history(targets, step, slots, controller, T, frame, here[u], here[y]))
    else:
        stages.append(_sparse(targets, step, slots))
        chunk = min(chunk, max(8, _CHUNK_DOUBLES // frame // 8 * 8))

    all_targets, terms, sources, weights = map(np.concatenate, zip(*stages, strict=True))
    frames = frame * np.arange(chunk)[:, None]
    return Program(
        all_targets,
        np.append(0, np.cumsum(terms)),
        sources,
        weights,
        stages=np.append(0, np.arange(carried, len(all_targets) + 1, len(targets))),
        start_slots=np.append(here[x], np.full(-n % 4, here[-1])),  # spare draws are overwritten
        draw_slots=(frames + np.concatenate(noisy)).ravel(),
        u_slots=(frames + here[u]).ravel(),
        x_slots=(frames + here[x]).ravel(),
        y_slots=(frames + here[y]).ravel(),
        keys=round_keys(seed),
        series=SERIES,
        stream=OPEN_LOOP_STREAM if controller is None else _CLOSED_LOOP_STREAM,
        T=T,
        chunk=chunk,
        frame=frame,
        carried=carried * LANES,
    )


def _with_history(
    targets: Indices,
    step: Array,
    slots: Indices,
    controller: HistoryController,
    T: int,
    frame: int,
    u: Indices,
    y: Indices,
) -> tuple[Indices, Indices, Indices, Array]:
    """A stage for each step, in which the inputs' rows also read earlier frames."""
    p, gains = len(y), padded_gains(controller.kf)[: T + 1]
    frames = frame * np.arange(controller.kf.T + 1)[:, None]
    past = np.concatenate([(frames[:-1] + u).ravel(), (frames + y).ravel()]) - frames[: T + 1]
    own_rows, own_columns = np.nonzero(step)
    laws = -(controller.K @ gains)[:, ::-1]
    t, rows, columns = np.nonzero(laws)
    numbers = np.append(np.arange(T + 1)[:, None] * len(step) + own_rows, t * len(step) + p + rows)
    order = np.argsort(numbers, kind="stable")
    sources = np.append(np.tile(slots[own_columns], T + 1), past[t, columns])
    weights = np.append(np.tile(step[own_rows, own_columns], T + 1), laws[t, rows, columns])
    terms = np.bincount(numbers, minlength=(T + 1) * len(step))
    return np.tile(targets, T + 1), terms, sources[order], weights[order]


def _sparse(
    targets: Indices, matrix: Array, sources: Indices
) -> tuple[Indices, Indices, Indices, Array]:
    rows, columns = np.nonzero(matrix)
    return (
        targets,
        np.bincount(rows, minlength=len(matrix)),
        sources[columns],
        matrix[rows, columns],
    )
