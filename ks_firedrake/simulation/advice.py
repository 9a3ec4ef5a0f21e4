"""When a run looks for notes, and the notes that only a run has. The others are in `system/notes.py`."""

import math
from collections.abc import Collection, Iterator, Mapping

from ..integrators.history import History
from ..meshes.radial import body_dimension
from ..runtime.parallel import global_max
from ..schemes.scheme import Scheme
from ..system.notes import (
    BOUND,
    DRY,
    FRONT,
    INDEFINITE,
    INSTABILITY,
    INTERFACE,
    KINDS,
    OVERSHOOT,
    SAMPLED,
    TROUGH,
    UNRESOLVED,
    WALL,
    leak_notes,
    state_notes,
)
from ..system.state import State
from ..system.subject import Subject
from ..system.system import System
from .diagnostics import Row
from .uniformity import must_stay_uniform, pattern_note
from .unsteadiness import Swings

# The fields' detail is examined after the first step, and then at gaps that grow with the number of steps.
_LEAST_GAP, _LONGEST_GAP, _LOOKS_PER_DOUBLING = 8, 32, 16
# The dispersion relation costs as much as a small step, so the gaps between its looks grow by this factor.
_GROWING_GAPS = 1.3
# A kernel's mean distance must span so many cells.
_CELLS_PER_REACH = 1.4


def notes_at_start(system: System, t: float) -> list[str]:
    return [
        *_kernel_notes(system.scheme),
        *_tensor_notes(system.scheme, t),
        *_fluid_notes(system),
        *_boundary_notes(system.scheme, t),
        *leak_notes(system),
    ]


def _kernel_notes(scheme: Scheme) -> list[str]:
    """A note on each kernel that the mesh does not resolve."""
    spacing = global_max(scheme.comm, scheme.signal_graph.spacings)
    return [
        f"the kernel of {name} reaches {reach:.3g} on average, and a cell is up to {spacing:.3g} "
        f"wide, so {name} may be far off. Use a finer mesh."
        for name, reach in _reaches(scheme).items()
        if reach < _CELLS_PER_REACH * spacing
    ]


def _tensor_notes(scheme: Scheme, t: float) -> list[str]:
    """A note on each diffusion tensor that jumps between the faces of cells."""
    return [
        f"{scheme.model.key(name, 'diffusion')} jumps inside cells, as near {place}. A matrix is taken at "
        "each cell's centre, so the error is of first order. Let the jump follow the cells' faces."
        for name, links in scheme.links.items()
        if links.tensor_weights and (place := links.tensor_weights.jump_within_cells(t))
    ]


def halvings_for_kernels(scheme: Scheme) -> int:
    """How often the cells must be halved until the mesh resolves all kernels."""
    spacing = global_max(scheme.comm, scheme.signal_graph.spacings)
    reach = min(_reaches(scheme).values(), default=math.inf)
    return math.ceil(math.log2(max(_CELLS_PER_REACH * spacing / reach, 1)))


def _reaches(scheme: Scheme) -> dict[str, float]:
    kernels = {name: signal.kernel for name, signal in scheme.model.signals.items() if signal.kernel}
    return {name: kernel.mean_distance(body_dimension(scheme.mesh)) for name, kernel in kernels.items()}


def _fluid_notes(system: System) -> list[str]:
    """Notes on a fluid that carries nothing, or that nothing holds."""
    notes, equations = [], system.scheme.model.equations.values()
    if system.fluid and not any(equation.is_in_fluid for equation in equations):
        notes.append('the fluid carries nothing: give a species or a signal velocity = "fluid".')
    if system.fluid and len(system.fluid.elements.free_motions):
        notes.append(
            "no wall holds the fluid in place, and it has no inertia. So its mean motion is taken to be 0, "
            "and a net force that would move it as a whole is left out."
        )
    return notes


def _boundary_notes(scheme: Scheme, t: float) -> Iterator[str]:
    """Notes on a potential that jumps or does not fit a periodic seam, and on a flux of lower order."""
    for name, links in scheme.links.items():
        if links.seam and (note := links.seam.note(t)):
            yield f"{scheme.model.key(name, 'external')} {note}"
        if getattr(scheme.transport[name], "misses_steps", False):
            yield (
                f"no mesh resolves the jump in {scheme.model.key(name, 'external')} with these other terms, "
                f"so the step in {name} may be off there. Spread the jump over a few cells, as with tanh."
            )
        boundary, graph = scheme.model.equations[name].boundary, links.graph
        if boundary.fluxes and graph.degree > 2 and scheme.mesh.ufl_cell().cellname == "triangle":
            yield f"on triangles of this degree, the boundary flux of {name} limits the order to about 2.5."


class Adviser:
    """Examines a run's states, and gives each note once."""

    def __init__(self) -> None:
        #: The notes on the state that have been given, by key.
        self.told: dict[str, str] = {}
        self._swings: Swings | None = Swings()
        self._must_stay_uniform = False
        self._age, self._next_comparison = 0.0, 0.0

    def begin(self, system: System, state: State) -> None:
        """Take note of the fields from which a run starts, or which the user has assigned."""
        self._must_stay_uniform = must_stay_uniform(system.scheme.model, state)

    def after_step(
        self, system: System, past: History, row: Row, largest: Mapping[str, float], is_fixed: bool
    ) -> list[str]:
        """The new notes on the last step.

        :param largest: each field's largest size so far.
        :param is_fixed: whether no tolerance controls the steps.
        """
        kinds = [BOUND, TROUGH]
        self._age += row["dt"]
        gap = min(max(2 ** (row["step"].bit_length() - 1) // _LOOKS_PER_DOUBLING, _LEAST_GAP), _LONGEST_GAP)
        if row["step"] == 1 or row["step"] % gap == 0:
            kinds += [UNRESOLVED, FRONT, INTERFACE, DRY, INDEFINITE, OVERSHOOT, SAMPLED, WALL]
            if row["step"] >= self._next_comparison:
                kinds.append(INSTABILITY)
                self._next_comparison = _GROWING_GAPS * row["step"]
        subject = Subject(system, past.state, row["t"], largest, row["dt"], self._age, goes_on=True)
        notes = self._new_notes(subject, kinds)
        model = system.scheme.model
        if self._must_stay_uniform and (note := pattern_note(model, past.state, largest, row["t"])):
            self._must_stay_uniform = False
            notes.append(note)
        if (
            is_fixed
            and self._swings
            and (swinging := self._swings.unstable_field(past, system.scheme.model.auxiliaries))
        ):
            self._swings = None
            notes.append(
                f"the steps are unstable, or too long to follow {swinging}: by t = {row['t']:.6g} it swings "
                "to and fro from one to the next. Give time.tolerance, or a smaller dt."
            )
        return notes

    def at_end(self, system: System, past: History, row: Row, largest: Mapping[str, float]) -> list[str]:
        """The new notes on the state in which a run ends."""
        subject = Subject(system, past.state, row["t"], largest, row["dt"], self._age)
        return self._new_notes(subject, KINDS) if self._age else []

    def _new_notes(self, subject: Subject, kinds: Collection[str]) -> list[str]:
        notes = state_notes(subject, self.told, kinds)
        self.told.update(notes)
        return list(notes.values())
