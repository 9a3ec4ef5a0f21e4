"""Linear stability of a model's constant steady state."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from ..errors import InputError, about, unknown
from .derived import Coefficient, DomainIntegral
from .dispersion import Dispersion, Instability
from .equations import Model
from .linear_terms import LinearTerms, direction_in
from .steady_state import steady_state
from .tensors import Tensor, principal_axes
from .terms import PLACE_AND_TIME

__all__ = ["Instability", "LinearStability"]

#: By dimension, the number of evenly spread directions that are tried for an anisotropic model.
DIRECTIONS = {2: 24, 3: 80}


class LinearStability(Dispersion):
    """The model linearised about the constant steady state that its reactions reach.

    >>> theory = ks.LinearStability(ks.models.keller_segel(tau=0), near={"u": 4})
    >>> round(theory.instability().fastest_wavenumber, 4)
    1.0

    :param model: one that depends on neither place nor time.
    :param near: the fields' mean values; 1 for one that is left out. Conserved totals keep their values.
    :param direction: that of the waves, which matters if a term is a matrix. By default it is the one in
        which they grow fastest.
    :raises InputError: if there is no such state, or the model has a term that is not covered.
    """

    def __init__(
        self, model: Model, near: Mapping[str, float], direction: Sequence[float] | None = None
    ) -> None:
        names = model.field_names
        for name in set(near).difference(names):
            with about("near"):
                raise unknown("field", name, names)
        if model.arguments.intersection(PLACE_AND_TIME):
            raise InputError("the model depends on place or time")
        _check_is_covered(model)
        LinearTerms(model)  # refuses what it does not cover
        state, is_reached = steady_state(model, {name: float(near.get(name, 1.0)) for name in names})
        #: The steady value of each field.
        self.state = state
        #: False if the reactions were still circling that state when the search ended.
        self.is_reached = is_reached
        #: The unit vector along which the waves vary; None if no term is a matrix.
        self.direction: tuple[float, ...] | None = None
        if tensors := model.tensors:
            vector = (
                _fastest_direction(model, tensors, state) if direction is None else np.array(direction, float)
            )
            if vector.shape != (len(tensors[0]),) or not 0 < np.linalg.norm(vector) < np.inf:
                raise InputError(f"direction: expected a vector with {len(tensors[0])} components.")
            self.direction = tuple((vector / np.linalg.norm(vector)).tolist())
        super().__init__(model, LinearTerms(model, self.direction or (1,)), self.state)

    def __repr__(self) -> str:
        return (
            f"<LinearStability at {', '.join(f'{name} = {value:.6g}' for name, value in self.state.items())}>"
        )


def _fastest_direction(model: Model, tensors: list[Tensor], state: Mapping[str, float]) -> np.ndarray:
    """The best of the matrices' principal axes and of evenly spread directions, refined by Nelder–Mead."""

    def decay(vector: np.ndarray) -> float:
        found = Dispersion(model, LinearTerms(model, vector / np.linalg.norm(vector)), state).instability()
        return -found.fastest_rate if found else 0.0

    axes = principal_axes(tensors, {**dict.fromkeys(model.derived, 0.0), **state})
    count = DIRECTIONS[len(tensors[0])]
    fractions = (np.arange(count) + 0.5) / count
    spread = np.column_stack([np.cos(np.pi * fractions), np.sin(np.pi * fractions)])
    if len(tensors[0]) == 3:  # a Fibonacci lattice on a hemisphere
        angles, radii = np.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - fractions**2)
        spread = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), fractions])
    best = min(np.vstack([axes, spread]), key=decay)
    if -np.inf < decay(best) < 0:
        across = scipy.linalg.null_space(best[None])
        simplex = np.pi / DIRECTIONS[2] * np.eye(len(best), len(best) - 1, -1)
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": np.inf}
        found = scipy.optimize.minimize(
            lambda x: decay(best + across @ x), simplex[0], method="Nelder-Mead", options=options
        )
        best = best + across @ found.x
    return best * np.sign(best[np.abs(best).argmax()])


def _check_is_covered(model: Model) -> None:
    if model.compartments:
        raise InputError("the model has a compartment")
    for name, equation in model.equations.items():
        kind = "a signal" if name in model.signals else "a species"
        if equation.boundary:
            raise InputError(
                f"{kind} has {'fixed boundary values' if equation.boundary.values else 'a boundary flux'}"
            )
    if term := direction_in(model):
        raise InputError(term)
    kinds = {Coefficient: "depends on place", DomainIntegral: "holds an integral"}
    for quantity in model.derived.values():
        if type(quantity) in kinds:
            raise InputError(f"the model {kinds[type(quantity)]}")
