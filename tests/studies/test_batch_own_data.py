"""Studies whose runs come from the user's own function."""

import os
import time

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import random_plant

import fastlqg as fl
from fastlqg._support import tasks
from fastlqg.studies import batch_data, sweep

MIMO = random_plant(3, 2, 2)
THEOREMS = ["lqr_gain", "kalman_gain", "state_estimate", "lqg_input", "lqg_gain"]


def runs(plant, N, T, rng, noise="gaussian", D=0.0, size=1.0):
    draw = {
        "gaussian": rng.standard_normal,
        "rademacher": lambda shape: rng.choice([-1.0, 1.0], shape),
        "cauchy": rng.standard_cauchy,
    }[noise]
    u = size * rng.standard_normal((N, T + 1, plant.m))
    x = draw((N, T + 1, plant.n)) @ np.linalg.cholesky(plant.Qw).T
    for t in range(T):
        x[:, t + 1] += x[:, t] @ plant.A.T + u[:, t] @ plant.B.T
    v = draw((N, T + 1, plant.p)) @ np.linalg.cholesky(plant.Rv).T
    return fl.Trajectories(u[:, :-1], x, x @ plant.C.T + D * u.sum(2, keepdims=True) + v)


def ours(plant, N, T, rng):
    """The very runs that the study would simulate itself."""
    return fl.simulate(plant, N, T, seed=rng.bit_generator.seed_seq.entropy)


def draw(rng):
    return random_plant(3, 2, 2, seed=rng.integers(10**9))


def plain(data, Q, R):
    before = np.dstack([data.x[:, :-1], data.u]).reshape(data.N * data.T, -1)
    AB = np.linalg.lstsq(before, data.x[:, 1:].reshape(-1, data.n))[0].T
    return AB[:, : data.n], AB[:, data.n :]


@fl.vectorized
def reads_all(batch, Q, R):
    names = "step_gram", "step_factor", "run_gram", "u", "x", "y"
    parts = [getattr(batch, name).reshape(batch.repeats, -1) for name in names]
    mixed = [(one * np.cos(np.arange(one.shape[1]))).sum(axis=1) for one in map(np.copy, parts)]
    cost = batch.rollout_cost(0.01 * batch.normal(batch.m, batch.n))
    return 1e-6 * (sum(mixed) + cost)[:, None, None] * np.ones((batch.m, batch.n))


def study(data, methods=("least_squares",), plant=MIMO, N=60, T=8, repeats=5, **more):
    return fl.study(plant, 1, 1, N, T, repeats, methods=methods, data=data, progress=False, **more)


def reasons(result):
    return {failure.reason for failure in result.failures}


@pytest.mark.parametrize(
    ("methods", "given"),
    [
        ([], {"errors": THEOREMS, "T": 12, "N": 100}),
        ([], {"errors": THEOREMS[:3], "plant": draw}),
        (["identify", "direct", "paper", "noisy_state", "robust", "ho_kalman"], {}),
        (["learned"], {"repeats": 2, "N": 200, "experiment": fl.Experiment(record="outputs")}),
        ([plain, reads_all, "least_squares"], {"plant": draw, "N": [3, 700]}),
        (["identify", "ho_kalman"], {"N": 1, "T": 5000, "metrics": {"k": lambda *_: 1.0}}),
        (["least_squares"], {"N": 1, "T": 900, "plant": fl.plants.laplacian()}),
    ],
    ids=["theorems", "drawn", "built in", "outputs", "own", "long", "ill-conditioned"],
)
def test_every_method_has_the_errors_that_it_has_on_the_same_runs_of_ours(methods, given):
    given = {"errors": ()} | given
    found, expected = (study(data, methods, **given) for data in (ours, None))
    assert list(found.errors) == list(expected.errors) and not found.failures
    for name, values in expected.errors.items():
        tolerance = 0.1 if name == "state_estimate" else 1e-3  # that one is sampled
        assert_allclose(found.errors[name], values, rtol=tolerance, err_msg=name)


def test_the_state_estimate_is_judged_on_fresh_runs_of_that_data():
    filters, options = [], {"N": 300, "repeats": 1, "vary": {"size": [0.01]}}
    keep = {"keep": lambda data, Q, R: filters.append(fl.kalman_filter(data))}
    result = study(runs, keep, errors=["state_estimate"], closed_loop_runs=20_000, **options)
    fresh = runs(MIMO, 20_000, 8, np.random.default_rng(1), size=0.01)
    own, best = (
        kf.estimate(fresh.u, fresh.y) for kf in (*filters, fl.model.kalman_filter(MIMO, 8))
    )
    expected = np.linalg.norm((own - best)[:, -1]) / 20_000**0.5
    assert result.errors["state_estimate"].item() == pytest.approx(expected, rel=0.03)


