"""Many seeds at once give what `simulate` gives for each, around every lane, chunk and tile."""

import naive
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import around, random_plant

import fastlqg as fl
from fastlqg._kernels.gram import TILE
from fastlqg._kernels.random import REPEAT_LANES
from fastlqg._kernels.simd import WIDTH
from fastlqg._support.limits import stacked_width
from fastlqg.data.gram import all_blocks, products_in
from fastlqg.model import repeats
from fastlqg.model.experiment import Setup
from fastlqg.model.seeds import repeat_seeds
from fastlqg.model.wishart import draw_blocks, draw_moments

sizes, counts = around(2, 4), around(2, REPEAT_LANES)
options = st.fixed_dictionaries(
    {},
    optional={
        "feedback": st.sampled_from(["state", "output"]),
        "hold": st.sampled_from([3, 8, 11]),
        "state_noise": st.just(0.3),
        "record": st.sampled_from(["states", "outputs"]),
        "noise": st.sampled_from(["student-t", "laplace", "uniform"]),
    },
)


def set_up(n, m, p, N, T, count, options):
    """The simulator, its seeds, and the runs of the first and last seed."""
    plant, options = random_plant(n, m, p), dict(options)
    if options.get("record") == "outputs":
        options.pop("state_noise", None)
    if kind := options.get("feedback"):
        options["feedback"] = (fl.model.lqr_gain if kind == "state" else fl.model.design)(
            plant, 1, 1
        )
    experiment = fl.Experiment(**options)
    seeds = np.random.default_rng(count).integers(0, 2**64, count, np.uint64)
    twins = {
        k: fl.simulate(plant, N, T, seed=int(seeds[k]), experiment=experiment) for k in (0, -1)
    }
    return repeats.RepeatSimulator(plant, Setup.of(plant, experiment, None), T), seeds, twins


def recorded(data):
    return [one for one in (data.x, data.y) if one is not None and one.size]


@settings(max_examples=60)
@given(
    sizes, sizes, sizes, around(2, 4, REPEAT_LANES), around(2, 8, 16, 40), counts, options, sizes
)
@example(40, 9, 130, 2, 17, 2, {}, 1)
@example(1, 1, 1, 1, 3001, REPEAT_LANES + 1, {"record": "states"}, 30)
@example(3, 3, 3, 15 * REPEAT_LANES + 1, 6, 3, {"record": "states"}, 1)
def test_windows_and_samples(n, m, p, N, T, count, options, steps):
    (simulator, seeds, twins), steps = set_up(n, m, p, N, T, count, options), min(steps, T)
    ranges = np.array([[0, 1], [N * T // 2 + 1, N * (T + 1)]])
    grams, samples = simulator.windows(seeds, N, steps, ranges)
    for k, data in twins.items():
        parts = (
            [np.ones((N, 1)), data.u[:, t : t + steps]]
            + [one[:, t : t + steps + 1] for one in recorded(data)]
            for t in range(T + 1 - steps)
        )
        windows = np.hstack([np.vstack(naive.stacked(*part)) for part in parts])
        assert_allclose(grams[k], windows @ windows.T, atol=1e-12 * grams[k].max())
        wanted = np.concatenate([np.arange(*one) for one in ranges])
        table = np.dstack([np.pad(data.u, ((0, 0), (0, 1), (0, 0))), *recorded(data)])
        samples[k, wanted % (T + 1) == T, :m] = 0
        assert_allclose(samples[k], table.reshape(N * (T + 1), -1)[wanted], atol=1e-11)


@given(sizes, sizes, sizes, around(2, REPEAT_LANES, TILE), around(2, WIDTH), around(2), options)
@example(1, 1, 1, 3, 700, 1, {})
@example(40, 9, 130, 2, 3, 1, {})
def test_products_of_whole_trajectories(n, m, p, N, T, count, options):
    simulator, seeds, twins = set_up(n, m, p, N, T, count, options)
    width = stacked_width(T, *simulator.sizes)
    blocks, columns = all_blocks(width), np.arange(width + 1)
    grams = products_in(blocks, simulator.wide(seeds, N, blocks))(columns[:, None], columns)
    for k, data in twins.items():
        rows = np.vstack(naive.stacked(data.u, *recorded(data), np.ones((N, 1))))
        assert_allclose(grams[k], rows @ rows.T, atol=1e-12 * grams[k].max())


@given(around(2, WIDTH, 3 * WIDTH, TILE, 2 * TILE), around(2, WIDTH, TILE, 10**12), around(2))
@example(1100, 10**15, 1)
@example(3, 4, 3000)  # reaches the tails of every kind of draw
def test_wishart_blocks_are_numpy_s_draws(width, N, count):
    rng = np.random.default_rng(width)
    factor, blocks = np.triu(rng.standard_normal((width, width))), all_blocks(width)
    seeds, columns = rng.integers(0, 2**64, count, np.uint64), np.arange(width + 1)
    seeds[0] >>= np.uint64(40)
    grams = products_in(blocks, draw_blocks(factor, N, seeds, blocks))(columns[:, None], columns)
    for seed, gram in zip(seeds.tolist(), grams, strict=True):
        drawn = draw_moments(factor, N, np.random.default_rng(seed))
        rows = np.vstack([np.sqrt(N) * np.append(drawn.mean, 1), np.pad(drawn.factor, (0, 1))])
        scale = np.outer(*[np.linalg.norm(rows, axis=0)] * 2)
        assert_allclose(gram / scale, rows.T @ rows / scale, atol=1e-12)


def test_trajectories_that_are_cut_into_pieces_add_up(monkeypatch):
    (simulator, seeds, _), N = set_up(2, 1, 1, 1, 5, 3, {}), 3 * TILE + 1
    blocks = all_blocks(stacked_width(5, 1, 2, 1))
    whole = simulator.windows(seeds, N, 2)[0], simulator.wide(seeds, N, blocks)[:, :WIDTH]
    monkeypatch.setattr(repeats, "_PIECE_WORK", 1)
    assert_allclose(simulator.windows(seeds, N, 2)[0], whole[0], atol=1e-9)
    assert_allclose(simulator.wide(seeds, N, blocks)[:, :WIDTH], whole[1], atol=1e-9)


@given(st.integers(0, 2**64 - 1), st.integers(1, 10**15), st.integers(1, 10**8))
def test_seeds_are_those_of_numpy_s_seed_sequence(seed, N, T):
    numbers = [0, 1, 2**32 + 5]
    words = [[w for k in (seed, N, T, one) for w in (k % 2**32, k >> 32)] for one in numbers]
    expected = [np.random.SeedSequence(one).generate_state(1, np.uint64)[0] for one in words]
    assert repeat_seeds(seed, N, T, np.array(numbers)).tolist() == expected
