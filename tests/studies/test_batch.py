"""Methods and metrics that take a whole batch of repeats."""

import functools
import tracemalloc

import control
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from systems import changed, gram, random_plant

import fastlqg as fl
from fastlqg.studies import batch_data, estimators, sweep

STATES, LAPLACIAN, MIMO = (
    fl.Experiment(record="states"),
    fl.plants.laplacian(),
    random_plant(3, 2, 2),
)
GAIN = np.full((2, 3), 0.1)


def fit(batch, *_):
    F, k = batch.step_factor, batch.n + batch.m
    AB = fl.stacked.solve(F[:, :k, :k], F[:, :k, k:]).mT
    return AB[..., : batch.n], AB[..., batch.n :]


@fl.vectorized
def mine(batch, Q, R, S=None):
    return fl.stacked.lqr(*fit(batch), Q, R, S)[0]


def study(methods, plant=MIMO, N=20, T=6, repeats=9, **more):
    more = {"errors": (), "progress": False} | more
    return fl.study(plant, 1, 1, N, T, repeats, methods=methods, **more)


def seen_by(read, **given):
    """What `read` gives of a batch, for every repeat."""
    seen = []
    study([fl.vectorized(lambda batch, Q, R: seen.append(read(batch)))], **given)
    return np.concatenate(seen)


def data_of(**given):
    seen = []
    study([lambda data, Q, R: seen.append(data)], **given)
    return seen


def transitions(data):
    return np.dstack([data.x[:, :-1], data.u, data.x[:, 1:]]).reshape(data.N * data.T, -1)


def draw(rng):
    return random_plant(3, 2, 2, seed=rng.integers(10**9))


def reasons(result):
    return {failure.reason for failure in result.failures}


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"N": 300, "experiment": STATES},
        {"N": 1, "T": 40, "plant": draw},
        {"experiment": fl.Experiment(feedback=GAIN, hold=2, state_noise=0.1, noise="laplace")},
        {"experiment": fl.Experiment(feedback=fl.model.design(MIMO, 1, 1), record="states")},
        {"N": 2, "T": 2},
    ],
    ids=["usual", "many runs", "drawn", "any experiment", "output feedback", "too few"],
)
def test_a_batch_holds_the_data_that_a_plain_function_gets(given):
    each = data_of(**given)
    for name in "uxy"[: 2 + bool(each[0].p)]:
        ours = seen_by(lambda batch, name=name: getattr(batch, name), **given)
        assert_array_equal(ours, [getattr(data, name) for data in each])
    expected = [(rows := transitions(data)).T @ rows for data in each]
    assert_allclose(seen_by(lambda batch: batch.step_gram, **given), expected, atol=1e-9)
    F = seen_by(lambda batch: batch.step_factor, **given)
    assert_allclose(F.mT @ F, expected, atol=1e-9)
    assert not np.tril(F, -1).any()
    expected = [gram(fl.summarize(data)) for data in each]
    assert_allclose(seen_by(lambda batch: batch.run_gram, **given), expected, atol=1e-9)


@pytest.mark.parametrize("plant", [MIMO, draw, random_plant(3, 2, 2, radius=30)])
def test_and_the_summary_that_it_gets_from_the_wishart_sampler(plant):
    given = {"plant": plant, "sampler": "wishart", "N": 10**9}
    expected = np.array([gram(one) for one in data_of(**given)])
    ours = seen_by(lambda batch: batch.run_gram, **given)
    assert_allclose(ours, expected, atol=1e-12 * expected.max())
    steps = [
        np.r_[12 + 3 * t : 15 + 3 * t, 2 * t : 2 * t + 2, 15 + 3 * t : 18 + 3 * t] for t in range(6)
    ]
    F = seen_by(lambda batch: batch.step_factor, **given)
    assert_allclose(
        F.mT @ F, sum(expected[:, k[:, None], k] for k in steps), atol=1e-11 * expected.max()
    )