def test_all_methods_see_the_same_runs_even_if_those_are_not_seeded():
    def unseeded(plant, N, T, rng):
        return runs(plant, N, T, np.random.default_rng())

    def spoiling(data, Q, R):
        data.x[:] = 0

    methods = {"first": spoiling, "plain": plain, "ls": "least_squares"}
    errors = study(unseeded, methods, errors=["ls_A_error"]).errors
    assert_allclose(errors["plain_A_error"], errors["ls_A_error"], rtol=1e-8)


def test_noise_of_any_kind_and_feedthrough():
    vary, N = {"noise": ["rademacher", "cauchy"]}, [30, 3000]
    result = study(runs, (), N=N, repeats=30, vary=vary, errors=["least_squares_A_error"])
    signs, heavy = result.slopes["least_squares_A_error"].ravel()
    assert signs == pytest.approx(-0.5, abs=0.1) and heavy < -0.4 and not result.failures

    def feedthrough(data, Q, R, D):
        regressors = np.dstack([data.x[:, :-1], data.u]).reshape(-1, 5)
        return np.linalg.lstsq(regressors, data.y[:, :-1].reshape(-1, 2))[0][3:] - D

    metrics = {"D_error": lambda answer, plant: np.abs(answer).max()}
    result = study(runs, [feedthrough], N=3000, vary={"D": [0, 2]}, metrics=metrics)
    assert result.errors["feedthrough_D_error"].max() < 0.03


def test_the_signals_that_it_returns_are_those_that_are_recorded():
    def outputs(plant, N, T, rng):
        data = runs(plant, N, T, rng)
        return fl.Trajectories(data.u, None, data.y)

    chosen = study(runs, ["ho_kalman"], experiment=fl.Experiment(record="outputs"))
    for name, values in study(outputs, ["ho_kalman"]).errors.items():
        assert_array_equal(values, chosen.errors[name])
    with pytest.raises(fl.InputError, match="needs the states"):
        study(outputs)
    with pytest.raises(fl.InputError, match="only u and y, but record='states'"):
        study(outputs, experiment=fl.Experiment(record="states"))


def late(wrong):
    """Data that is right at the N at which it is first tried."""
    return lambda plant, N, T, rng: (runs if N == 20 else wrong)(plant, N, T, rng)


def resized(n=3, m=2, p=2):
    return lambda plant, N, T, rng: runs(random_plant(n, m, p), N, T, rng)


@pytest.mark.parametrize("when", [lambda wrong: wrong, late], ids=["at once", "late"])
@pytest.mark.parametrize(
    ("data", "said"),
    [
        (lambda *_: (1, 2), r"must return Trajectories\(u, x, y\); found tuple"),
        (lambda plant, N, T, rng: runs(plant, 7, T, rng), "N = 7, but it was called with N = "),
        (lambda plant, N, T, rng: runs(plant, N, T + 1, rng), "T = 9, but .* T = 8"),
        (resized(n=4), "n = 4, but .* n = 3 in the plant"),
        (resized(m=1), "m = 1, but .* m = 2 in the plant"),
        (resized(p=1), "p = 1, but .* p = 2 in the plant"),
    ],
)
def test_a_result_of_the_wrong_type_or_size_is_refused_by_name(data, said, when):
    with pytest.raises(fl.InputError, match=said):
        study(when(data), [reads_all, plain], N=[20, 30])


def test_signals_that_differ_between_repeats_are_refused():
    def states(plant, N, T, rng):
        data = runs(plant, N, T, rng)
        return fl.Trajectories(data.u, data.x)

    with pytest.raises(fl.InputError, match=r"returned x beside u, but at first .* x and y"):
        study(late(states), N=[20, 30])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"sampler": "wishart"}, "data cannot be used with sampler='wishart'"),
        ({"precision": "mixed"}, "data cannot be used with precision='mixed'"),
        ({"Sigma_u": 1}, "data cannot be used with Sigma_u"),
        ({"experiment": fl.Experiment(Sigma_u=2, hold=2, noise="laplace")}, "Sigma_u, hold, noise"),
        ({"data": fl.simulate(MIMO, 60, 8)}, "data must be a function.* found Trajectories"),
        ({"data": fl.vectorized(runs)}, "cannot be vectorized"),
        ({"data": lambda plant, N, T: None}, "data raised TypeError"),
    ],
)
def test_what_cannot_go_with_it_is_refused(given, said):
    with pytest.raises(fl.InputError, match=said):
        study(**{"data": runs} | given)


def test_a_function_that_ignores_its_generator_is_warned_of():
    with pytest.warns(UserWarning, match="the same runs for two repeats"):
        study(lambda plant, N, T, rng: fl.simulate(plant, N, T))


