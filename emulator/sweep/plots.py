"""A sweep's figures, sized for a journal's column. Markers and dashes tell the methods apart without colour."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import NullLocator
from matplotlib.transforms import offset_copy

from emulator.sweep.results import EQUAL_FALSE_ALARMS, Result, varied_axes
from emulator.sweep.study import AXES
from receiver.rate import Rate

_Style = tuple[str, str, Any, str]  # label, marker, dashes, colour

_STYLES: dict[str, _Style] = {
    "bcd": ("BCD", "o", "-", "#0072b2"),
    "cde": ("CD-E", "s", "--", "#d55e00"),
    "cs": ("CS (reconstruction)", "^", "-.", "#009e73"),
    "sync": ("Synchronous CD-E", "D", ":", "#b0579a"),
    "fast-bcd": ("covrx", "*", (0, (8, 2)), "#6a3d9a"),
    "bayes": ("covrx, bayes", "v", (0, (6, 1.5, 1, 1.5, 1, 1.5)), "#b8860b"),
    "genie": ("Genie bound", "x", (0, (1, 1)), "#000000"),
    "paper": ("The paper's detector", "p", (0, (3, 1)), "#666666"),
    "correlator": ("Correlator", "d", (0, (3, 3)), "#a0522d"),
    "amp": ("AMP", "v", (0, (5, 1)), "#e69f00"),
    "omp": ("OMP", "+", (0, (2, 2)), "#56b4e9"),
}
# Any other method takes the next marker, dashes and colour. The lists differ in length, so styles seldom repeat.
_MARKERS, _DASHES = "P<>hX", ["-", (0, (4, 2)), (0, (4, 1.5, 1, 1.5))]
_COLOURS = ["#e6194b", "#17a2b8", "#8c564b", "#7a9a01"]

_COLUMN_INCHES, _PAGE_INCHES = 3.5, 7.16  # the widths of a two-column journal
_PRINT: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "legend.fontsize": 7,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "covrx",  # so that the same results give the same file
}
_FORMATS = {"png": "Software", "pdf": "CreationDate", "svg": "Date"}  # each with the metadata that is left out


def write_figures(results: Sequence[Result], folder: Path) -> None:
    styles = _styles(results)
    with matplotlib.rc_context(_PRINT):
        title = "Each method at its own false-alarm rate" if len(styles) > 1 else ""
        _rates(results, [each.miss for each in results], "Miss rate", title, folder / "miss")
        _rates(results, [each.false_alarm for each in results], "False-alarm rate", "", folder / "false_alarm")
        for name, rate in EQUAL_FALSE_ALARMS.items():
            misses, label = [each.miss_at[rate] for each in results], f"Miss rate at {rate:.1%} false alarms"
            _rates(results, misses, label.replace(".0%", "%"), "", folder / f"miss_at_{name}")
        figure = Figure(layout="constrained")
        for panel, group in _panels(figure, results, varied_axes(results)):
            _draw_curves(panel, [results[i] for i in group], styles)
        _save(figure, styles, folder / "tradeoff", False)


def _rates(results: Sequence[Result], rates: Sequence[Rate | None], label: str, title: str, path: Path) -> None:
    """One rate of each result, against the first axis that varies."""
    if not (known := [rate for rate in rates if rate and rate.trials]):
        for suffix in _FORMATS:  # an earlier sweep's would pass for this one's
            path.with_suffix(f".{suffix}").unlink(missing_ok=True)
        return
    (along, *others), styles, figure = varied_axes(results), _styles(results), Figure(layout="constrained")
    heights = [rate.value or rate.high for rate in known]
    limits = min(heights) / 5, min(3 * max(rate.high for rate in known), 1.2)
    for panel, group in _panels(figure, results, others):
        for place, (method, style) in enumerate(styles.items()):
            own = {results[i].point.coordinates[along]: rates[i] for i in group if results[i].method == method}
            drawn = {at: rate for at, rate in sorted(own.items()) if rate and rate.trials}
            _draw_rates(panel, style, drawn, limits[0], place - (len(styles) - 1) / 2)
        _mark_axis(panel, sorted({results[i].point.coordinates[along] for i in group}))
        panel.set(xlabel=AXES[along], ylabel=label, ylim=limits)
    if title:
        figure.suptitle(title, fontsize="medium")
    _save(figure, styles, path, not all(rate.errors for rate in known))


def _panels(figure: Figure, results: Sequence[Result], axes: list[str]) -> Iterator[tuple[Axes, list[int]]]:
    """One panel for each combination of these axes, with the places of its results."""
    groups: dict[str, list[int]] = {}
    for i, result in enumerate(results):
        title = ", ".join(f"{axis} = {result.point.coordinates[axis]:g}" for axis in axes)
        groups.setdefault(title, []).append(i)
    columns = 2 if len(groups) == 4 else min(len(groups), 3)
    rows = math.ceil(len(groups) / columns)
    figure.set_size_inches((_COLUMN_INCHES, 3.1) if len(groups) == 1 else (_PAGE_INCHES, 2.2 * rows + 0.6))
    for i, (title, group) in enumerate(groups.items()):
        panel = figure.add_subplot(rows, columns, i + 1, title=title, yscale="log")
        panel.grid(color="0.88", linewidth=0.5)
        yield panel, group


def _styles(results: Sequence[Result]) -> dict[str, _Style]:
    points = {result.method: result.point for result in results}
    spare, unused = zip(cycle(_MARKERS), cycle(_DASHES), cycle(_COLOURS)), dict(_STYLES)
    styles = {}
    for method, point in points.items():
        usual, marker, dashes, colour = unused.pop(point.method, None) or (point.method, *next(spare))
        styles[method] = (_printable(point.label or usual), marker, dashes, colour)
    return styles


def _printable(label: str) -> str:
    """Mathematics between dollar signs is set as such, unless it is malformed."""
    try:
        if "$" in label:
            MathTextParser("path").parse(label)
    except ValueError:
        return label.replace("$", r"\$")
    return label


def _line(style: _Style) -> dict[str, Any]:
    _, marker, dashes, colour = style
    marks = {"marker": marker, "markersize": 4, "markerfacecolor": "none", "markeredgewidth": 0.7}
    return {"linestyle": dashes, "color": colour, "linewidth": 0.9, **marks}


def _draw_rates(panel: Axes, style: _Style, rates: dict[float, Rate], bottom: float, aside: float) -> None:
    """Rates with their intervals. One with no errors has no marker, but an arrow from its upper bound down."""
    line, ordered = _line(style), list(rates.values())
    y = np.array([rate.value or np.nan for rate in ordered])
    spans = np.array([y - [rate.low for rate in ordered], [rate.high for rate in ordered] - y]).clip(0)
    if rates:
        panel.errorbar(list(rates), y, spans, capsize=1.5, elinewidth=0.6, **line)
    shifted = offset_copy(panel.transData, panel.get_figure(), 2.5 * aside, units="points")  # type: ignore[arg-type]
    arrow = {"arrowstyle": "->", "color": line["color"], "linewidth": 0.7, "shrinkA": 0, "mutation_scale": 6}
    for at, rate in rates.items():
        if not rate.errors:
            panel.update_datalim([(at, rate.high)])
            panel.plot(at, rate.high, marker="_", markersize=4, color=line["color"], transform=shifted)
            panel.annotate("", (at, bottom), (at, rate.high), shifted, shifted, arrow, annotation_clip=False)


def _mark_axis(panel: Axes, values: list[float]) -> None:
    if values[0] > 0 and values[-1] >= 8 * values[0] and len(set(np.diff(values))) > 1:
        panel.set_xscale("log")
        panel.xaxis.set_minor_locator(NullLocator())
    if len(values) <= 12:
        panel.set_xticks(values, [f"{value:g}" for value in values])


def _draw_curves(panel: Axes, group: list[Result], styles: dict[str, _Style]) -> None:
    """Misses against false alarms as each method's threshold moves, down to the rates of 3 errors."""
    least_x = 3 / max(30, *(result.false_alarm.trials for result in group))
    least_y = 3 / max(30, *(result.miss.trials for result in group))
    for i, result in enumerate(group):
        x, y = result.curve.T
        shown = (x * result.false_alarm.trials >= 3) & (y * result.miss.trials >= 3)
        spacing = (0.025 * i, 0.15) if shown.sum() > 1 else None
        panel.plot(x[shown], y[shown], markevery=spacing, **_line(styles[result.method]))
    if not any(len(line.get_xydata()) for line in panel.lines):  # type: ignore[arg-type]
        panel.text(0.5, 0.5, "Too few errors to draw", ha="center", color="0.3", transform=panel.transAxes)
    panel.set(xscale="log", xlim=(least_x, 1), ylim=(least_y, 1.2), xlabel="False-alarm rate", ylabel="Miss rate")


def _save(figure: Figure, styles: dict[str, _Style], path: Path, is_bounded: bool) -> None:
    handles = [Line2D([], [], **_line(style)) for style in styles.values()]
    labels = [style[0] for style in styles.values()]
    if is_bounded:
        handles.append(Line2D([], [], marker="$↓$", color="0.3", linestyle="", markeredgewidth=0.3))
        labels.append("No errors: 95% bound")
    # At this size, an inch holds about 15 letters, and a handle takes the room of 7.
    columns = max(int(15 * figure.get_figwidth() / (max(map(len, labels)) + 6)), 1)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=3)
    for suffix, left_out in _FORMATS.items():
        figure.savefig(path.with_suffix(f".{suffix}"), dpi=220, metadata={left_out: None})
        figure.set_layout_engine("none")  # the first layout serves all
