"""Numbers that tell whether a checkpoint belongs to a model and a mesh.

They are part of the checkpoint format: a change here needs a new format version.
"""

import zlib

import firedrake as fd
import numpy as np

from ..meshes.geometry import cell_corners
from ..model.equations import PLACE_AND_TIME, Model
from ..parallel import global_sum
from ..pointwise.program import evaluate
from ..pointwise.symbols import Expr, symbol
from ..schemes.graph import Graph
from ..schemes.scheme import Scheme

Fingerprint = dict[str, list[float]]


def model_fingerprint(model: Model, scales: dict[str, float]) -> Fingerprint:
    """Each term's values at arguments around `scales`, so that it doesn't matter how it was written."""
    spread = np.array([1e-3, 0.03, 0.3, 0.7, 2.0, 30.0, 1e3, 1e5])
    inputs = {}
    for name in [*model.field_names, *PLACE_AND_TIME]:
        inputs[name] = (scales.get(name) or 1.0) * spread * (1 + zlib.crc32(name.encode()) / 2**33)
    terms: dict[str, Expr] = {}
    for name, species in model.species.items():
        u = symbol(name)
        inputs[name] /= 1 + inputs[name] / species.upper_bound
        own = {"mobility": species.given_mobility(u), "diffusion": species.diffusion(u)}
        own |= {"growth": species.growth, "external": species.external}
        own |= {f"sensitivity.{v}": function(symbol(v)) for v, function in species.sensitivity.items()}
        terms |= {f"{name}.{key}": term for key, term in own.items()}
    for name, signal in model.signals.items():
        own = {key: getattr(signal, key) for key in ("tau", "diffusion", "production", "decay")}
        own |= {f"boundary.{marker}": value for marker, value in signal.boundary.items()}
        terms |= {f"{name}.{key}": term for key, term in own.items()} | {f"{name}.signed": int(signal.signed)}
    return {key: np.nan_to_num(evaluate(term, inputs, len(spread))).tolist() for key, term in terms.items()}


def mesh_fingerprint(scheme: Scheme) -> Fingerprint:
    mesh = scheme.mesh
    lower, upper = scheme.signal_graph.bounding_box
    centres = (cell_corners(mesh).mean(axis=1) - lower) / (upper - lower).max()
    ripple = 2 + np.sin((centres @ np.array([37.0, 59.0, 83.0])[: len(lower)]) ** 2)
    return {
        "extent": [*(upper - lower).tolist(), *((lower + upper) / (upper - lower).max() + np.pi).tolist()],
        "cells": [mesh.comm.allreduce(len(centres)), global_sum(mesh.comm, ripple)],
        "vertices": [scheme.signal_graph.size],
    }


def differences(stored: Fingerprint, present: Fingerprint) -> list[str]:
    def same(first: list[float], second: list[float]) -> bool:
        return len(first) == len(second) and np.allclose(first, second, rtol=1e-10, atol=0)

    return [key for key in stored | present if not same(stored.get(key, []), present.get(key, []))]


def node_keys(graph: Graph) -> np.ndarray:
    """A point for each node, whatever the numbering: the centroid of its basis function.

    Unlike positions, these differ for the two sides of a slit.
    """
    mesh = graph.space.mesh()
    vectors = fd.TestFunction(fd.VectorFunctionSpace(mesh, graph.space.ufl_element()))
    moments = fd.assemble(fd.dot(fd.SpatialCoordinate(mesh), vectors) * fd.dx(degree=2)).dat.data_ro
    weights = fd.assemble(fd.TestFunction(graph.space) * fd.dx(degree=2)).dat.data_ro
    return moments.reshape(-1, mesh.geometric_dimension) / weights[:, None]