@pytest.mark.parametrize(
    "given",
    [
        {"S": 0.1 * np.ones((3, 2))},
        {"sampler": "wishart", "N": [20, 10**12]},
        {"plant": lambda noise, rng: changed(draw(rng), Qw=noise), "vary": {"noise": [0.1, 1]}},
        {"precision": "mixed", "N": 201},
    ],
)
def test_the_example_is_least_squares(given):
    errors = study({"a": mine, "b": "least_squares"}, **given).errors
    for kind in ("gain", "excess_cost", "stable"):
        assert_allclose(errors[f"a_{kind}"], errors[f"b_{kind}"], rtol=1e-6, atol=1e-13)
    assert list(errors) == [f"{a}_{b}" for a in "ab" for b in ("gain", "excess_cost", "stable")]


def test_a_repeat_too_large_for_a_batch_is_read_from_its_summary(monkeypatch):
    methods = {"mine": mine, "ls": "least_squares", "identify": "identify"}
    expected = study(methods, N=1000, repeats=2).errors
    monkeypatch.setattr(sweep, "segment_size", lambda width: 100)
    for name, values in study(methods, N=1000, repeats=2).errors.items():
        assert_allclose(values, expected[name], rtol=1e-7)


def test_on_a_long_unstable_run_the_factor_is_as_accurate_as_qr(monkeypatch):
    given = {"plant": LAPLACIAN, "N": 1, "T": 1000, "experiment": STATES}
    expected = []
    for rows in map(transitions, data_of(**given)):
        basis, R = np.linalg.qr(rows[:, :6])
        A = linalg.solve_triangular(R, basis.T @ rows[:, 6:]).T[:, :3]
        expected.append(np.linalg.norm(A - LAPLACIAN.A, 2))
    monkeypatch.setattr(estimators.Designed, "_for_one", lambda *_: pytest.fail("went one by one"))
    asked = ["least_squares_A_error", "identify_A_error"]
    errors = study({"mine": fl.vectorized(fit)}, errors=asked, **given).errors
    assert_allclose(errors["mine_A_error"].ravel(), expected, rtol=0.01)
    assert_allclose(errors["least_squares_A_error"].ravel(), expected, rtol=0.01)
    assert max(*expected, errors["identify_A_error"].max()) < 0.05


@pytest.mark.parametrize(
    "given",
    [{"N": 1, "T": 4}, {"experiment": fl.Experiment(feedback=GAIN, Sigma_u=0)}],
    ids=["too few", "unexcited"],
)
def test_data_that_fixes_no_plant_gives_no_gain(given):
    result = study([mine], repeats=500, **given)
    assert result.failed["mine_gain"] == 500 and reasons(result) == {"The method gave NaN."}


@pytest.mark.parametrize(
    ("plant", "T", "noise"),
    [
        (fl.plants.example(), 2000, {"noise": "laplace"}),
        (fl.plants.example(), 2000, {"noise": "student-t", "degrees": 2.5}),
        (fl.Plant([[1, 1], [0, 1]], [[0], [1]], np.eye(2), 1, 1), 2000, {}),
    ],
)
def test_identify_is_least_squares_with_an_intercept_however_long_the_run(
    plant, T, noise, monkeypatch
):
    def centred(data, Q, R):
        rows = (rows := transitions(data)) - rows.mean(axis=0)
        A, B = np.hsplit(np.linalg.lstsq(rows[:, :3], rows[:, 3:])[0].T, [2])
        return control.dlqr(A, B, Q, R)[0]

    given = {"experiment": fl.Experiment(record="states", **noise), "N": 1, "T": T, "repeats": 30}
    metrics = {"K": lambda answer, plant: getattr(answer, "K", answer)[0, 0]}
    errors = study(["identify", centred], plant, metrics=metrics, **given).errors
    assert_allclose(errors["identify_K"], errors["centred_K"], rtol=1e-7)
    monkeypatch.setattr(estimators.Designed, "_for_one", lambda *_: pytest.fail("went one by one"))
    ours = study({"a": "identify"}, plant, **given).errors["a_gain"]
    assert_allclose(ours, errors["centred_gain"], rtol=1e-5)


