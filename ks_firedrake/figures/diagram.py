"""branches.png: the branches with their stability and points, and a picture of each one's pattern."""

from itertools import groupby
from typing import Any, Protocol

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from ..continuation.records import BRANCH, FOLD, HOPF, WORDS, Point
from ..errors import unknown
from ..storage.files import VELOCITY
from ..storage.series import Frame
from .fields import colour_scale, draw_field, draw_streamlines, layout_of, peak_place, profile
from .single import NotebookFigure

_MARKERS = {FOLD: "s", BRANCH: "o", HOPF: "^"}
_STYLES: dict[bool, dict[str, Any]] = {
    True: {"linewidth": 2.4, "solid_capstyle": "round", "zorder": 2.5},
    False: {"linewidth": 1.1, "linestyle": (0, (4, 2))},
}
_MARKED: dict[str, Any] = {"markersize": 5.5, "markerfacecolor": "white", "color": "black", "zorder": 3}
# Okabe and Ito's, which are told apart by the colour-blind too; and then more.
_COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    *colormaps["Dark2"](range(2, 8)),
]
# Beside the diagram: so many pictures, in so many inches.
_MOST_PICTURES, _WIDEST = 18, 3.6
# An axis is logarithmic if its positive values differ by this factor.
_WIDE = 300
# Two curves coincide to this fraction of the axes.
_COINCIDE = 2e-3


class Diagram(Protocol):
    """What the figure reads of a diagram."""

    parameter: str
    complete: bool
    fields: list[str]
    table: dict[str, np.ndarray]
    points: list[Point]

    def rows(self, branch: int) -> np.ndarray: ...
    def frame(self, row: int) -> Frame: ...


def diagram_figure(diagram: Diagram, column: str | None) -> Figure:
    table, column = diagram.table, column or _telling_column(diagram)
    if column not in table:
        raise unknown("column", column, table)
    groups = _coinciding(diagram, column)
    colours = {
        number: "black" if group[0] == 0 else _COLOURS[(k - 1) % len(_COLOURS)]
        for k, group in enumerate(groups)
        for number in group
    }
    shown = list(colours)[:_MOST_PICTURES]
    width, height, _ = np.ptp(diagram.frame(0).corners, axis=(0, 1))
    down, across, side = _grid(len(shown), 0.55 if height == 0 else float(np.clip(height / width, 0.2, 5)))
    figure = NotebookFigure(figsize=(6.4 + side, 4.8), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[6.4, side], squeeze=False)[0]
    axes = left.subplots()
    for group in reversed(groups):
        _draw_branch(axes, diagram, group[0], column, colours[group[0]])
    _mark_points(axes, diagram, column)
    rows = _rows_to_show(diagram, groups, column)
    _label(axes, diagram, groups, column, rows, colours)
    _draw_patterns(right, diagram, {number: rows[number] for number in shown}, colours, (down, across))
    name, _, what = column.rpartition("_")
    axes.set(xlabel=diagram.parameter, ylabel=f"{what} {name}" if what in ("max", "min") else column)
    axes.set_title("" if diagram.complete else "incomplete", loc="right", fontsize="small")
    for values, scale in ((table["value"], axes.set_xscale), (table[column], axes.set_yscale)):
        if values.min() > 0 and values.max() > _WIDE * values.min() and np.median(values) < values.max() / 10:
            scale("log")
    axes.margins(x=0.02)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _grid(count: int, shape: float) -> tuple[int, int, float]:
    """The rows and columns that make the pictures largest, and their whole width in inches.

    :param shape: a picture's height over its width.
    """

    def width(across: int) -> float:
        return min(_WIDEST / across, (4.4 / -(-count // across) - 0.25) / shape, 1.6)

    across = max(range(1, count + 1), key=width)
    return -(-count // across), across, max(across * (width(across) + 0.1), 1.2)


def _telling_column(diagram: Diagram) -> str:
    """The first field's maximum, unless that is always the same, as at a fixed boundary value."""
    columns = [f"{name}_{end}" for name in diagram.fields for end in ("max", "min", "mass")]
    varies = (
        name for name in columns if np.ptp(diagram.table[name]) > 1e-6 * np.abs(diagram.table[name]).max()
    )
    return next(varies, columns[0])


def _places(diagram: Diagram, column: str) -> np.ndarray:
    """Of the rows, as fractions of the axes."""
    places = np.transpose([diagram.table["value"], diagram.table[column]])
    return (places - places.min(axis=0)) / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)


def _coinciding(diagram: Diagram, column: str) -> list[list[int]]:
    """The branches' numbers, in groups that would be drawn alike, as mirror images are."""
    places, groups = _places(diagram, column), list[list[int]]()

    def outline(number: int) -> np.ndarray:
        rows = diagram.rows(number)
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(places[rows], axis=0), axis=1)))
        along = np.linspace(0, lengths[-1], 40)
        parts = [*places[rows].T, 0.05 * (diagram.table["unstable"][rows] > 0)]
        return np.array([np.interp(along, lengths, part) for part in parts])

    outlines = {number: outline(number) for number in np.unique(diagram.table["branch"]).astype(int).tolist()}
    for number, own in outlines.items():
        alike = [group for group in groups if np.abs(outlines[group[0]] - own).mean() < _COINCIDE]
        if alike:
            alike[0].append(number)
        else:
            groups.append([number])
    return groups


