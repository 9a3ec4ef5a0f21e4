"""Draws one field of one frame: on a plane, on a slice through a volume, or on a surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import LogLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..storage.files import VELOCITY
from ..storage.series import Frame

# A peak of this many times the mean may get a ring, and so may others down to this fraction of it.
_RINGED, _BRIGHT, _MOST_RINGS = 100, 0.02, 20
# As fractions of the domain: a bright spot of this width is hard to see, and peaks so far apart are two.
_INVISIBLE, _APART = 0.024, 0.1
# For slices, as shares of the height; and the area of a sliver, as a share of its longest side's square.
_BESIDE, _POLAR_CAP, _SLIVER = 1e-12, 0.1, 1e-3
# A tick above this fraction of a colour bar would touch the label of the maximum.
_CLEAR_OF_THE_TOP = 0.9
# Beside a map that is flatter, a colour bar of its height would have no room for labels.
_FLAT = 0.6
# A peak of this many times the mean would leave all else dark on a linear scale.
_PEAKED = 15
# A logarithmic scale reaches down to this fraction of the mean.
_BELOW_THE_MEAN = 1e-3
# Along a side of the grid on which streamlines are traced.
_STREAM_POINTS = 120
_TRIANGLES = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
_TETRAHEDRA = {
    "tetra": [[0, 1, 2, 3]],
    "hexahedron": [[0, 6, a, b] for a, b in zip((1, 2, 3, 7, 4, 5), (2, 3, 7, 4, 5, 1))],
}
# By how many corners lie below the plane: the cut's triangles, as edges between sorted corners.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def layout_of(frame: Frame) -> str:
    """One of "line", "network", "plane", "surface" and "volume"."""
    if frame.kind == "line":
        return "network" if np.ptp(frame.corners[..., 1:], axis=(0, 1)).any() else "line"
    if frame.kind in _TETRAHEDRA:
        return "volume"
    return "surface" if np.ptp(frame.corners[..., 2]) > 0 else "plane"


def peak_place(frame: Frame, name: str) -> np.ndarray:
    values = frame.fields[name]
    cell = values.max(axis=1).argmax()
    return frame.corners[cell][values[cell] == values[cell].max()].mean(axis=0)


def colour_scale(frame: Frame, name: str) -> Normalize:
    return scale_for(frame.fields[name], [_mean(frame, name)])


def scale_for(values: np.ndarray, means: Sequence[float]) -> Normalize:
    """Logarithmic if a linear one would show nothing but the peak.

    :param means: at each time. Along a radius they grow with a collapse, so the first sets the floor.
    """
    lowest, highest = values.min(), values.max()
    if lowest >= 0 and highest > _PEAKED * max(means) > 0:
        return LogNorm(max(lowest, _BELOW_THE_MEAN * (means[0] or max(means))), highest, clip=True)
    return Normalize(lowest, highest if highest > lowest else lowest + (abs(lowest) or 1))


def _mean(frame: Frame, name: str) -> float:
    dimension = {"line": 1, "network": 1, "volume": 3}.get(layout_of(frame), 2)
    stride = 1 + len(frame.corners) // 200_000
    sizes = np.ptp(frame.corners[::stride], axis=1).max(axis=1) ** dimension
    return float(np.average(frame.fields[name][::stride].mean(axis=1), weights=sizes))


def draw_field(
    axes: Any, frame: Frame, name: str, scale: Normalize, colours: str, focus: np.ndarray, cut: int = 2
) -> None:
    """A volume is cut through `focus`, normal to the axis `cut`. A surface is turned towards it."""
    layout, values = layout_of(frame), frame.fields[name]
    if layout == "surface":
        _draw_surface(axes, frame.corners, colormaps[colours](scale(values.mean(axis=1))), focus)
        return
    if layout == "network":  # seen along z
        lines = list(frame.corners[..., :2])
        axes.add_collection(
            LineCollection(lines, colors=colormaps[colours](scale(values.mean(axis=1))), linewidths=4)
        )
        axes.autoscale()
        axes.set(xlabel="x", ylabel="y", aspect="equal", facecolor="0.85")
        return
    if layout == "volume":
        triangles, values = _slice(frame, values, cut, slice_level(frame, cut, focus))
    else:
        parts = _TRIANGLES[frame.kind]
        triangles, values, cut = frame.corners[:, parts].reshape(-1, 3, 3), values[:, parts].reshape(-1, 3), 2
    across = [axis for axis in range(3) if axis != cut]
    _draw_triangles(axes, triangles[..., across], values, scale, colours)
    axes.set(xlabel="xyz"[across[0]], ylabel="xyz"[across[1]])


def draw_streamlines(axes: Axes, frame: Frame) -> None:
    """Of the fluid on a plane, if there is one. The faster it is, the thicker they are."""
    if VELOCITY not in frame.fields or layout_of(frame) != "plane":
        return
    lower, upper = frame.corners.min(axis=(0, 1))[:2], frame.corners.max(axis=(0, 1))[:2]
    shares = (upper - lower) / np.sqrt((upper - lower).prod())
    x, y = (
        np.linspace(low, high, 2 + int(_STREAM_POINTS * share))
        for low, high, share in zip(lower, upper, shares)
    )
    velocity, is_inside = frame.sample(VELOCITY, np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    velocity = np.where(is_inside[:, None], velocity, np.nan).T.reshape(2, len(y), len(x))
    speed = np.nan_to_num(np.hypot(*velocity))
    if speed.any():
        widths, limits = 0.15 + 0.9 * speed / speed.max(), {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
        axes.streamplot(
            x,
            y,
            velocity[0],
            velocity[1],
            density=tuple(0.9 * shares),
            linewidth=widths,
            color="#ffffffb0",
            arrowsize=0.6,
        )
        axes.set(**limits)


def ring_narrow_peaks(axes: Axes, frame: Frame, name: str) -> None:
    """Mark the high peaks that would be lost in a pixel or two."""
    values, extent = frame.fields[name].max(axis=1), np.ptp(frame.corners, axis=(0, 1)).max()
    if values.max() < _RINGED * _mean(frame, name) or values.min() < 0:
        return
    is_bright = values > _BRIGHT * values.max()
    values, corners = values[is_bright], frame.corners[is_bright][..., :2]
    centres, is_left = corners.mean(axis=1), np.ones(len(values), dtype=bool)
    for _ in range(_MOST_RINGS):
        if not is_left.any():
            return
        top = np.where(is_left, values, 0).argmax()
        is_near = np.linalg.norm(centres - centres[top], axis=1) <= _APART * extent
        if np.ptp(corners[is_near], axis=(0, 1)).max() < _INVISIBLE * extent:
            axes.plot(*centres[top], "o", markersize=14, fillstyle="none", color="cyan")
        is_left &= ~is_near


def add_colour_bar(panel: FigureBase, axes: Any, scale: Normalize, colours: str, label: str) -> None:
    """Its top is labelled with the maximum."""
    # A map keeps its shape, and may be lower than its place in the figure.
    is_map = axes.name != "3d" and axes.get_aspect() == 1 and axes.get_data_ratio() > _FLAT
    place = {"cax": axes.inset_axes([1.03, 0, 0.05, 1])} if is_map else {"ax": axes, "pad": 0.02}
    bar: Any = panel.colorbar(ScalarMappable(scale, colours), label=label, **place)
    ticks: Any = bar.get_ticks()
    if isinstance(scale, LogNorm):
        ticks = LogLocator(subs=(1, 3) if len(ticks) < 6 else (1,), numticks=8).tick_values(
            bar.vmin, bar.vmax
        )
    places = np.asarray(Normalize(*_spaced(scale, [bar.vmin, bar.vmax]))(_spaced(scale, ticks)))
    ticks = [*np.compress((places >= 0) & (places < _CLEAR_OF_THE_TOP), ticks), bar.vmax]
    digits = 3 + max(0, int(np.log10(max(abs(bar.vmax), abs(bar.vmin)) / (bar.vmax - bar.vmin))))
    bar.set_ticks(
        ticks, labels=[f"{tick:.{digits}g}".replace("e+0", "e").replace("e+", "e") for tick in ticks]
    )
    bar.minorticks_off()


def _spaced(scale: Normalize, values: Any) -> np.ndarray:
    return np.log(values) if isinstance(scale, LogNorm) else np.asarray(values)


def slice_level(frame: Frame, axis: int, focus: np.ndarray) -> float:
    """Where a volume is cut: through `focus`, but not so near a side that a ball has no area to show."""
    heights = frame.corners[..., axis]
    is_box = np.count_nonzero(heights == heights.max()) > heights.size ** (2 / 3) / 4
    margin = 0 if is_box else _POLAR_CAP * np.ptp(heights)
    return float(np.clip(focus[axis], heights.min() + margin, heights.max() - margin))


def _draw_triangles(
    axes: Axes, triangles: np.ndarray, values: np.ndarray, scale: Normalize, colours: str
) -> None:
    x, y = triangles.reshape(-1, 2).T
    separate = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    shown = np.maximum(values.ravel(), scale.vmin or -np.inf)
    # Gouraud shading is by far the fastest, and is flat where a cell's corners agree.
    axes.tripcolor(separate, shown, shading="gouraud", norm=scale, cmap=colours, rasterized=True)
    axes.set(
        xlim=(x.min(), x.max()),
        ylim=(y.min(), y.max()),
        aspect="equal" if 0.2 < np.ptp(x) / np.ptp(y) < 9 else "auto",
    )


def _slice(frame: Frame, values: np.ndarray, axis: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    heights = frame.corners[..., axis]
    # Just beside the vertices, so that each cell lies on one side or is cut.
    level += _BESIDE * np.ptp(heights) * (1 if level < heights.mean() else -1)
    crossed = (heights.min(axis=1) < level) & (heights.max(axis=1) >= level)
    points = np.concatenate([frame.corners[crossed], values[crossed][..., None]], axis=2)
    points = points[:, _TETRAHEDRA[frame.kind]].reshape(-1, 4, 4)
    points = np.take_along_axis(points, points[..., axis].argsort(axis=1)[..., None], axis=1)
    below, triangles = (points[..., axis] < level).sum(axis=1), []
    for count, cuts in _CUTS.items():
        low, high = (points[below == count][:, np.array(cuts)[..., end]] for end in (0, 1))
        share = (level - low[..., axis]) / (high[..., axis] - low[..., axis])
        triangles.append((low + share[..., None] * (high - low)).reshape(-1, 3, 4))
    cut = np.concatenate(triangles)
    # Slivers along the edges would be drawn as cracks.
    sides = cut[:, 1:, :3] - cut[:, :1, :3]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    cut = cut[areas > _SLIVER * np.linalg.norm(sides, axis=2).max(axis=1) ** 2]
    return cut[..., :3], cut[..., 3]


def _draw_surface(axes: Any, corners: np.ndarray, colours: np.ndarray, focus: np.ndarray) -> None:
    lower, upper = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    axes.add_collection3d(Poly3DCollection(corners, facecolors=colours, edgecolors=colours, linewidths=0.2))
    axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), zlim=(lower[2], upper[2]))
    axes.set_box_aspect(upper - lower, zoom=1.4)
    x, y, z = focus - (lower + upper) / 2
    axes.view_init(elev=np.degrees(np.arctan2(z, np.hypot(x, y))), azim=np.degrees(np.arctan2(y, x)))
    axes.set_axis_off()


def profile(frame: Frame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A 1D field from left to right: at the cells' midpoints if it is constant on them."""
    x, values = frame.corners[..., 0], frame.fields[name]
    if np.array_equal(values[:, 0], values[:, 1]):
        x, values = x.mean(axis=1), values[:, 0]
    order = x.ravel().argsort()
    return x.ravel()[order], values.ravel()[order]
