"""Finds the totals that fields and compartments exchange, and keeps them to round-off in a stage."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..expressions import (
    COORDINATES,
    Expr,
    Program,
    as_constant,
    evaluate,
    name_of,
    names_in,
    split_product,
    substitute,
    summands,
    symbol,
)
from ..meshes.boundary import areas
from ..meshes.graph import Places
from ..model.averages import averaged
from ..model.network import Weights, conserved_totals
from ..model.parameters import until_changed
from ..runtime.parallel import global_max, global_sum, total
from ..tolerances import ROUND_OFF, SAME
from .quantities import Quantities
from .state import NO_FIELDS
from .terms import Rows

# The two sides of an exchange are summed in different orders, and may differ by this many round-offs.
_ROUNDINGS = 8
# A coarse mesh misses the size of a round domain, or the integral of a profile, by up to twice this fraction.
_MESH_ERROR = 0.06


class CompartmentTotals:
    """Integrates each field's sources symbolically, and looks for combinations that cancel.

    An integral is written as a quadrature with two unknown points and weights. Formulas that agree in that
    form agree on the mesh. A region of one node, such as a wall in 1D, needs only that node.
    """

    def __init__(self, quantities: Quantities) -> None:
        self._quantities, self._scheme, self.parameters = quantities, quantities.scheme, quantities.parameters
        model = self._model = quantities.scheme.model
        self._integrals, self._uniform = model.derived.integrals(), model.uniform_names

    @until_changed
    def totals(self) -> list[Weights]:
        """The totals that the fields keep among themselves, and then those that hold a compartment."""
        own = self._scheme.network.totals
        return [*own, *self._further(own)] if self._model.compartments else own

    def nearly_conserved(self) -> list[Weights]:
        """The further totals that leak by no more than the mesh's error in a curved wall or in a profile."""
        graph, model = self._scheme.signal_graph, self._model
        if not model.compartments:
            return []
        is_curved = graph.dimension > 1 and not graph.fills_its_box
        sources = [
            part
            for equation in model.equations.values()
            for part in (equation.reaction, *equation.boundary.fluxes.values())
        ]
        has_profile = any(not model.derived.names_in(part).isdisjoint(COORDINATES) for part in sources)
        return self._further(self.totals(), may_leak=True) if is_curved or has_profile else []

    def inexact_outflows(self) -> list[tuple[str, int]]:
        """Each field and boundary whose outflow an integral imitates with a velocity that varies along it."""
        if self._scheme.signal_graph.dimension == 1:
            return []
        return [
            (name, integral.marker)
            for integral in self._integrals.values()
            for name in sorted(self._model.fields_in(integral.integrand))
            if integral.marker is not None
            and integral.marker in self._model.equations[name].boundary.outflows
            and not names_in(integral.integrand).isdisjoint(COORDINATES)
        ]

    def _further(self, known: list[Weights], may_leak: bool = False) -> list[Weights]:
        """The totals with a compartment that do not follow from the known ones.

        :param may_leak: also accept sources that cancel only to within the mesh's error.
        """
        model, found = self._model, list(known)
        forms: dict[str, Expr] = {}
        for name, integral in self._integrals.items():  # an integral within another comes before it
            places, weights = self._quantities.integrands[name][1], self._quantities.weights(name)
            parts = self._integrated(integral.integrand, places, weights, integral.marker, name)
            forms[name] = substitute(sum(parts), forms)
        sources = {
            name: [part for term in self._sources(name) for part in summands(substitute(term, forms))]
            for name in model.field_names
        }
        if may_leak:  # exact arithmetic would treat a factor such as exp(−10) as an unknown
            sources = {name: list(map(_with_one_number, parts)) for name, parts in sources.items()}
        sealed = [
            name
            for name, equation in model.equations.items()
            if not (equation.boundary.values or getattr(equation, "mean_zero", False))
        ]
        options = {"tolerance": _MESH_ERROR} if may_leak else {}
        for candidate in conserved_totals(sources, sealed, **options):
            table = [[each.get(name, 0.0) for name in sealed] for each in (*found, candidate)]
            is_new = np.linalg.matrix_rank(_equilibrated(table)) > len(found)
            if is_new and not candidate.keys().isdisjoint(model.compartments):
                found.append(candidate)
        return found[len(known) :]

    def _sources(self, name: str) -> Iterator[Expr]:
        """The summands of the rate at which a field's amount changes."""
        model, equation = self._model, self._model.equations[name]
        if name in model.compartments:
            yield equation.reaction
            return
        graph, places = self._scheme.graph_of(name), self._scheme.reaction_places(name)
        yield from self._integrated(equation.interior_reaction, places, places.volumes)
        for marker, flux in equation.boundary.fluxes.items():
            if marker in equation.boundary.outflows:
                yield from self._integrated(flux, graph, graph.volumes)
            else:
                yield from self._integrated(flux, graph, self._areas(marker), marker)

    @until_changed
    def _areas(self, marker: int) -> np.ndarray:
        return areas(self._scheme.signal_graph, marker)

    def _integrated(
        self, term: Expr, places: Places, weights: np.ndarray, marker: int | None = None, name: str = ""
    ) -> Iterator[Expr]:
        """The summands of Σ weight·term.

        :param name: that of the integral's symbol, if it has one.
        """
        comm, integral = places.comm, self._integrals.get(name)
        nodes = places.numbers[np.abs(weights) > SAME * global_max(comm, np.abs(weights))]
        size = 1.0 if integral and integral.point else global_sum(comm, weights)
        region: object = marker, [float(evaluate(x)) for x in (integral.point if integral else ())]
        points = ["first", "second"]
        if global_sum(comm, np.array(len(nodes))) == 1:
            region, points = global_sum(comm, nodes), ["only"]
        for part in summands(term):
            factor, rest = split_product(part, self._uniform)
            local = names_in(rest) - self._uniform
            if names_in(rest).issubset(COORDINATES):
                yield factor * as_constant(self._sum(rest, places, weights, marker))
                continue
            # Moving a field to the other graph keeps its integral, but not that of a function of it.
            is_alike = places is self._scheme.signal_graph or name_of(rest) in self._model.field_names
            graph = None if is_alike else id(places)
            values = [
                substitute(rest, {key: symbol(f"@{key} {region} {graph} {point}") for key in local})
                * (symbol(f"@weight {region} {graph} {point}") if len(points) > 1 else 1)
                for point in points
            ]
            yield from (factor * as_constant(size) * value for value in values)

    def _sum(self, formula: Expr, places: Places, weights: np.ndarray, marker: int | None) -> float:
        """Σ weight·formula, for a formula in the place alone."""
        program = Program([averaged(formula, self._scheme.derived, marker=marker)])
        values = program.run(self._quantities.inputs(places, NO_FIELDS, 0.0))[0]
        return global_sum(places.comm, np.where(weights != 0, weights * values, 0))


