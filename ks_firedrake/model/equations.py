"""A model: species that move and react, and the signals that steer them."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import ufl
from firedrake import Constant

from ..errors import InputError, about
from ..expressions import (
    Expr,
    Interval,
    Program,
    constant_value,
    constants_in,
    names_in,
    parameters_in,
    symbol,
)
from .compartment import Compartment, CompartmentEquation
from .derived import Convolution, DomainIntegral, Gradient, Laplacian
from .fluid import PRESSURE, SPEED, VELOCITY, Fluid, FluidEquation
from .notation import Terms
from .orders import order_through_laplacians
from .phase_field import obstacle_condition, typical_sizes
from .printing import EquationWriter
from .quadrature import Table
from .signal import AuxiliaryEquation, Signal, SignalEquation
from .species import Species, SpeciesEquation
from .tensors import Tensor
from .terms import PLACE_AND_TIME, TermReader

# What Firedrake calls a Constant that was given no name.
_UNNAMED = re.compile(r"constant_\d+")


class Model:
    """The equations, with no mesh yet. They are checked when the model is made.

    >>> cells = ks.Species(mobility=lambda u: u * (1 - u), sensitivity={"v": 20})
    >>> print(ks.Model({"u": cells}, {"v": ks.Signal(production=lambda u: u, decay=1)}))
    ∂t u = Δu − ∇·(20 u (1 − u) ∇v)
    ∂t v = Δv + u − v

    A notebook shows the same equations typeset.

    :param species: a :class:`Species` for each name. There may be none, if there are signals.
    :param signals: a :class:`Signal` for each name.
    :param fluid: a :class:`Fluid`.
    :param compartments: a :class:`Compartment` for each name.
    :param tables: set by a simulation, where the first try at an integral does not suit its values.
    :param solenoidal: set by a scheme: the species whose velocities compress nothing on its mesh.
    :param of_weak_forms: set by a scheme: the auxiliary fields of its mixed space, each with its species.
    :raises InputError: with the key of a term that cannot be used.
    """

    def __init__(
        self,
        species: Mapping[str, Species] | None = None,
        signals: Mapping[str, Signal] | None = None,
        fluid: Fluid | None = None,
        *,
        compartments: Mapping[str, Compartment] | None = None,
        tables: Mapping[str, Table] | None = None,
        solenoidal: Collection[str] = (),
        of_weak_forms: Mapping[str, str] | None = None,
    ) -> None:
        species = species or {}
        self._tables, self._solenoidal = dict(tables or {}), frozenset(solenoidal)
        self.of_weak_forms = dict(of_weak_forms or {})
        #: The species, the signals and the fluid, as they were given.
        self.given = (dict(species), dict(signals or {}), fluid)
        #: The compartments as they were given. They also count as the last signals, and as fields.
        self.compartments = dict(compartments or {})
        #: The names of the fields that vary in space; and with the compartments after them.
        self.spatial_names = [*species, *(signals or {})]
        self.field_names = [*self.spatial_names, *self.compartments]
        if not self.spatial_names:
            raise InputError("species: a model needs at least one species or signal.")
        for name in self.field_names:
            check_name(name)
            if self.field_names.count(name) > 1:
                key, other = (
                    ("compartments", "field") if name in self.compartments else ("signals", "species")
                )
                raise InputError(f"{key}.{name}: a {other} has this name too.")
        reader = TermReader(list(species), list(signals or {}), compartments=list(self.compartments))
        self.fluid = None if fluid is None else self._read_fluid(fluid, reader)
        reader = replace(reader, passages=self.fluid.passages if self.fluid else None)
        self.species: dict[str, SpeciesEquation] = {}
        self.signals: dict[str, SignalEquation] = {}
        for name, signal in self.given[1].items():
            with about(f"signals.{name}", "."):
                self.signals[name] = SignalEquation(name, signal, reader)
        for name, compartment in self.compartments.items():
            with about(f"compartments.{name}", "."):
                self.signals[name] = CompartmentEquation(name, compartment, reader)
        for name, given in species.items():
            with about(f"species.{name}", "."):
                self.species[name] = SpeciesEquation(name, given, reader, self._tables, name in solenoidal)
        self._add_auxiliaries(reader)
        self._check_boundary_values()
        #: The gradients, integrals and Functions that the terms use.
        self.derived = reader.derived
        #: The names of the inputs that are the same at all places.
        self.uniform_names = {*self.compartments, *self.derived.integrals(), "t"}
        self.integrals = {key: each for eq in self.species.values() for key, each in eq.integrals.items()}
        #: The signals with tau = 0.
        self.elliptic = [name for name, signal in self.signals.items() if signal.elliptic]
        self.equations: dict[str, SpeciesEquation | SignalEquation] = {**self.species, **self.signals}
        parts = [*self.equations.values(), *filter(None, [self.fluid])]
        terms = [term for part in parts for term in part.terms.values()]
        self.expressions = [*map(ufl.as_ufl, terms), *self.derived.integrands().values()]
        self.expressions += [x for each in self.derived.integrals().values() for x in each.point]
        self.arguments: set[str] = set().union(*map(names_in, self.expressions))
        #: All the Constants in the terms; and by name, those that have one.
        self.constants = _constants(self.expressions)
        users = [each for each in self.constants if parameters_in(each)]
        self.named = [(each.name, each) for each in users if not _UNNAMED.fullmatch(each.name)]
        self._given_names: Mapping[str, Constant] = {}
        self._remake: Callable[[], Model] | None = None
        self._shaping = _constants([expr for each in self.species.values() for expr in each.shaping])
        self._updated_for: list[float] | None = _values(self._shaping)
        self._switches = Program([term for part in parts for term in part.switches()])
        self._structure = self._present_structure()

    def __repr__(self) -> str:
        parts = [f"the species {', '.join(self.species)}"] * bool(self.species)
        for kind, names in (("signal", self.given[1]), ("compartment", self.compartments)):
            parts += [f"the {kind}{'s' * (len(names) > 1)} {', '.join(names)}"] * bool(names)
        return f"<Model of {' and '.join(parts + ['a fluid'] * bool(self.fluid))}>"

    def __str__(self) -> str:
        return self._written(in_latex=False)

    def _repr_latex_(self) -> str:
        return self._written(in_latex=True)

    def _written(self, in_latex: bool) -> str:
        writer = EquationWriter(Terms(self.derived, self.named, self.field_names), in_latex)
        typed = [eq for name, eq in self.equations.items() if name not in self.auxiliaries]
        return writer.written(typed, self.fluid)

    def _read_fluid(self, fluid: Fluid, reader: TermReader) -> FluidEquation:
        if not isinstance(fluid, Fluid):
            raise InputError(f"fluid: expected a Fluid, not {fluid!r}.")
        taken = {VELOCITY, PRESSURE, SPEED}.intersection(self.field_names)
        if taken:
            raise InputError(f"fluid: the name {min(taken)} is the fluid's own, and cannot be a field's.")
        with about("fluid", "."):
            return FluidEquation(fluid, reader)

    def _add_auxiliaries(self, reader: TermReader) -> None:
        """Add the fields that no user has typed. Each counts as an elliptic signal."""
        #: The names of the other fields in space.
        self.typed_names = list(self.spatial_names)
        #: For each species with an obstacle, the field that holds its Lagrange multiplier.
        self.multipliers = {name: eq.multiplier for name, eq in self.species.items() if eq.multiplier}
        #: For each auxiliary field, the species with which it is solved.
        self.auxiliaries = {field: name for name, field in self.multipliers.items()} | self.of_weak_forms
        #: A typical size of each multiplier.
        self.scales_of_mu: dict[str, float] = {}
        for name, owner in self.auxiliaries.items():
            if name in self.field_names:
                raise InputError(f"species.{owner}: needs the name {name} for an auxiliary field.")
            species, condition = self.species[owner], 0
            if name == species.multiplier:
                size, self.scales_of_mu[name] = typical_sizes(
                    species.terms.get("potential", 0), owner, species.bounds
                )
                condition = obstacle_condition(owner, name, species.obstacles, size / self.scales_of_mu[name])
            self.signals[name] = AuxiliaryEquation(
                name, condition, replace(reader, signals=[*reader.signals, name])
            )
        self.spatial_names += self.auxiliaries
        self.field_names = [*self.spatial_names, *self.compartments]
        self.signals = {name: self.signals[name] for name in self.field_names if name in self.signals}

    def _check_boundary_values(self) -> None:
        """Values that are given by each other determine nothing."""
        equations: dict[str, SpeciesEquation | SignalEquation] = {**self.species, **self.signals}
        needs = {
            (name, marker): [(other, marker) for other in sorted(names_in(value))]
            for name, equation in equations.items()
            for marker, value in equation.boundary.values.items()
        }
        try:
            TopologicalSorter(needs).prepare()
        except CycleError as error:
            (name, marker), *others = error.args[1]
            raise InputError(
                f"{self.key(name, f'boundary.{marker}')}: this value and that of {others[0][0]} are given by "
                "each other. Give one of them a flux."
            ) from None

    def tau(self, name: str) -> float:
        """The factor of a field's time derivative, which is 1 for a species."""
        return constant_value(self.signals[name].tau) or 0.0 if name in self.signals else 1.0

    def key(self, name: str, term: str) -> str:
        """How a case file calls a term of a field."""
        if name in self.compartments:
            return f"compartments.{name}.rate"
        return f"{'species' if name in self.species else 'signals'}.{name}.{term}"

    def key_of(self, quantity: str) -> str:
        """The key of the first term that holds the derived quantity of this name."""
        for name, equation in self.equations.items():
            for key, term in equation.terms.items():
                if quantity in self.derived.names_in(term):
                    return self.key(name, key)
        return "fluid"

    def fields_in(self, *terms: Expr) -> set[str]:
        """The fields that the terms depend on: by value, gradient or integral."""
        return set().union(*map(self.derived.names_in, terms)).intersection(self.field_names)

    def moves(self, name: str) -> bool:
        """Whether anything of a field passes from one place to another."""
        if self.equations[name].has_link_terms or name in self.of_weak_forms:
            return True
        if name in self.signals:
            return self.signals[name].diffuses
        species = self.species[name]
        is_steered = names_in(species.drift) or names_in(species.own_drift)
        return bool(is_steered) or constant_value(species.diffusion(symbol(name))) != 0

    def species_ranges(self) -> dict[str, Interval]:
        """For each species, the values from its lower bound up."""
        return {name: Interval(species.bounds[0], np.inf) for name, species in self.species.items()}

    def laplacians_of(self, name: str) -> list[Laplacian]:
        """The Laplacians in a field's equation."""
        own_drift = [self.species[name].own_drift] if name in self.species else []
        return list(self.derived.laplacians_in(*self.equations[name].terms.values(), *own_drift).values())

    def holds_own_laplacian(self, name: str) -> bool:
        """Whether a field's equation holds a Laplacian of that field."""
        return any(laplacian.field == name for laplacian in self.laplacians_of(name))

    @property
    def tensors(self) -> list[Tensor]:
        """All diffusions and sensitivities that are matrices."""
        return [tensor for equation in self.equations.values() for tensor in equation.tensors.values()]

    def is_of_fourth_order(self, name: str) -> bool:
        """Whether a field's Laplacian is differentiated again on its way back, so that it needs ∂u/∂n = 0."""
        return (
            any(isinstance(each, Laplacian) and each.field == name for each in self.derived.values())
            and order_through_laplacians(name, self.equations, self.derived) > 2
        )

    def open_boundaries(self, name: str) -> tuple[int, ...]:
        """The boundaries at which a field's Laplacian cannot take its normal derivative to be 0."""
        boundary = self.equations[name].boundary
        if self.is_of_fourth_order(name):
            return ()
        # Where the field spreads by its own Laplacian, a given flux is all that comes in, and is added apart.
        spreads_by_it = Laplacian(name) in self.laplacians_of(name)
        readers = [other for other in self.equations if Laplacian(name) in self.laplacians_of(other)]
        if spreads_by_it and boundary.fluxes and len(readers) > 1:
            raise InputError(
                f"{self.key(name, 'boundary')}: with this flux, laplacian({name}) cannot both spread {name} "
                f"and stand in another equation. Write the spreading of {name} as its diffusion."
            )
        return tuple(boundary.values) if spreads_by_it else (*boundary.values, *boundary.fluxes)

    @property
    def is_classical(self) -> bool:
        """Whether closed-in species follow potentials and signals diffuse, with local reactions."""
        kinds = (Gradient, Laplacian, DomainIntegral, Convolution)
        return not (
            self.fluid
            or self.compartments
            or self.of_weak_forms
            or any(species.has_given_bounds for species in self.species.values())
            or any(isinstance(quantity, kinds) for quantity in self.derived.values())
            or any(each.has_link_terms or each.boundary.fluxes for each in self.equations.values())
            or any(self.fields_in(*each.boundary.values.values()) for each in self.equations.values())
        )

    def name_parameters(
        self, constants: Mapping[str, Constant], remake: Callable[[], "Model"] | None = None
    ) -> "Model":
        """Let a system know these Constants by these names.

        :param remake: makes the model anew, if it was made from their values and does not hold them.
        """
        self.named = [*constants.items(), *((name, c) for name, c in self.named if name not in constants)]
        self.constants, self._remake = list(dict.fromkeys([*self.constants, *constants.values()])), remake
        self._given_names = constants
        self._structure = self._present_structure()
        return self

    def depends_on(self, constants: Collection[Constant]) -> bool:
        """Whether a change of any of them may change a term."""
        held = self.constants if self._remake else _constants(self.expressions)
        return not set(map(id, held)).isdisjoint(map(id, constants))

    def updated(
        self, tables: Mapping[str, Table] | None = None, solenoidal: Collection[str] | None = None
    ) -> "Model":
        """This model, brought up to date with its Constants; or a new one, if it needs another form."""
        tables = self._tables if tables is None else tables
        solenoidal = self._solenoidal if solenoidal is None else frozenset(solenoidal)
        is_same = (tables, solenoidal) == (self._tables, self._solenoidal)
        if is_same and self._update_species() and self._present_structure() == self._structure:
            return self
        return self._made_again(tables, solenoidal, self.of_weak_forms)

    def with_auxiliaries(self, of_weak_forms: Mapping[str, str]) -> "Model":
        """This model with these auxiliary fields of a weak form, and no others."""
        is_same = of_weak_forms == self.of_weak_forms
        return self if is_same else self._made_again(self._tables, self._solenoidal, of_weak_forms)

    def _made_again(
        self, tables: Mapping[str, Table], solenoidal: Collection[str], of_weak_forms: Mapping[str, str]
    ) -> "Model":
        source = self._remake() if self._remake else self
        other = Model(
            *source.given,
            compartments=source.compartments,
            tables=tables,
            solenoidal=solenoidal,
            of_weak_forms=of_weak_forms,
        )
        if other.multipliers != self.multipliers:
            name = min(other.multipliers.keys() ^ self.multipliers.keys())
            raise InputError(
                f"species.{name}.mobility: it begins or ceases to vanish at the bounds, which adds or "
                f"removes the field {name}_multiplier. Make a new model for these parameters."
            )
        return other.name_parameters(self._given_names, self._remake)

    @property
    def shaping_values(self) -> list[float]:
        """Those of the Constants from which a bound or an integral follows."""
        return _values(self._shaping)

    def _update_species(self) -> bool:
        if self.shaping_values != self._updated_for:
            self._updated_for = None  # until every species is up to date
            for name, species in self.species.items():
                with about(f"species.{name}", "."):
                    if not (np.isfinite(self.shaping_values).all() and species.update()):
                        return False
            self._updated_for = self.shaping_values
        return True

    def _present_structure(self) -> list[object]:
        """All else that the equations' form was derived from."""
        signs = np.sign(np.nan_to_num(self._switches.run({}), nan=-1, posinf=-1)).tolist()
        kernels = [signal.kernel for signal in self.signals.values() if signal.kernel]
        return [
            signs,
            np.isfinite(_values(self.constants)).tolist(),
            [(kernel.radius > 0, kernel.changes_sign) for kernel in kernels],
            _values(self._given_names.values()) if self._remake else None,
        ]


def _constants(expressions: list[Expr]) -> list[Constant]:
    return list(dict.fromkeys(constant for expr in expressions for constant in constants_in(expr)))


def _values(constants: Iterable[Constant]) -> list[float]:
    return [value for constant in constants for value in constant.values().tolist()]


def check_name(name: str) -> None:
    """Names become CSV columns and XML attributes, so they are plain identifiers."""
    if not (isinstance(name, str) and name.isidentifier() and len(name) <= 64):
        raise InputError(f"{name!r} is no valid name: use up to 64 letters, digits and _, no digit first.")
    if name in PLACE_AND_TIME:
        raise InputError(f"the name {name!r} is taken: x, y, z and t are the coordinates and the time.")
