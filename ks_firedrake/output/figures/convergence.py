"""convergence.png"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..files import write_figure


def plot_convergence(path: Path, rows: list[dict[str, float]], size: str, title: str) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes, sizes = figure.subplots(), np.array([row[size] for row in rows])
    columns = [column for column in rows[0] if column.endswith("_error")]
    for column in columns:
        name = column.removesuffix("_error")
        axes.plot(
            sizes, [row[column] for row in rows], "o-", label=f"{name}: order {rows[-1][name + '_order']:.2f}"
        )
    start = max(rows[0][column] for column in columns)
    if start:
        for order, style in ((1, ":"), (2, "--")):
            axes.loglog(
                sizes, 0.6 * start * (sizes / sizes[0]) ** order, style, color="grey", label=f"slope {order}"
            )
    axes.set(xlabel=size, ylabel="L² error")
    axes.set_xticks(sizes, [f"{value:.3g}" for value in sizes])
    axes.set_xticks([], minor=True)
    axes.set_title(title, parse_math=False, fontsize=11)
    axes.legend()
    write_figure(path, figure)
