"""A repeat whose noise is lost in round-off fails, and one that passes is right."""

import decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import as_version_3, changed, random_plant

import fastlqg as fl
from fastlqg.lti.linalg import square_root
from fastlqg.studies import batch_data

STATES, LAPLACIAN = fl.Experiment(record="states"), fl.plants.laplacian()
UNSTABLE = random_plant(3, 1, 1, radius=1.5, seed=3)
exactly = np.vectorize(decimal.Decimal, otypes=[object])


def chain(n, pole=1.0, coupling=1.0, start=0):
    """A Jordan block, of which only the last state gets the input and the noise."""
    last = np.eye(n)[:, -1:]
    A = pole * np.eye(n) + coupling * np.eye(n, k=1)
    return fl.Plant(A, 5 * last, np.eye(n), 0.01 * last @ last.T, 1, start)


def in_units(plant, *units):
    D = np.diag(units)
    moved = {"A": D @ plant.A / units, "B": D @ plant.B, "C": plant.C / units}
    return changed(plant, **moved, Qw=D @ plant.Qw @ D, Sigma0=D @ plant.Sigma0 @ D)


def split(AB):
    return AB[..., : AB.shape[-2]], AB[..., AB.shape[-2] :]


def by_qr(u, x):
    before = np.concatenate([x[..., :-1, :], u], axis=-1)
    rows = (one.reshape(*u.shape[:-3], -1, one.shape[-1]) for one in (before, x[..., 1:, :]))
    basis, R = np.linalg.qr(next(rows))
    return split(np.linalg.solve(R, basis.mT @ next(rows)).mT)


def solving(name):
    def method(batch, Q, R):
        F, k = getattr(batch, name), batch.n + batch.m
        return split(np.linalg.solve(F[:, :k, :k], F[:, :k, k:]).mT)

    return fl.vectorized(method)


METHODS = {
    "factor": solving("step_factor"),
    "gram": solving("step_gram"),
    "runs": fl.vectorized(lambda batch, Q, R: by_qr(batch.u, batch.x)),
    "plain": lambda data, Q, R: by_qr(data.u, data.x),
}


def study(plant, N, T, methods=METHODS, repeats=4, **more):
    more = {"experiment": STATES, "progress": False} | more
    return fl.study(plant, 1, 1, N, T, repeats, methods=methods, **more)


def exact_errors(plant, N, T):
    """The error of least squares' A on the study's own draws, in 100 digits."""
    drawn, errors, n = [], [], plant.n
    still = fl.Plant(0 * plant.A, 0 * plant.B, plant.C, 1, 1, 1)
    study(still, N, T, [lambda data, Q, R: drawn.append(data)])
    roots = (square_root(one) for one in (plant.Qw, plant.Sigma0))
    A, B, noise, start = map(exactly, (plant.A, plant.B, *roots))
    with decimal.localcontext(prec=100):
        for u, draws in ((exactly(one.u), exactly(one.x)) for one in drawn):
            x, rows = draws[:, 0] @ start.T, []
            for t in range(T):
                rows.append(np.hstack([x, u[:, t], w := draws[:, t + 1] @ noise.T]))
                x = x @ A.T + u[:, t] @ B.T + w
            gram = np.vstack(rows)[:, :-n].T @ np.vstack(rows)
            for i in range(len(gram)):
                pivot = gram[i] / gram[i, i]
                gram -= np.outer(gram[:, i], pivot)
                gram[i] = pivot
            errors.append(np.linalg.norm(gram[:n, -n:].astype(float), 2))
    return np.array(errors)


def reasons(result):
    return {failure.reason[:27] for failure in result.failures}


@pytest.mark.parametrize(
    ("plant", "N", "horizons"),
    [
        (chain(8), 1, [25, 80, 160, 220, 600]),
        (UNSTABLE, 5, [25, 42, 65, 76, 82, 100]),
        (in_units(UNSTABLE, 1, 1e-9, 1e4), 1, [25, 65, 80, 105]),
        (changed(UNSTABLE, Qw=[1, 0, 0]), 1, [25, 65, 80, 105]),
        (fl.Plant(2, 1, 1, 1, 1), 10, [20, 38, 45, 55]),
    ],
    ids=["Jordan block", "unstable", "units", "one noise", "scalar"],
)
def test_what_passes_is_right_and_what_is_right_to_five_digits_passes(
    plant, N, horizons, monkeypatch
):
    result = study(plant, N, horizons)
    monkeypatch.setattr(batch_data.RoundOff, "is_harmless", lambda *_: True)
    unchecked = study(plant, N, horizons)
    exact = np.array([exact_errors(plant, N, T) for T in horizons])
    scale = exact.mean(axis=1, keepdims=True)
    for name in METHODS:
        found, raw = (one.errors[f"{name}_A_error"][0] for one in (result, unchecked))
        assert np.nanmax(abs(found - exact) / scale) < 0.15
        assert np.isfinite(found[0]).all() and np.isnan(found[-1]).all()
        if name != "gram":
            assert np.isfinite(found[(abs(raw - exact) / scale).max(axis=1) < 1e-5]).all()
    assert reasons(result) <= {"The noise is lost in round-", "The noise is lost in the ro"}
    assert_array_equal(result.failed["plain_A_error"], result.failed["factor_A_error"])


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"sampler": "wishart"},
        {"precision": "mixed"},
        {"plant": lambda rng: fl.Plant(rng.uniform(2.9, 3), 1, 1, 1, 1)},
        {"plant": lambda rng: fl.Plant(rng.uniform(2.9, 3), 1, 1, 1, 1), "sampler": "wishart"},
        {"data": lambda plant, N, T, rng: fl.simulate(plant, N, T, seed=rng.integers(2**63))},
    ],
    ids=["rollout", "wishart", "mixed", "drawn", "drawn wishart", "own data"],
)
def test_every_kind_of_method_fails_and_says_so(given):
    methods = {name: name for name in ("least_squares", "identify", "paper", "ho_kalman")}
    methods |= {"plain": lambda data, Q, R: 3.0, "factor": METHODS["factor"]}
    methods["whole"] = fl.vectorized(lambda batch, Q, R: 3 + 0 * batch.run_gram[:, :1, :1])
    errors = ["lqr_gain", "kalman_gain", "state_estimate", "lqg_input"]
    given = {"plant": fl.Plant(3, 1, 1, 1, 1), "experiment": None} | given
    result = study(N=100, T=[6, 40], methods=methods, errors=errors, **given)
    assert all(counts.tolist() == [[0, 4]] for counts in result.failed.values())
    assert reasons(result) == {"The noise is lost in round-"}


