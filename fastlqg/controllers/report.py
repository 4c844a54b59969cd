"""The `Report` on how far a designed controller can be trusted, and its parts.

This module holds the figures, and converts them to and from plain values for JSON. They are
computed in `fastlqg.rig.verdict`, and `report_text` prints them.
"""

import json
import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.files import plain
from .._support.types import Array
from ..data.names import Names
from ..fitting.plant import FrequencyResponse, HeldOutFit
from ..lti.lqg import OperatingPoint

SETTLING_BAND = 0.05
"""A response has settled once it stays within this share of its step, or of a load's peak."""

_OLDER_BAND = 0.02  # the band of the step figures that releases before 0.4.0 stored


class Limits(NamedTuple):
    """The limits of each input, in the user's units. A limit that is absent is infinite."""

    u_min: Array
    u_max: Array
    u_rate: Array  # the largest change from one step to the next


class Finding(NamedTuple):
    """Something in the data or the loop: a warning if `harmful`, and otherwise a note."""

    code: str  # stable between releases, unlike the words
    message: str
    remedy: str
    harmful: bool
    flags: tuple[str, ...] = ()  # flags of `fastlqg design` that were tried and cleared it


class LearnedState(NamedTuple):
    """The order, delays and cost uncertainty of a state learned from inputs and outputs."""

    order: int
    support: float | None  # the data's support for the order, from 0 to 1; None if it was given
    runners_up: tuple[tuple[int, float], ...]  # the other plausible orders, with their support
    past: int  # samples that help to predict the next
    delays: tuple[int | None, ...]  # each input's, in samples past the first; None if no effect
    cost_stderr: float  # the standard error of the predicted cost
    excess_cost: float  # the expected cost / optimal cost - 1, if the order is right
    channels: tuple[str, ...]  # the recorded x and y
    channels_point: Array  # their operating point


class SetPointStep(NamedTuple):
    """A step of one set point on the fitted plant, too small to meet the limits and scaled to 1.

    Times are in seconds, or in steps if dt is unknown.
    """

    name: str
    rise_time: float  # from 10% to 90%
    overshoot: float  # as a share of the step; that of a large step within the limits, if more
    settling_time: float  # to within the report's `settling_band`
    peak_input: Array  # the largest change of each input


class LoadStep(NamedTuple):
    """A step of a load that adds to one input, likewise small and scaled to 1."""

    name: str
    recovery_time: float  # until every tracked output stays within `settling_band` of its peak
    peak_output: Array  # the largest change of each measurement


class Certificate(NamedTuple):
    """A bound on the cost for every [A B] whose error D has D gram D' <= error_bound."""

    cost_bound: float  # under any white noise of at most `noise_covariance`
    confidence: float | None  # None with `noise_bound`
    gram: Array  # the Gram matrix of [x; u], less their means
    error_bound: Array
    noise_covariance: Array


