"""The steady states of the fitted plant: which one meets the set points, or comes closest."""

import numpy as np

from .._support.checks import is_definite
from .._support.types import Array, Mask
from ..controllers.law import ControlLaw, Limits, Tracking
from ..errors import DataError
from ..lti.linalg import nonzero, spectral_radius
from ..lti.system import free_response
from .problem import CHANGES, DesignProblem

_CLEAR_ERRORS = 3.5  # standard errors, which chance passes once in 2000
_LEAST_LEVERAGE = 1e-3  # of a set point on an input at rest, under which it counts as none
_SPARE, _SOFT = 1e4, 1e-4  # how much sooner a spare input moves; how far a bound may give
_INTEGRATING = 0.02  # a growth rate, over the rate at which the loop settles, that is harmless
_SETTLED_GAP, _MOST_STEPS = 2e-3, 1 << 15  # a step is followed this near to rest, or this long
RESERVE = 0.1  # of the way from a limit to the operating point, kept free to hold the plant


class Targets:
    """With u = -K x + v, a constant v brings [x; u] to rest at `moves` v."""

    def __init__(self, problem: DesignProblem, K: Array) -> None:
        self.problem, self.K, self.channels = (
            problem,
            K,
            np.array(problem.specification.tracked, np.int64),
        )
        model, n = problem.plant, problem.plant.n
        self.closed = model.A - model.B @ K
        # From a constant push on x(t+1) to [x; u] at rest.
        self.settling = np.vstack([np.eye(n), -K]) @ np.linalg.inv(np.eye(n) - self.closed)
        self.moves = self.settling @ model.B + np.eye(n + len(K), len(K), -n)
        self.outputs, self.weights = model.coefficients[n + self.channels], problem.weights.joint()
        self.gain = self.outputs @ self.moves
        try:
            self.freedom = np.linalg.inv(self.moves.T @ self.weights @ self.moves)
            reach = self.freedom @ self.gain.T
            self.reference_gain = reach @ np.linalg.inv(self.gain @ reach)
        except np.linalg.LinAlgError:
            raise self._zero_at_one() from None
        self.spare = (np.eye(len(K)) - self.reference_gain @ self.gain) @ self.freedom

    def check_reachable(self, changes: Array) -> None:
        """The steady gain must be clearly of full rank: its determinant far above its error.

        That is the product of the zeros' distances from 1 over that of the loop's poles'. An unsure
        pole blurs the ratio, and a pair that cancels blurs the zeros, so either may show it.
        """
        n, for_set_points = self.problem.plant.n, self.moves @ self.reference_gain
        pushes = changes[:, :n]
        of_gain = changes[:, n + self.channels] + self.outputs @ self.settling @ pushes
        of_ratio = np.einsum("kij,ji->k", of_gain, for_set_points)
        of_zeros = of_ratio - np.einsum("kij,ji->k", pushes, self.settling)
        if not _CLEAR_ERRORS * np.sqrt(np.mean([of_ratio**2, of_zeros**2], axis=1).min()) < 1:
            raise self._zero_at_one()

    def _zero_at_one(self) -> DataError:
        names = ", ".join(repr(self.problem.names.y[k]) for k in self.channels)
        return DataError(
            f"Cannot track {names}: the plant has a zero at 1, or the data cannot rule one out. "
            "That is, no constant input clearly holds "
            + ("it at another level" if len(self.channels) == 1 else "them at separate levels")
            + ". Track other outputs, or record for longer, with inputs that stay put for longer."
        )

    def with_gain(self, law: ControlLaw, measured: bool = False) -> tuple[ControlLaw, Array]:
        """K grown to cancel the law's disturbances, and the input at rest for each of them.

        The last of them may be the `measured` ones, which the cost can see at once.
        """
        problem, n, size = self.problem, self.problem.plant.n, len(law.filter_gain)
        drift = self.settling @ law.state_prediction[:n, n:size]
        offset = self.outputs @ drift + law.output_prediction[self.channels, n:size]
        slope, wanted = self.weights @ drift, problem.specification
        if measured:
            rows, columns = np.append(np.arange(n), n + wanted.actuators), n + wanted.disturbances
            slope[:, size - n - len(columns) :] += problem.with_disturbances.weights.joint()[
                rows[:, None], columns
            ]
        v = -self.reference_gain @ offset - self.spare @ self.moves.T @ slope
        return law._replace(K=np.hstack([self.K, -v])), (drift + self.moves @ v)[n:]

    def step_responses(self) -> tuple[Array, Array]:
        """Tracked outputs and inputs after a unit step, as [time, channel, stepped set point]."""
        n, final = self.problem.plant.n, self.moves @ self.reference_gain
        spread = np.vstack([np.eye(n), -self.K])

        def has_settled(gaps: Array) -> bool:
            errors = (self.outputs @ spread @ gaps).diagonal(0, 1, 2)
            return len(gaps) >= 8 and np.abs(errors).max() < _SETTLED_GAP

        gaps = free_response(self.closed, -final[:n], _MOST_STEPS, has_settled)
        signals = final + spread @ gaps
        y = self.outputs @ signals[:-1]
        return np.concatenate([0 * y[:1], y]), signals[:, n:]

    def tracking(
        self, law: ControlLaw, changes: Array, limits: Limits | None, *, ramped: bool
    ) -> Tracking:
        n, m = self.problem.plant.n, len(self.K)
        held = self.moves[n:]
        steady = np.hstack(
            [np.zeros((m, n)), self.with_gain(law, measured=True)[1], held @ self.reference_gain]
        )
        near = self.reference_gain @ np.linalg.solve(self._closeness(), self.reference_gain.T)
        cheap = near + _SPARE * np.sum(near * np.linalg.inv(self.freedom)) * self.spare
        held, felt = self.clear_part(changes)
        retarget, leverage = cheap @ held.T, held @ cheap @ held.T
        leverage += np.diag(_softness(held @ near @ held.T) + ~felt)
        low, high = np.full(m, -np.inf), np.full(m, np.inf)
        if limits:
            low[felt], high[felt] = (
                (limit - self.problem.equilibrium.point.u)[felt] for limit in limits[:2]
            )
        if ramped:  # it could be lost at a limit
            low, high = within(low, high, RESERVE)
        else:  # an input that cannot do enough must not be eased off its limit on that account
            np.fill_diagonal(retarget, np.minimum(retarget.diagonal(), 0))
        return Tracking(self.channels, self.reference_gain, steady, leverage, retarget, low, high)

    def _closeness(self) -> Array:
        """The weight of the tracked outputs' errors: Q's, if it has one for them."""
        evidence, Q = self.problem.fit.evidence, self.problem.specification.weights.Q
        if not (evidence.n and evidence.p) and is_definite(
            own := Q[np.ix_(self.channels, self.channels)]
        ):
            return own
        return np.eye(len(self.channels))

    def clear_part(self, changes: Array) -> tuple[Array, Mask]:
        """Of the map from v to the input at rest, and the inputs that it moves.

        An integrator rests anywhere on the same input, so moving its set point frees no limit.
        """
        n, root = self.problem.plant.n, np.linalg.cholesky(self.freedom)
        held = self.moves[n:]
        errors = self.settling[n:] @ changes[:, :n] @ self.moves @ root
        left, sizes, right = np.linalg.svd(np.linalg.solve(root, held @ root))
        stderr = np.sqrt(np.mean((left.T @ np.linalg.solve(root, errors) @ right.T) ** 2, axis=0))
        sizes *= sizes > np.maximum(_CLEAR_ERRORS * stderr.diagonal(), _LEAST_LEVERAGE)
        clear = root @ (left * sizes) @ right
        floor = np.maximum(
            _CLEAR_ERRORS**2
            * np.mean(np.sum((errors @ right.T * (sizes > 0)) ** 2, axis=2), axis=0),
            _LEAST_LEVERAGE**2 * self.freedom.diagonal(),
        )
        felt = np.sum(clear**2, axis=1) > floor
        return (clear * felt[:, None]) @ np.linalg.inv(root), felt


