"""Which fields must stay non-negative. For a signal, that depends on its data."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

from ..parallel import anywhere, global_min
from ..pointwise.program import Program
from ..pointwise.symbols import substitute
from .balance import Stage
from .scheme import Scheme
from .state import Inputs, State


class Signs:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def kept_from(self, state: State) -> list[str]:
        """The species, and the signals with a time derivative that are neither signed nor negative now."""
        model, comm = self._scheme.model, self._scheme.comm
        signals = [name for name, signal in model.signals.items() if not (signal.signed or signal.elliptic)]
        return [*model.species, *(name for name in signals if global_min(comm, state[name].values) >= 0)]

    def stage(self, start: State, t: float, dt: float, known: State) -> Stage:
        """A stage that keeps those non-negative, unless a boundary value is negative."""
        kept = [name for name in self.kept_from(start) if not self._is_negative_at_boundary(name, start, t)]
        return Stage(start, t, dt, known, kept)

    def with_elliptic(self, stage: Stage, group: Collection[str]) -> Stage:
        """Also bound the group's elliptic signals that have no sink at 0, and no source of either sign."""
        scheme, bounded = self._scheme, []
        inputs = Inputs(scheme.signal_graph, stage.known, {"t": stage.t})
        for name, at_zero in self._production_at_zero.items():
            if name in group:
                has_sink = anywhere(scheme.comm, at_zero.run(inputs)[0] < 0)
                if not (has_sink or self._is_negative_at_boundary(name, stage.known, stage.t)):
                    bounded.append(name)
        for _ in group:  # a sign may be handed down a chain
            signed = set(group).difference(stage.non_negative, bounded)
            sources = {
                name: scheme.model.fields_in(scheme.model.signals[name].production) for name in bounded
            }
            bounded = [name for name in bounded if not signed & sources[name]]
        return replace(stage, non_negative=[*stage.non_negative, *bounded])

    def _is_negative_at_boundary(self, name: str, state: State, t: float) -> bool:
        balance = self._scheme.signals.get(name)
        if balance is None or not balance.signal.boundary.values:
            return False
        balance.move_to(state, t)
        return anywhere(self._scheme.comm, balance.boundary_values < 0)

    @cached_property
    def _production_at_zero(self) -> dict[str, Program]:
        return {
            name: Program([substitute(signal.production, {name: 0.0})])
            for name, signal in self._scheme.model.signals.items()
            if signal.elliptic and not (signal.signed or signal.mean_zero)
        }
