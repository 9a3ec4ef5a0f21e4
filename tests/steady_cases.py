"""Models that the tests of steady states share. As a script, it writes diagrams for comparing ranks."""

import sys
from pathlib import Path

import numpy as np
from support import typed_case

import ks_firedrake as ks

SIGNAL = "signals.v={production='u', decay=1}"
CROWDED = "parameters={chi=7.5}, species.u={mobility='u*(1 - u)', sensitivity={v='chi'}}, " + SIGNAL
LOGISTIC = "parameters={chi=4}, species.u={sensitivity={v='chi'}, growth='u*(1 - u)'}, " + SIGNAL
MAINI = (
    "parameters={chi=11}, species.u={diffusion=0.25, sensitivity={v='chi'}, growth='1.52*u*(1 - u)'}, "
    "signals.v={production='u/(1 + u)', decay=1}"
)
CONVECTION = (
    "parameters={Ra=700}, signals.T={velocity='fluid', boundary={3=1, 4=0}}, "
    "fluid={force=[0, 'Ra*T'], boundary={1='slip', 2='slip', 3='slip', 4='slip'}}"
)
RECEPTORS = (
    "parameters={off=1}, species.L={growth='off*C - L*R'}, species.R={diffusion=0, growth='off*C - L*R'}, "
    "species.C={diffusion=0, growth='L*R - off*C'}"
)
LAYER = "lower=[0, 0], upper=['sqrt(2)', 1], pattern='boxes'"
PLATEAU = (
    "u='0.2 + 0.29*cos(0.1*pi*x) + 0.19*cos(0.2*pi*x) + 0.07*cos(0.3*pi*x)', "
    "v='0.2 + 0.26*cos(0.1*pi*x) + 0.14*cos(0.2*pi*x) + 0.04*cos(0.3*pi*x)'"
)


def interval(length, cells, more=""):
    return f"lower=[0], upper=['{length}'], cells={cells}{more}"


def diagram(case, parameter, ends, depth=1, **options):
    return ks.branches(case, parameter=parameter, range=ends, depth=depth, progress=False, **options)


def found(result, kind, branch=None):
    """The values of a diagram's points of one kind, a multiple one as often as it counts."""
    points = [each for each in result.points if each.kind == kind and branch in (None, each.branch)]
    return [each.value for each in points for _ in range(each.multiplicity)]


def for_any_ranks(folder):
    """Diagrams and eigenvalues."""
    square = "lower=[0, 0], upper=['pi', 'pi'], cells=2, pattern='boxes'"
    diagrams = {
        "ring": (
            typed_case(CROWDED, "u=0.2, v=0.2", mesh=interval(20, 80, ", periodic='x'")),
            "chi",
            [6.5, 7],
        ),
        "square": (typed_case(LOGISTIC, "u=1, v=1", mesh=square, scheme="degree=3"), "chi", [3.5, 4.005]),
    }
    for name, arguments in diagrams.items():
        diagram(*arguments, folder=folder / name)
    kernel = "species.u={sensitivity={w=3}}, signals.w={production='u', kernel='1 - r', radius=1}"
    states = {
        "fluid": typed_case(CONVECTION, "T='1 - y'", mesh=LAYER + ", cells=4"),
        "kernel": typed_case(kernel, "u=1", mesh=interval(6, 150, ", periodic='x'")),
        "tails": typed_case("species.u={external='30*x^2'}", "u=1", mesh=interval(1.5, 300)),
        "receptors": typed_case(RECEPTORS, "L='4*x', R='1 + x', C=0", mesh="cells=20"),
        "an empty rank": typed_case(RECEPTORS, "L='4*x', R='1 + x', C=0", mesh="cells=1"),
    }
    return {name: ks.steady_state(case).eigenvalues[:5] for name, case in states.items()}


if __name__ == "__main__":
    from mpi4py import MPI

    eigenvalues = for_any_ranks(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(Path(sys.argv[1], "eigenvalues.npz"), **eigenvalues)