class UnitRow(NamedTuple):
    """The figures of the controller on one unit of a fleet."""

    name: str
    transitions: int
    cost_ratio: float  # cost on the unit's fit, over its own best controller's; inf if unstable
    stable_share: float
    disk_margin: float
    ok: bool


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What the data alone says about a controller. It prints as a table.

    Attributes
    ----------
    ok : bool
        True if there are no warnings.
    warnings, notes : tuple of str
        Reasons not to trust the controller; and facts that are no such reason.
    findings : tuple of Finding
        Each with a `code`, a `message` and a `remedy`. The warnings come first, causes before
        effects.
    K, K_stderr : (m, n) arrays
        For a learned state K means nothing to a reader, and `K_stderr` is inf.
    relative_error : float
        Size of `K_stderr` over size of `K`, with every channel in units of its standard deviation.
        For a learned state it is the same ratio for the frequency response.
    excitation : (m,) array
        Share of each input's standard deviation that past and present measurements do not predict.
    condition_number : float
        The condition number of the recorded states and inputs, each scaled to unit variance.
    predicted_cost : float
    poles : complex array
        The poles of the closed loop with the fitted plant.
    gain_margin : (float, float)
        Factors by which any one input's gain may fall and rise.
    phase_margin : float
        The least over the inputs, in degrees.
    disk_margin : float
        The phase, in degrees, by which all inputs may be off at once.
    stable_share : float
        The share stabilised of the plants that fit the data when no state or delay is assumed.
    fit : HeldOutFit or None
        The fit to held-out data, whose channels are `fit_names`. It is None for a `Summary`, or if
        there is too little data to hold any out.
    Q, R : arrays
        The weights, also if they were "auto". `weighed` are the channels of Q. With `settle`, Q is
        the faint share that was kept.
    decimation : int
        If over 1, the controller takes the mean of this many samples of the log.
    learned : LearnedState or None
        The order and its runners-up, the delays, and the uncertainty of the cost.
    response : FrequencyResponse or None
        The frequency response of a learned plant, with its standard error.
    robust_price, plain_stable_share : float or None
        A robust design's cost on the fitted plant over the plain design's and, if the two differ,
        the plain design's `stable_share`.
    margin_price : float or None
        The cost of a design with `margin`, over the cost without it.
    set_points : tuple of SetPointStep
        For a unit step of each set point, from `Controller.simulate`: `rise_time`, `overshoot`,
        `settling_time` and `peak_input`. If a large step overshoots more under the limits, the
        overshoot is that step's.
    peak_outputs : (set points, p) array or None
        The largest change of every measurement, in each of those steps.
    loads : tuple of LoadStep
        With set points, for a unit load on each input: `recovery_time` and `peak_output`.
    settling_band : float
        The share of a step, or of a load's peak, that these times are to: 0.05. It is 0.02 in a
        report that a release before 0.4.0 stored.
    dt_origin : str
        Where dt was found, and whether its unit is a guess.
    limits : (u_min, u_max, u_rate) or None
    gamma, least_gamma, least_gamma_stderr, hinf_norm : float or None
        With `objective="hinf"`: the level designed for, the least on the fitted plant, and the
        loop's own norm there. Integral action can take that past `gamma`, which is a warning.
    certificate : Certificate or None
        Its `cost_bound` and `confidence`, and the set of plants: `gram`, `error_bound` and
        `noise_covariance`. None if the checks find that its assumptions are broken.
    lqg_price : float or None
        An H-infinity or certified design's cost on the fitted plant, over the LQG controller's.
    delay_margin : int or inf
        Whole samples by which all inputs may come later than was designed for.
    noise_gain : (m, p) array
        The standard deviation of each input in the loop, for white noise of unit variance on each
        measurement.
    input_spread : (m,) array
        The standard deviation of each input at rest, under the noise that was fitted.
    settling : (float, float) or None
        With `settle`: the time that was wanted, and that of the slowest set point, to within 5%.
    delay : int
    disturbances : tuple of str
    units : tuple of UnitRow
        For each unit of a fleet: `name`, `transitions`, `cost_ratio` over its own optimum,
        `stable_share`, `disk_margin` and `ok`.
    """

    method: str
    N: int
    T: int
    transitions: int
    dt: float | None
    names: Names
    operating_point: OperatingPoint
    K: Array
    K_stderr: Array
    relative_error: float
    excitation: Array
    condition_number: float
    predicted_cost: float
    poles: Any
    gain_margin: tuple[float, float]
    phase_margin: float
    stable_share: float
    fit: HeldOutFit | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    fit_names: tuple[str, ...] = ()
    Q: Array | None = None
    R: Array | None = None
    weighed: tuple[str, ...] = ()
    decimation: int = 1
    learned: LearnedState | None = None
    response: FrequencyResponse | None = None
    findings: tuple[Finding, ...] = ()
    disk_margin: float | None = None
    robust_price: float | None = None
    plain_stable_share: float | None = None
    margin_price: float | None = None
    set_points: tuple[SetPointStep, ...] = ()
    limits: Limits | None = None
    dt_origin: str = ""
    units: tuple[UnitRow, ...] = ()
    gamma: float | None = None
    least_gamma: float | None = None
    least_gamma_stderr: float | None = None
    hinf_norm: float | None = None
    certificate: Certificate | None = None
    lqg_price: float | None = None
    delay_margin: float | None = None
    noise_gain: Array | None = None
    input_spread: Array | None = None
    settling: tuple[float, float] | None = None
    delay: int = 0
    disturbances: tuple[str, ...] = ()
    peak_outputs: Array | None = None
    loads: tuple[LoadStep, ...] = ()
    settling_band: float = _OLDER_BAND

    @property
    def ok(self) -> bool:
        return not self.warnings

    def trajectories_for(self, accuracy: float) -> float:
        """Return how many such trajectories would bring `relative_error` to `accuracy`.

        The error is taken to fall as 1 / sqrt(N). The result is inf if the error is unknown.

        Parameters
        ----------
        accuracy : float
            For example 0.01. For a log, the result counts windows: scale its length likewise.
        """
        needed = self.N * (self.relative_error / checks.positive_number("accuracy", accuracy)) ** 2
        return max(1, math.ceil(needed)) if math.isfinite(needed) else math.inf

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that are valid JSON: poles are [real, imaginary], inf is None."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["poles"] = np.column_stack([self.poles.real, self.poles.imag])
        return plain({"ok": self.ok, **values, "N_for_1_percent": self.trajectories_for(0.01)})

    def to_json(self) -> str:
        """Return `to_dict` as JSON text."""
        return json.dumps(self.to_dict(), indent=1, allow_nan=False)

    def __repr__(self) -> str:
        from .report_text import report_text

        return report_text(self)


def report_from_dict(values: dict[str, Any]) -> Report:
    """Rebuild a report from `Report.to_dict`. Fields that an older file lacks take defaults."""

    def numbers(value: Any) -> Array:
        array = np.array(value, float)
        return np.where(np.isnan(array), np.inf, array)

    given = {field.name: values[field.name] for field in fields(Report) if field.name in values}
    for name in ("K", "K_stderr", "excitation"):
        given[name] = numbers(given[name])
    for name in ("relative_error", "condition_number", "predicted_cost", "phase_margin"):
        given[name] = float(numbers(given[name]))
    for name, kind in (
        ("operating_point", OperatingPoint),
        ("fit", HeldOutFit),
        ("response", FrequencyResponse),
    ):
        given[name] = given.get(name) and kind(
            **{key: numbers(v) for key, v in given[name].items()}
        )
    given["names"] = Names(**{key: tuple(names) for key, names in given["names"].items()})
    given["poles"] = numbers(given["poles"]) @ np.array([1, 1j])
    given["gain_margin"] = tuple(numbers(given["gain_margin"]).tolist())
    given.setdefault("fit_names", given["names"].x)
    for name in ("warnings", "notes", "fit_names", "weighed", "disturbances"):
        given[name] = tuple(given.get(name, ()))
    for name in ("Q", "R", "noise_gain", "input_spread", "peak_outputs"):
        given[name] = given.get(name) and numbers(given[name])
    if given["noise_gain"] is not None and given["delay_margin"] is None:
        given["delay_margin"] = math.inf
    given["settling"] = given.get("settling") and tuple(given["settling"])
    found = given.get("findings", ())
    given["findings"] = tuple(Finding(**one | {"flags": tuple(one["flags"])}) for one in found)
    given["set_points"] = tuple(
        SetPointStep(**one | {name: numbers(one[name])[()] for name in SetPointStep._fields[1:]})
        for one in given.get("set_points", ())
    )
    given["loads"] = tuple(
        LoadStep(one["name"], float(numbers(one["recovery_time"])), numbers(one["peak_output"]))
        for one in given.get("loads", ())
    )
    given["units"] = tuple(
        UnitRow(**one | {"cost_ratio": float(numbers(one["cost_ratio"]))})
        for one in given.get("units", ())
    )
    for name in ("least_gamma_stderr", "hinf_norm") if given.get("gamma") is not None else ():
        given[name] = float(numbers(given[name]))
    if certificate := given.get("certificate"):
        matrices = {name: numbers(certificate[name]) for name in Certificate._fields[2:]}
        given["certificate"] = Certificate(**certificate | matrices)
    if limits := given.get("limits"):
        low, high, rate = (numbers(limits[name]) for name in Limits._fields)
        given["limits"] = Limits(np.where(np.isinf(low), -np.inf, low), high, rate)
    if learned := given.get("learned"):
        given["learned"] = LearnedState(
            **learned
            | {name: float(numbers(learned[name])) for name in ("cost_stderr", "excess_cost")}
            | {name: tuple(learned[name]) for name in ("delays", "channels")}
            | {"runners_up": tuple(map(tuple, learned["runners_up"]))}
            | {"channels_point": numbers(learned["channels_point"])}
        )
    return Report(**given)
