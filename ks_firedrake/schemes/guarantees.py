"""Which guarantees hold for a model, flux and mesh, and why the others don't."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..model.equations import SignalEquation
from ..model.gradient_flow import NoEnergyLaw, gradient_flow
from ..model.terms import constant_value
from ..parallel import anywhere, global_min
from ..pointwise.program import Program
from .flux_properties import flux_faults
from .scheme import Scheme
from .state import State


@dataclass(frozen=True)
class Verdict:
    """Whether a property holds, and the reason."""

    holds: bool
    reason: str

    def __bool__(self) -> bool:
        return self.holds


class Report(dict[str, Verdict]):
    """A verdict for each property's name. `str()` gives a table."""

    @property
    def failures(self) -> list[str]:
        return [name for name, verdict in self.items() if not verdict]

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"  {name:{width}}  {'yes' if v else 'NO '}  {v.reason}" for name, v in self.items())


def verdict(objections: Iterable[str | None], otherwise: str) -> Verdict:
    found = [objection for objection in objections if objection]
    return Verdict(not found, "; ".join(found) or otherwise)


def guarantees(scheme: Scheme, state: State) -> Report:
    report, upstream = Report(), []
    for name, species in scheme.model.species.items():
        faults = {
            key: f"the flux fails: {fault}" for key, fault in flux_faults(scheme.transports[name]).items()
        }
        bound = f" and ≤ {species.upper_bound:g}" if np.isfinite(species.upper_bound) else ""
        report[f"{name} ≥ 0{bound}"] = verdict(
            [faults.get("positivity")], "at any dt, by the flux and the SNES bounds"
        )
        balance = (
            f"its change equals the discrete source, column {name}_source" if species.grows else "conserved"
        )
        report[f"mass of {name}"] = verdict([faults.get("positivity")], balance)
        report[f"consistent flux of {name}"] = verdict([faults.get("consistency")], "it tends to −M ∇μ")
        upstream += [faults["dissipation"]] if "dissipation" in faults else []

    def monitored(links: int) -> str | None:
        return f"only monitored: {links} links have a negative transmissibility" if links else None

    for name, signal in scheme.model.signals.items():
        on_mesh = monitored(scheme.signal_graph.negative_links) if signal.diffuses else None
        report[f"{name} ≥ 0"] = verdict([_why_signed(scheme, signal, state) or on_mesh], "at any dt")
    try:
        gradient_flow(scheme.model)
        on_mesh = monitored(scheme.density_graph.negative_links)
        report["energy law"] = verdict([on_mesh, *upstream], "the energy cannot rise, at any dt")
    except NoEnergyLaw as reason:
        report["energy law"] = Verdict(False, f"the model has none, as {reason}; no energy is reported")
    return report


def _why_signed(scheme: Scheme, signal: SignalEquation, state: State) -> str | None:
    comm, graph = scheme.comm, scheme.signal_graph
    if signal.mean_zero:
        return "with tau = 0 and no decay, it is the solution of mean 0"
    if signal.signed:
        return "it is declared signed"
    if not signal.elliptic and global_min(comm, state[signal.name].values) < 0:
        return "it starts negative"

    # Try the terms at places of the mesh, with fields and times of all sizes.
    generator, count = np.random.default_rng(0), 2000
    inputs = {name: 10 ** generator.uniform(-6, 6, count) for name in [*scheme.model.field_names, "t"]}
    for name, species in scheme.model.species.items():
        inputs[name] = np.minimum(inputs[name], species.upper_bound)
    for name, other in scheme.model.signals.items():
        inputs[name] *= generator.choice([-1, 1], count) if other.signed or other.mean_zero else 1
    inputs[signal.name] = np.zeros(count)
    inputs |= {
        axis: np.resize(generator.permutation(along), count) for axis, along in graph.coordinates.items()
    }

    def can_be_negative(*terms: object) -> bool:
        return anywhere(comm, graph.owned > 0 and any((v < 0).any() for v in Program(terms).run(inputs)))

    if signal.elliptic and can_be_negative(signal.production):
        return "only monitored: tau is 0 and its production can be negative"
    if any((constant_value(value) or 0) < 0 for value in signal.boundary.values()):
        return "its boundary value is negative"
    varying = [value for value in signal.boundary.values() if constant_value(value) is None]
    return "only monitored: its boundary formula can be negative" if can_be_negative(*varying) else None