def test_a_learned_state_is_searched_for_no_outliers_disturbances_or_dead_time(monkeypatch):
    for name in ("learned.rough_dead_times",):
        monkeypatch.setattr(f"fastlqg.fitting.{name}", pytest.fail)
    experiment = fl.Experiment(record="outputs", noise="student-t")
    result = study({"a": "learned"}, fl.plants.example(), 1, 1000, 1, experiment=experiment)
    assert result.errors["a_excess_cost"] < 0.1


@pytest.mark.parametrize(("N", "T"), [(20, 6), (1001, 12)])
def test_mixed_precision_runs_in_batches_and_keeps_the_errors(N, T, monkeypatch):
    monkeypatch.setattr(batch_data.BatchData, "summary", lambda *_: pytest.fail("went one by one"))
    given = {"N": N, "T": T, "errors": ["lqr_gain", "kalman_gain"] if N > 100 else ()}
    double, mixed = (
        study(["identify", mine], precision=one, **given).errors for one in ("double", "mixed")
    )
    for name in double.keys() - {"identify_stable", "mine_stable"}:
        assert 0 < np.abs(mixed[name] / double[name] - 1).max() < 1e-3, name


@pytest.mark.parametrize(
    "plant", [changed(MIMO, Qw=1e-10), random_plant(3, 2, 2, radius=9), changed(MIMO, Sigma0=1e50)]
)
def test_mixed_precision_is_double_where_single_would_lose_digits(plant):
    double, mixed = (study([mine], plant, precision=one).errors for one in ("double", "mixed"))
    assert_array_equal(mixed["mine_gain"], double["mine_gain"])


def test_a_method_gets_thousands_of_repeats_and_no_bit_depends_on_how_many(monkeypatch):
    sizes = []

    @fl.vectorized
    def noisy(batch, Q, R):
        sizes.append(batch.repeats)
        K = mine(batch, Q, R) + 0.01 * batch.normal(2, 3)
        return K / (1 + batch.rollout_cost(K)[:, None, None] / 100)

    expected, threads = study([noisy], repeats=12_000).errors["noisy_gain"], numba.get_num_threads()
    assert len(sizes) <= 6 and sum(sizes) == 12_000
    monkeypatch.setattr(sweep, "_LARGEST_BATCH", 7)
    numba.set_num_threads(1)
    try:
        assert_array_equal(study([noisy], repeats=30).errors["noisy_gain"], expected[..., :30])
    finally:
        numba.set_num_threads(threads)


def test_memory_does_not_grow_with_the_repeats_of_a_function_that_reads_x():
    @fl.vectorized
    def reads(batch, Q, R):
        return 1e-3 * batch.x[:, :2, 0]

    peaks = []
    for repeats in (10, 3000, 30_000):  # the first may compile
        tracemalloc.start()
        study([reads], N=200, repeats=repeats)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / 27_000 < 200 and peaks[
        2
    ] < 100e6  # a repeat's x takes 33,600 bytes


def test_a_function_that_first_reads_x_late_gets_smaller_batches_then(monkeypatch):
    monkeypatch.setattr(batch_data, "BATCH_DOUBLES", 20_000)
    calls, sizes = [], []

    @fl.vectorized
    def late(batch, Q, R):
        if calls.append(batch.repeats) or len(calls) > 1:
            sizes.append(len(batch.x))
        return mine(batch, Q, R)

    monkeypatch.setattr(sweep, "_LARGEST_BATCH", 100)
    assert not study([late], repeats=200).failures
    assert 0 < max(sizes) * 8 * 20 * 47 <= 80_000 and sum(sizes) == 100


def test_own_draws_are_normal_fresh_and_the_same_at_every_size():
    def by_repeat(batch):
        parts = batch.normal()[:, None], batch.normal(5, 7).reshape(-1, 35), batch.normal((4,))
        return np.hstack([*parts, batch.u[:, 0, 0]])

    found = seen_by(by_repeat, repeats=4000)
    assert stats.kstest(found.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(found.T) - np.eye(42)).max() < 4.5 / 4000**0.5
    assert_array_equal(seen_by(by_repeat, N=7, T=3)[:, :40], found[:9, :40])
    assert not np.any(seen_by(by_repeat, seed=1) == found[:9])


