"""Turns what a user gives for a term (a number, a Constant, a Function or a function) into UFL."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import ufl

from ..errors import InputError, about, unknown
from ..expressions import (
    COORDINATES,
    Expr,
    Program,
    Scalar,
    as_constant,
    constant_value,
    evaluate,
    names_in,
    parameters_in,
    substitute,
    symbol,
    symbol_in,
)
from .derived import BoundaryArea, BoundaryNormal, Coefficient, Derived, FluidOutflow, FluidVelocity, Outflow
from .operators import MATRIX_FOR_NUMBER, VECTOR_FOR_NUMBER, lowered
from .sensing_kernel import DISTANCE
from .tensors import Tensor, check_diffusion_tensor, entries_by_key, isotropic_part, rows_of

Term: TypeAlias = Scalar | Expr | Callable[..., Expr]
Matrix: TypeAlias = Sequence[Sequence[Term]]
Vector: TypeAlias = Sequence[Term] | Expr | Callable[..., Any]
#: By boundary id: a fixed value, "outflow", or {"flux": what flows in}.
Boundary: TypeAlias = Mapping[int, Term | str | Mapping[str, Term]]

PLACE_AND_TIME = (*COORDINATES, "t")
#: The velocity of a field that the fluid carries.
FLUID = "fluid"
#: The condition under which a velocity carries a field out, and nothing comes in.
OUTFLOW = "outflow"
_CALLER_OF_MODEL = 6
_HINT = (
    "A term gets UFL expressions, one number per point. Use UFL's functions, such as fd.exp, fd.max_value "
    "and fd.conditional(u < 1, a, b), and not those of math or NumPy, max, or if. The length of a vector g "
    "is fd.sqrt(fd.dot(g, g))."
)


def called(function: Callable[..., Expr], *arguments: Expr, **named: Expr) -> Expr:
    """The result of a user's function of symbols."""
    try:
        return function(*arguments, **named)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{type(error).__name__}: {str(error).rstrip('.')}. {_HINT}") from error


@dataclass(frozen=True)
class BoundaryTerms:
    """By boundary id."""

    values: dict[int, Expr]
    fluxes: dict[int, Expr]
    #: The fluxes, as sources in the volumes at the boundary.
    sources: dict[int, Expr]
    #: Those whose flux is given as 0, which is the default and so changes nothing.
    walls: list[int]
    #: Those whose flux is what a velocity carries out.
    outflows: list[int]

    def __bool__(self) -> bool:
        return bool(self.values or self.fluxes)

    @property
    def source(self) -> Expr:
        return sum(self.sources.values())

    def by_key(self) -> dict[str, Expr]:
        keyed = {f"boundary.{marker}": value for marker, value in self.values.items()}
        fluxes = self.fluxes | dict.fromkeys(self.walls, ufl.zero())
        return keyed | {f"boundary.{marker}.flux": flux for marker, flux in fluxes.items()}


