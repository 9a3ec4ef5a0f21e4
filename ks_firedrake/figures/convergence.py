"""convergence.png"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..storage.files import write_figure


def plot_convergence(
    path: Path, rows: list[dict[str, float]], names: list[str], size: str, title: str
) -> None:
    """Draw each field's L² error and nodal error against `size`, which is "h" or "dt"."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes, sizes = figure.subplots(), np.array([row[size] for row in rows])
    for index, name in enumerate(names):
        for norm, stem, style in (("L²", f"{name}_l2", "o-"), ("nodal", name, "x-.")):
            order = rows[-1][f"{stem}_order"]
            label = f"{name}, {norm}" + ("" if np.isnan(order) else f": order {order:.2f}")
            axes.plot(sizes, [row[f"{stem}_error"] for row in rows], style, color=f"C{index}", label=label)
    start = max(rows[0][f"{name}_l2_error"] for name in names)
    if start:
        for order, style in ((1, ":"), (2, "--")):
            axes.loglog(
                sizes, 0.6 * start * (sizes / sizes[0]) ** order, style, color="grey", label=f"slope {order}"
            )
    axes.set(xlabel=size, ylabel="error")
    axes.set_xticks(sizes, [f"{value:.3g}" for value in sizes])
    axes.set_xticks([], minor=True)
    axes.set_title(title, parse_math=False, fontsize=11)
    axes.legend()
    write_figure(path, figure)
