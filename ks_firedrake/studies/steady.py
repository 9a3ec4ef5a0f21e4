"""The steady state of a case, or of a scheme and its data."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import firedrake as fd
import numpy as np

from ..cases.build import Case, load_case
from ..continuation.stability import DOUBTFUL, NEUTRAL, Spectrum
from ..data.other_fields import as_field
from ..errors import InputError
from ..output.frames import present_frame
from ..schemes.scheme import Scheme
from ..simulation.diagnostics import Row
from ..simulation.initial import InitialData
from ..simulation.simulation import Simulation
from ..steady.equations import SteadyEquations
from ..steady.remarks import (
    kink_note,
    steady_notes,
    threshold_notes,
    unresolved_mode,
    unresolved_state,
)
from ..steady.search import nearest_state, travel_time
from ..steady.slepc_options import slepc_options
from ..steady.spectrum import spectrum
from ..system.notes import BOUND, INSTABILITY, OBSTACLE, UNRESOLVED, WASHOUT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Source: TypeAlias = Case | str | os.PathLike | Scheme | Simulation
STABLE, UNSTABLE, UNDECIDED = "stable", "unstable", "undecided"
_STABLE_ONES = 6
# A mode with so many times the detail that a state may have has about four nodes to a wave, or fewer.
_ZIGZAG = 4
# A mode must decay this many times faster than the least rate that Newton's method can settle.
_SETTLED = 10
_METASTABLE = (
    "the slowest mode decays so slowly that the search cannot tell whether it has come to rest. This state "
    "may only be metastable, as cells behind a high barrier are."
)


@dataclass(repr=False)
class SteadyState:
    """What :func:`steady_state` returns."""

    #: The Functions by name, with a fluid's "fluid_velocity" and "fluid_pressure".
    #: A compartment is a Constant.
    fields: dict[str, fd.Function]
    #: Complex numbers, rightmost first: all unstable ones, and several more.
    eigenvalues: np.ndarray
    #: How many have a real part above their uncertainty. A complex pair counts twice.
    unstable: int
    #: The largest entry of F, as a fraction of the sum of its row's terms.
    residual: float
    #: A row with the columns of diagnostics.csv.
    diagnostics: Row
    #: What you should know about it.
    notes: list[str]
    simulation: Simulation = field(compare=False)
    _modes: np.ndarray
    #: How far round-off and the solvers may have moved each eigenvalue. The mesh's error adds to that.
    uncertainties: np.ndarray
    #: "stable", "unstable", or "undecided" with a note that says why.
    stability: str
    _is_held: bool

    def mode(self, index: int) -> dict[str, fd.Function]:
        """The real part of an eigenvector, as Functions. It changes some field by up to that field's size.

        :param index: of its eigenvalue.
        """
        return self.simulation.system.fields(self._modes[:, index].real)

    def figure(self, name: str) -> "Figure":
        """A Matplotlib figure of a field.

        :param name: the field.
        """
        from ..figures.single import field_figure

        return field_figure(present_frame(self.simulation), name, "steady state")

    def as_json(self) -> dict[str, Any]:
        pairs = [[value.real, value.imag] for value in self.eigenvalues.tolist()]
        return {
            "eigenvalues": pairs,
            "uncertainties": self.uncertainties.tolist(),
            "unstable": self.unstable,
            "stability": self.stability,
            "residual": self.residual,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return f"<SteadyState of {', '.join(self.simulation.fields)}: {self._verdict}>"

    def __str__(self) -> str:
        lines = [f"steady state, {self._verdict}; residual {self.residual:.1e}"]
        for name in self.simulation.fields:
            lowest, highest, mass = (self.diagnostics[f"{name}_{what}"] for what in ("min", "max", "mass"))
            lines.append(f"  {name}: min {lowest:.6g}, max {highest:.6g}, mass {mass:.12g}")
        lines += [f"  {name}: {self.diagnostics[name]:.9g}" for name in self.simulation.compartments]
        shown = [
            _printed(value, uncertainty)
            for value, uncertainty in zip(self.eigenvalues, self.uncertainties)
            if value.imag >= 0
        ]
        more = ", …" if len(shown) > 2 * _STABLE_ONES else ""
        return "\n".join(
            [*lines, f"  rightmost eigenvalues: {', '.join(shown[: 2 * _STABLE_ONES]) or 'none'}{more}"]
        )

    @property
    def _verdict(self) -> str:
        verdicts = {
            STABLE: STABLE,
            UNSTABLE: f"unstable in {self.unstable} direction{'s' if self.unstable > 1 else ''}",
            UNDECIDED: "not known to be stable or unstable (see the notes)",
        }
        return f"held at a bound, {verdicts[self.stability]}" if self._is_held else verdicts[self.stability]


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
    listed = slepc_options().stable or _STABLE_ONES
    simulation = own_simulation(as_source(case), initial)
    equations = SteadyEquations(simulation.system, simulation.present_state(), simulation.t)
    solution = nearest_state(equations, equations.start)
    linear = solution.steps.linear
    found = spectrum(linear, listed)
    count = found.unstable + listed
    count += count < len(found.values) and found.values[count - 1].imag > 0  # a pair stays together
    remarks = steady_notes(equations, solution.point, linear.field_scales)
    remarks |= _spectrum_notes(equations, found, linear.field_scales, UNRESOLVED not in remarks)
    if not found.unstable and (kink := kink_note(equations, solution.point)):
        remarks[UNDECIDED] = kink
    if len(found.values) and -_SETTLED * linear.least_rate < found.values[0].real < 0:
        remarks.setdefault(UNDECIDED, _METASTABLE)
    notes = [*simulation.notes, *threshold_notes(equations), *remarks.values()]
    if time := travel_time(equations, equations.start, solution):
        notes.append(
            f"the initial pattern is not at rest: it travels once round the domain in a time of {time:.3g}. "
            "The state that was found is another one. A run shows whether the pattern lasts."
        )
    simulation.start_at(equations.state(solution.point))
    fields = dict(simulation.functions)
    for name in simulation.fields:
        as_field(fields[name], simulation.volumes(name))
    modes = np.transpose([_upright(equations, mode, linear.scales) for mode in found.modes.T[:count]])
    return SteadyState(
        fields,
        found.values[:count],
        found.unstable,
        solution.residual,
        simulation.diagnostics,
        notes,
        simulation,
        modes,
        found.uncertainties[:count],
        _stability(found, remarks),
        any(key.startswith(BOUND) for key in remarks),
    )


def _spectrum_notes(
    equations: SteadyEquations, found: Spectrum, scales: np.ndarray, is_resolved: bool
) -> dict[str, str]:
    """The notes on the eigenvalues, by key.

    :param is_resolved: whether the mesh resolves the state. If not, a note on its modes would add nothing.
    """
    if found.is_doubtful:
        return {UNDECIDED: DOUBTFUL}
    notes = {UNDECIDED: NEUTRAL} if found.neutral and not found.unstable else {}
    if found.is_convective and not found.unstable:
        notes["convective"] = (
            "a flow may amplify a disturbance by many digits while it carries it away, before that decays as "
            "the eigenvalues say. A run shows what happens."
        )
    if not is_resolved:
        return notes
    if found.unstable:
        if place := unresolved_mode(equations, found.modes[:, found.unstable - 1], scales):
            notes["mode"] = (
                f"the mesh is too coarse for an unstable mode of {place}, so their number may be off."
            )
    elif len(found.values) and not found.neutral and (place := _zigzag(equations, found.modes[:, 0], scales)):
        notes["mode"] = (
            f"the rightmost mode zigzags from node to node in {place}, so the eigenvalues may be the mesh's "
            "own. Trust only those that stay the same with more cells."
        )
    return notes


def _zigzag(equations: SteadyEquations, mode: np.ndarray, scales: np.ndarray) -> str | None:
    """Where a mode's main field varies on the scale of the mesh, if it does."""
    mode, model = _upright(equations, mode, equations.spread(scales)).real, equations.system.scheme.model
    name = model.field_names[int((equations.largest(mode) / scales)[: len(model.field_names)].argmax())]
    if not model.moves(name):  # then the model's own mode may sit on one node
        return None
    is_main = np.array([other == name for other in equations.parts])
    return unresolved_state(equations, mode * equations.spread(is_main), scales, _ZIGZAG)