def settling_times(targets: Targets, band: float) -> Array:
    """For each set point, the steps until its output stays within this share of a step."""
    errors, times = np.abs(targets.step_responses()[0].diagonal(0, 1, 2) - 1).T, []
    for error in errors:
        k = np.flatnonzero(error > band)[-1]
        times.append(k + (error[k] - band) / (error[k] - error[k + 1]) if k + 1 < len(error) else k)
    return np.array(times, float)


def within(low: Array, high: Array, share: float) -> tuple[Array, Array]:
    """Bounds moved inwards, each by a share of its size."""
    return low * (1 + share * np.sign(low)), high * (1 - share * np.sign(high))


def _softness(leverage: Array) -> Array:
    """Bounds that cannot all be met must give, but little beside the weakest way to meet them."""
    scale = np.sqrt(nonzero(leverage.diagonal()))
    sizes = np.linalg.eigvalsh(leverage / np.outer(scale, scale))
    return _SOFT * sizes[sizes > _SOFT**2].min(initial=1) * leverage.diagonal()


def is_unstable(problem: DesignProblem, law: ControlLaw) -> bool:
    """And no mere integrator: it grows on the loop's time scale, or beyond the fit's error."""
    model, radius = problem.plant, spectral_radius(problem.plant.A)
    if radius <= 1:
        return False
    closed = model.A - model.B @ law.K[:, : model.n]
    if radius * spectral_radius(closed) ** _INTEGRATING > 1:
        return True
    errors = problem.changes(CHANGES, 0)[:, : model.n, : model.n]
    return (
        radius - 1
        > 2 * _CLEAR_ERRORS * np.abs(np.linalg.eigvals(model.A + errors)).max(axis=1).std()
    )
