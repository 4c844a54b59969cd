"""Plant one fault in a rig or in its log, and run the true loop. Uses no estimator of fastlqg."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import fastlqg as fl

SAMPLES, TEST_STEPS = 3000, 3000


class Truth(NamedTuple):
    """The whole plant. Its first states are the rig's own, which are the recorded x."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    process: np.ndarray  # w = process times white noise
    sensor: float
    actuator: Callable | None = None  # from the command, and what it gave in the step before
    reading: Callable | None = None
    drag: Callable | None = None  # from the state to what it loses in a step
    zeros: np.ndarray | None = None  # of the logged [x, y]

    @classmethod
    def of(cls, rig):
        return cls(rig.A, rig.B, rig.C, np.diag(rig.process), rig.sensor)

    def plant(self):
        return fl.Plant(self.A, self.B, self.C, self.process @ self.process.T, self.sensor**2)

    def behind(self, F, G, H, J):
        """With the input passed through s+ = F s + G u, applied = H s + J u."""
        return self._replace(
            A=np.block([[self.A, self.B @ H], [np.zeros((len(F), len(self.A))), F]]),
            B=np.vstack([self.B @ J, G]),
            C=np.pad(self.C, ((0, 0), (0, len(F)))),
            process=np.pad(self.process, ((0, len(F)), (0, 0))),
        )

    def seen_through(self, F, G, H, J):
        """With the output passed through such a filter."""
        return self._replace(
            A=np.block([[self.A, np.zeros((len(self.A), len(F)))], [G @ self.C, F]]),
            B=np.pad(self.B, ((0, len(F)), (0, 0))),
            C=np.hstack([J @ self.C, H]),
            process=np.pad(self.process, ((0, len(F)), (0, 0))),
        )

    def run(self, controller, excitation, rng, phases=None):
        """The commands, states and outputs. It stops early if the loop diverges.

        `phases` are truths that take its place in turn, each for as long.
        """
        (Ac, Bc, Cc, Dc), phases, n = controller, phases or [self], len(self.A)
        x, z, applied, rows = np.zeros(n), np.zeros(len(Ac)), np.zeros(self.B.shape[1]), []
        kicks = rng.standard_normal((len(excitation), self.process.shape[1]))
        noises = rng.standard_normal((len(excitation), len(self.C)))
        for t, (added, kick, noise) in enumerate(zip(excitation, kicks, noises, strict=True)):
            now = phases[t * len(phases) // len(excitation)]
            y = now.C @ x + now.sensor * noise
            y = now.reading(y) if now.reading else y
            u, z = Cc @ z + Dc @ y + added, Ac @ z + Bc @ y
            rows.append(
                (u, x, y) if now.zeros is None else (u, x + now.zeros[:n], y + now.zeros[n:])
            )
            applied = now.actuator(u, applied) if now.actuator else u
            x = now.A @ x + now.B @ applied + now.process @ kick
            x = x - now.drag(x) if now.drag else x
            if abs(x[0]) > 1e6:
                break
        return [np.array(signal) for signal in zip(*rows, strict=True)]


def delay_line(samples, channels):
    size, zero = samples * channels, np.zeros((channels, channels))
    shift = np.eye(size, k=channels)
    return shift, np.eye(size, channels, channels - size), np.eye(channels, size), zero


def _delay(truth, samples, _):
    return truth.behind(*delay_line(samples, truth.B.shape[1]))


def _fractional_delay(truth, share, _):
    one = np.eye(truth.B.shape[1])
    return truth.behind(0 * one, one, share * one, (1 - share) * one)


def _resonance(truth, angle, _):
    """Of the actuator, with unit gain at rest and a damping ratio of 0.05."""
    radius, one = np.exp(-0.05 * angle), np.eye(truth.B.shape[1])
    first, second = 2 * radius * np.cos(angle), -(radius**2)
    gain = 1 - first - second
    blocks = [[first, second], [1, 0]], [[gain], [0]], [[first, second]], [[gain]]
    return truth.behind(*(np.kron(block, one) for block in blocks))


def _late_sensor(truth, samples, _):
    return truth.seen_through(*delay_line(samples, len(truth.C)))


def _filtered_sensor(truth, pole, _):
    one = np.eye(len(truth.C))
    return truth.seen_through(pole * one, (1 - pole) * one, pole * one, (1 - pole) * one)


def _coloured_noise(truth, pole, _):
    n = len(truth.A)
    return truth._replace(
        A=np.block([[truth.A, truth.process], [np.zeros((n, n)), pole * np.eye(n)]]),
        B=np.pad(truth.B, ((0, n), (0, 0))),
        C=np.pad(truth.C, ((0, 0), (0, n))),
        process=block_diag(np.zeros((n, 0)), np.sqrt(1 - pole**2) * np.eye(n)),
    )


def _clipping(truth, share, clean):
    level = np.quantile(np.abs(clean[0]), 1 - share, axis=0)
    return truth._replace(actuator=lambda u, _: np.clip(u, -level, level))


def _quantisation(truth, noises, _):
    step = noises * truth.sensor
    return truth._replace(reading=lambda y: step * np.round(y / step))


def _friction(truth, share, _):
    """Coulomb's, on the state that the first input drives most, as a share of a unit input."""
    k = np.abs(truth.B[:, 0]).argmax()
    most = share * abs(truth.B[k, 0]) * np.eye(len(truth.A))[k]
    return truth._replace(drag=lambda x: np.clip(x, -most, most))


def _wild(log, size, rng):
    """0.5% of one channel, at about so many of its spreads; or else a sentinel."""
    signal = log[rng.choice([k for k, one in enumerate(log) if one is not None])]
    rows = rng.choice(len(signal), len(signal) // 200, replace=False)
    channel = signal[:, rng.integers(signal.shape[1])]
    spikes = channel.std() * rng.choice([-1, 1], len(rows)) * rng.uniform(0.5, 1.5, len(rows))
    channel[rows] = channel[rows] + size * spikes if size else 65535


def _dropouts(log, samples, rng):
    for start in rng.integers(0, SAMPLES - samples, 3):
        log[2][start : start + samples, 0] = -999


def _drift(log, spreads, _):
    log[2][:, 0] += spreads * log[2][:, 0].std() * np.linspace(-1, 1, SAMPLES)


def _shift(log, rows, _):
    log[0][rows:] = log[0][:-rows].copy()


def _noisy_state(log, spreads, rng):
    if log[1] is not None:
        log[1] += spreads * log[1].std(axis=0) * rng.standard_normal(log[1].shape)


def _wrap(log, share, _):
    """Of the first output, which the gallery has scaled so that this share of it passes pi."""
    log[2][:, 0] = (log[2][:, 0] + np.pi) % (2 * np.pi) - np.pi


def _angle_units(truth, share, clean):
    scale = np.pi / np.quantile(np.abs(clean[2][:, 0]), 1 - share)
    return truth._replace(C=truth.C * scale, sensor=truth.sensor * scale)


class Fault(NamedTuple):
    strengths: tuple
    codes: tuple[str, ...]  # the findings that name it
    in_plant: Callable = lambda truth, *_: truth
    in_log: Callable = lambda *_: None


_STATE = ("incomplete-state",)
FAULTS = {
    "clean": Fault((400, 1000, SAMPLES), ()),
    "delay": Fault((1, 2, 5), ("delay",), _delay),
    "fractional delay": Fault((0.2, 0.5, 0.9), ("delay", *_STATE), _fractional_delay),
    "fast resonance": Fault((2.8, 1.8, 0.9), ("delay", *_STATE), _resonance),
    "late sensor": Fault((1, 3, 10), ("late-sensor",), _late_sensor),
    "filtered sensor": Fault((0.5, 0.8, 0.95), ("late-sensor",), _filtered_sensor),
    "coloured noise": Fault((0.5, 0.9, 0.98), _STATE, _coloured_noise),
    "clipping": Fault((0.05, 0.3, 0.6), ("clipping",), _clipping),
    "quantisation": Fault((2, 6, 20), ("quantisation",), _quantisation),
    "friction": Fault((0.02, 0.1, 0.3), ("nonlinear-plant", "nonlinear-input"), _friction),
    "wild samples": Fault((3, 30, None), ("outliers", "sentinel"), in_log=_wild),
    "dropouts": Fault((2, 10, 50), ("outliers", "sentinel"), in_log=_dropouts),
    "drift": Fault((0.05, 0.2, 1.0), ("drift",), in_log=_drift),
    "shift": Fault((1, 2, 3), ("shift",), in_log=_shift),
    "angle wrap": Fault((0.01, 0.1, 0.3), ("angle-wrap",), _angle_units, _wrap),
    "noisy state": Fault((0.01, 0.1, 0.3), ("noisy-state",), in_log=_noisy_state),
}
