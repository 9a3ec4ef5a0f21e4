"""Draws the figure of any output folder."""

import os
from pathlib import Path

from ..errors import InputError
from ..figures.summary import summary_figure, write_animation
from ..storage import files
from ..storage.series import read_series
from ..storage.table import read_table
from .diagram import load_branches
from .run import read_outcome
from .sweep import load_sweep


def plot(folder: str | os.PathLike, *, animate: bool = False) -> Path:
    """Draw the figure of a run, a sweep or a diagram, finished or not. Call it on one rank.

    :param folder: the run's.
    :param animate: draw animation.gif too.
    :returns: the path of the last picture.
    :raises InputError: if it is no output folder, or is damaged.
    """
    folder = Path(folder)
    if (folder / files.DIAGRAM).exists() and not animate:
        files.write_figure(folder / files.BRANCHES_FIGURE, load_branches(folder).figure(), dpi=200)
        return folder / files.BRANCHES_FIGURE
    if (folder / files.SWEEP).exists() and not animate:
        files.write_figure(folder / files.SWEEP_FIGURE, load_sweep(folder).figure(), dpi=150)
        return folder / files.SWEEP_FIGURE
    if not (folder / files.TABLE).exists():
        raise InputError(f"{folder} is no output folder: it has no {files.TABLE}.")
    table, entries = read_table(folder / files.TABLE), read_series(folder)
    files.write_figure(folder / files.SUMMARY, summary_figure(folder, table, entries, read_outcome(folder)))
    if animate:
        write_animation(folder, table, entries)
    return folder / (files.ANIMATION if animate else files.SUMMARY)
