"""Lay out error curves as a figure.

`draw` takes any list of `ErrorCurve`s, and knows nothing of a study. It takes its size, fonts,
colours and line widths from matplotlib's `rcParams`, and puts one legend outside the data.
"""

import itertools
import re
import string
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.checks import require
from .._support.files import atomic_write, check_figure_path, literal
from .._support.types import Array, FilePath
from ..errors import InputError
from .statistics import (
    SHARE,
    STATISTICS,
    Axis,
    Statistic,
    are_numbers,
    log_slopes,
    losses_text,
    point_text,
    value_text,
)

# Two keys of a curve that no name in `vary` can equal. The second labels the y axis.
METHOD, ERROR = "the method", "the error"

_GUIDE = "guide"  # marks that line, which is named in its panel and not in the legend
MOST_LINES, _MOST_MARKERS, _MOST_TICKS = 24, 20, 10
_MOST_BANDS = 8  # of medians in one panel; more would merge into one smear
_MARKERS, _DASHES = "o^sDvP<X>ph*", ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
# The least width of a panel with its labels, and the least height of its data, in font sizes.
_PANEL_WIDTH, _PANEL_HEIGHT = 18, 7
_LETTER = 0.58  # the mean width of a character, in multiples of its font size
_DPI, _DPI_KEYS = 200, ("savefig.dpi", "figure.dpi")  # of a saved figure, unless those are set


class Reference(NamedTuple):
    """A thin line beside a curve, such as a limit or a bound."""

    label: str
    values: Array
    dashes: str


class ErrorCurve(NamedTuple):
    """The repeats of one error along a plot's axis."""

    keys: dict[str, Any]  # what tells it from the others: ERROR, perhaps METHOD, and such as "T"
    values: Array  # (len(axis.values), repeats)
    statistic: Statistic
    infinite: str = "infinite"  # the word for a repeat that is
    rate: float | None = None  # theory has it fall as the axis to the power of minus this
    references: tuple[Reference, ...] = ()


def draw(
    curves: list[ErrorCurve],
    axis: Axis,
    layouts: list[list[str]],
    source: str,
    path: FilePath | None = None,
    ax: Any = None,
) -> Any:
    """Draw the curves, write the figure to `path` unless that is None, and return it.

    A layout lists the keys that the curves of a panel have in common. A new figure takes the first.
    If `ax` gives Axes, the layout is that with as many panels, and a single one takes all curves.
    `source` ends the caption of a new figure.
    """
    mpl = require("matplotlib", "plot", "Plotting")
    kind = None if path is None else check_figure_path(path)
    choices = [_grouped(curves, keys) for keys in (*layouts, [])]
    if ax is None:
        groups, row = choices[0], len(_distinct(curves, ERROR))
        figure, panels = _new_figure(len(groups), row, shown=path is None)
    else:
        panels = _checked_axes(ax, [len(one) for one in choices])
        groups = next(one for one in choices if len(one) == len(panels))
        figure = panels[0].figure.figure  # the whole figure, if that of the Axes is a part of one
    if any(len({curve.statistic is SHARE for curve in group}) > 1 for group in groups):
        raise InputError(
            "A share and another error cannot be drawn in one panel. Choose with errors=, or give "
            "ax= an Axes for each."
        )
    styles = _Styles(groups, axis, panels[0])
    for panel, group in zip(panels, groups, strict=True):
        _draw_panel(panel, group, axis, styles)
    if ax is None:
        _complete_figure(figure, panels, groups, axis, styles, source)
    else:
        for panel, group in zip(panels, groups, strict=True):
            _label_panel(panel, group, axis, _common(curves))
        _legend_above(panels, styles)
    if path is not None:
        is_set = any(mpl.rcParams[key] != mpl.rcParamsDefault[key] for key in _DPI_KEYS)
        with atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=None if is_set else _DPI)
    return figure


def _distinct(curves: list[ErrorCurve], *keys: str) -> list[list[Any]]:
    """Return the combinations that these keys have among the curves, in order of appearance."""
    rows = [[curve.keys[key] for key in keys] for curve in curves]
    return [row for k, row in enumerate(rows) if row not in rows[:k]]


