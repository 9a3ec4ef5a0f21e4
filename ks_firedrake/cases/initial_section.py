"""[initial]: formulas, seeded noise and measurements."""

import zlib
from collections.abc import Callable, Mapping

import numpy as np

from ..errors import InputError, about
from ..model.equations import PLACE_AND_TIME, Model
from ..pointwise.program import evaluate
from ..pointwise.symbols import COORDINATES, Expr, names_in, symbol
from .measurements import SUFFIXES, read_grid, sample_grid
from .table import Table

#: Values at points, given those, their fractions of the bounding box (a row per direction) and the time.
Sampler = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def read_initial(case: Table, model: Model, parameters: Mapping[str, Expr]) -> dict[str, Sampler]:
    section = case.table("initial", dict.fromkeys([*model.field_names, "seed"]), required=True)
    seed = 0 if "seed" in model.field_names else section.count("seed", 0, least=0)
    names = {**parameters, **{name: symbol(name) for name in PLACE_AND_TIME}}
    samplers = {}
    for name in model.field_names:
        value = section.content.get(name)
        if isinstance(value, str) and value.lower().endswith(SUFFIXES):
            value = section.content[name] = {"file": value}
        if isinstance(value, dict):
            samplers[name] = _measured(section.table(name, ["file", "scale", "offset", "origin", "decimal"]))
        elif value is not None or not (name in model.signals and model.signals[name].elliptic):
            samplers[name] = _typed(section.formula(name, names, random=True), f"{seed} {name}")
    return samplers


def formula_values(expr: Expr, points: np.ndarray, extras: Mapping[str, np.ndarray | float]) -> np.ndarray:
    if absent := names_in(expr).intersection(COORDINATES[len(points) :]):
        raise InputError(f"uses {min(absent)}, which a {len(points)}D mesh does not have.")
    return evaluate(expr, {**dict(zip(COORDINATES, points)), **extras}, points.shape[1])


def _typed(expr: Expr, stream: str) -> Sampler:
    def sample(points: np.ndarray, fractions: np.ndarray, t: float) -> np.ndarray:
        noises = {
            name: _noise(fractions, stream + name) for name in names_in(expr) if name.startswith("@random")
        }
        return formula_values(expr, points, {"t": t, **noises})

    return sample


def _measured(table: Table) -> Sampler:
    path, decimal = table.file("file"), table.choice("decimal", ".,", ".")
    with about(table.path):
        grid = read_grid(path, decimal)
    scale, offset = table.number("scale", 1), table.number("offset", 0)
    origin = table.choice("origin", ["upper", "lower"], "upper")
    return lambda points, fractions, t: offset + scale * sample_grid(grid, fractions, origin)


def _noise(fractions: np.ndarray, stream: str) -> np.ndarray:
    """Uniform in [0, 1), as a hash of the place, so that it doesn't depend on the ranks."""
    state = np.full(fractions.shape[1], zlib.crc32(stream.encode()), dtype=np.uint64)
    # The odd offset keeps the mesh's simple fractions away from the edges that round-off could cross.
    for lattice in np.floor(fractions * 2**26 + 0.318309886).astype(np.uint64):
        # The finaliser of SplitMix64.
        state += (lattice + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53
