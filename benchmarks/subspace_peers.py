"""Subspace identification by SIPPY and by SLICOT. Both are copyleft, so they are only run.

Each peer takes a log, with (order, horizon) pairs to try, and gives a model for each that works.
"""

import contextlib
import importlib.util
import io
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.io import loadmat, savemat


class Model(NamedTuple):
    """x+ = A x + B u + L e, y = C x + D u + e."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    L: np.ndarray
    seconds: float = 0.0


def _sippy(method):
    def identify(u, y, settings):
        from sippy_unipi import system_identification

        models = {}
        for order, horizon in settings:
            options = {"SS_f": horizon, "SS_p": horizon}
            with (
                warnings.catch_warnings(action="ignore"),
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.suppress(ValueError, IndexError, SystemExit),
            ):
                started = time.perf_counter()
                found = system_identification(
                    y.T.copy(), u.T.copy(), method, SS_fixed_order=order, **options
                )
                matrices = [np.asarray(getattr(found, name), float) for name in "ABCDK"]
                if matrices[-1].size and all(np.isfinite(one).all() for one in matrices):
                    models[order, horizon] = Model(*matrices, time.perf_counter() - started)
        return models

    return identify


_MOEN4 = """
pkg load control; load log.mat; found = struct();
for k = 1:rows(settings)
  try
    seconds = inf;
    for round = 1:rounds
      tic; [sys, x0, info] = moen4(iddata(y, u), settings(k, 1), "s", settings(k, 2));
      seconds = min(seconds, toc);
    end
    found.(sprintf("m%d", k - 1)) = {sys.a, sys.b, sys.c, sys.d, info.K, seconds};
  end
end
found.done = 1; save -v6 models.mat -struct found
"""


def slicot(u, y, settings, rounds=1):
    """Unlike SIPPY by default, moen4 fits D. The time is taken inside Octave."""
    with tempfile.TemporaryDirectory() as folder:
        log = {"u": u, "y": y, "settings": np.array(settings, float), "rounds": float(rounds)}
        savemat(Path(folder, "log.mat"), log)
        subprocess.run(["octave-cli", "-qf", "--eval", _MOEN4], cwd=folder, capture_output=True)
        found = loadmat(Path(folder, "models.mat"))
    cells = {pair: found[f"m{k}"][0] for k, pair in enumerate(settings) if f"m{k}" in found}
    return {pair: Model(*cell[:5], cell[5].item()) for pair, cell in cells.items()}


def installed():
    peers = {}
    if importlib.util.find_spec("sippy_unipi"):
        peers |= {f"SIPPY {method}": _sippy(method) for method in ("N4SID", "PARSIM-K")}
    if shutil.which("octave-cli"):
        probe = ["octave-cli", "-qf", "--eval", "pkg load control"]
        if not subprocess.run(probe, capture_output=True).returncode:
            peers["SLICOT moen4"] = slicot
    return peers


def lqg_controller(model, Q, R):
    """(Ac, Bc, Cc, Dc) for the cost y'Qy + u'Ru, using y(t) in u(t) as fastlqg does."""
    A, B, C, _, L, _ = model
    P = linalg.solve_discrete_are(A, B, C.T @ Q @ C, R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P)
    keep = np.eye(len(A)) - B @ K
    return keep @ (A - L @ C), keep @ L, -K @ (A - L @ C), -K @ L


def predict(model, u, y, steps):
    """y(t + steps) for every t, from the outputs up to t and every input."""
    A, B, C, D, L, _ = model
    x = np.zeros((len(y) + 1, len(A)))
    for t in range(len(y) - steps):
        x[t + 1] = A @ x[t] + B @ u[t] + L @ (y[t] - C @ x[t] - D @ u[t])
    x = x[1 : len(y) - steps + 1]
    for k in range(1, steps):
        x = x @ A.T + u[k : len(y) - steps + k] @ B.T
    return x @ C.T + u[steps:] @ D.T
