"""convergence.png"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..storage.files import write_figure

#: The printed name of each norm, in the order of the table's columns.
NORMS = {"nodal": "nodal", "l2": "L²", "linf": "L∞", "h1": "H¹"}
_PANELS = {"L² error": ("l2", "nodal"), "L∞ error": ("linf",), "H¹ seminorm of the error": ("h1",)}


def column(field: str, norm: str, what: str) -> str:
    """The name of a column of convergence.csv, where `what` is "error" or "order"."""
    return f"{field}_{what}" if norm == "nodal" else f"{field}_{norm}_{what}"


def plot_convergence(
    path: Path, rows: list[dict[str, float]], names: list[str], size: str, title: str
) -> None:
    """Draw each field's errors against `size`, which is "h" or "dt", with a panel for each kind of norm."""
    last, sizes = rows[-1], np.array([row[size] for row in rows])
    panels = {
        label: curves
        for label, norms in _PANELS.items()
        if (
            curves := [
                (name, norm)
                for name in names
                for norm in norms
                if last.get(column(name, norm, "error"), -1) >= 0
            ]
        )
    }
    figure = Figure(figsize=(3 + 4 * len(panels), 5), layout="constrained")
    for axes, (label, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
        slopes = set()
        for name, norm in curves:
            errors, order = (
                [row[column(name, norm, "error")] for row in rows],
                last[column(name, norm, "order")],
            )
            legend = f"{name}, {NORMS[norm]}" + ("" if np.isnan(order) else f": order {order:.2f}")
            axes.plot(
                sizes, errors, "x-." if norm == "nodal" else "o-", color=f"C{names.index(name)}", label=legend
            )
            if order > 0.5 and norm != "nodal":
                slopes.add(round(order))
        start = max(rows[0][column(name, norm, "error")] for name, norm in curves)
        for slope, style in zip(sorted(slopes or {1, 2}), (":", "--", "-.")) if start else []:
            line = 1.5 * start * (sizes / sizes[0]) ** slope
            axes.loglog(sizes, line, style, color="grey", label=f"slope {slope}")
        axes.set(xlabel=size, ylabel=label)
        axes.set_xticks(sizes, [f"{value:.3g}" for value in sizes])
        axes.set_xticks([], minor=True)
        axes.legend()
    figure.suptitle(title, parse_math=False, fontsize=11)
    write_figure(path, figure)
