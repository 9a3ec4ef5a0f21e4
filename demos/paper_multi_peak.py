"""The paper's third experiment: a smooth pattern breaks into eight peaks. Then the effect of ε.

python demos/paper_multi_peak.py          # a quarter of a minute
python demos/paper_multi_peak.py -full    # n = 400 and dt = 1e-7, as in the paper
"""

import firedrake as fd
import numpy as np

import ks_firedrake as ks

say = fd.PETSc.Sys.Print
INITIAL = {
    "u": lambda x, y: 1000 * (np.cos(2 * np.pi * x) * np.cos(2 * np.pi * y) + 1),
    "v": lambda x, y: 500 * (np.sin(3 * np.pi * x) * np.sin(3 * np.pi * y) + 1),
}


def multi_peak(mesh, dt, epsilon=1e-10):
    return ks.Simulation(ks.DGScheme(ks.models.keller_segel(), mesh, epsilon=epsilon), INITIAL, dt)


def peak_heights(simulation):
    """The maximum of u near each of the eight maxima of the initial signal."""
    x, y = simulation.scheme.density_graph.positions.T
    u, ticks = simulation.fields["u"].dat.data_ro, (-1 / 2, -1 / 6, 1 / 6, 1 / 2)
    places = [(a, b) for i, a in enumerate(ticks) for b in ticks[i % 2 :: 2]]
    local = [u[np.hypot(x - a, y - b) < 0.1].max(initial=0) for a, b in places]
    return np.max(simulation.scheme.comm.allgather(local), axis=0)


def epsilon_table(mesh):
    epsilons = (0, 1e-10, 1e-12, 1e-14, 1e-16)
    runs = {epsilon: multi_peak(mesh, 2.5e-6, epsilon) for epsilon in epsilons}
    for t in (2.5e-4, 5.25e-4):
        say(f"Difference from ε = 0 at t = {t:g}")
        for simulation in runs.values():
            simulation.run(t)
        for epsilon in epsilons[1:]:
            for name, field in runs[epsilon].fields.items():
                difference = fd.assemble(field - runs[0].fields[name])
                with difference.dat.vec_ro as values:
                    largest = values.norm(fd.PETSc.NormType.INFINITY)
                say(f"  ε = {epsilon:g}  {name}: L² {fd.norm(difference):.2e}, L∞ {largest:.2e}")


def main(cells=100, dt=1e-6, table_cells=50, folder="output/paper-multi-peak"):
    simulation = multi_peak(ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells), dt)
    simulation.run(1.5e-4, [ks.OutputFolder(folder, frames=3, overwrite=True), ks.Progress()])
    heights = peak_heights(simulation)
    say("peaks:", " ".join(f"{height:.2e}" for height in heights))
    epsilon_table(ks.box_mesh((-0.5, -0.5), (0.5, 0.5), table_cells))
    if fd.COMM_WORLD.rank == 0:
        say("wrote", ks.plot(folder))
    return heights


if __name__ == "__main__":
    if fd.PETSc.Options().getBool("full", False):
        main(400, 1e-7)
    else:
        main()
