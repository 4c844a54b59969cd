"""Give channels their names and clocks, where a MATLAB toolbox keeps those in other fields."""

import re
from collections.abc import Callable

import numpy as np

from ..variables import Variable, even_clock

Fields = dict[str, Variable]


def with_channel_names(variables: list[Variable]) -> list[Variable]:
    fields = {variable.name: variable for variable in variables}
    for place, variable in fields.items():
        for pattern, recognise in _LAYOUTS:
            if not variable.problem and (parts := pattern.fullmatch(place)):
                recognise(variable, fields, *(part or "" for part in parts.groups()))
    return variables


def _text(fields: Fields, *places: str) -> str:
    return next((fields[at].text.strip() for at in places if at in fields and fields[at].text), "")


def _number(fields: Fields, *places: str) -> float | None:
    found = (fields[at] for at in places if at in fields)
    return next((v.read().item() for v in found if v.size == 1 and not v.problem), None)


def _vector(fields: Fields, *places: str) -> Variable | None:
    found = (fields[at] for at in places if at in fields)
    return next((v for v in found if v.is_vector and not v.problem), None)


def _rename(variable: Variable, name: str, *aliases: str) -> None:
    if name:
        variable.name, variable.aliases = name, (variable.name, *filter(None, aliases))


def _time_first(variable: Variable) -> None:
    """Simulink logs a matrix signal with time last."""
    if len(variable.shape) == 3:
        variable.values = variable.read().reshape(-1, variable.shape[2], order="F").T
        variable.shape = variable.values.shape


def _dspace(variable: Variable, fields: Fields, capture: str, index: str) -> None:
    own = f"{capture}Y{index}."
    raster = _number(fields, f"{own}XIndex") or 1
    variable.clock = _vector(fields, f"{capture}X.Data", f"{capture}X({raster:.0f}).Data")
    if variable.clock:
        variable.clock.unit = "s"
        name, path = _text(fields, f"{own}Name"), _text(fields, f"{own}Path")
        full = f"{path}/{name}".strip("/").replace('"', "")
        block = re.sub(r"/(?:Out|In)\d+$|/Value$", "", full).rpartition("/")[2]
        _rename(variable, full, name, block)
        variable.unit = _text(fields, f"{own}Unit")


def _simulink(variable: Variable, fields: Fields, structure: str, index: str) -> None:
    own = f"{structure}.signals{index}."
    variable.clock = _vector(fields, f"{structure}.time")
    if variable.clock:
        variable.clock.unit = "s"
    _time_first(variable)
    label = _text(fields, f"{own}label", f"{own}title").strip("<>")
    if "{" not in structure and "(" not in structure:  # those are runs, and are found by place
        _rename(variable, label, f"{structure}.{label}", structure * (not index))


def _iddata(variable: Variable, fields: Fields, data: str, side: str, experiment: str) -> None:
    if _text(fields, f"{data}.Domain").lower().startswith("freq"):
        variable.problem = "it is in the frequency domain"
    places = (f"{data}.{side}Name{{{k + 1}}}" for k in range(variable.shape[-1]))
    names = [_text(fields, place, place.replace("Name{", "Name_{")) for place in places]
    variable.channel_names = names if all(names) else ()
    unit = (
        _text(fields, f"{data}.TimeUnit", f"{data}.TimeUnit_", f"{data}.Units{experiment}") or "s"
    )
    step = _number(fields, f"{data}.Ts{experiment}", f"{data}.Ts", f"{data}.Ts_{experiment}")
    if step and step > 0:
        variable.clock = even_clock(f"{data}.Ts", 0.0, step, variable.shape[0], unit)
    elif instants := _vector(fields, f"{data}.SamplingInstants{experiment}"):
        variable.clock, instants.unit = instants, unit
    several = variable.name.replace(experiment, "{2}") in fields
    _rename(variable, f"{data}.{'u' if side == 'Input' else 'y'}{experiment * several}")


def _timeseries(variable: Variable, fields: Fields, series: str) -> None:
    info = f"{series}.TimeInfo."
    if not any(place.startswith(info) for place in fields):
        return
    _time_first(variable)
    variable.clock = _vector(fields, f"{series}.Time_", f"{info}Time_", f"{series}.Time")
    step, count = _number(fields, f"{info}Increment_"), _number(fields, f"{info}Length")
    if not variable.clock and step and np.isfinite(step) and count in variable.shape:
        start = _number(fields, f"{info}Start_") or 0.0
        variable.clock = even_clock(f"{series}.Time", start, step, int(count))
    if variable.clock:
        variable.clock.unit = _text(fields, f"{info}Units") or "s"
    _rename(variable, series, _text(fields, f"{series}.Name").removeprefix("unnamed"))


_LAYOUTS: list[tuple[re.Pattern[str], Callable[..., None]]] = [
    (re.compile(r"(.*\.)?Y(\(\d+\))?\.Data"), _dspace),
    (re.compile(r"(.+)\.signals(\(\d+\))?\.values"), _simulink),
    (re.compile(r"(.+)\.(Input|Output)Data_?(\{\d+\})?"), _iddata),
    (re.compile(r"(.+)\.Data_?"), _timeseries),
]
