"""From a log of one heater and one thermometer to a controller that follows set points.

    python examples/log_to_tracking.py

It writes oven.csv, oven.json and oven.h in the current folder. `Oven` stands in for your rig.
"""

import numpy as np

import fastlqg as fl


class Oven:
    """A heating element warms a chamber. Only the chamber is measured, every 5 seconds."""

    def __init__(self) -> None:
        self.rng, self.room, self.element, self.chamber = np.random.default_rng(0), 20.0, 60.0, 60.0

    def read(self) -> float:
        return self.chamber + self.rng.normal(0, 0.1)

    def heat(self, percent: float) -> None:
        self.chamber += 0.08 * (self.element - self.chamber)
        self.element += 0.15 * (self.room + percent - self.element) + self.rng.normal(0, 0.05)


oven, rows = Oven(), []
for t, percent in enumerate(np.repeat(np.random.default_rng(1).uniform(20, 60, 250), 4)):
    rows.append([5 * t, percent, oven.read()])
    oven.heat(percent)
np.savetxt("oven.csv", rows, "%.3f", ",", header="time,heater,temperature", comments="")

data = fl.load("oven.csv", u="heater", y="temperature")
controller = fl.design(data, Q="auto", R="auto", track=True, u_min=0, u_max=100, u_rate=20)
print(controller.report)
controller.save("oven.json")
controller.export_c("oven.h")

controller.reset(y=[oven.read()], u=[percent])  # take over without a bump
for set_point, oven.room in [(75, 20), (75, 5)]:
    for _ in range(150):
        oven.heat(controller.step([oven.read()], reference=[set_point])[0])
    print(f"Set point {set_point}, room at {oven.room}: the oven is at {oven.chamber:.2f}")