@pytest.mark.parametrize("sampler", ["rollout", "wishart"])
def test_the_cost_of_a_rollout_has_the_right_mean(sampler):
    S, loop, X, expected = 0.1 * np.ones((3, 2)), MIMO.A - MIMO.B @ GAIN, MIMO.Sigma0, 0
    for _ in range(6):
        expected += np.sum(X * (np.eye(3) + GAIN.T @ GAIN - 2 * S @ GAIN)) / 6
        X = loop @ X @ loop.T + MIMO.Qw

    def costs(batch):
        K = np.broadcast_to(GAIN, (batch.repeats, 2, 5, 2, 3))
        calls = batch.rollout_cost(K), batch.rollout_cost(K, same_noise=True), batch.rollout_cost(K)
        return np.stack(calls, axis=1).reshape(-1, 3, 10)

    seen = []
    method = fl.vectorized(lambda batch, Q, R, S: seen.append(costs(batch)))
    study([method], N=30, repeats=4000, S=S, sampler=sampler)
    found = np.concatenate(seen)
    assert found[:, ::2].mean() == pytest.approx(expected, rel=0.01)
    assert np.ptp(found[:, 1], axis=1).max() == 0 and len(np.unique(found)) == 21 * 4000


def test_a_rollout_that_overflows_costs_inf():
    gains = np.array([GAIN, 1e3 * GAIN, np.nan * GAIN])
    found = seen_by(lambda batch: batch.rollout_cost([gains] * batch.repeats), T=500)
    assert np.isfinite(found[:, 0]).all()
    assert_array_equal(found[:, 1:], [[np.inf, np.nan]] * 9)


def shaped(*shape):
    return lambda batch, Q, R: np.zeros((batch.repeats, *shape))


@pytest.mark.parametrize(
    ("function", "given", "said"),
    [
        (shaped(3, 2), {}, "K of shape (repeats, 3, 2), not (repeats, 2, 3). Return the gain K"),
        (lambda *_: GAIN, {}, "Return the gain K of u = -Kx, of shape (repeats, 2, 3)"),
        (lambda *_: None, {}, "returned None for K"),
        (lambda *_: (MIMO.A, MIMO.B), {}, "without a leading axis"),
        (lambda b, Q, R: fl.stacked.lqr(*fit(b), Q, R), {"plant": LAPLACIAN}, "the gain K alone"),
        (lambda batch, Q, R: batch.x, {"sampler": "wishart"}, "draws no trajectories"),
        (lambda batch, Q, R: batch.y, {"experiment": STATES}, "no batch.y with record='states'"),
        (fit, {"experiment": fl.Experiment(record="outputs")}, "needs the states"),
        (lambda batch, Q, R: batch.rollout_cost(GAIN), {}, "(repeats, ..., 2, 3); found (2, 3)"),
        (lambda b, Q, R: b.rollout_cost(b.normal(21, 2, 3)), {}, "may spend N = 20 runs"),
        (lambda batch, Q, R: batch.normal(-1), {}, "at least 0"),
    ],
)
def test_a_mistake_fails_every_repeat_at_once_and_says_what_to_do(function, given, said):
    calls = []
    result = study({"m": fl.vectorized(lambda *a: calls.append(0) or function(*a))}, **given)
    (reason,) = reasons(result)
    assert said in reason and result.failed["m_gain"] == 9 and len(calls) == 1


@pytest.mark.parametrize("plant", [LAPLACIAN, MIMO, fl.plants.example(), fl.Plant(0.5, 1, 1, 1, 1)])
@pytest.mark.parametrize("experiment", [None, STATES])
def test_python_control_s_answer_is_not_taken_for_a_plant(plant, experiment):
    result = study(
        {"m": lambda _, Q, R: control.dlqr(plant.A, plant.B, Q, R)}, plant, experiment=experiment
    )
    assert list(result.errors) == ["m_gain", "m_excess_cost", "m_stable"]
    assert [reason.endswith("Return the gain K alone.") for reason in reasons(result)] == [True]


