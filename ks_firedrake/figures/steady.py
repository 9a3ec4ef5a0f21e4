"""The summary.png of a steady state: its fields, and its eigenvalues."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..errors import InputError
from ..storage.files import STEADY
from ..storage.series import Frame
from .fields import draw_streamlines, layout_of
from .single import NotebookFigure, draw_panel

_TITLES = {
    "stable": "a stable steady state",
    "unstable": "an unstable steady state",
    "undecided": "a steady state whose stability is undecided",
}


def steady_figure(folder: Path, frame: Frame, names: list[str], compartments: list[str]) -> Figure:
    try:
        stored = json.loads((folder / STEADY).read_bytes())
        eigenvalues, unstable = np.reshape(stored["eigenvalues"], (-1, 2)), stored["unstable"]
        verdict = _TITLES[stored.get("stability", "unstable" if unstable else "stable")]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / STEADY} is damaged: {error!r}.") from None
    columns = min(len(names) + 1, 3)
    rows = len(names) // columns + 1
    figure = NotebookFigure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained")
    values = "".join(f", {name} = {frame.fields[name].max():.6g}" for name in compartments)
    figure.suptitle(f"{folder.resolve().name}: {verdict}{values}", parse_math=False)
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(
            rows, columns, place, projection="3d" if layout_of(frame) == "surface" else None
        )
        draw_panel(figure, axes, frame.levelled(name), name, name)
        draw_streamlines(axes, frame)
    axes = figure.add_subplot(rows, columns, len(names) + 1)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.plot(*eigenvalues[:unstable].T, "o", color="tab:red")
    axes.plot(*eigenvalues[unstable:].T, "o", color="tab:blue", fillstyle="none")
    axes.set(title="the rightmost eigenvalues", xlabel="real part", ylabel="imaginary part")
    return figure
