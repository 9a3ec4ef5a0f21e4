"""Which guarantees hold for a model, scheme and integrator, and why the others don't."""

from collections.abc import Callable

import numpy as np

from ..expressions import Expr, evaluate, probes
from ..integrators.integrator import Integrator
from ..meshes.graph import Graph
from ..meshes.radial import body_dimension, radial_dimensions
from ..model.derived import BoundaryArea, Coefficient
from ..model.network import total_name
from ..model.signal import SignalEquation
from ..model.species import SpeciesEquation
from ..runtime.parallel import anywhere, global_max
from ..system.state import State
from ..system.system import System
from ..verdicts import Objection, Report, monitored, verdict

SignTest = Callable[[Expr, str], bool]
# A sign is probed at so many points.
_SAMPLES = 4000


def guarantees(system: System, integrator: Integrator, state: State) -> Report:
    """A verdict on each field's sign, each mass and total, and the energy law."""

    def unpromised(key: str) -> Objection | None:
        return (
            None
            if key in integrator.promises
            else monitored(f"{type(integrator).__name__} does not promise it")
        )

    scheme, can_be_negative = system.scheme, _sign_test(system, state)
    report, upstream, leaks = Report(), [unpromised("energy")], {}
    for name, species in scheme.model.species.items():
        faults = scheme.faults(name)
        limits = [f"{sign} {end:g}" for sign, end in zip("≥≤", species.bounds) if np.isfinite(end)]
        how = (
            "at any dt, by the flux and the SNES bounds"
            if scheme.flux
            else "at the nodes, by the SNES bounds"
        )
        if species.multiplier:
            how = (
                f"at any dt, by the SNES bounds, whose Lagrange multiplier is the field {species.multiplier}"
            )
        if limits:
            report[f"{name} {' and '.join(limits)}"] = verdict([faults.get("positivity")], how)
        if species.can_overfill:
            report[mobility_sign(name)] = verdict([monitored(_why_overfull(species))])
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
    for weights in system.totals:
        if any(map(scheme.model.tau, weights)):
            objections = [*map(leaks.get, weights), unpromised("mass")]
            objections += [
                monitored(f"the reactions of {name} go on at {name} = {bound:g}, where {name} itself stops")
                for name in system.limits.bounded_from(state)
                for bound, push in system.limits.pushes(name).items()
                if name in weights and can_be_negative(-push, name)
            ]
            report[total_name(scheme.model, weights)] = verdict(
                objections, "conserved: what one loses, another gains"
            )

    def of_mesh(graph: Graph) -> Objection | None:
        return (
            monitored(f"{graph.negative_links} links have a negative transmissibility")
            if graph.negative_links
            else None
        )

    for name, signal in scheme.model.signals.items():
        if name in scheme.model.auxiliaries:
            continue
        on_mesh = None if system.balances[name].is_monotone else of_mesh(scheme.signal_graph)
        has_sink = not signal.kernel and can_be_negative(signal.production, name)
        how = "at any dt" + "; its sink stops where it runs out" * has_sink
        objection = _why_signed(system, signal, can_be_negative) or on_mesh or unpromised("signs")
        report[f"{name} ≥ 0"] = verdict([objection], how)
    flow = scheme.gradient_flow()
    if isinstance(flow, str):
        report["energy law"] = verdict([f"none is recognised, as {flow}; no energy is reported"])
        return report
    for name in flow.signals:
        signal = scheme.model.signals[name]
        if signal.kernel and not signal.kernel.is_positive_definite(body_dimension(scheme.mesh)):
            upstream.append(monitored(f"the kernel of {name} is not positive definite"))
        elif signal.kernel and (radial_dimensions(scheme.mesh) or 1) > 1:
            upstream.append(monitored(f"the kernel of {name} is averaged around the axis by a quadrature"))
        sink = not (signal.elliptic or signal.signed) and can_be_negative(signal.production, name)
        if sink or can_be_negative(signal.decay, name):
            upstream.append(monitored(f"keeping {name} ≥ 0 changes the step of its reaction"))
    is_linear = all(species.is_linear_in_mu for species in scheme.model.species.values())
    on_mesh = None if is_linear else of_mesh(scheme.density_graph)
    report["energy law"] = verdict([on_mesh, *upstream], "the energy cannot rise, at any dt")
    return report


