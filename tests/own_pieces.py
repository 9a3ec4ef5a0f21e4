"""A user's own mobility, potential, flux and scheme, through the public API alone."""

import sys

import firedrake as fd

import ks_firedrake as ks


class Crowding(ks.Mobility):
    def __call__(self, u):
        return u * (1 - (u / 3) ** 2)


class Stiff(ks.Potential):
    def __call__(self, u):
        return u * fd.ln(u) + u**3 / 10


class HarmonicFlux(ks.Flux):
    def __call__(self, K, L, species):
        forwards, backwards = species.mobility.between(K.u, L.u), species.mobility.between(L.u, K.u)
        upwind = fd.conditional(K.mu > L.mu, forwards, backwards)
        harmonic = 2 * forwards * backwards / (forwards + backwards + 1e-30)
        return (upwind + harmonic) / 2 * (K.mu - L.mu)


class LumpedP1(ks.Scheme):
    def graphs(self, mesh):
        space = fd.FunctionSpace(mesh, "CG", 1)
        u, w = fd.TrialFunction(space), fd.TestFunction(space)
        graph = ks.Graph(w * fd.dx, fd.inner(fd.grad(u), fd.grad(w)) * fd.dx)
        return graph, graph


def make(chi=20):
    species = ks.Species(mobility=Crowding(), potential=Stiff(), sensitivity={"v": chi})
    return ks.Model({"u": species}, {"v": ks.Signal(decay=1, production=lambda u: u)})


def run(kind, observers=()):
    scheme = kind(make(), ks.box_mesh((0, 0), (3, 3), 12), flux=HarmonicFlux())
    simulation = ks.Simulation(scheme, {"u": lambda x, y: 3.0 * (x + 2 * y < 3.1), "v": 1}, 0.02)
    return simulation, simulation.run(0.2, observers)


if __name__ == "__main__":
    for kind in (ks.DGScheme, LumpedP1):
        run(kind, [ks.OutputFolder(f"{sys.argv[1]}/{kind.__name__}")])
