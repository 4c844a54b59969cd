"""Ground truth for a known plant, with the shapes and signs of the data-driven functions."""

from .cramer_rao import cramer_rao, excess_cost_limit
from .loop import cost, hinf_norm
from .theory import Bounds, bounds
from .truth import design, kalman_filter, least_gamma, lqg_gain, lqr_gain, lqr_trajectories

__all__ = [
    "Bounds",
    "bounds",
    "cost",
    "cramer_rao",
    "design",
    "excess_cost_limit",
    "hinf_norm",
    "kalman_filter",
    "least_gamma",
    "lqg_gain",
    "lqr_gain",
    "lqr_trajectories",
]