def test_a_summary_loses_its_noise_sooner_as_n_grows():
    plant = changed(fl.plants.example(), Qw=1e-18)
    result = study(plant, [100, 10**15], 6, ["least_squares"], sampler="wishart")
    assert result.failed["least_squares_gain"].ravel().tolist() == [0, 4]


def test_outputs_alone_are_judged_by_their_own_noise():
    given = {"methods": ["ho_kalman"], "experiment": fl.Experiment(record="outputs")}
    assert not study(changed(fl.plants.example(), Qw=1e-40), 50, 10, **given).failures
    assert reasons(study(UNSTABLE, 50, 100, **given)) == {"The noise is lost in round-"}


def test_each_drawn_plant_is_judged_alone():
    poles = []
    metrics = {"pole": lambda answer, plant: poles.append(plant.A.item()) or 0.0}
    result = study(
        lambda rng: fl.Plant(rng.choice([0.5, 3]), 1, 1, 1, 1), 2, 50, repeats=20, metrics=metrics
    )
    assert set(poles) == {0.5} and len({one.item() for one in result.failed.values()}) == 1
    assert 0 < result.failed["plain_A_error"] < 20


@pytest.mark.parametrize(
    ("plant", "N", "T", "given"),
    [
        (changed(UNSTABLE, Qw=0), 5, 30, {}),
        (changed(fl.plants.example(), Qw=0, Rv=0), 10**15, 6, {"sampler": "wishart"}),
        (changed(fl.plants.example(), Qw=[1, 1e-60]), 50, 10, {}),
        (chain(9, 0.5, 0.01, start=1), 20, 20, {}),
        (changed(chain(9), Qw=chain(9).Qw + 1e-20 * np.eye(9)), 1, 70, {}),
        (changed(UNSTABLE, Qw=1e-60), 5, 20, {"experiment": fl.Experiment(state_noise=1)}),
        (UNSTABLE, 1, 500, {"experiment": fl.Experiment(feedback=fl.model.design(UNSTABLE, 1, 1))}),
        (LAPLACIAN, 1, 1000, {"repeats": 500}),
    ],
    ids=[
        "no noise",
        "exact",
        "one tiny",
        "weak chain",
        "jitter",
        "sensor",
        "feedback",
        "Laplacian",
    ],
)
def test_what_is_right_does_not_fail(plant, N, T, given):
    assert not study(plant, N, T, {"factor": METHODS["factor"]}, **given).failures


def test_without_noise_the_excitation_must_keep_its_digits():
    errors = study(changed(UNSTABLE, Qw=0), 1, range(20, 100, 5)).errors
    assert all(np.nanmax(one) < 1e-2 and np.isnan(one[0, -1]).all() for one in errors.values())


def test_a_method_that_reads_no_data_is_not_failed_by_it():
    @fl.vectorized
    def free(batch, Q, R):
        K = np.full((batch.repeats, 1, 1), 3.0)
        return K + 1e-3 * batch.rollout_cost(K)[:, None, None]

    result = study(fl.Plant(3, 1, 1, 1, 1), 5, 100, [free, "least_squares"], errors=["lqr_gain"])
    assert result.failed["free_gain"] == 0 and result.failed["least_squares_gain"] == 4


def test_a_released_checkpoint_gives_no_round_off_either(tmp_path):
    def spoil(values):
        values[:, :, 1] = 1.0
        values[0, :, 0] *= 2  # which shows that the sound cell is kept

    given = {"methods": ["least_squares"], "checkpoint": tmp_path / "c.npz"}
    first = study(chain(9), 1, [12, 400], **given)
    as_version_3(given["checkpoint"], spoil)
    resumed = study(chain(9), 1, [12, 400], **given)
    assert resumed.failures == first.failures != []
    assert_allclose(resumed.errors["least_squares_gain"], 2 * first.errors["least_squares_gain"])


def test_a_very_long_run_keeps_its_noise_in_the_factor():
    """The kernel's running factor is off by a third here, and must be formed again."""
    methods = {name: METHODS[name] for name in ("factor", "plain")}
    errors = study(chain(2), 1, 10**6, methods).errors
    assert_allclose(errors["factor_A_error"], errors["plain_A_error"], rtol=0.05, equal_nan=False)
