"""Brings a field of another run onto a mesh, with its mass and within its bounds."""

import inspect
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, cast
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..errors import InputError
from ..expressions import evaluate
from ..meshes import radial
from ..meshes.graph import Graph
from ..meshes.high_degree import HighDegreeGraph, space_of_degree
from ..meshes.regions import has_regions
from ..meshes.single_node import SingleNode
from ..reference_cells.locating import NEAR
from ..runtime.parallel import anywhere, global_max, global_min, global_sum, on_each_rank
from ..tolerances import NEARLY_SAME
from .averaging import Averages, keeps_mass, whole_mesh, with_mass
from .formulas import Formula, as_formula

_VOLUMES: "WeakKeyDictionary[fd.Function, np.ndarray]" = WeakKeyDictionary()
# Samples along the side of a cell of the source, by dimension.
_SAMPLES = {1: 8, 2: 4, 3: 3}
# Averaging serves where the source's cells are at most this many times as large, for a field that is
# constant on them and for a continuous one. Elsewhere interpolation is the more accurate.
_LARGEST_RATIO = {True: 2.0, False: 0.75}
# The polygons of one round domain may miss each other by this fraction of a cell.
_OUTSIDE = 1.0


def as_field(function: fd.Function, volumes: np.ndarray) -> fd.Function:
    """Remember the volumes that give a run's Function its mass. They need not be Firedrake's."""
    _VOLUMES[function] = volumes
    return function


def transferred(function: fd.Function, graph: Graph) -> np.ndarray | None:
    """None for a Function that plain interpolation serves."""
    space, mesh = function.function_space(), graph.space.mesh()
    is_run = function in _VOLUMES
    degree = space.ufl_element().degree()
    is_high = degree not in (0, 1)
    if space == graph.space or (is_high and not (is_run and space == space_of_degree(space.mesh(), degree))):
        return None
    if not (is_run or space.mesh() is not mesh or space.finat_element.is_dg()):
        return None
    source = _graph_of(space, degree)
    if not (has_regions(source) and has_regions(graph)):
        return None
    had = space.mesh().geometric_dimension
    if had != mesh.geometric_dimension:
        raise InputError(f"lives on a {had}D mesh, and this one is {mesh.geometric_dimension}D.")
    cells, numbers = whole_mesh(source)
    nodal = np.concatenate(source.comm.allgather(function.dat.data_ro))
    by_corner = np.broadcast_to(nodal[numbers], cells.corners.shape[:2])
    at_nodes = cells.locate(graph.positions)
    if anywhere(graph.comm, at_nodes.misses > _OUTSIDE):
        raise InputError("lives on a mesh that does not cover this one.")
    mass = global_sum(source.comm, _VOLUMES.get(function, source.volumes) * function.dat.data_ro)
    lenient = {} if space.mesh() is mesh else {"allow_missing_dofs": True}
    if not is_run and keeps_mass(
        fd.Function(graph.space).interpolate(function, **lenient).dat.data_ro, graph, mass
    ):
        return None
    weights, volumes = cells.subdivided(_SAMPLES[cells.dimension])
    averages = Averages(graph, (weights @ cells.corners).reshape(-1, had), volumes.ravel(), slack=NEAR)
    sizes = np.repeat(
        np.concatenate(source.comm.allgather(source.spacings))[numbers].max(axis=1), len(weights)
    )
    # By their inverse squares, so that a narrow core on tiny cells counts.
    is_finer = averages.of(sizes**-2.0) ** -0.5 < _LARGEST_RATIO[numbers.shape[1] == 1] * graph.spacings
    samples, interpolated = (by_corner @ weights.T).ravel(), at_nodes.values(by_corner)
    if isinstance(source, HighDegreeGraph):
        interpolated = source.element.sample(cells.corners, by_corner, graph.positions)[0]
    if graph.degree > 1 and numbers.shape[1] > 1 and keeps_mass(interpolated, graph, mass):
        is_finer[:] = False  # a mean would be of second order
    values = np.clip(np.where(is_finer, averages.of(samples), interpolated), nodal.min(), nodal.max())
    is_same_body = radial.radial_dimensions(mesh) == radial.radial_dimensions(space.mesh())
    if not (is_same_body and averages.is_inside.all()):  # only a part is taken over
        return values
    return with_mass(values, graph, mass, nodal.min(), nodal.max())


