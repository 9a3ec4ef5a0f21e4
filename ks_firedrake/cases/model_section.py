"""[model]: a catalogue name, a function in a Python file, or formulas."""

import inspect
import runpy
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake import Constant

from ..errors import InputError, about, unknown
from ..expressions import Expr, symbol
from ..model.catalogue import CATALOGUE
from ..model.compartment import Compartment
from ..model.equations import Model, check_name
from ..model.fluid import NO_SLIP, OPEN, SLIP, Fluid
from ..model.sensing_kernel import DISTANCE
from ..model.signal import Signal
from ..model.species import Species
from ..model.terms import FLUID, OUTFLOW, PLACE_AND_TIME
from .document import fold
from .table import Table


def read_model(case: Table) -> tuple[Callable[[], Model], dict[str, Expr]]:
    """A function that gives the model for the present values of the parameters, and those as Constants."""
    section = case.table(
        "model", ["name", "parameters", "species", "signals", "compartments", "fluid"], required=True
    )
    if "species" in section or "signals" in section:
        if "name" in section:
            raise InputError("model.name: give a name, or species and signals, not both.")
        model, parameters = _typed_model(section)
        return lambda: model, parameters
    for key in ("compartments", "fluid"):
        if key in section:
            raise InputError(f"model.{key}: needs a model that is typed out, with species and signals.")
    if is_python(section, "name"):
        make = python_object(section, "name")
    else:
        make = CATALOGUE[section.choice("name", CATALOGUE)]

    given = section.table("parameters")
    accepted = {
        name: p for name, p in inspect.signature(make).parameters.items() if p.kind is not p.VAR_POSITIONAL
    }
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        given.restrict(accepted, "parameter")
    defaults = {name: p.default for name, p in accepted.items() if type(p.default) in (int, float)}
    values = {name: given.number(name, defaults.get(name)) for name in defaults | given.content}
    parameters = {name: Constant(value) for name, value in values.items() if name not in PLACE_AND_TIME}

    def made_from(constants: Mapping[str, Expr]) -> Model:
        with about("model"), users_code():
            model = make(**values | {name: float(constant) for name, constant in constants.items()})
        if not isinstance(model, Model):
            raise InputError(f"model.name: the function must return a Model, not {type(model).__name__}.")
        return model

    def build() -> Model:
        if not is_python(section, "name"):
            return made_from(parameters)
        # A user's function gets numbers, with which it may do anything. So other ones need another call.
        own = {name: Constant(float(constant)) for name, constant in parameters.items()}
        return made_from(own).name_parameters(own, remake=lambda: made_from(own))

    return build, parameters


def is_python(section: Table, key: str) -> bool:
    """Whether a key names "file.py:name"."""
    return ".py" in str(section.content.get(key))


def python_object(section: Table, key: str) -> Callable[..., Any]:
    """What "file.py:name" names. This runs the file."""
    file, _, name = section.text(key).rpartition(":")
    with section.value(key):
        if not file.endswith(".py"):
            raise InputError('expected "file.py:name".')
        path = section.locate(file)
        if not path.is_file():
            raise InputError(f"there is no file {path}.")
        section.keep(key, f"{path}:{name}")
        with users_code():
            defined = {key: value for key, value in runpy.run_path(str(path)).items() if callable(value)}
        if name not in defined:
            raise unknown("function or class", name, defined)
        return defined[name]


