"""Print, in Markdown, the tables of docs/unlike.md.

python -m benchmarks.unlike_tables
"""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import minimize

import fastlqg as fl

STATES = fl.Experiment(record="states")
GAINS = np.geomspace(0.4, 2.5, 6)


def drawn_plant(seed, radius=0.8, noise=0.01):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((4, 4), (4, 2), (2, 4)))
    return fl.Plant(A * radius / np.abs(np.linalg.eigvals(A)).max(), B, C, noise, noise, 0)


def like(plant, A=None, B=None):
    return fl.Plant(plant.A if A is None else A, B, plant.C, plant.Qw, plant.Rv, plant.Sigma0)


def gain_ratios(plants, K):
    """Each plant's cost under u = -Kx over its least, for Q = R = 1; 1e6 if it is unstable."""

    def cost(plant, K):
        if np.abs(np.linalg.eigvals(loop := plant.A - plant.B @ K)).max() >= 1:
            return 1e6
        return np.trace(solve_discrete_lyapunov(loop, plant.Qw) @ (np.eye(4) + K.T @ K))

    return np.array([cost(one, K) / cost(one, _lqr(one.A, one.B)) for one in plants])


def _lqr(A, B):
    P = solve_discrete_are(A, B, np.eye(4), np.eye(2))
    return np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)


def days(plant, differ, seed, runs=6, rows=400):
    """Each as (u, x, y, the size of its noise)."""
    rng, logs = np.random.default_rng(seed), []
    for k in range(runs):
        u, load = rng.standard_normal((rows, 2)), rng.standard_normal(2) * (differ == "loads")
        zeros = 3 * rng.standard_normal(6) * (differ == "zeros")
        size = 10.0 if differ == "noise" and k % 2 else 1.0
        noise = size * np.sqrt(plant.Qw[0, 0]) * rng.standard_normal((rows, 6))
        x = np.zeros((rows, 4))
        for t in range(rows - 1):
            x[t + 1] = plant.A @ x[t] + plant.B @ (u[t] + load) + noise[t, :4]
        logs.append((u, x + zeros[:4], x @ plant.C.T + noise[:, 4:] + zeros[4:], size))
    return logs


def told_least_squares(logs):
    rows = [np.hstack([x[:-1], u[:-1], x[1:]]) / noise for u, x, _, noise in logs]
    before, after = np.hsplit(np.vstack([one - one.mean(axis=0) for one in rows]), [6])
    return _lqr(*np.hsplit(np.linalg.lstsq(before, after)[0].T, [4]))


def on_states(logs, **options):
    return fl.design(fl.Trajectories.from_logs([(u, x) for u, x, *_ in logs]), 1, 1, **options)


def on_outputs(logs):
    return fl.design(fl.Trajectories.from_logs([(u, None, y) for u, _, y, _ in logs]), 1, 1)


def output_excess(plant, controller):
    Q = plant.C.T @ plant.C
    least = fl.model.cost(plant, fl.model.design(plant, Q, 1), Q, 1)
    return fl.model.cost(plant, controller, Q, 1) / least - 1


def levels_table():
    yield (
        "| The logs differ in | Excess cost, recorded state "
        "| Its reference: informed least squares | Excess cost, learned state "
        "| Its reference: logs that are alike | Reports that were ok |"
    )
    yield "|---" * 6 + "|"
    for differ in ("loads", "zeros", "noise"):
        found, ok = [], 0
        for seed in range(10):
            logs = days(plant := drawn_plant(seed), differ, seed)
            recorded, learned = on_states(logs), on_outputs(logs)
            alike = on_outputs(days(plant, None, seed)[:: 2 if differ == "noise" else 1])
            gains = (gain_ratios([plant], K)[0] - 1 for K in (recorded.K, told_least_squares(logs)))
            found.append([*gains, *(output_excess(plant, one) for one in (learned, alike))])
            ok += recorded.report.ok + learned.report.ok
        cells = " | ".join(f"{one:.2g}" for one in np.median(found, axis=0))
        yield f"| Their {differ} | {cells} | {ok} of 20 |"


def fleet(seed, gains=GAINS, radius=0.9, experiment=STATES):
    base = drawn_plant(seed, radius)
    plants = [like(base, B=gain * base.B) for gain in gains]
    units = [
        fl.simulate(one, 50, 20, seed=k, experiment=experiment) for k, one in enumerate(plants)
    ]
    return plants, units


def pooled(units):
    return fl.Trajectories(*(np.concatenate([getattr(one, s) for one in units]) for s in "ux"))


