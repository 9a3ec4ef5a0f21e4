"""Moves vertex fields to a refined mesh, keeping their bounds and each coarse cell's mass."""

import firedrake as fd
import numpy as np
from firedrake.cython.mgimpl import coarse_to_fine_cells
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from petsc4py import PETSc

from ..meshes.geometry import cell_corners, voronoi_form
from ..schemes.scheme import Scheme
from ..schemes.state import State


def at_corners(values: np.ndarray, space: WithGeometry) -> np.ndarray:
    """Owned vertex values, by owned cell and corner."""
    function = fd.Function(space)
    function.dat.data_wo[:] = values
    return function.dat.data_ro_with_halos[space.cell_node_map().values]


def transfer(state: State, coarse: Scheme, fine: Scheme) -> State:
    """Interpolate, then give each coarse cell's children the mass that the cell had.

    Voronoi volumes don't nest, so interpolation alone would move mass. The children's values are
    drawn towards 0 or the upper bound by one factor, which is 1 for a constant field.
    """
    parents = coarse_to_fine_cells(coarse.mesh, fine.mesh, fine.mesh._adaptive_fine_to_coarse_points)[1][:, 0]
    weights = _barycentric(cell_corners(coarse.mesh)[parents], cell_corners(fine.mesh))
    coarse_shares, fine_shares = _corner_volumes(coarse.mesh), _corner_volumes(fine.mesh)
    space = fine.density_graph.space
    volumes = _sum_at_vertices(fine_shares, space)

    def interpolated(old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values at the children's corners, and the factor that would give them their parent's mass."""
        new = np.einsum("cfk,ck->cf", weights, old[parents])
        had = (coarse_shares * old).sum(axis=1)
        has = np.bincount(parents, (fine_shares * new).sum(axis=1), len(had))
        return new, np.divide(had, has, out=np.ones(len(had)), where=has > 0)[parents, None]

    def at_vertices(corner_values: np.ndarray) -> np.ndarray:
        return _sum_at_vertices(fine_shares * corner_values, space) / volumes

    moved = {}
    for name, field in state.items():
        old = at_corners(field.values, coarse.density_graph.space)
        new, factor = interpolated(old)
        if name in coarse.model.signals:
            values = at_vertices(new)
        elif np.isinf(bound := coarse.model.species[name].upper_bound):
            values = at_vertices(factor * new)
        else:
            # Density and vacancy each only shrink in favour of the other, so neither turns negative.
            vacancy, vacancy_factor = interpolated(bound - old)
            kept, left = np.minimum(factor, 1) * new, np.minimum(vacancy_factor, 1) * vacancy
            values, room = at_vertices(kept + (vacancy - left)), at_vertices(left + (new - kept))
            values = np.where(values < room, values, bound - room)
        moved[name] = fine.field(name, values)
    return moved


def _barycentric(parents: np.ndarray, children: np.ndarray) -> np.ndarray:
    """Each child corner's weights on its parent's corners: 0, ½ or 1, as bisection adds only midpoints."""
    edges = parents[:, 1:] - parents[:, :1]
    projected = edges @ (children - parents[:, :1]).transpose(0, 2, 1)
    local = np.linalg.solve(edges @ edges.transpose(0, 2, 1), projected).transpose(0, 2, 1)
    return np.round(2 * np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)) / 2


def _corner_volumes(mesh: MeshGeometry) -> np.ndarray:
    broken = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    return fd.assemble(voronoi_form(broken)).dat.data_ro[broken.cell_node_map().values]


def _sum_at_vertices(corner_values: np.ndarray, space: WithGeometry) -> np.ndarray:
    sums = space.dof_dset.layout_vec.duplicate()
    sums.set(0.0)
    nodes = space.dof_dset.lgmap.apply(space.cell_node_map().values.ravel())
    sums.setValues(nodes, corner_values.ravel(), PETSc.InsertMode.ADD)
    sums.assemble()
    return sums.array_r.copy()