@contextmanager
def users_code() -> Iterator[None]:
    """Turns any exception into an InputError with the user's file and line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            f
            for f in frames
            if not any(part in f.filename for part in ("site-packages", "ks_firedrake/", "<frozen"))
        ]
        place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        raise InputError(f"{type(error).__name__}{place}: {error}") from None


def _typed_model(section: Table) -> tuple[Model, dict[str, Expr]]:
    given, all_species, all_signals = (section.table(key) for key in ("parameters", "species", "signals"))
    all_compartments = section.table("compartments")
    fields = [*all_species.content, *all_signals.content, *all_compartments.content]
    for table in (given, all_species, all_signals, all_compartments):
        for name in table.content:
            with about(table.path):
                check_name(name)
    clashes = set(fields).intersection(given.content)
    if clashes:
        raise InputError(f"model.parameters.{min(clashes)}: a field has this name too.")
    parameters = {name: Constant(given.number(name)) for name in given.content}
    names = parameters | {name: symbol(name) for name in [*fields, *PLACE_AND_TIME]}

    species = {name: _species(all_species, name, names, fields) for name in all_species.content}
    signals = {name: _signal(all_signals, name, names) for name in all_signals.content}
    fluid = _fluid(section, names) if "fluid" in section else None
    compartments = {name: _compartment(all_compartments, name, names) for name in all_compartments.content}
    with about("model", "."):
        model = Model(species, signals, fluid, compartments=compartments)
    return model.name_parameters(parameters), parameters


def _compartment(section: Table, name: str, names: dict[str, Expr]) -> Compartment:
    table = section.table(name, ["rate", "signed"])
    return Compartment(table.term("rate", names, 0), signed=table.flag("signed", False))


def _species(section: Table, name: str, names: dict[str, Expr], fields: list[str]) -> Species:
    defaults = {"mobility": name, "external": 0, "growth": 0}
    of_energy = ["potential", "gradient_energy", "concave_part"]
    table = section.table(
        name, ["diffusion", *defaults, *of_energy, "bounds", "sensitivity", "velocity", "boundary"]
    )
    terms = {key: table.term(key, names) for key in of_energy if key in table}
    if "diffusion" in table or not terms:
        terms["diffusion"] = table.coefficient("diffusion", names, 1)
    terms |= {key: table.term(key, names, default) for key, default in defaults.items()}
    if "bounds" in table:
        terms["bounds"] = table.limits("bounds", names)
    towards = table.table("sensitivity").restrict(fields, "field")
    sensitivity = {other: towards.coefficient(other, names) for other in towards.content}
    return Species(**terms, sensitivity=sensitivity, **_velocity_and_boundary(table, names))


def _signal(section: Table, name: str, names: dict[str, Expr]) -> Signal:
    defaults = {"tau": 1, "diffusion": 1, "production": 0, "decay": 0}
    table = section.table(name, [*defaults, "signed", "velocity", "boundary", "kernel", "radius"])
    terms: dict[str, Any] = {}
    if "kernel" in table or "radius" in table:
        for key in ("tau", "diffusion", "decay"):
            if key in table and table.content[key] != 0:
                raise InputError(
                    f"{table.path}.{key}: a signal with a kernel has a production, and no other term."
                )
        if "r" in names:
            table.notes.append(f"in {table.path}.kernel, r is the distance, and not the model's own r.")
        defaults = {"production": 0}
        terms = {
            "kernel": table.formula("kernel", names | {"r": symbol(DISTANCE)}),
            "radius": table.formula("radius", names),
        }
    for key, default in defaults.items():
        terms[key] = (table.coefficient if key == "diffusion" else table.term)(key, names, default)
    return Signal(**terms, signed=table.flag("signed", False), **_velocity_and_boundary(table, names))


def _fluid(section: Table, names: dict[str, Expr]) -> Fluid:
    table = section.table("fluid", ["inertia", "viscosity", "force", "boundary"])
    given, boundary = table.table("boundary"), dict[int, Any]()
    for key, condition in given.content.items():
        is_named = isinstance(condition, str)
        read = (
            given.choice(key, [NO_SLIP, SLIP, OPEN], kind="kind of boundary")
            if is_named
            else given.vector(key, names)
        )
        boundary[_marker(given, key)] = read
    return Fluid(
        inertia=table.formula("inertia", names, 0),
        viscosity=table.term("viscosity", names, 1),
        force=table.vector("force", names) if "force" in table else None,
        boundary=boundary,
    )


def _marker(table: Table, key: str) -> int:
    if not (key.isascii() and key.isdigit() and len(key) < 10):
        raise InputError(f"{table.path}.{key}: a boundary id is a whole number.")
    return int(key)


def _velocity_and_boundary(table: Table, names: dict[str, Expr]) -> dict[str, Any]:
    velocity: Any = table.content.get("velocity")
    if velocity is not None:
        is_carried = isinstance(velocity, str) and fold(velocity) == FLUID
        velocity = table.keep("velocity", FLUID) if is_carried else table.vector("velocity", names)
    given, boundary = table.table("boundary"), dict[int, Any]()
    for key, condition in given.content.items():
        marker = _marker(given, key)
        if isinstance(condition, dict):
            boundary[marker] = {"flux": given.table(key, ["flux"]).term("flux", names)}
        elif isinstance(condition, str) and fold(condition) == OUTFLOW and condition not in names:
            boundary[marker] = given.keep(key, OUTFLOW)
        else:
            boundary[marker] = given.term(key, names)
    return {"velocity": velocity, "boundary": boundary}