def direct_search(plants):
    """The least worst ratio, on the true plants."""
    start = np.append(_lqr(plants[-1].A, plants[-1].B), 10)
    below = {"type": "ineq", "fun": lambda v: v[-1] - gain_ratios(plants, v[:-1].reshape(2, 4))}
    found = minimize(lambda v: v[-1], start, method="SLSQP", constraints=below, tol=1e-4)
    return gain_ratios(plants, found.x[:-1].reshape(2, 4)).max()


def fleet_table():
    found = []
    for seed in range(10):
        plants, units = fleet(seed, radius=(0.9, 1.05)[seed % 2])
        gains = (fl.design(data, 1, 1, report=False).K for data in (units, pooled(units)))
        found.append([*(gain_ratios(plants, K).max() for K in gains), direct_search(plants)])
    yield (
        "| Design | Fleets with an unstable unit, of 10 "
        "| Worst unit's cost over its own optimum, in the stable fleets "
        "| That ratio over the direct search's, at most |"
    )
    yield "|---" * 4 + "|"
    for name, worst in zip(
        ("For the fleet", "On the pooled data"), np.transpose(found), strict=False
    ):
        kept = worst < 1e3
        over = (worst / np.array(found)[:, 2])[kept].max()
        span = f"{worst.min():.3g} to {worst[kept].max():.3g}"
        yield f"| {name} | {sum(~kept)} | {span} | {over:.3g} |"


def relatives(spread, seed, own=4):
    """The first plant, and the data of all 13, in runs of 10 steps."""
    rng, base, units = np.random.default_rng(1000 + seed), drawn_plant(seed, noise=0.1), []
    for k in reversed(range(13)):
        A, B = (
            one + size * rng.standard_normal(one.shape)
            for one, size in ((base.A, spread / 2), (base.B, spread))
        )
        plant = like(base, A, B)
        units.insert(
            0, fl.simulate(plant, 40 if k else own, 10, seed=99 * seed + k, experiment=STATES)
        )
    return plant, units


def borrowing(spread, seeds):
    """Median excess costs: alone, pooled and borrowing."""
    found = []
    for seed in range(seeds):
        plant, units = relatives(spread, seed)
        ways = ((units[0], None), (pooled(units), None), (units[0], units[1:]))
        gains = (fl.design(data, 1, 1, similar=others, report=False).K for data, others in ways)
        found.append([gain_ratios([plant], K)[0] - 1 for K in gains])
    return np.median(found, axis=0)


def borrowing_table():
    yield (
        "| Standard deviation of B between units | Excess cost from the unit's own data "
        "| Excess cost from the pooled data | Excess cost with borrowing |"
    )
    yield "|---" * 4 + "|"
    for spread in (0, 0.02, 0.05, 0.1, 0.5):
        yield f"| {spread} | " + " | ".join(f"{one:.2g}" for one in borrowing(spread, 200)) + " |"


def scalar_unit(gain, seed, T, size=1.0):
    """A lag with this gain, and one run of it under inputs of this standard deviation."""
    plant, experiment = (
        fl.Plant(0.9, gain, 1, 1, 1),
        fl.Experiment(record="states", Sigma_u=size**2),
    )
    return plant, fl.simulate(plant, 1, T, seed=seed, experiment=experiment)


def errors_in_standard_errors(spread, sets, count=12):
    """Of K, for a unit with 40 samples that borrows from `count` with 2000 and other gains."""
    rng, found = np.random.default_rng(1), []
    for first in 100 * np.arange(sets):
        gains = 1 + spread * rng.standard_normal(count + 1)
        plant, own = scalar_unit(gains[0], first, 40)
        others = [scalar_unit(gain, first + k, 2000)[1] for k, gain in enumerate(gains[1:], 1)]
        report = fl.design(own, 1, 0.01, similar=others).report
        found.append((abs(report.K - fl.model.lqr_gain(plant, 1, 0.01)) / report.K_stderr).item())
    return np.array(found)


def error_bar_table():
    yield (
        "| Standard deviation of the units' gains | Coverage with 12 similar units "
        "| Coverage with 3 | Coverage with 1 |"
    )
    yield "|---" * 4 + "|"
    for spread in (0.03, 0.1, 0.3):
        shares = (np.mean(errors_in_standard_errors(spread, 200, k) < 2) for k in (12, 3, 1))
        yield f"| {spread:.0%} | " + " | ".join(f"{one:.1%}" for one in shares) + " |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", fl.DesignWarning)
    for table in (levels_table, fleet_table, borrowing_table, error_bar_table):
        print(*table(), "", sep="\n", flush=True)
