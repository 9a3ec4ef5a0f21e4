"""summary.png and animation.gif"""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from ..analysis.outcome_record import Outcome
from ..errors import InputError
from ..storage import files
from ..storage.series import Entry, Frame, read_frame
from .fields import (
    add_colour_bar,
    colour_scale,
    draw_field,
    draw_streamlines,
    layout_of,
    peak_place,
    profile,
    ring_narrow_peaks,
    slice_level,
)
from .histories import Table, compartment_names, draw_collapse, draw_histories, field_names, species_names
from .single import NotebookFigure
from .space_time import Profiles, draw_space_time, stored_profiles
from .steady import steady_figure

# Above an animated curve, as a fraction of its range.
_HEADROOM = 0.05
_WIDTH, _ROW_HEIGHT = 14, 3.4
_SPECIES_COLOURS, _SIGNAL_COLOURS = "magma", "viridis"


def _spread(entries: list[Entry], count: int) -> list[Entry]:
    return (
        [entries[i] for i in np.unique(np.linspace(0, len(entries) - 1, count).round().astype(int))]
        if entries
        else []
    )


def _colours(table: Table, name: str) -> str:
    return _SPECIES_COLOURS if name in species_names(table) else _SIGNAL_COLOURS


def summary_figure(folder: Path, table: Table, entries: list[Entry], outcome: Outcome | None) -> Figure:
    frames = [read_frame(folder, entry) for entry in _spread(entries, 4)]
    if frames and (folder / files.STEADY).exists():
        return steady_figure(folder, frames[0], field_names(table), compartment_names(table))
    profiles = stored_profiles(folder, field_names(table))
    if frames and not profiles and layout_of(frames[0]) == "line":
        many = [read_frame(folder, entry) for entry in _spread(entries, 400)]
        profiles = {name: Profiles.of(many, name) for name in field_names(table)}
    names = field_names(table) if frames or profiles else []
    report = files.read_json(folder / files.COLLAPSE) or {}
    # A core of a few cells has nothing more to show than the title says.
    shows_core = bool(
        report.get("blow_up_time") is not None and (report["resolved"] or np.ptp(table["unknowns"]) > 0)
    )
    rows = len(names) + 1 + shows_core
    figure = NotebookFigure(figsize=(_WIDTH, _ROW_HEIGHT * rows + 0.6), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)  # type: ignore[call-arg, union-attr]
    panels = list(figure.subfigures(rows, 1, squeeze=False, hspace=0.04)[:, 0])

    title = f"{folder.resolve().name}: {table['step'][-1]:.0f} steps, {table['unknowns'][-1]:.0f} unknowns"
    if report.get("collapses") or report.get("resolved") is False:
        title += "\n" + textwrap.fill(report["text"][0].upper() + report["text"][1:], 150)
    if outcome and not report.get("collapses"):
        title += "\n" + textwrap.fill(f"Outcome: {outcome}", 150)
    figure.suptitle(title, parse_math=False)
    for name, panel in zip(names, panels):
        if profiles:
            draw_space_time(panel, profiles[name], name, _colours(table, name))
        else:
            _draw_snapshots(panel, frames, name, _colours(table, name), peak_place(frames[-1], names[0]))
    draw_histories(panels[len(names)], table)
    if shows_core:
        draw_collapse(
            panels[-1], table, report, frames[-1] if frames and frames[-1].t == table["t"][-1] else None
        )
    return figure


def _draw_snapshots(
    panel: SubFigure, frames: list[Frame], name: str, colours: str, focus: np.ndarray
) -> None:
    """Each has a colour scale of its own. One for all would blank the early frames of a growing peak."""
    layout, views = layout_of(frames[0]), [(frame.levelled(name), 2) for frame in frames]
    if layout == "volume":
        views = [*views[:-1][:2], *((views[-1][0], axis) for axis in (2, 1, 0))]
    projection = {"projection": "3d"} if layout == "surface" else {}
    width, height, _ = np.ptp(frames[0].corners, axis=(0, 1))
    lines = 2 if layout == "plane" and width > 3 * height and len(views) == 4 else 1
    row = panel.subplots(lines, len(views) // lines, squeeze=False, subplot_kw=projection).ravel()
    for axes, (frame, cut) in zip(row, views):
        scale = colour_scale(frame, name)
        draw_field(axes, frame, name, scale, colours, focus, cut)
        if layout == "plane":
            ring_narrow_peaks(axes, frame, name)
        if colours == _SPECIES_COLOURS:
            draw_streamlines(axes, frame)
        place = f", {'xyz'[cut]} = {slice_level(frame, cut, focus):.3g}" if layout == "volume" else ""
        axes.set_title(f"{name} at t = {frame.t:.4g}{place}", fontsize="medium" if place else "large")
        add_colour_bar(panel, axes, scale, colours, "")
        if layout == "plane":
            axes.label_outer()


def write_animation(folder: Path, table: Table, entries: list[Entry]) -> None:
    if len(entries) < 2:
        raise InputError(f"{folder} has too few frames to animate. Run the case with output.frames above 0.")
    last, names = read_frame(folder, entries[-1]), field_names(table)
    layout, focus = layout_of(last), peak_place(last, names[0])
    pictures = []
    for entry in _spread(entries, 200):
        frame, figure = read_frame(folder, entry), Figure(figsize=(4.8 * len(names), 4), dpi=80)
        figure.subplots_adjust(left=0.17 / len(names), right=1 - 0.1 / len(names), bottom=0.14, wspace=0.35)
        row = figure.subplots(
            1, len(names), squeeze=False, subplot_kw={"projection": "3d"} if layout == "surface" else {}
        )
        for axes, name in zip(row[0], names):
            if layout == "line":
                axes.plot(*profile(frame, name))
                lowest, highest = table[f"{name}_min"].min(), table[f"{name}_max"].max()
                margin = _HEADROOM * (highest - lowest or abs(highest) or 1)
                axes.set(xlabel="x", ylim=(lowest, highest + margin))
            else:
                frame = frame.levelled(name)
                scale = colour_scale(frame, name)
                draw_field(axes, frame, name, scale, _colours(table, name), focus)
                if name in species_names(table):
                    draw_streamlines(axes, frame)
                add_colour_bar(figure, axes, scale, _colours(table, name), "")
            axes.set_title(f"{name} at t = {frame.t:.4g}")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with files.replacing(folder / files.ANIMATION) as partial:
        pictures[0].save(partial, "GIF", save_all=True, append_images=pictures[1:], duration=150, loop=0)
