"""Numbers that tell whether a checkpoint belongs to a model and a mesh.

They are part of the checkpoint format: a change here needs a new format version.
"""

import zlib
from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..errors import InputError
from ..expressions import COORDINATES, Expr, evaluate
from ..meshes.geometry import cell_corners, scalars_of
from ..meshes.graph import Graph, sum_at_nodes
from ..meshes.high_degree import reference_nodes
from ..meshes.radial import radial_dimensions
from ..model.derived import DomainIntegral, Gradient, Laplacian
from ..model.equations import Model
from ..model.sensing_kernel import DISTANCE
from ..model.terms import PLACE_AND_TIME
from ..reference_cells.locating import corner_basis
from ..runtime.parallel import global_sum
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation

Fingerprint = dict[str, list[float]]
# Terms are tried at these multiples of each argument's scale. Checkpoints hold the results: keep them.
_SPREAD = np.array([1e-3, 0.03, 0.3, 0.7, 2.0, 30.0, 1e3, 1e5])
# Two ways to write a term agree to this fraction.
_SAME = 1e-10
_TOWARDS_THE_CENTRE = 0.01


def model_fingerprint(model: Model, scales: dict[str, float]) -> Fingerprint:
    """Each term's values at arguments around `scales`, so that it doesn't matter how it was written."""
    inputs = {}
    for name in [*model.field_names, *PLACE_AND_TIME]:
        inputs[name] = (scales.get(name) or 1.0) * _SPREAD * (1 + zlib.crc32(name.encode()) / 2**33)
    for name, species in model.species.items():
        lower, upper = species.bounds if species.has_given_bounds else (0.0, species.packing)
        if np.isinf(lower):
            inputs[name] = np.nan_to_num(upper, posinf=inputs[name][4]) - inputs[name]
        else:
            inputs[name] = lower + inputs[name] / (1 + inputs[name] / (upper - lower))
    inputs[DISTANCE] = inputs["x"] / _SPREAD[-2]
    for name, quantity in model.derived.items():  # those in an integrand come before it
        if isinstance(quantity, Laplacian):
            inputs[name] = np.roll(inputs[quantity.field], quantity.power) / inputs["x"][4] ** (
                2 * quantity.power
            )
        elif isinstance(quantity, Gradient):
            inputs[name] = inputs[quantity.field][::-1] / inputs[COORDINATES[quantity.axis]][4]
        elif isinstance(quantity, DomainIntegral):
            inputs[name] = evaluate(quantity.integrand, inputs, len(_SPREAD))[::-1] * (2 + quantity.is_mean)
            places = [evaluate(along) / inputs[axis][4] for axis, along in zip(COORDINATES, quantity.point)]
            inputs[name] *= 1 + (quantity.marker or 0) + sum(np.pi + place / 2 for place in places)
        else:  # a Function may be assigned to, and is the program's own affair
            inputs[name] = np.ones(len(_SPREAD))
    terms: dict[str, Expr] = {}
    for name in [*model.typed_names, *model.compartments]:
        terms |= {f"{name}.{key}": term for key, term in model.equations[name].terms.items()}
    terms |= {f"{name}.signed": int(signal.signed) for name, signal in model.signals.items()}
    if model.fluid:
        terms |= {f"fluid.{key}": term for key, term in model.fluid.terms.items()}
        terms |= {f"fluid.boundary.{marker}.{kind}": 1 for marker, kind in model.fluid.kinds.items()}
    return {key: np.nan_to_num(evaluate(term, inputs, len(_SPREAD))).tolist() for key, term in terms.items()}


def mesh_fingerprint(scheme: Scheme) -> Fingerprint:
    mesh = scheme.mesh
    lower, upper = scheme.signal_graph.bounding_box
    centres = (cell_corners(mesh).mean(axis=1) - lower) / (upper - lower).max()
    ripple = 2 + np.sin((centres @ np.array([37.0, 59.0, 83.0])[: len(lower)]) ** 2)
    return {
        "extent": [*(upper - lower).tolist(), *((lower + upper) / (upper - lower).max() + np.pi).tolist()],
        "cells": [mesh.comm.allreduce(len(centres)), global_sum(mesh.comm, ripple)],
        "vertices": [scheme.signal_graph.size],
        "radial": [radial_dimensions(mesh)] if radial_dimensions(mesh) else [],
    }


def differences(stored: Fingerprint, present: Fingerprint) -> list[str]:
    """The keys in which two fingerprints differ."""

    def same(first: list[float], second: list[float]) -> bool:
        return len(first) == len(second) and np.allclose(first, second, rtol=_SAME, atol=0)

    return [key for key in stored | present if not same(stored.get(key, []), present.get(key, []))]


def probe_scales(simulation: Simulation) -> dict[str, float]:
    """The sizes of this run's fields, places and times."""
    corners = np.abs(simulation.scheme.signal_graph.bounding_box).max(axis=0).tolist()
    time = abs(simulation.t) + float(simulation.dt)
    return simulation.memory.scales | dict(zip("xyz", corners)) | {"t": time}


def identity(simulation: Simulation, scales: dict[str, float]) -> dict[str, Fingerprint]:
    first = simulation.unrefined
    return {
        "model": model_fingerprint(simulation.scheme.model, scales),
        "mesh": mesh_fingerprint(first),
        "scheme": {"unknowns": [first.density_graph.size]},
    }


def check_identity(stored: Mapping[str, Fingerprint], present: Mapping[str, Fingerprint]) -> None:
    for part in present:
        if changed := differences(stored[part], present[part]):
            raise InputError(
                f"was written for another {part} (it differs in {', '.join(changed)}). "
                "Resume with the case that wrote it, or start again."
            )


def node_keys(graph: Graph) -> np.ndarray:
    """A point for each node, whatever the numbering: the centroid of its basis function.

    Unlike positions, these differ for the two sides of a slit.
    """
    mesh = graph.space.mesh()
    if graph.degree > 1:
        return _towards_the_cells(graph.space)
    vectors = fd.TestFunction(fd.VectorFunctionSpace(mesh, graph.space.ufl_element()))
    moments = fd.assemble(fd.dot(fd.SpatialCoordinate(mesh), vectors) * fd.dx(degree=2)).dat.data_ro
    weights = fd.assemble(fd.TestFunction(graph.space) * fd.dx(degree=2)).dat.data_ro
    return moments.reshape(-1, mesh.geometric_dimension) / weights[:, None]


def _towards_the_cells(space: WithGeometry) -> np.ndarray:
    """At a high degree a centroid is the node itself. So the node is moved towards its cells' centres."""
    corners, nodes = cell_corners(space.mesh()), space.cell_node_map().values
    places = corner_basis(reference_nodes(space), corners.shape[1])[0] @ corners
    places += _TOWARDS_THE_CENTRE * (corners.mean(axis=1, keepdims=True) - places)
    sums = [sum_at_nodes(space, nodes, along) for along in np.moveaxis(places, 2, 0)]
    return np.transpose(sums / sum_at_nodes(space, nodes, np.ones(nodes.shape)))


def velocity_keys(space: WithGeometry) -> np.ndarray:
    """The same for the fluid's nodes, by their basis functions' squares, whose integrals are never 0."""
    mesh = space.mesh()
    if space.ufl_element().degree() > 2:
        return _towards_the_cells(scalars_of(space))
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    moments, weights = (
        fd.assemble(fd.dot(part, test) * fd.dx(degree=5), diagonal=True).dat.data_ro
        for part in (ufl.elem_mult(fd.SpatialCoordinate(mesh), trial), trial)
    )
    return moments / weights
