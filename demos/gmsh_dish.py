"""A Petri dish meshed by Gmsh, with a well of attractant that the cells swim to and eat."""

import tempfile

import firedrake as fd
import gmsh
import numpy as np

import ks_firedrake as ks

WELL = 1


def write_dish(path, size):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    cad = gmsh.model.occ
    rim, well = cad.addCircle(0, 0, 0, 1), cad.addCircle(0.45, 0.2, 0, 0.15)
    agar = cad.addPlaneSurface([cad.addCurveLoop([rim]), cad.addCurveLoop([well])])
    cad.synchronize()
    gmsh.model.addPhysicalGroup(1, [well], WELL)
    gmsh.model.addPhysicalGroup(2, [agar])
    gmsh.model.mesh.generate(2)
    gmsh.write(path)
    gmsh.finalize()


def main(size=0.025, folder="output/gmsh-dish"):
    with tempfile.TemporaryDirectory() as scratch:
        if fd.COMM_WORLD.rank == 0:  # the rank that reads the file
            write_dish(f"{scratch}/dish.msh", size)
        mesh = ks.read_gmsh(f"{scratch}/dish.msh")

    scheme = ks.VertexScheme(ks.models.consumption(D=0.05, chi=0.2, boundary=WELL), mesh)
    initial = {"u": lambda x, y: 1 + 6 * np.exp(-8 * ((x + 0.4) ** 2 + (y + 0.2) ** 2)), "v": 0}
    simulation = ks.Simulation(scheme, initial, dt=0.01)
    rows = simulation.run(1.5, [ks.OutputFolder(folder, frames=15, overwrite=True), ks.Progress()])
    if mesh.comm.rank == 0:
        print("wrote", ks.plot(folder))
    return rows, ks.collapse_report(simulation).place


if __name__ == "__main__":
    main()