def _stability(found: Spectrum, notes: Mapping[str, str]) -> str:
    """The verdict, which is "stable" only if nothing speaks against that."""
    if any(key.startswith((WASHOUT, OBSTACLE)) for key in notes):
        return UNDECIDED
    if found.unstable and not found.is_doubtful:
        return UNSTABLE
    return UNDECIDED if UNDECIDED in notes or INSTABILITY in notes else STABLE


def _printed(value: complex, uncertainty: float) -> str:
    """An eigenvalue or a pair, with up to six digits, of which only the last two may be uncertain."""
    parts = np.array([value.real, value.imag] if value.imag else [value.real])
    digits = np.log10(np.clip(100 * np.abs(parts) / uncertainty, 10, 1e6)).round().astype(int)
    rounded = [float(f"{part:.{count}g}") for part, count in zip(parts, digits)]
    return " ± ".join(f"{part:g}" for part in rounded) + ("i" if value.imag else "")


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
    """A new one, which holds the fields and takes no step. That of a run keeps the run's own flux."""
    if isinstance(source, Scheme) == (initial is None):
        raise InputError("initial: a scheme needs initial data, and a case or a simulation has its own.")
    if isinstance(source, Scheme):
        return Simulation(source.with_linear_diffusion(), initial or {}, dt=1)
    if isinstance(source, Case):
        scheme = source.build_scheme().with_linear_diffusion()
        simulation = source.simulation(scheme, dt=source.dt or 1, refinement=None)
        if source.refinement:
            simulation.notes.append("[refine] is for runs: the mesh stays as it is.")
        return simulation
    elliptic = source.scheme.model.elliptic
    data = {
        name: values for name, values in source.fields.items() if name not in elliptic
    } | source.compartments
    integrals, probes = source.asked_for
    simulation = Simulation(source.scheme, data, dt=1, start=source.t, integrals=integrals, probes=probes)
    simulation.start_at(source.present_state())
    return simulation