def test_one_bad_repeat_fails_alone():
    @fl.vectorized
    def moody(batch, Q, R):
        first, K = batch.u[:, 0, 0, 0], mine(batch, Q, R)
        if first.max() > 1.5:
            raise np.linalg.LinAlgError("Singular matrix")
        K[first < -1], K[np.abs(first) < 0.1] = np.nan, np.inf
        return K

    result, first = (
        study([moody, mine], repeats=100),
        seen_by(lambda b: b.u[:, 0, 0, 0], repeats=100),
    )
    bad = (first > 1.5) | (first < -1) | (np.abs(first) < 0.1)
    assert_array_equal(
        result.errors["moody_gain"], np.where(bad, np.nan, result.errors["mine_gain"])
    )
    assert len(result.failures) == 3 * bad.sum() and len(reasons(result)) == 3
    assert "LinAlgError: Singular matrix" in reasons(result)


@pytest.mark.parametrize("sampler", ["rollout", "wishart"])
def test_a_repeat_that_overflows_says_so_and_harms_no_other(sampler):
    def plant(rng):
        return fl.Plant(rng.choice([0.5, 1e3]), 1, 1, 1, 1)

    @fl.vectorized
    def by_svd(batch, Q, R):
        return 0 * np.linalg.pinv(batch.step_gram)[:, :1, :1]

    methods = {"a": mine, "b": by_svd, "c": "identify", "d": "ho_kalman", "e": lambda *_: 0.0}
    result = study(methods, plant, T=60, repeats=12, sampler=sampler)
    assert len({count.item() for count in result.failed.values()}) == 1
    assert 0 < result.failed["a_gain"] < 12
    assert ["The states overflow" in one for one in reasons(result)] == [True]


@pytest.mark.parametrize(
    "method", ["identify", "paper", "noisy_state", "learned", "least_squares", "ho_kalman"]
)
def test_too_few_samples_are_refused_once(method, monkeypatch):
    calls, summary = [], batch_data.BatchData.summary
    monkeypatch.setattr(batch_data.BatchData, "summary", lambda *a: calls.append(0) or summary(*a))
    result = study({"m": method}, LAPLACIAN, 1, 2, 500)
    assert all(count == 500 for count in result.failed.values()) and len(reasons(result)) == 1
    assert len(calls) < 20 if method == "learned" else len(calls) <= 1


def test_each_kind_of_answer_is_judged_as_a_plain_one_is():
    Ac, Bc, Cc, Dc = fl.model.design(MIMO, 1, 1).state_space()
    kinds = {
        "gain": lambda s: s * GAIN,
        "controller": lambda s: (Ac, Bc, s * Cc, s * Dc),
        "pair": lambda s: [s * MIMO.A, MIMO.B],
        "triple": lambda s: (MIMO.A, s * MIMO.B, MIMO.C),
    }
    methods = {}
    for name, of in kinds.items():
        methods[f"a {name}"] = lambda data, Q, R, of=of: of(data.u[0, 0, 0] / 9 + 1)
        methods[f"b {name}"] = fl.vectorized(lambda b, Q, R, of=of: of(b.u[:, :1, 0, :1] / 9 + 1))
    methods["a list"] = lambda data, Q, R: fl.model.design(MIMO, abs(data.u[0, 0, 0]), 1)
    methods["b list"] = fl.vectorized(
        lambda b, Q, R: [fl.model.design(MIMO, abs(q), 1) for q in b.u[:, 0, 0, 0]]
    )
    metrics = {"first": lambda answer, plant: getattr(answer, "K", answer)[0].sum()}
    result = study(methods, repeats=3, metrics=metrics)  # as many repeats as a shared A has rows
    assert not result.failures and len(result.errors) == 2 * 19
    for name in (name for name in result.errors if name[0] == "a"):
        assert_allclose(result.errors[f"b{name[1:]}"], result.errors[name], rtol=1e-9)


