"""Fitted parameters, with their standard errors and what the data cannot tell."""

import itertools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.observations import Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Derivatives by differences are good to about this share. A smaller effect cannot be told from none.
_NO_EFFECT = 1e-4
# A parameter takes part in a combination without effect if it has this share in it.
_INVOLVED = 1e-2
_ENTANGLED = 0.99


@dataclass(frozen=True)
class Parameter:
    """A fitted one."""

    value: float
    #: Infinite if the data do not determine it, and NaN if the fit ended before it was known.
    standard_error: float = math.nan


@dataclass
class FitResult:
    """What :func:`fit` returns. `print` gives a table, and a notebook shows its figure."""

    #: By name. Each has its `value`, and a `standard_error` that is infinite if the data leave it open.
    parameters: dict[str, Parameter]
    #: The measurements, with `fields`, `times`, `points` and `values`: arrays with an entry for each.
    data: Observations
    #: The model's value for each of those.
    model: np.ndarray
    #: Whether the search has ended at a minimum.
    converged: bool = False
    #: Whether Ctrl-C has ended it.
    was_interrupted: bool = False
    #: Between the parameters, in their order.
    correlations: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    #: What a reader of these numbers must know.
    notes: list[str] = field(default_factory=list)
    #: How many it has taken.
    runs: int = 0

    @property
    def values(self) -> dict[str, float]:
        """The parameters' values, by name."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def rms_residuals(self) -> dict[str, float]:
        """For each measured field."""
        squares = (self.model - self.data.values) ** 2
        return {name: math.sqrt(squares[self.data.fields == name].mean()) for name in self.data.names}

    def figure(self) -> "Figure":
        """A Matplotlib figure of the data, the model and the residuals."""
        from .figures.fit import fit_figure

        return fit_figure(self)

    def _repr_png_(self) -> bytes:
        return self.figure()._repr_png_()  # type: ignore[attr-defined]

    def as_json(self) -> dict[str, Any]:
        """The content of fit.json."""

        def number(value: float) -> float | None:
            return float(value) if math.isfinite(value) else None

        return {
            "parameters": {
                name: {"value": each.value, "standard_error": number(each.standard_error)}
                for name, each in self.parameters.items()
            },
            "correlations": {
                name: dict(zip(self.parameters, map(number, row)))
                for name, row in zip(self.parameters, self.correlations)
            },
            "converged": self.converged,
            "rms_residuals": self.rms_residuals,
            "observations": len(self.model),
            "runs": self.runs,
            "notes": self.notes,
            "read": self.data.notes,
        }

    def __str__(self) -> str:
        width = max(map(len, ["parameter", *self.parameters]))
        lines = [f"{'parameter':{width}}  {'value':>12}  standard error  correlations"]
        for index, (name, each) in enumerate(self.parameters.items()):
            correlations = " ".join(f"{value:6.3f}" for value in self.correlations[index : index + 1].ravel())
            lines.append(f"{name:{width}}  {each.value:12.6g}  {each.standard_error:14.3g}  {correlations}")
        lines += [f"rms residual of {name}: {size:.3g}" for name, size in self.rms_residuals.items()]
        return "\n".join(lines + [f"note: {note}" for note in self.notes])

    __repr__ = __str__

    def find_errors(self, residuals: np.ndarray, jacobian: np.ndarray) -> None:
        """From the model, linearised at the best values, with the noise that the residuals show.

        :param jacobian: of the weighted `residuals` by the parameters; 0 for one that has no effect.
        """
        names, count = list(self.parameters), len(self.parameters)
        # Values that no parameter can change, such as the initial data, tell nothing of the noise either.
        counts, is_idle = jacobian.any(axis=1), ~jacobian.any(axis=0)
        freedom = int(counts.sum() - np.sum(~is_idle))
        variance = residuals[counts] @ residuals[counts] / freedom if freedom > 0 else math.inf
        lengths = np.where(is_idle, 1.0, np.linalg.norm(jacobian, axis=0))
        squares, directions = np.linalg.eigh((jacobian / lengths).T @ (jacobian / lengths))
        is_seen = squares > _NO_EFFECT**2
        is_open = np.linalg.norm(directions[:, ~is_seen], axis=1) > _INVOLVED
        inverse = (directions[:, is_seen] / squares[is_seen]) @ directions[:, is_seen].T
        spreads = np.where(is_open, np.nan, np.sqrt(inverse.diagonal()))
        self.correlations = inverse / np.outer(spreads, spreads)
        errors = np.where(is_open, np.inf, math.sqrt(variance) * spreads / lengths)
        self.parameters = {name: Parameter(self.values[name], float(e)) for name, e in zip(names, errors)}

        if freedom <= 0 and not is_idle.all():
            which = "" if counts.all() else ", of those that the parameters can change"
            self.notes.append(
                f"there are no more measurements than parameters{which}, so no error can be given."
            )
        tied = np.compress(is_open & ~is_idle, names)
        if tied.size:
            self.notes.append(
                f"the data cannot tell {' and '.join(tied)} apart. Fix one, or measure another field."
            )
        for first, second in itertools.combinations(range(count), 2):
            correlation = self.correlations[first, second]
            if abs(correlation) > _ENTANGLED:
                self.notes.append(
                    f"the data can hardly tell {names[first]} and {names[second]} apart: "
                    f"their correlation is {correlation:.4f}."
                )
        for name, each in self.parameters.items():
            if abs(each.value) / 2 < each.standard_error < np.inf:
                self.notes.append(f"{name} is poorly determined: it lies within two standard errors of 0.")
