"""A fluid, as a user gives it and as an equation."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from ..errors import InputError, about, unknown
from ..expressions import COORDINATES, Expr, Scalar, constant_value, names_in
from .terms import PLACE_AND_TIME, Term, TermReader, Vector

NO_SLIP, SLIP, OPEN = "no-slip", "slip", "open"
#: What frames and tables call the fluid's quantities. No field may have these names too.
VELOCITY, PRESSURE, SPEED = "fluid_velocity", "fluid_pressure", "fluid_speed"


@dataclass(frozen=True)
class Fluid:
    """inertia (∂t a + a·∇a) = ∇·(viscosity (∇a + ∇aᵀ)) − ∇p + force,  ∇·a = 0.

    It starts at rest, and carries each species and signal that has `velocity="fluid"`.

    :param inertia: the fluid's density, a constant. 0 is Stokes flow.
    :param viscosity: positive. Like the force, it may be a function of any fields and `x, y, z, t`.
    :param force: per volume: a term for each direction, or one that is a vector.
    :param boundary: by boundary id, "slip", "open", or a velocity as a function of `x, y, z, t`.
        Elsewhere the fluid sticks to the wall.
    """

    _: KW_ONLY
    inertia: Scalar = 0
    viscosity: Term = 1
    force: Vector | None = None
    boundary: Mapping[int, str | Vector] = field(default_factory=dict)


class FluidEquation:
    """A fluid with every term in UFL."""

    def __init__(self, given: Fluid, reader: TermReader) -> None:
        with about("inertia"):
            self.inertia = reader.number(given.inertia, ())
            value = constant_value(self.inertia) or 0
            if value < 0:
                raise InputError(f"is negative ({value:g}).")
        self.is_stokes = constant_value(self.inertia) == 0
        with about("viscosity"):
            self.viscosity = reader.number(given.viscosity)
            constant = constant_value(self.viscosity)
            if constant is not None and constant <= 0:
                raise InputError(f"must be positive; it is {constant:g}.")
        with about("force"):
            self.force = [] if given.force is None else reader.vector(given.force)
        if not isinstance(given.boundary, Mapping):
            raise InputError('boundary: expected a condition for each id, as in {4: "slip"}.')
        #: By boundary id: the kinds of wall, and apart from those the given velocities.
        self.kinds: dict[int, str] = {}
        self.velocities: dict[int, list[Expr]] = {}
        for marker, condition in given.boundary.items():
            with about(f"boundary.{marker}"):
                self._read_boundary(marker, condition, reader)
        #: The terms as they were given, by their keys.
        self.terms = {"inertia": self.inertia, "viscosity": self.viscosity}
        for key, vector in self.vectors().items():
            self.terms |= {f"{key}.{axis}": part for axis, part in zip(COORDINATES, vector)}

    def _read_boundary(self, marker: int, condition: str | Vector, reader: TermReader) -> None:
        if isinstance(condition, str):
            if condition not in (NO_SLIP, SLIP, OPEN):
                raise unknown("kind of boundary", condition, (NO_SLIP, SLIP, OPEN))
            self.kinds[marker] = condition
            return
        self.velocities[marker] = reader.vector(condition)
        if not all(names_in(part).issubset(PLACE_AND_TIME) for part in self.velocities[marker]):
            raise InputError("a given velocity may depend on x, y, z and t alone.")

    def vectors(self) -> dict[str, list[Expr]]:
        """The terms with a component for each direction, by their keys."""
        given = {f"boundary.{marker}": velocity for marker, velocity in self.velocities.items()}
        return given | ({"force": self.force} if self.force else {})

    def markers(self, kind: str) -> list[int]:
        return [marker for marker, each in self.kinds.items() if each == kind]

    @property
    def passages(self) -> list[int]:
        """The boundaries that the fluid may cross."""
        return [*self.markers(OPEN), *self.velocities]

    def switches(self) -> list[Expr]:
        """The constant terms whose signs decide what kind of equation this is."""
        return [term for term in (self.inertia, self.viscosity) if not names_in(term)]
