"""An external potential that does not repeat itself on a periodic mesh, such as that of a constant force."""

import numpy as np
import ufl

from ..errors import InputError
from ..expressions import COORDINATES, Expr, Program, names_in, summands
from ..meshes.graph import Graph
from ..meshes.means import means_on
from ..model.averages import means_in
from ..model.parameters import Parameters, until_changed
from ..model.terms import PLACE_AND_TIME
from ..runtime.parallel import global_max
from ..tolerances import NEARLY_SAME

# A potential whose ends differ by less than this fraction of its range is meant to be periodic.
_SLIGHT = 1e-3


class Seam:
    """Only the potential's gradient acts, so the links across the seam must not see its ends differ.

    A summand with jumps of its own is the exception: its jump at the seam is one more.
    """

    def __init__(self, external: Expr, graph: Graph, parameters: Parameters) -> None:
        self._graph, self.parameters = graph, parameters
        parts = [part for part in summands(external) if names_in(part).issubset(PLACE_AND_TIME)]
        for part in summands(external):
            if not names_in(part).issubset(PLACE_AND_TIME) and self.concerns(part, graph):
                raise InputError(
                    "an external potential that holds a compartment cannot vary along a periodic direction. "
                    "Give its force as a velocity."
                )
        self._parts = [(Program([part]), means_in(part)) for part in parts]
        self._moves = "t" in names_in(ufl.as_ufl(external))

    @staticmethod
    def concerns(external: Expr, graph: Graph) -> bool:
        names = names_in(external)
        return bool(names) and not names.isdisjoint(np.compress(graph.periodic_axes, COORDINATES))

    def tilt(self, t: float) -> np.ndarray:
        """For each link, what must be added to the drop of the potential along it."""
        return self._mismatch(t=t if self._moves else 0.0)[0]

    def note(self, t: float) -> str | None:
        """How ends that differ are read."""
        tilt, step = (global_max(self._graph.comm, np.abs(each)) for each in self._mismatch(t=t))
        if tilt > 0:
            return (
                f"differs by {tilt:.3g} between the ends of the periodic mesh. Only its gradient acts, "
                "so cells pass the seam freely."
            )
        return (
            f"differs by {step:.3g} across the periodic seam, which is read as a step." if step > 0 else None
        )

    @until_changed
    def _mismatch(self, *, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The part that is a tilt, and the part that is a step."""
        graph, middles = self._graph, dict(zip(COORDINATES, self._graph.link_middles.T)) | {"t": t}
        tilt, step, whole = np.zeros((3, graph.links))
        for program, means in self._parts:
            whole += program.run(middles)[0]
            is_rough = any(means_on(graph).of(mean, t) is not None for mean in means)
            for axis in np.flatnonzero(graph.periods):
                lower, upper = (
                    program.run(middles | {COORDINATES[axis]: end[axis]})[0] for end in graph.bounding_box
                )
                (step if is_rough else tilt)[:] += np.nan_to_num(graph.crossings[:, axis] * (lower - upper))
        span = global_max(graph.comm, whole) + global_max(graph.comm, -whole)
        if global_max(graph.comm, np.abs(tilt)) < _SLIGHT * span:
            tilt, step = np.zeros(graph.links), step + tilt
        return tilt, step * (np.abs(step) > NEARLY_SAME * span)
