import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from fastlqg.synthesis.batched import are_stable, half_turns, riccati_gains, stationary_costs


def with_radii(rng, n, radii):
    A = rng.standard_normal((len(radii), n, n))
    return A * (radii / np.abs(np.linalg.eigvals(A)).max(axis=1))[:, None, None]


def positive(rng, count, n):
    root = rng.standard_normal((count, n, n + 2))
    return root @ root.mT


@given(n=st.integers(1, 21), seed=st.integers(0, 1000))
def test_costs_and_stability_match_scipy(n, seed):
    rng = np.random.default_rng(seed)
    radii = np.array([0.01, 0.5, 0.99, 0.99999, 1.00001, 1.2, 50] * 3)
    A, noise, weight = with_radii(rng, n, radii), positive(rng, 21, n), positive(rng, 21, n)
    expected = [
        np.sum(W * linalg.solve_discrete_lyapunov(a, V, "direct")) if radius < 1 else np.inf
        for a, V, W, radius in zip(A, noise, weight, radii, strict=True)
    ]
    assert_allclose(stationary_costs(A, noise, weight), expected, rtol=1e-7)
    assert_array_equal(are_stable(A), radii < 1)


def test_stability_does_not_depend_on_units_or_on_the_trace():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]]) * [[1, 1e12], [1e-12, 1]]
    stack = [0.999 * turn, 1.001 * turn, np.eye(2), np.eye(2, k=1), np.full((2, 2), np.nan)]
    assert are_stable(np.array(stack)).tolist() == [True, False, False, True, False]


@given(n=st.integers(1, 13), m=st.integers(1, 3), seed=st.integers(0, 1000))
def test_gains_match_scipy_without_the_fallback(n, m, seed):
    rng = np.random.default_rng(seed)
    A, B = with_radii(rng, n, np.array([0.5, 0.9, 1.1] * 9)), rng.standard_normal((27, n, m))
    weights = positive(rng, 27, n + m)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fastlqg.synthesis.batched.riccati", pytest.fail)
        gains = riccati_gains(np.concatenate([A, B], axis=2), weights)
    for a, b, W, K in zip(A, B, weights, gains, strict=True):
        P = linalg.solve_discrete_are(a, b, W[:n, :n], W[n:, n:], s=W[:n, n:])
        expected = np.linalg.solve(W[n:, n:] + b.T @ P @ b, b.T @ P @ a + W[n:, :n])
        assert_allclose(K, expected, rtol=1e-6, atol=1e-8)


def test_an_unweighted_unstable_mode_is_stabilised_and_an_unreachable_one_is_nan():
    dynamics, weights = np.array([[[2.0, 1]], [[2, 0]]]), np.array([np.diag([0.0, 1]), np.eye(2)])
    assert_allclose(riccati_gains(dynamics, weights).ravel(), [1.5, np.nan])


@given(q=st.integers(1, 6), seed=st.integers(0, 1000))
def test_half_turns_match_the_unwrapped_determinant(q, seed):
    rng, z = np.random.default_rng(seed), np.exp(1j * np.linspace(0, np.pi, 300))
    terms = rng.standard_normal((3, 25, q, 1, q)) / np.sqrt(q)
    loops = sum(term * z[:, None] ** -k for k, term in enumerate(terms))
    phases = np.unwrap(np.angle(np.linalg.det(np.eye(q) - loops.transpose(0, 2, 1, 3))))
    expected = np.round((phases[:, -1] - phases[:, 0]) / np.pi)
    assert expected.any()
    assert_array_equal(half_turns(loops), expected)
