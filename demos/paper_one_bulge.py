"""The paper's first experiment: the collapse of one bulge, the effect of ε, and the order in space.

python demos/paper_one_bulge.py          # half a minute
python demos/paper_one_bulge.py -full    # the paper's sizes: half an hour and over 10 GB
"""

import firedrake as fd
import numpy as np

import ks_firedrake as ks

say = fd.PETSc.Sys.Print
DT = 1e-6
TIMES = (1e-5, 2e-5, 5e-5)
INITIAL = {
    "u": lambda x, y: 1000 * np.exp(-100 * (x**2 + y**2)),
    "v": lambda x, y: 500 * np.exp(-50 * (x**2 + y**2)),
}


def square(cells):
    return ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells)


def one_bulge(mesh, epsilon=1e-10):
    return ks.Simulation(ks.DGScheme(ks.models.keller_segel(), mesh, epsilon=epsilon), INITIAL, DT)


def collapse(mesh, folder):
    simulation = one_bulge(mesh)
    simulation.run(1e-4, [ks.OutputFolder(folder, frames=4, overwrite=True), ks.Progress()])
    say(ks.collapse_report(simulation))
    if mesh.comm.rank == 0:
        say("wrote", ks.plot(folder))
    return simulation.diagnostics["u_max"]


def epsilon_table(mesh):
    def solve(epsilon):
        simulation = one_bulge(mesh, epsilon)
        simulation.run(5e-5)
        return simulation.fields

    say("\nDifference from ε = 0 at t = 5e-5")
    unregularised, table = solve(0), {}
    for epsilon in (1e-6, 1e-10, 1e-14):
        for name, field in solve(epsilon).items():
            field -= unregularised[name]
            with field.dat.vec_ro as values:
                table[epsilon, name] = fd.norm(field), values.norm(fd.PETSc.NormType.INFINITY)
            say("  ε = {:g}  {}: L² {:.2e}, L∞ {:.2e}".format(epsilon, name, *table[epsilon, name]))
    return table


def accuracy_table(sizes, reference_size):
    """L² errors against the reference, sampled at the coarse barycentres (u) and vertices (v)."""
    runs, reference = [one_bulge(square(cells)) for cells in sizes], one_bulge(square(reference_size))
    say(f"\nL² error (order) against n = {reference_size}, for n = {sizes}")
    table = {}
    for t in TIMES:
        for simulation in (reference, *runs):
            simulation.run(t)
        for name, fine in reference.fields.items():
            coarse = [run.fields[name] for run in runs]
            errors = [fd.errornorm(fd.Function(f.function_space()).interpolate(fine), f) for f in coarse]
            orders = -np.diff(np.log(errors)) / np.diff(np.log(sizes))
            finer = "  ".join(f"{error:.3g} ({order:.2f})" for error, order in zip(errors[1:], orders))
            say(f"  t = {t:g}  {name}: {errors[0]:.3g}  {finer}")
            table[t, name] = errors
    say(f"  the reference's peak at the end: {reference.diagnostics['u_max']:.4g}")
    return table


def main(cells=80, sizes=(20, 28, 36, 44), reference_size=160, folder="output/paper-one-bulge"):
    mesh = square(cells)
    return collapse(mesh, folder), epsilon_table(mesh), accuracy_table(sizes, reference_size)


if __name__ == "__main__":
    if fd.PETSc.Options().getBool("full", False):
        main(1000, (100, 140, 180, 220), 2000)
    else:
        main()