def _having(curves: list[ErrorCurve], keys: Sequence[str], row: list[Any]) -> list[ErrorCurve]:
    return [curve for curve in curves if [curve.keys[key] for key in keys] == row]


def _grouped(curves: list[ErrorCurve], keys: Sequence[str]) -> list[list[ErrorCurve]]:
    return [_having(curves, keys, row) for row in _distinct(curves, *keys)]


def _common(curves: list[ErrorCurve]) -> dict[str, Any]:
    """Return the values of the study's axes that all these curves have."""
    own = {k: value for k, value in curves[0].keys.items() if k not in (METHOD, ERROR)}
    return {key: value for key, value in own.items() if len(_distinct(curves, key)) == 1}


def _text(text: str) -> str:
    """Escape text, so that neither matplotlib's maths mode nor LaTeX reads anything into it."""
    from matplotlib import rcParams

    if not rcParams["text.usetex"]:
        return literal(text)
    return re.sub(
        r"[\\{}$%&#_^~<>|]", lambda found: rf"\texttt{{\symbol{{{ord(found[0])}}}}}", text
    )


def _inches(setting: Any) -> float:
    """Return the font size that a key of rcParams gives, in inches."""
    from matplotlib import font_manager, rcParams

    return font_manager.FontProperties(size=rcParams[setting]).get_size_in_points() / 72


def _wrapped(text: str, inches: float, setting: str) -> str:
    width = max(int(inches / (_LETTER * _inches(setting))), 10)
    # No-break spaces keep a name with its value, and a count with its word.
    text = re.sub(r"(?<=\d) (?=[a-z])|(?<=slope) | (?==)|(?<==) ", "\xa0", text)
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(_text, lines)).replace("\xa0", " ")


def _checked_axes(ax: Any, counts: list[int]) -> list[Any]:
    from matplotlib.axes import Axes

    panels = np.ravel(np.array(ax, object)).tolist()
    if odd := [one for one in panels if not isinstance(one, Axes)]:
        raise InputError(f"ax must be matplotlib Axes; found {type(odd[0]).__name__}.")
    if len(panels) not in counts:
        wanted = " or ".join(map(str, sorted(set(counts))))
        raise InputError(f"ax must hold {wanted} Axes for these errors; found {len(panels)}.")
    return panels


