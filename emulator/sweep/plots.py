"""A sweep's figures. A method keeps its marker and dashes in all of them, so none needs colour."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from emulator.sweep.results import Result, varied_axes
from emulator.sweep.study import AXES
from receiver.rate import Rate

_Style = tuple[str, str, Any, str]  # label, marker, dashes, colour

_STYLES: dict[str, _Style] = {
    "bcd": ("BCD", "o", "-", "#0072b2"),
    "cde": ("CD-E", "s", "--", "#d55e00"),
    "cs": ("CS (reconstruction)", "^", "-.", "#009e73"),
    "sync": ("Synchronous CD-E", "D", ":", "#b0579a"),
    "fast-bcd": ("fast-bcd", "v", (0, (6, 1.5, 1, 1.5, 1, 1.5)), "#b8860b"),
    "bayes": ("bayes", "*", (0, (8, 2)), "#6a3d9a"),
    "genie": ("Genie bound", "x", (0, (1, 1)), "#000000"),
    "paper": ("The paper's detector", "p", (0, (3, 1)), "#666666"),
    "correlator": ("Correlator", "d", (0, (3, 3)), "#a0522d"),
}
# Any other method takes the next marker, dashes and colour. The lists differ in length, so styles seldom repeat.
_MARKERS, _DASHES = "P<>hX", ["-", (0, (4, 2)), (0, (4, 1.5, 1, 1.5))]
_COLOURS = ["#e6194b", "#17a2b8", "#8c564b", "#7a9a01"]


def write_figures(results: Sequence[Result], folder: Path) -> None:
    (along, *others), styles = varied_axes(results), _styles(results)
    for name, label in [("miss", "Miss rate"), ("false_alarm", "False-alarm rate")]:
        figure, bounded = Figure(layout="constrained"), False
        for panel, group in _panels(figure, results, others):
            for method in dict.fromkeys(result.point.method for result in group):
                rates = {r.point.coordinates[along]: getattr(r, name) for r in group if r.point.method == method}
                bounded |= _draw_rates(panel, styles[method], rates)
            _mark_axis(panel, sorted({result.point.coordinates[along] for result in group}))
            heights = [getattr(result, name).value or getattr(result, name).high for result in results]
            limits = min(heights) / 5, min(5 * max(heights), 1.2)
            panel.set(xlabel=AXES[along], ylabel=label, ylim=limits)
        if name == "miss" and len({result.point.method for result in results}) > 1:
            figure.suptitle("Each method at its own false-alarm rate", fontsize="medium")
        _save(figure, styles, folder / f"{name}.png", bounded)

    figure = Figure(layout="constrained")
    for panel, group in _panels(figure, results, [along, *others]):
        _draw_curves(panel, group, styles)
    _save(figure, styles, folder / "tradeoff.png", False)


def _panels(figure: Figure, results: Sequence[Result], axes: list[str]) -> Iterator[tuple[Axes, list[Result]]]:
    """One panel for each combination of these axes."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        title = ", ".join(f"{axis} = {result.point.coordinates[axis]:g}" for axis in axes)
        groups.setdefault(title, []).append(result)
    columns = 2 if len(groups) == 4 else min(len(groups), 3)
    rows = math.ceil(len(groups) / columns)
    figure.set_size_inches((7, 5.2) if len(groups) == 1 else (4 * columns, 3.3 * rows + 0.7))
    for i, (title, group) in enumerate(groups.items()):
        panel = figure.add_subplot(rows, columns, i + 1, title=title, yscale="log")
        panel.grid(color="0.88")
        yield panel, group


def _styles(results: Sequence[Result]) -> dict[str, _Style]:
    methods = dict.fromkeys(result.point.method for result in results)
    others = [method for method in methods if method not in _STYLES]
    spare = zip(others, cycle(_MARKERS), cycle(_DASHES), cycle(_COLOURS))
    known = _STYLES | {style[0]: style for style in spare}
    return {method: known[method] for method in methods}


def _line(style: _Style) -> dict[str, Any]:
    _, marker, dashes, colour = style
    return {"marker": marker, "linestyle": dashes, "color": colour, "markerfacecolor": "none", "linewidth": 1.4}


def _draw_rates(panel: Axes, style: _Style, rates: dict[float, Rate]) -> bool:
    """Rates with their intervals. Returns whether one had no errors, and was drawn as an upper bound."""
    line = _line(style)
    x, ordered = zip(*sorted(rates.items()), strict=True)
    y = np.array([rate.value or np.nan for rate in ordered])
    spans = [y - [rate.low for rate in ordered], [rate.high for rate in ordered] - y]
    panel.errorbar(x, y, spans, capsize=2, elinewidth=0.8, **line)
    bounds = {at: rate.high for at, rate in rates.items() if rate.value == 0}
    for at, high in bounds.items():
        panel.plot(at, high, **line)
        panel.errorbar(at, high, 0.35 * high, uplims=True, color=line["color"], elinewidth=0.8)
    return bool(bounds)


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
        panel.plot(x[shown], y[shown], markevery=spacing, **_line(styles[result.point.method]))
    if not any(len(line.get_xydata()) for line in panel.lines):  # type: ignore[arg-type]
        panel.text(0.5, 0.5, "Too few errors to draw", ha="center", color="0.3", transform=panel.transAxes)
    panel.set(xscale="log", xlim=(least_x, 1), ylim=(least_y, 1.2), xlabel="False-alarm rate", ylabel="Miss rate")


def _save(figure: Figure, styles: dict[str, _Style], path: Path, bounded: bool) -> None:
    handles = [Line2D([], [], label=style[0], **_line(style)) for style in styles.values()]
    if bounded:
        handles.append(Line2D([], [], marker="$↓$", color="0.3", linestyle="", label="No errors: 95% bound"))
    columns = 3 if figure.get_figwidth() < 9 else 4
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False, handlelength=3.5)
    figure.savefig(path, dpi=110, metadata={"Software": None})
