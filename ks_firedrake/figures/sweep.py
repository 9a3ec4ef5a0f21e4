"""sweep.png: curves along one key, or a phase diagram over two. More keys give several diagrams."""

import itertools
import warnings
from collections import Counter
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from ..analysis.outcome_record import MEASURES, OUTCOMES
from ..storage.sweep_table import DONE, WAITING, Axis, axes_of
from .histories import compartment_names, field_names
from .single import NotebookFigure

_FAILED = "failed"
# After Okabe and Ito, which the colour-blind tell apart too.
_COLOURS = dict(zip(OUTCOMES, ["#4D4D4D", "#56B4E9", "#009E73", "#E69F00", "#0072B2", "#D55E00", "#CC79A7"]))
_COLOURS |= {_FAILED: "#DDDDDD", WAITING: "white"}
# By the kind of an onset, its label and its line style. The sweeps of earlier releases have no kinds.
_ONSETS = {
    "stationary": ("stationary onset", "--"),
    "wave": ("wave onset", ":"),
    "hopf": ("Hopf onset", "-."),
    "uniform": ("uniform onset", "-"),
    "": ("linear onset", "--"),
}
_MOST_PANELS, _MOST_TICKS = 24, 7
# A scale is logarithmic if its positive values differ by this factor.
_WIDE = 300


class Sweep(Protocol):
    """What the figure reads of a sweep."""

    keys: dict[str, list[Any]]
    table: dict[str, np.ndarray]
    onset: list[np.ndarray]
    onset_kinds: list[str]

    def grid(self, column: str, over_cycle: bool = False) -> np.ndarray: ...


def sweep_figure(sweep: Sweep, column: str | None) -> Figure:
    axes = axes_of(sweep.keys)
    status = sweep.grid("status")
    kinds = np.where(status == DONE, sweep.grid("outcome"), np.where(status == WAITING, WAITING, _FAILED))

    def arranged(grid: np.ndarray) -> np.ndarray:
        """The grid with an axis for each key that is drawn, and a last one for the seeds."""
        drawn = [list(sweep.keys).index(axis.key) for axis in axes]
        return np.moveaxis(grid, drawn, range(len(axes))).reshape(
            *([grid.shape[k] for k in drawn] or [1]), -1
        )

    extremes = [f"{name}_{end}" for name in field_names(sweep.table)[:1] for end in ("max", "min")]
    names = [column] if column else extremes[: 2 if len(axes) < 2 else 1]
    names += compartment_names(sweep.table) if not column and len(axes) < 2 else []
    measures = {
        name: arranged(np.where(status == DONE, sweep.grid(name, over_cycle=True), np.nan))
        for name in [*names, *MEASURES]
    }
    measures = {name: values for name, values in measures.items() if np.isfinite(values).any()}
    figure = NotebookFigure(layout="constrained")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # no seed may have a measure
        if len(axes) < 2:
            _draw_curves(
                figure, sweep, axes[0] if axes else Axis("", ["all runs"]), arranged(kinds), measures
            )
        elif len(axes) == 2:
            _draw_maps(figure, sweep, axes, arranged(kinds), measures)
        else:
            _draw_slices(figure, axes, arranged(kinds))
    handles: list[Any] = [
        Patch(facecolor=colour, edgecolor="grey", linewidth=0.5, label=kind)
        for kind, colour in _COLOURS.items()
        if kind in kinds
    ]
    handles += [Line2D([], [], **_onset_style(kind)) for kind in dict.fromkeys(sweep.onset_kinds)]
    seeds = arranged(kinds).shape[-1]
    summary = "median and range" if len(axes) < 2 else "a cell is shared out by outcome; measures are medians"
    title = f"{seeds} seeds: {summary}" if seeds > 1 else None
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False, title=title)
    return figure


def _onset_style(kind: str) -> dict[str, Any]:
    label, style = _ONSETS.get(kind, _ONSETS[""])
    return {"label": label, "linestyle": style, "color": "black", "linewidth": 1.5}


def _label(name: str) -> str:
    field, _, what = name.rpartition("_")
    return f"{what} {field}" if what in ("max", "min") else name


def _is_wide(values: np.ndarray) -> bool:
    return bool(np.nanmin(values) > 0 and np.nanmax(values) > _WIDE * np.nanmin(values))


def _set_axis(panel: Axes, which: str, axis: Axis) -> None:
    panel.set(**{f"{which}scale": "log" if axis.is_log else "linear"})
    along = getattr(panel, f"{which}axis")
    along.set_label_text(axis.key, parse_math=False)
    if not axis.is_numeric:
        along.set_ticks(axis.places, list(map(str, axis.values)), parse_math=False)
    elif len(axis.values) <= _MOST_TICKS:
        along.set_ticks(axis.places, [f"{value:.4g}" for value in axis.values])
        along.set_ticks([], minor=True)


