"""fit.png: for each measured field, the data beside the model, and the residuals."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ...analysis.fit_result import FitResult
from ..files import write_figure
from ..results import Results

_MOST_CURVES = 12


def plot_fit(path: Path, result: FitResult, run: Results) -> None:
    """:param run: the one with the best values."""
    data = result.data
    figure = Figure(figsize=(13, 0.6 + 4 * len(data.names)), layout="constrained")
    values = [
        f"{name} = {each.value:.4g} ± {each.standard_error:.2g}" for name, each in result.parameters.items()
    ]
    figure.suptitle(",   ".join(values), parse_math=False)
    colours = ScalarMappable(Normalize(data.times.min(), data.times.max()), "viridis")
    for name, (compared, residuals) in zip(data.names, figure.subplots(len(data.names), 2, squeeze=False)):
        rows = data.fields == name
        measured, model, x = data.values[rows], result.model[rows], data.points[rows, 0]
        dots: dict[str, Any] = {
            "c": colours.to_rgba(data.times[rows]),
            "s": np.clip(4000 / rows.sum(), 3, 18),
        }
        times = np.unique(data.times[rows])
        if data.points.shape[1] == 1 and len(times) <= _MOST_CURVES and np.isin(times, run.times).all():
            for t in times:
                points, curve = run.arrays(name, t)
                compared.plot(points[:, 0], curve, color=colours.to_rgba(t))
            compared.scatter(x, measured, **dots)
            compared.set(xlabel="x", ylabel=name, title=f"{name}: data (dots) and model (lines)")
            residuals.scatter(x, measured - model, **dots)
            residuals.set_xlabel("x")
        else:
            compared.scatter(model, measured, **dots)
            compared.axline((model[0], model[0]), slope=1, color="grey", linewidth=1)
            compared.set(xlabel="model", ylabel="data", title=f"{name}: data against model")
            residuals.scatter(model, measured - model, **dots)
            residuals.set_xlabel("model")
        residuals.axhline(0, color="grey", linewidth=1)
        residuals.set(ylabel="data − model", title=f"Residuals of {name}")
        figure.colorbar(colours, ax=residuals, label="t")
    write_figure(path, figure)
