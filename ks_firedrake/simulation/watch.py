"""Checks each step against the guarantees, both those that are promised and those only monitored."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ..integrators.stepper import Advance
from ..model.network import total_name
from ..system.state import Field, State
from ..system.system import System
from .diagnostics import Row
from .guarantees import mobility_sign

# Shares of the quantity concerned. Round-off stays far below them, even over millions of steps.
_MASS_DRIFT = 1e-8
_ENERGY_RISE = 1e3  # times the energy's round-off


@dataclass
class Watch:
    """What has failed so far in a run."""

    #: For each property of `Simulation.guarantees` that has failed, when and how it first did.
    broken: dict[str, str] = field(default_factory=dict)
    #: For each mass and total, the change so far that no reaction accounts for.
    drifts: dict[str, float] = field(default_factory=dict)

    def check(
        self,
        system: System,
        old: State,
        new: State,
        advance: Advance,
        rise: float,
        largest: Mapping[str, float],
        row: Row,
    ) -> list[str]:
        """Messages for the properties that fail for the first time in the step from `old` to `new`.

        :param rise: the change of the energy.
        :param largest: each field's largest magnitude so far.
        """
        faults = [*self._balances(system, old, new, advance, largest), *_signs(system, old, new)]
        faults += [
            (mobility_sign(name), f"it is negative at {place}") for name, place in advance.overfull.items()
        ]
        if rise > _ENERGY_RISE * advance.energy_round_off:
            faults.append(("energy law", f"the energy rose by {rise:.3g}"))
        found = {
            name: f"{name} failed at step {row['step']}, t = {row['t']:.9g}: {how}."
            for name, how in faults
            if name not in self.broken
        }
        self.broken |= found
        return list(found.values())

    def _balances(
        self, system: System, old: State, new: State, advance: Advance, largest: Mapping[str, float]
    ) -> Iterator[tuple[str, str]]:
        model = system.scheme.model
        sums = [
            (f"mass of {name}", {name: 1.0}, advance.dt * advance.rates[f"{name}_source"])
            for name in model.species
        ]
        for total in system.totals:
            weights = {name: weight * model.tau(name) for name, weight in total.items()}
            sums.append((total_name(model, total), weights, 0.0))
        for label, weights, added in sums:
            # In a field that has fallen so far, the round-off of its earlier values would look like a drift.
            if all(
                max(old[name].magnitude, new[name].magnitude) <= _MASS_DRIFT * largest[name]
                for name in weights
            ):
                continue
            change, size = -added, abs(added)
            for name, weight in weights.items():
                change += weight * (new[name].mass - old[name].mass)
                size += abs(weight) * max(_amount(old[name]), _amount(new[name]))
            drift = self.drifts[label] = self.drifts.get(label, 0.0) + (change / size if size else 0.0)
            if abs(drift) > _MASS_DRIFT:
                yield label, f"it has changed by {drift:+.1e} of itself without a source"


def _amount(field: Field) -> float:
    """A signal of either sign may have no mass, but has a size."""
    return max(abs(field.mass), -field.span[0] * field.graph.total_volume)


def _signs(system: System, old: State, new: State) -> Iterator[tuple[str, str]]:
    """A species cannot fail here, as a step that takes it beyond its bounds is never accepted."""
    for name, signal in system.scheme.model.signals.items():
        lowest, is_free = new[name].span[0], signal.signed or signal.mean_zero or name in system.limits.freed
        if lowest < 0 <= old[name].span[0] and not is_free:
            yield f"{name} ≥ 0", f"it went down to {lowest:.3g}"
