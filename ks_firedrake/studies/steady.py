"""The steady state of a case, or of a scheme and its data."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import firedrake as fd
import numpy as np

from ..cases.build import Case, load_case
from ..data.other_fields import as_field
from ..errors import InputError
from ..output.frames import present_frame
from ..schemes.scheme import Scheme
from ..simulation.diagnostics import Row
from ..simulation.initial import InitialData
from ..simulation.simulation import Simulation
from ..steady.equations import SteadyEquations
from ..steady.remarks import DOUBTFUL, NEUTRAL, threshold_notes, unresolved_mode, unresolved_state
from ..steady.search import nearest_state
from ..steady.spectrum import spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Source: TypeAlias = Case | str | os.PathLike | Scheme | Simulation
_STABLE_ONES = 6


@dataclass(repr=False)
class SteadyState:
    """What :func:`steady_state` returns."""

    #: The Functions by name, with a fluid's "fluid_velocity" and "fluid_pressure".
    fields: dict[str, fd.Function]
    #: Complex numbers, rightmost first: all unstable ones, and several more.
    eigenvalues: np.ndarray
    #: How many have a positive real part. A complex pair counts twice.
    unstable: int
    #: The largest entry of F, as a share of the sum of its row's terms.
    residual: float
    #: A row with the columns of diagnostics.csv.
    diagnostics: Row
    #: What you should know about it.
    notes: list[str]
    simulation: Simulation = field(compare=False)
    _modes: np.ndarray

    def mode(self, index: int) -> dict[str, fd.Function]:
        """The real part of an eigenvector, as Functions. It changes some field by up to that field's size.

        :param index: of its eigenvalue.
        """
        return self.simulation.system.fields(self._modes[:, index].real)

    def figure(self, name: str) -> "Figure":
        """A Matplotlib figure of a field.

        :param name: the field.
        """
        from ..output.figures.single import field_figure

        return field_figure(present_frame(self.simulation), name, "steady state")

    def as_json(self) -> dict[str, Any]:
        pairs = [[value.real, value.imag] for value in self.eigenvalues.tolist()]
        return {
            "eigenvalues": pairs,
            "unstable": self.unstable,
            "residual": self.residual,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return f"<SteadyState of {', '.join(self.simulation.fields)}: {self._stability}>"

    def __str__(self) -> str:
        lines = [f"steady state, {self._stability}; residual {self.residual:.1e}"]
        for name in self.simulation.fields:
            lowest, highest, mass = (self.diagnostics[f"{name}_{what}"] for what in ("min", "max", "mass"))
            lines.append(f"  {name}: min {lowest:.6g}, max {highest:.6g}, mass {mass:.12g}")
        shown = [
            f"{value.real:.6g}" + f" ± {value.imag:.6g}i" * bool(value.imag)
            for value in self.eigenvalues
            if value.imag >= 0
        ]
        more = ", …" * (len(shown) > 2 * _STABLE_ONES)
        return "\n".join(
            [*lines, f"  rightmost eigenvalues: {', '.join(shown[: 2 * _STABLE_ONES]) or 'none'}{more}"]
        )

    @property
    def _stability(self) -> str:
        return (
            f"unstable in {self.unstable} direction{'s' * (self.unstable > 1)}" if self.unstable else "stable"
        )


def steady_state(case: Source, initial: Mapping[str, InitialData] | None = None) -> SteadyState:
    """Find the steady state nearest the initial data that has their conserved totals, stable or not.

    >>> scheme = ks.VertexScheme(ks.models.keller_segel(k1=5), ks.box_mesh(0, 2, 50))
    >>> state = ks.steady_state(scheme, {"u": lambda x: 0.99 + x / 100, "v": 1})
    >>> state, round(state.diagnostics["u_max"], 9)
    (<SteadyState of u, v: unstable in 1 direction>, 1.0)

    :param case: a case or its file; a scheme; or a simulation, whose present fields are the initial data.
    :param initial: for a scheme, what a :class:`Simulation` takes.
    :raises InputError: if the model depends on t.
    :raises SolverError: if no steady state is found.
    """
    simulation = own_simulation(as_source(case), initial)
    equations = SteadyEquations(simulation.system, simulation.present_state(), simulation.t)
    solution = nearest_state(equations, equations.start)
    linear = solution.steps.linear
    found = spectrum(linear, _STABLE_ONES)
    count = found.unstable + _STABLE_ONES
    count += count < len(found.values) and found.values[count - 1].imag > 0  # a pair stays together
    notes = [*simulation.notes, *threshold_notes(equations)]
    if place := unresolved_state(equations, solution.point, linear.field_scales):
        notes.append(
            f"the mesh is too coarse for {place}, so this state may be the mesh's own. Use more cells."
        )
    elif found.unstable and (
        place := unresolved_mode(equations, found.modes[:, found.unstable - 1], linear.field_scales)
    ):
        notes.append(f"the mesh is too coarse for an unstable mode of {place}, so their number may be off.")
    notes += [DOUBTFUL] * found.is_doubtful + [NEUTRAL] * bool(found.neutral)
    simulation.start_at(equations.state(solution.point))
    fields = dict(simulation.functions)
    for name in simulation.fields:
        as_field(fields[name], simulation.volumes(name))
    modes = np.transpose([_upright(equations, mode, linear.scales) for mode in found.modes.T[:count]])
    values = found.values[:count]
    return SteadyState(
        fields, values, found.unstable, solution.residual, simulation.diagnostics, notes, simulation, modes
    )


def _upright(equations: SteadyEquations, mode: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """With its largest scaled entry among the model's fields as 1."""
    scaled = (mode / scales)[: equations.field_entries]
    ours = scaled[np.abs(scaled).argmax()] if len(scaled) else 0
    return mode / (max(equations.comm.allgather(ours), key=abs) or 1)


def as_source(case: Source) -> Case | Scheme | Simulation:
    if isinstance(case, str | os.PathLike):
        case = load_case(case)
    if not isinstance(case, Case | Scheme | Simulation):
        raise InputError(f"expected a case, a scheme or a simulation, not {case!r}.")
    return of_second_order(case) if isinstance(case, Case) else case


def of_second_order(case: Case) -> Case:
    """With the scheme `vertex`, unless it chooses a scheme or a flux."""
    if case.scheme.is_chosen:
        return case
    other = case.changed(["scheme.name=vertex"])
    other.assign({name: float(value) for name, value in case.parameters.items()})
    return other


def own_simulation(
    source: Case | Scheme | Simulation, initial: Mapping[str, InitialData] | None
) -> Simulation:
    """A new one, which holds the fields and takes no step."""
    if isinstance(source, Scheme) == (initial is None):
        raise InputError("initial: a scheme needs initial data, and a case or a simulation has its own.")
    if isinstance(source, Scheme):
        return Simulation(source, initial or {}, dt=1)
    if isinstance(source, Case):
        simulation = source.simulation(dt=source.dt or 1, refinement=None)
        simulation.notes += ["[refine] is for runs: the mesh stays as it is."] * bool(source.refinement)
        return simulation
    data = {name: each for name, each in source.fields.items() if name not in source.scheme.model.elliptic}
    integrals, probes = source.asked_for
    simulation = Simulation(source.scheme, data, dt=1, start=source.t, integrals=integrals, probes=probes)
    simulation.start_at(source.present_state())
    return simulation
