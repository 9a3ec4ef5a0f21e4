"""A bump of three times the critical mass, followed by adaptive steps and local refinement."""

import numpy as np

import ks_firedrake as ks


def main(peak=1e7, threshold=0.4, folder="output/follow-a-collapse"):
    scheme = ks.VertexScheme(ks.models.keller_segel(tau=0), ks.box_mesh((-0.5, -0.5), (0.5, 0.5), 16))
    initial = {"u": lambda x, y: 3 * 8 * 100 * np.exp(-100 * (x**2 + y**2))}
    simulation = ks.Simulation(scheme, initial, dt=1e-6, tolerance=5e-3, refinement=ks.Refinement(threshold))

    observers = [ks.OutputFolder(folder, overwrite=True), ks.Progress()]
    simulation.run(2e-3, observers, stop_at_density=peak)
    report = ks.collapse_report(simulation)
    if scheme.comm.rank == 0:
        print(report)
        print("wrote", ks.plot(folder))
    return report


if __name__ == "__main__":
    main()
