"""Models with compartments. Run as a script, it stores their tables, to compare two ranks with one."""

import json
import sys
from pathlib import Path

from mpi4py import MPI
from support import typed_case

import ks_firedrake as ks

SQUARE = "lower=[0, 0], upper=[1, 2], cells=6"
RESERVOIR = """parameters={k=2, V=3}, signals.c={boundary.1={flux='k*(R - c)'}},
    compartments.R={rate='-boundary_integral(k*(R - c), 1)/V'}""".replace("\n", "")
FEEDBACK = """parameters={n=6}, signals.c={diffusion=0.2, decay=0.25, boundary.1={flux='R'}},
    compartments.R={rate='2/(1 + at(c, 1)^n) - R'}""".replace("\n", "")
UPTAKE = """species.u={sensitivity.c='R'}, signals.c={production='R - u*c/(1 + c)'},
    compartments.R={rate='integral(u*c/(1 + c) - R)'}""".replace("\n", "")

CASES = {
    "reservoir": (RESERVOIR, "c=0, R=1", {"mesh": SQUARE}),
    "feedback": (FEEDBACK, "c=1.2, R=0.4", {"mesh": "cells=5", "scheme": "degree=3"}),
    "uptake": (UPTAKE, "u='1 + x', c='1 + y', R=1", {"mesh": SQUARE, "time": "dt=0.05, end=0.3"}),
}


def results(name, folder):
    """The last row of a run that is resumed halfway, the totals' names, and the rightmost eigenvalue."""
    model, initial, tables = CASES[name]
    case = typed_case(model, initial, **{"time": "dt=0.01, end=0.3, order=2"} | tables)
    case.simulation().run(0.1, ks.OutputFolder(folder))
    simulation, output = case.simulation(), ks.OutputFolder(folder)
    assert output.resume(simulation)
    row = simulation.run(case.end, output)[-1]
    value = ks.steady_state(simulation).eigenvalues[0]
    numbers = [row["step"], row["R"], row["c_mass"], row["c_max"], value.real, value.imag]
    return {"numbers": numbers, "totals": [total.getName() for total in simulation.system.invariants]}


if __name__ == "__main__":
    found = {name: results(name, Path(sys.argv[1], name)) for name in CASES}
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1], "results.json").write_text(json.dumps(found))