def _draw_branch(axes: Axes, diagram: Diagram, number: int, column: str, colour: Any) -> None:
    rows, table = diagram.rows(number), diagram.table
    unstable, start = table["unstable"][rows], 0
    for is_stable, pieces in groupby((unstable[:-1] + unstable[1:] == 0).tolist()):
        end = start + len(list(pieces))
        part, start = rows[start : end + 1], end
        curve = table["value"][part], table[column][part]
        if not is_stable:  # dashes drawn over other dashes would look solid
            axes.plot(*curve, color="white", linewidth=1.6, solid_capstyle="butt")
        axes.plot(*curve, color=colour, **_STYLES[is_stable])


def _mark_points(axes: Axes, diagram: Diagram, column: str) -> None:
    legend = [
        Line2D([], [], color="black", label="stable" if kind else "unstable", **_STYLES[kind])
        for kind in _STYLES
    ]
    for kind, marker in _MARKERS.items():
        if rows := [each.row for each in diagram.points if each.kind == kind]:
            places = diagram.table["value"][rows], diagram.table[column][rows]
            legend += axes.plot(*places, marker, label=WORDS[kind], **_MARKED)
    axes.legend(
        handles=legend, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize="small"
    )


def _rows_to_show(diagram: Diagram, groups: list[list[int]], column: str) -> dict[int, int]:
    """For each branch, the row that lies farthest from the other curves and labels, and within the axes."""
    places, chosen = _places(diagram, column), dict[int, int]()
    for group in groups:
        rows = diagram.rows(group[0])
        others = places[~np.isin(diagram.table["branch"], group)]
        crowd = np.concatenate([others, places[[each.row for each in diagram.points]], [[-9, -9]]])
        room = np.linalg.norm(places[rows, None] - crowd, axis=2).min(axis=1)
        inside = np.minimum(places[rows, 0], 1 - places[rows, 0])
        best = places[
            rows[np.argmax(np.minimum(room, 2 * inside) + 0.02 * (diagram.table["unstable"][rows] == 0))]
        ]
        for number in group:
            own = diagram.rows(number)
            chosen[number] = int(own[np.linalg.norm(places[own] - best, axis=1).argmin()])
    return chosen


def _label(
    axes: Axes,
    diagram: Diagram,
    groups: list[list[int]],
    column: str,
    rows: dict[int, int],
    colours: dict[int, Any],
) -> None:
    """Each curve gets its numbers, at the state whose picture is shown."""
    for group in groups:
        place, colour = [diagram.table[name][rows[group[0]]] for name in ("value", column)], colours[group[0]]
        axes.plot(*place, ".", color=colour, markersize=8, zorder=3)
        is_run = len(group) > 2 and group[-1] - group[0] == len(group) - 1
        text = f"{group[0]}–{group[-1]}" if is_run else ", ".join(map(str, group))
        around = np.clip(rows[group[0]] + np.array([-1, 1]), *diagram.rows(group[0])[[0, -1]])
        # Above the curve, on the side to which it falls.
        side = 1 if np.diff(_places(diagram, column)[around], axis=0).prod() < 0 else -1
        style: dict[str, Any] = {
            "color": colour,
            "fontsize": "small",
            "weight": "bold",
            "textcoords": "offset points",
        }
        axes.annotate(text, (place[0], place[1]), (3 * side, 4), ha="left" if side > 0 else "right", **style)


def _draw_patterns(
    panel: SubFigure, diagram: Diagram, rows: dict[int, int], colours: dict[int, Any], grid: tuple[int, int]
) -> None:
    """Of the first field. Colours have a scale for each, and curves share one if that hides none."""
    name, cells = diagram.fields[0], panel.add_gridspec(*grid)
    peaks = diagram.table[f"{name}_max"][list(rows.values())]
    for place, (number, row) in enumerate(sorted(rows.items())):
        frame = diagram.frame(row).levelled(name)
        axes = panel.add_subplot(cells[place], projection="3d" if layout_of(frame) == "surface" else None)
        if layout_of(frame) == "line":
            x, y = profile(frame, name)
            x = (x - frame.corners[..., 0].min()) / np.ptp(frame.corners[..., 0])
            top = peaks.max() if y.max() > peaks.max() / 10 or y.max() == 0 else y.max()
            axes.set_box_aspect(0.55)
            axes.fill_between(x, y, min(y.min(), 0), color=colours[number], alpha=0.15, linewidth=0)
            axes.plot(x, y, color=colours[number], linewidth=1.2)
            axes.set(
                xlim=(0, 1),
                ylim=(min(y.min(), 0), max(top, 0) * 1.15 or None),
                xticks=[],
                yticks=[],
            )
        else:
            draw_field(axes, frame, name, colour_scale(frame, name), "viridis", peak_place(frame, name))
            if (
                VELOCITY in frame.fields
                and diagram.table["fluid_speed_max"][row] > 1e-6 * diagram.table["fluid_speed_max"].max()
            ):
                draw_streamlines(axes, frame)
            axes.set_axis_off()
        axes.set_title(str(number), color=colours[number], fontsize="small", weight="bold", pad=2)
    panel.supxlabel(f"{name} at the dots", fontsize="small")