def mobility_sign(species: str) -> str:
    """The name of the property that stands for an upper bound which the scheme cannot keep."""
    return f"mobility of {species} ≥ 0"


def _why_overfull(species: SpeciesEquation) -> str:
    if species.packing < species.upper_bound:
        return f"the velocity may compress {species.name} beyond {species.packing:g}"
    return f"the density of {species.name} at which it vanishes depends on other fields or on the place"


def _sign_test(system: System, state: State) -> SignTest:
    """Tries a term at places of the mesh, with fields and times of all sizes, and the named signal at 0."""
    scheme = system.scheme
    graph = system.scheme.signal_graph
    generator = np.random.default_rng(1)
    count = _SAMPLES
    inputs = probes([*state, *scheme.model.derived, "t"], count)
    for name, field in state.items():  # half of the values lie around the data's
        size = global_max(scheme.comm, np.abs(field.values))
        if size:
            inputs[name][::2] = size * 10 ** generator.uniform(-6, 6, count // 2)
    for name, species in scheme.model.species.items():
        signs = generator.choice([-1, 1], count) if species.bounds[0] < 0 else 1
        inputs[name] = np.clip(signs * inputs[name], *species.bounds)
    for name, signal in scheme.model.signals.items():
        is_signed = signal.signed or signal.mean_zero or name in system.limits.freed
        if is_signed or anywhere(scheme.comm, signal.elliptic and state[name].values < 0):
            inputs[name] *= generator.choice([-1, 1], count)
    nodes = np.linspace(0, graph.owned - 1, count).astype(int)
    inputs |= {axis: along[nodes] if graph.owned else nodes for axis, along in graph.coordinates.items()}

    # An integral is tried with its integrand's value at some other place.
    shuffled, integrands = dict[str, np.ndarray](), scheme.model.derived.integrands()
    for name, quantity in scheme.model.derived.items():
        if name in integrands:
            shuffled[name] = generator.permutation(count)
        elif isinstance(quantity, Coefficient | BoundaryArea):
            values = system.quantities.value(name, graph, state, 0.0)
            inputs[name] = (
                np.resize(np.unique(values), count)
                if isinstance(quantity, BoundaryArea) or not graph.owned
                else values[nodes]
            )
        else:
            inputs[name] *= generator.choice([-1, 1], count)

    def can_be_negative(term: Expr, signal: str) -> bool:
        empty = {signal: np.zeros(count)}
        # A compartment is 0 within the integrals too.
        values = inputs | empty if signal in scheme.model.compartments else dict(inputs)
        for name, integrand in integrands.items():  # those in an integrand come before it
            values[name] = evaluate(integrand, values, count)[shuffled[name]]
        return anywhere(scheme.comm, graph.owned > 0 and evaluate(term, values | empty) < 0)

    return can_be_negative


def _why_signed(system: System, signal: SignalEquation, can_be_negative: SignTest) -> Objection | str | None:
    if signal.mean_zero:
        return "with tau = 0 and no decay, it is the solution of mean 0"
    if signal.kernel and signal.kernel.changes_sign:
        return "its kernel is negative in places"
    if signal.signed:
        return Objection("it is declared signed", is_intended=True)
    if signal.name in system.limits.freed:
        return "it starts negative, or may be so at a boundary"
    if signal.elliptic and can_be_negative(signal.production, signal.name):
        return monitored("tau is 0 and its production can be negative")
    if any(can_be_negative(value, signal.name) for value in signal.boundary.values.values()):
        return monitored("its boundary value can be negative")
    return None
