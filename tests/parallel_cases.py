"""Cases that must give the same numbers on any number of ranks. As a script, it runs them all."""

import sys
from pathlib import Path
from unittest import mock

import ks_firedrake as ks
from ks_firedrake.meshes import structured

NOISY = [
    "initial.u=20*random()*(x > -0.2)",
    "initial.v=3 + random()",
    "time.dt=1e-3",
    "time.end=5e-3",
    "mesh.cells=6",
]
CUBE = ["mesh.lower=[-1, 0, 0]", "mesh.upper=[1, 1, 1]", "mesh.cells=3"]
LINE = ["mesh.lower=[-1]", "mesh.upper=[1]"]
FIXED = [
    "model={species.u.sensitivity.v=2}",
    "model.signals.v={production='u', diffusion='2 + x + t', boundary={1='2 + y', 3=1}}",
]
EXCHANGE = [
    "model={species.u={sensitivity.v=2, growth='30*u*v/(1 + v)'}}",
    "model.signals.v={production='-60*u*v/(1 + v)'}",
]
EXPONENTIAL = [
    "model={species.u={sensitivity.v=2, growth='u*(1 - u)'}, signals.v={production='u', decay=1}}",
    "initial={u='0.9 + cos(2*pi*x)*cos(2*pi*y)/2', v=1}",
    *("mesh.pattern=boxes", "scheme.degree=4", "time.tolerance=1e-2", "time.end=2e-3"),
]
VARIATIONS = {
    "seam": ["mesh.periodic=['x', 'y']"],
    "seam of quadrilaterals": ["mesh.periodic=x", "mesh.pattern=boxes", "mesh.cells=3"],
    "ring": [*LINE, "mesh.periodic=x", "mesh.cells=3"],
    "two cells": [*LINE, "mesh.cells=2"],
    "one cell": [*LINE, "mesh.cells=1"],
    "two triangles": ["mesh.cells=1"],
    "obstacle": [
        "model={species.u={mobility=9, bounds=[0, 20], potential='-u^2', gradient_energy=0.02}}",
        "initial={u='20*random()*(x > -0.2)'}",
    ],
    "phase field": [
        "model={species.u={mobility='u*(20 - u)', potential='-u^2', gradient_energy=0.02}}",
        "model.species.u.growth=laplacian(v)/99",
        *("model.signals.v={production='u', boundary={1=3}}", "mesh.cells=18"),
    ],
    "hexahedra": [*CUBE, "mesh.pattern=boxes", "mesh.periodic=z"],
    "cross-diffusion": [
        "model={species.u={diffusion='1 + w + x', sensitivity={w=-1, v='2/(1 + abs(grad(v)))'}}}",
        "model.species.w={growth='w*(1 - mean(u*w))', velocity=['y', '-x']}",
        "model.signals.v={production='u', diffusion='1 + w'}",
        "initial.w=1 + x",
        "time.order=2",
    ],
    "kernel across a seam": [
        "model={species.u.sensitivity.v=2, signals.v={production='u', kernel='1 - r', radius=0.7}}",
        "mesh.periodic=['x', 'y']",
    ],
    "patches and a membrane": [
        "model={species.u={diffusion='1 - 0.9*(abs(x - 0.03) < 0.01)', growth='9*(x^2 + y^2 < 0.1)'}}",
        "model.signals.v={diffusion='1 + (x > y/3)', boundary={1={flux='y > 0.11'}, 2='u'}}",
    ],
    "tilted torus": ["model={species.u.external='-9*x', signals.v={}}", "mesh.periodic=['x', 'y']"],
    "ball by its radius": ["mesh.lower=[0]", "mesh.upper=[1]", "mesh.radial=3"],
}
# Integrators and solvers don't know the scheme, so each of their variations is tried with one.
DG_ONLY = {
    "mean zero": ["model.parameters.tau=0", "model.parameters.k3=0"],
    "order 2, fixed values": [*FIXED, "time.order=2"],
    "order 2, one cell": [*LINE, "mesh.cells=1", "time.order=2"],
    "exchange": EXCHANGE,
    "nonlinear elliptic": [*FIXED, "model.signals.v.tau=0", "model.signals.v.decay=v"],
    "stiff": ["mesh.cells=40", "time.dt=1", "time.end=2"],
    "adaptive": ["time.tolerance=1e-2"],
    "order 2, field by field": ["mesh.cells=20", "time.order=2"],
    "order 2, semismooth": ["time.order=2", "solver.density.snes_type=vinewtonssls"],
}
VERTEX_ONLY = {
    "tensors": [
        "model={species.u={diffusion=[[1, 'x'], ['x', 0.3]], sensitivity.v=[[1, -2], [2, 1]]}}",
        "model.signals.v={production='u', diffusion=[[2, 1], [1, 1]]}",
        "mesh.pattern=boxes",
    ],
    "elliptic": ["model.parameters.tau=0", "scheme.flux=scharfetter-gummel"],
    "fixed values": FIXED,
    "order 3, mean zero": ["time.order=3", "model.parameters.tau=0", "model.parameters.k3=0"],
    "dose": [*FIXED, "model.signals.v.production=u*exp(-((x - 5e3*(t - 3e-3))/0.3)^2)", "time.tolerance=0.1"],
    "order 2": ["time.order=2"],
    "adaptive, split": ["mesh.cells=20", "time.tolerance=1e-2"],
    "exchange, adaptive": [*EXCHANGE, "time.tolerance=1e-2"],
    "exponential": [*EXPONENTIAL, "mesh.cells=[13, 8]", "mesh.periodic=y", "model.signals.v.boundary.1=1"],
    "exponential, elliptic": [*EXPONENTIAL, *CUBE, "model.signals.v.tau=0"],
    "semismooth": ["solver.density.snes_type=vinewtonssls"],
    "tetrahedra": [*CUBE, "mesh.pattern=tetrahedra", "mesh.periodic=x"],
    "ball": ["mesh.shape=ball", "mesh.cells=4", "initial.u=20*random()"],
    "sphere": ["mesh.shape=sphere", "mesh.cells=4"],
    "disk": ["mesh.shape=disk"],
    "river": [
        "model={species.u={velocity=[50, '20*x'], growth='-abs(grad(u))', sensitivity.v=1}}",
        "model.species.u.boundary={1='1 + t', 2={flux='-50*u'}}",
        "model.signals.v={production='u', velocity=[50, 0], boundary={3={flux='u - v'}}}",
        "scheme.flux=limited",
        "time.tolerance=1e-2",
    ],
    "body of revolution": ["mesh.lower=[0, 0]", "mesh.radial=2", "time.order=2"],
    "refined radius": [
        *("mesh.lower=[0]", "mesh.upper=[1]", "mesh.radial=2", "refine={}"),
        *("initial.u=400*exp(-30*x^2)", "initial.v=0", "model.parameters.tau=0"),
    ],
    "refined and shared out anew": [
        *("refine={threshold=0.6}", "time.tolerance=2e-2", "time.end=1.9e-3", "model.parameters.tau=0"),
        *("initial.u=800*exp(-30*(x^2 + y^2) + x)", "initial.v=0"),
    ],
    "refined": [
        "refine={}",
        "initial.u=400*exp(-30*(x^2 + y^2) + x)",
        "initial.v=0",
        "model.parameters.tau=0",
    ],
}
CASES = {
    f"{name}, {scheme}": [*NOISY, f"scheme.name={scheme}", *settings]
    for scheme, variations in (("dg", VARIATIONS | DG_ONLY), ("vertex", VARIATIONS | VERTEX_ONLY))
    for name, settings in variations.items()
}


def run(name, observers=()):
    case = ks.load_case("one-bulge", CASES[name])
    simulation = case.simulation()
    return simulation, simulation.run(case.end, observers)


if __name__ == "__main__":
    for name in CASES:
        # These meshes are built as large ones are, by all ranks. PETSc's refinement depends on the numbering.
        with mock.patch.object(structured, "_LARGE", structured._LARGE if "refined" in name else 1):
            run(name, [ks.OutputFolder(Path(sys.argv[1], name), frames=1)])
