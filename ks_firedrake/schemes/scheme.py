"""The abstract scheme: signals first, then each species, on graphs that a subclass provides."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import InputError, unknown
from ..model.equations import Model, SpeciesEquation
from ..model.gradient_flow import NoEnergyLaw, gradient_flow
from ..parallel import global_max, total
from ..pointwise.symbols import COORDINATES, Expr
from .density_solver import DensitySolver, Iterations
from .density_system import DensitySystem
from .energy import DISSIPATION_TERMS, Energy
from .flux_properties import flux_faults
from .fluxes import FLUXES, Flux, FunctionFlux, Side
from .graph import Graph
from .options import Options, SolverOptions
from .signal_solver import SignalSolver
from .state import Averaging, Field, State
from .transport import Transport

FluxChoice = Flux | str | Callable[[Side, Side, SpeciesEquation], Expr]


@dataclass
class Step:
    """A solved step. `rates` holds each species' source and the terms of the energy law."""

    state: State
    energy: float | None
    rates: dict[str, float]


class Scheme(ABC):
    """A model, discretised on a mesh. Subclass it and say which volumes are linked.

    :param flux: a :class:`Flux`, a function, or "upwind", "centred" or "scharfetter-gummel".
    :param epsilon: regularises the potential, as in log(u + ε). It may be 0.
    :param density_options: PETSc options for the species' SNES, without the dash.
    :param signal_options: PETSc options for the signals' KSP, without the prefix `signal_`.
    """

    default_flux: ClassVar[str] = "upwind"

    def __init__(
        self,
        model: Model,
        mesh: MeshGeometry,
        *,
        flux: FluxChoice | None = None,
        epsilon: float = 1e-10,
        density_options: Options | None = None,
        signal_options: Options | None = None,
    ) -> None:
        if not 0 <= epsilon < math.inf:
            raise InputError(f"epsilon must be finite and not negative; it is {epsilon}.")
        self.flux = as_flux(flux or self.default_flux)
        self.epsilon = epsilon
        self._options = {
            "density": SolverOptions("", density_options),
            "signal": SolverOptions("signal_", signal_options),
        }
        self._discretise(model.refreshed(), mesh)

    @abstractmethod
    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        """The graph for the species and the one for the signals; they may be the same object."""

    def rebuilt(self, mesh: MeshGeometry) -> Self:
        """This scheme on another mesh, with the present values of the model's Constants."""
        other = copy.copy(self)
        other._discretise(self.model.refreshed(), mesh)
        return other

    def _discretise(self, model: Model, mesh: MeshGeometry) -> None:
        if absent := model.arguments.intersection(COORDINATES[mesh.geometric_dimension :]):
            raise InputError(
                f"the model uses {min(absent)}, which a {mesh.geometric_dimension}D mesh does not have."
            )
        #: For each species, the properties that the flux lacks.
        self.flux_faults: dict[str, dict[str, str]] = {}
        transports = {name: self._transport(species) for name, species in model.species.items()}
        if mesh is not getattr(self, "mesh", None):
            self.density_graph, self.signal_graph = self.graphs(mesh)
            same = self.density_graph is self.signal_graph
            self._averaging = None if same else Averaging(self.signal_graph, self.density_graph)
        self.model, self.mesh, self.comm = model, mesh, mesh.comm
        systems = {
            name: DensitySystem(transport, self.density_graph) for name, transport in transports.items()
        }
        self._species = {
            name: DensitySolver(system, self._options["density"]) for name, system in systems.items()
        }
        self._signals = {
            name: SignalSolver(signal, self.signal_graph, self._options["signal"])
            for name, signal in model.signals.items()
        }
        try:
            self._energy: Energy | None = Energy(gradient_flow(model), systems, self._signals)
        except NoEnergyLaw:
            self._energy = None

    def _transport(self, species: SpeciesEquation) -> Transport:
        if objection := self.flux.objection(species):
            raise InputError(
                f"the flux {self.flux} cannot serve {species.name}: {objection}. Use upwind or centred."
            )
        if self.epsilon >= species.upper_bound / 2:
            raise InputError(
                f"epsilon must be far below the upper bound {species.upper_bound:g} of {species.name}."
            )
        transport = Transport(species, self.flux, self.epsilon)
        faults = self.flux_faults[species.name] = flux_faults(transport)
        if fault := faults.get("antisymmetry"):
            raise InputError(f"the flux {self.flux} would depend on the mesh's numbering: {fault}.")
        return transport

    def graph_of(self, name: str) -> Graph:
        return self.density_graph if name in self.model.species else self.signal_graph

    def field(self, name: str, values: np.ndarray) -> Field:
        return Field(values, self.graph_of(name), self._averaging)

    def settle(self, state: State, t: float) -> State:
        """`state` with the signals' boundary values set, and the elliptic signals solved for."""
        state = dict(state)
        for name, solver in self._signals.items():
            values = state[name].values.copy()
            values[solver.fixed.nodes] = solver.fixed.values(t)
            state[name] = self.field(name, values)
        elliptic = {name: solver for name, solver in self._signals.items() if solver.signal.elliptic}
        for _ in range(100):  # they may depend on each other, and on themselves
            settled = True
            for name, solver in elliptic.items():
                old = state[name].values
                new = solver.solve(state, t, 1.0, old)
                state[name] = self.field(name, new)
                settled &= global_max(self.comm, np.abs(new - old)) <= 1e-10 * global_max(
                    self.comm, np.abs(new)
                )
            if settled:
                return state
        raise InputError(
            f"found no solution for {', '.join(elliptic)} with tau = 0. Try a small positive tau."
        )

    def step(
        self, state: State, t: float, dt: float, guess: Mapping[str, np.ndarray], count: Iterations
    ) -> Step:
        """Solve from `state` at `t` to `t + dt`, starting from `guess`. Raises SolverError if it fails."""
        new, rates = dict(state), {}
        for name, signal_solver in self._signals.items():
            new[name] = self.field(name, signal_solver.solve(state, t + dt, dt, guess[name]))
        steering = dict(new)
        for name, solver in self._species.items():
            solver.system.prepare(steering, t + dt, dt)
            new[name] = self.field(name, solver.solve(state[name].values, guess[name], count))
            rates[f"{name}_source"] = solver.system.source()
        if self._energy is None:
            return Step(new, None, rates)
        by_flux = sum(
            self._energy.weights[name] * solver.system.dissipation() for name, solver in self._species.items()
        )
        energy, *by_signals, by_flux = total(
            self.comm, np.append(self._energy(new, state, dt), by_flux)
        ).tolist()
        return Step(new, energy, rates | dict(zip(DISSIPATION_TERMS, [by_flux, *by_signals])))

    def energy(self, state: State) -> float | None:
        """None for a model without an energy law."""
        return None if self._energy is None else float(total(self.comm, self._energy(state, state, 1.0))[0])

    def unused_options(self) -> list[str]:
        """The given options that PETSc has not read so far, perhaps because they are misspelt."""
        return sorted(options.prefix + name for options in self._options.values() for name in options.unused)


def as_flux(flux: FluxChoice) -> Flux:
    if isinstance(flux, str):
        if flux not in FLUXES:
            raise unknown("flux", flux, FLUXES)
        return FLUXES[flux]()
    if isinstance(flux, type) or not callable(flux):
        raise InputError(f"flux must be a name, a function or an instance of a Flux, not {flux!r}.")
    return flux if isinstance(flux, Flux) else FunctionFlux(flux)
