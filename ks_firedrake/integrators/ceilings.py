"""The largest value of a field that only spreads, is carried or is used up, which can never rise."""

from functools import cached_property

import numpy as np

from ..model.derived import BoundaryArea
from ..model.equations import PLACE_AND_TIME
from ..parallel import anywhere, global_maxima
from ..pointwise.intervals import Interval, enclose
from ..pointwise.program import Program
from ..pointwise.symbols import names_in, symbol
from ..schemes.fluxes import Limited, Upwind
from ..schemes.scheme import Scheme
from ..schemes.state import Inputs, State

# A history that passes a ceiling by less is left alone: that of a uniform field does so by round-off.
_ROUND_OFF = 1e-14


class Ceilings:
    """An implicit stage stays below the maximum of its start. So a history must not exceed the field's."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def update(self) -> None:
        """Take up what has been assigned to the model's Constants."""
        vars(self).pop("_passive", None)

    def of(self, name: str, history: State, anchor: State) -> float:
        """The bound for a history near the true state `anchor`; infinite if none is needed."""
        if name not in self._passive:
            return np.inf
        values, comm = history[name].values, self._scheme.comm
        ceiling, highest = global_maxima(comm, [anchor[name].values, values])
        if highest <= ceiling * (1 + _ROUND_OFF):
            return np.inf
        truly_rises = anywhere(comm, values[self._sources(name, anchor)] > ceiling)
        return np.inf if truly_rises else float(ceiling)

    def _sources(self, name: str, state: State) -> np.ndarray:
        """The nodes at which a boundary or a compressing flow can raise the field."""
        scheme, graph = self._scheme, self._scheme.graph_of(name)
        boundary, flow = scheme.model.equations[name].boundary, scheme.links[name].given_flow
        found = flow.compressed() if flow else np.zeros(graph.owned, dtype=bool)
        found[scheme.balances[name].fixed_nodes] = True
        for area in names_in(boundary.source):
            if isinstance(scheme.model.derived.get(area), BoundaryArea):
                found |= Inputs(graph, state, {"t": 0.0})[area] > 0
        return found

    @cached_property
    def _passive(self) -> list[str]:
        scheme, model = self._scheme, self._scheme.model
        ranges = dict.fromkeys([*PLACE_AND_TIME, *model.derived], Interval(-np.inf, np.inf))
        for name in model.field_names:
            is_signed = name in model.signals and (
                model.signals[name].signed or model.signals[name].mean_zero
            )
            ranges[name] = Interval(-np.inf if is_signed else 0.0, np.inf)
        reactions = {
            name: signal.terms["production"] - signal.decay * symbol(name)
            for name, signal in model.signals.items()
        }
        if isinstance(scheme.flux, Limited | Upwind):
            for name, species in model.species.items():
                if species.velocity and not (names_in(species.drift) or species.link_sensitivity):
                    reactions[name] = species.growth
        passive = []
        for name, reaction in reactions.items():
            program = Program([reaction])
            is_steered = model.fields_in(*model.equations[name].velocity)
            has_source = not enclose(program, {}, ranges)[program.results[0]].upper <= 0
            if not (is_steered or has_source or scheme.graph_of(name).negative_links):
                passive.append(name)
        return passive