class Equation:
    """What the equations of a species and of a signal share: their terms, a velocity and a boundary."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: The terms as they were given, by their keys. A matrix has each of its entries under a key of its
        #: own, and its isotropic part under the term's key.
        self.terms: dict[str, Expr] = {}
        #: The terms that are matrices, by their keys.
        self.tensors: dict[str, Tensor] = {}

    def read_coefficient(self, key: str, term: Term | Matrix, reader: "TermReader") -> Expr:
        """Enter a term that may be a matrix. Returns its entry in `terms`."""
        term = reader.resolved(term)
        rows = rows_of(term) or [[term]]
        tensor = [[reader.number(entry) for entry in row] for row in rows]
        self.terms[key] = tensor[0][0]
        if len(tensor) > 1:
            if key == "diffusion":
                check_diffusion_tensor(tensor)
            self.tensors[key] = tensor
            self.terms |= {key: isotropic_part(tensor), **entries_by_key(key, tensor)}
        return self.terms[key]

    def parts_of(self, key: str) -> list[Expr]:
        """A term alone, or all its entries if it is a matrix. The list is empty if there is no such term."""
        return [term for name, term in self.terms.items() if name.partition("[")[0] == key]

    def read_surroundings(
        self, velocity: Vector | str | None, boundary: Boundary, reader: "TermReader"
    ) -> None:
        with about("velocity"):
            parts = reader.velocity(velocity)
        self.velocity = [] if all(map(is_typed_zero, parts)) else parts
        self.is_in_fluid = isinstance(velocity, str)
        self.boundary = reader.boundary(boundary, self.name, self.velocity, self.is_in_fluid)
        self.terms |= {f"velocity.{axis}": part for axis, part in zip(COORDINATES, parts)}
        self.terms |= self.boundary.by_key()


@dataclass(frozen=True)
class TermReader:
    """Reads the terms of one model, and collects the quantities that they use."""

    species: list[str]
    signals: list[str]
    derived: Derived = field(default_factory=Derived)
    #: The boundaries that the model's fluid may cross; None if there is no fluid.
    passages: list[int] | None = None
    compartments: list[str] = field(default_factory=list)

    @property
    def known(self) -> list[str]:
        return [*self.species, *self.signals, *self.compartments, *PLACE_AND_TIME]

    def resolved(self, term: Any, allowed: Collection[str] | None = None) -> Any:
        """What a function returns, or else the term. A function's arguments are matched by name."""
        return self._by_name(term, self.known if allowed is None else allowed) if _is_function(term) else term

    def number(
        self, term: Term, allowed: Collection[str] | None = None, with_laplacians: bool = False
    ) -> Expr:
        """A term that is one number at each point.

        :param allowed: the names that it may depend on; by default, all.
        :param with_laplacians: whether it may also hold the Laplacian of any field.
        """
        allowed = self.known if allowed is None else allowed
        term = self.resolved(term, allowed)
        if isinstance(term, np.ndarray) and term.shape == ():
            term = term.item()
        if isinstance(term, list | tuple | np.ndarray):
            has_rows = any(isinstance(entry, list | tuple | np.ndarray) for entry in term)
            raise InputError(MATRIX_FOR_NUMBER if has_rows else VECTOR_FOR_NUMBER)
        if not isinstance(term, Real | ufl.classes.Expr):
            raise InputError(f"expected a number, a Constant or a function, not {term!r}.")
        expr = as_constant(term) if isinstance(term, Real) else lowered(term, self.derived)
        laplacians = self.derived.laplacians_in(expr)
        for laplacian in laplacians.values():
            if laplacian.field in self.compartments:
                raise InputError(
                    f"the compartment {laplacian.field} is the same everywhere, and has no Laplacian."
                )
        self._check(
            substitute(expr, dict.fromkeys(laplacians, symbol("t"))) if with_laplacians else expr, allowed
        )
        return expr

    def of_field(self, name: str, term: Any) -> Any:
        """What a function of one argument returns for the field `name`, whatever it calls it; or the term."""
        if _is_function(term):
            parameters = list(inspect.signature(term).parameters.values())
            needed = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
            if len(needed) == 1 and needed[0] != name and needed[0] in self.known:
                warnings.warn(
                    f"a function's lone argument {needed[0]!r} is read as {name} here. If that is meant, "
                    f"write `lambda {name}: ...`. For a term that depends on {needed[0]}, write "
                    f"`lambda {name}, {needed[0]}: ...`.",
                    stacklevel=_CALLER_OF_MODEL,
                )
            if parameters and len(needed) <= 1:
                function = term
                term = _in_any_dimension(lambda d: called(function, symbol_in(name, d)))
        return term

    def vector(self, given: Vector) -> list[Expr]:
        if _is_function(given):
            given = self._by_name(given, self.known)
        if isinstance(given, ufl.classes.Expr) and len(given.ufl_shape) == 1:
            given = [given[axis] for axis in range(given.ufl_shape[0])]
        if not (isinstance(given, list | tuple | np.ndarray) and 1 <= len(given) <= len(COORDINATES)):
            raise InputError("expected a vector with one component for each direction, as in [1, 0].")
        return [self.number(component) for component in given]

    def velocity(self, given: Vector | str | None) -> list[Expr]:
        if not isinstance(given, str):
            return [] if given is None else self.vector(given)
        if given != FLUID:
            raise InputError(f'expected a vector or "fluid", not {given!r}.')
        if self.passages is None:
            raise InputError('is "fluid", but the model has no fluid.')
        return [self.derived.symbol(FluidVelocity(axis)) for axis in range(len(COORDINATES))]

    def boundary(self, given: Boundary, name: str, velocity: list[Expr], is_in_fluid: bool) -> BoundaryTerms:
        """Of the field `name`. The fluid takes it along where no condition is given."""
        if not isinstance(given, Mapping):
            raise InputError('boundary: expected a condition for each id, as in {1: 0, 2: {"flux": 1}}.')
        values, fluxes, sources, walls = {}, {}, {}, []
        passages = self.passages if is_in_fluid and self.passages else []
        for marker, condition in given.items():
            if isinstance(condition, str) and condition == OUTFLOW:
                with about(f"boundary.{marker}"):
                    leaving = self._leaving(marker, name, velocity, is_in_fluid)
                fluxes[marker] = sources[marker] = -leaving * symbol(name)
                continue
            if not isinstance(condition, Mapping):
                with about(f"boundary.{marker}"):
                    values[marker] = self.number(condition)
                    if name in names_in(values[marker]):
                        raise InputError(
                            f"is the value of {name}, so it cannot depend on {name}. Give a flux."
                        )
                continue
            if list(condition) != ["flux"]:
                raise InputError(
                    f'boundary.{marker}: expected a value, "outflow" or {{"flux": what flows in}}.'
                )
            with about(f"boundary.{marker}.flux"):
                flux = self.number(condition["flux"])
            if is_typed_zero(flux) and marker not in passages:
                walls.append(marker)
                continue
            area = self.derived.symbol(BoundaryArea(marker))
            fluxes[marker], sources[marker] = flux, ufl.conditional(area > 0, area * flux, 0)
        for marker in passages:
            if marker not in given:
                fluxes[marker] = sources[marker] = -self._leaving(marker, name, velocity, True) * symbol(name)
        outflows = [marker for marker in fluxes if not isinstance(given.get(marker), Mapping)]
        return BoundaryTerms(values, fluxes, sources, walls, outflows)

    def _leaving(self, marker: int, name: str, velocity: list[Expr], is_in_fluid: bool) -> Expr:
        """The share of a volume that the velocity takes out through a boundary, per time."""
        if not velocity:
            raise InputError(f'is "outflow", but {name} has no velocity to carry it out.')
        if is_in_fluid:
            if marker not in (self.passages or []):
                raise InputError('is "outflow", but the fluid cannot cross this boundary.')
            return self.derived.symbol(FluidOutflow(marker))
        if is_given(velocity, self.derived):
            return ufl.max_value(self.derived.symbol(Outflow(name, marker)), 0)
        parts = (
            part * self.derived.symbol(BoundaryNormal(marker, axis)) for axis, part in enumerate(velocity)
        )
        return ufl.conditional(self.derived.symbol(BoundaryArea(marker)) > 0, ufl.max_value(sum(parts), 0), 0)

    def _by_name(self, function: Callable[..., Any], allowed: Collection[str]) -> Any:
        names = []
        for name, argument in inspect.signature(function).parameters.items():
            if name in self.known:
                names.append(name)
            elif argument.default is argument.empty:
                raise unknown("argument", name, allowed)
        return _in_any_dimension(lambda d: called(function, **{name: symbol_in(name, d) for name in names}))

    def _check(self, expr: Expr, allowed: Collection[str]) -> None:
        Program([expr])  # refuses what is not pointwise
        shown = ", ".join(allowed).replace(DISTANCE, "the distance")
        permitted = f"it may depend on {shown} alone" if allowed else "it must be a constant"
        forbidden = sorted(self.derived.names_in(expr).difference(allowed, self.derived))
        if forbidden:
            raise InputError(f"may not depend on {', '.join(forbidden)}: {permitted}.")
        if "x" not in allowed and names_in(expr).intersection(self.derived):
            what = "a Function" if self.derived.holds(expr, Coefficient) else "a derivative or an integral"
            raise InputError(f"may not hold {what}: {permitted}.")
        if not names_in(expr) and not np.isfinite(evaluate(expr)):
            raise InputError(f"must be finite; it is {evaluate(expr)}.")


def is_typed_zero(term: Expr) -> bool:
    """Whether it is 0, and no parameter can change that. Such a term is the same as none."""
    return constant_value(term) == 0 and not parameters_in(term)


def is_given(velocity: Sequence[Expr], derived: Derived) -> bool:
    """Whether there is one, and it depends on no unknown."""
    names = set().union(*map(names_in, velocity)).difference(PLACE_AND_TIME)
    return bool(velocity) and all(isinstance(derived.get(name), Coefficient) for name in names)


def _is_function(term: object) -> TypeGuard[Callable[..., Any]]:
    return callable(term) and not isinstance(term, ufl.classes.Expr)


def _in_any_dimension(call: Callable[[int], Any]) -> Any:
    """A model has no mesh yet, but a gradient must fit the vectors that the user multiplies it with."""
    try:
        return call(3)
    except InputError as error:
        for dimension in (2, 1):
            try:
                return call(dimension)
            except InputError:
                continue
        raise error
