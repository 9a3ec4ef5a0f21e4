"""initial.png: each field at the start, with the measured points that it was made from."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..storage.files import write_figure
from ..storage.series import Frame
from .fields import colour_scale, layout_of
from .single import draw_panel

# More points than these would hide the field.
_MOST_DOTS = 2000


def plot_initial(
    path: Path, frame: Frame, names: Collection[str], measured: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> None:
    """:param measured: by field, the points of its table and their values."""
    layout, columns = layout_of(frame), min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(5.5 * columns, 4.4 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, place, projection="3d" if layout == "surface" else None)
        points, values = measured.get(name, (np.empty((0, 2)), np.empty(0)))
        has_dots = 0 < len(values) <= _MOST_DOTS
        draw_panel(figure, axes, frame, name, f"{name} at t = {frame.t:.6g}")
        if layout == "line":
            ends = frame.corners[..., 0].min(), frame.corners[..., 0].max()
            axes.set_xlim(*ends + np.ptp(ends) * np.array([-0.03, 0.03]))
        if has_dots and layout == "line":
            axes.plot(points[:, 0], values, "k.", label="in the file")
            axes.legend()
        if has_dots and layout == "plane":
            scale = colour_scale(frame, name)
            axes.autoscale(False)
            axes.scatter(
                points[:, 0], points[:, 1], c=values, s=18, norm=scale, cmap="magma", edgecolors="grey"
            )
            axes.set_title(f"{axes.get_title()}, and the file's points")
    write_figure(path, figure)
