"""LQR gains, Kalman filters and LQG controllers, directly from recorded trajectories."""

from typing import TYPE_CHECKING

from ._support.lazy import find_moved_modules, public_names
from .errors import DataError, DesignWarning, FastLQGError, FileFormatError, InputError, LimitError

__version__ = "0.4.0"

if TYPE_CHECKING:
    from . import model, plants, stacked
    from .controllers.controller import Controller, load_controller
    from .controllers.filter import load_filter
    from .controllers.report import Report
    from .data.summary import Summary, load_summary
    from .data.trajectories import Trajectories
    from .direct.kalman import KalmanFilter, kalman_filter
    from .direct.lqg import HistoryController, StaticController, lqg_gain, lqr_and_filter
    from .direct.lqr import lqr_gain, lqr_trajectories
    from .fitting.plant import FittedPlant
    from .model.experiment import Experiment
    from .model.plant import Plant, response_matrices
    from .model.simulation import rollout, simulate
    from .model.summaries import simulate_summary
    from .rig.design import design, identify
    from .rig.filter import design_filter
    from .rig.io.load import load, read_variables, summarize
    from .studies.batch import Batch, vectorized
    from .studies.learning import OnlineBatch
    from .studies.online import study_online
    from .studies.online_result import OnlineResult
    from .studies.result import StudyResult, load_study
    from .studies.study import study
else:  # each is imported when it is first read, so that a program loads only what it uses
    __getattr__, __dir__ = public_names(
        __name__,
        {
            "model": "",
            "plants": "",
            "stacked": "",
            "controllers.controller": "Controller load_controller",
            "controllers.filter": "load_filter",
            "controllers.report": "Report",
            "data.summary": "Summary load_summary",
            "data.trajectories": "Trajectories",
            "direct.kalman": "KalmanFilter kalman_filter",
            "direct.lqg": "HistoryController StaticController lqg_gain lqr_and_filter",
            "direct.lqr": "lqr_gain lqr_trajectories",
            "fitting.plant": "FittedPlant",
            "model.experiment": "Experiment",
            "model.plant": "Plant response_matrices",
            "model.simulation": "rollout simulate",
            "model.summaries": "simulate_summary",
            "rig.design": "design identify",
            "rig.filter": "design_filter",
            "rig.io.load": "load read_variables summarize",
            "studies.batch": "Batch vectorized",
            "studies.learning": "OnlineBatch",
            "studies.online": "study_online",
            "studies.online_result": "OnlineResult",
            "studies.result": "StudyResult load_study",
            "studies.study": "study",
        },
    )

find_moved_modules()

__all__ = [
    "Batch",
    "Controller",
    "DataError",
    "DesignWarning",
    "Experiment",
    "FastLQGError",
    "FileFormatError",
    "FittedPlant",
    "HistoryController",
    "InputError",
    "KalmanFilter",
    "LimitError",
    "OnlineBatch",
    "OnlineResult",
    "Plant",
    "Report",
    "StaticController",
    "StudyResult",
    "Summary",
    "Trajectories",
    "__version__",
    "design",
    "design_filter",
    "identify",
    "kalman_filter",
    "load",
    "load_controller",
    "load_filter",
    "load_study",
    "load_summary",
    "lqg_gain",
    "lqr_and_filter",
    "lqr_gain",
    "lqr_trajectories",
    "model",
    "plants",
    "read_variables",
    "response_matrices",
    "rollout",
    "simulate",
    "simulate_summary",
    "stacked",
    "study",
    "study_online",
    "summarize",
    "vectorized",
]
