"""A small model for each kind of term, with a parameter p in that term. As a script, it checks them all."""

import json
import sys

import firedrake as fd
import numpy as np
from support import in_turn

import ks_firedrake as ks

FLUID = "force=['y*v', '-30*p*u*x'], viscosity='1 + p*u/4'"
CARRIED = ["species.u.velocity=fluid", "signals.v.velocity=fluid"]
# Changes to u_t = Δu − ∇·(u∇v), v_t = Δv + u − v.
ON_BOTH_SCHEMES = {
    "sensitivity": ["species.u.sensitivity.v=p"],
    "receptors": ["species.u.sensitivity.v=3/(1 + p*v)^2"],
    "Hill's exponent": ["species.u.sensitivity.v=1/(1 + v^p)"],
    "volume filling": ["species.u.mobility=u*(1 - u/(3*p))"],
    "saturating mobility": ["species.u.mobility=u/(1 + (u/p)^2)"],
    "porous medium": ["species.u.diffusion=u^p"],
    "external potential": ["species.u.external=sin(p*x + t)"],
    "growth": ["species.u.growth=u*(p - u)*v"],
    "threshold": ["signals.v.production=u*max(0, p*v - 1.7)^2"],
    "exchange": ["species.u.growth=u*v/(1 + v)", "signals.v={production='-p*u*v/(1 + v)'}"],
    "tau and decay": ["signals.v.tau=p", "signals.v.decay=p*u"],
    "signal's diffusion in space": ["signals.v.diffusion=1 + p*x*t"],
    "signal's diffusion by the fields": ["signals.v.diffusion=1 + p*u*v"],
    "elliptic": ["signals.v.tau=0", "signals.v.production=u - p*v^3"],
    "mean zero": ["signals.v={tau=0, production='p*u'}"],
    "signal's boundary": ["signals.v.boundary={1='1 + p*t', 2={flux='p - v^2'}}"],
    "patches": ["species.u.growth=if(x < 0.37, p*u, u^2)", "signals.v.diffusion=1/(p*(y < 0.43) + 1)"],
    "tied boundary value": ["signals.v.boundary={1='p*u^2', 2='mean(v)'}"],
    "threshold in the diffusion": ["species.u.diffusion=max(u - 0.77*p, 0) + 0*v"],
    "settling": ["species.u={diffusion=0, velocity=['(p - u)^4', 0]}"],
    "kernel": ["signals.v={production='u^2', kernel='exp(-p*r)', radius='0.23*p'}"],
    "integrals": ["species.u.growth=-u*mean(u*v^p)"],
    "local sensing": ["species.u.diffusion=exp(-p*v)", "species.u.sensitivity.v=p*exp(-p*v) + 0*u"],
    "flux limitation": ["species.u.sensitivity.v=2/sqrt(p + dot(grad(v), grad(v)))"],
    "velocity": ["species.u.velocity=['p*x*(1 - x)*(1 + t)', 'y*(1 - y)']"],
    "velocity of the fields": ["signals.v.velocity=['p*u', 'v']"],
    "Stokes": [f"fluid={{{FLUID}}}", *CARRIED],
    "Navier–Stokes": [f"fluid={{inertia='p/10', boundary.4='slip', {FLUID}}}", *CARRIED],
}
ON_VERTICES = {
    "species' boundary": ["species.u.boundary={1='2 + p*t', 2={flux='-p*u*v'}}"],
    "outflow": ["species.u={velocity=['p*v', 'y'], boundary={2='outflow', 4='outflow'}}"],
    "gradient sink": ["species.u.growth=-p*dot(grad(u), grad(u))/9"],
    "channel": [f"fluid={{boundary={{1=['p*y*(1 - y)', 0], 2='open'}}, {FLUID}}}", *CARRIED],
}
KINDS = [(name, "vertex") for name in ON_BOTH_SCHEMES | ON_VERTICES] + [
    (name, "dg") for name in ON_BOTH_SCHEMES
]
INITIAL = {"u": lambda x, y: 1.4 + np.sin(2 * x + y * y) / 2, "v": lambda x, y: 1 + x * np.cos(y + x) / 2}


def each_kind_once(*schemes):
    """The schemes take turns. Their other order gives the rest of `KINDS`."""
    return in_turn(ON_BOTH_SCHEMES, schemes) + in_turn(ON_VERTICES, ["vertex"])


def scheme_of(kind, scheme, p=2.0):
    plain = "model={species.u.sensitivity.v=1, signals.v={production='u', decay=1}}"
    changes = [f"model.{change}" for change in (ON_BOTH_SCHEMES | ON_VERTICES)[kind]]
    mesh = "mesh={lower=[0, 0], upper=[1, 1], cells=4}"
    settings = [plain, f"model.parameters.p={p!r}", *changes, mesh, f"scheme.name={scheme}"]
    return ks.load_case("one-bulge", settings).build_scheme()


def rough(system):
    """A y with a moving fluid, and a direction, that don't depend on the ranks."""
    functions = system.fields(system.vector(INITIAL))
    fluid = {name: function for name, function in functions.items() if name.startswith("fluid")}
    vectors = []
    for fields in (INITIAL, {"u": lambda x, y: np.sin(9 * x + 5 * y), "v": lambda x, y: np.cos(7 * x * y)}):
        for function in fluid.values():
            x, y = fd.SpatialCoordinate(function.function_space().mesh())
            wave = fd.sin(3 * x + len(vectors) + 2 * y)
            function.interpolate(fd.as_vector([wave, wave * x + 0.3]) if function.ufl_shape else wave)
        vectors.append(system.vector(fields | fluid))
    return vectors


def measures(kind, scheme):
    """Norms of all that a system gives."""
    system = ks.System(scheme_of(kind, scheme))
    y, direction = rough(system)
    matrices = (system.mass, system.jacobian(0.3, y))
    parts = [
        system.rate(0.3, y),
        system.derivative("p", 0.3, y),
        *(matrix * direction for matrix in matrices),
    ]
    return [part.norm() for part in parts] + [part.dot(direction) for part in parts + system.invariants]


if __name__ == "__main__":
    found = [measures(*each) for each in KINDS]
    if ks.box_mesh(0, 1, 2).comm.rank == 0:
        with open(sys.argv[1], "w") as stream:
            json.dump(found, stream)