def _graph_of(space: WithGeometry, degree: int) -> Graph:
    if degree > 1 and not space.mesh().extruded and space.mesh().coordinates.ufl_element().degree() == 1:
        return HighDegreeGraph(space.mesh(), degree)
    return Graph(radial.weight(space.mesh()) * fd.TestFunction(space) * fd.dx)


def nodal_values(data: Any, graph: Graph) -> np.ndarray:
    """The values of `data` at the graph's nodes: barycentres or vertices. A rough formula gives its means."""
    return values_and_formula(data, graph)[0]


def _one_number(data: Any, graph: SingleNode) -> np.ndarray:
    """A compartment's value, from a number, a constant formula, or a uniform Function such as a frame has."""
    if isinstance(data, fd.Function):
        lowest, highest = (extreme(graph.comm, data.dat.data_ro) for extreme in (global_min, global_max))
        data = highest if highest - lowest <= NEARLY_SAME * abs(highest) else None
    expression = data.expr if isinstance(data, Formula) else data
    is_expression = isinstance(expression, ufl.classes.Expr) and not ufl.domain.extract_domains(expression)
    if not (isinstance(expression, Real) or (is_expression and not expression.ufl_shape)):
        raise InputError("must be one number, since a compartment is the same everywhere.")
    if not np.isfinite(value := float(evaluate(expression))):
        raise InputError("is not finite.")
    return np.full(graph.owned, value)


def values_and_formula(data: Any, graph: Graph) -> tuple[np.ndarray, Formula | None]:
    """Those values, and the formula that the data are, if they are one."""
    if isinstance(graph, SingleNode):
        return _one_number(data, graph), None
    if isinstance(data, ufl.classes.Expr):
        if data.ufl_shape != ():
            raise InputError("must be a scalar.")
        moved = transferred(data, graph) if isinstance(data, fd.Function) else None
        values = fd.Function(graph.space).interpolate(data).dat.data_ro.copy() if moved is None else moved
    elif isinstance(data, Real):
        values = np.full(graph.owned, float(data))
    elif callable(data):
        function, coordinates = data, graph.coordinates
        values = on_each_rank(graph.comm, lambda: _call(function, coordinates))
    else:
        raise InputError(f"expected a number, a UFL expression, a Function or a callable, not {data!r}.")
    places = [
        place for part in graph.comm.allgather(graph.positions[~np.isfinite(values)][:1]) for place in part
    ]
    if places:
        raise InputError(f"is not finite at [{', '.join(f'{x:.6g}' for x in places[0])}].")
    formula = None if isinstance(data, Real | fd.Function) else as_formula(data, graph.positions.shape[1])
    is_traced = formula is not None and formula is not data and not isinstance(data, ufl.classes.Expr)
    # A function may do more than it showed, such as draw a number.
    differs = is_traced and formula and not np.allclose(formula(*graph.positions.T), values, NEARLY_SAME, 0)
    if anywhere(graph.comm, formula is None or bool(differs)):
        return values, None
    means = cast(Formula, formula).over_volumes(graph)
    return values if means is None else means, formula


def _call(function: Callable[..., Any], coordinates: dict[str, np.ndarray]) -> np.ndarray:
    arguments = list(coordinates.values())
    parameters = inspect.signature(function).parameters.values()
    if not any(p.kind is p.VAR_POSITIONAL for p in parameters):
        needed = [p.name for p in parameters if p.default is p.empty or p.name in coordinates]
        if len(needed) != len(arguments):
            raise InputError(f"on this mesh the function must take the coordinates {', '.join(coordinates)}.")
        if set(needed) <= set("xyzt") and needed != list(coordinates):
            warnings.warn(
                f"initial data get the coordinates in the order {', '.join(coordinates)}, whatever their "
                f"names. To mean {', '.join(needed)} by name, write `lambda {', '.join(coordinates)}: ...`.",
                stacklevel=2,
            )
    try:
        result = function(*arguments)
    except InputError:
        raise
    except (TypeError, ValueError):  # written for one point at a time, with `math` or `if`
        result = np.vectorize(function, otypes=[float])(*arguments)
    if np.iscomplexobj(result) or np.shape(result) not in ((), arguments[0].shape):
        raise InputError("the function must return one real number for each point.")
    return np.zeros(len(arguments[0])) + np.asarray(result, dtype=float)
