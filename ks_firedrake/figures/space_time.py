"""A field on an interval: its profile at a few times, and its picture in space and time."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import scipy
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import SubFigure

from ..storage.archive import read_arrays
from ..storage.files import COURSE
from ..storage.series import Frame
from .fields import add_colour_bar, profile, scale_for

# A first cell of this fraction of the length would be lost on a linear axis.
_FINE_AT_THE_ORIGIN = 1e-5
# So many curves are drawn, and so many rows of the picture.
_CURVES, _ROWS = 5, 400


class Profiles(NamedTuple):
    """`values` has a row for each time."""

    t: np.ndarray
    x: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, frames: list[Frame], name: str) -> Self:
        """At the nodes of the last frame."""
        x = np.unique(profile(frames[-1], name)[0])
        values = [np.interp(x, *profile(frame, name)) for frame in frames]
        return cls(np.array([frame.t for frame in frames]), x, np.array(values))


def stored_profiles(folder: Path, names: list[str]) -> dict[str, Profiles]:
    """Those that a run has kept besides its frames, if any."""
    kept = read_arrays(folder / COURSE)
    if not all(f"x_{name}" in kept for name in names):
        return {}
    return {name: Profiles(kept["t"], kept[f"x_{name}"], kept[f"values_{name}"]) for name in names}


def draw_space_time(panel: SubFigure, profiles: Profiles, name: str, colours: str) -> None:
    (t, x, values), (lines, picture) = profiles, panel.subplots(1, 2)
    scale = scale_for(values, scipy.integrate.trapezoid(values, x) / (np.ptp(x) or 1))
    nearest = np.abs(t[::-1] - np.linspace(t[0], t[-1], _CURVES)[:, None]).argmin(axis=1)
    chosen = np.unique([0, *(len(t) - 1 - nearest)])
    for row, shade in zip(chosen, np.linspace(0.8, 0.1, len(chosen))):
        lines.plot(x, values[row], color=colormaps[colours](shade), label=f"t = {t[row]:.4g}")
    lines.set(xlabel="x", ylabel=name, title=f"{name} at {len(chosen)} times")
    if isinstance(scale, LogNorm):
        lines.set(yscale="log", ylim=(scale.vmin, 2 * (scale.vmax or 1)))
    lines.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    if t[-1] > t[0]:
        even = np.linspace(t[0], t[-1], _ROWS)
        shades = np.asarray(scale(values))  # a blend of the values would hide the smaller on a log scale
        t, values = even, scale.inverse(np.transpose([np.interp(even, t, column) for column in shades.T]))
        picture.set_ylim(t[0], t[-1])
    picture.pcolormesh(x, t, values, norm=scale, cmap=colours, shading="nearest", rasterized=True)
    picture.set(xlabel="x", ylabel="t", title=f"{name} in space and time")
    if len(x) > 1 and 0 <= x[0] < x[1] < _FINE_AT_THE_ORIGIN * x[-1]:
        for axes in (lines, picture):
            axes.set(xscale="log", xlim=(x[1], x[-1]))
    add_colour_bar(panel, picture, scale, colours, name)
