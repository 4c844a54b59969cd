"""The same jobs in libraries that a user could install. Each imports its library when called."""

import numpy as np


def jax_simulator(plant, N, T):
    """A jitted float64 scan. Returns a function that generates and waits for the result."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    n, m, p = plant.n, plant.m, plant.p
    root_0, root_w, root_v = map(np.linalg.cholesky, (plant.Sigma0, plant.Qw, plant.Rv))

    def step(x, key):
        noise = jax.random.normal(key, (m + n + p, N), jnp.float64)
        u, y = noise[:m], plant.C @ x + root_v @ noise[m + n :]
        return plant.A @ x + plant.B @ u + root_w @ noise[m : m + n], (u, x, y)

    @jax.jit
    def generate(key):
        keys = jax.random.split(key, T + 2)
        return jax.lax.scan(step, root_0 @ jax.random.normal(keys[0], (n, N)), keys[1:])[1]

    def run():
        u, x, y = map(np.asarray, jax.block_until_ready(generate(jax.random.key(0))))
        return tuple(signal.transpose(2, 0, 1) for signal in (u[:T], x, y))

    return run


def control_simulate(plant, N, T):
    import control

    n, m, p = plant.n, plant.m, plant.p
    rng = np.random.default_rng(0)
    root_0, root_w, root_v = map(np.linalg.cholesky, (plant.Sigma0, plant.Qw, plant.Rv))
    B, D = np.hstack([plant.B, root_w, np.zeros((n, p))]), np.hstack([np.zeros((p, m + n)), root_v])
    system, times = control.ss(plant.A, B, plant.C, D, 1), np.arange(T + 1)
    runs = [
        control.forced_response(
            system, times, rng.standard_normal((m + n + p, T + 1)), root_0 @ rng.standard_normal(n)
        )
        for _ in range(N)
    ]
    u, x, y = (np.array([getattr(run, name).T for run in runs]) for name in "uxy")
    return u[:, :T, :m], x, y


def simdkalman_estimate(plant, y):
    """simdkalman takes no inputs, so it is given runs that have none."""
    import simdkalman

    kf = simdkalman.KalmanFilter(plant.A, plant.Qw, plant.C, plant.Rv)
    options = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    start = {"initial_value": np.zeros(plant.n), "initial_covariance": plant.Sigma0}
    return kf.compute(y, 0, **start, **options).filtered.states.mean
