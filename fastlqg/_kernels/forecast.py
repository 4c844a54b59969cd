"""Predictions several steps ahead, from a Kalman filter that runs through each record."""

from typing import NamedTuple

from .._support.types import Array, Indices
from .jit import inlined, kernel
from .predictor import Channels, Records, read_sample


class Forecaster(NamedTuple):
    """About the channels' centre, and in units of their spread."""

    dynamics: Array  # [A, B, drift]
    C: Array  # followed by D, if there is feedthrough
    gains: Array  # (times, order, outputs); the last one holds from then on
    steps: int
    first_rows: Indices  # of each run in the output


@inlined
def _move(dynamics: Array, state: Array, sample: Array, out: Array) -> None:
    n = len(dynamics)
    for i in range(n):
        total = dynamics[i, -1]
        for j in range(n):
            total += dynamics[i, j] * state[j]
        for j in range(dynamics.shape[1] - n - 1):
            total += dynamics[i, n + j] * sample[j]
        out[i] = total


@inlined
def _output(C: Array, o: int, state: Array, sample: Array) -> float:
    total, n = 0.0, len(state)
    for i in range(n):
        total += C[o, i] * state[i]
    for j in range(C.shape[1] - n):
        total += C[o, n + j] * sample[j]
    return total


@kernel
def forecast_part(
    part: int,
    records: Records,
    channels: Channels,
    model: Forecaster,
    edges: Indices,
    scratch: Array,
    out: Array,
) -> None:
    """For the runs edges[part]:edges[part+1], each row of `out` from `steps` samples before it."""
    q, n, m = len(model.C), len(model.dynamics), records.m
    feeds_through = model.C.shape[1] > n
    rows = scratch[part]
    state, ahead, moved, sample = rows[:n], rows[n : 2 * n], rows[2 * n : 3 * n], rows[3 * n :]
    for run in range(edges[part], edges[part + 1]):
        for i in range(n):
            state[i] = 0.0
        length = records.first_sample[run + 1] - records.first_sample[run]
        for t in range(length - model.steps - feeds_through):
            read_sample(records, channels, run, t, sample, 0)
            _move(model.dynamics, state, sample, moved)
            gain = model.gains[min(t, len(model.gains) - 1)]
            for o in range(q):
                error = sample[m + o] - _output(model.C, o, state, sample)
                for i in range(n):
                    moved[i] += gain[i, o] * error
            for i in range(n):
                state[i] = ahead[i] = moved[i]
            for k in range(1, model.steps):
                read_sample(records, channels, run, t + k, sample, 0)
                _move(model.dynamics, ahead, sample, moved)
                for i in range(n):
                    ahead[i] = moved[i]
            if feeds_through:
                read_sample(records, channels, run, t + model.steps, sample, 0)
            for o in range(q):
                offset = channels.spread[m + o] * _output(model.C, o, ahead, sample)
                value = channels.centre[m + o] + offset
                out[model.first_rows[run] + t + model.steps, o] = value
