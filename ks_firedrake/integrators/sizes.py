"""How small a field can get before it no longer matters."""

from functools import cached_property

import numpy as np

from ..model.equations import PLACE_AND_TIME, Model
from ..pointwise.intervals import Interval, enclose
from ..pointwise.program import Program
from ..pointwise.symbols import derivative, substitute

# As shares of a field's largest magnitude so far.
_DIED_OUT, _DIED_OUT_FOR_GOOD = 1e-15, 1e-100


class Sizes:
    def __init__(self, model: Model, largest: dict[str, float]) -> None:
        self._model, self.largest = model, largest

    def negligible(self, name: str) -> float:
        """A field that can grow back from a trace is followed much further down than one that cannot."""
        share = _DIED_OUT_FOR_GOOD if name in self._regrowing else _DIED_OUT
        return share * self.largest.get(name, 0.0)

    def update(self) -> None:
        """Take up what has been assigned to the model's Constants."""
        vars(self).pop("_regrowing", None)

    @cached_property
    def _regrowing(self) -> list[str]:
        ranges = dict.fromkeys(PLACE_AND_TIME, Interval(-np.inf, np.inf))
        ranges |= dict.fromkeys(self._model.field_names, Interval(0.0, np.inf))
        ranges |= dict.fromkeys(self._model.derived, Interval(-np.inf, np.inf))
        found = []
        for name, equation in self._model.equations.items():
            sources = equation.reaction + (equation.boundary.source if name in self._model.species else 0)
            rate_of_a_trace = Program([substitute(derivative(sources, name), {name: 0.0})])
            if not enclose(rate_of_a_trace, {}, ranges)[rate_of_a_trace.results[0]].upper <= 0:
                found.append(name)
        return found
