"""The check for a logged input that is only a noisy reading of what the plant got.

Every fit takes the input as exact. White noise on it, as from a current sensor or from a relay's
state logged in place of its duty cycle, shrinks the fitted gain most at high frequencies, and
passes for process noise. The high-order ARX fit shares the assumption, so it cannot object.

The check fits a vector autoregression A(q) s = e to all the signals s = [u; z], with e whitened.
Then A* A is the inverse spectrum of s, and the reciprocal of its diagonal entry for an input is the
spectrum of what nothing else explains in that input, past or future. The least of that spectrum is
Frisch's bound on the variance v of white noise in the input. Given v, the likeliest true input is

    u - v [A* e]_u,

which is Wiener's smoother. A high-order ARX fit to it is a rival plant, on which the loop is closed
as it is on the parts of a log.

Process noise raises the bound too, so the check also asks for a sign that only a coloured input
with noise on it gives. Under white excitation there is none, and the check is silent.
"""

import numpy as np

from ..._support.types import Array
from ...errors import DataError
from ...fitting.arx import ArxModels
from ...fitting.regressions import dependence
from ...lti.linalg import solve_upper, triangular
from ...lti.system import StateSpace
from ..outliers import Residuals
from .dataset import Concern, Dataset, Part

_ANGLES = (np.arange(64) + 0.5) * np.pi / 64  # the frequencies of the spectra, in radians a step
_BANDS = 16  # bands over which a spectrum is averaged, so that a dip by chance is not its least
_MOST_LAGS = 32  # lags that resolve the floor; more would only make the spectra rougher
# The least noise that is sought, as a share of the input's standard deviation. The steps of a held
# input leave a floor of up to this size.
_FAINTEST = 0.15
_UNFELT = 0.25  # the least share of an input's floor that the plant must feel at no frequency
# A floor within this factor of Frisch's bound is nothing else, since the bound errs low.
_BARE = 1.5
# A ratio between parts of a spectrum that its estimate's own roughness stays under.
_COLOURED = 1.75
_FALSE_COLOUR, _FALSE_LINK = 1e-4, 1e-2  # the chances of finding each where there is none
_RECENT = 3  # samples that say the most of the next input, and so give the sharpest test


def _input_signature(models: ArxModels) -> Array:
    """Return the lags of the filter that gives the inputs' whitened innovations from [u; z].

    Each input is regressed on the past and on the present measurements, which takes out feedback.
    The lag count is Akaike's, or that of the measurements if it is larger.
    """
    m, width = models.m, models.m + models.q
    most = min(models.longest - 1, _MOST_LAGS)
    factor = triangular(models.factor[:, np.r_[m : (most + 1) * width, :m]])
    sizes = models.q + width * np.arange(1, most + 1)
    rests = [factor[size:, -m:].T @ factor[size:, -m:] / models.samples for size in sizes]
    scores = models.samples * np.linalg.slogdet(rests)[1] + 2 * m * sizes
    k = min(max(int(scores.argmin()), models.lags - 1), most - 1)
    coefficients = solve_upper(factor[: sizes[k], : sizes[k]], factor[: sizes[k], -m:]).T
    rows = np.linalg.solve(np.linalg.cholesky(rests[k]), np.hstack([np.eye(m), -coefficients]))
    return rows.reshape(m, -1, width).transpose(1, 0, 2)


def _predictors(models: ArxModels, lags: int, k: int) -> tuple[bool, bool]:
    """Return whether the inputs' past predicts input k, and whether the measurements add to it."""
    m, width = models.m, models.m + models.q
    columns = np.arange(lags * width).reshape(lags, width)
    now, earlier, recent, older = (
        models.factor[:, part.ravel()]
        for part in (columns[0, [k]], columns[1:, :m], *np.split(columns[:, m:], [_RECENT]))
    )

    def p_value(extra: Array, *given: Array) -> float:
        return dependence(now, extra, np.hstack([now[:, :0], *given]), models.samples).p_value

    colour = min(p_value(earlier), p_value(earlier[:, : _RECENT * m]))
    link = min(p_value(np.hstack([recent, older]), earlier), p_value(recent, earlier, older))
    return colour < _FALSE_COLOUR, link < _FALSE_LINK


