"""Which guarantees hold for a model, scheme and integrator, and why the others don't."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..integrators.integrator import Integrator
from ..meshes.radial import body_dimension, radial_dimensions
from ..model.derived import BoundaryArea, Coefficient, Convolution, DomainIntegral
from ..model.equations import Model, SignalEquation, SpeciesEquation
from ..model.gradient_flow import NoEnergyLaw, gradient_flow
from ..model.network import Weights
from ..parallel import anywhere, global_max, global_min
from ..pointwise.program import evaluate
from ..pointwise.symbols import Expr
from ..schemes.scheme import Scheme
from ..schemes.state import Inputs, State

SignTest = Callable[[Expr, str], bool]
# A sign is probed at so many points, over as many decades each way as any units could need.
_SAMPLES, _DECADES = 4000, 40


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
    found = dict.fromkeys(objection for objection in objections if objection)
    return Verdict(not found, "; ".join(found) or otherwise)


def guarantees(scheme: Scheme, integrator: Integrator, state: State) -> Report:
    def unpromised(key: str) -> str | None:
        name = type(integrator).__name__
        return None if key in integrator.promises else f"only monitored: {name} does not promise it"

    report, upstream, leaks = Report(), [unpromised("energy")], {}
    for name, species in scheme.model.species.items():
        faults = scheme.faults(name)
        bound = f" and ≤ {species.upper_bound:g}" if np.isfinite(species.upper_bound) else ""
        how = (
            "at any dt, by the flux and the SNES bounds"
            if scheme.flux
            else "at the nodes, by the SNES bounds"
        )
        report[f"{name} ≥ 0{bound}"] = verdict([faults.get("positivity")], how)
        if species.can_overfill:
            report[mobility_sign(name)] = Verdict(False, f"only monitored: {_why_overfull(species)}")
        balance = f"its change equals the discrete source, column {name}_source"
        if species.boundary:
            balance += f", of which {name}_inflow comes through the boundary"
        elif not species.grows:
            balance = "conserved"
        leaks[name] = faults.get("mass")
        report[f"mass of {name}"] = verdict([leaks[name], unpromised("mass")], balance)
        if scheme.flux:
            report[f"consistent flux of {name}"] = verdict([faults.get("consistency")], "it tends to −M ∇μ")
        upstream.append(faults.get("energy"))
    for weights in scheme.network.totals:
        if any(map(scheme.model.tau, weights)):
            objections = [*map(leaks.get, weights), unpromised("mass")]
            report[total_name(scheme.model, weights)] = verdict(
                objections, "conserved: what one loses, another gains"
            )

    def monitored(links: int) -> str | None:
        return f"only monitored: {links} links have a negative transmissibility" if links else None

    can_be_negative = _sign_test(scheme, state)
    for name, signal in scheme.model.signals.items():
        on_mesh = monitored(scheme.signal_graph.negative_links) if signal.diffuses else None
        has_sink = not signal.kernel and can_be_negative(signal.production, name)
        how = "at any dt" + "; its sink stops where it runs out" * has_sink
        objection = _why_signed(scheme, signal, state, can_be_negative) or on_mesh or unpromised("signs")
        report[f"{name} ≥ 0"] = verdict([objection], how)
    try:
        for name in gradient_flow(scheme.model).supply:
            signal = scheme.model.signals[name]
            if signal.kernel and not signal.kernel.is_positive_definite(body_dimension(scheme.mesh)):
                upstream.append(f"only monitored: the kernel of {name} is not positive definite")
            elif signal.kernel and (radial_dimensions(scheme.mesh) or 1) > 1:
                upstream.append(
                    f"only monitored: the kernel of {name} is averaged around the axis by a quadrature"
                )
            sink = not (signal.elliptic or signal.signed) and can_be_negative(signal.production, name)
            if sink or can_be_negative(signal.decay, name):
                upstream.append(f"only monitored: keeping {name} ≥ 0 changes the step of its reaction")
        on_mesh = monitored(scheme.density_graph.negative_links)
        report["energy law"] = verdict([on_mesh, *upstream], "the energy cannot rise, at any dt")
    except NoEnergyLaw as reason:
        none = "the model has none" if scheme.model.is_classical else "the scheme has none"
        report["energy law"] = Verdict(False, f"{none}, as {reason}; no energy is reported")
    return report


def mobility_sign(species: str) -> str:
    """The name of the property that stands for an upper bound which the scheme cannot keep."""
    return f"mobility of {species} ≥ 0"


def _why_overfull(species: SpeciesEquation) -> str:
    if species.packing < species.upper_bound:
        return f"the velocity may compress {species.name} beyond {species.packing:g}"
    return f"the density of {species.name} at which it vanishes depends on other fields or on the place"


def total_name(model: Model, weights: Weights) -> str:
    """Such as "total a + 0.5 b", for the integrals of the fields. Elliptic signals hold nothing."""
    factors = {name: weight * model.tau(name) for name, weight in weights.items() if model.tau(name)}
    terms = []
    for name, factor in factors.items():
        ratio = factor / next(iter(factors.values()))
        number = f"{abs(ratio):.6g}"
        terms += ["+" if ratio > 0 else "−", name if number == "1" else f"{number} {name}"]
    return " ".join(["total", *terms[1:]])


def _sign_test(scheme: Scheme, state: State) -> SignTest:
    """Tries a term at places of the mesh, with fields and times of all sizes, and the named signal at 0."""
    graph, generator, count = scheme.signal_graph, np.random.default_rng(0), _SAMPLES
    inputs = {name: 10 ** generator.uniform(-_DECADES, _DECADES, count) for name in [*state, "t"]}
    for name, field in state.items():  # half of the values lie around the data's
        size = global_max(scheme.comm, np.abs(field.values))
        if size:
            inputs[name][::2] = size * 10 ** generator.uniform(-6, 6, count // 2)
    for name, species in scheme.model.species.items():
        inputs[name] = np.minimum(inputs[name], species.upper_bound)
    for name, signal in scheme.model.signals.items():
        inputs[name] *= generator.choice([-1, 1], count) if signal.signed or signal.mean_zero else 1
    nodes = np.linspace(0, graph.owned - 1, count).astype(int)
    inputs |= {axis: along[nodes] if graph.owned else nodes for axis, along in graph.coordinates.items()}

    for name, quantity in scheme.model.derived.items():  # those in an integrand come before it
        if isinstance(quantity, DomainIntegral | Convolution):
            inputs[name] = generator.permutation(evaluate(quantity.integrand, inputs, count))
        elif isinstance(quantity, Coefficient | BoundaryArea):
            values = Inputs(graph, state, {"t": 0.0})[name]
            inputs[name] = (
                np.resize(np.unique(values), count)
                if isinstance(quantity, BoundaryArea) or not graph.owned
                else values[nodes]
            )
        else:
            signs = generator.choice([-1, 1], count)
            inputs[name] = signs * 10 ** generator.uniform(-_DECADES, _DECADES, count)

    def can_be_negative(term: Expr, signal: str) -> bool:
        return anywhere(scheme.comm, graph.owned > 0 and evaluate(term, inputs | {signal: 0.0}) < 0)

    return can_be_negative


def _why_signed(
    scheme: Scheme, signal: SignalEquation, state: State, can_be_negative: SignTest
) -> str | None:
    if signal.mean_zero:
        return "with tau = 0 and no decay, it is the solution of mean 0"
    if signal.kernel and signal.kernel.changes_sign:
        return "its kernel is negative in places"
    if signal.signed:
        return "it is declared signed"
    if not signal.elliptic and global_min(scheme.comm, state[signal.name].values) < 0:
        return "it starts negative"
    if signal.elliptic and can_be_negative(signal.production, signal.name):
        return "only monitored: tau is 0 and its production can be negative"
    if any(can_be_negative(value, signal.name) for value in signal.boundary.values.values()):
        return "only monitored: its boundary value can be negative"
    return None
