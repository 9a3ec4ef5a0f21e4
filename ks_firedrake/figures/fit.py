"""fit.png: for each measured field, the data beside the model, and the residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..data.observations import Observations
from .single import NotebookFigure

_MOST_CURVES = 12
#: The model's nodes and values for a field and a time. Where it gives None, a curve joins the predictions.
Profile = Callable[[str, float], tuple[np.ndarray, np.ndarray] | None]


def fit_figure(data: Observations, predicted: np.ndarray, title: str, profile: Profile) -> Figure:
    """:param predicted: the model's value for each measurement."""
    figure = NotebookFigure(figsize=(13, 0.6 + 4 * len(data.names)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    colours = ScalarMappable(Normalize(data.times.min(), data.times.max()), "viridis")
    for name, (compared, residuals) in zip(data.names, figure.subplots(len(data.names), 2, squeeze=False)):
        rows = data.fields == name
        measured, model, x = data.values[rows], predicted[rows], data.points[rows, 0]
        dots: dict[str, Any] = {
            "c": colours.to_rgba(data.times[rows]),
            "s": np.clip(4000 / rows.sum(), 3, 18),
        }
        times = np.unique(data.times[rows])
        if np.isnan(x).all():  # a compartment
            order = np.argsort(data.times[rows])
            compared.plot(data.times[rows][order], model[order], color="grey")
            compared.scatter(data.times[rows], measured, **dots)
            compared.set(xlabel="t", ylabel=name, title=f"{name}: data (dots) and model (line)")
            residuals.scatter(data.times[rows], measured - model, **dots)
            residuals.set_xlabel("t")
        elif data.points.shape[1] == 1 and len(times) <= _MOST_CURVES and np.ptp(x) > 0:
            for t in times:
                is_now = data.times[rows] == t
                points, curve = profile(name, t) or (x[is_now], model[is_now])
                order = np.argsort(points.ravel())
                compared.plot(points.ravel()[order], curve[order], color=colours.to_rgba(t))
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
    return figure