def _noise_variances(models: ArxModels, signature: Array) -> Array:
    """Return the variance of the white noise that each standardised input seems to hold, or 0.

    `signature` holds the lags of A(q), with the inputs' equations first. A slow signal with white
    noise on it has three signs, and a clean log seldom has the first with either of the others:

    - Its excitation is slow, beyond anything that feedback explains. Or, if precise sensors have
      seen all of the true input, they seem to feed it back positively.
    - The measurements, which saw the true input, help to predict the logged one.
    - Its spectrum has a flat floor that is nothing but that noise. This sign is the one left if a
      dead time hides the second, and it is always needed beside positive feedback.
    """
    m, lags = models.m, len(signature)
    A = np.tensordot(np.exp(-1j * np.outer(_ANGLES, np.arange(lags))), signature, 1)
    inverse, low = np.abs(A[:, :, :m]) ** 2, slice(len(A) // _BANDS)
    noise = 1 / inverse.sum(axis=1).reshape(_BANDS, -1, m).mean(axis=1).max(axis=0)
    excitation = 1 / inverse[:, :m].sum(axis=1)
    floor = np.quantile(excitation, 0.25, axis=0)
    noise *= (noise > _UNFELT * floor) & (noise > _FAINTEST**2)
    if not noise.any():
        return noise
    responses = np.linalg.pinv(A)[:, :m]
    spectrum = np.sum(np.abs(responses) ** 2, axis=2)
    lowest, middle = np.quantile(spectrum, [0.25, 0.6], axis=0)
    is_bare = (lowest < _BARE * noise) & (middle < _COLOURED * lowest)
    is_slow = excitation[low].mean(axis=0) > _COLOURED * floor
    # Positive feedback takes the sensitivity at the inputs past 1, and makes the input slow.
    is_fed = (responses[low, :, :m] @ A[low, :m, :m]).real.mean(axis=0).diagonal() > 1
    is_fed &= spectrum[low].mean(axis=0) > _COLOURED * lowest
    for k in np.flatnonzero(noise).tolist():
        is_coloured, is_linked = _predictors(models, lags, k)
        has_signs = (is_slow[k] and is_linked) or (is_bare[k] and (is_slow[k] or is_fed[k]))
        noise[k] *= is_coloured and has_signs
    return noise


def noisy_input(data: Dataset) -> list[Concern]:
    """Find inputs that seem to be logged with white noise, and fit a rival plant without it."""
    if data.logs is None or not (m := data.view.m):
        return []
    measured, models = data.regressions
    # Noise on a coloured input always makes more than one sample of the past matter.
    if models.lags < 2 or models.longest < 3 or data.high_order.noise_free:
        return []
    signature = _input_signature(models)
    residuals = Residuals(data.logs, models, measured.channels, len(signature) - 1)
    whole = np.concatenate([signature, residuals.signature], axis=1)
    noise = _noise_variances(models, whole)
    if not noise.any() or not (valid := residuals.valid & residuals.known.all(axis=1)).any():
        return []
    innovations = residuals.effect(residuals.signals, signature)
    innovations = (innovations - innovations[valid].mean(axis=0)) * valid[:, None]
    # The inputs' equations join the measurements', so that the slopes are of all the errors.
    residuals.signature, residuals.errors = whole, np.hstack([innovations, residuals.errors])
    slopes = residuals.slopes()[0]
    table = data.table.copy()
    table[:, :m] -= noise * slopes[:, :m] * measured.u_std
    try:
        rival = data.of_logs(data.logs.with_table(table)).high_order
    except DataError:
        return []
    shares = (f"{noise[k] ** 0.5:.0%} of that of {data.names.u[k]!r}" for k in noise.nonzero()[0])
    message = (
        "The logged input may be a noisy reading of what the plant got: it holds white noise that "
        f"the plant shows no sign of, whose standard deviation is {' and '.join(shares)}."
    )
    remedy = "Log the command itself or, for a relay, its duty cycle."
    part = Part("on a fit that allows for that", StateSpace.stack([rival.system]), rival.wiring)
    return [Concern("noisy-input", message, remedy, parts=(part,))]
