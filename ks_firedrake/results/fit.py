"""Fitted parameters, with their standard errors and what the data cannot tell."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.observations import Observations
from .base import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Derivatives by differences are good to about this fraction. A smaller effect cannot be told from none.
NO_EFFECT = 1e-4
# A flat direction moves a parameter if its component is this many times what the derivatives' error explains.
_INVOLVED = 3
# The linearisation is in doubt if the other parameters enlarge a standard error by this factor.
_INFLATED = 100
# A derivative says nothing if its error is this fraction of it.
_NOISY = 0.3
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

    def figure(self, run: Results | None = None) -> "Figure":
        """A Matplotlib figure of the data, the model and the residuals.

        :param run: one with the best values, for smooth curves between the data.
        """
        from ..figures.fit import fit_figure

        def profile(name: str, t: float) -> tuple[np.ndarray, np.ndarray] | None:
            return run.arrays(name, t) if run and t in run.times else None

        values = [f"{name} = {p.value:.4g} ± {p.standard_error:.2g}" for name, p in self.parameters.items()]
        return fit_figure(self.data, self.model, ",   ".join(values), profile)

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

    def find_errors(
        self, residuals: np.ndarray, jacobian: np.ndarray, slope_errors: Mapping[str, float] | None = None
    ) -> tuple[float, list[str]]:
        """Find the standard errors of the linearised model, with the noise that the residuals show.

        :param jacobian: of the weighted `residuals` by the parameters; 0 for one that has no effect.
        :param slope_errors: the relative errors of its columns, by parameter.
        :returns: the variance of the noise, and the parameters whose errors are too large to be trusted.
        """
        names, count = list(self.parameters), len(self.parameters)
        # Values that no parameter can change, such as the initial data, tell nothing of the noise either.
        counts, is_idle = jacobian.any(axis=1), ~jacobian.any(axis=0)
        freedom = int(counts.sum() - np.sum(~is_idle))
        variance = residuals[counts] @ residuals[counts] / freedom if freedom > 0 else math.inf
        lengths = np.where(is_idle, 1.0, np.linalg.norm(jacobian, axis=0))
        squares, directions = np.linalg.eigh((jacobian / lengths).T @ (jacobian / lengths))
        is_seen = squares > NO_EFFECT**2
        inverse = (directions[:, is_seen] / squares[is_seen]) @ directions[:, is_seen].T
        inflations = np.sqrt(inverse.diagonal())
        is_open = np.linalg.norm(directions[:, ~is_seen], axis=1) > np.minimum(
            _INVOLVED * NO_EFFECT * inflations, 1 / _INFLATED
        )
        # Only the part of a derivative that no other one imitates says anything about its parameter.
        column_errors = np.array([(slope_errors or {}).get(name, 0.0) for name in names])
        is_noisy = ~is_open & (inflations * column_errors > _NOISY)
        spreads = np.where(is_open | is_noisy, np.nan, inflations)
        self.correlations = inverse / np.outer(spreads, spreads)
        errors = np.where(is_open | is_noisy, np.inf, math.sqrt(variance) * spreads / lengths)
        self.parameters = {name: Parameter(self.values[name], float(e)) for name, e in zip(names, errors)}

        if freedom <= 0 and not is_idle.all():
            which = "" if counts.all() else ", of those that the parameters can change"
            self.notes.append(
                f"there are no more measurements than parameters{which}, so no error can be given."
            )
        tied = np.compress(is_open & ~is_idle, names)
        if tied.size:
            flat = np.count_nonzero(~is_seen) - np.count_nonzero(is_idle)
            listed = ", ".join([*tied[:-2], " and ".join(tied[-2:])])
            self.notes.append(
                f"the data cannot tell {listed} apart. "
                f"Fix {'one' if flat == 1 else f'{flat} of them'}, or measure another field."
            )
        for name in np.compress(is_noisy, names):
            self.notes.append(
                f"{name} has no standard error, since its effect is lost in the solvers' round-off."
            )
        for first, second in itertools.combinations(range(count), 2):
            correlation = self.correlations[first, second]
            if abs(correlation) > _ENTANGLED:
                self.notes.append(
                    f"the data can hardly tell {names[first]} and {names[second]} apart: "
                    f"their correlation is {correlation:.4f}."
                )
        is_loose = (errors > np.abs(list(self.values.values())) / 3) | (inflations > _INFLATED)
        return float(variance), np.compress(is_loose & ~is_open, names).tolist()

    def withdraw_errors(self, reason: str) -> None:
        """Mark all standard errors as unknown, with a note."""
        self.parameters = {name: Parameter(value) for name, value in self.values.items()}
        self.notes.append(f"no error is given, since {reason}.")

    def note_poorly_determined(self) -> None:
        """Add a note on each value that its standard error cannot tell from 0."""
        for name, parameter in self.parameters.items():
            if abs(parameter.value) / 2 < parameter.standard_error < np.inf:
                self.notes.append(f"{name} is poorly determined: it lies within two standard errors of 0.")