def _new_figure(count: int, row: int, shown: bool) -> tuple[Any, list[Any]]:
    """Return a figure of the width in rcParams, and its panels: `row` abreast, if so many fit.

    It goes through pyplot only if it may be `shown`, since pyplot needs a backend.
    """
    module = require("matplotlib.pyplot" if shown else "matplotlib.figure", "plot", "Plotting")
    figure = (module.figure if shown else module.Figure)(layout="constrained")
    most = max(int(figure.get_figwidth() / (_PANEL_WIDTH * _inches("axes.labelsize"))), 1)
    rows = -(-count // min(most, row if row > 1 else count))
    grid = figure.add_gridspec(rows, -(-count // rows))
    return figure, [figure.add_subplot(grid[k]) for k in range(count)]


def _complete_figure(
    figure: Any,
    panels: list[Any],
    groups: list[list[ErrorCurve]],
    axis: Axis,
    styles: "_Styles",
    source: str,
) -> None:
    """Give a new figure its caption, legend and labels, and the height that its panels need."""
    shared, grid = _common(styles.curves), panels[0].get_gridspec()
    parts = [_caption(groups), ", ".join(filter(None, [source, point_text(shared)]))]
    *apart, joined = (
        _wrapped(one, figure.get_figwidth(), "font.size") for one in (*parts, "; ".join(parts))
    )
    caption = min("\n".join(apart), joined, key=lambda one: one.count("\n"))
    figure.suptitle(caption, fontsize="medium")
    legend = _fitted_legend(figure, styles, loc="outside lower center")
    # Labels are wrapped and ticks thinned to the panels' size, which depends on them in turn.
    em, height = _inches("axes.labelsize"), figure.get_figheight()
    # A figure of one row keeps its size if it can. Others get more room for more curves.
    least = em * (_PANEL_HEIGHT + (grid.nrows > 1) * (1.5 + 0.35 * max(map(len, groups))))
    around = legend.get_window_extent().height / figure.dpi if legend else 0
    figure.set_figheight(max(around + grid.nrows * (least + 3 * em) + 6 * em, height))
    for _ in range(2):
        for k, (panel, group) in enumerate(zip(panels, groups, strict=True)):
            letter = f"({string.ascii_lowercase[k % 26]}) " * (len(groups) > 1)
            _label_panel(panel, group, axis, shared, letter)
            if k + grid.ncols < len(panels):  # only the lowest of a column labels x
                panel.set_xlabel("")
                panel.tick_params(labelbottom=False)
        figure.get_layout_engine().execute(figure)
        lacking = least - panels[0].bbox.height / figure.dpi
        figure.set_figheight(max(figure.get_figheight() + grid.nrows * lacking, height))
    figure.align_ylabels()


def _has_bands(curves: list[ErrorCurve]) -> bool:
    return len(curves) <= _MOST_BANDS or curves[0].statistic is not STATISTICS["median"]


def _caption(groups: list[list[ErrorCurve]]) -> str:
    """Return what the lines and bands are, as in "Means (standard errors) of 100 repeats"."""
    shown = {}
    for group in sorted(groups, key=lambda one: (one[0].statistic is SHARE, _has_bands(one))):
        own = group[0].statistic
        shown[own] = f"{own.name}s" + f" ({own.band_name}s)" * _has_bands(group)
    return f"{' and '.join(shown.values()).capitalize()} of {groups[0][0].values.shape[-1]} repeats"


class _Styles:
    """The look of each curve, and the legend that explains it.

    One key that varies within a panel gets the colours. That is an ordered one if there is any,
    which then runs along the colour map. The other keys together get markers and dashes, so six T
    and three noise levels take nine entries and not eighteen. What the first panel already holds
    keeps its colours and its entries, so that two studies may share an Axes.
    """

    def __init__(self, groups: list[list[ErrorCurve]], axis: Axis, panel: Any) -> None:
        from matplotlib import rcParams

        taken = [line.get_color() for line in panel.lines]
        self.cycle = sorted(rcParams["axes.prop_cycle"], key=lambda one: one.get("color") in taken)
        handles, labels = panel.get_legend_handles_labels()
        if legend := panel.get_legend():
            handles, labels = legend.legend_handles, [one.get_text() for one in legend.get_texts()]
        pairs = zip(labels, handles, strict=True)
        self.earlier = {label: one for label, one in pairs if one.get_gid() != _GUIDE}
        self.curves, self.axis = [curve for group in groups for curve in group], axis
        # A method is always named, and so is an error that joins others in the user's Axes.
        named = METHOD if METHOD in self.curves[0].keys or not taken else ERROR
        keys = [
            key
            for key in self.curves[0].keys
            if key == named or any(len(_distinct(group, key)) > 1 for group in groups)
        ]
        own = {key: [row[0] for row in _distinct(self.curves, key)] for key in keys}
        self.keys = sorted(keys, key=lambda key: (not are_numbers(own[key]), -len(own[key])))
        self.is_ordered = bool(keys) and are_numbers(own[self.keys[0]])
        self.coloured = _distinct(self.curves, *self.keys[:1])
        self.coloured = sorted(self.coloured) if self.is_ordered else self.coloured
        self.marked = _distinct(self.curves, *self.keys[1:])
        self.further: dict[str, dict[str, Any]] = {}  # entries for references and hollow markers

    def _colour(self, k: int) -> dict[str, Any]:
        from matplotlib import colormaps, rcParams

        style = {"marker": "o", "markersize": rcParams["lines.markersize"] * 2 / 3}
        if self.is_ordered:  # most maps end too pale to see
            shade = 0.85 * k / (len(self.coloured) - 1)
            return style | {"color": colormaps[rcParams["image.cmap"]](shade)}
        if len(self.keys) == 1:  # methods often coincide, so each lies on a larger marker
            size = style["markersize"] * (1 + (len(self.coloured) - 1 - k) / len(self.coloured))
            style = {"marker": _MARKERS[k % len(_MARKERS)], "markersize": size}
        return style | {"color": rcParams["lines.color"]} | self.cycle[k % len(self.cycle)]

    def _mark(self, k: int) -> dict[str, Any]:
        if len(self.keys) < 2:
            return {}
        return {"marker": _MARKERS[k % len(_MARKERS)], "linestyle": _DASHES[k % len(_DASHES)]}

    def of(self, curve: ErrorCurve) -> dict[str, Any]:
        """Return the keywords that draw a curve."""
        row = [curve.keys[key] for key in self.keys]
        style = self._colour(self.coloured.index(row[:1])) | self._mark(self.marked.index(row[1:]))
        return style | {"label": _text(self._name(self.keys, row) or curve.keys[ERROR])}

    def _name(self, keys: list[str], row: list[Any]) -> str:
        pairs = zip(keys, row, strict=True)
        return ", ".join(v if k in (METHOD, ERROR) else point_text({k: v}) for k, v in pairs)

    def _label(self, keys: list[str], row: list[Any]) -> str:
        """Return an entry's text, with the slope of its only curve or the reason why none shows."""
        name = self._name(keys, row)
        own = [one for one in _having(self.curves, keys, row) if one.statistic is not SHARE]
        if own and not any(np.isfinite(one.statistic.of(one.values)).any() for one in own):
            failed, infinite = (
                sum(f(one.values).sum() for one in own) for f in (np.isnan, np.isinf)
            )
            return f"{name} ({'refused' if failed > infinite else own[0].infinite})"
        return ", ".join([name, *_slope_text(own, self.axis)])

    def entries(self) -> list[tuple[str, Any]]:
        """Return the legend's labels, each with its line."""
        from matplotlib import rcParams
        from matplotlib.lines import Line2D

        neutral, found = {"color": rcParams["text.color"]}, dict[str, dict[str, Any]]()
        for k, row in enumerate(self.coloured if self.keys else ()):
            plain = {"marker": ""} if len(self.keys) > 1 else {}
            found[self._label(self.keys[:1], row)] = self._colour(k) | plain
        for k, row in enumerate(self.marked if self.keys[1:] else ()):
            found[self._label(self.keys[1:], row)] = self._colour(0) | self._mark(k) | neutral
        found |= {label: style | neutral for label, style in self.further.items()}
        lines = [(_text(label), Line2D([], [], **style)) for label, style in found.items()]
        again = set(map(_text, self.further))
        return [pair for pair in self.earlier.items() if pair[0] not in again] + lines


def _slope_text(curves: list[ErrorCurve], axis: Axis) -> list[str]:
    """Return the text of the slope if there is just one curve, and it has one."""
    if len(curves) != 1 or curves[0].statistic is SHARE or not axis.is_scale:
        return []
    slope = curves[0].statistic.slope(axis.places, curves[0].values)
    return [] if np.isnan(slope) else [f"slope {slope:.2f}"]


def _draw_panel(panel: Any, curves: list[ErrorCurve], axis: Axis, styles: _Styles) -> None:
    """Draw the curves of one panel with their bands, and their references or else a guide."""
    order, colours, references = np.argsort(axis.places), [], []
    x, found = axis.places[order], np.array([one.statistic.of(one.values[order]) for one in curves])
    found[~np.isfinite(found)] = np.nan
    panel.set_xscale("log" if axis.is_scale else "linear")
    panel.update_datalim(np.c_[x, x], updatey=False)  # also where nothing is finite
    _set_y_scale(panel, curves, found)
    for curve, y in zip(curves, found, strict=True):
        style, own = styles.of(curve), list(curve.references)
        if curve.statistic is SHARE and (refused := np.isnan(curve.values).mean(axis=-1)).any():
            y[refused[order] == 1] = np.nan
            own.append(Reference("share refused", refused, ":"))
        (line,) = panel.plot(x, y, markevery=-(-len(x) // _MOST_MARKERS), **style)
        colours.append(line.get_color())
        references += [(one, colours[-1]) for one in own if np.isfinite(one.values).any()]
        if (partial := curve.statistic.left_out(curve.values[order]).any(-1) & ~np.isnan(y)).any():
            hollow = {"linestyle": "", "markerfacecolor": panel.get_facecolor()}
            drawn = style | hollow | {"color": colours[-1], "label": None}
            panel.plot(x[partial], y[partial], **drawn)
            size = {"marker": "o", "markersize": line.get_markersize()}
            styles.further["leaves out repeats"] = hollow | size
    _draw_references(panel, x, order, references, len(set(map(str, colours))), styles)
    bands = np.array([one.statistic.band(one.values[order]) for one in curves])
    bands = np.where(np.isnan(found[:, None]) | (not _has_bands(curves)), np.nan, bands)
    _draw_bands(panel, x, bands, colours)
    has_limit = any("limit" in one.label for one, _ in references)
    if panel.get_xscale() == panel.get_yscale() == "log" and not has_limit:
        _draw_guide(panel, x, found, np.fmin(found, bands[:, 0]), curves, axis.name)


def _tick_decades(line: Any) -> None:
    """Label a logarithmic axis at its decades or, if it is too short for that, between them."""
    from matplotlib import ticker

    line.set_minor_formatter(ticker.NullFormatter())
    if (decades := np.ptp(np.log10(line.get_view_interval()))) < 2:
        between = ticker.LogLocator(subs=(1, 2, 5), numticks=_MOST_TICKS)
        line.set_major_locator(between if decades > 0.8 else ticker.MaxNLocator(4, steps=[1, 2, 5]))
        line.set_major_formatter("{x:g}")


def _set_ticks(panel: Any, axis: Axis) -> None:
    """Put x's ticks at as many of the studied values as fit, unless round numbers suit better."""
    if panel.get_yscale() == "log":
        _tick_decades(panel.yaxis)
    x = np.sort(axis.places)
    if axis.is_scale and (x[-1] >= 100 * x[0] or len(x) > _MOST_TICKS):
        return _tick_decades(panel.xaxis)
    if axis.is_numeric and len(x) > _MOST_TICKS:
        return None
    texts = [value_text(axis.values[k]) for k in np.argsort(axis.places)]
    widths = (np.array([len(text) for text in texts]) + 1) * _LETTER * _inches("xtick.labelsize")
    spots = panel.transData.transform(np.c_[x, np.ones_like(x)])[:, 0] / panel.figure.dpi

    def fits(step: int) -> bool:
        return all(np.diff(spots[::step]) > (widths[::step][1:] + widths[::step][:-1]) / 2)

    step, slant = next(filter(fits, itertools.count(1))), {}
    if step > 1 and not axis.is_numeric:  # a word cannot be read off from its neighbours
        step, slant = 1, {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    panel.set_xticks(x[::step], [_text(text) for text in texts[::step]], **slant)
    panel.set_xticks([], minor=True)


def _set_y_scale(panel: Any, curves: list[ErrorCurve], found: Array) -> None:
    """Choose a scale that hides no value: logarithmic only if all are positive."""
    values = found[~np.isnan(found)]
    sizes = np.abs(values[values != 0])
    if curves[0].statistic is SHARE:
        panel.set(yscale="linear", ylim=(-0.05, 1.05))
    elif not len(values):
        panel.text(0.5, 0.5, "no finite value", ha="center", transform=panel.transAxes)
        if any(np.isfinite(one.values).any() for curve in curves for one in curve.references):
            panel.set_yscale("log")
        elif not panel.lines:
            panel.set_yticks([])
    elif values.min() > 0:
        panel.set_yscale("log")
    elif len(sizes) and sizes.max() > 1000 * sizes.min():
        least = 10 ** np.floor(np.log10(max(sizes.min(), 1e-12 * sizes.max())))
        panel.set_yscale(
            "symlog", linthresh=least, linscale=max(np.log10(sizes.max() / least) / 6, 1)
        )
        panel.yaxis.get_major_locator().set_params(numticks=7)
    else:
        panel.set_yscale("linear")


def _thin(dashes: str) -> dict[str, Any]:
    from matplotlib import rcParams

    width = rcParams["lines.linewidth"] * 2 / 3
    return {"linestyle": dashes, "linewidth": width, "marker": "", "color": rcParams["text.color"]}


def _draw_references(
    panel: Any,
    x: Array,
    order: Any,
    references: list[tuple[Reference, Any]],
    colours: int,
    styles: _Styles,
) -> None:
    """Draw each reference once: in its curve's colour, unless curves of several colours have it."""
    alike: dict[tuple[str, bytes], list[tuple[Reference, Any]]] = {}
    for pair in references:
        alike.setdefault((pair[0].label, pair[0].values.tobytes()), []).append(pair)
    for (reference, colour), *others in alike.values():
        point = {"marker": "_", "markersize": 12} if len(x) == 1 else {}  # which makes no line
        style = styles.further[reference.label] = _thin(reference.dashes) | point
        if colours > 1 and all(str(other) == str(colour) for _, other in others):
            style = style | {"color": colour}
        panel.plot(x, reference.values[order], label=_text(reference.label), **style)


def _draw_bands(panel: Any, x: Array, bands: Array, colours: list[Any]) -> None:
    """Shade the bands. An edge that the scale cannot show, such as inf, runs off the panel."""
    shown = np.isfinite(bands) & ((bands > 0) | (panel.get_yscale() != "log"))
    panel.update_datalim(np.c_[np.broadcast_to(x, bands.shape)[shown], bands[shown]])
    limits, scale = panel.dataLim.frozen(), panel.yaxis.get_transform()
    panel.autoscale_view()
    low, high = scale.transform(np.sort(panel.get_ylim()))
    with np.errstate(over="ignore"):
        far = np.nan_to_num(scale.inverted().transform(np.array([2 * low - high, 2 * high - low])))
    alpha = 0.2 * min(3 / len(bands), 1) ** 0.7  # many bands would hide the lines
    for band, colour in zip(np.clip(bands, *far), colours, strict=True):
        if len(x) > 1:
            panel.fill_between(x, *band, color=colour, alpha=alpha, lw=0)
        else:
            panel.vlines(x, *band, color=colour)
    panel.dataLim.set(limits)


def _guide_exponent(
    x: Array, found: Array, curves: list[ErrorCurve], name: str
) -> tuple[float, str]:
    """Return the exponent of the power law that suits a panel and its text, or NaN if none does.

    Against N it is that of theory. So it is against another axis if theory has one that some curve
    roughly follows. Otherwise it is fitted to all the curves, if it explains most of their change.
    """
    slopes, rates = log_slopes(x, found), {curve.rate for curve in curves}
    rate = rates.pop() if len(rates) == 1 else None
    if rate and (name == "N" or (np.abs(slopes + rate) < 0.4 * rate).any()):
        return -rate, "-1/2" if rate == 0.5 else f"{-rate:g}"
    logs = np.log(found[(~np.isnan(found)).sum(axis=1) > 2])
    if not logs.size:
        return np.nan, ""
    across, up = (one - np.nanmean(one, 1, keepdims=True) for one in (np.log(x) + 0 * logs, logs))
    fitted = np.nansum(across * up) / np.nansum(across**2)
    is_straight = np.nansum((up - fitted * across) ** 2) < 0.2 * np.nansum(up**2)
    return (fitted, f"{fitted:.2f}") if is_straight and abs(fitted) > 0.1 else (np.nan, "")


def _draw_guide(
    panel: Any, x: Array, found: Array, lowest: Array, curves: list[ErrorCurve], name: str
) -> None:
    """Draw a short power law under the middle of the curves, with its formula beside it."""
    exponent, power = _guide_exponent(x, found, curves, name)
    edge = np.fmin.reduce(np.where(lowest > 0, lowest, found), axis=0)
    if np.isnan(exponent) or (known := ~np.isnan(edge)).sum() < 2:
        return
    across, up = np.log(x[known]), np.log(edge[known])
    span = across[0] + np.ptp(across) * np.linspace(0.3, 0.7, 9)
    height = np.ptp(np.log(panel.dataLim.intervaly)) + abs(exponent) * np.ptp(span) / 2
    guide = exponent * span + np.min(np.interp(span, across, up) - exponent * span) - 0.06 * height
    label = (
        f"${name}^{{{power}}}$"
        if len(name) == 1 and name.isascii() and name.isalpha()
        else f"{_text(name)}$^{{{power}}}$"
    )
    panel.plot(np.exp(span), np.exp(guide), label=label, gid=_GUIDE, **_thin("--"))
    middle, side = np.exp([span[4], guide[4]]), np.sign(exponent)
    panel.annotate(
        label,
        middle,
        (2 * side, -4),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="top",
        in_layout=False,
    )
    panel.update_datalim([(middle[0], np.exp(guide[4] - 0.18 * height))])  # room for the formula
    panel.autoscale_view()


def _label_panel(
    panel: Any,
    curves: list[ErrorCurve],
    axis: Axis,
    shared: dict[str, Any],
    letter: str | None = None,
) -> None:
    """Label a panel. One in the user's figure has no letter, and names its statistic itself."""
    width, height = panel.bbox.size / panel.figure.dpi
    (quantity,), *others = _distinct(curves, ERROR)
    statistic = curves[0].statistic
    quantity = ("share" if statistic is SHARE else "error") if others else quantity
    if letter is None and statistic.name not in quantity:
        quantity += f" ({statistic.name})"
    panel.set_ylabel(_wrapped(quantity, 1.2 * height, "axes.labelsize"))
    panel.set_xlabel(_text(axis.label))
    _set_ticks(panel, axis)
    notes = [point_text({k: v for k, v in _common(curves).items() if k not in shared})]
    notes += _slope_text(curves, axis) if METHOD not in curves[0].keys else []
    values = np.array([curve.values for curve in curves])
    if statistic is not SHARE:  # whose failures are drawn
        # A median counts an infinite repeat, so it is no loss there.
        lost = values[np.isnan(values) | statistic.left_out(values)]
        notes.append(losses_text(lost, curves[0].infinite))
    if title := (letter or "") + ", ".join(filter(None, notes)):
        panel.set_title(_wrapped(title, width, "axes.titlesize"), loc="left")


def _fitted_legend(owner: Any, styles: _Styles, **place: Any) -> Any:
    """Add a legend to a figure or an Axes, in as few rows as fit its width."""
    from matplotlib import rcParams

    entries = styles.entries()
    if len(styles.marked) > 1:  # a marker would hide the dashes of a short line
        place["handlelength"] = max(rcParams["legend.handlelength"], 2.8)
    handles, legend = [line for _, line in entries], None
    for columns in sorted({-(-len(entries) // k) for k in range(1, len(entries) + 1)})[::-1]:
        if legend:
            legend.remove()
        legend = owner.legend(handles, [" "] * len(handles), ncols=columns, **place)
        # The labels are set afterwards, as matplotlib may hide any that begin with an underscore.
        for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)
        if legend.get_window_extent().width <= 0.98 * owner.bbox.width:
            break
    return legend


def _legend_above(panels: list[Any], styles: _Styles) -> None:
    """Put the legend above the first of the user's Axes, and over its title."""
    from matplotlib.transforms import ScaledTranslation

    first, figure = panels[0], panels[0].figure
    titles = [first.get_title(loc) for loc in ("left", "center", "right")]
    lines = max(len(title.splitlines()) for title in titles)
    lift = (1.2 * lines + 0.5) * _inches("axes.titlesize") if lines else 0
    anchor = first.transAxes + ScaledTranslation(0, lift, figure.dpi_scale_trans)
    before = first.get_legend()
    reached = max(before.get_window_extent().y1 if before else 0, first.bbox.y1)
    legend = _fitted_legend(
        first, styles, loc="lower center", bbox_to_anchor=(0.5, 1), bbox_transform=anchor
    )
    if legend and figure.figure.get_layout_engine() is None:
        # No layout will make room, so the legend takes it from its row, as a colour bar would.
        top, beyond = first.get_position().y1, legend.get_window_extent().y1 - reached
        for panel in (one for one in panels if one.get_position().y1 == top):
            left, bottom, width, height = panel.get_position().bounds
            taken = np.clip(beyond / figure.bbox.height, 0, height / 2)
            panel.set_position((left, bottom, width, height - taken))
            panel.set_in_layout(True)
