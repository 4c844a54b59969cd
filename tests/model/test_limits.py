"""The least excess cost, against studies, finite differences and the dense Gaussian formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from systems import changed, correlated, random_plant

import fastlqg as fl
from fastlqg.model import limits
from fastlqg.model.experiment import Setup
from fastlqg.model.summaries import trajectory_map

OUTPUTS = fl.Experiment(record="outputs")


@pytest.mark.parametrize("name", ["example", "laplacian", "batch_reactor"])
def test_identify_reaches_it(name):
    plant = getattr(fl.plants, name)()
    result = fl.study(
        plant, plant.Q, plant.R, 10**6, 20, 3000, 0, "wishart", methods={"ls": "identify"}
    )
    limit = fl.model.excess_cost_limit(plant, plant.Q, plant.R, 10**6, 20, feedback="output")
    assert result.errors["ls_excess_cost"].mean() == pytest.approx(limit, rel=0.12)
    assert result.excess_cost_limit.item() == pytest.approx(limit) and "output feedback" in str(
        result
    )


@pytest.mark.parametrize(
    "experiment",
    [
        OUTPUTS,
        fl.Experiment(
            record="outputs", hold=3, feedback=([[0.5]], [[0.1, 0.2]], [[0.3]], [[0.1, 0]])
        ),
    ],
    ids=["open loop", "held, under feedback"],
)
def test_the_information_is_that_of_the_whole_runs_covariance(experiment):
    plant, T, rng = random_plant(2, 1, 2), 7, np.random.default_rng(0)
    setup, names = Setup.of(plant, experiment, None), ("A", "B", "C", "Qw", "Rv", "Sigma0")
    units = [rng.standard_normal((3, *getattr(plant, name).shape)) for name in names]
    units[3:] = [one + one.mT for one in units[3:]]

    def covariance(k, step):
        moved = {
            name: getattr(plant, name) + step * one[k]
            for name, one in zip(names, units, strict=True)
        }
        G = trajectory_map(changed(plant, **moved), setup, T)
        return G.T @ G

    # Held inputs repeat, so the covariance is singular in a way that no plant changes.
    inverse = np.linalg.pinv(covariance(0, 0), 1e-10)
    slopes = np.array(
        [inverse @ (covariance(k, 1e-6) - covariance(k, -1e-6)) / 2e-6 for k in range(3)]
    )
    dense = np.einsum("iab,jba->ij", slopes, slopes) / 2
    assert limits._information(plant, setup, T, units) == pytest.approx(dense, rel=1e-5)


UNITS = np.logspace(-4, 4, 5)
DENSE = random_plant(5, 2, 1, 1.1)


@pytest.mark.parametrize(
    ("A", "B", "scale"),
    [
        (DENSE.A, DENSE.B, np.ones(5)),
        (DENSE.A, DENSE.B, UNITS),
        (np.eye(4, k=1), np.eye(4)[:, -1:], np.ones(4)),
        (0.9 * np.eye(6) + np.eye(6, k=1), np.eye(6)[:, -1:], np.ones(6)),
        (np.array([[1, 0.01], [0, 1]]), np.array([[0], [0.01]]), np.ones(2)),
    ],
    ids=["dense", "unlike units", "delay", "Jordan block", "slow"],
)
def test_the_limit_for_state_feedback_is_that_of_scipys_gain_differenced(A, B, scale):
    (n, m), T = B.shape, 12
    noise, R = np.eye(n) + 0.5, np.eye(m) + 0.2

    def solved(AB):
        A, B = AB[:, :n], AB[:, n:]
        P = linalg.solve_discrete_are(A, B, np.eye(n), R)
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), P

    (K, P), steps = solved(AB := np.hstack([A, B])), 1e-6 * np.eye(AB.size).reshape(-1, n, n + m)
    jacobian = np.array([(solved(AB + E)[0] - solved(AB - E)[0]).ravel() / 2e-6 for E in steps]).T
    plant = fl.Plant(A, B, np.eye(n), noise, 1, Sigma0=1)
    moments = limits._regressor_moments(plant, Setup.of(plant, None, None), T)
    covariance = jacobian @ np.kron(noise, np.linalg.inv(moments)) @ jacobian.T
    hessian = np.kron(R + B.T @ P @ B, linalg.solve_discrete_lyapunov(A - B @ K, noise))
    found = fl.model.cramer_rao(plant, 1, R, 1, T)
    assert_allclose(found, covariance, atol=1e-4 * covariance.max())
    D = np.diag(scale)
    plant = fl.Plant(D @ A / scale, D @ B, np.eye(n), D @ noise @ D, 1, Sigma0=D @ D)
    assert fl.model.excess_cost_limit(plant, scale**-2, R, 1, T) == pytest.approx(
        np.sum(covariance * hessian) / np.sum(P * noise), rel=1e-4
    )


def test_less_of_the_state_raises_the_limit(mimo):
    def limit(T=30, Q=mimo.C.T @ mimo.C, **how):
        return fl.model.excess_cost_limit(
            mimo, Q, 1, 1, T, experiment=fl.Experiment(**how), feedback="output"
        )

    exact, sharp, blurred = limit(), limit(state_noise=1e-6), limit(state_noise=1.0)
    # Even a faint noise on the state has a size that must be estimated.
    assert exact < sharp < 1.1 * exact < blurred < limit(record="outputs")
    assert limit(record="outputs", Q=1) == pytest.approx(limit(record="outputs"))
    assert limit(10**6, record="outputs") * 10**3 == pytest.approx(
        limit(10**3, record="outputs"), rel=0.02
    )


def limit_in_a_basis(plant, seed):
    """From inputs and outputs alone the basis means nothing, but it changes all the round-off."""
    U = np.linalg.qr(np.random.default_rng(seed).standard_normal((plant.n, plant.n)))[0]
    A, Qw, Sigma0 = (U @ one @ U.T for one in (plant.A, plant.Qw, plant.Sigma0))
    rotated = fl.Plant(A, U @ plant.B, plant.C @ U.T, Qw, plant.Rv, Sigma0)
    return fl.model.excess_cost_limit(rotated, 1, 1, 1, 20, experiment=OUTPUTS, feedback="output")


def test_the_limit_keeps_its_digits_where_the_outputs_hardly_show_a_mode():
    first, *others = (limit_in_a_basis(fl.plants.boeing_747(), seed) for seed in range(3))
    assert first > 0 and others == pytest.approx([first] * 2, rel=0.01)


def test_a_limit_that_depends_on_the_step_is_refused():
    chain = fl.Plant(0.5 * np.eye(5) + 0.1 * np.eye(5, k=1), np.ones((5, 1)), np.eye(5)[:1], 1, 1)
    with pytest.raises(fl.DataError, match="so faintly"):
        limit_in_a_basis(chain, 2)


def test_refusals(mimo):
    for plant, T, record, error, said in (
        (mimo, 10, "states", fl.InputError, "needs the outputs"),
        (mimo, 1, "outputs", fl.DataError, "does not determine"),
        (random_plant(12, 2, 2), 10, "outputs", fl.LimitError, "smaller plant"),
        (random_plant(31, 2, 2), 10, "both", fl.LimitError, "up to 30"),
    ):
        with pytest.raises(error, match=said):
            fl.model.excess_cost_limit(
                plant, 1, 1, 9, T, experiment=fl.Experiment(record=record), feedback="output"
            )


@pytest.mark.parametrize(
    ("given", "R", "record"),
    [
        ({"correlation": 0.9}, 1, "states"),
        ({"correlation": -0.8, "hold": 2}, 1, "both"),
        ({"u": 3 * np.cos(np.arange(24.0)).reshape(12, 2), "Sigma_u": 0.1}, 1, "both"),
        ({"u": np.ones((12, 2)), "feedback": 0.1 * np.ones((2, 3))}, 1, "states"),
        ({}, 0, "states"),
    ],
)
def test_least_squares_reaches_the_limit_of_the_further_experiments(given, R, record):
    plant, experiment = random_plant(3, 2, 2), fl.Experiment(record=record, **given)
    plant = correlated(plant) if record == "states" else plant
    methods = {"m": "least_squares" if record == "states" or "u" in given else "identify"}
    result = fl.study(
        plant, 1, R, 10**7, 12, 3000, 0, "wishart", methods=methods, experiment=experiment
    )
    ratio = result.errors["m_excess_cost"].mean() / result.excess_cost_limit.item()
    assert ratio == pytest.approx(1, abs=0.06)


def test_a_limit_that_does_not_hold_is_refused_and_the_table_says_why():
    plant = correlated(random_plant(2, 1, 1))
    for function in (fl.model.cramer_rao, fl.model.excess_cost_limit):
        with pytest.raises(fl.InputError, match="independent w and v"):
            function(plant, 1, 1, 100, 5)
    result = fl.study(plant, 1, 1, 100, 5, 3, methods={"ls": "least_squares"})
    assert np.isnan(result.excess_cost_limit).all() and "independent w and v" in str(result)
    experiment = fl.Experiment(u=np.ones(9), record="outputs")
    with pytest.raises(fl.InputError, match="no given input"):
        fl.model.excess_cost_limit(
            fl.plants.example(), 1, 1, 100, 9, experiment=experiment, feedback="output"
        )