def _draw_curves(
    figure: Figure, sweep: Sweep, axis: Axis, kinds: np.ndarray, measures: dict[str, np.ndarray]
) -> None:
    """Each measure gets a panel, under a band with the outcomes."""
    figure.set_size_inches(7.5, 1.8 + 1.5 * len(measures))
    ratios = [0.22, *[1] * len(measures)]
    band, *panels = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    _draw_outcomes(band, _edges(axis), np.array([[0.0, 1.0]]), kinds[:, None])
    band.set_yticks([])
    order = np.argsort(axis.places)
    for panel, (name, values) in zip(panels, measures.items()):
        x, y = axis.places[order], values[order]
        if axis.is_numeric:
            panel.plot(x, np.nanmedian(y, axis=1), color="grey", linewidth=1.2)
        panel.vlines(x, np.nanmin(y, axis=1), np.nanmax(y, axis=1), color="grey", linewidth=1.2)
        usual = [_COLOURS[Counter(row).most_common(1)[0][0]] for row in kinds[order].tolist()]
        panel.scatter(x, np.nanmedian(y, axis=1), c=usual, s=28 if len(x) < 60 else 8, zorder=3)
        panel.set(ylabel=_label(name), yscale="log" if _is_wide(y) else "linear")
        if name in MEASURES and not _is_wide(y):
            panel.set_ylim(0, 1.15 * np.nanmax(y))
        if name == "peaks":
            panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        panel.grid(alpha=0.3)
    for panel, (curve, kind) in itertools.product([band, *panels], zip(sweep.onset, sweep.onset_kinds)):
        panel.axvline(curve[0, 0], **_onset_style(kind))
    _set_axis([band, *panels][-1], "x", axis)
    figure.align_ylabels()


def _draw_maps(
    figure: Figure, sweep: Sweep, axes: list[Axis], kinds: np.ndarray, measures: dict[str, np.ndarray]
) -> None:
    """The phase diagram, and beside it a small map of each measure."""
    columns = -(-len(measures) // 2)
    figure.set_size_inches(6 + 3.1 * columns, 5.8)
    grid = figure.add_gridspec(2, 1 + columns, width_ratios=[6, *[2.4] * columns])
    panels, edges = [figure.add_subplot(grid[:, 0])], list(map(_edges, axes))
    _draw_outcomes(panels[0], edges[0], edges[1], kinds)
    for place, (name, values) in enumerate(measures.items()):
        panels.append(panel := figure.add_subplot(grid[place % 2, 1 + place // 2]))
        medians = np.nanmedian(values, axis=2).ravel()
        cells = [_rectangle(x, y) for x, y in itertools.product(*edges)]
        scale = LogNorm() if _is_wide(medians) else None
        panel.add_collection(shown := PolyCollection(cells, array=medians, norm=scale, antialiaseds=False))
        panel.set_title(_label(name), fontsize="medium", parse_math=False)
        figure.colorbar(
            shown, ax=panel, ticks=MaxNLocator(integer=True, min_n_ticks=1) if name == "peaks" else None
        )
    for panel in panels:
        _frame(panel, axes)
        for curve, kind in zip(sweep.onset, sweep.onset_kinds):
            panel.plot(
                *curve.T, **_onset_style(kind), path_effects=[withStroke(linewidth=3, foreground="white")]
            )


def _draw_slices(figure: Figure, axes: list[Axis], kinds: np.ndarray) -> None:
    """A phase diagram over the first two keys, for each combination of the others."""
    slices = list(np.ndindex(kinds.shape[2:-1]))
    shown = slices[:_MOST_PANELS]
    columns = min(len(shown), 4 if len(shown) != 4 else 2)
    rows = -(-len(shown) // columns)
    figure.set_size_inches(max(3.4 * columns, 7), 3 * rows + 0.8)
    for place, indices in enumerate(shown, 1):
        panel = figure.add_subplot(rows, columns, place)
        _draw_outcomes(panel, _edges(axes[0]), _edges(axes[1]), kinds[:, :, *indices])
        _frame(panel, axes)
        title = ", ".join(f"{axis.key} = {axis.values[k]}" for axis, k in zip(axes[2:], indices))
        panel.set_title(title, fontsize="medium", parse_math=False)
    if len(shown) < len(slices):
        figure.suptitle(f"the first {len(shown)} of {len(slices)} diagrams")


def _frame(panel: Axes, axes: list[Axis]) -> None:
    for which, axis in zip("xy", axes):
        _set_axis(panel, which, axis)
        panel.set(**{f"{which}lim": (_edges(axis).min(), _edges(axis).max())})


def _edges(axis: Axis) -> np.ndarray:
    """For each value, the two ends of its cell."""
    places = np.log(axis.places) if axis.is_log else axis.places
    ordered = np.sort(places) if len(places) > 1 else places + np.array([0, 1])
    around = np.pad(ordered, 1, mode="reflect", reflect_type="odd")
    ends = ((around[:-1] + around[1:]) / 2)[np.searchsorted(ordered, places)[:, None] + [0, 1]]
    return np.exp(ends) if axis.is_log else ends


def _rectangle(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.transpose([x[[0, 1, 1, 0]], y[[0, 0, 1, 1]]])


def _draw_outcomes(panel: Axes, across: np.ndarray, up: np.ndarray, kinds: np.ndarray) -> None:
    """Where seeds disagree, a cell is shared out among their outcomes."""
    parts, colours, cells = [], [], []
    for (i, x), (j, y) in itertools.product(enumerate(across), enumerate(up)):
        counts = Counter(kinds[i, j].tolist())
        present = [kind for kind in _COLOURS if kind in counts]
        levels = np.interp(np.cumsum([0, *(counts[kind] for kind in present)]), [0, kinds.shape[-1]], y)
        parts += [_rectangle(x, levels[k : k + 2]) for k in range(len(present))]
        colours += [_COLOURS[kind] for kind in present]
        cells.append(_rectangle(x, y))
    panel.add_collection(PolyCollection(parts, facecolors=colours, antialiaseds=False))
    if max(len(across), len(up)) <= 40:
        panel.add_collection(PolyCollection(cells, facecolors="none", edgecolors="white", linewidths=0.8))
    panel.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
