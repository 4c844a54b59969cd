"""Balance Gymnasium's InvertedPendulum from a log of its two noisy positions, with no speeds.

Needs the 'examples' extra: pip install ".[examples]"
"""

import gymnasium
import numpy as np

import fastlqg as fl

NOISE = 0.002  # of both sensors, in metres and radians
GUSTS = 0.03  # an unrecorded force on the cart
LIMIT = 3.0


class RoughController:
    """Proportional and derivative action: just good enough to record an unstable plant."""

    def __init__(self):
        self.last = None

    def step(self, y):
        change = np.zeros(2) if self.last is None else y - self.last
        self.last = y
        return np.array([y @ [0.3, 4.0] + change @ [12.0, 18.0]])


def run(controller, steps, seed, excitation=0.0):
    """Inputs and measurements, until the pole falls or the steps are over."""
    rig = gymnasium.make("InvertedPendulum-v5", max_episode_steps=steps)
    rng, inputs, outputs = np.random.default_rng(seed), [], []
    state, fell = rig.reset(seed=seed)[0], False
    while len(inputs) < steps and not fell:
        outputs.append(state[:2] + NOISE * rng.standard_normal(2))
        wanted = controller.step(outputs[-1]) + excitation * rng.standard_normal(1)
        inputs.append(np.clip(wanted, -LIMIT, LIMIT))
        state, _, fell, _, _ = rig.step(inputs[-1] + GUSTS * rng.standard_normal(1))
    rig.close()
    return np.array(inputs), np.array(outputs)


def main(seed=0):
    u, y = run(RoughController(), 3000, seed, excitation=0.15)
    names = {"u": ["force"], "y": ["cart", "angle"]}
    data = fl.Trajectories.from_logs([(u, None, y)], dt=0.04, names=names)
    learned = fl.design(data, "auto", "auto")
    print(learned.report, end="\n\n")

    results = {}
    for name, controller in (("rough", RoughController()), ("learned", learned)):
        u, y = run(controller, 1000, seed + 1)
        cost = float(
            y.var(0) @ learned.report.Q.diagonal() + u.var(0) @ learned.report.R.diagonal()
        )
        print(f"{name} controller: upright for {len(u)} of 1000 steps, at a cost of {cost:.3g}")
        results[name] = len(u), cost
    return learned, results


if __name__ == "__main__":
    main()
