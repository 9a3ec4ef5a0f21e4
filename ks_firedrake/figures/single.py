"""A figure of one field at one time."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..storage.series import Frame
from .fields import (
    add_colour_bar,
    colour_scale,
    draw_field,
    draw_streamlines,
    layout_of,
    peak_place,
    profile,
    slice_level,
)


class NotebookFigure(Figure):
    """A notebook shows it without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def field_figure(frame: Frame, name: str, occasion: str | None = None) -> Figure:
    """Of a vector, it shows the length.

    :param occasion: what the title says in place of the time.
    """
    if frame.fields[name].ndim > 2:
        lengths = np.linalg.norm(frame.fields[name], axis=-1)
        frame = Frame(frame.t, frame.kind, frame.corners, frame.fields | {f"|{name}|": lengths})
        name = f"|{name}|"
    layout, (width, height, _) = layout_of(frame), np.ptp(frame.corners, axis=(0, 1))
    is_wide = layout == "plane" and width > 2 * height
    figure = NotebookFigure(
        figsize=(11, 1 + 9.5 * max(height / width, 1 / 8)) if is_wide else (6, 4.6), layout="constrained"
    )
    axes = figure.add_subplot(projection="3d" if layout == "surface" else None)
    draw_panel(
        figure, axes, frame, name, f"{name}, {occasion}" if occasion else f"{name} at t = {frame.t:.6g}"
    )
    draw_streamlines(axes, frame)
    return figure


def draw_panel(figure: Figure, axes: Any, frame: Frame, name: str, title: str) -> None:
    """A field as a curve; or in colours with their bar, and a volume by a slice through its peak."""
    if layout_of(frame) == "line":
        axes.plot(*profile(frame, name), label="on the mesh")
        axes.set(xlabel="x", ylabel=name, title=title)
        return
    scale, focus = colour_scale(frame, name), peak_place(frame, name)
    draw_field(axes, frame, name, scale, "magma", focus)
    add_colour_bar(figure, axes, scale, "magma", name)
    axes.set_title(
        title + (f", z = {slice_level(frame, 2, focus):.3g}" if layout_of(frame) == "volume" else "")
    )
