"""The terms of F, how a stage may treat each, and what evaluates them on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, Flag, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..expressions import Expr
from ..meshes.graph import Graph, GraphMatrix, Places
from .assembly import Submatrix
from .state import State


class Label(Flag):
    """What a term is, and so how a stage may treat it."""

    #: It passes between volumes, and keeps the field's amount.
    TRANSPORT = auto()
    #: It is the field times coefficients that may be taken from before a stage.
    LINEAR = auto()
    #: A split step may take it from the known fields, as gain − loss·field.
    MAY_LAG = auto()
    #: What it takes from one field, it gives to another. So a stage must solve for the two together.
    EXCHANGE = auto()
    #: It comes through the boundary. It is always implicit.
    INFLOW = auto()


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a field's F."""

    field: str
    key: str
    labels: Label
    #: A reaction's rate per volume, as typed. For transport it is the scheme's flux or weak form.
    formula: Any
    #: Where it is evaluated.
    places: Places
    #: For a LINEAR reaction: its formula is −coefficient·field.
    coefficient: Expr | None = None

    def __repr__(self) -> str:
        return f"<Term {self.field}.{self.key}: {str(self.labels.name).lower()}>"


class Treatment(Enum):
    """How reactions are taken."""

    #: As they were typed.
    TYPED = auto()
    #: At the unknown values too, but slowed just before a bound, and with ramps for their jumps.
    GUARDED = auto()
    #: Those that MAY_LAG are linearised at the stage's known fields.
    LAGGED = auto()


class Stage(NamedTuple):
    """The implicit problem M (y − start) = dt·F(t, y), of which every step is made."""

    start: State
    t: float
    dt: float
    #: The values of the fields that are not solved for, and those at which reactions are linearised.
    known: State
    #: The fields that must not fall below 0.
    non_negative: Collection[str]
    #: A tau for the elliptic signals, which turns the search for them into a relaxation.
    relaxation: float = 0.0
    #: The fraction of its first residual that a solve may leave, as long as it keeps the mass exactly.
    slack: float = 0.0
    #: Whether the concave part of each potential is taken from the start, as the energy law needs.
    splits_potentials: bool = False


class Rows:
    """One field's part of F and of ∂F/∂y, to which its terms add."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        #: With room for the ghosts, which loops over links write to.
        self.rate = np.zeros(graph.with_ghosts_size)
        #: Over this rank: the reactions' sum; the sums of the sizes of their channels, and of their terms;
        #: what a bound withholds from an exchange; and the part of the first that comes through the boundary.
        self.sums = np.zeros(5)
        #: For the tolerances of a stage: how fast a volume's content is renewed, apart from reactions.
        self.pace = 0.0

    @cached_property
    def jacobian(self) -> GraphMatrix:
        """The derivative by the field itself, as far as it has the graph's pattern."""
        return GraphMatrix(self.graph)


class Rates(ABC):
    """Evaluates some terms, and adds them to the `Rows` of their fields."""

    #: The rest of their derivative. The patterns are fixed, and `add_derivatives` fills in the entries.
    blocks: list[Submatrix]

    @abstractmethod
    def prepare(self, stage: Stage) -> None:
        """Compute what stays the same throughout a stage."""

    @abstractmethod
    def add_rates(self, state: State) -> None:
        """Add the terms at a state that differs from the stage's known one in the unknowns alone."""

    @abstractmethod
    def add_derivatives(self) -> None:
        """Add the terms' Jacobian entries, at the state of the last `add_rates`."""
