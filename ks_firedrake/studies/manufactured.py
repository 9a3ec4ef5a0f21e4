"""The method of manufactured solutions: the sources and boundary data that make given formulas exact."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..data.formulas import Formula
from ..errors import InputError, about, unknown
from ..expressions import COORDINATES, Expr, Program, derivative, names_in, substitute, symbol
from ..meshes.boundary import areas
from ..meshes.graph import Graph
from ..meshes.radial import radial_dimensions
from ..model.derived import Coefficient, DomainIntegral, Gradient, Laplacian
from ..model.equations import Model
from ..model.terms import PLACE_AND_TIME, Term
from ..runtime.parallel import anywhere, global_max, global_min, global_sum
from ..schemes.scheme import Scheme
from ..tolerances import NEARLY_SAME
from .error_norms import at_quadrature_points, read_formula, values_at

#: A mismatch at the boundary below this fraction is taken for a tail that the domain cuts off.
SLIGHT = 1e-3
# A coarse polygon misses the mean over a disk by up to this fraction of the field's size.
_POLYGON = 0.05
# The times at which residuals are sampled, as fractions of the run. No simple period hits all of them.
_FRACTIONS = np.linspace(0, 1, 7) ** 1.3


class NotDerivable(InputError):
    """The residual cannot be computed, so it is not known whether the formulas solve the equations."""

    def __str__(self) -> str:
        return f"no source can be derived, since {super().__str__()}."


@dataclass(frozen=True)
class Manufactured:
    """What :func:`manufacture` returns."""

    #: The scheme for the model with the sources and boundary data; the given one, if nothing was added.
    scheme: Scheme
    #: The formulas at the start, as initial data for a :class:`Simulation`.
    initial: dict[str, Formula]
    #: A description of each change to the model, with its size, by the key of the term.
    added: dict[str, str]
    #: Likewise, each small mismatch that was left as it is.
    remaining: dict[str, str]


def manufacture(
    scheme: Scheme, exact: Mapping[str, Term], end: float, *, start: float = 0.0, tolerance: float = 0.0
) -> Manufactured:
    """Add the sources and boundary data to a scheme's model with which the formulas solve its equations.

    Each source is the residual of its equation, by symbolic differentiation. It is added to the growth, the
    production or the rate, unless it is 0 up to round-off. Dirichlet values and wall fluxes are corrected
    likewise.

    >>> scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), ks.box_mesh(0, 1, 10))
    >>> problem = ks.manufacture(scheme, {"u": lambda x, t: 1 + t * x**2}, end=1)
    >>> list(problem.added)
    ['species.u.growth', 'species.u.boundary.2']
    >>> simulation = ks.Simulation(problem.scheme, problem.initial, dt=0.1)

    :param scheme: the model as you typed it, on a mesh.
    :param exact: for each field a number, or a function of any of `x, y, z, t` that returns UFL.
    :param end: the last time at which the formulas must hold.
    :param start: the first such time.
    :param tolerance: a mismatch at the boundary below this fraction of the field or its flux is left alone.
    :raises InputError: with the cause, if the formulas cannot be made a solution, or if the scheme does not
        take the boundary conditions that they need.
    """
    model, formulas = scheme.model, {}
    for name, term in exact.items():
        if name not in (known := [*model.typed_names, *model.compartments]):
            raise InputError(f"exact: {unknown('field', name, known)}")
        with about(f"exact.{name}"):
            formulas[name] = read_formula(term)
            values_at(formulas[name], scheme.signal_graph.positions, start)  # refuses an absent coordinate
    if scheme.mesh.topological_dimension < scheme.mesh.geometric_dimension:
        raise NotDerivable("the mesh is a surface")
    if model.fluid:
        raise NotDerivable("the model has a fluid")
    times = start + (end - start) * _FRACTIONS
    residuals = [_Residual(scheme, name, formulas, times) for name in formulas]
    species, signals, fluid = model.given
    given: dict[str, Any] = species | signals | model.compartments
    added, remaining = dict[str, str](), dict[str, str]()
    for residual in residuals:
        given[residual.name] = residual.corrected(given[residual.name], tolerance)
        added, remaining = added | residual.added, remaining | residual.remaining
    if added:
        species, signals, compartments = (
            {name: given[name] for name in names} for names in (species, signals, model.compartments)
        )
        corrected = Model(species, signals, fluid, compartments=compartments)
        with about(f"exact needs {' and '.join(added)}"):
            scheme = scheme.for_model(corrected.name_parameters(dict(model.named)))
    initial = {
        name: Formula(substitute(formula, {"t": float(start)}))
        for name, formula in formulas.items()
        if name not in model.elliptic
    }
    return Manufactured(scheme, initial, added, remaining)


class _Residual:
    """One field's equation, tau ∂t u + ∇·flux = reactions, with the exact formulas in place of the fields."""

    def __init__(self, scheme: Scheme, name: str, exact: dict[str, Expr], times: np.ndarray) -> None:
        self.scheme, self.name, self.exact, self.times = scheme, name, exact, times
        self.model, self.graph, self.field = scheme.model, scheme.signal_graph, exact[name]
        self.equation, self.axes = self.model.equations[name], COORDINATES[: scheme.mesh.geometric_dimension]
        self.added: dict[str, str] = {}
        self.remaining: dict[str, str] = {}
        self.points, self.weights, _ = at_quadrature_points(fd.Function(self.graph.space))
        if "kernel" in self.equation.terms:
            raise NotDerivable(f"{name} has a kernel")
        self.terms = {key: self._at_exact(key, term) for key, term in self.equation.terms.items()}
        fluxes = self._fluxes()
        self.flux = [ufl.as_ufl(sum(parts)) for parts in zip(*fluxes)]
        tau, decay = self.terms.get("tau", 1), self.terms.get("decay", 0)
        self.gain = "growth" if name in self.model.species else "production"
        parts = [tau * derivative(self.field, "t"), decay * self.field, -self.terms[self.gain]]
        self.source = sum(parts) + self._divergence(self.flux, is_final=True)
        if not np.isfinite(self._largest(self.source)):
            raise NotDerivable(f"the residual of {name} is not finite everywhere")
        # Residuals are judged against the sizes of their terms, since those set the round-off.
        self.size = self._largest(self.field)
        self.flux_size = self._largest(sum(abs(part) for flux in fluxes for part in flux))
        parts += [tau * self.field / (np.ptp(times) or np.inf), *map(self._divergence, fluxes)]
        self.width = np.ptp(self.graph.bounding_box, axis=0).max()
        self.source_size = self._largest(sum(map(abs, parts))) + self.flux_size / self.width

    def _at_exact(self, key: str, term: Expr) -> Expr:
        values, key = {}, self.model.key(self.name, key)
        if key.endswith(tuple(f".boundary.{marker}.flux" for marker in self.equation.boundary.outflows)):
            return ufl.zero()  # this term stands for a discrete flux, which `_boundary` replaces
        for name in sorted(names_in(term).difference(PLACE_AND_TIME)):
            quantity = self.model.derived.get(name)
            if quantity is None:
                values[name] = self._formula(name)
            elif isinstance(quantity, Gradient):
                values[name] = derivative(self._formula(quantity.field), COORDINATES[quantity.axis])
            elif isinstance(quantity, Laplacian):
                values[name] = self._laplacian(self._formula(quantity.field), quantity.power)
            else:
                kinds = {DomainIntegral: "an integral or a point value", Coefficient: "a Function"}
                raise NotDerivable(f"{key} holds {kinds.get(type(quantity), 'a nonlocal quantity')}")
        return substitute(term, values)

    def _formula(self, name: str) -> Expr:
        if name not in self.exact:
            raise NotDerivable(f"the equation of {self.name} holds {name}, which has no exact formula")
        return self.exact[name]

    def _fluxes(self) -> list[list[Expr]]:
        """The flux of each mechanism: diffusion, taxis, gradient energy, external force and velocity."""
        terms = self.terms
        fluxes = [self._along_gradient(-1, "diffusion", self.field)]
        for other in self.model.spatial_names:
            if (key := f"sensitivity.{other}") in terms:
                fluxes.append(self._along_gradient(terms["mobility"], key, self._formula(other)))
        if "gradient_energy" in terms:
            fluxes.append(
                self._along_gradient(terms["mobility"], "gradient_energy", self._laplacian(self.field))
            )
        if "external" in terms:
            fluxes.append(self._along_gradient(-1, "mobility", terms["external"]))
        return [*fluxes, [self.field * part for part in self._velocity()]]

    def _velocity(self) -> list[Expr]:
        return [self.terms.get(f"velocity.{axis}", ufl.zero()) for axis in self.axes]

    def _gradient(self, expr: Expr) -> list[Expr]:
        return [derivative(expr, axis) for axis in self.axes]

    def _along_gradient(self, factor: Expr, key: str, potential: Expr) -> list[Expr]:
        """factor·A ∇potential, where A is the term of this key, which may be a matrix."""
        gradient = self._gradient(potential)
        if key not in self.equation.tensors:
            return [factor * self.terms[key] * part for part in gradient]
        return [
            factor * sum(self._at_exact(key, entry) * part for entry, part in zip(row, gradient))
            for row in self.equation.tensors[key]
        ]

    def _laplacian(self, expr: Expr, power: int = 1) -> Expr:
        return self._divergence(self._gradient(self._laplacian(expr, power - 1))) if power else expr

    def _divergence(self, vector: list[Expr], is_final: bool = False) -> Expr:
        """:param is_final: whether the result is not differentiated again."""
        partials, x = list(map(derivative, vector, self.axes)), symbol("x")
        spreading = vector[0] / x
        if is_final:  # L'Hôpital's rule on the axis, since the limit of 0/0 is slow to find in each step
            spreading = ufl.conditional(
                ufl.eq(x, 0), partials[0], vector[0] / ufl.conditional(ufl.eq(x, 0), 1, x)
            )
        return sum(partials) + ((radial_dimensions(self.scheme.mesh) or 1) - 1) * spreading

    def _sampled(self, expr: Expr, points: np.ndarray | None = None) -> np.ndarray:
        """The values by time and point; by default at the quadrature points."""
        return np.array([values_at(expr, self.points if points is None else points, t) for t in self.times])

    def _largest(self, expr: Expr, points: np.ndarray | None = None) -> float:
        return global_max(self.graph.comm, np.abs(self._sampled(expr, points)))

    def _means(self, expr: Expr) -> np.ndarray:
        """The mean over the domain at each time, as a column."""
        sums = [[global_sum(self.graph.comm, self.weights * values)] for values in self._sampled(expr)]
        return np.array(sums) / global_sum(self.graph.comm, self.weights)

    def corrected(self, given: Any, tolerance: float) -> Any:
        """The field's Species, Signal or Compartment, with what the exact solution needs."""
        name, comm, residuals, changes = self.name, self.graph.comm, self._sampled(self.source), {}
        is_compartment = name in self.model.compartments
        if name in self.model.signals and self.model.signals[name].mean_zero:
            residuals -= self._means(self.source)  # such a signal ignores the mean of its production
            mean = np.abs(self._means(self.field)).max()
            self._require("mean", f"the mean of {name} must be 0", mean, self.size, _POLYGON)
        if (size := global_max(comm, np.abs(residuals))) > NEARLY_SAME * self.source_size:
            self.added[self.model.key(name, self.gain)] = f"a source of up to {size:.3g}"
            gain = "rate" if is_compartment else self.gain
            changes[gain] = _plus(getattr(given, gain), self.source)
        if not is_compartment:
            self._check_periodic()
            changes["boundary"] = self._boundary(dict(given.boundary), tolerance)
        if not self.added:
            return given
        self._check_smooth()
        values, slack = self._sampled(self.field), NEARLY_SAME * self.size
        lowest, highest = global_min(comm, values), global_max(comm, values)
        if name in self.model.species:
            lower, upper = self.model.species[name].bounds
            if lowest < lower - slack or highest > upper + slack:
                raise InputError(
                    f"exact.{name}: ranges from {lowest:.3g} to {highest:.3g}, but this density is kept "
                    f"between {lower:g} and {upper:g}."
                )
        elif lowest < -slack and not given.signed:
            changes["signed"] = True
            self.added[f"{self.model.key(name, '').rpartition('.')[0]}.signed"] = (
                f"true, as {name} < 0 occurs"
            )
        return replace(given, **changes)

    def _require(self, key: str, condition: str, size: float, scale: float, limit: float = SLIGHT) -> None:
        """Refuse a mismatch that no term can correct, or record it if it is small."""
        fault = f"{condition}, but exact.{self.name} misses that by up to {size:.3g}."
        if size > limit * scale:
            raise InputError(fault)
        if size > NEARLY_SAME * scale:
            self.remaining[self.model.key(self.name, key)] = f"{fault} That limits the accuracy."

    def _check_periodic(self) -> None:
        for axis in np.flatnonzero(self.graph.periodic_axes):
            ends = [{self.axes[axis]: float(corner[axis])} for corner in self.graph.bounding_box]
            for what, expr, scale in (
                ("", self.field, self.size),
                ("flux of ", self.flux[axis], self.flux_size),
            ):
                jump = self._largest(substitute(expr, ends[1]) - substitute(expr, ends[0]))
                self._require(
                    "periodic", f"{what}{self.name} must be periodic in {self.axes[axis]}", jump, scale
                )

    def _check_smooth(self) -> None:
        """Differentiating a jump piece by piece would lose its Dirac source."""
        program = Program([self.field, *self.flux])
        inputs = [
            dict(zip(self.axes, self.points.T)) | {"t": np.full(len(self.points), t)} for t in self.times
        ]
        for outcomes in zip(*map(program.outcomes, inputs)) if program.comparisons else []:
            if all(anywhere(self.graph.comm, np.array(outcomes) == side) for side in (True, False)):
                raise InputError(
                    f"exact.{self.name}: it or its flux may jump, as at a comparison, abs, min or max. "
                    "A source can be derived only where both are smooth."
                )

    def _boundary(self, conditions: dict[Any, Any], tolerance: float) -> dict[Any, Any]:
        boundary, name = self.equation.boundary, self.name
        for marker, (nodes, normals) in _boundaries(self.graph).items():
            key, points = f"boundary.{marker}", self.graph.positions[nodes]
            if marker in boundary.values:
                what, scale, missing = "a Dirichlet value", self.size, self.field - self.terms[key]
                size = self._largest(missing, points)
            else:
                what, scale, typed = "an inflow", self.flux_size, self.terms.get(f"{key}.flux", ufl.zero())
                inflow = -self._sampled(typed, points) - self._across(self.flux, points, normals)
                if marker in boundary.outflows:
                    leaving = np.maximum(self._across(self._velocity(), points, normals), 0)
                    inflow += leaving * self._sampled(self.field, points)
                size = global_max(self.graph.comm, np.abs(inflow))
            if marker is None:
                self._require("boundary", f"no {name} may cross a boundary that has no id", size, scale)
            elif marker in boundary.outflows:
                self._require(key, f"only the velocity may carry {name} across {key}", size, scale)
            elif size > max(tolerance, NEARLY_SAME) * scale:
                self.added[self.model.key(name, key)] = f"{what} of up to {size:.3g}"
                if marker in boundary.values:
                    conditions[marker] = _plus(conditions[marker], missing)
                else:
                    outflow = sum(
                        part * normal for part, normal in zip(self.flux, self._normal(nodes, normals))
                    )
                    conditions[marker] = {
                        "flux": _plus(conditions.get(marker, {"flux": 0})["flux"], -outflow - typed)
                    }
            else:
                self._require(key, f"{name} must meet its condition on {key}", size, scale, np.inf)
            if marker not in conditions or marker in boundary.walls or self.model.is_of_fourth_order(name):
                self._check_flat(points, normals)
        return conditions

    def _check_flat(self, points: np.ndarray, normals: np.ndarray) -> None:
        """The discrete Laplacian takes the normal derivative of its operand to be 0 at these points."""
        for power, operand in enumerate([self.name, f"Δ{self.name}"]):
            if any(
                Laplacian(self.name, higher) in self.model.derived.values() for higher in range(power + 1, 3)
            ):
                gradient = self._gradient(self._laplacian(self.field, power))
                size = global_max(self.graph.comm, np.abs(self._across(gradient, points, normals)))
                scale = self._largest(sum(map(abs, gradient))) + self.size / self.width ** (2 * power + 1)
                condition = f"the normal derivative of {operand} must be 0 at a wall"
                self._require(f"normal derivative of {operand}", condition, size, scale)

    def _across(self, vector: list[Expr], points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.sum([self._sampled(part, points) * normal for part, normal in zip(vector, normals)], axis=0)

    def _normal(self, nodes: np.ndarray, normals: np.ndarray) -> list[Any]:
        """A boundary's normal for use in a term: numbers if the boundary is flat, and else Functions."""
        highest = [global_max(self.graph.comm, normal) for normal in normals]
        if not anywhere(self.graph.comm, np.abs(normals.T - highest) > NEARLY_SAME):
            return [round(component, 14) for component in highest]
        if not isinstance(self.scheme.reaction_places(self.name), Graph):
            raise InputError(
                f"this scheme cannot give {self.name} a flux through a boundary that is not flat."
            )
        functions = [fd.Function(self.graph.space, name=f"n_{axis}") for axis in self.axes]
        for function, normal in zip(functions, normals):
            function.dat.data[nodes] = normal
        return functions


def _boundaries(graph: Graph) -> dict[int | None, tuple[np.ndarray, np.ndarray]]:
    """By id, this rank's nodes on a boundary, and the mean outward normal over each node's part of it.

    The key None holds the facets that have no id. The axis of a radial mesh has no area, and so no nodes.
    """
    mesh = graph.space.mesh()
    densities = [1, *(fd.FacetNormal(mesh)[axis] for axis in range(mesh.geometric_dimension))]
    integrals = {
        marker: np.array([areas(graph, marker, density) for density in densities])
        for marker in [*sorted(map(int, mesh.exterior_facets.unique_markers)), None]
    }
    least = NEARLY_SAME * global_max(graph.comm, integrals[None][0])
    integrals[None] = integrals.pop(None) - sum(integrals.values())
    nodes = {marker: np.flatnonzero(rows[0] > least) for marker, rows in integrals.items()}
    return {
        marker: (at, integrals[marker][1:, at] / integrals[marker][0, at]) for marker, at in nodes.items()
    }


def _plus(term: Any, addition: Expr) -> Term:
    """A term as the user gave it, with a formula added. A function keeps its arguments' names."""
    if isinstance(term, ufl.classes.Expr) or not callable(term):
        return addition + term
    return wraps(term)(lambda **fields: addition + term(**fields))