@pytest.mark.parametrize("plant", [MIMO, draw])
def test_vectorised_metrics_are_the_plain_ones(plant):
    def radius(answer, plant):
        K = answer["K"] if isinstance(answer, dict) else getattr(answer, "K", answer)
        return np.abs(np.linalg.eigvals(plant.A - plant.B @ K)).max(axis=-1)

    methods = {
        "mine": mine,
        "ls": "least_squares",
        "identify": "identify",
        "plain": lambda data, Q, R: GAIN * data.u[0, 0, 0],
        "design": lambda data, Q, R: fl.design(data, Q, R, report=False),
        "anything": fl.vectorized(lambda *given: {"K": mine(*given), "note": "text"}),
    }
    result = study(methods, plant, metrics={"a": radius, "b": fl.vectorized(radius)})
    assert not result.failures
    for name in methods:
        assert_allclose(result.errors[f"{name}_b"], result.errors[f"{name}_a"], rtol=1e-9)


def test_a_vectorised_metric_fails_its_own_repeats():
    def odd(answer, plant):
        assert answer.max() < 1
        return np.where(answer < 0, np.nan, answer)

    metrics = {"odd": odd, "all": lambda answer, plant: answer, "mean": lambda a, plant: a.mean()}
    method = fl.vectorized(lambda batch, Q, R: batch.normal())
    result = study(
        {"m": method}, repeats=40, metrics={k: fl.vectorized(g) for k, g in metrics.items()}
    )
    every = result.errors["m_all"]
    assert_array_equal(result.errors["m_odd"], np.where(np.abs(every - 0.5) < 0.5, every, np.nan))
    assert (
        "The metric 'mean' gave float64 of shape (). Return one number for each repeat."
        in reasons(result)
    )


@pytest.mark.parametrize("mark", [lambda function: function, fl.vectorized])
def test_nothing_sees_another_s_changes(mark):
    shared = 0.6 * np.ones((2, 3))

    def in_place(K, plant):
        K -= 0.6
        return K.sum(axis=(-2, -1))

    @fl.vectorized
    def vandal(batch, Q, R):
        for array in (batch.step_gram, batch.step_factor, batch.run_gram, batch.x, Q):
            array *= 0
        return np.tile(shared, (batch.repeats, 1, 1))

    metrics = {"zero": mark(in_place), "sum": mark(lambda K, plant: K.sum(axis=(-2, -1)))}
    errors = study({"a": vandal, "b": lambda *_: shared, "mine": mine}, metrics=metrics).errors
    assert_allclose([errors["a_sum"], errors["b_sum"]], 3.6)
    assert_array_equal(errors["mine_gain"], study([mine]).errors["mine_gain"])


def test_any_callable_can_be_marked():
    class Scaled:
        @fl.vectorized
        def __call__(self, batch, Q, R):
            return mine(batch, Q, R)

    @fl.vectorized
    class Marked:
        def __call__(self, batch, Q, R):
            return mine(batch, Q, R)

    inner, outer = functools.partial(mine, S=None), functools.partial(mine.__wrapped__, S=None)
    each = [mine, inner, fl.vectorized(outer), Scaled(), Scaled().__call__, Marked()]
    errors = study({str(k): one for k, one in enumerate(each)}).errors
    assert_array_equal([errors[f"{k}_gain"] for k in range(6)], [errors["0_gain"]] * 6)
    assert study([outer]).failures
    with pytest.raises(fl.InputError, match="takes a function"):
        fl.vectorized("identify")


def test_an_interrupted_study_resumes_and_refuses_a_changed_function(tmp_path, monkeypatch):
    def methods(limit=1):
        @fl.vectorized
        def picky(batch, Q, R):
            return np.where(batch.normal(1, 1) > limit, np.nan, mine(batch, Q, R))

        return {"picky": picky, "plain": lambda *_: GAIN}

    def interrupted(*task):
        if len(calls) == 3:
            raise KeyboardInterrupt
        return calls.append(task) or run(*task)

    monkeypatch.setattr(sweep, "_LARGEST_BATCH", 8)
    whole, path, calls, run = study(methods(), repeats=40), tmp_path / "c", [], sweep._run_repeats
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep, "_run_repeats", interrupted)
        study(methods(), repeats=40, checkpoint=path)
    with pytest.raises(fl.InputError, match="'picky' has changed"):
        study(methods(2), repeats=40, checkpoint=path)
    resumed = study(methods(), repeats=40, checkpoint=path)
    assert resumed.failures == whole.failures != [] and str(resumed) == str(whole)