def test_a_repeat_for_which_it_fails_fails_alone():
    def fragile(plant, N, T, rng):
        data, luck = runs(plant, N, T, rng), rng.integers(4)
        data.x[0, 1] = np.nan if luck == 1 else data.x[0, 1]
        return data if luck else 1 / 0

    methods = [plain, reads_all, "identify", "ho_kalman"]
    result, whole = (study(one, methods, repeats=20, errors=THEOREMS) for one in (fragile, runs))
    assert reasons(result) == {
        "data raised ZeroDivisionError: division by zero",
        "data gave NaN, or a number past 1e+150, in x.",
    }
    kept = np.isfinite(result.errors["plain_A_error"])
    assert 0 < kept.sum() < 20
    for name, values in whole.errors.items():
        if name != "state_estimate":  # its fresh runs may fail too
            assert_allclose(result.errors[name], np.where(kept, values, np.nan), 1e-9, err_msg=name)


def test_no_bit_depends_on_threads_or_batches_and_a_large_repeat_stays_whole(monkeypatch):
    def errors():
        methods = [plain, "identify", "paper", "least_squares", "ho_kalman"]
        return study(runs, methods, N=[40, 600], repeats=20, errors=THEOREMS[:3]).errors

    threads, expected = numba.get_num_threads(), errors()
    monkeypatch.setattr(sweep, "_LARGEST_TASK", 3)
    monkeypatch.setattr(sweep, "_SPLIT_SEGMENTS", 0)
    monkeypatch.setattr(sweep._Horizon, "_run_split", pytest.fail)
    numba.set_num_threads(1)
    try:
        for name, values in errors().items():
            assert_array_equal(values, expected[name], name)
    finally:
        numba.set_num_threads(threads)


def test_a_batch_of_runs_keeps_to_its_memory(monkeypatch):
    sizes = []
    monkeypatch.setattr(sweep, "BATCH_DOUBLES", 100_000)
    study(runs, [fl.vectorized(lambda one, Q, R: sizes.append(one.repeats))], repeats=30)
    assert max(sizes) == 100_000 // (batch_data._COPIES["trajectories"] * 60 * 61)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_workers_make_the_same_runs(monkeypatch, tmp_path):
    folder = str(tmp_path)

    def marking(plant, N, T, rng, size):
        open(f"{folder}/{os.getpid()}", "w").close()
        time.sleep(0.05 * (len(os.listdir(folder)) < 2))
        return fl.simulate(plant, N, T, size, seed=rng.integers(2**63))

    given = {"repeats": 400, "vary": {"size": [2]}, "errors": THEOREMS[:3]}
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "_WORTH_WORKERS", 0)
        patch.setattr(sweep, "available_threads", lambda: 2)
        shared = study(marking, **given)
    assert len(os.listdir(folder)) >= 2
    monkeypatch.setattr(sweep, "available_threads", lambda: 1)
    for name, values in study(marking, **given).errors.items():
        assert_array_equal(shared.errors[name], values)


@pytest.mark.parametrize("given", [{}, {"methods": (), "errors": ["lqr_gain"]}])
def test_a_checkpoint_resumes_and_refuses_an_edit_by_name(given, tmp_path, monkeypatch):
    def resumed(size=1.0, **more):
        def data(plant, N, T, rng):
            return runs(plant, N, T, rng, size=size * float(os.environ.get("OWN_SIZE", "1")))

        return study(data, N=[40, 60], **{"checkpoint": tmp_path / "c.npz"} | given | more)

    def interrupted(exact, N, *more):
        if N == 60:
            raise KeyboardInterrupt
        return run(exact, N, *more)

    run = sweep._run_repeats
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep, "_run_repeats", interrupted)
        resumed()
    with pytest.raises(fl.InputError, match="'the data' has changed, since 'size' is not the same"):
        resumed(2.0)
    with pytest.raises(fl.InputError, match="'the data' has changed, since it now gives another"):
        resumed(2.0, allow_changes=["size"])
    with monkeypatch.context() as patch, pytest.raises(fl.InputError, match="another answer"):
        patch.setenv("OWN_SIZE", "3")
        resumed()
    for other in (runs, None):
        with pytest.raises(fl.InputError, match=r"other settings \(data\)"):
            study(other, N=[40, 60], checkpoint=tmp_path / "c.npz", **{"errors": ()} | given)
    assert str(resumed()) == str(resumed(checkpoint=None))


def test_what_does_not_hold_for_it_is_not_shown_and_says_so(tmp_path):
    study(runs, errors=["state_estimate"], N=[60, 90]).save(tmp_path / "s.npz")
    result = fl.load_study(tmp_path / "s.npz")
    text = result.table("mean")
    assert "your data, runs (" in text and "sampler" not in text and "limit (" not in text
    assert "No limit is shown" in text and "is sampled on 1,000 fresh runs" in text
    assert np.isnan(result.at(N=60).excess_cost_limit).all()
    assert set(result.to_dataframe()["sampler"]) == {"own data"}
    figure = result.plot_methods(tmp_path / "f.png", statistic="mean")
    words = " ".join(one.get_text() for one in figure.findobj(lambda one: hasattr(one, "get_text")))
    assert "your data" in words and "limit" not in words and "rollout" not in words
    with pytest.raises(fl.InputError, match="not for your data"):
        result.plot(bounds=True)