def _with_one_number(term: Expr) -> Expr:
    """The term, with its constant factors multiplied out."""
    constant, rest = split_product(term, ())
    return as_constant(float(evaluate(constant))) * rest


def _equilibrated(table: list[list[float]]) -> np.ndarray:
    """The table with its columns scaled to 1, so that units do not decide its rank."""
    sizes = np.abs(table).max(axis=0)
    return np.array(table) / np.where(sizes > 0, sizes, 1)


def settle_round_off(
    totals: Sequence[Weights], rows: Mapping[str, Rows], compartments: Sequence[str]
) -> None:
    """Let the compartments take up the round-off by which the two sides of their exchanges differ.

    In a stiff exchange, dt times that round-off would be far above the round-off of the total itself.
    A larger difference arises where a field is held at a bound, and is entered as withheld.
    """
    comm = rows[compartments[0]].graph.comm
    gained, _, turnover = total(comm, np.array([each.sums[:3] for each in rows.values()])).T
    table = np.array([[weights.get(name, 0.0) for name in rows] for weights in totals])
    excess, noise = table @ gained, _ROUNDINGS * ROUND_OFF * np.abs(table) @ turnover
    is_kept, is_compartment = np.abs(excess) <= noise, np.isin(list(rows), compartments)
    # Each compartment takes a part in proportion to its own round-off.
    scaled = (table * turnover * is_compartment / np.where(noise > 0, noise, np.inf)[:, None])[is_kept]
    changes = np.zeros(len(rows))
    if np.any(excess[is_kept]) and np.isfinite(scaled).all():
        ratios = excess[is_kept] / np.where(noise > 0, noise, np.inf)[is_kept]
        changes = -turnover * np.linalg.lstsq(scaled, ratios)[0]
    for each, change, is_withheld in zip(rows.values(), changes, table[~is_kept].any(axis=0)):
        each.sums[3] += is_withheld
        if change and each.graph.owned:
            each.rate[0] += change
            each.sums[0] += change
