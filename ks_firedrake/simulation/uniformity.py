"""Notices a pattern in a run whose exact solution is uniform, and which has thus grown from round-off."""

from collections.abc import Mapping

import numpy as np

from ..expressions import COORDINATES
from ..model.derived import Coefficient, Convolution
from ..model.equations import Model
from ..system.state import State
from ..tolerances import SAME

# A variation of this fraction of a field's largest size is far beyond what the solvers leave in one step.
_VISIBLE = 1e-4


def must_stay_uniform(model: Model, state: State) -> bool:
    """Whether the fields are uniform, and no term of the model can tell one place from another."""
    has_sides = any(equation.boundary or equation.velocity for equation in model.equations.values())
    has_places = any(isinstance(quantity, Coefficient | Convolution) for quantity in model.derived.values())
    if model.fluid or has_sides or has_places or not model.arguments.isdisjoint(COORDINATES):
        return False
    return all(np.ptp(field.span) <= SAME * field.magnitude for field in state.values())


def pattern_note(model: Model, state: State, largest: Mapping[str, float], t: float) -> str | None:
    """The note on a state that should be uniform, and is not."""
    for name, field in state.items():
        if name not in model.elliptic and field.span[1] - field.span[0] > _VISIBLE * largest[name] > 0:
            return (
                f"the data are uniform, and so is the exact solution, but it is unstable: by t = {t:.4g} a "
                f"pattern in {name} has grown from round-off. Its onset and its phase are those of the "
                "errors. Put a disturbance into the data, such as 0.01*random()."
            )
    return None
